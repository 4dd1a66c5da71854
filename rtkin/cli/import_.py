"""rtkin import"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .output import ForceOption, JsonOption, check_output, compile_progress, print_json, written


def import_(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="An MJCF or URDF file.", show_default=False)],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="RIG", help="The rig file to write.")],
    drive: Annotated[
        list[str] | None,
        typer.Option(metavar="JOINT", help="A joint to drive; can be repeated. Default: those with actuators."),
    ] = None,
    pose: Annotated[str | None, typer.Option(metavar="LINK", help="Make this link's pose the output.")] = None,
    orientation: Annotated[
        str | None, typer.Option(metavar="LINK", help="Make this link's orientation the output.")
    ] = None,
    keyframe: Annotated[str | None, typer.Option(metavar="NAME", help="The MJCF keyframe to take as home.")] = None,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Make a rig from a MuJoCo model, closed loops included, or from a URDF. Lists what it cannot import."""
    from rtkin.importing import import_rig

    check_output(output, force, model)
    with compile_progress():
        rig, notes = import_rig(model, drives=drive or (), pose=pose, orientation=orientation, keyframe=keyframe)
    rig.save(output, overwrite=force)
    links, drives = rig.mechanism.links, [joint.name for joint in rig.mechanism.inputs]
    if as_json:
        print_json({"links": links, "drives": drives, "notes": notes, "files": written(rig=output)})
        return
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    print(f"Wrote {output}. Its drives are {', '.join(drives)}.")
