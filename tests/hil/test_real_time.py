"""The simulator on a pseudo-terminal. Nothing here depends on how promptly a process is scheduled."""

import os
import select
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import firmware_bridge as fb
import hil
from hil import events
from rtkin import FileError
from tests.support.sim_bench import GIMBAL, Driver, flywheel
from tests.support.waiting import until


@pytest.fixture(scope="module")
def served():
    with hil.SimulatorProcess(flywheel(), history=20) as sim:
        yield sim


def test_clients_come_and_go_and_the_truth_is_on_the_monotonic_clock(served):
    for velocity in (0.5, -0.5):
        driver = Driver(served, watchdog=2.0)
        with driver.link:
            feedback = driver.run(0.4, velocity=velocity)[-1]
            driver.link.disable()
        served.move_by_hand(served.truth.q, duration=0.02)
        truth = served.history.at(feedback["sampled_at"][0] * 1e-9)
        assert truth.enabled.all()
        assert feedback["position"] == pytest.approx(truth.q, abs=0.02)
    assert abs(served.truth.time - time.monotonic()) < 2


def test_a_stalled_simulator_does_not_blame_the_host(served):
    driver = Driver(served, watchdog=0.3)
    with driver.link:
        driver.run(0.1)
        os.kill(served.pid, signal.SIGSTOP)
        threading.Timer(0.4, os.kill, (served.pid, signal.SIGCONT)).start()
        feedback = driver.run(0.6)
        sent = [entry.time for entry in driver.link.traffic() if entry.sent][-len(feedback) :]
        driver.link.disable()
    if len(feedback) < 450 or np.diff(sent).max() > 0.1e9:
        pytest.skip("the host was stalled too")
    assert not feedback["fault"].any()


def test_unplugging_hangs_the_terminal_up(served):
    driver = Driver(served)
    with driver.link:
        served.inject(events.Unplug())
        with pytest.raises(fb.PortError, match="has gone"):
            driver.run(20, fb.Mode.OFF)
    served.clear()
    until(lambda: served.paths)
    Driver(served).link.close()


def test_an_error_in_the_child_reaches_the_parent(tmp_path):
    with hil.SimulatorProcess(tmp_path / "none.toml") as sim, pytest.raises(FileError, match=r"none\.toml"):
        sim.open_port()


def test_starting_needs_no_numba_and_the_child_dies_with_its_parent():
    program = (
        f"import hil, os, sys; sim = hil.SimulatorProcess({str(GIMBAL)!r}); sim.paths;"
        "print(sim.pid, os.getsid(sim.pid) != os.getsid(0), 'numba' in sys.modules, flush=True); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        pid, *facts = parent.stdout.readline().split()
        child = os.pidfd_open(int(pid))
        parent.kill()
    assert facts == [b"True", b"False"]
    assert select.select([child], [], [], 20)[0]
    os.close(child)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_command_prints_its_port_first_and_stops_cleanly(stop):
    with subprocess.Popen([sys.executable, "-m", "rtkin", "sim", GIMBAL], stdout=subprocess.PIPE, text=True) as sim:
        try:
            port = fb.SerialPort(sim.stdout.readline().strip(), 921600)
            with fb.open_link("native", port, fb.SystemClock(), [1, 2, 3]) as link:
                assert link.read()["voltage"] == pytest.approx(24)
        finally:
            sim.send_signal(stop)
        assert (sim.wait(20), sim.stdout.read()) == (0, "")
