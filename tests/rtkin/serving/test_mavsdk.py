"""`rtkin serve --mavlink` with MAVSDK as the ground station, and no autopilot."""

import time

import numpy as np
import pytest
from mavsdk import ComponentType, Configuration, Mavsdk
from mavsdk.plugins.gimbal import ControlMode, Gimbal, GimbalError, GimbalMode, SendMode

from tests.support.aiming import GIMBAL
from tests.support.mavlink import free_port, repeating
from tests.support.protocols import comes_to, toward
from tests.support.serving import Server
from tests.support.waiting import until

HEADING = 320
"""The gimbal looks up at home, so its front is the base's Y, which the mounting turns 40° to the west of north."""
FOLLOW, LOCK = GimbalMode.YAW_FOLLOW, GimbalMode.YAW_LOCK


@pytest.fixture(scope="module")
def linked(tmp_path_factory):
    rig, address = tmp_path_factory.mktemp("mavsdk") / "gimbal.toml", f"127.0.0.1:{free_port()}"
    patient = {"simulation.feedback_timeout": "1 s", "simulation.watchdog": "2 s", "control.rate": "500 Hz"}
    GIMBAL.edited({"base.mounting": ["0 deg", "0 deg", "40 deg"], **patient}).save(rig)
    with Mavsdk(Configuration.create_with_component_type(ComponentType.GROUND_STATION)) as sdk:
        sdk.add_any_connection(f"udpin://{address}")
        with Server(rig, "--mavlink", f"udpout:{address}", "--rotctld", "0") as server:
            until(sdk.get_systems)
            gimbal = Gimbal(sdk.get_systems()[0])
            until(lambda: gimbal.gimbal_list().gimbals)
            yield gimbal, gimbal.gimbal_list().gimbals[0], server
            assert "Traceback" not in server.log


def looks(server, azimuth, elevation, meanwhile=lambda: None):
    comes_to(lambda: server.truth()["direction"], toward(azimuth, elevation), meanwhile)


def test_it_is_found_and_obeys_only_after_control_is_taken(linked):
    gimbal, item, server = linked
    assert (item.vendor_name, item.model_name, item.gimbal_device_id) == ("rtkin", "Direct-drive gimbal", 1)
    with pytest.raises(GimbalError):
        gimbal.set_angles(item.gimbal_id, 0, 60, 0, LOCK, SendMode.ONCE)
    gimbal.take_control(item.gimbal_id, ControlMode.PRIMARY)
    until(lambda: gimbal.get_control_status(item.gimbal_id).control_mode == ControlMode.PRIMARY)
    assert server.post("move", drives=[0, 0, 0])["error"] == "not_in_control"
    gimbal.release_control(item.gimbal_id)
    until(lambda: gimbal.get_control_status(item.gimbal_id).control_mode == ControlMode.NONE)
    assert "rotctld: 127.0.0.1:" in server.log


@pytest.mark.parametrize(
    ("mode", "send", "yaw", "azimuth"),
    [
        (FOLLOW, SendMode.ONCE, 170, HEADING + 170),
        (LOCK, SendMode.ONCE, 20, 20),  # here the picture cannot be level, and the line of sight still holds
        (LOCK, SendMode.STREAM, 120, 120),
        (FOLLOW, SendMode.STREAM, -150, HEADING - 150),
    ],
)
def test_angles_and_rates(linked, mode, send, yaw, azimuth):
    gimbal, item, server = linked
    gimbal.take_control(item.gimbal_id, ControlMode.PRIMARY)
    gimbal.set_angles(item.gimbal_id, 0, 60, yaw, mode, send)
    looks(server, azimuth, 60)
    until(lambda: abs(gimbal.get_attitude(item.gimbal_id).euler_angle_forward.pitch_deg - 60) < 0.1)
    reported = gimbal.get_attitude(item.gimbal_id).euler_angle_forward.yaw_deg
    assert (reported + HEADING - azimuth + 180) % 360 == pytest.approx(180, abs=0.3)

    moving, still, rates = ("elevation", "azimuth", (10, 0)) if mode == LOCK else ("azimuth", "elevation", (0, -10))
    start = server.truth()

    def turned(truth, name):
        return np.degrees(np.angle(np.exp(1j * (truth[name] - start[name]))))

    with repeating(25, lambda: gimbal.set_angular_rates(item.gimbal_id, 0, *rates, mode, send)):
        until(lambda: abs(turned(server.truth(), moving)) > 5)
    silent = time.monotonic()
    until(lambda: server.truth()["time"] > silent + 0.6)
    truth = server.truth(time.monotonic() - start["time"])
    angle, before = turned(truth, moving), truth["time"] < silent
    assert np.median(angle[before][100:] - angle[before][:-100]) / 0.1 == pytest.approx(sum(rates), rel=0.2)
    assert np.ptp(angle[truth["time"] > silent + 0.3]) < 0.1
    assert abs(turned(truth, still)[-1]) * (np.cos(truth["elevation"][-1]) if still == "azimuth" else 1) < 0.1
