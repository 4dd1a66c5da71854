"""Python's side of the aims that come as streams: fixes of a moving target, and orientations."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.mechanisms.vectors import as_vec3

from .aims import Setpoint, Sight
from .directions import angle_between
from .geometry import as_mat3
from .rotations import rotation_between

_FIXES = 3
"""The velocity is fitted to this many: enough to smooth a little, and few enough to follow a manoeuvre."""
_NEW_TARGET = math.radians(10)
"""A fix this far from where the last ones lead is taken to be of another target."""
_FIRST_INTERVAL = 0.05
"""Assumed between fixes until the second has come."""
_FASTEST_BLEND = 100.0
"""In rad/s. A faster filter would pass the steps between fixes on to the drives."""
_SMALL_STEP, _STEP_GROWTH = math.radians(1), 3.0
"""A setpoint continues a stream if its step is within the first, plus the second times the last step."""
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 0.02, 0.25
"""The bounds of the time over which one orientation is blended into the next."""
_FASTEST_FOLLOWING = 60.0
"""In rad/s. It smooths the uneven arrival of a stream at 50 Hz, and delays it by 50 ms."""
_SLOWEST_WITH_VELOCITY = 20.0
"""In rad/s. When a velocity times out, the filter overshoots by the turn of 40 ms."""


class Track(NamedTuple):
    """The last fixes of one target, each a time and a vector, and the motion that they give."""

    fixes: list[tuple[float, np.ndarray]]
    sight: Sight

    def leads_to(self, target: np.ndarray, time: float) -> bool:
        return time <= self.sight.expiry and angle_between(target_at(self.sight, time), target) < _NEW_TARGET


def target_at(sight: Sight, time: float) -> np.ndarray:
    return np.add(sight.target, np.multiply(sight.velocity, time - sight.time))


def with_fix(
    last: Track | None, target: np.ndarray, parallax: float, velocity: np.ndarray | None, time: float, expiry: float
) -> Track:
    """A track with one more fix. Without a velocity, a straight line is fitted to the fixes."""
    fixes = [*(fix for fix in (last.fixes if last else ()) if fix[0] < time - 1e-4), (time, target)][-_FIXES:]
    if velocity is None:
        times = np.array([when for when, _ in fixes])
        times -= times.mean()
        velocity = times @ np.array([where for _, where in fixes]) / (times @ times) if len(fixes) > 1 else np.zeros(3)
    interval = (time - fixes[0][0]) / (len(fixes) - 1) if len(fixes) > 1 else _FIRST_INTERVAL
    pole = min(3 / interval, _FASTEST_BLEND)
    return Track(fixes, Sight(as_vec3(target), parallax, as_vec3(velocity), time, expiry, pole))


class OrientationStream(NamedTuple):
    """The last setpoint, when it came, the usual time between setpoints, and its step from the one before."""

    setpoint: Setpoint
    time: float
    interval: float
    step: float
    continues: bool
    """False if it is the first or a jump, to which the drives slew."""


def with_orientation(
    last: OrientationStream | None, orientation: np.ndarray, velocity: np.ndarray | None, time: float, lifetime: float
) -> OrientationStream:
    """A stream with one more setpoint. Without a velocity, it is reached from the last one over one interval."""
    matrix, turn, interval, step, continues = as_mat3(orientation), np.zeros(3), _LONGEST_INTERVAL, 0.0, False
    if last:
        gap, before = time - last.time, last.setpoint
        turn = np.array(rotation_between(before.orientation, matrix))
        foreseen = before.feedforward * np.multiply(before.velocity, min(time, before.expiry) - before.time)
        step = float(np.linalg.norm(turn - foreseen))
        continues = step <= _SMALL_STEP + _STEP_GROWTH * last.step * (gap < 2 * _LONGEST_INTERVAL)
        interval = gap if last.interval == _LONGEST_INTERVAL else 0.7 * last.interval + 0.3 * gap
        interval = min(max(interval, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
    pole = min(2 / interval, _FASTEST_FOLLOWING)
    if velocity is not None:
        setpoint = Setpoint(matrix, as_vec3(velocity), time, time + lifetime, max(pole, _SLOWEST_WITH_VELOCITY), 1.0)
    else:
        setpoint = Setpoint(matrix, as_vec3(turn / interval * continues), time + interval, time + interval, pole)
    return OrientationStream(setpoint, time, interval, step, continues)
