"""The commands of the JSON API, whether they come by HTTP or on a WebSocket."""

import asyncio
import functools
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from rtkin.control.pointer import Pointer
from rtkin.errors import InputError, suggest
from rtkin.rig.per_drive import squeezed

from . import messages
from .checker import read_upload
from .recordings import Recordings
from .refusals import Cancelled, NotFound, TooFrequent
from .simulation import Simulation
from .station import Client, Station, time_left

STOPS = ("stop", "emergency_stop")
_MOST_CHORES = 16
"""Tasks that may wait for the disk or the simulator."""
_PULSE, _LONG_PAUSE, _BACKLOG_TIME = 0.05, 0.3, 0.1
"""The event loop notes the time at each pulse. After a long pause it reads its backlog within the last of these."""

T = TypeVar("T")
Reply = dict[str, Any]


class Commands:
    """Use it only in the event loop."""

    def __init__(self, station: Station, recordings: Recordings, simulation: Simulation | None) -> None:
        self._station, self._recordings, self._simulation = station, recordings, simulation
        self._chores, self._chores_waiting = ThreadPoolExecutor(1, "rtkin chores"), 0
        self._pulse_time = self._no_jogs_until = time.monotonic()
        self._table: dict[str, tuple[type[messages.Arguments], Callable[[Client, Any], Any]]] = {
            "take": (messages.Arguments, lambda client, _: station.take(client)),
            "release": (messages.Arguments, lambda client, _: station.release(client)),
            "ping": (messages.Arguments, lambda client, _: None),
            "enable": (messages.Arguments, lambda client, _: station.enable(client)),
            "disable": (messages.Arguments, lambda client, _: station.disable(client)),
            "recover": (messages.Recover, lambda client, given: station.recover(client, given.at)),
            "jog": (messages.Jog, self._jog),
            "move": (messages.Move, self._move),
            "record": (messages.Record, self._record),
        }
        if simulation:
            self._table |= {
                "inject": (messages.Inject, lambda _, given: self.chore(lambda: simulation.inject(given.event))),
                "clear": (messages.Arguments, lambda *_: self.chore(simulation.bench.clear)),
            }

    def stop(self, name: str) -> None:
        """Carry out one of `STOPS`."""
        (self._station.stop if name == "stop" else self._station.emergency_stop)()

    def start(self, client: Client, name: str, arguments: dict[str, Any]) -> "asyncio.Future[Reply | None]":
        """Check a command and queue it, without waiting, so that a client's commands keep their order.

        Returns:
            A future for the further keys of the reply, if there are any.
        """
        if name not in self._table:
            if name in ("inject", "clear"):
                raise NotFound(f"{name} works only in the simulator")
            raise NotFound(f"the command {name!r:.64} is unknown; {suggest(name[:64], [*STOPS, *self._table])}")
        kind, command = self._table[name]
        given = messages.checked(kind, arguments)
        client.heard()
        result = command(client, given)
        if result is None:
            result = Future()
            result.set_result(None)
        return asyncio.wrap_future(result)

    async def play(self, client: Client, name: str, data: bytes, slow: float) -> Reply:
        """Check and play the contents of a motion file. `name` is used only in messages."""
        trajectory = await asyncio.wrap_future(self._station.play(client, read_upload, data, name, slow))
        return {"duration": trajectory.duration, "notes": trajectory.notes}

    def chore(self, work: Callable[[], T]) -> "asyncio.Future[T]":
        """Run work that does not command the machine, and that would hold up the event loop."""
        if self._chores_waiting >= _MOST_CHORES:
            raise TooFrequent("earlier requests are still being carried out; wait for their replies")
        future = asyncio.wrap_future(self._chores.submit(work))
        self._chores_waiting += 1
        future.add_done_callback(self._chore_done)
        return future

    def _chore_done(self, _: object) -> None:
        self._chores_waiting -= 1

    async def keep_house(self) -> None:
        """Runs until it is cancelled."""
        checked_at = time.monotonic()
        try:
            while True:
                await asyncio.sleep(_PULSE)
                self._note_pulse()
                if self._pulse_time - checked_at > 1.0 and self._recordings.current and not self._chores_waiting:
                    checked_at = self._pulse_time
                    self.chore(self._recordings.guard_disk)
        finally:
            self._chores.shutdown(wait=False, cancel_futures=True)

    def _note_pulse(self) -> None:
        now = time.monotonic()
        if now - self._pulse_time > _LONG_PAUSE:
            self._no_jogs_until = now + _BACKLOG_TIME
        self._pulse_time = now

    def _jog(self, client: Client, given: messages.Jog) -> "asyncio.Future[Reply]":
        station, received = self._station, time.monotonic()
        self._note_pulse()
        if received < self._no_jogs_until:  # its client may have fallen silent long ago
            raise Cancelled("the server was held up, so this jog may be old")
        if given.drives or given.output:
            return _with_scale(station.jog(client, given.drives or given.output or (), drives=bool(given.drives)))
        pointer, azimuth, elevation = self._pointer(), given.azimuth or 0.0, given.elevation or 0.0

        def turn() -> float:
            heading = pointer.state.azimuth
            scale, lifetime = station.limit_turn([elevation * np.cos(heading), -elevation * np.sin(heading), -azimuth])
            pointer.rate(azimuth=scale * azimuth, elevation=scale * elevation, duration=time_left(received, lifetime))
            return scale

        return _with_scale(station.submit(client, turn))

    def _move(self, client: Client, given: messages.Move) -> "Future[None]":
        station, pace = self._station, given.pace
        if given.drives is not None:
            return station.submit(client, lambda: station.machine.move(given.drives, drives=True, pace=pace))
        if given.output is not None:
            try:
                output = np.array(given.output)
            except ValueError:
                raise InputError("output: the rows of the matrix differ in length") from None
            target = output if output.ndim > 1 else squeezed(output)
            return station.submit(client, lambda: station.machine.move(target, pace=pace))
        look = functools.partial(self._pointer().look, azimuth=given.azimuth, elevation=given.elevation)
        return station.submit(client, lambda: look(nearest=given.nearest, pace=pace))

    def _record(self, _: Client, given: messages.Record) -> "asyncio.Future[Reply]":
        return self.chore(lambda: {"name": self._recordings.start() if given.on else self._recordings.finish()})

    def _pointer(self) -> Pointer:
        if self._station.pointer is None:
            raise InputError("this mechanism does not point an instrument; give drives or output")
        return self._station.pointer


def _with_scale(scale: "Future[float]") -> "asyncio.Future[Reply]":
    async def reply() -> Reply:
        return {"scale": await asyncio.wrap_future(scale)}

    return asyncio.create_task(reply())
