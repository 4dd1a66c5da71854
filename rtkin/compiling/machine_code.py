"""Keeping the machine code of entry points in the cache, in place of Numba's own cache."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from .cache import Entry, on_compile, without_collection
from .fingerprints import describe_type, remembered

__all__ = ["CFunc", "ContentCache", "entry_for"]


def entry_for(name: str, function: Callable[..., Any], types: tuple[Any, ...]) -> Entry:
    """The cache's entry for a function with arguments of these types, on this processor."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    return Entry(name, function, [describe_type(kind) for kind in types], processor)


class ContentCache(NullCache):
    """The cache of one entry point, with one file for each signature.

    Args:
        function: The entry point's Python function.
        meanwhile: Called with the function while another process compiles it, to take a share of that work.
    """

    def __init__(self, function: Callable[..., Any], meanwhile: Callable[[Any], object]) -> None:
        self._function, self._meanwhile = function, meanwhile
        self._held: list[contextlib.ExitStack] = []

    def attach(self, compiler: Any) -> None:
        """Become the cache of a Numba dispatcher or C callback."""
        compiler._cache, compiler.compile = self, self._compiling()(compiler.compile)

    @contextlib.contextmanager
    def _compiling(self) -> Iterator[None]:
        """Surrounds a load, a compile and a save, so that the entry's lock is released even if one of them fails."""
        with global_compiler_lock, without_collection(), remembered(), contextlib.ExitStack() as held:
            self._held.append(held)
            held.callback(self._held.pop)
            yield

    def entry(self, signature: Any) -> Entry:
        types = (*signature.args, signature.return_type) if hasattr(signature, "args") else tuple(signature)
        return entry_for(self._function.__name__, self._function, types)

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        entry = self.entry(signature)
        if (stored := entry.read()) is None:
            for observer in on_compile:
                observer(f"{self._function.__module__}.{self._function.__name__}")
            self._held[-1].enter_context(entry.locked(lambda: self._meanwhile(self._function)))
            if (stored := entry.read()) is None:
                return None
        return CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        if not result.library.has_dynamic_globals:  # those are addresses that are valid in this process alone
            self.entry(signature).write(dumps(result._reduce()))
