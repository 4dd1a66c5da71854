"""The few operations that kernels need and Numba lacks. They exist in compiled code only."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .structs import BYTE_POINTER, StructType

_INT = ir.IntType(64)
_CACHE_LINE = 64
"""Bytes, on x86-64 and on most Arm processors."""


@intrinsic
def at(typing: Any, struct_class: Any, address: Any) -> Any:
    """`at(Class, address)`: the struct that is stored at an integer address."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], BYTE_POINTER)

    return struct_class.instance_type(struct_class, types.int64), lower


@intrinsic
def address_of(typing: Any, struct: Any) -> Any:
    """`address_of(struct)`: the integer address of a struct or of an array in one."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], _INT)

    return types.int64(struct), lower


@intrinsic
def scratch(typing: Any, struct_class: Any) -> Any:
    """`scratch(Class)`: an uninitialised struct on the stack, valid until the function returns."""
    kind: StructType = struct_class.instance_type

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            cells = builder.alloca(_INT, kind.size // 8)
            cells.align = _CACHE_LINE
            return builder.bitcast(cells, BYTE_POINTER)

    return kind(struct_class), lower


@intrinsic
def copy_start(typing: Any, target: Any, source: Any, size: Any) -> Any:
    """`copy_start(target, source, size)`: copy the first `size` bytes of a struct, for one that ends in spare room."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cgutils.raw_memmove(builder, *arguments, 1)
        return context.get_dummy_value()

    return types.void(target, target, types.int64), lower


@intrinsic
def copy_fields(typing: Any, target: Any, source: Any) -> Any:
    """`copy_fields(target, source)`: copy each field that both have, or its start if the target's is smaller."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offsets = [offset for _, offset in target.fields.values()]
        for name, start, end in zip(target.fields, offsets, [*offsets[1:], target.size], strict=True):
            if name in source.fields:
                to = builder.gep(arguments[0], [_INT(start)], inbounds=True)
                origin = builder.gep(arguments[1], [_INT(source.fields[name][1])], inbounds=True)
                cgutils.raw_memcpy(builder, to, origin, _INT(end - start), 1)
        return context.get_dummy_value()

    return types.void(target, source), lower


@intrinsic
def each(typing: Any, function: Any, shared: Any, first: Any, second: Any) -> Any:
    """`each(f, shared, a, b)`: the tuple of `f(shared, a[i], b[i])` for every i of `b`, unrolled."""
    call = typing.resolve_function_type(function, (shared, first[0], second[0]), {})
    result = types.UniTuple(call.return_type, len(second))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        apply = context.get_function(function, call)
        context.add_linking_libs(getattr(apply, "libs", ()))
        items = [
            apply(builder, [arguments[1], *(builder.extract_value(column, i) for column in arguments[2:])])
            for i in range(len(second))
        ]
        return context.make_tuple(builder, result, items)

    return result(function, shared, first, second), lower


def leaves(kind: types.Type, path: tuple[int, ...] = ()) -> Iterator[list[int]]:
    """The path to each number in a nested tuple."""
    if isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            yield from leaves(member, (*path, index))
    else:
        yield list(path)


def _cells(context: Any, builder: Any, signature: Any, arguments: Any, kind: types.Type) -> Iterator[Any]:
    paths = list(leaves(kind))
    if isinstance(signature.args[0], types.Array):
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    else:
        data = builder.bitcast(arguments[0], ir.DoubleType().as_pointer())
    start = builder.mul(arguments[1], _INT(len(paths)), flags=["nsw"])
    for offset, path in enumerate(paths):
        yield path, cgutils.gep_inbounds(builder, data, builder.add(start, _INT(offset), flags=["nsw"]))


@intrinsic
def fetch(typing: Any, array: Any, row: Any, like: Any) -> Any:
    """`fetch(array, row, like)`: one row of a contiguous float array, as a tuple shaped as `like` is."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[2]
        for path, cell in _cells(context, builder, signature, arguments, like):
            value = builder.insert_value(value, builder.load(cell), path)
        return value

    return like(array, types.int64, like), lower


@intrinsic
def put(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """`put(array, row, value)`: store a tuple of floats, however nested, as one row of a contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for path, cell in _cells(context, builder, signature, arguments, value):
            builder.store(builder.extract_value(arguments[2], path), cell)
        return context.get_dummy_value()

    return types.void(array, types.int64, value), lower


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c` with a single rounding."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), lower


@intrinsic
def select(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`select(condition, chosen, otherwise)` is `chosen if condition else otherwise`, in compiled code only.

    It has no branch, so a loop that uses it can be vectorised. Both values are always computed.

    Args:
        condition: A bool.
        chosen: A number, or a tuple of numbers, which may be nested.
        otherwise: The same kind of value.

    Returns:
        One of the two values.
    """
    kind = typing.unify_types(types.unliteral(chosen), types.unliteral(otherwise))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(kind, types.BaseTuple):
            return builder.select(*arguments)
        value = arguments[1]
        for path in leaves(kind):
            both = [builder.extract_value(option, path) for option in arguments[1:]]
            value = builder.insert_value(value, builder.select(arguments[0], *both), path)
        return value

    return kind(types.boolean, kind, kind), lower
