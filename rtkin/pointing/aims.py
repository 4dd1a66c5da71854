"""The aims that Python sends to the tick."""

import enum
import math
from typing import NamedTuple

from rtkin.mechanisms.algebra import IDENTITY, ZERO, Mat3, Vec3, Y, Z
from rtkin.mechanisms.vectors import ZERO6, Vec6


class Kind(enum.IntEnum):
    NONE = 0
    SIGHT = 1
    """Look along a direction or at a point."""
    HOLD = 2
    """Hold an orientation, or play a trajectory, as if the base stood still."""
    ORIENT = 3
    """Follow a stream of orientations."""
    TURN = 4
    """Turn the present orientation at given rates."""


class Sight(NamedTuple):
    """A direction or a point in the world's axes, which moves at its velocity from `time` until `expiry`."""

    target: Vec3 = Z
    parallax: float = 0.0
    """1 for a point, and 0 for a direction."""
    velocity: Vec3 = ZERO
    time: float = 0.0
    expiry: float = math.inf
    pole: float = 100.0
    """In rad/s, of the filter that blends one fix into the next."""
    rule: int = 0
    angle: float = 0.0
    up: Vec3 = Y
    """These three start a `TwistState`."""


class Frame(NamedTuple):
    """The frame in which an orientation is held. It starts at `start`, and follows some of the vehicle's angles."""

    start: Mat3 = IDENTITY
    follows: Vec3 = ZERO
    """1 or 0 for each of roll, pitch and yaw."""
    lag: float = 0.0
    absolute: int = 0
    """Whether the aim was given in the world's coordinates, so that it must move when the heading is corrected."""


class Setpoint(NamedTuple):
    """The platform's axes in the frame at `time`. They turn at `velocity`, in the frame's axes, until `expiry`."""

    orientation: Mat3 = IDENTITY
    velocity: Vec3 = ZERO
    time: float = 0.0
    expiry: float = 0.0
    pole: float = 1.0
    """In rad/s, of the filter that follows the setpoint."""
    feedforward: float = 0.0
    """1 if the caller gave the velocity. 0 if it only joins two setpoints, and the filter must not overshoot."""


class Turn(NamedTuple):
    """Rates in rad/s, which last for `lifetime` from the tick that takes them."""

    velocity: Vec3 = ZERO
    """In the world's axes, turned by the frame's yaw if it follows that."""
    elevation: float = 0.0
    twist: float = 0.0
    lifetime: float = math.inf
    in_base_axes: int = 0
    """Whether `velocity` is in the base's axes instead."""


class Aim(NamedTuple):
    kind: int = Kind.NONE.value
    series: int = 0
    """The aims of one stream share this number. The first that the tick takes starts a slew; the others do not."""
    pace: float = 0.5
    seed: Vec6 = ZERO6
    """Drive positions near the goal, which choose among the solutions."""
    pivot: Vec3 = ZERO
    sight: Sight = Sight()
    frame: Frame = Frame()
    setpoint: Setpoint = Setpoint()
    turn: Turn = Turn()
    segments: int = 0
    """The address of a trajectory to play in the frame, in place of the setpoint."""
    segment_count: int = 0


def turn_from(last: Aim | None, turn: Turn, follow_yaw: bool | None = None) -> Aim:
    """An aim that turns on from the last one, and follows what that followed unless `follow_yaw` is given."""
    _, (roll, pitch, yaw), lag, _ = last.frame if last else Frame()
    follows = roll, pitch, yaw if follow_yaw is None else float(bool(follow_yaw))
    return Aim(Kind.TURN, frame=Frame(follows=follows, lag=lag), turn=turn)
