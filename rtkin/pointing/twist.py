"""The rules for the twist about a line of sight, which turn a target in the world into a `Demand`."""

import enum
import math

from rtkin.compiling import Struct, routine
from rtkin.mechanisms.algebra import ZERO, Mat3, Vec3, apply, cross, dot, transpose_multiply

from .gimbal import Demand, Gimbal
from .rotations import across, rotated, transported, twisted, unit


class Rule(enum.IntEnum):
    FREE = 0
    LEVEL = 1
    GIVEN = 2


class TwistState(Struct):
    """The rule in force, and what a level twist remembers near the vertical.

    Level has no meaning at the vertical, and would spin near it. So in the inner half of the keyhole, the picture's top
    keeps the twist with which it came in. In the outer half it returns smoothly to level, either way up.
    """

    rule: int
    angle: float
    """A given twist: from the shortest turn that takes the home position to the line of sight."""
    keyhole: float
    sight: Vec3
    up: Vec3
    """These two are in the world, from when the twist was last level."""
    to_level: float
    """The turn from the unchanged top to level at the last step, to keep its choice of half-turn."""


@routine
def _levelled(twist: TwistState, sight: Vec3) -> tuple[Vec3, float, float]:
    """The top in the world, the turn to level, and the share of that turn which the top has taken."""
    top = transported(twist.up, twist.sight, sight)
    to_level = math.atan2(cross(sight, top)[2], top[2])
    to_level += math.pi * math.floor((twist.to_level - to_level) / math.pi + 0.5)
    s = min(max(2.0 * math.acos(min(abs(sight[2]), 1.0)) / twist.keyhole - 1.0, 0.0), 1.0)
    share = s * s * s * (10.0 + s * (6.0 * s - 15.0))
    return twisted(top, sight, share * to_level), to_level, share


@routine
def step_twist(twist: TwistState, target: Vec3) -> None:
    """Call this at each step along a path."""
    if twist.rule == Rule.LEVEL:
        top, to_level, share = _levelled(twist, unit(target))
        twist.to_level = to_level if 0.0 < share < 1.0 else 0.0
        if share == 1.0:
            twist.sight, twist.up = unit(target), top


@routine
def top_at(gimbal: Gimbal, sight: Vec3, angle: float) -> Vec3:
    """The instrument's top at a given twist about a line of sight, in the base's axes."""
    top, start, axis = (
        apply(gimbal.home_rotation, gimbal.up),
        apply(gimbal.home_rotation, gimbal.boresight),
        gimbal.heading_axis,
    )
    if axis != ZERO:  # the shortest turn is undefined for looking backwards, so the machine first turns round
        heading = math.atan2(dot(cross(start, sight), axis), dot(across(start, axis), sight))
        top, start = rotated(top, axis, heading), rotated(start, axis, heading)
    return twisted(transported(top, start, sight), sight, angle)


@routine
def twist_of(gimbal: Gimbal, rotation: Mat3) -> float:
    sight, top = apply(rotation, gimbal.boresight), apply(rotation, gimbal.up)
    untwisted = top_at(gimbal, sight, 0.0)
    return math.atan2(dot(cross(untwisted, top), sight), dot(untwisted, top))


@routine
def demand_for(gimbal: Gimbal, twist: TwistState, base: Mat3, target: Vec3, parallax: float) -> Demand:
    """`target` is in the world's axes, from the gimbal's centre."""
    up, local = ZERO, transpose_multiply(base, target)
    if twist.rule == Rule.LEVEL:
        up = transpose_multiply(base, _levelled(twist, unit(target))[0])
    elif twist.rule == Rule.GIVEN:
        up = top_at(gimbal, unit(local), twist.angle)
    return Demand(local, parallax, up)
