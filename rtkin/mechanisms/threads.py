"""Sharing a large batch among threads. The compiled loops release the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rtkin.errors import InputError

_MOST_THREADS = 256
_ROWS_FOR_A_THREAD = 20_000


def in_threads(loop: Callable[..., int], inputs: list[np.ndarray], out: np.ndarray, threads: int) -> int:
    """The sum of `loop(*inputs, out)` over shares of the rows, each in a thread of its own if there are enough."""
    if not (isinstance(threads, int) and 1 <= threads <= _MOST_THREADS):
        raise InputError(f"threads is {threads!r}; it must be a whole number from 1 to {_MOST_THREADS}")
    shares = min(threads, len(inputs[0]) // _ROWS_FOR_A_THREAD)
    if shares < 2:
        return loop(*inputs, out.reshape(-1))
    parts = [np.array_split(rows, shares) for rows in (*inputs, out.reshape(len(inputs[0]), -1))]
    with ThreadPoolExecutor(shares) as pool:
        return sum(pool.map(loop, *parts[:-1], (rows.reshape(-1) for rows in parts[-1])))
