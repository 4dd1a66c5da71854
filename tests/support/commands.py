"""Running the command line, and programs, as a user would."""

import subprocess
import sys

RTKIN = [sys.executable, "-m", "rtkin"]


def rtkin(*arguments, **options):
    return subprocess.run([*RTKIN, *map(str, arguments)], capture_output=True, text=True, check=False, **options)
