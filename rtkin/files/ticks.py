"""Which of a run's ticks count, whether they come from its recording or from the CSV that is made of it."""

import numpy as np

from rtkin.errors import FileError

from .text import PathLike

_SERVOING = (1, 2)
"""The phases ENABLED and STOPPING."""


def servoing(phase: np.ndarray) -> np.ndarray:
    """In which ticks the drives were following the reference."""
    return np.isin(phase, _SERVOING)


def replayed(phase: np.ndarray, fault: np.ndarray, source: PathLike) -> slice:
    """From when the drives were enabled to the first fault or switch-off."""
    active = np.concatenate([[False], servoing(phase) & (fault == 0), [False]])
    first, stop = (*np.flatnonzero(np.diff(active)), 0, 0)[:2]
    if stop - first < 2:
        raise FileError(f"{source}: the drives were never enabled, so there is nothing to replay")
    return slice(first, stop)
