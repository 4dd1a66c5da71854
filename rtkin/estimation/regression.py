"""Weighted least squares on a log's sums, and the nearest physically consistent solution."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .batches import EFFORT, UNEXPLAINED, Sums
from .equations import OVERLAP
from .parameters import MASS, MOMENTS, PAYLOAD, inertia_matrix, pack
from .recursive import MODEL_ERROR

_MIN_EIGENVALUE = 1e-4
"""Of the scaled pseudo-inertia. It keeps a fitted body physically consistent after its values are rounded."""
_LOWER = np.tril_indices(4)
_REWEIGHTINGS = 8
"""The weights depend on the residuals, so the fit is repeated. Each repeat is only a small linear solve."""


class Unknowns(NamedTuple):
    """A parameter is `prior + deviation * prior_sigma`. Its deviation is at least `lowest`."""

    prior: np.ndarray
    prior_sigma: np.ndarray
    lowest: np.ndarray


class Solution(NamedTuple):
    deviation: np.ndarray
    information: np.ndarray
    covariance: np.ndarray
    by_torque: np.ndarray
    """For each drive, the derivative of the deviation with respect to a scale factor on its torque readings."""

    @property
    def sigma(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def mean_squares(sums: Sums, deviation: np.ndarray) -> np.ndarray:
    """The mean squared residual of each drive."""
    weights = np.append(-deviation, [1.0, 0.0])
    return np.maximum(sums.products @ weights @ weights, 0.0) / np.maximum(sums.counts, 1)


def least_squares(sums: Sums, min_noise: np.ndarray, fixed: Collection[int] = ()) -> Solution:
    """Each drive is weighted by its own residuals. The `fixed` unknowns stay at their priors, with zero variance."""
    floors = min_noise**2 + MODEL_ERROR**2 * sums.products[:, EFFORT, EFFORT] / np.maximum(sums.counts, 1)
    free = np.ones(sums.products.shape[1])
    free[list(fixed)] = 0.0
    products, deviation = sums.products * np.outer(free, free), np.zeros(len(free) - 2)
    for _ in range(_REWEIGHTINGS):
        weighted = products / (OVERLAP * (mean_squares(sums, deviation) + floors))[:, None, None]
        total = weighted.sum(axis=0)
        information = np.eye(len(deviation)) + total[:UNEXPLAINED, :UNEXPLAINED]
        deviation = np.linalg.solve(information, total[:UNEXPLAINED, UNEXPLAINED])
    covariance = np.linalg.inv(information) * free[:UNEXPLAINED]
    return Solution(deviation, information, covariance, weighted[:, EFFORT, :UNEXPLAINED] @ covariance)


def _pseudo_inertia(payload: np.ndarray) -> np.ndarray:
    """∫ (1, r) (1, r)ᵀ dm. It is positive definite if and only if the body is physically consistent."""
    inertia, matrix = inertia_matrix(payload), np.empty((4, 4))
    matrix[0] = matrix[:, 0] = payload[:MOMENTS]
    matrix[1:, 1:] = np.trace(inertia) / 2 * np.eye(3) - inertia
    return matrix


def physically_consistent(unknowns: Unknowns, deviation: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The most likely deviation that is physically consistent.

    The search is over the pseudo-inertia's Cholesky factor.
    """
    from scipy import optimize

    prior, prior_sigma, lowest = unknowns
    sizes = np.sqrt(prior_sigma[[MASS, MOMENTS, MOMENTS, MOMENTS]])
    units = np.outer(sizes, sizes)
    eigenvalues, axes = np.linalg.eigh(_pseudo_inertia(prior + deviation * prior_sigma) / units)
    if eigenvalues[0] >= _MIN_EIGENVALUE and (deviation >= lowest).all():
        return deviation

    def as_deviation(x: np.ndarray) -> np.ndarray:
        factor = np.zeros((4, 4))
        factor[_LOWER] = x[:PAYLOAD]
        matrix = (factor @ factor.T + _MIN_EIGENVALUE * np.eye(4)) * units
        payload = pack(matrix[0, 0], matrix[0, 1:], np.trace(matrix[1:, 1:]) * np.eye(3) - matrix[1:, 1:])
        return np.append((payload - prior[:PAYLOAD]) / prior_sigma[:PAYLOAD], x[PAYLOAD:])

    start, root = np.maximum(deviation, lowest + 1e-6), np.linalg.cholesky(information).T
    start[:PAYLOAD] = np.linalg.cholesky(axes * np.maximum(eigenvalues, 0.01) @ axes.T)[_LOWER]
    best = optimize.least_squares(lambda x: root @ (as_deviation(x) - deviation), start, bounds=(lowest, np.inf))
    return as_deviation(best.x)
