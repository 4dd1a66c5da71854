"""The range of a single drive, in compiled code."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.compiling import kernel, select

from ..algebra import Vec3
from ..trig import TAU

_LEAST_GAP = math.radians(5)


class Span(NamedTuple):
    low: float
    high: float
    repeat: float
    """2π if an angle outside the range may stand for one inside it, and otherwise 0."""


UNLIMITED = Span(-math.inf, math.inf, 0.0)


def span(low: float, high: float, turns: bool) -> Span:
    """A range repeats only across a clear gap, so that stepping off one end never lands on the other."""
    return Span(low, high, TAU if turns and high - low < TAU - _LEAST_GAP else 0.0)


@kernel
def whole_turns(limits: Span, q: float, memory: Vec3) -> float:
    """What to take from q to bring it nearest to the range. A continuous motion keeps this as its memory."""
    fresh = select(limits.repeat > 0.0, TAU * np.rint((q - 0.5 * (limits.low + limits.high)) * (1.0 / TAU)), 0.0)
    return select(abs(memory[0]) < math.inf, memory[0], fresh)


@kernel
def overshoot(limits: Span, q: float) -> float:
    """How far q lies outside the range; negative inside it."""
    return max(limits.low - q, q - limits.high)
