import importlib.metadata
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from rtkin import Recording
from tests.support import rigs
from tests.support.commands import rtkin
from tests.support.paths import EXAMPLES

RIG, SCAN = EXAMPLES / "gimbal.toml", rigs.SCAN


def test_the_demo_runs_over_a_pseudo_terminal_and_keeps_an_earlier_recording(tmp_path):
    (tmp_path / "demo.mcap").write_text("earlier")
    done = rtkin("demo", "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert (done.returncode, result["fault"], result["tracking_source"]) == (0, None, "true")
    assert result["ticks"] + result["missed"] > 5000
    assert {"tracking_rms_deg", "lateness_p99_us", "scheduling"} <= result.keys()
    assert (tmp_path / "demo.mcap").read_text() == "earlier"
    assert len(Recording(tmp_path / result["files"]["recording"])) == result["ticks"]


def test_a_run_is_recorded_replayed_and_exported(tmp_path):
    first = rtkin("run", RIG, "--port", "lockstep", "--motion", SCAN, "--record", "a.mcap", "--json", cwd=tmp_path)
    assert json.loads(first.stdout)["tracking_rms_deg"] < 0.05
    recorded = np.nanmax(np.abs(Recording(tmp_path / "a.mcap")["torque"][:, 0]))
    assert json.loads(first.stdout)["drives"]["x"]["torque_peak"] == pytest.approx(recorded, rel=0.01)
    again = rtkin("run", RIG, "--port", "lockstep", "--motion", "a.mcap", "--slow", 2, cwd=tmp_path)
    assert again.returncode == 0
    assert "by the simulator's true position" in again.stdout
    assert rtkin("csv", "a.mcap", "-o", "a.csv", "--fields", "time,q", cwd=tmp_path).returncode == 0
    assert (tmp_path / "a.csv").read_text().startswith("time [s],q_x [rad],q_y [rad],q_z [rad]\n0,")


def test_a_fault_exits_with_1_and_is_in_the_json(tmp_path):
    rigs.gimbal(drives__all__max_torque="0.4 N*m", simulation__mass_scale=5).save(tmp_path / "heavy.toml")
    done = rtkin("run", tmp_path / "heavy.toml", "--port", "lockstep", "--motion", SCAN, "--json")
    assert done.returncode == 1, done.stderr
    assert json.loads(done.stdout)["fault"]["code"] == "FOLLOWING_ERROR"


def test_a_motion_that_needs_too_much_torque_is_refused(tmp_path):
    rigs.gimbal(drives__all__max_torque="0.08 N*m").save(tmp_path / "weak.toml")
    done = rtkin("run", tmp_path / "weak.toml", "--port", "lockstep", "--motion", SCAN)
    assert done.returncode == 2
    assert "of the torque of drive" in done.stderr


def test_stale_feedback_from_the_simulator_points_to_lockstep(tmp_path):
    rigs.gimbal(control__feedback_timeout="3 ms", simulation__latency="2 ms").save(tmp_path / "slow.toml")
    done = rtkin("run", tmp_path / "slow.toml", "--port", "sim", "--motion", SCAN)
    assert done.returncode == 1
    assert "--port lockstep" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["absent.toml", "--port", "sim", "--motion", SCAN], "absent.toml"),
        ([SCAN, "--port", "sim", "--motion", SCAN], "order of the arguments"),
        ([RIG, "--port", "sim", "--motion", RIG], "gimbal.toml: no header row"),
        ([RIG, "--port", "no-such-port", "--motion", SCAN], "no-such-port"),
        ([RIG, "--port", "sim", "--motion", SCAN, "--slow", 0.1], "scan.csv: row"),
        ([RIG, "--port", "sim", "--motion", SCAN, "--record", "."], "folder"),
        ([RIG, "--port", "SIM", "--motion", SCAN], "--port sim"),
        ([RIG, "--port", "sim", "--motion", SCAN, "--slow", 0], "--slow is 0"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(tmp_path, arguments, named):
    done = rtkin("run", *arguments, "--json", cwd=tmp_path)
    errors = [line for line in done.stderr.splitlines() if "ompiling" not in line]
    assert (done.returncode, done.stdout, len(errors)) == (2, "", 1)
    assert named in errors[0]


def test_init_writes_the_examples_once(tmp_path):
    assert "rtkin run 'my rig/gimbal.toml'" in rtkin("init", "my rig", cwd=tmp_path).stdout
    assert (tmp_path / "my rig/gimbal.toml").read_bytes() == RIG.read_bytes()
    assert rtkin("init", cwd=tmp_path / "my rig").returncode == 2


@pytest.mark.parametrize(
    "arguments",
    [
        ["csv", "mine", "-o", "mine"],
        ["identify", RIG, "mine", "-o", "./mine"],
        ["excite", "mine", "-o", "mine"],
        ["run", RIG, "--port", "lockstep", "--motion", "mine", "--record", "mine"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_even_force_does_not_replace_a_commands_own_input(tmp_path, arguments):
    (tmp_path / "mine").write_bytes(RIG.read_bytes())
    done = rtkin(*arguments, "--force", cwd=tmp_path)
    assert (done.returncode, (tmp_path / "mine").read_bytes()) == (2, RIG.read_bytes())
    assert "would replace" in done.stderr


def test_a_terminal_without_unicode_gets_the_result_all_the_same():
    done = rtkin("size", RIG, SCAN, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout[:4]) == (0, "PASS")


def test_the_version_is_the_installed_one():
    assert rtkin("--version").stdout == f"rtkin {importlib.metadata.version('rtkin')}\n"


def test_help_loads_none_of_the_heavy_libraries():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "rtkin", "--help"], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "numpy", "scipy", "pint", "pydantic", "matplotlib"}


def test_the_demo_runs_in_lockstep_but_never_on_a_device(shell):
    code, result, _ = shell("demo --port lockstep --json")
    assert (code, result["fault"], result["missed"], result["scheduling"]) == (0, None, 0, None)
    code, _, error = shell("demo --port ./my-device")
    assert code == 2
    assert "give sim or lockstep" in error
