"""Another controller's log of positions and torques, as a CSV file."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError
from rtkin.files.tables import Table
from rtkin.files.text import PathLike
from rtkin.files.times import TIME_COLUMNS, read_times
from rtkin.rig import Rig
from rtkin.rig.per_drive import effort_limits, home
from rtkin.units import ANGLE, Unit

_POSITIONS = ("q_sampled_{name}", "q_{name}", "position_{name}", "{name}_position", "q{number}", "{name}")
_EFFORTS = ("torque_{name}", "{name}_torque", "tau_{name}", "torque{number}", "tau{number}", "force_{name}")
_CURRENTS = ("current_{name}", "{name}_current", "current{number}")
_TORQUE = Unit("N*m")
_MISSING = ("", "nan", "na", "n/a")
LONGEST_STEP = 0.1


class CsvLog(NamedTuple):
    table: Table
    time: np.ndarray
    q: np.ndarray
    effort: np.ndarray
    """Positions and efforts are at the joints, with a column for each drive. A blank effort is NaN."""


def _find(table: Table, patterns: Sequence[str], unit: Unit, name: str, number: int) -> str | None:
    """The first of these columns that can be read. If none can, raises the error of the first that exists."""
    present = [column for pattern in patterns if (column := pattern.format(name=name, number=number)) in table]
    for column in present:
        with contextlib.suppress(FileError):
            table.column(column, unit)
            return column
    if present:
        table.column(present[0], unit)
    return None


def _wraps(angles: np.ndarray) -> bool:
    """Whether the angles are wrapped: they stay within one turn, and jump from one end of it to the other."""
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


def read_csv_log(rig: Rig, path: PathLike, shafts: bool) -> CsvLog:
    """With `shafts`, the file is as the devices report it, and each drive's ratio, direction and zero are applied."""
    inputs = rig.mechanism.inputs
    name, units = inputs[0].name, inputs[0].units
    example = f"time [s],q_{name} [{units.position.shown}],torque_{name} [{units.effort}]"
    table = Table(path, key=TIME_COLUMNS, example=example)
    time, _ = read_times(table)
    q = np.column_stack([_positions(rig, table, i, shafts) for i in range(len(inputs))])
    efforts = np.column_stack([_efforts(rig, table, i, shafts) for i in range(len(inputs))])
    if (early := np.diff(time) <= 0).any():
        row = int(early.argmax()) + 1
        raise table.error(row, f"the time {time[row]:.9g} s is not after the one before it; log it with more digits")
    if len(time) < 2 or not 1e-5 <= np.median(np.diff(time)) <= LONGEST_STEP:
        raise FileError(f"{path}: the rows must be 10 µs to {LONGEST_STEP} s apart; check the unit of the time column")
    return CsvLog(table, time, q, efforts)
