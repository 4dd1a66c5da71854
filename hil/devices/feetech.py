"""Feetech servos with factory settings, but with the id, baud rate, range and voltage limits that the rig needs."""

import math
from collections.abc import Sequence
from typing import Any

from rtkin.rig import Rig

from .._native import ffi, lib
from .bus_member import BusMember
from .geared import Ratings, baud_setting, choose_model, gearmotor, needs_multi_turn, voltage_limits, write_eeprom

_BAUDS = (1_000_000, 500_000, 250_000, 128_000, 115_200, 76_800, 57_600, 38_400)
_ID, _BAUD, _MAX_VOLTAGE, _MIN_VOLTAGE = 5, 6, 14, 15
_WORDS = (3, 9, 11, 16, 24, 28, 31)
_FACTORY = {0: 3, 1: 10, 3: 777, 8: 1, 11: 4095, 13: 70, 14: 140, 15: 40, 16: 1000, 18: 0x0C, 21: 32, 22: 32, 30: 1}
_PROTECTION = {19: 44, 34: 20, 35: 200, 36: 80}
_ACCELERATION = {85: 50, 86: 1}  # as an owner read them from new servos (huggingface/lerobot, issue 673)
_MULTI_TURN = {11: 0, 18: 0x1C}
_SCS = {2: 1, 3: 0x0405}  # big-endian, and model 1284 in that byte order
_MODELS = {"STS3215": {}, "SCS0009": _SCS}
_RATINGS = Ratings(2.94, 2.7, 45 * math.tau / 60)


def _size(address: int) -> int:
    stored = address < lib.HIL_FEETECH_EEPROM or lib.HIL_FEETECH_FACTORY <= address < lib.HIL_FEETECH_TABLE
    return 1 + (address in _WORDS) if stored and address - 1 not in _WORDS else 0


def feetech_chain(rig: Rig, bus: str, axes: Sequence[BusMember]) -> Any:
    chain = ffi.new("hil_feetech *")
    lib.hil_feetech_init(chain)
    for servo, axis in zip(chain.servos, axes, strict=False):
        model = choose_model(rig, axis, _MODELS)
        servo.motor, servo.stall_current = gearmotor(axis, _RATINGS), _RATINGS.stall_current
        servo.is_scs = model is _SCS
        low, high = voltage_limits(axis, _FACTORY[_MIN_VOLTAGE], _FACTORY[_MAX_VOLTAGE])
        fitted = {_ID: axis.id, _BAUD: baud_setting(rig, bus, _BAUDS), _MIN_VOLTAGE: low, _MAX_VOLTAGE: min(high, 255)}
        if needs_multi_turn(rig, bus, axis):
            fitted |= _MULTI_TURN
        for values in (_FACTORY | _PROTECTION | _ACCELERATION | model | fitted, axis.simulated.registers):
            write_eeprom(rig, servo.eeprom, values, _size)
    return chain
