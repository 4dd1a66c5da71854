import importlib.util
import sys
import textwrap

import numba
import pytest

from rtkin.compiling import fingerprints, parts
from rtkin.compiling.cache import cache_directory, on_compile

HEADER = """\
import math
from typing import NamedTuple
from rtkin.compiling import *
from rtkin.compiling import fingerprints
fingerprints._OWN.add("sample")
"""


@pytest.fixture
def cache(tmp_path):
    """An empty cache for this process and its children."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
        numba.config.reload_config()
        yield cache_directory()
    numba.config.reload_config()


@pytest.fixture
def load(cache, tmp_path, monkeypatch):
    """Imports source as the module `sample`, which counts as rtkin's own, with nothing compiled yet in memory."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(fingerprints, "_OWN", set(fingerprints._OWN))

    def load(source):
        monkeypatch.setattr(parts, "_stored", {})
        (tmp_path / "sample.py").write_text(HEADER + textwrap.dedent(source), encoding="utf-8")
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        monkeypatch.setitem(sys.modules, "sample", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module

    return load


@pytest.fixture
def work(monkeypatch):
    """Returns the names of the entry points and parts that have been compiled since it was last called."""
    names, translate = [], parts._translate
    monkeypatch.setattr(parts, "_translate", lambda f, *rest: names.append(f.__name__) or translate(f, *rest))
    on_compile.append(lambda name: names.append(name.rpartition(".")[2]))
    yield lambda: sorted(names.pop() for _ in list(names))
    on_compile.pop()
