"""Sequential convex programming: each step solves a sparse convex model of the problem, with Levenberg damping.

The limits enter as an exact penalty on the largest violation, so the start may lie outside them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from .profiles import Linear

_MAX_STEPS = 80
"""For each penalty. It limits the time if the search converges slowly."""
_CONVERGED = 3e-5
"""The search ends when a step's predicted gain is below this fraction, far less than a saving is reported to."""
_MAX_VIOLATION = 5e-4
"""A smaller violation is accepted, because it is well within the smallest reserve on the limits (0.3%)."""
_PENALTIES = (4.0, 100.0)
"""A low penalty allows long steps along curved limits. The high one is used only if a limit is still violated."""


class Model(NamedTuple):
    """The cost is |squares|² + sum(linear_cost) + sum(max(positive, 0)) + max(|peak|), and is about 1 at the start.

    No entry of `limits` may be above 0, and the norm of `rms_limits`, one for each drive, may not be above 1.
    """

    squares: Linear
    linear_cost: Linear
    positive: Linear
    peak: Linear
    limits: Linear
    rms_limits: list[Linear]
    curvature: Any
    """A matrix C for which |C step|² is added to the model's cost."""
    distance: Any
    """A matrix D for which |D step| is about 1 if the step changes the motion entirely."""
    step_bounds: tuple[np.ndarray, np.ndarray]
    """How far each of the last unknowns may decrease and increase."""

    def cost_and_violation(self, step: np.ndarray | None = None) -> tuple[float, float]:
        """The cost and the largest violation: at the present point, or as predicted after `step`."""

        def at(part: Linear) -> np.ndarray:
            return part.value if step is None else part.value + part.jacobian @ step

        cost = np.sum(at(self.squares) ** 2) + at(self.linear_cost).sum() + at(self.positive).clip(0).sum()
        cost += np.abs(at(self.peak)).max(initial=0) + (0 if step is None else np.sum((self.curvature @ step) ** 2))
        return cost, max([at(self.limits).max(initial=0), *(np.linalg.norm(at(part)) - 1 for part in self.rms_limits)])


def minimise(model_at: Callable[[np.ndarray, bool], Model], x: np.ndarray) -> np.ndarray:
    """A local minimum near x. `model_at(x, False)` may leave out the derivatives."""
    model = model_at(x, True)
    for penalty in _PENALTIES:
        weights, damping = np.array([1.0, penalty]), 0.05
        for _ in range(_MAX_STEPS):
            merit, step = weights @ model.cost_and_violation(), _step(model, penalty, damping)
            predicted = merit - weights @ model.cost_and_violation(step)
            if 0 <= predicted < _CONVERGED * abs(merit) or damping > 1e5:
                break
            achieved = merit - weights @ model_at(x + step, False).cost_and_violation()
            if achieved > 0:
                x = x + step
                model = model_at(x, True)
            good, poor = (achieved > 0.6 * predicted > 0), not achieved > 0.2 * abs(predicted)
            damping = max(damping * (0.25 if good else 5 if poor else 1), 1e-6)
        if model.cost_and_violation()[1] < _MAX_VIOLATION:
            break
    return x


def _step(model: Model, penalty: float, damping: float) -> np.ndarray:
    """Solve the convex model. Its slack variables are the violation, the peak, and one for each entry of `positive`."""
    size, parts = model.distance.shape[1], len(model.positive.value)
    squares, limits = model.squares, model.limits
    metric = model.distance.T @ model.distance
    hessian = 2 * (squares.jacobian.T @ squares.jacobian + model.curvature.T @ model.curvature + damping * metric)
    gradient = 2 * squares.jacobian.T @ squares.value + np.asarray(model.linear_cost.jacobian.sum(axis=0)).ravel()

    def rows(jacobian: Any, column: int | None = None) -> Any:
        slack = sparse.lil_matrix((jacobian.shape[0], 2 + parts))
        if column is not None:
            slack[:, column] = -1
        return sparse.hstack([jacobian, slack])

    bounded = sparse.eye(size, format="csr")[size - len(model.step_bounds[0]) :]
    blocks = [
        (rows(limits.jacobian, 0), -limits.value),
        (rows(model.peak.jacobian, 1), -model.peak.value),
        (rows(-model.peak.jacobian, 1), model.peak.value),
        (sparse.hstack([model.positive.jacobian, -sparse.eye(parts, 2 + parts, 2)]), -model.positive.value),
        (-sparse.eye(2 + parts, size + 2 + parts, size), np.zeros(2 + parts)),
        (rows(-bounded), model.step_bounds[0]),
        (rows(bounded), model.step_bounds[1]),
    ]
    cones = [clarabel.NonnegativeConeT(sum(len(bound) for _, bound in blocks))]
    for part in model.rms_limits:
        blocks += [(rows(sparse.csr_matrix((1, size)), 0), np.ones(1)), (rows(-part.jacobian), part.value)]
        cones.append(clarabel.SecondOrderConeT(1 + len(part.value)))

    scale = sparse.diags(np.append(1 / np.sqrt(metric.diagonal()), np.ones(2 + parts)))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 60
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
    settings.static_regularization_constant = 1e-12  # smooth changes of a motion have very small eigenvalues
    solution = clarabel.DefaultSolver(
        sparse.triu(scale @ sparse.block_diag([hessian, sparse.csr_matrix((2 + parts,) * 2)]) @ scale, format="csc"),
        scale @ np.concatenate([gradient, [penalty], np.ones(1 + parts)]),
        (sparse.vstack([matrix for matrix, _ in blocks]) @ scale).tocsc(),
        np.concatenate([bound for _, bound in blocks]),
        cones,
        settings,
    ).solve()
    return np.nan_to_num(scale @ np.array(solution.x))[:size]
