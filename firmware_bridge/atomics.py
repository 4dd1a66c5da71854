"""Python's side of the C11 atomics that `firmware_bridge.compiled` gives to a loop."""

from ._native import ffi, lib


def load_acquire(address: int) -> int:
    return lib.fb_load_acquire(ffi.cast("int64_t *", address))


def store_release(address: int, value: int) -> None:
    lib.fb_store_release(ffi.cast("int64_t *", address), value)


def fence() -> None:
    lib.fb_fence()
