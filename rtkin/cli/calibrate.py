"""rtkin calibrate"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import FileError, InputError

from .output import FAILED, ForceOption, JsonOption, RigArgument, check_output, console, print_json, table, written

if TYPE_CHECKING:
    from rtkin.pointing import Calibration

_WORST_RMS_DEG = 1.0
"""A larger residual points to a wrong sign or unit, not to noise."""
_ROWS_SHOWN = 40
"""About one screen of a terminal."""


def calibrate(
    rig: RigArgument,
    sightings: Annotated[
        Path, typer.Argument(metavar="SIGHTINGS", help="A CSV file: x_deg,y_deg,z_deg,azimuth_deg,elevation_deg.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="RIG", help="Where to write the corrected rig.")
    ] = None,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Fit a gimbal's encoder offsets, mounting and boresight to measured directions."""
    from rtkin import pointing
    from rtkin.rig import Rig

    machine = Rig.load(rig)
    check_output(output, force, sightings)
    pointing.Instrument(machine)
    seen = pointing.Sightings.load(machine, sightings)
    try:
        found = pointing.calibrate(machine, seen)
    except InputError as error:
        raise FileError(f"{sightings}: {error}") from None
    result = _describe(found, seen.lines)
    if result["rms_deg"] > _WORST_RMS_DEG:
        output, result["failure"] = (
            None,
            "the sightings do not fit; check the drives' directions and the sign of the azimuth",
        )
    if output:
        found.rig.save(output, overwrite=force)
    if as_json:
        print_json({"verdict": "fail" if result["failure"] else "pass", **result, "files": written(rig=output)})
    else:
        _report(result, output)
    if result["failure"]:
        raise typer.Exit(FAILED)


def _describe(found: "Calibration", lines: tuple[int, ...]) -> dict[str, Any]:
    degrees = math.degrees
    rows = zip(lines, found.errors_before, found.residuals, found.outliers.tolist(), strict=True)
    return {
        "failure": None,
        "rms_before_deg": degrees(found.rms_before),
        "rms_deg": degrees(found.rms),
        "expected_error_deg": degrees(found.expected_error),
        "corrections": {
            name: {"deg": degrees(value), "sigma_deg": degrees(found.sigmas[name])}
            for name, value in found.corrections.items()
        },
        "sightings": [
            {"row": row, "before_deg": degrees(before), "right_deg": degrees(x), "up_deg": degrees(y), "outlier": out}
            for row, before, (x, y), out in rows
        ],
    }


def _report(result: dict[str, Any], output: Path | None) -> None:
    out, sightings = console(), result["sightings"]
    rows = [[name, f"{each['deg']:.4f}", f"{each['sigma_deg']:.4f}"] for name, each in result["corrections"].items()]
    out.print(table(["correction", "deg", "sigma"], rows), "")
    worst = sorted(sightings, key=lambda each: -math.hypot(each["right_deg"], each["up_deg"]))[:_ROWS_SHOWN]
    keys = ("before_deg", "right_deg", "up_deg")
    rows = [
        [str(each["row"]), *(f"{each[key]:.4f}" for key in keys), "outlier" * each["outlier"]]
        for each in sorted(worst, key=lambda each: each["row"])
    ]
    out.print(table(["row", "error before", "residual right", "residual up", ""], rows))
    if len(sightings) > len(rows):
        print(f"These are the worst {len(rows)} of {len(sightings)}; --json gives all.")
    print(f"\nPointing error: {result['rms_before_deg']:.4f}° RMS before calibration, {result['rms_deg']:.4f}° after.")
    if result["failure"]:
        console(stderr=True).print(f"Nothing was written: {result['failure']}", soft_wrap=True)
        return
    print(f"Expect an error of {result['expected_error_deg']:.4f}° RMS over the workspace.")
    print(f"Wrote {output}" if output else "Add -o FILE to write the corrected rig.")
