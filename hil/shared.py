"""Python's side of `hil_shared`: a table of events to write, and ring buffers of the true state to read."""

import mmap
import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtkin.errors import InputError

from ._native import ffi, lib

MAX_HISTORY = 600.0  # s
_HISTORY_RATE = 1000
_LEAST_KEPT = 10.0
"""Seconds that are kept for recordings even if no history is asked for: more than the loop's own ring holds."""
_SPARE_RECORDS = 100
"""A real-time simulator adds records while they are being counted."""
_FOREVER = 2**61  # ns
_KINDS = {"int64_t": "i8", "double": "f8"}
_TRUTH = np.dtype(
    [
        (name, _KINDS[field.type.item.cname], field.type.length)
        if field.type.kind == "array"
        else (name, _KINDS[field.type.cname])
        for name, field in ffi.typeof("hil_truth").fields
    ]
)


class Entry(NamedTuple):
    """An event for one target, in the form that the C code reads. Times are seconds."""

    kind: int
    target: int
    at: float
    duration: float
    values: Sequence[float] = ()


class Shared:
    """Maps the block in the file `fd`, or in anonymous memory."""

    def __init__(self, history: float, fd: int = -1) -> None:
        if not 0 <= history <= MAX_HISTORY:
            raise InputError(f"history is {history}; keep between 0 and {MAX_HISTORY:.0f} seconds")
        self._asked = round(history * _HISTORY_RATE) if history else None
        capacity = round(max(history, _LEAST_KEPT) * _HISTORY_RATE) + 1
        head = ffi.sizeof("hil_shared")
        size = head + capacity * _TRUTH.itemsize
        if fd >= 0:
            os.ftruncate(fd, size)
        self._memory = mmap.mmap(fd, size)
        self._buffer = ffi.from_buffer(self._memory)
        self.c = ffi.cast("hil_shared *", self._buffer)
        self.c.history_capacity = capacity
        self._latest = np.frombuffer(ffi.buffer(self.c.latest), _TRUTH)
        self._history = np.frombuffer(self._memory, _TRUTH, capacity, head)
        self._lock = threading.Lock()

    def latest(self) -> np.ndarray:
        while not len(records := self._read(self._latest, "latest_count", 1)):
            pass  # the simulator overwrote the record while this thread was delayed
        return records

    def history(self) -> np.ndarray:
        if self._asked is None:
            raise InputError("no history is kept; create the simulator with history=SECONDS")
        return self._read(self._history, "history_count", self._asked)

    def since(self, time: float) -> np.ndarray:
        """The records from just before a time in seconds up to the latest, as far as they are kept."""
        latest = self.latest()
        count = max(round((latest["time"][0] * 1e-9 - time) * _HISTORY_RATE), 0) + _SPARE_RECORDS
        records = self._read(self._history, "history_count", min(count, len(self._history) - 1))
        return np.concatenate([records[records["time"] < latest["time"][0]], latest])

    def schedule(self, entries: Sequence[Entry], origin: int | None) -> None:
        """Add all of the entries or none. Their times count from `origin`, or from the first enabling if None."""
        with self._lock:
            free = (event for event in self.c.events if _load(event, "state") == lib.HIL_FREE)
            slots = [slot for _, slot in zip(entries, free, strict=False)]
            if len(slots) < len(entries):
                raise InputError(
                    f"at most {lib.HIL_EVENTS} events can be pending or active at once; inject the rest later"
                )
            for slot, entry in zip(slots, entries, strict=True):
                slot.kind, slot.target, slot.values = entry.kind, entry.target, list(entry.values)
                slot.start = (origin or 0) + _nanoseconds(entry.at)
                slot.duration = _nanoseconds(entry.duration)
                slot.since_enabled, slot.cancelled = origin is None, False
                _store(slot, "state", lib.HIL_PENDING)
            self._publish()

    def cancel(self) -> None:
        with self._lock:
            for event in self.c.events:
                _store(event, "cancelled", 1)
            self._publish()

    def stop(self) -> None:
        _store(self.c[0], "stop", 1)

    def _publish(self) -> None:
        _store(self.c[0], "revision", self.c.revision + 1)

    def _read(self, ring: np.ndarray, counter: str, most: int) -> np.ndarray:
        end = _load(self.c[0], counter)
        numbers = np.arange(max(0, end - most), end)
        records = ring[numbers % len(ring)]
        lib.fb_fence()
        return records[numbers > _load(self.c[0], counter) - len(ring)]


def _nanoseconds(seconds: float) -> int:
    return round(min(seconds * 1e9, _FOREVER))


def _load(struct: Any, field: str) -> int:
    return lib.fb_load_acquire(ffi.addressof(struct, field))


def _store(struct: Any, field: str, value: int) -> None:
    lib.fb_store_release(ffi.addressof(struct, field), value)
