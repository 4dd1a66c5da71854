"""The crank angles at which a four-link loop closes, and the square root that selects its assembly.

For the four-bar and the slider-crank alike, the root that separates the two assemblies has two factors:

    √(at_zero + gain sin²(χ/2)) · √(at_half + gain cos²(χ/2))

where χ is the crank angle, counted from the line of symmetry. If `at_zero` or `at_half` is negative, the crank
cannot reach χ = 0 or χ = π. If it is zero, there is a change point. That factor is then a plain sine or cosine. Its
sign changes there, so the linkage passes through smoothly, with no 0/0 in its derivatives.
"""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, select

from ..contract import OK, SINGULAR, UNREACHABLE
from ..trig import atan2
from .jets import Jet, JetVector, linear, root, times

Interval = tuple[float, float]
ALL_ANGLES: Interval = (-math.inf, math.inf)

SAME_LENGTH = 1e-12
"""Sums of lengths count as equal if they differ by less than this fraction of the longest. It allows for rounding."""


class Closure(NamedTuple):
    at_zero: float
    at_half: float
    gain: float
    rounding: float
    """A radicand within this of zero is a dead point, which has a position but no finite velocity."""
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
        """The middle of the 2π interval that contains the ranges."""
        return self.axis + (math.pi if self.at_zero < 0 <= self.at_half else 0.0)

    @property
    def home(self) -> float:
        """The default home: 0, unless that is out of range or near a dead point."""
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
def roots(closure: Closure, half: JetVector) -> Roots:
    """Both factors, given the unit vector at χ/2. Their ratio is the tangent of half the transmission angle."""
    first_status, sine = _factor(closure, closure.at_zero, half.y)
    second_status, cosine = _factor(closure, closure.at_half, half.x)
    status = max(first_status, second_status)
    across, along = 2.0 * abs(sine.value * cosine.value), abs(sine.value**2 - cosine.value**2)
    margin = select(status == UNREACHABLE, math.nan, across / (closure.at_zero + closure.at_half + closure.gain))
    return Roots(status, sine, cosine, margin, atan2(across, along))
