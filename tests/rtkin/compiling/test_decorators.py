import ctypes
import gc
import logging
import math
import signal

import numba
import numpy as np
import pytest
from llvmlite import binding

from rtkin.compiling import callback, compiled, indirect, kernel

LANGUAGE = """
import enum
class Colour(enum.IntEnum): RED = 1; BLUE = 2
class Pair(NamedTuple): a: float; b: int
TABLE = (1.5, -2.5, 4.0)

@kernel
def swap(p): return Pair(float(p.b), int(p.a))
@routine
def maybe(x): return x if x > 0 else None
@routine
def mixed(x, n):
    total, pair = 0, Pair(x, n)
    for i in range(n, 0, -2):
        if i % 3 == Colour.RED:
            continue
        total += TABLE[i % 3] * x ** 2 + (i // 2 - (i << 1)) / 4
        pair = swap(pair)
    while total > 10 and not n & 8:
        total /= 3
    found = maybe(x)
    a, b = pair
    return total, min(a, b, 2.0), math.hypot(x, n), 0.0 if found is None else found + 0.0, -1 < x <= n
@compiled
def entry(x, n): return mixed(n=n, x=x)
"""


def test_the_short_pipeline_computes_what_python_does(load, caplog):
    caplog.set_level(logging.DEBUG, "rtkin.compiling.pipeline")
    sample = load(LANGUAGE)
    for x in (-2.25, 0.0, 0.5, 7.0):
        for n in range(11):
            assert sample.entry(x, n) == pytest.approx(sample.mixed(x, n), rel=1e-14)
    assert not caplog.records  # nothing was handed to the whole pipeline


def test_what_the_short_pipeline_lacks_still_compiles(load):
    sample = load("""
        from numba import literal_unroll
        from numba.extending import overload
        def twice(x): ...
        overload(twice, inline="always")(lambda x: lambda x: 2 * x)
        @kernel
        def unrolled(values):
            total = 0.0
            for value in literal_unroll(values):
                total += value
            return total
        @kernel
        def inner(x): return (lambda y: x + y)(1)
        @kernel
        def default(x, y=3): return x * y
        @kernel
        def many(*values): return len(values)
        @compiled
        def entry(x): return unrolled((x, 0.5)), inner(x), default(x), many(x, x), twice(x)
    """)
    assert sample.entry(2) == (2.5, 3, 6, 2, 4)


def test_an_exception_passes_through_every_caller_also_from_the_cache(load):
    source = """
        @routine
        def pick(i): return (1.0, 2.0)[i]
        @kernel
        def between(i): return pick(i) + 1.0
        @compiled
        def entry(i): return between(i)
        @compiled
        def guarded(i):
            try:
                return between(i)
            except Exception:
                return -1.0
    """
    for _ in range(2):
        sample = load(source)
        with pytest.raises(IndexError):
            sample.entry(2)
        assert (sample.entry(1), sample.guarded(1), sample.guarded(2)) == (3.0, 3.0, -1.0)


def test_a_typing_error_names_the_line_and_the_collector_is_left_as_it_was(load):
    sample = load("@kernel\ndef wrong(x): return x.missing\n@compiled\ndef entry(x): return wrong(x)")
    with pytest.raises(numba.TypingError, match=r"(?s)Unknown attribute 'missing'.*sample\.py"):
        sample.entry(1.0)
    assert gc.isenabled()


def test_nan_and_division_by_zero_follow_ieee_even_beside_a_users_fastmath(load):
    sample = load("""
        @kernel
        def checks(x): return x != x, math.isfinite(x - x), 1.0 / (0.0 * x)
        @compiled
        def entry(x): return checks(x)
    """)
    checks = sample.checks
    assert numba.njit(fastmath=True)(lambda x: checks(x))(1.0) == (False, True, math.inf)
    assert sample.entry(math.nan)[:2] == (True, False)
    assert sample.entry(1.0) == (False, True, math.inf)


def test_a_users_function_can_call_a_routine_that_an_entry_point_has_already_optimised(load):
    """The entry point changes how its own copy is called, so the two copies must not be confused."""
    body = "".join(f"\n    x += 0.01 * math.sin(x + {i})" for i in range(60))
    sample = load(
        f"@routine\ndef long(unused, x):{body}\n    return x\nentry = compiled(lambda x: long(0.0, long(0.0, x)))"
    )
    long = sample.long
    expected = pytest.approx(long(0.0, long(0.0, 0.3)))
    assert sample.entry(0.3) == expected
    assert numba.njit(lambda x: long(0.0, long(0.0, x)))(0.3) == expected


@pytest.mark.parametrize(("decorator", "is_called"), [("kernel", False), ("routine", True)])
def test_a_long_kernel_is_inlined_and_a_long_routine_is_called(load, decorator, is_called):
    body = "".join(f"\n    x = math.sin(x + {i})" for i in range(60))
    sample = load(f"@{decorator}\ndef long(x):{body}\n    return x\nentry = compiled(lambda x: long(long(x)))")
    sample.entry(0.3)
    assert ("@long-" in sample.entry.inspect_llvm((numba.float64,))) == is_called


def test_a_kernel_can_call_a_users_njit_function_and_take_arrays(cache):
    square = numba.njit(lambda x: x * x)
    last = kernel(lambda values: square(values[len(values) - 1]))
    assert compiled(lambda values: last(values))(np.arange(4.0)) == 9.0


def test_closures_of_one_function_keep_their_own_constants(cache):
    def scaled(factor):
        inner = kernel(lambda x: factor * x)
        return compiled(lambda x: inner(x))

    assert [scaled(factor)(1.0) for factor in (2.0, 3.0, 2.0)] == [2.0, 3.0, 2.0]


def test_callbacks_are_called_through_a_pointer_from_compiled_code_and_from_c(cache):
    @indirect
    def call(address: int, x: float, n: int) -> float: ...

    @callback
    def product(x: float, n: int) -> float:
        return x * n

    @callback
    def power(x: float, n: int) -> float:
        return x**n

    entry = compiled(lambda address: call(address, 2, 3))
    assert (entry(product.address), entry(power.address)) == (6.0, 8.0)
    assert ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_int64)(power.address)(3.0, 2) == 9.0


def test_ctrl_c_while_llvm_makes_machine_code_is_not_lost(cache, monkeypatch):
    find = binding.ExecutionEngine._find_module_ptr  # which LLVM's call back into Python uses

    def interrupted(*arguments):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        return find(*arguments)

    compiled(lambda: 0)()
    entry, before = compiled(lambda x: x + 1), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        monkeypatch.setattr(binding.ExecutionEngine, "_find_module_ptr", interrupted)
        with pytest.raises(KeyboardInterrupt):
            entry(1)
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert entry(1) == 2
