"""Coordinates as piecewise polynomials of time: the form in which motions are checked, sized and played."""

import copy
import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array
from rtkin.mechanisms.results import Motion

from .playback import Segment

MAX_DURATION = 7 * 86_400.0
DERIVATIVES = ("position", "velocity", "acceleration", "jerk", "snap", "crackle")
_FASTEST = 1e-6
"""The least factor of `slowed`. Its fifth power scales a derivative, and must not overflow."""


def new_segments(starts: np.ndarray, *derivatives: ArrayLike) -> np.ndarray:
    """Segments from their start times, and the position and its derivatives there, each of the shape (n, drives)."""
    segments = np.zeros(len(starts), Segment.dtype)
    segments["start"] = starts
    for name, values in zip(DERIVATIVES, derivatives, strict=False):
        segments[name][:, : np.shape(values)[-1]] = values
    return segments


def evaluate(segments: np.ndarray, elapsed: np.ndarray, drives: int, order: int) -> np.ndarray:
    """A derivative of each segment, at a time since its start."""
    value: Any = 0.0
    for power in range(len(DERIVATIVES) - order - 1, -1, -1):
        value = segments[DERIVATIVES[order + power]][..., :drives] + value * elapsed[..., None] / (power + 1)
    return value


class Curve:
    """Polynomials of up to the fifth degree. Position and velocity are continuous; acceleration may jump."""

    notes: tuple[str, ...] = ()
    """What was added to the rows, or changed in them: a run-up, smoothed noise, unwrapped angles."""
    hides_motion = False
    """Whether smoothing took away an oscillation that is not noise, so that the true torque is higher."""

    def __init__(self, segments: np.ndarray, drives: int, source: str = "the trajectory") -> None:
        self._segments, self.drives, self.source = segments, drives, source
        self._segments.flags.writeable = False
        self._row_times, self._row_lines = np.empty(0), np.empty(0, int)
        self._torque_share = 0.0
        """Of the motors' torque, if the curve was fitted to one."""
        self._sampled = False
        """Whether the rows are close samples, in which an acceleration that keeps changing its sign is noise."""

    @property
    def start(self) -> float:
        """The start time in seconds. The first row is at time 0, so this is negative if there is a run-up."""
        return float(self._segments["start"][0])

    @property
    def end(self) -> float:
        """The end time in seconds, after any run-out."""
        return float(self._segments["start"][-1])

    @property
    def duration(self) -> float:
        """The time from `start` to `end`, in seconds."""
        return self.end - self.start

    def sample(self, times: ArrayLike) -> Motion:
        """Evaluate the motion.

        Args:
            times: In seconds, of any shape. Times before the start or after the end give the state at that end.

        Returns:
            Positions, speeds and accelerations in SI, each with a last axis of drives. Where the acceleration jumps,
            it is the value after the jump.
        """
        times = np.clip(as_array(times, "times", ()), self.start, self.end)
        pieces = self._segments[np.searchsorted(self._segments["start"], times, "right") - 1]
        elapsed = np.asarray(times - pieces["start"])
        return Motion(*(evaluate(pieces, elapsed, self.drives, order) for order in range(3)))

    def slowed(self, factor: float) -> Self:
        """Return the same path at another speed.

        Args:
            factor: The duration is multiplied by this. Below 1, the motion is faster.

        Raises:
            InputError: The factor is not positive, or the motion would last over a week.
        """
        if not (_FASTEST <= factor < math.inf and factor * self.duration <= MAX_DURATION):
            raise InputError(
                f"the factor is {factor}; it must be at least {_FASTEST:g}, and leave the motion under a week"
            )
        slowed = copy.copy(self)
        slowed._segments = segments = self._segments.copy()
        segments["start"] *= factor
        for power, name in enumerate(DERIVATIVES):
            segments[name] *= float(factor) ** -power
        segments.flags.writeable = False
        slowed._row_times = self._row_times * factor
        return slowed

    def turning_times(self) -> np.ndarray:
        """Return every time, in seconds, at which a drive's position, speed or acceleration can have an extreme.

        These include all knots, and the last instant before each jump of an acceleration.
        """
        starts, pieces = self._segments["start"], self._segments[:-1]
        lengths, after = np.diff(starts), self._segments["acceleration"][1:, : self.drives]
        before = evaluate(pieces, lengths, self.drives, 2)
        jumps = (np.abs(before - after) > 1e-9 * np.abs(after).max(axis=0, initial=0)).any(axis=1)
        times = [starts, np.nextafter(starts[1:][jumps], -math.inf).clip(self.start)]
        times += [starts[rows] + elapsed for rows, elapsed in self._zeros(1)]
        return np.unique(np.concatenate(times))

    def _zeros(self, lowest: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The segments, and the times in them, at which the derivatives from this order up change their sign."""
        lengths, found = np.diff(self._segments["start"]), []
        for drive in range(self.drives):
            values = np.array([self._segments[name][:-1, drive] for name in DERIVATIVES])
            found += [_roots(values[order:], lengths) for order in range(lowest, len(DERIVATIVES) - 1)]
        return found

    def _peak_jerks(self) -> np.ndarray:
        """Each drive's largest jerk, leaving out jumps of the acceleration."""
        lengths = np.diff(self._segments["start"])
        places = [(np.arange(len(lengths)), ends) for ends in (0 * lengths, lengths)] + self._zeros(4)
        jerks = [np.abs(evaluate(self._segments[rows], elapsed, self.drives, 3)) for rows, elapsed in places]
        return np.concatenate(jerks).max(axis=0, initial=0)

    def _where(self, time: float) -> str:
        """For messages: the file, row and time."""
        if not len(self._row_lines):
            return f"{self.source} at {time:.3f} s"
        row = self._row_lines[np.abs(self._row_times - time).argmin()]
        part = "its run-up" if time < 0 else "its run-out" if time > self._row_times[-1] else "the motion"
        return f"{self.source}: row {row}: {part} at {time:.3f} s"

    def _noise_remedy(self, time: float, drive: int) -> str:
        """For messages about a motion that is too fast: the remedy if the rows there are noisy or jump."""
        if not self._sampled:
            return ""
        row = np.searchsorted(self._row_times, time)
        near = self._row_times[max(row - 5, 0) : row + 5]
        _, speed, acceleration = (values[:, drive] for values in self.sample(np.linspace(near[0], near[-1], 64)))
        weaker, stronger = sorted([acceleration.max(), -acceleration.min()])
        if weaker > 0.4 * stronger and np.ptp(speed) > 0.05 * np.abs(speed).max():
            return "the rows there are noisy, or jump or wrap around; filter or correct them"
        return ""


def _roots(derivatives: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pieces and times at which polynomials are zero. Each is given by its derivatives at its start."""
    from scipy.interpolate import PPoly

    factorials = np.cumprod(np.arange(len(derivatives)).clip(1))
    terms = derivatives * lengths ** np.arange(len(derivatives))[:, None] / factorials[:, None]
    terms[np.abs(terms) < 1e-12 * np.abs(terms).max(axis=0)] = 0  # rounding in a leading term spoils all the roots
    rows = np.flatnonzero(np.abs(terms[0]) < np.abs(terms[1:]).sum(axis=0))
    if not len(rows):
        return rows, np.empty(0)
    found = PPoly(terms[::-1, rows], np.arange(len(rows) + 1.0)).roots(discontinuity=False, extrapolate=False)
    found = found[(found % 1 > 1e-9) & (found % 1 < 1 - 1e-9)]
    rows = rows[found.astype(int)]
    return rows, found % 1 * lengths[rows]
