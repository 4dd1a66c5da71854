import json
import sys

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from rtkin.cli import main

# Seeded, and without deadlines: a first example may have to compile, and the machine may be busy.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are loaded, so examples would depend on the order of tests.
providers._get_local_constants = providers.Constants


@pytest.fixture
def rtkin_command(monkeypatch, capsys):
    """Runs the command line in this process. Returns the exit code, and standard output (parsed if JSON) and error."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["rtkin", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, error = capsys.readouterr()
        return ended.value.code, json.loads(out) if "--json" in arguments and out else out, error

    return run
