"""A gimbal's worst case over a range of orientations, for users who have no duty cycle yet."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtkin.errors import InputError, KinematicError, LimitError
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.motion.limits import check_positions
from rtkin.rig import Rig
from rtkin.rig.per_drive import rotor_inertias

from .duties import Duty, States

_RINGS = {0.0: 1, 1 / 3: 8, 2 / 3: 16, 1.0: 48}
"""The number of directions that are tried at each fraction of the tilt.

Most are at full tilt, where the mechanism is nearest to a singularity.
"""
_TWISTS = 5
"""Both limits, zero and halfway. With `_RINGS` this makes 365 poses."""
_DIRECTIONS = 80
"""Of the angular velocity. With these grids, the tests' random search agrees with the result within 1%."""
_BLENDS = np.linspace(0, 1, 4)
"""From the links' inertia alone to the rotor's alone; see `_worst_states`."""
_POSES_PER_BLOCK = 16
"""Each pose has up to 2,790 states, so a block is about as long as one of a motion."""


@dataclass(frozen=True)
class WorstCase:
    """A gimbal's workspace, speed and acceleration, for sizing without a duty cycle.

    At every orientation of the workspace, the platform can have the full speed and acceleration at the same time, each
    about any axis.

    Attributes:
        tilt: The largest angle between the z axes of the platform and the base, in rad, below π/2.
        speed: The angular speed, in rad/s.
        acceleration: The angular acceleration, in rad/s².
        twist: The largest rotation about the platform's z axis in either direction, in rad, below π.
        duty: The fraction of the time at the worst torque, from 0 to 1, for the heating. For the rest of the time the
            drives hold the largest static load.

    Raises:
        InputError: A value is negative or too large.
    """

    tilt: float
    speed: float
    acceleration: float
    twist: float = 0.0
    duty: float = 1.0

    def __post_init__(self) -> None:
        for name, highest, shown in (
            ("tilt", math.pi / 2, "0 to below 90°"),
            ("twist", math.pi, "0 to below 180°"),
            ("speed", 1e6, "0 to below 1e6 rad/s"),
            ("acceleration", 1e9, "0 to below 1e9 rad/s²"),
            ("duty", 1 + 1e-12, "0 to 1"),
        ):
            if not 0 <= getattr(self, name) < highest:
                raise InputError(
                    f"the workspace's {name} is {getattr(self, name):g} in SI units; it must be from {shown}"
                )

    def __str__(self) -> str:
        tilt, twist, speed, acceleration = np.degrees([self.tilt, self.twist, self.speed, self.acceleration])
        return (
            f"the worst case within {tilt:.5g}° of tilt and {twist:.5g}° of twist, at {speed:.5g}°/s and "
            f"{acceleration:.5g}°/s² for {self.duty:.0%} of the time"
        )


def tilted_positions(
    case: WorstCase, mechanism: Mechanism, share: np.ndarray, heading: np.ndarray, twist: np.ndarray
) -> np.ndarray:
    """Drive positions for fractions of the tilt (`share`), its directions in rad, and twists from -1 to 1."""
    from scipy.spatial.transform import Rotation

    hinge = np.column_stack([-np.sin(heading), np.cos(heading), np.zeros(len(heading))])
    tilted = Rotation.from_rotvec(case.tilt * share[:, None] * hinge)
    if len(mechanism.inputs) == 3:
        return mechanism.inverse(tilted * Rotation.from_rotvec(np.outer(case.twist * twist, [0, 0, 1])))
    x, y, z = tilted.apply([0, 0, 1]).T
    return mechanism.inverse(Rotation.from_euler("XY", np.column_stack([np.arctan2(-y, z), np.arcsin(x)])))


def worst_case_duty(rig: Rig, case: WorstCase) -> Duty:
    mechanism = rig.mechanism
    if mechanism.output_kind != "orientation" or len(rig.drives) < 2:
        raise InputError(f"a workspace is only for gimbals, and {rig.source} is not a gimbal; give a motion instead")
    if case.twist and len(rig.drives) == 2:
        raise InputError("a gimbal with two drives cannot twist; leave the twist out")
    grid = [
        (share, heading, twist)
        for share, count in _RINGS.items()
        for heading in np.linspace(0, math.tau, count, endpoint=False)
        for twist in (np.linspace(-1, 1, _TWISTS) if case.twist else [0.0])
    ]
    try:
        q = tilted_positions(case, mechanism, *np.transpose(grid))
        check_positions(rig, q, lambda row: "the workspace")
    except (KinematicError, LimitError) as error:
        problem = error if isinstance(error, LimitError) else "the workspace contains a singularity"
        raise LimitError(f"{problem}; reduce its tilt or twist") from None
    blocks = (_worst_states(rig, case, poses) for poses in np.array_split(q, len(q) // _POSES_PER_BLOCK))
    notes: list[str] = []
    duty = Duty("the workspace", str(case), 1, 1.0, _with_limit_notes(rig, blocks, notes), notes, case.duty)
    if any(load.between for load in rig.loads):
        notes.append(
            "a load acts only within a range of positions, which the workspace's poses may miss; give a motion"
        )
        duty.needed_to_pass.append("motion through the loads' ranges")
    return duty


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _directions(dimensions: int) -> np.ndarray:
    """Unit vectors, evenly spread over a half circle or a hemisphere."""
    k = np.arange(_DIRECTIONS // 2) + 0.5
    if dimensions == 2:
        return np.column_stack([np.cos(math.pi * k / len(k)), np.sin(math.pi * k / len(k))])
    height, angle = k / len(k), k * math.pi * (3 - math.sqrt(5))
    return np.column_stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])


def _worst_states(rig: Rig, case: WorstCase, q: np.ndarray) -> States:
    """At each pose, combine many velocities with the accelerations that load each drive the most.

    A drive's torque is linear in the acceleration, so the worst direction is that of its row of the mass matrix. With
    another motor or gear, that row lies between the links' row and the rotor's, so blends of the two are also tried.
    """
    mechanism, drives = rig.mechanism, len(rig.drives)
    basis, triangle = np.linalg.qr(mechanism.jacobian(q))
    to_drives = np.linalg.inv(triangle)  # from rates of the platform, about the axes that it can turn about
    rotors = np.diag(rotor_inertias(rig))
    mass = mechanism.mass_matrix(q)
    link_rows, rotor_rows = _normalised(mass @ to_drives), _normalised(to_drives)
    worst = np.hstack(
        [(mass + rotors) @ to_drives, *(blend * rotor_rows + (1 - blend) * link_rows for blend in _BLENDS)]
    )
    directions = np.hstack([rotor_rows, np.broadcast_to(_directions(drives), (len(q), _DIRECTIONS // 2, drives))])

    qd = (
        case.speed
        * np.hstack([directions, -directions, 1e-3 * rotor_rows, -1e-3 * rotor_rows, 0 * rotor_rows[:, :1]])
        @ to_drives.mT
    )
    bias_acceleration = mechanism.forward_motion(q[:, None], qd).acceleration @ basis
    wanted = case.acceleration * _normalised(np.hstack([worst, -worst]))
    qdd = (wanted[:, None] - bias_acceleration[:, :, None]) @ to_drives.mT[:, None]
    rows = [each.reshape(-1, drives) for each in np.broadcast_arrays(q[:, None, None], qd[:, :, None], qdd)]
    no_time = np.full(len(rows[0]), math.nan)
    return States(no_time, no_time, *rows)


def _with_limit_notes(rig: Rig, blocks: Iterator[States], notes: list[str]) -> Iterator[States]:
    needed = np.zeros((2, len(rig.drives)))
    for states in blocks:
        needed = np.maximum(needed, [np.abs(rates).max(axis=0) for rates in (states.qd, states.qdd)])
        yield states
    for highest, key, per in zip(needed, ("max_speed", "max_acceleration"), ("/s", "/s²"), strict=True):
        for value, drive, joint in zip(highest, rig.drives, rig.mechanism.inputs, strict=True):
            if value > getattr(drive, key) * (1 + 1e-9):
                notes.append(f"drive {joint.name} needs {joint.show(value, per)}, which is over its {key}")
