"""Motor and gear sizing for a duty cycle, and the forces in a mechanism's joints."""

from .catalogue import load_catalogue, load_gears
from .inverse_dynamics import Forces, Reaction, forces
from .results import Bearing, Check, Choice, DriveSizing, Sizing
from .sizing import size
from .worst_case import WorstCase

__all__ = [
    "Bearing",
    "Check",
    "Choice",
    "DriveSizing",
    "Forces",
    "Reaction",
    "Sizing",
    "WorstCase",
    "forces",
    "load_catalogue",
    "load_gears",
    "size",
]
