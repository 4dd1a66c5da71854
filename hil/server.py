"""The simulator in real time, with a pseudo-terminal for each bus."""

import os
import threading
import tty
from collections.abc import Callable

from firmware_bridge import SystemClock, realtime
from rtkin.rig import Rig

from ._native import lib
from .scenario import ScenarioLike, as_scenario, schedule
from .shared import Shared
from .world import World

_PRIORITY = 70  # below a controller's default, above all ordinary work


class Server:
    """Serves from a thread of its own until closed. `on_replug` is called with a bus's name and new path."""

    def __init__(
        self,
        rig: Rig,
        shared: Shared,
        seed: int | None = None,
        scenario: ScenarioLike = None,
        on_replug: Callable[[str, str], None] = lambda name, path: None,
    ) -> None:
        script = as_scenario(scenario, rig)
        self._world = World(rig, shared, script.seed if seed is None else seed)
        self._on_replug = on_replug
        self._slaves: dict[int, int] = {}
        now = SystemClock().now()
        self._world.start(now)
        schedule(script, rig, shared, now)
        self.paths = {name: self._plug(index) for index, name in enumerate(rig.buses)}
        self._thread = threading.Thread(target=self._serve, name="hil", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._world.shared.stop()
        self._thread.join()
        for index in list(self._slaves):
            self._unplug(index)

    def _plug(self, index: int) -> str:
        # Holding the client's end open too lets clients come and go without hanging the terminal up.
        master, self._slaves[index] = os.openpty()
        tty.setraw(self._slaves[index])
        os.set_blocking(master, False)
        path = os.ttyname(self._slaves[index])
        self._world.c.buses[index].fd = master
        self._world.shared.c.terminals[index] = int(os.path.basename(path))
        return path

    def _unplug(self, index: int) -> None:
        self._world.shared.c.terminals[index] = -1  # another program may be given the number next
        os.close(self._world.c.buses[index].fd)
        os.close(self._slaves.pop(index))
        self._world.c.buses[index].fd = -1

    def _serve(self) -> None:
        world = self._world
        realtime.request(_PRIORITY)
        while not world.shared.c.stop:
            lib.hil_serve(world.c, round(world.rig.control.period * 1e9))
            for index, name in enumerate(world.rig.buses):
                unplugged = world.c.buses[index].unplugged
                if unplugged and index in self._slaves:
                    self._unplug(index)
                elif not unplugged and index not in self._slaves:
                    self.paths[name] = self._plug(index)
                    self._on_replug(name, self.paths[name])
