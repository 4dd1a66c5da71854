"""The gimbal device on a base that sways, under autopilots written from ArduPilot's and PX4's behaviour."""

import contextlib
import math
import time
from functools import partial

import numpy as np
import pytest

from hil.events import Sway
from rtkin.serving.mavlink import MavlinkSettings, serve_mavlink
from rtkin.serving.mavlink.vehicle import RemoteClock
from tests.support.aiming import degrees_between
from tests.support.mavlink import NAN, NO_Q, degrees, quaternion, repeating, udp_peer, vehicle_angles
from tests.support.protocols import CAMERA, PAN_TILT, looks, rests, serving, toward, true_angles
from tests.support.waiting import until

STATUS = "GIMBAL_DEVICE_ATTITUDE_STATUS"
UNHEALTHY = 8 + 16 + 32 + 64 + 128
"""The failure flags that ArduPilot counts."""
BOOT = time.monotonic() - 30


class Autopilot:
    """Streams the base's true attitude, and each of `setpoints` as (flags, q, rates)."""

    def __init__(self, peer, simulator):
        self.peer, self._simulator = peer, simulator
        self.setpoints, self.attitude, self.target = [], "state", (1, 154)

    def update(self):
        truth, mav = self._simulator.truth, self.peer.mav
        q, since_boot = quaternion(*vehicle_angles(truth.base)), truth.time - BOOT
        if self.attitude == "state":
            mav.autopilot_state_for_gimbal_device_send(1, 154, round(since_boot * 1e6), q, 0, 0, 0, 0, 0, NAN, 0, 0)
        elif self.attitude == "quaternion":
            before = self._simulator.history[-11:].base
            turn = before[0].T @ before[-1] / 0.01  # about the base's forward, left and up
            mav.attitude_quaternion_send(round(since_boot * 1e3), *q, turn[2, 1], -turn[0, 2], -turn[1, 0])
        for flags, q, rates in self.setpoints:
            mav.gimbal_device_set_attitude_send(*self.target, flags, q, *rates)

    def aim(self, flags, pitch, yaw):
        self.setpoints = [(flags, quaternion(0, pitch, yaw), [NAN] * 3)]


@pytest.fixture(scope="module")
def served():
    settings = MavlinkSettings.parse("udpin:0", role="device")
    with serving(settings.prepared(CAMERA), partial(serve_mavlink, settings=settings), plant=CAMERA) as found:
        found[1].inject(Sway(amplitude=np.radians([5, 5, 8]), frequency=0.25, phase=(0, 1, 2)))
        yield found


@contextlib.contextmanager
def flying(served, rate):
    with udp_peer(served[2], 1, 1) as peer, repeating(rate, (autopilot := Autopilot(peer, served[1])).update):
        yield autopilot


def stays_on(simulator, pitch, yaw, follows):
    """Wait for a second in which the true line of sight is within 0.1° RMS, while the base turns by degrees."""
    deadline = time.monotonic() + 30
    while True:
        time.sleep(0.1)
        truth = simulator.history[-1000::20]
        headings = [vehicle_angles(base)[2] if follows else 0 for base in truth.base]
        expected = np.array([toward(heading + yaw, pitch) for heading in headings])
        error = np.sqrt(np.mean(degrees_between((truth.base @ truth.output)[..., 0], expected) ** 2))
        if error < 0.1 and degrees_between(truth.base[0, :, 0], truth.base[-1, :, 0]) > 2:
            return
        assert time.monotonic() < deadline, f"{error:.3f}° RMS"


def test_under_ardupilot(served):
    station, simulator, _ = served
    with flying(served, 50) as autopilot:
        peer = autopilot.peer
        beat = peer.next("HEARTBEAT")
        assert (beat.type, beat.get_srcSystem(), beat.get_srcComponent()) == (26, 1, 154)
        assert (peer.command(512, 280), peer.command(512, 283)) == (3, 0)
        info = peer.next("GIMBAL_DEVICE_INFORMATION")
        assert info.gimbal_device_id == 0
        assert np.degrees([info.pitch_min, info.yaw_max]) == pytest.approx([-70, 170], abs=0.5)
        assert peer.next(STATUS).failure_flags & 512

        autopilot.aim(0, -20, 15)  # no flags at all, and it must still level
        stays_on(simulator, -20, 15, follows=True)
        status = peer.fresh(STATUS, lambda status: not status.failure_flags)
        assert degrees(status.q) == pytest.approx([0, -20, 15], abs=1)

        autopilot.aim(28, -10, 100)
        with udp_peer(served[2]) as stranger:
            stranger.mav.gimbal_device_set_attitude_send(1, 154, 1, NO_Q, 0, 0, 0)
            stays_on(simulator, -10, 100, follows=False)

        autopilot.setpoints = [(28, NO_Q, [0, -0.3, 0])]  # east of north, and this must still be a pitch
        until(lambda: true_angles(simulator)[1] < -15)
        autopilot.setpoints = [(28, NO_Q, [0, 0, 0])]
        until(lambda: abs(true_angles(simulator)[0] - 100) < 0.1)

        station.stop()
        autopilot.aim(28, 0, 40)
        peer.fresh("STATUSTEXT", lambda text: "retract" in text.text)
        assert station.holder is None
        autopilot.setpoints = [(1, NO_Q, [0, 0, 0]), (0, quaternion(0, 0, 0), [NAN] * 3)]
        until(lambda: np.abs(simulator.history.q[-300:]).max() < 0.002)
        assert peer.fresh(STATUS).flags & 1


def test_under_px4_and_when_its_attitude_is_lost(served):
    station, simulator, _ = served
    with flying(served, 20) as autopilot:
        peer, autopilot.target = autopilot.peer, (1, 0)
        assert peer.command(512, 283, to=(0, 0)) == 0
        autopilot.aim(4 + 8 + 64, -30, 45)
        stays_on(simulator, -30, 45, follows=False)

        autopilot.attitude = None
        peer.fresh(STATUS, lambda status: status.failure_flags & UNHEALTHY)
        autopilot.aim(4 + 8 + 32, 0, -30)
        rests(simulator)  # on the base, with the new setpoint refused
        assert np.degrees(simulator.truth.q[1]) == pytest.approx(-30, abs=12)
        assert station.fault is None

        autopilot.attitude = "quaternion"  # as on a port in the Onboard mode
        stays_on(simulator, 0, -30, follows=True)


def test_by_default_it_gives_way_to_an_autopilot_that_manages():
    with serving(PAN_TILT, partial(serve_mavlink, settings=MavlinkSettings.parse("udpin:0"))) as served:  # noqa: SIM117
        with flying(served, 20) as autopilot:
            assert autopilot.peer.next(STATUS).gimbal_device_id == 1
            autopilot.aim(0, 10, -15)
            looks(served[1], 75, 10)
            assert autopilot.peer.fresh(STATUS).gimbal_device_id == 0


def test_the_autopilots_clock_is_followed_through_jitter_and_a_restart():
    clock, delays = RemoteClock(), np.random.default_rng(0).exponential(0.01, 500)
    stamps = 100 + 0.02 * np.arange(500)
    errors = [clock.local_time(at, at + 7 + delay) - at - 7 for at, delay in zip(stamps, delays, strict=True)]
    assert 0 <= min(errors[100:]) <= max(errors[100:]) < 0.001
    assert clock.local_time(stamps[-2], stamps[-1] + 7.1) is None
    assert clock.local_time(0.5, 120.0) == 120.0
    assert [math.isclose(clock.local_time(0, at), at) for at in (121.0, 121.02)] == [True, True]
