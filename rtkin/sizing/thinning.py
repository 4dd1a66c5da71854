"""Summaries of a long stream of samples, in memory that does not depend on its length."""

import math

import numpy as np

from .results import Trace

_FRONT_CELLS = 256
_CLOUD_CELLS = 128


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


class Thinned:
    """Signals of about `count` samples, of which the extremes in each of `bins` stretches are kept."""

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


class Front:
    """Stands in for all rows (x, y, z), wherever only the largest |a x + b y + c z| matters, for any a, b, c ≥ 0.

    The rows and their negatives are sorted into a grid over x and y, and each cell keeps the highest x, y and z
    that it has seen. So the result is never too low, and too high by at most 1/128 of the largest a x and b y.
    """

    def __init__(self) -> None:
        self._corners = np.empty((3, 0))

    def add(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
        new = np.stack([x, y, z])
        points, side = np.hstack([self._corners, new, -new]), 2 * _FRONT_CELLS
        cell = _cells(points[0], _FRONT_CELLS) * side + _cells(points[1], _FRONT_CELLS)
        highest = np.full((3, side * side), -np.inf)
        for grid, values in zip(highest, points, strict=True):
            np.maximum.at(grid, cell, values)
        self._corners = highest[:, highest[2] > -np.inf]

    def corners(self) -> np.ndarray:
        """Three rows, without the cells that another one exceeds in x, y and z."""
        column, row = (_cells(values, _FRONT_CELLS) for values in self._corners[:2])
        beyond = np.full((2 * _FRONT_CELLS + 1,) * 2, -np.inf)
        np.maximum.at(beyond, (column, row), self._corners[2])
        beyond = np.maximum.accumulate(np.maximum.accumulate(beyond[::-1, ::-1], axis=0), axis=1)[::-1, ::-1]
        return self._corners[:, self._corners[2] > beyond[column + 1, row + 1]]


class Cloud:
    """One of the points (x, y) in each cell of a grid, and those that reach furthest."""

    def __init__(self) -> None:
        self.points = np.empty((2, 0))

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        x, y = points = np.hstack([self.points, np.stack([x, y])])
        chosen = np.full((2 * _CLOUD_CELLS) ** 2, -1)
        chosen[_cells(x, _CLOUD_CELLS) * 2 * _CLOUD_CELLS + _cells(y, _CLOUD_CELLS)] = np.arange(len(x))
        self.points = points[:, np.append(chosen[chosen >= 0], [x.argmax(), y.argmin(), y.argmax()])]
