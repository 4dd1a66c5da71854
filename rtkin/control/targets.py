"""Checks the arguments of commands, and converts targets to drive positions, before anything moves."""

import math
from typing import Any

import numpy as np

from rtkin.errors import InputError, KinematicError, LimitError
from rtkin.mechanisms.arguments import as_array
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.motion.limits import check_positions, check_target
from rtkin.motion.torque_checks import check_holding, check_slow_way
from rtkin.rig import Rig
from rtkin.rig.per_drive import home, squeezed

_MATRICES = {"orientation": "one 3×3 matrix or Rotation", "pose": "one 4×4 matrix or RigidTransform"}


def vector(value: Any, name: str, size: int) -> np.ndarray:
    """Exactly `size` finite numbers."""
    array = as_array(value, name, ())
    array = np.zeros(size) if array.shape == () and array == 0 else array.reshape(-1) if size == 1 else array
    if array.shape != (size,):
        raise InputError(f"{name} has the shape {array.shape}; it must be {size} number{'s' * (size > 1)}")
    if not np.abs(array).max() < 1e12:
        raise InputError(f"{name} is {array.tolist()}; it must be finite")
    return array


def duration(value: float, name: str) -> float:
    """A finite time in seconds that is not negative."""
    if not 0 <= value < math.inf:
        raise InputError(f"{name} is {value}; it must be a finite number of seconds, not negative")
    return float(value)


def velocity(rig: Rig, value: Any, drives: bool) -> np.ndarray:
    """A velocity of the drives, or of the mechanism's output."""
    return vector(value, "velocity", len(rig.drives) if drives else math.prod(rig.mechanism._rate_shape))


def drive_target(rig: Rig, target: Any, drives: bool, here: np.ndarray) -> np.ndarray:
    """A target as drive positions that keep the limits and the margin, and that the motors can hold."""
    q = _reachable_target(rig, target, drives, here)
    check_holding(rig, q[None], here, lambda _: "the target")
    return q


def _reachable_target(rig: Rig, target: Any, drives: bool, here: np.ndarray) -> np.ndarray:
    """The drive position for an output: the nearest to the present one or, if that breaks a limit, to home."""
    count, mechanism = len(rig.drives), rig.mechanism
    if drives:
        check_target(rig, q := vector(target, "the target", count))
        return q
    output = as_array(target, "the target", ())
    if output.size != math.prod(mechanism._output_shape):
        wanted = _MATRICES.get(mechanism.output_kind, ", ".join(c.name for c in mechanism.outputs))
        raise InputError(f"the target must be {wanted}; for drive positions, pass drives=True")
    near, at_home = squeezed(here), squeezed(home(rig))
    refusals = []
    for candidate, hint in ((_the_short_way(mechanism, output, near), near), (output, near), (output, at_home)):
        try:
            check_target(rig, q := np.reshape(mechanism.inverse(candidate, hint), count))
        except (LimitError, KinematicError) as refusal:
            refusals.append(refusal)
        else:
            return q
    raise refusals[1]


def _the_short_way(mechanism: Mechanism, output: np.ndarray, here: Any) -> np.ndarray:
    """The output, with each angle moved by whole turns to within half a turn of its present value."""
    if mechanism.orients or not np.isfinite(output).all():
        return output
    turns = np.round((mechanism.forward(here, errors="nan") - output) / math.tau)
    angular = np.reshape([coordinate.unit == "rad" for coordinate in mechanism.outputs], output.shape)
    return output + math.tau * np.nan_to_num(turns) * angular


def check_way(rig: Rig, start: np.ndarray, goal: np.ndarray) -> None:
    """Check the way of a move: a straight line of the drives, or by way of home if a singularity is on that line."""
    direct = np.linspace(start, start + np.clip(goal - start, -2 * math.tau, 2 * math.tau), 257)
    margins = rig.mechanism.margin(squeezed(direct))
    if (margins >= min(rig.control.min_margin, margins[0]) - 1e-9).all():
        check_holding(rig, direct, start, lambda _: "the way to the target")
        check_slow_way(rig, direct, "the way to the target")
        return
    way = np.linspace(home(rig), goal, 257) if len(goal) > 1 else direct[1:]
    check_positions(rig, way, lambda _: "the way to the target")
