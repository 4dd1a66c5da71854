"""Digests of functions and types, from which the keys of the disk cache are made.

Numba's own cache watches only the file that defines a function, so it serves old machine code after a function
in another file has changed. A fingerprint covers the bytecode and the constants of everything that can be reached.
"""

import contextlib
import enum
import functools
import hashlib
import opcode
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from . import internals
from .structs import ArrayType, Struct, StructType, numba_type

_FOREIGN = {"numba", "numpy", "llvmlite", "scipy", *sys.stdlib_module_names}
_OWN = {"rtkin", "hil"}
_NAME_SHIFTS = {opcode.opmap["LOAD_GLOBAL"]: 1, opcode.opmap["LOAD_NAME"]: 0}
"""The instructions that read a global. The lowest bit of the first one's argument is a flag."""
_thread = threading.local()


def is_own(thing: Any) -> bool:
    """Whether a function or class is defined by this project, and not by a user."""
    return (thing.__module__ or "").partition(".")[0] in _OWN


@contextlib.contextmanager
def remembered() -> Iterator[None]:
    """Within this, each function's fingerprint is computed once. Outside it, a changed constant is noticed."""
    if hasattr(_thread, "fingerprints"):
        yield
        return
    _thread.fingerprints = {}
    try:
        yield
    finally:
        del _thread.fingerprints


def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a function, and of every function, constant and layout that it refers to."""
    with remembered():
        known = _thread.fingerprints
        if function not in known:
            known[function] = ""  # for a function that reaches itself
            try:
                text = "\n".join(_describe_function(function, set()))
            finally:
                del known[function]
            known[function] = hashlib.sha256(text.encode()).hexdigest()
        return known[function]


@functools.cache
def describe_type(kind: Any) -> str:
    """A digest of a Numba type. Its name is not enough, since that leaves out the fields of named tuples."""
    details: Any = None
    if isinstance(kind, StructType):
        details = [(name, describe_type(member), offset) for name, (member, offset) in kind.fields.items()]
    elif isinstance(kind, ArrayType):
        details = describe_type(kind.item)
    elif isinstance(kind, numba.types.BaseTuple):
        details = [describe_type(member) for member in kind]
        if isinstance(kind, numba.types.BaseNamedTuple):
            details += [kind.instance_class.__module__, kind.instance_class.__qualname__, kind.fields]
    return hashlib.sha256(repr((kind.name, details)).encode()).hexdigest()


def referred_to(function: Any) -> list[Any]:
    """The global values and closure variables that a function names, in the order of their first use."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [*map(function.__globals__.get, _global_names(function.__code__)), *cells]


def _describe(thing: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[str]:
    if thing is None:
        yield "None"
    elif isinstance(thing, numba.types.Type) and not isinstance(thing, numba.types.ExternalFunction):
        yield describe_type(thing)
    elif isinstance(thing, types.FunctionType | types.ModuleType):
        yield from _describe_source(thing, names, seen)
        yield from _describe(_overloads().get(id(thing), ()), (), seen)
    elif isinstance(thing, types.CodeType):
        yield repr((thing.co_code, thing.co_exceptiontable, thing.co_names, thing.co_varnames))
        yield from _describe(thing.co_consts, (), seen)
    elif isinstance(thing, tuple | list):
        yield f"{type(thing).__name__} of {len(thing)} {getattr(thing, '_fields', '')}"
        for item in thing:
            yield from _describe(item, names, seen)
    elif isinstance(thing, dict | functools.partial):
        if id(thing) not in seen:
            seen.add(id(thing))
            parts = list(thing.items()) if isinstance(thing, dict) else [thing.func, thing.args, thing.keywords]
            yield from _describe(parts, names, seen)
    elif isinstance(thing, type):
        yield f"{thing.__module__}.{thing.__qualname__}"
        if issubclass(thing, enum.Enum):
            yield repr(list(thing))
        elif issubclass(thing, Struct):
            yield describe_type(numba_type(thing))
        elif issubclass(thing, tuple):
            yield repr([getattr(thing, name, ()) for name in ("_fields", "__annotations__", "_field_defaults")])
        else:
            yield from _describe_attributes(thing, thing, names, seen)
    elif isinstance(thing, np.ndarray):
        yield repr((thing.dtype, thing.shape, thing.tobytes()))
    elif isinstance(thing, frozenset):
        yield repr(sorted(map(repr, thing)))
    elif isinstance(thing, numba.types.ExternalFunction):
        yield f"{thing.symbol} {thing.sig}"
    elif wrapped := _python_function(thing):
        if getattr(thing, "_frozen", False) or not getattr(thing, "_can_compile", True):  # declared signatures
            yield repr(getattr(thing, "types", None) or getattr(thing, "nopython_signatures", None))
        yield from _describe(wrapped, names, seen)
    else:
        text = repr(thing)
        yield type(thing).__name__ if " at 0x" in text else text
        yield from _describe(_overloads().get(id(thing), ()), (), seen)
        yield from _describe_attributes(thing, type(thing), names, seen)


def _python_function(thing: Any) -> Any:
    """What @njit, @intrinsic, @cfunc, @vectorize or @guvectorize was applied to, or None."""
    if not type(thing).__module__.startswith("numba."):
        return None
    thing = getattr(thing, "_dispatcher", None) or getattr(thing, "gufunc_builder", thing)
    return getattr(thing, "py_func", None) or getattr(thing, "_defn", None) or getattr(thing, "_pyfunc", None)


def _is_foreign(module: str | None) -> bool:
    return module != "__main__" and (module or "").partition(".")[0] in _FOREIGN


def _describe_attributes(thing: Any, kind: type, names: tuple[str, ...], seen: set[int]) -> Iterator[str]:
    """An @overload runs as Python while it is compiled, so it can read constants from a user's class or object."""
    if not _is_foreign(kind.__module__) and not kind.__module__.startswith("rtkin.") and id(thing) not in seen:
        attributes = {**vars(kind), **getattr(thing, "__dict__", {})}
        yield from _describe([attributes.get(name) for name in names], names, seen | {id(thing)})


def _overloads() -> dict[int | str, list[Any]]:
    """Users' implementations for Numba, by the id of the function or the name of the method that they are for."""
    if not internals.CAN_CACHE:
        return {}
    return _index_overloads(len(internals.builtin_registry.functions), len(internals.builtin_registry.attributes))


@functools.lru_cache(maxsize=1)
def _index_overloads(functions: int, attributes: int) -> dict[int | str, list[Any]]:
    found: dict[int | str, list[Any]] = {}
    registry = internals.builtin_registry
    for template in (*registry.functions[:functions], *registry.attributes[:attributes]):
        function = getattr(template, "_overload_func", None)
        if function and function is not template.key and not _is_foreign(function.__module__):
            found.setdefault(getattr(template, "_attr", None) or id(template.key), []).append(function)
    return found


def _describe_source(thing: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[str]:
    module = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__ or ""
    yield f"{module}.{thing.__name__}"
    if _is_foreign(module):
        if isinstance(thing, types.ModuleType):
            members = (vars(thing).get(name) for name in names)
            yield from _describe([own for member in members for own in _overloads().get(id(member), ())], (), seen)
        return
    if isinstance(thing, types.ModuleType):
        members = (vars(thing).get(name) for name in names)
        unvisited = tuple(name for name in names if not isinstance(vars(thing).get(name), types.ModuleType))
        yield from _describe(list(members), unvisited, seen)
    elif is_own(thing) and not thing.__closure__:
        yield fingerprint(thing)
    elif id(thing) not in seen:
        yield from _describe_function(thing, seen)


def _describe_function(function: Any, seen: set[int]) -> Iterator[str]:
    seen.add(id(function))
    code, names = function.__code__, tuple(_names(function.__code__))
    methods = [method for name in names for method in _overloads().get(name, ())]
    yield f"{function.__module__}.{function.__name__} {getattr(function, 'inlined', None)}"
    yield from _describe((code, function.__defaults__, referred_to(function), methods), names, seen)


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)


def _names(code: types.CodeType) -> Iterator[str]:
    """Of globals and of attributes."""
    for each in _with_inner(code):
        yield from each.co_names


def _global_names(code: types.CodeType) -> dict[str, None]:
    """Reads the bytecode directly, since `dis` is slow and this runs for hundreds of functions at every start."""
    found: dict[str, None] = {}
    for each in _with_inner(code):
        argument = 0
        for operation, low_byte in zip(each.co_code[::2], each.co_code[1::2], strict=True):
            argument |= low_byte
            if operation in _NAME_SHIFTS:
                found[each.co_names[argument >> _NAME_SHIFTS[operation]]] = None
            argument = argument << 8 if operation == opcode.EXTENDED_ARG else 0
    return found
