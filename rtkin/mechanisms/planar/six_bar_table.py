"""Builds the table that a six-bar's kernels need: its ranges, its change points and its monotonic pieces."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rtkin.errors import InputError

from . import scanning
from .closure import ALL_ANGLES, Interval
from .four_link import FourLink
from .linkage import CrankRanges, Point
from .six_bar_kernels import CHANGE_POINT_RADIUS, MAX_CHANGE_POINTS, MAX_PIECES, ChangePoint, CycleTable, Piece

_COLLINEAR = 1e-11
"""A dyad that is this close to collinear, as a fraction of its length, is at a change point. It allows for rounding."""


class DyadAnalysis(NamedTuple):
    """The dyad, and the coupler curve that it has to reach."""

    base: FourLink
    pivot: Point
    connector: float
    output: float

    def span(self, q: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.base.coupler_point(q, errors="nan") - self.pivot, axis=-1)

    def closure_margin(self, q: np.ndarray) -> np.ndarray:
        """How far the dyad is from collinear, as a fraction of its length. Negative or NaN where it cannot close."""
        span, length = self.span(q), self.connector + self.output
        return np.minimum(length - span, span - abs(self.connector - self.output)) / length

    def crossing(self, crank: float) -> ChangePoint:
        """Fit a polynomial to the square root on both sides of a change point, where it is still accurate."""
        past = 3 * CHANGE_POINT_RADIUS * np.polynomial.chebyshev.chebpts1(8)
        squared = self.span(crank + past) ** 2
        radicand = ((self.connector + self.output) ** 2 - squared) * (squared - (self.connector - self.output) ** 2)
        if not (radicand > 0).all():
            raise InputError(
                "the connector and the output link are collinear over a range of crank angles; move the pivot"
            )
        return ChangePoint(crank, tuple(np.polyfit(past, -np.sign(past) * np.sqrt(radicand), 7)))


def analyse_cycle(analysis: DyadAnalysis, branch: int, home: float | None) -> tuple[CrankRanges, CycleTable]:
    """Return the crank's ranges, and a table whose pieces are not yet filled in."""
    start, period = _period_start(analysis), analysis.base.period
    angles = scanning.grid(start, start + period)
    dips, peaks = (
        scanning.minima(analysis.closure_margin, angles),
        scanning.minima(lambda q: -analysis.closure_margin(q), angles),
    )
    touches = dips[np.abs(analysis.closure_margin(dips)) <= _COLLINEAR]
    angles = np.sort(np.concatenate([angles, dips, peaks]))
    angles = angles[(np.abs(angles[:, None] - touches) > 1e-3).all(axis=1)]
    closure_margin = np.nan_to_num(analysis.closure_margin(angles), nan=-1.0)
    if closure_margin.max() <= _COLLINEAR:
        raise InputError("the dyad cannot reach the coupler curve; move the pivot, or change connector or output")

    limits = scanning.changes(lambda q: analysis.closure_margin(q) >= 0, angles).tolist()
    ranges = tuple(zip(limits[::2], limits[1::2], strict=True)) or (ALL_ANGLES,)
    if not limits and len(touches) % 2:
        touches, period = np.append(touches, touches + period), 2 * period
    if len(touches) > MAX_CHANGE_POINTS:
        raise InputError(f"the dyad has more than {MAX_CHANGE_POINTS} change points; move the pivot")

    clearance = np.minimum(closure_margin, np.nan_to_num(analysis.base.transmission_angle(angles, errors="nan")))
    usual = analysis.base.home
    default = (
        usual
        if analysis.closure_margin(np.array(usual)) > 0.2 * closure_margin.max()
        else float(angles[clearance.argmax()])
    )
    passed = np.sum(touches - start < ((default if home is None else home) - start) % period)
    table = CycleTable(start=start, period=period, turns=not limits, side=branch * (-1) ** passed)
    table.data["pieces"]["start"] = table.data["crossings"]["crank"] = math.inf
    table.data["crossings"][: len(touches)] = [analysis.crossing(crank) for crank in touches]
    return CrankRanges(ranges, period, _change_points(analysis, touches, ranges, table), default), table


def _period_start(analysis: DyadAnalysis) -> float:
    """The start of a period: an unreachable crank angle if there is one, or else an angle far from any limit."""
    if not analysis.base.full_turn:
        limits = np.array(analysis.base.input_ranges)
        return float(limits.min() + limits.max()) / 2 - math.pi
    angles = scanning.grid(-analysis.base.period - 0.01, 0.01)
    angles = np.append(angles, scanning.minima(analysis.closure_margin, angles))
    closure_margin = analysis.closure_margin(angles)
    return float(angles[closure_margin.argmin() if closure_margin.min() < -_COLLINEAR else closure_margin.argmax()])


def _change_points(
    analysis: DyadAnalysis, touches: np.ndarray, ranges: tuple[Interval, ...], table: CycleTable
) -> tuple[float, ...]:
    turns = math.tau * np.arange(round(table.period / math.tau))
    of_base = (np.add.outer(analysis.base.change_points, turns).ravel() - table.start) % table.period + table.start
    found = [q for q in np.append(touches, of_base).tolist() if any(low < q < high for low, high in ranges)]
    return tuple(sorted((q + 1e-6) % table.period - 1e-6 if table.turns else q for q in found))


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
    """Split a trace at each reversal, and wherever the output has moved by nearly half a turn."""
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


def store(table: CycleTable, found: list[Piece]) -> None:
    if len(found) > MAX_PIECES:
        raise InputError("the output moves so little that rounding errors hide its direction; move the coupler point")
    table.data["pieces"][: len(found)] = found
    table.drift = table.turns * math.tau * round((found[-1].last - found[0].first) / math.tau)
