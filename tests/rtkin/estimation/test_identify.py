"""Offline identification: of MuJoCo's gimbal, of our own simulator's linkages, and from other people's logs."""

import json
import math

import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import hil
import rtkin
from hil.events import Payload, Sway
from rtkin import Body, FileError, Rig
from rtkin.estimation import excitation, identify
from rtkin.estimation.logs import Block, on_still_base, open_log, without_lag
from tests.support import commands
from tests.support.mechanics import random_bodies
from tests.support.mujoco_gimbal import DRIVEN, gimbal_model
from tests.support.paths import EXAMPLES
from tests.support.payloads import errors, uncertain_gimbal
from tests.support.rigs import gimbal

TILT = Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix()
MOMENTS = np.array([1.6e-3, 2.1e-3, 2.9e-3])
PAYLOAD = Body(0.7, [-0.006, 0.004, 0.012], TILT @ np.diag(MOMENTS) @ TILT.T)
FRICTION, VISCOUS = [0.008, 0.012, 0.006], [0.002, 0.001, 0.003]
HEADER = "time [s],q_x [rad],q_y [rad],q_z [rad],torque_x [N*m],torque_y [N*m],torque_z [N*m]"


@pytest.fixture(scope="module")
def motion():
    return excitation(gimbal())


@pytest.fixture(scope="module")
def log(motion):
    """Rows of time, positions and torques from a PD controller on MuJoCo's own closed-chain simulation."""
    rig = gimbal()
    model = gimbal_model(rig.mechanism.replace(bodies={**rig.mechanism.bodies, "platform": PAYLOAD}))
    model.opt.timestep, model.eq_solref[:], model.eq_solimp[:, :2] = 2.5e-4, (5e-4, 1), 0.9999
    model.dof_armature[DRIVEN], model.dof_damping[DRIVEN] = rig.motors[0].rotor_inertia, VISCOUS
    model.dof_frictionloss[DRIVEN] = FRICTION
    data, times, rows = mujoco.MjData(model), np.arange(40_000) * 2.5e-4, []
    for k, (q, qd, _) in enumerate(zip(*motion.sample(times), strict=True)):
        data.qfrc_applied[DRIVEN] = torque = 10 * (q - data.qpos[DRIVEN]) + 0.2 * (qd - data.qvel[DRIVEN])
        if k % 4 == 0:
            rows.append([times[k], *data.qpos[DRIVEN], *torque])
        mujoco.mj_step(model, data)
    rows, step = np.array(rows), math.tau / 2**14
    rows[:, 1:4] = np.round(rows[:, 1:4] / step) * step
    rows[:, 4:] += np.random.default_rng(0).normal(0, 0.02 * rig.motors[0].rated_torque, rows[:, 4:].shape)
    return rows


def saved(folder, rows, header=HEADER):
    np.savetxt(path := folder / "log.csv", rows, "%.9g", ",", header=header, comments="")
    return path


def assert_is_the_payload(found):
    np.testing.assert_allclose(found.principal_moments, MOMENTS, rtol=0.03)
    mass_offset = PAYLOAD.mass * PAYLOAD.com
    assert np.linalg.norm(found.mass_offset - mass_offset) < 0.03 * np.linalg.norm(mass_offset)


def weighed():
    return gimbal(bodies__platform__mass=f"{PAYLOAD.mass} kg")


def recorded(rig, plant, path, *events):
    simulator = hil.Simulator(rig, plant=plant, seed=1)
    simulator.inject(*events)
    with rtkin.Controller(rig, simulator, record=path) as machine:
        machine.play(excitation(rig))
        machine.wait()
        return machine.estimate


def test_the_payload_and_friction_of_a_mujoco_gimbal_are_found(log, tmp_path):
    found = identify(weighed(), saved(tmp_path, log))
    assert_is_the_payload(found)
    assert (found.unrevealed, found.other_links, found.is_good) == (["mass"], 1, True)
    body = found.rig.mechanism.bodies["platform"]
    np.testing.assert_allclose(body.inertia, PAYLOAD.inertia, atol=0.03 * MOMENTS[0])
    np.testing.assert_allclose([drive.friction for drive in found.rig.drives], FRICTION, atol=2e-3)
    np.testing.assert_allclose([drive.viscous_friction for drive in found.rig.drives], VISCOUS, atol=1e-3)
    assert found.rig.mechanism.bodies["distal_x"].mass == 0.04
    assert "# Illustrative figures" in found.rig.text


def test_a_payload_that_the_rig_knows_nothing_of_is_found(log, tmp_path):
    found = identify(gimbal(bodies__platform=None), saved(tmp_path, log, HEADER.upper()))
    arm = PAYLOAD.com
    about_pivot = PAYLOAD.inertia + PAYLOAD.mass * (arm @ arm * np.eye(3) - np.outer(arm, arm))
    np.testing.assert_allclose(found.inertia, about_pivot, atol=0.03 * MOMENTS[0])
    assert "mass" in found.unrevealed


def test_a_slow_uneven_log_with_holes_and_late_torques_serves_too(log, tmp_path):
    rows = log.copy()
    rows[2:, 4:] = log[:-2, 4:]
    rows[3000:3100, 5] = np.nan
    rows = np.delete(rows, slice(6000, 6200), axis=0)
    rows = rows[np.cumsum(np.random.default_rng(1).integers(2, 5, 3000))]
    found = identify(weighed(), saved(tmp_path, rows))
    assert_is_the_payload(found)
    assert found.torque_lag == pytest.approx(2e-3, abs=1e-3)


@pytest.mark.parametrize("samples", [10, -10, 40])
def test_a_long_delay_of_the_torque_is_found_and_named(log, tmp_path, samples):
    rows = np.column_stack([log[:, :4], np.roll(log[:, 4:], samples, axis=0)])
    found = identify(weighed(), saved(tmp_path, rows))
    assert_is_the_payload(found)
    assert found.torque_lag == pytest.approx(samples * 1e-3, abs=7e-4)
    assert any(("ms later" if samples > 0 else "ms earlier") in note for note in found.notes)


@pytest.mark.parametrize("lag", [0.0123, -0.0123])
def test_a_delay_is_taken_out_across_the_ends_of_blocks(lag):
    time = np.repeat(np.arange(1000.0)[:, None] / 1e3, 3, axis=1)
    whole = on_still_base(gimbal(), time, time, time - lag)
    blocks = [Block(*(values[first : first + 7] for values in whole)) for first in range(0, 1000, 7)]
    moved = Block(*map(np.concatenate, zip(*without_lag(blocks, lag, 0.004), strict=True)))
    assert np.array_equal(moved.time, time[: len(moved.time)])
    np.testing.assert_allclose(moved.effort[20:970], time[20:970])


@pytest.mark.parametrize("factors", [(1.05, 1.05, 1.05), (0.95, 1.05, 1)])
def test_sigma_covers_a_wrong_torque_constant(log, tmp_path, factors):
    path, arm = saved(tmp_path, log * [1, 1, 1, 1, *factors]), PAYLOAD.com
    truths = np.diag(PAYLOAD.inertia) + PAYLOAD.mass * (arm @ arm - arm**2)

    def worst(rig):
        found = identify(rig, path)
        moments = [found.parameters[f"inertia_{axes}"] for axes in ("xx", "yy", "zz")]
        assert all(moment.sigma < 0.08 * moment.value for moment in moments)
        return max(abs(moment.value - truth) / moment.sigma for moment, truth in zip(moments, truths, strict=True))

    assert worst(weighed()) < 1.5 < 3 < worst(weighed().edited({"estimation.torque_tolerance": 0.0}))


def test_an_offset_is_found_only_where_there_is_one(log, tmp_path):
    found = identify(weighed(), saved(tmp_path, log + np.array([0, 0, 0, 0, 0, -0.03, 0])))
    assert_is_the_payload(found)
    assert list(found.parameters)[16:] == ["torque_offset_y"]
    assert found.rig.simulated_drives[1].torque_offset == pytest.approx(-0.03, rel=0.05)


def test_all_friction_terms_are_found_in_a_log_made_from_their_formula(tmp_path):
    rig = Rig.load(EXAMPLES.parent / "rtkin/starters/linear_axis.toml").edited(
        {"drives.x.efficiency": 1.0, "motors.servo.rotor_inertia": "0 kg*m^2"}
    )
    time, omega, size = np.arange(20_000)[:, None] / 1e3, np.array([0.7, 2.3, 5.9]), np.array([0.1, 0.04, 0.01])
    q, v, a = (np.sin(omega * time + k * np.pi / 2) @ (size * omega**k) for k in range(3))
    dry = 6 + 4 * np.exp(-((v / 0.03) ** 2)) + 0.1 * np.abs(14 * a)
    force = 14 * a + dry * np.sign(v) + 20 * v - 2 + 15 * q + np.random.default_rng(0).normal(0, 0.2, len(v))
    found = identify(rig, saved(tmp_path, np.column_stack([time, q, force]), "time [s],q_x [m],force_x [N]"))
    assert found.parameters["mass"].value == pytest.approx(14, rel=0.005)
    truths = {"friction": 6, "viscous_friction": 20, "torque_offset": -2, "load_friction": 0.1, "cable_stiffness": 15}
    for key, truth in (truths | {"breakaway_friction": 10, "stribeck_speed": 0.03}).items():
        assert found.parameters[f"{key}_x"].value == pytest.approx(truth, rel=0.05), key
        assert getattr(found.rig.simulated_drives[0], key) == pytest.approx(truth, rel=0.05), key
    assert found.rig.drives[0].friction == pytest.approx(6 + 1.4 * np.abs(a).mean(), rel=0.02)


@pytest.mark.parametrize("rate", ["250 Hz", "125 Hz"])
def test_sigma_covers_the_bias_of_dynamixel_servos(tmp_path, rate):
    rig = gimbal("dynamixel", control__rate=rate)
    recorded(rig, None, tmp_path / "run.mcap")
    found, body = identify(rig, tmp_path / "run.mcap"), rig.mechanism.bodies["platform"]
    for axis, truth in zip(
        "xyz", 1.1 * (np.diag(body.inertia) + body.mass * (body.com @ body.com - body.com**2)), strict=True
    ):
        value, sigma, _ = found.parameters[f"inertia_{axis}{axis}"]
        assert abs(value - truth) < sigma < 0.25 * truth


def test_a_log_of_wrapped_shaft_angles_and_currents_is_brought_to_the_joints(log, tmp_path):
    rig = weighed().edited({"drives.y.direction": -1, "drives.x.zero": "10 deg"})
    shafts = np.degrees(log[:, 1:4] * [1, -1, 1]) + np.array([10, 0, 0])
    rows = np.column_stack([1e3 * log[:, 0], shafts % 360, log[:, 4:] * [1, -1, 1] / 0.25])
    path = saved(tmp_path, rows, "t_ms,x_deg,y_deg,z_deg,current_x_A,current_y_A,current_z_A")
    assert_is_the_payload(identify(rig, path, shafts=True))


def test_a_wrong_sign_gives_a_body_that_can_exist_a_failed_verdict_and_no_file(log, tmp_path):
    path = saved(tmp_path, log * [1, 1, 1, 1, -1, -1, -1])
    found = identify(gimbal(), path)
    least, middle, most = np.linalg.eigvalsh(found.rig.mechanism.bodies["platform"].inertia)
    assert 0 < most < least + middle
    assert min(drive.friction for drive in found.rig.drives) >= 0
    result = commands.rtkin("identify", EXAMPLES / "gimbal.toml", path, "-o", tmp_path / "fitted.toml")
    assert result.returncode == 1
    assert "check the signs" in result.stdout
    assert not (tmp_path / "fitted.toml").exists()


@pytest.mark.parametrize(
    ("spoil", "header", "message"),
    [
        (lambda rows: rows[:, :4], HEADER.partition(",torque")[0], "drive x has no torque; add a column"),
        (lambda rows: rows, HEADER.replace("q_y [rad]", "q_y"), "'q_y' has no unit"),
        (lambda rows: rows, HEADER.replace("q_z", "yaw"), "drive z has no position"),
        (lambda rows: rows * [1, 1, 1, 1, 1e3, 1, 1], HEADER, "torque_x is over five times"),
        (lambda rows: rows * [1e3, 1, 1, 1, 1, 1, 1], HEADER, "check the unit of the time"),
        (lambda rows: rows[::-1], HEADER, "row 3: the time .* is not after"),
        (lambda rows: rows * [1, 0, 0, 0, 1, 1, 1], HEADER, "too little continuous motion"),
        (lambda rows: rows[:5], HEADER, "too little continuous motion"),
        (lambda rows: rows * [1, 1, 1, 1, *[np.nan] * 3], HEADER, "no drive reports a torque"),
    ],
)
def test_a_useless_log_is_refused_with_the_reason(log, tmp_path, spoil, header, message):
    with pytest.raises(FileError, match=message):
        identify(gimbal(), saved(tmp_path, spoil(log[2000:3000]), header))


def test_from_excitation_to_a_fitted_rig_on_the_command_line(tmp_path):
    (rig := uncertain_gimbal()).save(tmp_path / "rig.toml")

    def run(line):
        return commands.rtkin(*line.split(), cwd=tmp_path)

    assert run("excite rig.toml -o shake.csv").returncode == 0
    live = json.loads(run("run rig.toml --port lockstep --motion shake.csv --record run.mcap --json").stdout)
    assert live["estimate"]["unrevealed"] == ["mass"]
    fitted = json.loads(run("identify rig.toml run.mcap -o fitted.toml --json").stdout)
    assert fitted["other_links"] == pytest.approx(1.1, abs=0.02)
    assert fitted["parameters"]["mass"]["sigma"] is None
    body = Rig.load(tmp_path / "fitted.toml").mechanism.bodies["platform"]
    np.testing.assert_allclose(body.mass * body.com, fitted["mass_offset"], rtol=1e-4)
    again = run("identify rig.toml run.mcap -o rig.toml")
    assert (again.returncode, (tmp_path / "rig.toml").read_text()) == (2, rig.text)

    recording = rtkin.Recording(tmp_path / "run.mcap")
    assert recording["link_force"].shape[1:] == (7, 3)
    np.testing.assert_allclose(recording["payload"][-1, 1:4], live["estimate"]["mass_offset"], rtol=1e-3)
    recording.to_csv(tmp_path / "run.csv", ["time", "powered", "q", "q_sampled", "age", "torque", "torque_rms"])
    exported = identify(rig, tmp_path / "run.csv")
    np.testing.assert_allclose(exported.mass_offset, fitted["mass_offset"], rtol=2e-3)
    assert max(errors(exported, rig)) < 0.03
    with pytest.raises(FileError, match="not of the mechanism"):
        identify(Rig.load(EXAMPLES / "press.toml"), tmp_path / "run.mcap")


def test_a_swaying_base_is_allowed_for_live_and_offline(tmp_path):
    rig = uncertain_gimbal(simulation__imu={"rate": "1 kHz"}, base__attitude__source="imu")
    live = recorded(rig, None, tmp_path / "run.mcap", Sway((0.3, 0.25, 0.2), (0.5, 0.7, 0.4)))
    assert max(errors(live, rig)) < 0.03
    assert max(errors(identify(rig, rtkin.Recording(tmp_path / "run.mcap")), rig)) < 0.03


def test_drives_whose_torque_readings_bias_the_fit_are_named(log, tmp_path):
    path = saved(tmp_path, log)
    assert any("moteus drives report" in note for note in identify(gimbal("moteus"), path).notes)
    assert not any("drives report" in note for note in identify(gimbal(), path).notes)


def test_a_geared_press_shows_the_mass_of_its_slider_and_no_inertia(tmp_path):
    rig = Rig.load(EXAMPLES / "press.toml").edited({"loads": None, "simulation.drives.all.friction": "0.08 N*m"})
    live = recorded(rig, None, tmp_path / "run.mcap", Payload("slider", 1.0))
    for found in (live, identify(rig, tmp_path / "run.mcap")):
        assert found.link == "slider"
        assert found.parameters["mass"].value == pytest.approx(3.5, rel=0.03)
        assert found.parameters["friction_crank"].value == pytest.approx(0.08, rel=0.05)
        assert "mass" not in found.unrevealed
        assert "inertia_zz" in found.unrevealed


def test_the_fitted_copy_of_a_spatial_linkage_predicts_its_true_torques(tmp_path):
    linkage = rtkin.RSSR((0, 0, 0), (0, 0, 1), (0.03, 0, 0), (0.12, 0.02, -0.05), (0, 1, 0), (0.12, 0.02, 0.03))
    bodies, link = random_bodies(linkage.links, size=0.03), linkage.links[-1]
    truth = linkage.replace(bodies=bodies | {link: random_bodies([link], seed=5)[link]})
    sections = {
        "motors": {"only": {"peak_torque": "1 N*m", "rotor_inertia": "200 g*cm^2"}},
        "drives": {"all": {"ratio": 8, "max_speed": "600 deg/s", "max_acceleration": "6000 deg/s^2"}},
        "estimation": {"link": link},
    }
    rig = Rig.from_mechanism(linkage.replace(bodies=bodies), **sections)
    recorded(rig, Rig.from_mechanism(truth, **sections), tmp_path / "run.mcap")
    fitted = identify(rig, tmp_path / "run.mcap").rig
    states = np.random.default_rng(0).uniform(-1, 1, (3, 200)) * [[2], [5], [40]]
    true, before, after = (m.loads(*states).drive for m in (truth, rig.mechanism, fitted.mechanism))
    assert np.linalg.norm(before - true) > 0.15 * np.linalg.norm(true)
    assert np.linalg.norm(after - true) < 0.02 * np.linalg.norm(true)


@pytest.mark.parametrize(("ratio", "wraps"), [(10, True), (1000, False)], ids=["wrapped", "many turns a row"])
def test_a_geared_shafts_turns_are_counted_rightly(ratio, wraps, tmp_path):
    time = np.arange(100) / 100
    q = np.outer(0.7 * np.sin(6 * time), [1, -1, 1]) - 0.001
    shafts = ratio * q % (2 * np.pi) if wraps else ratio * q
    path = saved(tmp_path, np.column_stack([time, shafts, 0 * q]))
    [block] = open_log(gimbal(drives__all__ratio=ratio), path, shafts=True)()
    np.testing.assert_allclose(block.q, q, atol=1e-5)
