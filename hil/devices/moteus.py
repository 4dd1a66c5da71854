"""Calibrated moteus controllers without position bounds: one on its own UART, or several behind an adapter."""

import math
from collections.abc import Sequence
from typing import Any

from rtkin.errors import FileError, suggest
from rtkin.rig import Motor, Rig

from .._native import ffi, lib
from .bus_member import BusMember
from .geared import choose_model

_USB_BYTE_TIME = 1000  # ns, at full speed
_ADAPTERS = {
    "adapter": lib.HIL_MOTEUS_OBLIGING,
    "fdcanusb": lib.HIL_MOTEUS_FDCANUSB,
    "uart": lib.HIL_MOTEUS_UART,
    "long_bus": lib.HIL_MOTEUS_LONG_BUS,
}
_KV_TO_TORQUE = 8.26993  # N m/A for a Kv of 1 rpm/V
_STATE = {"firmware": 0x010100, "board_temperature": 30.0}
"""Not settings, but given like them."""
_NAMES = [ffi.string(lib.hil_moteus_setting_name(index)).decode() for index in range(lib.HIL_MOTEUS_SETTINGS)]
_FLASH = {
    "servo.pid_position.kp": 4.0,
    "servo.pid_position.ki": 1.0,
    "servo.pid_position.kd": 0.05,
    "servo.pid_position.ilimit": 0.0,
    "servo.default_timeout_s": 0.1,
    "servo.timeout_mode": 12,
    "servo.timeout_max_torque_Nm": 5.0,
    "servo.max_current_A": 100.0,
    "motor_position.rotor_to_output_ratio": 1.0,
    "motor.poles": 14,
    "servo.default_accel_limit": 50.0,
    "servo.derate_current_A": -20.0,
    "servo.max_velocity": 500.0,
    "servo.max_velocity_derate": 2.0,
    "servo.pid_position.max_desired_rate": 0.0,
    "servo.bemf_feedforward": 0.0,
    "servo.fixed_voltage_mode": 0,
    "servo.enable_motor_temperature": 0,
    "motor_position.output.source": 0,
    "motor_position.output.offset": 0.0,
    "motor_position.output.sign": 1,
    "motor_position.sources.0.reference": 0,
}


def moteus_bus(rig: Rig, bus: str, axes: Sequence[BusMember]) -> Any:
    moteus = ffi.new("hil_moteus *")
    lib.hil_moteus_init(moteus)
    alone = len(axes) == 1 and not axes[0].simulated.model
    moteus.adapter = lib.HIL_MOTEUS_UART if alone else choose_model(rig, axes[0], _ADAPTERS)
    if moteus.adapter != lib.HIL_MOTEUS_UART:
        moteus.device.byte_time = _USB_BYTE_TIME
    for servo, axis in zip(moteus.servos, axes, strict=False):
        if unknown := axis.simulated.registers.keys() - {*_NAMES, *_STATE}:
            name = min(unknown)
            raise FileError(f"{rig.source}: simulation.drives: registers: {name!r} is unknown; {suggest(name, _NAMES)}")
        flash = {"id.id": axis.id, **_FLASH, **_STATE, **axis.simulated.registers}
        motor, ratio = axis.motor or Motor(), flash["motor_position.rotor_to_output_ratio"]
        if not ratio > 0 or not 0 <= flash["firmware"] < 2**24:
            raise FileError(
                f"{rig.source}: simulation.drives: registers: the gear ratio must be positive, "
                "and the firmware a version such as 0x010100"
            )
        flash.setdefault("motor.Kv", _KV_TO_TORQUE / (motor.torque_constant or 1.0) / ratio)
        servo.flash = [flash.get(name, math.nan) for name in _NAMES]
        servo.firmware, servo.board_temperature = int(flash["firmware"]), flash["board_temperature"]
        servo.short_circuit_damping = (motor.stall_torque or 0.0) / (motor.no_load_speed or math.inf)
        servo.has_absolute_encoder = axis.simulated.encoder != "incremental"
    return moteus
