"""Parts: the functions that only other compiled functions call, which are `kernel` and `routine`.

Each is translated to LLVM once for each signature, whoever calls it. rtkin's own are also kept in the cache. So
after a change only the changed function and its callers are translated again, and processes can share the work.
"""

import contextlib
import functools
import inspect
import pickle
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.compiler import Flags
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.imputils import fix_returning_optional
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

from .cache import Entry, without_collection
from .fingerprints import fingerprint, is_own, referred_to, remembered
from .linking import Part, PartLibrary
from .machine_code import entry_for
from .pipeline import compile_function
from .structs import ArrayType, StructType, parameter_types

_parts: dict[tuple[Any, ...], Part | NumbaError] = {}
"""By function, fingerprint and argument types. A failure is kept too, since Numba asks several times."""
_stored: dict[str, Part] = {}
"""Those that are in the cache, by symbol."""


def register(function: Any, inlined: bool, options: dict[str, Any]) -> None:
    """Let compiled code call a function that has only plain parameters, without defaults.

    The function gets the attribute `inlined`, by which other modules recognise a part.
    """
    function.inlined, function.options = inlined, options
    parameters = inspect.signature(function)

    def result_type(*arguments: Any, **keywords: Any) -> Any:
        return _part(function, parameters.bind(*arguments, **keywords).args).result

    result_type.__signature__ = parameters  # type: ignore[attr-defined]
    type_callable(function)(lambda context: result_type)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        part, convention = _part(function, signature.args), context.call_conv
        context.add_linking_libs([part])
        kind = convention.get_function_type(part.result, signature.args)
        callee = cgutils.get_or_insert_function(builder.module, kind, part.symbol)
        if not part.can_raise:
            return _call_unchecked(context, builder, callee, signature, arguments)
        status, result = convention.call_function(builder, callee, part.result, signature.args, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return fix_returning_optional(context, builder, signature, status, result)


def _call_unchecked(context: Any, builder: Any, callee: Any, signature: Any, arguments: Any) -> Any:
    """Call a function that always succeeds. Its first two parameters point to its result and to an exception."""
    with builder.goto_entry_block():
        result = builder.alloca(callee.args[0].type.pointee)
    flattened = context.get_arg_packer(signature.args).as_arguments(builder, arguments)
    builder.call(callee, [result, callee.args[1].type(None), *flattened])
    return context.get_returned_value(builder, signature.return_type, builder.load(result))


def _part(function: Any, arguments: tuple[Any, ...]) -> Part:
    with remembered():
        key = function, fingerprint(function), arguments
        if key not in _parts:
            try:
                with global_compiler_lock, without_collection():
                    _parts[key] = _load_or_translate(function, arguments)
            except NumbaError as error:
                _parts[key] = error
    if isinstance(part := _parts[key], NumbaError):
        raise part
    return part


def _entry(function: Any, arguments: tuple[Any, ...]) -> Entry:
    return entry_for(f"parts/{function.__name__}", function, arguments)


def _load_or_translate(function: Any, arguments: tuple[Any, ...]) -> Part:
    if not (is_own(function) and all(map(_is_portable, arguments))):
        return _translate(function, arguments, f"{function.__name__}-{uuid.uuid4().hex}", False)
    entry = _entry(function, arguments)
    if part := _load(entry):
        return part
    with entry.locked():
        if part := _load(entry):
            return part
        part = _translate(function, arguments, entry.path.stem, True)
        if part.is_portable:
            callees = [callee.symbol for callee in part.callees]
            entry.write(pickle.dumps((part.result, part.can_raise, part.bitcode, callees)))
            _stored[part.symbol] = part
        return part


def _load(entry: Entry) -> Part | None:
    """A part from the cache, if all that it calls is there too."""
    symbol = entry.path.stem
    if symbol not in _stored and (stored := entry.read()):
        result, can_raise, bitcode, symbols = stored
        callees = [callee for name in symbols if (callee := _stored.get(name) or _load(entry.beside(name)))]
        if len(callees) == len(symbols):
            _stored[symbol] = Part(symbol, result, can_raise, bitcode, callees, True)
    return _stored.get(symbol)


def _translate(function: Any, arguments: tuple[Any, ...], symbol: str, is_portable: bool) -> Part:
    flags, target = Flags(), cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, {**function.options, "nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    compiled = compile_function(
        function,
        lambda: PartLibrary(target.codegen(), symbol, function.inlined),
        *(cpu_target.typing_context, target, arguments, None, flags, {}),
    )
    result = compiled.signature.return_type
    is_portable &= _is_portable(result)
    return compiled.library.to_part(compiled.fndesc.mangled_name, symbol, result, is_portable)


@functools.cache
def _is_portable(kind: Any) -> bool:
    """Whether a type means the same in another process. One that stands for a function or a user's class does not."""
    if isinstance(kind, types.BaseNamedTuple | types.EnumMember):
        named = kind.instance_class
        if not is_own(named) or "<locals>" in named.__qualname__:
            return False
    if isinstance(kind, types.BaseTuple):
        return all(map(_is_portable, kind))
    if isinstance(kind, StructType):
        return all(_is_portable(member) for member, _ in kind.fields.values())
    if isinstance(kind, ArrayType):
        return _is_portable(kind.item)
    return isinstance(kind, types.Number | types.Boolean | types.NoneType | types.Array | types.EnumMember)


def translate_ahead(entry_point: Callable[..., Any]) -> None:
    """Translate the routines of an entry point into the cache, for another process that is compiling it.

    That one begins with the first call, so this begins with the last. Types are taken from the annotations.
    """
    with global_compiler_lock, remembered():
        for function in _parts_from_last(entry_point, set()):
            if is_own(function) and not function.inlined:
                with contextlib.suppress(TypeError, NameError, NumbaError):  # the annotations are not exact types
                    arguments = parameter_types(function)
                    entry = _entry(function, arguments)
                    if not (entry.exists() or entry.is_locked()):
                        _part(function, arguments)


def _parts_from_last(caller: Any, seen: set[Any]) -> Iterator[Any]:
    """The parts that a function can reach, each after those that it calls."""
    for function in reversed(referred_to(caller)):
        if inspect.isfunction(function) and hasattr(function, "inlined") and function not in seen:
            seen.add(function)
            yield from _parts_from_last(function, seen)
            yield function
