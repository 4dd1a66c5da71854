"""Tiles: a few dozen rows of a batch, held column by column on the stack.

For rows wider than a vector, LLVM vectorises a loop with gathers and scatters, which can cost more than all its
arithmetic. A loop over a tile has unit strides, and tiles go to and from the batch with shuffles.
"""

from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtkin.compiling import Struct, fetch, kernel, put
from rtkin.compiling.intrinsics import leaves

ROWS = 64
_COLUMNS = 24
_LANES = 8

_DOUBLE, _INT = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, _LANES)


class Tile(Struct):
    cells: Annotated[list[float], ROWS * _COLUMNS]


def _cell(builder: Any, pointer: Any, index: Any, offset: int, kind: ir.Type = _DOUBLE) -> Any:
    doubles = builder.bitcast(pointer, _DOUBLE.as_pointer())
    cell = cgutils.gep_inbounds(builder, doubles, builder.add(index, _INT(offset), flags=["nsw"]))
    return builder.bitcast(cell, kind.as_pointer())


def _paths(row: types.Type) -> list[list[int]]:
    paths = list(leaves(row))
    if len(paths) > _COLUMNS:
        raise TypeError(f"a tile holds at most {_COLUMNS} columns")
    return paths


@intrinsic
def tile_row(typing: Any, tile: Any, index: Any, like: Any) -> Any:
    """`tile_row(tile, index, like)`: a row, as a tuple shaped as `like` is."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, index, value = arguments
        for column, path in enumerate(_paths(like)):
            value = builder.insert_value(value, builder.load(_cell(builder, tile, index, column * ROWS)), path)
        return value

    return like(tile, types.int64, like), lower


@intrinsic
def set_tile_row(typing: Any, tile: Any, index: Any, row: Any) -> Any:
    """`set_tile_row(tile, index, row)`"""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile, index, value = arguments
        for column, path in enumerate(_paths(row)):
            builder.store(builder.extract_value(value, path), _cell(builder, tile, index, column * ROWS))
        return context.get_dummy_value()

    return types.void(tile, types.int64, row), lower


def _transposer(into_tile: bool) -> Any:
    """An intrinsic that moves as many rows as a vector has lanes, between a tile and a batch."""

    def transpose(typing: Any, tile: Any, index: Any, batch: Any, row: Any, like: Any) -> Any:
        width = len(_paths(like))

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(batch)(context, builder, arguments[2]).data
            start = builder.mul(arguments[3], _INT(width), flags=["nsw"])
            columns = [_cell(builder, arguments[0], arguments[1], k * ROWS, _VECTOR) for k in range(width)]
            chunks = [_cell(builder, data, start, k * _LANES, _VECTOR) for k in range(width)]
            loaded = [builder.load(source, align=8) for source in (chunks if into_tile else columns)]
            for k, target in enumerate(columns if into_tile else chunks):
                vector = ir.Constant(_VECTOR, ir.Undefined)
                for lane in range(_LANES):
                    if into_tile:
                        source, place = divmod(lane * width + k, _LANES)
                    else:
                        place, source = divmod(k * _LANES + lane, width)
                    cell = builder.extract_element(loaded[source], _INT(place))
                    vector = builder.insert_element(vector, cell, _INT(lane))
                builder.store(vector, target, align=8)
            return context.get_dummy_value()

        return types.void(tile, types.int64, batch, types.int64, like), lower

    return intrinsic(transpose)


_rows_in, _rows_out = _transposer(True), _transposer(False)


@kernel
def load_tile(tile: Tile, batch: Any, start: int, count: int, like: Any) -> None:
    """Fill a tile with `count` rows of a contiguous batch, each shaped as `like` is."""
    for i in range(0, count - _LANES + 1, _LANES):
        _rows_in(tile, i, batch, start + i, like)
    for i in range(count - count % _LANES, count):
        set_tile_row(tile, i, fetch(batch, start + i, like))


@kernel
def store_tile(tile: Tile, batch: Any, start: int, count: int, like: Any) -> None:
    for i in range(0, count - _LANES + 1, _LANES):
        _rows_out(tile, i, batch, start + i, like)
    for i in range(count - count % _LANES, count):
        put(batch, start + i, tile_row(tile, i, like))
