"""Moves to a fixed goal, on which all drives start and arrive together."""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.contract import MAX_DRIVES, Model
from rtkin.mechanisms.vectors import Vec6

from .governor import Governor, Limiting, at_rest, line_is_clear, positions, stop_positions
from .profile import AxisState, Bounds, approach, settled_velocity, stop_position, travel_time
from .stepping import commit, plan_bounds

_STRAIGHT_ALLOWANCE = 1.02
"""A straight line of the drives is preferred to the quickest path if it takes at most this much longer."""
_LINE_CHECK_INTERVAL = 0.01
"""Seconds between checks of the straight line to the goal, during a detour. Each check takes many samples."""


class Move(Struct):
    goal: Vec6
    pace: float
    """The share of the full speed, by which time is stretched."""
    home: Vec6
    aim: Vec6
    """Where the drives go now: the goal, or home while a singularity lies in the way."""
    bounds: Annotated[list[Bounds], MAX_DRIVES]
    paced: Annotated[list[float], MAX_DRIVES]
    """The acceleration that the pace allows, to which a drive returns once it has turned toward its aim."""
    leader: int
    """The drive that needs the longest."""
    disturbed: int
    """Whether torque has limited the move, so that the drives may no longer arrive together."""
    loads: Annotated[list[float], MAX_DRIVES]
    derating: Annotated[list[float], MAX_DRIVES]
    """The loop sets these: the share of its torque that a load outside the model takes, and of max_speed given up."""
    until_line_check: float
    blocked: int


@kernel
def _stretched(bounds: Bounds, pace: float) -> Bounds:
    return Bounds(bounds.speed * pace, bounds.acceleration * pace * pace, bounds.jerk * pace * pace * pace)


@routine
def _synchronise(move: Move, governor: Governor, aim: Vec6) -> None:
    """Scale each drive's bounds so that the drives arrive together."""
    move.aim, move.disturbed, start = aim, 0, stop_positions(governor, governor.now)
    slowest, line = 0.0, Bounds(math.inf, math.inf, math.inf)
    for i in range(governor.drives):
        distance, own = max(abs(aim[i] - start[i]), 1e-9), governor.limits[i].bounds
        if travel_time(distance, own) > slowest:
            slowest, move.leader = travel_time(distance, own), i
        line = Bounds(
            min(line.speed, own.speed / distance),
            min(line.acceleration, own.acceleration / distance),
            min(line.jerk, own.jerk / distance),
        )
    straight, resting = travel_time(1.0, line) <= _STRAIGHT_ALLOWANCE * slowest, at_rest(governor)
    for i in range(governor.drives):
        distance, own = max(abs(aim[i] - start[i]), 1e-9), governor.limits[i].bounds
        if straight:
            share = Bounds(line.speed * distance, line.acceleration * distance, line.jerk * distance)
        else:
            share = _stretched(own, travel_time(distance, own) / slowest)
        share = _stretched(share, move.pace)
        move.paced[i] = share.acceleration if move.pace < 1.0 else math.inf
        if not resting:  # the full bounds are needed to turn in time
            settled = settled_velocity(governor.now[i], own)
            onward = move.pace * min(abs(settled), own.speed) if settled * (aim[i] - start[i]) > 0.0 else 0.0
            share = Bounds(max(share.speed, onward), own.acceleration, own.jerk)
        move.bounds[i] = share


@routine
def _return_to_pace(move: Move, i: int, state: AxisState) -> None:
    paced, way = Bounds(move.bounds[i].speed, move.paced[i], move.bounds[i].jerk), move.aim[i] - state.position
    if settled_velocity(state, paced) * way >= 0.0 and (move.aim[i] - stop_position(state, paced)) * way >= 0.0:
        move.bounds[i] = paced


@routine
def _line_to_goal_is_clear(move: Move, governor: Governor, model: Model) -> bool:
    move.until_line_check = _LINE_CHECK_INTERVAL
    start = stop_positions(governor, governor.now)
    return governor.drives == 1 or line_is_clear(governor, model, start, move.goal, governor.memory)


@routine
def begin_move(move: Move, governor: Governor, model: Model, goal: Vec6, pace: float) -> None:
    move.goal, move.pace, move.blocked, governor.acceleration_share = goal, pace, 0, 1.0
    _synchronise(move, governor, goal if _line_to_goal_is_clear(move, governor, model) else move.home)


@kernel
def _speed_share(move: Move, governor: Governor) -> float:
    """All drives slow down alike for one that is derated, so that the move stays straight."""
    share = 1.0
    for i in range(governor.drives):
        if move.derating[i] > 0.0:
            share = min((1.0 - move.derating[i]) * governor.limits[i].bounds.speed / move.bounds[i].speed, share)
    return share


@routine
def step_move(move: Move, governor: Governor, model: Model, dt: float) -> bool:
    """Take one step, and return whether the move is over: arrived, or `blocked`."""
    move.until_line_check -= dt
    if move.aim != move.goal and (move.until_line_check <= 0.0 or at_rest(governor)):
        if _line_to_goal_is_clear(move, governor, model):
            _synchronise(move, governor, move.goal)
        elif at_rest(governor) and positions(governor.now) == move.aim:
            move.blocked = 1
            return True
    move.disturbed |= governor.torque_shown > 0.0
    if move.disturbed and governor.now[move.leader] == AxisState(move.aim[move.leader], 0.0, 0.0):
        _synchronise(move, governor, move.aim)  # the others' shares of speed may be far too small for their way
    resting, share = at_rest(governor), _speed_share(move, governor)
    if share < 1.0:
        governor.limiting = Limiting.TORQUE.value
    for i in range(governor.drives):
        if move.paced[i] < move.bounds[i].acceleration:
            _return_to_pace(move, i, governor.now[i])
        speed, acceleration, jerk = move.bounds[i]
        bounds = plan_bounds(governor, i, Bounds(share * speed, acceleration, jerk), move.aim[i])
        governor.next[i] = approach(move.aim[i], governor.now[i], bounds, dt)
    share_before = governor.acceleration_share
    if commit(governor, model, dt):
        return at_rest(governor) and positions(governor.now) == move.goal
    if at_rest(governor) and not resting:  # a swerve has ended at the margin: go on in a straight line
        begin_move(move, governor, model, move.goal, move.pace)
    can_try_slower = governor.limiting == Limiting.TORQUE and governor.acceleration_share < 0.9 * share_before
    move.blocked = resting and not can_try_slower
    return move.blocked != 0
