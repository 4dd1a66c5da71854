"""What is compiled again after a change, and what happens when the cache is damaged or shared."""

import os
import subprocess
import sys
import threading

import numba
import pytest

from rtkin.compiling import cache as cache_module
from rtkin.compiling.cache import Entry

TREE = """
GAIN = {gain}
@kernel
def leaf(x: float) -> float: return GAIN * x
@routine
def left(x: float) -> float: return leaf(x) + 1.0
@routine
def right(x: float) -> float: return x * x
@compiled
def entry(x: float) -> float: return left(x) + right(x)
@compiled
def other(x: float) -> float: return -left(x)
"""


def test_a_change_compiles_only_the_changed_function_and_its_callers(load, work):
    assert (load(TREE.format(gain=2.0)).entry(3.0), work()) == (16.0, ["entry", "leaf", "left", "right"])
    assert (load("\n\n# moved\n" + TREE.format(gain=2.0)).entry(3.0), work()) == (16.0, [])
    assert (load(TREE.format(gain=2.0)).other(3.0), work()) == (-7.0, ["other"])
    assert (load(TREE.format(gain=5.0)).entry(3.0), work()) == (25.0, ["entry", "leaf", "left"])


def test_a_constant_that_changes_in_memory_never_puts_old_code_under_a_new_key(load):
    sample = load(TREE.format(gain=2.0))
    assert sample.entry(3.0) == 16.0
    sample.GAIN = 5.0
    assert sample.other(3.0) == -16.0
    assert [load(TREE.format(gain=gain)).other(3.0) for gain in (5.0, 2.0)] == [-16.0, -7.0]


@pytest.mark.parametrize(
    "use",
    [
        "@compiled\ndef entry(p): return first(p)\nresult = entry(Pair(1.0, 2.0))",
        "PAIR = Pair(1.0, 2.0)\nresult = compiled(lambda: first(PAIR))()",
        "class Box(Struct): pair: Pair\nresult = compiled(lambda box: first(box.pair))(Box(pair=(1.0, 2.0)))",
    ],
    ids=["argument", "constant", "field"],
)
def test_reordering_the_fields_of_a_named_tuple_compiles_again(load, use):
    source = "class Pair(NamedTuple): {}: float; {}: float\n@kernel\ndef first(p): return p.a\n" + use
    assert [load(source.format(*order)).result for order in ("ab", "ba")] == [1.0, 2.0]


def test_the_key_covers_a_callbacks_types_and_numbas_settings(load, work, monkeypatch):
    source = "@callback\ndef f(x: {}) -> {}: return x\nf.address"
    for types in [("int", "int"), ("int", "float"), ("float", "float")]:
        load(source.format(*types))
        assert work() == ["f"]
    before = Entry("f", load).path
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert Entry("f", load).path != before


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[:-1],
    "one bit": lambda data: data[: len(data) // 2] + bytes([data[len(data) // 2] ^ 1]) + data[len(data) // 2 + 1 :],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_entries_are_replaced(load, work, cache, damage):
    source = TREE.format(gain=2.0)
    load(source).other(3.0), work()
    for path in cache.rglob("*.bin"):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert (load(source).other(3.0), work()) == (-7.0, ["leaf", "left", "other"])
    assert (load(source).other(3.0), work()) == (-7.0, [])


def test_a_part_whose_callee_is_missing_or_swapped_is_compiled_again(load, work, cache):
    load(TREE.format(gain=2.0)).entry(3.0), work()
    os.replace(*cache.glob("parts/right-*"), *cache.glob("parts/leaf-*"))
    assert (load(TREE.format(gain=2.0)).other(3.0), work()) == (-7.0, ["leaf", "left", "other"])


def test_a_full_disk_or_a_failed_compile_leaves_no_files(load, cache, monkeypatch):
    def full(*paths):
        raise OSError("no space left")

    monkeypatch.setattr(os, "replace", full)
    sample = load(TREE.format(gain=2.0))
    assert sample.entry(3.0) == 16.0
    with pytest.raises(numba.TypingError):
        sample.entry((1.0, 2.0))
    assert [path for path in cache.rglob("*") if path.is_file()] == []


def test_users_kernels_are_not_stored_by_themselves(load, cache):
    sample = load("f = kernel(eval('lambda x: x + 1', {'__name__': 'users'}))\n@kernel\ndef own(x): return f(x)")
    own = sample.own
    assert numba.njit(lambda x: own(x))(1) == 2
    assert list(cache.rglob("*.bin")) == []


def hold_lock(entry):
    """Another process, which holds the entry's lock until it is killed."""
    entry.path.parent.mkdir(parents=True, exist_ok=True)
    code = "import fcntl, sys; f = open(sys.argv[1], 'ab'); fcntl.flock(f, fcntl.LOCK_EX); print(flush=True); input()"
    command = [sys.executable, "-c", code, entry.path.with_suffix(".lock")]
    holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    holder.stdout.readline()
    return holder


def test_a_process_that_waits_takes_a_share_of_the_work_and_goes_on_when_the_other_dies(load, work, cache):
    sample, results = load(TREE.format(gain=2.0)), []
    with hold_lock(sample.entry._cache.entry((numba.float64,))) as holder:
        waiter = threading.Thread(target=lambda: results.append(sample.entry(3.0)))
        waiter.start()
        while len(list(cache.glob("parts/*.bin"))) < 3 and waiter.is_alive():
            waiter.join(0.01)
        waiter.join(0.3)
        assert not results
        holder.kill()
    waiter.join()
    assert (results, work()) == ([16.0], ["entry", "leaf", "left", "right"])


def test_a_suspended_process_is_not_waited_for_for_ever(load, monkeypatch):
    monkeypatch.setattr(cache_module, "LONGEST_WAIT", 0.05)
    sample = load(TREE.format(gain=2.0))
    with hold_lock(sample.entry._cache.entry((numba.float64,))) as holder:
        assert sample.entry(3.0) == 16.0
        holder.kill()


def test_processes_that_start_together_compile_each_function_once(load, tmp_path):
    load(TREE.format(gain=2.0))
    code = """if True:
        import sample
        from rtkin.compiling import linking, pipeline, parts
        def counted(function, *rest):
            print(function.__name__)
            return pipeline.compile_function(function, *rest)
        linking.compile_function = parts.compile_function = counted
        print(flush=True), input()
        print(sample.entry(3.0))
    """
    options = {"env": {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}, "text": True}
    both = [subprocess.Popen([sys.executable, "-Bc", code], stdin=-1, stdout=-1, **options) for _ in range(2)]
    for process in both:
        process.stdout.readline()
    for process in both:
        print(file=process.stdin, flush=True)
    lines = [line for process in both for line in process.communicate()[0].split()]
    assert sorted(lines) == ["16.0", "16.0", "entry", "leaf", "left", "right"]
