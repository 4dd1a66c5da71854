"""Lists of motors: a CSV in the units of their datasheets, or the built-in one."""

import difflib
import math
import re
from pathlib import Path

from rtkin.errors import FileError
from rtkin.files.tables import Table
from rtkin.files.text import PathLike
from rtkin.rig import Motor
from rtkin.units import Unit

BUILT_IN = Path(__file__).with_name("motors.csv")
MAX_MOTORS = 1000
_NAMES = ("name", "model", "motor")
_BLANKS = ("", "-", "–", "—", "?", "n/a", "na", "unknown")
_SUMMARY = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|average|mean|summe|gesamt|totale|totaal) ?:?", re.IGNORECASE)
"""The name in a row that a spreadsheet adds under a list."""
_COLUMNS = {
    "peak_torque": (Unit("N*m"), "max_torque"),
    "rated_torque": (Unit("N*m"), "nominal_torque", "continuous_torque"),
    "stall_torque": (Unit("N*m"),),
    "no_load_speed": (Unit("rad/s", "rpm"),),
    "rotor_inertia": (Unit("kg*m^2"),),
    "torque_constant": (Unit("N*m/A"),),
    "resistance": (Unit("ohm"), "terminal_resistance"),
    "voltage": (Unit("V"), "nominal_voltage"),
    "thermal_time_constant": (Unit("s"),),
    "max_temperature": (Unit("degC"),),
}
"""Each rating's unit, and the other names under which datasheets give it."""
_HEADERS = {name: rating for rating, (_, *others) in _COLUMNS.items() for name in (rating, *map(str, others))}


def load_catalogue(path: PathLike | None = None) -> dict[str, Motor]:
    """The motors in a CSV file by name, or without a path the built-in ones. An empty cell is an unknown rating."""
    table = Table(path or BUILT_IN, _NAMES, "name,rated_torque [mNm],stall_torque [mNm],no_load_speed [rpm]")
    if len(table.rows) > MAX_MOTORS:
        raise FileError(f"{table.path}: there are {len(table.rows):,} motors, over {MAX_MOTORS:,}; split the file")
    key = next(key for key in _NAMES if key in table)
    table.keep(row for row, name in enumerate(table.texts(key)) if not _SUMMARY.fullmatch(name))
    if not table.rows:
        raise FileError(f"{table.path}: there are no motors under the header; add some")
    columns = _ratings(table)
    motors: dict[str, Motor] = {}
    for row, name in enumerate(table.texts(key)):
        if not name or name in motors:
            raise table.error(row, f"the name {name[:40]!r} is empty or taken; give each motor its own")
        ratings = {rating: values[row] for rating, values in columns.items() if not math.isnan(values[row])}
        if not ratings:
            raise table.error(row, f"{name[:40]!r} has no ratings; give some, or remove the row")
        for rating, value in ratings.items():
            if not 0 < value < 1e9:
                raise table.error(row, f"{rating} is {value:g} in SI; make it positive, or leave the cell empty")
        rated = ratings.get("rated_torque", 0.0)
        if rated >= ratings.get("stall_torque", math.inf) or rated > ratings.get("peak_torque", math.inf):
            raise table.error(row, "rated_torque reaches the stall or peak torque; give the continuous rating, or none")
        motors[name] = Motor.model_construct(None, **ratings)
    return motors


def _ratings(table: Table) -> dict[str, list[float]]:
    columns: dict[str, list[float]] = {}
    for name, rating in _HEADERS.items():
        if name in table:
            if rating in columns:
                raise FileError(f"{table.path}: two columns give {rating}; keep one")
            columns[rating] = table.numbers(name, _COLUMNS[rating][0], _BLANKS).tolist()  # type: ignore[arg-type]
    absent = [name for name, rating in _HEADERS.items() if rating not in columns]
    for header in table.headers:
        words = re.sub(r"[\s-]+", "_", re.split(r"\s*[\[(]", header.lower())[0])
        if words not in _HEADERS and (near := difflib.get_close_matches(words, absent, 1, 0.85)):
            raise FileError(f"{table.path}: the column {header[:40]!r} is unknown; did you mean {near[0]!r}?")
    if not columns:
        raise FileError(f"{table.path}: no column gives a rating; use some of {', '.join(_COLUMNS)}, with units")
    return columns
