"""The mass properties of one link."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError

from .arguments import as_array

_AXES_TOLERANCE = 0.03
"""The allowed error in orthonormality. CAD programs print principal axes to two decimals, which stays within this."""


@dataclass(frozen=True, init=False, eq=False)
class Body:
    """A link's mass, centre of mass and inertia, in the link's frame.

    The keyword arguments accept an inertia as a CAD program reports it. The attribute `inertia` is always the 3×3
    tensor about the centre of mass, in the link's axes.

    Args:
        mass: In kg.
        com: The centre of mass, in m.
        inertia: A 3×3 matrix, or the three moments on its diagonal, in kg·m².
        inertia_about: The point about which the inertia is given, in m. The default is the centre of mass.
        inertia_axes: The axes in which the inertia is given: a rotation whose columns are those axes in the link's
            frame.
        products: "negative" if an off-diagonal entry is -∫xy dm, as in the inertia tensor; "positive" for +∫xy dm.

    Raises:
        InputError: If a value is not finite, the mass or a principal moment is negative, or the inertia is not
            symmetric.
    """

    mass: float
    com: np.ndarray
    inertia: np.ndarray

    def __init__(
        self,
        mass: float,
        com: ArrayLike = (0, 0, 0),
        inertia: ArrayLike = (0, 0, 0),
        *,
        inertia_about: ArrayLike | None = None,
        inertia_axes: Any = None,
        products: Literal["negative", "positive"] = "negative",
    ) -> None:
        com, inertia = np.array(com, dtype=float), np.array(inertia, dtype=float)
        if inertia.shape == (3,):
            inertia = np.diag(inertia)
        if not 0 <= mass < np.inf:
            raise InputError(f"mass is {mass}; it must be finite and not negative")
        if com.shape != (3,) or not np.isfinite(com).all():
            raise InputError(f"com is {com.tolist()}; it must be three finite coordinates")
        if inertia.shape != (3, 3) or not np.isfinite(inertia).all():
            raise InputError(f"inertia is {inertia.tolist()}; it must be three finite moments or a 3×3 matrix")
        rounding = 1e-9 * np.abs(inertia).max()
        if np.abs(inertia - inertia.T).max() > rounding:
            raise InputError(f"inertia is {inertia.tolist()}; it must be symmetric")
        if products not in ("negative", "positive"):
            raise InputError(f"products is {products!r:.40}; it must be 'negative' (-∫xy dm) or 'positive' (+∫xy dm)")
        if products == "positive":
            inertia = 2 * np.diag(np.diag(inertia)) - inertia
        if inertia_axes is not None:
            axes = _rotation(inertia_axes)
            inertia = axes @ inertia @ axes.T
            inertia = (inertia + inertia.T) / 2
        if inertia_about is not None:
            point = as_array(inertia_about, "inertia_about", (3,))
            if point.shape != (3,) or not np.isfinite(point).all():
                raise InputError(f"inertia_about is {point.tolist()}; it must be three finite coordinates")
            inertia = inertia - parallel_axis(mass, com - point)
        if (least := np.linalg.eigvalsh(inertia)[0]) < -rounding:
            remedy = (
                "" if inertia_about is None else ", so check inertia_about, the sign of the products, and the digits"
            )
            raise InputError(f"inertia has the principal moment {least:.3g} kg m²; none may be negative{remedy}")
        if least < 0:  # remove the rounding error, so that the tensor passes this check after saving and loading
            inertia = inertia - least * np.eye(3) * (least < -1e-12 * np.abs(inertia).max())
        com.flags.writeable = inertia.flags.writeable = False
        vars(self).update(mass=float(mass), com=com, inertia=inertia)


def _rotation(axes: Any) -> np.ndarray:
    """The nearest orthogonal matrix. The sign of a principal axis does not matter, so it may be left-handed."""
    matrix = as_array(axes, "inertia_axes", (3, 3))
    if matrix.shape != (3, 3) or not np.abs(matrix.T @ matrix - np.eye(3)).max() < _AXES_TOLERANCE:
        raise InputError(f"inertia_axes is {matrix.tolist()}; it must be three perpendicular unit vectors")
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def parallel_axis(mass: float, arm: np.ndarray) -> np.ndarray:
    """The parallel-axis term: the extra inertia about a point at the offset `arm` from the centre of mass."""
    return mass * (arm @ arm * np.eye(3) - np.outer(arm, arm))


def joined(parts: Sequence[Body]) -> Body:
    """Combine parts that are given in the same frame into one rigid body."""
    mass = sum(part.mass for part in parts)
    com = np.sum([part.mass * part.com for part in parts], axis=0) / (mass or 1.0)
    inertia = np.sum([part.inertia + parallel_axis(part.mass, part.com - com) for part in parts], axis=0)
    return Body(mass, com, (inertia + inertia.T) / 2)


def rounded(values: ArrayLike, digits: int) -> Any:
    """Round to `digits` significant digits of the largest entry. This keeps rounding noise out of a rig file."""
    array = np.asarray(values)
    return np.round(array, digits - 1 - math.floor(math.log10(np.abs(array).max() or 1.0)))
