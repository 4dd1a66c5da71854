"""The ways in which a function is compiled. None of them can allocate, and none holds the interpreter."""

import functools
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, register_jitable

from .cache import ContentCache, fingerprint
from .parts import PartCompiler
from .structs import numba_type

Function = TypeVar("Function", bound=Callable[..., Any])

# "contract" allows fused multiply-adds and "nsz" drops the sign of zero. The other fastmath flags would
# remove the NaN checks or reorder sums. Without Numba's runtime, an allocation is a compile error.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "_nrt": False}


def kernel(function: Function) -> Function:
    """A building block, inlined into whichever compiled function calls it, a user's `@njit` included."""
    return register_jitable(forceinline=True, pipeline_class=PartCompiler, **_OPTIONS)(function)


def routine(function: Function) -> Function:
    """Like `kernel`, but called rather than inlined: for long code with many callers."""
    return register_jitable(forceinline=False, pipeline_class=PartCompiler, **_OPTIONS)(function)


def _named_apart(function: Function) -> Function:
    """Give a closure a symbol of its own, since code with equal names is merged when it is linked."""
    if function.__closure__:
        function.__qualname__ = f"{function.__name__}_{fingerprint(function)[:12]}"
    return function


def compiled(function: Function) -> Function:
    """An entry point for Python: compiled on first use, cached on disk, and run without the GIL."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(_named_apart(function))
    dispatcher._cache = ContentCache(function)
    return dispatcher


def _signature(function: Callable[..., Any]) -> tuple[tuple[Any, ...], Any]:
    hints = typing.get_type_hints(function)
    result = hints.pop("return")
    return tuple(map(numba_type, hints.values())), numba_type(None if result is type(None) else result)


class Callback:
    """A function compiled for its annotated types, to be called through a pointer."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._cfunc: Any = CFunc(_named_apart(function), _signature(function), {}, dict(_OPTIONS))
        self._cfunc._cache = ContentCache(function)

    @functools.cached_property
    def address(self) -> int:
        """The function pointer; the first use compiles it or loads it from the cache."""
        self._cfunc.compile()
        return self._cfunc.address


callback = Callback


def indirect(prototype: Function) -> Function:
    """Turn `def f(address: int, ...) -> T` into a call of the `callback` that lies at that address.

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
