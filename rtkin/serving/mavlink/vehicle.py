"""What the autopilot says about the vehicle: its attitude, which the pointer stabilises against, and its position."""

import math
import time
from collections import deque

import numpy as np

from rtkin.errors import InputError
from rtkin.rig.placement import from_angles
from rtkin.serving.aiming import pointer_of
from rtkin.serving.station import Station

from .frames import Place, from_quaternion
from .link import Message

ATTITUDE_MESSAGES = ("AUTOPILOT_STATE_FOR_GIMBAL_DEVICE", "ATTITUDE_QUATERNION", "ATTITUDE")
"""In order of preference. The first is meant for gimbals, but PX4 sends it only on a port in its Gimbal mode."""
_SOURCE_TIMEOUT = 1.0
"""Seconds after which a less preferred message is used."""
POSITION_TIMEOUT = 2.0
"""Seconds for which a position is used. Autopilots send at least one each second."""
_CLOCK_WINDOW = 2.0
"""Seconds over which the quickest message is sought. A crystal drifts by at most 0.2 ms in this time."""
_REBOOT = 0.5
"""Seconds. A timestamp that goes back by more is from a restarted autopilot, not from a message that was overtaken."""


class RemoteClock:
    """Turns the autopilot's timestamps into `time.monotonic`, so that the link's jitter does not shake the aim.

    The quickest recent message is taken to have had no delay. What remains is the rig's `base.attitude.delay`.
    """

    def __init__(self) -> None:
        self._last = -math.inf
        self._offsets: deque[tuple[float, float]] = deque()
        """Arrival times and offsets, both rising, so the first is the least."""

    def local_time(self, stamp: float, arrival: float) -> float | None:
        """The result is None for a message that is older than the one before it."""
        if self._last - _REBOOT < stamp < self._last:
            return None
        if stamp < self._last or stamp == 0:  # 0: the sender has no clock
            self._offsets.clear()
        self._last, offset = stamp, arrival - stamp
        while self._offsets and self._offsets[-1][1] >= offset:
            self._offsets.pop()
        self._offsets.append((arrival, offset))
        while self._offsets[0][0] < arrival - _CLOCK_WINDOW:
            self._offsets.popleft()
        return stamp + self._offsets[0][1]


class Vehicle:
    """Give it only the messages of the vehicle's own autopilot."""

    def __init__(self, station: Station, location: Place | None) -> None:
        self._pointer, sensor = pointer_of(station), station.rig.base.attitude
        self.feeds_attitude = bool(sensor and sensor.source == "program")
        self._clock, self._source, self._heard_at = RemoteClock(), len(ATTITUDE_MESSAGES), -math.inf
        self._is_fixed, self._place, self._placed_at = location is not None, location, -math.inf
        self.home_altitude = location.altitude if location else 0.0
        self.velocity = np.zeros(3)
        """In m/s north, east and down."""

    @property
    def place(self) -> Place | None:
        """Where the vehicle is, if that is known."""
        return self._place if self._is_fixed or time.monotonic() - self._placed_at < POSITION_TIMEOUT else None

    def take_position(self, message: Message) -> None:
        """Take a GLOBAL_POSITION_INT. Without a fix, ArduPilot sends zeros."""
        place = Place(message.lat * 1e-7, message.lon * 1e-7, message.alt * 1e-3)
        if not self._is_fixed and place.is_valid and (message.lat or message.lon):
            self._place, self._placed_at = place, time.monotonic()
            self.home_altitude = (message.alt - message.relative_alt) * 1e-3
            self.velocity = np.array([message.vx, message.vy, message.vz]) * 1e-2

    def take_attitude(self, message: Message) -> None:
        """Take one of `ATTITUDE_MESSAGES`. Raises `InputError` if it holds no attitude."""
        now, source = time.monotonic(), ATTITUDE_MESSAGES.index(message.get_type())
        if not self.feeds_attitude or (source > self._source and now - self._heard_at < _SOURCE_TIMEOUT):
            return
        rate, yaw_rate, age = None, None, 0.0
        if source == 0:
            attitude, stamp = from_quaternion(message.q), message.time_boot_us * 1e-6
            age = message.q_estimated_delay_us * 1e-6
            if message.angular_velocity_z and math.isfinite(message.angular_velocity_z):  # 0 if the sender lacks it
                yaw_rate = message.angular_velocity_z
        else:
            if source == 1:
                attitude = from_quaternion([message.q1, message.q2, message.q3, message.q4])
            elif math.isfinite(message.roll + message.pitch + message.yaw):
                attitude = from_angles(message.roll, message.pitch, message.yaw)
            else:
                raise InputError("the attitude is not finite")
            stamp, rate = message.time_boot_ms * 1e-3, [message.rollspeed, message.pitchspeed, message.yawspeed]
        if source != self._source:
            self._clock = RemoteClock()
        self._source, self._heard_at = source, now
        if (then := self._clock.local_time(stamp, now)) is not None:
            self._pointer.feed_attitude(attitude, rate, time=then - age, yaw_rate=yaw_rate)
