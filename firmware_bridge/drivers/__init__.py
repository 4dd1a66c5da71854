"""One module for each protocol, beside its C driver in c/host."""

from collections.abc import Sequence

from .._native import lib
from ..clock import Clock
from ..errors import SettingsError
from ..link import Link
from ..port import Port
from .dynamixel import DynamixelLink
from .feetech import FeetechLink
from .moteus import MoteusLink
from .native import NativeLink

PROTOCOLS: dict[str, type[NativeLink | DynamixelLink | FeetechLink | MoteusLink]] = {
    "native": NativeLink,
    "dynamixel": DynamixelLink,
    "feetech": FeetechLink,
    "moteus": MoteusLink,
}


def open_link(protocol: str, port: Port, clock: Clock, ids: Sequence[int]) -> Link:
    """Connect to the drives on a port. This moves nothing.

    Args:
        protocol: A key of `PROTOCOLS`.
        port: The open port.
        clock: The clock for timestamps and waits, usually a `SystemClock`.
        ids: The devices' ids. The link's arrays are in this order.

    Raises:
        SettingsError: If the protocol is unknown, or the ids repeat or are too many.
        NoReplyError: If a device does not answer.
    """
    if protocol not in PROTOCOLS:
        raise SettingsError(f"unknown protocol {protocol!r}; use {', '.join(PROTOCOLS)}")
    if len(set(ids)) != len(ids) or len(ids) > lib.FB_LINK_AXES:
        raise SettingsError(f"{port.name}: give at most {lib.FB_LINK_AXES} different ids, not {list(ids)}")
    return PROTOCOLS[protocol](port, clock, ids)
