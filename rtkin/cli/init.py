"""rtkin init"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from rtkin import starters
from rtkin.errors import FileError, InputError, suggest
from rtkin.files.text import check_writable, write_text

from .output import ForceOption


def init(
    folder: Annotated[Path, typer.Argument(help="The folder for the files. It is created if needed.")] = Path(),
    machine: Annotated[
        str, typer.Option("--machine", "-m", metavar="NAME", help=f"One of {', '.join(starters.MACHINES)}.")
    ] = "gimbal",
    force: ForceOption = False,
) -> None:
    """Write a commented starter rig and a motion for it."""
    name = {"triple_cardan": "gimbal", "pan_tilt": "serial_gimbal"}.get(key := machine.lower().replace("-", "_"), key)
    if name not in starters.MACHINES:
        raise InputError(f"--machine: {machine!r:.60} is unknown; {suggest(name, starters.MACHINES)}")
    sources = starters.files(name)
    rig, motion = (folder / source.name for source in sources)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{folder}: {error.strerror}; name a folder that can be created") from None
    check_writable(motion, force)
    write_text(rig, sources[0].read_text("utf-8"), force)
    write_text(motion, sources[1].read_text("utf-8"), force)
    command = shlex.join(["rtkin", "run", str(rig), "--port", "sim", "--motion", str(motion)])
    print(f"Wrote {rig} and {motion}. Try them with: {command}")
    if name == "gimbal" and folder.name in starters.MACHINES[1:]:
        print(f"This is the gimbal starter. For the {folder.name} starter, add --machine {folder.name}.")
