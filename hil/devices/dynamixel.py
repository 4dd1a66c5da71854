"""Dynamixel servos with factory settings, but with the rig's id, baud rate, mode and voltage limits."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from rtkin.rig import Rig

from .._native import ffi, lib
from .bus_member import BusMember
from .geared import Ratings, baud_setting, choose_model, gearmotor, needs_multi_turn, voltage_limits, write_eeprom

_RPM = math.tau / 60
_BAUDS = (9600, 57_600, 115_200, 1_000_000, 2_000_000, 3_000_000, 4_000_000, 4_500_000)
# Addresses in the control table.
_MODEL, _FIRMWARE, _ID, _BAUD, _RETURN_DELAY, _MODE, _SECONDARY_ID, _PROTOCOL = 0, 6, 7, 8, 9, 11, 12, 13
_MOVING_THRESHOLD, _MAX_TEMPERATURE, _MAX_VOLTAGE, _MIN_VOLTAGE = 24, 31, 32, 34
_MAX_PWM, _MAX_CURRENT, _MAX_VELOCITY, _MAX_POSITION, _SHUTDOWN = 36, 38, 44, 48, 63
_ONE_TURN, _EXTENDED = 3, 4
_FACTORY = {
    _FIRMWARE: 48,
    _ID: 1,
    _BAUD: 1,
    _RETURN_DELAY: 250,
    _MODE: _ONE_TURN,
    _SECONDARY_ID: 255,
    _PROTOCOL: 2,
    _MOVING_THRESHOLD: 10,
    _MAX_TEMPERATURE: 80,
    _MAX_VOLTAGE: 160,
    _MIN_VOLTAGE: 95,
    _MAX_PWM: 885,
    _MAX_POSITION: 4095,
    _SHUTDOWN: 52,
}


class _Model(NamedTuple):
    ratings: Ratings
    current_unit: float  # A; 0 if it reports load instead
    p_gain: int
    eeprom: dict[int, int]


_X330 = {_FIRMWARE: 52, _MAX_TEMPERATURE: 70, _MAX_VOLTAGE: 70, _MIN_VOLTAGE: 35, _SHUTDOWN: 53}
_MODELS = {
    "XM430-W350": _Model(
        Ratings(4.1, 2.3, 46 * _RPM), 2.69e-3, 800, {_MODEL: 1020, _MAX_CURRENT: 1193, _MAX_VELOCITY: 200}
    ),
    "XM430-W210": _Model(
        Ratings(3.0, 2.3, 77 * _RPM), 2.69e-3, 800, {_MODEL: 1030, _MAX_CURRENT: 1193, _MAX_VELOCITY: 330}
    ),
    "XM540-W270": _Model(
        Ratings(10.6, 4.4, 30 * _RPM), 2.69e-3, 800, {_MODEL: 1120, _MAX_CURRENT: 2047, _MAX_VELOCITY: 128}
    ),
    "XL430-W250": _Model(
        Ratings(1.4, 1.3, 57 * _RPM), 0.0, 640, {_MODEL: 1060, _MAX_TEMPERATURE: 72, _MAX_VELOCITY: 265}
    ),
    "XL330-M288": _Model(
        Ratings(0.52, 1.47, 103 * _RPM), 1e-3, 400, {_MODEL: 1200, _MAX_CURRENT: 1750, _MAX_VELOCITY: 445, **_X330}
    ),
}


def _size(address: int) -> int:
    return lib.hil_dynamixel_item_size(address) if address < lib.HIL_DYNAMIXEL_EEPROM else 0


def dynamixel_chain(rig: Rig, bus: str, axes: Sequence[BusMember]) -> Any:
    chain = ffi.new("hil_dynamixel *")
    lib.hil_dynamixel_init(chain)
    for servo, axis in zip(chain.servos, axes, strict=False):
        model = choose_model(rig, axis, _MODELS)
        ratings = model.ratings
        servo.motor, servo.p_gain, servo.senses_current = gearmotor(axis, ratings), model.p_gain, model.current_unit > 0
        torque_constant = (axis.motor and axis.motor.torque_constant) or ratings.stall_torque / ratings.stall_current
        servo.torque_unit = model.current_unit * torque_constant or servo.motor.stall_torque / 1000
        mode = _EXTENDED if needs_multi_turn(rig, bus, axis) else _ONE_TURN
        factory = _FACTORY | model.eeprom
        fitted = {_ID: axis.id, _BAUD: baud_setting(rig, bus, _BAUDS), _MODE: mode}
        fitted[_MIN_VOLTAGE], fitted[_MAX_VOLTAGE] = voltage_limits(axis, factory[_MIN_VOLTAGE], factory[_MAX_VOLTAGE])
        write_eeprom(rig, servo.factory, factory, _size)
        for values in (factory | fitted, axis.simulated.registers):
            write_eeprom(rig, servo.table, values, _size)
        is_x330 = model is _MODELS["XL330-M288"]
        servo.senses_supply, servo.first_fast_firmware = is_x330, 46 if is_x330 else 45
        servo.indirect_data = 208 if is_x330 and servo.table[_FIRMWARE] <= 52 else 224
    return chain
