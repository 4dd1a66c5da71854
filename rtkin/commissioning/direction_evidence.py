"""Evidence of which joint a drive turns, and in which direction. The drive's own encoder gives none."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtkin.control.loop.transmission import motor_scale
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import GROUND
from rtkin.rig import Rig
from rtkin.rig.efforts import holding_efforts

_MASS_ERROR = 0.3
"""The model's gravity torque may be wrong by this share, as with estimated masses."""
_TORQUE_OFFSET = 0.01
"""Of the torque limit: what a current sensor or a cable may add."""


class Sense(NamedTuple):
    """The joint that a drive turns, and the sign of that motion when the rig means it to be positive."""

    joint: int
    sign: int


class Stroke(NamedTuple):
    """One drive's move there and back, while the others held."""

    sensed: np.ndarray
    """How far each joint's sensor went for a unit of this motor's travel."""
    effort: float
    """The mean of both ways, in which friction cancels; NaN if it is not reported."""
    friction: float
    """Half of their difference."""


def forwards(mechanism: Mechanism, drive: int) -> str:
    """A drive's positive sense, in words for someone who watches the machine near its home."""
    for joint in mechanism.joints():
        if drive in (joint.turn_drive, joint.slide_drive):
            axis = mechanism.frames(mechanism.home)[joint.child].rotation @ joint.axis
            nearest = int(np.abs(axis).argmax())
            side = f"{'+' if axis[nearest] > 0 else '-'}{'XYZ'[nearest]}"
            link = joint.child if joint.parent == GROUND else f"{joint.child}, relative to {joint.parent},"
            if drive == joint.slide_drive:
                return f"{link} slides toward the base's {side}"
            return f"{link} turns anticlockwise, seen from the base's {side} side"
    return f"the coordinate {mechanism.inputs[drive].name} grows"


def wirings(rig: Rig) -> Iterator[tuple[Sense, ...]]:
    """Every way in which the drives could be connected."""
    count = len(rig.drives)
    for order, signs in itertools.product(
        itertools.permutations(range(count)), itertools.product((1, -1), repeat=count)
    ):
        yield tuple(map(Sense, order, signs))


def travel_ratios(rig: Rig, wiring: tuple[Sense, ...]) -> np.ndarray:
    """For each drive, the true joint's travel per unit of the travel that the drive reports."""
    return np.array(
        [s.sign * d.reduction / rig.drives[s.joint].reduction for d, s in zip(rig.drives, wiring, strict=True)]
    )


def true_pose(rig: Rig, wiring: tuple[Sense, ...], pivot: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The joints' true positions when the drives report `offset` from the known pose `pivot`."""
    q = pivot.copy()
    q[[sense.joint for sense in wiring]] += travel_ratios(rig, wiring) * offset
    return q


def by_gravity(rig: Rig, strokes: list[Stroke], pivot: np.ndarray, offset: np.ndarray) -> list[set[Sense]]:
    """For each drive, the senses in all those wirings under which the model explains every measured torque."""
    measured = np.array([stroke.effort for stroke in strokes])
    doubt = [
        stroke.friction / 2 + _TORQUE_OFFSET * limit * abs(motor_scale(drive).gain)
        for stroke, drive, limit in zip(strokes, rig.drives, rig.torque_limits, strict=True)
    ]
    possible: list[set[Sense]] = [set() for _ in strokes]
    for wiring in wirings(rig):
        loads = holding_efforts(rig, true_pose(rig, wiring, pivot, offset))[0]
        expected = loads[[sense.joint for sense in wiring]] * travel_ratios(rig, wiring)
        if (np.abs(measured - expected) <= _MASS_ERROR * np.abs(expected) + doubt).all():
            for senses, sense in zip(possible, wiring, strict=True):
                senses.add(sense)
    return possible


def by_encoder(rig: Rig, stroke: Stroke) -> tuple[int, float] | None:
    """The joint whose own encoder followed a drive, and how far for a unit of the drive's travel."""
    followed = [abs(ratio) * bool(drive.encoder) for ratio, drive in zip(stroke.sensed, rig.drives, strict=True)]
    joint = int(np.argmax(followed))
    return (joint, float(stroke.sensed[joint])) if followed[joint] > 0.05 else None


def by_attitude(rig: Rig, q: np.ndarray, turn: np.ndarray, amount: float) -> Sense | None:
    """From how the platform has turned, in its own axes, when a drive moved by `amount`."""
    turned = Rotation.from_matrix(turn).as_rotvec()
    expected = amount * (rig.mechanism.forward(q).T @ rig.mechanism.jacobian(q)).T
    fits = [
        Sense(joint, sign)
        for joint, column in enumerate(expected)
        for sign in (1, -1)
        if np.linalg.norm(turned - sign * column) < 0.35 * np.linalg.norm(column)
    ]
    return fits[0] if len(fits) == 1 else None
