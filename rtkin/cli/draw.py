"""rtkin draw"""

from pathlib import Path
from typing import Annotated

import typer

from .output import ForceOption, RigArgument, check_output, compile_progress
from .quantities import positions


def draw(
    rig: RigArgument,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="A .png, .svg, .pdf or .gif file; by default RIG.png."),
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option("--at", metavar="POSITION", help="Each drive's position, such as '30 deg'. Default: home."),
    ] = None,
    force: ForceOption = False,
) -> None:
    """Draw a rig's mechanism with its links, joints, frames and positive directions labelled. In a GIF it moves."""
    from rtkin import Rig
    from rtkin.reports import save_mechanism
    from rtkin.reports.pictures import picture_format

    loaded = Rig.load(rig)
    output = output or rig.with_suffix(".png")
    moves, mechanism = picture_format(output) == "gif", loaded.mechanism
    check_output(output, force, rig)
    given = positions(loaded, at)
    q = (None if moves else mechanism.home) if given is None else given if len(given) > 1 else given[0]
    with compile_progress():
        save_mechanism(mechanism, output, q, title=loaded.name, labels=True, overwrite=force)
    print(f"Wrote {output}")
