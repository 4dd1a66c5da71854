"""A `Controller` whose commands can be cancelled while they are being checked."""

import threading
from collections.abc import Callable

from numpy.typing import ArrayLike

from rtkin.control.connecting.connection import Connection
from rtkin.control.controller import Controller
from rtkin.control.faults import FaultCode


class _Checks(threading.local):
    raise_if_cancelled: Callable[[], None] | None = None


class ServedController(Controller):
    """Every command calls `_enabled` under the controller's lock just before it is sent to the loop.

    A stop first marks the commands as cancelled and then takes that lock. So a command either reaches the loop
    before the stop does, or is refused here.
    """

    checks = _Checks()
    _opening = False

    def _enabled(self) -> Connection:
        if self.checks.raise_if_cancelled:
            self.checks.raise_if_cancelled()
        return super()._enabled()

    def connect(self) -> None:
        """Open the controller. Drives that are holding go on holding, and drives that are off stay off."""
        self._opening = True
        try:
            self.open()
        finally:
            self._opening = False

    def enable(self) -> None:
        if not self._opening or self._opened().ring.latest()["powered"]:
            super().enable()

    def try_to_stop(self) -> bool:
        """Stop without waiting. Returns False if another thread has the controller's lock."""
        if not self._lock.acquire(blocking=False):
            return False
        try:
            self.stop_if_open()
        finally:
            self._lock.release()
        return True

    def stop_if_open(self) -> None:
        with self._lock:
            if self._is_open:
                self.stop()

    @property
    def link_lost(self) -> bool:
        """Whether a port has gone, so that recovering means opening it again."""
        fault = self._opened().fault()
        return not self._is_open or bool(fault and fault.code == FaultCode.LINK_LOST)

    def reconnect(self, start: ArrayLike | None) -> None:
        """Close the ports, open them again and enable. The position that was given at the start no longer holds."""
        with self._lock:
            self.close()
            self._start = self._position(start)
            self._in_use.clear()
            self._emergency.clear()
            self.open()
            self.enable()
