"""The multi-start search for linkages that pass near given points or poses.

Thousands of random linkages each get a few steps of the compiled fit. In each later stage, the best ones and their
cognates get more steps. Finally, a few are fitted to all the targets. `fit_kernels` defines the columns of a row.
"""

import math

import numpy as np

from . import layout, search
from .fit_kernels import ANGLES, BODY, BOUNDS, FIRST, LAST, LENGTHS, SHARED, Problem, Workspace, levenberg_marquardt
from .shapes import FOUR_BAR, Shape, wrapped
from .skeleton import Loops, loop_skeleton
from .targets import Targets

EXACT_FIT = 1e-9
"""The RMS error, relative to the task's size, below which fits count as exact. Other criteria then rank them."""
_COARSE_TARGETS = 14
"""The number of targets in the first stages. Nine points determine a four-bar, and a few more reject false fits."""
_RANDOM_STARTS = 6000
"""Random linkages in each round. `benchmarks.synthesis` measures how often the search succeeds with these values."""
_ROUNDS = 3
"""Rounds at the default effort. The search ends earlier if a round finds an exact fit."""
_STAGES = ((1500, 12, 0.1), (400, 40, 0.3), (100, 150, 1.0))
"""For each stage: the rows kept, their evaluations, and the penalty weight. Found by trial on random coupler curves."""
_FINALISTS = 16
"""The number of rows in the final fit. It is twice the number of designs that are listed."""
_PENALTY_WEIGHTS = (3.0, 30.0, 1e3, 3e4)
"""The weights in the final fit.

With the last, the error of an exact position or a bound is about 1e-9 of the others.
"""


def to_loops(targets: Targets, shape: Shape, rows: np.ndarray) -> Loops:
    origin, by_crank, by_coupler = np.ascontiguousarray(rows[:, :LENGTHS]).view(complex).T[..., None]
    lengths = rows[:, LENGTHS:BODY].copy()
    np.exp(lengths, out=lengths, where=np.array([True, True, shape.angular]))
    ground = by_crank / lengths[:, :1]
    origin, side = targets.centre + targets.size * origin, rows[:, SHARED:ANGLES]
    return Loops(shape, lengths, side, rows[:, ANGLES:], origin, targets.size * ground, by_coupler / ground)


def to_rows(targets: Targets, loops: Loops) -> np.ndarray:
    """The inverse of `to_loops`. The body's angle on the coupler is chosen so that its mean error is zero."""
    ground, q, logarithms = loops.ground / targets.size, loops.q, loops.lengths.copy()
    linear = (loops.origin - targets.centre) / targets.size, ground * loops.lengths[:, :1], ground * loops.point
    np.log(logarithms, out=logarithms, where=np.array([True, True, loops.shape.angular]))
    body = np.angle((targets.turns / loops.shape.coupler(loops.lengths, np.exp(1j * q), loops.side)).sum(axis=1))
    q = q - q[:, :1] + wrapped(q[:, :1])
    columns = np.hstack(np.broadcast_arrays(*linear)).view(float), logarithms, body[:, None], q[:, [0, -1]]
    return np.hstack([*columns, np.broadcast_to(loops.side, (len(q), 1)), q])


def cognates(loops: Loops) -> list[Loops]:
    """The five other ways to trace the same curves: two cognates (Roberts), and all three driven at the other pivot.

    Crank, coupler and rocker are vectors whose sum is the ground, and the coupler point is a weighted sum of them. Any
    order of the three is again a four-bar. The first result is the given linkage, driven from its other pivot.
    """
    crank = np.exp(1j * loops.q)
    first, second = loops.lengths[:, :1] * crank, FOUR_BAR.coupler(loops.lengths, crank, loops.side)
    vectors = first, loops.lengths[:, 1:2] * second, 1 - first - loops.lengths[:, 1:2] * second
    weights, found = (1, loops.point / loops.lengths[:, 1:2], 0), []
    for i, j, k in [(2, 1, 0), (1, 0, 2), (2, 0, 1), (1, 2, 0), (0, 2, 1)]:
        scale, lengths = weights[i] - weights[k], loops.lengths[:, [i, j, k]]
        side = np.where((vectors[j] * vectors[k].conj()).imag.sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
        q, point = np.unwrap(np.angle(vectors[i])), (weights[j] - weights[k]) / scale * lengths[:, 1:2]
        origin = loops.origin + loops.ground * weights[k]
        found.append(Loops(FOUR_BAR, lengths, side, q, origin, loops.ground * scale, point))
    return found


class Fit:
    """Fits one type of linkage to one set of targets."""

    def __init__(self, targets: Targets, shape: Shape, samples: int = 13) -> None:
        """`samples` is how many poses of the motion are checked against the keep-out zones."""
        self.targets, self.shape, requirements = targets, shape, targets.requirements
        table = targets.options.layout.table(loop_skeleton(not shape.angular, "P"), targets.size)
        self._problem = Problem(
            points=targets.points,
            turns=targets.turns,
            exact=targets.exact.astype(float),
            timing=np.empty(0) if targets.timing is None else targets.timing - targets.timing[0],
            angle_weight=float(targets.angle_weight),
            slider=not shape.angular,
            full_turn=bool(requirements.full_turn),
            max_cosine=math.cos(requirements.min_transmission),
            max_ratio=float(requirements.max_link_ratio),
            max_length=float(requirements.max_length / targets.size),
            centre=complex(targets.centre),
            layout=table,
        )
        samples = samples if targets.options.layout.zones else 1
        self._work = Workspace.sized(len(targets.rows), BOUNDS + layout.slack_count(table), samples)

    def improve(self, rows: np.ndarray, evaluations: int, penalty_weight: float) -> tuple[np.ndarray, np.ndarray]:
        """Improve the rows, and return them best first with their sums of squares. Drop rows that do not assemble.

        Among exact fits, the better transmission angle comes first.
        """
        rows, costs = np.array(rows, order="C"), np.empty(len(rows))
        levenberg_marquardt(self._problem, rows, penalty_weight, evaluations, self._work, costs)
        rows, costs = rows[costs < math.inf], costs[costs < math.inf]
        rows[:, [FIRST, LAST, *range(ANGLES, rows.shape[1])]] += wrapped(rows[:, [FIRST]]) - rows[:, [FIRST]]
        loops = to_loops(self.targets, self.shape, rows)
        cosines = np.abs(self.shape.extreme_cosines(loops.lengths, loops.q, self.targets.requirements.full_turn)).max(
            axis=1
        )
        order = np.lexsort((cosines, np.maximum(costs, len(self.targets.rows) * EXACT_FIT**2)))
        return rows[order], costs[order]

    def with_cognates(self, rows: np.ndarray) -> np.ndarray:
        if not self.shape.angular:
            return rows
        others = cognates(to_loops(self.targets, self.shape, rows))
        others = others[:1] if self.targets.angle_weight else others[-1:] if self.targets.timing is not None else others
        return np.vstack([rows, *(to_rows(self.targets, loops) for loops in others)])

    def random_rows(self, random: np.random.Generator, count: int, lengths: np.ndarray | None = None) -> np.ndarray:
        """Random linkages, or linkages with these `lengths`, on random strokes. A linear fit places each of them."""
        targets, requirements, tries = (
            self.targets,
            self.targets.requirements,
            (12 if self.targets.requirements.full_turn else 5) * count,
        )
        if lengths is None:
            links = np.exp(random.uniform(0, math.log(requirements.max_link_ratio), (tries, 4)))
            lengths = links[:, 1:] / links[:, :1]
            if not self.shape.angular:
                lengths = np.column_stack([np.ones(tries), lengths[:, 0], lengths[:, 0] * random.uniform(-1, 1, tries)])
        lengths, first = np.broadcast_to(lengths, (tries, 3)), random.uniform(-math.pi, math.pi, (tries, 1))
        stroke = math.tau * random.choice([-1, 1], (tries, 1)) * (1 if targets.closed else random.random((tries, 1)))
        if targets.timing is not None:
            stroke[:] = targets.timing[-1] - targets.timing[0]
        cosines = np.abs(
            self.shape.extreme_cosines(lengths, np.hstack([first, first + stroke]), requirements.full_turn)
        )
        kept = np.argsort(np.maximum(cosines.max(axis=1), math.cos(requirements.min_transmission)), kind="stable")[
            :count
        ]
        lengths, side = lengths[kept], random.choice([-1.0, 1.0], (len(kept), 1))
        q = first[kept] + stroke[kept] * self._stroke_fractions(random, len(kept))
        crank = np.exp(1j * q)
        basis = np.stack([np.ones_like(crank), crank, self.shape.coupler(lengths, crank, side)], axis=-1)
        adjoint = np.nan_to_num(basis, copy=False).conj().mT
        fit = np.linalg.solve(adjoint @ basis + 1e-9 * np.eye(3), (adjoint @ targets.points)[..., None]) * targets.size
        ground = fit[:, 1] / lengths[:, :1]
        loops = Loops(self.shape, lengths, side, q, targets.centre + fit[:, 0], ground, fit[:, 2] / ground)
        return to_rows(targets, loops)

    def _stroke_fractions(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Random guesses of each target's fraction of the stroke.

        They vary between equal steps and steps in proportion to the distances, with a smooth random distortion.
        """
        targets, points = self.targets, self.targets.points
        if targets.timing is not None:
            return (targets.timing - targets.timing[0]) / (targets.timing[-1] - targets.timing[0])
        steps = np.abs(np.diff(points, append=points[:1] if targets.closed else [])) + 1e-9
        blend, bends = np.clip(random.uniform(-0.5, 1.3, (count, 1)), 0, 1), random.normal(size=(count, 4))
        phase = np.linspace(0, math.tau if targets.closed else math.pi, len(steps))
        waves = np.array([np.cos(phase), np.sin(phase), np.cos(2 * phase), np.sin(2 * phase)])
        steps = steps**blend * np.exp(0.5 * random.random((count, 1)) ** 2 * bends @ waves)
        return (np.hstack([0 * blend, steps.cumsum(axis=1)]) / steps.sum(axis=1, keepdims=True))[:, : len(points)]


def distinct(rows: np.ndarray, count: int, apart: float = 0.03) -> np.ndarray:
    """The first rows that differ in their proportions, their assembly or their stroke."""
    keys = np.round(rows[:, [LENGTHS, LENGTHS + 1, LENGTHS + 2, FIRST, LAST, SHARED]] / apart)
    return rows[np.sort(np.unique(keys, axis=0, return_index=True)[1])[:count]]


def fitted(targets: Targets, shape: Shape) -> np.ndarray:
    """The rows of local minima of the squared error. They are within the bounds, if the search finds any such."""
    found = np.empty((0, ANGLES + len(targets.rows)))
    with np.errstate(all="ignore"):
        for requirements in targets.requirements.search_stages():
            bounded = targets._replace(requirements=requirements)
            starts = np.vstack([found, _from_start(bounded, shape), _global_search(bounded, shape)])
            found = np.vstack([found, _final_fit(bounded, shape, starts)])
    return found


def _from_start(targets: Targets, shape: Shape) -> np.ndarray:
    """Fit from the user's linkage: at its given placement, and at the best of many random placements."""
    fit, start = Fit(targets, shape), targets.start()
    if start is None or start.shape is not shape:
        return np.empty((0, ANGLES + len(targets.rows)))
    moved = fit.improve(fit.random_rows(targets.options.search.random(1), 2000, start.lengths), 0, 0.1)[0][:4]
    return fit.improve(np.vstack([to_rows(targets, start), moved]), 300, 1.0)[0]


def _global_search(targets: Targets, shape: Shape) -> np.ndarray:
    count, settings = len(targets.rows), targets.options.search
    chosen = np.union1d(search.even_indices(count, _COARSE_TARGETS + 6 * targets.closed), np.flatnonzero(targets.exact))
    fit, random = Fit(targets.subset(chosen), shape), settings.random()
    best, share = np.empty((0, ANGLES + len(chosen))), min(settings.effort * _ROUNDS, 1)
    for _ in range(settings.scaled(_ROUNDS)):
        rows = fit.improve(fit.random_rows(random, math.ceil(share * _RANDOM_STARTS)), 0, 0.01)[0]
        for stage, (kept, evaluations, penalty_weight) in enumerate(_STAGES):
            rows = distinct(rows, math.ceil(share * kept))
            rows = np.vstack([rows, fit.with_cognates(rows[: len(rows) // 10])]) if stage else rows
            rows = fit.improve(rows, evaluations, penalty_weight)[0]
        best, costs = fit.improve(fit.with_cognates(distinct(np.vstack([best[:8], rows]), 16)), 400, 3.0)
        best = fit.improve(np.vstack([best, distinct(rows, 40)]), 0, 3.0)[0]
        if len(costs) and costs[0] < EXACT_FIT**2 and not targets.options.duty and settings.effort <= 1:
            break
    best = distinct(best, 3 * _FINALISTS)
    distance = np.append(0, np.abs(np.diff(targets.points)) + 1e-9).cumsum()
    angles = [np.interp(distance, distance[chosen], row[ANGLES:]) for row in best]
    return np.hstack([best[:, :ANGLES], np.reshape(angles, (len(best), count))])


def _final_fit(targets: Targets, shape: Shape, rows: np.ndarray) -> np.ndarray:
    """Fit to all targets with rising penalty weights. Zones are slow to check, so they get fewer rows and steps."""
    zones, fit = bool(targets.options.layout.zones), Fit(targets, shape, 31)
    rows = distinct(fit.improve(rows, 40, 1.0)[0], 2 * _FINALISTS)
    for stage, penalty_weight in enumerate(_PENALTY_WEIGHTS):
        evaluations = (100 if stage else 300) // (1 + zones)
        rows = distinct(
            fit.improve(rows, evaluations, penalty_weight)[0], _FINALISTS // (1 + (zones and stage > 0)), 0.01
        )
        fit = Fit(targets, shape, 181) if stage else fit
    return rows
