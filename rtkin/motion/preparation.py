"""Filling in the reference generator's memory from a rig."""

from rtkin.mechanisms.vectors import pad
from rtkin.rig import Rig
from rtkin.rig.per_drive import home, position_reserves

from .limits import drive_limits
from .reference import Reference, Request
from .torque import top_speed
from .torque_checks import torque_limits

_SHORTEST_RAMP_TIME, _LEAST_RAMP_TICKS = 0.008, 3
"""Torque that swings through its whole range faster than this would ripple from tick to tick."""


def prepare_reference(reference: Reference, rig: Rig) -> None:
    """The reference must stay where it is in memory from here on, since its governor points into it."""
    reference.request = reference.waiting = Request()
    reference.move.home = pad(home(rig))
    reference.torque = torque_limits(rig, rig.control.torque_share)
    limits = drive_limits(rig)
    for i, own in enumerate(limits[: len(rig.drives)]):
        speed = min(own.bounds.speed, top_speed(reference.torque, i))
        limits[i] = own._replace(bounds=own.bounds._replace(speed=speed))
    governor = reference.governor
    governor.drives, governor.min_margin, governor.limits = len(rig.drives), rig.control.min_margin, limits
    governor.stop, governor.position_reserve = [each.bounds for each in limits], pad(position_reserves(rig))
    governor.torque, governor.acceleration_share = reference.torque.address, 1.0
    governor.shortest_ramp_time = max(_SHORTEST_RAMP_TIME, _LEAST_RAMP_TICKS * rig.control.period)
