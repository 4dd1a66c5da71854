"""The link, the clock and atomics for Numba code, `nogil` and cacheable. Every pointer is passed as an int64.

Pass `link.address`, `clock.address` and `array.ctypes.data`. Arrays hold one record for each axis.
"""

from llvmlite import binding
from numba import types

from ._native import ffi, lib
from .records import ATTITUDE, COMMAND, FEEDBACK, DriveFault, LinkStatus, Mode

__all__ = [
    "ATTITUDE",
    "COMMAND",
    "FEEDBACK",
    "DriveFault",
    "LinkStatus",
    "Mode",
    "clock_now",
    "clock_sleep_until",
    "fence",
    "link_attitude",
    "link_receive",
    "link_send",
    "load_acquire",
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
