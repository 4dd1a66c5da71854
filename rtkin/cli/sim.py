"""`rtkin sim`: a simulated machine on pseudo-terminals."""

import os
import signal
from pathlib import Path
from typing import Annotated

import typer

from .output import RigArgument, compile_progress, console


def sim(
    rig: RigArgument,
    scenario: Annotated[Path | None, typer.Option(metavar="FILE", help="Faults and disturbances to play.")] = None,
    seed: Annotated[int | None, typer.Option(help="The random seed. Overrides the scenario's.")] = None,
) -> None:
    """Simulate a rig in real time. Prints each bus's port, then runs until Ctrl-C."""
    from hil.server import Server
    from hil.shared import Shared
    from rtkin.rig import Rig

    def announce(bus: str, path: str) -> None:
        print(path, flush=True)
        console(stderr=True).print(f"Bus {bus} is on {path}.")

    with compile_progress():
        server = Server(Rig.load(rig), Shared(history=0), seed, scenario, on_replug=announce)
    # Through a pipe, the main thread wakes whichever thread the signal is delivered to.
    woken, wake = os.pipe2(os.O_CLOEXEC)
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    try:
        print(*server.paths.values(), sep="\n", flush=True)
        buses = ", ".join(f"{bus} on {path}" for bus, path in server.paths.items())
        console(stderr=True).print(f"Serving {buses}. Press Ctrl-C to stop.")
        os.read(woken, 1)
    finally:
        server.close()
