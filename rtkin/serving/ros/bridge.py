"""What the ROS node publishes and how it obeys, without ROS. Messages come in as objects with the same fields."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtkin.control.faults import Phase
from rtkin.control.state import State
from rtkin.errors import InputError, RtkinError
from rtkin.motion.governor import Limiting
from rtkin.motion.trajectory import Trajectory
from rtkin.rig.per_drive import squeezed
from rtkin.serving.rate_limit import RateLimit
from rtkin.serving.refusals import Cancelled, Stopped, TooFrequent
from rtkin.serving.station import Station, log

WORLD = "world"
MAX_POINTS = 10_000
"""Of a trajectory. rclpy keeps the interpreter while it unpacks one, so a stop could wait for a longer one."""
_SHORT = 200
"""Points that are checked at once, in some 10 ms. More go to the station's checking process."""
MAX_RATE = 200
"""Messages a second on the command topics together."""
MAX_AGE, MAX_WAIT = 1.0, 60.0
"""Seconds by which a trajectory's stamp may lie in the past, and in the future."""
_REFUSAL_SHOWN = 5.0
"""Seconds for which the diagnostics warn of a refused message. A topic has no reply."""
_HOT = 0.9
"""The share of a motor's allowed rise in temperature from which the diagnostics warn."""

OK, WARN, ERROR = range(3)


class Transform(NamedTuple):
    parent: str
    child: str
    translation: list[float]
    xyzw: list[float]


class Diagnostic(NamedTuple):
    level: int
    name: str
    message: str
    values: dict[str, str]


class Bridge:
    """All ROS nodes together are one client of the station. Call the `take_` methods from one thread."""

    def __init__(self, station: Station, namespace: str) -> None:
        self.station, self._client = station, station.join("ROS")
        self.namespace = "/" + namespace.strip("/")
        self._prefix = f"{self.namespace[1:]}/" if namespace.strip("/") else ""
        self.base = f"{self._prefix}base_link"
        self.joints = [joint.name for joint in station.rig.mechanism.inputs]
        self._messages, self._warnings = RateLimit(MAX_RATE), RateLimit(1)
        self._refusal, self._refused_at = "", -math.inf
        self._waiting: threading.Timer | None = None
        """A trajectory whose stamp lies ahead."""

    def close(self) -> None:
        self._drop_waiting()
        self.station.release(self._client)

    # Out

    def joint_state(self, state: State) -> list[list[float]]:
        """The drives' positions, velocities and efforts. One that the drives do not report is empty, as ROS expects."""
        columns = state.q, state.qd, state.torque
        return [[] if np.isnan(values).all() else np.atleast_1d(values).tolist() for values in columns]

    def transforms(self, state: State) -> list[Transform]:
        """The base in the world, and each link in the base. Links whose pose is not known are left out."""
        rig, poses = self.station.rig, []
        poses.append((WORLD, self.base, np.array(rig.base.position), state.base_attitude))
        if np.isfinite(state.q).all():
            frames = rig.mechanism.frames(state.q, errors="nan").items()
            poses += [(self.base, self._prefix + link, frame.origin, frame.rotation) for link, frame in frames]
        poses = [pose for pose in poses if np.isfinite(pose[3]).all()]
        quaternions = Rotation.from_matrix([pose[3] for pose in poses]).as_quat().tolist()
        return [Transform(*pose[:2], pose[2].tolist(), xyzw) for pose, xyzw in zip(poses, quaternions, strict=True)]

    def diagnostics(self, state: State) -> list[Diagnostic]:
        """One for the machine, and one for each drive."""
        station, name = self.station, f"{self._prefix}rtkin"
        fault, holder = station.fault, station.holder
        if fault:
            level, message = ERROR, str(fault)
        elif state.phase != Phase.ENABLED:
            level, message = WARN, "the drives are off; call enable"
        elif station.is_stopped(self._client):
            level, message = WARN, "stopped; call enable to command it again"
        elif time.monotonic() - self._refused_at < _REFUSAL_SHOWN:
            level, message = WARN, f"refused: {self._refusal}"
        elif state.limiting in (Limiting.WORKSPACE, Limiting.STALE_ATTITUDE):
            level, message = WARN, f"limited by {state.limiting.name}"
        else:
            level, message = OK, "OK"
        values = {key: getattr(state, key).name for key in ("phase", "activity", "limiting", "fault")}
        values |= {"control": holder.name if holder else "", "last refusal": self._refusal}
        result = [Diagnostic(level, f"{name}: machine", message, values)]
        figures = {key: np.atleast_1d(getattr(state, key)) for key in ("error", "torque", "temperature", "heat")}
        for i, joint in enumerate(self.joints):
            level, message = (WARN, "hot") if figures["heat"][i] > _HOT else (OK, "OK")
            if fault and fault.drive == joint:
                level, message = ERROR, str(fault)
            values = {key: f"{column[i]:.6g}" for key, column in figures.items()}
            result.append(Diagnostic(level, f"{name}: drive {joint}", message, values))
        return result

    # In

    def take_trajectory(self, message: Any, now: float) -> None:
        """Play a `JointTrajectory`. `now` is the ROS time in seconds. One without points stops the machine."""
        if not message.points:
            self.stop()
            return
        self._attempt(self._start_trajectory, message, now)

    def take_orientation(self, message: Any) -> None:
        """Turn the platform to a `QuaternionStamped`, in the base's frame or the world's."""
        self._attempt(self._start_orientation, message)

    def _attempt(self, action: Callable[..., None], *arguments: Any) -> None:
        if not self._messages.allows():
            self._refuse(TooFrequent(f"over {MAX_RATE} messages a second"))
            time.sleep(1 / MAX_RATE)  # the topics keep only their newest message, so a flood is dropped unread
            return
        try:
            action(*arguments)
        except RtkinError as error:
            self._refuse(error)

    def _refuse(self, error: BaseException | None) -> None:
        if error is None or isinstance(error, Cancelled):
            return
        self._refusal = "there has been a stop or a fault; call enable" if isinstance(error, Stopped) else str(error)
        self._refused_at = time.monotonic()
        if self._warnings.allows():
            log.warning("ROS: a message was refused: %s", self._refusal)

    def _submit(self, command: Callable[[], None]) -> None:
        self._watch(self.station.submit(self._client, command))

    def _watch(self, future: Future[Any]) -> None:
        """The command has been admitted, so it replaces a trajectory that is waiting for its stamp."""
        self._drop_waiting()
        future.add_done_callback(lambda done: self._refuse(done.exception()))

    def _drop_waiting(self) -> None:
        if self._waiting:
            self._waiting.cancel()

    def _start_trajectory(self, message: Any, now: float) -> None:
        times, q = self._read_points(message)
        stamp, machine = _seconds(message.header.stamp), self.station.machine
        if not -MAX_AGE <= (wait := stamp - now if stamp else 0.0) <= MAX_WAIT:
            raise InputError(
                f"the trajectory's stamp is {wait:+.3g} s from now; it may be {-MAX_AGE:+g} to {MAX_WAIT:+g} s, or 0"
            )

        def start() -> None:
            if self.station.stops != stops:
                raise Stopped
            here = np.atleast_1d(machine.state.q_ref)
            rows = (np.append(0.0, times), np.vstack([here, q])) if times[0] > 0 else (times, q)
            if len(times) > _SHORT:
                self._watch(self.station.play(self._client, Trajectory.from_drives, *rows))
            elif len(rows[0]) > 1:
                self._submit(lambda: machine.play(Trajectory.from_drives(machine.rig, *rows)))
            else:
                self._submit(lambda: machine.move(squeezed(q[0]), drives=True))

        if self.station.is_stopped(self._client):
            raise Stopped
        stops = self.station.stops
        if wait <= 0:
            start()
            return
        self._drop_waiting()
        self._waiting = threading.Timer(wait, self._attempt, [start])
        self._waiting.start()

    def _read_points(self, message: Any) -> tuple[np.ndarray, np.ndarray]:
        """The times, and the positions in the order of the drives."""
        names, points = list(message.joint_names), message.points
        if len(names) != len(self.joints) or set(names) != set(self.joints):
            raise InputError(f"joint_names is {names!r:.120}; name each of {', '.join(self.joints)} once")
        if len(points) > MAX_POINTS:
            raise InputError(f"the trajectory has {len(points):,} points; the limit is {MAX_POINTS:,}")
        for row, point in enumerate(points):
            if len(point.positions) != len(names):
                raise InputError(f"point {row} has {len(point.positions)} positions, for {len(names)} joints")
        times = np.array([_seconds(point.time_from_start) for point in points])
        if times[0] < 0:
            raise InputError("time_from_start is negative")
        return times, np.array([point.positions for point in points])[:, [names.index(name) for name in self.joints]]

    def _start_orientation(self, message: Any) -> None:
        machine, pointer, frame = self.station.machine, self.station.pointer, message.header.frame_id
        xyzw = [getattr(message.quaternion, part) for part in "xyzw"]
        if not machine.rig.mechanism.orients:
            raise InputError("this mechanism has no orientation; send a joint_trajectory")
        if not abs(math.hypot(*xyzw) - 1) < 0.01:
            raise InputError(f"the quaternion {xyzw} is not of unit length")
        if frame not in ("", self.base, WORLD):
            raise InputError(f"frame_id is {frame!r:.80}; give {self.base!r} or {WORLD!r}")
        rotation = Rotation.from_quat(xyzw).as_matrix()

        def turn() -> None:
            state = machine.state
            if pointer and frame == WORLD:
                pointer.orient(rotation)
                return
            target = np.array(state.output_ref)  # a pose keeps its origin
            target[:3, :3] = state.base_attitude.T @ rotation if frame == WORLD else rotation
            machine.move(target)

        self._submit(turn)

    # Services. Each returns the `success` and the `message` of a `Trigger`'s response.

    def stop(self) -> tuple[bool, str]:
        self._drop_waiting()
        self.station.stop()
        return True, "stopping; call enable to command it again"

    def emergency_stop(self) -> tuple[bool, str]:
        self._drop_waiting()
        self.station.emergency_stop()
        return True, "stopping; call recover to command it again"

    def enable(self) -> tuple[bool, str]:
        return self._outcome(self.station.enable, "enabled")

    def disable(self) -> tuple[bool, str]:
        return self._outcome(self.station.disable, "disabled")

    def recover(self) -> tuple[bool, str]:
        return self._outcome(self.station.recover, "recovered")

    def _outcome(self, action: Callable[..., Future[None]], success: str) -> tuple[bool, str]:
        self._drop_waiting()
        try:
            action(self._client).result()
        except Exception as error:  # the caller is told of every failure, such as a device that does not answer
            return False, str(error)
        return True, success


def _seconds(stamp: Any) -> float:
    """Of a `Time` or a `Duration`."""
    return float(stamp.sec + 1e-9 * stamp.nanosec)
