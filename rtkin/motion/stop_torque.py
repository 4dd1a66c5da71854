"""How much of the motors' torque a stop needs, by the model. This runs in the tick."""

import math
from typing import Annotated, NamedTuple

from rtkin.compiling import Struct, kernel, routine, scratch
from rtkin.mechanisms.algebra import ZERO
from rtkin.mechanisms.contract import MAX_DRIVES, Model, Solution, copy_memory
from rtkin.mechanisms.dynamics import Base
from rtkin.mechanisms.vectors import ZERO6, scale6, with_item

from .governor import Governor, Stop
from .profile import AxisState, along, peak_braking, ramp_time, reversal_time, settled_velocity
from .torque import HOLDING_USE, TorqueLimits, top_speed, uses_at

_BRAKING_USE = 0.95
"""Braking is planned for this much, so that small changes from tick to tick do not make the stop too hard."""
_LEAST_BRAKING = 0.35
"""The share of the torque left at rest that is kept for braking, however much the speed takes. Speed gives way."""
_COARSE, _FINE = 6.0, 3.0
"""The spacing of samples in strides, times the margin, since inertia grows as that shrinks. The coarse spacing can miss
a peak by 12%, and the fine one by 3%."""
_NEAR_LIMIT = 0.5
"""The use from which the fine spacing is taken."""
_CLOSE_SAMPLES, _FAR_SAMPLES = 160, 32
"""This many keep their spacing, which covers a crank's first and fastest turn. The others share the rest."""
_MINOR_SHARE = 0.05
"""A drive that brakes with less than this share of the hardest one's acceleration gets no samples of its own."""
_LOW_USE = 0.6
"""Up to this use while braking, the planned acceleration is not lowered."""
_SIMILAR_USE = 0.85
"""The most that a stop which is not sampled may need, as scaled from the last sampled one. The rest covers what the
small change of pose adds."""
_COUPLED_MARGIN = 0.45
"""Nearer to a singularity, large torques from different drives can cancel, so a sampled use counts for more."""
_MOST_SKIPS = 7
"""One stop in eight is sampled in any case, since the base's motion can change."""


class StopTorque(NamedTuple):
    use: float
    """The highest along the stop. It is over 1 also if the stop ends in a pose that is too hard to hold."""
    factor: float
    """By which the stop's accelerations could be multiplied. Infinite if they are far from the limit."""


class _Corners(Struct):
    times: Annotated[list[float], 4 * MAX_DRIVES]


@kernel
def _sample_spacing(use: float, margin: float) -> float:
    """In strides."""
    return (_FINE if use > _NEAR_LIMIT else _COARSE) * max(margin, 0.1)


@routine
def distance_from_last_stop(limits: TorqueLimits, governor: Governor, stop: Stop) -> float:
    """How many strides a stop lies from the last sampled one, if that one shows that it has torque to spare.

    Otherwise the result is infinite, and the stop must be sampled. The two must lie no farther apart than samples
    do, and the last one's use must stay under `_SIMILAR_USE` when it is scaled by each drive's change of
    acceleration and speed.
    """
    last, distance = limits.last_stop, 0.0
    use = last.use * max(_COUPLED_MARGIN / last.margin, 1.0)
    if last.skips_left <= 0 or not use < _SIMILAR_USE or governor.acceleration_share < 1.0:
        return math.inf
    room, spacing = _SIMILAR_USE - use, _sample_spacing(last.use, last.margin)
    for i in range(governor.drives):
        state, before, ramp = stop.starts[i], last.start[i], stop.ramps[i]
        # Each is scaled by itself: the two act at different poses, where the inertia can differ widely.
        if use * abs(peak_braking(ramp) - last.braking[i]) > room * abs(last.braking[i]):
            return math.inf
        if use * abs(state.acceleration - before.acceleration) > room * abs(before.acceleration):
            return math.inf
        if use * abs(state.velocity - before.velocity) > room * (top_speed(limits, i) - abs(state.velocity)):
            return math.inf
        end = along(ramp, state, ramp_time(ramp)).position
        strides = max(abs(state.position - before.position), abs(end - last.end[i])) / governor.limits[i].stride
        if strides > spacing or limits.spacing[i] < math.inf:  # a load on a part of the travel begins abruptly
            return math.inf
        distance += strides
    return distance


@routine
def _find_corners(governor: Governor, stop: Stop, corners: list[float]) -> None:
    """Fill in the times at which each drive's torque can peak.

    These are when the braking is fully on, when it begins to fade, and just after a reversal, where friction jumps.
    Near a singularity its end counts too, since it may have offset the torque that another drive needs.
    """
    hardest = 0.0
    for i in range(governor.drives):
        hardest = max(abs(peak_braking(stop.ramps[i])) / governor.limits[i].bounds.acceleration, hardest)
    for i in range(governor.drives):
        ramp = stop.ramps[i]
        most = max(abs(peak_braking(ramp)), abs(stop.starts[i].acceleration))
        counts = most >= _MINOR_SHARE * hardest * governor.limits[i].bounds.acceleration
        turn = reversal_time(stop.starts[i], stop.bounds[i])
        corners[4 * i] = ramp.build if counts else stop.duration
        corners[4 * i + 1] = ramp.build + ramp.stay if counts else stop.duration
        corners[4 * i + 2] = 1.01 * turn if counts and turn > 0.0 else stop.duration
        corners[4 * i + 3] = ramp_time(ramp) if counts and governor.margin < _COUPLED_MARGIN else stop.duration


@routine
def stop_torque(limits: TorqueLimits, governor: Governor, model: Model, stop: Stop) -> StopTorque:
    """Sample a stop at its start, its corners and its end, and in between.

    The base's turning counts at the start alone, since its future is unknown.
    """
    corners, solution = scratch(_Corners).times, scratch(Solution)
    copy_memory(model, solution.memory, governor.memory)
    solution.margin = governor.margin
    _find_corners(governor, stop, corners)
    duration, still = stop.duration, Base(limits.base.gravity, ZERO, ZERO)
    last, least_margin = limits.last_stop, math.inf
    t, highest, braking, drive, worst_q, worst_qd = 0.0, 0.0, 0.0, 0, ZERO6, ZERO6
    arriving, samples = ZERO6, 0
    while True:
        q, qd, qdd, per_stride, per_spacing = ZERO6, ZERO6, ZERO6, 0.0, 0.0
        for i in range(governor.drives):
            p, v, a = along(stop.ramps[i], stop.starts[i], t)
            q, qd, qdd = with_item(q, i, p), with_item(qd, i, v), with_item(qdd, i, a)
            fastest = max(abs(v), abs(settled_velocity(AxisState(p, v, a), stop.bounds[i])))
            per_stride = max(fastest / governor.limits[i].stride, per_stride)
            per_spacing = max(fastest / limits.spacing[i], per_spacing)
        base = limits.base if t == 0.0 and duration > 0.0 else still
        uses, use = uses_at(limits, model, q, qd, qdd, base, solution), 0.0
        for i in range(governor.drives):
            use = max(abs(uses[i]), use)
            if max(stop.ramps[i].build, 1e-12) <= t < duration and abs(uses[i]) > abs(braking):
                braking, drive, worst_q, worst_qd = uses[i], i, q, qd
        highest, least_margin = max(use, highest), min(solution.margin, least_margin)
        if t >= duration:
            break
        arriving = qd
        strides = _sample_spacing(max(last.use, highest), solution.margin)
        step = 1.0 / max(per_stride / strides, per_spacing, 1e-30)
        samples += 1
        following = min(t + (step if samples < _CLOSE_SAMPLES else max(step, duration / _FAR_SAMPLES)), duration)
        for k in range(4 * governor.drives):
            if t + 1e-5 < corners[k] < following:
                following = corners[k]
        t = following

    if limits.has_friction and duration > 0.0:  # in the last instant, no braking helps against the friction
        uses = uses_at(limits, model, q, scale6(1e-9, arriving), ZERO6, still, solution)
        for i in range(governor.drives):
            highest = max(abs(uses[i]), highest)
    last.use, last.margin, last.end, last.skips_left = highest, least_margin, q, _MOST_SKIPS
    for i in range(governor.drives):
        last.start[i], last.braking[i] = stop.starts[i], peak_braking(stop.ramps[i])
    ceiling, factor = limits.holding + 1.0 - HOLDING_USE, math.inf
    if abs(braking) > _LOW_USE or (governor.acceleration_share < 1.0 and braking != 0.0):
        copy_memory(model, solution.memory, governor.memory)
        coasting = uses_at(limits, model, worst_q, worst_qd, ZERO6, still, solution)[drive]
        coasting *= math.copysign(1.0, braking)
        room = max(_BRAKING_USE * ceiling - coasting, _LEAST_BRAKING * max(ceiling - use, 1.0 - HOLDING_USE))
        factor = room / max(abs(braking) - coasting, 1e-12)
    return StopTorque(max(highest / ceiling, use / limits.holding if use > limits.holding else 0.0), factor)
