"""Compensation does what it is for, and stays inside the limits and the guards. The plant's truth is the judge."""

import math

import numpy as np
import pytest

import hil
from hil import events
from rtkin import Controller, Fault, FaultCode, FileError, InputError, Phase
from rtkin.control.loop.compensation.shaping import impulses
from rtkin.estimation import fit_maps
from rtkin.rig.compensation import Vibration
from tests.support.compensation import (
    ANTENNA,
    antenna_error,
    press_errors,
    record_passes,
    residual_vibration,
    rms,
    table,
    true_error,
)
from tests.support.rigs import assert_jerk_limited, assert_within_limits, example, gimbal

SHAPING = {"compensation.shaping": [{"frequency": "5 Hz"}]}
COGGING = {"cogging": [{"amplitude": "10 mN*m", "order": 12, "phase": "30 deg"}]}
ECCENTRICITY = {"encoder_error": [{"amplitude": "1 deg", "phase": "-70 deg"}]}
GEAR = {"backlash": "0.1 deg", "stiffness": "2000 N*m/rad"}
BACKWARDS = {"drives.axis.direction": -1, "drives.axis.zero": "50 deg"}


def with_everything(changes=None):
    plant = COGGING | ECCENTRICITY | GEAR
    own = {"compensation.drives.axis": plant | {"learning": {}}}
    return table(plant | {"damping": "2 N*m*s/rad"}, SHAPING | own | (changes or {}))


def test_shaping_removes_nine_tenths_of_the_vibration_even_with_a_wrong_frequency():
    unshaped = residual_vibration()
    assert unshaped > 0.005
    assert max(residual_vibration(frequency) for frequency in (7, 8, 9)) < unshaped / 10


def test_a_shaper_has_a_zero_at_each_modes_pole():
    modes = [Vibration(frequency="7.3 Hz", damping_ratio=0.1), Vibration(frequency="19 Hz")]
    delays, weights = np.transpose(impulses(modes, 0.001))
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    for mode in modes:
        pole = np.roots([1, 2 * mode.damping_ratio, 1])[0] * math.tau * mode.frequency
        assert abs(weights @ np.exp(-pole * delays * 0.001)) < 1e-3


def test_learning_cuts_the_presss_error_tenfold_in_twenty_cycles():
    assert press_errors(20, {})[-1] < press_errors(3)[-1] / 10


def test_compensation_cuts_the_antennas_error_to_a_fifth():
    best = antenna_error(example("antenna", {"drives.all.bandwidth": "60 Hz"}))
    assert antenna_error(example("antenna", {"compensation.drives.all": ANTENNA})) < best / 5


def sweep_error(rig, speed):
    sim = hil.Simulator(rig, history=4)
    with Controller(rig, sim) as machine:
        for sign in (1, -1, 1):
            machine.rate(sign * speed, 1.0, drives=True)
            machine.sleep(1.0)
        return rms(true_error(machine, sim, 2.4))


@pytest.mark.parametrize("wiring", [{}, BACKWARDS], ids=["forwards", "backwards"])
@pytest.mark.parametrize(
    ("effect", "speed", "gain"),
    [
        (COGGING, 0.4, 5),
        (ECCENTRICITY, 0.4, 10),
        ({"breakaway_friction": "0.3 N*m", "stribeck_speed": "3 deg/s"}, 0.03, 2),
    ],
    ids=["cogging", "encoder", "friction"],
)
def test_each_correction_cancels_its_effect(effect, speed, gain, wiring):
    plain = table(effect, wiring | {"drives.axis.max_acceleration": "60 deg/s^2"})
    assert sweep_error(plain.edited({"compensation.drives.axis": effect}), speed) < sweep_error(plain, speed) / gain


def test_the_error_of_a_joints_own_encoder_is_corrected():
    error = {"encoder_error": [{"amplitude": "0.5 deg", "order": 2}]}
    plain = table(error, {"drives.axis.encoder": {"id": 9, "direction": -1}})
    assert sweep_error(plain.edited({"compensation.drives.axis": error}), 0.4) < sweep_error(plain, 0.4) / 4


def test_a_shaped_reference_keeps_the_limits_and_arrives_before_wait_returns():
    rig = with_everything()
    sim = hil.Simulator(rig, history=8)
    with Controller(rig, sim) as machine:
        machine.move(-1.0)
        machine.sleep(0.3)
        machine.move(rig.drives[0].max_position)
        state = machine.wait()
        assert (state.q_ref, state.qd_ref) == (rig.drives[0].max_position, 0.0)
        machine.move(0.0)
        machine.sleep(0.5)
    run = machine.history()
    assert_within_limits(rig, run)
    assert_jerk_limited(rig, run)
    assert run["qd_ref"][run["phase"] == Phase.STOPPING][-1] == pytest.approx(0, abs=1e-3)
    assert np.abs(run["feedforward"]).max() <= 0.85 * 0.5 * 20


def test_a_wrong_backlash_moves_gently_and_never_past_a_position_or_speed_limit():
    load = [{"link": "table", "torque": ["0 N*m", "0 N*m", "-1 N*m"]}]
    rig = table(
        None, {"compensation.drives.axis.backlash": "2 deg", "loads": load, "drives.axis.max_position": "1 rad"}
    )
    sim = hil.Simulator(rig, history=8)
    with Controller(rig, sim) as machine:
        machine.sleep(0.6)
        assert sim.truth.q == pytest.approx(math.radians(1), abs=1e-4)
        assert np.abs(sim.history.qd).max() < math.radians(5)
        machine.move(1.0)
        machine.wait()
    assert sim.history.q.max() < 1.0 + math.radians(0.02)
    assert sim.history.qd.max() < 1.03 * rig.drives[0].max_speed


def test_a_program_that_takes_over_a_held_load_does_not_lift_it_again():
    load = [{"link": "table", "torque": ["0 N*m", "0 N*m", "-1 N*m"]}]
    rig = with_everything({"control.on_exit": "hold", "loads": load})
    sim, ends = hil.Simulator(rig), []
    for _ in range(3):
        with Controller(rig, sim) as machine:
            assert machine.sleep(0.6).q == pytest.approx(sim.truth.q, abs=1e-4)
            ends.append(sim.truth.q)
    assert np.ptp(ends) < 1e-4  # the lead is 1.4e-3


def stopping_time(rig):
    with Controller(rig, hil.Simulator(rig)) as machine:
        machine.rate(1.0, 5.0, drives=True)
        start = machine.sleep(0.6).time
        machine.emergency_stop()
        while (state := machine.step()).phase != Phase.FAULTED:
            pass
        assert state.qd_ref == 0
        return state.time - start


def test_shaping_delays_an_emergency_stop_by_one_period():
    assert stopping_time(with_everything()) - stopping_time(table()) == pytest.approx(0.2, abs=0.003)


@pytest.mark.parametrize("stall", [0.008, 0.05])
def test_nothing_jumps_after_a_stall_a_recovery_or_switching_off_and_on(stall):
    rig = with_everything()
    sim = hil.Simulator(rig, history=8)
    with Controller(rig, sim) as machine:
        machine.move(1.5)
        sim.inject(events.StallHost(at=0.4, duration=stall))
        assert machine.wait().q_ref == 1.5
        assert np.abs(machine.history()["error"]).max() < math.radians(0.5)
        for interrupt, resume in ((machine.emergency_stop, machine.recover), (machine.disable, machine.enable)):
            machine.sleep(0.3)
            before = sim.truth.q
            interrupt()
            resume()
            machine.sleep(0.4)
            assert sim.truth.q == pytest.approx(before, abs=math.radians(0.1))  # the backlash


@pytest.mark.parametrize(
    ("event", "codes"),
    [
        (events.FreezeEncoder("axis", at=0.4), {FaultCode.STALLED}),
        (events.JumpEncoder("axis", by=2.0, at=0.4), {FaultCode.FEEDBACK_IMPLAUSIBLE}),
        (events.Jam("axis", at=0.4), {FaultCode.STALLED, FaultCode.FOLLOWING_ERROR}),
    ],
)
def test_the_guards_still_trip(event, codes):
    rig = with_everything()
    sim = hil.Simulator(rig)
    with Controller(rig, sim) as machine:
        machine.move(2.0)
        sim.inject(event)
        with pytest.raises(Fault) as caught:
            machine.wait()
    assert caught.value.code in codes


def test_learning_stays_within_its_bound_when_it_cannot_succeed():
    learning = {"learning": {"cycle": "10 deg", "gain": 1.0, "cutoff": "400 Hz"}, "max_effort": 0.1}
    rig = table({"torque_noise": "50 mN*m"}, {"compensation.drives.axis": learning})
    sim = hil.Simulator(rig)
    with Controller(rig, sim) as machine:
        machine.rate(0.5, 5.0, drives=True)
        sim.inject(events.Push("axis", effort=2.0, frequency=7.0))
        machine.sleep(4.0)
        assert np.abs(machine.history(3.5)["feedforward"]).max() == pytest.approx(0.1 * 0.5 * 20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shaping": [{"frequency": "0.5 Hz"}]}, "delay every stop"),
        ({"shaping": [{"frequency": "300 Hz"}]}, "quarter of control.rate"),
        ({"drives.axes.backlash": "1 deg"}, "'axes' is unknown"),
        ({"drives.all.backlash": "3 deg"}, "quarter of max_following_error"),
        ({"drives.axis.backlash": "1 mm"}, "backlash"),
        ({"drives.axis.cogging": [{"amplitude": "5 N*m", "order": 12}]}, "over max_effort"),
        ({"drives.axis.cogging": [{"amplitude": "5 mN*m", "order": 1.5}]}, "whole numbers"),
        ({"drives.axis.encoder_error": [{"amplitude": "1 deg", "order": 20}]}, "changes the speed"),
        ({"drives.axis.breakaway_friction": "1 N*m"}, "give both"),
        ({"drives.axis.learning.gain": 1.5}, "gain"),
    ],
)
def test_bad_values_are_refused(changes, message):
    with pytest.raises(FileError, match=message):
        table(None, {f"compensation.{key}": value for key, value in changes.items()})


def test_what_a_device_cannot_do_is_refused():
    rig = table({"encoder": "incremental"}, {"compensation.drives.axis": COGGING})
    with pytest.raises(FileError, match="incremental"):
        Controller(rig, hil.Simulator(rig), start=0.0).open()
    rig = gimbal("feetech", compensation__drives__all__learning={})
    with pytest.raises(FileError, match="no torque feed-forward"):
        Controller(rig, hil.Simulator(rig)).open()


@pytest.mark.parametrize("wiring", [{}, BACKWARDS], ids=["forwards", "backwards"])
def test_the_maps_are_found_from_a_recording(tmp_path, wiring):
    rig = table(COGGING | ECCENTRICITY | {"friction": "0.1 N*m", "torque_noise": "2 mN*m"}, wiring)
    record_passes(rig, tmp_path / "run.mcap", (0.2, 2.0))
    maps, true = fit_maps(rig, tmp_path / "run.mcap"), rig.simulated_drives[0]
    for (found,), (wanted,) in ((maps.cogging["axis"], true.cogging), (maps.encoder_error["axis"], true.encoder_error)):
        assert (found.order, found.amplitude) == pytest.approx((wanted.order, wanted.amplitude), rel=0.05)
        assert found.phase == pytest.approx(wanted.phase, abs=0.1)
    assert sweep_error(maps.rig, 0.4) < sweep_error(rig, 0.4) / 5


def test_a_recording_without_steady_passes_is_refused(tmp_path):
    rig = table()
    with Controller(rig, hil.Simulator(rig), record=tmp_path / "run.mcap") as machine:
        machine.move(0.3)
        machine.wait()
    with pytest.raises(InputError, match="0 passes at a constant speed"):
        fit_maps(rig, tmp_path / "run.mcap")
