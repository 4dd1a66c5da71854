"""A drive keeps within max_speed after a jam, a push or a false reading. Without a host, it stops within its range."""

import numpy as np
import pytest

import hil
from benchmarks.fault_campaign import caused_by_drives
from hil import events
from rtkin import Controller, Fault, FaultCode, Limiting
from tests.support import rigs


def cruising(start, protocol, **changes):
    """Drive x at max_speed, near the start of a long move."""
    machine, simulator = start(rigs.gimbal(protocol, simulation__brakes="until_enabled", **changes))
    machine.move(np.radians([-70, 0, 0]), drives=True)
    machine.wait()
    machine.move(np.radians([70, 0, 0]), drives=True)
    for _ in range(1000):
        if machine.step().qd_ref[0] > 0.99 * machine.rig.drives[0].max_speed:
            return machine, simulator
    raise AssertionError("the move never reaches max_speed")


def highest_speed(machine, simulator, since):
    """To which a drive has pushed its joint, as a share of max_speed."""
    return caused_by_drives(machine.rig, simulator.history[simulator.history.time >= since])[0]


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
def test_after_a_short_jam_at_full_speed(start, protocol):
    speed = {"native": 300, "moteus": 300, "dynamixel": 250, "feetech": 150}[protocol]
    encoder = {"simulation__drives__all__encoder_counts": 2**16} if protocol == "native" else {}
    machine, simulator = cruising(start, protocol, drives__all__max_speed=f"{speed} deg/s", **encoder)
    # A moteus gets no torque in the second cycle of a jam, so a jam that reaches into it ends in a following error.
    simulator.inject(events.Jam("x", duration=0.002 if protocol == "moteus" else 0.003))
    since = simulator.truth.time
    machine.wait()
    assert 0.98 < highest_speed(machine, simulator, since) < 1.05


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
def test_the_speed_limit_leaves_torque_for_a_load_that_the_model_lacks(start, protocol):
    machine, simulator = cruising(start, protocol, drives__all__max_speed="150 deg/s")
    simulator.inject(events.Push("x", effort=-0.1 * machine.rig.torque_limits[0]))
    machine.wait()
    assert np.degrees(np.abs(machine.history(1)["error"][:, 0]).max()) < 3.5


def test_a_native_drive_returns_within_its_limit_with_the_host_gone():
    rig = rigs.example("crank_rocker", {"control.on_exit": "hold"})
    simulator = hil.Simulator(rig, history=2)
    with Controller(rig, simulator, start=simulator.truth.q) as machine:
        held = machine.state.q
    simulator.move_by_hand(held + 1.5)
    since = simulator.truth.time
    simulator.clock.sleep(1.5)
    assert simulator.truth.q == pytest.approx(held, abs=0.01)
    assert np.abs(simulator.history.qd[simulator.history.time > since]).max() < 1.05 * rig.drives[0].max_speed


def test_a_feetech_that_restarts_under_its_speed_limit_is_noticed(start):
    machine, simulator = cruising(start, "feetech")
    simulator.inject(events.Reset())
    with pytest.raises(Fault) as caught:
        machine.sleep(0.02)
    assert caught.value.code == FaultCode.DRIVE_RESET


@pytest.mark.parametrize("unplugged_at", [40, 60, 72])
def test_an_unplugged_moteus_stops_within_its_range(start, unplugged_at):
    machine, simulator = start(rigs.gimbal("moteus", simulation__brakes="until_enabled"))
    machine.move(np.radians([0, 0, 74]), drives=True)
    while machine.step().q[2] < np.radians(unplugged_at):
        pass
    simulator.inject(events.Unplug(duration=0.5))
    simulator.clock.sleep(0.4)
    assert np.degrees(simulator.history.q[:, 2].max()) < 75.5
    assert simulator.truth.enabled.all()


@pytest.mark.parametrize(
    ("protocol", "speed"), [("native", 300), ("dynamixel", 250), ("feetech", 150), ("feetech", 50)]
)
def test_a_frozen_encoder_at_full_speed(start, protocol, speed):
    machine, simulator = cruising(start, protocol, drives__all__max_speed=f"{speed} deg/s")
    machine.sleep(0.05)
    simulator.inject(events.FreezeEncoder("x"))
    since = simulator.truth.time
    with pytest.raises(Fault, match="encoder of drive x"):
        machine.wait()
    assert highest_speed(machine, simulator, since) < 1.05


@pytest.mark.parametrize("speed", [50, 150])
def test_a_feetech_whose_reading_turns_round_at_full_speed_is_released_at_once(start, speed):
    machine, simulator = cruising(start, "feetech", drives__all__max_speed=f"{speed} deg/s")
    machine.sleep(0.05)
    simulator.inject(events.ReverseEncoder("x"))
    since = simulator.truth.time
    with pytest.raises(Fault, match=r"drive x .* opposite directions"):
        machine.sleep(0.02)
    machine.step()
    assert highest_speed(machine, simulator, since) < 1.1


@pytest.mark.parametrize("protocol", ["native", "moteus"])
def test_one_step_backwards_at_full_speed_is_no_reversed_encoder(start, protocol):
    machine, simulator = cruising(start, protocol, drives__all__max_speed="400 deg/s")
    machine.sleep(0.01)
    simulator.inject(events.JumpEncoder("x", by=-2 * np.radians(400) * machine.rig.control.period))
    assert np.degrees(machine.wait().q[0]) == pytest.approx(70, abs=0.5)


@pytest.mark.parametrize("event", [events.FreezeEncoder("x"), events.ReverseEncoder("x")], ids=repr)
def test_a_moteus_pushes_on_a_false_reading_for_only_one_cycle(start, event):
    machine, simulator = cruising(start, "moteus", drives__all__max_speed="500 deg/s")
    machine.sleep(0.02)
    simulator.inject(event)
    since = simulator.truth.time
    for _ in range(25):
        machine.step()
    torque = simulator.history.torque[simulator.history.time > since, 0]
    assert (torque[:5] > 0.5 * machine.rig.torque_limits[0]).sum() <= 2  # samples of 1 ms, at 500 Hz
    assert highest_speed(machine, simulator, since) < 1.25
    assert (machine.fault.drive, list(simulator.truth.enabled)) == ("x", [False, True, True])


def slewing(start):
    """The geared antenna, which is 10% heavier than its model, with its pan at max_speed."""
    machine, simulator = start(rigs.example("antenna"))
    machine.move(np.radians([-160, 0]), drives=True)
    machine.wait()
    machine.move(np.radians([160, 80]), drives=True)
    machine.sleep(0.7)
    return machine, simulator


@pytest.mark.parametrize("effort", [-16, -7, -3, 10])
def test_a_move_leaves_room_for_the_end_of_an_outside_load(start, effort):
    machine, simulator = slewing(start)
    simulator.inject(events.Push("pan", effort=effort, duration=0.6))
    since, top = simulator.truth.time + 0.5, machine.rig.drives[0].max_speed
    pushed = machine.sleep(0.55)
    assert (pushed.limiting, pushed.qd_ref[0] < 0.99 * top) == (Limiting.TORQUE, True)
    assert pushed.qd_ref[1] / pushed.qd_ref[0] == pytest.approx(80 / 320, rel=0.02)
    assert machine.sleep(1.6).qd_ref[0] > 0.99 * top
    assert np.abs(simulator.history.qd[simulator.history.time > since, 0]).max() < 1.05 * top
    assert np.degrees(machine.wait().q) == pytest.approx([160, 80], abs=0.1)
    rigs.assert_within_limits(machine.rig, machine.history(4))


def test_the_usual_errors_of_a_model_do_not_slow_a_move(start):
    machine, _ = slewing(start)
    machine.sleep(2.5)
    assert machine.history(2.5)["qd_ref"][:, 0] == pytest.approx(machine.rig.drives[0].max_speed)
