"""What the commands that correct a rig file share. They write only where they are told to."""

import difflib
import itertools
import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtkin.errors import FileError, InputError
from rtkin.files.text import check_writable, new_file

if TYPE_CHECKING:
    from rtkin import Rig

OutputOption = Annotated[Path | None, typer.Option("--output", "-o", metavar="RIG", help="Write the new rig here.")]
WriteOption = Annotated[bool, typer.Option("--write", help="Change RIG itself, and keep the old one as RIG.bak.")]


def _backup_name(rig: Path) -> Path:
    names = (Path(f"{rig}.bak{number if number > 1 else ''}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


class Destination:
    """Creating one refuses a place that cannot be written, before the machine is touched."""

    def __init__(self, rig: Path, output: Path | None, in_place: bool, force: bool) -> None:
        if output and in_place:
            raise InputError("--write changes the rig itself and -o makes another; give only one of them")
        if output:
            check_writable(output, force)
        if in_place and os.path.isfile(rig):
            check_writable(_backup_name(rig), overwrite=False)
        self._rig, self._output, self._in_place, self._force = rig, output, in_place, force
        self.files: dict[str, Path] = {}
        """The "rig" and the "backup", once they are written."""

    def save(self, old: "Rig", new: "Rig") -> None:
        if self._output:
            new.save(self._output, overwrite=self._force)
            self.files = {"rig": self._output}
        elif self._in_place and new.text != old.text:
            self._replace(old, new)

    def _replace(self, old: "Rig", new: "Rig") -> None:
        if type(old).load(self._rig).text != old.text:
            raise FileError(f"{self._rig}: the file was edited while this command ran; run the command again")
        backup = _backup_name(self._rig)
        with new_file(backup) as file:
            file.write(self._rig.read_bytes())
        shutil.copymode(self._rig, backup)
        new.save(self._rig, overwrite=True)
        self.files = {"rig": self._rig, "backup": backup}

    def explain(self, old: "Rig", new: "Rig") -> None:
        if self.files:
            backup = self.files.get("backup")
            print(f"Wrote {self.files['rig']}" + (f"; the old rig is in {backup}." if backup else "."))
        elif new.text != old.text:
            lines = difflib.unified_diff(old.text.splitlines(), new.text.splitlines(), lineterm="", n=3)
            print("", *(line for line in list(lines)[2:] if not line.startswith("@@")), "", sep="\n")
            print("Nothing was written. Add --write to apply these changes to the rig, or -o FILE to write a copy.")
