"""Path generation: four-bars whose coupler point passes near given points, in their order.

With the crank's direction e and the coupler's u as complex numbers, the point is at O + Z₁ e + Z₂ u. That is linear
in the placement, the size and the coupler point, so only the proportions and the crank angles are searched for.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array
from rtkin.mechanisms.planar.four_link import FourBar

from . import checks, search
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION, Requirements
from .design import Designs
from .planar_design import PlacedDesign, run_placed, shortlist
from .shapes import FOUR_BAR, wrapped

MAX_POINTS = 200
_LONGEST = 4
"""The default bound on a link's length, in extents of the path."""


class _Task(NamedTuple):
    points: np.ndarray
    """Complex, from their centre and in units of their extent."""
    size: float
    timing: np.ndarray | None
    closed: bool
    needs: Requirements


class _Fit(NamedTuple):
    coefficients: np.ndarray
    errors: np.ndarray
    slack: np.ndarray


def four_bar_path(
    points: ArrayLike,
    *,
    timing: ArrayLike | None = None,
    closed: bool = False,
    tolerance: float | None = None,
    full_turn: bool = False,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    max_length: float | None = None,
) -> Designs[PlacedDesign]:
    """Four-bars whose coupler point passes `points` (x, y) in order, with the least squared distance.

    `timing` prescribes the crank's angle at each point, up to a constant. A `closed` path takes one full turn.
    The default `tolerance` is 5% of the path's extent, and by default no link is longer than four extents.
    """
    points = checks.checked_rows("points", points, "x, y", (4, MAX_POINTS))
    places = points @ [1, 1j]
    centre, size = places.mean(), float(np.abs(places - places[:, None]).max())
    if (repeats := np.abs(np.diff(places)) <= 1e-12 * size).any():
        raise InputError(f"points[{repeats.argmax() + 1}] repeats the point before it; remove it")
    if timing is not None:
        timing = as_array(timing, "timing", ())
        steps = np.diff(timing) if timing.shape == places.shape else np.zeros(1)
        if not (((steps > 0).all() or (steps < 0).all()) and np.ptp(timing) <= math.tau + 1e-9):
            raise InputError(f"timing must be {len(points)} crank angles that all rise or all fall, within one turn")
    elif closed and abs(places[0] - places[-1]) <= 1e-9 * size:
        points, places = points[:-1], places[:-1]
    tolerance = checks.LOOSE * size if tolerance is None else tolerance
    needs = Requirements(
        full_turn or closed,
        min_transmission,
        max_link_ratio,
        tolerance,
        _LONGEST * size if max_length is None else max_length,
    )
    task = _Task((places - centre) / size, size, timing, closed, needs)

    def design(row: np.ndarray) -> PlacedDesign:
        side, lengths, q = row[0], np.exp(row[1:4]), row[4:] - row[4] + wrapped(row[4])
        origin, by_crank, by_coupler = _fit(task, lengths[None], q[None], side).coefficients[0] * size
        origin, ground = origin + centre, by_crank / lengths[0]
        point = by_coupler / ground * abs(ground)
        linkage = FourBar(abs(ground), *(abs(ground) * lengths), point=(point.real, point.imag))
        wanted = (places[:, None] - origin) / ground * abs(ground)
        fields = run_placed(linkage, q, np.array([point]), wanted, needs)
        place = (float(origin.real), float(origin.imag))
        return PlacedDesign(**fields, targets=points, origin=place, angle=cmath.phase(ground))

    designs = checks.built(design, (_polished(task, row) for row in _searched(task)))
    return shortlist(Designs(designs, lambda found: (max(found.error, 1e-6 * size), -found.transmission_angle)))


def _fit(task: _Task, lengths: np.ndarray, q: np.ndarray, side: np.ndarray | float) -> _Fit:
    crank = np.exp(1j * q)
    basis = np.stack([np.ones_like(crank), crank, FOUR_BAR.coupler(lengths, crank, side)], axis=-1)
    adjoint = np.nan_to_num(basis, copy=False).conj().mT
    coefficients = np.linalg.solve(adjoint @ basis + 1e-11 * np.eye(3), (adjoint @ task.points)[..., None])
    errors, coefficients = (basis @ coefficients)[..., 0] - task.points, coefficients[..., 0]
    point = coefficients[:, 2:] / coefficients[:, 1:2] * lengths[:, :1]
    links = np.hstack([lengths, np.ones_like(lengths[:, :1])])
    arms = np.abs(np.hstack([point, point - lengths[:, 1:2]]))
    ground = task.size * np.abs(coefficients[:, 1:2]) / lengths[:, :1]
    size = 1 - 1e-7 - np.hstack([links, arms]) * ground / task.needs.max_length
    transmission = task.needs.transmission_slack(FOUR_BAR.extreme_cosines(lengths, q, task.needs.full_turn))
    ratio = task.needs.ratio_slack(np.hstack([FOUR_BAR.ratios(lengths), arms / links.min(axis=1, keepdims=True)]))
    return _Fit(coefficients, errors, np.hstack([transmission, ratio, size]))


def _crank_angles(task: _Task, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The timing, or else a smooth guess at it from a start, a sweep, a blend of two paces and four harmonics."""
    start, sweep, blend, *bends = rows.T[4:, :, None]
    if task.timing is not None:
        return start + task.timing[chosen] - task.timing[0]
    chords = np.abs(np.diff(task.points, append=task.points[:1] if task.closed else []))
    by_length, by_count = np.append(0, chords.cumsum()) / chords.sum(), np.arange(len(chords) + 1) / len(chords)
    progress = by_count[chosen] + np.clip(blend, 0, 1) * (by_length - by_count)[chosen]
    phase = progress * (math.tau if task.closed else math.pi)
    for order, bend in enumerate(bends):
        wave = np.sin((order // 2 + 1) * phase) if order % 2 else np.sin((order // 2 + 1) * phase / 2) ** 2
        progress = progress + bend * (wave if task.closed else np.sin((order + 1) * phase)) / (order + 2)
    return start + (math.tau * np.sign(sweep) if task.closed else sweep) * progress


def _order_slack(task: _Task, q: np.ndarray) -> np.ndarray:
    sweep = q[:, -1:] - q[:, :1]
    return np.hstack([np.diff(q) * np.sign(sweep), math.tau - np.abs(sweep)]) if task.timing is None else q[:, :0]


def _searched(task: _Task) -> np.ndarray:
    """Rows of the side, the lengths' logarithms, and a crank angle for each point."""
    chosen = search.evenly(len(task.points), 20)
    coarse = task._replace(points=task.points[chosen])

    def score(rows: np.ndarray) -> np.ndarray:
        q = _crank_angles(task, rows, chosen)
        fit = _fit(coarse, np.exp(rows[:, 1:4]), q, np.sign(rows[:, :1]))
        violation = search.shortfall(fit.slack) + search.shortfall(_order_slack(task, q))
        return search.feasible_first(np.linalg.norm(fit.errors, axis=1), violation)

    ratio = 0.8 * math.log(task.needs.max_link_ratio)
    reach = np.array([1, ratio, ratio, ratio, math.pi, *([math.tau, 1, 0.2, 0.2, 0.2, 0.2] * (task.timing is None))])
    reach = np.pad(reach, (0, 11 - len(reach)))
    rows = search.search(score, search.scatter(-reach, reach, 30_000), 2 * reach, islands=16, generations=120)[:8]
    return np.hstack([np.sign(rows[:, :1]), rows[:, 1:4], _crank_angles(task, rows, np.arange(len(task.points)))])


def _polished(task: _Task, start: np.ndarray) -> np.ndarray:
    """Let each point find its own crank angle, unless the timing is prescribed. Many points are thinned at first."""
    count, chosen = len(task.points), search.evenly(len(task.points), 40)
    if count == len(chosen) or task.timing is not None:
        return _descended(task, start, 100)
    row = _descended(task._replace(points=task.points[chosen]), np.append(start[:4], start[4:][chosen]), 60)
    distance = np.abs(np.diff(task.points, prepend=task.points[0])).cumsum()
    return _descended(task, np.append(row[:4], np.interp(distance, distance[chosen], row[4:])), 4)


def _descended(task: _Task, start: np.ndarray, steps: int) -> np.ndarray:
    unknowns = np.arange(len(start) - 1) if task.timing is None else np.minimum(np.arange(len(start) - 1), 3)

    def residuals(changes: np.ndarray) -> np.ndarray:
        rows = start[1:] + changes[:, unknowns]
        fit = _fit(task, np.exp(rows[:, :3]), rows[:, 3:], start[0])
        slack = np.hstack([fit.slack, 10 * _order_slack(task, rows[:, 3:])])
        return np.hstack([fit.errors.real, fit.errors.imag, search.penalties(slack)])

    return np.append(start[0], start[1:] + search.descend(residuals, np.zeros(unknowns[-1] + 1), steps)[unknowns])
