"""Making sure that open controllers are closed when the program ends, however it ends.

Ctrl-C and other exceptions leave the `with` block by themselves. SIGTERM and SIGHUP would end the process at
once, so while a controller is open they raise `SystemExit`, unless the program has a handler of its own.
"""

import atexit
import contextlib
import os
import signal
import threading
from collections.abc import Callable
from typing import Any

_SIGNALS = (signal.SIGTERM, signal.SIGHUP)
_closers: list[Callable[[], None]] = []


def _leave(number: int, frame: Any) -> None:
    raise SystemExit(128 + number)


def _swap_handlers(old: Any, new: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


def register(close: Callable[[], None]) -> None:
    """This also keeps the controller alive, and with it the memory that its loop uses."""
    _closers.append(close)
    _swap_handlers(signal.SIG_DFL, _leave)


def unregister(close: Callable[[], None]) -> None:
    with contextlib.suppress(ValueError):
        _closers.remove(close)
    if not _closers:
        _swap_handlers(_leave, signal.SIG_DFL)


@atexit.register
def _close_all() -> None:
    with contextlib.ExitStack() as each:
        for close in list(_closers):
            each.callback(close)


os.register_at_fork(after_in_child=_closers.clear)  # a child has no loop, and must leave the parent's drives alone
