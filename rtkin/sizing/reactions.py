"""The forces in the joints, from the equilibrium of every link.

An overconstrained mechanism has more unknown forces than equations. What equilibrium does not determine is NaN.
A planar mechanism with closed loops is solved within its plane, where it usually is determinate.
"""

from typing import Annotated, NamedTuple

import numpy as np

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import ZERO, Mat3, Vec3, X, Y, Z, add, apply, cross, scale, sub
from rtkin.mechanisms.contract import MAX_LINKS, Frame, Model, Solution
from rtkin.mechanisms.dynamics import Base, Wrench, absolute, external_wrench, needed_wrench
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import Joint

_MAX_JOINTS = 2 * MAX_LINKS
_MAX_UNKNOWNS = 6 * _MAX_JOINTS
_GROUND = -1
_MIN_PIVOT = 1e-9
"""Larger than the error with which a solver closes a loop, and far smaller than any lever arm in metres."""
_SELF_STRESS_TOLERANCE = 1e-7
"""A self-stress component below this is rounding error. A larger one makes that reaction indeterminate."""
_PARALLEL_TOLERANCE = 1e-9
"""In rad. It allows only for rounding, because axes that are slightly skewed make a linkage spatial."""


class _Pair(NamedTuple):
    parent: int
    child: int
    anchor: Vec3


class _Unknown(NamedTuple):
    """A unit force or moment on a pair's child, in the child's frame."""

    pair: int
    force: Vec3
    moment: Vec3
    driven: int
    """Whether this is a drive's effort, or another term that is left out of the reaction."""
    parent_axis: Vec3 = ZERO
    """For a universal joint: the moment is about the cross product of this, in the parent's frame, and `moment`."""


class Statics(Struct):
    rows_per_link: int
    """3 in a plane, and 6 in space."""
    axes: Mat3
    """The rows are two directions in the plane, and its normal."""
    pair_count: int
    pairs: Annotated[list[_Pair], _MAX_JOINTS]
    unknown_count: int
    unknowns: Annotated[list[_Unknown], _MAX_UNKNOWNS]
    directions: Annotated[list[Wrench], _MAX_UNKNOWNS]
    pivots: Annotated[list[int], _MAX_UNKNOWNS]
    """For the last pose. `directions` has each unknown in the base's axes; `pivots` has its row, or -1 if redundant."""


def joint_name(joint: Joint) -> str:
    return joint.name or f"{joint.parent}-{joint.child}"


def _basis(normal: np.ndarray) -> np.ndarray:
    """An orthonormal basis as three rows. The last row is along `normal`."""
    normal = normal / np.linalg.norm(normal)
    first = np.cross(np.eye(3)[np.abs(normal).argmin()], normal)
    first /= np.linalg.norm(first)
    return np.stack([first, np.cross(normal, first), normal])


def _plane_normal(joints: list[Joint], rotations: list[np.ndarray]) -> np.ndarray | None:
    """The normal of the plane of motion, if all hinges are parallel and all slides are perpendicular to them."""
    axes = [rotation @ _basis(np.array(joint.axis))[2] for joint, rotation in zip(joints, rotations, strict=True)]
    normal = next((axis for joint, axis in zip(joints, axes, strict=True) if joint.kind == "hinge"), None)
    if normal is None:
        return None
    errors = (
        {"hinge": np.linalg.norm(np.cross(axis, normal)), "slide": abs(axis @ normal), "fixed": 0}.get(joint.kind, 1)
        for joint, axis in zip(joints, axes, strict=True)
    )
    return normal if max(errors) < _PARALLEL_TOLERANCE else None


def _unknowns(index: int, joint: Joint, normal: np.ndarray | None) -> list[_Unknown]:
    """A joint's unknown forces and moments. For a planar solution, `normal` is the plane's, in the child's frame."""
    if joint.parent_axis:
        # A ball has this axis only to remove its rod's passive spin. That moment is not real, so it is left out.
        twist = _Unknown(index, ZERO, joint.axis, joint.kind == "ball", joint.parent_axis)
        return [*(_Unknown(index, axis, ZERO, 0) for axis in (X, Y, Z)), twist]
    slides, turns = joint.kind in ("slide", "cylinder"), joint.kind in ("hinge", "cylinder", "ball")
    basis = _basis(normal if normal is not None and not slides else np.array(joint.axis))
    if normal is not None and slides:
        basis[:2] = normal, np.cross(basis[2], normal)
    found = []
    for k, direction in enumerate(basis):
        unit, axial, out_of_plane = (
            tuple(direction.tolist()),
            k == 2,
            normal is not None and abs(direction @ normal) > 0.5,
        )
        if not out_of_plane and not (axial and slides and joint.slide_drive is None):
            found.append(_Unknown(index, unit, ZERO, axial and slides))
        free = joint.kind == "ball" or (axial and turns and joint.turn_drive is None)
        if (out_of_plane or normal is None) and not free:
            found.append(_Unknown(index, ZERO, unit, axial and turns))
    return found


def statics(mechanism: Mechanism) -> Statics:
    """The equations' layout. It has no pairs if the mechanism does not describe its joints."""
    joints, links = mechanism.joints(), {name: index for index, name in enumerate(mechanism.links)}
    result = Statics(rows_per_link=6, axes=np.eye(3))
    if not 0 < len(joints) <= _MAX_JOINTS:
        return result
    unknowns = [unknown for index, joint in enumerate(joints) for unknown in _unknowns(index, joint, None)]
    frames = mechanism.frames(mechanism.home)
    rotations = [frames[joint.child].rotation if joint.child in frames else np.eye(3) for joint in joints]
    if len(unknowns) > 6 * len(links) and (normal := _plane_normal(joints, rotations)) is not None:
        result.rows_per_link, result.data["axes"] = 3, _basis(normal)
        unknowns = [each for i, joint in enumerate(joints) for each in _unknowns(i, joint, normal @ rotations[i])]
    result.pair_count, result.unknown_count = len(joints), len(unknowns)
    for index, joint in enumerate(joints):
        parent, child = (links.get(name, _GROUND) for name in (joint.parent, joint.child))
        result.data["pairs"][index] = _Pair(parent, child, joint.anchor)
    for index, unknown in enumerate(unknowns):
        result.data["unknowns"][index] = unknown
    return result


def equations(system: Statics, links: int) -> np.ndarray:
    """Memory for `solve_statics`: a row for each equation, and a column for each unknown and for the loads."""
    return np.empty((system.rows_per_link * links, system.unknown_count + 1))


@routine
def _frame(solution: Solution, link: int) -> Frame:
    return Frame((X, Y, Z), ZERO, ZERO, ZERO, ZERO, ZERO) if link == _GROUND else solution.frames[link]


@routine
def _add_wrench(system: Statics, matrix: np.ndarray, link: int, column: int, wrench: Wrench, sign: float) -> None:
    """Add a wrench about a link's origin to that link's equations. The first three suffice in a plane."""
    (fx, fy, fz), (mx, my, mz) = apply(system.axes, wrench.force), apply(system.axes, wrench.moment)
    components = (fx, fy, mz, fz, mx, my)
    for row in range(system.rows_per_link):
        matrix[link * system.rows_per_link + row, column] += sign * components[row]


@kernel
def _assemble(system: Statics, model: Model, solution: Solution, base: Base, matrix: np.ndarray) -> None:
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            matrix[row, column] = 0.0
    for column in range(system.unknown_count):
        unknown = system.unknowns[column]
        pair = system.pairs[unknown.pair]
        child = _frame(solution, pair.child)
        point = add(child.origin, apply(child.rotation, pair.anchor))
        force, moment = apply(child.rotation, unknown.force), apply(child.rotation, unknown.moment)
        if unknown.parent_axis != ZERO:
            moment = cross(apply(_frame(solution, pair.parent).rotation, unknown.parent_axis), moment)
        system.directions[column] = Wrench(force, moment)
        for link, sign in ((pair.child, 1.0), (pair.parent, -1.0)):
            if link != _GROUND:
                arm = sub(point, solution.frames[link].origin)
                _add_wrench(system, matrix, link, column, Wrench(force, add(moment, cross(arm, force))), sign)
    last = system.unknown_count
    for link in range(model.links):
        needed = needed_wrench(base.gravity, model.bodies[link], absolute(solution.frames[link], base))
        _add_wrench(system, matrix, link, last, needed, 1.0)
    for index in range(model.external_count):
        _add_wrench(system, matrix, model.external[index].link, last, external_wrench(model, solution, index), -1.0)


@kernel
def _eliminate(system: Statics, matrix: np.ndarray) -> None:
    """Gauss-Jordan elimination. The solution ends in the last column. A rod's passive spin leaves an unused row."""
    (rows, columns), rank = matrix.shape, 0
    for k in range(columns - 1):
        best, largest = -1, _MIN_PIVOT
        for row in range(rank, rows):
            if abs(matrix[row, k]) > largest:
                best, largest = row, abs(matrix[row, k])
        system.pivots[k] = -1 if best < 0 else rank
        if best < 0:
            for row in range(rank, rows):
                matrix[row, k] = 0.0
            continue
        inverse = 1.0 / matrix[best, k]
        for column in range(k, columns):
            matrix[best, column], matrix[rank, column] = matrix[rank, column], inverse * matrix[best, column]
        for row in range(rows):
            factor = matrix[row, k]
            if row != rank and factor != 0.0:
                for column in range(k, columns):
                    matrix[row, column] -= factor * matrix[rank, column]
        rank += 1


@routine
def solve_statics(system: Statics, model: Model, solution: Solution, base: Base, matrix: np.ndarray) -> None:
    """Solve the equations at one state. `reaction` then reads the results."""
    _assemble(system, model, solution, base, matrix)
    _eliminate(system, matrix)


@routine
def _pair_wrench(system: Statics, matrix: np.ndarray, pair: int, column: int) -> Wrench:
    """A pair's wrench for one column: the loads, or the self-stress of a redundant unknown."""
    force, moment = ZERO, ZERO
    for k in range(system.unknown_count):
        if system.unknowns[k].pair == pair and not system.unknowns[k].driven:
            amount = matrix[system.pivots[k], column] if system.pivots[k] >= 0 else -1.0 * (k == column)
            force = add(force, scale(amount, system.directions[k].force))
            moment = add(moment, scale(amount, system.directions[k].moment))
    return Wrench(force, moment)


@kernel
def _nan_where_indeterminate(value: Vec3, change: Vec3) -> Vec3:
    return (
        value[0] if abs(change[0]) < _SELF_STRESS_TOLERANCE else np.nan,
        value[1] if abs(change[1]) < _SELF_STRESS_TOLERANCE else np.nan,
        value[2] if abs(change[2]) < _SELF_STRESS_TOLERANCE else np.nan,
    )


@routine
def reaction(system: Statics, matrix: np.ndarray, pair: int) -> Wrench:
    """The wrench of a pair's parent on its child, at the anchor, in the base's axes, without a drive's effort."""
    force, moment = _pair_wrench(system, matrix, pair, system.unknown_count)
    for column in range(system.unknown_count):
        if system.pivots[column] < 0:
            stress = _pair_wrench(system, matrix, pair, column)
            force, moment = (
                _nan_where_indeterminate(force, stress.force),
                _nan_where_indeterminate(moment, stress.moment),
            )
    return Wrench(force, moment)


@routine
def relative_angular_velocity(system: Statics, solution: Solution, pair: int) -> Vec3:
    """The angular velocity of a pair's child relative to its parent."""
    parent, child, _ = system.pairs[pair]
    return sub(_frame(solution, child).angular_velocity, _frame(solution, parent).angular_velocity)
