"""What the drivers of bus servos do with stale, distant and half-written commands, in lockstep."""

import numpy as np
import pytest

import firmware_bridge as fb
import hil
from firmware_bridge import DriveFault, Mode
from firmware_bridge._native import ffi
from firmware_bridge.scan import probe
from hil import events
from tests.support.vendor_bench import GEARED, TICK, VENDORS, Bus, example, exchange

DAY = 86_400 * 10**9


def reason(bus: Bus, seen: np.ndarray) -> str:
    return bus.link.explain_fault(seen["vendor_code"][-1, 0])


@pytest.mark.parametrize("protocol", VENDORS)
def test_an_old_reading_does_not_vouch_for_a_first_setpoint(protocol: str) -> None:
    bus = Bus(example(protocol))
    bus.sim.move_by_hand([0.5, 0, 0])
    assert "too far" in reason(bus, bus.run(0.1))
    assert not bus.sim.history.enabled[:, 0].any()


@pytest.mark.parametrize("protocol", GEARED)
def test_a_brake_does_not_pull_a_shaft_back_to_an_old_reading(protocol: str) -> None:
    bus = Bus(example(protocol))
    bus.sim.move_by_hand([0.5, 0, 0])
    assert bus.run(0.3, Mode.BRAKE)["enabled"][-1].all()
    assert bus.sim.truth.q[0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("protocol", GEARED)
def test_a_brake_after_lost_replies_stops_the_shaft_where_it_has_got_to(protocol: str) -> None:
    bus = Bus(example(protocol))
    bus.run(0.1, velocity=2.0)
    bus.sim.inject(events.Drop(direction="to_host"))
    bus.run(0.2, velocity=2.0)
    there = bus.sim.truth.q[0]
    bus.run(0.3, Mode.BRAKE)
    stopping_distance = 2.0**2 / (2 * 254 * 100 * TICK) if protocol == "feetech" else 0.0
    assert there < bus.sim.truth.q[0] < there + 0.1 + stopping_distance


@pytest.mark.parametrize("protocol", VENDORS)
def test_a_distant_setpoint_after_a_brake_is_refused(protocol: str) -> None:
    bus = Bus(example(protocol))
    bus.run(0.1, Mode.BRAKE)
    bus.position[0] += 0.5
    seen = bus.run(0.2)
    assert np.abs(bus.sim.history.q[:, 0]).max() < 0.02
    assert "too far" in reason(bus, seen)


@pytest.mark.parametrize("protocol", VENDORS)
def test_a_setpoint_that_is_only_repeated_is_not_followed_for_ever(protocol: str) -> None:
    bus, commands = Bus(example(protocol)), np.zeros(3, fb.COMMAND)
    commands["mode"], commands["valid_at"], commands["position"] = Mode.POSITION, bus.sim.clock.now(), bus.position
    commands["velocity"][0] = 1.0
    for _ in range(round(0.6 / bus.period)):
        bus.link.send(commands)
        bus.sim.clock.sleep(bus.period)
        feedback = bus.link.receive()
    assert bus.sim.truth.q[0] == pytest.approx(1.0 * bus.settings.watchdog, abs=0.05)
    assert feedback["fault"][0] == DriveFault.WATCHDOG


@pytest.mark.parametrize("protocol", VENDORS)
@pytest.mark.parametrize("sense", [1, -1])
def test_a_setpoint_is_not_followed_through_a_position_limit(protocol: str, sense: int) -> None:
    rig = example(protocol)
    zero = rig.drives[0].zero
    bus = Bus(rig, min_position=zero - 0.2, max_position=zero + 0.2)
    bus.run(0.4, velocity=2.0 * sense)
    assert np.abs(bus.sim.history.q[:, 0]).max() < 0.25
    assert bus.sim.truth.q[0] == pytest.approx(0.2 * sense, abs=0.02)


@pytest.mark.parametrize("protocol", VENDORS)
def test_a_shaft_that_starts_outside_its_limits_goes_no_further_out(protocol: str) -> None:
    rig = example(protocol, {"simulation.drives.x.start": "0.4 rad"})
    zero = rig.drives[0].zero
    bus = Bus(rig, min_position=zero - 0.2, max_position=zero + 0.2)
    assert bus.run(0.3, velocity=1.0)["enabled"][-1].all()
    assert bus.sim.history.q[:, 0] == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("then", ["velocity", "configuration", "silence"])
def test_a_moteus_does_not_return_to_where_torque_control_began(then: str) -> None:
    bus = Bus(example("moteus"))
    bus.sim.inject(events.MoveByHand("x", to=0.5), events.MoveByHand("x", to=0.5, at=0.2, duration=0.02))
    bus.run(0.23, Mode.TORQUE)
    if then == "velocity":
        bus.run(0.1, Mode.VELOCITY)
    elif then == "configuration":
        bus.link.configure(bus.axes, bus.settings)
    bus.sim.clock.sleep(0.2)
    assert bus.sim.truth.q[0] == pytest.approx(0.5, abs=0.02)


def aged_moteus(uptime: int) -> Bus:
    simulator = hil.Simulator(example("moteus"), history=10)
    for servo in simulator._world._devices[0].servos[0:3]:
        servo.booted_at -= uptime
    return Bus(simulator)


@pytest.mark.parametrize(("uptime", "pause"), [(30 * DAY, 0.0), (2 * 10**9, 4.0)], ids=["old", "unwatched"])
def test_a_restart_of_a_moteus_is_noticed_although_its_clock_has_not_gone_back(uptime: int, pause: float) -> None:
    bus = aged_moteus(uptime)
    bus.sim.inject(events.Reset())
    bus.sim.clock.sleep(0.01 + pause)
    assert (bus.link.read()["fault"] == DriveFault.RESET).all()


@pytest.mark.parametrize("milliseconds", [2**31, 2**32])
def test_neither_the_wrap_of_its_clock_nor_a_pause_passes_for_a_restart_of_a_moteus(milliseconds: int) -> None:
    bus = aged_moteus((milliseconds - 1000) * 10**6)
    assert bus.sim.clock.now() < 10**9
    assert not bus.run(1.0, Mode.OFF)["fault"].any()
    bus.sim.clock.sleep(4.0)
    assert not bus.link.read()["fault"].any()


def test_a_scan_does_not_complete_half_a_moteus_command() -> None:
    simulator = hil.Simulator(example("moteus", {"simulation.drives.x.start": "0.4 rad"}), history=10)
    exchange(simulator, b"can send F801 01000A")
    [found] = probe("moteus", simulator.open_port(), simulator.clock)
    assert [device.id for device in found.devices] == [1, 2, 3]
    assert not simulator.history.enabled.any()


@pytest.mark.parametrize("protocol", GEARED)
def test_disabling_straight_after_a_cycle_reaches_the_servos_although_none_answers(protocol: str) -> None:
    bus, commands = Bus(example(protocol)), np.zeros(3, fb.COMMAND)
    bus.run(0.1)
    bus.sim.inject(events.Drop(direction="to_host"))
    commands["mode"], commands["position"] = Mode.POSITION, bus.position
    bus.link.send(commands)
    with pytest.raises(fb.NoReplyError):
        bus.link.disable()
    assert not bus.sim.truth.enabled.any()


@pytest.mark.parametrize("protocol", VENDORS)
def test_a_port_that_takes_part_of_a_cycle_is_given_the_rest_before_any_other(protocol: str) -> None:
    bus = Bus(example(protocol))
    bus.run(0.1)
    port, rooms = ffi.cast("fb_port *", bus.link.port.address), iter([9, 0, 3])
    whole, before = port.write, len(bus.sent())
    narrow = ffi.callback(ffi.typeof(whole), lambda _, data, size: whole(port, data, min(size, next(rooms, size))))
    port.write = narrow
    bus.run(5 * bus.period)
    port.write = whole
    stream, packets = bus.sent()[before:], []
    while (size := bus.link._bus.dialect.frame(stream, len(stream), 256)) > 0:
        packets.append(stream[:size])
        stream = stream[size:]
    assert stream == b""
    assert len(packets) == 3 * (3 if protocol == "moteus" else 2)
    assert bus.link.statistics()["writes_refused"] == 3


def test_a_dynamixel_keeps_its_turn_although_no_reply_showed_it_switched_on() -> None:
    bus = Bus(example("dynamixel", {"drives.all.zero": "10 deg"}, {11: 3}))
    bus.sim.move_by_hand([-0.5, 0, 0])
    bus.position = bus.link.read()["position"]
    bus.sim.inject(events.Drop(direction="to_host"))
    bus.run(0.02)
    bus.run(0.02, Mode.OFF)
    bus.sim.clear()
    assert bus.sim.history.enabled[:, 0].any()
    assert bus.link.read()["position"] == pytest.approx(bus.position, abs=0.01)
