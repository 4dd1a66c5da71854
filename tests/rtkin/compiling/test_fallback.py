"""Where Numba lacks one of its internals, its ordinary path gives the same results."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rtkin.compiling import internals

ROOT = Path(internals.__file__).parents[2]
NAMES = sorted({*internals.FOR_CACHE, *internals.FOR_PIPELINE})


def without(names, program):
    command = [sys.executable, Path(__file__).with_name("hiding.py"), program, *names]
    done = subprocess.run(command, env={**os.environ, "PYTHONPATH": str(ROOT)}, stdout=subprocess.PIPE, check=True)
    return dict(zip(names, map(json.loads, done.stdout.splitlines()), strict=True))


def test_the_installed_numba_has_every_internal():
    assert internals.MISSING == []


def test_every_import_of_an_internal_is_on_the_list():
    documented = {"numba.core:cgutils", "numba.core:extending", "numba.core.typing:templates"}
    for path in (ROOT / "rtkin").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(text)) if "numba.core" in text else ():
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("numba.core"):
                for name in (f"{node.module}:{alias.name}" for alias in node.names):
                    is_listed = any(each.startswith((name, name.replace(":", ".") + ":")) for each in NAMES)
                    assert is_listed or name in documented or node.module == "numba.core.errors", (path, name)


def test_each_internal_can_be_missing():
    for name, run in without(NAMES, "small_program").items():
        assert run["result"] == 9.0, name
        assert len(run["warnings"]) == 1, name
        assert "more slowly" in run["warnings"][0]
        assert not {"parts", "pipeline", "linking"} & set(run["modules"]), name
        assert ("machine_code" in run["modules"]) == (name not in internals.FOR_CACHE), name


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_a_controller_runs_the_same_without_any_internal():
    usual, ordinary = without(["nothing", internals.FOR_CACHE[0]], "controller_run").values()
    assert ("parts" in usual["modules"], "machine_code" in ordinary["modules"]) == (True, False)
    assert np.ptp(usual["result"], axis=0).min() > 0.001
    np.testing.assert_allclose(ordinary["result"], usual["result"], rtol=0, atol=1e-9)
