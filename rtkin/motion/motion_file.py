"""Reading a motion file: rows of a time with the drive positions, an output, an orientation or a pose."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtkin.errors import FileError, InputError, KinematicError
from rtkin.files.tables import Table
from rtkin.files.text import PathLike
from rtkin.files.ticks import replay_range
from rtkin.files.times import TIME_COLUMNS, read_times
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import Coordinate
from rtkin.rig import Rig

from . import wraps
from .coordinates import EULER, POSITION, Space, euler_angles
from .curve import MAX_DURATION
from .laws import Law, parse_law
from .limits import check_positions

SHORTEST_STEP = 1e-6
SAMPLED_STEP = 0.125
"""Seconds. It includes logs at 10 Hz with some jitter. Rows that a person has typed are usually farther apart."""
_SAMPLED_ROWS = 6
"""Fewer rows show too little of a curve to tell its speed at the ends."""
_QUATERNIONS = [tuple(Coordinate(prefix + axis) for axis in "wxyz") for prefix in ("q", "quat_", "quaternion_", "")]
_REFERENCE, _MEASURED = "q_ref", "q"
"""The fields of a recording that can be played from its CSV."""
Columns = Sequence[Coordinate]


@dataclass
class Rows:
    """What a motion file says, in SI."""

    path: PathLike
    lines: np.ndarray
    times: np.ndarray
    time_step: float
    """To which the times are rounded."""
    space: Space
    values: np.ndarray
    """In the coordinates of `space`."""
    q: np.ndarray
    rounding: float
    """By how much the last digit of the numbers can change a drive's position."""
    laws: list[Law | None]
    """How each row after the first is reached. It is empty if no row has a law."""
    measured: bool
    from_quaternions: bool
    notes: list[str]

    def error(self, row: int, problem: str) -> FileError:
        return FileError(f"{self.path}: row {self.lines[row]}: {problem}")


def are_samples(times: np.ndarray) -> bool:
    """Whether rows are close enough to be samples of a curve, and not waypoints."""
    return len(times) >= _SAMPLED_ROWS and bool(np.median(np.diff(times)) <= SAMPLED_STEP * (1 + 1e-9))


def read_motion(rig: Rig, path: PathLike) -> Rows:
    mechanism = rig.mechanism
    wanted = {"orientation": EULER, "pose": POSITION + EULER}.get(mechanism.output_kind, mechanism.inputs)
    example = ",".join(["time_s", *(f"{column.name}_{column.units.position.shown}" for column in wanted)])
    table = Table(path, key=TIME_COLUMNS, example=example)
    columns = _position_columns(mechanism, table, example)
    if columns in (_recorded(mechanism, _REFERENCE), _recorded(mechanism, _MEASURED)):
        _keep_replayed(table)
    table.keep(row for row in range(len(table.rows)) if not row or table.rows[row] != table.rows[row - 1])
    times, time_step = read_times(table)
    space, values, rounding = _values(mechanism, table, columns)
    kept = _rising(table, times, values)
    times, values, laws = times[kept], values[kept], _laws(table)
    _unwrap(rig, table, space, times, values, laws)
    try:
        q = values if space.kind == "drives" else mechanism.inverse_path(space.outputs(values)).reshape(len(times), -1)
    except KinematicError as error:
        raise table.error(error.index[0], error.problem) from None
    check_positions(rig, q, lambda row: f"{path}: row {table.lines[row]}: the motion")
    measured, quaternions = columns == _recorded(mechanism, _MEASURED), columns in _QUATERNIONS
    lines = np.array(table.lines)
    return Rows(path, lines, times, time_step, space, values, q, rounding, laws, measured, quaternions, table.notes)


def _rising(table: Table, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Drop each row that repeats the time and the position of the one before, and return the indices of the rest."""
    kept = np.flatnonzero(np.append(True, (np.diff(times) != 0) | np.diff(values, axis=0).any(axis=1)))
    table.keep(kept)
    times = times[kept]
    if len(times) < 2:
        raise table.error(0, "a motion needs at least two rows; add one")
    if (early := np.diff(times) < SHORTEST_STEP).any():
        row = int(early.argmax()) + 1
        raise table.error(row, f"the time {times[row]:g} s is not after {times[row - 1]:g} s; make the times rise")
    if times[-1] > MAX_DURATION:
        raise table.error(len(times) - 1, "the motion lasts over a week; check the unit of the time column")
    return kept


def _laws(table: Table) -> list[Law | None]:
    name = next((name for name in ("law", "motion_law") if name in table), "")
    laws = []
    for row, text in enumerate(table.texts(name) if name else ()):
        try:
            laws.append(parse_law(text))
        except InputError as error:
            raise table.error(row, str(error)) from None
    if laws and laws[0] and not laws[-1]:
        raise table.error(0, "a law says how its own row is reached, so the first row has none; move each law down")
    if not name:
        for index, header in enumerate(table.headers):
            with contextlib.suppress(InputError):
                if any(cells[index][:1].isalpha() and parse_law(cells[index]) for cells in table.rows[:20]):
                    table.notes.append(f"the column {header[:40]!r} is ignored; name it 'law' if it has motion laws")
    return laws[1:] if any(laws[1:]) else []


def _unwrap(
    rig: Rig, table: Table, space: Space, times: np.ndarray, values: np.ndarray, laws: Sequence[Law | None]
) -> None:
    """Make the angles in `values` continuous. Among waypoints, a drive's wrap could also be a real turn back."""
    plain = np.array([law is None for law in laws] or [True])
    for i, column in enumerate(space.coordinates):
        angles = values[:, i]
        if column.unit != "rad":
            continue
        if space.kind != "drives":  # an output's angle is reached the short way
            values[:, i] = wraps.unwrapped(angles, wraps.jumps(angles) & plain)
            continue
        found = wraps.jumps(angles) & plain
        close = found & (np.diff(times) <= SAMPLED_STEP * (1 + 1e-9)) & are_samples(times)
        continued, drive = wraps.unwrapped(angles, found), rig.drives[i]
        fits = drive.min_position <= continued.min() and continued.max() <= drive.max_position
        if not (found.any() and (fits or close.any())):
            continue
        doubtful = wraps.continuing(times, angles, found) & ~close
        row = int((doubtful if doubtful.any() else close if close.any() else found).argmax()) + 1
        step = f"{column.name} goes from {column.show(angles[row - 1])} to {column.show(angles[row])}"
        if not fits:
            raise table.error(row, f"{step}, as a wrapped angle does, but the drive's limits allow no such turn")
        if doubtful.any():
            raise table.error(
                row,
                f"{step}, as an angle does that is wrapped to one turn; write {column.show(continued[row])} and so on "
                "to keep turning, or give this row a law if the drive is to turn back",
            )
        if close.any():
            values[:, i] = wraps.unwrapped(angles, close)
            table.notes.append(f"row {table.lines[row]}: {step}, so it is taken as wrapped, and keeps turning")
        elif 1e-3 < math.tau - abs(angles[row] - angles[row - 1]) < math.tau / 6:
            table.notes.append(f"row {table.lines[row]}: {step} the long way; it is not taken as a wrapped angle")


def _recorded(mechanism: Mechanism, field: str) -> Columns:
    return tuple(Coordinate(f"{field}_{joint.name}", joint.unit) for joint in mechanism.inputs)


def _readable(table: Table, column: Coordinate, with_unit: bool = True) -> bool:
    """The unit tells a drive's q_x or x from a quaternion's."""
    with contextlib.suppress(FileError):
        table.column(column.name, column.units.position if with_unit else None)
        return True
    return False


def _position_columns(mechanism: Mechanism, table: Table, example: str) -> Columns:
    """Whichever set the file has. Of a recording's two, the reference."""
    numbered = tuple(Coordinate(f"q{i + 1}", joint.unit) for i, joint in enumerate(mechanism.inputs))
    kinds: list[Columns] = [mechanism.inputs, numbered, EULER if mechanism.orients else mechanism.outputs]
    quaternions = [kind for kind in _QUATERNIONS if all(_readable(table, column, False) for column in kind)]
    if mechanism.orients:
        for first in (0, 1):
            if all(_readable(table, Coordinate(f"q{first + i}"), False) for i in range(4)) and not quaternions:
                raise table.file_error(
                    f"q{first} to q{first + 3} look like a quaternion, but which is the scalar part? Name the columns "
                    "qw,qx,qy,qz if it is the first, or qx,qy,qz,qw if it is the last"
                )
        kinds = [kind for kind in kinds if not quaternions or any(_readable(table, column) for column in kind)]
        kinds += quaternions or _QUATERNIONS[:1]
    present = [kind for kind in kinds if all(column.name in table for column in kind)]
    present = present or [kind for kind in kinds if any(column.name in table for column in kind)]
    for recorded in (_recorded(mechanism, _REFERENCE), _recorded(mechanism, _MEASURED)):
        if any(_readable(table, column) for column in recorded):
            present = [recorded, *(kind for kind in present if any(_readable(table, column) for column in kind))]
            break
    # Drives may be called x or yaw. Of two sets, the one that explains all of the other's columns is meant.
    names = [{column.name.lower() for column in kind if column.name in table} for kind in present]
    present = [
        kind
        for i, kind in enumerate(present)
        if not any(names[i] < each for each in names) and names[i] not in names[:i]
    ]
    if mechanism.output_kind == "pose" and EULER in kinds and present == [mechanism.inputs]:
        present = present if all(column.name in table for column in mechanism.inputs) else []
    if not present and mechanism.output_kind == "pose" and any(column.name in table for column in POSITION):
        return EULER
    if not present:
        raise table.file_error(f"no column gives a position; use a header such as {example}", blame_encoding=True)
    if len({tuple(kind) for kind in present}) > 1:
        sets = " and by ".join(", ".join(column.name for column in kind) for kind in present)
        raise table.file_error(f"the position is given both by {sets}; keep one set of columns")
    return present[0]


def _keep_replayed(table: Table) -> None:
    """Of a run, the rows that a replay of its recording would play, as far as the columns tell."""
    if "phase" in table or "fault" in table:
        count = len(table.rows)
        phase = table.numbers("phase") if "phase" in table else np.ones(count)
        fault = table.numbers("fault") if "fault" in table else np.zeros(count)
        table.keep(range(count)[replay_range(phase, fault, table.path)])


def _values(mechanism: Mechanism, table: Table, kind: Columns) -> tuple[Space, np.ndarray, float]:
    """The rows in the coordinates that these columns stand for, and what their rounding can do to a drive."""
    if kind is not EULER and kind not in _QUATERNIONS:
        values, rounding = _numbers(table, kind)
        if kind is mechanism.outputs and kind is not mechanism.inputs:
            return Space("outputs", kind), values, 3 * rounding
        return Space("drives", mechanism.inputs), values, rounding

    origin = POSITION if mechanism.output_kind == "pose" else ()
    space = Space("pose" if origin else "orientation", EULER + origin)
    values = np.zeros((len(table.rows), len(space.coordinates)))
    if origin:
        values[:, 3:] = mechanism.forward(mechanism.home)[:3, 3]
    # A column may be left out, unless some other column of numbers could be a misspelling of it.
    wanted = space.coordinates if kind is EULER else origin
    given = [column for column in wanted if column.name in table]
    known = {index for name in (*TIME_COLUMNS, "law", "motion_law") for index in table.indices(name)}
    known |= {index for column in (*kind, *given) for index in table.indices(column.name)}
    others = (cells[index] for cells in table.rows[:20] for index in set(range(len(table.headers))) - known)
    given = list(wanted) if any(re.fullmatch(r"[-+−]?[\d.,]+([eE].*)?", cell) for cell in others) else given
    rounding = 0.0
    if given:
        values[:, [space.coordinates.index(column) for column in given]], rounding = _numbers(table, given)
    if kind is EULER:
        return space, values, 1.5 * rounding
    values[:, :3] = _quaternion_angles(table, kind)
    return space, values, max(1.5 * rounding, 3 * min(table.resolution(column.name) for column in kind))


def _numbers(table: Table, columns: Columns) -> tuple[np.ndarray, float]:
    values = np.column_stack([table.numbers(column.name, column.units.position) for column in columns])
    return values, min(table.resolution(column.name, column.units.position) for column in columns)


def _quaternion_angles(table: Table, kind: Columns) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    wxyz = np.column_stack([table.numbers(column.name) for column in kind])
    lengths = np.linalg.norm(wxyz, axis=1)
    if (bad := np.abs(lengths - 1) > 0.01).any():
        raise table.error(int(bad.argmax()), f"the quaternion has the length {lengths[bad][0]:.4g}; normalise it")
    return np.unwrap(euler_angles(Rotation.from_quat(wxyz, scalar_first=True).as_matrix()), axis=0)
