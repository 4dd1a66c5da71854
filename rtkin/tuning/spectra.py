"""The test signal, a sum of sines with a period of one second, and the response to it at each of its frequencies."""

import math

import numpy as np
from scipy.linalg import solve
from scipy.ndimage import median_filter, uniform_filter1d

from .models import Servo

_BAND = 0.3
"""The highest test frequency, as a fraction of the loop's rate. Above it, aliasing distorts the response."""
_HIGHEST, _HIGHEST_FOR_POSITIONS = 1000, 30
"""Hz, for a torque signal and for a position signal. Above 30 Hz, a position servo moves by less than one count."""
_SPACING = 1.025
"""The ratio of neighbouring frequencies. They are closer than the width of a mode with 1.5% damping."""
_FLOOR = 0.015
"""The relative error that averaging cannot remove, such as timing error. An empirical value."""


def frequencies(ticks: int, is_position: bool) -> np.ndarray:
    """The test frequencies, in cycles per period of `ticks` ticks."""
    top = min(_BAND * ticks, _HIGHEST_FOR_POSITIONS if is_position else _HIGHEST)
    return np.unique(np.geomspace(2, top, math.ceil(math.log(top / 2, _SPACING))).astype(int))


def multisine(lines: np.ndarray, amplitudes: np.ndarray, ticks: int, rng: np.random.Generator) -> np.ndarray:
    """One period, with the lowest peak of a few random choices of the phases."""
    spectra = np.zeros((16, ticks // 2 + 1), complex)
    spectra[:, lines] = amplitudes * ticks / 2 * np.exp(1j * rng.uniform(0, math.tau, (16, len(lines))))
    signals = np.fft.irfft(spectra, ticks)
    return signals[np.abs(signals).max(axis=1).argmin()]


def _amplitudes(times: np.ndarray, values: np.ndarray, hz: np.ndarray) -> np.ndarray:
    """Complex amplitudes, from samples that span one period and may be uneven or have gaps.

    The line through the ends is taken off, so that neither the pass nor a slow drift leaks into the spectrum.
    """
    level = values - np.interp(times, times[[0, -1]], values[[0, -1]])
    waves = np.exp(1j * math.tau * np.outer(times[:-1], hz))
    basis = np.column_stack([waves.real, -waves.imag, np.ones(len(waves))])
    gram = basis.T @ basis
    found = solve(gram + 1e-9 * len(basis) * np.eye(len(gram)), basis.T @ level[:-1], assume_a="pos")
    return np.asarray(found[: len(hz)] + 1j * found[len(hz) : -1])


def closed_response(
    rows: np.ndarray, start: int, period: float, hz: np.ndarray, latency: float, servo: Servo, is_position: bool
) -> np.ndarray:
    """P / (1 + P C) from the tick's log of one period and one more row. `start` is the first row's time in ns."""
    ticks, written = len(rows) - 1, np.flatnonzero(rows["written"])
    held = rows["signal"][written[np.maximum(np.searchsorted(written, np.arange(ticks), "right") - 1, 0)]]
    added = np.fft.rfft(held)[np.rint(hz * ticks * period).astype(int)] * 2 / ticks
    added *= np.sinc(hz * period) * np.exp(-1j * math.tau * hz * (period / 2 + latency + 0.5 / servo.rate))
    effort = added * servo.target_response(hz) if is_position else added
    # With an encoder on the joint the host moves the motor's target, and that drives the motor too.
    effort = effort + servo.target_response(hz) * _amplitudes(written * period, rows["target"][written], hz)
    instants, fresh = np.unique(rows["sampled_at"][written], return_index=True)
    return _amplitudes((instants - start) * 1e-9, rows["position"][written][fresh], hz) / effort


def coherence(passes: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(passes.mean(axis=0)) ** 2 / np.maximum((np.abs(passes) ** 2).mean(axis=0), 1e-300))


def standard_error(passes: np.ndarray, hz: np.ndarray, period: float) -> np.ndarray:
    """The standard error of the mean. A few passes give a poor variance, so it is smoothed over frequency."""
    variance = passes.var(axis=0, ddof=1) / len(passes)
    variance = np.maximum(uniform_filter1d(variance, 3), 1.3 * median_filter(variance, 11))
    aliased = (hz * period / (1 - hz * period)) ** 3
    return np.sqrt(variance + (_FLOOR + aliased) ** 2 * np.abs(passes.mean(axis=0)) ** 2 + 1e-60)
