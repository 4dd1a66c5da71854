"""A `Controller` whose commands can be cancelled while they are being checked, and which can record at any time."""

import dataclasses
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rtkin.control.connecting.locating import Search
from rtkin.control.connecting.recorder import Recorder
from rtkin.control.connecting.runners import paused
from rtkin.control.connecting.wiring import Ports
from rtkin.control.controller import Controller
from rtkin.control.faults import FaultCode, Phase
from rtkin.rig import Rig
from rtkin.rig.thermal import Rise


class _Checks(threading.local):
    raise_if_cancelled: Callable[[], None] | None = None


class ServedController(Controller):
    """Every command calls its channel's `before_command` under the lock, just before it is sent to the loop.

    A stop first marks the commands as cancelled and then takes that lock. So a command either reaches the loop
    before the stop does, or is refused here.
    """

    def __init__(self, rig: Rig, port: Ports, *, start: ArrayLike | Search | None) -> None:
        super().__init__(rig, port, start=start)
        self.checks = _Checks()
        self._channel.before_command = self._raise_if_cancelled
        self._opening = False
        self._recording = threading.Lock()
        """Not the controller's lock, so that a slow disk cannot delay a stop."""

    def _raise_if_cancelled(self) -> None:
        if self.checks.raise_if_cancelled:
            self.checks.raise_if_cancelled()

    def connect(self) -> None:
        """Open the controller. Drives that are holding go on holding, and drives that are off stay off."""
        self._opening = True
        try:
            self.open()
        finally:
            self._opening = False

    def enable(self) -> None:
        if not self._opening or self._channel.opened().ring.latest()["powered"]:
            super().enable()

    def try_to_stop(self) -> bool:
        """Stop without waiting. Returns False if another thread has the controller's lock."""
        if not self._channel.lock.acquire(blocking=False):
            return False
        try:
            self.stop_if_open()
        finally:
            self._channel.lock.release()
        return True

    def stop_if_open(self) -> None:
        with self._channel.lock:
            if self._channel.is_open:
                self.stop()

    @property
    def moving(self) -> bool:
        """Whether the last command is still being carried out."""
        connection = self._channel.opened()
        sample = connection.ring.latest()
        return bool(sample["phase"] == Phase.ENABLED and sample["finished"] < connection.requests.count)

    @property
    def recorder(self) -> Recorder | None:
        """The one that is writing. Closing the controller finishes it."""
        return self._channel.opened().recorder if self._channel.is_open else None

    def start_recording(self, path: Path, overwrite: bool) -> None:
        with self._recording:
            connection = self._channel.running()
            truth = getattr(self._port, "true_positions", None)  # only a simulator has it
            at_loop_times = truth and (lambda times: truth(times + self.epoch))
            connection.recorder = Recorder(connection.rig, connection.ring, path, overwrite, False, at_loop_times)

    def finish_recording(self) -> None:
        with self._recording:
            if recorder := self.recorder:
                summary = dataclasses.asdict(self.status)
                self._channel.opened().recorder = None
                recorder.close(lambda: summary)

    def close(self) -> None:
        with self._recording:
            super().close()

    @property
    def link_lost(self) -> bool:
        """Whether a port has gone, so that recovering means opening it again."""
        fault = self._channel.opened().fault()
        return not self._channel.is_open or bool(fault and fault.code == FaultCode.LINK_LOST)

    def reconnect(self, start: ArrayLike | None) -> None:
        """Close the ports, open them again and enable. The position that was given at the start no longer holds."""
        with self._channel.lock:
            self.close()
            self._start = self._position(start)
            self._emergency.clear()
            before = self._channel.opened().loop
            self.connect()
            connection = self._channel.opened()
            with paused(connection.runner):  # a new loop assumes cold motors, unless they report their temperature
                new, old = np.asarray(connection.loop.monitor.rises), np.asarray(before.monitor.rises)
                for part in Rise._fields:
                    new[part] = np.maximum(new[part], old[part])
            self.enable()
