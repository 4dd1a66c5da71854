"""Directions in the world, whose X points east, Y north and Z up."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array


def direction(azimuth: ArrayLike, elevation: ArrayLike) -> np.ndarray:
    """The unit vector of an azimuth and an elevation. Arrays broadcast.

    Args:
        azimuth: Radians clockwise from north.
        elevation: Radians above the horizon.

    Returns:
        (east, north, up) along the last axis.

    Raises:
        InputError: An angle is so large that it is probably in degrees.
    """
    around, above = as_array(azimuth, "azimuth", ()), as_array(elevation, "elevation", ())
    if not (np.abs(around) <= 4 * math.tau).all() or not (np.abs(above) <= math.pi).all():
        raise InputError("azimuth must lie within four turns and elevation within half of one; give them in radians")
    return np.stack(
        np.broadcast_arrays(np.sin(around) * np.cos(above), np.cos(around) * np.cos(above), np.sin(above)), -1
    )


def azimuth_elevation(vector: ArrayLike) -> tuple[Any, Any]:
    """The azimuth and the elevation of a direction.

    Args:
        vector: (east, north, up) along the last axis, of any length.

    Returns:
        The azimuth, from 0 to 2π clockwise from north, and the elevation above the horizon, in radians.
    """
    east, north, up = np.moveaxis(as_array(vector, "the direction", (3,)), -1, 0)
    return np.arctan2(east, north) % math.tau % math.tau, np.arctan2(up, np.hypot(east, north))


def unit_vectors(vectors: ArrayLike, name: str = "the direction") -> np.ndarray:
    array = as_array(vectors, name, (3,))
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(array, axis=-1, keepdims=True)
    if not ((lengths > 1e-100) & (lengths < math.inf)).all():
        raise InputError(f"{name} must be finite and not zero; give (east, north, up)")
    return array / lengths


def rotation_matrices(rotations: Any, name: str) -> np.ndarray:
    """Checked rotation matrices, made orthonormal again if they were rounded for printing."""
    matrices = as_array(rotations, name, (3, 3))
    with np.errstate(all="ignore"):
        excess = matrices.mT @ matrices - np.eye(3)
        if not ((np.abs(excess) < 1e-3).all() and (np.linalg.det(matrices) > 0).all()):
            raise InputError(f"{name} is not a rotation; give a 3×3 rotation matrix or a SciPy Rotation")
    return matrices - matrices @ excess / 2


def one_rotation(rotation: Any, name: str) -> np.ndarray:
    if (shape := as_array(rotation, name, (3, 3)).shape) != (3, 3):
        raise InputError(f"{name} has the shape {shape}; it must be one rotation")
    return rotation_matrices(rotation, name)


def angle_between(a: np.ndarray, b: np.ndarray) -> Any:
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * b, axis=-1))


def level_axes(sight: np.ndarray) -> np.ndarray:
    """Two rows: right and up across one line of sight. Along the vertical, up is north."""
    right = np.cross(sight, (0, 0, 1) if math.hypot(*sight[:2]) > 1e-9 else (0, 1, 0))
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(right, sight)])


def around(centre: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The directions at (right, up) angles from a centre, in the azimuthal equidistant projection."""
    angle = np.linalg.norm(offsets, axis=-1, keepdims=True)
    return np.cos(angle) * centre + np.sinc(angle / math.pi) * (offsets @ level_axes(centre))


def show(vector: np.ndarray) -> str:
    azimuth, elevation = np.degrees(azimuth_elevation(vector))
    return f"azimuth {azimuth:.1f}°, elevation {elevation:.1f}°"
