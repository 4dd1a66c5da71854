import numpy as np
import pytest

import hil
import rtkin
from rtkin import Body, Trajectory
from tests.support.aiming import GIMBAL

STOPS = np.radians([[0, 0, 0], [40, -10, 20], [40, -10, 20], [-30, 25, 0]])
WEAK = GIMBAL.edited({"drives.all.max_torque": "0.25 N*m"})


def torques(rig, trajectory):
    q, qd, qdd = trajectory.sample(np.linspace(trajectory.start, trajectory.end, 5000))
    links = rig.mechanism.loads(*map(np.squeeze, (q, qd, qdd))).drive.reshape(q.shape)
    return links + (rig.motors[0].rotor_inertia or 0) * qdd


def test_each_waypoint_is_held_for_its_dwell():
    trajectory = Trajectory.from_waypoints(GIMBAL, GIMBAL.mechanism.forward(STOPS), dwell=[0.1, 0.2, 0, 0.4])
    trajectory.check(GIMBAL)
    times = np.arange(0, trajectory.end, 1e-4)
    q, qd, _ = trajectory.sample(times)
    held = [(np.abs(q - stop).max(axis=1) < 1e-9).sum() * 1e-4 for stop in STOPS]
    assert held == pytest.approx([0.1, 0.2, 0.2, 0.4], abs=1e-3)
    assert np.gradient(q, times, axis=0) == pytest.approx(qd, abs=1e-3)


def test_weak_motors_slow_the_legs_to_their_torque_and_no_further():
    strong, weak = (Trajectory.from_waypoints(rig, STOPS, drives=True) for rig in (GIMBAL, WEAK))
    assert weak.duration > 1.2 * strong.duration
    assert np.abs(torques(WEAK, weak)).max() == pytest.approx(0.8 * 0.25, rel=0.01)
    simulator = hil.Simulator(WEAK, history=5)
    with rtkin.Controller(WEAK, simulator) as machine:
        machine.play(weak)
        machine.wait()
        assert np.degrees(np.abs(machine.history()["error"]).max()) < 0.2


def test_torque_falls_with_speed_along_the_motors_line():
    rig = GIMBAL.edited({"motors.gimbal.no_load_speed": "60 rpm"})
    trajectory = Trajectory.from_waypoints(rig, STOPS, drives=True, torque_share=1)
    speeds, needed = trajectory.sample(np.linspace(0, trajectory.end, 5000)).velocity, torques(rig, trajectory)
    assert (np.abs(needed) / 2 + speeds * np.sign(needed) / (2 * np.pi)).max() == pytest.approx(1, abs=0.01)


def test_a_linkage_has_waypoints_too():
    crank = Body(0.5, (0.02, 0, 0), 1e-3 * np.eye(3))
    limits = {"max_speed": "20 rad/s", "max_acceleration": "500 rad/s^2"}
    linkage = rtkin.FourBar(0.1, 0.04, 0.12, 0.08, bodies={"crank": crank}, gravity=(0, -9.8, 0))
    rig = rtkin.Rig.from_mechanism(linkage, motors={"m": {"peak_torque": "0.3 N*m"}}, drives={"all": limits})
    trajectory = Trajectory.from_waypoints(rig, [0.0, 7.0, 2.0], drives=True)
    assert np.abs(torques(rig, trajectory)).max() == pytest.approx(0.24, rel=0.01)
    outputs = Trajectory.from_waypoints(rig, [1.2, 1.8])
    assert linkage.forward(outputs.sample([0, outputs.end]).position[:, 0]) == pytest.approx([1.2, 1.8])


def test_a_trajectory_that_fits_is_left_as_it_is():
    slow = Trajectory.from_drives(GIMBAL, [0, 2, 3, 5], STOPS)
    assert slow.fitted(GIMBAL).duration == slow.duration


@pytest.mark.parametrize(
    ("changes", "stops", "options", "message"),
    [
        ({"drives.all.max_torque": "0.03 N*m"}, STOPS, {}, "waypoint 0 to 1.*however slowly"),
        ({}, 3 * STOPS, {}, "waypoint 1 needs drive x"),
        ({}, STOPS[:1], {}, "give 2 to"),
        ({}, STOPS, {"dwell": -1}, "dwell"),
    ],
)
def test_waypoints_that_cannot_be_run_are_refused(changes, stops, options, message):
    with pytest.raises(rtkin.InputError, match=message):
        Trajectory.from_waypoints(GIMBAL.edited(changes), stops, drives=True, **options)
