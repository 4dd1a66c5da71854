"""The device library's behaviour, driven through the host's link."""

import math

import numpy as np
import pytest

from firmware_bridge import COMMAND, DriveFault, LinkSettings, Mode
from firmware_bridge._native import lib
from tests.support.native_bench import INERTIA, Bench

COUNT = math.tau / 2**14


def still(angle):
    return lambda t: (angle, 0, 0, 0)


def swing(centre, amplitude=0.5, w=math.tau * 2):
    def setpoint(t):
        acceleration = amplitude * w * w * math.cos(w * t)
        angle = centre + amplitude * (1 - math.cos(w * t))
        return angle, amplitude * w * math.sin(w * t), acceleration, INERTIA * acceleration

    return setpoint


def speed_up(t):
    return 1 + 20 * t * t, 40 * t, 40, 0


def opened(**settings):
    bench = Bench()
    bench.open(**settings)
    return bench


def swing_error(bench, seconds=0.5):
    setpoint = swing(bench.angle[0])
    angles = bench.run(seconds, Mode.POSITION, setpoint)
    return np.abs(angles - [setpoint(tick / 1000)[0] for tick in range(len(angles))])


def watch(bench, seconds):
    angles = []
    for _ in range(round(seconds * 1000)):
        bench.clock.sleep(0.001)
        angles.append(bench.angle[0])
    return np.array(angles)


@pytest.mark.parametrize(
    "board",
    [{}, {"latency": 1e-3}, {"device_time": 2**32 - 200_000}, {"angle": 6.0}, {"counts": 10_000}],
    ids=str,
)
def test_tracking_is_within_three_counts(board):
    bench = Bench(**board)
    bench.open()
    assert swing_error(bench)[50:].max() < 3 * math.tau / bench.counts


@pytest.mark.parametrize("turns", [10**6, -(10**6), 2**23 - 1])
def test_a_million_turns_and_the_wire_counters_wrap_lose_nothing(turns):
    bench = Bench(angle=6.0)
    bench.device.axes[0].turns = turns % 2**32
    bench.device.axes[0].servo.position = (bench.device.axes[0].servo.position + (turns << 40)) % 2**64
    link = bench.open()
    bench.angle[0] += turns * math.tau
    assert swing_error(bench, 0.25)[50:].max() < 3 * COUNT
    assert link.read()["position"][0] == pytest.approx(bench.angle[0], abs=3 * COUNT)


def test_a_32_bit_counter_may_wrap():
    bench = Bench(modulus=0, angle=(2**31 - 100) * COUNT)
    bench.open()
    assert swing_error(bench)[50:].max() < 3 * COUNT


def test_left_alone_it_coasts_then_brakes_at_the_limit_and_latches():
    bench = opened()
    bench.run(0.1, Mode.POSITION, speed_up)
    watch(bench, 0.4)
    position, velocity, *_ = speed_up(0.099 + 0.005 + 0.001 + bench.link.latency)
    assert bench.angle[0] == pytest.approx(position + velocity**2 / (2 * 200), abs=0.003)
    assert bench.link.read()[0][["enabled", "fault"]].tolist() == (1, DriveFault.WATCHDOG)


def test_braking_stops_short_of_a_position_limit():
    bench = opened(max_position=1.25, kp=200.0, kd=1.0)
    bench.run(0.1, Mode.POSITION, speed_up)
    assert watch(bench, 0.2).max() == pytest.approx(1.25, abs=0.003)


@pytest.mark.parametrize("mode", [Mode.POSITION, Mode.VELOCITY, Mode.TORQUE])
def test_no_mode_drives_through_a_position_limit(mode):
    bench = opened(max_position=1.3, max_acceleration=20.0)
    angles = bench.run(0.6, mode, lambda t: (1 + 2 * t, 2, 0, 0.05 * (mode == Mode.TORQUE)))
    assert 1.29 < angles[-1] <= angles.max() < 1.32


def test_a_stream_that_resumes_is_caught_up_with_smoothly():
    bench = opened(max_acceleration=100.0)
    bench.run(0.2, Mode.POSITION, lambda t: (1 + 2 * t, 2, 0, 0))
    bench.clock.sleep(0.04)
    angles = bench.run(0.3, Mode.POSITION, lambda t: (1.48 + 2 * t, 2, 0, 0))
    assert np.abs(np.diff(angles[::5], 2)).max() / 0.005**2 < 150
    assert bench.angle_now() == pytest.approx(1.48 + 0.6, abs=0.002)
    assert bench.feedback["fault"][0] == DriveFault.NONE


@pytest.mark.parametrize(("action", "enabled", "moving"), [("brake", True, False), ("release", False, True)])
def test_the_watchdog_takes_the_configured_action(action, enabled, moving):
    bench = opened(stop_action=action)
    bench.run(0.01, Mode.POSITION, still(1.0))
    bench.clock.sleep(0.06)
    bench.speed[0] = 5.0
    bench.clock.sleep(0.1)
    assert (bench.enabled[0], abs(bench.speed[0]) > 0.1) == (enabled, moving)
    assert bench.angle[0] > 1.01


def test_polling_does_not_feed_the_watchdog():
    bench = opened()
    bench.run(0.01, Mode.POSITION, still(1.0))
    assert [bench.link.read()["fault"][0] for _ in range(100)][-1] == DriveFault.WATCHDOG


def test_a_faulted_drive_ignores_setpoints_and_obeys_off():
    bench = opened()
    bench.run(0.01, Mode.POSITION, still(1.0))
    bench.clock.sleep(0.06)
    assert bench.run(0.1, Mode.POSITION, still(1.04))[-1] == pytest.approx(1.0, abs=2 * COUNT)
    bench.link.disable()
    bench.link.clear_faults()
    assert bench.enabled == [False]
    assert bench.run(0.3, Mode.POSITION, still(1.04))[-1] == pytest.approx(1.04, abs=0.003)


@pytest.mark.parametrize(
    ("setpoint", "words"),
    [(still(1.2), "too far"), (still(math.nan), "finite"), (lambda t: (1, 0, 0, 1e99), "finite")],
)
def test_a_bad_first_setpoint_moves_nothing(setpoint, words):
    bench = opened()
    assert np.ptp(bench.run(0.02, Mode.POSITION, setpoint)) == 0
    assert bench.feedback["fault"][0] == DriveFault.OTHER
    assert words in bench.link.explain_fault(bench.feedback["vendor_code"][0])


def test_after_a_reset_it_stays_off_until_configured_and_cleared():
    bench = opened()
    bench.run(0.01, Mode.POSITION, still(1.0))
    bench.device_time = 123_456_789
    bench.reset()
    bench.run(0.01, Mode.POSITION, still(1.0))
    assert (bench.enabled[0], bench.feedback["fault"][0]) == (False, DriveFault.RESET)
    bench.link.configure(bench.settings, LinkSettings(0.001, 0.05, 0.005))
    bench.run(0.01, Mode.POSITION, still(1.0))
    assert bench.enabled == [False]
    bench.link.clear_faults()
    assert swing_error(bench)[50:].max() < 3 * COUNT
    assert bench.link.statistics()["resets"] == 1


def test_a_board_fault_cannot_be_cleared_while_it_lasts():
    bench = opened()
    bench.run(0.01, Mode.POSITION, still(1.0))
    bench.fault = lib.FB_AXIS_OVERHEATED
    bench.link.clear_faults()
    assert (bench.enabled[0], bench.link.read()["fault"][0]) == (False, DriveFault.OVERHEATED)


def test_velocity_mode_keeps_to_the_speed_and_acceleration_limits():
    bench = opened(max_speed=5.0, max_acceleration=25.0)
    speeds = np.diff(bench.run(0.5, Mode.VELOCITY, lambda t: (0, 9, 0, 0))[::10]) * 100
    assert speeds[10] == pytest.approx(2.6, abs=0.1)
    assert speeds[-1] == pytest.approx(5.0, abs=0.05)


def test_torque_mode_keeps_to_the_torque_and_speed_limits():
    bench = opened(max_torque=0.1, max_speed=6.0)
    bench.run(0.1, Mode.TORQUE, lambda t: (0, 0, 0, 5))
    assert bench.speed[0] == pytest.approx(0.1 / INERTIA * 0.099, rel=0.02)
    bench.run(0.2, Mode.TORQUE, lambda t: (0, 0, 0, 5))
    assert bench.speed[0] == pytest.approx(6.0, rel=0.05)


def test_without_a_position_gain_the_feed_forward_does_not_outlast_the_host():
    bench = opened(kp=0.0, ki=0.0)
    bench.run(0.1, Mode.VELOCITY, lambda t: (0, 2, 0, 0.3))
    bench.clock.sleep(0.3)
    assert bench.speed[0] == pytest.approx(0, abs=0.05)


def test_a_feed_forward_beyond_the_torque_limit_does_not_defeat_the_hold():
    bench = opened(ki=0.0)
    bench.run(0.01, Mode.POSITION, lambda t: (1, 0, 0, 1000))
    bench.clock.sleep(0.5)
    assert bench.angle[0] == pytest.approx(1 + 2.0 / 20, abs=0.01)


def test_setpoints_without_velocities_are_followed_up_to_the_speed_limit():
    bench = opened(max_speed=5.0)
    angles = bench.run(0.4, Mode.POSITION, lambda t: (1 + 4.8 * max(t - 0.02, 0), 0, 0, 0))
    assert (angles[-1] - angles[-101]) / 0.1 == pytest.approx(4.8, abs=0.2)


def test_a_stream_of_small_steps_keeps_to_the_speed_limit():
    bench = opened(max_speed=5.0)
    angles = bench.run(0.3, Mode.POSITION, lambda t: (1 + 30 * max(t - 0.02, 0), 0, 0, 0))
    assert (angles[-1] - angles[-101]) / 0.1 == pytest.approx(5.0, abs=0.1)


@pytest.mark.parametrize("code", [lib.FB_AXIS_WATCHDOG, 16, 255])
def test_a_code_that_is_not_a_boards_is_still_reported_as_its_fault(code):
    bench = opened()
    bench.fault = code
    bench.link.clear_faults()
    assert bench.link.read()["vendor_code"][0] == lib.FB_AXIS_BOARD


@pytest.mark.parametrize("stale", [0, 1])
def test_a_stale_setpoint_does_not_pass_under_another_axiss_date(stale):
    bench, commands = Bench(axes=2), np.zeros(2, COMMAND)
    link = bench.open()
    commands[:] = (Mode.POSITION, bench.now, 1, 1, 0, 0)
    for _ in range(200):
        commands[1 - stale] = (Mode.POSITION, bench.now, 1, 0, 0, 0)
        link.send(commands)
        bench.clock.sleep(0.001)
    assert bench.angle[stale] < 1.02
    assert link.read()["fault"][stale] == DriveFault.WATCHDOG
