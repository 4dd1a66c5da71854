"""rtkin csv"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .output import ForceOption, check_output


def csv(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="An MCAP file from a run.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The CSV file to write.")],
    fields: Annotated[
        str, typer.Option(metavar="NAME,NAME", help="Write only these fields, such as time,q,torque.")
    ] = "",
    force: ForceOption = False,
) -> None:
    """Write a recording as CSV, one row for each tick."""
    from rtkin import Recording

    check_output(output, force, recording)
    run = Recording(recording)
    run.to_csv(output, fields.replace(",", " ").split(), overwrite=force)
    if not run.complete:
        print(f"note: the recording is incomplete; it ends after {len(run):,} ticks", file=sys.stderr)
    print(f"Wrote {output}")
