"""Spatial linkages in the loop, over the serial link, judged by the simulator's truth."""

import numpy as np
import pytest

import hil
from rtkin import Controller, Rig
from rtkin.synthesis import load_spec, rig_for
from tests.support.paths import EXAMPLES
from tests.support.spatial import NORMALS, gap


def test_a_synthesised_rcrs_is_driven_through_the_five_normals():
    spec = load_spec(EXAMPLES / "specs" / "rcrs.toml")
    design = spec.solve()[0]
    rig = rig_for(design, spec.bars, max_speed=spec.max_speed).edited({"simulation.mass_scale": 1.2})
    with hil.Simulator(rig) as sim, Controller(rig, sim) as machine:
        for angle, wanted in zip(design.drive_positions, NORMALS, strict=True):
            machine.move(angle, drives=True)
            machine.wait()
            theta, turn, beta = sim.truth.q, sim.truth.output, rig.mechanism.beta
            u = np.array([np.sin(beta) * np.sin(theta), np.cos(beta), np.sin(beta) * np.cos(theta)])
            arm = np.array([np.cos(theta), 0, -np.sin(theta)])
            normal = np.cross(arm * np.cos(turn) + np.cross(u, arm) * np.sin(turn), u)
            assert np.degrees(np.linalg.norm(normal - wanted)) < 0.05


def test_a_screw_drives_the_rocker_to_its_targets():
    rig = Rig.load(EXAMPLES / "screw_rocker.toml")
    with hil.Simulator(rig) as sim, Controller(rig, sim) as machine:
        for target in np.radians([140, 205]):
            machine.move(target)
            machine.wait()
            machine.sleep(0.3)
            assert np.degrees(sim.truth.output - target) == pytest.approx(0, abs=0.01)
        assert sim.truth.q == pytest.approx(rig.mechanism.inverse(target), abs=1e-5)


def played(rig, motion):
    """The true error of each output over a motion, and the true positions of the drives."""
    with hil.Simulator(rig, history=10) as sim, Controller(rig, sim) as machine:
        machine.play(motion)
        machine.wait()
        ticks = machine.history()
        playing = np.isfinite(ticks["motion_time"])
        truth = sim.history.at(machine.epoch + ticks["time"][playing])
    return np.abs(truth.output - ticks["output_ref"][playing]).max(axis=0), truth


def test_three_drives_track_a_whole_turn_of_the_crank():
    rig = Rig.load(EXAMPLES / "three_drives.toml")
    errors, truth = played(rig, EXAMPLES / "three_drives.csv")
    assert (errors < [np.radians(0.02), np.radians(0.02), 2e-5]).all()
    assert np.degrees(np.ptp(truth.q[:, 0])) == pytest.approx(360, abs=0.1)
    values = {name: getattr(rig.mechanism, name) for name in ("a1", "a2", "a3", "a4", "alpha3", "alpha4")}
    values |= dict(zip((*rig.mechanism.drives, *rig.mechanism.output), (*truth.q.T, *truth.output.T), strict=True))
    assert np.abs(gap(values)).max() < 1e-7  # the history is interpolated


def test_two_drives_track_a_motion_that_is_given_for_the_outputs(tmp_path):
    mechanism = {"kind": "CSCR", "drives": ["phi14", "b14"], "output": ["phi34", "b23"], "b34": "10 mm"}
    changes = {f"mechanism.{key}": value for key, value in mechanism.items()} | {"drives.b34": None}
    rig = Rig.load(EXAMPLES / "three_drives.toml").edited(changes)
    (tmp_path / "motion.csv").write_text("time_s,phi34_deg,b23_mm\n0,100,-55\n1,112,-40\n2,105,-65\n")
    errors, truth = played(rig, tmp_path / "motion.csv")
    assert (errors < [np.radians(0.02), 2e-5]).all()
    np.testing.assert_allclose(truth.output[-1], [np.radians(105), -0.065], atol=1e-4)
