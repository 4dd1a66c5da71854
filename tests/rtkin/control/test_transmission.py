import itertools
import math

import numpy as np
import pytest

import hil
from hil import events
from rtkin import Controller, Fault, FaultCode, InputError
from tests.support.machines import crank, slide, visit
from tests.support.rigs import example

DEGREE = math.radians(1)
LIMITED = {"min_position": "-150 deg", "max_position": "150 deg"}


@pytest.mark.parametrize(
    ("ratio", "direction", "zero", "encoder"),
    list(itertools.product((0.5, 1, 7.5), (1, -1), (0, 359.9, -100), ("single_turn", "multi_turn", "incremental"))),
)
def test_a_turning_joint_goes_where_it_is_sent(ratio, direction, zero, encoder):
    start = -40 * DEGREE
    rig = crank(
        {"encoder": encoder, "start": "-40 deg"}, ratio=ratio, direction=direction, zero=f"{zero} deg", **LIMITED
    )
    simulator = hil.Simulator(rig)
    stated = {"incremental": start, "single_turn": start + 5 * DEGREE if ratio > 1 else None}.get(encoder)
    with Controller(rig, simulator, start=stated) as machine:
        assert machine.state.q == pytest.approx(start, abs=0.3 * DEGREE)
        assert visit(machine, simulator, 120 * DEGREE) < 0.1 * DEGREE
        assert visit(machine, simulator, -100 * DEGREE) < 0.1 * DEGREE


@pytest.mark.parametrize(
    ("ratio", "direction", "zero", "encoder"),
    list(itertools.product((1, 2.5), (1, -1), (0, 200), ("single_turn", "multi_turn", "incremental"))),
)
def test_a_screw_goes_where_it_is_sent(ratio, direction, zero, encoder):
    rig = slide({"encoder": encoder}, ratio=ratio, direction=direction, zero=f"{zero} deg")
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator, start=0 if encoder == "incremental" else None) as machine:
        assert visit(machine, simulator, 0.02) < 1e-5
        assert visit(machine, simulator, -0.013) < 1e-5


@pytest.mark.parametrize(("direction", "zero"), list(itertools.product((1, -1), (0, 2, 100, 355))))
def test_reconnecting_to_a_geared_drive_is_right_or_refused(direction, zero):
    rig = crank(ratio=10, direction=direction, zero=f"{zero} deg", **LIMITED)
    simulator, found = hil.Simulator(rig), 0
    for q in np.radians([3, -3, 20, -20, 33, -33, 36, -36, 100, -140]):
        simulator.move_by_hand(q)
        try:
            with Controller(rig, simulator, enable=False) as machine:
                assert machine.state.q == pytest.approx(q, abs=0.05 * DEGREE)
                assert any("powered up at 0°" in note for note in machine.status.notes)
                found += 1
        except InputError:
            with Controller(rig, simulator, enable=False, start=q + 10 * DEGREE) as machine:
                assert machine.state.q == pytest.approx(q, abs=0.05 * DEGREE)
    assert found >= (7 if zero in (0, 100) else 1)


def test_a_second_run_takes_up_a_geared_drive_where_the_first_left_it():
    rig = crank(ratio=10, zero="100 deg")
    simulator = hil.Simulator(rig)
    for q in (7.0, -3.0, 0.0):
        with Controller(rig, simulator) as machine:
            assert visit(machine, simulator, q) < 0.05 * DEGREE


@pytest.mark.parametrize("protocol", ["dynamixel", "moteus"])
@pytest.mark.parametrize("zero", [100, 300])
def test_a_bus_servo_behind_a_gear_is_found_whichever_turn_it_powers_up_in(protocol, zero):
    changes = {"drives.x.ratio": 6, "drives.x.zero": f"{zero} deg", "buses.main.options": {"write_eeprom": True}}
    rig = example(protocol, changes | ({"buses.main.options": {}} if protocol == "moteus" else {}))
    simulator = hil.Simulator(rig)
    for q in (0.0, 1.1, -1.1):
        simulator.move_by_hand([q, 0, 0])
        with Controller(rig, simulator, enable=False) as machine:
            assert machine.state.q[0] == pytest.approx(q, abs=0.05 * DEGREE)


def test_a_dynamixel_s_homing_offset_moves_the_turn_that_it_powers_up_in():
    plant = example("dynamixel", {"drives.x.ratio": 6, "drives.x.zero": "300 deg"})
    plant = plant.edited({"simulation.drives.x.registers": {"11": 4, "20": 2048}})
    rig = plant.edited({"drives.x.zero": "120 deg"})
    with Controller(rig, hil.Simulator(plant), enable=False) as machine:
        assert machine.state.q[0] == pytest.approx(0, abs=0.05 * DEGREE)


def test_an_endless_crank_keeps_its_turns_through_a_restart():
    simulator = hil.Simulator(rig := crank())
    with Controller(rig, simulator) as machine:
        visit(machine, simulator, 14.0)
        simulator.inject(events.Reset())
        with pytest.raises(Fault):
            machine.sleep(0.2)
        machine.recover()
        assert visit(machine, simulator, 13.0) < 0.1 * DEGREE


def test_limits_beyond_one_turn_are_not_mistaken_for_an_endless_joint():
    rig = crank(min_position="-400 deg", max_position="400 deg", zero="180 deg")
    simulator = hil.Simulator(rig)
    simulator.move_by_hand(300 * DEGREE)
    with Controller(rig, simulator, enable=False) as machine:
        assert machine.state.q == pytest.approx(300 * DEGREE, abs=0.05 * DEGREE)


@pytest.mark.parametrize("ratio", [1, 10])
def test_after_a_restart_only_a_geared_drive_needs_its_position_stated(ratio):
    rig = crank(ratio=ratio, **LIMITED)
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator) as machine:
        visit(machine, simulator, -1.0)
        simulator.inject(events.Reset())
        with pytest.raises(Fault):
            machine.sleep(0.2)
        simulator.move_by_hand(-2.0)
        if ratio > 1:
            with pytest.raises(InputError, match="repeats every 36°, and it is not clear which turn"):
                machine.recover()
        machine.recover(-1.9 if ratio > 1 else None)
        assert visit(machine, simulator, 0.5) < 0.1 * DEGREE


@pytest.mark.parametrize(
    ("motor", "direction", "own_ratio", "own_direction"),
    [(1, 1, 1, 1), (30, -1, 1, 1), (30, 1, 1, -1), (7.5, -1, 0.5, -1)],
)
def test_an_encoder_on_the_joint_removes_the_backlash_and_finds_the_turn(motor, direction, own_ratio, own_direction):
    encoder = {"id": 9, "ratio": own_ratio, "direction": own_direction, "zero": "350 deg"}
    simulated = {"backlash": "1 deg", "start": "70 deg", "friction": "5 mN*m"}
    rig = crank(simulated, ratio=motor, direction=direction, zero="33 deg", encoder=encoder, **LIMITED)
    simulator = hil.Simulator(rig, history=1)
    with Controller(rig, simulator) as machine:
        for q in (0.3, -0.6, 2.5):
            assert visit(machine, simulator, q) < 0.1 * DEGREE
        machine.sleep(1.0)
        assert np.ptp(simulator.history.q) < 0.15 * DEGREE


def test_without_that_encoder_half_the_backlash_remains():
    rig = crank({"backlash": "1 deg"}, ratio=30, **LIMITED)
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator) as machine:
        assert visit(machine, simulator, 0.3) == pytest.approx(0.5 * DEGREE, rel=0.1)


def spread_gimbal():
    """Drive z comes first on the wire, x and y share an id, and y's encoder has a bus to itself."""
    buses = {"third": {"baud": 460800}, "main": {}, "second": {}, "sensors": {}}
    drives = {"x.bus": "main", "y.bus": "second", "y.id": 1, "z.bus": "third", "z.direction": -1, "y.zero": "10 deg"}
    drives["y.encoder"] = {"id": 4, "bus": "sensors", "zero": "200 deg", "direction": -1}
    return example(changes={"buses": buses, **{f"drives.{key}": value for key, value in drives.items()}})


def test_a_rig_on_four_ports_tracks_as_on_one():
    rig = spread_gimbal()
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator) as machine:
        assert visit(machine, simulator, np.array([0.3, -0.2, 0.5])) < 0.05 * DEGREE
        assert np.abs(machine.history()["error"]).max() < 0.5 * DEGREE
    assert not simulator.truth.enabled.any()


@pytest.mark.parametrize(("bus", "drive"), [("third", "z"), ("sensors", "y")])
def test_losing_one_port_stops_the_drives_on_all(bus, drive):
    rig = spread_gimbal()
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator) as machine:
        machine.move([0.5, 0.5, 0.5], drives=True, pace=0.1)
        simulator.inject(events.Unplug(bus=bus, at=0.3))
        with pytest.raises(Fault) as raised:
            machine.wait()
        for _ in range(300):
            machine.step()
        assert (raised.value.code, raised.value.drive) == (FaultCode.LINK_LOST, drive)
        assert np.abs(simulator.truth.qd).max() < 0.1
        assert np.abs(simulator.truth.q).max() < 0.2
    assert not simulator.truth.enabled[0]


def test_an_encoder_on_another_protocol_s_port_hides_a_servo_s_backlash():
    encoder = {"id": 1, "bus": "board", "zero": "15 deg"}
    loose = {"buses.board": {}, "drives.all.bus": "main", "simulation.drives.x.backlash": "2 deg"}
    errors = []
    for rig in (example("dynamixel"), example("dynamixel", loose | {"drives.x.encoder": encoder})):
        simulator = hil.Simulator(rig)
        with Controller(rig, simulator) as machine:
            visit(machine, simulator, np.array([0.3, -0.2, 0.4]))
            machine.sleep(1.0)
            errors.append(abs(simulator.truth.q[0] - 0.3))
    assert errors[1] < errors[0] + 2 * math.tau / 4096
