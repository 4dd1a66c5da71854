"""Opening, enabling, recovering and closing, and users' own laws."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hil
from firmware_bridge import PortError
from hil import events
from rtkin import (
    Activity,
    Body,
    ControlLaw,
    Controller,
    Fault,
    FaultCode,
    FileError,
    FourBar,
    InputError,
    Phase,
    Rig,
    StateError,
    Trajectory,
)
from rtkin.control.connecting.wiring import Wiring
from tests.support import rigs

TILTED = np.radians([25, -30, 15])


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
def test_enabling_never_moves_the_machine_even_after_it_was_moved_by_hand(start, protocol):
    machine, simulator = start(rigs.gimbal(protocol, simulation__brakes="when_off"))
    machine.move(-TILTED, drives=True)
    machine.wait()
    machine.disable()
    simulator.inject(*(events.MoveByHand(name, to=to) for name, to in zip("xyz", TILTED, strict=True)))
    assert_allclose(machine.sleep(0.5).q, TILTED, atol=0.01)
    before = simulator.truth
    machine.enable()
    machine.sleep(0.5)
    history = simulator.history
    assert np.degrees(np.abs(history.q[history.time > before.time] - before.q).max()) < (
        0.05 if protocol == "native" else 0.5
    )


def test_commands_need_an_open_and_enabled_controller(start):
    with pytest.raises(StateError, match="with"):
        Controller(rigs.gimbal()).move(np.eye(3))
    machine, simulator = start(enable=False)
    assert machine.sleep(0.05).phase == Phase.DISABLED
    assert not simulator.history.enabled.any()
    with pytest.raises(StateError, match="enable"):
        machine.move(np.eye(3))
    machine.close()
    with pytest.raises(StateError, match="closed"):
        machine.enable()


def test_an_exception_in_the_block_ramps_to_rest_and_switches_off():
    rig = rigs.gimbal()
    simulator = hil.Simulator(rig, history=5)
    machine = Controller(rig, simulator)

    def program():
        with machine:
            machine.rate([3, 0, 0], drives=True)
            machine.sleep(0.1)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        program()
    run, truth = machine.history(), simulator.history
    rigs.assert_within_limits(rig, run)
    assert (run["phase"] == Phase.STOPPING).sum() > 20
    assert abs(truth.qd[truth.enabled[:, 0], 0][-1]) < 0.1
    assert not simulator.truth.enabled.any()


def test_a_fault_that_nobody_saw_is_raised_at_the_end_of_the_block():
    simulator = hil.Simulator(rigs.gimbal())

    def program():
        with Controller(simulator.rig, simulator) as machine:
            simulator.inject(events.Trip("y", cause="overload"))
            for _ in range(20):
                machine.step()

    with pytest.raises(Fault, match="DRIVE_FAULT: drive y .* overloaded") as caught:
        program()
    assert caught.value.telemetry["fault"][-1] == FaultCode.DRIVE_FAULT
    assert {piece.sent for piece in caught.value.traffic["main"]} == {True, False}


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
@pytest.mark.parametrize("cause", ["emergency", "trip", "reset", "watchdog"])
def test_a_fault_latches_and_recovery_resumes_nothing(start, cause, protocol):
    machine, simulator = start(rigs.gimbal(protocol, simulation__brakes="when_off"))
    machine.move([-0.9, 0, 0], drives=True, pace=0.1)
    machine.sleep(0.4)
    stall = events.StallHost(duration=2 * machine.rig.control.watchdog_time)
    event = {"trip": events.Trip("x", duration=0.01), "reset": events.Reset(), "watchdog": stall}.get(cause)
    simulator.inject(event) if event else machine.emergency_stop()
    if cause == "watchdog" and protocol == "feetech":
        machine.emergency_stop()  # these servos have none
    for call in (machine.wait, machine.enable, lambda: machine.move(np.eye(3)), lambda: machine.sleep(0.1)):
        with pytest.raises(Fault):
            call()
    end = machine.state.time + 1
    while machine.step().time < end:
        pass
    before = simulator.truth
    machine.recover()
    state, history = machine.sleep(0.5), simulator.history
    assert (state.phase, state.fault, machine.fault) == (Phase.ENABLED, FaultCode.NONE, None)
    assert np.degrees(np.abs(history.q[history.time > before.time] - before.q).max()) < (
        0.1 if protocol == "native" else 0.5
    )
    machine.move(TILTED, drives=True)
    machine.wait()
    assert_allclose(simulator.truth.q, TILTED, atol=0.02)


def test_recovery_from_holding_never_drops_the_load(start):
    machine, simulator = start(rigs.gimbal(simulation__brakes="until_enabled"))
    since = simulator.truth.time
    machine.emergency_stop()
    machine.recover()
    machine.sleep(0.1)
    assert simulator.history.enabled[simulator.history.time > since].all()


@pytest.mark.parametrize("name", ["gimbal", "dynamixel", "moteus"])
def test_recovery_survives_a_watchdog_that_expires_just_after_the_faults_are_cleared(start, name, monkeypatch):
    machine, simulator = start(rig := rigs.example(name))
    configure, delay = Wiring.configure, 2 * rig.control.watchdog_time
    monkeypatch.setattr(Wiring, "configure", lambda *arguments: (configure(*arguments), simulator.clock.sleep(delay)))
    machine.emergency_stop()
    machine.recover()
    assert machine.sleep(0.1).phase == Phase.ENABLED


@pytest.mark.parametrize("during", ["open", "recover"])
def test_an_emergency_stop_is_not_lost_while_the_devices_are_being_configured(during, monkeypatch):
    rig, configure = rigs.gimbal(), Wiring.configure
    machine = Controller(rig, hil.Simulator(rig))
    if during == "recover":
        machine.open().emergency_stop()
    with monkeypatch.context() as patch:
        patch.setattr(Wiring, "configure", lambda *arguments: (machine.emergency_stop(), configure(*arguments)))
        with pytest.raises(Fault) as raised:
            getattr(machine, during)()
    assert raised.value.code == FaultCode.EMERGENCY_STOP
    getattr(machine, during)()
    assert machine.sleep(0.01).phase == Phase.ENABLED
    machine.close()


def test_the_measured_position_does_not_jump_back_in_a_silence(start):
    machine, simulator = start(rigs.gimbal(control__feedback_timeout="250 ms"))
    machine.rate([1, 0, 0], 1, drives=True)
    machine.sleep(0.2)
    simulator.inject(events.Drop(direction="to_host", duration=0.05))
    machine.sleep(0.045)
    run = machine.history(0.045)
    assert run["age"].max() > 2 * machine.rig.control.fresh_time
    assert np.diff(run["q"][:, 0]).min() > -0.002


def test_a_machine_that_rests_outside_its_limits_can_be_brought_back(start):
    machine, simulator = start(rigs.gimbal(drives__x__max_position="30 deg", simulation__drives__x={"start": "45 deg"}))
    machine.rate([1, 0, 0], drives=True)
    assert machine.wait().q[0] == pytest.approx(np.radians(45), abs=2e-3)
    machine.move(np.eye(3), pace=0.3)
    machine.wait()
    assert_allclose(simulator.truth.q, 0, atol=2e-3)


@pytest.mark.parametrize("stall", [0.004, 0.015, 0.06])
def test_late_ticks_are_skipped_and_the_motion_goes_on(start, stall):
    machine, simulator = start()
    machine.play(rigs.SCAN)
    simulator.inject(events.StallHost(at=1.3, duration=stall))
    machine.wait()
    run, status = machine.history(), machine.status
    assert status.missed == pytest.approx(1000 * stall, abs=1)
    assert status.ticks + status.missed == round(1000 * run["time"][-1]) + 1
    assert np.diff(run["time"]).min() > 0.999e-3
    assert np.degrees(np.abs(run["error"][-2000:]).max()) < 0.06
    rigs.assert_within_limits(machine.rig, run)


def test_lockstep_runs_are_identical(start):
    runs = []
    for _ in range(2):
        machine, simulator = start()
        simulator.inject(events.Drop(probability=0.05))
        machine.move(TILTED, drives=True)
        machine.wait()
        runs.append(machine.history()["q_sampled"])
    assert_array_equal(*runs)


def test_a_wrapping_device_clock_and_sequence_lose_no_accuracy(start):
    errors = []
    for changes in ({}, {"simulation__wrap_after": "1 s"}):
        machine, _ = start(rigs.gimbal(**changes))
        machine.play(rigs.SCAN)
        machine.wait()
        errors.append(np.abs(machine.history()["error"]).max())
    assert errors[1] < 1.2 * errors[0]


def test_a_law_stepped_from_python_drives_the_torque_and_the_servos_take_over_when_it_stops(start):
    machine, simulator = start()
    machine.apply_torque(machine.state.feedforward)
    machine.move(TILTED, drives=True, pace=0.2)
    for _ in range(1200):
        state = machine.step()
        machine.apply_torque(state.feedforward + 5 * (state.q_ref - state.q) + 0.15 * (state.qd_ref - state.qd))
    assert_allclose(simulator.truth.q, TILTED, atol=0.01)
    for _ in range(30):
        machine.apply_torque(machine.step().feedforward + [0.1, 0, 0])
    assert simulator.truth.torque[0] == pytest.approx(machine.state.feedforward[0] + 0.1, abs=1e-3)
    machine.sleep(0.5)
    assert np.ptp(simulator.history.q[-200:], axis=0).max() < 2 * np.pi / 2**14  # at rest to within a count
    assert simulator.truth.q[0] > TILTED[0] + 0.02


@ControlLaw
def spring(state, parameters):
    parameters[2] += 1
    stiffness, damping, hold = parameters[0], parameters[1], state.feedforward
    return (
        hold[0] + stiffness * (state.q_ref[0] - state.q[0]) - damping * state.qd[0],
        hold[1] + stiffness * (state.q_ref[1] - state.q[1]) - damping * state.qd[1],
        hold[2] + stiffness * (state.q_ref[2] - state.q[2]) - damping * state.qd[2],
    )


def test_a_compiled_law_runs_at_every_tick_with_live_parameters(start):
    machine, simulator = start(rigs.gimbal(simulation__mass_scale=1.0, simulation__drives__all__friction="0 N*m"))
    parameters = machine.use_law(spring, [2.0, 0.1])
    simulator.inject(events.Push("z", effort=0.1))
    machine.sleep(1.0)
    assert parameters[2] == 1000
    assert simulator.truth.q[2] == pytest.approx(0.1 / 2.0, rel=0.05)
    parameters[0] = 4.0
    machine.sleep(1.0)
    assert simulator.truth.q[2] == pytest.approx(0.1 / 4.0, rel=0.05)
    machine.stop()
    assert machine.sleep(0.1).activity == Activity.HOLD
    assert parameters[2] == 2000


def test_a_law_that_gives_nan_trips_in_the_same_tick(start):
    machine, simulator = start()
    machine.use_law(spring, [np.nan, 0.1])
    assert machine.step().fault == FaultCode.NON_FINITE
    for _ in range(100):
        machine.step()
    assert np.abs(simulator.history.q).max() < 2e-3


def test_a_waiting_thread_is_released_by_an_emergency_stop_from_another(start):
    machine, _ = start()
    machine.rate([0, 0, 0], duration=1e6)
    threading.Timer(0.05, machine.emergency_stop).start()
    with pytest.raises(Fault, match="EMERGENCY_STOP"):
        machine.wait()


def test_what_cannot_work_is_refused_before_enabling(tmp_path):
    rig = rigs.gimbal(buses__main__baud=115200)
    simulator = hil.Simulator(rig, history=5)
    with pytest.raises(FileError, match=r"control.rate: .* take 6.\d+ ms; lower the rate to 16\d Hz"):
        Controller(rig, simulator).open()
    assert not simulator.history.enabled.any()
    with pytest.raises(PortError, match="nowhere"):
        Controller(rig, tmp_path / "nowhere").open()
    with pytest.raises(InputError, match="hil.Simulator"):
        Controller(rig, "sim").open()
    with pytest.raises(FileError, match="did you mean 'native'"):
        Controller(rigs.gimbal(buses__main__protocol="nativ")).open()


def test_a_command_that_a_fault_swallowed_does_not_keep_a_later_wait_waiting(start):
    machine, _ = start()
    machine.emergency_stop()
    machine.move(TILTED, drives=True)
    machine.recover()
    assert np.abs(machine.wait(timeout=1).q).max() < 1e-3


def test_a_crank_that_has_made_a_million_turns_moves_as_at_first(start):
    limits = {"max_speed": "10 rad/s", "max_acceleration": "50 rad/s^2"}
    linkage = FourBar(0.1, 0.04, 0.12, 0.08, bodies={"coupler": Body(0.2, (0.06, 0, 0), (1e-5, 2e-4, 2e-4))})
    motors, errors = {"m": {"peak_torque": "2 N*m", "rotor_inertia": "1 kg*cm^2"}}, []
    for turns in (0, 1_000_000):
        simulated = {"drives": {"all": {"start": f"{turns} turn", "encoder": "multi_turn"}}}
        machine, simulator = start(
            Rig.from_mechanism(linkage, motors=motors, drives={"all": limits}, simulation=simulated)
        )
        machine.move(turns * 2 * np.pi + 15, drives=True)
        state = machine.wait()
        assert simulator.truth.q - turns * 2 * np.pi == pytest.approx(15, abs=1e-3)
        assert state.output_ref == pytest.approx(linkage.forward(15), abs=1e-8)
        errors.append(machine.status.error_rms)
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_a_turning_output_takes_the_short_way_across_180_degrees(start):
    drag_link = FourBar(0.02, 0.06, 0.07, 0.08)
    motors = {"m": {"peak_torque": "2 N*m", "rotor_inertia": "1 kg*cm^2"}}
    limits = {"max_speed": "10 rad/s", "max_acceleration": "50 rad/s^2"}
    machine, _ = start(Rig.from_mechanism(drag_link, motors=motors, drives={"all": limits}))
    machine.move(np.radians(170))
    before = machine.wait()
    machine.move(np.radians(-170))
    assert np.degrees(machine.wait().output_ref - before.output_ref) == pytest.approx(20)
    rigs.assert_within_limits(machine.rig, machine.history())


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
def test_after_a_pause_of_the_host_the_reference_resumes_where_the_drive_has_got_to(start, protocol):
    machine, simulator = start(rigs.gimbal(protocol))
    machine.rate([1, 0, 0], duration=0.9, drives=True)
    machine.sleep(0.4)
    simulator.inject(events.StallHost(duration=0.07))
    since = simulator.truth.time
    machine.sleep(0.3)
    assert machine.status.missed > 0
    truth = simulator.history[simulator.history.time > since]
    setback = np.maximum.accumulate(truth.q[:, 0]) - truth.q[:, 0]
    assert np.degrees(setback.max()) < 0.3  # a wrong guess of what the drive did would be worth 3°
    assert truth.qd[:, 0].max() < 1.35


@pytest.mark.parametrize("protocol", ["dynamixel", "feetech"])
@pytest.mark.parametrize("pause", [0.035, 0.07])
def test_a_pause_allows_for_the_lead_that_a_servos_goal_had(start, protocol, pause):
    machine, simulator = start(rigs.gimbal(protocol))
    machine.rate([1.5, 0, 0], duration=0.6, drives=True)
    machine.sleep(0.3)
    simulator.inject(events.StallHost(duration=pause))
    while not machine.step().missed:
        pass
    assert np.degrees(abs(machine.state.q_ref[0] - simulator.truth.q[0])) < 1.5  # 2° to 4° without it


@pytest.mark.parametrize("protocol", ["native", "moteus"])
def test_a_torque_lasts_only_for_the_coasting_time_when_the_host_stalls(start, protocol):
    machine, simulator = start(rigs.gimbal(protocol))
    machine.apply_torque(machine.sleep(0.2).feedforward + [0.3, 0, 0])
    machine.step()
    simulator.inject(events.StallHost(duration=0.3))
    machine.step()
    machine.step()
    free_run = 0.3 / machine.rig.mechanism.mass_matrix([0, 0, 0])[0, 0] * machine.rig.control.coast_time
    assert free_run / 2 < np.abs(simulator.history.qd).max() < 2 * free_run


@pytest.mark.parametrize(
    "event", [events.Drop(at=1.3, duration=0.09), events.Delay(at=1.3, duration=0.002, by=0.09, direction="to_device")]
)
def test_under_a_long_feedback_timeout_a_motion_is_rejoined_after_the_bus_was_silent(start, event):
    machine, simulator = start(rigs.gimbal(control__feedback_timeout="250 ms", control__watchdog="500 ms"))
    machine.play(rigs.SCAN)
    simulator.inject(event)
    machine.wait()
    run = machine.history()
    rigs.assert_within_limits(machine.rig, run, smooth=False)
    assert np.abs(simulator.history.qd).max() < machine.rig.drives[0].max_speed * 1.05
    assert np.degrees(np.abs(run["error"][-2000:]).max()) < 0.1


def test_the_servos_are_stable_where_the_machine_is_heaviest(start):
    machine, simulator = start(rigs.gimbal(simulation__drives__all__friction="0 N*m"))
    gimbal, q = machine.rig.mechanism, np.random.default_rng(1).uniform(-1.3, 1.3, (20_000, 3))
    q = q[gimbal.margin(q) > 0.203]
    machine.move(q[np.linalg.eigvalsh(gimbal.mass_matrix(q))[:, -1].argmax()], drives=True, pace=0.2)
    machine.wait()
    simulator.inject(events.Push("x", effort=0.1, duration=0.05))
    machine.sleep(3)
    assert np.degrees(np.abs(machine.history(0.5)["error"]).max()) < 0.05


def test_a_longer_coast_carries_a_smooth_motion_through_a_pause(start):
    worst = []
    for coast in (None, "80 ms"):
        machine, simulator = start(rigs.gimbal(control__coast=coast))
        machine.play(rigs.SCAN)
        simulator.inject(events.StallHost(at=1.3, duration=0.06))
        machine.wait()
        run = machine.history()
        playing = run["activity"] == Activity.PLAY
        planned = Trajectory.load(machine.rig, rigs.SCAN).sample(run["motion_time"][playing]).position
        worst.append(np.degrees(np.abs(simulator.history.at(machine.epoch + run["time"][playing]).q - planned).max()))
    assert worst[1] < worst[0] / 4
