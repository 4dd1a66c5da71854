"""Finds all sign changes and minima of a function of the crank angle: first on a grid, and then by refinement."""

import math
from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]
_SUBDIVISION = np.linspace(0, 1, 33)
"""Each refinement divides an interval into 32 parts. Ten of them shrink a step of the grid to rounding error."""


def grid(low: float, high: float) -> np.ndarray:
    """Crank angles from `low` to `high`, at most a quarter of a degree apart."""
    return np.linspace(low, high, max(257, math.ceil(1440 * (high - low) / math.tau) + 1))


def boundaries(holds: Function, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The last angle at which a condition holds, on the way from each of `inside` to each of `outside`."""
    rows = np.arange(len(inside))
    for _ in range(10):
        angles = inside[:, None] + (outside - inside)[:, None] * _SUBDIVISION
        failed = ~holds(angles)
        failed[:, 0], failed[:, -1] = False, True
        first = failed.argmax(axis=1)
        inside, outside = angles[rows, first - 1], angles[rows, first]
    return inside


def changes(holds: Function, angles: np.ndarray) -> np.ndarray:
    """Where a condition starts or stops holding, between the first of `angles` and the last."""
    held = holds(angles)
    [steps] = np.nonzero(held[1:] != held[:-1])
    return boundaries(holds, angles[steps + held[steps + 1]], angles[steps + held[steps]])


def least_between(function: Function, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The location of a function's minimum in each of several short intervals. NaN counts as infinite."""
    rows = np.arange(len(low))
    for _ in range(7):
        angles = low[:, None] + (high - low)[:, None] * _SUBDIVISION
        values = function(angles)
        best = np.where(np.isnan(values), np.inf, values).argmin(axis=1)
        low, high = angles[rows, np.maximum(best - 1, 0)], angles[rows, np.minimum(best + 1, len(_SUBDIVISION) - 1)]
    return angles[rows, best]


def minima(function: Function, angles: np.ndarray) -> np.ndarray:
    """Where a function has a local minimum, strictly between the first of `angles` and the last."""
    values = function(angles)
    [dips] = np.nonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    return least_between(function, angles[dips], angles[dips + 2])
