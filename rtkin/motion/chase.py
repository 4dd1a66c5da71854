"""Following a goal that is worked out afresh at every tick, such as the drive positions that hold a line of sight.

The goal may be noisy, and may jump. While the drives are locked on, a filter makes it smooth without delaying it.
Otherwise they slew toward it under a second governor with lower bounds, since the torque for a hard stop grows
steeply near a singularity. The main governor still checks every step.
"""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.contract import MAX_DRIVES, Model
from rtkin.mechanisms.vectors import Vec6, add6, finite6, norm6, scale6, sub6

from .governor import (
    Governor,
    Limiting,
    Limits,
    allowed_range,
    copy_governor,
    line_is_clear,
    obstacle,
    positions,
    stop_positions,
    velocities,
)
from .profile import AxisState, Bounds, advance
from .stepping import commit, propose_pursuit, stop

_POLE = 150.0
"""In rad/s. The filter is faster than a typical servo, but still smooths an IMU's noise."""
_CAUGHT, _CAUGHT_SPEED = 5e-4, 0.03
"""The position and speed errors within which the goal counts as reached: about a count of a 14-bit encoder."""
_SLEW = Bounds(0.9, 0.7, 0.7)
"""The shares of a drive's bounds that a slew at full pace takes."""
_LOCKED_STOP = Bounds(1.0, 0.25, 0.25)
"""The shares with which the drives must be able to stop short of the margin, if they are to stay locked on."""
_LEAD, _STAND_IN_LEAD = 0.3, 0.1
"""The share of its bounds up to which a drive matches the goal's motion in a slew. More is not trusted to last."""
_ENDLESS_LEAD = 0.85
"""The same for a machine that can turn endlessly, where a fast goal is no sign of a singularity."""
_STAND_IN_ACCELERATION = 0.25
"""The share of the acceleration for a goal that replaces one out of reach. Such a goal can move erratically."""
_SPARE_MARGIN = 0.01
"""Kept by the slew governor, so that the main one need not brake."""
_DETOUR_TIME = 0.15
"""A detour toward home goes on this long after the way is clear, so that it does not switch at every tick."""
_DETOUR_SHARE, _SHORTEST_DETOUR = 0.5, 0.02
"""A detour heads for a point this share of the goal's distance ahead, so that a goal nearby causes only a small one."""
_STILL = 1e-3
"""Below this speed, the drives count as at rest."""


class Chase(Struct):
    """Whoever aims sets the fields up to `joined` before each step."""

    goal: Annotated[list[AxisState], MAX_DRIVES]
    pace: float
    limiting: int
    stands_in: int
    """Whether the goal is only the nearest to one that is out of reach, so that it is followed slowly."""
    endless: int
    goes_on: int
    """Whether the request has yet to run its course, even once the goal is caught."""
    joined: int
    """Cleared to start a slew."""

    locked: int
    caught: int
    detour: float
    """The time for which to go on toward home, because a singularity is in the way."""
    waypoint: Vec6
    """Of that detour."""
    halting: int
    """A slew that the margin has stopped comes to rest, to set off again in a straight line."""
    halts: int
    distance: float
    shares: Annotated[list[Bounds], MAX_DRIVES]
    """Of the slew. They only grow, so that a stop that has been counted on stays possible."""
    slew_governor: Governor


@routine
def following_jerk(state: AxisState, goal: AxisState, pole: float, dt: float) -> float:
    """The jerk of a step toward a goal, given as it is after the step, with which the error has a triple pole."""
    p, v, a = advance(goal, 0.0, -dt)
    m = 1.0 - math.exp(-pole * dt)
    k = m / dt
    correction = k * (k * (p - state.position) + (3.0 - m) * (v - state.velocity))
    return k * (correction + (3.0 - 1.5 * m + m * m / 3.0) * (a - state.acceleration))


@kernel
def follow(state: AxisState, goal: AxisState, pole: float, dt: float) -> AxisState:
    return advance(state, following_jerk(state, goal, pole, dt), dt)


@kernel
def _clip(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)


@kernel
def usable_share(governor: Governor) -> float:
    """The share of its acceleration that a drive can afford, as its inertia grows with the inverse margin squared."""
    return min(max(3.0 * governor.margin * governor.margin, 0.15), 1.0)


@kernel
def _available_acceleration(governor: Governor, i: int) -> float:
    """The acceleration that the main governor can give a drive."""
    return max(governor.limits[i].bounds.acceleration * governor.acceleration_share, governor.stop[i].acceleration)


@routine
def _copy_to_slew_governor(chase: Chase, governor: Governor, model: Model) -> None:
    """Make `slew_governor` a copy of the governor, with the slew's shares of its bounds."""
    copy_governor(model, chase.slew_governor, governor)
    chase.slew_governor.torque, chase.slew_governor.acceleration_share = 0, 1.0
    chase.slew_governor.min_margin += _SPARE_MARGIN * (governor.min_margin > 0.0)
    for i in range(governor.drives):
        (lowest, highest, own, stride), share = governor.limits[i], chase.shares[i]
        acceleration = min(own.acceleration * share.acceleration, _available_acceleration(governor, i))
        bounds = Bounds(own.speed * share.speed, acceleration, own.jerk * share.jerk)
        chase.slew_governor.limits[i], chase.slew_governor.stop[i] = Limits(lowest, highest, bounds, stride), bounds


@routine
def _raise_shares(chase: Chase, i: int, speed: float, acceleration: float, jerk: float) -> None:
    share = chase.shares[i]
    chase.shares[i] = Bounds(
        min(max(share.speed, speed), 1.0),
        min(max(share.acceleration, acceleration), 1.0),
        min(max(share.jerk, jerk), 1.0),
    )


@routine
def _propose_locked(chase: Chase, governor: Governor, model: Model, dt: float) -> bool:
    """False if the goal is too far away, changes too abruptly, or nears a singularity too fast."""
    for i in range(governor.drives):
        state, goal, own = governor.now[i], chase.goal[i], governor.limits[i].bounds
        jerk = following_jerk(state, goal, min(_POLE, 3.0 * own.jerk / own.acceleration), dt)
        step = advance(state, _clip(jerk, 0.9 * own.jerk), dt)
        near = abs(goal.position - step.position) < (20.0 * _CAUGHT if chase.locked else _CAUGHT)
        smooth = abs(jerk) < (2.0 if chase.locked else 0.3) * own.jerk
        hardest = own.acceleration * min(_STAND_IN_ACCELERATION if chase.stands_in else 1.0, usable_share(governor))
        if not (near and smooth and abs(step.acceleration) <= hardest):
            return False
        propose_pursuit(governor, i, step, goal.position, dt)
    for i in range(governor.drives):
        _raise_shares(chase, i, _LOCKED_STOP.speed, _LOCKED_STOP.acceleration, _LOCKED_STOP.jerk)
    _copy_to_slew_governor(chase, governor, model)
    return obstacle(chase.slew_governor, model, governor.next) != Limiting.MARGIN


@routine
def _begin_slew(chase: Chase, governor: Governor, model: Model, aim: Vec6) -> None:
    chase.distance, chase.halting = 1e-9, 0
    for i in range(governor.drives):
        state, own = governor.now[i], governor.limits[i].bounds
        urgency = max(abs(state.velocity) / own.speed, abs(state.acceleration) / own.acceleration)  # to turn in time
        chase.distance = max(chase.distance, abs(aim[i] - state.position))
        chase.shares[i] = Bounds(0.0, 0.0, 0.0)
        _raise_shares(chase, i, 1e-9, urgency + 1e-9, math.sqrt(urgency) + 1e-9)
    for _ in range(16):  # until the slew's stop fits
        _copy_to_slew_governor(chase, governor, model)
        chase.slew_governor.min_margin = governor.min_margin
        if obstacle(chase.slew_governor, model, governor.now) == Limiting.NONE:
            break
        for i in range(governor.drives):
            share = chase.shares[i]
            _raise_shares(chase, i, 0.0, 1.1 * share.acceleration + 0.01, 1.1 * share.jerk + 0.01)


@routine
def _slew_target(chase: Chase, governor: Governor, i: int, goal: AxisState) -> AxisState:
    """Raise a drive's shares to what it needs. They go by distance, so that the way is about straight."""
    own, pace, lead = (
        governor.limits[i].bounds,
        chase.pace,
        _ENDLESS_LEAD if chase.endless else _STAND_IN_LEAD if chase.stands_in else _LEAD,
    )
    v = _clip(goal.velocity, lead * own.speed)
    a = _clip(goal.acceleration, 0.5 * lead * own.acceleration) if v == goal.velocity else 0.0
    share = min(abs(goal.position - governor.now[i].position) / chase.distance + 0.02, 1.0) * pace
    motion = abs(v) / own.speed + abs(a) / own.acceleration
    acceleration = min(_SLEW.acceleration * share * pace + motion, usable_share(governor))
    jerk = max(_SLEW.jerk * share * pace * pace, math.sqrt(motion))
    _raise_shares(chase, i, _SLEW.speed * share + motion, acceleration, jerk)
    return AxisState(goal.position, v, a)


@routine
def _choose_direction(chase: Chase, governor: Governor, model: Model, home: Vec6, dt: float) -> bool:
    """Decide whether to move toward the goal or toward home, and return False if neither helps."""
    slew_governor, goal, was_on_detour = chase.slew_governor, positions(chase.goal), chase.detour > 0.0
    _copy_to_slew_governor(chase, governor, model)
    is_clear = line_is_clear(slew_governor, model, stop_positions(governor, governor.now), goal, governor.memory)
    halted = chase.halting != 0 and norm6(velocities(governor.now)) < _STILL
    chase.detour -= dt
    stuck = halted and chase.halts > 1
    if stuck or not is_clear:
        here = positions(governor.now)
        length = max(_DETOUR_SHARE * norm6(sub6(goal, here)), _SHORTEST_DETOUR)
        share = min(length / (norm6(sub6(home, here)) + 1e-12), 1.0)
        chase.detour, chase.waypoint = _DETOUR_TIME, add6(here, scale6(share, sub6(home, here)))
    turns = was_on_detour != (chase.detour > 0.0)
    chase.halts = 0 if turns else chase.halts
    if chase.locked or halted or turns or not chase.joined:
        _begin_slew(chase, governor, model, chase.waypoint if chase.detour > 0.0 else goal)
    return not (stuck and was_on_detour) and (is_clear or norm6(sub6(positions(governor.now), home)) > _CAUGHT)


@routine
def _propose_slew(chase: Chase, governor: Governor, model: Model, dt: float) -> None:
    slew_governor, on_detour = chase.slew_governor, chase.detour > 0.0
    for i in range(governor.drives):  # `next` holds each target until it is replaced by the step toward it
        governor.next[i] = _slew_target(
            chase, governor, i, AxisState(chase.waypoint[i], 0.0, 0.0) if on_detour else chase.goal[i]
        )
    _copy_to_slew_governor(chase, governor, model)
    if chase.halting:
        stop(slew_governor, model, dt)
    else:
        for i in range(governor.drives):
            propose_pursuit(slew_governor, i, governor.next[i], governor.next[i].position, dt)
        if not commit(slew_governor, model, dt) and slew_governor.limiting == Limiting.MARGIN:
            chase.halting, chase.halts = 1, chase.halts + 1
    for i in range(governor.drives):
        propose_pursuit(governor, i, slew_governor.now[i], chase.goal[i].position, dt)


@kernel
def _keep_reserve(chase: Chase, governor: Governor) -> None:
    """A goal that stands in for one out of reach lies on a limit. Move it inside by the position reserve."""
    for i in range(governor.drives):
        (low, high), position = allowed_range(governor, i, math.nan), chase.goal[i].position
        if position < low or position > high:
            chase.goal[i] = AxisState(min(max(position, low), high), 0.0, 0.0)


@routine
def step_chase(chase: Chase, governor: Governor, model: Model, home: Vec6, dt: float) -> bool:
    """Take one step, and return whether there is a way to the goal: straight, or else by way of home."""
    if chase.stands_in:
        _keep_reserve(chase, governor)
    goal, chase.caught = positions(chase.goal), 0
    if not finite6(goal):
        chase.joined = 0
        stop(governor, model, dt)
        return True
    locked = chase.joined != 0 and _propose_locked(chase, governor, model, dt)
    if locked or not chase.joined:
        chase.detour, chase.halts = 0.0, 0
    if not locked:
        if not _choose_direction(chase, governor, model, home, dt):
            return False
        _propose_slew(chase, governor, model, dt)
    chase.locked, chase.joined = locked, commit(governor, model, dt)
    near = norm6(sub6(positions(governor.now), goal)) < _CAUGHT
    chase.caught = near and norm6(sub6(velocities(governor.now), velocities(chase.goal))) < _CAUGHT_SPEED
    return True
