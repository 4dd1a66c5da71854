"""The [motors] and [drives] sections.

A drive's *shaft* is the one whose angle its device reports: the rotor of a bare motor, or the horn of a
geared servo. Its *joint* is the mechanism's input, which is reached through `ratio` and, if it slides, `lead`.
"""

import math
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field

from rtkin.errors import InputError
from rtkin.files.documents import Section
from rtkin.units import (
    Acceleration,
    Angle,
    AngularAcceleration,
    AngularSpeed,
    Force,
    Frequency,
    Inertia,
    Length,
    Speed,
    Temperature,
    Time,
    Torque,
    Unit,
)

POSITIVE = Field(gt=0)
NOT_NEGATIVE = Field(ge=0)
Ratio = Annotated[float, Field(gt=0, strict=True)]
DeviceId = Annotated[int, Field(ge=0, le=253, strict=True)]


def _no_boolean(value: Any) -> Any:
    """Python takes `true` for 1, and someone who writes it may well mean "reversed"."""
    return repr(value) if isinstance(value, bool) else value


Sign = Annotated[Literal[1, -1], pydantic.BeforeValidator(_no_boolean)]


class Motor(Section):
    """Ratings at the shaft. One that is left out is unknown."""

    peak_torque: Annotated[Torque, POSITIVE] | None = None
    rated_torque: Annotated[Torque, POSITIVE] | None = None
    """What it can give for ever, which the stall torque is not."""
    stall_torque: Annotated[Torque, POSITIVE] | None = None
    no_load_speed: Annotated[float, Unit("rad/s", "rpm"), POSITIVE] | None = None
    """With the stall torque, this gives the line under which torque is available at speed."""
    rotor_inertia: Annotated[Inertia, NOT_NEGATIVE] | None = None
    torque_constant: Annotated[float, Unit("N*m/A"), POSITIVE] | None = None
    resistance: Annotated[float, Unit("ohm"), POSITIVE] | None = None
    voltage: Annotated[float, Unit("V"), POSITIVE] | None = None
    thermal_time_constant: Annotated[Time, POSITIVE] | None = None
    max_temperature: Temperature | None = None
    """The winding settles here under the rated torque."""


class Encoder(Section):
    """A sensor of its own on the joint's side, read in place of the drive's."""

    id: DeviceId
    bus: str = ""
    ratio: Ratio = 1.0
    direction: Sign = 1
    zero: Angle = 0.0


class HomingMark(Section):
    """An end stop or a switch, met at a known `position` of the joint."""

    to: Literal["stop", "switch"]
    position: Angle
    direction: Sign | None = None
    """The way to it. By default, from home toward `position`."""
    within: Annotated[Angle, POSITIVE] | None = None
    """How near to home the joint is put beforehand. By default it may be anywhere."""
    speed: Annotated[AngularSpeed, POSITIVE] = math.radians(15)
    torque: Annotated[Torque, POSITIVE] | None = None
    """At the shaft. By default a little more than the model needs on the way."""


class ScrewHomingMark(HomingMark):
    position: Length
    within: Annotated[Length, POSITIVE] | None = None
    speed: Annotated[Speed, POSITIVE] = 0.005


class Drive(Section):
    """A drive of a joint that turns. Limits and friction are at the joint, torque and gains at the shaft."""

    id: DeviceId
    bus: str = ""
    motor: str = ""
    ratio: Ratio = 1.0
    """Turns of the shaft for one turn of the joint, or of the screw."""
    efficiency: Annotated[float, Field(gt=0, le=1, strict=True)] = 1.0
    direction: Sign = 1
    zero: Angle = 0.0
    """What the device reports when the joint is at 0."""
    encoder: Encoder | None = None
    homing: HomingMark | None = None

    min_position: Angle = -math.inf
    max_position: Angle = math.inf
    max_speed: Annotated[AngularSpeed, POSITIVE]
    max_acceleration: Annotated[AngularAcceleration, POSITIVE]
    max_jerk: Annotated[float, Unit("rad/s^3", "deg/s^3"), POSITIVE] | None = None
    max_following_error: Annotated[Angle, POSITIVE] = math.radians(5)
    max_torque: Annotated[Torque, POSITIVE] | None = None

    friction: Annotated[Torque, NOT_NEGATIVE] = 0.0
    viscous_friction: Annotated[float, Unit("N*m*s/rad"), NOT_NEGATIVE] = 0.0

    bandwidth: Annotated[Frequency, POSITIVE] = 20.0
    """Of the servo. Each gain that is left out is derived from it and the model's inertia."""
    kp: Annotated[float, Unit("N*m/rad"), NOT_NEGATIVE] | None = None
    ki: Annotated[float, Unit("N*m/rad/s"), NOT_NEGATIVE] | None = None
    kd: Annotated[float, Unit("N*m*s/rad"), NOT_NEGATIVE] | None = None

    @pydantic.model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min_position >= self.max_position:
            raise InputError("min_position is not below max_position; swap or widen them")
        return self

    @property
    def reduction(self) -> float:
        """Radians of the shaft for one radian, or one metre, of the joint."""
        return self.ratio

    @property
    def jerk(self) -> float:
        """The jerk limit. By default the acceleration takes 20 ms to build up."""
        return self.max_jerk or self.max_acceleration / 0.02


class ScrewDrive(Drive):
    """A drive of a joint that slides."""

    lead: Annotated[Length, POSITIVE]
    """Travel for one turn of the screw."""
    homing: ScrewHomingMark | None = None
    min_position: Length = -math.inf
    max_position: Length = math.inf
    max_speed: Annotated[Speed, POSITIVE]
    max_acceleration: Annotated[Acceleration, POSITIVE]
    max_jerk: Annotated[float, Unit("m/s^3"), POSITIVE] | None = None
    max_following_error: Annotated[Length, POSITIVE] = 0.002
    friction: Annotated[Force, NOT_NEGATIVE] = 0.0
    viscous_friction: Annotated[float, Unit("N*s/m"), NOT_NEGATIVE] = 0.0

    @property
    def reduction(self) -> float:
        return self.ratio * math.tau / self.lead
