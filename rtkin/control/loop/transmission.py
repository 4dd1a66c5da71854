"""The one place where a device's shaft and a joint are converted: ratio, lead, direction, zero and wrap."""

import math
from typing import NamedTuple

import numpy as np

from firmware_bridge import AxisInfo
from rtkin.compiling import Struct, kernel
from rtkin.rig.drives import Drive, ScrewDrive

_ROUNDING = 1e-9
_JITTER = math.radians(1)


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


class Scale(NamedTuple):
    """A device reads `zero + gain * q`, give or take what its encoder cannot know."""

    gain: float
    zero: float


def motor_scale(drive: Drive) -> Scale:
    return Scale(drive.direction * drive.reduction, drive.zero)


def sensor_scale(drive: Drive) -> Scale:
    """That of the joint's own encoder, or else the motor's."""
    if encoder := drive.encoder:
        return Scale(encoder.direction * encoder.ratio * drive.reduction / drive.ratio, encoder.zero)
    return motor_scale(drive)


def nearest_position(scale: Scale, info: AxisInfo, reported: float, near: float) -> float:
    """Of the joint's positions that a first reading can stand for, the nearest to `near`."""
    if info.encoder == "incremental":
        return near
    q = (reported - scale.zero) / scale.gain
    repeat = (math.tau if info.encoder == "single_turn" else info.wrap) / abs(scale.gain)
    return q + repeat * round((near - q) / repeat) if repeat else q


def certain_position(drive: Drive, info: AxisInfo, reported: float, home: float) -> float | None:
    """The joint's position, if the reading and the limits leave only one."""
    if info.encoder == "incremental":
        return None
    scale, low, high = sensor_scale(drive), drive.min_position, drive.max_position
    repeat = math.tau / abs(scale.gain)
    q = nearest_position(scale, info, reported, (low + high) / 2 if math.isfinite(high - low) else home)
    endless = low == -math.inf and high == math.inf and not isinstance(drive, ScrewDrive)
    turns_are_alike = endless and math.isclose(repeat, math.tau * round(repeat / math.tau))
    room = max(q - low, high - q)
    only_one = high - low <= repeat or (low <= q <= high and room + drive.max_following_error < repeat)
    return q if info.encoder == "multi_turn" or turns_are_alike or only_one else None


def counted_position(drive: Drive, info: AxisInfo, reported: float, home: float) -> float | None:
    """The position of a joint that was at home when its single-turn encoder was powered up.

    None if the reading is as well explained by a start on the other side of the encoder's seam.
    """
    gain, zero = sensor_scale(drive)
    scale, reported = Scale(gain, zero - info.first_turn), reported - info.first_turn  # the seam is now at 0
    at_home = (scale.zero + scale.gain * home + _ROUNDING) % math.tau - _ROUNDING
    counted, nearest = home + (reported - at_home) / scale.gain, nearest_position(scale, info, reported, home)
    if 0 <= reported < math.tau:
        agreed = abs(reported - at_home) < math.pi or abs((nearest - home) * scale.gain) < _JITTER
        q = nearest if agreed else math.nan
    else:
        placement = min(drive.max_following_error * abs(scale.gain), math.pi / 4)
        q = math.nan if _ROUNDING < abs(math.remainder(at_home, math.tau)) < placement else counted
    slack = drive.max_following_error
    return q if drive.min_position - slack <= q <= drive.max_position + slack else None


def set_encoder_offset(transmission: Transmission, info: AxisInfo, reported: float, q: float) -> None:
    """Tie a first reading to the joint's position."""
    transmission.zero, transmission.wrap, transmission.shaft = reported - transmission.gain * q, info.wrap, reported
