"""How a program ends and the next begins, with no brakes, and what the user is told of it."""

import contextlib
import warnings

import numpy as np
import pytest

import hil
from firmware_bridge import DeviceError, SystemClock
from hil import events
from rtkin import ControlLaw, Controller, Fault, FaultCode, InputError, Phase, Rig, SafetyWarning, starters
from rtkin.commissioning.checks import check_rig
from rtkin.control.connecting.wiring import with_timeouts_for
from rtkin.control.ending import fall_warning
from tests.support import machines, rigs
from tests.support.paths import EXAMPLES
from tests.support.vendor_bench import served

POSE = np.radians([20, -10, 30])


def unbraked(protocol="native", **changes):
    return rigs.gimbal(protocol, simulation__brakes="until_enabled", **changes)


def run_to_pose(rig, simulator, error=None, pose=POSE):
    with contextlib.suppress(KeyError), Controller(rig, simulator) as machine:
        machine.move(pose, drives=True)
        machine.wait()
        if error:
            raise error


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
@pytest.mark.parametrize(("action", "error", "enable"), [("hold", None, True), ("release", KeyError(), False)])
def test_it_goes_on_holding_and_the_next_controller_takes_over(protocol, action, error, enable):
    rig = unbraked(protocol, control__on_exit="hold", control__stop_action=action)
    simulator = hil.Simulator(rig, history=20)
    run_to_pose(rig, simulator, error)
    since = simulator.truth.time
    simulator.clock.sleep(2)
    with Controller(rig, simulator, enable=enable) as machine:
        assert machine.sleep(0.5).phase == Phase.ENABLED
        truth = simulator.history[simulator.history.time >= since]
        machine.disable()
    assert truth.enabled.all()
    assert np.degrees(np.abs(truth.q - POSE).max()) < 0.6
    assert not simulator.truth.enabled.any()


def test_a_moving_machine_stops_before_it_is_left_holding():
    rig = unbraked("moteus", control__on_exit="hold")
    simulator = hil.Simulator(rig)
    with Controller(rig, simulator) as machine:
        machine.rate([1, 0, 0], 1, drives=True)
        machine.sleep(0.2)
    left = simulator.truth.q
    simulator.clock.sleep(1)
    assert simulator.truth.q == pytest.approx(left, abs=0.003)


def test_without_it_the_gimbal_falls():
    simulator = hil.Simulator(rig := unbraked())
    run_to_pose(rig, simulator)
    simulator.clock.sleep(1)
    assert np.degrees(np.abs(simulator.truth.q - POSE).max()) > 20


def hanging_crank(**drive):
    return machines.crank({"friction": "0.01 N*m"}, friction="0.01 N*m", **drive).edited(
        {"simulation.brakes": "until_enabled", "control.on_exit": "park"}
    )


def resting_angle():
    simulator = hil.Simulator(
        hanging_crank().edited(
            {
                "simulation.brakes": "never",
                "simulation.drives.crank.viscous_friction": "0.02 N*m*s/rad",
                "simulation.drives.crank.friction": "0 N*m",
            }
        )
    )
    simulator.clock.sleep(4)
    return simulator.truth.q


@pytest.mark.parametrize("error", [None, KeyError()])
def test_it_parks_by_the_short_way_and_stays_there(error):
    rest = resting_angle()
    rig = hanging_crank(park_position=f"{rest} rad")
    assert fall_warning(rig) is None
    assert "after parking" in fall_warning(hanging_crank(park_position=f"{rest + 1} rad"))
    simulator = hil.Simulator(rig)
    run_to_pose(rig, simulator, error, rest + 4 * np.pi + 1)
    simulator.clock.sleep(1)
    assert not simulator.truth.enabled
    assert simulator.truth.q == pytest.approx(rest + 4 * np.pi, abs=0.01)


def test_after_an_emergency_stop_it_holds_instead_of_parking():
    simulator = hil.Simulator(rig := unbraked(control__on_exit="park"))
    with Controller(rig, simulator) as machine:
        machine.move(POSE, drives=True)
        machine.wait()
        machine.emergency_stop()
    simulator.clock.sleep(1)
    assert simulator.truth.q == pytest.approx(POSE, abs=0.005)


def test_a_fault_while_parking_leaves_it_holding_and_is_raised():
    simulator = hil.Simulator(rig := unbraked(control__on_exit="park"))
    machine = Controller(rig, simulator).open()
    machine.move(POSE, drives=True)
    machine.wait()
    simulator.inject(events.Trip("y", at=0.05))
    with pytest.warns(SafetyWarning, match="not been parked"), pytest.raises(Fault, match="drive y"):
        machine.__exit__(None, None, None)
    assert list(simulator.truth.enabled) == [True, False, True]


@pytest.mark.parametrize(
    ("changes", "warned"),
    [
        ({}, True),
        ({"control__on_exit": "park"}, True),
        ({"control__on_exit": "hold"}, False),
        ({"drives__all__supported": True}, False),
        ({"drives__all__friction": "0.9 N*m"}, False),
        ({"mechanism__gravity": ["0 m/s^2"] * 3}, False),
    ],
)
def test_check_warns_of_a_fall_without_a_port(changes, warned, tmp_path):
    (item,) = [item for item in check_rig(rigs.gimbal(**changes), tmp_path / "none").items if item.check == "on exit"]
    assert (item.verdict == "warning", "will fall" in item.message) == (warned, warned)


def test_opening_a_real_port_warns_of_a_fall_and_the_simulator_does_not():
    rig = rigs.gimbal()
    with served(rig) as (path, _), pytest.warns(SafetyWarning, match="will fall"):
        Controller(rig, path, enable=False).open().close()
    with warnings.catch_warnings(action="error"), Controller(rig, hil.Simulator(rig)):
        pass


class RealTimeSource:
    clock = SystemClock()

    def open_port(self, name): ...


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_no_example_lengthens_the_timeouts_of_a_real_port_or_hides_a_fall(path):
    if "[drives" in path.read_text():
        assert Rig.load(path).simulation.brakes != "when_off"
        control = with_timeouts_for(Rig.load(path), "/dev/ttyUSB0").control
        assert (control.feedback_timeout, control.watchdog, control.coast) == (None, None, None)


def test_the_starter_is_safe_to_copy():
    rig = Rig.load(starters.RIG)
    assert rig.simulation.brakes != "when_off"
    assert fall_warning(rig) is None
    assert with_timeouts_for(rig, RealTimeSource()).control.watchdog_time == 0.5
    assert with_timeouts_for(rig, hil.Simulator(rig)).control.watchdog_time == 0.1


def test_a_guessed_turn_is_warned_of_and_can_be_refused():
    rig = rigs.example("crank_rocker", {"simulation.brakes": "when_off"})
    simulator = hil.Simulator(rig)
    with pytest.warns(SafetyWarning, match="taken to have been powered up at 90"):
        run_to_pose(rig, simulator, pose=np.radians(200))
    simulator.inject(events.Reset())
    simulator.clock.sleep(0.01)
    strict = rig.edited({"drives.crank.assume_home": False})
    with pytest.raises(InputError, match="assume_home is false"):
        Controller(strict, simulator).open()
    assert not simulator.truth.enabled
    with warnings.catch_warnings(action="error"), Controller(strict, simulator, start=np.radians(199)) as machine:
        assert machine.state.q == pytest.approx(simulator.truth.q, abs=0.002)


@pytest.mark.parametrize("protocol", rigs.PROTOCOL_RIGS)
def test_disable_raises_unless_the_drives_confirm(start, protocol):
    machine, simulator = start(rigs.gimbal(protocol))
    simulator.inject(events.Drop(direction="to_device"))
    with pytest.raises(DeviceError, match="x, y, z has not confirmed"):
        machine.disable()
    assert simulator.truth.enabled.all()
    simulator.clear()
    machine.disable()
    assert not simulator.truth.enabled.any()


def test_a_law_that_raises_is_a_fault_in_that_tick(start, capfd):
    @ControlLaw
    def law(state, parameters):
        if parameters[0]:
            raise AssertionError  # what `assert` compiles to, where pytest does not rewrite it
        return state.feedforward

    machine, simulator = start(unbraked())
    parameters = machine.use_law(law, [0.0])
    machine.sleep(0.01)
    parameters[0] = 1.0
    assert machine.step().fault == FaultCode.NON_FINITE
    for _ in range(300):
        machine.step()
    assert "assert" in machine.fault.explanation
    assert np.abs(simulator.truth.q).max() < 0.01
    assert not capfd.readouterr().err


@pytest.mark.parametrize("seconds", [0.002, 0.0001, 0.003, 0.006])
def test_short_sleeps_add_up(start, seconds):
    machine, _ = start(rigs.gimbal("dynamixel"))
    began = machine.state.time
    for _ in range(500):
        machine.sleep(seconds)
    assert machine.state.time - began == pytest.approx(500 * seconds, abs=0.004)
