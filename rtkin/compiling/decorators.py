"""The ways in which a function is compiled. Compiled code cannot allocate, and does not hold the GIL."""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from .fingerprints import fingerprint
from .internals import CAN_CACHE, CAN_USE_PIPELINE
from .structs import numba_type, parameter_types

if CAN_CACHE:
    from .machine_code import CFunc, ContentCache
if CAN_USE_PIPELINE:
    from . import parts
    from .linking import EntryCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# "contract" allows fused multiply-adds and "nsz" ignores the sign of zero. The other fastmath flags would
# remove the NaN checks or reorder sums. Without Numba's runtime (NRT), an allocation is a compile error.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "_nrt": False}
_PIPELINE = {"pipeline_class": EntryCompiler} if CAN_USE_PIPELINE else {}


def kernel(function: Function) -> Function:
    """Let compiled code call a function. It is inlined into each caller, which may be a user's `@njit` function.

    Args:
        function: Python that Numba can compile without allocating, so with tuples in place of new arrays.

    Returns:
        The same function. Python can still call it, unless it uses something that exists only in compiled code.
    """
    return _part(function, inlined=True)


def routine(function: Function) -> Function:
    """Like `kernel`, but LLVM decides whether to inline it. Use it for long code, and for code with many callers."""
    return _part(function, inlined=False)


def _part(function: Function, inlined: bool) -> Function:
    if CAN_USE_PIPELINE and _is_plain(function):
        parts.register(function, inlined, _OPTIONS)
        return function
    return register_jitable(forceinline=inlined, **_OPTIONS)(function)


def _is_plain(function: Any) -> bool:
    special = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR
    if not inspect.isfunction(function):
        return False
    return not (function.__defaults__ or function.__code__.co_kwonlyargcount or function.__code__.co_flags & special)


def _with_unique_name(function: Function) -> Function:
    """Give a closure or a lambda a symbol of its own, since code with equal names is merged when it is linked."""
    if function.__closure__ or function.__name__ == "<lambda>":
        function.__qualname__ = f"{function.__name__}_{fingerprint(function)[:12]}"
    return function


def share_work(function: Callable[..., Any]) -> None:
    """Translate parts of an entry point's Python function, for another process that is compiling it."""
    if CAN_USE_PIPELINE:
        parts.translate_ahead(function)


def compiled(function: Function) -> Function:
    """An entry point for Python: compiled on first use, kept in the cache, and run without the GIL."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS, **_PIPELINE)(_with_unique_name(function))
    if CAN_CACHE:
        ContentCache(function, share_work).attach(dispatcher)
    return dispatcher


def _signature(function: Callable[..., Any]) -> tuple[tuple[Any, ...], Any]:
    result = typing.get_type_hints(function)["return"]
    return parameter_types(function), numba_type(None if result is type(None) else result)


class Callback:
    """An entry point for compiled code and C: compiled for its annotated types, and called through a pointer."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func, (parameters, result) = _with_unique_name(function), _signature(function)
        self.signature = result(*parameters)

    @functools.cached_property
    def address(self) -> int:
        """The function pointer, valid while this object lives. The first use compiles it or loads it."""
        if CAN_CACHE:
            types = self.signature.args, self.signature.return_type
            cfunc = CFunc(self.py_func, types, {}, dict(_OPTIONS), **_PIPELINE)
            ContentCache(self.py_func, share_work).attach(cfunc)
            cfunc.compile()
        else:
            cfunc = numba.cfunc(self.signature, **_OPTIONS)(self.py_func)
        return vars(self).setdefault("_cfunc", cfunc).address  # two threads may have got here


callback = Callback


def indirect(prototype: Function) -> Function:
    """Turn `def f(address: int, ...) -> T` into a call of the `callback` at that address.

    The caller is compiled once, whichever function the address belongs to.
    """
    (_, *parameters), result = _signature(prototype)

    def call(typing: Any, address: Any, *given: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = [
                context.cast(builder, builder.extract_value(arguments[1], i), given[0][i], kind)
                for i, kind in enumerate(parameters)
            ]
            function = ir.FunctionType(context.get_value_type(result), [value.type for value in values])
            return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

        given = (numba.types.StarArgTuple.from_types(given),) if len(given) == len(parameters) else given
        return result(numba.types.int64, *given), lower

    call.__name__ = prototype.__name__
    return intrinsic(call)
