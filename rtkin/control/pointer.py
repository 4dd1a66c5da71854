"""Commanding a gimbal in lines of sight."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError, suggest
from rtkin.mechanisms.algebra import NAN, ZERO
from rtkin.mechanisms.vectors import as_vec3, pad
from rtkin.motion.timing import checked_pace
from rtkin.motion.trajectory import Trajectory
from rtkin.pointing import directions
from rtkin.pointing.aims import Aim, Hold, Kind, Sight
from rtkin.pointing.attitude import Reading
from rtkin.pointing.directions import one_rotation
from rtkin.pointing.geometry import as_mat3, tilt_of
from rtkin.pointing.instrument import Instrument
from rtkin.pointing.scans import Scan
from rtkin.pointing.solver import TwistChoice, refuse_misses

from . import targets
from .controller import Controller, channel_of
from .faults import StateError
from .loop.aiming import Fed

_AXES = ("roll", "pitch", "yaw")
_OLDEST, _NEWEST = 10.0, 0.05
"""How many seconds a timestamp may lie before the present, and after it."""
_HEADROOM = 1.3
"""A scan on a base that moves is this much slower than the drives allow, which leaves them room to stabilise."""
_FIXES = 3
_NEW_TARGET = math.radians(10)
"""A fix this far from where the last ones lead is taken to be of another target."""
_FASTEST_BLEND, _FIRST_INTERVAL = 100.0, 0.05


@dataclass(frozen=True)
class Sightline:
    """Where the instrument looks at one tick, by the encoders and the base's attitude. All is in the world."""

    time: float
    direction: np.ndarray
    azimuth: float
    elevation: float
    orientation: np.ndarray
    """The platform's axes."""
    base: np.ndarray
    """The base's axes."""
    attitude_age: float
    """Of the last attitude sample: infinite before the first, and 0 on a base that is fixed."""
    stale: bool
    miss: float
    """The angle by which the target lies outside the workspace, or is given up in a pass near the pan axis."""


class _Track(NamedTuple):
    kind: tuple[float, int]
    """Whether it is a point, and its rule of twist."""
    serial: int
    fixes: list[tuple[float, np.ndarray]]
    sight: Sight


class Pointer:
    """Aims the instrument of an open controller: `pointer = Pointer(machine)`.

    The world's X points east, Y north and Z up. Azimuth runs clockwise from north, and elevation up from the
    horizon. A command returns at once, and stays in force against the base's motion until another replaces it,
    here or on the controller. `machine.wait()` returns when the instrument is on target.

    `twist` is "free" (as far from limits and singularities as can be), "level", or an angle. A target out of
    reach is refused, unless `nearest` is set. `pace` slows the slew to it, as in `Controller.move`.
    """

    def __init__(self, machine: Controller) -> None:
        if not isinstance(machine, Controller):
            raise InputError(f"the argument must be an open Controller, not {type(machine).__name__}")
        self.machine, self._rig, self._channel = machine, machine.rig, channel_of(machine)
        self._instrument = Instrument(machine.rig)
        self._solver = self._instrument._solver
        self._anchor: tuple[int, np.ndarray] | None = None
        """With six drives: the serial of the last request from here, and a position on its pivot."""
        self._track: _Track | None = None
        self._channel.aimer()

    # Observing

    @property
    def state(self) -> Sightline:
        sample, sensor = self._channel.opened().ring.latest(), self._rig.base.attitude
        base, age = sample["base_attitude"], float(sample["attitude_age"])
        orientation = base @ sample["output"][:3]
        sight = orientation @ self._solver.gimbal.boresight
        azimuth, elevation = map(float, directions.azimuth_elevation(sight))
        stale = bool(sensor and age > sensor.timeout)
        time, miss = float(sample["time"]), float(sample["miss"])
        return Sightline(time, sight, azimuth, elevation, orientation, base, age, stale, miss)

    # Commands

    def look(
        self,
        direction: ArrayLike | None = None,
        *,
        azimuth: float | None = None,
        elevation: float | None = None,
        point: ArrayLike | None = None,
        twist: TwistChoice = "free",
        nearest: bool = False,
        pace: float = 0.5,
    ) -> None:
        """Look along a direction, at an azimuth and elevation, or at a point."""
        target, parallax = self._target(direction, azimuth, elevation, point)
        self._aim_at(Sight(as_vec3(target), parallax), twist, nearest, pace, continues=False)

    def track(
        self,
        direction: ArrayLike | None = None,
        *,
        azimuth: float | None = None,
        elevation: float | None = None,
        point: ArrayLike | None = None,
        velocity: ArrayLike | None = None,
        time: float | None = None,
        timeout: float | None = None,
        twist: TwistChoice = "free",
        nearest: bool = False,
        pace: float = 0.5,
    ) -> None:
        """Give the next fix of a moving target, which is carried forward from `time` so that there is no lag.

        `velocity` is the rate of the point, of the direction's vector, or of (azimuth, elevation); by default it
        is taken from the last fixes. After `timeout` without one, by default `stream_timeout`, the aim rests.
        """
        target, parallax = self._target(direction, azimuth, elevation, point)
        lifetime = self._rig.control.stream_timeout if timeout is None else targets.duration(timeout, "timeout")
        with self._channel.lock:
            connection, kind = self._channel.enabled(), (parallax, self._solver.rule(twist)[0])
            now, then, last = self._time(None), self._time(time), self._track
            if last and not (
                last.kind == kind and last.serial == connection.requests.count and _leads_to(last, target, then)
            ):
                last = None
            fixes = [*(fix for fix in (last.fixes if last else ()) if fix[0] < then - 1e-4), (then, target)][-_FIXES:]
            rate = _fitted_rate(fixes) if velocity is None else _given_rate(velocity, direction, azimuth, elevation)
            interval = (then - fixes[0][0]) / (len(fixes) - 1) if len(fixes) > 1 else _FIRST_INTERVAL
            sight = Sight(
                as_vec3(target), parallax, as_vec3(rate), then, now + lifetime, min(3 / interval, _FASTEST_BLEND)
            )
            # The slew begins afresh once the velocity is known, so that no part of it is hurried.
            continues = last is not None and (velocity is not None or len(last.fixes) > 1)
            self._aim_at(sight, twist, nearest, pace, continues)
            self._track = _Track(kind, connection.requests.count, fixes, sight)

    def stabilise(
        self,
        orientation: Any = None,
        *,
        follow: Collection[str] | str = (),
        lag: float = 0.0,
        nearest: bool = False,
        pace: float = 0.5,
    ) -> None:
        """Hold the platform at an orientation in the world, by default its present one, while the base moves.

        It turns with the base about the axes in `follow`, of "roll", "pitch" and "yaw", `lag` seconds behind.
        """
        self._sensor("stabilising")
        names = [follow] if isinstance(follow, str) else list(follow)
        for name in names:
            if name not in _AXES:
                raise InputError(f"follow has the unknown axis {name!r}; {suggest(name, _AXES)}")
        lag = targets.duration(lag, "lag")
        sample, here, base = self._present()
        rotation = (
            sample["output_ref"][:3] if orientation is None else base.T @ one_rotation(orientation, "the orientation")
        )
        sight, up = (rotation @ axis for axis in self._rig.instrument.axes)
        found = self._solver.about(near := self._near(here)).best(np.array([*sight, 0.0, *up * (len(here) > 2)]), near)
        if orientation is not None and not nearest:
            refuse_misses(found, (base @ sight)[None], "the orientation")
        hold = Hold(self._carrier(base), as_mat3(rotation), as_vec3([axis in names for axis in _AXES]), lag)
        self._post(Aim(Kind.HOLD, pace=checked_pace(pace), seed=pad(found.q), hold=hold), here)

    def scan(
        self, pattern: Scan, centre: ArrayLike | None = None, *, twist: TwistChoice = "free", pace: float = 0.5
    ) -> Trajectory:
        """Run a `Raster`, `Spiral` or `Cone` about a direction, by default the present one. Returns its plan."""
        sample, here, base = self._present()
        centre = base @ sample["output_ref"][:3] @ self._solver.gimbal.boresight if centre is None else centre
        plan = self._instrument.plan(pattern, centre, twist=twist, base=base, near=self._near(here))
        return self._play(plan, base, pace)

    def visit(
        self, directions: ArrayLike, dwell: ArrayLike = 0.0, *, twist: TwistChoice = "free", pace: float = 0.5
    ) -> Trajectory:
        """Look along each of several directions in turn, resting there for its dwell. Returns the plan."""
        _, here, base = self._present()
        q = self._instrument.drive_positions(directions, twist=twist, base=base, near=self._near(here))
        return self._play(Trajectory.from_waypoints(self._rig, q, drives=True, dwell=dwell, pace=pace), base, pace)

    def feed_attitude(
        self, attitude: Any, rate: ArrayLike | None = None, *, time: float | None = None, acceleration: ArrayLike = 0
    ) -> None:
        """Report the sensor's axes in the world, and its angular rate in those axes, as they were at `time`.

        `acceleration` is that of the gimbal's centre in the world, without gravity. Any thread may call this.
        """
        if self._sensor("feeding the attitude").source != "program":
            raise InputError(f'{self._rig.source}: base.attitude.source is "imu"; set it to "program" to feed it')
        gyro = NAN if rate is None else as_vec3(targets.vector(rate, "rate", 3))
        reading = Reading(self._time(time), as_mat3(one_rotation(attitude, "the attitude")), gyro)
        fed, aimer = Fed(reading, as_vec3(targets.vector(acceleration, "acceleration", 3))), self._channel.aimer()
        with aimer.feeding:
            aimer.feeds.post(fed)

    def _sensor(self, purpose: str) -> Any:
        if not self._rig.base.attitude:
            raise InputError(f"{self._rig.source}: {purpose} needs a base that moves; add a [base.attitude] section")
        return self._rig.base.attitude

    def _time(self, stamp: float | None) -> float:
        """A reading of the clock as the loop counts time."""
        now = self._channel.running().wiring.clock.now() * 1e-9
        if stamp is not None and not now - _OLDEST <= stamp <= now + _NEWEST:
            raise InputError(
                f"time is {stamp:.3f} s, but the clock reads {now:.3f} s; "
                "use time.monotonic(), or machine.epoch + machine.state.time"
            )
        return (now if stamp is None else stamp) - self.machine.epoch

    def _carrier(self, base: np.ndarray) -> Any:
        return as_mat3(base @ tilt_of(self._rig).T)

    def _present(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The latest sample, with the drives' reference and the base's attitude in it."""
        connection, sensor = self._channel.enabled(), self._rig.base.attitude
        if sensor and not connection.wait_for(lambda sample: sample["attitude_age"] < math.inf, sensor.timeout):
            remedy = "call feed_attitude first" if sensor.source == "program" else "check the IMU"
            raise StateError(f"the base's attitude has not been heard yet; {remedy}")
        sample = connection.ring.latest()
        return sample, sample["q_ref"][: len(self._rig.drives)], sample["base_attitude"]

    def _near(self, here: np.ndarray) -> np.ndarray:
        """Six drives leave the pivot a little during a slew, so one aim after another would let it wander."""
        anchor = self._anchor
        return anchor[1] if len(here) > 3 and anchor and anchor[0] == self._channel.running().requests.count else here

    def _target(self, direction: Any, azimuth: Any, elevation: Any, point: Any) -> tuple[np.ndarray, float]:
        """A vector from the gimbal's centre, and 1 if it ends at a point."""
        targets_given = sum(given is not None for given in (direction, azimuth, point))
        if targets_given != 1 or (azimuth is None) != (elevation is None):
            raise InputError("give one of a direction, an azimuth with an elevation, and a point")
        if point is None:
            vector = directions.direction(azimuth, elevation) if direction is None else direction
            return directions.unit_vectors(targets.vector(vector, "the direction", 3)), 0.0
        vector = targets.vector(point, "the point", 3) - self._rig.base.position
        if np.linalg.norm(vector) <= (least := max(2 * math.hypot(*self._rig.instrument.position), 1e-3)):
            raise InputError(f"the point is within {1e3 * least:.3g} mm of the gimbal's centre; give one farther away")
        return vector, 1.0

    def _aim_at(self, sight: Sight, twist: TwistChoice, nearest: bool, pace: float, continues: bool) -> None:
        sample, here, base = self._present()
        target = np.add(sight.target, np.multiply(sight.velocity, sample["time"] - sight.time))
        solver = self._solver.about(self._near(here))
        rule, found = solver.aim(target, sight.parallax, twist, base, here, thorough=not continues)
        if not nearest:
            refuse_misses(found, target[None], "the target")
        sight = sight._replace(rule=rule.rule, angle=rule.angle, up=rule.up)
        self._post(Aim(Kind.SIGHT, continues, checked_pace(pace), pad(found.q), sight), here)

    def _play(self, trajectory: Trajectory, base: np.ndarray, pace: float) -> Trajectory:
        """On a base that moves, the trajectory is played as if the base stayed where it was planned for."""
        if not self._rig.base.attitude:
            self.machine.play(trajectory, pace=pace)
            self._anchor = self._channel.running().requests.count, trajectory.sample(trajectory.start).position
            return trajectory
        trajectory = trajectory.slowed(1 / _HEADROOM).fitted(self._rig).slowed(_HEADROOM)
        segments = trajectory._segments
        hold = Hold(self._carrier(base), segments=segments.ctypes.data, segment_count=len(segments))
        aim = Aim(Kind.HOLD, pace=checked_pace(pace), seed=pad(segments["position"][0]), hold=hold)
        self._post(aim, self._channel.reference(), trajectory)
        return trajectory

    def _post(self, aim: Aim, here: np.ndarray, trajectory: Trajectory | None = None) -> None:
        seed = np.array(aim.seed[: len(here)])
        if not aim.continues:
            targets.check_way(self._rig, here, seed)
        with self._channel.lock:
            self._channel.send_aim(aim._replace(pivot=self._solver.about(seed).gimbal.pivot), trajectory)
            self._anchor = self._channel.running().requests.count, seed


def _leads_to(track: _Track, target: np.ndarray, time: float) -> bool:
    sight = track.sight
    expected = np.add(sight.target, np.multiply(sight.velocity, time - sight.time))
    return time <= sight.expiry and directions.angle_between(expected, target) < _NEW_TARGET


def _fitted_rate(fixes: list[tuple[float, np.ndarray]]) -> np.ndarray:
    times = np.array([time for time, _ in fixes])
    times -= times.mean()
    return times @ np.array([target for _, target in fixes]) / (times @ times) if len(fixes) > 1 else np.array(ZERO)


def _given_rate(velocity: ArrayLike, direction: Any, azimuth: Any, elevation: Any) -> np.ndarray:
    if azimuth is not None:
        eastward = np.array([math.cos(azimuth), -math.sin(azimuth), 0.0])
        upward = np.cross(eastward, directions.direction(azimuth, elevation))
        return targets.vector(velocity, "velocity", 2) @ np.array([eastward * math.cos(elevation), upward])
    return targets.vector(velocity, "velocity", 3) / (1.0 if direction is None else np.linalg.norm(direction))
