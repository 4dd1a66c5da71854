"""The loop on its own thread, over a pseudo-terminal. Nothing here depends on how fast the machine is."""

import ctypes
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import hil
from firmware_bridge import PortError
from rtkin import Controller, Fault, Recording
from tests.support import rigs
from tests.support.waiting import until

PATIENT = {"control__feedback_timeout": "3 s", "control__watchdog": "3 s", "drives__all__max_following_error": "30 deg"}
PROGRAM = """
import sys, time, rtkin
with rtkin.Controller(rtkin.Rig.load(sys.argv[1]), sys.argv[2], record=sys.argv[3]) as machine:
    machine.rate([0.1, 0, 0], duration=100)
    while machine.state.time < 2:
        time.sleep(0.01)
    print(machine.state.time, flush=True)
    time.sleep(100)
"""


@pytest.fixture
def simulator():
    with hil.SimulatorProcess(rigs.gimbal(**PATIENT), history=30) as simulator:
        yield simulator


def test_the_loop_ticks_while_python_is_locked_out(simulator):
    with Controller(simulator.rig, simulator) as machine:
        machine.move([0.5, 0, 0], drives=True, pace=0.2)
        began = time.monotonic() - machine.epoch
        ctypes.PyDLL(None).usleep(1_000_000)  # keeps the GIL throughout
        times = machine.history()["time"]
        assert ((times > began + 0.1) & (times < began + 0.9)).sum() > 20
        machine.wait()
        until(lambda: abs(simulator.truth.q[0] - 0.5) < 0.01)
    granted = machine.status.granted
    assert granted.fifo_priority == 80 or any("SCHED_FIFO" in note for note in machine.status.notes)
    assert granted.memory_locked or any("memory locking" in note for note in machine.status.notes)


def test_a_second_controller_on_the_port_is_refused_and_the_first_goes_on(simulator):
    with Controller(simulator.rig, simulator.paths["main"]) as machine:
        with pytest.raises(PortError, match="in use|busy"):
            Controller(simulator.rig, simulator.paths["main"]).open()
        assert machine.sleep(0.05).powered


def test_a_waiting_move_ends_when_the_device_dies(simulator):
    with Controller(simulator.rig, simulator) as machine:
        machine.rate([0.01, 0, 0], duration=100)
        simulator.close()
        with pytest.raises(Fault, match="LINK_LOST"):
            machine.wait()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_stops_the_machine_and_leaves_the_port_and_the_recording_usable(simulator, tmp_path, number):
    simulator.rig.save(tmp_path / "rig.toml")
    command = [sys.executable, "-c", PROGRAM, tmp_path / "rig.toml", simulator.paths["main"], tmp_path / "run.mcap"]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, preexec_fn=restore) as program:
        seen = float(program.stdout.readline())
        until(lambda: len(Recording(tmp_path / "run.mcap")))
        program.send_signal(number)
    recording = Recording(tmp_path / "run.mcap")
    assert recording.complete == (number != signal.SIGKILL)
    if recording.complete:
        assert recording["time"][-1] >= seen
        assert 2 in recording["phase"]
        assert not simulator.truth.enabled.any()
    else:
        assert np.diff(recording["time"]).min() > 0
        time.sleep(3.2)  # the watchdog trips, and leaves its fault for the next run to find
    until(lambda: np.abs(simulator.truth.qd).max() < 0.02)
    stopped = simulator.truth.q
    with Controller(simulator.rig, simulator) as machine:
        machine.sleep(0.1)
        assert np.abs(simulator.truth.q - stopped).max() < 0.01
