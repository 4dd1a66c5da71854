"""The LLVM side: parts are simplified one by one, and an entry point links them and optimises the whole once.

Numba would optimise every function together with all that it calls, and generate machine code for it. For a deep
tree of small functions, nearly all of that work is thrown away.
"""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterable, Iterator
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from .pipeline import compile_function


@dataclasses.dataclass(eq=False)
class Part:
    """A `kernel` or `routine` for one signature, as LLVM bitcode. Numba can link it like one of its libraries."""

    symbol: str
    result: Any
    """The Numba type that it returns."""
    can_raise: bool
    bitcode: bytes
    callees: list["Part"]
    is_portable: bool
    """Whether it is valid in another process."""

    _reload_init = frozenset[Any]()

    def _ensure_finalized(self) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        """Asked for by a user's own `@njit` function."""
        module = llvm.parse_bitcode(self.bitcode)
        _link(module, self.callees)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


def _defined(module: Any) -> set[str]:
    return {function.name for function in module.functions if not function.is_declaration}


def _link(module: Any, parts: Iterable[Part]) -> None:
    """Link these parts and all that they call into a module, unless they are in it already."""
    waiting, linked = list(parts), _defined(module)
    while waiting:
        if (part := waiting.pop()).symbol not in linked:
            linked.add(part.symbol)
            module.link_in(llvm.parse_bitcode(part.bitcode))
            waiting += part.callees


def _make_private(module: Any, public: set[str]) -> None:
    """Let LLVM drop the other functions, or change how they are called.

    "internal" would not do: LLVM's loader would still know their names, and use them for other modules' calls.
    """
    for function in module.functions:
        if not function.is_declaration and function.name not in public:
            function.linkage = "private"


class _Library(JITCodeLibrary):
    """Keeps the parts that it calls apart from the libraries of ordinary Numba functions."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.callees: dict[Part, None] = {}

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, Part):
            self.callees[library] = None
        elif library is not rtsys.library:  # nothing here allocates
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self._codegen.target_data)


class PartLibrary(_Library):
    """Receives the code of one part."""

    def __init__(self, codegen: Any, name: str, inlined: bool) -> None:
        super().__init__(codegen, name)
        self._inlined = inlined

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if self._inlined and not function.is_declaration:
                function.attributes.add("alwaysinline")
        super().add_ir_module(module)

    def to_part(self, name: str, symbol: str, result: Any, is_portable: bool) -> Part:
        """Simplify the function that Numba has called `name`, and give it its lasting symbol."""
        module = self._final_module
        for library in dict.fromkeys(self._linking_libraries):
            module.link_in(library._get_module_for_linking(), preserve=True)
        function = module.get_function(name)
        function.name = symbol
        _make_private(module, {symbol})
        passes, builder = self._codegen._function_pass_manager()
        passes.run(function, builder)
        self._finalize_dynamic_globals()
        is_portable &= not self._dynamic_globals and all(callee.is_portable for callee in self.callees)
        return Part(symbol, result, _can_raise(function), module.as_bitcode(), list(self.callees), is_portable)


def _can_raise(function: Any) -> bool:
    """Numba's functions return a status, which is 0 for success."""
    lines = (line.strip() for line in str(function).splitlines())
    return any(line.startswith("ret ") and line != "ret i32 0" for line in lines)


class _EntryLibrary(_Library):
    """Receives an entry point and its wrapper, and makes the machine code."""

    def __init__(self, codegen: Any, name: str, arguments: tuple[Any, ...]) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()
        self._public: set[str] = set()
        # Without arrays, loops run over a few drives or links. Vector code for them is large and no quicker.
        self._options = {} if any(isinstance(kind, types.Array) for kind in arguments) else {"loop_vectorize": False}

    def add_llvm_module(self, module: Any) -> None:
        self._public |= _defined(module)
        super().add_llvm_module(module)

    def finalize(self) -> None:
        with _interrupt_deferred():
            super().finalize()

    def _optimize_final_module(self) -> None:
        _link(self._final_module, self.callees)
        _make_private(self._final_module, self._public)
        passes, builder = self._codegen._module_pass_manager(**self._options)
        passes.run(self._final_module, builder)


@contextlib.contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """LLVM calls back into Python, and a `KeyboardInterrupt` that is raised there would be lost."""
    handler, frames = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda number, frame: frames.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])


class EntryCompiler(Compiler):
    """The `pipeline_class` of entry points."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        return compile_function(
            function,
            lambda: _EntryLibrary(state.targetctx.codegen(), function.__qualname__, state.args),
            *(state.typingctx, state.targetctx, state.args, state.return_type, state.flags, state.locals),
        )
