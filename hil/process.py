"""The real-time simulator as a child process. Importing this is quick, so both sides can load at the same time."""

import functools
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import weakref
from typing import TYPE_CHECKING, Any

from firmware_bridge import Port, PortError, SerialPort, SystemClock
from rtkin.errors import RtkinError

from .bench import Bench, RigLike, as_rig, choose_bus
from .shared import Shared

if TYPE_CHECKING:
    from rtkin.rig import Rig

    from .scenario import ScenarioLike

# The child searches where its parent does, so that it finds the same packages and a user's own mechanism.
_CHILD = "import sys; sys.path[:] = sys.argv[3:]; from hil.process import _child; _child(*map(int, sys.argv[1:3]))"


class SimulatorProcess(Bench):
    """A simulated machine in real time, on pseudo-terminals.

    The constructor returns at once; the first use waits until the process is ready. The process ends when this
    is closed or its parent dies, and does not see the terminal's Ctrl-C. Its clock is `time.monotonic`.

    The arguments `rig`, `plant`, `seed`, `scenario` and `history` are those of `Simulator`.
    """

    def __init__(
        self,
        rig: RigLike,
        *,
        plant: "RigLike | None" = None,
        seed: int | None = None,
        scenario: "ScenarioLike" = None,
        history: float = 0.0,
    ) -> None:
        self._rig, self._plant = rig, rig if plant is None else plant
        self.clock = SystemClock()
        with open(os.memfd_create("hil"), "rb") as memory, tempfile.TemporaryFile() as arguments:
            self._shared = Shared(history, memory.fileno())
            pickle.dump((self._plant, seed, scenario, history), arguments)
            arguments.seek(0)
            descriptors = (memory.fileno(), arguments.fileno())
            self._process = subprocess.Popen(
                [sys.executable, "-c", _CHILD, *map(str, descriptors), *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=descriptors,
                start_new_session=True,
            )
        self.pid = self._process.pid
        self._end = weakref.finalize(self, _end, self._process)
        self._end.atexit = False  # a controller may still have to stop the machine; the closing pipe ends the child
        self._lock = threading.Lock()
        self._startup_result: dict[str, int] | Exception | None = None

    @functools.cached_property
    def rig(self) -> "Rig":
        """The rig that was given, loaded if it was a path."""
        return as_rig(self._rig)

    @functools.cached_property
    def plant(self) -> "Rig":
        return self.rig if self._plant is self._rig else as_rig(self._plant)

    @property
    def paths(self) -> dict[str, str]:
        """The pseudo-terminal of each bus that is plugged in."""
        numbers = zip(self._bauds(), self._shared.c.terminals, strict=False)
        return {name: f"/dev/pts/{number}" for name, number in numbers if number >= 0 and self._process.poll() is None}

    def open_port(self, bus: str | None = None) -> Port:
        bauds = self._bauds()
        name = list(bauds)[choose_bus(bus, list(bauds))]
        if (path := self.paths.get(name)) is None:
            raise PortError(f"sim:{name} is unplugged or has stopped; wait for the event to end, or start another")
        return SerialPort(path, bauds[name])

    def close(self) -> None:
        if self._startup_result is None:
            self._startup_result = RtkinError("the simulator was closed before its first use; start another")
        self._end()

    def _started(self) -> Shared:
        self._bauds()
        return self._shared

    def _bauds(self) -> dict[str, int]:
        """Wait until the child reports its buses or an error."""
        with self._lock:
            if self._startup_result is None:
                try:
                    self._startup_result = pickle.load(self._process.stdout)  # type: ignore[arg-type]
                except EOFError:
                    self._startup_result = RtkinError("the simulator stopped while starting; see its message above")
        if not isinstance(self._startup_result, dict):
            raise self._startup_result
        return self._startup_result


def _end(process: Any) -> None:
    process.kill()  # it has nothing to save, and may be compiling or stopped
    process.wait()
    process.stdin.close()
    process.stdout.close()


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def _child(memory: int, arguments: int) -> None:
    parent = threading.Thread(target=_exit_with_parent, daemon=True)
    parent.start()
    with open(os.dup(1), "wb") as result, open(arguments, "rb") as file:
        os.dup2(2, 1)
        from .server import Server

        try:
            plant, seed, scenario, history = pickle.load(file)
            rig = as_rig(plant)
            Server(rig, Shared(history, memory), seed, scenario)
        except RtkinError as error:
            pickle.dump(error, result)
            return
        pickle.dump({name: bus.baud for name, bus in rig.buses.items()}, result)
    parent.join()
