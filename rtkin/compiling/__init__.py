"""How rtkin uses Numba: decorators, a disk cache, shared structs and function pointers."""

from .decorators import callback, compiled, indirect, kernel, routine
from .intrinsics import address_of, at, copy_fields, copy_start, each, fetch, fma, put, scratch, select
from .structs import Struct, numba_type, numpy_dtype

__all__ = [
    "Struct",
    "address_of",
    "at",
    "callback",
    "compiled",
    "copy_fields",
    "copy_start",
    "each",
    "fetch",
    "fma",
    "indirect",
    "kernel",
    "numba_type",
    "numpy_dtype",
    "put",
    "routine",
    "scratch",
    "select",
]
