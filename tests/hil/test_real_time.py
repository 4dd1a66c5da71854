"""The simulator on a pseudo-terminal. Nothing here depends on how promptly a process is scheduled."""

import os
import select
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import firmware_bridge as fb
import hil
from hil import events
from rtkin import FileError
from tests.support.paths import ROOT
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


def faults_across_a_stall(sim):
    """What the drives report after the simulator has stalled for longer than their watchdog time.

    None if the host was held up too, so that a fault would be deserved.
    """
    driver, watchdog = Driver(sim), 0.3
    with driver.link as link:
        # Bytes that waited out the stall can be dated only roughly, so setpoints count however old they seem.
        axes = [fb.AxisSettings(id, kp=20, kd=0.3) for id in link.ids]
        link.configure(axes, fb.LinkSettings(0.001, watchdog, coast=watchdog))
        began = sim.clock.now()
        driver.run(0.1)
        os.kill(sim.pid, signal.SIGSTOP)
        try:
            driver.run(watchdog + 0.05)
        finally:
            os.kill(sim.pid, signal.SIGCONT)
        resumed = sim.clock.now()
        until(lambda: driver.run(0.1)["sampled_at"][-1, 0] > resumed)
        faults = link.receive()["fault"]
        sent = np.array([entry.time for entry in link.traffic() if entry.sent and entry.time >= began]) * 1e-9
        link.disable()
    lost = np.ptp(sent) - 0.001 * len(sent)
    return faults if lost < watchdog / 2 else None


def test_a_stalled_simulator_does_not_blame_the_host(served):
    for _ in range(10):
        if (faults := faults_across_a_stall(served)) is not None:
            assert not faults.any()
            return
    pytest.skip("the host was stalled too, every time")


def test_wherever_a_stall_falls_the_bytes_that_waited_are_spread_over_it(tmp_path):
    folders, program = [ROOT / "hil/c", ROOT / "firmware_bridge/c/host"], tmp_path / "server"
    sources = [ROOT / "hil/c/hil_serve.c", ROOT / "tests/hil/stalled_server.c"]
    subprocess.run(["gcc", *(f"-I{folder}" for folder in folders), *sources, "-o", program], check=True)
    silences = [float(subprocess.check_output([program, str(call)])) for call in range(100, 120)]
    assert max(silences) < 3, silences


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
