"""Feetech servos as they leave the factory, but with the id, baud rate and range that the rig needs."""

import math
from collections.abc import Sequence
from typing import Any

from rtkin.rig import Rig

from .._native import ffi, lib
from .axis import Axis
from .geared import Ratings, baud_setting, burn, choose_model, gearmotor, needs_turns

_BAUDS = (1_000_000, 500_000, 250_000, 128_000, 115_200, 76_800, 57_600, 38_400)
_MODELS = {"STS3215": Ratings(2.94, 2.7, 45 * math.tau / 60)}
_ID, _BAUD = 5, 6
_WORDS = (3, 9, 11, 16, 24, 28, 31)
_FACTORY = {0: 3, 1: 10, 3: 777, 8: 1, 11: 4095, 13: 70, 14: 140, 15: 40, 16: 1000, 18: 0x0C, 21: 32, 22: 32}
_PROTECTION = {19: 44, 34: 20, 35: 200, 36: 80}
_MULTI_TURN = {11: 0, 18: 0x1C}


def _size(address: int) -> int:
    return 0 if address >= lib.HIL_FEETECH_EEPROM or address - 1 in _WORDS else 1 + (address in _WORDS)


def feetech_chain(rig: Rig, bus: str, axes: Sequence[Axis]) -> Any:
    chain = ffi.new("hil_feetech *")
    lib.hil_feetech_init(chain)
    for servo, axis in zip(chain.servos, axes, strict=False):
        ratings = choose_model(rig, axis, _MODELS)
        servo.motor, servo.stall_current = gearmotor(axis, ratings), ratings.stall_current
        fitted = {_ID: axis.id, _BAUD: baud_setting(rig, bus, _BAUDS)} | (
            _MULTI_TURN if needs_turns(rig, bus, axis) else {}
        )
        for values in (_FACTORY | _PROTECTION | fitted, axis.simulated.registers):
            burn(rig, servo.eeprom, values, _size)
    return chain
