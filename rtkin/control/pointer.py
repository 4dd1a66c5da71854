"""Commanding a gimbal in lines of sight."""

import math
from collections.abc import Collection
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError, suggest
from rtkin.mechanisms.vectors import as_vec3, pad
from rtkin.motion.timing import checked_pace
from rtkin.motion.trajectory import Trajectory
from rtkin.pointing.aims import Aim, Frame, Kind, Setpoint, Sight, Turn, turn_from
from rtkin.pointing.directions import one_rotation, unit_vectors
from rtkin.pointing.geometry import as_mat3
from rtkin.pointing.instrument import Instrument
from rtkin.pointing.scans import Scan
from rtkin.pointing.solver import Solver, TwistChoice, refuse_misses
from rtkin.pointing.streams import OrientationStream, Track, target_at, with_fix, with_orientation
from rtkin.pointing.vehicle import nose_azimuth, vehicle_mounting
from rtkin.rig.placement import AttitudeSection, from_angles

from . import aim_arguments, targets
from .controller import Controller, channel_of
from .faults import StateError
from .sightline import Sightline, sightline_of

_Stream = TypeVar("_Stream", Track, OrientationStream)
_AXES = ("roll", "pitch", "yaw")
_OLDEST, _NEWEST = 10.0, 0.05
"""Seconds by which a timestamp may lie before the present, and after it. Beyond them it is from another clock."""
_HEADROOM = 1.3
"""A scan on a base that moves is this much slower than the drives allow, which leaves them room to stabilise."""


class Pointer:
    """Aims the instrument of an open controller: `pointer = Pointer(machine)`.

    The world's X points east, Y north and Z up. Azimuth runs clockwise from north, and elevation up from the
    horizon. The heading frame is the world turned with the vehicle: X right, Y forward and Z up. Angles are in
    radians.

    A command returns at once. It stays in force against the base's motion until another command replaces it, here
    or on the controller. `machine.wait()` returns when the instrument is on target. A refused command moves nothing.
    Besides the errors that it lists, each command raises `InputError` for a malformed argument, the latched `Fault`,
    and `StateError` if the drives are disabled or no attitude has arrived yet.

    Args:
        machine: An open controller whose mechanism orients a platform with two, three or six drives.

    Raises:
        InputError: The mechanism cannot aim an instrument.
        StateError: The controller is not open.
    """

    def __init__(self, machine: Controller) -> None:
        if not isinstance(machine, Controller):
            raise InputError(f"the argument must be an open Controller, not {type(machine).__name__}")
        self.machine, self._rig, self._channel = machine, machine.rig, channel_of(machine)
        self._instrument, self._solver = Instrument(self._rig), Solver(self._rig)
        self._orientation_solver = self._solver.for_orientations()
        self._mounting, self._nose = vehicle_mounting(self._rig), nose_azimuth(self._rig)
        self._from_heading = from_angles(0.0, 0.0, -self._nose)
        """Turns the heading frame's axes into those of a level vehicle."""
        self._anchor: tuple[int, np.ndarray] | None = None
        """With six drives: the serial of the last request from here, and a position on its pivot."""
        self._stream: tuple[Aim, Track | OrientationStream] | None = None
        """The last aim of a stream, and what that stream has been so far."""
        self._channel.aimer()

    @property
    def state(self) -> Sightline:
        """Where the instrument looks, at the latest tick."""
        sample, aim = self._channel.opened().ring.latest(), self._channel.aim_in_force()
        east, north, _ = sample["base_attitude"] @ self._mounting[0]
        heading = (self._nose - math.atan2(north, east)) % math.tau % math.tau
        return sightline_of(self._rig, sample, heading, bool(aim and aim.frame.follows[2]))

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
        """Look along a direction, at an azimuth and elevation, or at a point. Give one of the three.

        Args:
            direction: (east, north, up), of any length.
            azimuth: Clockwise from north.
            elevation: Up from the horizon.
            point: (east, north, up) in metres. The instrument's offset from the gimbal's centre is allowed for.
            twist: About the line of sight. "free" keeps it, unless a limit or a singularity is near. "level" keeps
                the horizon level in the picture. An angle is relative to the base. Two drives take only "free".
            nearest: Take the nearest line of sight in reach, instead of refusing a target out of reach.
            pace: The share of the drives' speed for the slew to the target, above 0 and at most 1.

        Raises:
            LimitError: The target or its twist is out of reach.
        """
        target, parallax = aim_arguments.target(self._rig, direction, azimuth, elevation, point)
        self._aim_at(Sight(as_vec3(target), parallax), twist, nearest, pace, None)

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
        """Give the next fix of a moving target. It is extrapolated between fixes, so a steady motion has no lag.

        A fix that is over 10° from where the earlier ones lead starts a new track.

        Args:
            direction: As for `look`.
            azimuth: As for `look`.
            elevation: As for `look`.
            point: As for `look`.
            velocity: The rate per second of the point, of the direction's vector, or of (azimuth, elevation).
                By default it is fitted to the last three fixes.
            time: When the fix was true, by `time.monotonic()` or a lockstep simulator's clock. By default, now.
            timeout: Seconds without a new fix after which the aim rests. By default `control.stream_timeout`.
            twist: As for `look`.
            nearest: As for `look`.
            pace: As for `look`.

        Raises:
            LimitError: The target or its twist is out of reach. The last fix stays in force.
        """
        target, parallax = aim_arguments.target(self._rig, direction, azimuth, elevation, point)
        rate = None if velocity is None else aim_arguments.target_velocity(velocity, direction, azimuth, elevation)
        lifetime, rule = self._lifetime(timeout, "timeout"), self._solver.rule(twist)[0]
        with self._channel.lock:
            then, (aim, last) = self._time(time), self._last_of_stream(Track)
            if last and not ((aim.sight.parallax, aim.sight.rule) == (parallax, rule) and last.leads_to(target, then)):
                last = None
            track = with_fix(last, target, parallax, rate, then, self._time(None) + lifetime)
            # The slew begins again once the velocity is known, so that no part of it is hurried.
            continues = last is not None and (rate is not None or len(last.fixes) > 1)
            self._aim_at(track.sight, twist, nearest, pace, aim if continues else None)
            self._stream = self._channel.aimer().last, track

    def orient(
        self,
        orientation: Any,
        velocity: ArrayLike | None = None,
        *,
        follow_yaw: bool = False,
        timeout: float | None = None,
        nearest: bool = False,
        pace: float = 0.5,
    ) -> None:
        """Hold the platform at an orientation in the world, or relative to the vehicle's heading.

        Call it once, or stream it at any rate. A stream is smoothed and, without `velocity`, followed about three of
        its intervals late. The last orientation is held until another command comes. Two drives ignore the twist.

        Args:
            orientation: The platform's axes, as a 3×3 matrix or a SciPy `Rotation`.
            velocity: The angular velocity in rad/s, in the same frame, at which the orientation goes on turning.
            follow_yaw: Whether that frame is the heading frame instead of the world.
            timeout: Seconds for which `velocity` applies. By default `control.stream_timeout`.
            nearest: Take the nearest orientation in reach, instead of refusing one out of reach.
            pace: The share of the drives' speed for the slew to the first orientation, and after a jump.

        Raises:
            LimitError: The orientation is out of reach.
        """
        axes, lifetime = self._from_heading if follow_yaw else np.eye(3), self._lifetime(timeout, "timeout")
        rotation, pace = axes @ one_rotation(orientation, "the orientation"), checked_pace(pace)
        rate = None if velocity is None else axes @ targets.vector(velocity, "velocity", 3)
        frame = Frame(follows=(0.0, 0.0, float(bool(follow_yaw))), absolute=1)
        with self._channel.lock:
            (_, here, base), (aim, last) = self._present(), self._last_of_stream(OrientationStream)
            stream = with_orientation(last if aim.frame == frame else None, rotation, rate, self._time(None), lifetime)
            east, north, _ = base @ self._mounting[0]
            on_base = base.T @ from_angles(0.0, 0.0, math.atan2(north, east) if follow_yaw else 0.0) @ rotation
            if stream.continues:
                if not nearest:
                    self._solve_orientation(on_base, here, base, nearest, thorough=False)
                self._send(aim._replace(setpoint=stream.setpoint))
            else:
                seed = self._solve_orientation(on_base, here, base, nearest)
                self._start(Aim(Kind.ORIENT, pace=pace, frame=frame, setpoint=stream.setpoint), here, seed)
            self._stream = self._channel.aimer().last, stream

    def stabilise(
        self,
        orientation: Any = None,
        *,
        follow: Collection[str] | str = (),
        lag: float = 0.0,
        nearest: bool = False,
        pace: float = 0.5,
    ) -> None:
        """Hold the platform at an orientation in the world while the base moves.

        Args:
            orientation: The platform's axes in the world, as a 3×3 matrix or a SciPy `Rotation`. By default, the
                present ones.
            follow: The vehicle's angles with which the platform turns: any of "roll", "pitch" and "yaw".
            lag: Seconds by which it follows them. Quicker motions are smoothed away. 0 follows rigidly.
            nearest: Take the nearest orientation in reach, instead of refusing one out of reach.
            pace: The share of the drives' speed for the slew to the orientation.

        Raises:
            InputError: The rig has no `[base.attitude]` section.
            LimitError: The orientation is out of reach.
        """
        self._sensor("stabilising")
        names = [follow] if isinstance(follow, str) else list(follow)
        for name in names:
            if name not in _AXES:
                raise InputError(f"follow has the unknown axis {name!r}; {suggest(name, _AXES)}")
        lag, pace, given = targets.duration(lag, "lag"), checked_pace(pace), orientation is not None
        sample, here, base = self._present()
        on_base = base.T @ one_rotation(orientation, "the orientation") if given else sample["output_ref"][:3]
        seed = self._solve_orientation(on_base, here, base, nearest or not given)
        frame = Frame(as_mat3(base @ self._mounting.T), as_vec3([axis in names for axis in _AXES]), lag, given)
        setpoint = Setpoint(as_mat3(self._mounting @ on_base))
        self._start(Aim(Kind.HOLD, pace=pace, frame=frame, setpoint=setpoint), here, seed)

    def rate(
        self,
        velocity: ArrayLike | None = None,
        *,
        azimuth: float = 0.0,
        elevation: float = 0.0,
        twist: float = 0.0,
        duration: float | None = None,
        follow_yaw: bool | None = None,
    ) -> None:
        """Turn the aim from where it is, as a joystick does. It stays stabilised, also after the command has ended.

        The rates add up, and are cut to what the drives can do. Each stops short of a limit by itself, and the
        elevation stops at the vertical. `machine.state.limiting` then gives the reason.

        Args:
            velocity: An angular velocity in rad/s: in the world's axes, or the heading frame's while yaw is followed.
            azimuth: In rad/s, clockwise about the vertical.
            elevation: In rad/s, upward.
            twist: In rad/s, right-handed about the line of sight. Two drives ignore it.
            duration: Seconds for which the rates last unless they are renewed. By default `control.stream_timeout`.
            follow_yaw: Whether the aim turns with the vehicle's heading. By default, as the aim in force does.
        """
        azimuth, elevation, twist = targets.vector([azimuth, elevation, twist], "(azimuth, elevation, twist)", 3)
        given, lifetime = targets.vector(0 if velocity is None else velocity, "velocity", 3), self._lifetime(duration)
        with self._channel.lock:
            here, aim = self._present()[1], turn_from(self._channel.aim_in_force(), Turn(), follow_yaw)
            about = (self._from_heading @ given if aim.frame.follows[2] else given) - (0.0, 0.0, azimuth)
            self._send(aim._replace(turn=Turn(as_vec3(about), elevation, twist, lifetime)), self._near(here))

    def stop(self) -> None:
        """Bring the aim to rest where it is, and go on stabilising it. It keeps following what it followed.

        Without an aim in force this is `machine.stop()`. Like that, it does not raise after a fault.
        """
        self._channel.stop(keep_aiming=True)

    def scan(
        self, pattern: Scan, centre: ArrayLike | None = None, *, twist: TwistChoice = "free", pace: float = 0.5
    ) -> Trajectory:
        """Run a scan pattern. It is slowed as a whole if the drives' speed or torque require that.

        Args:
            pattern: A `Raster`, `Spiral` or `Cone` from `rtkin.pointing`.
            centre: The direction of its middle. By default, the present line of sight.
            twist: As for `look`. A free twist is chosen once for the whole scan.
            pace: The share of the drives' speed for the slew to its start.

        Returns:
            The trajectory that is played.

        Raises:
            LimitError: A part of the scan is out of reach, or a drive would have to jump.
        """
        sample, here, base = self._present()
        centre = base @ sample["output_ref"][:3] @ self._solver.gimbal.boresight if centre is None else centre
        plan = self._instrument.plan(pattern, centre, twist=twist, base=base, near=self._near(here))
        return self._play(plan, base, pace)

    def visit(
        self, directions: ArrayLike, dwell: ArrayLike = 0.0, *, twist: TwistChoice = "free", pace: float = 0.5
    ) -> Trajectory:
        """Look along several directions in turn, and rest at each.

        Args:
            directions: One (east, north, up) in each row; at most 10,000.
            dwell: Seconds of rest: one for all, or one for each.
            twist: As for `look`.
            pace: The share of the drives' speed between the directions.

        Returns:
            The trajectory that is played.

        Raises:
            LimitError: A direction is out of reach.
        """
        _, here, base = self._present()
        near = self._near(here)
        q = self._solver.about(near).in_turn(unit_vectors(directions), twist, base, near, nearest=False, calm=True)
        return self._play(Trajectory.from_waypoints(self._rig, q, drives=True, dwell=dwell, pace=pace), base, pace)

    def feed_attitude(
        self,
        attitude: Any,
        rate: ArrayLike | None = None,
        *,
        time: float | None = None,
        acceleration: ArrayLike = 0,
        yaw_rate: float | None = None,
        convention: Literal["enu", "ned"] | None = None,
    ) -> None:
        """Report the attitude of a base that moves. Call it from any thread, more often than the rig's `timeout`.

        Args:
            attitude: The sensor's axes in the world, as a 3×3 matrix or a SciPy `Rotation`.
            rate: The angular velocity in rad/s, in the sensor's axes. Without it, it is derived from the attitudes,
                which is less accurate.
            time: When the attitude was true, as for `track`. By default, now.
            acceleration: Of the gimbal's centre in the world, in m/s², without gravity.
            yaw_rate: In rad/s about the world's Z, for a source that has no other rate. `rate` overrides it.
            convention: Of all these. "enu" is forward-left-up axes in east-north-up, and "ned" is
                forward-right-down axes in north-east-down. By default the rig's `base.attitude.convention`.

        Raises:
            InputError: The rig's `base.attitude.source` is not "program".
        """
        if (sensor := self._sensor("feeding the attitude")).source != "program":
            raise InputError(f'{self._rig.source}: base.attitude.source is "imu"; set it to "program" to feed it')
        convention = sensor.convention if convention is None else convention
        fed = aim_arguments.attitude(attitude, rate, yaw_rate, acceleration, convention, self._time(time))
        self._channel.aimer().feed(fed)

    def _sensor(self, purpose: str) -> AttitudeSection:
        if not self._rig.base.attitude:
            raise InputError(f"{self._rig.source}: {purpose} needs a base that moves; add a [base.attitude] section")
        return self._rig.base.attitude

    def _lifetime(self, seconds: float | None, name: str = "duration") -> float:
        return self._rig.control.stream_timeout if seconds is None else targets.duration(seconds, name)

    def _time(self, stamp: float | None) -> float:
        """A reading of the clock, as seconds since the controller was opened."""
        now = self._channel.running().wiring.clock.now() * 1e-9
        if stamp is not None and not now - _OLDEST <= stamp <= now + _NEWEST:
            raise InputError(
                f"time is {stamp:.3f} s, but the clock reads {now:.3f} s; "
                "use time.monotonic(), or machine.epoch + machine.state.time"
            )
        return (now if stamp is None else stamp) - self.machine.epoch

    def _present(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The latest sample, with the drives' reference and the base's attitude in it."""
        connection, sensor = self._channel.enabled(), self._rig.base.attitude
        if sensor and not connection.wait_for(lambda sample: sample["attitude_age"] < math.inf, sensor.timeout):
            remedy = "call feed_attitude first" if sensor.source == "program" else "check the IMU"
            raise StateError(f"no attitude of the base has arrived yet; {remedy}")
        sample = connection.ring.latest()
        return sample, sample["q_ref"][: len(self._rig.drives)], sample["base_attitude"]

    def _near(self, here: np.ndarray) -> np.ndarray:
        """Six drives leave the pivot a little during a slew, so one aim after another would let it wander."""
        anchor = self._anchor
        return anchor[1] if len(here) > 3 and anchor and anchor[0] == self._channel.running().requests.count else here

    def _last_of_stream(self, kind: type[_Stream]) -> tuple[Aim, _Stream | None]:
        """The aim in force and its stream, if that is the last aim of such a stream from here."""
        aim = self._channel.aim_in_force()
        if aim and self._stream and self._stream[0] is aim and isinstance(self._stream[1], kind):
            return aim, self._stream[1]
        return Aim(), None

    def _aim_at(self, sight: Sight, twist: TwistChoice, nearest: bool, pace: float, continued: Aim | None) -> None:
        (sample, here, base), pace, angle = self._present(), checked_pace(pace), self._solver.rule(twist)[1]
        if not (continued and nearest):
            target, solver, first = (
                target_at(sight, float(sample["time"])),
                self._solver.about(self._near(here)),
                not continued,
            )
            rule, found = solver.aim(target, sight.parallax, twist, base, here, thorough=first, calm=first)
            if not nearest:
                refuse_misses(found, target[None], "the target")
        if continued:
            sight = sight._replace(rule=continued.sight.rule, angle=angle, up=continued.sight.up)
            self._send(continued._replace(sight=sight))
        else:
            sight = sight._replace(rule=rule.rule, angle=angle, up=rule.up)
            self._start(Aim(Kind.SIGHT, pace=pace, sight=sight), here, found.q[0])

    def _solve_orientation(
        self, on_base: np.ndarray, here: np.ndarray, base: np.ndarray, nearest: bool, thorough: bool = True
    ) -> np.ndarray:
        """The drives for the platform's axes in the base's."""
        (sight, up), near = (on_base @ axis for axis in self._rig.instrument.axes), self._near(here)
        solver = self._orientation_solver.about(near)
        found = solver.best(np.array([*sight, 0.0, *up * (len(here) > 2)]), near, thorough)
        if not nearest:
            refuse_misses(found, (base @ sight)[None], "the orientation")
        return found.q[0]

    def _play(self, trajectory: Trajectory, base: np.ndarray, pace: float) -> Trajectory:
        """On a base that moves, the trajectory is played as if the base stayed where it was planned for."""
        if not self._rig.base.attitude:
            self.machine.play(trajectory, pace=pace)
            self._anchor = self._channel.running().requests.count, trajectory.sample(trajectory.start).position
            return trajectory
        trajectory = trajectory.slowed(1 / _HEADROOM).fitted(self._rig).slowed(_HEADROOM)
        segments, frame = trajectory._segments, Frame(as_mat3(base @ self._mounting.T), absolute=1)
        aim = Aim(
            Kind.HOLD, pace=checked_pace(pace), frame=frame, segments=segments.ctypes.data, segment_count=len(segments)
        )
        self._start(aim, self._channel.reference(), trajectory.sample(trajectory.start).position, trajectory)
        return trajectory

    def _start(self, aim: Aim, here: np.ndarray, seed: np.ndarray, trajectory: Trajectory | None = None) -> None:
        """Send an aim that begins with a slew to `seed`."""
        targets.check_way(self._rig, here, seed)
        self._send(aim._replace(seed=pad(seed), pivot=self._solver.about(seed).gimbal.pivot), seed, trajectory)

    def _send(self, aim: Aim, anchor: np.ndarray | None = None, trajectory: Trajectory | None = None) -> None:
        with self._channel.lock:
            self._channel.send_aim(aim, trajectory)
            position = np.array(aim.seed[: len(self._rig.drives)]) if anchor is None else anchor
            self._anchor = self._channel.running().requests.count, position
