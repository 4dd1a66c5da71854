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
        help="In place of the rig's port. 'sim' starts the simulator, and 'lockstep' runs it on a virtual clock. "
        "With several buses, repeat it as BUS=DEVICE.",
    ),
]
StartOption = Annotated[
    list[str] | None,
    typer.Option(metavar="POSITION", help="Where each drive stands, such as '0 deg', if its encoder cannot tell."),
]
_HISTORY = 8.0


@contextlib.contextmanager
def open_ports(rig: Path, ports: Sequence[str] | None) -> Iterator[Any]:
    """What `Controller` takes as its port. Enter this first: the simulator then loads while the rest does."""
    ports = list(ports or ())
    if ports in (["sim"], ["lockstep"]):
        import hil

        kind = hil.SimulatorProcess if ports == ["sim"] else hil.Simulator
        with contextlib.closing(kind(rig, history=_HISTORY)) as simulator:
            yield simulator
        return
    from firmware_bridge import PortError

    named = all("=" in port and not port.startswith("/") for port in ports)
    if not named and len(ports) > 1:
        raise InputError(f"--port is given {len(ports)} times; name each bus, as in --port main=/dev/ttyUSB0")
    try:
        yield dict(port.split("=", 1) for port in ports) if named else ports[0]
    except PortError as error:
        if "does not exist" not in str(error):
            raise
        raise PortError(f"{error}, or use the simulator with --port sim") from None


def parse_positions(rig: Any, texts: Sequence[str] | None, option: str) -> list[float] | None:
    """One quantity for each drive, from an option that is repeated or has commas between them."""
    if not texts:
        return None
    texts, joints = ",".join(texts).split(","), rig.mechanism.inputs
    if len(texts) != len(joints):
        raise InputError(f"{option} has {len(texts)} values; give one for each of {', '.join(j.name for j in joints)}")
    try:
        return [joint.units.position.parse(text) for joint, text in zip(joints, texts, strict=True)]
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
