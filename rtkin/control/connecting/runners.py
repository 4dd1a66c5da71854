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
"""Ticks. It fits into 64 bits and is never reached."""
_LONGEST_BATCH = 128
"""The most ticks that lockstep runs at once. It is half of the smallest ring buffer, so no sample is lost."""
_HOUSEKEEPING_INTERVAL = 0.05
"""Seconds. Short beside the ring buffer, so that a fault's telemetry is saved before it is overwritten."""
_LONGEST_SLEEP = 0.002
"""Seconds. A waiting caller notices a fault or the end of a move within about this time."""


class RealTime:
    """Runs the loop on its own thread, from the first `resume`. A second thread calls `housekeeping` regularly."""

    def __init__(self, loop: Loop, control: Control, housekeeping: Callable[[], object]) -> None:
        self._loop, self._period = loop, control.period
        self._should_run: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._paused, self._closed = threading.Event(), threading.Event()
        self.granted: realtime.Granted | None = None
        # A daemon, since the interpreter waits for other threads before it runs the exit handler that stops this.
        self._thread = threading.Thread(target=self._run_loop, args=[control], name="rtkin loop", daemon=True)
        self._thread.start()
        self._paused.wait()
        threading.Thread(target=self._repeat, args=[housekeeping], name="rtkin watch", daemon=True).start()

    def _run_loop(self, control: Control) -> None:
        try:
            with realtime.cpus_awake() if control.keep_awake else contextlib.nullcontext(False) as awake:
                granted = realtime.request(control.priority, control.cpu, control.lock_memory)
                self.granted = dataclasses.replace(granted, cpus_awake=awake)
                self._paused.set()
                while self._should_run.get():
                    control_loop(self._loop, _FOREVER)
                    self._paused.set()
        finally:
            self._paused.set()

    def _repeat(self, housekeeping: Callable[[], object]) -> None:
        while not self._closed.wait(_HOUSEKEEPING_INTERVAL):
            housekeeping()

    def resume(self) -> None:
        store(self._loop.inbox.pause, 0)
        self._paused.clear()
        self._should_run.put(True)

    def pause(self) -> None:
        store(self._loop.inbox.pause, 1)
        self._paused.wait()

    def advance(self, ticks: int) -> None:
        """Sleep for up to this many ticks. Raises `StateError` if the loop's thread has ended."""
        if not self._thread.is_alive():
            raise StateError("the loop has ended; open a new controller")
        time.sleep(min((ticks - 0.75) * self._period, _LONGEST_SLEEP))

    def close(self) -> None:
        self._closed.set()
        self.pause()
        self._should_run.put(False)
        self._thread.join()


class Lockstep:
    """Runs the loop on the caller's thread, so simulated time passes only in `advance`."""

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
    """No tick runs within this, so Python may change the loop's memory and use the ports."""
    runner.pause()
    try:
        yield
    finally:
        runner.resume()
