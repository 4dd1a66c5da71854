"""rotctld, with Hamlib's own client and with raw lines. Each direction is the simulator's true one."""

import contextlib
import socket
import subprocess
import threading
import time
from functools import partial

import numpy as np
import pytest

import hil
from hil.events import Trip
from rtkin.serving.rotctld import serve_rotctld
from rtkin.serving.rotctld.rotators import rotator_for
from rtkin.serving.rotctld.server import MAX_CONNECTIONS, MAX_RATE
from rtkin.serving.station import Station
from tests.support.aiming import FORWARD, GIMBAL, degrees_between
from tests.support.protocols import PAN_TILT, looks, rests, serving, toward, true_angles, true_axes
from tests.support.tools import require
from tests.support.waiting import until


@pytest.fixture(scope="module")
def served():
    with serving(PAN_TILT, partial(serve_rotctld, address="0")) as found:
        yield found


class Line(socket.socket):
    def ask(self, text):
        """As gpredict does, it reads the reply with one call."""
        self.sendall(text.encode() + b"\n")
        return self.recv(1024).decode()

    @property
    def is_closed(self):
        try:
            return self.recv(1024) == b""
        except ConnectionResetError:
            return True


@pytest.fixture
def connect(served):
    station, _, address = served
    host, port = address.split(":")
    assert host == "127.0.0.1"
    station.stop()
    with contextlib.ExitStack() as stack:

        def connected():
            line = stack.enter_context(Line())
            line.settimeout(20)
            line.connect((host, int(port)))
            return line

        yield connected


def rotctl(served):
    require("rotctl")
    return ["rotctl", "-m", "2", "-r", served[2]]


def test_rotctl_follows_a_pass_through_north(served, connect):
    with subprocess.Popen([*rotctl(served), "-"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as client:
        for azimuth, elevation in [(320, 0), (340.5, 21.25), (359, 38), (21, 42), (60, 12)]:
            print("P", azimuth, elevation, file=client.stdin, flush=True)
            looks(served[1], azimuth, elevation)
        out = client.communicate("p\nq\n")[0]
    assert [float(word) for word in out.split() if "." in word][-2:] == pytest.approx([60, 12], abs=0.1)


def test_one_shot_clients_have_their_moves_finished_and_do_not_lock_out_the_next(served, connect):
    for target in ((10, 20), (100, 30)):
        subprocess.run([*rotctl(served), "P", *map(str, target)], check=True)
    looks(served[1], 100, 30)
    line = connect()
    line.sendall(b"P 80 25\n")
    line.close()
    looks(served[1], 80, 25)


def test_the_forms_are_those_of_hamlib(served, connect):
    line = connect()
    assert line.ask("+\\set_pos 80,5 25\r") == "set_pos: 80,5 25\nRPRT 0\n"
    looks(served[1], 80.5, 25)
    rests(served[1])
    azimuth, elevation, end = line.ask("p").split("\n")
    assert (float(azimuth), float(elevation), end) == (pytest.approx(80.5, abs=0.1), pytest.approx(25, abs=0.1), "")
    assert [part.split(": ")[0] for part in line.ask(";\\get_pos").split(";")] == [
        *("get_pos:", "Azimuth", "Elevation", "RPRT 0\n")
    ]
    assert line.ask("\\dump_state").split() == [
        *("1", "2", "min_az=-80.000000", "max_az=360.000000", "min_el=-10.000000", "max_el=100.000000"),
        *("south_zero=0", "rot_type=AzEl", "done"),
    ]
    assert line.ask("nonsense\n\n# a comment\n_") == "rtkin Geared antenna\n"
    assert line.ask("\\dump_caps") == "RPRT -4\n"


def test_bad_commands_move_nothing(served, connect):
    line, before = connect(), served[0].machine.state.activity
    for text in ["P", "P 1", "P 1 2 3", "P nan 0", "P inf 0", "P 1_0 0", "P 1e99 0", "P 500 0", "P 90 101", "P 270 10"]:
        assert line.ask(text) == "RPRT -1\n", text
    assert {line.ask(text) for text in ("M 3 50", "M 2 0", "M 2 101")} == {"RPRT -1\n"}
    assert served[0].machine.state.activity == before


@pytest.mark.parametrize(
    "start",
    [
        b"POST / HTTP/1.1\r\nHost: x\r\n\r\n",
        b"POST /" + b"a" * 5000 + b" HTTP/1.1\r\n\r\n",
        b"\x16\x03\x01\x02\x00\n",
        b"x" * 300 + b"\n",
    ],
    ids=["http", "long http", "tls", "long line"],
)
def test_a_web_page_cannot_send_commands(served, connect, start):
    line, stops = connect(), served[0].stops
    line.sendall(start + b"P 10 20\nS\n")
    assert line.is_closed
    assert (served[0].holder, served[0].stops) == (None, stops)


def test_one_client_has_control_and_any_can_stop_it(served, connect):
    tracker, other = connect(), connect()
    assert tracker.ask("P 250 5") == "RPRT 0\n"
    assert other.ask("P 0 0") == "RPRT -9\n"
    assert other.ask("S") == "RPRT 0\n"
    assert tracker.ask("P 250 5") == "RPRT -9\n"  # the tracker's next target does not undo the stop
    rests(served[1])
    assert degrees_between(true_axes(served[1])[0], toward(250, 5)) > 5
    assert other.ask("K") == "RPRT 0\n"
    looks(served[1], 90, 0)


def test_a_move_goes_the_right_way_and_ends_by_itself(served, connect):
    line, simulator = connect(), served[1]
    for way, expected in ((2, [0, 1]), (16, [1, 0])):
        rests(simulator)
        before = true_angles(simulator)
        until(lambda: line.ask(f"M {way} 100") == "RPRT 0\n" and time.sleep(0.03) is None and simulator.truth.qd.any())  # noqa: B023
        line.ask(f"M {way} -1")
        silent = time.monotonic()
        until(lambda: simulator.truth.time > silent + 0.45)  # noqa: B023
        change = true_angles(simulator) - before
        assert change @ expected > 1
        assert abs(change @ expected[::-1]) < 0.1
        history = served[0].machine.history()
        assert not history["qd_ref"][history["time"] + served[0].machine.epoch > silent + 0.3].any()


def test_a_backlog_of_moves_does_not_outlast_its_client(served, connect):
    line, machine = connect(), served[0].machine
    line.ask("_")
    line.sendall(b"M 8 10\n" * 700)
    silent, replies = time.monotonic(), b""
    while replies.count(b"\n") < 700:
        replies += line.recv(4096)
    history = machine.history()
    late = history["qd_ref"][history["time"] + machine.epoch > silent + 0.5]
    assert len(late)
    assert not late.any()


def test_a_flood_is_refused_and_idle_connections_do_not_keep_a_stop_out(served, connect):
    idle = [connect() for _ in range(MAX_CONNECTIONS)]
    flood, stops = connect(), served[0].stops
    sender = threading.Thread(target=flood.sendall, args=[b"p\n" * 20_000])
    sender.start()
    replies = b""
    while b"RPRT -9" not in replies:
        replies += flood.recv(65536)
    assert replies.count(b"\n") > MAX_RATE
    assert connect().ask("S") == "RPRT 0\n"
    assert served[0].stops == stops + 1
    flood.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        replies += flood.recv(1 << 20)
    assert replies.count(b"\n") < 20_000  # the stop did not wait for the flood's end
    assert idle[0].is_closed
    sender.join()


def test_reset_clears_a_fault_but_not_an_emergency_stop(served, connect):
    station, simulator, _ = served
    line = connect()
    line.ask("_")
    simulator.inject(Trip("pan", "other", duration=0.05))
    until(lambda: station.fault)
    assert line.ask("P 90 10") == "RPRT -6\n"
    until(lambda: line.ask("R 1") == "RPRT 0\n")
    assert line.ask("P 90 10") == "RPRT 0\n"
    station.emergency_stop()
    until(lambda: station.fault)
    assert line.ask("R 1") != "RPRT 0\n"
    station.recover(client := station.join("test")).result()
    station.release(client)


@contextlib.contextmanager
def in_lockstep(rig):
    """A function that goes to a target, checks the true and the reported direction, and returns the drives' degrees."""
    simulator = hil.Simulator(rig)
    with Station(rig, simulator) as station:
        station.machine.enable()
        rotator = rotator_for(station)

        def go(azimuth, elevation):
            rotator.go_to(azimuth, elevation)
            station.machine.wait()
            station.machine.sleep(0.3)
            assert degrees_between(true_axes(simulator)[0], toward(azimuth, elevation)) < 0.1
            assert rotator.position() == pytest.approx((azimuth, elevation), abs=0.1)
            return np.degrees(simulator.truth.q)

        yield go, rotator


def test_flip_mode_goes_over_the_top_and_any_azimuth_range_takes_the_nearest_turn():
    limits = {"pan.min_position": -270, "pan.max_position": 270, "tilt.min_position": 0, "tilt.max_position": 180}
    with in_lockstep(PAN_TILT.edited({f"drives.{key}": f"{limit} deg" for key, limit in limits.items()})) as found:
        go, rotator = found
        assert rotator.limits == (-180, 450, 0, 180)
        for elevation in (0, 80, 90, 100, 180):
            assert go(30, elevation) == pytest.approx([60, elevation], abs=0.1)
        pans = [go(azimuth, 10)[0] for azimuth in (0, 359, -10, 370, 250, 170)]
        assert pans == pytest.approx([90, 91, 100, 80, 200, -80], abs=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"base.mounting": ["1 deg", "-2 deg", "40 deg"], "instrument.boresight": [1, 0.01, 0.02]},
        {"mechanism.axes": "-zy", "drives.tilt.min_position": "-100 deg", "drives.tilt.max_position": "10 deg"},
        {"instrument.boresight": [0, 0, 1]},
        {"base.mounting": ["180 deg", "0 deg", "0 deg"], "drives.tilt.min_position": "-100 deg"},
    ],
    ids=["calibrated", "reversed", "looks up at home", "hangs"],
)
def test_other_pan_tilts(changes):
    with in_lockstep(PAN_TILT.edited(changes)) as (go, _):
        for target in ((10, 20), (200, 85), (150, 5)):
            go(*target)


def test_a_gimbal_reports_the_limits_that_it_has():
    with in_lockstep(GIMBAL) as (go, rotator):
        go(300, 60), go(-20, 120)
        assert rotator.limits[:2] == (-180, 450)
        assert rotator.limits.max_el == 180 - max(rotator.limits.min_el, 0)
    double = {"mechanism.type": "double_cardan", "drives.z": None, "bodies.proximal_z": None, "bodies.distal_z": None}
    narrow = {"drives.all.min_position": "-40 deg", "drives.all.max_position": "40 deg"}
    with in_lockstep(GIMBAL.edited(FORWARD | double | narrow)) as (go, rotator):
        go(330, 10)
        mounting = np.array([[-1, 0, 0], [0, 0, 1], [0, 1, 0]])  # the base's Z points north, and its Y up
        q = np.radians(np.stack(np.meshgrid(*[np.linspace(-40, 40, 81)] * 2), -1))
        east, north, up = np.moveaxis(GIMBAL.edited(double).mechanism.forward(q)[..., 2] @ mounting.T, -1, 0)
        west, top = np.degrees([np.arctan2(east, north).min(), np.arcsin(up).max()])
        assert rotator.limits == pytest.approx((west, 360, -top, top), abs=0.7)
