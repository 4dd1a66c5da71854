"""Bus servos under a load, with no brakes: releasing one, leaving them holding, and taking them over."""

import numpy as np
import pytest

import firmware_bridge as fb
import hil
from firmware_bridge import Mode
from firmware_bridge.drivers import dynamixel
from hil import events
from tests.support.vendor_bench import VENDORS, Bus, example, exchange

LOAD = 0.4  # N m


def loaded(protocol):
    """The first servo holds against a steady push, and is fed forward only half of it."""
    bus = Bus(example(protocol, {"simulation.brakes": "until_enabled"}), max_acceleration=50)
    bus.run(0.05)
    bus.sim.inject(events.Push("x", effort=-LOAD))
    bus.run(0.5, torque=LOAD / 2)
    return bus


def since(simulator, time):
    return simulator.history[simulator.history.time > time]


@pytest.mark.parametrize("protocol", VENDORS)
def test_one_servo_is_released_while_the_others_hold(protocol):
    bus = loaded(protocol)
    start = bus.sim.truth
    seen = bus.run(0.3, [Mode.POSITION, Mode.POSITION, Mode.OFF], torque=LOAD / 2)
    assert list(bus.sim.truth.enabled) == list(seen["enabled"][-1]) == [True, True, False]
    assert not seen["fault"].any()
    assert np.abs(since(bus.sim, start.time).q[:, :2] - start.q[:2]).max() < 0.002


@pytest.mark.parametrize("protocol", VENDORS)
def test_servos_are_left_holding_and_taken_over_without_a_step(protocol):
    bus = loaded(protocol)
    start = bus.sim.truth
    bus.link.leave_holding()
    bus.link.close()
    bus.sim.clock.sleep(3)
    with fb.open_link(protocol, bus.sim.open_port(), bus.sim.clock, [1, 2, 3]) as link:
        assert not link.read()["fault"].any()
    later = Bus(bus.sim)
    assert np.abs(since(bus.sim, start.time).q - start.q).max() < 0.002
    # Its setpoint is where the shaft has sagged to, and it feeds nothing forward: the shaft sinks, but slowly.
    assert not later.run(0.5)["fault"].any()
    after = since(bus.sim, start.time)
    assert after.enabled.all()
    sunk = start.q[0] - after.q[-1, 0]
    assert 0.005 < sunk < 0.04
    assert np.abs(after.q[20:, 0] - after.q[:-20, 0]).max() < 0.2 * sunk  # in any 20 ms


@pytest.mark.parametrize(("protocol", "longest_gap"), [("dynamixel", 0), ("moteus", 16)])
def test_servos_whose_watchdog_has_tripped_are_taken_over_with_their_load(protocol, longest_gap):
    """Only stopping ends a moteus's timeout, and it then needs 13 ms to start."""
    bus = loaded(protocol)
    bus.sim.clock.sleep(0.5)
    start = bus.sim.truth
    later = bus.reopen(max_acceleration=50)
    bus.sim.clock.sleep(0.5)
    later.recover()
    assert not later.run(0.2, torque=LOAD)["fault"].any()
    after = since(bus.sim, start.time)
    assert (~after.enabled[:, 0]).sum() <= longest_gap  # ms
    assert np.abs(after.q - start.q).max() < 0.05


def test_a_moteus_that_released_its_load_at_a_timeout_is_not_switched_on_by_another_stop_action():
    bus = Bus(example("moteus"), stop_action="release")
    bus.run(0.05)
    bus.sim.clock.sleep(0.2)
    start = bus.sim.truth
    bus.reopen(stop_action="hold")
    assert not since(bus.sim, start.time).enabled.any()


@pytest.mark.parametrize("how", ["another program", "its startup configuration"])
def test_a_dynamixel_that_was_switched_on_by_something_else_keeps_its_load(how):
    rig = example("dynamixel", {"simulation.brakes": "until_enabled"}, {60: int(how != "another program")})
    simulator = hil.Simulator(rig, history=10)
    exchange(simulator, dynamixel.packet(0xFE, 3, bytes([64, 0, 1])))
    simulator.inject(events.Push("x", effort=-LOAD))
    simulator.clock.sleep(0.5)
    start = simulator.truth
    assert not Bus(simulator).run(0.3, torque=LOAD)["fault"].any()
    after = since(simulator, start.time)
    assert (~after.enabled).sum(axis=0).max() <= 1  # ms
    assert np.abs(after.q - start.q).max() < 0.005
