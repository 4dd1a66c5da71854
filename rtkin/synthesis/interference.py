"""Finds links that pass over a pivot or over each other, and an order of layers that prevents collisions."""

import itertools
from typing import NamedTuple

import numpy as np

from rtkin.mechanisms.results import GROUND

from .skeleton import Skeleton

_PIN_REACH = 0.75
"""A link touches a pin within this many link widths of its centre line. A pin is assumed half as wide as a link."""


class Interference(NamedTuple):
    over_pivots: tuple[tuple[str, str], ...]
    """Pairs of a link and a pivot that it passes over."""
    over_links: tuple[tuple[str, str], ...]
    """Pairs of links that overlap at some time, and have no hinge in common."""
    layers: tuple[str, ...] | None
    """An order of layers, from back to front, in which nothing collides. It is None if there is no such order.

    It begins with "ground". It also ends with "ground" if the frame must hold some pivots from the front.
    """

    def messages(self) -> tuple[str, ...]:
        found = [f"the {link} sweeps over pivot {pivot}" for link, pivot in self.over_pivots]
        found += [f"the {first} sweeps over the {second}" for first, second in self.over_links]
        if not found:
            return ()
        if self.layers is None:
            remedy = "No order of layers solves this; bend a link or choose another design"
        else:
            remedy = f"Stacking the links in layers solves this: {', '.join(self.layers)}"
            remedy += ", with the frame on both sides" * (self.layers[-1] == GROUND)
            remedy += ". Each pin must end at the links that it joins" * bool(self.over_pivots)
        return (f"{'; '.join(found)}. {remedy}.",)


def find_interference(skeleton: Skeleton, hinges: np.ndarray, width: float) -> Interference:
    """Check links of this `width`. `hinges` has the skeleton's points at closely spaced samples of the motion."""
    moving = [link for link in skeleton.links if link != GROUND]
    points = dict(zip(skeleton.names, hinges.T, strict=True))

    def touches(link: str, name: str, reach: float) -> bool:
        return any(_passes(points[name], hinges[:, i], hinges[:, j], reach) for i, j in skeleton.bars(link))

    def overlap(first: str, second: str) -> bool:
        near = (touches(a, name, width) for a, b in ((first, second), (second, first)) for name in skeleton.links[b])
        pairs = itertools.product(skeleton.bars(first), skeleton.bars(second))
        return any(near) or any(_cross(*hinges.T[[*one, *other]]) for one, other in pairs)

    over_pivots = tuple(
        (link, pivot)
        for link, pivot in itertools.product(moving, skeleton.pivots)
        if pivot not in skeleton.links[link] and touches(link, pivot, _PIN_REACH * width)
    )
    over_links = tuple(
        (first, second)
        for first, second in itertools.combinations(moving, 2)
        if not set(skeleton.links[first]) & set(skeleton.links[second]) and overlap(first, second)
    )
    return Interference(over_pivots, over_links, _layers(skeleton, moving, over_pivots))


def _passes(point: np.ndarray, start: np.ndarray, end: np.ndarray, reach: float) -> bool:
    """Whether a point comes within `reach` of a bar at a sample, or crosses the bar between two samples."""
    length = abs(end[0] - start[0])
    local = (point - start) * np.exp(-1j * np.angle(end - start))
    beside = (local.real >= 0) & (local.real <= length)
    crossing = (local.imag[:-1] * local.imag[1:] < 0) & (beside[:-1] | beside[1:])
    return bool(crossing.any() or (np.abs(local - np.clip(local.real, 0, length)) <= reach).any())


def _cross(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> bool:
    def straddles(p: np.ndarray, q: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return ((first - p) * (q - p).conj()).imag * ((second - p) * (q - p).conj()).imag < 0

    return bool((straddles(a, b, c, d) & straddles(c, d, a, b)).any())


def _layers(skeleton: Skeleton, moving: list[str], sweeps: tuple[tuple[str, str], ...]) -> tuple[str, ...] | None:
    """Find an order with one link in each layer, or None.

    A link can then collide only with a pin, and only if its layer is between the two links that the pin joins.
    """

    def clear(order: tuple[str, ...], pivot: str, ground: int) -> bool:
        ends = [ground if link == GROUND else order.index(link) for link in skeleton.joined_at(pivot)]
        return not any(min(ends) < order.index(link) < max(ends) for link, swept in sweeps if swept == pivot)

    for sides in ([-1], [-1, len(moving)]):
        for order in itertools.permutations(moving):
            if all(any(clear(order, pivot, side) for side in sides) for pivot in skeleton.pivots):
                return (GROUND, *order, *[GROUND] * (len(sides) - 1))
    return None
