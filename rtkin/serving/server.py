"""The life of a server: start the front ends, enable, say that it is ready, and end in order."""

import asyncio
import contextlib
import gc
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from typing import Any

from .routes import Routes
from .station import Station, log
from .website import website

FrontEnd = Callable[[Station], contextlib.AbstractAsyncContextManager[Any]]
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_SWITCH_INTERVAL = 0.0005
"""Seconds for which a thread that checks a long motion may keep the interpreter from the event loop. A stop needs it
some ten times, so Python's default of 5 ms would add 50 ms."""


async def serve(
    station: Station,
    routes: Routes,
    listener: socket.socket,
    front_ends: Sequence[FrontEnd],
    *,
    enable: bool,
    ready: Callable[[], None],
) -> None:
    """Serve an open station until SIGINT, SIGTERM or SIGHUP, and then close it. Call this on the main thread.

    Args:
        station: The machine.
        routes: The page and the JSON API.
        listener: Their bound socket.
        front_ends: The other protocols. Each is called with the station, and its result is entered.
        enable: Whether to switch the drives on, once every front end listens.
        ready: Called after that.
    """
    loop, ending = asyncio.get_running_loop(), asyncio.Event()

    def on_signal(number: int) -> None:
        if not ending.is_set():
            ending.set()
        elif number == signal.SIGINT:
            log.warning("interrupted again: emergency stop")
            station.emergency_stop()

    for number in _SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as nohup sets it
            loop.add_signal_handler(number, on_signal, number)
    sys.setswitchinterval(_SWITCH_INTERVAL)
    async with website(routes, listener), contextlib.AsyncExitStack() as stack:
        states = asyncio.create_task(routes.run())
        states.add_done_callback(lambda _: ending.set())
        stack.push_async_callback(_cancel, states)
        stack.push_async_callback(asyncio.to_thread, station.close)  # the page can still stop a machine that parks
        for front_end in front_ends:
            await stack.enter_async_context(front_end(station))
        if enable and not ending.is_set():
            await asyncio.to_thread(station.machine.enable)
        gc.freeze()  # a full collection of all that has been loaded would hold up a stop for a tenth of a second
        ready()
        await ending.wait()
        station.stop()  # at once, since a front end can take time to close


async def _cancel(task: "asyncio.Task[None]") -> None:
    """If the task has failed, this raises its error."""
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
