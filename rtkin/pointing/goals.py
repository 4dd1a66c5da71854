"""The demand of each tick becomes a goal for the drives, with its velocity and acceleration.

There are three ways. A pan-tilt near its pan axis follows a planned pass. Elsewhere inside the workspace,
differential kinematics gives the goal. At the workspace's edge, a search finds the nearest position that is allowed.
"""

from typing import Annotated

from rtkin.compiling import Struct, kernel, routine, scratch
from rtkin.mechanisms.algebra import ZERO, transpose_multiply
from rtkin.mechanisms.contract import Model, copy_memory, rotation_of, solve
from rtkin.mechanisms.vectors import ZERO6, Vec6, add6, scale6, sub6, with_item
from rtkin.motion.chase import Chase
from rtkin.motion.governor import Governor, Limiting
from rtkin.motion.profile import AxisState

from .aiming import Aiming, base_at, twist_is_free
from .aims import Kind
from .differential import INTERIOR, SPAN, track_demand
from .gimbal import (
    MISSED,
    TWIST_MISSED,
    Posture,
    clearance,
    from_instrument,
    miss,
    nearest_turns,
    posture_at,
    start_at,
    twist_miss,
)
from .search import cost, minimise, refined
from .twist import twist_of
from .zenith import pass_position, update_pass

_ITERATIONS = 10
"""Of Newton's method in one search. From the last tick's position, two or three are usually enough."""
_ALTERNATIVE_ITERATIONS, _ALTERNATIVE_TICKS = 1, 300
"""The second search is spread over the ticks, and starts again from home after this many."""
_TWIST_CLEARANCE = 4e-3
"""A barrier holds a drive at least this far inside its limit, if only the twist pushes against it."""
_INSET_STEP = 2e-4
"""The most by which a barrier moves in a tick, so that the search keeps up with it."""
_BETTER_SIGHT, _BETTER_TWIST = 0.8, 1e-3
"""The share of the present cost that is worth a slew. For a twist alone, that is only if the twist is then met."""


class _Positions(Struct):
    q: Annotated[list[Vec6], 3]
    """For the three demands."""


@kernel
def _passes_zenith(aiming: Aiming, governor: Governor, time: float) -> bool:
    gimbal, sight, demand, base = aiming.gimbal, aiming.aim.sight, aiming.demands[1], aiming.base.rotation
    if not (gimbal.pan_tilt.exists and aiming.aim.kind == Kind.SIGHT and demand.up == ZERO):
        return False
    rate = transpose_multiply(base, sight.velocity) if time < sight.expiry else ZERO
    target, bounds = from_instrument(gimbal, demand, aiming.posture), governor.limits[gimbal.pan_tilt.pan].bounds
    update_pass(aiming.zenith, gimbal, bounds, base, target, rate, aiming.goal.q)
    return aiming.zenith.active != 0


@routine
def _set_by_differences(aiming: Aiming, model: Model, q: list[Vec6], smooth: bool) -> None:
    goal = aiming.goal
    goal.q, goal.qd = q[1], scale6(0.5 / SPAN, sub6(q[2], q[0]))
    goal.qdd = scale6(SPAN**-2, sub6(add6(q[2], q[0]), scale6(2.0, q[1]))) if smooth else ZERO6
    copy_memory(model, goal.solution.memory, aiming.gimbal.memory)
    solve(model, goal.q, ZERO6, ZERO6, goal.solution)
    aiming.miss = miss(aiming.gimbal, aiming.demands[1], aiming.posture)


@kernel
def _follow_pass(aiming: Aiming, model: Model) -> None:
    gimbal, q = aiming.gimbal, scratch(_Positions).q
    for k in range(3):
        target = from_instrument(gimbal, aiming.demands[k], aiming.posture)
        q[k] = pass_position(aiming.zenith, gimbal, base_at(aiming, (k - 1) * SPAN), target, aiming.goal.q)
    aiming.posture, aiming.at_edge, aiming.twist_missed = posture_at(gimbal, model, q[1]), 1, 0
    _set_by_differences(aiming, model, q, True)


@kernel
def _search_elsewhere(aiming: Aiming, model: Model) -> None:
    gimbal, demand, start = aiming.gimbal, aiming.demands[1], aiming.alternative
    if not aiming.alternative_age % _ALTERNATIVE_TICKS:
        start = start_at(gimbal, model, demand, gimbal.home)
    aiming.alternative, _ = minimise(gimbal, model, demand, start, _ALTERNATIVE_ITERATIONS)
    aiming.alternative_age += 1
    share = _BETTER_SIGHT if aiming.miss > MISSED else _BETTER_TWIST
    if cost(gimbal, model, demand, aiming.alternative) < share * cost(gimbal, model, demand, aiming.posture):
        q = nearest_turns(gimbal, model, aiming.alternative.q, aiming.posture.q)
        aiming.posture = posture_at(gimbal, model, q)
        aiming.free_twist = AxisState(twist_of(gimbal, aiming.posture.rotation), 0.0, 0.0)


@kernel
def _keep_reserve(aiming: Aiming, governor: Governor, twist_excess: float) -> None:
    """Move the barriers inside the position reserve as a twist goes out of reach.

    The chase keeps such a goal out of the reserve in any case, but by moving single drives, which would move the
    line of sight. The barriers move by a quarter of the excess, since their moving adds to it.
    """
    full = ZERO6
    for i in range(governor.drives):
        full = with_item(full, i, max(governor.position_reserve[i] * aiming.gimbal.radians[i] - _TWIST_CLEARANCE, 0.0))
    largest, share = max(full) + 1e-12, aiming.reserve_share
    wanted, most = min(max(0.25 * twist_excess / largest, 0.0), 1.0), _INSET_STEP / largest
    aiming.reserve_share = min(max(wanted, share - most), share + most)
    aiming.gimbal.inset = scale6(aiming.reserve_share, full)


@kernel
def _search(aiming: Aiming, model: Model, governor: Governor) -> None:
    gimbal, q, smooth = aiming.gimbal, scratch(_Positions).q, True
    if not aiming.at_edge:
        copy_memory(model, gimbal.memory, aiming.goal.solution.memory)
        gimbal.last = aiming.goal.solution.q
        aiming.posture = posture_at(gimbal, model, aiming.goal.q)
    for k in (1, 0, 2):
        posture, found = minimise(gimbal, model, aiming.demands[k], aiming.posture, _ITERATIONS)
        q[k], smooth = refined(gimbal, model, aiming.demands[k], posture).q, smooth and found
        if k == 1:
            aiming.posture = posture
    _set_by_differences(aiming, model, q, smooth)
    posture = aiming.posture
    aiming.miss = aiming.miss if aiming.miss > MISSED else 0.0
    excess = 0.0 if twist_is_free(aiming) else twist_miss(gimbal, aiming.demands[1], posture) - TWIST_MISSED
    aiming.twist_missed = excess > 0.0
    _keep_reserve(aiming, governor, excess)
    aiming.at_edge = not (clearance(gimbal, model, posture.q, posture.margin) > INTERIOR and aiming.miss == 0.0)
    aiming.at_edge |= aiming.reserve_share > 0.0
    if aiming.miss > 0.0 or aiming.twist_missed:
        aiming.at_edge = 1
        _search_elsewhere(aiming, model)
    else:
        aiming.alternative_age = 0


@kernel
def _limiting(aiming: Aiming, time: float) -> int:
    if aiming.miss > 0.0 or aiming.twist_missed:
        return Limiting.WORKSPACE.value
    if aiming.aim.kind == Kind.TURN:
        return aiming.turning.limiting
    expired = aiming.aim.kind == Kind.SIGHT and time > aiming.aim.sight.expiry
    return Limiting.STREAM_TIMEOUT.value if expired else Limiting.NONE.value


@routine
def set_goal(aiming: Aiming, model: Model, chase: Chase, governor: Governor, time: float, dt: float) -> None:
    """Give the chase its goal for `aiming.demands`."""
    goal = aiming.goal
    if _passes_zenith(aiming, governor, time):
        _follow_pass(aiming, model)
        chase.stands_in, chase.limiting = 0, Limiting.SPEED.value
    else:
        if not aiming.at_edge and track_demand(goal, aiming.gimbal, model, aiming.demands, dt):
            output = goal.solution.output
            aiming.posture = Posture(goal.solution.q, rotation_of(output), output[3], goal.solution.margin)
        else:
            _search(aiming, model, governor)
        chase.stands_in = aiming.miss > 0.0 or aiming.reserve_share == 1.0
        chase.limiting = _limiting(aiming, time)
    for i in range(governor.drives):
        speed, hardest, _ = governor.limits[i].bounds
        chase.goal[i] = AxisState(
            goal.q[i], min(max(goal.qd[i], -speed), speed), min(max(goal.qdd[i], -hardest), hardest)
        )
