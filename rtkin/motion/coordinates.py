"""The coordinates in which a motion file gives its rows, and the way from those to the drives."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from rtkin.errors import KinematicError, SingularityError
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import Coordinate, Motion

from .curve import Curve, evaluate, new_segments

EULER = tuple(map(Coordinate, ("roll", "pitch", "yaw")))
POSITION = tuple(Coordinate(name, "m") for name in "xyz")
_HALVINGS = 10
"""A piece that still misses the curve at a thousandth of its length is at a singularity."""


class Space(NamedTuple):
    """For "orientation" the coordinates are `EULER`, and for "pose" they are `EULER` and then `POSITION`."""

    kind: Literal["drives", "outputs", "orientation", "pose"]
    coordinates: Sequence[Coordinate]

    def outputs(self, values: np.ndarray) -> Any:
        """Rows of coordinates as the mechanism takes them."""
        from scipy.spatial.transform import Rotation

        if self.kind in ("drives", "outputs"):
            return values if values.shape[1] > 1 else values[:, 0]
        rotations = Rotation.from_euler("xyz", values[:, :3]).as_matrix()
        if self.kind == "orientation":
            return rotations
        poses = np.tile(np.eye(4), (len(values), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = rotations, values[:, 3:]
        return poses

    def of_drives(self, mechanism: Mechanism, q: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The coordinates for rows of drive positions, with each angle in the turn of `near`. NaN out of reach."""
        values = mechanism.forward(q if q.shape[1] > 1 else q[:, 0], errors="nan")
        if self.kind != "outputs":
            values = np.column_stack([euler_angles(values), *([values[:, :3, 3]] if self.kind == "pose" else [])])
        values = values.reshape(len(q), -1)
        turns = np.round((near - values) / (2 * np.pi)) * [each.unit == "rad" for each in self.coordinates]
        return values + 2 * np.pi * turns

    def rates(self, motion: Motion) -> tuple[Any, Any]:
        """The output's velocity and acceleration, from the derivatives of the coordinates."""
        values, speeds, accelerations = motion
        if self.kind == "outputs":
            return self.outputs(speeds), self.outputs(accelerations)
        pitch, yaw = values[:, 1], values[:, 2]
        zero = np.zeros(len(values))
        axes = [
            np.column_stack([np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), -np.sin(pitch)]),
            np.column_stack([-np.sin(yaw), np.cos(yaw), zero]),
            np.column_stack([zero, zero, zero + 1]),
        ]
        omega = alpha = np.zeros((len(values), 3))
        for i in (2, 1, 0):  # each axis is carried by the turns before it
            alpha = alpha + axes[i] * accelerations[:, i, None] + np.cross(omega, axes[i]) * speeds[:, i, None]
            omega = omega + axes[i] * speeds[:, i, None]
        return np.hstack([omega, speeds[:, 3:]]), np.hstack([alpha, accelerations[:, 3:]])


def euler_angles(matrices: np.ndarray) -> np.ndarray:
    """Roll, pitch and yaw of rotations or poses. At a pitch of ±90°, the roll is 0."""
    m = matrices
    level = np.hypot(m[:, 0, 0], m[:, 1, 0])
    roll = np.where(level < 1e-9, 0.0, np.arctan2(m[:, 2, 1], m[:, 2, 2]))
    yaw = np.where(level < 1e-9, np.arctan2(-m[:, 0, 1], m[:, 1, 1]), np.arctan2(m[:, 1, 0], m[:, 0, 0]))
    return np.column_stack([roll, np.arctan2(-m[:, 2, 0], level), yaw])


def drive_segments(mechanism: Mechanism, space: Space, curve: Curve, start: np.ndarray, accuracy: float) -> np.ndarray:
    """The drives' motion, from the positions `start`, for a curve in the output's coordinates.

    Each piece is a quintic that is exact at both of its ends, and is halved until its acceleration is right to the
    share `accuracy` of the peak. A `KinematicError` has the index of the curve's segment.
    """
    source, drives = curve._segments, len(mechanism.inputs)
    knots = source["start"]
    for _ in range(_HALVINGS):
        owners = np.searchsorted(source["start"], knots[:-1], "right") - 1
        lengths = np.diff(knots)
        elapsed = (knots[:-1] - source["start"][owners])[:, None] + lengths[:, None] * [0, 0.5, 1]
        pieces = source[np.repeat(owners, 3)]
        motion = Motion(*(evaluate(pieces, elapsed.ravel(), curve.drives, order) for order in range(3)))
        states = np.reshape(_inverse(mechanism, space, motion, start, np.repeat(owners, 3)), (3, -1, 3, drives))
        segments = _quintics(knots[:-1], lengths[:, None], states[:, :, 0], states[:, :, 2])
        misses = np.abs(evaluate(segments, lengths / 2, drives, 2) - states[2, :, 1])
        rounding = 1e-11 * (1 + np.abs(states[0]).max()) / lengths[:, None] ** 2  # of the inverse kinematics
        coarse = (misses > accuracy * np.abs(states[2]).max() + rounding).any(axis=1)
        if not coarse.any():
            return np.append(segments, new_segments(knots[-1:], *states[:, -1:, 2]))
        knots = np.union1d(knots, (knots[:-1] + lengths / 2)[coarse])
    raise SingularityError("the output passes a dead point or a singularity", (int(owners[coarse][0]),))


def _inverse(mechanism: Mechanism, space: Space, motion: Motion, start: np.ndarray, owners: np.ndarray) -> Motion:
    outputs = space.outputs(motion.position)
    try:
        q = mechanism.inverse_path(outputs, start if len(start) > 1 else start[0])
        return mechanism.inverse_motion(outputs, *space.rates(motion), near=q)
    except KinematicError as error:
        raise type(error)(error.problem, (int(owners[error.index[0]]),)) from None


def _quintics(starts: np.ndarray, h: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    (p0, v0, a0), (p1, v1, a1) = first, last
    p, v, a = (p1 - p0 - h * (v0 + h * a0 / 2)) / h**3, (v1 - v0 - h * a0) / h**2, (a1 - a0) / h
    higher = 60 * p - 24 * v + 3 * a, (-360 * p + 168 * v - 24 * a) / h, (720 * p - 360 * v + 60 * a) / h**2
    return new_segments(starts, p0, v0, a0, *higher)
