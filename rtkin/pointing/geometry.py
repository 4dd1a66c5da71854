"""What aiming needs to know of a rig, found from its kinematics alone: its freedoms, endless turns and pan axis."""

import itertools
import math

import numpy as np

from rtkin.errors import InputError, LimitError
from rtkin.mechanisms.algebra import Mat3
from rtkin.mechanisms.contract import empty_memory
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.vectors import as_vec3, pad
from rtkin.rig import Rig
from rtkin.rig.per_drive import finite_limits, home

from .gimbal import Gimbal, PanTilt

_SPARE_MARGIN = 0.02
"""Added to `min_margin`, so that the drives can move along the workspace's edge and still have room to stop."""
_UNLIMITED_REACH = math.pi / 2
"""For a drive that has no limits but is not endless. Farther out, a singularity may bar the straight way home."""
_TRIAL_OFFSETS = np.array([[0.0, 0.0, 0.0], [0.21, -0.13, 0.08], [-0.11, 0.17, -0.23]])
"""From home. They are arbitrary, and small enough to be within reach of any usable gimbal."""
_WANTED_CLEARANCE, _WANTED_SHARE = 0.25, 0.4
"""A free twist keeps this many radians from the workspace's edge, or this share of a small workspace's radius.

That gives it time to turn away before a moving target brings a drive to its limit.
"""
_SAME = 1e-6
"""Above the tolerance of the iterative solvers, and far below any real difference."""
_SQUARE = 0.05
"""The cosine up to which a pan-tilt's axes, and its tilt axis and boresight, count as perpendicular."""


def as_mat3(matrix: np.ndarray) -> Mat3:
    return as_vec3(matrix[0]), as_vec3(matrix[1]), as_vec3(matrix[2])


def rotations(mechanism: Mechanism, q: np.ndarray) -> np.ndarray:
    """The platform's orientations; NaN out of reach."""
    return mechanism.forward(q, errors="nan")[..., :3, :3]


def can_aim(rig: Rig) -> bool:
    """Two drives set a line of sight and three an orientation. A pose needs all six to turn about a fixed point."""
    return len(rig.drives) in {"orientation": (2, 3), "pose": (2, 6)}.get(rig.mechanism.output_kind, ())


def pivot_at(rig: Rig, q: np.ndarray) -> np.ndarray:
    """Where a platform with six drives has the instrument, in the base's frame."""
    return (rig.mechanism.forward(q) @ [*rig.instrument.position, 1.0])[:3]


def _endless_turns(mechanism: Mechanism, centre: np.ndarray) -> list[np.ndarray]:
    """The combinations of whole turns that can be made from any position, and that change nothing.

    A serial gimbal has one for each drive, and a coaxial wrist has one of all three drives together.
    """
    count, found = len(centre), list[np.ndarray]()
    turning = [(0, 1, -1) if joint.unit == "rad" and count <= 3 else (0,) for joint in mechanism.inputs]
    for signs in sorted(itertools.product(*turning), key=np.count_nonzero)[1:]:
        if np.linalg.matrix_rank(np.vstack([*found, signs])) > len(found):
            turn = math.tau * np.array(signs)
            paths = centre + _TRIAL_OFFSETS[:, None, :count] + np.linspace(0, 1, 12)[:, None] * turn
            if np.ptp(mechanism.margin(paths), axis=1).max() < _SAME:
                ends = mechanism.forward(paths[:, [0, -1]], errors="nan")
                found += [turn] if np.abs(ends[:, 0] - ends[:, 1]).max() < _SAME else []
    return found


def _pan_tilt(mechanism: Mechanism, centre: np.ndarray, steered: list[int], sight: np.ndarray) -> PanTilt | None:
    """If one of the two steered drives carries the other, and they and the line of sight are about perpendicular."""
    from scipy.spatial.transform import Rotation

    axes, offsets = mechanism.jacobian(centre)[:3].T, np.zeros((len(_TRIAL_OFFSETS), len(centre)))
    offsets[:, steered] = _TRIAL_OFFSETS[:, :2]
    actual = rotations(mechanism, centre + offsets) @ rotations(mechanism, centre).T
    for pan, tilt in (steered, steered[::-1]):
        outer, inner = (Rotation.from_rotvec(np.outer(offsets[:, i], axes[i])) for i in (pan, tilt))
        serial = np.abs((outer * inner).as_matrix() - actual).max() < _SAME
        direct = np.abs(np.linalg.norm(axes[steered], axis=1) - 1).max() < _SAME
        if serial and direct and max(abs(axes[tilt] @ axes[pan]), abs(axes[tilt] @ sight)) < _SQUARE:
            return PanTilt(1, pan, tilt, as_vec3(axes[pan]), as_vec3(axes[tilt]))
    return None


def _limits(rig: Rig, turns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    endless = np.any(turns, axis=0) if turns else False
    return finite_limits(rig, np.where(endless, math.inf, _UNLIMITED_REACH))


def gimbal_of(rig: Rig) -> Gimbal:
    mechanism, centre, count = rig.mechanism, home(rig), len(rig.drives)
    if not can_aim(rig):
        remedy = (
            'make its output an "orientation"' if mechanism.output_kind == "pose" and count == 3 else "use a gimbal"
        )
        raise InputError(
            f"{rig.source}: a {type(mechanism).__name__} cannot aim an instrument, which takes an orientation with "
            f"two or three drives, or a pose with six; {remedy}"
        )
    if not mechanism.margin(centre) > rig.control.min_margin + _SPARE_MARGIN:
        raise LimitError(f"{rig.source}: the home position is within control.min_margin of a singularity; lower it")
    (boresight, up), turns, jacobian = (
        rig.instrument.axes,
        _endless_turns(mechanism, centre),
        mechanism.jacobian(centre),
    )
    (lowest, highest), rotation = _limits(rig, turns), rotations(mechanism, centre)
    travels = np.linalg.norm(np.linalg.pinv(jacobian)[:, :3], axis=1).clip(1e-6)
    gimbal = Gimbal(
        boresight=boresight,
        up=up,
        position=rig.instrument.position,
        lowest=pad(lowest),
        highest=pad(highest),
        radians=pad(np.where([joint.unit == "rad" for joint in mechanism.inputs], 1.0, 1 / travels)),
        min_margin=rig.control.min_margin + _SPARE_MARGIN,
        home=pad(centre),
        home_rotation=rotation,
        freedoms=min(count, 3),
        serial=len(turns) == 3,
        turn_count=len(turns),
        pivot=pivot_at(rig, centre) if count == 6 else 0.0,
        memory=empty_memory(),
    )
    radians, speeds = np.array(gimbal.radians[:count]), [drive.max_speed for drive in rig.drives]
    largest = min(mechanism.margin(centre) - gimbal.min_margin, (radians * (highest - lowest)).min() / 2)
    gimbal.wanted_clearance, gimbal.speed = min(_WANTED_CLEARANCE, _WANTED_SHARE * largest), (radians * speeds).min()
    gimbal.data["turns"][: len(turns)] = np.reshape([pad(turn) for turn in turns], (-1, 6))
    sight = rotation @ boresight
    if count == 2 or gimbal.serial:
        rolling = np.abs(sight @ jacobian[:3]).round(6)[::-1]  # of two alike, the inner one is the roll
        steered = [i for i in range(count) if count == 2 or i != count - 1 - rolling.argmax()]
        gimbal.steered = steered[0], steered[1]
        if pan_tilt := _pan_tilt(mechanism, centre, steered, sight):
            gimbal.pan_tilt = pan_tilt
    if turns:
        axis = np.array(gimbal.pan_tilt.pan_axis) if gimbal.pan_tilt.exists else jacobian[:3] @ turns[0]
        if abs(axis @ sight) < math.sqrt(0.5) * np.linalg.norm(axis) and not (gimbal.serial and not pan_tilt):
            gimbal.heading_axis = as_vec3(axis / np.linalg.norm(axis))
    return gimbal
