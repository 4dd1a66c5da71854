"""Positions and torques over time, from a recording or from another controller's CSV file."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError
from rtkin.files.text import PathLike
from rtkin.recording.csv_logs import LONGEST_STEP, read_csv_log
from rtkin.recording.reader import Recording, is_recording
from rtkin.rig import Rig
from rtkin.units import Unit


class Block(NamedTuple):
    """Consecutive samples at the joints. The first three have a column for each drive."""

    time: np.ndarray
    q: np.ndarray
    effort: np.ndarray
    """The mean effort since the previous sample, or NaN."""
    base: np.ndarray
    """Rows of a time and a flattened `Base`."""


def on_still_base(rig: Rig, time: np.ndarray, q: np.ndarray, effort: np.ndarray) -> Block:
    base = np.zeros((len(time), 10))
    base[:, 0], base[:, 1:4] = time[:, 0], rig.mechanism.gravity
    return Block(time, q, effort, base)


Log = Callable[[], Iterable[Block]]
"""Each call gives the blocks from the start of the log."""


def open_log(rig: Rig, path: PathLike, shafts: bool) -> Log:
    if not is_recording(path):
        block = _read_table(rig, path, shafts)
        return lambda: [block]
    if shafts:
        raise FileError(f"{path}: a recording holds values at the joints, not at the shafts; leave out --shafts")
    recording = Recording(path)
    ran, given = recording.rig.mechanism, rig.mechanism
    if (type(ran), ran.inputs) != (type(given), given.inputs):
        raise FileError(f"{path}: this is a run of {ran!r:.80}, not of the mechanism in {rig.source}; use its own rig")
    return lambda: _recorded_blocks(recording, np.subtract(given.gravity, ran.gravity))


def _recorded_blocks(recording: Recording, correction: np.ndarray) -> Iterator[Block]:
    """`correction` is the gravity of the given rig minus that of the recorded rig."""
    for run in recording.blocks(["time", "age", "q_sampled", "torque", "powered", "fault", "base_motion"]):
        age, q, torque = (run[name].reshape(len(run["time"]), -1) for name in ("age", "q_sampled", "torque"))
        is_valid = (run["powered"] != 0) & (run["fault"] == 0)
        base = run["base_motion"].reshape(-1, 9)
        base[:, :3] += correction
        effort = np.where(is_valid[:, None], torque, np.nan)
        yield Block(run["time"][:, None] - age, q, effort, np.column_stack([run["time"], base]))


def _read_table(rig: Rig, path: PathLike, shafts: bool) -> Block:
    table, time, q, efforts = read_csv_log(rig, path, shafts)
    inputs = rig.mechanism.inputs
    times = np.repeat(time[:, None], len(inputs), axis=1)
    if all(f"{field}_{joint.name}" in table for joint in inputs for field in ("q_sampled", "age")):  # from rtkin csv
        times -= np.column_stack([table.numbers(f"age_{joint.name}", Unit("s")) for joint in inputs])
    else:
        efforts[1:] = (efforts[1:] + efforts[:-1]) / 2
    if "powered" in table:
        efforts[table.numbers("powered") == 0] = np.nan
    return on_still_base(rig, times, q, efforts)


def without_lag(blocks: Iterable[Block], lag: float, longest_gap: float) -> Iterator[Block]:
    """The same samples, each with the effort that was reported `lag` seconds later. `lag` may be negative."""
    kept, sent = None, 0
    for block in blocks:
        both = Block(*map(np.concatenate, zip(kept, block, strict=True))) if kept else block
        effort = np.column_stack(
            [_shifted(time, values, lag, longest_gap) for time, values in zip(both.time.T, both.effort.T, strict=True)]
        )
        # The last samples need the next block. Some earlier ones are kept too, for a negative lag.
        time, reach = both.base[:, 0], abs(lag) + 2 * longest_gap
        ready = max(int(np.searchsorted(time, time[-1] - reach)), sent)
        yield Block(*(values[sent:ready] for values in both._replace(effort=effort)))
        first = min(int(np.searchsorted(time, time[-1] - 2 * reach)), ready)
        kept, sent = Block(*(values[first:] for values in both)), ready - first


def _shifted(time: np.ndarray, effort: np.ndarray, lag: float, longest_gap: float) -> np.ndarray:
    new = np.diff(time, prepend=-math.inf) > 1e-6
    steps = np.diff(time[new], prepend=-math.inf)
    middles = time[new] - np.minimum(steps, longest_gap) / 2
    known = np.where(steps <= longest_gap, effort[new], np.nan)
    return np.interp(middles + lag, middles, known, left=np.nan, right=np.nan)[np.cumsum(new) - 1]


class LogStatistics(NamedTuple):
    """What the smoothing must know about a log. The arrays have a value for each drive."""

    period: float
    speeds: np.ndarray
    resolutions: np.ndarray
    """The encoder step whose quantisation noise equals the noise of the positions."""
    has_effort: np.ndarray


def _noise_squares(time: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The squared residuals of a cubic fit to every five samples, except where the position is constant."""
    t, x = (np.lib.stride_tricks.sliding_window_view(values, 5) for values in (time, q))
    weights = 1 / (t[:, :, None] - t[:, None, :] + np.eye(5)).prod(axis=2)
    squares = (weights * (x - x[:, 2:3])).sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    return squares[(np.ptp(x, axis=1) > 0) & (np.ptp(t, axis=1) < 10 * np.median(np.diff(time)))]


def log_statistics(log: Log, drives: int) -> LogStatistics:
    """Read a log once, to find its sample period, top speeds and noise."""
    steps, speeds, squares, counts = [], np.zeros(drives), np.zeros(drives), np.zeros(drives)
    has_effort = np.zeros(drives, bool)
    for block in log():
        has_effort |= np.isfinite(block.effort).any(axis=0)
        for i in range(drives):
            new = np.diff(block.time[:, i], prepend=-math.inf) > 1e-6
            time, q = block.time[new, i], block.q[new, i]
            if len(time) < 16:
                continue
            steps.append(np.median(np.diff(time)))
            speeds[i] = max(speeds[i], np.quantile(np.abs(q[4:] - q[:-4]) / (time[4:] - time[:-4]), 0.995))
            if counts[i] < 20_000:
                noise = _noise_squares(time[:100_000], q[:100_000])
                noise = np.minimum(noise, np.quantile(noise, 0.99)) if len(noise) else noise
                squares[i], counts[i] = squares[i] + noise.sum(), counts[i] + len(noise)
    period = float(np.quantile(steps, 0.9)) if steps else LONGEST_STEP
    return LogStatistics(period, speeds, np.sqrt(12 * squares / np.maximum(counts, 1)), has_effort)
