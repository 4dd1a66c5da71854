"""The solvers for function generation. A candidate is three lengths, the crank's offset and the output's offset."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import search
from .checks import Goal, Requirements
from .options import Options
from .shapes import Shape, shape_of, wrapped
from .skeleton import Loops


class Task(NamedTuple):
    """Lengths are in units of the ground, or of the slider's stroke."""

    shape: Shape
    q: np.ndarray
    output: np.ndarray
    fixed: dict[int, float]
    """The fixed lengths, by their index among the three."""
    free_offsets: bool
    requirements: Requirements
    scale: float
    """The unit of the lengths, in the user's unit."""
    options: Options

    @property
    def is_exact(self) -> bool:
        """Whether the linear equations can be solved exactly, so that no fit is needed."""
        return len(self.q) + len(self.fixed) <= 3 and not (self.fixed and self.free_offsets)

    def subsample(self, most: int) -> "Task":
        chosen = np.argsort(self.q)[search.even_indices(len(self.q), most)]
        return self._replace(q=self.q[chosen], output=self.output[chosen])

    def offset_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the half-width of the range in which the two offsets are searched."""
        if self.shape.angular or not self.free_offsets:
            return np.zeros(2), np.full(2, math.pi * self.free_offsets)
        return np.array([0, -self.output.mean()]), np.array([math.pi, self.requirements.max_link_ratio])

    def errors(self, candidates: np.ndarray, side: np.ndarray | float) -> np.ndarray:
        found = self.shape.output(candidates[..., :3], self.q + candidates[..., 3:4], side)
        errors = found - self.output - candidates[..., 4:5]
        return wrapped(errors) if self.shape.angular else errors

    def cosines(self, candidates: np.ndarray) -> np.ndarray:
        return self.shape.extreme_cosines(
            candidates[..., :3], self.q + candidates[..., 3:4], self.requirements.full_turn
        )

    def ratio_slack(self, candidates: np.ndarray) -> np.ndarray:
        return self.requirements.ratio_slack(self.shape.ratios(candidates[..., :3]))

    def loops(self, candidates: np.ndarray, side: np.ndarray) -> Loops:
        ground = self.options.turn * self.scale
        return Loops(self.shape, candidates[:, :3], side, self.q + candidates[:, 3:4], self.options.origin, ground)

    def slack(self, rows: np.ndarray) -> np.ndarray:
        """The slack of every bound. A row is a candidate followed by its branch."""
        layout = self.options.slack(self.loops(rows, rows[:, 5:]), self.requirements.full_turn, self.scale)
        return np.hstack([self.requirements.transmission_slack(self.cosines(rows)), self.ratio_slack(rows), layout])


def _solve_linear(task: Task, offsets: np.ndarray, family: np.ndarray) -> np.ndarray:
    """The least-squares solutions of the linear equations. `family` holds coordinates in their null space."""
    matrix, values = task.shape.equations(task.q + offsets[:, :1], task.output + offsets[:, 1:])
    left, singular, right = np.linalg.svd(matrix, full_matrices=len(task.q) < 3)
    rank = 3 - family.shape[1]
    weights = np.einsum("nik,ni->nk", left[..., :rank], values) / singular[:, :rank]
    right[:, rank:] *= np.where(right[:, rank:, 2:] < 0, -1, 1)
    weights = np.hstack([np.broadcast_to(weights, (len(family), rank)), np.sinh(family)])
    with np.errstate(all="ignore"):
        lengths = task.shape.lengths((weights[:, None] @ right)[:, 0])
    return np.hstack([lengths, np.broadcast_to(offsets, (len(family), 2))])


def exact_candidates(task: Task) -> Iterator[np.ndarray]:
    """Linkages that reach the positions exactly, possibly in different assemblies."""
    matrix, values = task.shape.equations(task.q, task.output)
    rank = np.linalg.matrix_rank(matrix, rtol=1e-10)
    solvable = np.abs(matrix @ np.linalg.lstsq(matrix, values, rcond=1e-10)[0] - values).max() < 1e-6
    if task.options.layout.has_point_or_line("BC") and task.is_exact and (task.free_offsets or rank < 3):
        yield from fitted_candidates(task, False)  # sampling the family would never hit a point or a line
    elif task.free_offsets:
        if task.is_exact:
            yield from _best_of_family(task, 3 - len(task.q))
    elif solvable and task.fixed:
        yield from _with_fixed_length(task) if (rank, len(task.fixed)) == (2, 1) else fitted_candidates(task, False)
    elif solvable:
        yield from (
            _solve_linear(task, np.zeros((1, 2)), np.empty((1, 0))) if rank == 3 else _best_of_family(task, 3 - rank)
        )


def _best_of_family(task: Task, freedoms: int) -> Iterator[np.ndarray]:
    """The members with the best transmission angle, under the bound on the link ratio and under two tighter ones."""
    middle, half_width = task.offset_bounds()
    middle, half_width = np.append(middle, [0] * freedoms), np.append(half_width, [9] * freedoms)

    def members(rows: np.ndarray) -> np.ndarray:
        return _solve_linear(task, rows[: len(rows) if task.free_offsets else 1, :2], rows[:, 2:])

    settings = task.options.search
    tried = np.vstack(
        [
            settings.random_rows(middle - half_width, middle + half_width, 6000),
            _rows_near_start(task, members, middle, half_width),
        ]
    )
    for options, part in itertools.product(task.options.stages(), (1.0, 0.6, 0.3)):
        requirements = replace(task.requirements, max_link_ratio=1 + part * (task.requirements.max_link_ratio - 1))
        bounded = task._replace(requirements=requirements, options=options)

        def score(rows: np.ndarray, bounded: Task = bounded) -> np.ndarray:
            return _exact_score(bounded, members(rows))

        rows = settings.optima(score, tried, half_width / (1 if task.free_offsets else 10), 4, 60)
        if len(rows):
            yield from members(rows[: 4 if part == 1 else 1])


def _start_lengths(task: Task) -> np.ndarray:
    assert task.options.start
    _, lengths, unit = shape_of(task.options.start.mechanism)
    return lengths if task.shape.angular else lengths * unit / task.scale


def _rows_near_start(task: Task, members: search.Score, middle: np.ndarray, half_width: np.ndarray) -> np.ndarray:
    """The member of the family whose lengths are nearest to those of the user's linkage."""
    if not task.options.start:
        return np.empty((0, len(middle)))
    rows, lengths = search.Search().random_rows(middle - half_width, middle + half_width, 6000), _start_lengths(task)
    return rows[[search.score_rows(lambda rows: np.abs(members(rows)[:, :3] - lengths).max(axis=1), rows).argmin()]]


def _exact_score(task: Task, candidates: np.ndarray) -> np.ndarray:
    """Lower is better.

    Reaching all positions in one assembly matters most, then link ratio, then transmission angle.
    """
    cosine = np.abs(task.cosines(candidates)).max(axis=1)
    left, right = (np.abs(task.errors(candidates, side)).max(axis=1) for side in (1, -1))
    one_assembly, loops = np.minimum(left, right) < 1e-6, task.loops(candidates, np.sign(right - left)[:, None])
    forwards = (candidates[:, 0] > 0) & ((candidates[:, 2] > 0) | (not task.shape.angular))
    too_long = search.total_violation(task.ratio_slack(candidates))
    violation = 10.0 * ~(one_assembly & forwards) + np.where(cosine < 1, 0, 1 + np.tanh(cosine - 1))
    if task.options.duty:
        violation += search.total_violation(task.requirements.transmission_slack(cosine[:, None]))
    return task.options.score(
        loops, task.requirements.full_turn, task.scale, cosine, violation + too_long / (1 + too_long)
    )


def _with_fixed_length(task: Task) -> Iterator[np.ndarray]:
    from scipy.optimize import brentq

    [(index, length)] = task.fixed.items()
    signed = index == 2 and not task.shape.angular

    def excess(steps: np.ndarray) -> np.ndarray:
        found = _solve_linear(task, np.zeros((1, 2)), np.reshape(steps, (-1, 1)))[:, index]
        return (found if signed else np.abs(found)) - length

    steps = np.linspace(-16, 16, 2**15)
    values = excess(steps)
    for step in np.flatnonzero(values[:-1] * values[1:] <= 0)[:16]:
        root = brentq(lambda step: np.nan_to_num(excess(step)[0]), steps[step], steps[step + 1], xtol=1e-15)
        if abs(excess(root)[0]) < 1e-9 * (1 + abs(length)):  # a sign change can also be a pole
            [candidate] = _solve_linear(task, np.zeros((1, 2)), np.array([[root]]))
            candidate[index] = length if signed else math.copysign(length, candidate[index])
            yield candidate


def fitted_candidates(task: Task, minimax: bool) -> Iterator[np.ndarray]:
    """Local minima of the output's error, subject to the requirements."""
    coarse = task.subsample(25)
    span = np.append([0.0 if i in task.fixed else 3.0 for i in range(3)], [*task.offset_bounds()[1], 0])
    free = np.flatnonzero(span)

    def score(rows: np.ndarray) -> np.ndarray:
        return _fit_score(coarse, rows, minimax)

    rows = task.options.search.optima(score, _starts(coarse), span, 12, 50)
    if len(free) and len(rows):
        rows = np.vstack([rows, *(_fit_least_squares(coarse, row, free) for row in rows)])
    for row in search.best_distinct(rows, search.score_rows(score, rows), 0.03 * span, 4):
        goals: list[Goal] = ["minimax" if minimax else "least_squares", *["torque"] * bool(task.options.duty)]  # type: ignore[list-item]
        for goal in goals:
            if len(free):
                row = _refine(task.subsample(60), row, free, goal, 100)
                row = _refine(task, row, free, goal, 15) if len(task.q) > 60 else row
            yield row


def _fit_score(task: Task, rows: np.ndarray, minimax: bool) -> np.ndarray:
    """The error, with feasible rows first. A row is a candidate followed by its branch."""
    errors = task.errors(rows, rows[:, 5:])
    size = np.abs(errors).max(axis=1) if minimax else np.sqrt(np.mean(errors**2, axis=1))
    backwards = search.total_violation(rows[:, : 3 if task.shape.angular else 2] * 1e3)
    return search.feasible_first(size, search.total_violation(task.slack(rows) + 2e-8) + backwards)


def _starts(task: Task) -> np.ndarray:
    """Random linkages, and the algebraic fit for random offsets, each in both assemblies."""
    (middle, half_width), ratio = task.offset_bounds(), math.log(task.requirements.max_link_ratio)
    low, high = np.append([-ratio] * 3, middle - half_width), np.append([ratio] * 3, middle + half_width)
    rows = task.options.search.random_rows(low, high, 3000)
    rows[:, :3] = np.exp(rows[:, :3])
    if not task.shape.angular:
        rows[:, 1] = rows[:, 0] * np.maximum(rows[:, 1], 1 / rows[:, 1])
        rows[:, 2] = rows[:, 1] * np.log(rows[:, 2]) / ratio
    offsets = rows[: len(rows) // 2 if task.free_offsets else 1, 3:]
    with np.errstate(all="ignore"):
        rows = np.vstack([rows, _solve_linear(task, offsets, np.zeros((len(offsets), max(0, 3 - len(task.q)))))])
    if task.options.start:
        own = search.Search().random_rows(low, high, 3000 if task.free_offsets else 1)
        own[:, :3] = _start_lengths(task)
        rows = np.vstack([rows, own])
    rows[:, list(task.fixed)] = list(task.fixed.values())
    return np.vstack([np.column_stack([rows, np.full(len(rows), side)]) for side in (1.0, -1.0)])


def _with_values(row: np.ndarray, free: np.ndarray, values: np.ndarray) -> np.ndarray:
    rows = np.tile(row, (len(values), 1))
    rows[:, free] = values
    return rows


def _fit_least_squares(task: Task, start: np.ndarray, free: np.ndarray) -> np.ndarray:
    def residuals(values: np.ndarray) -> np.ndarray:
        rows = _with_values(start, free, values)
        return np.hstack([task.errors(rows, start[5]), 0.03 * search.penalties(task.slack(rows))])

    return _with_values(start, free, search.minimise_squares(residuals, start[free], 100)[None])


def _refine(task: Task, start: np.ndarray, free: np.ndarray, goal: Goal, steps: int) -> np.ndarray:
    tolerance = task.requirements.tolerance / (1 if task.shape.angular else task.scale)

    def problem(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = _with_values(start, free, values)
        errors, slack = task.errors(rows, start[5]), np.hstack([task.slack(rows), rows[:, :1]])
        both = np.hstack([errors, -errors])
        if goal == "torque" and task.options.duty:
            torques = task.options.duty.terms(task.loops(rows, rows[:, 5:]), task.requirements.full_turn)
            return torques, np.hstack([slack, 0.999 * tolerance - 3e-8 - both])
        return both if goal == "minimax" else np.mean(errors**2, axis=1, keepdims=True), slack

    return _with_values(start, free, search.minimise(problem, start[free], steps)[None])[0]
