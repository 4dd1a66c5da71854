"""The folder of compiled code, which several processes can share. A cache that cannot be used only costs time."""

import contextlib
import copy
import gc
import hashlib
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import llvmlite
import numba
import numpy as np
import platformdirs

from .fingerprints import fingerprint

try:
    import fcntl

    HAS_LOCKS = True
except ImportError:  # then two processes may compile the same function
    HAS_LOCKS = False

_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
_TOOLCHAIN = hashlib.sha256(
    repr((sys.version, numba.__version__, llvmlite.__version__, np.__version__)).encode()
    + b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_POLL_INTERVAL = 0.005
"""Seconds. Short beside the 30 ms that a typical function takes to compile."""
LONGEST_WAIT = 60.0
"""Seconds to wait for another process. That is several times the longest compile, so it has probably been suspended."""

on_compile: list[Callable[[str], None]] = []
"""Observers that are told a function's name when it is not in the cache, to show progress."""


def cache_directory() -> Path:
    """The folder of the cache, which may not exist yet."""
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR) / "rtkin"
    return platformdirs.user_cache_path("rtkin")


class Entry:
    """One file of the cache.

    Args:
        name: The start of the file's name, for people who look into the folder.
        function: The function whose code it holds.
        key: All else that the code depends on, other than the versions and settings of the compiler.
    """

    def __init__(self, name: str, function: Callable[..., Any], *key: object) -> None:
        settings = [getattr(numba.config, setting, None) for setting in _SETTINGS]
        text = repr((_TOOLCHAIN, settings, fingerprint(function), key))
        self.digest = hashlib.sha256(text.encode()).hexdigest()[:32]
        self.path = cache_directory() / f"{name.replace('<', '').replace('>', '')}-{self.digest}.bin"

    def beside(self, stem: str) -> "Entry":
        """The entry in the same folder whose file has this name, without its ending."""
        other = copy.copy(self)
        other.path, other.digest = self.path.with_stem(stem), stem.rpartition("-")[2]
        return other

    def exists(self) -> bool:
        return os.path.exists(self.path)

    def read(self) -> Any:
        """The stored object, or None if the file is absent or damaged. Damaged machine code must never run."""
        try:
            data = self.path.read_bytes()
            if data[:_CHECKSUM_SIZE] == self._checksum(data[_CHECKSUM_SIZE:]):
                return pickle.loads(data[_CHECKSUM_SIZE:])
        except (OSError, ImportError, AttributeError):  # the last two: it names a class that no longer exists
            pass
        return None

    def write(self, pickled: bytes) -> None:
        """Store a pickled object. Other processes see either all of it or none."""
        with contextlib.suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            descriptor, temporary = tempfile.mkstemp(dir=self.path.parent)
            try:
                with open(descriptor, "wb") as file:
                    file.write(self._checksum(pickled) + pickled)
                os.replace(temporary, self.path)
            except BaseException:
                os.unlink(temporary)
                raise

    def _checksum(self, pickled: bytes) -> bytes:
        return hashlib.sha256(self.digest.encode() + pickled).digest()

    def is_locked(self) -> bool:
        """Whether another process is compiling this now."""
        try:
            with open(self.path.with_suffix(".lock"), "rb") as file:
                return not _try_lock(file)
        except OSError:
            return False

    @contextlib.contextmanager
    def locked(self, meanwhile: Callable[[], object] = lambda: None) -> Iterator[None]:
        """Keep other processes from compiling the same. If one already does, call `meanwhile` and then wait for it.

        The system releases the lock of a process that dies. Nothing but time depends on the lock.
        """
        path = self.path.with_suffix(".lock")
        with contextlib.ExitStack() as held:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                file = held.enter_context(open(path, "ab"))
            except OSError:
                file = None
            if file and not _try_lock(file):
                meanwhile()
                deadline = time.monotonic() + LONGEST_WAIT
                while not (_try_lock(file) or self.exists()) and time.monotonic() < deadline:
                    time.sleep(_POLL_INTERVAL)
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    path.unlink()


def _try_lock(file: IO[bytes]) -> bool:
    """False only if another holds the lock. A file system without locks counts as free."""
    try:
        if HAS_LOCKS:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would otherwise visit the compiler's many objects again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
