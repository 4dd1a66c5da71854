"""Sharing a large batch among threads. The compiled loops release the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rtkin.errors import InputError

_MAX_THREADS = 256
"""An arbitrary limit, which catches a wrong argument."""
_MIN_ROWS_PER_THREAD = 20_000
"""A heuristic minimum, so that a thread's work takes longer than starting the thread."""


def in_threads(loop: Callable[..., int], inputs: list[np.ndarray], out: np.ndarray, threads: int) -> int:
    """Run `loop(*inputs, out)` on parts of the rows in parallel, if there are enough rows. Return the results' sum."""
    if not (isinstance(threads, int) and 1 <= threads <= _MAX_THREADS):
        raise InputError(f"threads is {threads!r}; it must be a whole number from 1 to {_MAX_THREADS}")
    shares = min(threads, len(inputs[0]) // _MIN_ROWS_PER_THREAD)
    if shares < 2:
        return loop(*inputs, out.reshape(-1))
    parts = [np.array_split(rows, shares) for rows in (*inputs, out.reshape(len(inputs[0]), -1))]
    with ThreadPoolExecutor(shares) as pool:
        return sum(pool.map(loop, *parts[:-1], (rows.reshape(-1) for rows in parts[-1])))
