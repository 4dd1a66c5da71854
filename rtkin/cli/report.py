"""rtkin report"""

import atexit
import shutil
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from .output import FAILED, ForceOption, JsonOption, check_output, compile_progress, console, print_json

ReportOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report to this HTML page.")]


def report(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="The run.", show_default=False)],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The page; by default beside the recording.")
    ] = None,
    force: ForceOption = False,
    json: JsonOption = False,
) -> None:
    """Write one HTML page about a recorded run: verdict, animation, tracking, loads and timing."""
    from rtkin import Recording
    from rtkin.reports import write_run_report

    run = Recording(recording)
    page = output or recording.with_suffix(".html")
    check_output(page, force, recording)
    with compile_progress():
        verdict = write_run_report(run, page, overwrite=force)
    if json:
        print_json({**verdict._asdict(), "report": page})
    else:
        console().print(
            f"{verdict.verdict.upper()}: {verdict.headline}. {verdict.detail}\nWrote {page}", soft_wrap=True
        )
    if verdict.verdict == "fail":
        raise typer.Exit(FAILED)


def recording_for(page: Path | None, record: Path | None) -> Path | None:
    """Where to record a run. A report needs a recording, so one that was not asked for lasts until the exit."""
    if record or not page:
        return record
    folder = tempfile.mkdtemp(prefix="rtkin-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder, "run.mcap")


def report_run(recording: Path | None, page: Path | None, force: bool) -> None:
    if recording and page:
        from rtkin.reports import write_run_report

        with compile_progress():
            write_run_report(recording, page, overwrite=force)
        console(stderr=True).print(f"Wrote {page}", soft_wrap=True)
