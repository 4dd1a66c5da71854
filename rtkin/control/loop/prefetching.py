"""Asking the processor for memory before it is written."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtkin.compiling import kernel

_CACHE_LINE = 64


@intrinsic
def _prefetch_line(typing: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, pointer = ir.IntType(32), builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        for_writing, keep_near, is_data = word(1), word(3), word(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, for_writing, keep_near, is_data])
        return context.get_dummy_value()

    return types.void(types.int64), lower


@kernel
def prefetch(address: int, size: int) -> None:
    """Start to bring these bytes into the cache, without waiting for them."""
    for line in range(address, address + size, _CACHE_LINE):
        _prefetch_line(line)
