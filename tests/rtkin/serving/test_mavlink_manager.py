"""The gimbal manager, with pymavlink as the ground station."""

import math
import os
import sys
import time
import tty
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from pymavlink.dialects.v20.common import MAVLink_gimbal_manager_set_pitchyaw_message as PitchYaw

import hil
from rtkin.serving import aiming
from rtkin.serving.mavlink import MavlinkSettings, serve_mavlink
from rtkin.serving.mavlink.frames import Place
from rtkin.serving.mavlink.gimbal import Gimbal
from rtkin.serving.mavlink.link import MAX_RATE
from rtkin.serving.mavlink.setpoints import from_message
from rtkin.serving.station import Station, log
from tests.support.aiming import degrees_between
from tests.support.mavlink import NAN, NO_Q, Peer, degrees, quaternion, repeating, udp_peer
from tests.support.paths import EXAMPLES
from tests.support.protocols import CAMERA, PAN_TILT, comes_to, looks, rests, serving, toward, true_angles, true_axes
from tests.support.waiting import until

ACCEPTED, NOT_NOW, DENIED, UNSUPPORTED = range(4)
PITCH_YAW, CONFIGURE, LOOK_AT, LOOK_AT_NOTHING, PAUSE, REQUEST, INTERVAL = 1000, 1001, 195, 197, 193, 512, 511
HEADING = 60
STATUS = "GIMBAL_DEVICE_ATTITUDE_STATUS"


def manager(rig, connection="udpin:0", **options):
    return serving(rig, partial(serve_mavlink, settings=MavlinkSettings.parse(connection, **options)))


@pytest.fixture(scope="module")
def served():
    with manager(CAMERA, role="manager") as found:
        yield found


@pytest.fixture
def ground(served):
    served[0].stop()
    with udp_peer(served[2]) as peer:
        assert peer.command(CONFIGURE, -2, -2, 0, 0) == ACCEPTED
        yield peer


def roles(peer):
    peer.command(REQUEST, 281)
    status = peer.next("GIMBAL_MANAGER_STATUS")
    return status.primary_control_compid, status.secondary_control_compid


def test_it_gives_its_true_limits(ground):
    assert ground.command(REQUEST, 280) == ACCEPTED
    info = ground.next("GIMBAL_MANAGER_INFORMATION")
    limits = [info.pitch_min, info.pitch_max, info.yaw_min, info.yaw_max, info.roll_min, info.roll_max]
    assert np.degrees(limits) == pytest.approx([-70, 40, -170, 170, -40, 40], abs=0.5)
    assert info.cap_flags == 1 + 2 + 4 + 16 + 32 + 128 + 256 + 512 + 1024 + 4096 + 131072


@pytest.mark.parametrize(
    ("flags", "yaw", "locked"),
    [(0, 20, 0), (28, 80, 16), (32 + 12, 20, 0), (64, 80, 16), (32 + 16, 20, 16)],
    ids=["follow", "lock", "vehicle frame", "earth frame", "locked from the vehicle frame"],
)
def test_both_styles_of_frame_flags(served, ground, flags, yaw, locked):
    pitch = -flags / 4  # so that each case has to move
    ground.mav.gimbal_manager_set_attitude_send(1, 154, flags, 0, quaternion(10, pitch, yaw), NAN, NAN, NAN)
    looks(served[1], 80, pitch)
    top = math.cos(math.radians(10)) * toward(80, pitch + 90) + math.sin(math.radians(10)) * toward(170, 0)
    comes_to(lambda: true_axes(served[1])[1], top)  # a positive roll leans the top to the right
    status = ground.fresh(STATUS)
    assert degrees(status.q) == pytest.approx([10, pitch, 20], abs=0.1)
    assert (status.flags, status.failure_flags, status.gimbal_device_id) == (4 + 8 + locked + 32 + 128, 0, 1)
    assert math.degrees(status.delta_yaw) == pytest.approx(HEADING)


def test_nan_leaves_an_angle_as_it_is_and_a_rate_can_go_with_an_angle(served, ground):
    assert ground.command(PITCH_YAW, -20, 10, NAN, NAN) == ACCEPTED
    assert ground.command(PITCH_YAW, NAN, 25, NAN, NAN) == ACCEPTED
    looks(served[1], HEADING + 25, -20)
    with repeating(25, lambda: ground.mav.gimbal_manager_set_pitchyaw_send(1, 154, 0, 1, -0.3, NAN, NAN, 0.4)):
        until(lambda: true_angles(served[1])[0] > HEADING + 35)
    rests(served[1])
    assert true_angles(served[1])[1] == pytest.approx(math.degrees(-0.3), abs=0.1)
    ground.mav.gimbal_manager_set_manual_control_send(1, 154, 0, 0, -0.5, 0, NAN, NAN)
    until(lambda: abs(true_angles(served[1]) - (HEADING, -35)).max() < 0.3)


@pytest.mark.parametrize("pitch", [NAN, 0.0], ids=["alone", "with an angle"])
@pytest.mark.parametrize("count", [1, 5])
def test_a_rate_is_at_rest_soon_after_its_last_message(monkeypatch, pitch, count):
    monkeypatch.setattr(aiming, "time_left", lambda received, lifetime: lifetime)  # the clock is the simulator's
    simulator = hil.Simulator(CAMERA, history=2)
    with Station(CAMERA, simulator) as station:
        station.machine.enable()
        gimbal = Gimbal(station)
        for _ in range(count):
            gimbal.apply(
                from_message(PitchYaw(1, 154, 0, 0, pitch, NAN, NAN, 0.5), gimbal.ranges),
                time.monotonic(),
                nearest=True,
            )
            station.machine.sleep(0.1)
        station.machine.sleep(1.2)
    pan = np.degrees(simulator.history.q[-1000:, 0])
    assert pan[0] < -count
    assert np.ptp(pan) < 0.1


def test_out_of_reach_a_command_is_denied_and_a_stream_is_limited(served, ground):
    assert ground.command(PITCH_YAW, 60, 0, NAN, NAN) == DENIED
    assert served[0].machine.state.activity.name != "AIM"
    ground.mav.gimbal_manager_set_pitchyaw_send(1, 154, 0, 0, math.radians(60), 0, NAN, NAN)
    ground.fresh(STATUS, lambda status: status.failure_flags == 2)
    assert ground.command(PITCH_YAW, 60, 0, NAN, NAN, 2) == ACCEPTED  # neutral overrides the angles
    looks(served[1], HEADING, 0)
    assert (ground.fresh(STATUS).flags & 3, ground.fresh(STATUS).failure_flags) == (2, 0)


def test_bad_input_moves_nothing(served, ground):
    before, send = served[0].machine.state.activity, ground.mav.gimbal_manager_set_attitude_send
    for parameters in [
        (math.inf, 0),
        (0, 1e9),
        (NAN, NAN, 1e9, 0),
        (0, 0, 0, 0, 96),
        (0, 0, 0, 0, -1),
        (0, 0, 0, 0, 0.5),
    ]:
        assert ground.command(PITCH_YAW, *parameters) == DENIED
    assert ground.command(CONFIGURE, 300, 1, 0, 0) == ground.command(LOOK_AT, 0, 0, 0, 0, 91, 0, 0) == DENIED
    assert ground.command(INTERVAL, 285, 1) == DENIED
    assert ground.command(PITCH_YAW, 0, 0, 0, 0, 0, 0, 3) == ground.command(400, 1) == UNSUPPORTED
    assert ground.command(REQUEST, NAN) == UNSUPPORTED
    send(1, 154, 0, 0, [0, 0, 0, 0], NAN, NAN, NAN)
    send(1, 154, 0, 0, [math.inf, 0, 0, 0], NAN, NAN, NAN)
    send(1, 154, 0, 0, NO_Q, 0, math.inf, 0)
    good = quaternion(0, -30, 0)
    for system, component, device in [(2, 154, 0), (1, 171, 0), (1, 154, 2)]:
        send(system, component, 0, device, good, NAN, NAN, NAN)
    frame = ground.mav.gimbal_manager_set_attitude_encode(1, 154, 0, 0, good, NAN, NAN, NAN).pack(ground.mav)
    noise = np.random.default_rng(0)
    for data in (frame[:-1], frame[:-1] + bytes([frame[-1] ^ 1]), b"\0" + frame, frame + bytes(3000), b"\xfd", b""):
        ground.write(data)
    for _ in range(50):
        ground.write(b"\xfd" + noise.bytes(6) + b"\x1a\x01\x00" + noise.bytes(300))
    with udp_peer(served[2], 1, 1) as autopilot:
        autopilot.mav.gimbal_device_set_attitude_send(1, 154, 0, good, NAN, NAN, NAN)
    assert ground.command(REQUEST, 281) == ACCEPTED
    ground.fresh(STATUS)
    assert served[0].machine.state.activity == before


def test_primary_and_secondary_control_and_a_stop_from_anyone(served, ground):
    station = served[0]
    with udp_peer(served[2], 254, 191) as other:
        assert other.command(PITCH_YAW, 0, 0) == NOT_NOW
        assert other.command(CONFIGURE, -3, -3, -2, -2) == ACCEPTED
        assert roles(other) == (190, 191)
        assert other.command(PITCH_YAW, 0, 5) == ground.command(PITCH_YAW, 0, 10) == ACCEPTED
        assert other.command(PITCH_YAW, 0, 5) == NOT_NOW
        assert other.command(CONFIGURE, -1, -1, -3, -3) == other.command(PAUSE, 0) == ACCEPTED
        assert (roles(other), ground.command(PITCH_YAW, 0, 10)) == ((0, 0), NOT_NOW)
    station.take(station.join("page", silence=60))
    assert ground.command(CONFIGURE, -2, -2, -1, -1) == NOT_NOW


def test_a_flood_is_dropped_and_another_component_still_stops(served, ground):
    stops, began = served[0].stops, time.monotonic()
    request = ground.mav.command_long_encode(1, 154, INTERVAL, 0, 285, 0, 0, 0, 0, 0, 0).pack(ground.mav)
    answered = 0
    with udp_peer(served[2], 254, 191) as other:
        for _ in range(100):
            ground.write(request * 20)
            time.sleep(0.002)
            answered += ground.count("COMMAND_ACK")
        other.forget()
        assert other.command(PAUSE, 0) == ACCEPTED
    assert 0 < answered <= MAX_RATE * (1 + time.monotonic() - began)
    assert served[0].stops == stops + 1


def test_it_looks_at_a_place_as_the_vehicle_moves(served, ground):
    def position(east):
        """On the equator, a degree is 111,319.5 m to the east and 110,574.3 m to the north."""
        autopilot.mav.global_position_int_send(0, 0, round((10 + east / 111_319.5) * 1e7), 550_000, 50_000, 0, 0, 0, 0)

    def look_at(frame, altitude):
        north, east = round(100 / 110_574.3 * 1e7), round((10 + 100 / 111_319.5) * 1e7)
        ground.mav.command_int_send(1, 154, frame, LOOK_AT, 0, 0, 1, NAN, NAN, NAN, north, east, altitude)
        return ground.acknowledgement(LOOK_AT)

    with udp_peer(served[2], 1, 1) as autopilot:
        assert look_at(3, 0) == NOT_NOW
        position(0)
        assert (look_at(10, 0), look_at(3, 0)) == (DENIED, ACCEPTED)
        looks(served[1], 45, math.degrees(math.atan2(-50, 100 * 2**0.5)), lambda: position(0))
        assert look_at(0, 450) == ACCEPTED
        looks(served[1], 0, -45, lambda: position(100))
        assert ground.command(LOOK_AT_NOTHING, 0) == ACCEPTED
        looks(served[1], 0, -45, lambda: position(0))


def test_the_line_between_two_places_is_a_published_one():
    """The example of a topocentric conversion in IOGP's Guidance Note 7-2 (EPSG method 9837)."""
    place = Place(53 + 48 / 60 + 33.82 / 3600, 2 + 7 / 60 + 46.38 / 3600, 73)
    assert Place(55, 5, 200).offset_to(place) == pytest.approx([-128_642.040, -189_013.869, 4_220.171], abs=0.01)


def test_a_pan_tilt_on_a_noisy_serial_port():
    near, far = os.openpty()
    tty.setraw(far)
    os.set_blocking(near, False)

    def send(frame):
        for part in (b"\xfd\x05noise\xfe" + frame[:7], frame[7:]):
            os.write(near, part)
            time.sleep(0.002)

    options = {"system": 7, "component": 171, "location": "47.4,8.5,400"}
    with manager(PAN_TILT, f"serial:{os.ttyname(far)}:57600", **options) as (_, simulator, _):
        ground = Peer(SimpleNamespace(send=send, recv=partial(os.read, near)))
        assert ground.command(CONFIGURE, -2, -2, 0, 0, to=(7, 171)) == ACCEPTED
        assert ground.command(PITCH_YAW, 30, -20, NAN, NAN, to=(7, 171)) == ACCEPTED
        looks(simulator, 70, 30)
        assert ground.command(LOOK_AT, 0, 0, 0, 0, 47.5, 8.5, 400, to=(7, 171)) == ACCEPTED
        looks(simulator, 0, -0.05)  # the earth curves away by half of the 0.1° between the two
        assert degrees_between(true_axes(simulator)[1], [0, 0, 1]) < 0.2
    os.close(near), os.close(far)


@pytest.mark.parametrize(
    ("rig", "options", "cause"),
    [
        ("five_bar", ["--mavlink", "udpin:0"], "--mavlink needs a machine that points"),
        ("five_bar", ["--rotctld", "0"], "--rotctld needs a machine that points"),
        ("gimbal", ["--rotctld", "localhost"], "give HOST:PORT"),
        ("gimbal", ["--mavlink", "tcp:5760"], "give udpout:HOST:PORT"),
        ("gimbal", ["--mavlink", "udpin:0", "--mavlink-role", "devise"], "did you mean 'device'?"),
        ("gimbal", ["--mavlink", "udpin:0", "--mavlink-component", "1"], "give 7 to 255"),
        ("gimbal", ["--mavlink", "udpin:0", "--mavlink-location", "47,8"], "LATITUDE,LONGITUDE,ALTITUDE"),
        ("gimbal", ["--mavlink-role", "device"], "needs a connection"),
        ("gimbal", ["--ros", "--ros-namespace", "left gimbal"], "letters, digits and underscores"),
        ("gimbal", ["--ros"], "--ros needs ROS 2"),
        ("gimbal", ["--mavlink", "udpin:0"], "pip install pymavlink"),
    ],
)
def test_bad_options_are_refused_before_the_port_is_opened(rtkin_command, monkeypatch, tmp_path, rig, options, cause):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    monkeypatch.setattr(log, "handlers", [])  # the command adds one for this test's standard error
    if "pip" in cause:
        monkeypatch.setitem(sys.modules, "pymavlink", None)
    code, out, error = rtkin_command("serve", EXAMPLES / f"{rig}.toml", "--port", tmp_path / "absent", *options)
    assert (code, out, len(error.splitlines())) == (2, "", 1)
    assert cause in error
