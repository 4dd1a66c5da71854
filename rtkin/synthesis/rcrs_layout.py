"""The region of an RCRS's fixed ball, and the keep-out zones for its links. Regions are boxes and spheres."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array, checked_length

from .checks import EXACT_TOLERANCE, LENGTH
from .design import Defect
from .layout import check_arguments

_BAR_FRACTIONS = np.linspace(0, 1, 65)[:, None]
"""The fractions of a bar's length at which it is sampled.

Half the sample spacing is subtracted from the clearance, so the clearance is never overestimated.
"""
_BAR_LINKS = ("crank", "crank", "coupler", "coupler", "rocker")
"""The link of each bar that `bars_of` returns."""


class Solid(NamedTuple):
    """A box, enlarged by a radius."""

    low: np.ndarray
    high: np.ndarray
    radius: float = 0.0

    @classmethod
    def read(cls, name: str, value: Any) -> Self:
        radius = 0.0
        if isinstance(value, Mapping) and set(value) == {"centre", "radius"}:
            value, radius = value["centre"], checked_length(f"{name}.radius", value["radius"])
        rows = np.empty(0) if isinstance(value, Mapping) else np.atleast_2d(as_array(value, name, ()))
        if rows.shape not in ((1, 3), (2, 3)) or not (np.abs(rows) < 1e9).all():
            raise InputError(
                f"{name} must be a point (x, y, z), two opposite corners of a box, or a centre and a radius"
            )
        return cls(rows.min(axis=0), rows.max(axis=0), radius)

    @property
    def is_point(self) -> bool:
        return not self.radius and bool((self.low == self.high).all())

    def distance(self, points: np.ndarray) -> np.ndarray:
        """The signed distance of each point from the surface. It is negative inside."""
        beyond = np.maximum(self.low - points, points - self.high)
        return np.linalg.norm(np.maximum(beyond, 0), axis=-1) + np.minimum(beyond.max(axis=-1), 0) - self.radius


class SpatialLayout(NamedTuple):
    ball: Solid | None
    zones: tuple[Solid, ...]
    link_width: float

    @classmethod
    def read(cls, pivots: Mapping[str, Any] | None, keep_out: Sequence[Any] | None, link_width: float) -> Self:
        pivots, keep_out = check_arguments(pivots, keep_out, link_width)
        if others := [name for name in pivots if name != "K"]:
            raise InputError(f"pivots: {others[0]!r:.60} is unknown; an RCRS has K, its fixed ball")
        ball = Solid.read("pivots.K", pivots["K"]) if pivots else None
        if ball and not (ball.is_point or ball.radius or (ball.low < ball.high).all()):
            raise InputError("pivots.K is flat; give a point, or a box with some thickness")
        zones = tuple(Solid.read(f"keep_out[{i}]", zone) for i, zone in enumerate(keep_out))
        if any(zone.is_point for zone in zones):
            raise InputError("keep_out has a zone that is only a point; a list of one box is [[(x, y, z), (x, y, z)]]")
        return cls(ball, zones, link_width)

    def outside(self, centres: np.ndarray) -> np.ndarray:
        """The distance of each of these positions of K from its region."""
        return np.maximum(self.ball.distance(centres), 0) if self.ball else np.zeros(centres.shape[:-1])

    def clearances(self, bars: np.ndarray) -> np.ndarray:
        """The distance of each bar (..., 2, 3) from each zone. The zones are along a new first axis."""
        start, end = bars[..., :1, :], bars[..., 1:, :]
        reach = self.link_width / 2 + np.linalg.norm(end - start, axis=-1)[..., 0] * _BAR_FRACTIONS[1] / 2
        return np.array(
            [zone.distance(start + (end - start) * _BAR_FRACTIONS).min(axis=-1) - reach for zone in self.zones]
        )

    def defects(self, centre: np.ndarray, bars: np.ndarray, size: float) -> Iterator[Defect]:
        if (outside := float(self.outside(centre))) > EXACT_TOLERANCE * size:
            message = f"a fixed pivot lies {LENGTH.show(outside)} outside the region of K"
            yield Defect("region", message, outside / (size + outside))
        for zone, clearance in enumerate(self.clearances(bars)):
            if (depth := -np.nanmin(clearance)) > 0:
                link = _BAR_LINKS[np.nanargmin(clearance) % len(_BAR_LINKS)]
                message = f"the {link} goes {LENGTH.show(depth)} into keep_out[{zone}]"
                yield Defect("keep_out", message, depth / (size + depth))


def bars_of(
    shape: np.ndarray, rocker: np.ndarray, crank: np.ndarray, turn: np.ndarray, slide: np.ndarray
) -> np.ndarray:
    """The ends of each bar at each pose: the crank's arm and its rod along u, the coupler's two, and the rocker."""
    (h, b, beta, phi), s, c = shape, np.sin(crank), np.cos(crank)
    u = np.column_stack([np.sin(beta) * s, np.full(len(s), np.cos(beta)), np.sin(beta) * c])
    arm = np.column_stack([c, 0 * c, -s])
    w = np.cos(turn)[:, None] * arm + np.sin(turn)[:, None] * np.cross(u, arm)
    sleeve = h * arm + slide[:, None] * u
    foot = sleeve + b * w
    hinge = foot + rocker[0] * (u * np.cos(phi) + np.cross(w, u) * np.sin(phi))
    rod = [h * arm + end * u for end in (np.nanmin(slide, initial=0), np.nanmax(slide, initial=0))]
    ends = [(0 * arm, h * arm), rod, (sleeve, foot), (foot, hinge), (hinge, 0 * hinge + rocker[1:4])]
    return np.moveaxis(np.array(ends), 2, 0)
