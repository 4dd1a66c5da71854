"""Commands that a program renews as it goes: streamed targets and rates."""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine, scratch
from rtkin.mechanisms.contract import MAX_DRIVES, OK, Model, Solution, copy_memory, solve
from rtkin.mechanisms.vectors import NAN6, ZERO6, Vec6, add6, finite6, least_squares, scale6, sub6, with_item

from .governor import Governor, Limiting, positions
from .profile import AxisState, Bounds, advance, along, approach, followable, ramp_to, within
from .stepping import commit, passes, plan_bounds, propose_pursuit, stop

_FIRST_INTERVAL = 0.05
"""The time between targets that is assumed until it has been measured: that of a typical 20 Hz program."""
_LONGEST_INTERVAL = 2.0
"""After a longer pause, the interval is measured again."""
_LEAST_SHARE = 1e-3
"""A drive that has nothing to catch up still gets bounds above zero, since they are divided by."""


class Stream(Struct):
    """Targets are joined by straight lines, one interval late. A third-order low-pass filter rounds the corners.

    A target that comes with a velocity is extrapolated instead, so it is followed without that delay.
    """

    goal: Vec6
    velocity: Vec6
    line: Vec6
    remaining: float
    """Until the line reaches the goal."""
    smooth: Annotated[list[AxisState], MAX_DRIVES]
    ends: int
    """Whether the goal is a step or is repeated. Such a goal is not overshot, as one of a steady motion may be."""
    interval: float
    count: int
    age: float


@routine
def feed_stream(stream: Stream, governor: Governor, goal: Vec6, velocity: Vec6, running: bool) -> None:
    """Take the next target. `velocity` is NaN if it has none."""
    if not running:
        stream.line = positions(governor.now)
        for i in range(governor.drives):
            stream.smooth[i] = governor.now[i]
    if stream.count == 0 or stream.age > _LONGEST_INTERVAL:
        stream.count, stream.interval = 0, _FIRST_INTERVAL
    else:
        stream.interval += (stream.age - stream.interval) / min(stream.count, 8)
    repeated = running and goal == stream.goal
    stream.goal, stream.velocity, stream.count, stream.age = goal, velocity, stream.count + 1, 0.0
    stream.remaining = stream.interval
    for i in range(governor.drives):
        stream.remaining = max(stream.remaining, abs(goal[i] - stream.line[i]) / governor.limits[i].bounds.speed)
    stream.ends = not finite6(velocity) and (repeated or not running or stream.remaining > 2.0 * stream.interval)


@routine
def step_stream(stream: Stream, governor: Governor, model: Model, dt: float) -> None:
    if finite6(stream.velocity):
        lead, stream.line = stream.velocity, add6(stream.goal, scale6(stream.age, stream.velocity))
    else:
        share = min(dt / max(stream.remaining, 1e-12), 1.0)
        lead, stream.line = ZERO6, add6(stream.line, scale6(share, sub6(stream.goal, stream.line)))
    stream.remaining -= dt
    for i in range(governor.drives):
        bounds = governor.limits[i].bounds
        pole = min(3.0 / stream.interval, 2.0 * bounds.jerk / bounds.acceleration, 100.0)
        steps = math.ceil(4.0 * pole * dt)
        for k in range(steps):
            p, v, a = stream.smooth[i]
            error = stream.line[i] + lead[i] * k * dt / steps - p
            jerk = pole * (pole * (pole * error + 3.0 * (lead[i] - v)) - 3.0 * a)
            stream.smooth[i] = advance(stream.smooth[i], jerk, dt / steps)
        propose_pursuit(governor, i, stream.smooth[i], stream.goal[i], dt)
        if stream.ends and passes(stream.goal[i], governor.next[i], governor.planned[i]):
            governor.next[i] = approach(stream.goal[i], governor.now[i], governor.planned[i], dt)
    commit(governor, model, dt)


class Rate(Struct):
    velocity: Vec6
    of_output: int
    """Whether `velocity` is the output's rather than the drives'."""
    previous: Vec6
    """The drive speeds that it called for at the last step; NaN at the first."""


@routine
def _drive_speeds(rate: Rate, governor: Governor, model: Model, dt: float) -> Vec6:
    """The speeds that make the rate, all slowed alike if one drive cannot keep up."""
    wanted = rate.velocity
    if rate.of_output and wanted != ZERO6:
        solution = scratch(Solution)
        copy_memory(model, solution.memory, governor.memory)
        ahead = ZERO6
        for i in range(governor.drives):
            ahead = with_item(ahead, i, advance(governor.now[i], 0.0, dt).position)
        if solve(model, ahead, ZERO6, ZERO6, solution) != OK:
            return NAN6
        wanted = least_squares(solution.jacobian_columns, model.drives, wanted)
    excess = 1.0
    for i in range(governor.drives):
        excess = max(excess, abs(wanted[i]) / governor.limits[i].bounds.speed)
    if excess > 1.0:
        governor.limiting = Limiting.SPEED.value
    return scale6(1.0 / excess, wanted)


@kernel
def _toward_speed(state: AxisState, speed: float, trend: float, bounds: Bounds, share: float, dt: float) -> AxisState:
    """One step toward a speed that changes by `trend`, catching up with a share of the bounds."""
    a = followable(trend, bounds)
    before = AxisState(0.0, speed - a * dt, a)
    left = Bounds(bounds.speed, share * (bounds.acceleration - abs(a)), share * bounds.jerk)
    lag = AxisState(state.position, state.velocity - before.velocity, state.acceleration - a)
    lag, lead = along(ramp_to(0.0, lag, left), lag, dt), advance(before, 0.0, dt)
    step = AxisState(lag.position + lead.position, lag.velocity + lead.velocity, lag.acceleration + lead.acceleration)
    return step if within(step, bounds) else along(ramp_to(speed, state, bounds), state, dt)


@routine
def step_rate(rate: Rate, governor: Governor, model: Model, dt: float) -> None:
    """Each drive catches up in proportion to its lag, so that the motion keeps its direction while it speeds up."""
    wanted = _drive_speeds(rate, governor, model, dt)
    trend = scale6(1.0 / dt, sub6(wanted, rate.previous)) if finite6(rate.previous) else ZERO6
    rate.previous = wanted
    if not finite6(wanted):
        governor.limiting = Limiting.MARGIN.value
        stop(governor, model, dt)
        return
    speed_lags, acceleration_lags, most_speed, most_acceleration = ZERO6, ZERO6, 1e-300, 1e-300
    for i in range(governor.drives):
        state, bounds = governor.now[i], plan_bounds(governor, i, governor.limits[i].bounds, math.nan)
        a = followable(trend[i], bounds)
        speed_lags = with_item(speed_lags, i, abs(state.velocity - wanted[i] + a * dt) / bounds.acceleration)
        acceleration_lags = with_item(acceleration_lags, i, abs(state.acceleration - a) / bounds.acceleration)
        most_speed, most_acceleration = max(speed_lags[i], most_speed), max(acceleration_lags[i], most_acceleration)
    for i in range(governor.drives):
        share = max(speed_lags[i] / most_speed, acceleration_lags[i] / most_acceleration, _LEAST_SHARE)
        governor.next[i] = _toward_speed(governor.now[i], wanted[i], trend[i], governor.planned[i], share, dt)
    commit(governor, model, dt)
