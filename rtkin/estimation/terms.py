"""Selects the optional terms that are significant: offset, load friction, breakaway friction, cable, other masses.

Each unnecessary term makes the payload's estimate less accurate, so a term is kept only if it is significant.
"""

import math
from typing import NamedTuple

import numpy as np

from .batches import LINEAR_TERMS, STRIBECK_FRACTIONS, Sums
from .parameters import FRICTION, IDENTIFIABLE_SIGMA, OTHER_LINKS, Problem, friction_index
from .recursive import MIN_NOISE
from .regression import Solution, Unknowns, least_squares

TORQUE_OFFSET, LOAD_FRICTION, CABLE_STIFFNESS, STRIBECK_RISE, STRIBECK_SHIFT = range(5)
"""The five optional terms of each drive. They come after the live estimate's parameters.

The rise is the breakaway friction minus the sliding friction. The shift is the rise times the distance from the
Stribeck speed that was tried to the true one, in steps of `STRIBECK_FRACTIONS`.
"""
_PER_DRIVE = 5
STRIBECK_STEP = math.log(STRIBECK_FRACTIONS[1] / STRIBECK_FRACTIONS[0])

_SIGNIFICANCE = 4.0
"""In standard deviations. Many terms are tested on each log, so a threshold of 3 would accept noise too often."""
_SIGNIFICANCE_OTHER_LINKS = 3.0
"""In standard deviations. This is a single test, so the usual threshold is enough."""
_LOAD_FRICTION_PRIOR_SIGMA = 0.2
"""As a fraction of the load: about the loss of a poor gear."""


class Selection(NamedTuple):
    unknowns: Unknowns
    sums: Sums
    best: Solution
    """The solution with only the significant terms."""
    with_rejected: Solution
    """The solution that also has the rejected terms, except breakaway friction. Its covariance gives the sigmas."""
    absent: set[int]
    stribeck_fractions: np.ndarray


def term_index(problem: Problem, drive: int, term: int) -> int:
    return problem.count + _PER_DRIVE * drive + term


def _unknowns(problem: Problem, travels: np.ndarray) -> Unknowns:
    drives = len(travels)
    prior, prior_sigma = (problem.data[name][: problem.count] for name in ("prior", "prior_sigma"))
    sizes = prior_sigma[friction_index(0) :: 2]
    added = np.column_stack([sizes, np.full(drives, _LOAD_FRICTION_PRIOR_SIGMA), sizes / travels, sizes, sizes])
    lowest = np.full(problem.count, -np.inf)
    lowest[FRICTION:] = -prior[FRICTION:] / np.where(prior_sigma[FRICTION:], prior_sigma[FRICTION:], 1.0)
    return Unknowns(
        np.append(prior, np.zeros(added.size)),
        np.append(prior_sigma, added),
        np.append(lowest, np.tile([-np.inf, 0.0, 0.0, 0.0, -np.inf], drives)),
    )


def _arranged(sums: Sums, problem: Problem, prior_sigma: np.ndarray, choices: np.ndarray) -> Sums:
    """The sums for all drives' unknowns together, with one choice of Stribeck speed for each drive."""
    count = problem.count
    mapping = np.zeros((len(choices), sums.products.shape[1], len(prior_sigma) + 2))
    mapping[:, :count, :count], mapping[:, -2:, -2:] = np.eye(count), np.eye(2)
    for i, choice in enumerate(choices):
        first, tried = term_index(problem, i, 0), count + LINEAR_TERMS + choice
        mapping[i, count : count + LINEAR_TERMS, first : first + LINEAR_TERMS] = np.eye(LINEAR_TERMS)
        mapping[i, tried, first + STRIBECK_RISE] = 1.0
        mapping[i, [tried - 1, tried + 1], first + STRIBECK_SHIFT] = -0.5, 0.5
    mapping[:, :, count:-2] *= prior_sigma[count:]
    return Sums(mapping.mT @ sums.products @ mapping, sums.counts)


def _significance(solution: Solution, unknowns: Unknowns, j: int) -> float:
    """A term's significance: 1 at the threshold, and 0 if its value is physically impossible."""
    deviation = solution.deviation[j]
    if j == OTHER_LINKS:
        possible = 0.5 < 1 + deviation * unknowns.prior_sigma[j] < 2
        return possible * abs(deviation) / solution.sigma[j] / _SIGNIFICANCE_OTHER_LINKS
    return (deviation > unknowns.lowest[j]) * abs(deviation) / solution.sigma[j] / _SIGNIFICANCE


def select(problem: Problem, gathered: Sums, travels: np.ndarray) -> Selection:
    """Backward elimination: start with every term, and drop the least significant until all are significant.

    `travels` are the joints' typical ranges. The prior assumes that a cable's torque over that range is about as large
    as the friction.
    """
    drives = range(len(gathered.counts))
    unknowns, noise = _unknowns(problem, travels), MIN_NOISE * problem.data["effort_limits"][: len(drives)]
    rises = [term_index(problem, i, STRIBECK_RISE) for i in drives]
    shifts = {rise: rise + STRIBECK_SHIFT - STRIBECK_RISE for rise in rises}
    choices, absent = np.ones(len(drives), int), {*rises, *shifts.values()}
    for i, rise in enumerate(rises):
        significance = {}
        for choices[i] in range(1, len(STRIBECK_FRACTIONS) - 1):
            tried = least_squares(_arranged(gathered, problem, unknowns.prior_sigma, choices), noise, absent - {rise})
            significance[int(choices[i])] = _significance(tried, unknowns, rise) * (
                tried.sigma[rise] < IDENTIFIABLE_SIGMA
            )
        choices[i] = max(significance, key=significance.__getitem__)
        if significance[choices[i]] > 1:
            absent -= {rise, shifts[rise]}

    sums = _arranged(gathered, problem, unknowns.prior_sigma, choices)
    optional = {OTHER_LINKS, *range(problem.count, len(unknowns.prior))} - {*shifts.values()}
    while True:
        best = least_squares(sums, noise, absent)
        significance = {j: _significance(best, unknowns, j) for j in sorted(optional - absent)}
        if min(significance.values(), default=math.inf) > 1:
            break
        weakest = min(significance, key=significance.__getitem__)
        absent |= {weakest, shifts.get(weakest, weakest)}
    with_rejected = least_squares(sums, noise, absent & {*rises, *shifts.values()})
    return Selection(unknowns, sums, best, with_rejected, absent, STRIBECK_FRACTIONS[choices])
