"""Chooses the times at which a motion is sampled, so that its peaks do not depend on its pauses or its rows.

Each segment of the motion has its own uniform grid. Samples are added on both sides of every edge of a load and of
every reversal, and then around each peak that could be higher between two samples.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtkin.errors import InputError
from rtkin.motion.trajectory import Trajectory
from rtkin.rig import Rig

MAX_SAMPLES = 50_000_000
"""About 14 hours at 1 kHz. A longer motion is refused at once, instead of running for minutes."""
REST_SPEED = 1e-3
"""In rad/s at the shaft. A slower joint counts as at rest. The control loop fades friction in over a wider band."""
_MAX_TIME_STEP = 1e-3
"""In seconds: as fine as the ticks of a 1 kHz loop."""
_MIN_STEPS = 10_000
"""In the moving segments together, so that a motion shorter than 10 s is sampled more finely."""
_STEPS_IN_A_PAUSE = 200
"""At most. The load is constant in a pause, so these are needed only for the heating and the plots."""
_MAX_POSITION_STEP = {"rad": 0.01, "m": 5e-4}
"""A linkage's load changes with its position, so a fast motion needs shorter time steps."""
_BISECTIONS = 30
"""They locate a crossing to 1e-9 of a step."""
_PEAK_TOLERANCE = 1e-5
"""A peak is refined only if it could exceed the highest sample by this fraction, far below any rating's accuracy."""
_PEAKS_REFINED = 64
"""For each signal and block, highest first. It limits the work for a motion with many equal peaks."""
_SUBDIVISION = np.arange(1, 16) / 16
"""Each refinement makes the steps next to a peak 16 times shorter."""


class Edge(NamedTuple):
    """A value of a drive's position or speed, at which its load has a step or a corner."""

    drive: int
    derivative: int
    value: float
    period: float
    """The period with which the edge repeats, or 0."""


def load_edges(rig: Rig) -> list[Edge]:
    edges: set[Edge] = set()
    for load in rig.loads:
        if load.between:
            drive, start, width, ramp, period = load.compiled(rig.mechanism).window
            edges |= {Edge(drive, 0, start + offset, period) for offset in (0, ramp, width - ramp, width)}
    return sorted(edges)


def reversals(rig: Rig) -> list[Edge]:
    """The edges at which friction and the gear's losses change in a step."""
    return [
        Edge(i, 1, sign * REST_SPEED / drive.reduction, 0.0) for i, drive in enumerate(rig.drives) for sign in (-1, 1)
    ]


def crossings(edges: list[Edge], values: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each crossing in `values[derivative, row, drive]`: the derivative, the row before, the drive, the value."""
    found = [np.empty((4, 0))]
    for drive, derivative, value, period in edges:
        past = values[derivative, :, drive] - value
        side = np.floor(past / period) if period else (past >= 0) * 1.0
        rows = np.flatnonzero(np.diff(side))
        crossed = value + period * np.maximum(side[rows], side[rows + 1])
        found.append(np.stack(np.broadcast_arrays(derivative, rows, drive, crossed)))
    *indices, crossed = np.hstack(found)
    return *(each.astype(np.intp) for each in indices), crossed


def _with_crossings(trajectory: Trajectory, edges: list[Edge], time: np.ndarray) -> np.ndarray:
    values = np.stack(trajectory.sample(time)[:2])
    derivative, row, drive, crossed = crossings(edges, values)
    before, after, above = time[row], time[row + 1], values[derivative, row, drive] >= crossed
    for _ in range(_BISECTIONS if len(row) else 0):
        middle = (before + after) / 2
        same = (np.stack(trajectory.sample(middle)[:2])[derivative, np.arange(len(row)), drive] >= crossed) == above
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    # One more step outwards keeps each sample on its side whatever the rounding of the position.
    gap = np.maximum(after - before, 1e-6 * (time[row + 1] - time[row]))
    return np.union1d(time, np.clip([before - gap, after + gap], time[0], time[-1]))


class Grid:
    """The times at which a part of a trajectory is sampled."""

    def __init__(self, rig: Rig, trajectory: Trajectory, first: float, last: float) -> None:
        self._trajectory, self._edges = trajectory, load_edges(rig) + reversals(rig)
        turns = trajectory.turning_times()
        self._knots = np.concatenate([[first], turns[(turns > first) & (turns < last)], [last]])
        lengths = np.diff(self._knots)
        position_steps = [_MAX_POSITION_STEP[each.unit] for each in rig.mechanism.inputs]
        at_knots, between = (
            (np.abs(trajectory.sample(times).velocity) / position_steps).max(axis=1)
            for times in (self._knots, self._knots[:-1] + lengths / 2)
        )
        rate, moving = np.maximum(np.maximum(at_knots[:-1], at_knots[1:]), between), between * lengths > 1e-9
        rate = np.maximum(rate, max(1 / _MAX_TIME_STEP, _MIN_STEPS / (lengths[moving].sum() or math.inf)))
        steps = np.ceil(lengths * np.where(moving, rate, 1 / _MAX_TIME_STEP) - 1e-6).clip(1)
        if steps.sum() > MAX_SAMPLES:
            raise InputError(
                f"{trajectory.source} needs {steps.sum():,.0f} samples, and the limit is {MAX_SAMPLES:,}; "
                "size one cycle of it"
            )
        self._indices = np.append(0, np.cumsum(np.where(moving, steps, steps.clip(max=_STEPS_IN_A_PAUSE))))
        self.count = int(self._indices[-1])
        before = np.nextafter(self._knots[1:], -math.inf)
        left, right = (trajectory.sample(times).acceleration for times in (before, self._knots[1:]))
        self._before_steps = before[(np.abs(right - left) > 1e-9 * np.abs(left).max()).any(axis=1)]
        """The instants just before each step of the acceleration."""

    def blocks(self, length: int) -> Iterator[np.ndarray]:
        """The times, in blocks of about `length`. Each block begins with the last time of the block before."""
        for offset in range(0, self.count, length):
            time = np.interp(np.arange(offset, min(offset + length, self.count) + 1), self._indices, self._knots)
            time = np.union1d(time, self._before_steps[slice(*np.searchsorted(self._before_steps, time[[0, -1]]))])
            yield _with_crossings(self._trajectory, self._edges, time)


def around_peaks(time: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Additional times next to each local peak, in any row of `signals`, that could be the row's true maximum."""
    extra = [np.empty(0)]
    for magnitude in np.abs(signals):
        before, after = np.append(magnitude[0], magnitude[:-1]), np.append(magnitude[1:], magnitude[-1])
        # Between two samples, a corner can exceed them by as much as the signal changes in the next step.
        bound = np.where(magnitude >= np.maximum(before, after), 2 * magnitude - np.minimum(before, after), 0.0)
        rows = np.flatnonzero(bound > (1 + _PEAK_TOLERANCE) * magnitude.max())
        rows = rows[np.argsort(-bound[rows])[:_PEAKS_REFINED]]
        for others in (np.maximum(rows - 1, 0), np.minimum(rows + 1, len(time) - 1)):
            span = time[others] - time[rows]
            wide = np.abs(span) > 1e-8
            extra.append((time[rows][wide, None] + span[wide, None] * _SUBDIVISION).ravel())
    return np.concatenate(extra)
