"""Rigs, motions and recordings to be sized."""

import math

import numpy as np

import hil
from rtkin import RSSR, Body, Controller, Fault, FourBar, Rig, SpatialFourBar, Trajectory
from rtkin.control.loop.sample import Sample
from rtkin.control.state import columns, trim
from rtkin.recording.writer import Writer
from tests.support.mechanics import random_bodies
from tests.support.paths import EXAMPLES

MOTOR = {
    "peak_torque": "1 N*m",
    "rated_torque": "0.3 N*m",
    "stall_torque": "2 N*m",
    "no_load_speed": "500 rad/s",
    "rotor_inertia": "1e-4 kg*m^2",
    "torque_constant": "0.1 N*m/A",
    "resistance": "1 ohm",
    "thermal_time_constant": "60 s",
    "max_temperature": "125 degC",
}
RE40 = {
    "rated_torque": "187 mN*m",
    "stall_torque": "2560 mN*m",
    "no_load_speed": "7590 rpm",
    "rotor_inertia": "137 g*cm^2",
    "resistance": "1.13 ohm",
    "torque_constant": "60.3 mN*m/A",
    "voltage": "48 V",
    "max_temperature": "155 degC",
    "thermal_time_constant": "809 s",
    "winding_time_constant": "41.5 s",
    "winding_thermal_resistance": "1.93 K/W",
    "housing_thermal_resistance": "4.65 °C/W",
}
"""The datasheet values of a maxon RE 40."""
_TRUE_TO_THE_MODEL = {"drives": {"all": {"encoder_counts": 2**22}}}


def geared(mechanism, loads=(), **drive):
    drive = {"ratio": 10, "max_speed": "50 rad/s", "max_acceleration": "500 rad/s^2", **drive}
    return Rig.from_mechanism(
        mechanism, loads=list(loads), motors={"m": MOTOR}, drives={"all": drive}, simulation=_TRUE_TO_THE_MODEL
    )


def flywheel(**drive):
    """0.02 kg m² on the crank of a linkage that is otherwise massless."""
    return geared(FourBar(0.3, 0.1, 0.3, 0.2, bodies={"crank": Body(2, (0, 0, 0), np.diag([1, 1, 2]) / 100)}), **drive)


def ramps(rig, *pieces, speed=0.0):
    """A single drive's motion from (duration, acceleration) pairs, exactly."""
    segments = np.zeros(len(pieces) + 1, Trajectory.from_drives(rig, [0, 1], [0, 1])._segments.dtype)
    time, position = 0.0, 0.0
    for segment, (duration, acceleration) in zip(segments, [*pieces, (0, 0)], strict=True):
        segment["start"] = time
        segment["position"][0], segment["velocity"][0], segment["acceleration"][0] = position, speed, acceleration
        position += speed * duration + acceleration * duration**2 / 2
        time, speed = time + duration, speed + acceleration * duration
    return Trajectory(segments, 1)


def gimbal_case():
    rig = Rig.load(EXAMPLES / "gimbal.toml").edited({"simulation": _TRUE_TO_THE_MODEL})
    return rig, Trajectory.load(rig, EXAMPLES / "scan.csv")


def four_bar_case():
    bodies = random_bodies(("crank", "coupler", "rocker"))
    spring = {"link": "rocker", "torsion_stiffness": "1 N*m/rad", "free_angle": "90 deg"}
    work = {
        "link": "rocker",
        "torque": ["0 N*m", "0 N*m", "3 N*m"],
        "between": ["230 deg", "330 deg"],
        "ramp": "40 deg",
    }
    linkage = FourBar(0.3, 0.1, 0.3, 0.2, bodies=bodies, gravity=(0, -9.81, 0))
    rig = geared(linkage, [spring, work], efficiency=0.85, friction="0.05 N*m", viscous_friction="0.01 N*m*s/rad")
    return rig, Trajectory.from_drives(rig, [0, 1.2, 2.4], [0, math.tau, 0])


def rssr(**more):
    return RSSR((0, 0, 0), (0, 0, 1), (0.04, 0, 0), (0.2, 0, 0.05), (0, 1, 0), (0.2, 0, 0.17), **more)


def rssr_case():
    rod = Body(0.3, (0.1, 0, 0), np.diag([1e-5, 1e-3, 1e-3]))
    rig = geared(rssr(bodies={**random_bodies(("crank", "rocker")), "coupler": rod}), efficiency=0.9, ratio=5)
    return rig, Trajectory.from_drives(rig, [0, 1, 2], [0, math.tau, 0])


def rscr_case():
    sizes = {"a1": 0.05, "a2": 0.15, "a3": 0.1, "a4": 0.175, "b14": 0.025, "b34": 0.01}
    bodies = random_bodies(("crank", "coupler", "rocker"))
    linkage = SpatialFourBar("RSCR", ["phi14"], **sizes, alpha3=0.35, alpha4=0.52, bodies=bodies)
    rig = geared(linkage, efficiency=0.9, ratio=5)
    return rig, Trajectory.from_drives(rig, [0, 1, 2], linkage.home + np.array([0, math.tau, 0]))


def simulate(rig, motion, cycles=1, record=None, plant=None):
    """The simulator's truth while the motion plays in lockstep, and the fault if there was one."""
    with hil.Simulator(plant or rig, history=60) as simulator:
        try:
            with Controller(rig, simulator, record=record) as machine:
                machine.sleep(0.3)
                began = machine.epoch + machine.state.time
                for _ in range(cycles):
                    machine.play(motion)
                    machine.wait()
        except Fault:
            pass
        times = simulator.history.time
        return simulator.history.at(times[(times > began) & (times < began + cycles * motion.duration)]), machine.fault


def write_recording(path, rig, seconds, fill):
    """A made-up run at 1 kHz. `fill(samples)` sets the fields that matter, given their times."""
    writer = Writer(path, rig, columns(rig.mechanism), overwrite=False, epoch=0)
    for first in range(0, round(1000 * seconds), 500):
        samples = np.zeros(500, Sample.dtype)
        samples["time"], samples["phase"] = (first + np.arange(500)) / 1000, 1
        fill(samples)
        writer.write(trim(samples, rig.mechanism), first)
    writer.close({})
    return path


def sway(samples):
    rates = np.array([5.1, 4.3, 2.9])
    phase = samples["time"][:, None] * rates
    samples["q"][:, :3] = samples["q_ref"][:, :3] = 0.5 * np.sin(phase)
    samples["qd"][:, :3] = samples["qd_ref"][:, :3] = 0.5 * rates * np.cos(phase)
    samples["qdd_ref"][:, :3] = -0.5 * rates**2 * np.sin(phase)
