import math
import re
import threading

import numpy as np
import pytest

import hil
from hil import events
from rtkin import Controller, Fault, FaultCode, FileError, Homing
from rtkin.commissioning.homing_plan import plan_homing
from tests.support.machines import crank, slide, visit
from tests.support.paths import EXAMPLES
from tests.support.rigs import example

DEGREE = math.radians(1)
STOP = {"to": "stop", "position": "-50 deg", "within": "15 deg", "speed": "40 deg/s"}


def gimbal(mark=STOP, protocol="gimbal", **simulated):
    """It falls as soon as it is let go."""
    simulated = {"encoder": "incremental", "min_stop": "-50 deg"} | simulated
    changes = {f"simulation.drives.all.{key}": value for key, value in simulated.items()}
    changes |= {f"simulation.drives.{name}.start": f"{q} deg" for name, q in zip("xyz", (12, -9, 5), strict=True)}
    limits = {"drives.all.min_position": "-45 deg", "drives.all.max_position": "45 deg"}
    return example(protocol, changes | limits | {"drives.all.homing": mark, "simulation.brakes": "until_enabled"})


def failure(rig, simulator):
    with pytest.raises(Fault) as raised:
        Controller(rig, simulator, start=Homing()).open()
    assert not simulator.truth.enabled.any()
    return raised.value


def test_a_gimbal_homes_gently_under_gravity_and_runs_on_without_letting_go():
    rig, homing = gimbal(), Homing()
    simulator = hil.Simulator(rig, history=60)
    with Controller(rig, simulator, start=homing) as machine:
        machine.sleep(0.5)
        truth = simulator.history
        assert visit(machine, simulator, np.array([0.3, -0.2, 0.4])) < 0.05 * DEGREE
    on = truth.enabled.all(axis=1)
    assert on[on.argmax() :].all()
    torques = plan_homing(rig, np.zeros(3))[1].torques
    assert (np.abs(truth.torque[truth.time < machine.epoch - 0.05]).max(axis=0) <= torques * 1.001).all()
    assert torques.max() < 0.4 * rig.torque_limits[0]
    assert np.abs(truth.qd).max() < 60 * DEGREE
    assert rig.mechanism.margin(truth.q).min() > 0.4
    assert np.abs(truth.q[truth.time > machine.epoch - 0.1]).max() < 0.1 * DEGREE
    assert max(homing.repeatability.values()) < 0.05 * DEGREE


@pytest.mark.parametrize("start", ["20 deg", "-33 deg"])
def test_a_switch_is_found_from_either_side_of_its_edge(start):
    mark = {"to": "switch", "position": "-30 deg", "speed": "40 deg/s"}
    simulated = {"encoder": "incremental", "switch_below": "-30 deg", "start": start}
    rig = crank(simulated, homing=mark, ratio=4, direction=-1)
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator, start=Homing()) as machine:
        assert visit(machine, simulator, 1.0) < 0.05 * DEGREE


@pytest.mark.parametrize("encoder", ["incremental", "single_turn"])
def test_a_screw_homes_upward(encoder):
    mark = {"to": "stop", "position": "32 mm", "speed": "20 mm/s"}
    rig = slide({"encoder": encoder, "max_stop": "32 mm", "start": "13 mm"}, homing=mark, zero="70 deg")
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator, start=Homing()) as machine:
        assert visit(machine, simulator, -0.01) < 1e-5


@pytest.mark.parametrize("protocol", ["dynamixel", "feetech", "moteus"])
def test_bus_servos_behind_a_gear_find_their_turn(protocol):
    rig = gimbal(protocol=protocol, encoder="single_turn")
    geared = {"drives.all.homing": None, "drives.x.homing": STOP | {"speed": "15 deg/s"}, "drives.x.ratio": 6}
    geared |= {"drives.x.max_speed": "30 deg/s", "simulation.drives.x.start": "14 deg", "drives.x.zero": "300 deg"}
    rig = rig.edited(geared | ({} if protocol == "moteus" else {"buses.main.options": {"write_eeprom": True}}))
    simulator = hil.Simulator(rig, history=60)
    with Controller(rig, simulator, start=Homing()) as machine:
        assert visit(machine, simulator, np.array([0.3, 0.1, 0.1])) < 1.0 * DEGREE
        assert machine.state.q[0] == pytest.approx(simulator.truth.q[0], abs=0.05 * DEGREE)
        on = simulator.history.enabled.all(axis=1)
    assert on[on.argmax() :].all()


def test_homing_again_recovers_from_a_restart():
    rig = crank({"encoder": "incremental", "min_stop": "-50 deg"}, homing=STOP | {"within": "40 deg"})
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator, start=Homing()) as machine:
        visit(machine, simulator, 0.4)
        simulator.inject(events.Reset())
        with pytest.raises(Fault):
            machine.sleep(0.2)
        machine.recover(Homing())
        assert visit(machine, simulator, -0.3) < 0.1 * DEGREE


def test_a_way_that_could_meet_a_singularity_is_refused_with_a_range_that_is_safe():
    anywhere = {key: value for key, value in STOP.items() if key != "within"}
    rig = gimbal(anywhere)
    simulator = hil.Simulator(rig, history=5)
    with pytest.raises(FileError, match="too near a singularity; put the machine within 30° of home"):
        Controller(rig, simulator, start=Homing()).open()
    assert not simulator.history.enabled.any()
    plan_homing(gimbal(anywhere | {"within": "30 deg"}), np.zeros(3))


@pytest.mark.parametrize(
    ("mark", "message"),
    [
        (STOP | {"torque": "0.02 N*m"}, "needs up to 0.09.* N m, and 0.02 N m is allowed"),
        (STOP | {"to": "switch"}, "has no switch input"),
        (STOP | {"direction": 1}, "home would lie beyond the stop"),
        (STOP | {"position": "0 deg"}, "direction: missing"),
        (None, "no drive has a stop or switch"),
    ],
)
def test_an_impossible_homing_is_refused(mark, message):
    rig = gimbal(mark, encoder="single_turn")
    with pytest.raises(FileError, match=message):
        Controller(rig, hil.Simulator(rig), start=Homing()).open()


def test_an_unbounded_search_is_refused():
    with pytest.raises(FileError, match="the search has no bound"):
        plan_homing(crank(homing={"to": "stop", "position": "-50 deg"}), np.zeros(1))


def test_the_search_for_a_missing_stop_ends():
    rig = crank({"encoder": "incremental"}, homing=STOP)
    simulator = hil.Simulator(rig, history=10)
    assert "has not met its stop in 7" in failure(rig, simulator).explanation
    assert simulator.history.q.min() > -80 * DEGREE


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (events.Jam("crank", at=0.6), "too soon"),
        (events.Jam("crank", at=1.4), "is blocked|does not come free"),
        (events.Drop(at=0.6), "sends no feedback"),
        (events.Trip("crank", "overload", at=0.6), "overloaded"),
        (events.Push("crank", effort=1.0, at=0.6), "does not follow"),
        (events.ReverseEncoder("crank"), "count in opposite directions"),
    ],
)
def test_trouble_on_the_way_ends_homing_with_the_drives_off(event, message):
    rig = crank({"encoder": "incremental", "min_stop": "-50 deg"}, homing=STOP).edited(
        {"control.stop_action": "release"}
    )
    simulator = hil.Simulator(rig)
    simulator.inject(event)
    assert re.search(message, failure(rig, simulator).explanation)


def test_a_wrong_zero_is_found_out_by_the_stop():
    rig = crank({"min_stop": "-50 deg"}, homing=STOP)
    simulator = hil.Simulator(rig, plant=rig.edited({"drives.crank.zero": "20 deg"}))
    assert "-50° by its stop and -30° by its encoder" in failure(rig, simulator).explanation


def test_the_emergency_stop_ends_homing_in_real_time():
    rig = gimbal().edited({"control.feedback_timeout": "2 s", "control.watchdog": "5 s"})
    with hil.SimulatorProcess(rig) as simulator:
        machine = Controller(rig, simulator, start=Homing())

        def stop_once_it_moves():
            while simulator.truth.q[0] > 0:
                simulator.clock.sleep(0.01)
            machine.emergency_stop()

        threading.Thread(target=stop_once_it_moves, daemon=True).start()
        with pytest.raises(Fault) as raised:
            machine.open()
        assert raised.value.code == FaultCode.EMERGENCY_STOP
        assert not simulator.truth.enabled.any()


def test_run_homes_first_or_says_why_it_could_not(rtkin_command, tmp_path):
    rig, arguments = gimbal(), ("--port", "lockstep", "--motion", EXAMPLES / "nod.csv", "--json")
    rig.save(path := tmp_path / "rig.toml")
    code, _, error = rtkin_command("run", path, *arguments)
    assert (code, "--home" in error) == (2, True)
    code, result, _ = rtkin_command("run", path, "--home", *arguments)
    assert (code, result["fault"]) == (0, None)
    assert result["tracking_rms_deg"] < 0.05
    rig.edited({"simulation.drives.x.min_stop": "0 deg"}).save(path, overwrite=True)
    code, result, _ = rtkin_command("run", path, "--home", *arguments)
    assert (code, result["fault"]["drive"], result["ticks"]) == (1, "x", 0)


def test_homing_does_not_switch_on_after_an_emergency_stop():
    rig = gimbal()
    simulator = hil.Simulator(rig, history=60)
    machine = Controller(rig, simulator, start=Homing())
    machine.emergency_stop()
    with pytest.raises(Fault) as raised:
        machine.open()
    assert raised.value.code == FaultCode.EMERGENCY_STOP
    simulator.clock.sleep(0.05)
    assert not simulator.history.enabled.any()
    with machine:  # the stop has been reported, so it does not hold up the next try
        assert machine.fault is None
