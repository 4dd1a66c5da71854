"""Adjusts mass properties for MuJoCo, which needs positive masses and moments that obey the triangle inequality."""

from typing import NamedTuple

import numpy as np

from rtkin.mechanisms.body import Body
from rtkin.rig import Rig
from rtkin.rig.per_drive import rotor_inertias

_ADDED_INERTIA = 2e-4
"""The fraction of a drive's inertia that the minimum masses may add.

A heuristic value, small enough to leave the loads almost unchanged.
"""


class Inertial(NamedTuple):
    mass: float
    com: np.ndarray
    axes: np.ndarray
    moments: np.ndarray


def minimum_mass(rig: Rig, size: float) -> float:
    """The mass for a massless link. Even on every link, it adds only a small fraction to any drive's inertia."""
    count, mechanism = len(rig.drives), rig.mechanism
    inertias = np.diag(np.reshape(mechanism.mass_matrix(mechanism.home), (count, count)))
    inertias = inertias + rotor_inertias(rig)
    frames = mechanism.frames(mechanism.home, np.eye(count) if count > 1 else [1.0]).values()
    of_unit_masses = sum((link.velocity**2 + (size * link.angular_velocity) ** 2).sum(axis=-1) for link in frames)
    return max(_ADDED_INERTIA * min((mass for mass in inertias / of_unit_masses if mass > 0), default=1.0), 1e-9)


def inertial(body: Body, min_mass: float, size: float) -> tuple[Inertial, bool]:
    """Return the body as MuJoCo accepts it, and whether its moments were changed because they are not physical."""
    moments, axes = np.linalg.eigh(body.inertia)
    axes[:, 0] *= np.linalg.det(axes)
    least = max(0.1 * min_mass * size**2, 1e-14)
    moments = np.maximum(moments, least)
    lacking = max(moments[2] * (1 + 1e-9) - moments[0] - moments[1], 0.0)
    moments[:2] += lacking / 2
    return Inertial(max(body.mass, min_mass), body.com, axes, moments), bool(lacking > max(least, 1e-6 * moments[2]))
