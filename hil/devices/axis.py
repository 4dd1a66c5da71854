"""What a protocol is told about each thing on its bus."""

from typing import NamedTuple

from rtkin.rig import Motor
from rtkin.rig.simulation import SimulatedDrive


class Axis(NamedTuple):
    """These come in the order of `hil_device.axes`. An encoder alone has no motor."""

    id: int
    motor: Motor | None
    simulated: SimulatedDrive
    voltage: float
