"""rtkin demo"""

import itertools
import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from rtkin import starters
from rtkin.errors import InputError

from .output import ForceOption, JsonOption
from .ports import SIMULATORS
from .report import ReportOption
from .run import FeedforwardOption, RecordOption, run


def demo(
    record: RecordOption = None,
    no_feedforward: FeedforwardOption = False,
    report: ReportOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
    port: Annotated[
        str,
        typer.Option(
            metavar="sim|lockstep",
            help="'sim' runs in real time through a pseudo-terminal. "
            "'lockstep' runs on a virtual clock, so a busy computer does not affect it.",
        ),
    ] = "sim",
) -> None:
    """Drive a simulated gimbal at 1 kHz for five seconds, and record it."""
    if port not in SIMULATORS:
        raise InputError(f"--port is {port!r}, but the demo only simulates; give sim or lockstep, or use `rtkin run`")
    names = (Path(f"demo-{number}.mcap" if number > 1 else "demo.mcap") for number in itertools.count(1))
    if record is None and os.access(".", os.W_OK):
        record = next(name for name in names if force or not os.path.lexists(name))
    run(
        starters.RIG,
        starters.MOTION,
        [port],
        record,
        no_feedforward=no_feedforward,
        report=report,
        force=force,
        as_json=as_json,
    )
    page = shlex.join([*_program(), "serve", str(starters.RIG), "--port", "sim"])
    print(f"To operate this gimbal from a browser, run: {page}", file=sys.stderr if as_json else sys.stdout)


def _program() -> list[str]:
    """How to start this installation from the user's shell. After `make demo`, it is not on the PATH."""
    found = shutil.which("rtkin")
    return ["rtkin"] if found and Path(found).parent == Path(sys.executable).parent else [sys.executable, "-m", "rtkin"]
