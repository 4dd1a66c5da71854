"""Whether a motor and its gear can drive a mechanism through a duty cycle, and with what margin."""

from .catalogue import load_catalogue
from .results import Bearing, Check, Choice, DriveSizing, Sizing
from .sizing import size
from .worst_case import WorstCase

__all__ = ["Bearing", "Check", "Choice", "DriveSizing", "Sizing", "WorstCase", "load_catalogue", "size"]
