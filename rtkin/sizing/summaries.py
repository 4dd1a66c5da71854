"""Summaries of a long stream of samples. Their memory does not grow with its length."""

import functools
import math

import numpy as np

from .results import Trace

_BOX_CELLS = 128
"""On each side of zero. It gives the error bound of 1/64 that `BoundingBoxes` states."""
_TIME_BINS = 2000
"""The usual number of bins. It resolves a short cycle well, and keeps the thermal calculation quick."""
_MAX_BIN_TIME = 0.2
"""In seconds: short compared with the thermal time constant of even a small winding."""
_MAX_BINS = 20_000
"""It limits the memory. A duty of over 4,000 s gets longer bins."""
_CLOUD_CELLS = 128
"""On each side of zero: fine enough for a plot, with few enough points for a small report."""


def _extremes(time: np.ndarray, values: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest of every `stride` samples in each row, in the order of time."""
    count = values.shape[1]
    stride = min(stride, count)
    if stride <= 2:
        return time, values
    runs = np.pad(values, ((0, 0), (0, -count % stride)), "edge").reshape(len(values), -1, stride)
    pairs = np.sort(np.stack([runs.argmin(axis=2), runs.argmax(axis=2)], axis=2))
    kept = (pairs + np.arange(0, count, stride)[:, None]).reshape(len(values), -1)
    return np.take_along_axis(time, kept, 1), np.take_along_axis(values, kept, 1)


class MinMaxDecimator:
    """Decimates signals of about `count` samples. It keeps the minimum and the maximum in each of `bins` intervals."""

    def __init__(self, count: int, bins: int = 500) -> None:
        self._stride, self._bins = max(math.ceil(count / bins), 1), bins
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, time: np.ndarray, values: np.ndarray) -> None:
        """`values` has a row for each signal."""
        self._parts.append(_extremes(np.broadcast_to(time, values.shape), values, self._stride))

    def traces(self) -> list[Trace]:
        time, values = (np.hstack(part) for part in zip(*self._parts, strict=True))
        return list(map(Trace, *_extremes(time, values, values.shape[1] // self._bins)))


def _cells(x: np.ndarray, count: int) -> np.ndarray:
    """Each value's cell, from 0 to 2 count. Widths are powers of two, so a wider grid only merges cells."""
    _, exponent = math.frexp(np.abs(x).max())
    return np.floor(np.ldexp(x, -exponent) * count).astype(np.intp) + count


class BoundingBoxes:
    """Bounding boxes of points (x, y, z): one for each mode in each cell of a grid over x and y.

    A sum a x + b y + c z at a box's corner is too high by at most 1/64 of the largest a x and b y.
    """

    def __init__(self) -> None:
        self.modes = np.empty(0, np.intp)
        self.lowest, self.highest = np.empty((3, 0)), np.empty((3, 0))

    def add(self, mode: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
        new, side = np.stack([x, y, z]), 2 * _BOX_CELLS
        modes, lowest, highest = (
            np.append(self.modes, mode),
            np.hstack([self.lowest, new]),
            np.hstack([self.highest, new]),
        )
        cell = (modes * side + _cells(highest[0], _BOX_CELLS)) * side + _cells(highest[1], _BOX_CELLS)
        order = np.argsort(cell)
        starts = np.flatnonzero(np.diff(cell[order], prepend=-1))
        self.modes = modes[order[starts]]
        self.lowest = np.minimum.reduceat(lowest.take(order, axis=1), starts, axis=1)
        self.highest = np.maximum.reduceat(highest.take(order, axis=1), starts, axis=1)


class BinnedIntegrals:
    """Integrals of signals over successive bins of time. The first row holds the lengths of the bins.

    A bin ends after a fixed number of samples or a fixed time, whichever comes first. So a long pause does not reduce
    the resolution of the motion next to it.
    """

    def __init__(self, count: int, duration: float) -> None:
        self._stride = max(count // _TIME_BINS, 1)
        self._width = max(min(duration / _TIME_BINS, _MAX_BIN_TIME), duration / _MAX_BINS)
        self._parts: list[np.ndarray] = []
        self._merged: dict[int, np.ndarray] = {}

    def add(self, weight: np.ndarray, signals: np.ndarray) -> None:
        key = np.arange(len(weight)) // self._stride + np.floor(np.cumsum(weight) / self._width)
        starts = np.flatnonzero(np.diff(key, prepend=-1))
        binned = np.add.reduceat(np.vstack([weight, signals * weight]), starts, axis=1)
        self._parts.append(binned[:, binned[0] > 0])

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """Read this only after the last `add`."""
        return np.hstack(self._parts)

    @functools.cached_property
    def totals(self) -> np.ndarray:
        return self.rows.sum(axis=1)

    def merged(self, count: int) -> np.ndarray:
        """The rows, merged into about `count` bins of equal length."""
        if count not in self._merged:
            bins = np.ceil(np.cumsum(self.rows[0]) * count / self.totals[0])
            self._merged[count] = np.add.reduceat(self.rows, np.flatnonzero(np.diff(bins, prepend=-1)), axis=1)
        return self._merged[count]


def highest_mean(lengths: np.ndarray, integrals: np.ndarray, window: float) -> np.ndarray:
    """The highest moving average of each row over `window` seconds, in a cycle that repeats."""
    time = np.append(0, np.cumsum(lengths))
    running = np.cumsum(np.pad(integrals, ((0, 0), (1, 0))), axis=1)
    window = min(max(window, lengths.max()), time[-1])
    turns, start = np.divmod(time - window, time[-1])
    bins = (np.searchsorted(time, start, "right") - 1).clip(max=len(lengths) - 1)
    earlier = running[:, bins] + integrals[:, bins] * ((start - time[bins]) / lengths[bins]) + turns * running[:, -1:]
    return (running - earlier).max(axis=1) / window


class PointCloud:
    """A sparse copy of points (x, y) for plotting: one point in each cell of a grid, and the extreme points."""

    def __init__(self) -> None:
        self.points = np.empty((2, 0))

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        x, y = points = np.hstack([self.points, np.stack([x, y])])
        chosen = np.full((2 * _CLOUD_CELLS) ** 2, -1)
        chosen[_cells(x, _CLOUD_CELLS) * 2 * _CLOUD_CELLS + _cells(y, _CLOUD_CELLS)] = np.arange(len(x))
        self.points = points[:, np.append(chosen[chosen >= 0], [x.argmax(), y.argmin(), y.argmax()])]
