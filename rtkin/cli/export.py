"""rtkin export"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rtkin.errors import InputError

from .output import ForceOption, RigArgument, compile_progress


def export(
    rig: RigArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="A .xml, .dxf or .svg file.")],
    hole: Annotated[str | None, typer.Option(metavar="LENGTH", help="The holes' diameter, such as '5 mm'.")] = None,
    width: Annotated[str | None, typer.Option(metavar="LENGTH", help="The links' width.")] = None,
    force: ForceOption = False,
) -> None:
    """Write a MuJoCo model of any rig, or a planar one's links as a drawing at true scale."""
    from rtkin import Rig
    from rtkin.export import export as write

    with compile_progress():
        notes = write(
            Rig.load(rig), output, hole=_length("--hole", hole), width=_length("--width", width), overwrite=force
        )
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    print(f"Wrote {output}")


def _length(option: str, text: str | None) -> float | None:
    from rtkin.units import LENGTH

    try:
        return None if text is None else LENGTH.parse(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
