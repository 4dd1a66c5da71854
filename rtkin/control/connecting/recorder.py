"""Carrying samples from the loop's ring to a recording. If the disk falls behind, samples are dropped and counted."""

import queue
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rtkin.control.faults import Fault, fault_figures
from rtkin.control.state import columns, trim
from rtkin.files.text import PathLike
from rtkin.recording.schema import TRUE_POSITION
from rtkin.recording.writer import Writer
from rtkin.rig import Rig

from .exchange import Ring

_INTERVAL = 0.5


class Recorder:
    """Given `true_positions`, a function of the samples' times, each sample also stores the simulator's truth."""

    def __init__(
        self,
        rig: Rig,
        ring: Ring,
        path: PathLike,
        overwrite: bool,
        virtual_time: bool,
        true_positions: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._mechanism, self._ring, self._true_positions = rig.mechanism, ring, true_positions
        fields = columns(rig.mechanism)
        if true_positions:
            fields += [field._replace(name=TRUE_POSITION) for field in fields if field.name == "q"]
        self._next = ring.count  # a server also starts recordings while the loop runs
        elapsed = round(float(ring.latest()["time"]) * 1e9) if self._next else 0
        self._writer = Writer(path, rig, fields, overwrite, epoch=0 if virtual_time else time.time_ns() - elapsed)
        self._batch = max(min(round(_INTERVAL * rig.control.rate), ring.size // 2), 1)
        self._faults: queue.SimpleQueue[Fault] = queue.SimpleQueue()
        self.dropped = 0
        self.problem = ""
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="rtkin recorder", daemon=True)
        if not virtual_time:
            self._thread.start()

    def _serve(self) -> None:
        while not self._closed.wait(_INTERVAL):
            self._drain()

    def keep_up(self) -> None:
        """In lockstep there is no thread: the caller writes, so nothing is dropped however fast time runs."""
        if self._thread.ident is None and self._ring.count - self._next >= self._batch:
            self._drain()

    def note(self, fault: Fault) -> None:
        self._faults.put(fault)

    def _attempt(self, write: Callable[..., None], *arguments: Any) -> bool:
        try:
            write(*arguments)
        except OSError as error:
            self.problem = f"{self._writer.path}: {error.strerror}; samples are missing from the recording"
            return False
        return True

    def _fields(self, samples: np.ndarray) -> dict[str, np.ndarray]:
        fields = trim(samples, self._mechanism)
        if self._true_positions:
            fields[TRUE_POSITION] = self._true_positions(fields["time"]).reshape(fields["q"].shape)
        return fields

    def _drain(self) -> None:
        stop = self._ring.count
        samples = self._ring.read(self._next, stop)
        written = len(samples) and self._attempt(self._writer.write, self._fields(samples), stop - len(samples))
        self.dropped += stop - self._next - (len(samples) if written else 0)
        self._next = stop
        while not self._faults.empty():
            fault = self._faults.get()
            event = fault_figures(fault)
            event["traffic"] = {
                bus: [[piece.time, "sent" if piece.sent else "received", piece.data.hex()] for piece in pieces]
                for bus, pieces in fault.traffic.items()
            }
            self._attempt(self._writer.write_fault, event)

    def close(self, summary: Callable[[], dict[str, Any]]) -> None:
        self._closed.set()
        if self._thread.ident is not None:
            self._thread.join()
        self._drain()
        self._attempt(self._writer.close, summary())
