"""`rtkin firmware`: the sources for a custom drive board."""

import shlex
import shutil
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from rtkin.errors import FileError

# Each folder of the sources, and where it goes.
_PORTABLE = {"common": "common", "device": "device", "reference": "reference"}
_ARDUINO = {"arduino": ".", "common": "src", "device": "src"}


def firmware(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.", show_default=False)],
    arduino: Annotated[
        bool,
        typer.Option(
            "--arduino",
            help="Write a library for the Arduino IDE and PlatformIO, with sketches for hobby servos, steppers, "
            "a DC motor and a SimpleFOC motor.",
        ),
    ] = False,
) -> None:
    """Write the C library for a drive board, with a Cortex-M example or as an Arduino library."""
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise FileError(f"{folder} exists and is not an empty folder; name a new one")
        with resources.as_file(resources.files("firmware_bridge")) as package:
            for part, place in (_ARDUINO if arduino else _PORTABLE).items():
                _copy(package / "c" / part, folder / place)
    except OSError as error:
        raise FileError(f"{folder} cannot be written ({error.strerror or error}); name another folder") from None
    if arduino:
        print(
            f"Wrote the library to {folder}. It belongs in the Arduino IDE's `libraries` folder, or in a PlatformIO "
            "project's `lib`. The sketches are under File > Examples > rtkin."
        )
    else:
        command = shlex.join(["make", "-C", str(folder / "reference"), "run"])
        print(f"Copied the sources. To build and emulate the Cortex-M example: {command}")


def _copy(source: Path, target: Path) -> None:
    """Copy the contents only, so that the copy of a read-only installation can be changed."""
    for file in filter(Path.is_file, source.rglob("*")):
        copy = target / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
