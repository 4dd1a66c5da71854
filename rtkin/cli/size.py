"""rtkin size"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import InputError
from rtkin.files.text import one_line
from rtkin.units import ANGLE, Unit, parse_ratio

from .output import (
    FAILED,
    ForceOption,
    JsonOption,
    RigArgument,
    check_output,
    compile_progress,
    console,
    print_json,
    table,
    written,
)
from .quantities import quantity, seconds, share
from .report import ReportOption

if TYPE_CHECKING:
    from rtkin.sizing import Sizing, WorstCase

_BUILT_IN = "builtin"
_UNITS = {"tilt": ANGLE, "twist": ANGLE, "speed": Unit("rad/s", "deg/s"), "acceleration": Unit("rad/s^2", "deg/s^2")}


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


def size(
    rig: RigArgument,
    motion: Annotated[
        Path | None, typer.Argument(metavar="[MOTION|RECORDING]", help="The duty cycle.", show_default=False)
    ] = None,
    measured: Annotated[
        bool, typer.Option("--measured", help="Use the torque in a recording or a CSV log, not the rig's model.")
    ] = False,
    shafts: Annotated[
        bool, typer.Option("--shafts", help="The CSV log has motor shaft values; convert them to the joints.")
    ] = False,
    start: Annotated[str | None, _option("TIME", "Ignore the motion before this time, such as '0.5 s'.")] = None,
    end: Annotated[str | None, _option("TIME", "Ignore the motion after this time.")] = None,
    once: Annotated[bool, typer.Option("--once", help="The cycle runs once from cold, and is not repeated.")] = False,
    margin: Annotated[str, _option("PERCENT", "The required margin on every rating, such as 20%.")] = "0%",
    catalogue: Annotated[str | None, _option("FILE", f"Rank the motors in this CSV, or '{_BUILT_IN}'.")] = None,
    gears: Annotated[Path | None, _option("FILE", "Pair each motor with a gear from this CSV.")] = None,
    ratios: Annotated[str | None, _option("LIST", "The available gear ratios, such as 1,3,10.")] = None,
    tilt: Annotated[str | None, _option("ANGLE", "Without a motion: size a gimbal within this tilt.")] = None,
    twist: Annotated[str | None, _option("ANGLE", "With --tilt: the rotation each way about the platform's z.")] = None,
    speed: Annotated[str | None, _option("RATE", "With --tilt: the platform's speed, such as '180 deg/s'.")] = None,
    acceleration: Annotated[str | None, _option("RATE", "With --tilt: its acceleration.")] = None,
    duty: Annotated[str | None, _option("PERCENT", "With --tilt: time at the worst torque. Default: 100%.")] = None,
    report: ReportOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Check the rig's motors and gears against a motion, a recording or a workspace, and give the margins."""
    from rtkin import Rig, sizing
    from rtkin.sizing.sizing import is_csv_log, open_source

    check_output(report, force, rig, motion, catalogue, gears)
    machine = Rig.load(rig)
    worst_case = {"tilt": tilt, "twist": twist, "speed": speed, "acceleration": acceleration, "duty": duty}
    given = {name: text for name, text in worst_case.items() if text is not None}
    if motion and given:
        raise InputError(f"--{next(iter(given))} describes a workspace; give either that or a motion")
    if catalogue == "":
        raise InputError(f"--catalogue is empty; give a CSV file, or {_BUILT_IN}")
    motors = None if catalogue is None else sizing.load_catalogue(None if catalogue == _BUILT_IN else catalogue)
    options: dict[str, Any] = {"margin": share("--margin", margin), "ratios": _ratios(ratios), "catalogue": motors}
    options["gears"] = gears and sizing.load_gears(gears)
    options |= {name: seconds(f"--{name}", text) for name, text in (("start", start), ("end", end)) if text is not None}
    with compile_progress():
        source = (
            (motion if is_csv_log(motion, measured) else open_source(machine, motion)) if motion else _worst_case(given)
        )
        result = sizing.size(machine, source, measured=measured, once=once, shafts=shafts, **options)
        if report:
            from rtkin.reports import write_sizing_report

            write_sizing_report(result, source, report, overwrite=force)
    if as_json:
        print_json({**result.as_dict(), "files": written(report=report)})
    else:
        _print(result, report)
    if result.verdict != "pass":
        raise typer.Exit(FAILED)


def _ratios(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [parse_ratio(r) if ":" in r else float(r) for r in text.split(",")]
    except (ValueError, InputError):
        raise InputError(f"--ratios: {text!r:.60} is not a list of numbers; write one such as 1,3,10") from None


def _worst_case(given: dict[str, str]) -> "WorstCase":
    from rtkin.sizing import WorstCase

    if missing := [f"--{name}" for name in ("tilt", "speed", "acceleration") if name not in given]:
        raise InputError(f"there is nothing to size for; give a motion or a recording, or {', '.join(missing)}")
    values = {name: quantity(f"--{name}", text, _UNITS[name]) for name, text in given.items() if name in _UNITS}
    return WorstCase(**values, duty=share("--duty", given.get("duty", "100%")))


def _print(result: "Sizing", report: Path | None) -> None:
    from rtkin.sizing import wording

    out = console()
    out.print(f"{result.verdict.upper()}: {wording.headline(result)}. {wording.explanation(result)}", soft_wrap=True)
    if unchecked := wording.not_checked(result):
        out.print(one_line(unchecked), soft_wrap=True)
    out.print(one_line(f"{result.rig.name}, for {result.duty}"), soft_wrap=True)
    drives = result.drives.values()
    for headers, rows in (
        *map(wording.check_table, drives),
        wording.figure_table(result),
        wording.bearing_table(result),
    ):
        if rows:
            out.print("", table(headers, rows), sep="\n")
    for drive in drives:
        if drive.ranking:
            out.print("", table(*wording.ranking_table(drive)), sep="\n")
        if footnote := wording.ranking_footnote(drive):
            out.print(footnote, soft_wrap=True)
    for note in result.notes:
        out.print(f"note: {note}", soft_wrap=True)
    if report:
        out.print(f"\nWrote {report}", soft_wrap=True)
