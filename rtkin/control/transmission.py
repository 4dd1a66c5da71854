"""The one place where a device's shaft and a joint are converted: ratio, lead, direction, zero and wrap."""

import math

import numpy as np

from firmware_bridge import AxisInfo
from rtkin.compiling import Struct, kernel


class Transmission(Struct):
    channel: int
    gain: float
    """Radians of the shaft for one unit of the joint; negative if the device counts the other way."""
    zero: float
    """The shaft's continuous angle when the joint is at 0."""
    wrap: float
    shaft: float
    """The last reading, made continuous."""
    samples: int
    silent_ticks: int


@kernel
def take_reading(transmission: Transmission, reported: float) -> None:
    turns = np.rint((transmission.shaft - reported) / transmission.wrap) if transmission.wrap else 0.0
    transmission.shaft = reported + turns * transmission.wrap


@kernel
def joint_position(transmission: Transmission) -> float:
    return (transmission.shaft - transmission.zero) / transmission.gain


@kernel
def shaft_position(transmission: Transmission, q: float) -> float:
    return transmission.zero + transmission.gain * q


@kernel
def joint_speed(transmission: Transmission, shaft: float) -> float:
    return shaft / transmission.gain


@kernel
def shaft_rate(transmission: Transmission, rate: float) -> float:
    return rate * transmission.gain


@kernel
def joint_effort(transmission: Transmission, torque: float) -> float:
    return torque * transmission.gain


@kernel
def shaft_torque(transmission: Transmission, effort: float) -> float:
    return effort / transmission.gain


def seat(transmission: Transmission, info: AxisInfo, zero: float, reported: float, near: float, exact: bool) -> None:
    """Tie the first reading to the joint, which is believed to be `near` a position.

    An incremental encoder knows nothing, so the belief is taken as it is. A single-turn one knows the angle
    but not the turn, which is chosen nearest to the belief. If the belief is not `exact` to within half a turn
    and the device has evidently been counting turns, it is taken to be where the count began.
    """
    expected = zero + transmission.gain * near
    if info.encoder == "incremental":
        zero = reported - transmission.gain * near
    elif info.encoder == "single_turn" and (exact or -math.pi <= reported < math.tau):
        zero += math.tau * round((reported - expected) / math.tau)
    elif info.encoder == "single_turn":
        zero -= math.tau * math.floor(expected / math.tau + 1e-9)
    elif info.wrap:
        zero += info.wrap * round((reported - expected) / info.wrap)
    transmission.zero, transmission.wrap, transmission.shaft = zero, info.wrap, reported
