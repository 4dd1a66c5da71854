"""Any mechanism in motion, from its `outline()` and `joints()`, as the data that the page's script plays."""

import base64
import math
from typing import Any

import numpy as np

from rtkin.mechanisms.mechanism import Mechanism
from rtkin.recording.reader import Recording
from rtkin.sizing import Sizing, WorstCase
from rtkin.sizing.worst_case import tilted_positions

from .scene import reachable, scene

_FRAMES = 300
_LONGEST = 15.0
"""Seconds. With 300 frames that is 20 a second, and the page stays small."""
_LONGEST_STEP = {"rad": 0.15, "m": 0.01}
"""Between two frames. The page interpolates, which is inaccurate over larger steps."""
_FASTEST = {"rad": 2 * math.tau, "m": 1.0}
"""A faster drive is shown in slow motion."""
_FULL_SCALE = 32_000
"""Coordinates are stored as 16-bit integers."""
Film = dict[str, Any]


def frame_times(mechanism: Mechanism, start: float, end: float, around: float, speeds: np.ndarray) -> np.ndarray:
    """The frames' times: the longest interval around `around` that can be animated smoothly."""
    steps = speeds / [_LONGEST_STEP[joint.unit] for joint in mechanism.inputs]
    length = min(end - start, _LONGEST, _FRAMES / max(steps.max(), 1e-9))
    first = min(max(around - length / 2, start), end - length)
    return np.linspace(first, first + length, _FRAMES)


def times_around_peak(sizing: Sizing) -> np.ndarray:
    """Around the peak torque of the drive that is nearest to its limit."""
    drives, rig = sizing.drives.values(), sizing.rig
    times = np.concatenate([trace.time for drive in drives for trace in drive.traces.values()])
    speeds = np.array([drive.peak_speed for drive in drives]) / [drive.reduction for drive in rig.drives]
    peak = max(drives, key=lambda drive: drive.checks["peak_torque"].usage).peak_time
    return frame_times(rig.mechanism, times.min(), times.max(), peak, speeds)


def recorded_positions(recording: Recording, field: str, times: np.ndarray) -> np.ndarray:
    parts = []
    for block in recording.blocks(["time", field]):
        if block["time"][-1] >= times[0]:
            parts.append(np.column_stack([block["time"], block[field]]))
        if block["time"][-1] >= times[-1]:
            break
    time, *columns = np.vstack(parts).T
    return np.column_stack([np.interp(times, time, column) for column in columns])


def worst_case_film(mechanism: Mechanism, case: WorstCase) -> Film | None:
    phase = np.linspace(0, math.tau, _FRAMES // 2)
    q = tilted_positions(case, mechanism, np.ones(len(phase)), phase, np.sin(2 * phase))
    return film(mechanism, phase, q, caption="the rim of the workspace")


def film(mechanism: Mechanism, times: np.ndarray, q: np.ndarray, caption: str = "") -> Film | None:
    """`times` are evenly spaced. None if the mechanism has no outline, or cannot take these positions."""
    from scipy.spatial.transform import Rotation

    known = np.flatnonzero(reachable(mechanism, q))
    if not (len(known) and times[-1] > times[0]):
        return None
    q = q[known[np.searchsorted(known, np.arange(len(q))).clip(max=len(known) - 1)]]
    if (posed := scene(mechanism, q)) is None:
        return None
    step = max(np.abs(posed.origins).max(), 1.0) / _FULL_SCALE
    turns = np.stack([_continuous(Rotation.from_matrix(rotations).as_quat()) for rotations in posed.rotations])
    words = np.concatenate([turns * _FULL_SCALE, posed.origins / step], axis=2).round().astype("<i2")
    speeds = np.abs(np.diff(q, axis=0)).max(axis=0) / (times[1] - times[0])
    return {
        **posed.shapes,
        "poses": base64.b64encode(words.tobytes()).decode(),
        "step": step,
        "frames": len(q),
        "start": times[0],
        "end": times[-1],
        "slowed": max(math.ceil((speeds / [_FASTEST[joint.unit] for joint in mechanism.inputs]).max()), 1),
        "caption": caption,
    }


def _continuous(quaternions: np.ndarray) -> np.ndarray:
    """Signs are chosen so that consecutive ones can be interpolated."""
    flips = np.where((quaternions[1:] * quaternions[:-1]).sum(axis=1) < 0, -1, 1)
    return quaternions * np.cumprod([1, *flips])[:, None]
