"""The rig file: one description of a machine for running, simulating, identifying and sizing it."""

from .drives import Drive, Encoder, Motor
from .rig import Rig
from .sections import Bus, Control
from .simulation import Simulation

__all__ = ["Bus", "Control", "Drive", "Encoder", "Motor", "Rig", "Simulation"]
