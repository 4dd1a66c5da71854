"""What a rotor, its gear and friction add to a joint's load, and how the motor warms. All is referred to the joint."""

import math
from typing import NamedTuple

from rtkin.compiling import kernel

from .drives import Drive, Motor


class DriveTrain(NamedTuple):
    rotor_inertia: float
    efficiency: float
    friction: float
    viscous_friction: float
    creep: float
    """Below this speed, the losses that change sign with the motion fade to zero."""


def drive_train(drive: Drive, motor: Motor) -> DriveTrain:
    inertia = (motor.rotor_inertia or 0.0) * drive.reduction**2
    return DriveTrain(inertia, drive.efficiency, drive.friction, drive.viscous_friction, 0.002 * drive.max_speed)


@kernel
def sense_of_motion(train: DriveTrain, speed: float) -> float:
    return min(max(speed / train.creep, -1.0), 1.0)


@kernel
def losses(train: DriveTrain, load: float, speed: float) -> float:
    """The joint's friction, and what the gear loses: more when the motor drives the load than when it brakes it."""
    sense = sense_of_motion(train, speed)
    friction = train.friction * sense + train.viscous_friction * speed
    through_gear = load + friction
    lost = 1.0 / train.efficiency - 1.0 if through_gear * sense > 0.0 else 1.0 - train.efficiency
    return friction + sense * lost * abs(through_gear)


class Winding(NamedTuple):
    """A motor's first-order thermal model. What its ratings do not give is NaN, and so is all that depends on it."""

    rated_effort: float
    time_constant: float
    max_temperature: float


def winding(drive: Drive, motor: Motor) -> Winding:
    limit = math.nan if motor.max_temperature is None else motor.max_temperature
    return Winding((motor.rated_torque or math.nan) * drive.reduction, motor.thermal_time_constant or math.nan, limit)


@kernel
def warmed(winding: Winding, heat: float, effort: float, dt: float) -> float:
    """The heat after the motor has given an effort for a time: 0 when cold, and 1 at its limit.

    Heat is the share of the allowed rise in temperature. It settles at the square of the effort over the rated one.
    """
    settled = (effort / winding.rated_effort) ** 2
    return heat - (settled - heat) * math.expm1(-dt / winding.time_constant)


@kernel
def winding_temperature(winding: Winding, heat: float, ambient: float) -> float:
    return ambient + heat * (winding.max_temperature - ambient)
