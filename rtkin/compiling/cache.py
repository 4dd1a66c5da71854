"""A disk cache for compiled code, addressed by the code's content.

Numba's own cache watches only the file that defines a function, so it serves stale machine code after a
callee elsewhere has changed. Here the key covers the bytecode and the constants of everything reachable.
"""

import contextlib
import enum
import hashlib
import os
import pickle
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from .structs import Struct

_FOREIGN = {"numba", "numpy", "llvmlite", "scipy", *sys.stdlib_module_names}
_TOOLCHAIN = hashlib.sha256(
    repr((sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)).encode()
    + b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()

on_compile: list[Callable[[str], None]] = []
"""Observers that are told a function's name when it has to be compiled, to show progress."""


def cache_directory() -> Path:
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR) / "rtkin"
    return platformdirs.user_cache_path("rtkin")


def fingerprint(*roots: object) -> str:
    """A digest of these functions and of every function, constant and layout that they refer to."""
    seen: set[int] = set()
    return hashlib.sha256("\n".join(_describe(roots, (), seen)).encode()).hexdigest()


def _describe(thing: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[str]:
    if isinstance(thing, types.FunctionType | types.ModuleType):
        yield from _describe_source(thing, names, seen)
    elif isinstance(thing, types.CodeType):
        yield repr((thing.co_code, thing.co_names, thing.co_varnames))
        yield from _describe(thing.co_consts, (), seen)
    elif isinstance(thing, tuple | list):
        yield f"{type(thing).__name__} of {len(thing)}"
        for item in thing:
            yield from _describe(item, names, seen)
    elif isinstance(thing, type):
        yield f"{thing.__module__}.{thing.__qualname__}"
        if issubclass(thing, enum.Enum):
            yield repr(list(thing))
        elif issubclass(thing, Struct):
            yield repr(thing.dtype.descr)
        elif issubclass(thing, tuple):
            yield repr((getattr(thing, "__annotations__", ()), getattr(thing, "_field_defaults", ())))
    elif isinstance(thing, np.ndarray):
        yield repr((thing.dtype, thing.shape, thing.tobytes()))
    elif isinstance(thing, frozenset):
        yield repr(sorted(map(repr, thing)))
    elif isinstance(thing, numba.types.ExternalFunction):
        yield f"{thing.symbol} {thing.sig}"
    elif wrapped := getattr(thing, "py_func", None) or getattr(thing, "_defn", None):
        yield from _describe(wrapped, names, seen)
    else:
        text = repr(thing)
        yield type(thing).__name__ if " at 0x" in text else text


def _describe_source(thing: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[str]:
    module = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__ or ""
    yield f"{module}.{thing.__name__}"
    if module != "__main__" and module.partition(".")[0] in _FOREIGN:
        return
    if isinstance(thing, types.ModuleType):
        members = (vars(thing).get(name) for name in names)
        unvisited = tuple(name for name in names if not isinstance(vars(thing).get(name), types.ModuleType))
        yield from _describe(list(members), unvisited, seen)
    elif id(thing) not in seen:
        seen.add(id(thing))
        names = tuple(_global_names(thing.__code__))
        used = [thing.__globals__.get(name) for name in names]
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        yield from _describe((thing.__code__, thing.__defaults__, used, cells), names, seen)


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


class ContentCache(NullCache):
    """One file per function, signature and processor. A cache that cannot be used only costs time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = getattr(signature, "args", signature)
        key = repr((_TOOLCHAIN, fingerprint(self._function), arguments, codegen.magic_tuple()))
        digest = hashlib.sha256(key.encode()).hexdigest()[:32]
        return cache_directory() / f"{self._function.__name__}-{digest}.bin"

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        try:
            payload = pickle.loads(self._path(signature, context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError, ImportError, AttributeError):
            for observer in on_compile:
                observer(f"{self._function.__module__}.{self._function.__name__}")
            return None
        return CompileResult._rebuild(context, *payload)

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        if result.library.has_dynamic_globals:  # holds addresses that are valid in this process alone
            return
        path = self._path(signature, result.codegen)
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(dumps(result._reduce()))
            os.replace(file.name, path)
