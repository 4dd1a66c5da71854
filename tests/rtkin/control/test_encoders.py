"""A bad encoder never makes a drive push, and a good one is never doubted. Judged by the simulator's truth."""

import numpy as np
import pytest

import hil
from benchmarks import fault_campaign
from hil import events
from rtkin import ControlLaw, Controller, Fault, FaultCode, Phase, StateError
from tests.support import machines, rigs

POSE = np.radians([10, 0, 0])


def unbraked(protocol="native", **changes):
    return rigs.gimbal(protocol, simulation__brakes="until_enabled", **changes)


def at_pose(start, rig):
    machine, simulator = start(rig)
    machine.move(POSE, drives=True, pace=0.3)
    machine.wait()
    return machine, simulator


def travel_while_on(simulator, since, drive=0):
    truth = simulator.history[simulator.history.time >= since]
    q, enabled = (values.reshape(len(truth.time), -1)[:, drive] for values in (truth.q, truth.enabled))
    return np.degrees(np.abs(q[enabled] - q[0]).max(initial=0))


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
@pytest.mark.parametrize("speed", [0, fault_campaign.SIDEREAL, 0.01])
def test_a_frozen_encoder_is_found_before_the_joint_has_gone_far(start, protocol, speed):
    machine, simulator = at_pose(start, unbraked(protocol))
    machine.rate([speed, 0, 0], 10, drives=True)
    machine.sleep(0.3)
    simulator.inject(events.FreezeEncoder("x"))
    since = simulator.truth.time
    with pytest.raises(Fault, match="encoder of drive x") as caught:
        machine.sleep(3)
    for _ in range(round(0.1 * machine.rig.control.rate)):
        machine.step()
    assert (caught.value.code, caught.value.drive) == (FaultCode.STALLED, "x")
    assert travel_while_on(simulator, since) < (4 if protocol == "feetech" else 2.5)
    assert list(simulator.truth.enabled) == [False, True, True]


@pytest.mark.parametrize(
    "event", [events.FreezeEncoder("x"), events.ReverseEncoder("x"), events.JumpEncoder("x", by=0.6)], ids=repr
)
def test_a_native_drive_finds_it_with_the_host_gone(event):
    rig = unbraked(control__on_exit="hold")
    simulator = hil.Simulator(rig, history=5)
    with Controller(rig, simulator) as machine:
        machine.move(POSE, drives=True)
        machine.wait()
    simulator.clock.sleep(0.5)
    simulator.inject(event)
    since = simulator.truth.time
    simulator.clock.sleep(2)
    assert travel_while_on(simulator, since) < 4
    assert list(simulator.truth.enabled) == [False, True, True]


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
@pytest.mark.parametrize("ramp", [0, 1])
def test_stiction_and_a_steady_load_do_not_trip_it(start, protocol, ramp):
    limit = rigs.gimbal(protocol).torque_limits[0]
    friction, load = (0.1 * limit, 0.2 * limit) if protocol in ("dynamixel", "feetech") else (0.3 * limit, 0.5 * limit)
    machine, simulator = at_pose(start, unbraked(protocol, simulation__drives__all__friction=f"{friction} N*m"))
    simulator.inject(*(events.Push("x", effort=load / 20, at=ramp * k / 20) for k in range(20)))
    machine.sleep(2.5)
    machine.rate([fault_campaign.SIDEREAL, 0.003, -0.003], 2, drives=True)
    machine.sleep(2)
    assert np.degrees(np.abs(simulator.truth.q - machine.state.q_ref).max()) < 3


@pytest.mark.parametrize("protocol", ["native", "moteus"])
@pytest.mark.parametrize("duration", [0.004, 0.008, 0.012, 0.016])
def test_a_knock_beyond_the_torque_limit_is_not_taken_for_a_reversed_encoder(start, protocol, duration):
    machine, simulator = at_pose(start, unbraked(protocol))
    simulator.inject(events.Push("x", effort=2.0, duration=duration))
    for _ in range(300):
        machine.step()
    assert machine.fault is None or "off its reference" in machine.fault.explanation
    assert simulator.truth.enabled.all()


@pytest.mark.parametrize(
    ("motion", "seed"),
    [("rest", 200005), ("rest", 200031), ("fast", 2841), ("fast", 100032), ("fast", 200005), ("fast", 300056)],
)
def test_a_sudden_load_on_a_light_screw_is_not_taken_for_a_runaway(motion, seed):
    """Each seed starts or ends the load at another phase of the test, which would add the motor's torque to it."""
    outcome = fault_campaign.run("screw_rocker", motion, "Push", seed)
    assert abs(outcome.event.effort) > 200
    assert not outcome.problems, str(outcome)


@pytest.mark.parametrize(
    ("name", "kind", "seed"),
    [
        ("gimbal", "FreezeEncoder", 200000),  # the falling joint overloads another drive, which looks reversed
        ("gimbal", "Jam", 1005295),  # the collision throws another joint back at its own speed
        ("gimbal", "Heat", 200035),  # it knocks another at a singularity
        ("gimbal", "MoveByHand", 200043),  # it locks another, and the board does not know why it is off
        ("moteus", "JumpEncoder", 200037),  # it locks another that is still moving
        ("moteus", "ReverseEncoder", 200035),  # it knocks another so hard that the reading seems to jump
    ],
)
def test_a_falling_joint_does_not_take_another_drive_with_it(name, kind, seed):
    outcome = fault_campaign.run(name, "fast", kind, seed)
    assert outcome.fault
    assert not outcome.problems, str(outcome)


@pytest.mark.parametrize("protocol", ["native", "moteus"])
def test_a_second_reversed_encoder_is_found_too(start, protocol):
    machine, simulator = start(unbraked(protocol))
    simulator.inject(events.ReverseEncoder("x"), events.ReverseEncoder("y"))
    machine.rate([0.02, 0.01, 0], 3, drives=True)
    for _ in range(round(machine.rig.control.rate)):
        machine.step()
    assert not simulator.truth.enabled[:2].any()
    assert fault_campaign.caused_by_drives(machine.rig, simulator.history)[0] < 1


def test_a_frozen_encoder_on_the_joint_does_not_let_the_motor_creep_on(start):
    machine, simulator = start(machines.crank(ratio=10, encoder={"id": 9}))
    machine.move(0.3, drives=True)
    machine.wait()
    simulator.inject(events.FreezeEncoder("crank"))
    since = simulator.truth.time
    machine.move(0.31, drives=True)
    with pytest.raises(Fault, match="encoder of drive crank"):
        machine.sleep(3)
    assert travel_while_on(simulator, since) < 7


def test_only_a_hot_motor_gives_way(start):
    machine, simulator = start(unbraked(motors__gimbal__max_temperature="60 degC"), plant=unbraked())
    simulator.inject(events.Heat("x", to=70), events.Push(effort=0.1, at=0.1))
    for _ in range(500):
        machine.step()
    assert machine.fault.code == FaultCode.OVERHEATED
    assert simulator.truth.q[0] > 0.02
    assert np.abs(simulator.truth.q[1:]).max() < 0.002


def jumped(start, protocol="native"):
    machine, simulator = at_pose(start, rigs.gimbal(protocol))
    simulator.inject(events.JumpEncoder("x", by=np.radians(34)))
    with pytest.raises(Fault, match="jumped"):
        machine.sleep(0.1)
    return machine, simulator


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
def test_after_a_jump_recovery_needs_the_position(start, protocol):
    machine, simulator = jumped(start, protocol)
    with pytest.raises(StateError, match=r"drive x has jumped by 3\d.*recover\(start\)"):
        machine.recover()
    assert (machine.step().phase, list(simulator.truth.enabled)) == (Phase.FAULTED, [False, True, True])
    with pytest.warns(UserWarning, match="more than the stated position"):
        machine.recover(simulator.truth.q)
    assert machines.visit(machine, simulator, np.radians([-20, 10, 0])) < 0.01


def test_a_reading_that_has_jumped_back_is_believed_again(start):
    machine, simulator = jumped(start)
    simulator.clear()
    machine.recover()
    assert machines.visit(machine, simulator, np.zeros(3)) < 0.001


def test_recovery_tests_an_encoder_that_is_still_frozen_at_once(start):
    machine, simulator = at_pose(start, rigs.gimbal("dynamixel"))
    simulator.inject(events.FreezeEncoder("x"))
    with pytest.raises(Fault):
        machine.sleep(3)
    machine.recover()
    with pytest.raises(Fault, match="encoder of drive x"):
        machine.sleep(0.5)


def test_the_campaign_has_every_event():
    assert sorted(fault_campaign.EVENTS) == sorted(events.__all__)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(fault_campaign.EVENTS)))
def test_a_part_of_the_fault_campaign(seed, kind):
    for k, name in enumerate(fault_campaign.RIGS[:4]):
        outcome = fault_campaign.run(name, fault_campaign.MOTIONS[(seed + k) % 4], kind, seed)
        assert not outcome.problems, str(outcome)


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
def test_a_reversed_encoder_is_named_before_the_joint_has_gone_far(start, protocol):
    machine, simulator = at_pose(start, unbraked(protocol))
    simulator.inject(events.ReverseEncoder("x"))
    since = simulator.truth.time
    machine.rate([0.02, 0, 0], 3, drives=True)
    with pytest.raises(Fault, match=r"drive x .* opposite directions"):
        machine.sleep(3)
    machine.step()
    assert travel_while_on(simulator, since) < 5


@ControlLaw
def tracking(state, gains):
    q, qd, ff = state.q, state.qd, state.feedforward
    return (
        ff[0] + gains[0] * (state.q_ref[0] + gains[2] * (state.time - gains[3]) - q[0]) - gains[1] * qd[0],
        ff[1] + gains[0] * (state.q_ref[1] - q[1]) - gains[1] * qd[1],
        ff[2] + gains[0] * (state.q_ref[2] - q[2]) - gains[1] * qd[2],
    )


@pytest.mark.parametrize("protocol", ["native", "moteus"])
@pytest.mark.parametrize("speed", [0.05, 1.5])
def test_a_frozen_encoder_is_found_under_a_control_law(start, protocol, speed):
    machine, simulator = at_pose(start, unbraked(protocol))
    machine.use_law(tracking, [5, 0.1, speed, machine.state.time])
    machine.sleep(0.3)
    simulator.inject(events.FreezeEncoder("x"))
    since = simulator.truth.time
    with pytest.raises(Fault, match="encoder of drive x"):
        machine.sleep(1)
    machine.step()
    assert travel_while_on(simulator, since) < 10
    assert not simulator.truth.enabled[0]


@pytest.mark.parametrize("protocol", ["native", "moteus"])
def test_a_control_law_may_press_against_an_end_stop(start, protocol):
    machine, simulator = at_pose(start, unbraked(protocol, simulation__drives__x__max_stop="12 deg"))
    machine.use_law(tracking, [2, 0.1, 0.2, machine.state.time])
    machine.sleep(1.5)
    assert np.degrees(simulator.truth.q[0]) == pytest.approx(12, abs=0.3)
    assert simulator.history.torque[-500:, 0].min() > 0.3  # steadily, with no more pulses
