"""A seeded global search that keeps several distinct optima, for scores that are evaluated in batches."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import checked_number

Score = Callable[[np.ndarray], np.ndarray]
"""Maps rows of parameters to one number for each row. Lower is better, and NaN is worst."""

Constrained = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps rows of parameters to rows of terms and rows of slack. The largest term is the cost, and slack must be ≥ 0."""

MAX_EFFORT = 100
"""A limit on the search time, which grows about in proportion to the effort."""
INFEASIBLE = 1e3
"""Points that violate a constraint score at least this. It is above the cost of any feasible point."""
_POPULATION = 20
"""The population of each island. It is a practical choice for problems with up to eight unknowns."""
_CHUNK = 2048
"""Rows are scored in groups of this size, to limit the memory."""


def score_rows(score: Score, points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = [score(points[start : start + _CHUNK]) for start in range(0, len(points), _CHUNK)]
    return np.nan_to_num(np.concatenate([np.empty(0), *values]), nan=np.inf, posinf=np.inf)


def best_distinct(points: np.ndarray, values: np.ndarray, apart: np.ndarray | float, count: int) -> np.ndarray:
    """The best rows, such that any two differ by more than `apart` in some column."""
    order = np.argsort(values, kind="stable")
    left = points[order[np.isfinite(values[order])]]
    chosen: list[np.ndarray] = []
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        left = left[(np.abs(left - left[0]) > apart).any(axis=1)]
    return np.reshape(chosen, (-1, points.shape[1]))


@dataclass(frozen=True)
class Search:
    """The search settings: the effort, as a multiple of the default, and the random seed."""

    effort: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= checked_number("effort", self.effort) <= MAX_EFFORT:
            raise InputError(f"effort is {self.effort}; it must be from 0 to {MAX_EFFORT}")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed is {self.seed!r:.60}; it must be a whole number, 0 or more")

    def scaled(self, count: float) -> int:
        return math.ceil(count * self.effort)

    def random(self, stream: int = 0) -> np.random.Generator:
        """Stream 0 makes the first candidates, and stream 1 varies them."""
        return np.random.default_rng(2 * int(self.seed) + stream)

    def random_rows(self, low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
        return self.random().uniform(low, high, (self.scaled(count), len(low)))

    def evolve(self, score: Score, starts: np.ndarray, spread: np.ndarray | float, generations: int) -> np.ndarray:
        """Improve each start by differential evolution in its own population (island). One batch scores all islands."""
        if not len(starts):
            return starts
        rng, (count, size) = self.random(1), starts.shape
        islands = np.arange(count)[:, None]
        members = starts[:, None] + spread * rng.normal(size=(count, _POPULATION, size))
        members[:, 0] = starts
        values = score_rows(score, members.reshape(-1, size)).reshape(count, -1)
        for _ in range(generations):
            leaders = np.take_along_axis(values.argsort(axis=1), rng.integers(3, size=values.shape), axis=1)
            first, second = (members[islands, index] for index in rng.integers(_POPULATION, size=(2, *values.shape)))
            to_best, mutation = rng.uniform(0.5, 1.0, (2, *values.shape, 1))
            trials = members + to_best * (members[islands, leaders] - members) + mutation * (first - second)
            found = score_rows(score, trials.reshape(-1, size)).reshape(count, -1)
            better = found <= values
            members[better], values[better] = trials[better], found[better]
        return members[islands[:, 0], values.argmin(axis=1)]

    def optima(
        self, score: Score, candidates: np.ndarray, span: np.ndarray, islands: int, generations: int
    ) -> np.ndarray:
        """Distinct local optima, best first, evolved from the best candidates. A column with a `span` of 0 is fixed."""
        islands = max(self.scaled(islands), 1)
        starts = best_distinct(candidates, score_rows(score, candidates), 0.15 * span, islands)
        found = self.evolve(score, starts, 0.05 * span, generations)
        return best_distinct(found, score_rows(score, found), 0.01 * span, islands) if len(found) else found


def jacobian(function: Score, x: np.ndarray) -> np.ndarray:
    """The Jacobian at `x` by central differences, for a function from rows to rows."""
    steps = 1e-6 * np.eye(len(x))
    ahead, behind = np.split(function(np.vstack([x + steps, x - steps])), 2)
    return (ahead - behind).T / 2e-6


def minimise_squares(residuals: Score, start: np.ndarray, steps: int) -> np.ndarray:
    """Minimise a sum of squares locally. Unlike differential evolution, this follows a narrow valley quickly."""
    from scipy.optimize import least_squares

    def finite(offsets: np.ndarray) -> np.ndarray:
        return np.nan_to_num(residuals(start + offsets), nan=1e3, posinf=1e3, neginf=-1e3)

    with np.errstate(all="ignore"):
        found = least_squares(
            lambda x: finite(x[None])[0],
            0 * start,
            lambda x: jacobian(finite, x),
            method="lm",
            max_nfev=steps,
            x_scale=1.0,
        )
    return start + found.x


def minimise(problem: Constrained, start: np.ndarray, steps: int, reach: float = math.inf) -> np.ndarray:
    """Sequential quadratic programming, within `reach` of the start. Return the best point that was evaluated."""
    from scipy.optimize import minimize

    seen: list[tuple[float, np.ndarray]] = []

    def slack(x: np.ndarray) -> np.ndarray:
        """The last unknown is a bound on the terms, in units of the start's cost."""
        terms, rest = problem(x[:, :-1])
        if len(x) == 1:  # slack has margins of 1e-7 or more, so a violation of 2e-8 is still within the true bounds
            score = feasible_first(terms.max() / unit, total_violation(rest[0] + 2e-8))
            seen.append((float(np.nan_to_num(score, nan=np.inf)), x[0, :-1].copy()))
        return np.nan_to_num(np.hstack([rest, x[:, -1:] - terms / unit]), nan=-1e3, posinf=1e3, neginf=-1e3)

    with np.errstate(all="ignore"):
        if not 1e-24 < (unit := problem(start[None])[0].max()) < math.inf:
            return start
        minimize(
            lambda x: x[-1],
            np.append(start, 1.0),
            jac=lambda x: np.eye(len(x))[-1],
            method="SLSQP",
            bounds=[*((x - reach, x + reach) for x in start), (0, math.inf)] if reach < math.inf else None,
            constraints={"type": "ineq", "fun": lambda x: slack(x[None])[0], "jac": lambda x: jacobian(slack, x)},
            options={"maxiter": steps, "ftol": 1e-9},
        )
    return min(seen, key=lambda pair: pair[0])[1]


def penalties(slack: np.ndarray) -> np.ndarray:
    """Constraints as residuals for `minimise_squares`. They aim slightly inside each bound, so that it is met."""
    return 30 * np.minimum(slack - 1e-3, 0)


def even_indices(count: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced indices from 0 to `count` - 1."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def total_violation(slack: np.ndarray) -> np.ndarray:
    """The total violation of the constraints slack ≥ 0, summed along the last axis."""
    return np.maximum(-slack, 0).sum(axis=-1)


def feasible_first(cost: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """A score under which any point that meets the constraints beats every one that does not."""
    return np.where(violation <= 0, cost, INFEASIBLE + violation)
