"""A pan-tilt's pass near its pan axis, where following the target exactly would take an unlimited pan speed.

The pass is planned from the target's velocity, before the target arrives. Positions are in the gnomonic projection
about the pan axis: `along` the target's track from its closest approach, and `across` it. The pan follows a
track that is moved sideways, by a bump that fades out smoothly, and the tilt comes as near to the true target as
that pan allows. The track is moved outward until the pan can keep up, so that half of the turn is made before the
closest approach. Or, if the tilt can go over the top, it is moved onto the axis, and the pan hardly turns at all.
"""

import math

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import Mat3, Vec3, add, apply, cross, dot, norm, scale, sub, transpose_multiply
from rtkin.mechanisms.trig import nearest_turn
from rtkin.mechanisms.vectors import Vec6, with_item
from rtkin.motion.profile import Bounds

from .gimbal import BARRIER_CLEARANCE, Gimbal
from .rotations import across, rotated, unit

_REACH = 3.0
"""How far the bump extends along the track, in radii.

With 3 the worst error is 0.58 radii, near the 0.56 of a pan at constant speed.
"""
_LARGEST_RADIUS = 0.3
"""A target that is faster than this allows is not kept in view in any case."""
_SHARES = Bounds(0.8, 0.5, 0.5)
"""Of the pan's bounds. The rest is left for the base's motion and for changes of the target's speed."""
_PEAK_ACCELERATION, _PEAK_JERK = 0.7, 1.5
"""Of the pan in a pass of unit radius at unit speed, in which its peak speed is 1."""
_NEARLY_CENTRAL = 0.4
"""In radii. Within this, going over the top or round the far side leaves less error than the near side's worst."""
_LEAST_BEYOND = math.pi / 4
"""The tilt must be able to go so far past the top, or it would soon have to come back."""
_SLOWEST = 0.3
"""A target that has slowed to this share of its speed is no longer passing."""


class ZenithPass(Struct):
    active: int
    heading: Vec3
    """The direction of the track, in the world."""
    speed: float
    radius: float
    """The least distance from the axis at which the pan can follow a target of that speed."""
    side: float
    """1 or -1 for the side on which the axis is passed, and 0 for over the top."""


@kernel
def _projected(gimbal: Gimbal, target: Vec3) -> Vec3:
    axis = gimbal.pan_tilt.pan_axis
    return scale(1.0 / abs(dot(target, axis)), across(target, axis))


@routine
def _tilt_for(gimbal: Gimbal, target: Vec3, pan: float, near: float) -> float:
    """The tilt that comes nearest to a target at a given pan."""
    mount = gimbal.pan_tilt
    goal = across(rotated(target, mount.pan_axis, gimbal.home[mount.pan] - pan), mount.tilt_axis)
    start = apply(gimbal.home_rotation, gimbal.boresight)
    return nearest_turn(
        gimbal.home[mount.tilt] + math.atan2(dot(cross(start, goal), mount.tilt_axis), dot(start, goal)), near
    )


@kernel
def _within(gimbal: Gimbal, drive: int, position: float) -> bool:
    return gimbal.lowest[drive] <= position <= gimbal.highest[drive]


@routine
def _choose_side(gimbal: Gimbal, target: Vec3, q: Vec6, along: float, offset: float, radius: float) -> float:
    """As `ZenithPass.side`, or NaN if the limits allow no way."""
    mount = gimbal.pan_tilt
    pan, tilt, side = q[mount.pan], q[mount.tilt], math.copysign(1.0, offset)
    top = _tilt_for(gimbal, scale(dot(target, mount.pan_axis), mount.pan_axis), pan, tilt)
    over_the_top = _within(gimbal, mount.tilt, top + math.copysign(max(abs(top - tilt), _LEAST_BEYOND), top - tilt))
    central, swing = abs(offset) < _NEARLY_CENTRAL * radius, -math.atan2(offset, along)
    if over_the_top and central:
        return 0.0
    if _within(gimbal, mount.pan, pan + swing):
        return side
    if over_the_top:
        return 0.0
    return -side if central and _within(gimbal, mount.pan, pan + swing + side * math.tau) else math.nan


@routine
def update_pass(
    plan: ZenithPass, gimbal: Gimbal, bounds: Bounds, base: Mat3, target: Vec3, rate: Vec3, q: Vec6
) -> None:
    """Begin or end a pass. `target` and its `rate` are in the base's axes, and `bounds` are the pan's."""
    axis = gimbal.pan_tilt.pan_axis
    height = dot(target, axis)
    if not abs(height) > 0.7 * norm(target):
        plan.active = 0
        return
    point = _projected(gimbal, target)
    velocity = sub(scale(1.0 / abs(height), across(rate, axis)), scale(dot(rate, axis) / height, point))
    heading = unit(across(transpose_multiply(base, plan.heading), axis) if plan.active else velocity)
    along, offset, speed = dot(point, heading), dot(point, cross(axis, heading)), dot(velocity, heading)
    if plan.active:
        inside = -1.1 * _REACH < along / plan.radius < _REACH and abs(offset) < 1.5 * plan.radius
        plan.active = inside and speed > _SLOWEST * plan.speed
        return
    turning_time = max(
        1.0 / (_SHARES.speed * bounds.speed),
        math.sqrt(_PEAK_ACCELERATION / (_SHARES.acceleration * bounds.acceleration)),
        (_PEAK_JERK / (_SHARES.jerk * bounds.jerk)) ** (1.0 / 3.0),
    )
    radius = min(speed * turning_time, _LARGEST_RADIUS)
    if -_REACH * radius < along < 0.0 and abs(offset) < radius:
        plan.side = _choose_side(gimbal, target, q, along, offset, radius)
        plan.active, plan.heading = math.isfinite(plan.side), apply(base, heading)
        plan.speed, plan.radius = speed, radius


@routine
def pass_position(plan: ZenithPass, gimbal: Gimbal, base: Mat3, target: Vec3, near: Vec6) -> Vec6:
    """The drives' position in an active pass, for a target in the base's axes."""
    mount, point, extent = gimbal.pan_tilt, _projected(gimbal, target), _REACH * plan.radius
    heading = unit(across(transpose_multiply(base, plan.heading), mount.pan_axis))
    sideways = cross(mount.pan_axis, heading)
    along, offset = dot(point, heading), dot(point, sideways)
    square = min((along / extent) ** 2, 1.0)
    if plan.side:
        offset += (plan.side * plan.radius - offset) * (1.0 - square) ** 3
    elif square < 1.0:  # the offset times one less the bump, over `along`, without the 0/0 at the top
        along, offset = 1.0, offset * along / (extent * extent) * (3.0 - 3.0 * square + square * square)
    way, at_home = add(scale(along, heading), scale(offset, sideways)), cross(mount.tilt_axis, mount.pan_axis)
    pan = gimbal.home[mount.pan] + math.atan2(dot(cross(at_home, way), mount.pan_axis), dot(at_home, way))
    pan = _clamped(gimbal, mount.pan, 0.5 * nearest_turn(2.0 * pan, 2.0 * near[mount.pan]))
    tilt = _clamped(gimbal, mount.tilt, _tilt_for(gimbal, target, pan, near[mount.tilt]))
    return with_item(with_item(near, mount.pan, pan), mount.tilt, tilt)


@kernel
def _clamped(gimbal: Gimbal, drive: int, position: float) -> float:
    """Within the limits, with a rounded corner: a sharp one would be a jump in speed, which the drive cannot follow."""
    below, above = position - gimbal.lowest[drive], gimbal.highest[drive] - position
    return position + _push(below) - _push(above)


@kernel
def _push(clearance: float) -> float:
    """`BARRIER_CLEARANCE` on the limit, fading to nothing far inside it."""
    return 2.0 * BARRIER_CLEARANCE * BARRIER_CLEARANCE / (math.hypot(clearance, 2.0 * BARRIER_CLEARANCE) + clearance)
