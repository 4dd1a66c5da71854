"""Timing a path so that it keeps within the drives' speed, acceleration, jerk and torque. Serves every mechanism."""

from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array
from rtkin.mechanisms.results import Motion
from rtkin.rig import Rig

from . import limits
from .curve import MAX_DURATION, Curve
from .playback import Segment
from .profile import AxisState, Bounds, advance, ramp_time, ramp_to
from .torque_checks import SLOWEST, least_slowdown, torque_use

TORQUE_SHARE = 0.8
"""A little under what the default torque reserve leaves, so that a fitted trajectory is never refused."""
MAX_WAYPOINTS = 10_000
_MOVE_USE = 0.95
"""Of the usable torque. A move is planned for a little less than all, so that the loop need not correct it."""
_HEAVY_USE = 0.7
"""Where even a slow motion needs this much, the loop slows the move. One pace for all the way would crawl."""
_GRID = np.linspace(0, 1, 16)
CurveT = TypeVar("CurveT", bound=Curve)
_REST = AxisState(0.0, 0.0, 0.0)


def fitted(rig: Rig, trajectory: CurveT, torque_share: float = TORQUE_SHARE) -> CurveT:
    """The trajectory, slowed as a whole by the least factor with which it fits."""
    if not 0 < torque_share <= 1:
        raise InputError(f"torque_share is {torque_share}; it must lie above 0 and be at most 1")
    if trajectory.drives != len(rig.drives):
        limits.check_trajectory(rig, trajectory, torque=False)
    jerks = trajectory._peak_jerks() / [drive.jerk for drive in rig.drives]
    factor = max(1.0, limits.slowdown(rig, trajectory), float(np.cbrt(jerks.max())))
    limits.check_trajectory(rig, trajectory.slowed(factor), torque=False)
    remedy = "lighten or balance the load, or raise torque_share"
    result = trajectory.slowed(limits.torque_slowdown(rig, trajectory, factor, torque_share, remedy))
    result._torque_share = torque_share
    return result


def checked_pace(pace: float) -> float:
    if not 1e-3 <= pace <= 1:
        raise InputError(f"pace is {pace}; it must lie between 0.001 and 1")
    return float(pace)


def _line(rig: Rig, start: np.ndarray, end: np.ndarray) -> tuple[float, np.ndarray, Bounds]:
    """The farthest that a drive goes, each drive's share of that, and the bounds that they leave to the line."""
    distance = max(np.abs(end - start).max(), 1e-12)
    way = (end - start) / distance
    own = np.array([limits.bounds(drive) for drive in rig.drives])
    return distance, way, Bounds(*np.min(own / np.maximum(abs(way), 1e-9)[:, None], axis=0))


def affordable_pace(rig: Rig, start: np.ndarray, end: np.ndarray, pace: float) -> float:
    """`pace`, or less if a move between these positions would need too much torque, as estimated by a trapezoid."""
    distance, way, line = _line(rig, start, end)
    acceleration = min(line.acceleration, np.cbrt(distance * line.jerk**2 / 2))
    run_up = min(line.speed**2 / (2 * acceleration), distance / 2)
    ramp = run_up * _GRID
    along = np.concatenate([ramp, run_up + _GRID * (distance - 2 * run_up), distance - ramp])
    speed = np.sqrt(2 * acceleration * np.concatenate([ramp, np.full(len(_GRID), run_up), ramp]))
    push = np.repeat([acceleration, 0.0, -acceleration], len(_GRID))
    states = Motion(start + np.outer(along, way), np.outer(speed, way), np.outer(push, way))
    light = torque_use(rig, states, SLOWEST).max(axis=1) < _HEAVY_USE
    states = Motion(*(values[light] for values in states))
    slower = least_slowdown(rig, states, str, 1 / pace, _MOVE_USE * rig.control.torque_share)
    return pace if slower == 1 / pace else 1 / slower


def _leg(rig: Rig, start: np.ndarray, end: np.ndarray, source: str) -> Curve:
    """The quickest straight line of the drives that their speeds, accelerations and jerks allow."""
    from scipy.optimize import brentq

    distance, way, line = _line(rig, start, end)

    def spare(speed: float) -> float:
        return distance - speed * ramp_time(ramp_to(speed, _REST, line))

    peak = line.speed if spare(line.speed) >= 0 else brentq(spare, 0, line.speed, xtol=1e-18, rtol=1e-14)
    ramp = ramp_to(peak, _REST, line)
    rise = [(ramp.build, line.jerk), (ramp.stay, 0.0), (ramp.fade, -line.jerk)]
    phases = [*rise, (spare(peak) / peak, 0.0), *((duration, -jerk) for duration, jerk in rise)]
    phases = [phase for phase in phases if phase[0] > 1e-12]
    segments, state, drives = np.zeros(len(phases) + 1, Segment.dtype), _REST, len(start)
    for row, (duration, jerk) in enumerate(phases):
        for name, value in zip(("position", "velocity", "acceleration", "jerk"), (*state, jerk), strict=True):
            segments[name][row, :drives] = value * way
        segments["start"][row + 1], state = segments["start"][row] + duration, advance(state, jerk, duration)
    segments["position"][:, :drives] += start
    segments["position"][-1, :drives] = end
    return Curve(segments, drives, source)


def through_stops(rig: Rig, q: np.ndarray, dwell: ArrayLike, pace: float, torque_share: float) -> np.ndarray:
    """Segments that rest at each row of q for its dwell, and go on to the next as quickly as the limits allow."""
    if q.ndim != 2 or q.shape[1] != len(rig.drives) or not 2 <= len(q) <= MAX_WAYPOINTS:
        raise InputError(f"the waypoints give the shape {q.shape}; give 2 to {MAX_WAYPOINTS:,} of them, one to a row")
    dwells = as_array(dwell, "dwell", ())
    if dwells.shape not in ((), (len(q),)) or not ((dwells >= 0) & (dwells * len(q) <= MAX_DURATION)).all():
        raise InputError(f"dwell must be one time or {len(q)}, none negative, and under a week in all")
    pace = checked_pace(pace)
    limits.check_positions(rig, q, lambda row: f"waypoint {row}")
    pieces, time = [], 0.0
    for row, rest in enumerate(np.broadcast_to(dwells, len(q))):
        stay = np.zeros(2, Segment.dtype)
        stay["start"], stay["position"][:, : q.shape[1]] = (time, time + rest), q[row]
        pieces.append(stay[: int(rest > 0)])
        time += rest
        if row + 1 < len(q):
            leg = _leg(rig, q[row], q[row + 1], f"the way from waypoint {row} to {row + 1}")
            leg = fitted(rig, leg.slowed(1 / pace), torque_share)
            pieces.append(leg._segments[:-1].copy())
            pieces[-1]["start"] += time
            time += leg.duration
    return np.concatenate([*pieces, stay[1:]])
