"""Kinematics of a six-bar: a base whose coupler point M drives the dyad M-E-F, with F fixed.

The position has a closed form. The rest is put in a table when the linkage is built: the change points, and the pieces
of the cycle on which the output is monotonic. The pieces unwrap the output, and bracket its inverse kinematics.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np

from rtkin.compiling import Struct, at, kernel, select

from ..algebra import ZERO, Vec3
from ..contract import NO_MEMORY, OK, SINGULAR, UNREACHABLE, Assembly, Kernels
from ..trig import atan2, nearest_turn
from . import four_bar_kernels, slider_crank_kernels
from .jets import (
    Jet,
    added,
    between,
    constant,
    direction_angle,
    fixed,
    linear,
    product,
    root,
    scaled,
    squared_length,
    times,
)
from .pose import Bar, Pose, apex, move

MAX_PIECES = 32
MAX_CHANGE_POINTS = 6
"""These two limits give the table a fixed size. A linkage that needs more is refused."""
CHANGE_POINT_RADIUS = 0.01
"""In rad; a heuristic value.

The square root's derivatives are 0/0 at a change point, so within this crank angle of one, a polynomial replaces it.
"""


class Piece(NamedTuple):
    start: float
    end: float
    first: float
    """The outputs at the start and the end, less than half a turn apart."""
    last: float
    low: float
    """The range of the crank that the piece belongs to."""
    high: float
    since: float
    """The crank angles of the reversals before and after the piece."""
    until: float


class ChangePoint(NamedTuple):
    crank: float
    coefficients: tuple[float, float, float, float, float, float, float, float]
    """A polynomial in the angle past the change point, highest power first. It is positive before the change point."""


class CycleTable(Struct):
    """One period, from `start`. Unused entries begin at infinity."""

    start: float
    period: float
    drift: float
    """The change of the output in one period."""
    turns: int
    side: float
    """The dyad's branch at the start."""
    pieces: Annotated[list[Piece], MAX_PIECES]
    crossings: Annotated[list[ChangePoint], MAX_CHANGE_POINTS]


class Dyad(NamedTuple):
    point: tuple[float, float]
    pivot: tuple[float, float]
    connector: float
    output: float
    rounding: float
    table: int
    """The address of the `CycleTable`."""


class OnFourBar(NamedTuple):
    base: four_bar_kernels.FourBarGeometry
    dyad: Dyad


class OnSliderCrank(NamedTuple):
    base: slider_crank_kernels.SliderGeometry
    dyad: Dyad


@kernel
def _polynomial(coefficients: tuple[float, ...], x: float) -> Jet:
    total = constant(0.0)
    for i in range(len(coefficients)):
        total = Jet(
            total.value * x + coefficients[i], total.first * x + total.value, total.second * x + 2 * total.first
        )
    return total


@kernel
def _signed_root(table: CycleTable, phase: float, plain: Jet) -> tuple[bool, Jet]:
    """Whether a change point is near, and the dyad's root, whose sign changes at each one."""
    side, crossing, found = table.side, False, linear(0.0, table.side, plain)
    for i in range(MAX_CHANGE_POINTS):
        past = phase - table.crossings[i].crank
        if past < -CHANGE_POINT_RADIUS:
            break
        crossing = past <= CHANGE_POINT_RADIUS
        near = _polynomial(table.crossings[i].coefficients, past)
        found = select(crossing, linear(0.0, side, near), linear(0.0, -side, plain))
        side = -side
    return crossing, found


@kernel
def _approximate_output(table: CycleTable, phase: float) -> float:
    """An angle within a quarter turn of the output."""
    index = 0
    for i in range(1, MAX_PIECES):
        index += phase >= table.pieces[i].start - 1e-9
    return 0.5 * (table.pieces[index].first + table.pieces[index].last)


@kernel
def _with_dyad(dyad: Dyad, base: Assembly, crank: float) -> Assembly:
    table = at(CycleTable, dyad.table)
    periods = np.floor((crank - table.start) / table.period)
    phase = crank - periods * table.period

    coupler, r, rho = base.pose.bars[1], dyad.connector, dyad.output
    m, f = added(coupler.origin, product(coupler.direction, fixed(*dyad.point))), fixed(*dyad.pivot)
    span = between(m, f)
    squared = squared_length(span)
    stretch, fold = linear((r + rho) ** 2, -1.0, squared), linear(-((r - rho) ** 2), 1.0, squared)
    closure_margin, radicand = min(stretch.value, fold.value), times(stretch, fold)
    blocked = closure_margin <= dyad.rounding
    plain = root(Jet(select(blocked, 1e-60 * r**4, radicand.value), radicand.first, radicand.second))
    crossing, height = _signed_root(table, phase, plain)
    status = select(blocked & (not crossing), select(closure_margin < -dyad.rounding, UNREACHABLE, SINGULAR), OK)
    status = select(squared.value <= dyad.rounding, UNREACHABLE, status)  # M is on F
    status = select((status == OK) | (base.status == UNREACHABLE), base.status, status)

    connector = apex(span, linear((r - rho) * (r + rho), 1.0, squared), height)
    direction = scaled(1.0 / rho, between(span, connector))
    angle = direction_angle(direction)
    output = Jet(
        nearest_turn(angle.value, _approximate_output(table, phase) + periods * table.drift), angle.first, angle.second
    )
    margin = select(status == UNREACHABLE, math.nan, min(base.margin, abs(height.value) / (2.0 * r * rho)))
    transmission = min(base.pose.transmission, atan2(abs(height.value), abs(r * r + rho * rho - squared.value)))
    bars = base.pose.bars + (Bar(m, scaled(1.0 / r, connector)), Bar(f, direction))
    joints = base.pose.joints + (m, added(m, connector), f)
    return Assembly(status, margin, ZERO, Pose(bars, joints, output, transmission))


@kernel
def _root_in(assemble: Callable[..., Assembly], geometry: Any, piece: Piece, target: float, guess: float) -> float:
    """Newton's method, kept inside the piece by bisection."""
    low, high = piece.start, piece.end
    if (target - piece.first) * (target - piece.last) >= 0.0:
        return low if abs(target - piece.first) < abs(target - piece.last) else high
    crank = guess if low < guess < high else 0.5 * (low + high)
    for _ in range(64):
        output = assemble(geometry, (crank, 0.0, 0.0), NO_MEMORY).pose.output
        miss = nearest_turn(output.value - target, 0.0)
        if abs(miss) <= 1e-14 or high - low <= 1e-15:
            break
        low, high = (crank, high) if (miss < 0.0) == (piece.first < piece.last) else (low, crank)
        crank -= miss / output.first
        crank = crank if low < crank < high else 0.5 * (low + high)
    return crank


@kernel
def _nearest_root(assemble: Callable[..., Assembly], geometry: Any, target: float, near: float) -> tuple[int, Vec3]:
    table = at(CycleTable, geometry.dyad.table)
    window = np.floor((near - table.start) / table.period)
    phase = near - window * table.period
    least, best = math.inf, math.nan
    for i in range(MAX_PIECES):
        piece = table.pieces[i]
        middle = 0.5 * (piece.first + piece.last)
        periods = np.rint((target - middle) / table.drift) if table.drift != 0.0 else window
        wanted = target - periods * table.drift if table.drift != 0.0 else nearest_turn(target, middle)
        if piece.start < math.inf and abs(wanted - middle) <= abs(piece.last - middle) + 1e-9:
            crank = _root_in(assemble, geometry, piece, wanted, phase)
            stroke = np.floor((near - piece.since) / table.period) if table.turns and table.drift == 0.0 else periods
            same_stroke = piece.since <= near - stroke * table.period <= piece.until
            if table.turns and table.drift == 0.0:
                periods = stroke if same_stroke else np.rint((near - crank) / table.period)
            crank += periods * table.period
            penalty = (not same_stroke and abs(crank - near) > 1e-3) + 2 * (not piece.low <= phase <= piece.high)
            distance = abs(crank - near) + penalty * table.period
            least, best = (distance, crank) if distance < least else (least, best)
    return OK if least < math.inf else UNREACHABLE, (best, 0.0, 0.0)


@kernel
def _assemble_on_four_bar(geometry: OnFourBar, q: Vec3, memory: Vec3) -> Assembly:
    return _with_dyad(geometry.dyad, four_bar_kernels.assemble(geometry.base, q, memory), q[0])


@kernel
def _assemble_on_slider(geometry: OnSliderCrank, q: Vec3, memory: Vec3) -> Assembly:
    return _with_dyad(geometry.dyad, slider_crank_kernels.assemble(geometry.base, q, memory), q[0])


@kernel
def _inverse_on_four_bar(geometry: OnFourBar, output: Vec3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    return _nearest_root(_assemble_on_four_bar, geometry, output[0], near[0])


@kernel
def _inverse_on_slider(geometry: OnSliderCrank, output: Vec3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    return _nearest_root(_assemble_on_slider, geometry, output[0], near[0])


ON_FOUR_BAR = Kernels(_assemble_on_four_bar, move, _inverse_on_four_bar)
ON_SLIDER_CRANK = Kernels(_assemble_on_slider, move, _inverse_on_slider)
