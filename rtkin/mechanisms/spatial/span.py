"""The range of a single drive, in compiled code."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.compiling import kernel, select

from ..algebra import Vec3
from ..trig import TAU

_LEAST_GAP = math.radians(5)
"""A heuristic value, meant to be larger than one step of a continuous motion."""


class DriveRange(NamedTuple):
    low: float
    high: float
    repeat: float
    """2π if angles that differ by whole turns are the same position, and otherwise 0."""


UNLIMITED = DriveRange(-math.inf, math.inf, 0.0)


def span(low: float, high: float, turns: bool) -> DriveRange:
    """Make a range. It repeats only if a gap separates its ends, so that a step past one end cannot reach the other."""
    return DriveRange(low, high, TAU if turns and high - low < TAU - _LEAST_GAP else 0.0)


@kernel
def whole_turns(limits: DriveRange, q: float, memory: Vec3) -> float:
    """The whole turns to subtract from q to bring it nearest to the range. A continuous motion keeps them."""
    fresh = select(limits.repeat > 0.0, TAU * np.rint((q - 0.5 * (limits.low + limits.high)) * (1.0 / TAU)), 0.0)
    return select(abs(memory[0]) < math.inf, memory[0], fresh)


@kernel
def overshoot(limits: DriveRange, q: float) -> float:
    """How far q lies outside the range; negative inside it."""
    return max(limits.low - q, q - limits.high)
