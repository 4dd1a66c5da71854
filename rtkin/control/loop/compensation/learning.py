"""A feed-forward that is learnt from cycle to cycle: a table of effort over the joint's position, for each direction.

The effort that the model lacks is observed as d = measured - fed forward + inertia * (second derivative of the error).
When the joint passes an entry u, it becomes (1 - gain) u + gain clip(d, -bound, bound). With 0 < gain <= 1 that is a
weighted mean of two numbers within the bound. So every entry stays within it, whatever the machine and its sensors do.
"""

import math
from typing import Annotated, NamedTuple

from firmware_bridge.compiled import Mode
from rtkin.compiling import Struct, kernel, routine
from rtkin.control.faults import Phase
from rtkin.control.loop.layout import Loop
from rtkin.rig.compensation import Learning

ENTRIES = 1024
_HISTORY = 512
_WIDEST = _HISTORY // 2 - 2
_REVERSAL_TIME = 0.01
"""In which one direction's table gives way to the other's."""


class Tick(NamedTuple):
    position: float
    """The reference's, at the instant of the measurement."""
    error: float
    fed: float
    """The feed-forward without the table."""
    lacking: float


class Learner(Struct):
    gain: float
    spacing: float
    inertia: float
    half_width: int
    window: Annotated[list[float], _HISTORY]
    """A Hann window. It is applied about a past tick, so it smooths without a lag."""
    count: int
    """Of the ticks in `history` since the last interruption."""
    history: Annotated[list[Tick], _HISTORY]
    servo_since: int
    observed: float
    forwards: float
    """The weight of the first table."""
    tables: Annotated[list[float], 2 * ENTRIES]


def prepare_learner(learner: Learner, wanted: Learning, inertia: float, rate: float) -> None:
    half = min(max(round(rate / (2 * wanted.cutoff)), 2), _WIDEST)  # the window's gain is a half at the cutoff
    learner.gain, learner.spacing, learner.inertia = wanted.gain, wanted.cycle / ENTRIES, inertia
    learner.half_width, learner.forwards = half, 0.5
    learner.window[: 2 * half] = [math.sin(math.pi * k / (2 * half)) ** 2 / half for k in range(2 * half)]


@kernel
def _ago(learner: Learner, ticks: int) -> Tick:
    return learner.history[(learner.count - ticks) % _HISTORY]


@routine
def _update_entries(learner: Learner, start: float, end: float, before: float, after: float) -> None:
    """Those between two positions, at which `before` and `after` have been observed."""
    start, end = start / learner.spacing, end / learner.spacing
    first, table = math.floor(min(start, end)) + 1, 0 if end > start else ENTRIES
    for k in range(first, min(math.floor(max(start, end)) + 1, first + ENTRIES)):
        observed, entry = before + (after - before) * (k - start) / (end - start), table + k % ENTRIES
        learner.tables[entry] += learner.gain * (observed - learner.tables[entry])


@routine
def learn(learner: Learner, loop: Loop, i: int, fed: float, bound: float, dt: float) -> None:
    """Take this tick's measurement. Nothing is learnt in a stop, after a fault, or across a gap in the feedback."""
    drive, axis, period = loop.drives[i], loop.reference.governor.now[i], loop.period * 1e-9
    age, torque = loop.sample.age[i], loop.sample.torque[i]
    lag = max(age + loop.lead, period) / period  # the measured torque answers the command of so many ticks ago
    running = loop.phase == Phase.ENABLED and loop.mode == Mode.POSITION and loop.servo_since == learner.servo_since
    learner.servo_since = loop.servo_since
    if not (running and age <= loop.fresh_time and lag < _WIDEST and math.isfinite(torque + drive.error + fed)):
        learner.count = 0
        return
    whole, half = int(lag), learner.half_width
    position = axis.position - axis.velocity * age
    for left in range(min(round(dt / period), _HISTORY), 0, -1):  # ticks that were missed are interpolated
        last = _ago(learner, 1)
        error = drive.error + (last.error - drive.error) * (1.0 - 1.0 / left)
        sent = _ago(learner, whole).fed + (lag - whole) * (_ago(learner, whole + 1).fed - _ago(learner, whole).fed)
        curvature = (error - 2.0 * last.error + _ago(learner, 2).error) / period**2
        lacking = torque - sent + learner.inertia * curvature
        learner.history[learner.count % _HISTORY] = Tick(
            position - axis.velocity * (left - 1) * period, error, fed, lacking
        )
        learner.count += 1
    total = 0.0
    for k in range(1, 2 * half):
        total += learner.window[k] * _ago(learner, k).lacking
    before, learner.observed = learner.observed, min(max(total, -bound), bound)
    ticks = min(round(dt / period), _WIDEST)
    if learner.count > 2 * half + whole + ticks + 2:
        start, end = _ago(learner, half + ticks).position, _ago(learner, half).position
        _update_entries(learner, start, end, before, learner.observed)


@routine
def learnt_effort(learner: Learner, position: float, speed: float, dt: float) -> float:
    """At rest, the last direction's table stays in force."""
    if speed != 0.0:
        learner.forwards = min(max(learner.forwards + math.copysign(dt / _REVERSAL_TIME, speed), 0.0), 1.0)
    below = math.floor(position / learner.spacing)
    part, effort = position / learner.spacing - below, 0.0
    for table, weight in ((0, learner.forwards), (ENTRIES, 1.0 - learner.forwards)):
        low, high = learner.tables[table + below % ENTRIES], learner.tables[table + (below + 1) % ENTRIES]
        effort += weight * (low + part * (high - low))
    return effort
