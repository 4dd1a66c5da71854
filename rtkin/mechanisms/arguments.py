"""Checks users' arguments, and converts them to numbers or to the contiguous rows that compiled loops take."""

import math
from typing import Any

import numpy as np

from rtkin.errors import InputError

Shape = tuple[int, ...]
_LENGTHS = (1e-12, 1e12)
"""The smallest and largest length. This allows any practical unit, and fourth powers cannot overflow or underflow."""
_ALTERNATIVES: dict[Shape, str] = {
    (3, 3): ", or be a SciPy Rotation (from_quat, from_euler)",
    (4, 4): ", or be a SciPy RigidTransform (from_components)",
}


def as_array(value: Any, name: str, tail: Shape) -> np.ndarray:
    """Convert `value` to floats whose last axes have the shape `tail`. A scalar 0 means a vector of zeros."""
    if hasattr(value, "as_matrix"):
        value = value.as_matrix()
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in SI units, not {value!r:.60}") from None
    if array.shape == () and len(tail) == 1 and array == 0:
        return np.zeros(tail)
    if tail and array.shape[-len(tail) :] != tail:
        raise InputError(f"{name} has the shape {array.shape}; it must end in {tail}{_ALTERNATIVES.get(tail, '')}")
    return array


def as_rows(**arguments: tuple[Any, Shape]) -> tuple[Shape, list[np.ndarray]]:
    """Broadcast the leading axes of `name=(value, tail)`, and return their shape and each value's rows."""
    arrays = [(as_array(value, name, tail), tail) for name, (value, tail) in arguments.items()]
    leading = [array.shape[: array.ndim - len(tail)] for array, tail in arrays]
    try:
        shape = leading[0] if len(set(leading)) == 1 else np.broadcast_shapes(*leading)
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, (array, _) in zip(arguments, arrays, strict=True))
        raise InputError(f"the leading axes do not broadcast: {shapes}") from None
    rows = []
    for array, tail in arrays:
        full = array if array.shape == shape + tail else np.broadcast_to(array, shape + tail)
        flat = full.reshape(-1, math.prod(tail))
        rows.append(flat if flat.flags.carray else flat.copy())
    return shape, rows


def result_array(out: np.ndarray | None, shape: Shape, inputs: list[np.ndarray]) -> np.ndarray:
    """Check and return the caller's `out` array, or return a new array."""
    if out is None:
        return np.empty(shape)
    if not (isinstance(out, np.ndarray) and out.shape == shape and out.dtype == float and out.flags.carray):
        raise InputError(f"out must be a writable, contiguous float64 array of shape {shape}")
    if any(np.may_share_memory(out, array) for array in inputs):
        raise InputError("out overlaps an input; use a separate array")
    return out


def checked_length(name: str, value: Any) -> float:
    length = as_array(value, name, ())
    if length.shape or not _LENGTHS[0] <= length <= _LENGTHS[1]:
        raise InputError(f"{name} is {value!r:.60}; it must be one length from {_LENGTHS[0]:g} to {_LENGTHS[1]:g}")
    return float(length)


def checked_number(name: str, value: Any) -> float:
    number = np.array(math.nan) if value is None or isinstance(value, str | bool) else as_array(value, name, ())
    if number.shape or not abs(number) < _LENGTHS[1]:
        raise InputError(f"{name} is {value!r:.60}; it must be one finite number in SI, below {_LENGTHS[1]:g}")
    return float(number)


def checked_pair(name: str, value: Any) -> tuple[float, float]:
    pair = as_array(value, name, (2,))
    if pair.shape != (2,) or not (np.abs(pair) <= _LENGTHS[1]).all():
        raise InputError(f"{name} is {value!r:.60}; it must be two finite numbers")
    return float(pair[0]), float(pair[1])
