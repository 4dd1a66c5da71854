"""The protocol's five ways to give a setpoint, as one type."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from rtkin.errors import InputError

from .frames import from_quaternion, to_angles
from .link import Message

RETRACT, NEUTRAL = mavlink.GIMBAL_DEVICE_FLAGS_RETRACT, mavlink.GIMBAL_DEVICE_FLAGS_NEUTRAL
ROLL_LOCK, PITCH_LOCK = mavlink.GIMBAL_DEVICE_FLAGS_ROLL_LOCK, mavlink.GIMBAL_DEVICE_FLAGS_PITCH_LOCK
YAW_LOCK = mavlink.GIMBAL_DEVICE_FLAGS_YAW_LOCK
VEHICLE_FRAME = mavlink.GIMBAL_DEVICE_FLAGS_YAW_IN_VEHICLE_FRAME
EARTH_FRAME = mavlink.GIMBAL_DEVICE_FLAGS_YAW_IN_EARTH_FRAME

_FULL_STICK = math.radians(60)
"""The rate, in rad/s, of a manual control at the end of its travel. A picture can still be framed at this speed."""
_FASTEST = 100.0
"""In rad/s. No gimbal comes near this, so a higher rate is a mistake of units."""


class Setpoint(NamedTuple):
    flags: int
    angles: tuple[float, ...]
    """Roll, pitch and yaw in radians. NaN leaves one out."""
    rates: tuple[float, ...]
    """Of those angles, in rad/s. It is 0 if it was left out, or if its axis has an angle."""

    @property
    def stowed(self) -> int:
        """`RETRACT`, `NEUTRAL` or 0. The first overrides the second, and both override the angles."""
        return self.flags & RETRACT or self.flags & NEUTRAL

    @property
    def locks_yaw(self) -> bool:
        return bool(self.flags & (YAW_LOCK | EARTH_FRAME))


def _checked(flags: float, angles: Sequence[float], rates: Sequence[float]) -> Setpoint:
    if not (0 <= flags < 2**32 and flags == int(flags)):
        raise InputError("the flags are not a whole number")
    if int(flags) & (RETRACT | NEUTRAL):
        return Setpoint(int(flags), (math.nan,) * 3, (0.0,) * 3)
    if int(flags) & VEHICLE_FRAME and int(flags) & EARTH_FRAME:
        raise InputError("both yaw frames are set")
    if (np.abs(angles) > np.array([math.pi, math.pi, math.tau]) + 1e-6).any():
        raise InputError("pitch is over 180 deg, or yaw over 360 deg")
    if (np.abs(rates) > _FASTEST).any():
        raise InputError(f"a rate is over {_FASTEST:g} rad/s")
    return Setpoint(int(flags), tuple(map(float, angles)), tuple(np.nan_to_num(rates) * np.isnan(angles)))


def _without_roll(flags: float, pitch: float, yaw: float, pitch_rate: float, yaw_rate: float) -> Setpoint:
    """An angle also levels the picture."""
    roll = math.nan if math.isnan(pitch) and math.isnan(yaw) else 0.0
    return _checked(flags, (roll, pitch, yaw), (0.0, pitch_rate, yaw_rate))


def from_command(parameters: Sequence[float]) -> Setpoint:
    """Read MAV_CMD_DO_GIMBAL_MANAGER_PITCHYAW."""
    return _without_roll(0 if math.isnan(parameters[4]) else parameters[4], *map(math.radians, parameters[:4]))


def from_message(message: Message, ranges: np.ndarray) -> Setpoint:
    """Read one of the four messages. `ranges` has the least and the greatest of each angle, for manual control."""
    if hasattr(message, "q"):
        unused = message.flags & (RETRACT | NEUTRAL) or any(map(math.isnan, message.q))
        angles = [math.nan] * 3 if unused else to_angles(from_quaternion(message.q)).tolist()
        # ArduPilot and MAVSDK put the rates of roll, pitch and yaw here, whichever way the camera faces.
        rates = message.angular_velocity_x, message.angular_velocity_y, message.angular_velocity_z
        return _checked(message.flags, angles, rates)
    values = [message.pitch, message.yaw, message.pitch_rate, message.yaw_rate]
    if message.get_type() == "GIMBAL_MANAGER_SET_MANUAL_CONTROL":
        if (np.abs(values) > 1).any():
            raise InputError("a manual control is outside -1 to 1")
        for axis, (low, high) in enumerate(ranges[1:]):
            values[axis] = np.interp(values[axis], [-1, 0, 1], [low, min(max(low, 0), high), high])
        values[2:] = np.multiply(values[2:], _FULL_STICK)
    return _without_roll(message.flags, *values)
