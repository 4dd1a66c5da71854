"""The searches behind function generation. A candidate is three lengths, then the crank's and the output's offset."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import search
from .checks import Requirements
from .shapes import Shape, wrapped


class Task(NamedTuple):
    """Lengths are in units of the ground, or of the slider's stroke."""

    shape: Shape
    q: np.ndarray
    output: np.ndarray
    fixed: dict[int, float]
    """By their place among the three lengths."""
    free_offsets: bool
    needs: Requirements

    @property
    def is_exact(self) -> bool:
        """Whether the linear equations settle it, with nothing left to fit."""
        return len(self.q) + len(self.fixed) <= 3 and not (self.fixed and self.free_offsets)

    def thinned(self, most: int) -> "Task":
        chosen = np.argsort(self.q)[search.evenly(len(self.q), most)]
        return self._replace(q=self.q[chosen], output=self.output[chosen])

    def offset_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle of the offsets worth trying, and how far they go to either side."""
        if self.shape.angular or not self.free_offsets:
            return np.zeros(2), np.full(2, math.pi * self.free_offsets)
        return np.array([0, -self.output.mean()]), np.array([math.pi, self.needs.max_link_ratio])

    def errors(self, candidates: np.ndarray, side: np.ndarray | float) -> np.ndarray:
        found = self.shape.output(candidates[..., :3], self.q + candidates[..., 3:4], side)
        errors = found - self.output - candidates[..., 4:5]
        return wrapped(errors) if self.shape.angular else errors

    def cosines(self, candidates: np.ndarray) -> np.ndarray:
        return self.shape.extreme_cosines(candidates[..., :3], self.q + candidates[..., 3:4], self.needs.full_turn)

    def ratio_slack(self, candidates: np.ndarray) -> np.ndarray:
        return self.needs.ratio_slack(self.shape.ratios(candidates[..., :3]))

    def slack(self, candidates: np.ndarray) -> np.ndarray:
        transmission = self.needs.transmission_slack(self.cosines(candidates))
        return np.concatenate([transmission, self.ratio_slack(candidates)], axis=-1)


def _solved(task: Task, offsets: np.ndarray, family: np.ndarray) -> np.ndarray:
    """The candidates that satisfy the linear equations best. `family` moves along those that satisfy them equally."""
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
    """Linkages that take the positions exactly, in one assembly or not."""
    matrix, values = task.shape.equations(task.q, task.output)
    rank = np.linalg.matrix_rank(matrix, rtol=1e-10)
    solvable = np.abs(matrix @ np.linalg.lstsq(matrix, values, rcond=1e-10)[0] - values).max() < 1e-6
    if task.free_offsets:
        if task.is_exact:
            yield from _best_of_family(task, 3 - len(task.q))
    elif solvable and task.fixed:
        yield from _with_fixed_length(task) if (rank, len(task.fixed)) == (2, 1) else fitted_candidates(task, False)
    elif solvable:
        yield from _solved(task, np.zeros((1, 2)), np.empty((1, 0))) if rank == 3 else _best_of_family(task, 3 - rank)


def _best_of_family(task: Task, freedoms: int) -> Iterator[np.ndarray]:
    """The members with the best transmission angle, under the bound on the link ratio and under two tighter ones."""
    middle, reach = task.offset_bounds()
    middle, reach = np.append(middle, [0] * freedoms), np.append(reach, [9] * freedoms)

    def members(rows: np.ndarray) -> np.ndarray:
        return _solved(task, rows[: len(rows) if task.free_offsets else 1, :2], rows[:, 2:])

    for part in (1.0, 0.6, 0.3):
        bounded = task._replace(needs=replace(task.needs, max_link_ratio=1 + part * (task.needs.max_link_ratio - 1)))
        rows = search.search(
            lambda rows, bounded=bounded: _exact_score(bounded, members(rows)),  # type: ignore[misc]
            search.scatter(middle - reach, middle + reach, 6000),
            reach / (1 if task.free_offsets else 10),
            islands=4,
            generations=60,
        )
        if len(rows):
            yield from members(rows[: 4 if part == 1 else 1])


def _exact_score(task: Task, candidates: np.ndarray) -> np.ndarray:
    """Assembling, and in one piece, comes first; then the link ratio; then the transmission angle."""
    cosine = np.abs(task.cosines(candidates)).max(axis=1)
    one_assembly = np.minimum(*(np.abs(task.errors(candidates, side)).max(axis=1) for side in (1, -1))) < 1e-6
    forwards = (candidates[:, 0] > 0) & ((candidates[:, 2] > 0) | (not task.shape.angular))
    too_long = search.shortfall(task.ratio_slack(candidates))
    violation = 10.0 * ~(one_assembly & forwards) + np.where(cosine < 1, 0, 1 + np.tanh(cosine - 1))
    return search.feasible_first(cosine, violation + too_long / (1 + too_long))


def _with_fixed_length(task: Task) -> Iterator[np.ndarray]:
    from scipy.optimize import brentq

    [(index, length)] = task.fixed.items()
    signed = index == 2 and not task.shape.angular

    def excess(steps: np.ndarray) -> np.ndarray:
        found = _solved(task, np.zeros((1, 2)), np.reshape(steps, (-1, 1)))[:, index]
        return (found if signed else np.abs(found)) - length

    steps = np.linspace(-16, 16, 2**15)
    values = excess(steps)
    for step in np.flatnonzero(values[:-1] * values[1:] <= 0)[:16]:
        root = brentq(lambda step: np.nan_to_num(excess(step)[0]), steps[step], steps[step + 1], xtol=1e-15)
        if abs(excess(root)[0]) < 1e-9 * (1 + abs(length)):  # and not a pole
            [candidate] = _solved(task, np.zeros((1, 2)), np.array([[root]]))
            candidate[index] = length if signed else math.copysign(length, candidate[index])
            yield candidate


def fitted_candidates(task: Task, minimax: bool) -> Iterator[np.ndarray]:
    """Local optima of the output's true error that keep to the requirements."""
    coarse = task.thinned(25)
    span = np.append([0.0 if i in task.fixed else 3.0 for i in range(3)], [*task.offset_bounds()[1], 0])
    free = np.flatnonzero(span)

    def score(rows: np.ndarray) -> np.ndarray:
        return _fit_score(coarse, rows, minimax)

    rows = search.search(score, _starts(coarse), span, islands=12, generations=50)
    if len(free) and len(rows):
        rows = np.vstack([rows, *(_descended(coarse, row, free) for row in rows)])
    for row in search.best_apart(rows, search.scored(score, rows), 0.03 * span, 4):
        if len(free):
            row = _polished(task.thinned(60), row, free, minimax, 100)
            row = _polished(task, row, free, minimax, 15) if len(task.q) > 60 else row
        yield row


def _fit_score(task: Task, rows: np.ndarray, minimax: bool) -> np.ndarray:
    """A row is a candidate and then its branch."""
    errors = task.errors(rows, rows[:, 5:])
    size = np.abs(errors).max(axis=1) if minimax else np.sqrt(np.mean(errors**2, axis=1))
    backwards = search.shortfall(rows[:, : 3 if task.shape.angular else 2] * 1e3)
    return search.feasible_first(size, search.shortfall(task.slack(rows) + 2e-8) + backwards)


def _starts(task: Task) -> np.ndarray:
    """Random linkages, and the algebraic fit for random offsets, each in both assemblies."""
    (middle, reach), ratio = task.offset_bounds(), math.log(task.needs.max_link_ratio)
    rows = search.scatter(np.append([-ratio] * 3, middle - reach), np.append([ratio] * 3, middle + reach), 3000)
    rows[:, :3] = np.exp(rows[:, :3])
    if not task.shape.angular:
        rows[:, 1] = rows[:, 0] * np.maximum(rows[:, 1], 1 / rows[:, 1])
        rows[:, 2] = rows[:, 1] * np.log(rows[:, 2]) / ratio
    offsets = rows[: 1500 if task.free_offsets else 1, 3:]
    with np.errstate(all="ignore"):
        rows = np.vstack([rows, _solved(task, offsets, np.zeros((len(offsets), max(0, 3 - len(task.q)))))])
    rows[:, list(task.fixed)] = list(task.fixed.values())
    return np.vstack([np.column_stack([rows, np.full(len(rows), side)]) for side in (1.0, -1.0)])


def _varied(row: np.ndarray, free: np.ndarray, values: np.ndarray) -> np.ndarray:
    rows = np.tile(row, (len(values), 1))
    rows[:, free] = values
    return rows


def _descended(task: Task, start: np.ndarray, free: np.ndarray) -> np.ndarray:
    def residuals(values: np.ndarray) -> np.ndarray:
        rows = _varied(start, free, values)
        return np.hstack([task.errors(rows, start[5]), 0.03 * search.penalties(task.slack(rows))])

    return _varied(start, free, search.descend(residuals, start[free], 100)[None])


def _polished(task: Task, start: np.ndarray, free: np.ndarray, minimax: bool, steps: int) -> np.ndarray:
    """Sequential quadratic programming. The last unknown is a bound on the error, in units of the start's."""
    from scipy.optimize import minimize

    errors = task.errors(start, start[5])
    if (unit := np.abs(errors).max() if minimax else np.sqrt(np.mean(errors**2))) < 1e-12:
        return start

    def slack(x: np.ndarray) -> np.ndarray:
        rows, bound = _varied(start, free, x[:, :-1]), x[:, -1:]
        errors = task.errors(rows, start[5]) / unit
        within = [bound - errors, bound + errors] if minimax else [bound - np.mean(errors**2, axis=1, keepdims=True)]
        return np.hstack([task.slack(rows), *within])

    with np.errstate(all="ignore"):
        x = minimize(
            lambda x: x[-1],
            np.append(start[free], 1.0),
            jac=lambda x: np.eye(len(x))[-1],
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda x: slack(x[None])[0],
                "jac": lambda x: search.jacobian(slack, x),
            },
            options={"maxiter": steps, "ftol": 1e-9},
        ).x
    rows = np.vstack([start, _varied(start, free, x[None, :-1])])
    return rows[search.scored(lambda rows: _fit_score(task, rows, minimax), rows).argmin()]
