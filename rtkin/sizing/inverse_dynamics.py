"""`forces`: the drive efforts, the joint reactions and the shaking force at any state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.compiling import compiled, put, scratch
from rtkin.errors import InputError
from rtkin.files.text import PathLike
from rtkin.mechanisms.algebra import ZERO, cross, sub
from rtkin.mechanisms.arguments import as_rows
from rtkin.mechanisms.contract import MAX_EXTERNAL_LOADS, OK, Model, Solution, forget, solve
from rtkin.mechanisms.dynamics import body_loads, external_loads, needed_wrench, still_base
from rtkin.mechanisms.mechanism import Errors, Mechanism
from rtkin.mechanisms.vectors import padded
from rtkin.rig import Rig
from rtkin.rig.loads import loaded_model, read_load
from rtkin.rig.per_drive import squeezed
from rtkin.rig.rig import load_mechanics

from .reactions import Statics, equations, joint_name, reaction, solve_statics, statics


class Reaction(NamedTuple):
    """The load that a joint's parent link exerts on its child, in the base's axes, without the drive's effort.

    Attributes:
        force: In N. The last axis is x, y, z.
        moment: In N m, about the joint's anchor. The last axis is x, y, z.
    """

    force: np.ndarray
    moment: np.ndarray


@dataclass(frozen=True, eq=False)
class Forces:
    """The result of `forces`. Each array begins with the leading axes of the states.

    Attributes:
        drive: The torque or force at each driven joint, in N m or N, without the drive's friction, gear and rotor.
        joints: The reactions by joint name, or by "parent-child" for a joint without a name. A component that is
            statically indeterminate is NaN.
        shaking_force: The inertia force of all links on the base, in N. Weight and loads are not included.
        shaking_moment: Their inertia moment about the base's origin, in N m.
    """

    drive: Any
    joints: Mapping[str, Reaction]
    shaking_force: np.ndarray
    shaking_moment: np.ndarray


class _Results(NamedTuple):
    drive: np.ndarray
    wrenches: np.ndarray
    """For each state: the reaction of each joint, and then the shaking force and moment."""


@compiled
def joint_forces(
    model: Model, system: Statics, motion: tuple[np.ndarray, ...], matrix: np.ndarray, out: _Results
) -> int:
    """Fill `out` for each state. Returns the number of states that failed, whose rows are not written."""
    solution, base, failures = scratch(Solution), still_base(model), 0
    for row in range(len(out.drive)):
        forget(solution.memory)
        if solve(model, padded(motion[0][row]), padded(motion[1][row]), padded(motion[2][row]), solution) != OK:
            failures += 1
            continue
        links, external = body_loads(model, solution, base), external_loads(model, solution)
        for i in range(model.drives):
            out.drive[row, i] = links[i] + external[i]
        if system.pair_count:
            solve_statics(system, model, solution, base, matrix)
        for pair in range(system.pair_count):
            put(out.wrenches[row], pair, reaction(system, matrix, pair))
        force, moment = ZERO, ZERO
        for link in range(model.links):
            frame = solution.frames[link]
            needed = needed_wrench(ZERO, model.bodies[link], frame)
            force, moment = sub(force, needed.force), sub(sub(moment, needed.moment), cross(frame.origin, needed.force))
        put(out.wrenches[row], system.pair_count, (force, moment))
    return failures


def forces(
    rig: Rig | Mechanism | PathLike,
    q: ArrayLike,
    qd: ArrayLike = 0,
    qdd: ArrayLike = 0,
    *,
    loads: Sequence[Mapping[str, Any]] = (),
    errors: Errors = "raise",
) -> Forces:
    """Inverse dynamics with the joint reactions, for one state or a batch. No motor is needed.

    A planar linkage with a closed loop is solved within its plane: the reactions' other components are given as zero.

    Args:
        rig: A rig, whose `[[loads]]` act; a mechanism alone; or a rig file, which may leave out motors and drives.
        q: The drives' positions in rad or m. Leading axes broadcast. With one drive, there is no axis of drives.
        qd: Their speeds in rad/s or m/s. A load that `opposes` the motion is zero at rest.
        qdd: Their accelerations in rad/s² or m/s².
        loads: Additional loads, each with the keys and the units of a `[[loads]]` table.
        errors: For a state that cannot be solved, "raise" raises an error and "nan" gives NaN.

    Returns:
        The drive efforts, the joint reactions and the shaking force, in N and N m.

    Raises:
        UnreachableError: A position is out of reach.
        SingularityError: A position is singular.
        InputError: An argument or the file is invalid.
    """
    if errors not in ("raise", "nan"):
        raise InputError(f"errors is {errors!r}; it must be 'raise' or 'nan'")
    mechanism, model = _mechanics(rig, loads)
    tail = (len(mechanism.inputs),) if len(mechanism.inputs) > 1 else ()
    shape, motion = as_rows(q=(q, tail), qd=(qd, tail), qdd=(qdd, tail))
    system, count = statics(mechanism), len(motion[0])
    out = _Results(np.full((count, len(mechanism.inputs)), np.nan), np.full((count, system.pair_count + 1, 6), np.nan))
    if joint_forces(model, system, tuple(motion), equations(system, len(mechanism.links)), out) and errors == "raise":
        mechanism.loads(q, qd, qdd)  # raises the error that names the first bad state
    *joints, shaking = np.moveaxis(out.wrenches.reshape(*shape, system.pair_count + 1, 2, 3), (-3, -2), (0, 1))
    reactions = {joint_name(joint): Reaction(*each) for joint, each in zip(mechanism.joints(), joints, strict=False)}
    return Forces(squeezed(out.drive.reshape(*shape, len(mechanism.inputs))), reactions, *shaking)


def _mechanics(rig: Rig | Mechanism | PathLike, tables: Sequence[Mapping[str, Any]]) -> tuple[Mechanism, Model]:
    if isinstance(rig, Rig | Mechanism):
        mechanism, own = (rig.mechanism, rig.loads) if isinstance(rig, Rig) else (rig, ())
    elif isinstance(rig, str) or hasattr(rig, "__fspath__"):
        mechanism, own = load_mechanics(rig)
    else:
        raise InputError(f"the first argument must be a Rig, a Mechanism or a rig file, not {type(rig).__name__}")
    if not (isinstance(tables, list | tuple) and all(isinstance(table, Mapping) for table in tables)):
        raise InputError(
            'loads must be a list of tables, such as [{"link": "slider", "force": ["-9 N", "0 N", "0 N"]}]'
        )
    if len(own) + len(tables) > MAX_EXTERNAL_LOADS:
        raise InputError(f"there are {len(own) + len(tables)} loads; at most {MAX_EXTERNAL_LOADS} are allowed")
    more = (read_load(dict(table), mechanism, "forces", f"loads[{index}]") for index, table in enumerate(tables))
    return mechanism, loaded_model(mechanism, (*own, *more))
