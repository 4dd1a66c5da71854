"""A motor and its gear, referred to the joint: their inertia and losses, and the effort available at a speed."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from rtkin.compiling import Struct, compiled, kernel

from .drives import Drive, ScrewDrive
from .ratings import MAX_CURVE_POINTS, Gear, Motor
from .thermal import REFERENCE_TEMPERATURE, has_two_bodies, resistance_factor

_STALL_PER_PEAK = 10.0
"""If a motor has a no-load speed but no stall torque, its peak torque is assumed to last to 90% of that speed."""


class DriveTrain(NamedTuple):
    rotor_inertia: float
    """It includes the gear's inertia."""
    efficiency: float
    friction: float
    viscous_friction: float
    creep: float
    """Below this speed, the losses that change sign with the motion fade to zero."""
    reverse_efficiency: float
    """While the load drives the motor. It is zero or negative for a self-locking gear."""


def reverse_efficiency(gear: Gear | None, efficiency: float) -> float:
    """The efficiency while the load drives the motor.

    For a self-locking gear it is 2 - 1 / η, or 0 if that is positive: the friction is the same in both directions.
    """
    if gear and gear.self_locking:
        return min(2 - 1 / efficiency, 0.0)
    return (gear and gear.reverse_efficiency) or efficiency


def shaft_inertia(motor: Motor, gear: Gear | None) -> float:
    """The inertia of the rotor and the gear, at the motor's shaft."""
    return (motor.rotor_inertia or 0.0) + ((gear and gear.inertia) or 0.0)


def drive_train(drive: Drive, motor: Motor) -> DriveTrain:
    return DriveTrain(
        rotor_inertia=shaft_inertia(motor, drive.gear) * drive.reduction**2,
        efficiency=float(drive.efficiency),
        friction=drive.friction,
        viscous_friction=drive.viscous_friction,
        creep=0.002 * drive.max_speed,
        reverse_efficiency=float(reverse_efficiency(drive.gear, drive.efficiency)),
    )


@kernel
def sense_of_motion(train: DriveTrain, speed: float) -> float:
    return min(max(speed / train.creep, -1.0), 1.0)


@kernel
def gear_loss(efficiency: float, reverse: float, output: float, sense: float) -> float:
    """What the motor must add to the effort at the gear's output. At rest, a self-locking gear holds the load."""
    lost = 1.0 / efficiency - 1.0 if output * sense > 0.0 else 1.0 - reverse
    held = (1.0 - abs(sense)) * output if reverse <= 0.0 else 0.0
    return sense * lost * abs(output) - held


@kernel
def losses(train: DriveTrain, load: float, speed: float) -> float:
    """The joint's friction and the gear's loss, as an effort to add to the load."""
    sense = sense_of_motion(train, speed)
    friction = train.friction * sense + train.viscous_friction * speed
    return friction + gear_loss(train.efficiency, train.reverse_efficiency, load + friction, sense)


class Envelope(Struct):
    """The effort that a drive has at each speed. A limit that is unknown is infinite."""

    peak: float
    """The least of the motor's peak torque, the drive's `max_torque` and the amplifier's current."""
    stall: float
    no_load_speed: float
    """The ends of the torque-speed line, at the supply's voltage."""
    gear_motoring: float
    gear_braking: float
    """The motor's efforts at which the gear reaches its peak torque."""
    max_speed: float
    """The least of the motor's and the gear's speed limits, and of the speed at which no torque is left."""
    points: int
    speeds: Annotated[list[float], MAX_CURVE_POINTS]
    efforts: Annotated[list[float], MAX_CURVE_POINTS]
    """The torque-speed curve. Its efforts never rise with the speed."""


def supply_level(drive: Drive, motor: Motor) -> float:
    """The supply's voltage over the motor's rated one: 1 if either is unknown."""
    return drive.supply_voltage / motor.voltage if drive.supply_voltage and motor.voltage else 1.0


def torque_limit(drive: Drive, motor: Motor) -> float:
    """The largest torque that may be commanded, at the shaft. It is infinite if no rating limits it."""
    amplifier = drive.max_current and motor.torque_constant and drive.max_current * motor.torque_constant
    curve = motor.torque_speed[0][1] if motor.torque_speed else None
    return min(
        filter(None, (drive.max_torque, motor.peak_torque, motor.stall_torque, amplifier, curve)), default=math.inf
    )


def torque_curve(motor: Motor, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The speeds and torques of `torque_speed` on a supply of `level` times the rated voltage.

    At a lower voltage, each speed is scaled by the voltage that remains after the winding's resistive drop. A higher
    voltage does not extend the curve that the maker measured. A dip in the curve also limits all higher speeds, because
    the motor has to pass through it.
    """
    speeds, torques = np.reshape(motor.torque_speed or (), (-1, 2)).T
    torques = np.minimum.accumulate(torques)
    if level >= 1:
        return speeds, torques
    per_torque = (motor.resistance or 0.0) / (motor.torque_constant or math.inf) / (motor.voltage or math.inf)
    torques = np.minimum(torques, level / per_torque if per_torque else math.inf)
    return speeds * np.maximum(level - per_torque * torques, 0.0) / (1 - per_torque * torques), torques


def envelope(drive: Drive, motor: Motor, temperature: float | None = None) -> Envelope:
    """A drive's envelope at its joint, with the winding at a temperature in °C.

    By default the winding is at its limit if the motor has the thermal ratings of both its winding and its housing,
    since the simulator then raises its resistance too. Otherwise it is cold.
    """
    if temperature is None:
        temperature = motor.max_temperature if has_two_bodies(motor) else None
    hot = resistance_factor(max(temperature or 0.0, REFERENCE_TEMPERATURE))
    level, reduction, limit = supply_level(drive, motor), drive.reduction, torque_limit(drive, motor)
    gear, free = drive.gear or Gear(), level * (motor.no_load_speed or math.inf)
    guessed = _STALL_PER_PEAK * (motor.peak_torque or limit) if motor.no_load_speed and not motor.torque_speed else None
    speeds, torques = torque_curve(motor, level)
    fastest = min(free, motor.max_speed or math.inf, gear.max_speed or math.inf, *speeds[-1:])
    rating = (gear.peak_torque or gear.rated_torque or math.inf) * reduction / drive.ratio
    # A screw's losses come after its gear, so the gear carries the motor's whole effort.
    forward = 1.0 if isinstance(drive, ScrewDrive) else drive.efficiency
    result = Envelope(
        peak=limit * reduction,
        stall=(motor.stall_torque or guessed or math.inf) * level / hot * reduction,
        no_load_speed=free / reduction,
        gear_motoring=rating / forward,
        gear_braking=rating * (gear.reverse_efficiency or drive.efficiency),
        max_speed=fastest / reduction,
        points=len(speeds),
    )
    result.speeds[: len(speeds)], result.efforts[: len(speeds)] = speeds / reduction, torques * reduction
    return result


@kernel
def curve_effort(limits: Envelope, speed: float) -> float:
    """The torque-speed curve at a speed that is not negative. It is level before its first point and after its last."""
    if not limits.points:
        return math.inf
    for k in range(1, limits.points):
        if speed < limits.speeds[k]:
            share = max(speed - limits.speeds[k - 1], 0.0) / (limits.speeds[k] - limits.speeds[k - 1])
            return limits.efforts[k - 1] + share * (limits.efforts[k] - limits.efforts[k - 1])
    return limits.efforts[limits.points - 1]


@kernel
def available_effort(limits: Envelope, speed: float) -> tuple[float, float]:
    """The largest efforts with the motion (motoring) and against it (braking), at a speed of either sign.

    Neither is negative. They are the motor's torque times the reduction, so compare them with the load plus the
    rotor's inertia and `losses`. At rest, the motoring effort holds in both directions.
    """
    speed = abs(speed)
    curve, back_emf = curve_effort(limits, speed), speed / limits.no_load_speed
    common = min(limits.peak, curve)
    motoring = 0.0 if speed >= limits.max_speed else min(common, limits.stall * (1.0 - back_emf), limits.gear_motoring)
    return motoring, min(common, limits.stall * (1.0 + back_emf), limits.gear_braking)


@compiled
def _available_efforts(limits: Envelope, speeds: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(speeds)):
        out[0, i], out[1, i] = available_effort(limits, speeds[i])


def available_efforts(limits: Envelope, speeds: np.ndarray) -> np.ndarray:
    """`available_effort` for a one-dimensional array: a row of motoring efforts, and a row of braking ones."""
    out = np.empty((2, len(speeds)))
    _available_efforts(limits, np.array(speeds, float), out)
    return out
