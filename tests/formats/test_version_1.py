"""Files as the first release reads and writes them. They never change: a later format gets a folder of its own."""

import math
from math import radians
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import hil
from hil import events
from rtkin import FaultCode, Phase, Recording, Rig, Trajectory
from rtkin.pointing import Sightings
from rtkin.reports import write_run_report
from rtkin.sizing import load_catalogue
from rtkin.synthesis import load_spec

V1 = Path(__file__).with_name("v1")
GIMBAL = V1 / "gimbal.toml"
RPM = math.tau / 60


def check(section, **expected):
    """Numbers are in SI."""
    for key, value in expected.items():
        found = getattr(section, key)
        if isinstance(value, str | bool | dict | None):
            assert found == value, key
        else:
            assert_allclose(found, value, rtol=1e-12, atol=1e-15, err_msg=key)


def test_a_gimbals_masses_and_placement():
    rig = Rig.load(GIMBAL)
    assert rig.name == "Frozen gimbal"
    inertia = 1e-4 * np.array([[10, 1, 0], [1, 15, 0], [0, 0, 20]])
    check(rig.mechanism.bodies["platform"], mass=0.5, com=(0.002, -0.001, 0.01), inertia=inertia)
    assert_allclose(rig.mounting, [[-1, 0, 0], [0, 0, 1], [0, 1, 0]], atol=1e-15)
    assert_allclose(rig.mechanism.gravity, (0, -9.80665, 0), atol=1e-14)
    check(rig.base, position=(0, 0, 1.5))
    check(rig.base.attitude, source="imu", bus="board", alignment=(0, 0, math.pi / 2))
    check(rig.base.attitude, delay=0.002, timeout=0.05, bandwidth=40)
    check(rig.instrument, boresight=(1, 0, 0), up=(0, 0, 1), position=(0, 0.03, 0), keyhole=radians(5))


def test_a_gimbals_control_and_buses():
    rig = Rig.load(GIMBAL)
    check(rig.control, rate=500, min_margin=0.2, feedforward=False, stop_action="brake", stream_timeout=0.3)
    check(rig.control, feedback_timeout=0.04, watchdog=0.2, coast=0.03, saturation_time=1)
    check(rig.control, priority=60, cpu=1, lock_memory=False, keep_awake=False)
    check(rig.estimation, link="platform", memory=60, link_tolerance=0.1, feedforward=True)
    check(rig.estimation, max_feedforward=0.2, ambient=30)
    check(rig.buses["board"], protocol="native", port="/dev/ttyACM0", baud=2e6)
    check(rig.buses["servos"], protocol="dynamixel", baud=1e6, options={"write_eeprom": True})


def test_a_gimbals_motors_and_drives():
    rig = Rig.load(GIMBAL)
    (x, y, z), motor = rig.drives, rig.motors[0]
    check(motor, peak_torque=1.2, rated_torque=0.4, stall_torque=2, no_load_speed=900 * RPM, rotor_inertia=9e-5)
    check(motor, torque_constant=0.25, resistance=3, voltage=24, thermal_time_constant=60, max_temperature=100)
    check(rig, torque_limits=(0.8, 1.2, 0.3 * 9.80665))
    check(x, id=7, bus="board", motor="direct", ratio=4, efficiency=0.9, direction=-1, zero=radians(12))
    check(x, min_position=radians(-75), max_position=radians(60), max_speed=2 * math.tau, max_acceleration=100)
    check(x, max_jerk=3000, max_following_error=radians(3), friction=0.005, viscous_friction=0.001)
    check(x, bandwidth=25, kp=6, ki=20, kd=0.1)
    check(x.encoder, id=9, bus="board", ratio=2, direction=-1, zero=math.pi / 2)
    check(y, id=2, ratio=1, direction=1, zero=0, jerk=5000, max_following_error=radians(5), bandwidth=20)
    check(y.homing, to="stop", position=radians(-80), direction=-1, within=radians(15), speed=radians(10), torque=0.3)
    check(z, id=3, bus="servos", motor="servo")


def test_a_gimbals_simulation():
    rig = Rig.load(GIMBAL)
    simulation, (_, y, z) = rig.simulation, rig.simulated_drives
    check(simulation, mass_scale=1.1, latency=2e-4, strict_baud=True, servo_rate=4000, brakes="when_off")
    check(simulation, ambient=20, supply_resistance=0.1, clock_drift=0.001, wrap_after=2)
    check(simulation.imu, rate=400, delay=0.003, timestamps=False, noise=radians(0.02), bias=(radians(0.1), 0, 0))
    check(simulation.imu, rate_noise=radians(0.1), rate_bias=(0, radians(0.3), 0))
    check(y, encoder="incremental", encoder_counts=4096, encoder_noise=radians(1 / 60), torque_noise=0.002)
    check(y, friction=0.006, viscous_friction=0.002, backlash=radians(0.25), start=radians(5))
    check(y, min_stop=radians(-80), max_stop=radians(85), switch_below=radians(-78), switch_above=radians(83))
    check(z, model="XM430-W210", registers={"9": 0})


def test_a_six_bar_with_loads_keeps_its_assembly():
    rig = Rig.load(V1 / "six_bar.toml")
    linkage, (work, spring) = rig.mechanism, rig.loads
    check(linkage.base, crank=0.02, rod=0.06, offset=0.005, point=(0.03, 0.01))
    check(linkage, connector=0.1, output=0.08, pivot=(0.03, 0.13), dwell=np.radians([150, 210]), gravity=(0, -9.81, 0))
    assert linkage.forward(linkage.home) == pytest.approx(-0.469582733)
    check(linkage.bodies["slider"], mass=0.45359237, inertia=np.diag([1e-4, 2e-4, 2.5e-4]))
    check(work, link="slider", point=(0.001, 0, 0), force=(-40, 0, 0), torque=(0, 0, 0.1), opposes="one_way")
    check(work, drive="crank", between=(radians(-60), 0), ramp=radians(15))
    check(spring, link="output", anchor=(0, 0.2, 0), stiffness=200, free_length=0.05)
    check(spring, axis=(0, 0, -1), torsion_stiffness=0.5, free_angle=radians(30))
    check(rig.control, rate=1000, min_margin=0.1, stop_action="hold", feedback_time=0.015, watchdog_time=0.1)
    check(rig.buses["main"], protocol="native", baud=921_600)


def test_a_spatial_linkage_on_a_screw_keeps_its_assembly():
    rig = Rig.load(V1 / "screw.toml")
    [drive] = rig.drives
    assert (rig.mechanism.home, rig.mechanism.forward(-0.11)) == pytest.approx((-0.11, 2.975204919))
    check(drive, reduction=math.tau / 0.005, min_position=-0.15, max_position=-0.065, max_speed=0.2)
    check(drive, max_acceleration=2, friction=3, max_following_error=0.002)
    check(drive.homing, to="switch", position=-0.152, speed=0.005)


def test_a_spec_of_each_kind():
    function, formula, guidance, path, dwell, rcrs = (
        load_spec(V1 / f"{name}_spec.toml") for name in ("function", "formula", "guidance", "path", "dwell", "rcrs")
    )
    check(function, name="Frozen spec", gravity=(0, -9.81, 0), max_speed=math.pi, min_transmission=radians(30))
    check(function, max_link_ratio=8, full_turn=True)
    check(function.bars, material="steel", width=0.008, thickness=0.004)
    linkage = function.solve()[0].mechanism
    check(linkage, ground=0.05, crank=0.011551)
    assert np.degrees(linkage.forward(np.radians([60, 120]))) == pytest.approx([90, 100])
    check(formula, function="x^2", x=(0, 1), crank_range=(0, math.pi / 2), output_range=(0, 0.03), free_offsets=True)
    check(formula, criterion="minimax", tolerance=5e-4, rod=0.09, offset=-0.005)
    check(guidance, poses=[(0, 0, 0), (-0.025, 0.045, radians(25))], max_length=0.2)
    check(guidance, pivot_region=[(-0.09, -0.07), (0.04, -0.01)])
    check(path, points=[(-0.04, 0), (0, 0), (0.04, 0), (0, 0.02)], timing=np.radians([0, 90, 180, 270]))
    check(path, closed=True, tolerance=0.001)
    check(dwell, output="rocking", swing=radians(40), dwell=radians(60), tolerance=radians(0.2), middle=math.pi)
    check(dwell, on_axis=True, base={"type": "slider_crank", "crank": "20 mm", "rod": "60 mm"})
    check(dwell.bars, density=2700, diameter=0.006)
    check(rcrs, normals=[(0.6, 0.8, 0), (0, 0.6, -0.8)], h=0.04, b=0.03, beta=radians(60), phi=radians(10), size=0.1)


def test_a_scenario_with_each_event():
    scenario = hil.Scenario.load(Rig.load(GIMBAL), V1 / "scenario.toml")
    check(scenario, seed=7, since="power_up")
    assert list(scenario.events) == [
        events.Drop(bus="board", probability=0.1, direction="to_host", size=3, at=1, duration=0.05),
        events.Corrupt(),
        events.Duplicate(),
        events.Delay(by=0.002),
        events.Split(gap=0.001),
        events.Echo(),
        events.Unplug(bus="servos"),
        events.Reset(),
        events.StallHost(),
        events.FreezeEncoder("x"),
        events.JumpEncoder("y", by=0.5),
        events.ReverseEncoder(),
        events.Jam("z"),
        events.Trip(cause="voltage"),
        events.Heat(to=90),
        events.Sag(to=0.4),
        events.Push("x", effort=0.2, frequency=3),
        events.MoveByHand("x", to=0.25),
        events.Payload("platform", mass=0.25, com=(0, 0, 0.5)),
        events.Sway((0.1, 0, 0), frequency=(2, 2, 2), fade=1),
        events.LoseImu(),
    ]


def test_a_motion_sightings_and_a_catalogue():
    rig = Rig.load(GIMBAL)
    last = rig.mechanism.forward(Trajectory.load(rig, V1 / "motion.csv").sample(2).position)
    assert_allclose(last, Rotation.from_euler("ZYX", [-30, 15, 10], degrees=True).as_matrix(), atol=1e-12)
    seen = Sightings.load(rig, V1 / "sightings.csv")
    check(seen, q=np.radians([(10, -20, 5), (0, 0, 0)]), directions=[(1, 0, 0), (0, math.sqrt(0.75), 0.5)])
    check(seen, base=[[(0, -1, 0), (1, 0, 0), (0, 0, 1)], np.eye(3)])
    motors = load_catalogue(V1 / "motors.csv")
    check(motors["small"], rated_torque=0.095, stall_torque=0.64, no_load_speed=4800 * RPM, rotor_inertia=4.5e-6)
    check(motors["unrated"], rated_torque=None, stall_torque=1.8)


def test_a_recording_of_a_move_and_an_emergency_stop(tmp_path):
    recording, target = Recording(V1 / "run.mcap"), (0.04, -0.02, 0.01)
    run, [fault] = recording.arrays(), recording.faults
    assert (recording.complete, recording.rig.name, recording.summary["ticks"]) == (True, "Frozen run", 29)
    assert (len(run), {len(values) for values in run.values()}, run["link_force"].shape) == (44, {29}, (29, 7, 3))
    assert_allclose(run["time"], 0.005 * np.arange(29))
    assert run["phase"].tolist() == [Phase.DISABLED] + 26 * [Phase.ENABLED] + 2 * [Phase.FAULTED]
    assert run["fault"][-1] == FaultCode.EMERGENCY_STOP
    assert (fault["code"], fault["time"], fault["traffic"]["main"][0][1]) == ("EMERGENCY_STOP", 0.135, "sent")
    assert_allclose(run["q_ref"][-1], target)
    assert_allclose(run["q"][-1], target, atol=0.002)
    assert_allclose(run["output"], recording.rig.mechanism.forward(run["q"]), atol=1e-12)
    assert_allclose(run["base_attitude"][-1], np.eye(3))
    parts = ("inertia", "velocity", "gravity", "external", "friction", "unexplained")
    assert_allclose(sum(run[f"{part}_torque"][-1] for part in parts), run["torque"][-1], atol=1e-6)
    replay = recording.trajectory()
    assert_allclose(replay.sample(replay.end).position, target)
    assert "at 0.135 s: emergency stop" in write_run_report(recording, tmp_path / "run.html").headline
