"""Machines for the protocols' tests, and directions worked out without rtkin's conversions."""

import asyncio
import contextlib
import threading
import time

import numpy as np

import hil
import rtkin
from rtkin.serving.station import Station
from tests.support.aiming import degrees_between
from tests.support.paths import EXAMPLES
from tests.support.waiting import until

PAN_TILT = rtkin.Rig.load(EXAMPLES / "antenna.toml").edited(
    {
        "simulation.drives": {"all": {"encoder": "multi_turn"}},
        "simulation.feedback_timeout": "1 s",
        "simulation.watchdog": "2 s",
        "control.rate": "250 Hz",
        "bodies.outer.inertia": ["0.004 kg*m^2"] * 3,
        "bodies.platform.mass": "1 kg",
        "bodies.platform.inertia": ["0.02 kg*m^2"] * 3,
        "drives.all.max_speed": "240 deg/s",
        "drives.all.max_acceleration": "2000 deg/s^2",
        "drives.all.max_jerk": "40000 deg/s^3",
        "drives.all.max_following_error": "45 deg",
    }
)
"""Quick, and patient with a busy computer. It looks east at home, pans to ±170°, and tilts from -10° to 100°."""
CAMERA = PAN_TILT.edited(
    {
        "mechanism.axes": "z-yx",
        "mechanism.names": ["pan", "tilt", "roll"],
        "base.mounting": ["0 deg", "0 deg", "30 deg"],
        "drives.tilt.min_position": "-70 deg",
        "drives.tilt.max_position": "40 deg",
        "drives.roll": {"id": 3, "min_position": "-42 deg", "max_position": "42 deg"},
    }
)
"""The same with a roll axis. At home it looks along the base's X, which is at an azimuth of 60°."""


def toward(azimuth, elevation):
    """East, north and up, from degrees."""
    azimuth, elevation = np.radians([azimuth, elevation])
    return np.array([np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)])


def true_axes(simulator):
    """The instrument's true line of sight, and the top of its picture, in the world."""
    truth = simulator.truth
    return [truth.base @ truth.output[:3, :3] @ axis for axis in simulator.plant.instrument.axes]


def true_angles(simulator):
    """Azimuth and elevation in degrees."""
    east, north, up = true_axes(simulator)[0]
    return np.degrees([np.arctan2(east, north), np.arcsin(up)])


def comes_to(read, expected, meanwhile=lambda: None):
    """Wait until the direction that `read` gives has been within 0.1° for 0.1 s, so not only in passing."""
    deadline = (since := time.monotonic()) + 20
    while (now := time.monotonic()) - since < 0.1:
        meanwhile()
        if (off := degrees_between(read(), expected)) > 0.1:
            since = now
            assert now < deadline, f"{off:.3f}° off"
        time.sleep(0.02)


def looks(simulator, azimuth, elevation, meanwhile=lambda: None):
    comes_to(lambda: true_axes(simulator)[0], toward(azimuth, elevation), meanwhile)


def rests(simulator):
    """Wait until the drives have stood still for 0.1 s."""
    until(lambda: np.ptp(simulator.history.q[-100:], axis=0).max() < 2e-4)


@contextlib.contextmanager
def serving(rig, front_end, plant=None):
    """An enabled station on the real-time simulator. Gives the station, the simulator and the front end's address."""
    loop, stack = asyncio.new_event_loop(), contextlib.AsyncExitStack()
    errors = []
    loop.set_exception_handler(lambda _, context: errors.append(context))
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        with hil.SimulatorProcess(rig, plant=plant, history=4) as simulator, Station(rig, simulator) as station:
            address = asyncio.run_coroutine_threadsafe(stack.enter_async_context(front_end(station)), loop).result()
            try:
                station.machine.enable()
                yield station, simulator, address
            finally:
                asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
                asyncio.run_coroutine_threadsafe(asyncio.sleep(0.01), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
    assert errors == []
