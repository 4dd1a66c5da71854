"""Exact body guidance through two to five poses, by combining two dyads (Burmester theory).

A dyad is a point of the body whose positions lie on a circle. The circle's centre is its fixed pivot. A dyad has four
unknowns, and each pose after the first adds one equation. Five poses therefore give at most four dyads. A slider dyad
is a point whose positions lie on a line. Any two dyads form a linkage.

Points are complex numbers here, relative to the poses' centre and divided by the task's size. A dyad is a row of two:
the moving pivot in the body's frame, and then the fixed pivot or the direction of the slide.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from . import search
from .layout import Region
from .shapes import Shape
from .skeleton import Loops
from .targets import Targets

SIZE_WEIGHT = 0.02
"""The weight of the longest link, in task sizes, against the squared cosine of the transmission angle.

It is small, so that size mainly decides between designs with similar transmission angles.
"""
_ON_LINE = 2e-8
"""How far a slider's positions may be from a straight line. It allows poses that are rounded to about nine digits."""


class _Dyads:
    """Finds dyads for the task's poses. The names of the `moving` and the `fixed` pivot select their regions."""

    def __init__(self, task: Targets, moving: str, fixed: str) -> None:
        self._places, self._turns, self._slides = task.points, task.turns, not fixed
        frames = {moving: (task.centre + task.size * task.points[0], task.size * task.turns[0])}
        frames[fixed] = task.centre, task.size
        self._regions = {
            column: Region((region.corners - origin) / unit, region.radius / task.size)
            for column, (name, (origin, unit)) in enumerate(frames.items())
            if (region := task.options.layout.pivots.get(name))
        }
        self._freedom = np.eye(4)
        for column, region in self._regions.items():
            if region.is_point_or_line:
                line = np.array([np.sign(region.corners[-1] - region.corners[0])]).view(float)
                self._freedom[2 * column : 2 * column + 2, 2 * column : 2 * column + 2] = np.outer(line, line)

    def correct(self, guesses: np.ndarray, steps: int) -> np.ndarray:
        """Correct guesses to exact dyads by minimum-norm Newton steps. A row that does not converge becomes NaN.

        A pivot that is constrained to a point or a line stays on it.
        """
        dyads = guesses.copy()
        for column, region in self._regions.items():
            dyads[:, column] = region.nearest(dyads[:, column]) if region.is_point_or_line else dyads[:, column]
        for _ in range(steps):
            residuals, slopes = self._equations(dyads)
            slopes = slopes.view(float) @ self._freedom
            gram = slopes @ slopes.mT
            scale = 1e-15 * gram.sum(axis=(1, 2), where=gram > 0)[:, None, None] + 1e-30
            gram += np.eye(len(self._places) - 1) * scale
            dyads -= (np.linalg.solve(gram, residuals[..., None]).mT @ slopes)[:, 0].view(complex)
        if self._slides:
            dyads[:, 1] = np.sign(dyads[:, 1])
            off_line = np.abs(self._equations(dyads)[0]).max(axis=1, keepdims=True)
            return np.where(off_line < _ON_LINE, dyads, np.nan)
        radii = np.abs(self._places + self._turns * dyads[:, :1] - dyads[:, 1:])
        on_circle = np.ptp(radii, axis=1) < 1e-12 * (1 + radii[:, 0])
        return np.where(on_circle[:, None] & (radii[:, :1] < 1e4), dyads, np.nan)

    def _equations(self, dyads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals of the later positions from the circle or the line of the first, and their gradients."""
        places = self._places + self._turns * dyads[:, :1]
        if self._slides:
            along, steps = np.sign(dyads[:, 1:]), places[:, 1:] - places[:, :1]
            by_turn = -1j * along * (steps * along.conj()).real / np.abs(dyads[:, 1:])
            by_point = 1j * along * (self._turns[1:] - self._turns[0]).conj()
            return (steps * along.conj()).imag, np.stack([by_point, by_turn], axis=-1)
        arms = places - dyads[:, 1:]
        slopes = np.stack([arms * self._turns.conj(), -arms], axis=-1)
        return (np.abs(arms[:, 1:]) ** 2 - np.abs(arms[:, :1]) ** 2) / 2, slopes[:, 1:] - slopes[:, :1]

    def sample(self, settings: search.Search) -> np.ndarray:
        """Up to 250 different dyads. Those within their regions come first."""
        random, count = settings.random(), settings.scaled(200 if self._slides else 1000)
        reach = np.geomspace(0.5, 10 if len(self._places) < 5 or self._slides else 300, count)[:, None]
        guesses = (reach * random.normal(size=(count, 4))).view(complex)
        for column, region in self._regions.items():
            guesses[::2, column] = region.random_points(random, len(guesses[::2]))
        dyads = self.correct(guesses, 40)
        merit = 1e-9 * random.random(count)
        for column, region in self._regions.items():
            merit += np.abs(region.nearest(dyads[:, column]) - dyads[:, column])
        if self._slides:
            dyads[:, 1] *= np.where(dyads[:, 1].real < 0, -1, 1)
        return search.best_distinct(dyads, np.where(np.isnan(dyads[:, 0]), np.inf, merit), 1e-4, 250)


def exact_linkages(task: Targets, shape: Shape) -> list[tuple[Loops, float]]:
    """The best pairs of dyads. Each is returned as one linkage and the body's angle relative to its coupler."""
    cranks, outputs = _Dyads(task, "B", "A"), _Dyads(task, "C", "D" if shape.angular else "")
    settings, has_freedom = task.options.search, len(task.rows) < 5

    def correct(rows: np.ndarray, steps: int = 5) -> np.ndarray:
        pairs = np.ascontiguousarray(rows).view(complex)
        return np.hstack([cranks.correct(pairs[:, :2], steps), outputs.correct(pairs[:, 2:], steps)])

    with np.errstate(all="ignore"):
        first, second = cranks.sample(settings), outputs.sample(settings)
        pairs = np.hstack([np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))])
        pairs = np.vstack(
            [correct(_start(task, shape), 40), _subsample(task, shape, pairs[pairs[:, 0] != pairs[:, 2]])]
        )
        found = pairs[:0]
        for requirements in task.requirements.search_stages() if has_freedom else [task.requirements]:
            for options in task.options.stages() if has_freedom else [task.options]:
                stage = task._replace(requirements=requirements, options=options)
                values = search.score_rows(lambda pairs, stage=stage: _score(stage, shape, pairs), pairs)  # type: ignore[misc]
                if not has_freedom:
                    found = search.best_distinct(pairs, values, 1e-4, 12)
                    continue
                starts = search.best_distinct(pairs.view(float), values, 1.0, max(settings.scaled(8), 1))
                starts = np.vstack([starts, found.view(float), correct(_start(task, shape), 40).view(float)])
                rows = settings.evolve(lambda rows, stage=stage: _score(stage, shape, correct(rows)), starts, 0.3, 80)  # type: ignore[misc]
                found = np.vstack([found, correct(correct(rows), 2)])
        return [(_loops(task, shape, pair[None])[0], -float(np.angle(pair[2] - pair[0]))) for pair in found]


def _subsample(task: Targets, shape: Shape, pairs: np.ndarray) -> np.ndarray:
    """With zones or a duty, scoring is slow. Keep only the best pairs and a random sample of the feasible ones."""
    options = task.options
    if not (options.duty or options.layout.zones):
        return pairs
    plain = task._replace(options=replace(options, duty=None, layout=replace(options.layout, zones=())))
    values, count = search.score_rows(lambda pairs: _score(plain, shape, pairs), pairs), options.search.scaled(1500)
    anywhere = np.where(values < search.INFEASIBLE, options.search.random(1).random(len(pairs)), values)
    return pairs[np.union1d(values.argsort()[: count // 5], anywhere.argsort()[:count])]


def _start(task: Targets, shape: Shape) -> np.ndarray:
    """The dyads of the user's linkage, in its position nearest to the first pose."""
    if (start := task.start()) is None or start.shape is not shape:
        return np.empty((0, 4), complex)
    a, b, c, d = (start.hinges(start.q[:, :1])[0, 0, :4] - task.centre) / task.size
    b, c = (np.array([b, c]) - task.points[0]) / task.turns[0]
    return np.array([[b, a, c, d if shape.angular else start.ground]])


def _loops(task: Targets, shape: Shape, pairs: np.ndarray) -> tuple[Loops, np.ndarray, np.ndarray]:
    """The linkages, the worst cosine of their transmission angles, and whether they change assembly between poses.

    The crank turns in the direction that gives the better cosine. If the poses need more than one turn, they are out of
    order, and 2 is added to the cosine as a penalty.
    """
    in_body_b, a, in_body_c, d = pairs.T[..., None]
    b, c = (task.points + task.turns * point - a for point in (in_body_b, in_body_c))
    ground = d - a if shape.angular else d * np.abs(b[:, :1])
    b, c = b / ground, c / ground
    lengths = np.stack([np.abs(b), np.abs(c - b), np.abs(c - 1) if shape.angular else c.imag], axis=-1)[:, 0]
    sides = np.sign(((c - b) * (1 - b).conj()).imag if shape.angular else (c - b).real)
    angles, options = np.angle(b), []
    for sense in (1, -1):
        steps = sense * np.diff(angles, prepend=angles[:, :1]) % math.tau
        q = angles[:, :1] + sense * steps.cumsum(axis=1)
        cosine = np.abs(shape.extreme_cosines(lengths, q, task.requirements.full_turn)).max(axis=1)
        options.append((q, cosine + 2 * (steps.sum(axis=1) > math.tau) + 1e-9 * steps.sum(axis=1)))
    (forwards, first), (backwards, second) = options
    q = np.where((first <= second)[:, None], forwards, backwards)
    point = -in_body_b / np.sign(in_body_c - in_body_b) / np.abs(ground)
    loops = Loops(shape, lengths, sides[:, :1], q, task.centre + task.size * a, task.size * ground, point)
    return loops, np.minimum(first, second), np.ptp(sides, axis=1) > 0


def _score(task: Targets, shape: Shape, pairs: np.ndarray) -> Any:
    (loops, cosine, changes_branch), requirements = _loops(task, shape, pairs), task.requirements
    links = np.column_stack([np.ones(len(pairs)), np.abs(loops.lengths)])
    longest = np.hstack([links, np.abs(loops.point), np.abs(loops.point - loops.lengths[:, 1:2])]).max(axis=1)
    violation = 10 * changes_branch + 10 * np.maximum(cosine - 1, 0)
    violation += search.total_violation(requirements.transmission_slack(cosine[:, None]))
    violation += search.total_violation(
        requirements.ratio_slack((longest / links[:, : 3 + shape.angular].min(axis=1))[:, None])
    )
    longest = longest * np.abs(loops.ground[:, 0])
    violation += np.maximum(longest / requirements.max_length - 1 + 1e-7, 0)
    cost = cosine**2 + SIZE_WEIGHT * longest / task.size
    return task.options.score(loops, requirements.full_turn, task.size, cost, violation)
