"""rtkin init"""

from pathlib import Path
from typing import Annotated

import typer

from rtkin import starters
from rtkin.files.text import check_free, write_text

from .output import ForceOption


def init(
    folder: Annotated[Path, typer.Argument(help="Where to write them.")] = Path(),
    force: ForceOption = False,
) -> None:
    """Write a commented starter rig and a motion for it."""
    rig, motion = folder / starters.RIG.name, folder / starters.MOTION.name
    check_free(motion, force)
    write_text(rig, starters.RIG.read_text("utf-8"), force)
    write_text(motion, starters.MOTION.read_text("utf-8"), force)
    print(f"Wrote {rig} and {motion}. Try them with: rtkin run {rig} --port sim --motion {motion}")
