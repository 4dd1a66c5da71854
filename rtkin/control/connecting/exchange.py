"""Python's side of the memory that it shares with the loop. Nothing here can make the loop wait."""

import math
from typing import Any

import numpy as np

from firmware_bridge.atomics import fence, load_acquire, store_release
from rtkin.control.loop.layout import SLOTS, Loop, Word
from rtkin.control.loop.sample import stored_dtype

_HISTORY = 8.0
"""Seconds that the ring holds, unless that would take more than the most samples."""
_MOST_SAMPLES = 2**15


def load(word: Word) -> int:
    return load_acquire(word.address)


def store(word: Word, value: int) -> None:
    store_release(word.address, value)


class Mailbox:
    """Posts entries, of which the loop takes the latest. One thread may post at a time."""

    def __init__(self, mailbox: Any) -> None:
        self._word, self._slots = mailbox.count, mailbox.slots
        self.count = 0

    def post(self, entry: tuple[Any, ...]) -> None:
        self._slots[(self.count + 1) % SLOTS] = entry
        self.count += 1
        store(self._word, self.count)
        fence()


class Ring:
    """The samples that the loop has published. Any thread may read."""

    def __init__(self, loop: Loop) -> None:
        self.size = 1 << math.ceil(math.log2(min(max(_HISTORY * 1e9 / loop.period, 256), _MOST_SAMPLES)))
        self._dtype = stored_dtype(loop.model.links)
        self._bytes = np.empty((self.size, self._dtype.itemsize), np.uint8)  # which NumPy copies faster than records
        self._bytes.fill(0)  # touched now, so that the loop meets no page fault
        self._published = loop.published
        loop.ring, loop.ring_size, loop.sample_bytes = self._bytes.ctypes.data, self.size, self._dtype.itemsize

    @property
    def count(self) -> int:
        return load(self._published)

    def read(self, start: int, stop: int) -> np.ndarray:
        """A copy of the samples with these numbers, less the oldest if they have been overwritten."""
        start = max(start, stop - self.size, 0)
        rows = self._bytes.take(np.arange(start, stop) % self.size, axis=0)
        samples: np.ndarray = np.ndarray(len(rows), self._dtype, rows)
        fence()
        return samples[max(self.count + 1 - self.size - start, 0) :]

    def latest(self) -> np.ndarray:
        while not len(samples := self.read((count := self.count) - 1, count)):
            if not count:
                raise IndexError("the loop has not ticked yet")
        return samples.reshape(())
