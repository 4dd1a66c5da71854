"""Running the command line, and programs, as a user would."""

import contextlib
import io
import subprocess
import sys
import warnings
from unittest import mock

import pytest

from rtkin.cli import main

RTKIN = [sys.executable, "-m", "rtkin"]


def in_this_process(arguments):
    out, error = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(error),
        mock.patch.object(sys, "argv", ["rtkin", *arguments]),
        warnings.catch_warnings(action="default"),
    ):
        warnings.showwarning = lambda *warning: error.write(warnings.formatwarning(*warning[:4]))
        with pytest.raises(SystemExit) as ended:
            main()
    return subprocess.CompletedProcess(arguments, ended.value.code or 0, out.getvalue(), error.getvalue())


def rtkin(*arguments, **options):
    """Run a command. A new process takes seconds to start, so it is used only for the demo, `sim`, or with options."""
    if not options and not {"demo", "sim"} & set(arguments):
        return in_this_process([*map(str, arguments)])
    return subprocess.run([*RTKIN, *map(str, arguments)], capture_output=True, text=True, check=False, **options)
