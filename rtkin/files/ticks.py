"""The phase of each tick in a recording or its CSV, and which ticks are used for a replay or for sizing."""

import enum

import numpy as np

from rtkin.errors import FileError

from .text import PathLike


class Phase(enum.IntEnum):
    """The states of the loop. Recordings store these numbers, so they never change."""

    DISABLED = 0
    ENABLED = 1
    STOPPING = 2
    """Ramping to rest, on the way to DISABLED or, after a fault, to FAULTED."""
    FAULTED = 3
    """Holding, braking or released, until `recover` is called."""


def follows_reference(phase: np.ndarray) -> np.ndarray:
    """For each tick, whether the drives were following the reference."""
    return np.isin(phase, (Phase.ENABLED, Phase.STOPPING))


def replay_range(phase: np.ndarray, fault: np.ndarray, source: PathLike) -> slice:
    """The ticks to replay: from when the drives were enabled until the first fault or switch-off."""
    active = np.concatenate([[False], follows_reference(phase) & (fault == 0), [False]])
    first, stop = (*np.flatnonzero(np.diff(active)), 0, 0)[:2]
    if stop - first < 2:
        raise FileError(f"{source}: the drives were never enabled, so there is nothing to replay")
    return slice(first, stop)
