"""The mass of one link."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class Body:
    """A link's mass, centre of mass, and inertia about that centre, all in the link's frame.

    The inertia is a 3×3 matrix, or the three moments about the link's own axes.
    """

    mass: float
    com: np.ndarray
    inertia: np.ndarray

    def __init__(self, mass: float, com: ArrayLike = (0, 0, 0), inertia: ArrayLike = (0, 0, 0)) -> None:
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
        if (least := np.linalg.eigvalsh(inertia)[0]) < -rounding:
            raise InputError(f"inertia has the principal moment {least:.3g} kg m²; none may be negative")
        com.flags.writeable = inertia.flags.writeable = False
        vars(self).update(mass=float(mass), com=com, inertia=inertia)


def parallel_axis(mass: float, arm: np.ndarray) -> np.ndarray:
    """What a body's inertia gains about a point that is `arm` from its centre of mass."""
    return mass * (arm @ arm * np.eye(3) - np.outer(arm, arm))


def joined(parts: Sequence[Body]) -> Body:
    """One rigid body from parts in the same frame."""
    mass = sum(part.mass for part in parts)
    com = np.sum([part.mass * part.com for part in parts], axis=0) / (mass or 1.0)
    inertia = np.sum([part.inertia + parallel_axis(part.mass, part.com - com) for part in parts], axis=0)
    return Body(mass, com, (inertia + inertia.T) / 2)


def rounded(values: ArrayLike, digits: int) -> Any:
    """To so many digits of the largest entry, which keeps rounding noise out of a rig file."""
    array = np.asarray(values)
    return np.round(array, digits - 1 - math.floor(math.log10(np.abs(array).max() or 1.0)))
