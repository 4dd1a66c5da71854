"""The machine as a MAVLink gimbal: it carries out setpoints, and says how it stands."""

import math
import time
from typing import NamedTuple

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from rtkin.control.ending import PARKING_PACE, park_position
from rtkin.control.faults import FaultCode, Phase, StateError
from rtkin.errors import InputError, LimitError
from rtkin.motion.governor import Limiting
from rtkin.pointing.instrument import Instrument
from rtkin.pointing.vehicle import level_base
from rtkin.rig import Rig
from rtkin.rig.per_drive import home, position_limits
from rtkin.rig.placement import from_angles
from rtkin.serving.aiming import pointer_of, sight_range, turn
from rtkin.serving.station import Station

from .frames import SWAP, camera_axes, to_angles, to_quaternion
from .setpoints import EARTH_FRAME, NEUTRAL, PITCH_LOCK, RETRACT, ROLL_LOCK, VEHICLE_FRAME, YAW_LOCK, Setpoint
from .vehicle import POSITION_TIMEOUT

_NEAREST_PLACE = 1.0
"""Metres. Nearer than this, the noise of a satellite fix decides the direction."""
_STEP = math.radians(2)
"""With a rate on another axis, an angle that changes by more is slewed to first. A smaller change is steered out."""
_THERE = math.radians(0.05)
"""An angle this near to the reference needs no slew."""
_GAINS = np.array([0.0, 4.0, 4.0])
"""In 1/s, for steering out. A rate lasts at most 0.25 s, so this cannot overshoot. The roll is left as it is."""
_FRESH = 0.015
"""Seconds for which an attitude is reported again, so that a flood of requests costs little."""
_AT_LIMIT = math.radians(0.5)
"""An angle that is held this far from its setpoint by a limit is reported as at that limit."""
_FAILURES = {
    FaultCode.FEEDBACK_IMPLAUSIBLE: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_ENCODER_ERROR,
    FaultCode.STALLED: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_ENCODER_ERROR,
    FaultCode.DRIVE_RESET: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_POWER_ERROR,
    FaultCode.EMERGENCY_STOP: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_SOFTWARE_ERROR,
    FaultCode.OVERRUN: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_SOFTWARE_ERROR,
    FaultCode.NON_FINITE: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_SOFTWARE_ERROR,
    FaultCode.FEEDBACK_STALE: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_COMMS_ERROR,
    FaultCode.WATCHDOG: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_COMMS_ERROR,
    FaultCode.LINK_LOST: mavlink.GIMBAL_DEVICE_ERROR_FLAGS_COMMS_ERROR,
}
"""Any other fault, and drives that are off, are a motor error."""
_AT_REST = Setpoint(0, (math.nan,) * 3, (0.0,) * 3)


class Attitude(NamedTuple):
    """The camera in the vehicle frame."""

    q: list[float]
    rates: list[float]
    heading: float
    failures: int


class Gimbal:
    """Making one searches the workspace, so do that off the event loop. Call its commands inside `Station.submit`."""

    def __init__(self, station: Station) -> None:
        self._station, self._pointer, rig = station, pointer_of(station), station.rig
        self._instrument, self._camera = Instrument(rig), camera_axes(rig)
        self._rolls = len(rig.drives) > 2
        self.ranges = self._find_ranges(rig)
        """The least and the greatest roll, pitch and yaw on a level vehicle, with the yaw from its heading."""
        self._in_force = _AT_REST
        """The last setpoint, with its yaw in the frame in which it is held, and the earlier angles that stay."""
        self._slewing = False
        self._attitude, self._measured_at = self._measure(), time.monotonic()

    def _find_ranges(self, rig: Rig) -> np.ndarray:
        base = level_base(rig)
        found = sight_range(rig, base)
        first, last = found.azimuth
        if last > math.pi + 1e-6 or first < -math.pi - 1e-6:  # an arc through the tail cannot be stated
            first, last = -math.pi, math.pi
        # The roll's range is taken at home, where it is about the widest.
        sight, roll = self._instrument.line_of_sight(home(rig), base), [0.0, 0.0]
        for side, sign in enumerate((-1, 1) if self._rolls else ()):
            for twist in sign * np.radians(np.arange(5, 181, 5)):
                try:
                    self._instrument.drive_positions(sight, twist=twist, base=base)
                except InputError:
                    break
                roll[side] = twist
        return np.array([roll, found.elevation, (first, last)])

    @property
    def capabilities(self) -> int:
        """The lower 16 bits of the capability flags. Roll and pitch are always locked to the horizon."""
        low, high = position_limits(self._station.rig)
        endless = self.ranges[2, 1] - self.ranges[2, 0] >= math.tau and np.isinf(high - low).any()
        names = ["HAS_RETRACT", "HAS_NEUTRAL", "HAS_PITCH_AXIS", "HAS_PITCH_LOCK", "HAS_YAW_AXIS", "HAS_YAW_FOLLOW"]
        names += ["HAS_YAW_LOCK", "SUPPORTS_YAW_IN_EARTH_FRAME"]
        names += ["HAS_ROLL_AXIS", "HAS_ROLL_LOCK"] * self._rolls + ["SUPPORTS_INFINITE_YAW"] * bool(endless)
        return sum(getattr(mavlink, f"GIMBAL_DEVICE_CAP_FLAGS_{name}") for name in names)

    @property
    def flags(self) -> int:
        """The mode that is in force."""
        yaw = YAW_LOCK * self._in_force.locks_yaw
        return self._in_force.stowed or ROLL_LOCK * self._rolls | PITCH_LOCK | yaw

    def attitude(self) -> Attitude:
        if time.monotonic() - self._measured_at > _FRESH:
            self._attitude, self._measured_at = self._measure(), time.monotonic()
        return self._attitude

    def _measure(self) -> Attitude:
        sightline, state = self._pointer.state, self._station.machine.state
        to_vehicle = from_angles(0.0, 0.0, -sightline.heading) @ SWAP
        camera = to_vehicle @ sightline.orientation @ self._camera
        if not np.isfinite(camera).all():
            return Attitude([math.nan] * 4, [math.nan] * 3, math.nan, mavlink.GIMBAL_DEVICE_ERROR_FLAGS_ENCODER_ERROR)
        failures = mavlink.GIMBAL_DEVICE_ERROR_FLAGS_COMMS_ERROR * sightline.stale
        if state.fault or state.phase != Phase.ENABLED:
            failures |= _FAILURES.get(state.fault, mavlink.GIMBAL_DEVICE_ERROR_FLAGS_MOTOR_ERROR)
        elif state.limiting in (Limiting.WORKSPACE, Limiting.POSITION, Limiting.MARGIN):
            failures |= self._limit_flags()
        heading = math.nan if sightline.stale else math.remainder(sightline.heading, math.tau)
        return Attitude(to_quaternion(camera), (to_vehicle @ sightline.angular_velocity).tolist(), heading, failures)

    def _limit_flags(self) -> int:
        setpoint = self._in_force
        off = _shortest(setpoint.angles - self._reference_angles(setpoint.locks_yaw))
        limited = np.where(np.isnan(off), np.array(setpoint.rates) != 0, np.abs(off) > _AT_LIMIT)
        return int(limited @ [self._rolls, 2, 4])

    def _reference_angles(self, from_north: bool) -> np.ndarray:
        state = self._station.machine.state
        angles = to_angles(SWAP @ state.base_attitude @ state.output_ref[:3, :3] @ self._camera)
        return angles - (0.0, 0.0, 0.0 if from_north else self._pointer.state.heading)

    def forget(self) -> None:
        """Note that the last setpoint is no longer in force, because the control has changed hands."""
        self._in_force = _AT_REST._replace(flags=self._in_force.flags & ~(RETRACT | NEUTRAL))

    def is_repeat(self, setpoint: Setpoint) -> bool:
        """Whether this is a retract or a neutral that is in force already. It needs no `submit`."""
        return 0 != setpoint.stowed == self._in_force.stowed

    # Commands

    def rest(self) -> None:
        """End a rate, or the tracking of a place. The aim stays stabilised."""
        self._pointer.stop()
        self.forget()

    def apply(self, setpoint: Setpoint, received: float, *, nearest: bool) -> float:
        """Carry out a setpoint that arrived at `received`, and return the factor by which its rates were reduced.

        Every rate goes through `Pointer.rate`, since that alone is at rest in time when its client falls silent.

        Raises:
            LimitError: If the line of sight is out of reach and `nearest` is not set. The roll always gives way.
            StateError: If the base's attitude is stale. Retract and neutral do not need it.
        """
        if setpoint.stowed:
            self._stow(setpoint.stowed)
            self._in_force = setpoint
            return 1.0
        self._require_attitude()
        given, rates, follows = np.array(setpoint.angles), np.array(setpoint.rates), not setpoint.locks_yaw
        if setpoint.flags & VEHICLE_FRAME and setpoint.locks_yaw:
            given[2] += self._pointer.state.heading
        last = np.array(self._in_force.angles)
        if self._in_force.locks_yaw != setpoint.locks_yaw:
            last[2] = math.nan
        present, scale = self._reference_angles(setpoint.locks_yaw), 1.0
        held = np.where(np.isnan(given) & (rates == 0), last, given)  # an angle that is left out stays
        is_step = (np.abs(_shortest(given - present)) > _THERE) & ~(np.abs(_shortest(given - last)) < _STEP)
        if is_step.any() or not (rates.any() or np.isnan(given).all()):
            heading = self._pointer.state.heading if follows else 0.0
            platform = self._platform(np.where(np.isnan(held), present, held), heading, nearest)
            self._pointer.orient(platform, follow_yaw=follows, nearest=True)
            self._slewing = True
        elif np.isnan(given).all():
            scale, held, self._slewing = turn(self._station, rates, received, follows), given, False
        elif not (self._slewing and self._station.machine.moving):
            correction = np.nan_to_num(_shortest(given - present)).clip(-_STEP, _STEP) * _GAINS
            scale, self._slewing = turn(self._station, rates + correction, received, follows), False
        self._in_force = setpoint._replace(angles=tuple(held))
        return scale

    def look_at(self, offset: np.ndarray, velocity: np.ndarray, *, nearest: bool) -> None:
        """Look at a place `offset` metres north, east and down, from a vehicle at `velocity`. Raises as `apply`."""
        self._require_attitude()
        if (distance := np.linalg.norm(offset)) < _NEAREST_PLACE:
            raise InputError(f"the place is within {_NEAREST_PLACE:g} m")
        (north, east, down), rate = offset, SWAP @ np.cross(velocity, offset) / distance**2
        angles = 0.0, math.atan2(-down, math.hypot(north, east)), math.atan2(east, north)
        platform = self._platform(np.array(angles), 0.0, nearest)
        self._pointer.orient(platform, rate, timeout=POSITION_TIMEOUT, nearest=True)
        self._in_force = _AT_REST._replace(flags=EARTH_FRAME, angles=angles)

    def _require_attitude(self) -> None:
        if self._pointer.state.stale:
            raise StateError("the vehicle's attitude is missing")

    def _stow(self, how: int) -> None:
        rig, machine = self._station.rig, self._station.machine
        here, (low, high) = machine.state.q_ref, position_limits(rig)
        endless = np.isinf(low) & np.isinf(high) & [joint.unit == "rad" for joint in rig.mechanism.inputs]
        at_home = home(rig) + endless * math.tau * np.round((here - home(rig)) / math.tau)
        machine.move(park_position(rig, here) if how == RETRACT else at_home, drives=True, pace=PARKING_PACE)

    def _platform(self, angles: np.ndarray, heading: float, nearest: bool) -> np.ndarray:
        """The platform's axes in the frame of the angles, whose north is at `heading`."""
        if not nearest:
            state, sight = self._station.machine.state, SWAP @ from_angles(0.0, angles[1], angles[2] + heading)[:, 0]
            try:
                self._instrument.drive_positions(sight, base=state.base_attitude, near=state.q_ref)
            except LimitError:
                raise LimitError("the direction is out of reach") from None
        return SWAP @ from_angles(*angles) @ self._camera.T


def _shortest(turns: np.ndarray) -> np.ndarray:
    return np.remainder(turns + math.pi, math.tau) - math.pi
