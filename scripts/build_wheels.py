"""Builds portable Linux wheels into dist/: `make wheel`, or `python scripts/build_wheels.py [x86_64] [aarch64]`.

Zig's C compiler builds for either processor against an old glibc, so no container is needed. The wheels use Python's
stable ABI. auditwheel checks that they need nothing newer and tags them, and abi3audit checks the ABI.
"""

import os
import shlex
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MACHINES = ("x86_64", "aarch64")
GLIBC = "2.28"  # as Numba's and SciPy's own wheels need: Debian 10, Ubuntu 20.04, RHEL 8


def run(*arguments: str | Path, **variables: str) -> None:
    """Run a Python tool, and show its output only if it fails."""
    tools = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])  # auditwheel calls patchelf
    environment = os.environ | {"PATH": tools} | variables
    done = subprocess.run([sys.executable, "-m", *arguments], env=environment, capture_output=True, check=False)
    if done.returncode:
        sys.exit(f"{(done.stdout + done.stderr).decode(errors='replace')}error: {arguments[0]} failed")


def configuration_header(machine: str, folder: Path) -> str:
    """A compiler flag for Debian, whose pyconfig.h includes one for each processor. Both targets can use the host's."""
    version = Path(sysconfig.get_path("include")).name
    own = Path("/usr/include", sysconfig.get_config_var("MULTIARCH") or "", version)
    link = folder / f"{machine}-linux-gnu" / version
    link.parent.mkdir()
    link.symlink_to(own)
    return shlex.quote(f"-I{folder}")


def build(machine: str, archive: Path, folder: Path) -> Path:
    """From the source archive, so that nothing left in the checkout gets into the wheel."""
    with tarfile.open(archive) as source:
        source.extraction_filter = getattr(tarfile, "data_filter", None)
        source.extractall(folder / "source")
    compiler = shlex.join([sys.executable, "-m", "ziglang", "cc", "-target", f"{machine}-linux-gnu.{GLIBC}"])
    variables = {
        "CC": compiler,
        "LDSHARED": f"{compiler} -shared -s",
        "CFLAGS": f"-DNDEBUG -fwrapv {configuration_header(machine, folder)}",
        "LDFLAGS": "",
        "RTKIN_BUILD_C": "1",
        "_PYTHON_HOST_PLATFORM": f"linux-{machine}",
    }
    run("build", "--wheel", "--no-isolation", "--outdir", folder, *(folder / "source").iterdir(), **variables)
    run("auditwheel", "repair", "--wheel-dir", folder / "tagged", *folder.glob("*.whl"))
    [wheel] = (folder / "tagged").iterdir()
    run("abi3audit", "--strict", wheel)
    target = ROOT / "dist" / wheel.name
    target.parent.mkdir(exist_ok=True)
    for earlier in target.parent.glob(f"rtkin-*_{machine}.whl"):
        earlier.unlink()
    target.write_bytes(wheel.read_bytes())
    return target


def main(machines: list[str]) -> None:
    if unknown := set(machines) - set(MACHINES):
        sys.exit(f"error: no wheel can be built for {', '.join(sorted(unknown))}; choose from {', '.join(MACHINES)}")
    with tempfile.TemporaryDirectory() as name:
        run("build", "--sdist", "--no-isolation", "--outdir", name, ROOT)
        [archive] = Path(name).glob("*.tar.gz")
        for machine in dict.fromkeys(machines or MACHINES):
            (folder := Path(name, machine)).mkdir()
            print(build(machine, archive, folder).relative_to(ROOT))


if __name__ == "__main__":
    main(sys.argv[1:])
