"""Finds what is on a port. It sends nothing but pings and reads, so nothing moves and no setting changes."""

from collections.abc import Iterator
from typing import NamedTuple

from .clock import Clock
from .description import Device
from .drivers import PROTOCOLS, dynamixel, feetech, open_link
from .errors import NoReplyError, SettingsError
from .port import Port

_MOST_LIKELY = (
    ("native", 921_600),
    ("dynamixel", 57_600),
    ("dynamixel", 1_000_000),
    ("feetech", 1_000_000),
    ("moteus", 921_600),
    ("native", 115_200),
)
_BAUDS = {
    "dynamixel": dynamixel.BAUDS,
    "feetech": feetech.BAUDS,
    "native": (115_200, 230_400, 250_000, 460_800, 500_000, 1_000_000, 2_000_000, 3_000_000),
    "moteus": (115_200, 460_800),
}


class Finding(NamedTuple):
    """The devices that answered with one protocol at one baud rate."""

    protocol: str
    baud: int
    devices: tuple[Device, ...]


def candidates(protocol: str | None = None, baud: int | None = None) -> list[tuple[str, int]]:
    """Protocols and baud rates to try, factory settings first."""
    if protocol is not None and protocol not in PROTOCOLS:
        raise SettingsError(f"unknown protocol {protocol!r}; use {', '.join(PROTOCOLS)}")
    pairs = [*_MOST_LIKELY, *((name, rate) for name, rates in _BAUDS.items() for rate in rates)]
    return list(dict.fromkeys((name, baud or rate) for name, rate in pairs if protocol in (None, name)))


def probe(protocol: str, port: Port, clock: Clock) -> Iterator[Finding]:
    """The devices of one protocol that answer on an open port, grouped by the baud rate that they are set to."""
    try:
        devices = open_link(protocol, port, clock, []).discover()
    except NoReplyError:
        return
    for baud in dict.fromkeys(device.baud for device in devices):
        yield Finding(protocol, baud, tuple(device for device in devices if device.baud == baud))
