"""Estimates loads, payload and friction from positions and torques, in the control loop or from a log."""

from .fitting import identify
from .maps import Maps, fit_maps
from .multisine import excitation
from .results import Estimate, Identification

__all__ = ["Estimate", "Identification", "Maps", "excitation", "fit_maps", "identify"]
