"""How a run has gone so far."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_bridge.realtime import Granted

from .loop.layout import BINS_PER_OCTAVE, Statistics


@dataclass(frozen=True)
class Status:
    """Totals since the controller was opened. Times are in seconds."""

    ticks: int
    missed: int
    lateness_median: float
    lateness_p99: float
    """From a deadline to the wake-up; rounded up by at most 2%."""
    lateness_max: float
    computation_mean: float
    computation_max: float
    error_rms: Any
    """Of each drive, by its encoder, while it was servoing. NaN without an encoder, and so is the output's."""
    output_error_rms: float
    granted: Granted | None
    """The scheduling that the system allowed. None in lockstep."""
    links: dict[str, dict[str, int]]
    """Each bus's counts of bytes, frames and errors."""
    dropped_samples: int
    """Those that the recording lacks because the disk was slow or full."""
    notes: tuple[str, ...]
    assumed: tuple[str, ...] = ()
    """The drives without an encoder. Their position is what they were told, not a measurement."""


def _percentile(statistics: Statistics, share: float) -> float:
    below = np.cumsum(statistics.lateness_counts)
    slot = int(np.searchsorted(below, share * below[-1]))
    return min((2 ** ((slot + 1) / BINS_PER_OCTAVE) - 1) * 1e-6, statistics.worst_lateness)


def timing_and_tracking(statistics: Statistics, drives: int) -> dict[str, Any]:
    """The fields of `Status` that the loop counts."""
    servo_ticks = max(statistics.servo_ticks, 1)
    error = np.sqrt(np.array(statistics.error_squares[:drives]) / servo_ticks)
    return {
        "ticks": statistics.ticks,
        "missed": statistics.missed,
        "lateness_median": _percentile(statistics, 0.5),
        "lateness_p99": _percentile(statistics, 0.99),
        "lateness_max": statistics.worst_lateness,
        "computation_mean": statistics.computation / max(statistics.ticks, 1),
        "computation_max": statistics.worst_computation,
        "error_rms": error if drives > 1 else float(error[0]),
        "output_error_rms": (statistics.output_error_squares / servo_ticks) ** 0.5,
    }
