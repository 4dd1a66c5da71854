"""The loads and the estimates that the loop publishes, against the simulator's truth."""

import math

import numpy as np
import pytest

import hil.world
import rtkin
from hil.events import Delay, Drop, Push
from rtkin import Fault, FaultCode, Phase, Rig
from rtkin.estimation import excitation
from tests.support.paths import EXAMPLES
from tests.support.payloads import TRUE_SCALE, errors, heavier, uncertain_gimbal
from tests.support.rigs import SCAN, gimbal

CAUSES = ("inertia", "velocity", "gravity", "external", "friction")


@pytest.fixture(scope="module")
def motion():
    return excitation(gimbal())


@pytest.fixture
def no_thermometers(monkeypatch):
    motor = hil.world._motor
    monkeypatch.setattr(hil.world, "_motor", lambda *arguments: motor(*arguments) | {"temperature": math.nan})


def exact_gimbal(**changes):
    friction = {"drives__all__friction": "5 mN*m", "drives__all__viscous_friction": "1 mN*m*s/rad"}
    return gimbal(simulation__mass_scale=1.0, simulation__drives__all__encoder_counts=2**20, **friction, **changes)


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def values(estimate):
    return np.array([parameter.value for parameter in estimate.parameters.values()])


def test_the_split_adds_up_and_agrees_with_the_true_motion(start, motion):
    machine, simulator = start(rig := exact_gimbal())
    machine.play(motion)
    machine.sleep(4)
    run, mechanism = machine.history(2), rig.mechanism
    np.testing.assert_allclose(
        sum(run[f"{cause}_torque"] for cause in (*CAUSES, "unexplained")), run["torque"], atol=1e-12
    )
    assert (rms(run["unexplained_torque"]) < 0.04 * rms(run["torque"])).all()

    times = machine.epoch + run["time"] - run["age"][:, 0]
    truth = simulator.history.at(times)
    qdd = (simulator.history.at(times + 1e-3).qd - simulator.history.at(times - 2e-3).qd) / 3e-3
    still, coasting = mechanism.loads(truth.q).drive, mechanism.loads(truth.q, truth.qd).drive
    moving, rotor = mechanism.loads(truth.q, truth.qd, qdd), rig.motors[0].rotor_inertia
    for name, expected in {
        "gravity_torque": still,
        "velocity_torque": coasting - still,
        "inertia_torque": moving.drive - coasting + rotor * qdd,
        "reflected_inertia": np.diagonal(mechanism.mass_matrix(truth.q), axis1=1, axis2=2) + rotor,
        "link_force": np.stack(list(moving.force.values()), axis=1),
        "link_moment": np.stack(list(moving.moment.values()), axis=1),
    }.items():
        assert np.linalg.norm(run[name] - expected) < 0.04 * np.linalg.norm(expected), name
    fast = np.abs(truth.qd) > 0.2
    np.testing.assert_allclose(run["friction_torque"][fast], (5e-3 * np.sign(truth.qd) + 1e-3 * truth.qd)[fast], 0.02)


def test_a_push_is_what_is_unexplained(start):
    machine, simulator = start(exact_gimbal(simulation__drives__all__friction="0 N*m"))
    simulator.inject(Push("y", effort=0.2))
    machine.sleep(1)
    np.testing.assert_allclose(machine.history(0.2)["unexplained_torque"].mean(axis=0), [0, -0.2, 0], atol=0.003)


def test_peak_rms_and_heat_follow_the_motor_and_only_the_heat_changes_while_it_is_off(start):
    machine, simulator = start(gimbal(motors__gimbal__thermal_time_constant="2 s"))
    simulator.inject(Push("x", effort=0.3))
    state, run = machine.sleep(3), machine.history()
    np.testing.assert_allclose(state.torque_peak, np.abs(run["torque"]).max(axis=0))
    np.testing.assert_allclose(state.torque_rms, rms(run["torque"][run["powered"] == 1]), rtol=1e-6)
    assert 25 + 75 * state.heat[0] == pytest.approx(simulator.truth.temperature[0], abs=0.3)
    assert state.heat[0] > 0.2
    machine.disable()
    off, later = machine.state, machine.sleep(2)
    np.testing.assert_allclose(later.heat, off.heat / math.e, rtol=1e-3)
    assert (later.torque_rms == off.torque_rms).all()


@pytest.mark.usefixtures("no_thermometers")
def test_the_thermal_estimate_trips_a_drive_without_a_thermometer(start):
    machine, simulator = start(
        gimbal(motors__gimbal__thermal_time_constant="2 s", simulation__drives__all__friction="0 N*m")
    )
    simulator.inject(Push("z", effort=0.8))
    with pytest.raises(Fault, match="drive z is too hot, at 100") as caught:
        machine.sleep(2)
    assert caught.value.code == FaultCode.OVERHEATED
    assert caught.value.time == pytest.approx(2 * math.log(4 / 3), abs=0.05)  # twice the rated torque
    assert any("no temperature from drive x, y, z: the thermal estimate" in note for note in machine.status.notes)


@pytest.mark.usefixtures("no_thermometers")
def test_the_user_is_told_when_nothing_guards_against_heat(start):
    machine, _ = start(gimbal(motors__gimbal__rated_torque=None))
    assert np.isnan(machine.sleep(0.1).heat).all()
    assert any("drive x, y, z, so nothing guards" in note for note in machine.status.notes)


@pytest.mark.parametrize("noise", [8, 24], ids=["2% of the rated torque", "2% of the peak torque"])
def test_ten_seconds_of_excitation_give_the_payload_within_three_percent(start, motion, noise):
    machine, _ = start(rig := uncertain_gimbal(noise))
    assert len(machine.estimate.unrevealed) == len(machine.estimate.parameters)
    machine.play(motion)
    machine.sleep(10)
    estimate = machine.estimate
    assert max(errors(estimate, rig)) < 0.03
    np.testing.assert_allclose(estimate.principal_moments, TRUE_SCALE * np.array([1e-3, 1.5e-3, 2e-3]), rtol=0.03)
    assert estimate.unrevealed == ["mass"]
    truths = {"friction_x": 5e-3, "viscous_friction_z": 1e-3, "mass_offset_z": 5.5e-3, "inertia_zz": 2.20275e-3}
    for name, truth in truths.items():
        assert abs(estimate.parameters[name].value - truth) < 3 * estimate.parameters[name].sigma, name
    assert estimate.parameters["inertia_zz"].sigma < 0.02 * truths["inertia_zz"]


def test_a_change_of_the_payload_is_followed_within_two_seconds(start, motion):
    machine, simulator = start(rig := uncertain_gimbal())
    machine.play(motion)
    machine.sleep(6)
    assert max(errors(machine.estimate, rig)) < 0.03
    simulator.inject(heavier(rig, 0.3))
    machine.sleep(2)
    assert max(errors(machine.estimate, rig, 1.3)) < 0.03


def test_a_minute_at_rest_and_a_slow_scan_leave_the_estimate_alone(start, motion):
    machine, _ = start(rig := uncertain_gimbal(simulation__drives__all__encoder_noise="0.005 deg"))
    machine.play(motion)
    machine.wait()
    machine.move([0.3, -0.2, 0.1], drives=True)
    machine.wait()
    machine.sleep(0.2)
    before = machine.estimate
    machine.sleep(60)
    np.testing.assert_allclose(values(machine.estimate), values(before), rtol=0.01)
    assert machine.estimate.parameters["inertia_xx"].sigma == pytest.approx(before.parameters["inertia_xx"].sigma, 0.01)
    for direction in (1, -1, 1, -1):
        machine.rate([0, 0, 0.08 * direction], 8, drives=True)
        machine.sleep(8)
    assert max(errors(machine.estimate, rig)) < 0.03
    assert machine.estimate.unrevealed == ["mass"]


def test_turning_about_one_axis_reveals_only_that_moment(start):
    machine, _ = start(uncertain_gimbal())
    times = np.arange(401) / 100
    swing = 0.4 * np.sin(np.pi * times / 4) ** 4 * np.sin(8 * times)
    machine.play(rtkin.Trajectory.from_drives(machine.rig, times, np.outer(swing, [0, 0, 1])))
    machine.wait()
    hidden = set(machine.estimate.unrevealed)
    assert {"mass", "mass_offset_z", "inertia_xx", "inertia_yy", "friction_x", "friction_y"} <= hidden
    assert not {"inertia_zz", "friction_z"} & hidden


def test_lost_and_late_samples_do_not_spoil_the_estimate(start, motion):
    machine, simulator = start(rig := uncertain_gimbal(control__feedback_timeout="100 ms"))
    simulator.inject(Drop(probability=0.1), Delay(0.003, probability=0.02))
    simulator.inject(*(Drop(direction="to_host", at=at, duration=0.04) for at in (2, 4, 6)))
    machine.play(motion)
    machine.sleep(10)
    assert max(errors(machine.estimate, rig)) < 0.03


def test_the_loads_and_the_estimate_follow_the_true_motion_under_torque_control(start):
    @rtkin.ControlLaw
    def shake(state, _):
        t, q, qd = state.time, state.q, state.qd
        return (
            0.4 * (0.25 * math.sin(4 * t) + 0.1 * math.sin(17 * t) - q[0]) - 0.02 * qd[0],
            0.4 * (0.25 * math.sin(5 * t) + 0.1 * math.sin(14 * t) - q[1]) - 0.02 * qd[1],
            0.4 * (0.25 * math.sin(3 * t) + 0.1 * math.sin(15 * t) - q[2]) - 0.02 * qd[2],
        )

    machine, _ = start(rig := uncertain_gimbal(2))
    machine.use_law(shake)
    machine.sleep(8)
    run = machine.history(4)
    assert max(errors(machine.estimate, rig)) < 0.03
    assert (rms(run["unexplained_torque"]) < 0.6 * rms(run["torque"] - run["gravity_torque"])).all()


def test_without_torque_feedback_the_model_stands_in_and_nothing_is_learnt(start):
    machine, _ = start(Rig.load(EXAMPLES / "feetech.toml"))
    machine.move([0.5, 0.3, 0], drives=True)
    state = machine.wait()
    assert np.isnan(state.unexplained_torque).all()
    assert state.torque_peak[0] > state.torque_rms[0] > 0.01
    assert len(machine.estimate.unrevealed) == len(machine.estimate.parameters)
    assert any(note.startswith("no torque feedback from drive x, y, z") for note in machine.status.notes)


def test_the_estimate_reaches_the_feedforward_only_on_request_and_within_its_bound(start):
    def second_scan(**changes):
        machine, simulator = start(uncertain_gimbal(2, **changes))
        simulator.inject(heavier(machine.rig, 0.6))
        machine.play(SCAN)
        machine.sleep(4)
        assert machine.state.phase == Phase.ENABLED
        return machine.history(2)

    plain, adapted = second_scan(), second_scan(estimation__feedforward=True)
    bounded = second_scan(estimation__feedforward=True, estimation__max_feedforward=0.01)
    quantisation = math.tau / 2**14 / math.sqrt(12)
    assert rms(plain["error"].ravel()) > 2 * quantisation
    assert rms(adapted["error"].ravel()) < 1.1 * quantisation
    assert np.abs(adapted["feedforward"] - plain["feedforward"]).max() > 0.03
    assert np.abs(bounded["feedforward"] - plain["feedforward"]).max() == pytest.approx(0.01 * 1.2)
