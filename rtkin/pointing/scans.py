"""Scan patterns: smooth paths of (right, up) angles about a centre, which begin and end at rest."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np

from rtkin.errors import InputError

MAX_SAMPLES = 200_000
"""A pattern of this many points takes a few seconds to plan."""
_SAMPLES_PER_RAMP = 48
"""Enough for the spline through them to follow the tightest turn of a pattern."""


class Scan(ABC):
    """A pattern about a centre. Creating one raises `InputError` unless its sizes and speed are positive."""

    speed: float

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value, is_angle = getattr(self, field.name), field.name not in ("speed", "turns")
            if not (isinstance(value, Real) and 1e-9 <= float(value) < (math.pi if is_angle else 1e6)):
                raise InputError(f"{field.name} is {value!r}; it must be positive{' and under π radians' * is_angle}")

    @abstractmethod
    def _lengths(self) -> tuple[float, float]:
        """The time that the whole path takes at unit speed, and the part of it in which it speeds up."""

    @abstractmethod
    def _at(self, s: np.ndarray) -> np.ndarray:
        """The offsets at times along the path at unit speed."""

    def _path(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the offsets at them."""
        length, ramp = self._lengths()
        whole = length + 2 * ramp
        if (count := math.ceil(_SAMPLES_PER_RAMP * whole / ramp) + 1) > MAX_SAMPLES:
            raise InputError(f"{self} needs {count:,} points, over the limit of {MAX_SAMPLES:,}; split it or thin it")
        t = np.linspace(0, whole, count)
        s = _run_up(t, ramp) - _run_up(t - length, ramp)
        return t / self.speed, self._at(s)


def _run_up(t: np.ndarray, ramp: float) -> np.ndarray:
    """The distance covered while the speed rises smoothly from 0 to 1 over the distance `ramp`, and after that."""
    u = np.clip(t / (2 * ramp), 0, 1)
    return 2 * ramp * u**4 * (2.5 + u * (u - 3)) + np.maximum(t - 2 * ramp, 0)


@dataclass(frozen=True)
class Raster(Scan):
    """Level lines from the bottom up, in alternating directions. The turns lie outside the width.

    Args:
        width: Of each line, in radians.
        height: From the first line to the last, in radians.
        spacing: The largest distance between lines, in radians.
        speed: Of the line of sight along a line, in rad/s.
    """

    width: float
    height: float
    spacing: float
    speed: float

    @property
    def _lines(self) -> int:
        return math.ceil(self.height / self.spacing - 1e-9) + 1

    @property
    def _turn(self) -> float:
        return max(2 * min(self.spacing, self.height), 0.2 * self.width)

    def _lengths(self) -> tuple[float, float]:
        return self._lines * (self.width + self._turn), self._turn / 2

    def _at(self, s: np.ndarray) -> np.ndarray:
        turn, last = self._turn, self._lines - 1
        line = np.clip((s - turn / 2) // (self.width + turn), 0, last)
        along = s - turn / 2 - line * (self.width + turn)
        u = np.where(line < last, np.clip((along - self.width) / turn, 0, 1), 0)
        right = (along - turn * u**3 * (2 - u) - self.width / 2) * (-1) ** line
        up = (line + u**3 * (10 + u * (6 * u - 15))) / max(last, 1) * self.height - self.height / 2
        return np.stack([right, up], axis=-1)


@dataclass(frozen=True)
class Spiral(Scan):
    """An Archimedean spiral, outward from the centre at a steady speed.

    Args:
        radius: At its end, in radians.
        spacing: Between its turns, in radians.
        speed: Of the line of sight, in rad/s.
    """

    radius: float
    spacing: float
    speed: float

    def _length_to(self, angle: np.ndarray | float) -> np.ndarray:
        return self.spacing / (2 * math.tau) * (angle * np.hypot(1, angle) + np.arcsinh(angle))

    def _lengths(self) -> tuple[float, float]:
        length = float(self._length_to(math.tau * self.radius / self.spacing))
        return length, min(2 * self.spacing, length / 2)

    def _at(self, s: np.ndarray) -> np.ndarray:
        pitch = self.spacing / math.tau
        angle = np.sqrt(2 * np.maximum(s, 0) / pitch)
        for _ in range(8):
            angle -= (self._length_to(angle) - s) / (pitch * np.hypot(1, angle))
        return pitch * angle[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


@dataclass(frozen=True)
class Cone(Scan):
    """A conical scan: circles about the centre, with an eighth of a turn more at each end to start and to stop.

    Args:
        radius: The angle from the centre, in radians.
        speed: Of the line of sight, in rad/s.
        turns: The number of circles at full speed.
    """

    radius: float
    speed: float
    turns: float = 1

    def _lengths(self) -> tuple[float, float]:
        circle = math.tau * math.sin(self.radius)
        return (self.turns + 0.25) * circle, circle / 8

    def _at(self, s: np.ndarray) -> np.ndarray:
        angle = s / math.sin(self.radius) - math.pi / 4
        return self.radius * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
