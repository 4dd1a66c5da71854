"""The units of rotary and linear coordinates, for files and messages."""

import math
from typing import NamedTuple

from rtkin.units import ANGLE, LENGTH, Unit


class CoordinateUnits(NamedTuple):
    position: Unit
    factor: float
    """From SI to the unit in which a position is shown."""
    symbol: str
    """The symbol of that unit, with a leading space if it needs one."""
    effort: str
    inertia: str
    damping: str
    """The units of effort, inertia and damping are SI, written as in a rig file."""


UNITS = {
    "rad": CoordinateUnits(ANGLE, 180 / math.pi, "°", "N*m", "kg*m^2", "N*m*s/rad"),
    "m": CoordinateUnits(LENGTH, 1e3, " mm", "N", "kg", "N*s/m"),
}
