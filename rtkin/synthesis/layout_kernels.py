"""Compiled distances between a linkage's bars and convex regions. Points are complex numbers."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.compiling import compiled, routine

PER_PIVOT = 4
"""The number of slack values for each pivot's region. A point or a line needs four, so that each is smooth."""
_INSET = 1e-6
"""Searches keep a pivot this far inside an area, relative to the task's size, so that rounding leaves it inside."""
_MAX_CLEARANCE = 0.05
"""Clearances are calculated only up to this fraction of the task's size, which saves most of the work."""
_POINT_TOLERANCE = 1e-9
"""How far a search may leave a pivot from its point or line, relative to the task's size. The check allows 1e-7."""


class Table(NamedTuple):
    """Convex regions: first those of the pivots, then the keep-out zones."""

    corners: np.ndarray
    """A row for each region, anticlockwise."""
    counts: np.ndarray
    radii: np.ndarray
    """Each region is its polygon enlarged by this radius. A zone's radius includes half the link width."""
    pivots: np.ndarray
    """For each pivot region, the index of its hinge."""
    bars: np.ndarray
    size: float


@routine
def _gap(corners: np.ndarray, count: int, p: complex, q: complex, axis: complex) -> float:
    """The separation of the segment pq from the polygon along an axis. It is negative if their projections overlap."""
    length = math.sqrt(axis.real**2 + axis.imag**2)
    if length == 0.0:
        return -math.inf
    reach = -math.inf
    for i in range(count):
        reach = max(reach, corners[i].real * axis.real + corners[i].imag * axis.imag)
    nearest = min(p.real * axis.real + p.imag * axis.imag, q.real * axis.real + q.imag * axis.imag)
    return (nearest - reach) / length


@routine
def _distance(corners: np.ndarray, count: int, p: complex, q: complex, enough: float) -> float:
    """The distance from the segment pq to a convex polygon, by separating axes. It is negative if they overlap.

    A distance above `enough` may be underestimated.
    """
    best = -math.inf
    for i in range(count):
        best = max(best, _gap(corners, count, p, q, 1j * (corners[i] - corners[i + 1 if i + 1 < count else 0])))
    if best > enough:
        return best
    best = max(best, _gap(corners, count, p, q, 1j * (q - p)), _gap(corners, count, p, q, 1j * (p - q)))
    for i in range(count):
        best = max(best, _gap(corners, count, p, q, p - corners[i]), _gap(corners, count, p, q, q - corners[i]))
    return 0.0 if best == -math.inf else best


@routine
def fill_slack(table: Table, hinges: np.ndarray, slack: np.ndarray) -> None:
    """Write each pivot's slack at the first row of `hinges`, then each bar's clearance from each zone over all rows."""
    for region in range(len(table.pivots)):
        corners, count, place = table.corners[region], table.counts[region], hinges[0, table.pivots[region]]
        at = PER_PIVOT * region
        if count <= 2 and table.radii[region] == 0.0:
            line = corners[count - 1] - corners[0]
            length = abs(line)
            offset = (place - corners[0]) * (line.conjugate() * (1 / length) if length else 1 + 0j) * (1 / table.size)
            slack[at], slack[at + 1] = (
                _POINT_TOLERANCE + offset.real,
                _POINT_TOLERANCE + length / table.size - offset.real,
            )
            slack[at + 2], slack[at + 3] = _POINT_TOLERANCE + offset.imag, _POINT_TOLERANCE - offset.imag
        else:
            slack[at] = (table.radii[region] - _distance(corners, count, place, place, math.inf)) / table.size - _INSET
            slack[at + 1] = slack[at + 2] = slack[at + 3] = 1.0
    at = PER_PIVOT * len(table.pivots)
    for region in range(len(table.pivots), len(table.counts)):
        for bar in range(len(table.bars)):
            least, known, last_p, last_q = table.radii[region] + _MAX_CLEARANCE * table.size, -math.inf, 0j, 0j
            for sample in range(len(hinges)):
                p, q = hinges[sample, table.bars[bar, 0]], hinges[sample, table.bars[bar, 1]]
                moves, spare = (p - last_p, q - last_q), known - least
                moved = max(moves[0].real ** 2 + moves[0].imag ** 2, moves[1].real ** 2 + moves[1].imag ** 2)
                if spare < 0 or moved > spare * spare:  # otherwise it moved too little to give a new minimum
                    known = _distance(table.corners[region], table.counts[region], p, q, least)
                    least, last_p, last_q = min(least, known), p, q
            slack[at] = (least - table.radii[region]) / table.size
            at += 1


@compiled
def fill_slacks(table: Table, hinges: np.ndarray, slack: np.ndarray) -> None:
    for row in range(len(hinges)):
        fill_slack(table, hinges[row], slack[row])
