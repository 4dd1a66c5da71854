"""A run must not look better in its report or its summary than it was."""

import json
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import hil
from rtkin import Controller, Recording, Rig, Trajectory
from rtkin.cli import _application, display
from rtkin.cli.tracking import Tracking
from rtkin.reports import write_run_report
from rtkin.reports.run_page import run_report
from tests.support import rigs
from tests.support.duties import sway, write_recording
from tests.support.paths import EXAMPLES

GEARED = Rig.load(EXAMPLES / "antenna.toml").edited({"simulation.drives.all.backlash": "40 arcmin"})


def swing(rig, record, **options):
    with hil.Simulator(rig, **options) as simulator, Controller(rig, simulator, record=record) as machine:
        machine.move(np.radians([10, 20]), drives=True)
        machine.wait()
    return simulator, machine


def test_the_report_gives_the_error_that_backlash_hides_from_the_encoders(tmp_path):
    simulator, machine = swing(GEARED, tmp_path / "kept.mcap", history=20)
    ticks = machine.history()
    enabled = np.isin(ticks["phase"], (1, 2))
    true = simulator.history.at(machine.epoch + ticks["time"][enabled]).output
    apart = Rotation.from_matrix(true).inv() * Rotation.from_matrix(ticks["output_ref"][enabled])
    expected = math.degrees(np.sqrt(np.mean(apart.magnitude() ** 2)))
    assert expected > 5 * math.degrees(machine.status.output_error_rms)

    swing(GEARED, tmp_path / "run.mcap")  # the simulator need not be asked to keep a history
    page, figures = run_report(Recording(tmp_path / "run.mcap"))
    assert figures["true_error_rms_deg"] == pytest.approx(expected, rel=0.01)
    assert f"true tracking error is {figures['true_error_rms_deg']:.3f}° RMS" in page.outcome.detail
    assert page.facts[0][0] == "True error, RMS"


def test_the_report_and_the_terminal_agree(tmp_path):
    run = ["run", EXAMPLES / "gimbal.toml", "--port", "lockstep", "--motion", rigs.SCAN]
    commands = [*run, "--record", tmp_path / "run.mcap"], ["report", tmp_path / "run.mcap"]
    ran, reported = (json.loads(CliRunner().invoke(_application(), [*map(str, c), "--json"]).stdout) for c in commands)
    assert reported["true_error_rms_deg"] == pytest.approx(ran["tracking_rms_deg"], rel=0.02)
    assert ran["warnings"] == reported["warnings"] == []


def test_the_truth_is_a_field_only_for_those_who_name_it(tmp_path):
    swing(GEARED, tmp_path / "run.mcap")
    recording = Recording(tmp_path / "run.mcap")
    assert np.isfinite(recording["q_true"]).all()
    assert "q_true" not in recording.arrays()


@pytest.mark.parametrize(("every", "warned"), [(9, True), (500, False)])
def test_a_report_warns_of_missed_ticks(tmp_path, every, warned):
    def fill(samples):
        sway(samples)
        samples["missed"] = np.rint(1000 * samples["time"]) % every == 1

    recording = write_recording(tmp_path / "run.mcap", rigs.gimbal(), 1, fill)
    outcome = write_run_report(recording, tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text()
    assert ("missed 10.0% of its ticks" in outcome.headline) == ("did not keep its rate" in page) == warned
    assert "True error" not in page


def test_the_summary_warns_of_missed_ticks(capsys):
    rig = rigs.gimbal(control__feedback_timeout="250 ms", control__watchdog="250 ms")
    with hil.Simulator(rig, history=8) as simulator, Controller(rig, simulator) as machine:
        tracking = Tracking(machine, Trajectory.load(rig, rigs.SCAN), simulator)
        machine.sleep(0.2)
        simulator.clock.sleep(0.02)
        machine.sleep(0.2)
    display.print_summary(rig, display.summary(machine, tracking) | {"files": {}})
    assert f"of the ticks were missed ({machine.status.missed} of" in capsys.readouterr().out
