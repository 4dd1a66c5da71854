"""Runs the aarch64 wheel from dist/ under emulation, and compares its numbers with this computer's: `make arm`.

It unpacks Debian's arm64 Python into build/arm, and needs the packages mmdebstrap and qemu-user-static. Nothing is
registered with the kernel. Set DEBIAN_MIRROR to choose a mirror. Delete build/arm to start afresh.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "build" / "arm"
SUITE, PYTHON, GLIBC_MINOR = "bookworm", "3.11", 36  # the base of Raspberry Pi OS 12
PROCESSOR = "cortex-a72"  # a Raspberry Pi 4's


def run(*command: str | Path) -> None:
    if code := subprocess.run(command, cwd=FOLDER, check=False).returncode:
        sys.exit(code)


def unpack_debian(system: Path) -> None:
    packages = "python3,python3-pip,libstdc++6,libgomp1"
    mirror = os.environ.get("DEBIAN_MIRROR", "").split()
    run("mmdebstrap", "--quiet", "--variant=extract", "--arch=arm64", f"--include={packages}", SUITE, system, *mirror)


def install_dependencies(site: Path) -> None:
    """With this computer's pip, which is many times quicker than the emulated one."""
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, GLIBC_MINOR + 1))]
    target = [f"--python-version={PYTHON}", "--only-binary=:all:", *(f"--platform={tag}_aarch64" for tag in tags)]
    run(sys.executable, "-m", "pip", "install", "--quiet", "--target", site, *target, *dependencies)


def write_launcher(emulator: str, system: Path, search_path: list[Path]) -> Path:
    """A script that acts as the Arm Python. It names itself as `sys.executable`, so child processes work too."""
    launcher = FOLDER / "python"
    variables = [f"PYTHONHOME={system / 'usr'}", f"PYTHONPATH={os.pathsep.join(map(str, search_path))}"]
    command = ["env", *variables, emulator, "-cpu", PROCESSOR, "-L", system, "-0", launcher]
    command.append(system / "usr" / "bin" / f"python{PYTHON}")
    launcher.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n', "utf-8")
    launcher.chmod(0o755)
    return launcher


def main() -> None:
    emulator = shutil.which("qemu-aarch64-static") or shutil.which("qemu-aarch64")
    if not (emulator and shutil.which("mmdebstrap")):
        sys.exit("error: this needs mmdebstrap and QEMU; on Debian, install mmdebstrap and qemu-user-static")
    if not (wheels := list((ROOT / "dist").glob("rtkin-*_aarch64.whl"))):
        sys.exit("error: dist/ has no aarch64 wheel; run `make wheel` first")
    FOLDER.mkdir(parents=True, exist_ok=True)
    system, dependencies, installed = FOLDER / "debian", FOLDER / "dependencies", FOLDER / "installed"
    for folder, fill in ((system, unpack_debian), (dependencies, install_dependencies)):
        if not folder.exists():
            shutil.rmtree(partial := folder.with_suffix(".partial"), ignore_errors=True)
            fill(partial)
            partial.rename(folder)
    python = write_launcher(emulator, system, [installed, dependencies])
    shutil.rmtree(installed, ignore_errors=True)
    pip = ["-m", "pip", "install", "--quiet", "--no-deps", "--no-index", "--no-compile", "--root-user-action=ignore"]
    run(python, *pip, "--target", installed, *wheels)
    program = ROOT / "scripts" / "compare_numbers.py"
    run(sys.executable, program, "save", "reference.npz")
    run(python, program, "compare", "reference.npz")
    run(python, "-m", "rtkin", "demo", "--port", "lockstep", "--force")


if __name__ == "__main__":
    main()
