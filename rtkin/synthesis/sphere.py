"""The points of a moving line whose five positions lie on a sphere (Shakhbazyan and Oganesyan, 1972)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array

_MAX_SIZE = 1e7
"""A length or a radius above this multiple of the origins' spread counts as infinite: the points lie in a plane."""


class SpherePoint(NamedTuple):
    """A point of a moving line, and the sphere on which its positions lie."""

    length: float
    """The point's distance from the line's origin, along its direction."""
    centre: np.ndarray
    radius: float


def unit_rows(name: str, vectors: np.ndarray) -> np.ndarray:
    """Rows of directions, scaled to unit length."""
    largest = np.abs(vectors).max(axis=1, keepdims=True)
    if len(bad := np.flatnonzero(~((largest > 0) & np.isfinite(largest)))):
        raise InputError(f"{name}[{bad[0]}] is {vectors[bad[0]].tolist()}; it must be a finite direction, not zero")
    return vectors / largest / np.linalg.norm(vectors / largest, axis=1, keepdims=True)


def sphere_points(origins: ArrayLike, directions: ArrayLike) -> list[SpherePoint]:
    """Find the points of a moving line whose five positions lie on a sphere.

    A rod with a ball joint at each end can connect such a point to the sphere's centre. Five points lie on a sphere if
    the perpendicular bisector planes of consecutive pairs meet in one point. The determinant of these planes is a
    quartic in the distance along the line. Its roots are found as the eigenvalues of a matrix pencil.

    Args:
        origins: A point of the line in each position, with the shape (5, 3), in any unit of length.
        directions: The line's direction in each position, with the shape (5, 3). They need not be unit vectors.

    Returns:
        Up to four points, with the smallest sphere first. Each has its `length` from the origin along the line, and the
        `centre` and the `radius` of its sphere, in the unit of `origins`.

    Raises:
        InputError: An argument is invalid, or every point of the line lies on a sphere or a plane.
    """
    from scipy.linalg import eigvals

    c, v = _five_rows("origins", origins), unit_rows("directions", _five_rows("directions", directions))
    middle = c.mean(axis=0)
    spread = float(np.abs(c - middle).max()) or 1.0
    c = (c - middle) / spread
    constant = np.diff(np.column_stack([c, -0.5 * np.vecdot(c, c)]), axis=0)
    linear = np.diff(np.column_stack([v, -np.vecdot(c, v)]), axis=0)
    if all(np.linalg.svd(constant + length * linear, compute_uv=False)[-1] < 1e-11 for length in (-1.3, 0.4, 2.1)):
        raise InputError("every point of this line lies on a sphere or a plane; give five positions that differ more")
    roots = eigvals(constant, -linear)
    found: list[SpherePoint] = []
    for length in np.sort(roots[np.abs(roots) < _MAX_SIZE].real).tolist():
        planes = constant + length * linear
        centre = np.linalg.lstsq(planes[:, :3], -planes[:, 3], rcond=1e-10)[0]
        radii = np.linalg.norm(c + length * v - centre, axis=1)
        repeated = found and abs(found[-1].length / spread - length) < 1e-7 * (1 + abs(length))
        if np.ptp(radii) < 1e-10 * (1 + abs(length) + radii[0]) and radii[0] < _MAX_SIZE and not repeated:
            found.append(SpherePoint(length * spread, middle + centre * spread, float(radii.mean()) * spread))
    return sorted(found, key=lambda point: point.radius)


def _five_rows(name: str, value: ArrayLike) -> np.ndarray:
    rows = as_array(value, name, (3,))
    if rows.shape != (5, 3) or not np.isfinite(rows).all():
        raise InputError(f"{name} must be five rows of three finite numbers; it has the shape {rows.shape}")
    return rows
