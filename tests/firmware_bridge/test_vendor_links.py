"""The drivers of bus servos against their simulated devices, in lockstep."""

import dataclasses
import math

import numpy as np
import pytest

import firmware_bridge as fb
import hil
from firmware_bridge import DriveFault, Mode
from firmware_bridge.drivers import dynamixel
from hil import events
from rtkin import Body, Rig
from tests.support.linkages import stewart
from tests.support.vendor_bench import GEARED, TICK, VENDORS, Bus, example, exchange

ONE_TURN = {"dynamixel": {11: 3}, "feetech": {11: 4095, 18: 0x0C}}
AT_THE_SEAM = {"drives.all.zero": "0 deg"}


def eeproms(simulator):
    servos = simulator._world._devices[0].servos[0:3]
    stored = {"dynamixel": lambda s: s.table[0:64], "feetech": lambda s: s.eeprom, "moteus": lambda s: s.flash}
    return [repr(list(stored[simulator.plant.buses["main"].protocol](servo))) for servo in servos]


def lag_at_speed(bus):
    start = bus.position[0]
    bus.run(0.6, velocity=1.0)
    return bus.position[0] - start - bus.sim.truth.q[0]


@pytest.mark.parametrize("protocol", VENDORS)
def test_a_whole_run_leaves_the_stored_settings_alone_and_only_moves_when_told(protocol):
    simulator = hil.Simulator(example(protocol), history=10)
    before = eeproms(simulator)
    bus = Bus(simulator)
    bus.run(0.1, Mode.OFF)
    assert not simulator.history.enabled.any()
    assert abs(lag_at_speed(bus)) < 0.006
    bus.link.disable()
    simulator.clock.sleep(0.002)
    assert not simulator.truth.enabled.any()
    assert eeproms(simulator) == before
    assert not any(bus.link.statistics()[name] for name in ("crc_errors", "late_frames", "rejected", "resets"))


@pytest.mark.parametrize(("protocol", "lag"), [("dynamixel", 0.027), ("feetech", 0.040)])
def test_without_the_lead_a_servo_trails_by_its_time_constant(protocol, lag):
    assert lag_at_speed(Bus(example(protocol), {"lead": 0})) == pytest.approx(lag, abs=0.006)


@pytest.mark.parametrize(
    ("changes", "registers", "options"),
    [
        ({}, {6: 44}, {}),
        ({}, {}, {"fast_read": False}),
        ({"simulation.drives.all.model": "XL330-M288"}, {}, {}),
        ({"simulation.drives.all.model": "XL330-M288"}, {6: 53}, {}),
        ({"simulation.drives.all.model": "XL430-W250"}, {}, {"p_gain": 1200}),
        ({}, {20: -700}, {}),
        ({"buses.main.baud": 57600, "control.rate": "40 Hz"}, {}, {}),
    ],
)
def test_dynamixels_of_other_models_ages_and_settings_track_too(changes, registers, options):
    bus = Bus(example("dynamixel", changes, registers), options)
    assert abs(lag_at_speed(bus)) < 0.01
    assert bus.link.capabilities.torque_feedback == ("XL430" not in bus.link.axes[0].model)
    assert bus.link.statistics()["crc_errors"] == 0


@pytest.mark.parametrize("options", [{}, {"fast_read": False}])
def test_six_dynamixels_share_one_bus(options):
    sections = {
        "control": {"rate": "160 Hz"},
        "buses": {"main": {"protocol": "dynamixel", "baud": 1_000_000}},
        "motors": {"xm430": {"stall_torque": "3 N*m", "no_load_speed": "77 rpm", "rotor_inertia": "0.005 kg*m^2"}},
        "drives": {"all": {"zero": "180 deg", "max_speed": "200 deg/s", "max_acceleration": "2000 deg/s^2"}},
    }
    sections["drives"]["all"] |= {"min_position": "-60 deg", "max_position": "60 deg"}
    machine = stewart(crank=0.04).replace(bodies={"platform": Body(0.5)})
    bus = Bus(Rig.from_mechanism(machine, **sections), options)
    seen = bus.run(0.4, velocity=0.5)
    assert (seen["samples"][-1] - seen["samples"][0] >= len(seen) - 2).all()
    assert seen["enabled"][-1].all()
    assert bus.sim.truth.q == pytest.approx([0.2, 0, 0, 0, 0, 0], abs=0.01)


def test_a_stuffed_reply_is_read_right():
    bus = Bus(example("dynamixel", {"drives.x.zero": f"{253 * TICK} rad"}, {6: 44, 11: 4}))
    bus.sim.inject(events.MoveByHand("x", to=-0.004, duration=0.25))
    seen = bus.run(0.25, Mode.OFF)[:, 0]
    assert b"\xff\xff\xfd\xfd" in b"".join(entry.data for entry in bus.link.traffic() if not entry.sent)
    assert set(np.round(seen["position"] / TICK)) == {253, 252, 251, 250}
    assert (np.diff(seen["samples"][1:]) == 1).all()


@pytest.mark.parametrize("adapter", ["fdcanusb", "adapter"])
def test_moteus_is_driven_with_and_without_checksums(adapter):
    bus = Bus(example("moteus", {"simulation.drives.all.model": adapter}))
    assert abs(lag_at_speed(bus)) < 0.004
    assert (b"*" in bus.sent()[-8:]) == (adapter == "adapter")
    assert "CAN FD" in bus.link.cycle_time().explanation


def test_a_moteus_alone_on_its_uart_carries_1_khz():
    rig = example(
        "moteus",
        {"control.rate": "1 kHz", "buses.b.protocol": "moteus", "drives.all.bus": "b"} | {"drives.x.bus": "main"},
    )
    simulator = hil.Simulator(rig)
    link = fb.open_link("moteus", simulator.open_port("main"), simulator.clock, [1])
    link.configure([fb.AxisSettings(1, kp=20, kd=0.3)], fb.LinkSettings(0.001, 0.1, 0.01))
    assert link.cycle_time().seconds == pytest.approx(92 * 10 / 921_600)
    commands = np.zeros(1, fb.COMMAND)
    commands["mode"] = Mode.POSITION
    for _ in range(500):
        feedback = link.receive()
        link.send(commands)
        simulator.clock.sleep(0.001)
    assert feedback["enabled"].all()
    assert simulator.clock.now() - feedback["sampled_at"][0] < 4e6


def test_moteus_follows_a_torque_and_a_velocity():
    bus = Bus(example("moteus"))
    assert bus.run(0.02, Mode.TORQUE, torque=-0.25)["torque"][-1, 0] == pytest.approx(-0.25, abs=0.002)
    assert bus.run(0.3, Mode.VELOCITY, velocity=1.5)["velocity"][-1, 0] == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize(("action", "on"), [("hold", True), ("brake", True), ("release", False)])
def test_a_moteus_that_is_left_alone_takes_the_stop_action(action, on):
    bus = Bus(example("moteus"), stop_action=action, max_acceleration=50)
    bus.run(0.1, velocity=1.0)
    bus.sim.clock.sleep(0.4)
    assert abs(bus.sim.truth.qd[0]) < 0.1
    feedback = bus.link.read()
    assert list(bus.sim.truth.enabled) == list(feedback["enabled"]) == [on] * 3
    assert (feedback["fault"] == DriveFault.WATCHDOG).all()


def test_a_moteus_outside_its_bounds_can_be_driven_back():
    bus = Bus(example("moteus", {"simulation.drives.x.start": "20 deg"}), min_position=-0.2, max_position=0.2)
    assert not bus.run(0.3, velocity=-1.0)["fault"].any()
    assert bus.sim.truth.q[0] == pytest.approx(math.radians(20) - 0.3, abs=0.01)


@pytest.mark.parametrize(("protocol", "registers"), [*((name, {}) for name in VENDORS), ("dynamixel", {11: 5})])
def test_max_torque_holds_against_a_jam(protocol, registers):
    bus = Bus(example(protocol, registers=registers), max_torque=0.5)
    bus.sim.inject(events.Jam("x"))
    bus.run(0.4, velocity=1.0)
    assert 0.47 < np.abs(bus.sim.history.torque[:, 0]).max() <= 0.5001


@pytest.mark.parametrize("protocol", VENDORS)
def test_a_holding_servo_holds_on_through_a_long_reconfiguration(protocol):
    bus = Bus(example(protocol))
    bus.run(0.1)
    since = bus.sim.truth.time
    bus.axes = [dataclasses.replace(axis, max_torque=0.8) for axis in bus.axes]
    bus.link.configure(bus.axes, bus.settings)
    bus.sim.clock.sleep(0.5)
    bus.link.clear_faults()
    assert not bus.run(0.1)["fault"].any()
    assert bus.sim.history.enabled[bus.sim.history.time > since].all()


@pytest.mark.parametrize("protocol", VENDORS)
@pytest.mark.parametrize("bad", [{"velocity": math.nan}, {"torque": math.inf}, {"mode": 9}, {"mode": Mode.BRAKE}])
def test_a_brake_or_a_senseless_command_stops_the_shaft_near_where_it_is(protocol, bad):
    bus = Bus(example(protocol))
    bus.run(0.3, velocity=1.0)
    there = bus.sim.truth.q[0]
    seen = bus.run(0.3, **bad)[-1, 0]
    assert bus.sim.truth.q[0] == pytest.approx(there + 0.03, abs=0.04)
    assert seen["enabled"]
    assert ("not finite" in bus.link.explain_fault(seen["vendor_code"])) == (bad.get("mode") != Mode.BRAKE)


@pytest.mark.parametrize("protocol", VENDORS)
def test_a_distant_first_setpoint_switches_nothing_on(protocol):
    bus = Bus(example(protocol))
    bus.position[0] += 0.5
    seen = bus.run(0.1)[-1]
    assert "too far" in bus.link.explain_fault(seen["vendor_code"][0])
    assert not bus.sim.history.enabled[:, 0].any()


@pytest.mark.parametrize("protocol", VENDORS)
@pytest.mark.parametrize("outage", [0.0, 0.2])
def test_a_restart_is_reported_leaves_the_servos_off_and_can_be_recovered_from(protocol, outage):
    bus = Bus(example(protocol))
    bus.run(0.3, velocity=-1.0)
    bus.sim.inject(events.Reset(duration=outage))
    seen = bus.run(0.4)
    assert (seen["fault"][-1] == DriveFault.RESET).all()
    assert not bus.sim.truth.enabled.any()
    assert np.abs(bus.sim.history.q[-390:, 0] + 0.3).max() < 0.02
    bus.recover()
    assert not bus.run(0.2)["fault"].any()
    assert bus.sim.truth.enabled.all()
    assert bus.sim.truth.q[0] == pytest.approx(-0.3, abs=0.02)


@pytest.mark.parametrize("protocol", GEARED)
def test_a_travel_over_the_seam_is_refused_unless_the_eeprom_may_be_written(protocol):
    rig, limits = example(protocol, AT_THE_SEAM, ONE_TURN[protocol]), {"min_position": -1.0, "max_position": 1.0}
    with pytest.raises(fb.DeviceError, match=r"servo 1 can go from .° to 3..°, but .* write_eeprom = true"):
        Bus(rig, **limits)
    bus = Bus(rig, {"write_eeprom": True}, **limits)
    bus.run(0.4, velocity=-1.0)
    assert bus.sim.truth.q[0] == pytest.approx(-0.4, abs=0.01)
    bus.link.close()
    bus.sim.inject(events.Reset())
    bus.sim.clock.sleep(0.01)
    assert not Bus(bus.sim, **limits).run(0.05)["fault"].any()


def test_a_feetech_servo_that_is_forced_over_the_seam_is_switched_off():
    bus = Bus(example("feetech", {"drives.all.zero": "10 deg"}, ONE_TURN["feetech"]))
    bus.sim.inject(events.MoveByHand("x", to=-0.3, at=0.05, duration=0.2))
    seen = bus.run(0.5)[-1, 0]
    assert "outside the range" in bus.link.explain_fault(seen["vendor_code"])
    assert list(bus.sim.truth.enabled) == [False, True, True]
    assert bus.sim.truth.q[0] == pytest.approx(-0.3, abs=0.01)


@pytest.mark.parametrize(("protocol", "end"), [("dynamixel", 0), ("feetech", 3)])
def test_a_servo_of_one_turn_stops_at_the_seam_and_says_why(protocol, end):
    bus = Bus(example(protocol, {"drives.all.zero": "10 deg"}, ONE_TURN[protocol]))
    assert f"can only go from {end}° to {360 - end}°" in bus.link.capabilities.notes[0]
    seen = bus.run(0.6, velocity=-1.0)[-1, 0]
    assert "outside the range" in bus.link.explain_fault(seen["vendor_code"])
    assert bus.sim.truth.q[0] == pytest.approx(math.radians(end - 10), abs=0.02)


@pytest.mark.parametrize(
    ("protocol", "registers", "problem"),
    [
        ("dynamixel", {11: 1}, "operating mode 1"),
        ("dynamixel", {10: 8}, "switches itself on"),
        ("feetech", {33: 1}, "in mode 1"),
        ("feetech", {11: 0}, "reports only one"),
    ],
)
def test_a_wrong_stored_setting_is_refused_or_on_request_put_right(protocol, registers, problem):
    rig = example(protocol, registers=registers)
    with pytest.raises(fb.DeviceError, match=problem):
        Bus(rig)
    assert abs(lag_at_speed(Bus(rig, {"write_eeprom": True}))) < 0.006


@pytest.mark.parametrize("options", [{"write_eeprom": "yes"}, {"lead": -1}, {"p_gain": 1e6}, {"lag": 1}])
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(fb.SettingsError, match=next(iter(options))):
        Bus(example("dynamixel"), options)


@pytest.mark.parametrize("protocol", VENDORS)
def test_an_absent_or_impossible_id_is_named(protocol):
    simulator = hil.Simulator(example(protocol))
    with simulator.open_port() as port:
        with pytest.raises(fb.NoReplyError, match=r"id 9 answers.*rtkin scan"):
            fb.open_link(protocol, port, simulator.clock, [1, 9])
        with pytest.raises(fb.SettingsError, match="not 254"):
            fb.open_link(protocol, port, simulator.clock, [254])
    assert simulator.clock.now() < 2e9


@pytest.mark.parametrize("protocol", VENDORS)
@pytest.mark.parametrize(
    "event",
    [
        events.Echo(direction="to_device"),
        events.Duplicate(probability=0.5),
        events.Split(probability=0.5),
        events.Corrupt(probability=0.05),
        events.Delay(by=0.016, direction="to_host"),
    ],
    ids=lambda event: type(event).__name__,
)
def test_the_handshake_and_the_cycle_bear_a_poor_adapter(protocol, event):
    simulator = hil.Simulator(example(protocol), history=10)
    simulator.inject(event)
    assert abs(lag_at_speed(Bus(simulator))) < 0.01


@pytest.mark.parametrize("protocol", GEARED)
def test_nothing_is_sent_while_the_servos_have_the_wire_and_the_stated_cycle_is_enough(protocol):
    bus = Bus(example(protocol))
    bus.run(0.1)
    commands = np.zeros(3, fb.COMMAND)
    commands["mode"], commands["position"] = Mode.POSITION, bus.position
    for _ in range(12):
        assert bus.link.send(commands) == fb.LinkStatus.OK
        assert bus.link.send(commands) == fb.LinkStatus.FULL
        bus.sim.clock.sleep(bus.link.cycle_time().seconds)
        bus.link.receive()
    assert bus.link.cycle_time() == type(bus.link).planned_cycle(1_000_000, 3, 0, {})


def test_a_dynamixel_left_on_by_another_program_can_be_read_without_dropping_it():
    simulator = hil.Simulator(example("dynamixel"))
    exchange(simulator, dynamixel.packet(0xFE, 3, bytes([64, 0, 1])))
    link = fb.open_link("dynamixel", simulator.open_port(), simulator.clock, [1, 2, 3])
    feedback = link.read()
    assert feedback["position"] == pytest.approx([math.pi] * 3, abs=0.02)
    assert feedback["enabled"].all()
    assert simulator.truth.enabled.all()


@pytest.mark.parametrize("protocol", VENDORS)
def test_a_device_that_serves_as_an_encoder_is_read_and_never_switched_on(protocol):
    bus = Bus(example(protocol), encoder_only=True)
    bus.sim.inject(events.MoveByHand("x", to=0.3))
    seen = bus.run(0.3)
    assert seen["position"][-1, 0] - seen["position"][0, 0] == pytest.approx(0.3, abs=0.003)
    assert not seen["fault"].any()
    assert not bus.sim.history.enabled.any()
