"""Links' masses as MuJoCo accepts them: none massless, and no moment greater than the other two together."""

from typing import NamedTuple

import numpy as np

from rtkin.mechanisms.body import Body
from rtkin.rig import Rig
from rtkin.rig.per_drive import rotor_inertias

_TOKEN_SHARE = 2e-4


class Inertial(NamedTuple):
    mass: float
    com: np.ndarray
    axes: np.ndarray
    moments: np.ndarray


def token_mass(rig: Rig, size: float) -> float:
    """Too little to change the loads: on every link, it would add only a small share to any drive's inertia."""
    count, mechanism = len(rig.drives), rig.mechanism
    inertias = np.diag(np.reshape(mechanism.mass_matrix(mechanism.home), (count, count)))
    inertias = inertias + rotor_inertias(rig)
    frames = mechanism.frames(mechanism.home, np.eye(count) if count > 1 else [1.0]).values()
    of_unit_masses = sum((link.velocity**2 + (size * link.angular_velocity) ** 2).sum(axis=-1) for link in frames)
    return max(_TOKEN_SHARE * min((mass for mass in inertias / of_unit_masses if mass > 0), default=1.0), 1e-9)


def inertial(body: Body, token: float, size: float) -> tuple[Inertial, bool]:
    """Also whether the moments had to be changed by more than a token, because no real body has them."""
    moments, axes = np.linalg.eigh(body.inertia)
    axes[:, 0] *= np.linalg.det(axes)
    least = max(0.1 * token * size**2, 1e-14)
    moments = np.maximum(moments, least)
    lacking = max(moments[2] * (1 + 1e-9) - moments[0] - moments[1], 0.0)
    moments[:2] += lacking / 2
    return Inertial(max(body.mass, token), body.com, axes, moments), bool(lacking > max(least, 1e-6 * moments[2]))
