"""One module for each protocol, beside its C in hil/c.

A protocol's function returns a C struct that starts with a `hil_device`, whose functions it has set.
"""

from collections.abc import Callable, Sequence
from typing import Any

from rtkin.rig import Rig

from .bus_member import BusMember
from .dynamixel import dynamixel_chain
from .feetech import feetech_chain
from .moteus import moteus_bus
from .native import native_board

DEVICES: dict[str, Callable[[Rig, str, Sequence[BusMember]], Any]] = {
    "native": native_board,
    "dynamixel": dynamixel_chain,
    "feetech": feetech_chain,
    "moteus": moteus_bus,
}
