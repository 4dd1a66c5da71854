"""One module for each protocol, beside its C in hil/c.

A protocol's function returns a C struct that starts with a `hil_device`, whose functions it has set.
"""

from collections.abc import Callable, Sequence
from typing import Any

from rtkin.rig import Rig

from .axis import Axis
from .native import native_board

DEVICES: dict[str, Callable[[Rig, str, Sequence[Axis]], Any]] = {
    "native": native_board,
}
