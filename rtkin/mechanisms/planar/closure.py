"""When a four-link loop closes, and on which side.

For the four-bar and the slider-crank alike, the root that separates the two assemblies has two factors:

    √(at_zero + gain sin²(χ/2)) · √(at_half + gain cos²(χ/2))

where χ is the crank angle, counted from the line of symmetry. A negative constant keeps the crank away from
χ = 0 or χ = π. A constant of zero is a change point: that factor is then a plain sine or cosine, whose change of
sign carries the linkage smoothly through, with no 0/0 in its rates.
"""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, select

from ..contract import OK, SINGULAR, UNREACHABLE
from ..trig import atan2
from .jets import Jet, Track, linear, root, times

Interval = tuple[float, float]
ALL_ANGLES: Interval = (-math.inf, math.inf)

SAME_LENGTH = 1e-12
"""Sums of lengths that differ by less than this part of the longest are equal."""


class Closure(NamedTuple):
    at_zero: float
    at_half: float
    gain: float
    rounding: float
    """A radicand within this of zero is a dead point, where there is a position but no finite rate."""
    axis: float
    """The crank angle at which χ = 0."""

    @property
    def closes(self) -> bool:
        return min(self.at_zero, self.at_half) + self.gain > 100 * self.rounding

    @property
    def turns(self) -> bool:
        return min(self.at_zero, self.at_half) >= 0

    @property
    def change_points(self) -> tuple[float, ...]:
        return tuple(self.axis + chi for chi, least in ((0, self.at_zero), (math.pi, self.at_half)) if least == 0)

    @property
    def period(self) -> float:
        """After a single change point the linkage is in its other assembly, and needs a second turn to return."""
        return 2 * math.tau if self.turns and len(self.change_points) == 1 else math.tau

    @property
    def ranges(self) -> tuple[Interval, ...]:
        near, far = self._limits()
        if self.at_zero >= 0:
            spans = [ALL_ANGLES if self.turns else (-far, far)]
        else:
            spans = [(near, math.tau - near)] if self.at_half >= 0 else [(near, far), (-far, -near)]
        return tuple((self.axis + low, self.axis + high) for low, high in spans)

    @property
    def centre(self) -> float:
        """The middle of the turn in which the ranges lie."""
        return self.axis + (math.pi if self.at_zero < 0 <= self.at_half else 0.0)

    @property
    def home(self) -> float:
        """Zero, unless that is out of range or near a dead point."""
        first = self.at_zero + self.gain * math.sin(self.axis / 2) ** 2
        second = self.at_half + self.gain * math.cos(self.axis / 2) ** 2
        return 0.0 if min(first, second) > 0.01 * max(first, second) else self.axis + sum(self._limits()) / 2

    def _limits(self) -> Interval:
        near, far = (math.sqrt(max(0.0, -least / self.gain)) for least in (self.at_zero, self.at_half))
        return 2 * math.asin(near), 2 * math.acos(far)


class Roots(NamedTuple):
    status: int
    sine: Jet
    """The factor that vanishes at χ = 0, if either does."""
    cosine: Jet
    margin: float
    transmission: float


@kernel
def _factor(closure: Closure, least: float, wave: Jet) -> tuple[int, Jet]:
    radicand = linear(least, closure.gain, times(wave, wave))
    rounding = select(least < 0.0, min(closure.rounding, -1e-3 * least), -1.0)
    blocked = radicand.value <= rounding
    status = select(blocked, select(radicand.value < -rounding, UNREACHABLE, SINGULAR), OK)
    plain = root(Jet(select(blocked, 1e-60 * closure.gain, radicand.value), radicand.first, radicand.second))
    return status, select(least == 0.0, linear(0.0, math.sqrt(closure.gain), wave), plain)


@kernel
def roots(closure: Closure, half: Track) -> Roots:
    """Both factors, given the unit vector at χ/2. Their ratio is the tangent of half the transmission angle."""
    first_status, sine = _factor(closure, closure.at_zero, half.y)
    second_status, cosine = _factor(closure, closure.at_half, half.x)
    status = max(first_status, second_status)
    across, along = 2.0 * abs(sine.value * cosine.value), abs(sine.value**2 - cosine.value**2)
    margin = select(status == UNREACHABLE, math.nan, across / (closure.at_zero + closure.at_half + closure.gain))
    return Roots(status, sine, cosine, margin, atan2(across, along))
