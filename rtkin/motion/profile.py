"""Time-optimal, jerk-limited motion of one axis, from any state.

Nothing is planned ahead. A step speeds toward the target for as long as the quickest stop still ends short of
it, and follows that stop from then on. So a target may change at any step.
"""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, routine


class AxisState(NamedTuple):
    position: float
    velocity: float
    acceleration: float


class Bounds(NamedTuple):
    speed: float
    acceleration: float
    jerk: float


class Ramp(NamedTuple):
    """The quickest change to a steady velocity: the acceleration builds up, stays, and fades."""

    velocity: float
    build_jerk: float
    build: float
    stay: float
    fade_jerk: float
    fade: float


ROUNDING = 1.0 + 1e-9


@kernel
def advance(state: AxisState, jerk: float, t: float) -> AxisState:
    p, v, a = state
    return AxisState(p + t * (v + t * (a / 2.0 + t * jerk / 6.0)), v + t * (a + t * jerk / 2.0), a + t * jerk)


@kernel
def settled_velocity(state: AxisState, bounds: Bounds) -> float:
    """The velocity once the acceleration has faded as fast as it may."""
    return state.velocity + state.acceleration * abs(state.acceleration) / (2.0 * bounds.jerk)


@routine
def ramp_to(velocity: float, state: AxisState, bounds: Bounds) -> Ramp:
    sense = 1.0 if velocity >= settled_velocity(state, bounds) else -1.0
    change, start, jerk = sense * (velocity - state.velocity), sense * state.acceleration, bounds.jerk
    peak = min(math.sqrt(max(jerk * change + start * start / 2.0, 0.0)), bounds.acceleration)
    build, fade = abs(peak - start) / jerk, peak / jerk
    rest = change - (start + peak) / 2.0 * build - peak / 2.0 * fade
    stay = max(rest, 0.0) / peak if peak == bounds.acceleration else 0.0
    return Ramp(velocity, sense * math.copysign(jerk, peak - start), build, stay, -sense * jerk, fade)


@kernel
def ramp_time(ramp: Ramp) -> float:
    return ramp.build + ramp.stay + ramp.fade


@routine
def along(ramp: Ramp, state: AxisState, t: float) -> AxisState:
    """The state after following a ramp for a time, which may be longer than the ramp."""
    state = advance(state, ramp.build_jerk, min(t, ramp.build))
    state = advance(state, 0.0, min(max(t - ramp.build, 0.0), ramp.stay))
    state = advance(state, ramp.fade_jerk, min(max(t - ramp.build - ramp.stay, 0.0), ramp.fade))
    if t < ramp_time(ramp):
        return state
    return AxisState(state.position + (t - ramp_time(ramp)) * ramp.velocity, ramp.velocity, 0.0)


@kernel
def brake(state: AxisState, bounds: Bounds, t: float) -> AxisState:
    return along(ramp_to(0.0, state, bounds), state, t)


@routine
def stop_position(state: AxisState, bounds: Bounds) -> float:
    ramp = ramp_to(0.0, state, bounds)
    return along(ramp, state, ramp_time(ramp)).position


@kernel
def reversal_time(state: AxisState, bounds: Bounds) -> float:
    """When the quickest stop passes through zero speed and swings back, or 0 if it does not."""
    _, v, a = state
    if v * settled_velocity(state, bounds) >= 0.0:
        return 0.0
    return 2.0 * abs(v) / (abs(a) + math.sqrt(max(a * a - 2.0 * bounds.jerk * abs(v), 0.0)))


@routine
def ramp_extent(stop: Ramp, state: AxisState, bounds: Bounds) -> tuple[float, float]:
    """The lowest and the highest position of a ramp to rest, which may have to swing back."""
    p, end = state.position, along(stop, state, ramp_time(stop)).position
    turn = advance(state, math.copysign(bounds.jerk, state.velocity), reversal_time(state, bounds)).position
    return min(p, min(turn, end)), max(p, max(turn, end))


@kernel
def stop_extent(state: AxisState, bounds: Bounds) -> tuple[float, float]:
    return ramp_extent(ramp_to(0.0, state, bounds), state, bounds)


@kernel
def peak_braking(ramp: Ramp) -> float:
    """With its sign."""
    return -ramp.fade * ramp.fade_jerk


@kernel
def resolution(position: float) -> float:
    """Two positions nearer than this are the same."""
    return 1e-12 + 4e-15 * abs(position)


@routine
def approach(target: float, state: AxisState, bounds: Bounds, dt: float) -> AxisState:
    """One step of the quickest way to come to rest at a target, which may be infinitely far."""
    gap, tolerance = target - stop_position(state, bounds), resolution(state.position)
    if abs(gap) > tolerance:
        sense = math.copysign(1.0, gap)
        onward = ramp_to(sense * bounds.speed, state, bounds)
        ahead = along(onward, state, dt)
        if sense * (target - stop_position(ahead, bounds)) >= 0.0:
            return ahead
        switch, step = 0.0, dt
        for _ in range(48):
            step /= 2.0
            short = sense * (target - stop_position(along(onward, state, switch + step), bounds))
            if short >= 0.0:
                switch += step
                if short < tolerance / 4.0:
                    break
        state, dt = along(onward, state, switch), dt - switch
    stop = ramp_to(0.0, state, bounds)
    return AxisState(target, 0.0, 0.0) if ramp_time(stop) <= dt else along(stop, state, dt)


@routine
def travel_time(distance: float, bounds: Bounds) -> float:
    """How long the quickest move from rest to rest takes."""
    v, a, j = bounds
    lag = a / j
    peak = (distance * distance * j / 4.0) ** (1.0 / 3.0)
    if peak > a * lag:
        peak = a / 2.0 * (math.sqrt(lag * lag + 4.0 * distance / a) - lag)
    peak = min(peak, v)
    if peak == 0.0:
        return 0.0
    return distance / peak + (peak / a + lag if peak > a * lag else 2.0 * math.sqrt(peak / j))


@kernel
def within(state: AxisState, bounds: Bounds) -> bool:
    """Whether the state keeps the bounds, and can go on keeping them."""
    fastest = max(abs(state.velocity), abs(settled_velocity(state, bounds)))
    return fastest <= bounds.speed * ROUNDING and abs(state.acceleration) <= bounds.acceleration * ROUNDING


@kernel
def followable(acceleration: float, bounds: Bounds) -> float:
    """A target's acceleration, cut so that a quarter of the bound is left to catch up with."""
    return min(max(acceleration, -0.75 * bounds.acceleration), 0.75 * bounds.acceleration)


@routine
def pursue(target: AxisState, state: AxisState, bounds: Bounds, dt: float) -> AxisState:
    """One step toward a moving target, given as it will be after the step. It is met exactly once caught.

    The step keeps the jerk bound; the caller checks the rest.
    """
    jerk = (target.acceleration - state.acceleration) / dt
    spare, direct = bounds.jerk - abs(jerk), advance(state, jerk, dt)
    if abs(direct.velocity - target.velocity) <= spare * dt * dt / 16.0 and abs(
        direct.position - target.position
    ) <= spare * dt * dt * dt / 64.0 + resolution(target.position):
        return target
    v = min(max(target.velocity, -bounds.speed), bounds.speed)
    a = followable(target.acceleration, bounds)
    before = advance(AxisState(target.position, v, a), 0.0, -dt)
    lag = AxisState(state.position - before.position, state.velocity - before.velocity, state.acceleration - a)
    left = Bounds(2.0 * bounds.speed, bounds.acceleration - abs(a), bounds.jerk / 2.0)
    lag = approach(0.0, lag, left, dt)
    return AxisState(target.position + lag.position, v + lag.velocity, a + lag.acceleration)
