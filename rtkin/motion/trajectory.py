"""A timed motion of the drives, from rest to rest."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.files.text import PathLike
from rtkin.mechanisms.arguments import as_array
from rtkin.rig import Rig

from . import joining, limits, splines, timing
from .curve import MAX_DURATION, Curve
from .motion_file import SHORTEST_STEP, Rows, are_samples, read_motion


class Trajectory(Curve):
    """Drive positions as piecewise polynomials of time, which do not swing beyond their rows.

    Six or more rows that are typically at most 0.125 s apart are samples of a curve; if it is moving at an end,
    a run-up is added before the first time or a run-out after the last. Sparser rows are waypoints.
    `notes` lists what was added or smoothed.
    Make one with `load`, `from_drives`, `from_outputs` or `from_waypoints`.
    The constructor, with its arguments `segments`, `drives` and `source`, is internal.
    """

    @classmethod
    def load(cls, rig: Rig, path: PathLike) -> Self:
        """Read a motion file: times with drive positions or outputs, and optionally motion laws.

        Args:
            rig: The machine that is to follow the motion.
            path: A CSV or Excel file.

        Raises:
            FileError: The file cannot be read as a motion.
            LimitError: A row is outside the rig's limits.
        """
        return cls._from_rows(rig, read_motion(rig, path))

    @classmethod
    def _from_rows(cls, rig: Rig, rows: Rows) -> Self:
        sampled, hides_motion = not rows.laws and are_samples(rows.times), False
        if sampled:
            segments, hides_motion = joining.as_samples(rig, rows)
        else:
            segments = joining.by_laws(rig, rows) if rows.laws else joining.as_waypoints(rig, rows)
        trajectory = cls._through(rig, rows.times, segments, sampled, str(rows.path))
        trajectory.notes, trajectory.hides_motion = (*rows.notes, *trajectory.notes), hides_motion
        trajectory._row_lines = rows.lines
        return trajectory

    @classmethod
    def _through(cls, rig: Rig, times: np.ndarray, segments: np.ndarray, sampled: bool, source: str) -> Self:
        """Add a run-up and a run-out where they are needed, and say so."""
        segments = splines.with_run_up_and_out(segments, [limits.bounds(drive) for drive in rig.drives], sampled)
        trajectory = cls(segments, len(rig.drives), source)
        trajectory._row_times, trajectory._sampled = times, sampled
        ends = (("first", "run-up", times[0], trajectory.start), ("last", "run-out", times[-1], trajectory.end))
        for row, name, inner, outer in ends:
            q = trajectory.sample(np.linspace(inner, outer, 64)).position
            distances = np.abs(q - q[0]).max(axis=0)
            shares = distances / [joining.LOOSEST[joint.unit] for joint in rig.mechanism.inputs]
            if shares.max() > 0.1:
                joint = rig.mechanism.inputs[shares.argmax()]
                trajectory.notes += (
                    f"the {row} row is moving, so a {name} of {abs(outer - inner):.3g} s is added, in which "
                    f"drive {joint.name} is up to {joint.brief(distances[shares.argmax()])} from that row",
                )
        return trajectory

    @classmethod
    def from_outputs(cls, rig: Rig, times: ArrayLike, outputs: Any) -> Self:
        """Make a trajectory through one value of the mechanism's output at each time.

        Args:
            rig: The machine.
            times: Rising times in seconds, of shape (n,).
            outputs: n orientations, poses or output coordinates, in metres and radians.

        Raises:
            KinematicError: An output is out of reach or singular.
            InputError: The times do not rise, or the shapes do not match.
        """
        return cls.from_drives(rig, times, rig.mechanism.inverse_path(outputs))

    @classmethod
    def from_drives(cls, rig: Rig, times: ArrayLike, q: ArrayLike, *, tolerance: ArrayLike = 0.0) -> Self:
        """Make a trajectory through one position of the drives at each time.

        Args:
            rig: The machine.
            times: Rising times in seconds, of shape (n,). The first becomes time 0.
            q: Drive positions in radians or metres, of shape (n, drives).
            tolerance: How far the curve may miss closely spaced samples, to smooth them. It has the units of `q`.

        Raises:
            InputError: A value is not finite, the times do not rise, or the shapes do not match.
        """
        times, q, drives = as_array(times, "times", ()), as_array(q, "q", ()), len(rig.drives)
        q = q[:, None] if q.ndim == 1 else q
        if times.ndim != 1 or len(times) < 2 or q.shape != (len(times), drives):
            raise InputError(f"times {times.shape} and q {q.shape} must have the shapes (n,) and (n, {drives}), n ≥ 2")
        if not (np.isfinite(times).all() and np.abs(q).max() < 1e12):
            raise InputError("times and q must be finite")
        if (short := np.diff(times) < SHORTEST_STEP).any():
            raise InputError(f"times[{short.argmax() + 1}] is not at least 1 µs later than the one before it")
        if times[-1] - times[0] > MAX_DURATION:
            raise InputError(f"the motion lasts {times[-1] - times[0]:.6g} s; the limit is a week")
        times = times - times[0]
        if sampled := are_samples(times):
            segments = splines.through_samples(times, q, np.asarray(tolerance, float))
        else:
            segments = splines.through_waypoints(times, q)
        return cls._through(rig, times, segments, sampled, "the trajectory")

    @staticmethod
    def from_waypoints(
        rig: Rig,
        targets: Any,
        *,
        drives: bool = False,
        dwell: ArrayLike = 0.0,
        pace: float = 1.0,
        torque_share: float = 0.8,
    ) -> "Trajectory":
        """Make a trajectory that stops at each target, and moves between them as quickly as the limits allow.

        Args:
            rig: The machine.
            targets: From 2 to 10,000 outputs of the mechanism, in metres and radians.
            drives: Whether `targets` are drive positions instead.
            dwell: The time to rest at each target, in seconds: one value, or one for each target.
            pace: The share of the full speed, from 0.001 to 1.
            torque_share: The share of the motors' torque that the motion may use.

        Raises:
            LimitError: A target, or the way between two, breaks a limit at any speed.
            KinematicError: A target is out of reach.
        """
        q = as_array(targets, "the waypoints", ()) if drives else np.asarray(rig.mechanism.inverse_path(targets))
        q = q[:, None] if q.ndim == len(rig.drives) == 1 else q
        result = Trajectory(timing.through_stops(rig, q, dwell, pace, torque_share), len(rig.drives), "the waypoints")
        result._torque_share = torque_share
        return result

    def fitted(self, rig: Rig, torque_share: float = 0.8) -> "Trajectory":
        """Return a copy that is slowed just enough to keep the drives' speed, acceleration, jerk and torque limits.

        Args:
            rig: The machine.
            torque_share: The share of the motors' torque that the motion may use, above 0 and at most 1.

        Raises:
            LimitError: The path breaks a limit at any speed.
        """
        return timing.fitted(rig, self, torque_share)

    def check(self, rig: Rig, *, torque: bool = True) -> None:
        """Check the whole trajectory against the rig's limits, also between its rows.

        Args:
            rig: The machine.
            torque: Whether to check the motors' torque too.

        Raises:
            LimitError: A limit is broken. The message gives the time, the drive and a remedy.
        """
        limits.check_trajectory(rig, self, torque)


def replay_of(rig: Rig, times: np.ndarray, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, source: str) -> Trajectory:
    """Through the drives' states at close times, each of shape (n, drives), as a loop has commanded them."""
    if not np.shape(q) == np.shape(qd) == np.shape(qdd) == (len(times), len(rig.drives)):
        raise InputError(f"{source} has states of the shape {np.shape(q)}, not {(len(times), len(rig.drives))}")
    dt, fastest = np.diff(times)[:, None], np.array([drive.max_speed for drive in rig.drives])
    if (jumps := ~(np.abs(np.diff(q, axis=0) - (qd[1:] + qd[:-1]) / 2 * dt) <= 0.1 * fastest * dt)).any():
        raise InputError(f"{source} jumps at {times[jumps.any(axis=1).argmax()]:.3f} s, so it cannot be played")
    times = times - times[0]
    trajectory = Trajectory._through(rig, times, splines.through_states(times, (q, qd, qdd)), True, source)
    trajectory._sampled = False
    return trajectory
