import json

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from tests.support.commands import in_this_process

# Seeded, and without deadlines: a first example may have to compile, and the machine may be busy.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are loaded, so examples would depend on the order of tests.
providers._get_local_constants = providers.Constants

SLOWEST_FILES = (
    "test_docs.py test_nineteen.py test_install.py test_sketches.py test_page.py test_tuning.py test_identify.py "
    "test_run.py test_synth.py test_optimise.py test_real_time.py test_server.py test_any_sequence.py test_fuzz.py "
    "test_pytest_plugin.py test_mavsdk.py test_mavlink_device.py test_pointing_machines.py test_search.py"
)


def pytest_collection_modifyitems(items):
    """The slowest files start first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name not in SLOWEST_FILES.split())


@pytest.fixture
def rtkin_command():
    """Runs the command line in this process. Returns the exit code, and standard output (parsed if JSON) and error."""

    def run(*arguments):
        result = in_this_process([*map(str, arguments)])
        out = json.loads(result.stdout) if "--json" in arguments and result.stdout else result.stdout
        return result.returncode, out, result.stderr

    return run
