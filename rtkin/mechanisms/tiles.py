"""Tiles: a few dozen rows of a batch, stored column by column on the stack.

If rows are wider than a SIMD vector, LLVM vectorises a loop with gathers and scatters, which can cost more than its
arithmetic. A loop over a tile has unit strides, and shuffles copy tiles to and from the batch.
"""

import itertools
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
"""Eight doubles fill an AVX-512 register. A tile of 64 rows and 24 columns takes 12 kB, which fits in the L1 cache."""

_DOUBLE, _INT = ir.DoubleType(), ir.IntType(64)
_VECTOR, _MASK = ir.VectorType(_DOUBLE, _LANES), ir.VectorType(ir.IntType(32), _LANES)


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


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose a square of vectors by swapping its off-diagonal blocks, then those of each block, and so on."""
    vectors, size = list(vectors), _LANES // 2
    while size:
        low = [lane + (_LANES - size) * bool(lane & size) for lane in range(_LANES)]
        masks = [ir.Constant(_MASK, [lane + shift for lane in low]) for shift in (0, size)]
        for i in range(_LANES):
            if not i & size:
                pair = vectors[i], vectors[i + size]
                vectors[i], vectors[i + size] = (builder.shuffle_vector(*pair, mask) for mask in masks)
        size //= 2
    return vectors


def _transposer(into_tile: bool) -> Any:
    """An intrinsic that moves as many rows as a vector has lanes, between a tile and a batch."""

    def transpose(typing: Any, tile: Any, index: Any, batch: Any, row: Any, like: Any) -> Any:
        width = len(_paths(like))

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(batch)(context, builder, arguments[2]).data
            columns, index = arguments[:2]
            start = builder.mul(arguments[3], _INT(width), flags=["nsw"])

            def ends(in_batch: int, in_tile: int, kind: ir.Type) -> tuple[Any, ...]:
                cells = _cell(builder, data, start, in_batch, kind), _cell(builder, columns, index, in_tile, kind)
                return cells if into_tile else cells[::-1]

            for column in range(0, width - _LANES + 1, _LANES):
                square = [ends(k * width + column, (column + k) * ROWS, _VECTOR) for k in range(_LANES)]
                vectors = _transposed(builder, [builder.load(source, align=8) for source, _ in square])
                for vector, (_, target) in zip(vectors, square, strict=True):
                    builder.store(vector, target, align=8)
            for column, lane in itertools.product(range(width - width % _LANES, width), range(_LANES)):
                source, target = ends(lane * width + column, column * ROWS + lane, _DOUBLE)
                builder.store(builder.load(source), target)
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
