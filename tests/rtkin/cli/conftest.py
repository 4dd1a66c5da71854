import json
import shlex
import shutil

import pytest

from tests.support.paths import EXAMPLES


@pytest.fixture
def shell(rtkin_command, tmp_path, monkeypatch):
    """Like `rtkin_command`, but for one line as it is typed, in a copy of the examples."""
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "examples"))

    def run(line):
        code, out, error = rtkin_command(*shlex.split(line))
        json.dumps(out, allow_nan=False)  # raises if the JSON held NaN or an infinity
        return code, out, error

    return run
