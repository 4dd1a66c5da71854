"""Compiling a function that only other compiled functions call, without work that would be thrown away.

Numba optimises every function together with all that it calls, and generates machine code for it. For a deep
tree of small functions, that is most of the compile time. A part is only lowered, and the entry point that links
it optimises the whole once.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unloaded:
    """Stands for the code generator where Numba would write into the machine code, of which there is none."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _PartLibrary(JITCodeLibrary):
    @property
    def codegen(self) -> _Unloaded:
        return _Unloaded(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def _callers_first(self, seen: dict[Any, None]) -> list[Any]:
        """This and every library that it needs. In this order, linking finds each symbol after its first use."""
        order: list[Any] = []
        for library in self._linking_libraries:
            if library not in seen:
                seen[library] = None
                order = (library._callers_first(seen) if isinstance(library, _PartLibrary) else [library]) + order
        return [self, *order]

    def _get_module_for_linking(self) -> Any:
        """Only an entry point asks for this, since parts do not link one another."""
        own = JITCodeLibrary._get_module_for_linking
        whole = own(self).clone()
        for library in self._callers_first({})[1:]:
            whole.link_in(own(library), preserve=True)
        return whole

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class PartCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Compiling makes millions of objects that stay, and the garbage collector would go over them again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
