"""Vectorised formulas of the four-bar and the slider-crank, for searching many candidates at once.

A candidate is a row of three lengths, and arrays of angles have one row for each candidate. Every result is checked on
the real mechanism before it is reported.
"""

import itertools
import math
from typing import Any

import numpy as np

from rtkin.mechanisms.planar.four_link import FourBar, FourLink, SliderCrank


def wrapped(angle: Any) -> Any:
    return (angle + math.pi) % math.tau - math.pi


def _columns(lengths: np.ndarray) -> np.ndarray:
    return np.moveaxis(lengths, -1, 0)[..., None]


class Shape:
    """A type of linkage: the four-bar or the slider-crank."""

    names: tuple[str, str, str]
    axis: float
    """The transmission angle depends only on cos(q - axis), where q is the crank angle."""
    angular: bool
    """Whether the output is an angle."""

    def equations(self, q: np.ndarray, output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loop closure equation at each position. It is linear in three coefficients."""
        raise NotImplementedError

    def lengths(self, coefficients: np.ndarray) -> np.ndarray:
        """The lengths for these coefficients. A negative crank or rocker points in the opposite direction."""
        raise NotImplementedError

    def coupler(self, lengths: np.ndarray, crank: np.ndarray, side: Any) -> np.ndarray:
        """The direction of the coupler or the rod, from the crank's direction. Both are complex numbers."""
        raise NotImplementedError

    def output(self, lengths: np.ndarray, q: np.ndarray, side: Any) -> np.ndarray:
        raise NotImplementedError

    def cosine(self, lengths: np.ndarray, crank_cosine: np.ndarray) -> np.ndarray:
        """The cosine of the transmission angle, given cos(q - axis). Beyond ±1, the links do not assemble."""
        raise NotImplementedError

    def ratios(self, lengths: np.ndarray) -> np.ndarray:
        """Every ratio of two lengths that the bound on the link ratio applies to."""
        raise NotImplementedError

    def build(self, lengths: np.ndarray, scale: float) -> FourLink:
        raise NotImplementedError

    def extreme_cosines(self, lengths: np.ndarray, q: np.ndarray, full_turn: bool) -> np.ndarray:
        """The two extremes of `cosine`, over a turn or else over the stroke that covers q."""
        low, high = q.min(axis=-1) - self.axis, q.max(axis=-1) - self.axis
        crank_cosines = []
        for peak in (0, math.pi):
            passes = full_turn | (np.floor((high - peak) / math.tau) * math.tau + peak >= low)
            crank_cosines.append(
                math.cos(peak) * np.where(passes, 1, np.maximum(np.cos(low - peak), np.cos(high - peak)))
            )
        return self.cosine(lengths, np.stack(crank_cosines, axis=-1))


class FourBarShape(Shape):
    """A four-bar whose ground has the length 1."""

    names, axis, angular = ("crank", "coupler", "rocker"), 0.0, True
    _PAIRS = np.array(list(itertools.permutations(range(4), 2))).T

    def equations(self, q: np.ndarray, output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Freudenstein's equation."""
        return np.stack([np.cos(output), -np.cos(q), np.ones_like(q)], axis=-1), np.cos(q - output)

    def lengths(self, coefficients: np.ndarray) -> np.ndarray:
        crank, rocker = 1 / coefficients[..., 0], 1 / coefficients[..., 1]
        coupler = np.sqrt(crank**2 + rocker**2 + 1 - 2 * crank * rocker * coefficients[..., 2])
        return np.stack([crank, coupler, rocker], axis=-1)

    def coupler(self, lengths: np.ndarray, crank: np.ndarray, side: Any) -> np.ndarray:
        a, b, c = _columns(lengths)
        span = 1 - a * crank
        distance = np.abs(span)
        cosine = np.clip((b * b - c * c + distance**2) / (2 * b * distance), -1, 1)
        return span / distance * (cosine + 1j * side * np.sqrt(1 - cosine**2))

    def output(self, lengths: np.ndarray, q: np.ndarray, side: Any) -> np.ndarray:
        (a, b, _), crank = _columns(lengths), np.exp(1j * q)
        return np.angle(a * crank + b * self.coupler(lengths, crank, side) - 1)

    def cosine(self, lengths: np.ndarray, crank_cosine: np.ndarray) -> np.ndarray:
        a, b, c = _columns(lengths)
        return (b * b + c * c - 1 - a * a + 2 * a * crank_cosine) / (2 * b * c)

    def ratios(self, lengths: np.ndarray) -> np.ndarray:
        links = np.abs(np.concatenate([np.ones_like(lengths[..., :1]), lengths], axis=-1))
        return links[..., self._PAIRS[0]] / links[..., self._PAIRS[1]]

    def build(self, lengths: np.ndarray, scale: float) -> FourLink:
        return FourBar(scale, *(scale * lengths))


class SliderShape(Shape):
    names, axis, angular = ("crank", "rod", "offset"), math.pi / 2, False

    def equations(self, q: np.ndarray, output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.stack([2 * output * np.cos(q), 2 * np.sin(q), np.ones_like(q)], axis=-1), output**2

    def lengths(self, coefficients: np.ndarray) -> np.ndarray:
        crank, offset = coefficients[..., 0], coefficients[..., 1] / coefficients[..., 0]
        return np.stack([crank, np.sqrt(coefficients[..., 2] + crank**2 + offset**2), offset], axis=-1)

    def coupler(self, lengths: np.ndarray, crank: np.ndarray, side: Any) -> np.ndarray:
        sine = np.clip(self.cosine(lengths, crank.imag), -1, 1)
        return side * np.sqrt(1 - sine**2) + 1j * sine

    def output(self, lengths: np.ndarray, q: np.ndarray, side: Any) -> np.ndarray:
        crank, rod, offset = _columns(lengths)
        return crank * np.cos(q) + side * np.sqrt(np.maximum(rod**2 - (offset - crank * np.sin(q)) ** 2, 0))

    def cosine(self, lengths: np.ndarray, crank_cosine: np.ndarray) -> np.ndarray:
        crank, rod, offset = _columns(lengths)
        return (offset - crank * crank_cosine) / rod

    def ratios(self, lengths: np.ndarray) -> np.ndarray:
        return np.abs(lengths[..., [0, 1, 2, 2]] / lengths[..., [1, 0, 0, 1]])

    def build(self, lengths: np.ndarray, scale: float) -> FourLink:
        return SliderCrank(*(scale * lengths))


FOUR_BAR = FourBarShape()
SLIDER_CRANK = SliderShape()


def shape_of(linkage: FourLink) -> tuple[Shape, np.ndarray, float]:
    """A linkage's shape, its three lengths, and their unit: the ground, or a slider-crank's crank."""
    shape, unit = (FOUR_BAR, linkage.ground) if isinstance(linkage, FourBar) else (SLIDER_CRANK, linkage.crank)
    return shape, np.array([getattr(linkage, name) for name in shape.names]) / unit, unit
