"""The results of the live estimate and of `identify`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.mechanisms.body import parallel_axis
from rtkin.rig import Rig

from .parameters import MASS, MOMENTS, OFFSET, PAYLOAD_UNITS, inertia_matrix, payload_link

POOR_FIT = 0.25
"""The largest fraction of the torque that a good fit leaves unexplained.

It is meant to catch gross errors, such as a wrong sign or ratio, and to accept cogging and noise.
"""


class Parameter(NamedTuple):
    """One estimated parameter.

    Attributes:
        value: The estimate, in `unit`.
        sigma: One standard deviation. It is infinite if the parameter is not identifiable on its own from this motion.
        unit: The SI unit.
    """

    value: float
    sigma: float
    unit: str


def named_parameters(rig: Rig, values: ArrayLike, sigmas: ArrayLike) -> dict[str, Parameter]:
    """Name the values. Their order is the payload's ten, each drive's friction, and each drive's viscous friction."""
    units = dict(PAYLOAD_UNITS)
    units |= {f"friction_{joint.name}": joint.units.effort for joint in rig.mechanism.inputs}
    units |= {f"viscous_friction_{joint.name}": joint.units.damping for joint in rig.mechanism.inputs}
    triples = zip(np.ravel(values).tolist(), np.ravel(sigmas).tolist(), units.values(), strict=True)
    return {name: Parameter(*triple) for name, triple in zip(units, triples, strict=True)}


@dataclass(frozen=True)
class Estimate:
    """The mass properties of the link that carries the payload, and the drives' friction.

    The link and its payload count as one body. Values are in SI units and in the link's axes.

    Attributes:
        link: The link's name.
        parameters: A `value`, `sigma` and `unit` for each of "mass", "mass_offset_x" to "mass_offset_z", "inertia_xx"
            to "inertia_yz", "friction_DRIVE" and "viscous_friction_DRIVE". The inertias are about the link's origin.
    """

    link: str
    parameters: Mapping[str, Parameter]

    @property
    def unrevealed(self) -> list[str]:
        """The names of the parameters that are not identifiable from this motion, or only in combination."""
        return [name for name, parameter in self.parameters.items() if math.isinf(parameter.sigma)]

    @property
    def mass_offset(self) -> np.ndarray:
        """The mass times the position of the centre of mass, as x, y, z in kg m."""
        return self._payload[OFFSET:MOMENTS]

    @property
    def inertia(self) -> np.ndarray:
        """The 3×3 inertia matrix about the link's origin, in kg m². For a gimbal, the origin is the pivot."""
        return inertia_matrix(self._payload)

    @property
    def principal_moments(self) -> np.ndarray:
        """The principal moments about the centre of mass, in kg m², smallest first.

        If the mass is not identifiable, they depend on the mass that the rig gives.
        """
        mass = self._payload[MASS]
        offset_inertia = parallel_axis(mass, self.mass_offset / mass) if mass > 0 else 0.0
        return np.linalg.eigvalsh(self.inertia - offset_inertia)

    @property
    def _payload(self) -> np.ndarray:
        return np.array([self.parameters[name].value for name in PAYLOAD_UNITS])


def live_estimate(rig: Rig, fields: Mapping[str, ArrayLike]) -> Estimate:
    """The estimate in the fields of a `State`."""
    names = ("payload", "friction", "viscous_friction")
    values, sigmas = (np.hstack([fields[name + suffix] for name in names]) for suffix in ("", "_sigma"))
    return Estimate(payload_link(rig), named_parameters(rig, values, sigmas))


def estimate_summary(estimate: Estimate) -> dict[str, Any]:
    """The estimate in SI units, as --json prints it."""
    return {
        "link": estimate.link,
        "parameters": {name: parameter._asdict() for name, parameter in estimate.parameters.items()},
        "unrevealed": estimate.unrevealed,
        "mass_offset": estimate.mass_offset,
        "principal_moments": estimate.principal_moments,
    }


class Fit(NamedTuple):
    """How well the model explains one drive's torque. Torques are RMS values after smoothing, in N m or N.

    Attributes:
        seconds: The time for which the drive moved and reported its torque.
        torque: The measured torque.
        residual_before: The part that the original rig does not explain.
        residual: The part that the fitted rig does not explain.
    """

    seconds: float
    torque: float
    residual_before: float
    residual: float


@dataclass(frozen=True)
class Identification(Estimate):
    """The result of `identify`: an `Estimate`, a rig with its values, and the quality of the fit.

    `parameters` also holds the optional terms that were found, such as "torque_offset_DRIVE".

    Attributes:
        rig: A copy of the rig with the fitted values.
        fits: By drive name: the `seconds` of motion, and the RMS `torque`, `residual_before` and `residual` in N m or
            N.
        other_links: The factor on the other links' masses. It is exactly 1 unless the difference is significant.
        torque_lag: The delay of the reported torque after the position, in s.
        notes: Warnings about the log and the fit.
        torque_tolerance: The assumed relative error of each torque reading. Every `sigma` includes it.
    """

    rig: Rig
    fits: Mapping[str, Fit]
    other_links: float
    torque_lag: float
    notes: tuple[str, ...]
    torque_tolerance: float = 0.0

    @property
    def is_good(self) -> bool:
        """Whether each drive's RMS residual is at most 25% of its RMS torque."""
        return not any(fit.residual > POOR_FIT * fit.torque for fit in self.fits.values())
