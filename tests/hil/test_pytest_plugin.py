"""The plugin as a user's project meets it: in a pytest of its own."""

import re
import subprocess
import sys
from pathlib import Path

import rtkin
from tests.support.sim_bench import GIMBAL

PAGE = Path(__file__).parents[2] / "docs/testing.md"


def run_pytest(folder, source, *options):
    (folder / "test_users.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "-q", f"--basetemp={folder / 'tmp'}", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout


def test_the_documented_tests_pass(tmp_path):
    (tmp_path / "examples").mkdir()
    subprocess.run([sys.executable, "-m", "rtkin", "init", "examples"], cwd=tmp_path, check=True)
    output = run_pytest(tmp_path, "\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)))
    assert re.search(r"^7 passed in", output, re.MULTILINE), output


def test_only_failures_keep_their_recording_and_an_unseen_fault_is_one(tmp_path):
    source = f"""
from hil import events
def test_passes(simulated):
    simulated({str(GIMBAL)!r})
def test_fails(simulated):
    sim, machine = simulated({str(GIMBAL)!r})
    machine.sleep(0.1)
    assert False
def test_overlooks(simulated):
    sim, machine = simulated({str(GIMBAL)!r})
    sim.inject(events.Trip("x"))
    for _ in range(50):
        machine.step()
"""
    output = run_pytest(tmp_path, source, "--rtkin-recordings", "kept")
    assert "1 failed, 2 passed, 1 error" in output
    failed, overlooked = sorted(tmp_path.glob("kept/*/*"))
    assert str(failed) in output
    assert str(overlooked) in output
    assert len(rtkin.Recording(failed)) > 100
    assert rtkin.Recording(overlooked).faults


def test_a_project_that_does_not_use_it_imports_nothing_more(tmp_path):
    source = """
import sys
def test_light():
    loaded = {name for name in sys.modules if name.split(".")[0] in ("hil", "rtkin", "firmware_bridge", "numba")}
    assert loaded == {"hil", "hil.pytest_plugin"}
"""
    assert "1 passed" in run_pytest(tmp_path, source)
