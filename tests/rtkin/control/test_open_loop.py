"""Hobby servos and steppers, judged by the simulated machine's true motion. They measure nothing, and must say so."""

import contextlib
import html
import json
import math
import re

import numpy as np
import pytest

import hil
import rtkin
from hil import events
from rtkin import starters
from rtkin.commissioning.checks import check_rig
from rtkin.commissioning.zeroing import measure_zeros
from rtkin.rig.efforts import holding_efforts
from tests.support import rigs
from tests.support.commands import rtkin as command
from tests.support.paths import EXAMPLES

FULL_STEP = math.radians(1.8)
ENCODER = {"drives.pan.encoder": {"id": 11}, "simulation.drives.pan.encoder": "multi_turn"}


def bench(name, changes=None, plant=None, start=(0, 0)):
    rig = rigs.example(f"arduino/{name}", changes or {})
    simulator = hil.Simulator(rig, plant=rig.edited(plant) if plant else None, history=10)
    return rtkin.Controller(rig, simulator, start=start), simulator


def test_a_hobby_servo_ignores_its_dead_band_and_trails_by_its_lag():
    servo = {"dead_band": "2 deg", "lag": "50 ms", "friction": "0 N*m"}
    machine, simulator = bench("hobby_servos", {f"simulation.drives.pan.{key}": value for key, value in servo.items()})
    with machine:
        machine.move([math.radians(0.9), 0], drives=True)
        machine.sleep(0.5)
        assert math.degrees(simulator.truth.q[0]) == pytest.approx(0, abs=0.01)
        machine.rate([1.0, 0], 1.0, drives=True)
        trails = machine.sleep(0.8).q_ref[0] - simulator.truth.q[0]
    assert trails == pytest.approx(math.radians(1) + 1.0 * (0.05 + 0.01), abs=0.003)  # a pulse is 10 ms old on average


def test_a_hobby_servo_that_is_said_to_be_elsewhere_does_not_jump():
    for start, jump in [(None, 40), (np.radians([-40, 0]), 0)]:
        machine, simulator = bench("hobby_servos", {"simulation.drives.pan.start": "-40 deg"}, start=start)
        with pytest.warns(rtkin.SafetyWarning, match="jumps there") if jump else contextlib.nullcontext(), machine:
            machine.sleep(0.5)
        assert math.degrees(np.ptp(simulator.history.q[:, 0])) == pytest.approx(jump, abs=1)


def test_a_hobby_servo_is_taken_to_stay_where_it_was_when_its_board_restarts():
    machine, simulator = bench("hobby_servos")
    with machine:
        machine.move([0.7, 0], drives=True)
        machine.wait()
        machine.sleep(0.3)
        simulator.inject(events.Reset())
        with pytest.raises(rtkin.Fault):
            machine.sleep(1)
        machine.recover()
        machine.sleep(0.5)
        assert simulator.truth.q[0] == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize(("speed", "loses"), [(2.5, False), (5.5, True)])
def test_a_stepper_loses_steps_beyond_its_pull_out_curve(speed, loses):
    """The curve falls to the 0.1 N m of friction at 4 rad/s."""
    curve = [["0 rad/s", "0.3 N*m"], ["6 rad/s", "0 N*m"]]
    plant = {"motors.nema17.torque_speed": curve, "drives.pan.friction": "0.1 N*m"}
    machine, simulator = bench("steppers", {"drives.pan.max_speed": f"{speed} rad/s"}, plant)
    with machine:
        machine.move([2.8, 0], drives=True)
        machine.wait()
        state = machine.sleep(0.3)
        lost = (2.8 - simulator.truth.q[0]) / FULL_STEP
    assert state.q[0] == pytest.approx(2.8, abs=0.002)  # as assumed
    assert lost == pytest.approx(4 * round(lost / 4), abs=0.3)
    assert (lost > 3) == loses


def test_an_encoder_makes_up_for_lost_steps_and_finds_a_stall():
    machine, simulator = bench("steppers", ENCODER | {"drives.pan.max_following_error": "30 deg"})
    with machine:
        machine.sleep(0.1)
        simulator.inject(events.MoveByHand("pan", to=-4 * FULL_STEP, duration=0.02))
        state = machine.sleep(1)
        assert simulator.truth.q[0] == pytest.approx(0, abs=0.005)
        assert np.isfinite(state.error).tolist() == [True, False]
        assert machine.status.assumed == ("tilt",)
    machine, simulator = bench("steppers", ENCODER | {"simulation.drives.pan.max_stop": "20 deg"})
    with machine:
        machine.move([1.5, 0], drives=True)
        with pytest.raises(rtkin.Fault, match="pan"):
            machine.wait()


def test_a_stewart_platform_runs_on_six_hobby_servos():
    servo = {"stall_torque": "2 N*m", "no_load_speed": "120 rpm"}
    rig = rtkin.Rig.load(starters.files("stewart_cranks")[0])
    changes = {f"motors.{rig.drives[0].motor}": servo, "simulation.drives.all.model": "hobby_servo"}
    changes |= {f"drives.leg{leg}.zero": "0 deg" for leg in range(1, 7)}
    rig = rig.edited(changes | {"control.rate": "50 Hz", "buses.main": {"protocol": "native", "baud": 115_200}})
    simulator, goal = hil.Simulator(rig), np.radians([10, 8, 6, 10, 8, 6])
    with rtkin.Controller(rig, simulator, start=np.zeros(6)) as machine:
        machine.move(goal, drives=True)
        machine.wait()
        machine.sleep(0.3)
        assert len(machine.status.assumed) == 6
        # Each servo stops short by half its dead band, and by its load and friction over its stiffness.
        load = 1.1 * holding_efforts(rig, simulator.truth.q)[0] + 0.05
        sag = math.radians(0.45 / 2) + load / (2 / (4 * math.pi * 0.03))
        assert simulator.truth.q == pytest.approx(goal - sag, abs=math.radians(0.3))


def test_a_stepper_is_homed_at_its_switch():
    homing = {"to": "switch", "position": "-60 deg", "speed": "40 deg/s"}
    changes = {"drives.pan.homing": homing, "drives.tilt.homing": homing | {"position": "-40 deg"}}
    changes |= {"simulation.drives.pan": {"start": "17 deg", "switch_below": "-60 deg"}}
    changes |= {"simulation.drives.tilt": {"start": "-5 deg", "switch_below": "-40 deg"}}
    machine, simulator = bench("steppers", changes, start=rtkin.Homing())
    with machine:
        assert np.degrees(machine.sleep(0.2).q - simulator.truth.q) == pytest.approx(0, abs=0.4)


@pytest.mark.parametrize(
    ("name", "changes", "start", "words"),
    [
        ("steppers", {}, None, "pan has no encoder, so its position is unknown"),
        ("steppers", {"drives.tilt.max_speed": "800 deg/s"}, (0, 0), r"tilt.max_speed: .* 7000 steps a second"),
        ("steppers", {"drives.pan.homing": {"to": "stop", "position": "-171 deg"}}, rtkin.Homing(), "cannot seek"),
        ("hobby_servos", {"drives.tilt.zero": "30 deg"}, None, r"drives.tilt: the device reaches only from -111"),
        ("hobby_servos", {"drives.pan.max_position": "90 deg"}, None, r"drives.pan: the device reaches only"),
        ("hobby_servos", {}, (1.5, 0), "pan cannot start at"),
    ],
)
def test_what_the_motor_cannot_do_is_refused_before_it_is_on(name, changes, start, words):
    machine, simulator = bench(name, changes, start=start)
    with pytest.raises(ValueError, match=words):
        machine.open()
    assert not simulator.history.enabled.any()


def test_the_simulator_names_what_it_lacks():
    for changes, words in [
        ({"simulation.drives.all.model": "hobby servo"}, "did you mean 'hobby_servo'"),
        ({"motors.servo": {"peak_torque": "1 N*m"}}, "motors.servo: .* needs stall_torque and no_load_speed"),
    ]:
        with pytest.raises(rtkin.FileError, match=words):
            bench("hobby_servos", changes)


def test_no_error_or_torque_is_claimed_and_there_is_no_torque_mode():
    machine, _ = bench("hobby_servos")
    with machine:
        machine.move([0.5, 0.2], drives=True)
        state, status = machine.wait(), machine.status
        with pytest.raises(rtkin.InputError, match="no torque mode"):
            machine.apply_torque([0, 0])
    assert np.isnan([*state.error, *state.torque, *status.error_rms, status.output_error_rms]).all()
    assert status.assumed == ("pan", "tilt")
    assert any("no encoder on drive pan, tilt" in note for note in status.notes)


def test_check_and_zero_do_not_take_a_count_for_a_measurement():
    rig = rigs.example("arduino/hobby_servos")
    report = check_rig(rig, hil.Simulator(rig))
    items = {item.check: item for item in report.items if item.subject == "drive pan"}
    assert report.passed
    assert (report.drives["pan"]["encoder"], report.drives["pan"]["gains"]["used"]) == ("none", False)
    assert "no encoder" in items["device"].message
    assert (items["position"].verdict, "assumed" in items["position"].message) == ("warning", True)
    with pytest.raises(rtkin.InputError, match="no encoder"):
        measure_zeros(rig, hil.Simulator(rig))


def test_the_summary_and_the_report_say_that_nothing_was_measured(tmp_path):
    arguments = ["--motion", starters.files("hobby_servos")[1], "--port", "lockstep", "--report", tmp_path / "run.html"]
    done = command("run", EXAMPLES / "arduino/hobby_servos.toml", *arguments, "--json")
    result, page = json.loads(done.stdout), html.unescape((tmp_path / "run.html").read_text())
    assert result["tracking_source"] == "true"
    assert 0.3 < result["tracking_rms_deg"] < 3  # the lag, which only the simulator knows
    assert [result["drives"]["pan"][key] for key in ("assumed", "error_rms", "torque_peak")] == [True, None, None]
    assert "No encoder on drive pan, tilt: the position shown" in page
    assert re.findall(r"<dt>([^<]*ncoder error[^<]*)</dt><dd>([^<]*)", page) == [
        ("Encoder error of pan, tilt", "not measured")
    ]
    assert "Reference less position" not in page
