import os
import re

import pytest

import hil
from firmware_bridge import realtime
from hil import events
from rtkin import Controller
from rtkin.commissioning import adapters
from rtkin.commissioning.checks import check_rig
from tests.support.machines import crank
from tests.support.rigs import example

PROTOCOLS = ["gimbal", "dynamixel", "feetech", "moteus"]


@pytest.fixture(autouse=True)
def _no_rights(monkeypatch):
    """The tests' own memory is not to be locked."""
    monkeypatch.setattr(
        realtime, "request", lambda *_: realtime.Granted(None, None, False, ("SCHED_FIFO was refused",))
    )


def problems(report, verdict="failed"):
    return {item.check: item.message for item in report.items if item.verdict == verdict}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_an_example_passes_without_being_switched_on(protocol, tmp_path):
    simulator = hil.Simulator(rig := example(protocol), history=5)
    report = check_rig(rig, simulator)
    assert report.passed
    assert not simulator.history.enabled.any()
    assert "refused" in problems(report, "warning")["scheduling"]
    assert report.drives["x"]["gains"]["used"] == (protocol in ("gimbal", "moteus"))
    assert check_rig(rig, tmp_path / "unplugged").buses["main"]["cycle_ms"] == report.buses["main"]["cycle_ms"]


def test_the_round_trip_is_the_adapter_s_latency_both_ways():
    quick, slow = (example(changes={"simulation.latency": f"{ms} ms"}) for ms in (1, 16))
    quick, slow = (check_rig(rig, hil.Simulator(rig)) for rig in (quick, slow))
    assert slow.buses["main"]["round_trip_ms"] - quick.buses["main"]["round_trip_ms"] == pytest.approx(30, abs=1)
    assert (quick.passed, list(problems(slow))) == (True, ["round trip"])


def test_a_slow_bus_gets_its_arithmetic_and_a_remedy_that_works_without_a_port(rtkin_command, tmp_path):
    rig = example("dynamixel", {"buses.main.baud": 57600})
    rig.save(path := tmp_path / "rig.toml")
    code, result, _ = rtkin_command("check", path, "--port", tmp_path / "unplugged", "--json")
    failed = {item["check"]: item["message"] for item in result["items"] if item["verdict"] == "fail"}
    assert (code, result["verdict"], list(failed)) == (1, "fail", ["port", "rate"])
    out, back, rate, baud = map(
        int, re.search(r"(\d+) bytes out and then (\d+).* (\d+) Hz.* (\d+)", failed["rate"]).groups()
    )
    assert result["buses"]["main"]["cycle_ms"] == pytest.approx((out + back) * 10 / 57.6 + 1.5)
    for changes in ({"control.rate": f"{rate} Hz"}, {"buses.main.baud": baud + 1}):
        assert "rate" not in problems(check_rig(rig.edited(changes), tmp_path / "unplugged"))
    assert "rate" in problems(check_rig(rig.edited({"buses.main.baud": baud - 100}), tmp_path / "unplugged"))
    slow = rig.edited({"control.rate": f"{rate} Hz"})
    with Controller(slow, hil.Simulator(slow)) as machine:
        machine.sleep(1.0)


def test_a_silent_port_is_reported_with_its_latency_timer(monkeypatch, tmp_path):
    far, near = os.openpty()
    timer = tmp_path / os.path.basename(os.ttyname(near)) / "device" / "latency_timer"
    timer.parent.mkdir(parents=True)
    timer.write_text("16\n")
    monkeypatch.setattr(adapters, "SYSFS", tmp_path)
    try:
        found = problems(check_rig(example(), os.ttyname(near)))
        monkeypatch.setattr(os, "access", lambda *_: False)
        assert re.search("crw.*(usermod|udev|logged in)", adapters.access(os.ttyname(near)))
    finally:
        os.close(far)
        os.close(near)
    assert f"16 ms; the adapter delays replies by that much: echo 1 | sudo tee {timer}" == found["latency timer"]
    assert "no native device answers" in found["devices"]


def test_each_bus_is_judged_by_itself():
    rig = example(changes={"buses.other": {}, "drives.all.bus": "main", "drives.z.bus": "other"})
    simulator = hil.Simulator(rig)
    simulator.inject(events.Unplug(bus="main"))
    report = check_rig(rig, simulator)
    assert (report.buses["main"]["round_trip_ms"], list(problems(report))) == (None, ["port"])
    assert report.buses["other"]["round_trip_ms"] > 0


def test_a_wrong_zero_and_a_hot_drive_fail():
    rig = example()
    simulator = hil.Simulator(rig, plant=rig.edited({"drives.x.zero": "100 deg"}))
    simulator.inject(events.Trip("y", "overheated"))
    found = problems(check_rig(rig, simulator))
    assert ("100° is outside" in found["position"], "too hot" in found["fault"], "pose" in found) == (True,) * 3


def test_a_coarse_encoder_and_an_unknown_position_are_warned_of():
    rig = crank({"encoder": "incremental", "encoder_counts": 100}, bandwidth="40 Hz")
    report = check_rig(rig, hil.Simulator(rig))
    assert report.passed
    assert {"gains", "position"} <= problems(report, "warning").keys()


@pytest.mark.parametrize(("moments", "warned"), [((0.01, 0.01, 0.5), True), ((0.0033, 0.0033, 0.0067), False)])
def test_moments_of_inertia_that_no_body_can_have_get_a_warning(moments, warned, tmp_path):
    rig = example("press").edited({"bodies.crank.inertia": [f"{moment} kg*m^2" for moment in moments]})
    assert ("inertia" in problems(check_rig(rig, tmp_path / "unplugged"), "warning")) == warned


def test_the_pose_that_is_hardest_to_hold_is_named():
    """0.5 kg at 100 mm weighs 0.49 N m when it is level with the axis."""
    arm = {"bodies.crank.mass": "0.5 kg", "bodies.crank.com": ["100 mm", "0 mm", "0 mm"]}
    rig = crank().edited(arm | {"bodies.coupler": None, "bodies.rocker": None, "drives.crank.min_position": "-90 deg"})
    for torque, verdict in (("0.7 N*m", "ok"), ("0.55 N*m", "warning"), ("0.45 N*m", "failed")):
        weak = rig.edited({"drives.crank.max_torque": torque, "drives.crank.max_position": "90 deg"})
        message = problems(check_rig(weak, hil.Simulator(weak)), verdict)["holding torque"]
        angle, percent = map(float, re.search(r"crank = (\S+)°\) needs (\d+)%", message).groups())
        assert abs(angle) < 1
        assert percent == pytest.approx(49.05 / float(torque.split()[0]), abs=0.6)
