"""Loads, and the parameters of the payload and the drives, from positions and torques: live or from a log."""

from .fitting import identify
from .results import Estimate, Identification
from .waves import excitation

__all__ = ["Estimate", "Identification", "excitation", "identify"]
