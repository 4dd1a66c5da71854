"""A rig's limits: as the governor takes them, and as checks that refuse a target or a trajectory beforehand."""

from collections.abc import Callable

import numpy as np

from rtkin.errors import LimitError
from rtkin.mechanisms.contract import MAX_DRIVES
from rtkin.rig import Drive, Rig
from rtkin.rig.per_drive import squeezed

from .curve import Curve
from .governor import MARGIN_PAD, Limits
from .profile import ROUNDING, Bounds
from .torque_checks import REMEDY, least_slowdown, needs, torque_limits, torque_use

_STRIDES = {"rad": 0.04, "m": 0.002}
"""The usual spacing of samples along a path. The singularity margin changes by a few percent over it."""
_ABSENT = Limits(0.0, 0.0, Bounds(1.0, 1.0, 1.0), 1.0)
_MOST_SAMPLES = 4_000_000
"""This bounds the memory for a long trajectory."""
_LEAST_SAMPLES = 400
"""A short, fast motion travels little, but its torque still changes with time."""
_SAMPLING_ERROR = 1.005
"""A trajectory that was fitted to the limit passes, although it is sampled at other times now."""


def bounds(drive: Drive) -> Bounds:
    return Bounds(drive.max_speed, drive.max_acceleration, drive.jerk)


def drive_limits(rig: Rig) -> list[Limits]:
    """`MAX_DRIVES` entries, however many drives there are."""
    limits = [
        Limits(drive.min_position, drive.max_position, bounds(drive), _STRIDES[joint.unit])
        for drive, joint in zip(rig.drives, rig.mechanism.inputs, strict=True)
    ]
    return limits + [_ABSENT] * (MAX_DRIVES - len(limits))


def check_positions(rig: Rig, q: np.ndarray, where: Callable[[int], str], pad: float = 0.0) -> None:
    """Refuse the first row of q that is outside the limits or too near a singularity. `where` names a row."""
    for column, drive, joint in zip(q.T, rig.drives, rig.mechanism.inputs, strict=True):
        outside = ~((column >= drive.min_position - 1e-12) & (column <= drive.max_position + 1e-12))
        if outside.any():
            row = int(outside.argmax())
            raise LimitError(
                f"{where(row)} needs drive {joint.name} at {joint.show(column[row])}; keep it between "
                f"{joint.show(drive.min_position)} and {joint.show(drive.max_position)} (min_position, max_position)"
            )
    least = rig.control.min_margin
    margin = rig.mechanism.margin(squeezed(q))
    if (near := ~(margin >= (least + pad if least else -1e-9))).any():
        row = int(near.argmax())
        problem = f"has a singularity margin of {margin[row]:.3g}" if margin[row] >= 0 else "is out of reach"
        raise LimitError(f"{where(row)} {problem}; keep the margin above {least:g} (control.min_margin)")


def check_target(rig: Rig, q: np.ndarray) -> None:
    check_positions(rig, q[None], lambda _: "the target", pad=2 * MARGIN_PAD)


def slowdown(rig: Rig, trajectory: Curve) -> float:
    """The factor by which time must be stretched for the speeds and accelerations to fit; below 1 if they do."""
    _, qd, qdd = trajectory.sample(trajectory.turning_times())
    speed = np.abs(qd).max(axis=0) / [drive.max_speed for drive in rig.drives]
    acceleration = np.abs(qdd).max(axis=0) / [drive.max_acceleration for drive in rig.drives]
    return float(max(speed.max(), np.sqrt(acceleration.max())))


def check_trajectory(rig: Rig, trajectory: Curve, torque: bool) -> None:
    """Refuse a trajectory that breaks a limit anywhere, between its rows too."""
    if trajectory.drives != len(rig.drives):
        raise LimitError(f"{trajectory.source} moves {trajectory.drives} drives, but the rig has {len(rig.drives)}")
    times = trajectory.turning_times()
    _, qd, qdd = trajectory.sample(times)
    for rates, key, per in ((qd, "max_speed", "/s"), (qdd, "max_acceleration", "/s²")):
        for i, (column, drive, joint) in enumerate(zip(np.abs(rates).T, rig.drives, rig.mechanism.inputs, strict=True)):
            if column[row := int(column.argmax())] > getattr(drive, key) * ROUNDING:
                remedy = (
                    trajectory._noise_remedy(times[row], i) or f"smooth it, or {_slow_down(rig, trajectory, torque)}"
                )
                raise LimitError(
                    f"{trajectory._where(times[row])} needs {joint.show(column[row], per)} of drive {joint.name}, "
                    f"over its {key} of {joint.show(getattr(drive, key), per)}; {remedy}"
                )
    times = _close_times(rig, trajectory)
    states = trajectory.sample(times)
    check_positions(rig, states.position, lambda row: trajectory._where(times[row]))
    share = _share(rig, trajectory)
    if torque and (uses := torque_use(rig, states, share=share)).max() > _SAMPLING_ERROR:
        row = int(uses.max(axis=1).argmax())
        remedy = trajectory._noise_remedy(times[row], int(uses[row].argmax())) or _slow_down(rig, trajectory, torque)
        raise LimitError(
            f"{trajectory._where(times[row])} {needs(rig, uses[row], share)} at that speed, and {share:.0%} is allowed "
            f"(control.torque_reserve); {remedy}"
        )


def _share(rig: Rig, trajectory: Curve) -> float:
    """Of the torque. A caller who has fitted a trajectory to more than the rig allows has chosen so."""
    return max(rig.control.torque_share, trajectory._torque_share)


def _slow_down(rig: Rig, trajectory: Curve, torque: bool) -> str:
    """Advice that satisfies every limit at once. Raises `LimitError` if no slowing gives enough torque."""
    factor = max(slowdown(rig, trajectory), 1.0)
    if torque:
        factor = torque_slowdown(rig, trajectory, factor, _share(rig, trajectory), REMEDY)
    return f"make it {np.ceil(100 * factor) / 100:g} times slower"


def torque_slowdown(rig: Rig, trajectory: Curve, factor: float, share: float, remedy: str) -> float:
    """The least factor, from `factor` up, with which the trajectory keeps this share of the torque."""
    times = _close_times(rig, trajectory)
    states = trajectory.sample(times)
    return least_slowdown(rig, states, lambda row: trajectory._where(times[row]), factor, share, remedy)


def _close_times(rig: Rig, trajectory: Curve) -> np.ndarray:
    """The turning times, and enough between them to find the least margin and each load."""
    times, count = trajectory.turning_times(), len(rig.drives)
    spacing = np.array(torque_limits(rig, rig.control.torque_share).spacing[:count])
    steps = np.minimum([limits.stride for limits in drive_limits(rig)[:count]], spacing) / 4
    strides = np.abs(np.diff(trajectory.sample(times).position, axis=0)) / steps
    travelled = np.concatenate([[0], np.cumsum(strides.max(axis=1))])
    between = np.interp(np.linspace(0, travelled[-1], int(min(travelled[-1], _MOST_SAMPLES))), travelled, times)
    evenly = np.linspace(trajectory.start, trajectory.end, _LEAST_SAMPLES)
    return np.unique(np.concatenate([times, between, evenly]))
