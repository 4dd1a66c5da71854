"""Charting a six-bar's cycle for its kernels: where it assembles, its change points, and its monotonic pieces."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rtkin.errors import InputError

from . import scanning
from .closure import ALL_ANGLES, Interval
from .four_link import FourLink
from .linkage import Point, Travel
from .six_bar_kernels import CROSSING_REACH, MAX_CROSSINGS, MAX_PIECES, Chart, Crossing, Piece

_TOUCHING = 1e-11
"""A dyad that comes this near to lining up, as a part of its length, passes a change point."""


class Reach(NamedTuple):
    """The dyad, and the coupler curve that it has to reach."""

    base: FourLink
    pivot: Point
    connector: float
    output: float

    def span(self, q: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.base.coupler_point(q, errors="nan") - self.pivot, axis=-1)

    def room(self, q: np.ndarray) -> np.ndarray:
        """How far the dyad is from lining up, as a part of its length. Negative or NaN where it cannot reach."""
        span, length = self.span(q), self.connector + self.output
        return np.minimum(length - span, span - abs(self.connector - self.output)) / length

    def crossing(self, crank: float) -> Crossing:
        """Fit the root from either side of a change point, where it is still accurate."""
        past = 3 * CROSSING_REACH * np.polynomial.chebyshev.chebpts1(8)
        squared = self.span(crank + past) ** 2
        radicand = ((self.connector + self.output) ** 2 - squared) * (squared - (self.connector - self.output) ** 2)
        if not (radicand > 0).all():
            raise InputError("the dyad lines up over a whole stretch of the crank's travel; move the pivot")
        return Crossing(crank, tuple(np.polyfit(past, -np.sign(past) * np.sqrt(radicand), 7)))


def survey(reach: Reach, branch: int, home: float | None) -> tuple[Travel, Chart]:
    """Where the crank can go, and a chart that lacks only its pieces."""
    start, period = _window(reach), reach.base.period
    angles = scanning.grid(start, start + period)
    dips, peaks = scanning.minima(reach.room, angles), scanning.minima(lambda q: -reach.room(q), angles)
    touches = dips[np.abs(reach.room(dips)) <= _TOUCHING]
    angles = np.sort(np.concatenate([angles, dips, peaks]))
    angles = angles[(np.abs(angles[:, None] - touches) > 1e-3).all(axis=1)]
    room = np.nan_to_num(reach.room(angles), nan=-1.0)
    if room.max() <= _TOUCHING:
        raise InputError("the dyad cannot reach the coupler curve; move the pivot, or change connector or output")

    limits = scanning.changes(lambda q: reach.room(q) >= 0, angles).tolist()
    ranges = tuple(zip(limits[::2], limits[1::2], strict=True)) or (ALL_ANGLES,)
    if not limits and len(touches) % 2:
        touches, period = np.append(touches, touches + period), 2 * period
    if len(touches) > MAX_CROSSINGS:
        raise InputError(f"the dyad lines up at more than {MAX_CROSSINGS} crank angles; move the pivot")

    clearance = np.minimum(room, np.nan_to_num(reach.base.transmission_angle(angles, errors="nan")))
    usual = reach.base.home
    default = usual if reach.room(np.array(usual)) > 0.2 * room.max() else float(angles[clearance.argmax()])
    passed = np.sum(touches - start < ((default if home is None else home) - start) % period)
    chart = Chart(start=start, period=period, turns=not limits, side=branch * (-1) ** passed)
    chart.data["pieces"]["start"] = chart.data["crossings"]["crank"] = math.inf
    chart.data["crossings"][: len(touches)] = [reach.crossing(crank) for crank in touches]
    return Travel(ranges, period, _change_points(reach, touches, ranges, chart), default), chart


def _window(reach: Reach) -> float:
    """Where a period is to start: at an angle that is out of reach if there is one, or else far from any limit."""
    if not reach.base.full_turn:
        limits = np.array(reach.base.input_ranges)
        return float(limits.min() + limits.max()) / 2 - math.pi
    angles = scanning.grid(-reach.base.period - 0.01, 0.01)
    angles = np.append(angles, scanning.minima(reach.room, angles))
    room = reach.room(angles)
    return float(angles[room.argmin() if room.min() < -_TOUCHING else room.argmax()])


def _change_points(reach: Reach, touches: np.ndarray, ranges: tuple[Interval, ...], chart: Chart) -> tuple[float, ...]:
    turns = math.tau * np.arange(round(chart.period / math.tau))
    of_base = (np.add.outer(reach.base.change_points, turns).ravel() - chart.start) % chart.period + chart.start
    found = [q for q in np.append(touches, of_base).tolist() if any(low < q < high for low, high in ranges)]
    return tuple(sorted((q + 1e-6) % chart.period - 1e-6 if chart.turns else q for q in found))


def trace(forward: scanning.Function, low: float, high: float, reversals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Crank angles and the unwrapped output, in steps that are short in both."""
    angles = np.union1d(scanning.grid(low, high), reversals)
    for _ in range(30):
        outputs = np.unwrap(forward(angles))
        [long] = np.nonzero(np.abs(np.diff(outputs)) > 0.2)
        if not len(long):
            return angles, outputs
        angles = np.union1d(angles, (angles[long] + angles[long + 1]) / 2)
    raise InputError("the coupler point passes through the pivot, where the output is undefined; move the pivot")


def pieces(angles: np.ndarray, outputs: np.ndarray, reversals: np.ndarray, span: Interval) -> list[Piece]:
    """Cut a trace at each reversal, and wherever the output has gone on for nearly half a turn."""
    cuts = [0]
    for end in [*np.searchsorted(angles, reversals), len(angles) - 1]:
        while (far := np.abs(outputs[cuts[-1] : end + 1] - outputs[cuts[-1]]) > 3.0).any():
            cuts.append(cuts[-1] + int(far.argmax()) - 1)
        cuts.append(end)
    period = angles[-1] - angles[0]
    cyclic = span == ALL_ANGLES and len(reversals)
    outer = (reversals[-1] - period, reversals[0] + period) if cyclic else np.clip(span, -1e300, 1e300)
    ends = np.concatenate([outer[:1], reversals, outer[1:]])
    return [
        Piece(angles[i], angles[k], outputs[i], outputs[k], *span, *ends[np.searchsorted(ends, angles[k]) - 1 :][:2])
        for i, k in itertools.pairwise(cuts)
        if i < k
    ]


def store(chart: Chart, found: list[Piece]) -> None:
    if len(found) > MAX_PIECES:
        raise InputError("the output barely moves, and its direction is lost in rounding; move the coupler point")
    chart.data["pieces"][: len(found)] = found
    chart.drift = chart.turns * math.tau * round((found[-1].last - found[0].first) / math.tau)
