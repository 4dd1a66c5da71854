"""The description of a motor or an encoder from which a protocol builds its simulated device."""

from typing import NamedTuple

from rtkin.rig import Motor
from rtkin.rig.simulation import SimulatedDrive


class BusMember(NamedTuple):
    """A motor or a separate encoder on a bus, in the order of `hil_device.axes`. An encoder's `motor` is None."""

    id: int
    motor: Motor | None
    simulated: SimulatedDrive
    voltage: float
