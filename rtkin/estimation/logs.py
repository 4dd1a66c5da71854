"""Positions and torques over time, from a recording or from another controller's CSV file."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError
from rtkin.files.tables import Table
from rtkin.files.text import PathLike
from rtkin.recording.reader import Recording, is_recording
from rtkin.rig import Rig
from rtkin.rig.per_drive import effort_limits, home
from rtkin.units import ANGLE, Unit

_POSITIONS = ("q_sampled_{name}", "q_{name}", "position_{name}", "{name}_position", "q{number}", "{name}")
_EFFORTS = ("torque_{name}", "{name}_torque", "tau_{name}", "torque{number}", "tau{number}", "force_{name}")
_CURRENTS = ("current_{name}", "{name}_current", "current{number}")
_SECONDS, _TORQUE = Unit("s"), Unit("N*m")
_MISSING = ("", "nan", "na", "n/a")
_LONGEST_STEP = 0.1


class Block(NamedTuple):
    """Consecutive samples at the joints. The first three have a column for each drive."""

    time: np.ndarray
    q: np.ndarray
    effort: np.ndarray
    """The mean since the sample before, or NaN."""
    base: np.ndarray
    """Rows of a time and a flattened `Base`."""


def on_still_base(rig: Rig, time: np.ndarray, q: np.ndarray, effort: np.ndarray) -> Block:
    base = np.zeros((len(time), 10))
    base[:, 0], base[:, 1:4] = time[:, 0], rig.mechanism.gravity
    return Block(time, q, effort, base)


Log = Callable[[], Iterable[Block]]
"""Gives the blocks from the start, each time that it is called."""


def open_log(rig: Rig, path: PathLike, shafts: bool) -> Log:
    if not is_recording(path):
        block = _read_table(rig, path, shafts)
        return lambda: [block]
    if shafts:
        raise FileError(f"{path}: a recording is already at the joints; leave out --shafts")
    recording = Recording(path)
    ran, given = recording.rig.mechanism, rig.mechanism
    if (type(ran), ran.inputs) != (type(given), given.inputs):
        raise FileError(f"{path}: this is a run of {ran!r:.80}, not of the mechanism in {rig.source}; give its rig")
    return lambda: _recorded_blocks(recording, np.subtract(given.gravity, ran.gravity))


def _recorded_blocks(recording: Recording, correction: np.ndarray) -> Iterator[Block]:
    """`correction` is by how much the rig's gravity has been changed since the run."""
    for run in recording.blocks(["time", "age", "q_sampled", "torque", "powered", "fault", "base_motion"]):
        age, q, torque = (run[name].reshape(len(run["time"]), -1) for name in ("age", "q_sampled", "torque"))
        sound = (run["powered"] != 0) & (run["fault"] == 0)
        base = run["base_motion"].reshape(-1, 9)
        base[:, :3] += correction
        effort = np.where(sound[:, None], torque, np.nan)
        yield Block(run["time"][:, None] - age, q, effort, np.column_stack([run["time"], base]))


def _find(table: Table, patterns: Sequence[str], unit: Unit, name: str, number: int) -> str | None:
    """The first of these columns that can be read. If all that are there are faulty, the first one's error."""
    present = [column for pattern in patterns if (column := pattern.format(name=name, number=number)) in table]
    for column in present:
        with contextlib.suppress(FileError):
            table.column(column, unit)
            return column
    if present:
        table.column(present[0], unit)
    return None


def _wraps(angles: np.ndarray) -> bool:
    """Whether they keep to one turn, to within their rounding, by jumping across it."""
    return bool(np.ptp(angles) < 1.01 * math.tau and (np.abs(np.diff(angles)) > math.pi).any())


def _positions(rig: Rig, table: Table, i: int, shafts: bool) -> np.ndarray:
    joint, drive = rig.mechanism.inputs[i], rig.drives[i]
    unit = ANGLE if shafts else joint.units.position
    if not (column := _find(table, _POSITIONS, unit, joint.name, i + 1)):
        raise FileError(
            f"{table.path}: drive {joint.name} has no position; add a column 'q_{joint.name} [{unit.shown}]'"
        )
    q = table.numbers(column, unit)
    wraps = unit is ANGLE and _wraps(q)
    q = np.unwrap(q) if wraps else q
    q = (q - drive.zero) * drive.direction / drive.reduction if shafts else q
    if shafts and wraps and drive.reduction != 1:  # as on connecting, the shaft's turn is the one nearest to home
        repeat = math.tau / drive.reduction
        q += repeat * round((home(rig)[i] - q[0]) / repeat)
    if joint.unit == "rad" and not drive.min_position <= q[0] <= drive.max_position:
        q += math.tau * round((np.clip(q[0], drive.min_position, drive.max_position) - q[0]) / math.tau)
    return q


def _efforts(rig: Rig, table: Table, i: int, shafts: bool) -> np.ndarray:
    joint, drive, constant = rig.mechanism.inputs[i], rig.drives[i], rig.motors[i].torque_constant
    unit, gain = _TORQUE if shafts else Unit(joint.units.effort), drive.direction * drive.reduction
    if column := _find(table, _EFFORTS, unit, joint.name, i + 1):
        effort = table.numbers(column, unit, _MISSING) * (gain if shafts else 1.0)
    elif column := _find(table, _CURRENTS, Unit("A"), joint.name, i + 1):
        if constant is None:
            raise FileError(f"{rig.source}: motors.{drive.motor}.torque_constant: missing; a log of currents needs it")
        effort = table.numbers(column, Unit("A"), _MISSING) * constant * gain
    else:
        raise FileError(
            f"{table.path}: drive {joint.name} has no torque; "
            f"add a column 'torque_{joint.name} [{unit.si}]' or 'current_{joint.name} [A]'"
        )
    if (excessive := np.abs(effort) > 5 * effort_limits(rig)[i]).any():
        raise table.error(int(excessive.argmax()), f"{column} is over five times the drive's limit; check its unit")
    return effort


def _read_table(rig: Rig, path: PathLike, shafts: bool) -> Block:
    inputs = rig.mechanism.inputs
    name, units = inputs[0].name, inputs[0].units
    example = f"time [s],q_{name} [{units.position.shown}],torque_{name} [{units.effort}]"
    table = Table(path, key=("time", "timestamp", "t"), example=example)
    time = table.numbers(_find(table, ("time", "timestamp"), _SECONDS, "", 0) or "t", _SECONDS)
    if (early := np.diff(time) <= 0).any():
        row = int(early.argmax()) + 1
        raise table.error(row, f"the time {time[row]:.9g} s is not after the one before it; log it with more digits")
    if len(time) < 2 or not 1e-5 <= np.median(np.diff(time)) <= _LONGEST_STEP:
        raise FileError(f"{path}: the rows must be 10 µs to {_LONGEST_STEP} s apart; check the unit of the time column")
    q = np.column_stack([_positions(rig, table, i, shafts) for i in range(len(inputs))])
    efforts = np.column_stack([_efforts(rig, table, i, shafts) for i in range(len(inputs))])
    times = np.repeat(time[:, None] - time[0], len(inputs), axis=1)
    if all(f"{field}_{joint.name}" in table for joint in inputs for field in ("q_sampled", "age")):  # from rtkin csv
        times -= np.column_stack([table.numbers(f"age_{joint.name}", _SECONDS) for joint in inputs])
    else:
        efforts[1:] = (efforts[1:] + efforts[:-1]) / 2
    if "powered" in table:
        efforts[table.numbers("powered") == 0] = np.nan
    return on_still_base(rig, times, q, efforts)


class Survey(NamedTuple):
    period: float
    speeds: np.ndarray
    resolutions: np.ndarray
    """The step of an encoder that would be as noisy as these positions are."""
    has_effort: np.ndarray


def _noise_squares(time: np.ndarray, q: np.ndarray) -> np.ndarray:
    """What a cubic through each five samples leaves over, wherever they are not all the same."""
    t, x = (np.lib.stride_tricks.sliding_window_view(values, 5) for values in (time, q))
    weights = 1 / (t[:, :, None] - t[:, None, :] + np.eye(5)).prod(axis=2)
    squares = (weights * (x - x[:, 2:3])).sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    return squares[(np.ptp(x, axis=1) > 0) & (np.ptp(t, axis=1) < 10 * np.median(np.diff(time)))]


def survey(log: Log, drives: int) -> Survey:
    """A first reading of a log, for what the smoothing has to know."""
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
    period = float(np.quantile(steps, 0.9)) if steps else _LONGEST_STEP
    return Survey(period, speeds, np.sqrt(12 * squares / np.maximum(counts, 1)), has_effort)
