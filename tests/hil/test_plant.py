"""The simulated mechanics against energy balances and closed forms."""

import math

import numpy as np
import pytest

import hil
from firmware_bridge import Mode
from hil import events, plant
from hil._native import ffi, lib
from rtkin import Controller, FileError, Rig
from rtkin.mechanisms import contract
from tests.support.mechanics import energy
from tests.support.paths import EXAMPLES
from tests.support.sim_bench import INERTIA, Driver, flywheel, gimbal

WEIGHTLESS = {
    "mechanism.gravity": ["0 m/s^2", "0 m/s^2", "0 m/s^2"],
    "simulation": {"brakes": "never", "drives": {"x": {"start": "25 deg"}, "y": {"start": "-20 deg"}}},
}


def kinetic_and_potential(rig, truth):
    return energy(rig.mechanism, truth.q, truth.qd) + rig.motors[0].rotor_inertia * truth.qd @ truth.qd / 2


def test_c_and_numba_agree_on_the_layout():
    offsets = {name: field.offset for name, field in ffi.typeof("hil_joint").fields}
    assert offsets == {name: field[1] for name, field in plant.Joint.dtype.fields.items()}
    for name, twin in (("gravity", "base"), ("output", "output"), ("dt", "dt")):
        assert ffi.offsetof("hil_mechanics", name) == plant.Mechanics.dtype.fields[twin][1]
    assert (lib.HIL_JOINTS, lib.HIL_LINKS) == (contract.MAX_DRIVES, contract.MAX_LINKS)


def test_the_work_done_on_the_gimbal_is_its_gain_in_energy():
    rig = gimbal({"simulation": WEIGHTLESS["simulation"]})
    sim, efforts = hil.Simulator(rig, history=1), np.array([0.03, 0.05, -0.04])
    sim.inject(*(events.Push(name, effort=effort) for name, effort in zip("xyz", efforts, strict=True)))
    sim.clock.sleep(0.15)
    first, last = sim.history[1], sim.history[-1]
    work = efforts @ (last.q - first.q)
    assert np.abs(last.q - first.q).max() > 0.2
    assert kinetic_and_potential(rig, last) - kinetic_and_potential(rig, first) == pytest.approx(work, abs=5e-5)


def test_a_spring_and_the_gimbal_keep_their_energy():
    spring = {"link": "platform", "point": ["0 m", "0 m", "0.1 m"], "anchor": ["0 m", "0 m", "0.2 m"]}
    rig = gimbal(WEIGHTLESS | {"loads": [spring | {"stiffness": "10 N/m"}]})
    sim = hil.Simulator(rig, history=1)
    sim.clock.sleep(1)
    assert rig.mechanism.margin(sim.history.q).min() > 0.1
    stretches = sim.history.output[::20] @ [0, 0, 0.1] - [0, 0, 0.2]
    stored = 5 * (stretches**2).sum(axis=1)
    total = stored + [kinetic_and_potential(rig, sim.history[i]) for i in range(0, 1000, 20)]
    assert np.ptp(total) < 2e-3 * np.ptp(stored)


def test_inverse_dynamics_of_the_scaled_model_gives_back_the_motor_torques():
    driver = Driver(gimbal({"simulation.drives": None}))
    driver.run(0.08, Mode.TORQUE, torque=[0.2, -0.1, 0.15])
    history, rig = driver.sim.history, driver.sim.plant
    qdd = (history.qd[-1] - history.qd[-3]) / 0.002
    needed = 1.1 * rig.mechanism.loads(history.q[-2], history.qd[-2], qdd).drive + 9e-5 * qdd
    assert needed == pytest.approx(history.torque[-2], abs=2e-4)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_gear_multiplies_torque_and_rotor_inertia_and_the_encoder_follows(direction):
    driver = Driver(flywheel({"drives.x": {"ratio": 5, "direction": direction, "zero": "-30 deg"}}))
    assert driver.start[0] == pytest.approx(math.radians(330), abs=4e-4)
    feedback = driver.twist(0.1, 0.04)[-1, 0]
    assert driver.acceleration() == pytest.approx(direction * 0.2 / (0.0019 + 25e-4), rel=1e-6)
    q = driver.sim.history.at(feedback["sampled_at"] * 1e-9).q[0]
    assert feedback["position"] == pytest.approx(math.radians(330) + direction * 5 * q, abs=6e-4)


def test_a_gear_loses_its_share_whichever_side_drives():
    rig = flywheel({"drives.x.efficiency": 0.7})
    driver = Driver(rig)
    driver.twist(0.05, 0.1)
    assert driver.acceleration() == pytest.approx(0.7 * 0.1 / (0.0019 + 0.7e-4), rel=1e-3)
    driver.twist(0.02, -0.1)
    assert driver.sim.truth.qd[0] > 0
    assert driver.acceleration() == pytest.approx(-0.1 / 0.7 / (0.0019 + 1e-4 / 0.7), rel=1e-3)


def test_dry_friction_sticks_exactly_and_then_slides():
    driver = Driver(flywheel({"simulation.drives.x.friction": "0.05 N*m"}))
    driver.twist(0.1, 0.049)
    assert not driver.sim.history.q.any()
    driver.twist(0.1, 0.07)
    assert driver.acceleration() == pytest.approx(0.02 / INERTIA, rel=1e-5)
    driver.twist(0.1, 0)
    assert driver.sim.truth.qd[0] == 0


@pytest.mark.parametrize(
    ("changes", "speed"),
    [
        ({"drives.x.viscous_friction": "0.5 N*m*s/rad"}, 1 / 0.5),
        ({"motors.m.stall_torque": "3 N*m", "motors.m.no_load_speed": "4 rad/s"}, 4),
    ],
)
def test_speed_settles_where_friction_or_back_emf_says(changes, speed):
    driver = Driver(flywheel(changes))
    driver.twist(0.1, 1.0)
    assert driver.sim.truth.qd[0] == pytest.approx(speed, rel=1e-4)


def test_a_motor_gives_no_more_than_its_peak():
    driver = Driver(flywheel())
    driver.twist(0.02, -50)
    assert driver.acceleration() == pytest.approx(-2 / INERTIA)


def test_the_rotor_crosses_the_backlash_before_the_link_moves():
    driver = Driver(flywheel({"simulation.drives.x.backlash": "2 deg", "drives.x.zero": "1 rad"}))
    for torque, lead in ((0.01, 1), (-0.02, -1)):
        feedback = driver.twist(0.15, torque)[-1, 0]
        q = driver.sim.history.at(feedback["sampled_at"] * 1e-9).q[0]
        assert math.degrees(feedback["position"] - 1 - q) == pytest.approx(lead, abs=0.03)
    assert driver.sim.history.q[:20, 0] == pytest.approx(0, abs=1e-12)


def test_an_end_stop_holds_and_closes_the_switch_on_an_incremental_axis():
    stops = {"start": "10 deg", "min_stop": "-5 deg", "switch_below": "-4 deg", "encoder": "incremental"}
    driver = Driver(flywheel({"simulation.drives.x": stops}))
    feedback = driver.twist(0.3, -0.1)[:, 0]
    assert (driver.start[0], driver.link.axes[0].encoder, driver.link.axes[0].has_switch) == (0, "incremental", True)
    assert math.degrees(driver.sim.history.q[:, 0].min()) == pytest.approx(-5)
    assert np.array_equal(feedback["switch_closed"], feedback["position"] < math.radians(-14))


def test_a_falling_gimbal_binds_short_of_its_singularity():
    rig = gimbal({"simulation": {"brakes": "never"}, "bodies.platform.com": ["30 mm", "20 mm", "50 mm"]})
    sim = hil.Simulator(rig, history=5)
    sim.clock.sleep(5)
    assert 0 < rig.mechanism.margin(sim.history.q).min() < 0.05
    sim.move_by_hand([0.1, 0.2, 0.3])
    assert sim.truth.q == pytest.approx([0.1, 0.2, 0.3], abs=1e-3)


def test_a_joint_that_swings_into_a_corner_of_the_workspace_gains_no_speed():
    rig = Rig.load(EXAMPLES / "moteus.toml").edited({"simulation.brakes": "until_enabled"})
    sim = hil.Simulator(rig, history=2)
    with Controller(rig, sim) as machine:
        machine.move(np.radians([-3, 18, 0]), drives=True)
        machine.wait()
        sim.inject(events.Trip("z"), events.Push("z", effort=-1.0, duration=0.02))
        for _ in range(500):
            machine.step()
        assert machine.fault.drive == "z"
    z, speed = sim.history.q[:, 2], np.abs(sim.history.qd[:, 2])
    hit = np.argmax(z < np.radians(-85))
    assert hit > 0
    assert speed[hit:].max() < 1.3 * speed[:hit].max()


@pytest.mark.parametrize(("brakes", "falls"), [("until_enabled", True), ("when_off", False)])
def test_brakes_hold_until_the_drives_take_over(brakes, falls):
    driver = Driver(gimbal({"simulation.brakes": brakes}))
    driver.sim.clock.sleep(0.5)
    assert not driver.sim.history.q.any()
    driver.run(0.05)
    driver.link.disable()
    driver.sim.clock.sleep(0.5)
    assert (np.abs(driver.sim.truth.q).max() > 0.1) == falls


def test_a_payload_adds_its_inertia_for_as_long_as_it_is_there():
    driver = Driver(flywheel())
    driver.sim.inject(events.Payload("proximal_x", 0.5, com=(0, 0.1, 0), inertia=(0.001,) * 3, duration=0.05))
    driver.twist(0.04, 0.1)
    assert driver.acceleration() == pytest.approx(0.1 / (INERTIA + 0.005 + 0.001))
    driver.twist(0.04, 0.1)
    assert driver.acceleration() == pytest.approx(0.1 / INERTIA)


def test_a_free_flywheel_stays_put_while_the_base_rolls_under_it():
    sim = hil.Simulator(flywheel({"motors.m.rotor_inertia": "0 kg*m^2"}), history=2)
    sim.inject(events.Sway((0.2, 0, 0)))
    sim.clock.sleep(2)
    roll = np.arcsin(sim.history.base[:, 2, 1])
    assert roll[500:] == pytest.approx(0.2 * np.sin(math.tau * sim.history.time[500:]), abs=3e-4)
    assert sim.history.q[:, 0] == pytest.approx(-roll, abs=3e-4)


def test_a_tilted_base_turns_gravity():
    driver = Driver(gimbal({"simulation": {"drives": {"all": {"encoder_counts": 2**22}}}}))
    driver.sim.inject(events.Sway((0.5, -0.4, 0.3), frequency=0, phase=(math.pi / 2,) * 3, fade=0.2))
    driver.run(0.8)
    truth, mechanism = driver.sim.truth, driver.sim.plant.mechanism
    tilted = mechanism.replace(gravity=truth.base.T @ mechanism.gravity)
    assert driver.sim.history.torque[-400:].mean(axis=0) == pytest.approx(tilted.loads(truth.q).drive, abs=1e-3)


def test_mistakes_in_the_simulation_section_are_named():
    with pytest.raises(FileError, match=r"simulation.drives.all: unknown key 'backlsh'; did you mean 'backlash'"):
        flywheel({"simulation.drives.all.backlsh": "1 deg"})
    with pytest.raises(FileError, match=r"simulation.drives: 'z' is unknown"):
        flywheel({"simulation.drives.z.backlash": "1 deg"})
    with pytest.raises(FileError, match="cannot start there"):
        hil.Simulator(flywheel({"simulation.drives.x.start": "100 deg"}))
