"""Recursive least squares with directional forgetting and change detection.

The unknowns are scaled so that the prior's information matrix is the identity. The prior is never forgotten, which
prevents covariance wind-up. Old data are forgotten only in the direction of new data (Cao and Schwartz, 2000). A
likelihood-ratio test on about the last half second detects a sudden change, and resets the estimate.
"""

import math

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.contract import PerDrive

from .equations import OVERLAP, Equation, Equations, clear_filters
from .parameters import LAG, OTHER_LINKS, Matrix, Problem, Vector

MODEL_ERROR = 0.005
"""The minimum error of an equation, as a fraction of its effort. No model is exact, even if the data have no noise."""
MIN_NOISE = 1e-4
"""The minimum error as a fraction of the drive's effort limit. It keeps the weights finite at zero effort."""

_INITIAL_NOISE = 2e-3
"""A first guess, as a fraction of the drive's effort limit. The measured noise soon replaces it."""
_DIRECTIONS = 5.0
"""About how many directions one drive's equations span. Each step forgets in only one, so the rate is multiplied."""
_RECENT = 40.0
"""The change test's memory, in windows: about half a second. A longer one finds smaller changes, but later."""
_NOISE_MEMORY = 80.0
"""In windows. It is longer than `_RECENT`, so that a change is detected before it is mistaken for noise."""
_SETTLED = 100.0
"""In windows. It is longer than `_RECENT`, so that a reset returns to the estimate from before the change."""
_CHANGE_THRESHOLD = 45.0
"""Without a change, the test statistic is at most about χ², with one degree of freedom for each parameter (18 for three
drives).

The threshold is far above that mean, so that noise rarely resets the estimate.
"""
_MAX_DEVIATION = 30.0
"""In prior standard deviations. It is far beyond any plausible payload, and bounds the estimate in a collision."""
_WINDOWS_PER_SOLUTION = 3
"""Successive windows overlap, so solving after each one would cost time and add little."""
_IDLE, _TEST, _SOLVE, _SIGMA = range(4)


class NormalEquations(Struct):
    """Normal equations for a step from the present estimate."""

    information: Matrix
    gradient: Vector


class Estimator(Struct):
    count: int
    """The number of parameters."""
    forgetting: float
    deviation: Vector
    sigma: Vector
    settled: Vector
    """A slow average of the deviation, updated only while no change was detected recently. A reset returns to it."""
    total: NormalEquations
    recent: NormalEquations
    variances: PerDrive
    counts: PerDrive
    age: int
    """Windows since the last reset."""
    unsolved: int
    stage: int
    factor: Matrix
    work: Vector


def new_estimator(problem: Problem, hop: float, memory: float) -> Estimator:
    variances = (_INITIAL_NOISE * problem.data["effort_limits"]) ** 2
    forgetting = -math.expm1(-_DIRECTIONS * hop / memory)
    return Estimator(count=problem.count, forgetting=forgetting, sigma=1.0, variances=variances)


@routine
def dot_product(count: int, a: Vector, b: Vector) -> float:
    total = 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total


@routine
def _blend(count: int, target: Vector, keep: float, gain: float, source: Vector) -> None:
    for j in range(count):
        target[j] = keep * target[j] + gain * source[j]


@routine
def _add(count: int, normal: NormalEquations, keep: float, regressor: Vector, weight: float, residual: float) -> None:
    _blend(count, normal.gradient, keep, weight * residual, regressor)
    for j in range(count):
        _blend(count, normal.information[j], keep, weight * regressor[j], regressor)


@routine
def _forget(estimator: Estimator, regressor: Vector) -> None:
    information, known = estimator.total.information, estimator.work
    for j in range(estimator.count):
        known[j] = dot_product(estimator.count, information[j], regressor)
    along = dot_product(estimator.count, known, regressor)
    if along > 1e-9 * dot_product(estimator.count, regressor, regressor):
        _add(estimator.count, estimator.total, 1.0, known, -estimator.forgetting / along, 0.0)


@kernel
def _weight(estimator: Estimator, problem: Problem, i: int, equation: Equation, residual: float) -> float:
    """An equation's weight.

    It also updates the drive's noise estimate, slowly, so that a change is not taken as noise.
    """
    floor = math.hypot(MIN_NOISE * problem.effort_limits[i], MODEL_ERROR * equation.effort)
    variance = estimator.variances[i] + floor * floor
    estimator.counts[i] = min(estimator.counts[i] + 1.0, _NOISE_MEMORY)
    variance_error = min(residual * residual, 5.0 * variance) - estimator.variances[i]
    estimator.variances[i] += variance_error / (estimator.counts[i] + OVERLAP)
    return 1.0 / (OVERLAP * variance)


@routine
def add_equations(estimator: Estimator, equations: Equations, drives: int) -> None:
    """Add the new equations to the normal equations. `advance_solution` then updates the estimate."""
    keep = 1.0 - 1.0 / _RECENT
    for i in range(drives):
        if equations.rows[i].is_new:
            equation = equations.rows[i].equation
            residual = equation.unexplained - dot_product(estimator.count, equation.regressor, estimator.deviation)
            weight = _weight(estimator, equations.problem, i, equation, residual)
            _forget(estimator, equation.regressor)
            _add(estimator.count, estimator.total, 1.0, equation.regressor, weight, residual)
            _add(estimator.count, estimator.recent, keep, equation.regressor, weight, residual)
            keep = 1.0
    estimator.age += 1
    estimator.unsolved += 1
    if estimator.age > _SETTLED:
        _blend(estimator.count, estimator.settled, 1.0 - 1.0 / _SETTLED, 1.0 / _SETTLED, estimator.deviation)


@routine
def _factorise(count: int, information: Matrix, factor: Matrix) -> None:
    """Cholesky's L, with L Lᵀ = 1 + information. The diagonal holds its reciprocals."""
    for i in range(count):
        for j in range(i + 1):
            rest = information[i][j]
            for k in range(j):
                rest -= factor[i][k] * factor[j][k]
            factor[i][j] = rest * factor[j][j] if j < i else 1.0 / math.sqrt(1.0 + max(rest, 0.0))


@routine
def _substitute(count: int, factor: Matrix, vector: Vector, first: int) -> float:
    """Replace v, which is zero before `first`, by L⁻¹ v. Returns the square of its length."""
    for i in range(first, count):
        rest = vector[i]
        for k in range(first, i):
            rest -= factor[i][k] * vector[k]
        vector[i] = rest * factor[i][i]
    return dot_product(count, vector, vector)


@routine
def _forward_solve(estimator: Estimator, normal: NormalEquations) -> float:
    """Factorise and substitute forward. Returns how much the step would lower the sum of squares."""
    _factorise(estimator.count, normal.information, estimator.factor)
    _blend(estimator.count, estimator.work, 0.0, 1.0, normal.gradient)
    return _substitute(estimator.count, estimator.factor, estimator.work, 0)


@routine
def _reset(estimator: Estimator) -> None:
    _add(estimator.count, estimator.total, 0.0, estimator.work, 0.0, 0.0)
    _add(estimator.count, estimator.recent, 0.0, estimator.work, 0.0, 0.0)
    _blend(estimator.count, estimator.deviation, 0.0, 1.0, estimator.settled)
    for j in (OTHER_LINKS, LAG):  # these do not change with the payload, so a quarter of their information is kept
        if estimator.age > _SETTLED:
            estimator.total.information[j][j] = 0.25 * max(1.0 / (estimator.sigma[j] * estimator.sigma[j]) - 1.0, 0.0)
    estimator.age = 0


@routine
def _step(estimator: Estimator) -> None:
    factor, step = estimator.factor, estimator.work
    _forward_solve(estimator, estimator.total)
    for i in range(estimator.count - 1, -1, -1):
        step[i] *= factor[i][i]
        for k in range(i):
            step[k] -= factor[i][k] * step[i]
    for j in range(estimator.count):
        estimator.deviation[j] = min(max(estimator.deviation[j] + step[j], -_MAX_DEVIATION), _MAX_DEVIATION)
        estimator.total.gradient[j] = 0.0
        estimator.recent.gradient[j] -= dot_product(estimator.count, estimator.recent.information[j], step)


@routine
def _update_sigma(estimator: Estimator) -> None:
    for j in range(estimator.count):
        for k in range(estimator.count):
            estimator.work[k] = 1.0 if k == j else 0.0
        estimator.sigma[j] = math.sqrt(_substitute(estimator.count, estimator.factor, estimator.work, j))


@routine
def advance_solution(estimator: Estimator, equations: Equations, drives: int) -> bool:
    """Run the next of a solution's three stages, if one is due. Returns True when the solution is complete.

    The work is spread over three ticks, so that no tick is long.
    """
    if estimator.stage == _IDLE and estimator.unsolved < _WINDOWS_PER_SOLUTION:
        return False
    estimator.stage += 1
    if estimator.stage == _TEST:
        estimator.unsolved = 0
        if _forward_solve(estimator, estimator.recent) > _CHANGE_THRESHOLD:
            _reset(estimator)
            clear_filters(equations, drives)
    elif estimator.stage == _SOLVE:
        _step(estimator)
    else:
        _update_sigma(estimator)
        estimator.stage = _IDLE
    return estimator.stage == _IDLE
