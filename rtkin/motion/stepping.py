"""The rule that keeps the reference safe.

A step is taken only if a stop from where it ends keeps the position limits, the singularity margin and the motors'
torque. Otherwise the drives follow the stop that the previous step has already checked.

A motion plans its step within `plan_bounds`, puts it into the governor's `next`, and calls `commit`.
"""

import math
from typing import Annotated, NamedTuple

from rtkin.compiling import Struct, at, kernel, routine, scratch
from rtkin.mechanisms.contract import MAX_DRIVES, Model

from .governor import (
    MARGIN_PER_STRIDE,
    Governor,
    Limiting,
    Range,
    Stop,
    accept,
    allowed_range,
    at_rest,
    fill_stop,
    obstacle_of,
    stops_in_range,
)
from .profile import (
    ROUNDING,
    AxisState,
    Bounds,
    advance,
    approach,
    brake,
    peak_braking,
    pursue,
    ramp_time,
    ramp_to,
    resolution,
    settled_velocity,
    stop_position,
    within,
)
from .stop_torque import distance_from_last_stop, stop_torque
from .torque import TorqueLimits, allow_holding

_RECOVERY_RATE = 30.0
"""Per second. The acceleration share falls at once but rises only this fast, so that the plan does not oscillate."""
_LEAST_ACCELERATION_SHARE = 1e-4
"""Above zero, so that a stop always ends."""
_PARTIAL_STEP_USE = 0.995
"""A partial step aims just below the limit, since it is found by interpolation."""
_LEAST_PARTIAL_STEP = 0.01
"""A smaller step is not worth another check."""
_STOP_TRIALS = 8
"""This bounds the time of the tick in which a stop begins."""
_SHOWN_TIME = 0.02
"""Torque often limits only every few ticks. It is reported for this long, so that the report does not flicker."""


class Verdict(NamedTuple):
    """The result of checking one stop from one state."""

    limiting: int
    use: float
    """The needed torque over the usable torque. It is infinite if another limit is in the way."""
    acceleration_share: float
    """The share of the requested accelerations that this stop has the torque for. NaN if it is unknown."""


class _Trial(Struct):
    axes: Annotated[list[AxisState], MAX_DRIVES]
    bounds: Annotated[list[Bounds], MAX_DRIVES]


@kernel
def _reduced_bounds(governor: Governor, bounds: Bounds, acceleration_share: float) -> Bounds:
    """The jerk is lowered too where the smaller acceleration would otherwise build up in too few ticks."""
    jerk = min(bounds.jerk, acceleration_share * max(bounds.jerk, bounds.acceleration / governor.shortest_ramp_time))
    return Bounds(bounds.speed, bounds.acceleration * acceleration_share, jerk)


@kernel
def passes(goal: float, state: AxisState, bounds: Bounds) -> bool:
    """Whether the stop ends beyond the goal. Nothing passes NaN."""
    return (stop_position(state, bounds) - goal) * math.copysign(1.0, goal - state.position) > 8.0 * resolution(goal)


@kernel
def _overspeeds(governor: Governor, i: int, state: AxisState, bounds: Bounds) -> bool:
    """Whether a stop with less than the full jerk ends the present acceleration too late for the speed limit."""
    own = governor.limits[i].bounds
    return bounds.jerk < own.jerk and abs(settled_velocity(state, bounds)) > own.speed * ROUNDING


@routine
def plan_bounds(governor: Governor, i: int, requested: Bounds, goal: float) -> Bounds:
    """The bounds for a drive's next step: those requested, with the acceleration that the torque allows.

    A drive that is committed to a harder stop, to end at its `goal` or within its range, keeps that.
    """
    state, checked = governor.now[i], governor.stop[i]
    planned = _reduced_bounds(governor, requested, governor.acceleration_share)
    governor.allowed[i] = allowed_range(governor, i, goal)
    if planned.acceleration < min(checked.acceleration, requested.acceleration):
        jerk = min(max(checked.jerk, planned.jerk), requested.jerk)
        harder = Bounds(requested.speed, min(checked.acceleration, requested.acceleration), jerk)
        overshoots = passes(goal, state, planned) and not passes(goal, state, harder)
        if overshoots or _overspeeds(governor, i, state, planned) or not stops_in_range(governor, i, state, planned):
            planned = harder
    governor.requested[i], governor.planned[i] = requested.acceleration, planned
    return planned


@routine
def _check_stop(governor: Governor, model: Model, axes: list[AxisState], bounds: list[Bounds]) -> Verdict:
    for i in range(governor.drives):
        if _overspeeds(governor, i, axes[i], bounds[i]):
            return Verdict(Limiting.SPEED.value, math.inf, math.nan)
    trial = scratch(Stop)
    fill_stop(trial, governor.drives, axes, bounds)
    limits, distance, known_margin = at(TorqueLimits, governor.torque), math.inf, -math.inf
    if governor.torque:
        distance = distance_from_last_stop(limits, governor, trial)
        known_margin = limits.last_stop.margin - MARGIN_PER_STRIDE * distance
    found = obstacle_of(governor, model, trial, known_margin)
    if found != Limiting.NONE or not governor.torque:
        return Verdict(found, math.inf if found else 0.0, math.nan)
    if distance < math.inf:
        limits.last_stop.skips_left -= 1
        return Verdict(Limiting.NONE.value, limits.last_stop.use, 1.0)
    use, factor = stop_torque(limits, governor, model, trial)
    acceleration_share = 1.0
    if factor < math.inf:
        hardest = 0.0
        for i in range(governor.drives):
            hardest = max(abs(peak_braking(trial.ramps[i])) / governor.requested[i], hardest)
        acceleration_share = min(max(hardest * factor, _LEAST_ACCELERATION_SHARE), 1.0)
    return Verdict(Limiting.TORQUE.value if use > 1.0 else Limiting.NONE.value, use, acceleration_share)


@routine
def _step_if_safe(governor: Governor, model: Model, bounds: list[Bounds]) -> Verdict:
    verdict = _check_stop(governor, model, governor.next, bounds)
    if verdict.limiting == Limiting.NONE:
        for i in range(governor.drives):
            governor.stop[i] = bounds[i]
        accept(governor, model)
    return verdict


@routine
def _step_partly(governor: Governor, model: Model, use: float, dt: float) -> bool:
    """Step to between braking and `next`, as far as the torque allows. All or nothing would make the torque ripple."""
    braking = scratch(_Trial).axes
    for i in range(governor.drives):
        braking[i] = brake(governor.now[i], governor.stop[i], dt)
    least = _check_stop(governor, model, braking, governor.planned)
    share = (max(_PARTIAL_STEP_USE, (1.0 + least.use) / 2.0) - least.use) / (use - least.use)
    if least.limiting != Limiting.NONE or not share >= _LEAST_PARTIAL_STEP:
        return False
    for part in (share, 0.5):  # halved once more if the interpolation was too hopeful
        for i in range(governor.drives):
            a = braking[i].acceleration + part * (governor.next[i].acceleration - braking[i].acceleration)
            governor.next[i] = advance(governor.now[i], (a - governor.now[i].acceleration) / dt, dt)
            if not within(governor.next[i], governor.limits[i].bounds):
                return False
        if _step_if_safe(governor, model, governor.planned).limiting == Limiting.NONE:
            return True
    return False


@routine
def _step_with_another_stop(governor: Governor, model: Model, found: int) -> bool:
    """The planned stop does not fit. Try the last one that did, and against a limit or the margin, the quickest."""
    quickest, as_checked, as_quickest = scratch(_Trial).bounds, True, True
    for i in range(governor.drives):
        quickest[i] = _reduced_bounds(governor, governor.limits[i].bounds, governor.acceleration_share)
        as_checked &= governor.planned[i] == governor.stop[i]
        as_quickest &= governor.planned[i] == quickest[i]
    if not as_checked and _step_if_safe(governor, model, governor.stop).limiting == Limiting.NONE:
        return True
    if as_quickest or found == Limiting.TORQUE:
        return False
    return _step_if_safe(governor, model, quickest).limiting == Limiting.NONE


@routine
def stop(governor: Governor, model: Model, dt: float) -> None:
    """Take one step along the stop that has been checked."""
    if not at_rest(governor):
        for i in range(governor.drives):
            governor.next[i] = brake(governor.now[i], governor.stop[i], dt)
        accept(governor, model)


@kernel
def _follows_checked_stop(governor: Governor, dt: float) -> bool:
    """Such a step needs no check, since the rest of that stop has been checked already."""
    for i in range(governor.drives):
        if governor.planned[i] != governor.stop[i] or governor.next[i] != brake(governor.now[i], governor.stop[i], dt):
            return False
    return True


@routine
def commit(governor: Governor, model: Model, dt: float) -> bool:
    """Step to `next`, or toward it, if that is safe. Otherwise brake, and return False."""
    if governor.torque and at_rest(governor):
        allow_holding(at(TorqueLimits, governor.torque), governor, model)
    if _follows_checked_stop(governor, dt):
        verdict = Verdict(Limiting.NONE.value, 0.0, math.nan)
        accept(governor, model)
    else:
        verdict = _step_if_safe(governor, model, governor.planned)
    found, reduced = verdict.limiting, False
    for i in range(governor.drives):
        bound = governor.planned[i].acceleration
        reduced |= bound < governor.requested[i] and abs(governor.next[i].acceleration) >= 0.99 * bound
    if not math.isnan(verdict.acceleration_share):
        governor.acceleration_share = min(
            verdict.acceleration_share, governor.acceleration_share * (1.0 + _RECOVERY_RATE * dt)
        )
    governor.torque_shown = _SHOWN_TIME if reduced or found == Limiting.TORQUE else governor.torque_shown - dt
    if governor.torque_shown > 0.0:
        governor.limiting = Limiting.TORQUE.value
    if found == Limiting.NONE or _step_with_another_stop(governor, model, found):
        return True
    if found == Limiting.TORQUE and _step_partly(governor, model, verdict.use, dt):
        return True
    governor.limiting = found
    stop(governor, model, dt)
    return False


@routine
def _stop_time(governor: Governor, bounds: list[Bounds]) -> float:
    longest = 0.0
    for i in range(governor.drives):
        longest = max(ramp_time(ramp_to(0.0, governor.now[i], bounds[i])), longest)
    return longest


@routine
def plan_stop(governor: Governor, model: Model, checked: bool) -> float:
    """Find the quickest stop from the present state that keeps all limits, and return its use of the torque.

    Failing that, a stop that is already `checked` stays. Without one, the stop that needs the least torque is taken;
    if a position limit or the margin is in the way, that is the quickest, and the result is infinite.
    """
    trial, acceleration_share, least = scratch(_Trial).bounds, 1.0, 1.0 if checked else math.inf
    for i in range(governor.drives):
        governor.requested[i] = governor.limits[i].bounds.acceleration
        governor.allowed[i] = Range(governor.limits[i].lowest, governor.limits[i].highest)
        if not checked:
            governor.stop[i] = governor.limits[i].bounds
    for _ in range(_STOP_TRIALS):
        for i in range(governor.drives):
            trial[i] = _reduced_bounds(governor, governor.limits[i].bounds, acceleration_share)
        if checked and _stop_time(governor, trial) >= _stop_time(governor, governor.stop):
            break
        verdict = _check_stop(governor, model, governor.now, trial)
        if verdict.use < least:
            least = verdict.use
            for i in range(governor.drives):
                governor.stop[i] = trial[i]
        if verdict.limiting != Limiting.TORQUE or at_rest(governor):
            break
        acceleration_share = min(verdict.acceleration_share, 0.85 * acceleration_share)
    return least


@routine
def propose_pursuit(governor: Governor, i: int, target: AxisState, goal: float, dt: float) -> None:
    """Set a drive's `next` to the step toward a moving target that its own limits allow.

    `goal` is where the target is going, or NaN if that is unknown.
    """
    limits, state = governor.limits[i], governor.now[i]
    bounds = plan_bounds(governor, i, limits.bounds, goal)
    wanted = pursue(target, state, bounds, dt)
    in_range = stops_in_range(governor, i, wanted, bounds)
    if not (in_range and within(wanted, bounds)):
        dynamic = Limiting.SPEED.value
        if abs(wanted.acceleration) > bounds.acceleration:
            dynamic = Limiting.TORQUE.value if bounds != limits.bounds else Limiting.ACCELERATION.value
        governor.limiting = dynamic if in_range else Limiting.POSITION.value
        # The steps toward either end of the range are the extremes of what is allowed.
        up = approach(max(governor.allowed[i].highest, state.position), state, bounds, dt)
        down = approach(min(governor.allowed[i].lowest, state.position), state, bounds, dt)
        wanted = up if 2.0 * wanted.acceleration > up.acceleration + down.acceleration else down
    governor.next[i] = wanted
