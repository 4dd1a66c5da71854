"""Dynamixel servos as they leave the factory, but with the id, baud rate and mode that the rig needs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from rtkin.rig import Rig

from .._native import ffi, lib
from .axis import Axis
from .geared import Ratings, baud_setting, burn, choose_model, gearmotor, needs_turns

_RPM = math.tau / 60
_BAUDS = (9600, 57_600, 115_200, 1_000_000, 2_000_000, 3_000_000, 4_000_000, 4_500_000)
_FIRMWARE, _ID, _BAUD, _MODE = 6, 7, 8, 11
_FACTORY = {
    6: 48,
    7: 1,
    8: 1,
    9: 250,
    11: 3,
    12: 255,
    13: 2,
    24: 10,
    31: 80,
    32: 160,
    34: 95,
    36: 885,
    48: 4095,
    63: 52,
}


class _Model(NamedTuple):
    ratings: Ratings
    current_unit: float  # A; 0 if it reports load instead
    p_gain: int
    eeprom: dict[int, int]


_X330 = {6: 52, 31: 70, 32: 70, 34: 35, 63: 53}
_MODELS = {
    "XM430-W350": _Model(Ratings(4.1, 2.3, 46 * _RPM), 2.69e-3, 800, {0: 1020, 38: 1193, 44: 200}),
    "XM430-W210": _Model(Ratings(3.0, 2.3, 77 * _RPM), 2.69e-3, 800, {0: 1030, 38: 1193, 44: 330}),
    "XM540-W270": _Model(Ratings(10.6, 4.4, 30 * _RPM), 2.69e-3, 800, {0: 1120, 38: 2047, 44: 128}),
    "XL430-W250": _Model(Ratings(1.4, 1.3, 57 * _RPM), 0.0, 640, {0: 1060, 31: 72, 44: 265}),
    "XL330-M288": _Model(Ratings(0.52, 1.47, 103 * _RPM), 1e-3, 400, {0: 1200, 38: 1750, 44: 445, **_X330}),
}


def _size(address: int) -> int:
    return lib.hil_dynamixel_item_size(address) if address < lib.HIL_DYNAMIXEL_EEPROM else 0


def dynamixel_chain(rig: Rig, bus: str, axes: Sequence[Axis]) -> Any:
    chain = ffi.new("hil_dynamixel *")
    lib.hil_dynamixel_init(chain)
    for servo, axis in zip(chain.servos, axes, strict=False):
        model = choose_model(rig, axis, _MODELS)
        ratings = model.ratings
        servo.motor, servo.p_gain, servo.senses_current = gearmotor(axis, ratings), model.p_gain, model.current_unit > 0
        torque_constant = (axis.motor and axis.motor.torque_constant) or ratings.stall_torque / ratings.stall_current
        servo.torque_unit = model.current_unit * torque_constant or servo.motor.stall_torque / 1000
        fitted = {_ID: axis.id, _BAUD: baud_setting(rig, bus, _BAUDS), _MODE: 4 if needs_turns(rig, bus, axis) else 3}
        burn(rig, servo.factory, _FACTORY | model.eeprom, _size)
        for values in (_FACTORY | model.eeprom | fitted, axis.simulated.registers):
            burn(rig, servo.table, values, _size)
        servo.indirect_data = 208 if model is _MODELS["XL330-M288"] and servo.table[_FIRMWARE] <= 52 else 224
    return chain
