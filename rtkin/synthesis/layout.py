"""Regions for the pivots, and keep-out zones for the links. Points are complex numbers in the task's frame."""

import cmath
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array, checked_length, checked_number, checked_pair
from rtkin.mechanisms.results import GROUND

from .checks import EXACT_TOLERANCE, LENGTH
from .design import Defect
from .layout_kernels import PER_PIVOT, Table, fill_slacks
from .skeleton import Skeleton

MAX_CORNERS = 16
MAX_ZONES = 16
"""This limit and `MAX_CORNERS` bound the search time, since each bar is checked against each edge of each zone."""
SEARCH_CLEARANCE = 2e-3
"""Searches keep this distance from a zone, relative to the task's size. It allows for motion between their samples."""
_EXTRA_TRAVEL = np.radians(np.linspace(0, 10, 201))
"""The crank angles beyond the stroke that are checked against the zones. A rig allows up to 10° of extra travel."""
_PLACEMENTS = 6
"""The most placements that are tried. Each one costs a whole search."""
_REGION_FORMS = "a point (x, y), two opposite corners of a rectangle, a convex polygon, or a centre and a radius"


class Region(NamedTuple):
    """A convex polygon, enlarged by a radius. One corner gives a point or a circle, and two corners give a line."""

    corners: np.ndarray
    radius: float = 0.0

    @classmethod
    def read(cls, name: str, value: Any) -> Self:
        if isinstance(value, Mapping):
            if set(value) != {"centre", "radius"}:
                raise InputError(f"{name} has the keys {list(value)!r:.60}; a circle has a centre and a radius")
            centre = complex(*checked_pair(f"{name}.centre", value["centre"]))
            return cls(np.array([centre]), checked_length(f"{name}.radius", value["radius"]))
        rows = np.atleast_2d(as_array(value, name, ()))
        if rows.ndim != 2 or rows.shape[1] != 2 or not 1 <= len(rows) <= MAX_CORNERS + 1:
            raise InputError(
                f"{name} has the shape {rows.shape}; give {_REGION_FORMS}, with {MAX_CORNERS} corners at most"
            )
        if not (np.abs(rows) < 1e9).all():
            raise InputError(f"{name} is not finite, or far too large")
        if len(rows) == 2:
            (left, bottom), (right, top) = np.sort(rows, axis=0)
            rows = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
        corners = rows @ [1, 1j]
        corners = corners[corners != np.roll(corners, 1)] if np.ptp(rows, axis=0).any() else corners[:1]
        if len(corners) > 2:
            edges = np.roll(corners, -1) - corners
            turns = np.angle(edges / np.roll(edges, 1))
            if abs(np.abs(turns).sum() - math.tau) > 1e-6 or abs(abs(turns.sum()) - math.tau) > 1e-6:
                raise InputError(f"{name} is not convex; list its corners in order, or split a zone into convex parts")
            if np.abs(turns).max() > math.pi - 1e-9:
                raise InputError(f"{name} has all its corners on one line; for a line, give its ends as [a, b, a]")
            corners = corners if turns.sum() > 0 else corners[::-1]
        return cls(corners)

    @property
    def is_point_or_line(self) -> bool:
        """Whether it has no area. Random samples never hit such a region, so it needs special handling."""
        return len(self.corners) <= 2 and not self.radius

    def nearest(self, points: Any, inset: float = 0.0) -> np.ndarray:
        """The nearest point of the region to each point.

        The result for an outside point is moved towards the region's centre by the fraction `inset`.
        """
        points = np.asarray(points, dtype=complex)
        edges, offsets = np.roll(self.corners, -1) - self.corners, points[..., None] - self.corners
        local = offsets * edges.conj()
        gaps = offsets - edges * np.clip(local.real / np.maximum(np.abs(edges) ** 2, 1e-300), 0, 1)
        gap = np.take_along_axis(gaps, np.abs(gaps).argmin(axis=-1)[..., None], axis=-1)[..., 0]
        outside = (np.abs(gap) > self.radius) & ((len(edges) < 3) | (local.imag < 0).any(axis=-1))
        edge = points - gap * (1 - self.radius / np.maximum(np.abs(gap), max(self.radius, 1e-300)))
        return np.where(outside, edge + inset * (self.corners.mean() - edge), points)

    def random_points(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Random points in the region."""
        corners = np.column_stack([self.corners.real, self.corners.imag])
        low, high = corners.min(axis=0) - self.radius, corners.max(axis=0) + self.radius
        return self.nearest(random.uniform(low, high, (count, 2)) @ [1, 1j], 1e-3)

    def places(self, count: int) -> np.ndarray:
        """The region's centre, followed by other points in it."""
        return np.append(self.corners.mean(), self.random_points(np.random.default_rng(0), count - 1))


def check_arguments(pivots: Any, keep_out: Any, link_width: float) -> tuple[Mapping[str, Any], Any]:
    """Check the types and the limits. Return the pivots and the zones, with None replaced by an empty container."""
    if not isinstance(pivots := {} if pivots is None else pivots, Mapping):
        raise InputError(f'pivots is {pivots!r:.60}; give a point or a region for each, such as {{"A": (0, 0)}}')
    if not isinstance(keep_out := () if keep_out is None else keep_out, Sequence | np.ndarray):
        raise InputError(f"keep_out is {keep_out!r:.60}; give a list of zones")
    if len(keep_out) > MAX_ZONES:
        raise InputError(f"keep_out has {len(keep_out)} zones; give {MAX_ZONES} at most")
    if checked_number("link_width", link_width) < 0:
        raise InputError(f"link_width is {link_width}; it must not be negative")
    return pivots, keep_out


@dataclass(frozen=True, eq=False)
class Layout:
    pivots: dict[str, Region]
    zones: tuple[Region, ...]
    link_width: float

    @classmethod
    def read(cls, pivots: Mapping[str, Any] | None, keep_out: Sequence[Any] | None, link_width: float) -> Self:
        pivots, keep_out = check_arguments(pivots, keep_out, link_width)
        zones = tuple(Region.read(f"keep_out[{i}]", zone) for i, zone in enumerate(keep_out))
        for i, zone in enumerate(zones):
            if zone.is_point_or_line:
                raise InputError(f"keep_out[{i}] has no area; a list of one rectangle is [[(x, y), (x, y)]]")
        return cls({name: Region.read(f"pivots.{name}", value) for name, value in pivots.items()}, zones, link_width)

    def __bool__(self) -> bool:
        return bool(self.pivots or self.zones)

    def has_point_or_line(self, names: str) -> bool:
        """Whether any of these pivots is constrained to a point or a line."""
        return any(region.is_point_or_line for name, region in self.pivots.items() if name in names)

    def check_names(self, names: str) -> None:
        for name in self.pivots:
            if name not in list(names):
                raise InputError(f"pivots: {name!r:.60} is unknown; this linkage has {', '.join(names)}")

    def table(self, skeleton: Skeleton, size: float, clearance: float = SEARCH_CLEARANCE) -> Table:
        named = {name: region for name, region in self.pivots.items() if name in skeleton.names}
        regions = [*named.values(), *self.zones]
        corners = np.zeros((len(regions), MAX_CORNERS + 1), complex)
        for row, region in zip(corners, regions, strict=True):
            row[: len(region.corners)] = region.corners
        radii = np.array([region.radius for region in regions], float)
        radii[len(named) :] += self.link_width / 2 + clearance * size
        counts = np.array([len(region.corners) for region in regions], np.int64)
        pivots = np.array([skeleton.names.index(name) for name in named], np.int64)
        return Table(corners, counts, radii, pivots, np.array(skeleton.bars(), np.int64), float(size))

    def clearances(self, skeleton: Skeleton, hinges: np.ndarray) -> np.ndarray:
        """The smallest distance of each bar from each zone, for rows of motions. The shape is (rows, zones, bars)."""
        table = self.table(skeleton, 1.0, 0.0)
        found = slack(table, hinges)[:, PER_PIVOT * len(table.pivots) :]
        return found.reshape(len(hinges), len(self.zones), len(table.bars))

    def defects(self, skeleton: Skeleton, hinges: np.ndarray, size: float) -> Iterator[Defect]:
        """The violated constraints.

        `hinges` has one linkage's points at its first position, and then over its motion.
        """
        for name, place in zip(skeleton.names, hinges[0], strict=True):
            if (
                name in self.pivots
                and (outside := abs(self.pivots[name].nearest(place) - place)) > EXACT_TOLERANCE * size
            ):
                kind = "fixed" if name in skeleton.links[GROUND] else "moving"
                where = "from the required position" if self.pivots[name].is_point_or_line else "outside the region"
                message = f"a {kind} pivot lies {LENGTH.show(outside)} {where} of {name}"
                yield Defect("region", message, outside / (size + outside))
        owners = [link for link in list(skeleton.links)[1:] for _ in skeleton.bars(link)]
        for zone, clearance in enumerate(self.clearances(skeleton, hinges[None])[0] if self.zones else ()):
            if (depth := -clearance.min()) > 0:
                message = f"the {owners[clearance.argmin()]} goes {LENGTH.show(depth)} into keep_out[{zone}]"
                yield Defect("keep_out", message, depth / (size + depth))

    def ground_length(self) -> float | None:
        """The distance between A and D, if both are fixed points."""
        ends = [self.pivots.get(name) for name in "AD"]
        places = [end.corners[0] for end in ends if end and end.is_point_or_line and len(end.corners) == 1]
        return float(abs(places[1] - places[0])) if len(places) == 2 else None

    def placements(self, ground: float | None) -> list[tuple[complex, complex]]:
        """Positions of A and directions of the ground to try, for a task that does not place its linkage itself.

        A is at the origin and the ground is along +X, unless A or D has a region.
        """
        a, d = self.pivots.get("A"), self.pivots.get("D") if ground else None
        if not (d and ground):
            return _distinct(a.places(_PLACEMENTS) if a else np.zeros(1), np.ones(_PLACEMENTS))
        ends = d.places(200)
        if not a:
            return _distinct(ends - ground, np.ones(len(ends)))
        origins = a.places(200)
        for _ in range(300):  # alternating projections, between the two regions and the ground's length
            ends = d.nearest(origins + ground * np.exp(1j * np.angle(ends - origins)), 1e-3)
            origins = a.nearest(ends - ground * np.exp(1j * np.angle(ends - origins)), 1e-3)
        turns = np.exp(1j * np.angle(ends - origins))
        deviations = np.abs(d.nearest(origins + ground * turns) - origins - ground * turns)
        fitting = deviations <= max(deviations.min(), 1e-9 * ground)
        return _distinct(origins[fitting], turns[fitting])


def _distinct(origins: np.ndarray, turns: np.ndarray) -> list[tuple[complex, complex]]:
    kept: list[tuple[complex, complex]] = []
    for origin, turn in zip(origins.tolist(), turns.tolist(), strict=False):
        if not any(cmath.isclose(origin, a, rel_tol=1e-6) and cmath.isclose(turn, b, rel_tol=1e-6) for a, b in kept):
            kept.append((complex(origin), complex(turn)))
    return kept[:_PLACEMENTS]


def clear_range(q: np.ndarray, limits: tuple[float, float], clearance: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The range of crank angles around the stroke `q` with a `clearance` of 0 or more, up to the extra travel."""
    ends = np.clip([q.min() - _EXTRA_TRAVEL, q.max() + _EXTRA_TRAVEL], *limits)
    clear = np.logical_and.accumulate(clearance(ends.ravel()).reshape(2, -1) >= 0, axis=1).sum(axis=1)
    return tuple(ends[[0, 1], np.maximum(clear - 1, 0)].tolist())


def slack_count(table: Table) -> int:
    return PER_PIVOT * len(table.pivots) + (len(table.counts) - len(table.pivots)) * len(table.bars)


def slack(table: Table, hinges: np.ndarray) -> np.ndarray:
    """For rows of motions, values that are negative where a constraint is violated, relative to the task's size."""
    out = np.empty((len(hinges), slack_count(table)))
    fill_slacks(table, np.ascontiguousarray(hinges, dtype=complex), out)
    return out
