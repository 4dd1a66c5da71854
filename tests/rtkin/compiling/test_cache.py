import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from rtkin.compiling import compiled

CALLER = """
from rtkin.compiling import compiled
from rtkin.compiling.cache import on_compile
import callee
on_compile.append(lambda name: print("compiled", end=" "))
print(compiled(lambda x: callee.scaled(x))(1.0))
"""
CALLEE = "from rtkin.compiling import kernel\nFACTOR = {}\nscaled = kernel(lambda x: x {} FACTOR)\n"


def run(folder, factor, operator, cache="cache"):
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(factor, operator))
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / cache)}
    command = [sys.executable, "-B", str(folder / "caller.py")]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.strip()


def test_editing_a_callee_or_its_constant_recompiles_and_nothing_else_does(tmp_path):
    assert run(tmp_path, 2.0, "*") == "compiled 2.0"
    assert run(tmp_path, 2.0, "*") == "2.0"
    assert run(tmp_path, 5.0, "*") == "compiled 5.0"
    assert run(tmp_path, 5.0, "+") == "compiled 6.0"


def test_a_damaged_or_unwritable_cache_only_costs_time(tmp_path):
    assert run(tmp_path, 2.0, "*", cache="caller.py/below-a-file") == "compiled 2.0"
    run(tmp_path, 2.0, "*")
    for entry in (tmp_path / "cache").rglob("*.bin"):
        entry.write_bytes(entry.read_bytes()[:200])
    assert run(tmp_path, 2.0, "*") == "compiled 2.0"


def test_compiled_code_cannot_allocate():
    with pytest.raises((numba.TypingError, numba.core.errors.NumbaError, RuntimeError), match="NRT"):
        compiled(lambda n: np.empty(n)[0])(3)
