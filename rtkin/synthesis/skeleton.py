"""The skeleton diagram of a planar linkage: hinges and bars, for constraints, interference and torque estimates.

Points are complex numbers in the task's frame. Hinges are named by letters, as in the pictures.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from rtkin.mechanisms.results import GROUND

from .shapes import Shape


class Skeleton(NamedTuple):
    names: str
    """A letter for each point. All are hinges, except the guided point P."""
    links: dict[str, str]
    """The points that each link carries. A bar joins every two points of a moving link."""
    payload: tuple[str, str]
    """The link that carries the payload, and the point at which it sits."""

    def bars(self, link: str | None = None) -> list[tuple[int, int]]:
        """Pairs of indices into `names`, for one link or for all moving links."""
        chosen = [self.links[link]] if link else [points for name, points in self.links.items() if name != GROUND]
        pairs = [(a, b) for points in chosen for i, a in enumerate(points) for b in points[i + 1 :] or a * (not i)]
        return [(self.names.index(a), self.names.index(b)) for a, b in pairs]

    def joined_at(self, name: str) -> list[str]:
        return [link for link, points in self.links.items() if name in points]

    @property
    def pivots(self) -> str:
        return "".join(name for name in self.names if len(self.joined_at(name)) > 1)


def loop_skeleton(slider: bool, point: str = "") -> Skeleton:
    """A four-bar or a slider-crank, whose floating link may carry a named point."""
    if slider:
        links = {GROUND: "A", "crank": "AB", "rod": "BC" + point, "slider": "C"}
        return Skeleton("ABC" + point, links, ("rod", point) if point else ("slider", "C"))
    links = {GROUND: "AD", "crank": "AB", "coupler": "BC" + point, "rocker": "DC"}
    return Skeleton("ABCD" + point, links, ("coupler", point) if point else ("rocker", "C"))


def dwell_skeleton(slider: bool) -> Skeleton:
    base = loop_skeleton(slider, "M")
    links = {**base.links, GROUND: base.links[GROUND] + "F", "connector": "ME", "output": "FE"}
    return Skeleton(base.names + "EF", links, ("output", "E"))


class Candidates(Protocol):
    """A batch of linkages of one type, with one row for each."""

    @property
    def skeleton(self) -> Skeleton: ...

    @property
    def q(self) -> np.ndarray:
        """The crank angles at the prescribed positions."""

    def hinges(self, q: np.ndarray) -> np.ndarray:
        """The skeleton's points at rows of crank angles, with the shape (rows, angles, points)."""


class Loops(NamedTuple):
    """A batch of four-bars or slider-cranks.

    `lengths` and `q` have one row for each. The other fields are columns or single numbers. `side` is the assembly, ±1.
    """

    shape: Shape
    lengths: np.ndarray
    side: Any
    q: np.ndarray
    origin: Any
    ground: Any
    """The vector in the task's frame that is one unit along the mechanism's X axis."""
    point: Any = None
    """The guided point in the floating link's frame, in the same unit as `lengths`."""

    @property
    def skeleton(self) -> Skeleton:
        return loop_skeleton(not self.shape.angular, "" if self.point is None else "P")

    def hinges(self, q: np.ndarray) -> np.ndarray:
        crank = np.exp(1j * q)
        b, along = self.lengths[:, :1] * crank, self.shape.coupler(self.lengths, crank, self.side)
        points = [0, b, b + self.lengths[:, 1:2] * along, *([1] if self.shape.angular else [])]
        points += [] if self.point is None else [b + self.point * along]
        return np.stack(np.broadcast_arrays(*(self.origin + self.ground * point for point in points)), axis=-1)


def sweep(q: np.ndarray, full_turn: bool, samples: int) -> np.ndarray:
    """For rows of prescribed crank angles: the first of them, then angles that cover a turn or the stroke."""
    first = q[..., :1]
    low, width = (first, math.tau) if full_turn else (q.min(axis=-1, keepdims=True), np.ptp(q, axis=-1, keepdims=True))
    return np.concatenate([first, low + width * np.linspace(0, 1, samples)], axis=-1)


def circle_intersection(start: Any, end: Any, first: Any, second: Any, side: Any) -> Any:
    """The point at the distances `first` from `start` and `second` from `end`.

    For a `side` of +1, it is on the left.
    """
    span = np.abs(end - start)
    cosine = np.clip((first**2 - second**2 + span**2) / (2 * first * span), -1, 1)
    return start + first * (end - start) / span * (cosine + 1j * side * np.sqrt(1 - cosine**2))
