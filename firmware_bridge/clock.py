"""Clocks that both Python and compiled code can read and wait on."""

from ._native import ffi, lib

_LONGEST_SLEEP = 50_000_000  # ns; Python sees a Ctrl-C only between calls into C


class Clock:
    """A clock that Python and compiled code can both read and wait on.

    Args:
        address: The address of an `fb_clock` struct.
        owner: An object that keeps that memory alive.
    """

    virtual = False

    def __init__(self, address: int, owner: object = None) -> None:
        self.address = address
        self._owner = owner
        self._clock = ffi.cast("fb_clock *", address)

    def now(self) -> int:
        """The time in nanoseconds."""
        return lib.fb_clock_now(self._clock)

    def sleep(self, seconds: float) -> None:
        """Wait for `seconds` on this clock."""
        self.sleep_until(self.now() + round(seconds * 1e9))

    def sleep_until(self, time: int) -> None:
        """Wait until `now()` reaches `time`, in nanoseconds."""
        while (now := self.now()) < time:
            lib.fb_clock_sleep_until(self._clock, min(time, now + _LONGEST_SLEEP))


class SystemClock(Clock):
    """CLOCK_MONOTONIC, the clock of `time.monotonic_ns`."""

    def __init__(self) -> None:
        super().__init__(int(ffi.cast("intptr_t", lib.fb_system_clock())))
