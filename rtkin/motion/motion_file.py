"""Motion files: CSV rows of a time with Euler angles, a quaternion, the output or the drive positions."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError, KinematicError
from rtkin.files.tables import Table
from rtkin.files.text import PathLike
from rtkin.files.ticks import replayed
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import Coordinate
from rtkin.rig import Rig
from rtkin.units import Unit

from .limits import check_positions

_SECONDS = Unit("s")
_LOOSEST = {"rad": math.radians(0.02), "m": 2e-5}
"""However coarsely the numbers are rounded, the curve comes at least this near to each row."""
_EULER = tuple(map(Coordinate, ("roll", "pitch", "yaw")))
_QUATERNION = tuple(map(Coordinate, ("qw", "qx", "qy", "qz")))
_REFERENCE, _MEASURED = "q_ref", "q"
"""The fields of a recording that can be played from its CSV."""
_MOST_NOISE = 0.1
"""The share of a drive's max_following_error by which the curve may miss measured positions."""
Columns = Sequence[Coordinate]


class Rows(NamedTuple):
    times: np.ndarray
    q: np.ndarray
    tolerance: np.ndarray
    """How far each drive's positions may be off through the rounding of the file's numbers, or their noise."""
    lines: np.ndarray


def read_motion(rig: Rig, path: PathLike) -> Rows:
    mechanism = rig.mechanism
    wanted = _EULER if mechanism.orients else mechanism.inputs
    example = ",".join(["time_s", *(f"{column.name}_{column.units.position.shown}" for column in wanted)])
    table = Table(path, key=("time", "t"), example=example)
    columns = _position_columns(mechanism, table, example)
    if columns in (_recorded(mechanism, _REFERENCE), _recorded(mechanism, _MEASURED)):
        _keep_replayed(table)
    time = "time" if "time" in table else "t"
    times = table.numbers(time, _SECONDS)
    if len(times) < 2:
        raise table.error(0, "a motion needs at least two rows; add one")
    if (early := np.diff(times) < 1e-6).any():
        row = int(early.argmax()) + 1
        raise table.error(row, f"the time {times[row]:g} s is not after {times[row - 1]:g} s; make the times rise")
    if times[-1] - times[0] > 7 * 86_400:
        raise table.error(len(times) - 1, "the motion lasts over a week; check the unit of the time column")
    try:
        q, rounding = _drive_positions(mechanism, table, columns)
    except KinematicError as error:
        raise table.error(error.index[0], str(error).replace(f" (index {error.index[0]})", "")) from None
    q = q.reshape(len(times), -1)
    check_positions(rig, q, lambda row: f"{path}: row {table.lines[row]}: the motion")

    steps = np.diff(times)
    uneven = min(table.resolution(time, _SECONDS), np.ptp(steps))
    blur = uneven * np.abs(np.diff(q, axis=0) / steps[:, None]).max(axis=0)
    tolerance = np.minimum(rounding + blur, [_LOOSEST[joint.unit] for joint in mechanism.inputs])
    if columns == _recorded(mechanism, _MEASURED):
        # Fourth differences leave little of a motion, and make one step of an encoder 3 to 8 times as large.
        noise = np.abs(np.diff(q, 4, axis=0)).max(axis=0, initial=0) / 3
        tolerance = np.clip(noise, tolerance, [_MOST_NOISE * drive.max_following_error for drive in rig.drives])
    return Rows(times - times[0], q, tolerance, np.array(table.lines))


def _recorded(mechanism: Mechanism, field: str) -> Columns:
    return tuple(Coordinate(f"{field}_{joint.name}", joint.unit) for joint in mechanism.inputs)


def _has_any(table: Table, kind: Columns) -> bool:
    """With a fitting unit, which tells a drive's q_x from a quaternion's qx."""
    for column in kind:
        with contextlib.suppress(FileError):
            table.column(column.name, column.units.position)
            return True
    return False


def _position_columns(mechanism: Mechanism, table: Table, example: str) -> Columns:
    """Whichever set the file has. Of a recording's two, the reference."""
    numbered = tuple(Coordinate(f"q{i + 1}", joint.unit) for i, joint in enumerate(mechanism.inputs))
    kinds = [mechanism.inputs, numbered, *((_EULER, _QUATERNION) if mechanism.orients else (mechanism.outputs,))]
    present = [kind for kind in kinds if all(column.name in table for column in kind)]
    present = present or [kind for kind in kinds if any(column.name in table for column in kind)]
    for recorded in (_recorded(mechanism, _REFERENCE), _recorded(mechanism, _MEASURED)):
        if _has_any(table, recorded):
            present = [recorded, *(kind for kind in present if _has_any(table, kind))]
            break
    if not present:
        raise FileError(f"{table.path}: no column gives a position; use a header such as {example}")
    if len({tuple(kind) for kind in present}) > 1:
        names = " and by ".join(", ".join(column.name for column in kind) for kind in present)
        raise FileError(f"{table.path}: the position is given both by {names}; keep one set of columns")
    return present[0]


def _keep_replayed(table: Table) -> None:
    """Of a run, the rows that a replay of its recording would play, as far as the columns tell."""
    if "phase" in table or "fault" in table:
        count = len(table.rows)
        phase = table.numbers("phase") if "phase" in table else np.ones(count)
        fault = table.numbers("fault") if "fault" in table else np.zeros(count)
        table.keep(range(count)[replayed(phase, fault, table.path)])


def _drive_positions(mechanism: Mechanism, table: Table, kind: Columns) -> tuple[np.ndarray, float]:
    """The drive positions from this set of columns, and the step of their rounding."""
    from scipy.spatial.transform import Rotation

    if kind is _QUATERNION:
        wxyz = np.stack([table.numbers(column.name) for column in kind], axis=1)
        lengths = np.linalg.norm(wxyz, axis=1)
        if (bad := np.abs(lengths - 1) > 0.01).any():
            raise table.error(int(bad.argmax()), f"the quaternion has the length {lengths[bad][0]:.4g}; normalise it")
        rounding = 3 * min(table.resolution(column.name) for column in kind)
        return mechanism.inverse_path(Rotation.from_quat(wxyz, scalar_first=True)), rounding

    # An Euler angle may be left out, unless some other column could be a misspelling of it.
    given = [column for column in kind if column.name in table]
    given = given if kind is _EULER and sum(map(bool, table.headers)) == len(given) + 1 else list(kind)
    values = np.zeros((len(table.rows), len(kind)))
    for column in given:
        values[:, kind.index(column)] = table.numbers(column.name, column.units.position)
    rounding = min(table.resolution(column.name, column.units.position) for column in given)
    if kind is _EULER:
        return mechanism.inverse_path(Rotation.from_euler("xyz", values)), 1.5 * rounding
    if kind is mechanism.outputs and kind is not mechanism.inputs:
        return mechanism.inverse_path(values if len(kind) > 1 else values[:, 0]), 3 * rounding
    return values, rounding
