"""Telling noise and an encoder's steps from motion, in one coordinate's close samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_BLOCK = 64
"""Rows for one estimate of the noise, which can differ along a log."""
_MOST_BLOCKS = 200
"""This bounds the time for a long log."""
_FEWEST_ROWS = 24
"""With fewer, a difference of high order has too few values to tell noise from motion."""
_SIGMAS = 4.5
"""One in 150,000 samples of Gaussian noise is farther out."""
_NOTABLE = 0.05
"""Noise that gives less than this share of the rows' acceleration does no harm."""


def noise_level(times: np.ndarray, values: np.ndarray, step: float) -> float:
    """How far rows may be off through random noise or an encoder's `step`; 0 if that is too little to matter."""
    if len(times) < _FEWEST_ROWS:
        return 0.0
    level = max(step, _SIGMAS * _random_noise(times, values))
    steps = np.diff(times)
    bends = np.abs(np.diff(np.diff(values) / steps)) * np.minimum(steps[1:], steps[:-1])
    return level if 2 * level > _NOTABLE * np.quantile(bends, 0.99) else 0.0


def encoder_step(values: np.ndarray, rounding: float) -> float:
    """The step of which all the values are multiples, or 0. `rounding` is that of their last digit."""
    changes = np.diff(values)
    bends = np.diff(changes)
    for floor in (2.5 * rounding, 0.5 * rounding):  # steps of several last digits, or of one
        clear = bends[np.abs(bends) > floor]
        # A constant acceleration gives multiples too, but its second differences keep their sign.
        if (np.diff(np.sign(clear)) != 0).sum() < max(8, 0.2 * len(clear)):
            continue
        step = np.abs(clear).min()
        step = np.abs(clear[np.abs(clear) < 1.5 * step + floor]).mean() if floor > rounding else rounding
        counts = np.round(bends / step)
        if np.abs(bends - counts * step).max() <= min(floor, 0.45 * step) + 0.02 * step:
            return float(step)
    return 0.0


def _random_noise(times: np.ndarray, values: np.ndarray) -> float:
    """The standard deviation. Differences of a high order leave less of a motion, but as much of white noise."""
    size = min(_BLOCK, len(times))
    starts = np.linspace(0, len(times) - size, min(len(times) // size, _MOST_BLOCKS)).astype(int)
    t, x = (sliding_window_view(each, size)[starts] for each in (times, values))
    fourth, eighth = (np.median(np.abs(_differences(t, x, order)), axis=1) / 0.6745 for order in (4, 8))
    white = eighth > 0.6 * fourth
    if not white.any() or white.sum() < 0.25 * (fourth > 0).sum():
        return 0.0
    return float(np.quantile(eighth[white], 0.75))


def _differences(times: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """Divided differences along the last axis, scaled so that white noise keeps its size."""
    t, x = (sliding_window_view(each, order + 1, axis=-1) for each in (times, values))
    weights = 1 / (t[..., :, None] - t[..., None, :] + np.eye(order + 1)).prod(axis=-1)
    return (weights * (x - x[..., :1])).sum(axis=-1) / np.linalg.norm(weights, axis=-1)


def removed_acceleration(times: np.ndarray, residuals: np.ndarray, step: float) -> float:
    """The RMS acceleration of an oscillation in what smoothing took away, or 0 if that is only noise."""
    from scipy.signal import spectrogram

    found, rate = 0.0, 1 / np.median(np.diff(times))
    for size in {min(256, len(times)), len(times)}:  # short windows find a burst, and a long one a weak tone
        frequencies, _, power = spectrogram(residuals, rate, "hann", size, size // 2, scaling="spectrum")
        # A bin of white noise is over 40 times the median once in 1e12. Rounding a ramp gives a tone of step / π.
        tones = (power > 40 * np.median(power, axis=0)) & (np.sqrt(2 * power) > 0.45 * step)
        squares = (power * tones * (2 * np.pi * frequencies[:, None]) ** 4).max(axis=0)
        found = max(found, float(np.sqrt(squares.mean())))
    return found
