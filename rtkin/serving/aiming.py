"""What the pointing protocols share: the range of a rig's line of sight, and turning it at a rate."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.control.pointer import Pointer
from rtkin.errors import InputError
from rtkin.pointing.directions import azimuth_elevation, direction, level_axes
from rtkin.pointing.instrument import Instrument
from rtkin.pointing.solver import Solver
from rtkin.rig import Rig

from .station import Station, time_left

_WIDEST_GAP = math.radians(15)
"""The solver's samples of a full circle leave gaps of a few degrees. A wider gap in azimuth is a real one."""
_STEP, _STEPS = math.radians(5), 8
"""From the outermost sample, the search for an edge of the workspace aims this far outward, this many times."""


class SightRange(NamedTuple):
    """The smallest ranges, in radians, that hold every line of sight in reach. Their corners may be out of reach."""

    azimuth: tuple[float, float]
    elevation: tuple[float, float]

    @property
    def all_round(self) -> bool:
        return self.azimuth[1] - self.azimuth[0] >= math.tau


def require_pointing(rig: Rig, option: str) -> None:
    """Raise `InputError`, with a message that starts with `option`, if the rig cannot aim an instrument."""
    try:
        Instrument(rig)
    except InputError as error:
        raise InputError(f"{option} needs a machine that points: {error}") from None


def pointer_of(station: Station) -> Pointer:
    """The pointer of an open station whose rig has passed `require_pointing`."""
    assert station.pointer is not None
    return station.pointer


def sight_range(rig: Rig, base: np.ndarray) -> SightRange:
    """Search for the range of the line of sight, with the base's axes in the world at `base`."""
    instrument = Instrument(rig)
    azimuths, elevations = azimuth_elevation(Solver(rig).cloud[1] @ base.T)

    def edge(sample: int, axis: int, sign: int) -> float:
        angles = np.array([azimuths[sample], elevations[sample]])
        farthest = angles[axis]
        for _ in range(_STEPS):
            angles[axis] += sign * _STEP
            q = instrument.drive_positions(direction(angles[0], _upright(angles[1])), nearest=True, base=base)
            around, angles[1] = azimuth_elevation(instrument.line_of_sight(q, base))
            angles[0] += math.remainder(around - angles[0], math.tau)
            farthest = sign * max(sign * farthest, sign * angles[axis])
        return float(farthest)

    elevation = edge(elevations.argmin(), 1, -1), edge(elevations.argmax(), 1, 1)
    order = np.argsort(azimuths)
    gaps = np.diff(azimuths[order], append=azimuths[order[0]] + math.tau)
    if gaps.max() < _WIDEST_GAP or max(np.abs(elevation)) > math.pi / 2 - 1e-3:  # every azimuth meets at the vertical
        return SightRange((-math.pi, math.pi), elevation)
    first = math.remainder(edge(order[(gaps.argmax() + 1) % len(order)], 0, -1), math.tau)
    return SightRange((first, first + (edge(order[gaps.argmax()], 0, 1) - first) % math.tau), elevation)


def _upright(elevation: float) -> float:
    return min(max(elevation, -math.pi / 2), math.pi / 2)


def turn(station: Station, rates: np.ndarray, received: float, follow_yaw: bool) -> float:
    """Inside `Station.submit`: turn the aim at rates of twist, elevation and azimuth, in rad/s.

    Returns:
        The factor by which the rates were reduced, so that the machine is at rest 0.3 s after `received`, the
        `time.monotonic` at which the message arrived.
    """
    pointer = pointer_of(station)
    sight = pointer.state.direction
    scale, lifetime = station.limit_turn(rates @ [sight, level_axes(sight)[0], (0, 0, -1)])
    twist, elevation, azimuth = scale * rates
    duration = time_left(received, lifetime)
    pointer.rate(azimuth=azimuth, elevation=elevation, twist=twist, duration=duration, follow_yaw=follow_yaw)
    return scale
