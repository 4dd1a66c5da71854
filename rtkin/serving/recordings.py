"""The recordings that a server makes. Clients never name a path: they can download only these files."""

import itertools
import shutil
import time
from pathlib import Path
from typing import Any

from rtkin.control.faults import StateError

from .machine import ServedController
from .refusals import NotFound
from .station import log

MOST_RECORDINGS = 1000
"""In one run of the server, so that a client cannot fill the folder with files."""
LEAST_FREE_BYTES = 256 * 2**20
"""A recording that somebody forgets ends here, before the computer's own programs find the disk full."""


class Recordings:
    """One recording is written at a time. `start`, `finish` and `guard_disk` wait for the disk; use one thread."""

    def __init__(self, machine: ServedController, folder: Path) -> None:
        self._machine, self._folder = machine, folder
        self._paths: dict[str, Path] = {}
        self._last: str | None = None
        self._finishing = False

    @property
    def current(self) -> str | None:
        """The name of the recording that is being written."""
        return self._last if self._machine.recorder or self._finishing else None

    def start(self, path: Path | None = None, overwrite: bool = False) -> str:
        """Start recording, by default to a new file in the folder. Returns its name, or that of the current one."""
        if current := self.current:
            return current
        if len(self._paths) >= MOST_RECORDINGS:
            raise StateError(f"this server has made {MOST_RECORDINGS} recordings, which is its limit; restart it")
        if path is None:
            if _disk_is_full(self._folder):
                raise StateError(f"the server's disk has under {LEAST_FREE_BYTES >> 20} MiB free; delete some files")
            stem = time.strftime("rtkin-%Y%m%d-%H%M%S")
            paths = (self._folder / f"{stem}{f'-{n}' * (n > 1)}.mcap" for n in itertools.count(1))
            path = next(path for path in paths if not path.exists() and path.name not in self._paths)
        self._machine.start_recording(path, overwrite)
        self._paths[path.name], self._last = path, path.name
        return path.name

    def finish(self) -> str | None:
        """Returns the name of the recording that has been finished, if there was one."""
        name = self.current
        self._finishing = name is not None
        try:
            self._machine.finish_recording()
        finally:
            self._finishing = False
        return name

    def guard_disk(self) -> None:
        if (name := self.current) and _disk_is_full(self._paths[name].parent):
            self.finish()
            log.warning("the recording %s has been ended: the disk has under %d MiB free", name, LEAST_FREE_BYTES >> 20)

    def listing(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "bytes": path.stat().st_size, "finished": name != self.current}
            for name, path in list(self._paths.items())
            if path.is_file()
        ]

    def path(self, name: str) -> Path:
        """Of a finished recording."""
        if name == self.current:
            raise StateError("this recording is still being written; finish it first")
        if name not in self._paths or not self._paths[name].is_file():
            raise NotFound("this server has made no recording of that name")
        return self._paths[name]


def _disk_is_full(folder: Path) -> bool:
    try:
        return shutil.disk_usage(folder).free < LEAST_FREE_BYTES
    except OSError:  # the recorder reports a folder that has gone
        return False
