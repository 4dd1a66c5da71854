"""The options that say what to connect to: a device, one for each bus, or the simulator."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from rtkin.errors import InputError

PortOption = Annotated[
    list[str] | None,
    typer.Option(
        "--port",
        metavar="sim|DEVICE",
        help="Overrides the rig's port. 'sim' starts the simulator, and 'lockstep' runs it on a virtual clock. "
        "With several buses, repeat it as BUS=DEVICE.",
    ),
]
SIMULATORS = ("sim", "lockstep")
_HISTORY = 8.0  # s of true motion to keep, as long as the controller's own history


@contextlib.contextmanager
def open_ports(rig: Path, ports: Sequence[str] | None) -> Iterator[Any]:
    """What `Controller` takes as its port. Enter this first: the simulator then loads while the rest does."""
    ports = list(ports or ())
    if len(ports) == 1 and ports[0] in SIMULATORS:
        import hil

        kind = hil.SimulatorProcess if ports == ["sim"] else hil.Simulator
        with contextlib.closing(kind(rig, history=_HISTORY)) as simulator:
            yield simulator
        return
    from firmware_bridge.errors import MissingPortError, PortError

    try:
        yield _devices(ports)
    except MissingPortError as error:
        raise PortError(f"{error}, or use the simulator with --port sim") from None


def _devices(ports: list[str]) -> dict[str, str] | str:
    """Each named bus's device, or that of the only bus."""
    named = all("=" in port and not port.startswith("/") for port in ports)
    if not named and len(ports) > 1:
        raise InputError(f"--port is given {len(ports)} times; name each bus, as in --port main=/dev/ttyUSB0")
    devices: dict[str, str] = {}
    for bus, device in (port.split("=", 1) if named else ("", port) for port in ports):
        if not device:  # as from a variable that is not set, which must not select the real machine
            raise InputError("--port is empty; give a device or sim, or leave it out to use the rig's port")
        if device in SIMULATORS:
            raise InputError(f"the simulator replaces all the buses, not one of them; give only --port {device}")
        if bus in devices:
            raise InputError(f"--port names the bus {bus!r} twice; give each bus one device")
        devices[bus] = device
    return devices if named else ports[0]
