"""NumPy and Python views of the structs and enums in fb_link.h."""

from enum import IntEnum

import numpy as np

from ._native import ffi, lib


def _dtype(struct: str) -> np.dtype:
    kinds = {"int64_t": np.int64, "double": np.float64}
    return np.dtype([(name, kinds[field.type.cname]) for name, field in ffi.typeof(struct).fields], align=True)


COMMAND = _dtype("fb_command")
FEEDBACK = _dtype("fb_feedback")
ATTITUDE = _dtype("fb_attitude")


class Mode(IntEnum):
    """The control mode of a command."""

    OFF = lib.FB_MODE_OFF
    BRAKE = lib.FB_MODE_BRAKE
    POSITION = lib.FB_MODE_POSITION
    VELOCITY = lib.FB_MODE_VELOCITY
    TORQUE = lib.FB_MODE_TORQUE


class DriveFault(IntEnum):
    """Why a drive has stopped itself. All protocols use these codes."""

    NONE = lib.FB_FAULT_NONE
    WATCHDOG = lib.FB_FAULT_WATCHDOG
    RESET = lib.FB_FAULT_RESET
    OVERHEATED = lib.FB_FAULT_OVERHEATED
    OVERLOAD = lib.FB_FAULT_OVERLOAD
    VOLTAGE = lib.FB_FAULT_VOLTAGE
    ENCODER = lib.FB_FAULT_ENCODER
    OTHER = lib.FB_FAULT_OTHER


class LinkStatus(IntEnum):
    """The result of sending or receiving: `OK`, `GONE` (disconnected) or `FULL` (the output buffer is full)."""

    OK = lib.FB_LINK_OK
    GONE = lib.FB_LINK_GONE
    FULL = lib.FB_LINK_FULL
