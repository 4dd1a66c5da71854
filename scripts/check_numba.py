"""Runs the tests of rtkin.compiling on the lowest and the highest Numba that pyproject.toml allows: `make numba`.

Each version gets an environment of its own in build/numba, and runs the checkout with the C that has been built
in it. A controller's run is among the tests. Further arguments go to pytest, such as `-m soak`.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TESTS = ["tests/rtkin/compiling", "tests/rtkin/control/test_precompiling.py", "tests/rtkin/control/test_controller.py"]


def passes(name: str, requirements: list[str]) -> bool:
    python = ROOT / "build" / "numba" / name / "bin" / "python"
    venv.create(python.parents[1], with_pip=not python.exists(), symlinks=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--upgrade", *requirements], check=True)
    subprocess.run([python, "-c", f"import numba; print('== the {name} Numba,', numba.__version__)"], check=True)
    with tempfile.TemporaryDirectory() as cache:
        command = [python, "-m", "pytest", "-q", *TESTS, *sys.argv[1:]]
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(ROOT)}
        return subprocess.run(command, cwd=ROOT, env=environment, check=False).returncode == 0


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for_tests = [each for each in project["optional-dependencies"]["test"] if each.startswith(("pytest", "hypothesis"))]
    requirements = project["dependencies"] + for_tests
    (lowest,) = re.findall(r"\bnumba>=([\d.]+)", " ".join(requirements))
    results = [passes("lowest", [*requirements, f"numba=={lowest}"]), passes("highest", requirements)]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
