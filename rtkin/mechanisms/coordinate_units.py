"""The units of a coordinate that turns and of one that slides, for files and for people."""

import math
from typing import NamedTuple

from rtkin.units import ANGLE, LENGTH, Unit


class CoordinateUnits(NamedTuple):
    position: Unit
    factor: float
    """From SI to the unit in which a position is shown."""
    symbol: str
    """That unit as it follows a number in a sentence."""
    effort: str
    inertia: str
    damping: str
    """These three are SI, as a file spells them."""


UNITS = {
    "rad": CoordinateUnits(ANGLE, 180 / math.pi, "°", "N*m", "kg*m^2", "N*m*s/rad"),
    "m": CoordinateUnits(LENGTH, 1e3, " mm", "N", "kg", "N*s/m"),
}
