"""A seeded global search that keeps several distinct optima, for scores that are evaluated in batches."""

from collections.abc import Callable

import numpy as np

Score = Callable[[np.ndarray], np.ndarray]
"""From rows of parameters to a number for each. Lower is better, and NaN is worst."""

_MEMBERS = 20
_CHUNK = 2048


def scored(score: Score, points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = [score(points[start : start + _CHUNK]) for start in range(0, len(points), _CHUNK)]
    return np.nan_to_num(np.concatenate(values), nan=np.inf, posinf=np.inf)


def scatter(low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def best_apart(points: np.ndarray, values: np.ndarray, apart: np.ndarray | float, count: int) -> np.ndarray:
    """The best rows, such that any two differ by more than `apart` in some column."""
    order = np.argsort(values, kind="stable")
    left = points[order[np.isfinite(values[order])]]
    chosen: list[np.ndarray] = []
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        left = left[(np.abs(left - left[0]) > apart).any(axis=1)]
    return np.reshape(chosen, (-1, points.shape[1]))


def evolve(score: Score, starts: np.ndarray, spread: np.ndarray | float, generations: int) -> np.ndarray:
    """Improve each start by differential evolution on an island of its own. All islands share each batch."""
    if not len(starts):
        return starts
    rng, (count, size) = np.random.default_rng(1), starts.shape
    islands = np.arange(count)[:, None]
    members = starts[:, None] + spread * rng.normal(size=(count, _MEMBERS, size))
    members[:, 0] = starts
    values = scored(score, members.reshape(-1, size)).reshape(count, -1)
    for _ in range(generations):
        leaders = np.take_along_axis(values.argsort(axis=1), rng.integers(3, size=values.shape), axis=1)
        first, second = (members[islands, index] for index in rng.integers(_MEMBERS, size=(2, *values.shape)))
        pull, stir = rng.uniform(0.5, 1.0, (2, *values.shape, 1))
        trials = members + pull * (members[islands, leaders] - members) + stir * (first - second)
        found = scored(score, trials.reshape(-1, size)).reshape(count, -1)
        better = found <= values
        members[better], values[better] = trials[better], found[better]
    return members[islands[:, 0], values.argmin(axis=1)]


def search(score: Score, candidates: np.ndarray, span: np.ndarray, *, islands: int, generations: int) -> np.ndarray:
    """Distinct local optima, best first, grown from the best candidates. A column whose `span` is 0 stays fixed."""
    starts = best_apart(candidates, scored(score, candidates), 0.15 * span, islands)
    found = evolve(score, starts, 0.05 * span, generations)
    return best_apart(found, scored(score, found), 0.01 * span, islands) if len(found) else found


def jacobian(function: Score, x: np.ndarray) -> np.ndarray:
    """By central differences, for a function from rows to rows."""
    steps = 1e-6 * np.eye(len(x))
    ahead, behind = np.split(function(np.vstack([x + steps, x - steps])), 2)
    return (ahead - behind).T / 2e-6


def descend(residuals: Score, start: np.ndarray, steps: int) -> np.ndarray:
    """The least sum of squares near a start. Unlike evolution, this follows a narrow valley quickly."""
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


def penalties(slack: np.ndarray) -> np.ndarray:
    """Constraints as residuals for `descend`. They aim a little inside each bound, and so keep to it."""
    return 30 * np.minimum(slack - 1e-3, 0)


def evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` indices, from the first to the last of `count`."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def shortfall(slack: np.ndarray) -> np.ndarray:
    """How far constraints of the form slack ≥ 0, along the last axis, are from being met."""
    return np.maximum(-slack, 0).sum(axis=-1)


def feasible_first(cost: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """A score under which any point that meets the constraints beats every one that does not."""
    return np.where(violation <= 0, cost, 1e3 + violation)
