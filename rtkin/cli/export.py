"""rtkin export"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rtkin.units import LENGTH

from .output import ForceOption, RigArgument, check_output, compile_progress
from .quantities import quantity


def export(
    rig: RigArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="A .xml, .dxf or .svg file.")],
    hole: Annotated[str | None, typer.Option(metavar="LENGTH", help="The holes' diameter, such as '5 mm'.")] = None,
    width: Annotated[str | None, typer.Option(metavar="LENGTH", help="The links' width.")] = None,
    force: ForceOption = False,
) -> None:
    """Write a MuJoCo model of any rig, or a full-scale drawing of a planar linkage's links."""
    from rtkin import Rig
    from rtkin.export import export as write

    check_output(output, force, rig)
    diameter = None if hole is None else quantity("--hole", hole, LENGTH)
    breadth = None if width is None else quantity("--width", width, LENGTH)
    with compile_progress():
        notes = write(Rig.load(rig), output, hole=diameter, width=breadth, overwrite=force)
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    print(f"Wrote {output}")
