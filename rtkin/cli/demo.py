"""rtkin demo"""

import itertools
import os
from pathlib import Path

from rtkin import starters

from .output import ForceOption, JsonOption
from .report import ReportOption
from .run import FeedforwardOption, RecordOption, run


def demo(
    record: RecordOption = None,
    no_feedforward: FeedforwardOption = False,
    report: ReportOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Drive a simulated gimbal through a pseudo-terminal at 1 kHz for five seconds, and record it."""
    names = (Path(f"demo-{number}.mcap" if number > 1 else "demo.mcap") for number in itertools.count(1))
    if record is None and os.access(".", os.W_OK):
        record = next(name for name in names if force or not os.path.lexists(name))
    run(
        starters.RIG,
        starters.MOTION,
        ["sim"],
        record,
        no_feedforward=no_feedforward,
        report=report,
        force=force,
        as_json=as_json,
    )
