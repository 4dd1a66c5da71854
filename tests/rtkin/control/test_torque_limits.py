"""Every legal command is one that the motors can follow, on a heavier machine without brakes."""

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from numpy.testing import assert_allclose

from rtkin import Activity, LimitError, Limiting, Trajectory
from tests.support import rigs
from tests.support.sequences import KINDS, PAUSES, Trial, available_torque, problems

UNBALANCED = {"bodies.platform.com": ["0 mm", "0 mm", "100 mm"], "drives.all.max_torque": "0.5 N*m"}
"""The weight takes 0.49 N m times the sine of the tilt about X."""


@pytest.fixture
def trial():
    opened = []

    def make(name="gimbal", changes=None):
        opened.append(Trial(name, changes))
        return opened[-1], opened[-1].machine

    yield make
    for each in opened:
        each.close()


class Commands(RuleBasedStateMachine):
    @initialize(name=st.sampled_from(["gimbal", "gimbal", "moteus", "dynamixel", "feetech", "press"]))
    def open(self, name):
        self.trial = Trial(name)

    @rule(kind=st.sampled_from(KINDS), pause=st.sampled_from(PAUSES), seed=st.integers(0, 2**32))
    def command(self, kind, pause, seed):
        self.trial.command(kind, pause, np.random.default_rng(seed))

    def teardown(self):
        if hasattr(self, "trial"):
            try:
                assert not problems(self.trial.judge())
            finally:
                self.trial.close()


TestCommands = Commands.TestCase
TestCommands.settings = settings(max_examples=60, stateful_step_count=10, phases=[Phase.generate])


def test_a_move_that_turns_near_the_margin_arrives_within_the_torque(trial):
    run, machine = trial()
    machine.move(np.radians([0, 0, 40]), drives=True)
    machine.sleep(0.1)
    machine.move(np.radians([50, 70, -40]), drives=True)
    machine.wait()
    assert_allclose(np.degrees(run.simulator.truth.q), [50, 70, -40], atol=0.1)
    assert Limiting.TORQUE in machine.history()["limiting"]
    assert not problems(run.judge())


def test_a_light_move_is_not_slowed_and_names_no_limit(trial):
    lasted = []
    for changes in ({}, {"motors.gimbal.peak_torque": "100 N*m", "motors.gimbal.stall_torque": "1000 N*m"}):
        _, machine = trial(changes=changes)
        machine.move(np.radians([30, -20, 15]), drives=True)
        machine.wait()
        assert not machine.history()["limiting"].any()
        lasted.append((machine.history()["activity"] == Activity.MOVE).sum())
    assert lasted[0] == lasted[1]


@pytest.mark.parametrize("command", ["move", "stream", "rate"])
def test_a_weak_motor_is_used_nearly_in_full_whatever_the_rig_allows(trial, command):
    run, machine = trial(changes={"drives.all.max_torque": "0.3 N*m", "drives.all.max_acceleration": "60000 deg/s^2"})
    for _ in range(30):
        getattr(machine, command)([8, 0, 0] if command == "rate" else [0.9, 0, 0], drives=True)
        machine.sleep(0.02)
    assert machine.history()["q_ref"][:, 0].max() > 0.89
    assert Limiting.TORQUE in machine.history()["limiting"]
    figures = run.judge()
    assert figures.torque > 0.75
    assert not problems(figures)


def test_a_stream_that_steps_does_not_overshoot(trial):
    _, machine = trial()
    for target in np.radians([[38, 38, 38], [-60, 55, 0], [60, -50, 20]]):
        began, start = machine.state.time, machine.state.q_ref
        for _ in range(30):
            machine.stream(target, drives=True)
            machine.sleep(0.02)
        q = machine.history(machine.state.time - began)["q_ref"]
        assert ((q - target) * np.sign(target - start)).max() < 1e-4
        assert_allclose(q[-1], target, atol=1e-4)


def test_a_press_slows_for_its_stroke_and_speeds_up_again(trial):
    run, machine = trial("press")
    machine.rate(np.radians(1200), 1.5, drives=True)
    speeds = machine.sleep(1.4) and np.degrees(machine.history(0.8)["qd_ref"])
    assert speeds.max() > 1100
    assert 600 < speeds.min() < 900
    assert not problems(run.judge())


def test_a_rate_beyond_the_motors_speed_keeps_a_reserve(trial):
    run, machine = trial(
        "crank_rocker", {"drives.crank.max_speed": "3000 deg/s", "simulation.drives.all.friction": "0.1 N*m"}
    )
    machine.rate(np.radians(3000), 2.5, drives=True)
    assert machine.sleep(2).limiting == Limiting.TORQUE
    assert 900 < np.degrees(machine.history()["qd_ref"].max()) < 0.96 * 1800
    assert not problems(run.judge())


def test_a_pose_that_cannot_be_held_is_refused_and_a_rate_stops_before_it(trial):
    run, machine = trial(changes=UNBALANCED)
    for command in (machine.move, machine.stream):
        with pytest.raises(LimitError, match=r"needs \d+% of the torque of drive x at rest"):
            command(np.radians([70, 0, 0]), drives=True)
    machine.rate([2, 0, 0], 3, drives=True)
    assert machine.sleep(2.5).limiting == Limiting.TORQUE
    assert 35 < np.degrees(run.simulator.truth.q[0]) < 60
    machine.move([0, 0, 0], drives=True)
    assert_allclose(machine.wait(timeout=10).q_ref, 0)
    assert not problems(run.judge())


def test_a_machine_that_starts_beyond_the_reserve_can_leave(trial):
    run, machine = trial(changes=UNBALANCED | {"control.torque_reserve": 0.4})
    machine.disable()
    run.simulator.move_by_hand(np.radians([45, 0, 0]))
    machine.enable()
    with pytest.raises(LimitError, match="at rest"):
        machine.move(np.radians([55, 0, 0]), drives=True)
    machine.move([0, 0, 0], drives=True)
    assert_allclose(machine.wait(timeout=10).q_ref, 0)


def test_a_trajectory_that_needs_too_much_is_refused_with_advice_that_works(trial):
    run, machine = trial(changes={"drives.all.max_torque": "0.15 N*m"})
    swing = Trajectory.from_drives(machine.rig, [0, 0.22, 0.44], np.radians([[0, 0, 0], [30, 0, 0], [0, 0, 0]]))
    with pytest.raises(LimitError, match=r"needs \d+% of the torque of drive x") as refusal:
        machine.play(swing)
    assert np.ptp(machine.history()["q_ref"][-250:], axis=0).max() == 0
    machine.play(swing.slowed(float(str(refusal.value).split()[-3])))
    machine.wait()
    assert 0.8 < run.judge().torque < 0.87


@pytest.mark.parametrize("when", [0.05, 0.15, 0.25, 0.35, 0.5])
def test_stopping_a_trajectory_near_the_margin_keeps_the_torque(trial, when):
    run, machine = trial()
    stops = np.radians([[0, 0, 0], [50, 70, -40]])
    machine.play(Trajectory.from_waypoints(machine.rig, stops, drives=True, torque_share=0.85))
    while not machine.step().motion_time >= when and machine.state.activity != Activity.HOLD:
        pass
    machine.stop()
    assert machine.sleep(0.02).activity == Activity.HOLD
    assert not problems(run.judge())


def test_a_rate_stops_inside_the_limit_but_a_target_may_lie_on_it(trial):
    run, machine = trial()
    machine.rate([12, 0, 0], 1, drives=True)
    assert np.degrees(machine.wait().q_ref[0]) == pytest.approx(74.5, abs=0.05)
    assert run.judge().past < 0
    machine.move(np.radians([75, 0, 0]), drives=True)
    assert machine.wait().q_ref[0] == np.radians(75)


def test_the_true_torque_stays_under_the_motors_line(trial):
    run, machine = trial(
        changes={"motors.gimbal.no_load_speed": "100 rpm", "simulation.drives.all.encoder_counts": 2**22}
    )
    machine.rate([12, 0, 0], 1, drives=True)
    machine.wait()
    truth = run.simulator.history
    assert 0.5 < (np.abs(truth.torque) / available_torque(machine.rig, truth.qd, truth.torque)).max() < 0.99
    rigs.assert_within_limits(machine.rig, machine.history())


def test_a_press_that_is_too_weak_for_its_stroke_stops_before_it(trial):
    run, machine = trial("press", {"drives.crank.max_torque": "0.6 N*m"})
    with pytest.raises(LimitError, match="however slowly"):
        machine.move(np.radians(400), drives=True)
    machine.rate(10, 3, drives=True)
    before, after = machine.sleep(2), machine.sleep(0.5)
    assert (after.limiting, after.q_ref) == (Limiting.TORQUE, pytest.approx(before.q_ref, abs=1e-4))
    assert 295 < np.degrees(run.simulator.truth.q) % 360 < 315
    assert not problems(run.judge())


def test_a_press_that_is_just_strong_enough_is_slowed_only_in_its_stroke(trial):
    run, machine = trial("press", {"drives.crank.max_torque": "0.93 N*m"})
    machine.move(np.radians(500), drives=True)
    assert machine.wait().time < 1.8
    assert not problems(run.judge())


@pytest.mark.parametrize("target", [-10, -90])
def test_a_press_starts_from_rest_in_its_stroke_without_a_bump(trial, target):
    """At rest the servo's integral winds up against the work, which the feed-forward supplies once the crank moves."""
    run, machine = trial("press")
    machine.move(np.radians(-70), drives=True)
    machine.wait()
    machine.move(np.radians(-42), drives=True, pace=0.5)
    machine.wait()
    assert machine.sleep(1.0).torque > 5.0
    run.judge()
    machine.move(np.radians(target), drives=True)
    machine.wait()
    assert run.judge().error < 0.6
