"""Programs from .ci/apt-packages.txt."""

import os
import shutil

import pytest


def require(*programs):
    """Skip the test if one is missing, except in CI, which installs them."""
    if missing := [program for program in programs if not shutil.which(program)]:
        reason = f"{', '.join(missing)} not found; install the packages in .ci/apt-packages.txt"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
