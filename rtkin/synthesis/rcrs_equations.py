"""The synthesis equations of an RCRS for prescribed normals, for many candidates at once.

A normal n determines the crank's angle by u·n = 0, and then the directions w = u × n and v = u cos φ + n sin φ. The
hinge keeps the rocker perpendicular to v, which determines the slide. The rocker's two remaining components are linear
in the length l and the centre K. They must give the same radius at every position.
"""

import functools
import itertools
import math
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import qr
from threadpoolctl import threadpool_limits

H, B, BETA, PHI = range(4)
"""The columns of `Candidates.shape`."""
_MAX_SIZE = 1e4
"""Lengths are scaled to about 1. A linkage larger than this is of no practical use, and is dropped."""
_DEGREE = 5
"""The degree of the Macaulay matrix. For four quadrics, Macaulay's bound is 4 (2 - 1) + 1."""
_ROOTS = 16
"""The number of roots of four quadrics in four unknowns, 2⁴ by Bézout's theorem."""


class Candidates(NamedTuple):
    """A batch of RCRS linkages, with one row for each."""

    shape: np.ndarray
    """h, b, β and φ."""
    roots: np.ndarray
    """±1 for each normal. It selects one of the two crank angles that give this normal."""
    rocker: np.ndarray
    """l, the three coordinates of K, and R."""

    def rows(self, which: np.ndarray) -> Self:
        return type(self)(*(column[which] for column in self))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Positions:
    """The quantities that depend only on the normals and on h, b, β and φ. Axes are (candidate, position, ...)."""

    def __init__(self, normals: np.ndarray, candidates: Candidates) -> None:
        (h, b, beta, phi), (x, y, z) = candidates.shape.T[..., None], normals.T
        reach = np.clip(-y / (np.tan(beta) * np.hypot(x, z)), -1, 1)
        self.crank = np.arctan2(x, z) + candidates.roots * np.arccos(reach)
        s, c, zero = np.sin(self.crank), np.cos(self.crank), np.zeros_like(self.crank)
        self.u = np.stack([np.sin(beta) * s, np.cos(beta) + zero, np.sin(beta) * c], axis=-1)
        self.arm, self.w = np.stack([c, zero, -s], axis=-1), np.cross(self.u, normals)
        n = np.broadcast_to(normals, self.u.shape)
        along_w = np.dstack([zero, self.w, -h * np.vecdot(self.arm, self.w) - b])
        across = np.dstack([zero - np.sin(phi), n, -h * np.vecdot(self.arm, n)]) / np.cos(phi)[..., None]
        self.forms = np.stack([along_w, across], axis=2)
        """Linear maps from (l, K, 1) to the vector from the rocker's hinge to K, along w and along w × v."""
        self._shape = h, b, phi

    def components(self, rocker: np.ndarray) -> np.ndarray:
        return np.einsum("cpik,ck->cpi", self.forms[..., :4], rocker[:, :4]) + self.forms[..., 4]

    def variables(self, rocker: np.ndarray) -> dict[str, np.ndarray]:
        """The joint variables at each position, with the names that `RCRS` uses."""
        (p, q), phi = np.moveaxis(self.components(rocker), -1, 0), self._shape[2]
        slide = np.vecdot(rocker[:, None, 1:4], self.u) - rocker[:, :1] * np.cos(phi) + q * np.sin(phi)
        turn = np.arctan2(np.vecdot(self.w, np.cross(self.u, self.arm)), np.vecdot(self.w, self.arm))
        return {"crank": self.crank, "phi34": turn, "b34": slide, "phi23": np.arctan2(q, -p)}

    def margins(self, rocker: np.ndarray) -> np.ndarray:
        """`RCRS.margin` at each position, with a sign that is constant within one assembly."""
        (p, q), (_, b, phi) = np.moveaxis(self.components(rocker), -1, 0), self._shape
        offset = rocker[:, :1] * np.sin(phi)
        moment = q * (b + p) - np.cos(phi) * p * (offset + q * np.cos(phi))
        lever = np.maximum(np.hypot(b, offset), np.hypot(b + p, offset + q * np.cos(phi)))
        return moment / np.maximum(lever * rocker[:, 4:], 1e-18)


def corrected(normals: np.ndarray, candidates: Candidates, steps: int) -> Candidates:
    """Correct the candidates to exact solutions by minimum-norm Newton steps. Drop those that do not converge."""
    positions, rocker = Positions(normals, candidates), candidates.rocker.copy()
    for step in range(steps + 1):
        components = positions.components(rocker)
        radii = np.maximum(np.linalg.norm(components, axis=-1), 1e-100)
        deviations, extent = radii - rocker[:, 4:], 1 + np.abs(rocker).max(axis=1, keepdims=True)
        if step == steps:
            break
        slopes = np.einsum("cpi,cpik->cpk", components / radii[..., None], positions.forms)
        slopes[..., 4] = -1
        gram = slopes @ slopes.mT
        gram += 1e-15 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(len(normals))
        change = (slopes.mT @ np.linalg.solve(gram, deviations[..., None]))[..., 0]
        rocker -= change / np.maximum(1, np.abs(change).max(axis=1, keepdims=True) / extent)
    exact = (np.abs(deviations) < 1e-13 * extent).all(axis=1) & (rocker[:, 4] > 1e-6) & (extent[:, 0] < _MAX_SIZE)
    return candidates._replace(rocker=rocker).rows(exact)


def corrected_with_fixed_ball(
    normals: np.ndarray, candidates: Candidates, free_shape: np.ndarray, steps: int
) -> Candidates:
    """Like `corrected`, but K stays fixed, and the columns `free_shape` of the shape may change instead."""
    rows, free = np.hstack([candidates.shape, candidates.rocker]), [*free_shape, 4, 8]

    def deviations(rows: np.ndarray) -> np.ndarray:
        components = Positions(normals, candidates._replace(shape=rows[:, :4])).components(rows[:, 4:])
        return np.linalg.norm(components, axis=-1) - rows[:, 8:]

    for _ in range(steps):
        now = deviations(rows)
        slopes = np.stack([deviations(rows + 1e-7 * np.eye(9)[i]) - now for i in free], axis=-1) / 1e-7
        change = (slopes.mT @ np.linalg.solve(slopes @ slopes.mT + 1e-9 * np.eye(len(normals)), now[..., None]))[..., 0]
        rows[:, free] -= change / np.maximum(1, 2 * np.abs(change).max(axis=1, keepdims=True))
    exact = (np.abs(deviations(rows)) < 1e-11).all(axis=1) & (rows[:, 8] > 1e-6)
    return Candidates(rows[:, :4], candidates.roots, rows[:, 4:]).rows(exact)


def every_solution(normals: np.ndarray, shape: np.ndarray) -> Candidates:
    """All real linkages of one shape for five normals, over both signs of b and φ and both crank angles of each."""
    shapes = np.unique([shape * (1, b, 1, 1) + 0.0 for b in (1, -1)], axis=0)
    choices = list(itertools.product(shapes, itertools.product((1, -1), repeat=5)))
    cases = Candidates(*map(np.array, zip(*choices, strict=True)), np.zeros((len(choices), 5)))  # type: ignore[call-arg]
    forms = Positions(normals, cases).forms
    with threadpool_limits(1):  # threads slow down work on such small matrices
        points = np.vstack([_common_zeros(np.diff(each.mT @ each, axis=0)) for each in forms])
    with np.errstate(all="ignore"):
        points = points[:, :4] / points[:, 4:]
        extent = 1 + np.abs(points).max(axis=1)
    real = np.flatnonzero((np.abs(points.imag).max(axis=1) < 1e-3 * extent) & (extent < _MAX_SIZE))
    starts = cases.rows(real // _ROOTS)
    starts.rocker[:, :4] = points[real].real
    starts.rocker[:, 4] = np.linalg.norm(Positions(normals, starts).components(starts.rocker), axis=-1).mean(axis=1)
    found = corrected(normals, starts, 12)
    found = found.rows(distinct_indices(normals, found, 1e-6))
    # The conditions contain only cos φ and l sin φ, so negating φ and l gives a second solution with other slides.
    return Candidates.joined(
        found, Candidates(found.shape * (1, 1, 1, -1), found.roots, found.rocker * (-1, 1, 1, 1, 1))
    )


def distinct_indices(normals: np.ndarray, candidates: Candidates, apart: float) -> np.ndarray:
    """The indices of candidates that differ from those before them by over `apart`, in a length or an angle."""
    crank = Positions(normals, candidates).crank
    rows = np.hstack([candidates.shape, candidates.rocker, np.cos(crank), np.sin(crank)])
    rows[:, PHI : PHI + 2] *= np.copysign(1, rows[:, PHI, None])  # (φ, l) and (-φ, -l) count as one
    kept, left = [], np.arange(len(rows))
    while len(left):
        kept.append(left[0])
        left = left[(np.abs(rows[left] - rows[left[0]]) > apart * (1 + np.abs(rows[left]))).any(axis=1)]
    return np.array(kept, dtype=int)


@functools.cache
def _products(degree: int) -> np.ndarray:
    """An index table into the monomials of degree `_DEGREE`.

    Entry (i, j) is the product of monomial i of degree `_DEGREE - degree` and tuple j of `degree` variables.
    """
    place = {m: i for i, m in enumerate(itertools.combinations_with_replacement(range(5), _DEGREE))}
    factors = list(itertools.product(range(5), repeat=degree))
    lower = itertools.combinations_with_replacement(range(5), _DEGREE - degree)
    return np.array([[place[tuple(sorted(m + factor))] for factor in factors] for m in lower])


def _common_zeros(quadrics: np.ndarray) -> np.ndarray:
    """The complex zeros of four quadratic forms in five variables, each up to a factor, by Macaulay's matrix.

    Its rows are the forms times each cubic monomial, so its null space is spanned by the monomials' values at the
    zeros. Multiplying by a linear form acts on that space, and the eigenvectors of that action are those values.
    """
    pairs, shifts = _products(2), _products(1)
    matrix = np.zeros((4, len(pairs), math.comb(_DEGREE + 4, 4)))
    for block, form in zip(matrix, quadrics, strict=True):
        np.add.at(block, (np.arange(len(pairs))[:, None], pairs), form.reshape(-1) / (np.abs(form).max() or 1.0))
    null = qr(np.vstack(list(matrix)).T, pivoting=True)[0][:, -_ROOTS:]
    divisor, multiplier = np.einsum("fv,mvr->fmr", np.random.default_rng(0).normal(size=(2, 5)), null[shifts])
    vectors = np.linalg.eig(np.linalg.lstsq(divisor, multiplier)[0])[1]
    values = np.moveaxis((null @ vectors)[shifts], -1, 0)
    return values[np.arange(_ROOTS), np.abs(values).sum(axis=2).argmax(axis=1)]
