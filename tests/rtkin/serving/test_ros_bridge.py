"""The ROS node's logic without ROS, on the lockstep simulator."""

import time
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import hil
import rtkin
from rtkin.serving.ros import bridge as limits
from rtkin.serving.ros.bridge import ERROR, OK, WARN, Bridge
from rtkin.serving.station import Station
from tests.support.aiming import FORWARD, GIMBAL
from tests.support.paths import EXAMPLES
from tests.support.waiting import until

NOW = 1000.0


def stamp(seconds):
    return Fields(sec=int(seconds // 1), nanosec=round(seconds % 1 * 1e9))


def trajectory(rows, names="xyz", start=0.0):
    points = [Fields(time_from_start=stamp(at), positions=positions) for at, *positions in rows]
    return Fields(header=Fields(stamp=stamp(start)), joint_names=list(names), points=points)


def orientation(xyzw, frame=""):
    return Fields(header=Fields(frame_id=frame), quaternion=Fields(**dict(zip("xyzw", xyzw, strict=True))))


class Bench:
    def __init__(self, station, simulator):
        self.station, self.machine, self.simulator = station, station.machine, simulator
        self.bridge = Bridge(station, "left/")
        assert self.bridge.enable() == (True, "enabled")

    def run(self, seconds=None):
        until(lambda: not self.station._jobs)
        self.machine.sleep(seconds) if seconds else self.machine.wait()
        return self.simulator.truth

    @property
    def summary(self):
        return self.bridge.diagnostics(self.machine.state)[0]


@pytest.fixture
def bench(request):
    rig = getattr(request, "param", GIMBAL.edited(FORWARD | {"base.position": ["1 m", "2 m", "3 m"]}))
    with Station(rig, simulator := hil.Simulator(rig)) as station:
        yield Bench(station, simulator)


def test_a_trajectory_keeps_its_times_and_its_joints_names(bench):
    bench.bridge.take_trajectory(trajectory([(1, 0.3, 0.1, 0.2), (1.5, 0.1, 0.0, -0.2)], "zxy"), NOW)
    assert bench.run(1.0).q == pytest.approx([0.1, 0.2, 0.3], abs=0.005)
    assert bench.run().q == pytest.approx([0.0, -0.2, 0.1], abs=0.002)
    position, velocity, effort = bench.bridge.joint_state(bench.machine.state)
    assert position == pytest.approx([0.0, -0.2, 0.1], abs=0.002)
    assert (len(velocity), len(effort), bench.summary.level) == (3, 3, OK)


def test_a_long_trajectory_is_played(bench):
    times = np.linspace(0, 1, 500)
    rows = np.column_stack([times, np.outer(1 - np.cos(np.pi * times), [0.1, 0, -0.1])])
    bench.bridge.take_trajectory(trajectory(rows), NOW)
    assert bench.run().q == pytest.approx([0.2, 0, -0.2], abs=0.002)


@pytest.mark.parametrize("frame", ["", "left/base_link", "world"])
def test_an_orientation_is_reached_and_the_transforms_show_it(bench, frame):
    mounting = Rotation.from_euler("xyz", [90, 0, 180], degrees=True)
    in_world = mounting * (in_base := Rotation.from_rotvec([0.2, -0.3, 0.1]))
    bench.bridge.take_orientation(orientation((in_world if frame == "world" else in_base).as_quat(), frame))
    truth = bench.run()
    assert (Rotation.from_matrix(truth.base @ truth.output) * in_world.inv()).magnitude() < np.radians(0.1)
    found = {(each.parent, each.child): each for each in bench.bridge.transforms(bench.machine.state)}
    base, platform = found["world", "left/base_link"], found["left/base_link", "left/platform"]
    assert base.translation == [1, 2, 3]
    shown = Rotation.from_quat(base.xyzw) * Rotation.from_quat(platform.xyzw)
    assert (shown * in_world.inv()).magnitude() < np.radians(0.1)


def test_bad_messages_move_nothing_and_show_in_the_diagnostics(bench):
    row, bridge = (1, 0.1, 0.1, 0.1), bench.bridge
    for message, cause in [
        (trajectory([row], "xyy"), "name each of x, y, z once"),
        (trajectory([row[:3]]), "point 0 has 2 positions"),
        (trajectory([row, row]), "later than the one before"),
        (trajectory([(-1, 0, 0, 0)]), "negative"),
        (trajectory([(1, np.nan, 0, 0)]), "finite"),
        (trajectory([(5, 2.0, 0, 0)]), "drive x"),
        (trajectory([(0.01, 0.5, 0, 0)]), "drive x"),
        (trajectory([row] * (limits.MAX_POINTS + 1)), "the limit is 10,000"),
        (trajectory([row], start=NOW - 5), "-5 s from now"),
        (orientation([0, 0, 0, 0]), "unit length"),
        (orientation([np.nan, 0, 0, 1]), "unit length"),
        (orientation([0, 0, 0, 1], "right/base_link"), "frame_id"),
    ]:
        bridge.take_trajectory(message, NOW) if hasattr(message, "points") else bridge.take_orientation(message)
        until(lambda: not bench.station._jobs)
        time.sleep(0.01)
        assert cause in bench.summary.message
        assert np.abs(bench.run(0.05).q).max() < 0.01
        assert bench.summary.level == WARN


def test_a_flood_is_refused(bench):
    message = orientation([0, 0, 0, 1], "nowhere")
    until(lambda: [bench.bridge.take_orientation(message) for _ in range(50)] and "a second" in bench.summary.message)


def test_a_stream_does_not_undo_a_stop(bench):
    bridge, message = bench.bridge, trajectory([(0, 0.2, 0, 0)])
    bridge.take_trajectory(trajectory([]), NOW)
    bridge.take_trajectory(message, NOW)
    assert abs(bench.run().q[0]) < 0.01
    assert "call enable" in bench.summary.message
    assert bridge.enable()[0]
    bridge.take_trajectory(message, NOW)
    assert bench.run().q[0] == pytest.approx(0.2, abs=0.002)


def test_a_trajectory_waits_for_its_stamp_and_a_stop_cancels_it(bench):
    bridge = bench.bridge
    bridge.take_trajectory(trajectory([(0, 0.2, 0, 0)], start=NOW + 30), NOW)
    waiting = bridge._waiting
    assert abs(bench.run(0.5).q[0]) < 0.01
    bench.station.stop()
    assert bridge.enable()[0]
    waiting.join(10)
    assert not waiting.is_alive()
    bridge.take_trajectory(trajectory([(0, -0.2, 0, 0)], start=NOW + 0.05), NOW)
    bridge._waiting.join()
    assert bench.run().q[0] == pytest.approx(-0.2, abs=0.002)


def test_the_services_report_a_fault_and_another_holder(bench):
    bridge = bench.bridge
    assert bridge.emergency_stop()[0]
    until(lambda: bench.machine.step() and bench.station.fault)
    assert bench.summary.level == ERROR
    assert bridge.enable() == (False, "EMERGENCY_STOP: the emergency stop was called")
    assert bridge.recover()[0]
    assert bench.summary.level == OK
    bridge.stop()
    bench.station.take(bench.station.join("page", silence=60))
    assert "'page' has control" in bridge.disable()[1]


@pytest.mark.parametrize("bench", [rtkin.Rig.load(EXAMPLES / "crank_rocker.toml")], indirect=True, ids=["one drive"])
def test_a_linkage_takes_trajectories_but_no_orientation(bench):
    bridge, goal = bench.bridge, bench.machine.state.q + 0.3
    bridge.take_trajectory(trajectory([(1, goal)], bridge.joints), NOW)
    assert bench.run().q == pytest.approx(goal, abs=0.005)
    assert len(bridge.transforms(bench.machine.state)) == 1 + len(bench.station.rig.mechanism.links)
    bridge.take_orientation(orientation([0, 0, 0, 1]))
    assert "has no orientation" in bench.summary.message
