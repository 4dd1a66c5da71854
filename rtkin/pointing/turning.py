"""Rate commands: the held orientation turns about each commanded axis, as fast and as far as the drives allow.

Each axis has a jerk-limited rate of its own, so an axis that has reached a limit does not stop the others. The aim
itself stops at the limit. It cannot run on beyond it, so a reversed command acts at once.
"""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine, scratch
from rtkin.mechanisms.algebra import (
    IDENTITY,
    ZERO,
    Mat3,
    Vec3,
    Z,
    add,
    apply,
    cross,
    dot,
    matmul,
    norm,
    rotation_z,
    scale,
    sub,
    transpose,
    transpose_multiply,
)
from rtkin.mechanisms.contract import OK, Model, forward_from, rotation_of
from rtkin.mechanisms.vectors import Vec6, add6, finite6, scale6
from rtkin.motion.chase import usable_share
from rtkin.motion.governor import Governor, Limiting
from rtkin.motion.profile import AxisState, Bounds, along, ramp_to

from .differential import INTERIOR, Goal, drive_step
from .gimbal import Gimbal
from .holding import ELEVATION, TURN_AXES, TWIST, Holding, frame_angle
from .rotations import across, rotation_between, transported, turned_about_fixed, unit

SHARES = Bounds(0.8, 0.7, 0.5)
"""Of the drives' speed, acceleration and jerk. The rest is left for stabilising."""
_LEAST_PART = 0.25
"""The axes share the acceleration by their rates, so that they start and stop together. Each gets at least this."""
_STOP_CLEARANCE = 1.1 * INTERIOR
"""A turn stops this far from the workspace's edge, where the drives can still follow it exactly."""
_MINOR_SHARE = 0.3
"""A drive that makes less than this share of a turn does not stop it at its limit: the aim slides along the edge."""
_LEAST_GEARING = 0.1
"""Drive radians for each radian of a turn. It bounds the rate of a turn that hardly moves any drive."""
_MARGIN_PROBE = 0.005
"""The step of the drives with which the margin's slope is found."""
_REACTION_TIME = 0.02
"""Added to the time for braking, so that the approach to a limit ends smoothly at any tick rate from 100 Hz."""
_LAG_TO_SLOW, _LAG_TO_PAUSE = 0.02, 0.06
"""Radians by which a drive is behind its goal when a turn begins to slow, and when it waits."""
_MOST_BEYOND = 2e-3
"""Radians by which an aim is left out of reach, so that it does not go in and out at every tick."""
_POLE_CLEARANCE = 3e-3
"""An elevation rate stops this far from the vertical, so that the azimuth stays defined."""
_NEAR_POLE = 0.01
"""Within this of the vertical, noise would swing the azimuth, so the axis of elevation is kept as it was."""


class Turning(Struct):
    rates: Annotated[list[float], TURN_AXES]
    """Commanded about each axis, in rad/s."""
    expiry: float
    limiting: int


Axes = Annotated[list[Vec3], TURN_AXES]


class _Axes(Struct):
    axes: Axes


@routine
def level_axes(holding: Holding, base: Mat3) -> Mat3:
    """The world's axes, turned by the frame's yaw if it follows the vehicle's."""
    if not holding.frame.follows[2]:
        return IDENTITY
    yaw = frame_angle(holding, base, 2, 0.0)
    return rotation_z(math.sin(yaw), math.cos(yaw))


@kernel
def _elevation_axis(holding: Holding, gimbal: Gimbal, aim: Mat3) -> Vec3:
    """In the world: horizontal, and to the right of the line of sight."""
    right = cross(apply(aim, gimbal.boresight), Z)
    if norm(right) < _NEAR_POLE:
        known = holding.elevation_axis != ZERO
        right = across(apply(aim, holding.elevation_axis if known else cross(gimbal.boresight, gimbal.up)), Z)
    holding.elevation_axis = transpose_multiply(aim, unit(right))
    return unit(right)


@kernel
def _bounds(gimbal: Gimbal, governor: Governor, way: Vec6, part: float) -> Bounds:
    """Of a turn that moves the drives along `way`. `part` is this axis's part of the acceleration and jerk."""
    speed, acceleration, jerk = math.inf, math.inf, math.inf
    for i in range(governor.drives):
        own, gearing = governor.limits[i].bounds, max(abs(way[i]), _LEAST_GEARING / gimbal.radians[i])
        speed, acceleration = min(speed, own.speed / gearing), min(acceleration, own.acceleration / gearing)
        jerk = min(jerk, own.jerk / gearing)
    share = min(usable_share(governor), governor.acceleration_share) * part
    return Bounds(SHARES.speed * speed, SHARES.acceleration * share * acceleration, SHARES.jerk * jerk * part)


@kernel
def _distance_to_edge(gimbal: Gimbal, model: Model, governor: Governor, goal: Goal, way: Vec6) -> tuple[float, int]:
    """The angle of a turn along `way` that is left before a limit or the margin, and which of them it is."""
    largest, distance = _LEAST_GEARING, math.inf
    for i in range(model.drives):
        largest = max(largest, abs(way[i]) * gimbal.radians[i])
    for i in range(model.drives):
        if abs(way[i]) * gimbal.radians[i] > _MINOR_SHARE * largest:
            room = gimbal.highest[i] - goal.q[i] if way[i] > 0.0 else goal.q[i] - gimbal.lowest[i]
            room -= max(_STOP_CLEARANCE / gimbal.radians[i], governor.position_reserve[i])
            distance = min(distance, room / abs(way[i]))
    solution, probe = goal.solution, _MARGIN_PROBE / largest
    ahead = forward_from(model, add6(solution.q, scale6(probe, way)), solution.memory)
    fall = (solution.margin - (ahead.margin if ahead.status == OK else 0.0)) / probe
    room = solution.margin - gimbal.min_margin - _STOP_CLEARANCE
    if fall > 0.01 and room < distance * fall:
        return room / fall, Limiting.MARGIN.value
    return distance, Limiting.POSITION.value


@kernel
def _approach_speed(distance: float, bounds: Bounds) -> float:
    """The speed from which braking at half of the acceleration ends within a distance."""
    a = bounds.acceleration
    lead = a * (2.0 * a / bounds.jerk + _REACTION_TIME)
    return 0.5 * (math.sqrt(lead * lead + 4.0 * a * max(distance, 0.0)) - lead)


@kernel
def _pace(gimbal: Gimbal, governor: Governor, goal: Goal) -> float:
    """The share of the commanded rates that keeps the aim from running ahead of the drives."""
    lag = 0.0
    for i in range(governor.drives):
        lag = max(lag, abs(goal.q[i] - governor.now[i].position) * gimbal.radians[i])
    return min(max((_LAG_TO_PAUSE - lag) / (_LAG_TO_PAUSE - _LAG_TO_SLOW), 0.0), 1.0)


@routine
def _sight_axes(sight: Vec3, side: Vec3) -> Mat3:
    sight = unit(sight)  # this runs at every tick on its own result, so a rounding error in the length would grow
    side = unit(across(side, sight))
    return sight, side, cross(sight, side)


@routine
def _turn_axes(holding: Holding, gimbal: Gimbal, base: Mat3, aim: Mat3, axes: Axes) -> None:
    """Fill in the five axes, in the world."""
    axes[0], axes[1], axes[2] = transpose(level_axes(holding, base))
    axes[ELEVATION], axes[TWIST] = _elevation_axis(holding, gimbal, aim), apply(aim, gimbal.boresight)


@kernel
def _turned_back(turning: Turning, axes: Axes, aim: Mat3, reached: Mat3) -> Mat3:
    """The aim, turned back toward the orientation reached about each commanded axis that explains most of the gap."""
    for k in range(TURN_AXES):
        if turning.rates[k] != 0.0:
            gap = rotation_between(aim, reached)
            angle = dot(gap, axes[k])
            if abs(angle) > max(0.7 * norm(gap), _MOST_BEYOND):
                aim = turned_about_fixed(aim, scale(angle - math.copysign(_MOST_BEYOND, angle), axes[k]))
    return aim


@routine
def pull_into_reach(
    turning: Turning, holding: Holding, gimbal: Gimbal, goal: Goal, base: Mat3, frame: Mat3, twist_missed: bool
) -> None:
    """Move an aim that is out of reach to where the drives point, so that a command acts at once.

    The horizon keeps its tilt in the picture, unless the twist is out of reach and the command turns about it.
    """
    aim, reached = matmul(frame, holding.orientation), matmul(base, rotation_of(goal.solution.output))
    old, new, rates = apply(aim, gimbal.boresight), apply(reached, gimbal.boresight), turning.rates
    velocity = apply(level_axes(holding, base), (rates[0], rates[1], rates[2]))
    if gimbal.whole_orientation:
        axes = scratch(_Axes).axes
        _turn_axes(holding, gimbal, base, aim, axes)
        reached = _turned_back(turning, axes, aim, reached)
    elif not (twist_missed and (rates[TWIST] != 0.0 or abs(dot(velocity, old)) > 0.9 * norm(velocity))):
        beyond = sub(old, new)
        new = unit(add(new, scale(min(_MOST_BEYOND / (norm(beyond) + 1e-12), 1.0), beyond)))
        steep = max(abs(old[2]), abs(new[2])) > 0.95  # near the vertical, keeping the horizon would spin the picture
        side = apply(aim, gimbal.up) if steep else Z
        moved = _sight_axes(new, transported(side, old, new) if steep else Z)
        reached = matmul(matmul(transpose(moved), _sight_axes(old, side)), aim)
    holding.orientation = matmul(transpose(frame), reached)


@kernel
def is_commanded(turning: Turning, time: float) -> bool:
    rates = turning.rates
    return time < turning.expiry and abs(rates[0]) + abs(rates[1]) + abs(rates[2]) + abs(rates[3]) + abs(rates[4]) > 0.0


@routine
def step_turn(
    turning: Turning,
    holding: Holding,
    gimbal: Gimbal,
    model: Model,
    governor: Governor,
    goal: Goal,
    base: Mat3,
    frame: Mat3,
    time: float,
    dt: float,
) -> bool:
    """Turn the held orientation for one tick. `frame` is its frame in the world. Returns whether it still turns."""
    lasts, total = time < turning.expiry, 0.0
    for k in range(TURN_AXES):
        total += max(abs(holding.turning[k].velocity), lasts * abs(turning.rates[k]))
    turning.limiting = Limiting.NONE.value if lasts else Limiting.STREAM_TIMEOUT.value
    holding.velocity, holding.acceleration = ZERO, ZERO
    if not total:
        return False
    axes, aim = scratch(_Axes).axes, matmul(frame, holding.orientation)
    _turn_axes(holding, gimbal, base, aim, axes)
    step, pace = ZERO, _pace(gimbal, governor, goal)
    for k in range(TURN_AXES):
        state, rate = holding.turning[k], turning.rates[k] if lasts else 0.0
        if state.velocity == 0.0 and rate == 0.0:
            continue
        sense = math.copysign(1.0, rate)
        way = drive_step(
            gimbal, model, goal.solution, gimbal.freedoms == 2, transpose_multiply(base, scale(sense, axes[k])), ZERO
        )
        way = way if finite6(way) else (1.0, 1.0, 1.0, 1.0, 1.0, 1.0)
        bounds, speed = (
            _bounds(gimbal, governor, way, max(max(abs(state.velocity), abs(rate)) / total, _LEAST_PART)),
            0.0,
        )
        if rate != 0.0:
            distance, edge = _distance_to_edge(gimbal, model, governor, goal, way)
            if k == ELEVATION:
                elevation = math.atan2(axes[TWIST][2], dot(axes[TWIST], cross(Z, axes[k])))
                distance = min(distance, 0.5 * math.pi - _POLE_CLEARANCE - sense * elevation)
            free, near_edge = pace * min(abs(rate), bounds.speed), _approach_speed(distance, bounds)
            speed = min(free, near_edge)
            if speed < abs(rate):
                turning.limiting = edge if near_edge < free else Limiting.SPEED.value
        state = AxisState(0.0, state.velocity, state.acceleration)
        state = holding.turning[k] = along(ramp_to(sense * speed, state, bounds), state, dt)
        axis = transpose_multiply(frame, axes[k])
        step, holding.velocity = (
            add(step, scale(state.position, axis)),
            add(holding.velocity, scale(state.velocity, axis)),
        )
        holding.acceleration = add(holding.acceleration, scale(state.acceleration, axis))
    holding.orientation = turned_about_fixed(holding.orientation, step)
    return True
