"""The two ways to run the same loop: on its own thread in real time, or on the caller's in lockstep."""

import contextlib
import dataclasses
import queue
import threading
import time
from collections.abc import Callable, Iterator

from firmware_bridge import realtime
from rtkin.control.faults import StateError
from rtkin.control.loop.layout import Loop
from rtkin.control.loop.tick import control_loop
from rtkin.rig import Control

from .exchange import load, store

_FOREVER = 2**62
_LONGEST_BATCH = 128
"""Ticks in lockstep between two looks from Python; half of the smallest ring."""
_HOUSEKEEPING_INTERVAL = 0.05


class RealTime:
    """The loop is paused until `resume`. `housekeeping` is called now and then from a thread of its own."""

    def __init__(self, loop: Loop, control: Control, housekeeping: Callable[[], object]) -> None:
        self._loop, self._period = loop, control.period
        self._go: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._parked, self._closed = threading.Event(), threading.Event()
        self.granted: realtime.Granted | None = None
        # A daemon, since the interpreter waits for other threads before it runs the exit handler that stops this.
        self._thread = threading.Thread(target=self._serve, args=[control], name="rtkin loop", daemon=True)
        self._thread.start()
        self._parked.wait()
        threading.Thread(target=self._keep_house, args=[housekeeping], name="rtkin watch", daemon=True).start()

    def _serve(self, control: Control) -> None:
        try:
            with realtime.cpus_awake() if control.keep_awake else contextlib.nullcontext(False) as awake:
                granted = realtime.request(control.priority, control.cpu, control.lock_memory)
                self.granted = dataclasses.replace(granted, cpus_awake=awake)
                self._parked.set()
                while self._go.get():
                    control_loop(self._loop, _FOREVER)
                    self._parked.set()
        finally:
            self._parked.set()

    def _keep_house(self, housekeeping: Callable[[], object]) -> None:
        while not self._closed.wait(_HOUSEKEEPING_INTERVAL):
            housekeeping()

    def resume(self) -> None:
        store(self._loop.inbox.pause, 0)
        self._parked.clear()
        self._go.put(True)

    def pause(self) -> None:
        store(self._loop.inbox.pause, 1)
        self._parked.wait()

    def advance(self, ticks: int) -> None:
        """Let about this many ticks pass, or fewer."""
        if not self._thread.is_alive():
            raise StateError("the loop has ended; open a new controller")
        time.sleep(min((ticks - 0.75) * self._period, 0.002))

    def close(self) -> None:
        self._closed.set()
        self.pause()
        self._go.put(False)
        self._thread.join()


class Lockstep:
    """Time passes only while a caller waits."""

    granted = None

    def __init__(self, loop: Loop, housekeeping: Callable[[], object]) -> None:
        self._loop, self._housekeeping = loop, housekeeping
        self._running = threading.Lock()

    def resume(self) -> None:
        store(self._loop.inbox.pause, 0)

    def pause(self) -> None:
        with self._running:
            store(self._loop.inbox.pause, 1)

    def advance(self, ticks: int) -> None:
        with self._running:
            if not load(self._loop.inbox.pause):
                control_loop(self._loop, min(ticks, _LONGEST_BATCH))
                self._housekeeping()

    close = pause


@contextlib.contextmanager
def paused(runner: RealTime | Lockstep) -> Iterator[None]:
    runner.pause()
    try:
        yield
    finally:
        runner.resume()
