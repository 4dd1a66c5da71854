"""The period of a four-link loop, and the choice between the solutions of its inverse kinematics."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from rtkin.compiling import kernel, select

from ..algebra import Vec3
from ..contract import NO_MEMORY, OK, UNREACHABLE, Assembly
from ..trig import TAU, nearest_turn
from .closure import Closure
from .jets import Jet


class Cycle(NamedTuple):
    turns: int
    period: float
    drift: float
    """The change of the output in one period."""
    centre: float
    split: int
    """Whether the crank has two ranges, which mirror each other about `centre`."""
    stroke: float
    """A typical length if the output is linear, or 0 if it is an angle."""

    @classmethod
    def of(cls, closure: Closure, mean_ratio: float = 0.0, stroke: float = 0.0) -> Self:
        drift = mean_ratio * closure.period * closure.turns
        return cls(closure.turns, closure.period, drift, closure.centre, len(closure.ranges) == 2, stroke)


class _Request(NamedTuple):
    target: float
    near: float
    present: Jet
    """The output at `near`."""


class _Candidate(NamedTuple):
    distance: float
    """The distance from `near`, plus a penalty for another stroke or range.

    Infinite if the output is not the target.
    """
    crank: float


@kernel
def crank_angle(cycle: Cycle, q: float) -> float:
    """Return q. If the crank cannot turn fully, whole turns are removed first."""
    return select(cycle.turns != 0, q, nearest_turn(q, cycle.centre))


@kernel
def _candidate(
    assemble: Callable[..., Assembly], geometry: Any, request: _Request, crank: float, slack: float
) -> _Candidate:
    cycle, (target, near, present) = geometry.cycle, request
    assembly = assemble(geometry, (crank, 0.0, 0.0), NO_MEMORY)
    output = assembly.pose.output
    miss = target - output.value
    periods = np.rint(select(cycle.drift != 0.0, miss / cycle.drift, (near - crank) / cycle.period))
    miss = select((cycle.drift != 0.0) | (cycle.stroke != 0.0), miss - periods * cycle.drift, nearest_turn(miss, 0.0))
    centre = nearest_turn(cycle.centre, near)
    crank = select(cycle.turns != 0, crank + periods * cycle.period, nearest_turn(crank, centre))

    # The stroke that `near` is on may be longer than half a period, so the nearest turn need not lie on it.
    ahead = math.copysign(cycle.period, (output.value - present.value) * present.first)
    same_stroke = output.first * present.first >= 0.0
    behind = (cycle.turns != 0) & (cycle.drift == 0.0) & same_stroke & ((crank - near) * ahead < -1e-3)
    crank += select(behind, ahead, 0.0)

    # Near a dead point, a rounding error in the crank angle causes a much larger error in the output.
    unit = select(cycle.stroke != 0.0, cycle.stroke, 1.0)
    allowed = slack * (unit + min(1e3 * unit, 1e-4 * abs(output.first))) + 1e-15 * abs(target)
    hit = (assembly.status != UNREACHABLE) & (abs(miss) <= allowed)
    penalty = select((cycle.split != 0) & ((crank - centre) * (near - centre) < 0.0), 8.0 * TAU, 0.0)
    penalty += select(same_stroke | (abs(crank - near) < 1e-3), 0.0, 4.0 * TAU)
    return _Candidate(select(hit, abs(crank - near) + penalty, math.inf), crank)


@kernel
def _nearer(a: _Candidate, b: _Candidate) -> _Candidate:
    return select(b.distance < a.distance, b, a)


@kernel
def nearest_root(
    assemble: Callable[..., Assembly], geometry: Any, target: float, near: float, cranks: tuple[float, float]
) -> tuple[int, Vec3]:
    """Of two crank angles that close the loop, choose the one that gives the target output on this assembly.

    A solution on the same stroke as `near` is preferred, and then the nearest one. `near` itself is tried too, because
    the solutions can form a continuum.
    """
    request = _Request(target, near, assemble(geometry, (near, 0.0, 0.0), NO_MEMORY).pose.output)
    best = _candidate(assemble, geometry, request, near, 1e-15)
    best = _nearer(best, _candidate(assemble, geometry, request, cranks[0], 1e-9))
    best = _nearer(best, _candidate(assemble, geometry, request, cranks[1], 1e-9))
    best = _nearer(best, _candidate(assemble, geometry, request, cranks[0] + TAU, 1e-9))
    best = _nearer(best, _candidate(assemble, geometry, request, cranks[1] + TAU, 1e-9))
    return select(best.distance < math.inf, OK, UNREACHABLE), (best.crank, 0.0, 0.0)
