"""Input shaping: the drives get a weighted mean of the planned reference's recent states.

The weights are positive and add up to 1, so the mean keeps every limit on position, speed, acceleration and jerk.
The planner works on its own state. For the rest of the tick, the governor holds the shaped one, so that the guards,
the feed-forward and the end of a stop all go by what the drives are told.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from firmware_bridge.compiled import Mode
from rtkin.compiling import Struct, at, kernel, routine
from rtkin.control.loop.layout import Loop
from rtkin.mechanisms.contract import MAX_DRIVES
from rtkin.motion.governor import at_rest
from rtkin.motion.profile import AxisState
from rtkin.rig.compensation import MAX_MODES, Vibration


class Impulse(NamedTuple):
    delay: int
    """In ticks."""
    weight: float


class Planned(Struct):
    axes: Annotated[list[AxisState], MAX_DRIVES]
    finished: int


_ROW_BYTES = Planned.dtype.itemsize


class Shaper(Struct):
    impulse_count: int
    impulses: Annotated[list[Impulse], 2 * 3**MAX_MODES]
    """In the order of their delays."""
    rows: int
    row_count: int
    """The address and the length of a ring of `Planned`, one for each tick."""
    active: int
    newest: int
    """The number of the last row. Row 0 is at rest, and stands for all earlier times."""
    servo_since: int


def impulses(modes: Sequence[Vibration], tick: float) -> list[Impulse]:
    """The zero-vibration-and-derivative (ZVD) shapers of the modes, convolved. Two ticks share an impulse."""
    train = [(0.0, 1.0)]
    for mode in modes:
        decay = math.exp(-math.pi * mode.damping_ratio * mode.frequency * mode.period)
        weights = np.array([1.0, 2.0 * decay, decay**2]) / (1.0 + decay) ** 2
        train = [(time + k * mode.period / 2, weight * weights[k]) for time, weight in train for k in range(3)]
    split = []
    for time, weight in train:
        whole, part = divmod(time / tick, 1.0)
        split += [Impulse(int(whole), weight * (1.0 - part)), Impulse(int(whole) + 1, weight * part)]
    return sorted(split)


def prepare_shaper(shaper: Shaper, modes: Sequence[Vibration], tick: float) -> np.ndarray:
    """Returns the ring's memory, which must live for as long as the loop."""
    train = impulses(modes, tick) if modes else []
    for k, impulse in enumerate(train):
        shaper.impulses[k] = impulse
    rows = np.empty((train[-1].delay + 2 if train else 1, _ROW_BYTES), np.uint8)
    rows.fill(0)  # touched now, so that the loop meets no page fault
    shaper.impulse_count, shaper.rows, shaper.row_count = len(train), rows.ctypes.data, len(rows)
    return rows


@kernel
def _row(shaper: Shaper, number: int) -> Planned:
    return at(Planned, shaper.rows + max(number, 0) % shaper.row_count * _ROW_BYTES)


@kernel
def _toward(state: AxisState, start: AxisState, end: AxisState, share: float) -> AxisState:
    """The state plus a share of the way from start to end."""
    return AxisState(
        state.position + share * (end.position - start.position),
        state.velocity + share * (end.velocity - start.velocity),
        state.acceleration + share * (end.acceleration - start.acceleration),
    )


@routine
def restore_plan(shaper: Shaper, loop: Loop, dt: float) -> None:
    """Give the planner its own state back, unless the reference starts again from where the drives are."""
    if not shaper.active:
        return
    newest = _row(shaper, shaper.newest)
    loop.reference.finished = newest.finished
    if loop.mode < Mode.POSITION or loop.servo_since != shaper.servo_since or dt > loop.fresh_time + loop.period * 1e-9:
        shaper.active = 0
        return
    for i in range(loop.model.drives):
        loop.reference.governor.now[i] = newest.axes[i]


@routine
def shape(shaper: Shaper, loop: Loop, dt: float) -> None:
    """Shaping begins only at rest. In motion, its delay would be a jump."""
    reference, now = loop.reference, loop.reference.governor.now
    if not shaper.active:
        if shaper.impulse_count and loop.mode >= Mode.POSITION and at_rest(reference.governor):
            shaper.active, shaper.newest, shaper.servo_since = 1, 0, loop.servo_since
            first = _row(shaper, 0)
            first.finished = reference.finished
            for i in range(loop.model.drives):
                first.axes[i] = now[i]
        return
    for left in range(round(dt * 1e9 / loop.period), 0, -1):  # ticks that were missed are interpolated
        before, row = _row(shaper, shaper.newest), _row(shaper, shaper.newest + 1)
        shaper.newest += 1
        row.finished = reference.finished if left == 1 else before.finished
        for i in range(loop.model.drives):
            row.axes[i] = _toward(now[i], now[i], before.axes[i], 1.0 - 1.0 / left)
    newest = _row(shaper, shaper.newest)
    for k in range(shaper.impulse_count):
        impulse = shaper.impulses[k]
        row = _row(shaper, shaper.newest - impulse.delay)
        reference.finished = row.finished
        for i in range(loop.model.drives):  # summed as differences, so that rest is exact
            now[i] = _toward(now[i], newest.axes[i], row.axes[i], impulse.weight)
