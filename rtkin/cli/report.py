"""rtkin report"""

import atexit
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from rtkin.errors import FileError

from .output import FAILED, ForceOption, JsonOption, check_output, compile_progress, console, print_json, written

ReportOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report to this HTML page.")]


def report(
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="An MCAP file from a run.", show_default=False)
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The page; by default beside the recording.")
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write one HTML page about a recorded run: verdict, animation, tracking, loads and timing."""
    from rtkin import Recording
    from rtkin.reports.run_page import run_report

    run = Recording(recording)
    page = output or recording.with_suffix(".html")
    check_output(page, force, recording)
    with compile_progress():
        contents, figures = run_report(run)
        verdict = contents.write(page, force)
    if as_json:
        print_json({**verdict._asdict(), **figures, "files": written(report=page)})
    else:
        lines = [f"{verdict.verdict.upper()}: {verdict.headline}. {verdict.detail}"]
        lines += [f"warning: {warning}" for warning in contents.warnings]
        console().print("\n".join([*lines, f"Wrote {page}"]), soft_wrap=True)
    if verdict.verdict == "fail":
        raise typer.Exit(FAILED)


def recording_for(page: Path | None, record: Path | None) -> Path | None:
    """Where to record a run. A report needs a recording, so one that was not asked for lasts until the exit."""
    if record or not page:
        return record
    folder = tempfile.mkdtemp(prefix="rtkin-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder, "run.mcap")


def report_run(recording: Path | None, page: Path | None, force: bool) -> Path | None:
    """The page, if it was written. A failure is printed, not raised, so that the run's result is still shown."""
    if not (recording and page):
        return None
    from rtkin.reports import write_run_report

    try:
        with compile_progress():
            write_run_report(recording, page, overwrite=force)
    except FileError as error:
        print(f"error: {error}", file=sys.stderr)
        return None
    print(f"Wrote {page}", file=sys.stderr)
    return page
