"""The reference governor: its state and limits, and whether a stop keeps the position limits and singularity margin."""

import enum
import math
from typing import Annotated, NamedTuple

from rtkin.compiling import Struct, address_of, copy_start, kernel, routine, scratch
from rtkin.mechanisms.contract import (
    MAX_DRIVES,
    OK,
    Memory,
    Model,
    copy_memory,
    forward_afresh,
    forward_from,
    forward_kinematics,
)
from rtkin.mechanisms.vectors import ZERO6, Vec6, add6, scale6, sub6, widen, with_item

from .profile import (
    AxisState,
    Bounds,
    Ramp,
    along,
    ramp_extent,
    ramp_time,
    ramp_to,
    resolution,
    settled_velocity,
    stop_extent,
    stop_position,
)

MARGIN_PAD = 1e-3
"""Added to the least margin, since the margin can dip between the samples of a path."""
MARGIN_PER_STRIDE = 0.04
"""The most that the margin is taken to change while one drive moves by its stride."""
_MOST_MARGIN_PER_STEP = 0.25
"""The most margin that one step between samples relies on, however much there is to spare."""
_AMPLE_MARGIN = 0.15
"""A stop is not sampled if it is known to stay this far above the least margin."""
_STOP_SAMPLES = 256
_LINE_SAMPLES = 256
"""These two bound the time of one tick."""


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
    """An aim is out of reach, so the nearest reachable direction is used."""
    STALE_ATTITUDE = 8


class Limits(NamedTuple):
    lowest: float
    highest: float
    bounds: Bounds
    stride: float
    """The usual distance between samples of this drive's path."""


class Range(NamedTuple):
    lowest: float
    highest: float


class Governor(Struct):
    drives: int
    limits: Annotated[list[Limits], MAX_DRIVES]
    position_reserve: Vec6
    """A stop ends this far inside the position limits, which the servo's error would otherwise pass."""
    min_margin: float
    now: Annotated[list[AxisState], MAX_DRIVES]
    next: Annotated[list[AxisState], MAX_DRIVES]
    stop: Annotated[list[Bounds], MAX_DRIVES]
    """Of the stop from `now` that has been checked."""
    planned: Annotated[list[Bounds], MAX_DRIVES]
    """Within which `next` was planned. The stop from there is tried with these first."""
    requested: Annotated[list[float], MAX_DRIVES]
    """The accelerations that `planned` would have if there were torque for them."""
    allowed: Annotated[list[Range], MAX_DRIVES]
    """Where the stop from `next` must stay: within the reserve, or beyond it as far as the goal lies."""
    acceleration_share: float
    """The share of the requested accelerations for which the motors have enough torque."""
    shortest_ramp_time: float
    """The least time in which an acceleration that the torque limits builds up."""
    torque: int
    """The address of the `TorqueLimits`, or 0 if torque is not checked."""
    margin: float
    limiting: int
    torque_shown: float
    """For how much longer `limiting` stays at TORQUE."""
    memory: Memory
    """This stays last, so that a copy can leave out the part that the mechanism does not use."""


class Stop(Struct):
    """Each drive's quickest stop from a state, within its bounds."""

    starts: Annotated[list[AxisState], MAX_DRIVES]
    bounds: Annotated[list[Bounds], MAX_DRIVES]
    ramps: Annotated[list[Ramp], MAX_DRIVES]
    duration: float


@kernel
def fill_stop(stop: Stop, drives: int, axes: list[AxisState], bounds: list[Bounds]) -> None:
    stop.duration = 0.0
    for i in range(drives):
        stop.starts[i], stop.bounds[i], stop.ramps[i] = axes[i], bounds[i], ramp_to(0.0, axes[i], bounds[i])
        stop.duration = max(ramp_time(stop.ramps[i]), stop.duration)


@kernel
def copy_governor(model: Model, target: Governor, source: Governor) -> None:
    copy_start(target, source, address_of(source.memory) - address_of(source) + 8 * model.memory_size)


@kernel
def positions(axes: list[AxisState]) -> Vec6:
    return axes[0].position, axes[1].position, axes[2].position, axes[3].position, axes[4].position, axes[5].position


@kernel
def velocities(axes: list[AxisState]) -> Vec6:
    return axes[0].velocity, axes[1].velocity, axes[2].velocity, axes[3].velocity, axes[4].velocity, axes[5].velocity


@kernel
def accelerations(axes: list[AxisState]) -> Vec6:
    return (
        axes[0].acceleration,
        axes[1].acceleration,
        axes[2].acceleration,
        axes[3].acceleration,
        axes[4].acceleration,
        axes[5].acceleration,
    )


@routine
def at_rest(governor: Governor) -> bool:
    return velocities(governor.now) == ZERO6 and accelerations(governor.now) == ZERO6


@routine
def stop_positions(governor: Governor, axes: list[AxisState]) -> Vec6:
    ends = ZERO6
    for i in range(governor.drives):
        ends = with_item(ends, i, stop_position(axes[i], governor.limits[i].bounds))
    return ends


@kernel
def _least_margin(governor: Governor) -> float:
    """A machine that starts too near a singularity may move, so long as it comes no nearer."""
    return min(governor.min_margin + MARGIN_PAD, governor.margin - 1e-12) if governor.min_margin > 0.0 else -math.inf


@kernel
def _strides(governor: Governor, travel: Vec6) -> float:
    most = 0.0
    for i in range(governor.drives):
        most = max(abs(travel[i]) / governor.limits[i].stride, most)
    return most


@routine
def line_is_clear(governor: Governor, model: Model, start: Vec6, end: Vec6, memory: Memory) -> bool:
    """Whether the straight line between two drive positions keeps the margin."""
    travel, trial = sub6(end, start), scratch(Memory)
    copy_memory(model, trial, memory)
    count = int(min(_strides(governor, travel), _LINE_SAMPLES)) + 1
    travel = scale6(min(1.0, 4.0 * _LINE_SAMPLES / (_strides(governor, travel) + 1.0)), travel)  # many turns repeat
    for k in range(1, count + 1):
        found = forward_kinematics(model, add6(start, scale6(k / count, travel)), trial)
        if found.status != OK or not found.margin >= _least_margin(governor):
            return False
    return True


@kernel
def allowed_range(governor: Governor, i: int, goal: float) -> Range:
    """A drive's limits less their reserve, widened toward a goal. The goal may be NaN."""
    lowest, highest, _, _ = governor.limits[i]
    low, high = lowest + governor.position_reserve[i], highest - governor.position_reserve[i]
    return Range(max(goal, lowest) if goal < low else low, min(goal, highest) if goal > high else high)


@kernel
def _in_range(governor: Governor, i: int, low: float, high: float) -> bool:
    allowed, here = governor.allowed[i], governor.now[i].position
    slack = 2.0 * resolution(here)
    return low >= min(allowed.lowest, here) - slack and high <= max(allowed.highest, here) + slack


@routine
def stops_in_range(governor: Governor, i: int, state: AxisState, bounds: Bounds) -> bool:
    low, high = stop_extent(state, bounds)
    return _in_range(governor, i, low, high)


@routine
def _stop_is_clear(governor: Governor, model: Model, stop: Stop) -> bool:
    """Sample the stop, the more finely the less margin there is to spare."""
    limits, least, memory = governor.limits, _least_margin(governor), scratch(Memory)
    copy_memory(model, memory, governor.memory)
    t, duration = 0.0, stop.duration
    while True:
        q, strides_per_second = ZERO6, 0.0
        for i in range(governor.drives):
            state = along(stop.ramps[i], stop.starts[i], t)
            fastest = max(abs(state.velocity), abs(settled_velocity(state, stop.bounds[i])))
            q, strides_per_second = with_item(q, i, state.position), strides_per_second + fastest / limits[i].stride
        found = forward_kinematics(model, q, memory)
        if found.status != OK or not found.margin >= least:
            return False
        if t >= duration or strides_per_second == 0.0:
            return True
        strides = min(max(found.margin - least, 1.5 * MARGIN_PAD), _MOST_MARGIN_PER_STEP) / MARGIN_PER_STRIDE
        t = min(t + max(strides / strides_per_second, duration / _STOP_SAMPLES), duration)


@routine
def _ends_are_clear(governor: Governor, model: Model, stop: Stop) -> bool:
    """With one drive, earlier steps have already swept all of the stop but its ends."""
    for end in ramp_extent(stop.ramps[0], stop.starts[0], stop.bounds[0]):
        near = abs(end - governor.now[0].position) < governor.limits[0].stride
        found = forward_from(model, widen((end,)), governor.memory) if near else forward_afresh(model, widen((end,)))
        if found.status != OK or not found.margin >= _least_margin(governor):
            return False
    return True


@routine
def obstacle_of(governor: Governor, model: Model, stop: Stop, known_margin: float) -> int:
    """What a stop would run into. It is known to keep `known_margin` at least."""
    strides = 0.0
    for i in range(governor.drives):
        (low, high), here = ramp_extent(stop.ramps[i], stop.starts[i], stop.bounds[i]), governor.now[i].position
        if not _in_range(governor, i, low, high):
            return Limiting.POSITION.value
        strides += max(high - here, here - low) / governor.limits[i].stride
    if strides * MARGIN_PER_STRIDE < _MOST_MARGIN_PER_STEP:
        known_margin = max(governor.margin - strides * MARGIN_PER_STRIDE, known_margin)
    if governor.drives > 1 and known_margin > governor.min_margin + _AMPLE_MARGIN:
        return Limiting.NONE.value
    clear = _ends_are_clear(governor, model, stop) if governor.drives == 1 else _stop_is_clear(governor, model, stop)
    return Limiting.NONE.value if clear else Limiting.MARGIN.value


@routine
def obstacle(governor: Governor, model: Model, axes: list[AxisState]) -> int:
    """What the governor's present kind of stop would run into from a state."""
    stop = scratch(Stop)
    fill_stop(stop, governor.drives, axes, governor.stop)
    return obstacle_of(governor, model, stop, -math.inf)


@routine
def accept(governor: Governor, model: Model) -> None:
    """Make `next` the present state, unchecked."""
    for i in range(governor.drives):
        governor.now[i] = governor.next[i]
    found = forward_kinematics(model, positions(governor.now), governor.memory)
    if found.status == OK:
        governor.margin = found.margin
