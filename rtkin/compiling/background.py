"""A second process that compiles into the cache, so that a first start uses two cores.

Nothing depends on it: whatever it has not finished when this process needs it, this process compiles itself.
It is a new interpreter that imports only rtkin, so the user's script is not run again and threads do no harm.
"""

import atexit
import contextlib
import os
import pkgutil
import subprocess
import sys
import threading
from typing import Any

import numba

from . import cache
from .cache import without_collection
from .decorators import Callback, share_work
from .internals import CAN_USE_PIPELINE
from .structs import parameter_types

# The worker searches where its parent does, so that it finds the same packages.
_WORKER = "import sys; sys.path[:] = sys.argv[2:]; from rtkin.compiling.background import _work; _work(sys.argv[1])"
_worker: subprocess.Popen[bytes] | None = None
_lock = threading.Lock()


def start_worker(*entry_points: Any) -> None:
    """Start to compile these entry points in another process, if that can save time. Returns at once.

    The process ends when it has finished, at `stop_worker`, or when this one ends, for whatever reason.

    Args:
        entry_points: Each is a `callback`, or a `compiled` function whose annotations are exact, and is a global
            of the module that defines its function. They are compiled in this order.
    """
    global _worker
    with _lock:
        if _is_working() or not _can_start():
            return
        if not (names := " ".join(map(_name, filter(_is_missing, entry_points)))):
            return
        with contextlib.suppress(OSError):
            folder = cache.cache_directory()
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                _worker = subprocess.Popen(
                    [sys.executable, *["-O"] * sys.flags.optimize, "-c", _WORKER, names, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env={**os.environ, "NUMBA_CACHE_DIR": str(folder.parent)},
                    start_new_session=True,  # Ctrl-C is for this process to handle
                )
                threading.Thread(target=_reap, args=[_worker], name="rtkin compiler", daemon=True).start()


def _is_working() -> bool:
    return _worker is not None and _worker.returncode is None


def help_worker(entry_point: Any) -> None:
    """If the worker is running, take a share of its work on an entry point."""
    if _is_working() and _is_missing(entry_point):
        share_work(entry_point.py_func)


@atexit.register
def stop_worker() -> None:
    """End the worker, if there is one, and wait until it has gone. What it has finished stays in the cache."""
    if worker := _worker:
        worker.kill()
        worker.wait()


def _can_start() -> bool:
    is_python = not getattr(sys, "frozen", False) and os.path.basename(sys.executable or "").startswith("python")
    return CAN_USE_PIPELINE and cache.HAS_LOCKS and _cores() > 1 and is_python


def _cores() -> int:
    """How many this process may use. The variable NUMBA_NUM_THREADS can lower that."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(allowed, numba.config.NUMBA_NUM_THREADS)


def _name(entry_point: Any) -> str:
    module = entry_point.py_func.__module__
    return next(f"{module}:{name}" for name, value in vars(sys.modules[module]).items() if value is entry_point)


def _is_missing(entry_point: Any) -> bool:
    from .machine_code import entry_for

    function = entry_point.py_func
    if isinstance(entry_point, Callback):
        is_loaded, types = (
            "address" in vars(entry_point),
            (*parameter_types(function), entry_point.signature.return_type),
        )
    else:
        is_loaded, types = bool(entry_point.signatures), parameter_types(function)
    return not (is_loaded or entry_for(function.__name__, function, types).exists())


def _reap(worker: Any) -> None:
    worker.wait()
    worker.stdin.close()


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def _work(names: str) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with without_collection():
        for entry_point in filter(_is_missing, map(pkgutil.resolve_name, names.split())):
            if isinstance(entry_point, Callback):
                _ = entry_point.address
            else:
                entry_point.compile(parameter_types(entry_point.py_func))
        os._exit(0)  # without the second that it takes to free everything
