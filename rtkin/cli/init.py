"""rtkin init"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from rtkin import starters
from rtkin.errors import FileError
from rtkin.files.text import check_free, write_text

from .output import ForceOption


def init(
    folder: Annotated[Path, typer.Argument(help="Where to write them; it is made if need be.")] = Path(),
    force: ForceOption = False,
) -> None:
    """Write a commented starter rig and a motion for it."""
    rig, motion = folder / starters.RIG.name, folder / starters.MOTION.name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{folder}: {error.strerror}; name a folder that can be made") from None
    check_free(motion, force)
    write_text(rig, starters.RIG.read_text("utf-8"), force)
    write_text(motion, starters.MOTION.read_text("utf-8"), force)
    command = shlex.join(["rtkin", "run", str(rig), "--port", "sim", "--motion", str(motion)])
    print(f"Wrote {rig} and {motion}. Try them with: {command}")
