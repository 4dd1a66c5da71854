import os
import select
import signal
import subprocess
import sys

import numba
import pytest

from rtkin.compiling import background
from rtkin.compiling.background import start_worker, stop_worker

SOURCE = """
@routine
def square(x: float) -> float: return x * x
@compiled
def entry(x: float, negate: bool) -> float: return -square(x) if negate else square(x)
@callback
def pointer(x: float) -> float: return square(x)
"""
HANGS_IN_WORKER = """
import sys, time
if "import _work" in " ".join(sys.orig_argv):
    time.sleep(600)
"""


@pytest.fixture(autouse=True)
def two_cores(cache, monkeypatch):
    stop_worker()
    monkeypatch.setattr(background, "_worker", None)
    monkeypatch.setattr(background, "_cores", lambda: 2)
    yield
    stop_worker()


def test_the_worker_fills_the_cache_and_ends_and_is_then_not_needed(load, work):
    sample = load(SOURCE)
    start_worker(sample.entry, sample.pointer)
    worker = background._worker
    assert worker.wait() == 0
    start_worker(sample.entry, sample.pointer)
    assert background._worker is worker
    assert sample.pointer.address
    assert (sample.entry(3.0, True), work()) == (-9.0, [])


def test_nothing_depends_on_the_worker(load, work):
    sample = load(SOURCE + HANGS_IN_WORKER)
    start_worker(sample.entry)
    background.help_worker(sample.entry)
    assert work() == ["square"]
    assert (sample.entry(3.0, False), work()) == (9.0, ["entry"])
    stop_worker()
    with pytest.raises(ProcessLookupError):
        os.kill(background._worker.pid, 0)


@pytest.mark.parametrize("obstacle", ["one core", "no folder", "read-only", "frozen", "embedded", "no interpreter"])
def test_there_is_no_worker_where_it_cannot_help(load, cache, monkeypatch, obstacle):
    sample = load(SOURCE)
    {
        "one core": lambda: monkeypatch.setattr(background, "_cores", lambda: 1),
        "no folder": lambda: cache.parent.write_bytes(b""),
        "read-only": lambda: monkeypatch.setattr(os, "access", lambda *arguments: False),  # also for root
        "frozen": lambda: monkeypatch.setattr(sys, "frozen", True, raising=False),
        "embedded": lambda: monkeypatch.setattr(sys, "executable", "/bin/true"),
        "no interpreter": lambda: monkeypatch.setattr(sys, "executable", str(cache / "python")),
    }[obstacle]()
    start_worker(sample.entry)
    assert background._worker is None
    assert sample.entry(3.0, False) == 9.0


def test_the_cores_are_those_that_the_process_may_use_now(monkeypatch):
    monkeypatch.undo()
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert background._cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    assert background._cores() == 1


SCRIPT = """
import threading, time
import sample
from rtkin.compiling import background
background._cores = lambda: 2
thread = threading.Thread(target=background.start_worker, args=[sample.entry])
thread.start(), thread.join()
print(background._worker.pid, flush=True)
time.sleep(600)
"""


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_script_without_a_main_guard_runs_once_and_leaves_no_process(load, tmp_path, ending):
    load(SOURCE + HANGS_IN_WORKER)
    (tmp_path / "script.py").write_text("import signal; signal.signal(2, signal.default_int_handler)" + SCRIPT)
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-B", tmp_path / "script.py"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as script:
        worker = os.pidfd_open(int(script.stdout.readline()))
        script.send_signal(ending)
        assert script.stdout.read() == b""
    assert select.select([worker], [], [], 60)[0]
    os.close(worker)
