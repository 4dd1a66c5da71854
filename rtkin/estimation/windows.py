"""Smooths positions and torques with the same window function, a cubic B-spline.

The acceleration comes from the window's derivative, since ∫ w q̈ = -∫ ẇ q̇. Samples may come at any times, and at
different times for each drive. The hop is the time between two windows. Window k is centred on k hops, and extends two
hops to either side.
"""

import math
from collections.abc import Iterable
from typing import Annotated, NamedTuple

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.contract import MAX_DRIVES
from rtkin.mechanisms.dynamics import Base
from rtkin.rig import Rig

_RING_SIZE = 32
"""Windows kept for each drive. Only four are open at one time; the others wait for a drive whose samples are late."""
_SAME_TIME = 1e-6
"""In seconds. A sample this close to the previous one is a repeat, and would give a meaningless speed."""
_MAX_TRAVEL_PER_HOP = {"rad": 0.15, "m": 0.01}
"""With this travel in one hop, the loads are still nearly linear across a window."""
_MAX_HOP = 0.02
"""In seconds. It keeps a window at most 80 ms wide, so that motion of a few hertz is not smoothed away."""


class Smoothed(NamedTuple):
    """The integrals under one window. `smoothed` divides them by the weight to give means."""

    weight: float
    position: float
    speed: float
    acceleration: float
    effort: float
    effort_rate: float


class DriveWindows(Struct):
    """One drive's last sample, and its windows."""

    time: float
    position: float
    last_gap: float
    newest: int
    sums: Annotated[list[Smoothed], _RING_SIZE]


class Windows(Struct):
    hop: float
    longest_gap: float
    taken: int
    tracks: Annotated[list[DriveWindows], MAX_DRIVES]
    bases: Annotated[list[Base], _RING_SIZE]


def new_windows(rig: Rig, period: float, speeds: Iterable[float]) -> Windows:
    """For samples that are `period` apart, of drives that reach these speeds."""
    hops = [
        _MAX_TRAVEL_PER_HOP[joint.unit] / max(speed, 1e-9)
        for joint, speed in zip(rig.mechanism.inputs, speeds, strict=True)
    ]
    hop = max(min(*hops, _MAX_HOP), 2 * period)
    windows = Windows(hop=hop, longest_gap=max(hop / 2, 2.5 * period), taken=-(2**62))
    windows.data["tracks"]["time"] = windows.data["tracks"]["last_gap"] = -1e9
    return windows


@kernel
def _cubic_b_spline(hops: float) -> float:
    outer, inner = max(2.0 - abs(hops), 0.0), max(1.0 - abs(hops), 0.0)
    return (outer * outer * outer - 4.0 * inner * inner * inner) / 6.0


@routine
def add_sample(windows: Windows, drive: int, time: float, position: float, effort: float) -> None:
    """Add a sample. `effort` is the mean since the previous one. A NaN effort spreads to every window that has it."""
    track, dt = windows.tracks[drive], time - windows.tracks[drive].time
    if dt < _SAME_TIME:
        return
    start, end = track.time / windows.hop, time / windows.hop
    if dt > windows.longest_gap:
        track.last_gap, track.newest = end, math.floor(end) - 2
    else:
        middle, speed = (position + track.position) / 2.0, (position - track.position) / dt
        for k in range(math.floor(start) - 1, math.ceil(end) + 2):
            before, after = _cubic_b_spline(start - k), _cubic_b_spline(end - k)
            weight, rise = (before + after) / 2.0 * dt, after - before
            old = track.sums[k % _RING_SIZE] if k <= track.newest else Smoothed(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            track.sums[k % _RING_SIZE] = Smoothed(
                old.weight + weight,
                old.position + weight * middle,
                old.speed + weight * speed,
                old.acceleration - rise * speed,
                old.effort + weight * effort,
                old.effort_rate - rise * effort,
            )
        track.newest = math.ceil(end) + 1
    track.time, track.position = time, position


@kernel
def add_base(windows: Windows, time: float, base: Base) -> None:
    """Store the base's motion. Each window keeps the last value before its centre."""
    windows.bases[math.ceil(time / windows.hop) % _RING_SIZE] = base


@routine
def take_window(windows: Windows, drives: int) -> bool:
    """Move on to the latest window that all drives have finished. False if it is not new, or has a gap."""
    earliest = math.inf
    for i in range(drives):
        earliest = min(earliest, windows.tracks[i].time)
    k = math.floor(earliest / windows.hop) - 2
    if k <= windows.taken:
        return False
    windows.taken = k
    for i in range(drives):
        if windows.tracks[i].last_gap > k - 2 or windows.tracks[i].newest >= k + _RING_SIZE // 2:
            return False
    return True


@routine
def smoothed(windows: Windows, drive: int) -> Smoothed:
    """The means under the window that was taken last."""
    sums = windows.tracks[drive].sums[windows.taken % _RING_SIZE]
    share = 1.0 / sums.weight if sums.weight else 0.0
    return Smoothed(
        1.0,
        share * sums.position,
        share * sums.speed,
        share * sums.acceleration,
        share * sums.effort,
        share * sums.effort_rate,
    )


@kernel
def window_base(windows: Windows) -> Base:
    return windows.bases[windows.taken % _RING_SIZE]
