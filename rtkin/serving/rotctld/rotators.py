"""A machine as an antenna rotator. Angles are in degrees here, as they are in Hamlib.

An elevation over 90° looks over the top: (azimuth, elevation) and (azimuth + 180, 180 - elevation) are one direction.
"""

import math
from typing import NamedTuple

import numpy as np

from rtkin.errors import LimitError
from rtkin.pointing.directions import azimuth_elevation, direction
from rtkin.pointing.geometry import gimbal_of
from rtkin.pointing.instrument import Instrument
from rtkin.rig.per_drive import home, position_limits
from rtkin.serving.aiming import pointer_of, sight_range, time_left, turn
from rtkin.serving.jogging import jog_speeds, limit_jog
from rtkin.serving.station import Station

_FULL_CIRCLE = (-180.0, 450.0)
"""This holds each azimuth range that trackers offer: -180 to 180, 0 to 360 and 0 to 450."""
_PACE = 0.5
"""That of `Pointer.look`. A tracker's targets are small steps, which gain little from a harder move."""
_FULL_SPEED = math.radians(30)
"""Of `move` at 100%, in rad/s, if the drives allow it. It is faster than most rotators, and can be steered by eye."""
_UPRIGHT = math.cos(math.radians(5))
"""A mount whose pan axis leans less than this is a rotator that stands a little askew."""
_REACHED = math.radians(0.02)
"""Over the rounding of two angles to two decimals, so that a reported position can be sent back as a target."""
_NEAR_ZENITH = 89.9
"""Above this elevation the azimuth of the line of sight is mostly encoder noise."""


class Limits(NamedTuple):
    min_az: float
    max_az: float
    min_el: float
    max_el: float


class Rotator:
    """Any machine that points. It is given the line of sight, and its pointer chooses the drives' positions."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._target = (180.0, 0.0)
        """The last one, whose form the reported position takes."""
        self.limits = self._find_limits()

    def _find_limits(self) -> Limits:
        rig = self._station.rig
        if rig.base.attitude:
            return Limits(*_FULL_CIRCLE, -90.0, 180.0)  # what is in reach changes as the base moves
        found = sight_range(rig, rig.mounting)
        low, high = np.degrees(found.elevation).round(2)
        if found.all_round:
            return Limits(*_FULL_CIRCLE, low, min(180 - low, 180.0) if high > _NEAR_ZENITH else high)
        return Limits(*_azimuth_limits(*np.degrees(found.azimuth)), low, high)

    def go_to(self, azimuth: float, elevation: float) -> None:
        """Inside `Station.submit`: start a move. Raises `LimitError` if the target is out of reach."""
        pointer_of(self._station).look(direction(*np.radians([azimuth, elevation])), pace=_PACE)
        self._target = azimuth, elevation

    def move(self, right: float, up: float, received: float) -> None:
        """Inside `Station.submit`: turn at these shares of the full speed, for as long as a jog lasts."""
        up = -up if self._target[1] > 90 else up
        turn(self._station, _FULL_SPEED * np.array([0.0, up, right]), received, follow_yaw=False)

    def position(self) -> tuple[float, float]:
        """The measured azimuth and elevation, in the range that the last target was given in."""
        azimuth, elevation = self._measured()
        wanted = self._target[0]
        start = -180 if wanted < 0 else 0 if wanted <= 360 else wanted - 180
        start = min(max(start, wanted - 359), wanted - 1)  # so that a target of 0 is not reported as 359.99
        return start + (azimuth - start) % 360, elevation

    def _measured(self) -> tuple[float, float]:
        state = pointer_of(self._station).state
        azimuth, elevation = math.degrees(state.azimuth), math.degrees(state.elevation)
        if elevation > _NEAR_ZENITH:
            return self._target[0], elevation
        return _flipped(azimuth, elevation) if self._target[1] > 90 else (azimuth, elevation)


class PanTiltRotator(Rotator):
    """An upright pan-tilt on a fixed base. The tracker decides whether it goes over the top, as flip mode needs."""

    def __init__(self, station: Station) -> None:
        rig = station.rig
        self._instrument, self._home, mount = Instrument(rig), home(rig), gimbal_of(rig).pan_tilt
        self._drives = [mount.pan, mount.tilt]
        pan_axis, tilt_axis = rig.mounting @ mount.pan_axis, rig.mounting @ mount.tilt_axis
        sight, forward = self._instrument.line_of_sight(self._home), np.cross((0, 0, 1), tilt_axis)
        # If it looks along the pan axis at home, the front is the side on which the tilt has more travel.
        self._low, self._high = position_limits(rig)
        room = self._home[mount.tilt] - self._low[mount.tilt], self._high[mount.tilt] - self._home[mount.tilt]
        side = forward @ sight if abs(sight[2]) < _UPRIGHT else sight[2] * (1 if room[0] >= room[1] else -1)
        self._signs = np.sign([-pan_axis[2], side])
        forward *= self._signs[1]
        self._at_home = np.degrees([azimuth_elevation(forward)[0], math.atan2(sight[2], sight @ forward)])
        self._reversed = False
        """Whether the last target was in reach only the other way up."""
        super().__init__(station)

    def _angles(self, q: np.ndarray) -> np.ndarray:
        """The azimuth and elevation that a perfectly upright mount would have."""
        return self._at_home + self._signs * np.degrees(q - self._home)[self._drives]

    def _find_limits(self) -> Limits:
        azimuths, elevations = np.sort([self._angles(self._low), self._angles(self._high)], axis=0).T
        return Limits(*_azimuth_limits(*azimuths), *elevations.clip(-90, 180).round(6))

    def go_to(self, azimuth: float, elevation: float) -> None:
        machine, sight = self._station.machine, direction(*np.radians([azimuth, elevation]))
        for is_reversed, angles in enumerate([(azimuth, elevation), _flipped(azimuth, elevation)]):
            q = self._refined(self._nearest_turn(np.array(angles), machine.state.q_ref), sight)
            if np.linalg.norm(self._instrument.line_of_sight(q) - sight) < _REACHED:
                machine.move(q, drives=True, pace=_PACE)
                self._target, self._reversed = (azimuth, elevation), bool(is_reversed)
                return
        raise LimitError(f"azimuth {azimuth:g}°, elevation {elevation:g}° is outside the drives' limits")

    def _nearest_turn(self, angles: np.ndarray, here: np.ndarray) -> np.ndarray:
        """Drive positions within the limits, on the turn of each drive that is nearest to `here`."""
        q = self._home.copy()
        q[self._drives] += self._signs * np.radians(angles - self._at_home)
        turns = q + math.tau * (np.round((here - q) / math.tau) + [[0], [1], [-1]])
        inside = turns.clip(self._low, self._high)
        outside = np.maximum(np.abs(turns - inside) - _REACHED / 2, 0)
        return inside[np.lexsort((np.abs(turns - here), outside), axis=0)[0], range(len(q))]

    def _refined(self, q: np.ndarray, sight: np.ndarray) -> np.ndarray:
        """Allow for a calibrated mounting and boresight, by damped Gauss-Newton steps."""
        step, damping = 1e-6, 1e-5  # the damping keeps the pan still at the zenith, where it has no effect
        offsets = np.vstack([0 * q, step * np.eye(len(q))[self._drives]])
        for _ in range(10):
            now, *stepped = self._instrument.line_of_sight(q + offsets)
            slopes = (stepped - now) / step
            change = np.linalg.solve(slopes @ slopes.T + damping * np.eye(2), slopes @ (sight - now))
            q[self._drives] += change.clip(-0.2, 0.2)
            q = q.clip(self._low, self._high)
        return q

    def move(self, right: float, up: float, received: float) -> None:
        velocity = np.zeros(len(self._home))
        velocity[self._drives] = self._signs * [right, -up if self._reversed else up]
        velocity *= np.minimum(_FULL_SPEED, jog_speeds(self._station.rig))
        self._station.machine.rate(
            velocity, time_left(received, limit_jog(self._station.rig, velocity).lifetime), drives=True
        )

    def _measured(self) -> tuple[float, float]:
        q = self._station.machine.state.q
        pan_azimuth = self._angles(q)[0] + 180 * self._reversed
        azimuth, elevation = np.degrees(azimuth_elevation(self._instrument.line_of_sight(q)))
        if elevation > _NEAR_ZENITH:
            return pan_azimuth, elevation
        behind = abs(math.remainder(azimuth - pan_azimuth, 360)) > 90
        return _flipped(azimuth, elevation) if behind else (azimuth, elevation)


def rotator_for(station: Station) -> Rotator:
    """The kind of rotator that suits the station's rig. This can search for a second, so keep it off the event loop."""
    rig, mount = station.rig, gimbal_of(station.rig).pan_tilt
    upright = mount.exists and abs(rig.mounting[2] @ mount.pan_axis) > _UPRIGHT
    return PanTiltRotator(station) if upright and not rig.base.attitude else Rotator(station)


def _flipped(azimuth: float, elevation: float) -> tuple[float, float]:
    return azimuth + 180, 180 - elevation


def _azimuth_limits(first: float, last: float) -> tuple[float, float]:
    """Hamlib's client refuses targets outside the limits. So an arc through north includes its form from 0 to 360."""
    if last - first >= 360 - 1e-6:
        return _FULL_CIRCLE
    width, first = round(last - first, 2), round(first, 2) % 360
    return (first, first + width) if first + width <= 360 else (first - 360, 360.0)
