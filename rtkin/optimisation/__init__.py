"""Optimises motions, counterweights and springs, so that a mechanism needs a smaller motor."""

from .balancing import Counterweight, Spring
from .optimising import Optimum, optimise
from .performance import Performance

__all__ = ["Counterweight", "Optimum", "Performance", "Spring", "optimise"]
