"""Rates, stops and streams of orientations, judged by the simulator's truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import rtkin
from hil.events import Sway
from rtkin import Activity, Limiting
from rtkin.pointing import azimuth_elevation, direction
from tests.support.aiming import (
    FORWARD,
    IMU,
    TWO_DRIVES,
    aiming,
    assert_within_limits,
    between,
    camera_gimbal,
    degrees_between,
    hexapod,
    pan_tilt,
    recent,
    rms,
)

GENTLE_SWAY = Sway(np.radians([3, 3, 3]), frequency=0.5, phase=(0, 1, 2))
FACING_NORTH = Rotation.from_euler("xyz", [90, 0, 180], degrees=True)
"""The platform at home on the `FORWARD` mounting."""


def true_angles(simulator, seconds=0.001):
    """Azimuth from -180° to 180°, and elevation."""
    azimuth, elevation = np.degrees(azimuth_elevation(recent(simulator, seconds)[2]))
    return np.stack([(azimuth + 180) % 360 - 180, elevation], axis=-1).squeeze()


def joystick(pointer, seconds, **degrees_per_second):
    for _ in range(round(seconds / 0.05)):
        pointer.rate(**{axis: np.radians(rate) for axis, rate in degrees_per_second.items()}, duration=0.1)
        pointer.machine.sleep(0.05)
    pointer.stop()
    pointer.machine.wait(3)


MACHINES = {
    "triple cardan": lambda: (FORWARD, {}),
    "double cardan": lambda: (FORWARD | TWO_DRIVES, {}),
    "pan-tilt": lambda: ({}, {"rig": pan_tilt()}),
    "camera gimbal": lambda: ({}, {"rig": camera_gimbal()}),
}


@pytest.mark.parametrize("moving", [False, True], ids=["fixed", "swaying"])
@pytest.mark.parametrize("name", MACHINES)
def test_a_rate_turns_the_aim_in_the_world_and_it_then_rests_stabilised(name, moving):
    changes, options = MACHINES[name]()
    with aiming(changes | (IMU if moving else {}), **options) as (pointer, machine, simulator):
        machine.sleep(0.3)
        pointer.rate()
        if moving:
            simulator.inject(GENTLE_SWAY)
        machine.sleep(0.7)
        pointer.rate(azimuth=np.radians(20), elevation=np.radians(10), duration=1.0)
        machine.sleep(0.7)
        assert_allclose(np.diff(true_angles(simulator, 0.401)[[0, -1]], axis=0)[0], [8, 4], atol=0.05)
        assert machine.sleep(1.3).limiting == Limiting.STREAM_TIMEOUT
        assert np.abs(true_angles(simulator, 0.7) - [20, 10]).max() < 0.1
        if len(machine.rig.drives) == 3:
            assert np.degrees(np.abs(recent(simulator, 0.7)[1][:, 2, 0]).max()) < 0.1  # the horizon is still level


def test_the_first_rate_is_followed_without_overshoot_at_a_slow_tick_rate():
    with aiming(FORWARD | {"control.rate": "250 Hz"}) as (pointer, machine, _):
        pointer.rate(azimuth=0.5, duration=0.17)
        machine.sleep(0.3)
        speeds = np.abs(machine.history()["qd_ref"]).max(axis=1)
        assert (speeds.max(), speeds[-1]) == (pytest.approx(0.5, rel=0.05), pytest.approx(0, abs=1e-3))


def test_an_angular_velocity_turns_a_hexapod_about_its_instrument():
    with aiming(rig=hexapod()) as (pointer, machine, simulator):
        pointer.rate([0.05, -0.1, 0.08], duration=1.0)
        machine.wait(3)
        pose = simulator.truth.output
        assert_allclose(Rotation.from_matrix(pose[:3, :3]).as_rotvec(), [0.05, -0.1, 0.08], atol=1e-3)
        assert_allclose(pose @ [0, 0, 0.02, 1], [0, 0, 0.02, 1], atol=1e-5)


@pytest.mark.parametrize("follow", [(), "yaw"])
def test_a_rate_on_the_controller_moves_an_aim_without_ending_the_stabilisation(follow):
    with aiming(IMU) as (pointer, machine, simulator):
        machine.sleep(0.3)
        pointer.stabilise(follow=follow)
        machine.rate([0.2, 0, 0], duration=0.5)
        simulator.inject(Sway(np.radians([10, 10, 0]), frequency=1.0, phase=(0, 1, 2)))
        assert machine.sleep(2).activity == Activity.AIM
        assert rms(degrees_between(recent(simulator, 1)[2], [0, -np.sin(0.1), np.cos(0.1)])) < 0.04
        assert pointer.state.follows_yaw == bool(follow)
        machine.rate([0.2, 0, 0], drives=True)
        assert machine.sleep(0.01).activity == Activity.RATE


def test_yaw_is_followed_or_locked_as_the_last_rate_said_and_the_change_causes_no_jump():
    with aiming(IMU, rig=camera_gimbal()) as (pointer, machine, simulator):
        simulator.inject(Sway((0, 0, 0.5), frequency=0.1))
        machine.sleep(0.6)
        pointer.rate(azimuth=0.2, duration=0.5, follow_yaw=True)
        machine.sleep(0.8)
        pointer.rate([0.2, 0, 0], duration=0.5)  # about the vehicle's right, which is 6° from the instrument's
        machine.sleep(1.2)
        assert_allclose(simulator.history.q[-400:, 0], -0.1, atol=2e-3)
        assert_allclose(true_angles(simulator)[1], 5.7, atol=0.05)
        heading = -Rotation.from_matrix(simulator.truth.base).as_euler("xyz")[2]
        assert pointer.state.heading == pytest.approx(heading % (2 * np.pi), abs=1e-3)
        before = true_angles(simulator)
        pointer.rate(follow_yaw=False)
        machine.sleep(2)
        assert np.abs(true_angles(simulator, 2) - before).max() < 0.1


@pytest.mark.parametrize("name", ["triple cardan", "pan-tilt"])
def test_a_rate_stops_at_a_limit_and_reverses_at_once(name):
    changes, options = (FORWARD, {}) if name == "triple cardan" else ({}, {"rig": pan_tilt(pan=between(-75, 75))})
    with aiming(changes, **options) as (pointer, machine, simulator):
        pointer.rate(azimuth=100.0, duration=3)
        assert machine.sleep(2.9).limiting == Limiting.POSITION
        assert_allclose(true_angles(simulator), [74.4, 0], atol=0.1)
        joystick(pointer, 0.5, azimuth=-20)
        assert_allclose(true_angles(simulator), [64.4, 0], atol=0.15)


def test_a_twist_stops_at_the_singularity_margin():
    with aiming({"control.min_margin": 0.35}) as (pointer, machine, simulator):
        pointer.look(azimuth=1.3, elevation=0.5)
        machine.wait(3)
        pointer.rate(twist=2.0, duration=3)
        reasons = {machine.sleep(2.9).limiting}
        pointer.rate(twist=-2.0, duration=3)
        reasons.add(machine.sleep(2.9).limiting)
        assert Limiting.MARGIN in reasons
        assert degrees_between(recent(simulator, 5)[2], direction(1.3, 0.5)).max() < 0.3
        assert_within_limits(machine)


def test_an_aim_that_the_vehicle_has_carried_out_of_reach_answers_a_rate_at_once():
    with aiming(IMU, rig=camera_gimbal(z=between(-20, 20))) as (pointer, machine, simulator):
        machine.sleep(0.2)
        pointer.stabilise()
        simulator.inject(Sway((0, 0, 1.0), frequency=0.1))
        assert machine.sleep(2.2).limiting == Limiting.WORKSPACE
        assert_allclose(np.degrees(simulator.truth.q), [-19.7, 0, 0], atol=0.2)  # at its limit it stays level
        before = true_angles(simulator)
        joystick(pointer, 0.5, azimuth=-20)
        assert_allclose(true_angles(simulator) - before, [-10, 0], atol=0.5)


def test_an_axis_at_its_limit_does_not_stop_the_other():
    with aiming(IMU, rig=pan_tilt(tilt=between(-30, 20))) as (pointer, machine, simulator):
        simulator.inject(GENTLE_SWAY)
        machine.sleep(0.2)
        pointer.rate(azimuth=np.radians(30), elevation=np.radians(30), duration=3)
        machine.sleep(2.9)
        assert np.degrees(simulator.history.q[-2000:, 1]).min() > 18
        assert np.ptp(true_angles(simulator, 2.001)[:, 0]) == pytest.approx(60, abs=0.2)


def test_the_elevation_stops_at_the_zenith_and_comes_down_at_the_new_azimuth():
    with aiming(rig=pan_tilt()) as (pointer, _, simulator):
        joystick(pointer, 2.5, elevation=60)
        assert true_angles(simulator)[1] == pytest.approx(89.8, abs=0.1)
        joystick(pointer, 1, azimuth=40)
        joystick(pointer, 1, elevation=-30)
        assert_allclose(true_angles(simulator), [40, 59.8], atol=0.2)


def test_a_stop_ends_a_slew_without_turning_back_and_goes_on_stabilising():
    with aiming(IMU | FORWARD) as (pointer, machine, simulator):
        pointer.stop()
        assert machine.sleep(0.3).activity == Activity.HOLD
        simulator.inject(GENTLE_SWAY)
        pointer.look(azimuth=1.0, elevation=0.0, pace=0.1)
        machine.sleep(0.6)
        pointer.stop()
        machine.sleep(1.5)
        azimuths = true_angles(simulator, 1.5)[:, 0]
        assert 5 < azimuths[0] < azimuths[-1] < azimuths[0] + 3
        assert azimuths.max() - azimuths[-1] < 0.2
        assert np.ptp(true_angles(simulator, 1.2), axis=0).max() < 0.1
        machine.emergency_stop()
        machine.step()
        pointer.stop()
        assert machine.fault


@pytest.mark.parametrize("follow_yaw", [False, True])
@pytest.mark.parametrize("changes", [{}, TWO_DRIVES], ids=["triple", "double"])
def test_an_orientation_is_held_in_the_world_or_in_the_heading_frame(changes, follow_yaw):
    with aiming(IMU | FORWARD | changes) as (pointer, machine, simulator):
        simulator.inject(Sway((0, 0.3, 0), frequency=0.3))  # about the base's Y, which is up
        machine.sleep(0.3)
        wanted = Rotation.from_euler("ZXY", [-25, 15, 5], degrees=True) * FACING_NORTH
        pointer.orient(wanted, follow_yaw=follow_yaw)
        machine.sleep(2)
        _, axes, sights = recent(simulator, 1)
        base = simulator.history.base[-1000:]
    frame = Rotation.from_matrix(base) * FACING_NORTH.inv() if follow_yaw else Rotation.identity()
    assert degrees_between(sights, frame.apply(direction(*np.radians([25, 15])))).max() < 0.1
    if not changes:
        assert np.degrees((Rotation.from_matrix(axes).inv() * frame * wanted).magnitude().max()) < 0.1


@pytest.mark.parametrize(("hertz", "with_velocity", "lag"), [(50, False, 0.07), (5, False, 0.5), (50, True, 0.0)])
def test_a_stream_of_orientations_is_followed_smoothly_and_ends_on_the_last(hertz, with_velocity, lag):
    with aiming(FORWARD) as (pointer, machine, simulator):
        for step in range(3 * hertz + 1):
            velocity = [0, 0, -0.3 * (step < 3 * hertz)] if with_velocity else None
            pointer.orient(Rotation.from_rotvec([0, 0, -0.3 * step / hertz]) * FACING_NORTH, velocity, timeout=0.1)
            if step == 3 * hertz:
                assert np.degrees(0.3 * (3 - lag)) == pytest.approx(true_angles(simulator)[0], abs=0.1)
                assert np.abs(machine.history(1)["qdd_ref"]).max() < 0.5
                assert_allclose(pointer.state.angular_velocity, [0, 0, -0.3], atol=0.1)
            machine.sleep(1 / hertz)
        machine.wait(3)
        assert_allclose(true_angles(simulator), [np.degrees(0.9), 0], atol=0.03)


@pytest.mark.parametrize("reserve", [0.5, 4])
def test_a_twist_out_of_reach_keeps_the_line_of_sight_and_the_position_reserve(reserve):
    with aiming({"drives.all.position_reserve": f"{reserve} deg"}) as (pointer, machine, simulator):
        wanted = Rotation.from_euler("XZ", [-30, 120], degrees=True)
        pointer.orient(wanted, nearest=True)
        machine.wait(3)
        assert machine.sleep(0.5).limiting == Limiting.WORKSPACE
        assert degrees_between(recent(simulator, 0.1)[2], wanted.apply([0, 0, 1])).max() < 0.03
        assert np.degrees(np.abs(machine.state.q_ref).max()) == pytest.approx(75 - reserve - 0.1, abs=0.1)


def test_a_jump_in_a_stream_is_a_slew_at_its_pace():
    with aiming(FORWARD) as (pointer, machine, simulator):
        for step in range(100):
            pointer.orient(Rotation.from_rotvec([0, 0, -0.5 * (step > 10)]) * FACING_NORTH, pace=0.1, nearest=True)
            machine.sleep(0.02)
        machine.wait(1)
        assert np.abs(machine.history()["qd_ref"]).max() < 0.1 * machine.rig.drives[0].max_speed
        assert_allclose(true_angles(simulator), [np.degrees(0.5), 0], atol=0.03)


def test_bad_rates_and_orientations_are_refused_and_move_nothing():
    with aiming() as (pointer, machine, _):
        for call, message in (
            (lambda: pointer.rate(azimuth=np.nan), "finite"),
            (lambda: pointer.rate([1, 2]), "3 numbers"),
            (lambda: pointer.rate(elevation=1, duration=-1), "not negative"),
            (lambda: pointer.orient(np.zeros((3, 3))), "not a rotation"),
            (lambda: pointer.orient(np.eye(3), [np.inf, 0, 0]), "finite"),
            (lambda: pointer.orient(Rotation.from_rotvec([2, 0, 0])), "outside the workspace"),
        ):
            with pytest.raises(rtkin.InputError, match=message):
                call()
        assert machine.sleep(0.05).activity == Activity.HOLD


def test_a_free_twist_stays_calm_while_there_is_room():
    """The clearest twist leaps from one side to the other as the target passes north."""

    def travel(twist, command):
        with aiming({"control.min_margin": 0.15}) as (pointer, machine, simulator):
            pointer.look(azimuth=-0.1, elevation=0.68, twist=twist)
            machine.wait(3)
            for step in range(40):
                getattr(pointer, command)(azimuth=0.005 * step - 0.1, elevation=0.68, twist=twist)
                machine.sleep(0.1)
            return np.abs(simulator.history.q[-1] - simulator.history.q[-4000]).max()

    for command in ("track", "look"):
        assert travel("free", command) == pytest.approx(travel(0.0, command), rel=0.02)
