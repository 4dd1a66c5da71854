"""What a rotor, its gear and friction add to a joint's load. Everything here is referred to the joint."""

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
