"""The optional keys of [simulation.drives.NAME] for effects that a real drive train has and the rigid model lacks."""

import math
from typing import Annotated, Self

import pydantic
from pydantic import Field

from rtkin.errors import InputError
from rtkin.files.documents import Section
from rtkin.units import Angle, AngularSpeed, Force, Frequency, Length, Speed, Torque, Unit

from .ratings import NOT_NEGATIVE, POSITIVE

MAX_HARMONICS = 8

# No machine comes near 1e12 in SI units, and the bound keeps the simulator's arithmetic finite.
_COEFFICIENT = Field(ge=0, le=1e12)
_STIFFNESS = Field(gt=0, le=1e12)
_OFFSET = Field(ge=-1e12, le=1e12)
_Order = Annotated[float, Field(gt=0, le=1e6, strict=True)]


class Cogging(Section):
    """A torque on the shaft: amplitude * sin(order * angle + phase), with the angle that the device reports."""

    amplitude: Annotated[Torque, _COEFFICIENT]
    order: _Order
    phase: Angle = 0.0


class EncoderError(Section):
    """The reading minus the true angle: amplitude * sin(order * angle + phase). Order 1 is eccentricity."""

    amplitude: Annotated[Angle, NOT_NEGATIVE]
    order: _Order = 1.0
    phase: Angle = 0.0


class Imperfections(Section):
    """Cogging and encoder errors are at the shaft; the rest is at the joint."""

    stiffness: Annotated[float, Unit("N*m/rad"), _STIFFNESS] | None = None
    """The transmission's stiffness. None means rigid."""
    damping: Annotated[float, Unit("N*m*s/rad"), _COEFFICIENT] = 0.0

    breakaway_friction: Annotated[Torque, _COEFFICIENT] | None = None
    """The total dry friction at rest. It falls to `friction` as exp(-(speed / stribeck_speed)²)."""
    stribeck_speed: Annotated[AngularSpeed, NOT_NEGATIVE] = 0.0
    load_friction: Annotated[float, Field(ge=0, lt=1, strict=True)] = 0.0
    """Dry friction grows by this share of the effort that the transmission carries."""

    cogging: Annotated[tuple[Cogging, ...], Field(max_length=MAX_HARMONICS)] = ()
    current_bandwidth: Annotated[Frequency, Field(ge=1)] | None = None
    torque_constant_scale: Annotated[float, Field(ge=0.1, le=10, strict=True)] = 1.0
    """The true torque divided by the torque that the drive reports."""
    torque_offset: Annotated[Torque, _OFFSET] = 0.0
    """The torque that the drive reports when the true torque is zero."""
    encoder_error: Annotated[tuple[EncoderError, ...], Field(max_length=MAX_HARMONICS)] = ()

    cable_stiffness: Annotated[float, Unit("N*m/rad"), _COEFFICIENT] = 0.0
    cable_neutral: Angle = 0.0
    cable_friction: Annotated[Torque, _COEFFICIENT] = 0.0
    cable_travel: Annotated[Angle, POSITIVE] = math.radians(1)
    """The cable's friction builds up, and reverses, exponentially over this travel."""

    @pydantic.model_validator(mode="after")
    def _has_an_effect(self) -> Self:
        if self.damping and self.stiffness is None:
            raise InputError("damping has no effect on a rigid transmission; add stiffness, or use viscous_friction")
        if self.stribeck_speed and self.breakaway_friction is None:
            raise InputError("stribeck_speed has no effect alone; add breakaway_friction")
        if sum(error.amplitude * error.order for error in self.encoder_error) >= 1:
            raise InputError("encoder_error is so large that the reading would run backwards; lower its amplitude")
        return self


class ScrewImperfections(Imperfections):
    stiffness: Annotated[float, Unit("N/m"), _STIFFNESS] | None = None
    damping: Annotated[float, Unit("N*s/m"), _COEFFICIENT] = 0.0
    breakaway_friction: Annotated[Force, _COEFFICIENT] | None = None
    stribeck_speed: Annotated[Speed, NOT_NEGATIVE] = 0.0
    torque_offset: Annotated[Force, _OFFSET] = 0.0
    cable_stiffness: Annotated[float, Unit("N/m"), _COEFFICIENT] = 0.0
    cable_neutral: Length = 0.0
    cable_friction: Annotated[Force, _COEFFICIENT] = 0.0
    cable_travel: Annotated[Length, POSITIVE] = 0.001
