"""Vectors of six floats: one for each drive, or an output's rate. Entries that are not used are zero."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.compiling import Struct, fetch, kernel, routine, scratch, select

from .algebra import Vec3

Vec6 = tuple[float, float, float, float, float, float]
Columns = Annotated[list[Vec6], 6]

ZERO6: Vec6 = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
NAN6: Vec6 = (math.nan, math.nan, math.nan, math.nan, math.nan, math.nan)


def pad(values: ArrayLike) -> Vec6:
    """For Python: up to six numbers as a `Vec6`."""
    return (*np.asarray(values, dtype=float).reshape(-1).tolist(), *ZERO6)[:6]  # type: ignore[return-value]


def as_vec3(values: ArrayLike) -> Vec3:
    """For Python: up to three numbers as a `Vec3`."""
    return pad(values)[:3]


@kernel
def padded(row: np.ndarray) -> Vec6:
    """An array of one to six numbers as a `Vec6`."""
    n = len(row)
    if n <= 3:
        return row[0], row[1] if n > 1 else 0.0, row[2] if n > 2 else 0.0, 0.0, 0.0, 0.0
    return row[0], row[1], row[2], row[3], row[4] if n > 4 else 0.0, row[5] if n > 5 else 0.0


@kernel
def widen(values: Any) -> Vec6:
    """A tuple of up to six numbers as a `Vec6`."""
    v = values + ZERO6
    return float(v[0]), float(v[1]), float(v[2]), float(v[3]), float(v[4]), float(v[5])


@kernel
def head(v: Vec6) -> Vec3:
    return v[0], v[1], v[2]


@kernel
def tail(v: Vec6) -> Vec3:
    return v[3], v[4], v[5]


@kernel
def as_vec6(values: list[float]) -> Vec6:
    """The first six floats of an array in a struct."""
    return fetch(values, 0, ZERO6)


@kernel
def with_item(v: Vec6, i: int, x: float) -> Vec6:
    """A copy of v whose entry i is x."""
    return (
        select(i == 0, x, v[0]),
        select(i == 1, x, v[1]),
        select(i == 2, x, v[2]),
        select(i == 3, x, v[3]),
        select(i == 4, x, v[4]),
        select(i == 5, x, v[5]),
    )


@kernel
def add6(a: Vec6, b: Vec6) -> Vec6:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5]


@kernel
def sub6(a: Vec6, b: Vec6) -> Vec6:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3], a[4] - b[4], a[5] - b[5]


@kernel
def scale6(k: float, a: Vec6) -> Vec6:
    return k * a[0], k * a[1], k * a[2], k * a[3], k * a[4], k * a[5]


@kernel
def dot6(a: Vec6, b: Vec6) -> float:
    return (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) + (a[3] * b[3] + a[4] * b[4] + a[5] * b[5])


@kernel
def norm6(a: Vec6) -> float:
    return math.sqrt(dot6(a, a))


@kernel
def finite6(a: Vec6) -> bool:
    return (abs(a[0]) + abs(a[1]) + abs(a[2])) + (abs(a[3]) + abs(a[4]) + abs(a[5])) < math.inf


@kernel
def combine(columns: Columns, count: int, weights: Vec6) -> Vec6:
    """The matrix of the first `count` columns, times a vector."""
    total = ZERO6
    for i in range(count):
        total = add6(total, scale6(weights[i], columns[i]))
    return total


class _Factors(Struct):
    orthogonal: Columns
    mixtures: Columns
    """Each orthogonal column as a linear combination of the given columns: the inverse of R in A = Q R."""


@routine
def least_squares(columns: Columns, count: int, b: Vec6) -> Vec6:
    """Solve A x = b by least squares with modified Gram-Schmidt, where A is the first `count` columns.

    The result is very large or not finite if the columns are dependent.
    """
    factors, weights = scratch(_Factors), ZERO6
    for i in range(count):
        column, mixture = columns[i], with_item(ZERO6, i, 1.0)
        for k in range(i):
            overlap = dot6(factors.orthogonal[k], column)
            column = sub6(column, scale6(overlap, factors.orthogonal[k]))
            mixture = sub6(mixture, scale6(overlap, factors.mixtures[k]))
        inverse = 1.0 / norm6(column)
        factors.orthogonal[i], factors.mixtures[i] = scale6(inverse, column), scale6(inverse, mixture)
        share = dot6(factors.orthogonal[i], b)
        b, weights = sub6(b, scale6(share, factors.orthogonal[i])), add6(weights, scale6(share, factors.mixtures[i]))
    return weights
