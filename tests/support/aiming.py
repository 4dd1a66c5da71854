"""Rigs that aim, and what the simulator knows of their lines of sight."""

import contextlib

import numpy as np

import hil
import rtkin
from rtkin import Body, Rig, SerialGimbal, Stewart
from tests.support.paths import EXAMPLES

GIMBAL = rtkin.Rig.load(EXAMPLES / "gimbal.toml")
TWO_DRIVES = {
    "mechanism.type": "double_cardan",
    **dict.fromkeys(["drives.z", "bodies.proximal_z", "bodies.distal_z"]),
}
FORWARD = {"mechanism.gravity": None, "base.mounting": ["90 deg", "0 deg", "180 deg"]}
"""At home the instrument looks north, upright."""
IMU = {
    "base.attitude.source": "imu",
    "simulation.imu": {
        "delay": "2 ms",
        "noise": "0.02 deg",
        "rate_noise": "0.1 deg/s",
        "rate_bias": ["0.3 deg/s", "-0.2 deg/s", "0.1 deg/s"],
    },
}
BODIES = {"platform": Body(0.5, inertia=(2e-3, 2e-3, 2e-3))}
TURNING = {"ratio": 20, "max_speed": "90 deg/s", "max_acceleration": "900 deg/s^2"}
SLIDING = {"lead": "5 mm", "max_speed": "150 mm/s", "max_acceleration": "2 m/s^2"}
NORTH = {"boresight": [0, 1, 0]}


def rig_of(mechanism, instrument=None, drive=TURNING, **drives):
    return Rig.from_mechanism(
        mechanism,
        motors={"m": {"peak_torque": "1 N*m", "rotor_inertia": "100 g*cm^2"}},
        drives={"all": drive, **drives},
        instrument=instrument or {},
        buses={"main": {"baud": 2_000_000}},
        simulation={"drives": {"all": {"encoder": "multi_turn"}}},
    )


def between(low, high):
    return {"min_position": f"{low} deg", "max_position": f"{high} deg"}


def pan_tilt(**drives):
    """At home it looks north. A positive pan turns it left, and a positive tilt up."""
    return rig_of(SerialGimbal("zx", bodies=BODIES), NORTH, **drives)


def hexapod(**more):
    plates = {"base_spacing": 0.4, "platform_spacing": 0.3, "bodies": BODIES}
    mechanism = Stewart(base_radius=0.2, platform_radius=0.15, height=0.22, **plates, **more)
    drive = TURNING if more else SLIDING | {"min_position": "-60 mm", "max_position": "60 mm"}
    return rig_of(mechanism, {"position": ["0 mm", "0 mm", "20 mm"]}, drive)


def camera_gimbal(**drives):
    return rig_of(SerialGimbal("zyx", bodies=BODIES), NORTH, y=between(-45, 45), **drives)


@contextlib.contextmanager
def aiming(changes=None, plant=None, rig=GIMBAL):
    rig = rig.edited(changes or {})
    simulator = hil.Simulator(rig, plant=plant, history=30)
    with rtkin.Controller(rig, simulator) as machine:
        yield rtkin.Pointer(machine), machine, simulator


def recent(simulator, seconds):
    """The times, the platform's true axes in the world, and the true line of sight."""
    truth = simulator.history[-round(1000 * seconds) :]
    orientation = truth.base @ truth.output[:, :3, :3]
    return truth.time, orientation, orientation @ simulator.plant.instrument.axes[0]


def degrees_between(a, b):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * np.asarray(b), axis=-1)))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_within_limits(machine):
    rig, history = machine.rig, machine.history()
    drive = rig.drives[0]
    assert np.abs(history["q_ref"]).max() <= drive.max_position + 1e-9
    assert np.abs(history["qd_ref"]).max() <= drive.max_speed * 1.001
    assert np.abs(history["qdd_ref"]).max() <= drive.max_acceleration * 1.001
    assert np.abs(np.diff(history["qdd_ref"], axis=0)).max() <= drive.jerk * rig.control.period * 1.001
    assert rig.mechanism.margin(history["q_ref"]).min() >= rig.control.min_margin
    assert machine.fault is None
