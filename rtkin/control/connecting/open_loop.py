"""Drives that take positions and may measure nothing, such as hobby servos and steppers."""

import math

import numpy as np

from firmware_bridge import AxisInfo
from firmware_bridge.drivers.native import NativeLink
from rtkin.control.loop.transmission import motor_scale
from rtkin.errors import FileError, LimitError

from .wiring import Wiring


def _motor(wiring: Wiring, i: int) -> AxisInfo:
    return wiring.axes[wiring.motor_channel(i)]


def is_assumed(wiring: Wiring, i: int) -> bool:
    """Whether no encoder measures a drive's position."""
    return not wiring.axes[wiring.sensor_channel(i)].has_encoder


def jumps_when_enabled(wiring: Wiring, i: int) -> bool:
    """A hobby servo goes to the position of its first pulse at full speed, from wherever it is."""
    return not _motor(wiring, i).has_encoder and _motor(wiring, i).encoder == "multi_turn"


def assumed_drives(wiring: Wiring) -> tuple[str, ...]:
    return tuple(joint.name for i, joint in enumerate(wiring.rig.mechanism.inputs) if is_assumed(wiring, i))


def open_loop_notes(wiring: Wiring) -> list[str]:
    if not (names := assumed_drives(wiring)):
        return []
    return [
        f"no encoder on drive {', '.join(names)}: the position is assumed and the error is not measured, "
        "so a stall, a collision or a lost step goes unnoticed"
    ]


def _travel(wiring: Wiring, i: int) -> tuple[float, float]:
    """The joint's positions that the device can reach, with half a count to spare for rounding."""
    motor, (gain, zero) = _motor(wiring, i), motor_scale(wiring.rig.drives[i])
    ends = motor.min_position - motor.resolution / 2, motor.max_position + motor.resolution / 2
    low, high = sorted((end - zero) / gain for end in ends)
    return low, high


def check_device_limits(wiring: Wiring) -> None:
    """Refuse a rig that asks a position-only motor for more than its board can give it."""
    rig = wiring.rig
    for i, (joint, drive) in enumerate(zip(rig.mechanism.inputs, rig.drives, strict=True)):
        motor, key, (low, high) = _motor(wiring, i), f"{rig.source}: drives.{joint.name}", _travel(wiring, i)
        if drive.min_position < low or drive.max_position > high:
            raise FileError(
                f"{key}: the device reaches only from {joint.brief(low)} to {joint.brief(high)}; set min_position "
                "and max_position within that, or correct `zero` or the pulse widths in the firmware"
            )
        if drive.max_speed * drive.reduction > motor.max_speed * (1 + 1e-9):
            raise FileError(
                f"{key}.max_speed: the board sends at most {motor.max_speed / motor.resolution:.0f} steps a second, "
                f"which is {joint.brief(motor.max_speed / drive.reduction)}/s; lower the speed, or use fewer microsteps"
            )
        if drive.homing and drive.homing.to == "stop" and motor.position_only:
            raise FileError(f'{key}.homing.to: this motor has no torque limit, so it cannot seek a stop; use "switch"')


def assume_positions(wiring: Wiring, q: np.ndarray) -> None:
    """Have the hobby servos that are off start from `q`, so that they do not jump. NaN leaves one as it is."""
    rig = wiring.rig
    servos = [i for i in range(len(q)) if jumps_when_enabled(wiring, i) and math.isfinite(q[i])]
    for i in servos:
        joint, link, (low, high) = rig.mechanism.inputs[i], wiring.motor_links()[i], _travel(wiring, i)
        if not low < q[i] < high:
            raise LimitError(
                f"drive {joint.name} cannot start at {joint.brief(q[i])}: its servo reaches only from "
                f"{joint.brief(low)} to {joint.brief(high)}; turn it into that range"
            )
        if isinstance(link, NativeLink) and not wiring.read()["enabled"][wiring.motor_channel(i)]:
            gain, zero = motor_scale(rig.drives[i])
            link.assume_position(rig.drives[i].id, zero + gain * q[i])
