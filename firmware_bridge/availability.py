"""Whether this installation can talk to drives. This module imports on every system."""

import functools
import importlib
import os
import signal
import sys

# What the ports, the scheduler and the controller's shutdown use, beside the C extension.
_POSIX_MODULES = ("fcntl", "grp", "pwd", "resource", "termios", "tty")
_POSIX_NAMES = ((os, "register_at_fork"), (os, "sched_setscheduler"), (signal, "SIGHUP"))

_NEEDS_LINUX = "needs 64-bit Linux with Python's POSIX modules; on this system only the design tools work"
_NEEDS_COMPILER = (
    "needs rtkin's C extensions, which were not built; install a C compiler (gcc) and reinstall rtkin, "
    "or install a Linux wheel"
)


def _has_posix() -> bool:
    if sys.platform != "linux" or sys.maxsize < 2**32:
        return False
    try:
        for name in _POSIX_MODULES:
            importlib.import_module(name)
    except ImportError:
        return False
    return all(hasattr(module, name) for module, name in _POSIX_NAMES)


def extension_not_built(module: str) -> ModuleNotFoundError:
    """The error for importing an extension that the installation has left out."""
    return ModuleNotFoundError(f"{module.partition('.')[0]} {_NEEDS_COMPILER if _has_posix() else _NEEDS_LINUX}")


@functools.cache
def missing_requirement() -> str | None:
    """None if drives can be used. Otherwise the end of a one-line message, which starts with "needs"."""
    if not _has_posix():
        return _NEEDS_LINUX
    try:
        importlib.import_module(f"{__package__}._native")
    except ModuleNotFoundError as error:
        return "needs the package cffi; install it" if error.name == "_cffi_backend" else _NEEDS_COMPILER
    except ImportError as error:
        return f"needs rtkin's C extensions, which cannot be loaded ({error}); reinstall rtkin with a C compiler"
    return None
