"""The reference state, and the one rule that keeps it safe.

A step is taken only if the quickest stop from where it ends stays inside the position limits and clear of
singularities. Otherwise the drives follow the stop that the previous step has already proved.
"""

import enum
import math
from typing import Annotated, NamedTuple

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import Vec3, add, scale, sub
from rtkin.mechanisms.contract import MAX_DRIVES, NO_MEMORY, OK, Model, place

from .profile import (
    Axis,
    Bounds,
    along,
    approach,
    brake,
    pursue,
    ramp_time,
    ramp_to,
    resolution,
    settled_velocity,
    stop_extent,
    stop_position,
    within,
)

MARGIN_PAD = 1e-3
"""Kept in hand for what the margin may dip between the points at which a path is sampled."""
_MARGIN_PER_STRIDE = 0.04
"""The most that the margin is taken to change while one drive moves by its stride."""
_LONGEST_LEAP = 0.25
_STOP_SAMPLES = 256
_LINE_SAMPLES = 256


class Limiting(enum.IntEnum):
    """The setting that is holding the motion back. This is no fault."""

    NONE = 0
    POSITION = 1
    SPEED = 2
    ACCELERATION = 3
    MARGIN = 4
    TORQUE = 5
    STREAM_TIMEOUT = 6
    WORKSPACE = 7
    """An aim is out of reach, and the nearest that is not stands in for it."""
    STALE_ATTITUDE = 8


class Limits(NamedTuple):
    lowest: float
    highest: float
    bounds: Bounds
    stride: float
    """The spacing at which paths are sampled for their margin."""


class Governor(Struct):
    drives: int
    limits: Annotated[list[Limits], MAX_DRIVES]
    min_margin: float
    now: Annotated[list[Axis], MAX_DRIVES]
    next: Annotated[list[Axis], MAX_DRIVES]
    memory: Vec3
    margin: float
    limiting: int


@kernel
def positions(axes: list[Axis]) -> Vec3:
    return axes[0].position, axes[1].position, axes[2].position


@kernel
def velocities(axes: list[Axis]) -> Vec3:
    return axes[0].velocity, axes[1].velocity, axes[2].velocity


@kernel
def accelerations(axes: list[Axis]) -> Vec3:
    return axes[0].acceleration, axes[1].acceleration, axes[2].acceleration


@routine
def at_rest(governor: Governor) -> bool:
    return velocities(governor.now) == (0.0, 0.0, 0.0) and accelerations(governor.now) == (0.0, 0.0, 0.0)


@routine
def stop_positions(governor: Governor, axes: list[Axis]) -> Vec3:
    limits = governor.limits
    return (
        stop_position(axes[0], limits[0].bounds),
        stop_position(axes[1], limits[1].bounds),
        stop_position(axes[2], limits[2].bounds),
    )


@kernel
def _least_margin(governor: Governor) -> float:
    """A machine that starts too near a singularity may move, so long as it comes no nearer."""
    return min(governor.min_margin + MARGIN_PAD, governor.margin - 1e-12) if governor.min_margin > 0.0 else -math.inf


@kernel
def _strides(governor: Governor, travel: Vec3) -> float:
    limits = governor.limits
    return max(abs(travel[0]) / limits[0].stride, abs(travel[1]) / limits[1].stride, abs(travel[2]) / limits[2].stride)


@routine
def line_is_clear(governor: Governor, model: Model, start: Vec3, end: Vec3, memory: Vec3) -> bool:
    """Whether the straight line between two drive positions keeps the margin."""
    travel = sub(end, start)
    count = int(min(_strides(governor, travel), _LINE_SAMPLES)) + 1
    travel = scale(min(1.0, 4.0 * _LINE_SAMPLES / (_strides(governor, travel) + 1.0)), travel)  # many turns repeat
    for k in range(1, count + 1):
        found = place(model, add(start, scale(k / count, travel)), memory)
        if found.status != OK or not found.margin >= _least_margin(governor):
            return False
        memory = found.memory
    return True


@routine
def _stops_in_range(governor: Governor, i: int, state: Axis) -> bool:
    limits, here = governor.limits[i], governor.now[i].position
    low, high = stop_extent(state, limits.bounds)
    slack = 2.0 * resolution(here)
    return low >= min(limits.lowest, here) - slack and high <= max(limits.highest, here) + slack


@routine
def _stop_is_clear(governor: Governor, model: Model, axes: list[Axis]) -> bool:
    """Sample the stop, the more finely the less margin there is to spare."""
    limits, least, memory, t = governor.limits, _least_margin(governor), governor.memory, 0.0
    ramps = (
        ramp_to(0.0, axes[0], limits[0].bounds),
        ramp_to(0.0, axes[1], limits[1].bounds),
        ramp_to(0.0, axes[2], limits[2].bounds),
    )
    duration = max(ramp_time(ramps[0]), ramp_time(ramps[1]), ramp_time(ramps[2]))
    while True:
        states = along(ramps[0], axes[0], t), along(ramps[1], axes[1], t), along(ramps[2], axes[2], t)
        found = place(model, (states[0].position, states[1].position, states[2].position), memory)
        if found.status != OK or not found.margin >= least:
            return False
        strides_per_second = 0.0
        for i in range(governor.drives):
            fastest = max(abs(states[i].velocity), abs(settled_velocity(states[i], limits[i].bounds)))
            strides_per_second += fastest / limits[i].stride
        if t >= duration or strides_per_second == 0.0:
            return True
        strides = min(max(found.margin - least, 1.5 * MARGIN_PAD), _LONGEST_LEAP) / _MARGIN_PER_STRIDE
        memory, t = found.memory, min(t + max(strides / strides_per_second, duration / _STOP_SAMPLES), duration)


@routine
def _ends_are_clear(governor: Governor, model: Model, state: Axis) -> bool:
    """With one drive, earlier steps have already swept all of the stop but its ends."""
    for end in stop_extent(state, governor.limits[0].bounds):
        near = abs(end - governor.now[0].position) < governor.limits[0].stride
        found = place(model, (end, 0.0, 0.0), governor.memory if near else NO_MEMORY)
        if found.status != OK or not found.margin >= _least_margin(governor):
            return False
    return True


@routine
def obstacle(governor: Governor, model: Model, axes: list[Axis]) -> int:
    """What the quickest stop from a state would run into."""
    for i in range(governor.drives):
        if not _stops_in_range(governor, i, axes[i]):
            return Limiting.POSITION.value
    clear = _ends_are_clear(governor, model, axes[0]) if governor.drives == 1 else _stop_is_clear(governor, model, axes)
    return Limiting.NONE.value if clear else Limiting.MARGIN.value


@routine
def accept(governor: Governor, model: Model) -> None:
    """Make `next` the present state, unchecked."""
    for i in range(governor.drives):
        governor.now[i] = governor.next[i]
    found = place(model, positions(governor.now), governor.memory)
    if found.status == OK:
        governor.memory, governor.margin = found.memory, found.margin


@routine
def stop(governor: Governor, model: Model, dt: float) -> None:
    if not at_rest(governor):
        for i in range(governor.drives):
            governor.next[i] = brake(governor.now[i], governor.limits[i].bounds, dt)
        accept(governor, model)


@routine
def commit(governor: Governor, model: Model, dt: float) -> bool:
    """Step to `next` if that is safe, and brake otherwise."""
    found = obstacle(governor, model, governor.next)
    if found == Limiting.NONE:
        accept(governor, model)
        return True
    governor.limiting = found
    stop(governor, model, dt)
    return False


@routine
def propose_pursuit(governor: Governor, i: int, target: Axis, dt: float) -> None:
    """Set a drive's `next` to the step toward a moving target that its own limits allow."""
    limits, state = governor.limits[i], governor.now[i]
    wanted = pursue(target, state, limits.bounds, dt)
    in_range = _stops_in_range(governor, i, wanted)
    if not (in_range and within(wanted, limits.bounds)):
        too_hard = abs(wanted.acceleration) > limits.bounds.acceleration
        dynamic = Limiting.ACCELERATION.value if too_hard else Limiting.SPEED.value
        governor.limiting = dynamic if in_range else Limiting.POSITION.value
        # The steps toward either end of the range are the extremes of what is allowed.
        up = approach(max(limits.highest, state.position), state, limits.bounds, dt)
        down = approach(min(limits.lowest, state.position), state, limits.bounds, dt)
        wanted = up if 2.0 * wanted.acceleration > up.acceleration + down.acceleration else down
    governor.next[i] = wanted
