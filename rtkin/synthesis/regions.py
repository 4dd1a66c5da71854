"""Where a dwell six-bar's fixed pivot can be: Hambartsumiants's regions of existence.

Put the pivot at F = C₀ + ρ u, a distance ρ from the dwell circle's centre along the unit vector u, and let m be the
coupler point measured from C₀. The dyad's transmission angle μ satisfies

    2 ρ r cos μ = r² - |m|² + 2 ρ m·u

so a bound on |cos μ| is linear in ρ, and each ray meets the region in a single interval.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array, checked_length, checked_number, checked_pair
from rtkin.mechanisms.planar import scanning
from rtkin.mechanisms.planar.four_link import FourLink
from rtkin.mechanisms.planar.six_bar import DwellSixBar

_ANGLES = np.linspace(0, math.tau, 1440, endpoint=False)
"""The crank angles at which the coupler curve is sampled, 0.25° apart."""
_CHUNK = 512
"""Directions are processed in groups of this size, to limit the memory."""


class DwellCircle(NamedTuple):
    """The circle that a coupler point approximately follows during a dwell."""

    centre: tuple[float, float]
    radius: float
    dwell: tuple[float, float]
    """The crank angles at the start and the end of the dwell, in rad."""


def checked_base(base: Any) -> FourLink:
    if not isinstance(base, FourLink):
        raise InputError(f"base is {base!r:.60}; it must be a FourBar or a SliderCrank")
    if not base.full_turn or base.period > math.tau:
        raise InputError("the base's crank must turn fully, and repeat its motion with each turn; shorten the crank")
    return base


def circumcentre(a: Any, b: Any, c: Any) -> Any:
    """The centre of the circle through three complex points."""
    u, v = a - b, c - b
    return b + (np.abs(u) ** 2 * v - np.abs(v) ** 2 * u) / (2j * (u.conj() * v).imag)


def dwell_circle(base: FourLink, dwell: tuple[float, float]) -> DwellCircle:
    """Find the circle through the coupler point's positions at the start, the middle and the end of a dwell.

    Args:
        base: A `FourBar` or a `SliderCrank` with a coupler `point`. Its crank must turn fully.
        dwell: The crank angles at the start and the end, in rad. They must rise by less than one turn.

    Returns:
        The circle, with its `centre` (x, y) in the base's frame, its `radius`, and the `dwell`.

    Raises:
        InputError: An argument is invalid, or the three positions are on a straight line.
    """
    start, end = checked_pair("dwell", dwell)
    if not 0 < end - start < math.tau:
        raise InputError("dwell must be two rising crank angles, less than a turn apart")
    first, middle, last = checked_base(base).coupler_point([start, (start + end) / 2, end]) @ [1, 1j]
    if abs(((first - middle).conj() * (last - middle)).imag) <= 1e-12 * abs(last - first) ** 2:
        raise InputError("the coupler point's arc is straight, so it has no circle; move the point or the dwell")
    centre = circumcentre(first, middle, last)
    return DwellCircle((float(centre.real), float(centre.imag)), float(abs(middle - centre)), (start, end))


def ray_bounds(m: np.ndarray, radius: Any, cosine: float) -> tuple[np.ndarray, np.ndarray]:
    """The smallest and the largest ρ that each position allows. `m` is complex, in axes with x along the ray."""
    excess, rounding = radius**2 - m.real**2 - m.imag**2, 1e-14 * radius**2
    low, high = np.zeros(m.shape), np.full(m.shape, np.inf)
    for sign in (1, -1):  # ρ slope ≥ demand
        slope, demand = 2 * (radius * cosine - sign * m.real), sign * excess - rounding
        with np.errstate(divide="ignore", invalid="ignore"):
            bound = demand / slope
        low, high = np.where(slope >= 0, np.fmax(low, bound), low), np.where(slope < 0, np.fmin(high, bound), high)
    return low, high


def winds(curve: np.ndarray) -> np.ndarray:
    """Whether each closed curve encloses the origin. A curve is complex numbers along the last axis."""
    return np.abs(np.angle(np.roll(curve, -1, axis=-1) * curve.conj()).sum(axis=-1)) > math.pi


@dataclass(frozen=True)
class PivotRegions:
    """The regions in which the fixed pivot of a dwell six-bar's output can be.

    The output link reaches from the pivot to the dwell circle's centre. With a pivot in these regions, the crank can
    turn fully, and the output dyad's transmission angle is at least `min_transmission`. Lengths are in the base's unit.

    Raises:
        InputError: The base is not suitable, or `min_transmission` is out of range.
    """

    base: FourLink
    """A `FourBar` or a `SliderCrank` with a coupler `point`. Its crank must turn fully."""
    circle: DwellCircle
    """The result of `dwell_circle`."""
    min_transmission: float = 0.0
    """In rad, from 0 to under π/2. With 0, the only condition is that the links assemble over the whole turn."""

    def __post_init__(self) -> None:
        checked_base(self.base).coupler_point(0.0)
        if not 0 <= checked_number("min_transmission", self.min_transmission) < math.pi / 2:
            raise InputError(f"min_transmission is {self.min_transmission}; it must be from 0 to under π/2")

    def _curve(self, q: ArrayLike) -> np.ndarray:
        return self.base.coupler_point(q) @ [1, 1j] - complex(*self.circle.centre)

    def interval(self, direction: ArrayLike) -> tuple[Any, Any]:
        """Find the allowed distances of the pivot from the circle's centre.

        Args:
            direction: The direction from the centre, in rad. It can be an array.

        Returns:
            The smallest and the largest distance. The largest can be infinite. Both are NaN if none is allowed.
        """
        directions = as_array(direction, "direction", ())
        parts = np.array_split(directions.ravel(), directions.size // _CHUNK + 1)
        low, high = np.hstack([self._limits(np.exp(-1j * part)[:, None]) for part in parts])
        low, high = (np.where(low < high, limit, np.nan).reshape(directions.shape)[()] for limit in (low, high))
        return low, high

    def _limits(self, turns: np.ndarray) -> np.ndarray:
        def allowed(q: np.ndarray) -> np.ndarray:
            low, high = ray_bounds(self._curve(q) * turns, self.circle.radius, math.cos(self.min_transmission))
            return np.array([-low, high])

        limits = []
        for end, coarse in enumerate(allowed(_ANGLES)):
            worst = _ANGLES[coarse.argmin(axis=1)]
            worst = scanning.least_between(lambda q, end=end: allowed(q)[end], worst - _ANGLES[1], worst + _ANGLES[1])  # type: ignore[misc]
            limits.append(np.minimum(allowed(worst[:, None])[end][:, 0], coarse.min(axis=1)))
        return np.array([-limits[0], limits[1]])

    def kind(self, pivot: ArrayLike) -> Any:
        """Find which kind of output a pivot gives.

        Args:
            pivot: A position (x, y) in the base's frame, or an array (..., 2) of them.

        Returns:
            For each pivot, "turning" or "rocking", or "" if it is outside the regions.
        """
        arms = as_array(pivot, "pivot", (2,)) @ [1, 1j] - complex(*self.circle.centre)
        low, high = self.interval(np.angle(arms))
        inside = (low <= np.abs(arms)) & (np.abs(arms) <= high)
        kinds, curve = np.full(np.shape(arms), "", "U7"), self._curve(_ANGLES)
        kinds[inside] = ["turning" if winds(curve - arm) else "rocking" for arm in np.asarray(arms)[inside]]
        return kinds[()]

    def six_bar(self, direction: float, distance: float) -> DwellSixBar:
        """Build the six-bar for a pivot, in the assembly that dwells.

        Args:
            direction: The direction from the circle's centre to the pivot, in rad.
            distance: The distance from the centre to the pivot, which is also the output link's length.

        Returns:
            The linkage, with its home at the middle of the dwell.

        Raises:
            InputError: An argument is invalid, or the links do not assemble.
        """
        arm = checked_length("distance", distance) * np.exp(1j * checked_number("direction", direction))
        home, pivot = sum(self.circle.dwell) / 2, complex(*self.circle.centre) + arm
        m = self._curve(home)
        branch: Any = 1 if ((arm - m).conj() * -m).imag > 0 else -1
        place = (pivot.real, pivot.imag)
        return DwellSixBar(self.base, self.circle.radius, distance, place, branch, dwell=self.circle.dwell, home=home)

    def directions_around(self, direction: float, distance: float) -> tuple[float, float]:
        """Find the arc on which a pivot can move around the circle's centre without leaving its region.

        Args:
            direction: The direction from the centre to a pivot in the region, in rad.
            distance: The pivot's distance from the centre.

        Returns:
            The directions of the arc's two ends, in rad.
        """
        m, r = self._curve(_ANGLES), self.circle.radius

        def inside(directions: np.ndarray) -> np.ndarray:
            along = (m * np.exp(-1j * directions)[..., None]).real
            cosine = ((r * r - np.abs(m) ** 2) / (2 * distance) + along) / r
            return np.abs(cosine).max(axis=-1) <= math.cos(self.min_transmission) - 1e-5

        steps = np.outer([-1, 1], np.linspace(0, math.pi, 361)) + direction
        last = np.maximum(np.argmin(inside(steps), axis=1) - 1, 0)
        low, high = scanning.boundaries(inside, steps[[0, 1], last], steps[[0, 1], last + 1])
        return float(low), float(high)
