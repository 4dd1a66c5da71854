"""Following a goal that is worked out afresh at every tick, such as the drive positions that hold a line of sight.

The goal may be noisy, and may jump. While the drives are locked on, a filter makes it smooth without delaying it.
Otherwise they slew toward it at a chosen pace. The governor has the last word on every step.
"""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import Vec3, finite, norm, sub
from rtkin.mechanisms.contract import MAX_DRIVES, Model

from .governor import (
    Governor,
    at_rest,
    commit,
    line_is_clear,
    positions,
    propose_pursuit,
    stop,
    stop_positions,
    velocities,
)
from .profile import Axis, Bounds, advance, approach

_POLE = 150.0
_CAUGHT, _CAUGHT_SPEED = 5e-4, 0.03
_SLEW = Bounds(0.9, 0.7, 0.4)
"""The shares of a drive's bounds that a slew at full pace takes."""
_LEAD = Bounds(0.3, 0.2, 0.1)
"""The shares up to which a slew matches the goal's own motion. A wilder goal is not trusted to keep it up."""
_STAND_IN = 0.4
"""The share of the acceleration, and of that lead, that is spent on a goal which stands in for the real one."""
_RETREAT_TIME = 0.05


class Chase(Struct):
    """Whoever aims sets the fields up to `joined` before each step."""

    goal: Annotated[list[Axis], MAX_DRIVES]
    pace: float
    limiting: int
    stands_in: int
    goes_on: int
    """Whether the request has yet to run its course, even once the goal is caught."""
    joined: int
    """Cleared to start a slew."""

    locked: int
    caught: int
    retreat: float
    """The time for which to go on toward home, because a singularity is in the way."""
    distance: float
    bounds: Annotated[list[Bounds], MAX_DRIVES]
    """Of the slew. They only grow, so that a stop that has been counted on stays possible."""


@routine
def following_jerk(state: Axis, goal: Axis, pole: float, dt: float) -> float:
    """The jerk of a step toward a goal, given as it is after the step, with which the error has a triple pole."""
    p, v, a = advance(goal, 0.0, -dt)
    m = 1.0 - math.exp(-pole * dt)
    k = m / dt
    correction = k * (k * (p - state.position) + (3.0 - m) * (v - state.velocity))
    return k * (correction + (3.0 - 1.5 * m + m * m / 3.0) * (a - state.acceleration))


@kernel
def follow(state: Axis, goal: Axis, pole: float, dt: float) -> Axis:
    return advance(state, following_jerk(state, goal, pole, dt), dt)


@kernel
def _clip(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)


@routine
def _propose_locked(chase: Chase, governor: Governor, dt: float) -> bool:
    """False if the goal is too far or too wild for this."""
    for i in range(governor.drives):
        state, goal, own = governor.now[i], chase.goal[i], governor.limits[i].bounds
        jerk = following_jerk(state, goal, min(_POLE, 3.0 * own.jerk / own.acceleration), dt)
        step = advance(state, _clip(jerk, 0.9 * own.jerk), dt)
        near = abs(goal.position - step.position) < (20.0 * _CAUGHT if chase.locked else _CAUGHT)
        smooth = abs(jerk) < (2.0 if chase.locked else 0.3) * own.jerk
        if not (
            near and smooth and abs(step.acceleration) <= own.acceleration * (_STAND_IN if chase.stands_in else 1.0)
        ):
            return False
        propose_pursuit(governor, i, step, dt)
    return True


@kernel
def _urgency(state: Axis, own: Bounds) -> float:
    """The share of its bounds that a drive needs to turn in time."""
    return min(max(abs(state.velocity) / own.speed, abs(state.acceleration) / own.acceleration), 1.0)


@routine
def _begin_slew(chase: Chase, governor: Governor) -> None:
    chase.distance, chase.joined, chase.locked = 1e-9, 1, 0
    for i in range(governor.drives):
        own = governor.limits[i].bounds
        urgency = _urgency(governor.now[i], own)
        chase.distance = max(chase.distance, abs(chase.goal[i].position - governor.now[i].position))
        chase.bounds[i] = Bounds(0.0, _SLEW.acceleration * own.acceleration * urgency, _SLEW.jerk * own.jerk * urgency)


@routine
def _propose_slew(chase: Chase, governor: Governor, i: int, goal: Axis, dt: float) -> None:
    """The bounds are shared out by distance, so that the drives go in about a straight line."""
    state, own, before, pace = governor.now[i], governor.limits[i].bounds, chase.bounds[i], chase.pace
    trust = _STAND_IN if chase.stands_in else 1.0
    v = _clip(goal.velocity, trust * _LEAD.speed * own.speed)
    a = _clip(goal.acceleration, _LEAD.acceleration * own.acceleration) if v == goal.velocity and trust == 1.0 else 0.0
    start = advance(Axis(goal.position, v, a), 0.0, -dt)
    lag = Axis(state.position - start.position, state.velocity - start.velocity, state.acceleration - a)
    share, urgency = min(abs(lag.position) / chase.distance + 0.02, 1.0) * pace, _urgency(Axis(0.0, v, a), own)
    chase.bounds[i] = Bounds(
        max(before.speed, _SLEW.speed * own.speed * share),
        max(before.acceleration, _SLEW.acceleration * own.acceleration * max(share * pace, urgency)),
        max(before.jerk, _SLEW.jerk * own.jerk * max(share * pace * pace, math.sqrt(urgency))),
    )
    lag = approach(0.0, lag, chase.bounds[i], dt)
    propose_pursuit(governor, i, Axis(goal.position + lag.position, v + lag.velocity, a + lag.acceleration), dt)


@routine
def step_chase(chase: Chase, governor: Governor, model: Model, home: Vec3, dt: float) -> bool:
    """Take one step, and return whether there is a way to the goal: straight, or else by way of home."""
    goal, resting, chase.caught = positions(chase.goal), at_rest(governor), 0
    if not finite(goal):
        chase.joined = 0
        stop(governor, model, dt)
        return True
    locked = chase.joined != 0 and _propose_locked(chase, governor, dt)
    if not locked:
        if chase.locked or resting or not chase.joined:
            _begin_slew(chase, governor)
        chase.retreat -= dt
        if not line_is_clear(governor, model, stop_positions(governor, governor.now), goal, governor.memory):
            chase.retreat = _RETREAT_TIME
            if norm(sub(positions(governor.now), home)) < _CAUGHT:
                return False
        for i in range(governor.drives):
            _propose_slew(chase, governor, i, Axis(home[i], 0.0, 0.0) if chase.retreat > 0.0 else chase.goal[i], dt)
    chase.locked = commit(governor, model, dt) and locked
    if locked:
        chase.joined, chase.retreat = chase.locked, 0.0
    elif resting and at_rest(governor):
        chase.retreat = _RETREAT_TIME * (positions(governor.now) != goal)
    near = norm(sub(positions(governor.now), goal)) < _CAUGHT
    chase.caught = near and norm(sub(velocities(governor.now), velocities(chase.goal))) < _CAUGHT_SPEED
    return True
