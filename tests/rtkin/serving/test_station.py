"""Who has control, and what a stop cancels. These run in lockstep, so no timing of the computer matters."""

import asyncio
import contextlib
import math
import threading
import time

import numpy as np
import pytest

import hil
import rtkin
from rtkin.serving import jogging
from rtkin.serving.commands import Commands
from rtkin.serving.refusals import Cancelled, NotInControl, Stopped, TooFrequent
from rtkin.serving.simulation import Simulation
from rtkin.serving.station import Station
from tests.support.rigs import example


@contextlib.contextmanager
def serving(rig):
    simulator = hil.Simulator(rig, history=2.0)
    with Station(rig, simulator) as station:
        station.machine.enable()
        station.simulator = simulator
        yield station


@pytest.fixture
def station():
    with serving(example()) as station:
        yield station


class HeldMove:
    """A command that is still being prepared until the test lets it go on."""

    def __init__(self, station, client, command=None, slow=False):
        started, self._go = threading.Event(), threading.Event()

        def prepare_and_move():
            started.set()
            self._go.wait(60)
            command() if command else station.machine.move([0.5, 0, 0], drives=True)

        self._future = station.submit(client, prepare_and_move, slow=slow)
        assert started.wait(60)

    def finish(self):
        self._go.set()
        return self._future.result(60)


def true_position_later(station):
    station.machine.sleep(0.4)
    return station.simulator.truth.q[0]


@pytest.mark.parametrize("slow", [False, True])
@pytest.mark.parametrize("aims", [False, True])
def test_a_stop_cancels_a_command_that_is_being_prepared_even_if_control_is_taken_again(station, slow, aims):
    pilot = station.join("pilot")
    move = HeldMove(station, pilot, aims and (lambda: station.pointer.look(azimuth=0, elevation=1.1)), slow)
    station.stop()
    station.take(pilot)
    with pytest.raises(Cancelled, match="stopped"):
        move.finish()
    assert true_position_later(station) == pytest.approx(0, abs=1e-3)


def test_a_quick_command_overtakes_and_cancels_a_slow_one(station):
    pilot = station.join("pilot")
    slow = HeldMove(station, pilot, slow=True)
    station.submit(pilot, lambda: station.machine.move([-0.1, 0, 0], drives=True)).result(60)
    with pytest.raises(Cancelled, match="later command"):
        slow.finish()
    assert true_position_later(station) == pytest.approx(-0.1, abs=1e-3)


def test_a_slow_command_does_not_start_after_its_client_has_left(station):
    slow = HeldMove(station, pilot := station.join("pilot"), slow=True)
    station.release(pilot)
    with pytest.raises(Cancelled):
        slow.finish()


def test_the_queue_is_bounded_and_only_its_latest_command_runs(station):
    pilot, futures = station.join("pilot"), []
    first = HeldMove(station, pilot)
    with pytest.raises(TooFrequent):
        futures.extend(station.submit(pilot, lambda: "ran") for _ in range(1000))
    first.finish()
    assert futures[-1].result(60) == "ran"
    assert all(isinstance(future.exception(), Cancelled) for future in futures[:-1])


def test_a_silent_client_loses_control_and_a_stop_still_holds_it_back(station):
    tracker, other = station.join("tracker", silence=100), station.join("other")
    station.take(tracker)
    with pytest.raises(NotInControl, match="tracker"):
        station.take(other)
    tracker.heard_at -= 101
    assert station.holder is None
    station.stop()
    station.take(other)
    station.release(other)
    with pytest.raises(Stopped):
        station.jog(tracker, [0.1, 0, 0], drives=True)


def test_an_emergency_stop_during_a_recovery_is_not_lost(station, monkeypatch):
    recover = station.machine.recover

    def stopped_just_before(start):
        station.emergency_stop()
        recover(start)

    monkeypatch.setattr(station.machine, "recover", stopped_just_before)
    with pytest.raises(Cancelled):
        station.recover(station.join("pilot")).result(60)
    with pytest.raises(rtkin.Fault, match="EMERGENCY_STOP"):
        station.machine.sleep(0.01)


def test_a_stop_does_not_wait_for_a_command_that_holds_the_controller(station, monkeypatch):
    """As `recover` does while it talks to the drives."""
    inside, go = threading.Event(), threading.Event()
    monkeypatch.setattr(station.machine, "_await_power", lambda *_: inside.set() or go.wait(60))
    station.machine.disable()
    enabling = station.enable(station.join("pilot"))
    assert inside.wait(60)
    station.stop()
    station.emergency_stop()
    assert not enabling.done()
    go.set()


@pytest.mark.parametrize("messages", [1, 6])
@pytest.mark.parametrize("speed", [0.02, 100.0])
@pytest.mark.parametrize(
    "changes",
    [{}, {"drives.all.max_acceleration": "200 deg/s^2", "drives.all.max_jerk": "2000 deg/s^3"}],
    ids=["agile", "heavy"],
)
def test_the_tick_alone_brings_a_jog_to_rest_in_time(changes, speed, messages):
    """After the last message, only the compiled loop runs: nothing in Python sends a stop."""
    with serving(example("gimbal", changes)) as station:
        pilot = station.join("pilot")
        for _ in range(messages):
            station.machine.sleep(0.02)
            scale = station.jog(pilot, [speed] * 3, drives=True).result(60)
        assert scale * speed == pytest.approx(min(speed, jogging.jog_speeds(station.rig).min()))
        station.machine.sleep(0.3)
        then = station.simulator.truth.q
        station.machine.sleep(0.3)
        assert station.simulator.truth.q == pytest.approx(then, abs=np.radians(0.05))


def test_a_jog_of_the_output_is_limited_like_one_of_the_drives(station):
    scale = station.jog(station.join("pilot"), [100.0, 0, 0]).result(60)
    assert 100 * scale == pytest.approx(jogging.jog_speeds(station.rig)[0], rel=1e-3)
    assert true_position_later(station) > 0.01


def test_jogs_that_piled_up_while_the_server_hung_are_refused(station):
    async def hang_and_jog():
        commands = Commands(station, None, None)
        time.sleep(0.35)
        commands.start(station.join("pilot"), "jog", {"drives": [1, 0, 0]})

    with pytest.raises(Cancelled, match="held up"):
        asyncio.run(hang_and_jog())


def test_the_motors_are_still_warm_after_the_port_has_been_opened_again(station):
    station.simulator.inject(hil.events.Push("x", effort=0.4))
    station.machine.sleep(1.0)
    station.simulator.clear()
    station.simulator.inject(hil.events.Unplug(duration=0.01))
    for _ in range(50):
        heat = station.machine.step().heat[0]
    assert station.machine.fault.code == rtkin.FaultCode.LINK_LOST
    station.recover(station.join("pilot")).result(60)
    assert heat > 0.005
    assert station.machine.sleep(0.01).heat[0] > 0.95 * heat


@pytest.mark.parametrize("name", ["gimbal", "antenna"])
@pytest.mark.parametrize(("azimuth", "elevation"), [(0.0, -0.03), (9.0, 0.0), (9.0, -9.0)])
def test_a_jog_of_the_line_of_sight_turns_the_right_way_and_ends_in_time(name, azimuth, elevation):
    async def jog():
        return await Commands(station, None, None).start(pilot, "jog", {"azimuth": azimuth, "elevation": elevation})

    def true_sight_after(seconds):
        station.machine.sleep(seconds)
        return Simulation(station.simulator, None, {}).truth(None)

    with serving(example(name)) as station:
        pilot = station.join("pilot")
        station.machine.move([0.2] * len(station.rig.drives), drives=True)
        station.machine.wait()
        start = true_sight_after(0.1)
        for _ in range(5):
            station.machine.sleep(0.04)
            scale = asyncio.run(jog())["scale"]
        then, end = true_sight_after(0.3), true_sight_after(0.3)
    assert (scale == 1) == (azimuth == 0)
    assert then["direction"] == pytest.approx(end["direction"], abs=np.radians(0.1))
    for key, rate in (("azimuth", azimuth), ("elevation", elevation)):
        if rate:
            assert 0.1 < math.remainder(end[key] - start[key], math.tau) / (scale * rate) < 0.5
