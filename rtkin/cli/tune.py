"""rtkin tune"""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import InputError
from rtkin.units import ANGLE

from .output import (
    FAILED,
    ForceOption,
    JsonOption,
    RigArgument,
    check_output,
    compile_progress,
    console,
    json_on_fault,
    print_json,
    table,
    written,
)
from .ports import PortOption, open_ports
from .quantities import AtOption, positions, quantity, share
from .rewriting import Destination, OutputOption, WriteOption

if TYPE_CHECKING:
    from rtkin.tuning import Tuning


def tune(
    rig: RigArgument,
    port: PortOption = None,
    output: OutputOption = None,
    write: WriteOption = False,
    gain_margin: Annotated[str, typer.Option(metavar="DB", help="The target, from 3 to 20 dB.")] = "6 dB",
    phase_margin: Annotated[str, typer.Option(metavar="ANGLE", help="The target, from 20 to 70 deg.")] = "45 deg",
    poses: Annotated[int, typer.Option(metavar="N", help="The number of poses to measure each drive at.")] = 3,
    travel: Annotated[
        str, typer.Option(metavar="PERCENT", help="How far to move towards each position limit.")
    ] = "80%",
    filters: Annotated[bool, typer.Option(help="Whether notch and low-pass filters may be used.")] = True,
    twin: Annotated[bool, typer.Option("--twin", help="Also write the measured model into [simulation].")] = False,
    report: Annotated[Path | None, typer.Option(metavar="HTML", help="Write Bode plots and step responses.")] = None,
    data: Annotated[Path | None, typer.Option(metavar="NPZ", help="Write the responses as arrays.")] = None,
    at: AtOption = None,
    home: Annotated[bool, typer.Option("--home", help="Find the position by homing first.")] = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Measure each drive's frequency response, choose gains and filters for the margins, and confirm them.

    The machine moves through most of its range, and vibrates. Make sure that nothing is in its way.
    """
    if home and at:
        raise InputError("--home measures the position and --at states it; give only one of them")
    check_output(output, force, rig, report, data)
    check_output(report, force, rig, data)
    check_output(data, force, rig)
    destination = Destination(rig, output, write, force)
    wanted = _decibels(gain_margin), math.degrees(quantity("--phase-margin", phase_margin, ANGLE))
    reach = share("--travel", travel, bare=True)
    with open_ports(rig, port) as ports, json_on_fault(as_json, drives=None, verdict="fail"), compile_progress():
        from rtkin import Homing, Rig, tuning
        from rtkin.reports.tuning_page import result_table, verdict, write_tuning_report

        old = Rig.load(rig)
        try:
            result = tuning.tune(
                old,
                ports,
                gain_margin_db=wanted[0],
                phase_margin_deg=round(wanted[1], 9),
                poses=poses,
                travel=reach,
                filters=filters,
                start=Homing() if home else positions(old, at),
                progress=lambda line: print(line, file=sys.stderr, flush=True),
            )
        except tuning.TuningError as error:
            if as_json:
                print_json({"drives": None, "verdict": "fail", "notes": [str(error)], "fault": None, "files": {}})
            raise
    new, notes = tuning.twin(result) if twin else (result.rig, [])
    notes = [*result.notes, *notes]
    if result.passed:
        destination.save(old, new)
    if report:
        write_tuning_report(result, report, force)
    if data:
        result.save_arrays(data, overwrite=force)
    files = written(report=report, data=data)
    if as_json:
        figures = {
            "drives": _figures(result),
            "verdict": verdict(result).verdict if result.drives else None,
            "notes": notes,
        }
        print_json(figures | {"fault": None, "files": destination.files | files})
    else:
        if result.drives:
            console().print(table(*result_table(result)))
        outcome = verdict(result)
        print("", f"{outcome.headline}. {outcome.detail}", *notes, *(f"Wrote {f}." for f in files.values()), sep="\n")
        if result.passed:
            destination.explain(old, new)
    if not result.passed:
        raise typer.Exit(FAILED)


def _decibels(text: str) -> float:
    try:
        return float(text.strip().lower().removesuffix("db"))
    except ValueError:
        raise InputError(f"--gain-margin: {text!r:.60} is not in decibels; write it as in '6 dB'") from None


def _figures(result: "Tuning") -> dict[str, Any]:
    """Inertia is at the joint and gains are at the shaft, in SI."""
    figures: dict[str, Any] = {}
    for joint, keys in zip(result.rig.mechanism.inputs, result.rig.drives, strict=True):
        if not (drive := result.drives.get(joint.name)):
            figures[joint.name] = dict.fromkeys(["resonances_hz", "gain_margin_db", "phase_margin_deg", "verdict"])
            continue
        before = drive.margins_before
        figures[joint.name] = {
            "resonances_hz": drive.resonances_hz,
            "gain_margin_db": drive.margins.gain_db,
            "phase_margin_deg": drive.margins.phase_deg,
            "crossover_hz": drive.margins.crossover_hz,
            "peak_sensitivity": drive.margins.sensitivity,
            "verdict": "pass" if drive.passed else "fail",
            "inertia": drive.plants[0].inertia,
            "delay_s": drive.plants[0].delay,
            "backlash": drive.backlash,
            **{gain: getattr(drive.after, gain) / keys.reduction**2 for gain in ("kp", "ki", "kd")},
            "observer_bandwidth_hz": keys.observer_bandwidth,
            "notches": [{"frequency_hz": n.frequency, "width": n.width, "depth": n.depth} for n in keys.notches],
            "low_pass_hz": keys.low_pass,
            "before": {"stable": before.stable, "gain_margin_db": before.gain_db, "phase_margin_deg": before.phase_deg},
            "poses": [
                {
                    "position": data.pose,
                    "inertia": plant.inertia,
                    "delay_s": plant.delay,
                    "modes": [mode._asdict() for mode in drive.visible_modes(k)],
                    "coherence": sorted(data.coherence)[len(data.coherence) // 2],
                    "peak_test_effort": data.effort,
                }
                for k, (data, plant) in enumerate(zip(drive.measured, drive.plants, strict=True))
            ],
        }
    return figures
