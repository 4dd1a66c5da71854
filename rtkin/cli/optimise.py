"""rtkin optimise"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import InputError
from rtkin.files.text import one_line
from rtkin.units import LENGTH, Unit

from .output import (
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
from .quantities import quantity

if TYPE_CHECKING:
    from rtkin.optimisation import Counterweight, Optimum, Performance, Spring

_OBJECTIVES = {"rms": "rms_torque", "peak": "peak_torque"}
_WORDS = {"rms_torque": "RMS torque", "peak_torque": "peak torque", "energy": "energy", "time": "time"}


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def optimise(
    rig: RigArgument,
    motion: Annotated[
        Path, typer.Argument(metavar="MOTION", help="A motion CSV with the waypoints.", show_default=False)
    ],
    output: Annotated[Path | None, _option("FILE", "The motion CSV to write.", "--output", "-o")] = None,
    minimise: Annotated[str, _option("WHAT", "rms (the default) or peak torque, energy, or time.")] = "rms",
    counterweight: Annotated[str | None, _option("LINK", "Also choose a counterweight on this link.")] = None,
    max_mass: Annotated[str | None, _option("MASS", "The counterweight's largest mass, such as '0.5 kg'.")] = None,
    max_radius: Annotated[str | None, _option("LENGTH", "Its largest distance from the link's origin.")] = None,
    spring: Annotated[str | None, _option("LINK", "Also choose a spring from this link to the base.")] = None,
    max_stiffness: Annotated[
        str | None, _option("RATE", "The stiffest spring: '2 N*m/rad', or with --anchor '5 N/mm'.")
    ] = None,
    anchor: Annotated[str | None, _option("X,Y,Z", "A linear spring's end on the base: '0mm,80mm,0mm'.")] = None,
    point: Annotated[str | None, _option("X,Y,Z", "Its end on the link; by default the link's origin.")] = None,
    rig_output: Annotated[Path | None, _option("FILE", "The rig to write, with the counterweight or spring.")] = None,
    catalogue: Annotated[str, _option("FILE", "Motors to choose the smallest from; by default 'builtin'.")] = "builtin",
    ratios: Annotated[str | None, _option("LIST", "The available gear ratios, such as 1,3,10.")] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find the motion through the same waypoints that needs the least torque, energy or time. Nothing is moved."""
    from rtkin import Rig, optimisation
    from rtkin.sizing import load_catalogue

    from .size import _ratios

    check_output(output, force, rig, motion, catalogue)
    check_output(rig_output, force, rig, motion, catalogue, output)
    balance: list[Any] = [
        *_counterweight(counterweight, max_mass, max_radius),
        *_spring(spring, max_stiffness, anchor, point),
    ]
    if balance and output and not rig_output:
        raise InputError(
            "the motion is for the rig with the counterweight or spring; add --rig-output FILE to write that too"
        )
    if rig_output and not balance:
        raise InputError("the rig does not change without --counterweight or --spring; leave out --rig-output")
    machine, motors = Rig.load(rig), load_catalogue(None if catalogue == "builtin" else catalogue)
    objective: Any = _OBJECTIVES.get(minimise, minimise.replace("-", "_"))
    with compile_progress():
        result = optimisation.optimise(
            machine, motion, objective, balance=balance, catalogue=motors, ratios=_ratios(ratios)
        )
    if rig_output:
        result.rig.save(rig_output, overwrite=force)
    if output:
        result.save(output, overwrite=force)
    if as_json:
        print_json({**result.as_dict(), "files": written(motion=output, rig=rig_output)})
        return
    _print(result, motors.notes)
    files = " and ".join(map(str, written(motion=output, rig=rig_output).values()))
    print(f"Wrote {files}" if files else "Nothing was written; add -o FILE to keep the motion.")


def _counterweight(link: str | None, mass: str | None, radius: str | None) -> list["Counterweight"]:
    from rtkin.optimisation import Counterweight

    if link is None and mass is None and radius is None:
        return []
    if link is None or mass is None or radius is None:
        raise InputError("a counterweight needs --counterweight, --max-mass and --max-radius; give all three")
    return [Counterweight(link, quantity("--max-mass", mass, Unit("kg")), quantity("--max-radius", radius, LENGTH))]


def _spring(link: str | None, stiffness: str | None, anchor: str | None, point: str | None) -> list["Spring"]:
    from rtkin.optimisation import Spring

    if link is None and stiffness is None and anchor is None and point is None:
        return []
    if link is None or stiffness is None:
        raise InputError("a spring needs --spring and --max-stiffness; give both")
    if anchor is None:
        if point is not None or "N/" in stiffness:
            raise InputError("a linear spring needs its end on the base; add --anchor, or give a stiffness in N*m/rad")
        return [Spring(link, quantity("--max-stiffness", stiffness, Unit("N*m/rad")))]
    ends = (("--anchor", anchor), ("--point", point or "0 m,0 m,0 m"))
    on_base, on_link = ([quantity(option, each, LENGTH) for each in text.split(",")] for option, text in ends)
    return [Spring(link, quantity("--max-stiffness", stiffness, Unit("N/m")), on_base, on_link)]


def _print(result: "Optimum", more_notes: tuple[str, ...]) -> None:
    def figures(label: str, unit: str, before: float, after: float) -> list[str]:
        cells = [f"{value:.4g} {unit}" if math.isfinite(value) else "unknown" for value in (before, after)]
        return [label, *cells, f"{round(100 * (after / before - 1), 1) + 0.0:+.1f}%" if before > 0 else ""]

    def smallest(each: "Performance", drive: str) -> str:
        choice = each.smallest_motor(drive)
        return f"{choice.motor} at {choice.ratio:.3g}:1" if choice else "none passes"

    out, both = console(), (result.before, result.after)
    change = f"{abs(result.saving):.1%} {'less' if result.saving >= 0 else 'more, to stay within the limits'}"
    out.print(f"The {_WORDS[result.objective]} is {change}.", soft_wrap=True)
    rows = [figures("time", "s", *(each.sizing.duration for each in both))]
    rows.append(figures("energy", "J", *(each.energy for each in both)))
    for name in result.after.sizing.drives:
        drives = [each.sizing.drives[name] for each in both]
        rows.append(figures(f"{name}: RMS torque", "N m", *(drive.rms_torque for drive in drives)))
        rows.append(figures(f"{name}: peak torque", "N m", *(drive.peak_torque for drive in drives)))
        rows.append([f"{name}: the rig's motor", *(drive.verdict for drive in drives)])
        rows.append([f"{name}: smallest motor", *(smallest(each, name) for each in both)])
    out.print("", table(["", "before", "after", ""], rows), "", sep="\n")
    lines = [f"Add {part['description']}." for part in result.parts]
    if result.objective == "time":
        lines.append("The waypoints are now at " + ", ".join(f"{time:.4g}" for time in result.row_times) + " s.")
    if result.after.sizing.unchecked:
        lines.append(f"note: the verdicts do not cover {', '.join(result.after.sizing.unchecked)}")
    for line in (*lines, *(f"note: {note}" for note in (*result.notes, *more_notes))):
        out.print(one_line(line), soft_wrap=True)
