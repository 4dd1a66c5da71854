"""Structs, and the intrinsics that work on them and on tuples."""

import ctypes
import math
from fractions import Fraction
from typing import Annotated, NamedTuple

import numba
import numpy as np
import pytest

from rtkin.compiling import (
    Struct,
    address_of,
    at,
    compiled,
    copy_fields,
    copy_start,
    each,
    fetch,
    fma,
    kernel,
    put,
    scratch,
    select,
)


class Sample(NamedTuple):
    count: int
    position: tuple[float, float]


class Inner(Struct):
    gain: float
    values: Annotated[list[float], 3]


class Outer(Struct):
    flag: int
    sample: Sample
    first: Inner
    others: Annotated[list[Inner], 2]


def test_the_layout_is_that_of_c():
    class CInner(ctypes.Structure):
        _fields_ = (("gain", ctypes.c_double), ("values", ctypes.c_double * 3))

    class COuter(ctypes.Structure):
        _fields_ = (
            *(("flag", ctypes.c_int64), ("count", ctypes.c_int64), ("position", ctypes.c_double * 2)),
            *(("first", CInner), ("others", CInner * 2)),
        )

    outer = Outer(flag=-7, sample=Sample(3, (0.5, 1.5)), first=Inner(gain=2.0))
    outer.others[1].values[2] = 9.0
    c = COuter.from_address(outer.address)
    assert Outer.dtype.itemsize == ctypes.sizeof(COuter)
    assert (c.flag, c.count, c.position[1], c.first.gain, c.others[1].values[2]) == (-7, 3, 1.5, 2.0, 9.0)


def test_compiled_code_and_python_see_the_same_memory():
    @compiled
    def change(outer):
        outer.sample = Sample(outer.flag + 1, (outer.first.gain, 4.0))
        outer.first.values[1] = 5  # converted to a float
        outer.others[1] = outer.first  # copied
        outer.first.gain = -1.0

    outer = Outer(flag=2, first=Inner(gain=0.25))
    before = outer.copy()
    change(outer)
    assert outer.sample == Sample(3, (0.25, 4.0))
    assert (outer.first.gain, outer.others[1].gain, list(outer.others[1].values)) == (-1.0, 0.25, [0, 5, 0])
    assert (outer.others[0].gain, before.sample.count, before.first.gain) == (0.0, 0, 0.25)


def test_unknown_fields_and_types_are_refused():
    with pytest.raises(TypeError, match="cannot be shared"):
        type("Named", (Struct,), {"__annotations__": {"name": str}})
    with pytest.raises(AttributeError, match="gian"):
        Inner(gian=1.0)
    with pytest.raises(numba.TypingError, match="gian"):
        compiled(lambda inner: inner.gian)(Inner())


def test_structs_whose_names_are_equal_keep_their_own_fields():
    def box(*names):
        pair = NamedTuple("Pair", [(name, float) for name in names])
        return type("Box", (Struct,), {"__annotations__": {"pairs": Annotated[list[pair], 1]}})(pairs=[(1.0, 2.0)])

    read = kernel(lambda pairs: pairs[0].a)
    entry = compiled(lambda box: read(box.pairs))
    assert (entry(box("a", "b")), entry(box("b", "a"))) == (1.0, 2.0)


def test_at_and_address_of_are_inverses():
    outer = Outer(first=Inner(gain=3.0))
    entry = compiled(lambda address: (at(Outer, address).first.gain, address_of(at(Outer, address).others[1])))
    assert entry(outer.address) == (3.0, outer.others[1].address)


def test_each_scratch_struct_has_its_own_aligned_memory():
    @compiled
    def entry():
        a, b = scratch(Inner), scratch(Inner)
        a.gain, b.gain = 1.0, 2.0
        return a.gain, b.gain, address_of(a) % 64, address_of(b) % 64

    assert entry() == (1.0, 2.0, 0, 0)


def test_partial_copies_leave_the_rest():
    class Short(Struct):
        values: Annotated[list[float], 2]
        own: float
        gain: float

    source, start, short = Inner(gain=1.0, values=(2, 3, 4)), Inner(values=(7, 7, 7)), Short(own=7.0)
    compiled(lambda a, b, source: (copy_start(a, source, 16), copy_fields(b, source)))(start, short, source)
    assert (start.gain, list(start.values)) == (1.0, [2, 7, 7])
    assert (list(short.values), short.own, short.gain) == ([2, 3], 7.0, 1.0)


def test_fetch_and_put_move_rows_of_nested_tuples():
    @compiled
    def swap(source, target):
        first, second = fetch(source, 1, ((0.0, 0.0), (0.0, 0.0)))
        put(target, 2, (second, first))

    target = np.zeros((4, 2, 2))
    swap(np.arange(8.0).reshape(2, 2, 2), target)
    assert target[2].tolist() == [[6, 7], [4, 5]]
    assert not target[[0, 1, 3]].any()


def test_each_applies_a_kernel_to_pairs():
    weigh = kernel(lambda scale, a, b: scale * a + b)
    assert compiled(lambda a, b: each(weigh, 10.0, a, b))((1.0, 2.0, 3.0), (0.5, 0.25)) == (10.5, 20.25)


def test_fma_rounds_once():
    a = 1 + 2.0**-30
    assert compiled(lambda a, c: fma(a, a, c))(a, -a * a) == Fraction(a) ** 2 - Fraction(a * a) != 0


def test_select_chooses_numbers_and_nested_tuples_without_mixing_in_nan():
    entry = compiled(lambda c: (select(c, 1, 2.5), select(c, (1.0, (2.0, 3.0)), (math.nan, (5.0, 6.0)))))
    assert entry(True) == (1.0, (1.0, (2.0, 3.0)))
    assert (entry(False)[0], entry(False)[1][1]) == (2.5, (5.0, 6.0))
