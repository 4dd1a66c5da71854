"""rtkin identify"""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import InputError, suggest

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

if TYPE_CHECKING:
    from rtkin.estimation import Identification


def identify(
    rig: RigArgument,
    log: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A recording, or a CSV log of positions and torques.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="RIG", help="Write a copy of the rig with the results.")
    ] = None,
    link: Annotated[
        str | None, typer.Option(metavar="NAME", help="The link to fit. Default: the rig's payload.")
    ] = None,
    shafts: Annotated[
        bool, typer.Option("--shafts", help="The CSV log has motor shaft values; convert them to the joints.")
    ] = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fit the payload's mass properties and the drives' friction to a run."""
    import rtkin
    from rtkin import estimation
    from rtkin.estimation.results import estimate_summary

    machine = rtkin.Rig.load(rig)
    check_output(output, force, log)
    if link is not None and link not in machine.mechanism.links:
        raise InputError(f"--link: {link!r} is unknown; {suggest(link, machine.mechanism.links)}")
    with compile_progress():
        found = estimation.identify(machine, log, link=link, shafts=shafts)
    fitted = output if found.is_good else None
    if fitted:
        found.rig.save(fitted, overwrite=force)
    if as_json:
        result: dict[str, Any] = {"verdict": "pass" if found.is_good else "fail", **estimate_summary(found)}
        result |= {"drives": {name: fit._asdict() for name, fit in found.fits.items()}, "notes": found.notes}
        result |= {"other_links": found.other_links, "torque_lag": found.torque_lag, "files": written(rig=fitted)}
        print_json(result | {"torque_tolerance": found.torque_tolerance})
    else:
        _show(found, fitted)
    if not found.is_good:
        print(f"the model does not fit this log{'; nothing was written' if output else ''}", file=sys.stderr)
        raise typer.Exit(FAILED)


def _show(found: "Identification", fitted: Path | None) -> None:
    out = console()
    rows = [
        [name, f"{value:.4g}", f"± {sigma:.2g}" if math.isfinite(sigma) else "not identifiable", unit]
        for name, (value, sigma, unit) in found.parameters.items()
    ]
    out.print(f"Link {found.link}, in its own axes and about its origin", soft_wrap=True)
    out.print(table(["parameter", "value", "sigma", "unit"], rows))
    tolerance = f"{100 * found.torque_tolerance:g}%"
    out.print(f"Each ± includes a torque tolerance of {tolerance} (estimation.torque_tolerance).", soft_wrap=True)
    moments = ", ".join(f"{moment:.4g}" for moment in found.principal_moments)
    out.print(f"\nPrincipal moments about the centre of mass: {moments} kg*m^2\n", soft_wrap=True)
    fits = [[name, f"{fit.seconds:.1f} s", *(f"{rms:.3g}" for rms in fit[1:])] for name, fit in found.fits.items()]
    out.print(table(["drive", "moving", "torque RMS", "residual before", "residual after"], fits))
    hidden = "some parameters are not identifiable from this motion; do not use their values on their own"
    for note in (*found.notes, *([hidden] if found.unrevealed else [])):
        out.print(f"note: {note}", soft_wrap=True)
    if found.is_good:
        out.print(f"Wrote {fitted}" if fitted else "Add -o FILE to write a rig with these values.", soft_wrap=True)
