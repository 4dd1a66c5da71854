"""`rtkin firmware`: the sources for a drive board of one's own."""

import shlex
import shutil
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from rtkin.errors import FileError


def firmware(folder: Annotated[Path, typer.Argument(help="A new or empty folder.", show_default=False)]) -> None:
    """Copy out the C library for a drive board, with a port to a Cortex-M that runs under QEMU."""
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise FileError(f"{folder} exists and is not an empty folder; name a new one")
        with resources.as_file(resources.files("firmware_bridge")) as package:
            for part in ("common", "device", "reference"):
                shutil.copytree(package / "c" / part, folder / part, copy_function=shutil.copyfile)
    except OSError as error:
        raise FileError(f"{folder} cannot be written ({error.strerror or error}); name another folder") from None
    command = shlex.join(["make", "-C", str(folder / "reference"), "run"])
    print(f"Copied the sources. To build and emulate the port: {command}")
