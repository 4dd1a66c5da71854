"""The built package runs away from the checkout: whole with a C compiler, and as the design tools without one."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
LEFT_OUT = shutil.ignore_patterns(".*", "build", "dist", "site", "*.egg-info", "*.so", "__pycache__", "*.mcap")
DEPENDENCIES = [path for path in sys.path if path.endswith(Path(sysconfig.get_path("purelib")).name)]


def test_a_wheel_built_from_the_source_archive_runs_the_demo(tmp_path):
    shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=LEFT_OUT)
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, tmp_path / "source"]
    subprocess.run(build, check=True, capture_output=True)
    shutil.rmtree(tmp_path / "source")
    with zipfile.ZipFile(next(tmp_path.glob("*-cp311-abi3-*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert "firmware_bridge/c/device/fb_device.c" in wheel.namelist()
        arduino = [path for path in (ROOT / "firmware_bridge/c/arduino").rglob("*") if path.is_file()]
        assert {str(path.relative_to(ROOT)) for path in arduino} <= set(wheel.namelist())
    # Without the site module, the hook of an editable install is not loaded, but the dependencies are still found.
    script = f"import sys; sys.path += {[str(tmp_path / 'site'), *DEPENDENCIES]!r}; from rtkin.cli import main; main()"
    command = [sys.executable, "-S", "-c", script, "demo", "--json", "--report", "demo.html"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["fault"] is None
    assert "Direct-drive gimbal" in (tmp_path / "demo.html").read_text("utf-8")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return shutil.copytree(ROOT, tmp_path_factory.mktemp("source") / "rtkin", symlinks=True, ignore=LEFT_OUT)


def environment(**changes):
    inherited = {name: value for name, value in os.environ.items() if name not in ("CC", "PYTHONPATH", "RTKIN_BUILD_C")}
    return inherited | {name: str(value) for name, value in changes.items()}


def run(*command, cwd, **variables):
    options = {"capture_output": True, "text": True, "errors": "replace", "env": environment(**variables)}
    return subprocess.run([sys.executable, *command], cwd=cwd, check=False, **options)


@pytest.fixture(scope="module")
def without_compiler(source, tmp_path_factory):
    """The folder into which pip has installed the package, with no program at all on the PATH."""
    site = tmp_path_factory.mktemp("site")
    pip = ["-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", site]
    done = run(*pip, source, cwd=site, PATH=tmp_path_factory.mktemp("empty"))
    assert done.returncode == 0, done.stderr
    assert not list(site.rglob("*.so"))
    return site


def use(site, folder, *arguments):
    shutil.copytree(ROOT / "examples", folder, dirs_exist_ok=True)
    program = ROOT / "tests/support/design_only.py"
    done = run("-SP", program, *arguments, cwd=folder, PYTHONPATH=os.pathsep.join([str(site), *DEPENDENCIES]))
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


def test_the_design_tools_work_without_a_compiler_and_without_posix(without_compiler, tmp_path, rtkin_command):
    rig, motion = (ROOT / "examples" / name for name in ("press.toml", "press.csv"))
    assert (
        rtkin_command("run", rig, "--motion", motion, "--port", "lockstep", "--record", tmp_path / "run.mcap")[0] == 0
    )
    use(without_compiler, tmp_path, "hide-posix", "needs 64-bit Linux", "design")


def test_on_linux_the_rest_asks_for_a_compiler(without_compiler, tmp_path):
    use(without_compiler, tmp_path, "keep-posix", "install a C compiler")


def test_a_compiler_that_never_works_counts_as_none_unless_one_is_required(source):
    done = run("setup.py", "--name", cwd=source, CC="false")
    assert (done.returncode, "without its controller" in done.stderr) == (0, True)
    done = run("setup.py", "--name", cwd=source, CC="false", RTKIN_BUILD_C=1)
    assert (done.returncode, "no working C compiler" in done.stderr) == (1, True)


def test_a_compiler_that_fails_on_our_code_stops_the_build(source, tmp_path):
    build = ["setup.py", "-q", "build_ext", "--build-temp", tmp_path, "--build-lib", tmp_path]
    done = run(*build, cwd=source, CFLAGS="-include no_such_header.h")
    assert (done.returncode, "no_such_header.h" in done.stderr) == (1, True)


def test_the_comparison_of_platforms_finds_the_one_result_that_differs(tmp_path, monkeypatch, capsys):
    main, file = runpy.run_path(str(ROOT / "scripts/compare_numbers.py"))["main"], tmp_path / "reference.npz"
    monkeypatch.setattr(sys, "argv", ["compare_numbers", "save", str(file)])
    assert main() == 0
    reference = dict(np.load(file))
    reference["dynamics: gimbal drive loads"] *= 1 + 1e-9
    np.savez(file, **reference)
    sys.argv[1] = "compare"
    assert main() == 1
    [failed] = [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]
    assert failed.startswith("dynamics: gimbal drive loads")
