"""The link, the clock and atomics for Numba code, `nogil` and cacheable. Every pointer is passed as an int64.

Pass `link.address`, `clock.address` and `array.ctypes.data`. Arrays hold one record for each axis.
"""

from enum import IntEnum

from llvmlite import binding
from numba import types

from ._native import ffi, lib
from .records import ATTITUDE, COMMAND, FEEDBACK, DriveFault, LinkStatus, Mode

__all__ = [
    "ATTITUDE",
    "COMMAND",
    "ENCODER_CHECK_SIZE",
    "FEEDBACK",
    "DriveFault",
    "EncoderVerdict",
    "LinkStatus",
    "Mode",
    "NativeFault",
    "clock_now",
    "clock_sleep_until",
    "encoder_check_step",
    "fence",
    "link_attitude",
    "link_receive",
    "link_send",
    "load_acquire",
    "start_encoder_check",
    "store_release",
]


def _external(name: str) -> types.ExternalFunction:
    """Cached code refers to the function by name, so it finds this process's address."""
    function = ffi.addressof(lib, name)
    binding.add_symbol(name, int(ffi.cast("intptr_t", function)))
    declared = ffi.typeof(function)
    result = types.void if declared.result.kind == "void" else types.int64
    return types.ExternalFunction(name, result(*[types.int64] * len(declared.args)))


link_receive = _external("fb_link_receive")  # (link, now, feedback) -> LinkStatus
link_send = _external("fb_link_send")  # (link, now, commands) -> LinkStatus
link_attitude = _external("fb_link_attitude")  # (link, attitude)
clock_now = _external("fb_clock_now")  # (clock) -> ns
clock_sleep_until = _external("fb_clock_sleep_until")  # (clock, ns)
load_acquire = _external("fb_load_acquire")  # (address) -> int64
store_release = _external("fb_store_release")  # (address, value)
fence = _external("fb_fence")  # ()
encoder_check_step = _external("fb_host_check_step")  # (check) -> EncoderVerdict

ENCODER_CHECK_SIZE = ffi.sizeof("fb_encoder_check")


class EncoderVerdict(IntEnum):
    """What the encoder check asks for, or has found; see fb_encoder_check.h."""

    TRUSTED = lib.FB_ENCODER_TRUSTED
    ADD = lib.FB_ENCODER_ADD
    REPLACE = lib.FB_ENCODER_REPLACE
    INVERT = lib.FB_ENCODER_INVERT
    FROZEN = lib.FB_ENCODER_FROZEN
    REVERSED = lib.FB_ENCODER_REVERSED


class NativeFault(IntEnum):
    """The `vendor_code` of a native drive that has stopped because of its own encoder checks."""

    STALLED = lib.FB_AXIS_STALLED
    ENCODER_JUMP = lib.FB_AXIS_ENCODER_JUMP
    RUNAWAY = lib.FB_AXIS_RUNAWAY


def start_encoder_check(address: int, **settings: float) -> None:
    """Initialise the `fb_host_check` at an address, with the fields of `fb_encoder_settings`."""
    check = ffi.addressof(ffi.cast("fb_host_check *", address)[0], "check")
    lib.fb_encoder_check_init(check, ffi.new("fb_encoder_settings *", settings))
