"""Attitudes as autopilots and navigation filters give them: in other axes, without rates, and with resets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import rtkin
from hil.events import Sway
from rtkin.pointing import direction
from tests.support.aiming import FORWARD, IMU, aiming, camera_gimbal, degrees_between, recent, rms

FED = {"base.attitude.source": "program"}
GYROS = ["full", "yaw", "none"]


def next_truth(pointer, simulator):
    pointer.machine.step()
    return simulator.truth


def feed(pointer, simulator, seconds, gyro="full", error=None, hertz=50):
    """Report the base's true attitude, turned in the world by `error`, one tick late."""
    for _ in range(round(seconds * hertz)):
        pointer.machine.sleep(1 / hertz - 0.002)
        before, then, after = simulator.truth, next_truth(pointer, simulator), next_truth(pointer, simulator)
        rate = Rotation.from_matrix(before.base.T @ after.base).as_rotvec() / (after.time - before.time)
        rates = {"full": {"rate": rate}, "yaw": {"yaw_rate": then.base[2] @ rate}, "none": {}}[gyro]
        attitude = Rotation.from_matrix(then.base)
        pointer.feed_attitude(attitude if error is None else error * attitude, time=then.time, **rates)


def turned(simulator, seconds):
    """Degrees by which the platform has truly turned, at each instant."""
    axes = Rotation.from_matrix(recent(simulator, seconds)[1])
    return np.degrees((axes * axes[0].inv()).magnitude())


def heading_error(degrees):
    return Rotation.from_euler("z", degrees, degrees=True)


@pytest.mark.parametrize(
    ("follow", "gyro"),
    [*(({}, gyro) for gyro in GYROS), ({"follow": "yaw"}, "none"), ({"follow": "yaw", "lag": 0.5}, "full")],
    ids=str,
)
def test_a_heading_reset_of_any_size_moves_nothing(follow, gyro):
    with aiming(FED | FORWARD) as (pointer, _, simulator):
        feed(pointer, simulator, 0.2, gyro)
        pointer.stabilise(**follow)
        simulator.inject(Sway((0.05, 0, 0), frequency=0.5))
        for degrees in (0, 5, 4, -40, 140):
            feed(pointer, simulator, 0.4, gyro, heading_error(degrees))
        assert turned(simulator, 2).max() < 0.1
        assert not pointer.state.stale
        assert np.degrees(pointer.state.azimuth) == pytest.approx(220, abs=0.1)


@pytest.mark.parametrize("axis", ["z", "x"])
def test_an_aim_in_the_world_takes_up_a_reset_slowly(axis):
    with aiming(FED | FORWARD) as (pointer, machine, simulator):
        error = Rotation.from_euler(axis, 5, degrees=True)
        feed(pointer, simulator, 0.2, error=error)
        pointer.look([0, 1, 0], twist="level")
        feed(pointer, simulator, 1, error=error)
        feed(pointer, simulator, 5)
        assert np.abs(machine.history(5)["qd_ref"]).max() < np.radians(3)
        assert degrees_between(recent(simulator, 0.1)[2], [0, 1, 0]).max() < 0.05


@pytest.mark.parametrize("gyro", GYROS)
def test_a_sudden_fast_turn_is_not_taken_for_a_reset(gyro):
    with aiming(FED | FORWARD) as (pointer, _, simulator):
        feed(pointer, simulator, 0.3, gyro)
        pointer.stabilise()
        simulator.inject(Sway((0, 0.5, 0), frequency=0.8, fade=0.05, duration=1.25))  # 144°/s within 50 ms
        feed(pointer, simulator, 2.5, gyro)
        assert np.degrees(np.ptp(simulator.history.q, axis=0).max()) > 55
        assert turned(simulator, 2.5)[-1] < 0.05


def ned_angles(base):
    """Yaw, pitch and roll of a vehicle whose nose is the base's Y and whose right is its X, from their definitions."""
    right, nose, up = base.T
    return np.arctan2(nose[0], nose[1]), np.arcsin(nose[2]), np.arctan2(-right[2], up[2])


@pytest.mark.parametrize("alignment", [{}, {"base.attitude.alignment": ["0 deg", "0 deg", "90 deg"]}], ids=str)
@pytest.mark.parametrize("with_yaw_rate", [False, True])
def test_an_autopilot_gives_north_east_down(alignment, with_yaw_rate):
    changes = FED | {"base.attitude.convention": "ned", "base.mounting": ["0 deg", "0 deg", "-30 deg"]} | alignment
    with aiming(changes, rig=camera_gimbal()) as (pointer, machine, simulator):
        simulator.inject(Sway(np.radians([8, 8, 8]), frequency=0.3, phase=(0, 1, 2)))
        for step in range(150):
            machine.sleep(0.019)
            before, now = simulator.truth, next_truth(pointer, simulator)
            rate = -now.base[2] @ Rotation.from_matrix(before.base.T @ now.base).as_rotvec() / 0.001
            attitude = Rotation.from_euler("ZYX", ned_angles(now.base))
            pointer.feed_attitude(attitude, time=now.time, yaw_rate=rate if with_yaw_rate else None)
            if step == 5:
                pointer.look(azimuth=0.8, elevation=0.3, twist="level")
        assert rms(degrees_between(recent(simulator, 1)[2], direction(0.8, 0.3))) < 0.05
        assert pointer.state.heading == pytest.approx(ned_angles(now.base)[0], abs=1e-3)


def test_a_north_east_down_rate_is_in_forward_right_down_axes():
    with aiming(FED) as (pointer, machine, _):
        pointer.feed_attitude(np.eye(3), [0.1, 0.2, 0.3], acceleration=[1, 2, 3], convention="ned")
        state = machine.sleep(0.001)
        assert_allclose(state.base_attitude, [[0, -1, 0], [1, 0, 0], [0, 0, 1]], atol=1e-3)
        assert_allclose(state.base_motion[:2], [[-1, 2, 3 - 9.81], [0.1, -0.2, -0.3]], atol=0.01)
        with pytest.raises(rtkin.InputError, match='"enu" or "ned"'):
            pointer.feed_attitude(np.eye(3), convention="NWU")


def test_an_imu_can_report_north_east_down():
    changes = IMU | FORWARD | {"base.attitude.convention": "ned"}
    with aiming(changes) as (pointer, machine, simulator):
        simulator.inject(Sway(np.radians([10, 10, 10]), frequency=1.0, phase=(0, 1, 2)))
        machine.sleep(0.5)
        pointer.look(azimuth=0.4, elevation=0.3)
        machine.sleep(2)
        assert rms(degrees_between(recent(simulator, 1)[2], direction(0.4, 0.3))) < 0.03
