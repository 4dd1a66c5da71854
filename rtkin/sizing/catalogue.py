"""Catalogues of motors or gears, read from a CSV file or a workbook in datasheet units."""

import difflib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pydantic

from rtkin.errors import FileError, InputError
from rtkin.files.tables import Table
from rtkin.files.text import PathLike
from rtkin.rig import Gear, Motor
from rtkin.units import Unit, is_unit

BUILT_IN = Path(__file__).with_name("motors.csv")
MAX_ROWS = 1000
"""Every motor may be tried with every gear. This limit keeps that search to a few seconds."""
_BLANKS = ("", "-", "–", "—", "?", "n/a", "na", "unknown")
_SUMMARY = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|average|mean|summe|gesamt|totale|totaal) ?:?", re.IGNORECASE)
"""Matches the name of a total or an average that a spreadsheet has under its list. Such a row is skipped."""
_TORQUE, _SPEED, _INERTIA, _TIME = Unit("N*m"), Unit("rad/s", "rpm"), Unit("kg*m^2"), Unit("s")
_Reader = Callable[[Table, str], list[Any]]
_Item = TypeVar("_Item", Motor, Gear)


def _nan_to_none(values: Any) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _numbers_in(unit: Unit) -> _Reader:
    return lambda table, name: _nan_to_none(table.numbers(name, unit, _BLANKS))


def _ratios(table: Table, name: str) -> list[float | None]:
    return _nan_to_none(table.ratios(name, _BLANKS))


def _fractions(table: Table, name: str) -> list[float | None]:
    """Reads 0.9, 90%, or 90 under a header with [%]."""
    in_percent = any("%" in table.headers[index] for index in table.indices(name))
    if not in_percent and any("%" in cell for cell in table.texts(name)):
        return _cells(lambda cell: Unit("percent").parse(cell) / 100)(table, name)
    values = table.numbers(name, Unit("percent") if in_percent else None, _BLANKS)
    return _nan_to_none(values / 100 if in_percent else values)


def _cells(parse: Callable[[str], Any]) -> _Reader:
    def read(table: Table, name: str) -> list[Any]:
        values = []
        for row, cell in enumerate(table.texts(name)):
            try:
                values.append(None if cell.lower() in _BLANKS else parse(cell))
            except InputError as error:
                raise table.error(row, f"{name}: {error}") from None
        return values

    return read


def _flag(cell: str) -> bool:
    if cell.lower() not in ("yes", "true", "1", "no", "false", "0"):
        raise InputError(f"{cell!r:.40} is neither yes nor no")
    return cell.lower() in ("yes", "true", "1")


def _curve(cell: str) -> Any:
    points = [point.split(":") for point in cell.split("|")]
    try:
        return Motor.model_validate({"torque_speed": points}).torque_speed
    except pydantic.ValidationError:
        raise InputError(
            f"{cell!r:.60} is not a curve; write points with rising speeds, as in 0 rpm: 1.9 Nm | 3000 rpm: 0.6 Nm"
        ) from None


class _Layout(NamedTuple):
    """The columns of a catalogue of motors, or of gears."""

    noun: str
    names: tuple[str, ...]
    example: str
    columns: Mapping[str, tuple[Any, ...]]
    """For each rating: its reader, and then the other names that datasheets use for it."""
    substitutes: Mapping[str, tuple[str, ...]]
    """Columns that are read only if the rating has no column of its own."""


_NOT_SPELL_CHECKED = {"rated_speed", "max_speed", "max_inertia_ratio", "rated_ambient", "frame", "source"}
_NOT_SPELL_CHECKED |= {
    "torque_speed",
    "continuous_torque_speed",
    "winding_thermal_resistance",
    "housing_thermal_resistance",
}
"""A header that only resembles one of these is more likely another column than a misspelling, and is ignored."""
_TEXTS = {"frame": (_cells(str), "frame_size"), "source": (_cells(str),)}
_MOTORS = _Layout(
    "motor",
    ("name", "model", "motor"),
    "name,rated_torque [mNm],stall_torque [mNm],no_load_speed [rpm]",
    {
        "peak_torque": (_numbers_in(_TORQUE), "max_torque", "maximum_torque"),
        "rated_torque": (
            _numbers_in(_TORQUE),
            "nominal_torque",
            "continuous_torque",
            "max_continuous_torque",
            "cont_torque",
        ),
        "stall_torque": (_numbers_in(_TORQUE),),
        "no_load_speed": (_numbers_in(_SPEED),),
        "rated_speed": (_numbers_in(_SPEED), "nominal_speed"),
        "max_speed": (_numbers_in(_SPEED), "maximum_speed"),
        "torque_speed": (_cells(_curve),),
        "continuous_torque_speed": (_cells(_curve),),
        "rotor_inertia": (_numbers_in(_INERTIA), "inertia", "moment_of_inertia", "rotor_moment_of_inertia"),
        "max_inertia_ratio": (_ratios,),
        "torque_constant": (_numbers_in(Unit("N*m/A")), "kt"),
        "resistance": (_numbers_in(Unit("ohm")), "terminal_resistance"),
        "voltage": (_numbers_in(Unit("V")), "nominal_voltage", "rated_voltage"),
        "max_temperature": (_numbers_in(Unit("degC")), "max_winding_temperature"),
        "rated_ambient": (_numbers_in(Unit("degC")),),
        "thermal_time_constant": (_numbers_in(_TIME), "thermal_time_constant_motor", "housing_time_constant"),
        "winding_time_constant": (_numbers_in(_TIME), "thermal_time_constant_winding"),
        "winding_thermal_resistance": (_numbers_in(Unit("K/W")), "thermal_resistance_winding_housing"),
        "housing_thermal_resistance": (_numbers_in(Unit("K/W")), "thermal_resistance_housing_ambient"),
        **_TEXTS,
    },
    {
        "no_load_speed": ("max_speed", "maximum_speed"),
        "torque_constant": ("speed_constant", "kv", "back_emf_constant", "ke"),
    },
)
_GEARS = _Layout(
    "gear",
    ("name", "model", "gear", "gearhead", "gearbox"),
    "name,ratio,efficiency [%],rated_torque [Nm],peak_torque [Nm],max_speed [rpm]",
    {
        "ratio": (_ratios, "reduction", "gear_ratio", "reduction_ratio"),
        "efficiency": (_fractions, "max_efficiency"),
        "reverse_efficiency": (_fractions, "back_drive_efficiency"),
        "self_locking": (_cells(_flag),),
        "rated_torque": (_numbers_in(_TORQUE), "nominal_torque", "continuous_torque", "max_continuous_torque"),
        "peak_torque": (_numbers_in(_TORQUE), "max_torque", "intermittent_torque", "max_intermittent_torque"),
        "max_speed": (_numbers_in(_SPEED), "max_input_speed"),
        "rated_speed": (_numbers_in(_SPEED), "nominal_speed", "rated_input_speed", "nominal_input_speed"),
        "inertia": (_numbers_in(_INERTIA), "mass_inertia", "moment_of_inertia"),
        **_TEXTS,
    },
    {},
)


class Catalogue(dict[str, _Item]):
    """Motors or gears by name."""

    notes: tuple[str, ...] = ()
    """Which columns of the file were ignored, and which were used in place of a missing rating."""


def load_catalogue(path: PathLike | None = None) -> Catalogue[Motor]:
    """Read a catalogue of motors.

    Args:
        path: A CSV or .xlsx file with up to 1,000 motors, and with units in its headers. An empty cell is an unknown
            rating. None gives the built-in catalogue.

    Returns:
        A dict of the motors by name, with ratings in SI units. Its `notes` name the columns that were ignored.

    Raises:
        FileError: The file cannot be read, or a rating is invalid. The message names the row or the column.
    """
    table, motors = _open(path or BUILT_IN, _MOTORS), Catalogue[Motor]()
    for row, name, ratings in _rows(table, _MOTORS):
        rated = ratings.get("rated_torque", 0.0)
        if rated >= ratings.get("stall_torque", math.inf) or rated > ratings.get("peak_torque", math.inf):
            raise table.error(row, "rated_torque reaches the stall or peak torque; give the continuous rating, or none")
        if (
            ratings.get("no_load_speed", 0) == ratings.get("max_speed")
            and {"voltage", "torque_constant"} <= ratings.keys()
        ):
            # The mechanical speed limit was used as the no-load speed, but the voltage may be too low to reach it.
            ratings["no_load_speed"] = min(ratings["max_speed"], ratings["voltage"] / ratings["torque_constant"])
        motors[name] = _checked(table, row, Motor.model_construct(None, **ratings))
    motors.notes = _notes(table)
    return motors


def load_gears(path: PathLike) -> Catalogue[Gear]:
    """Read a catalogue of gears.

    Args:
        path: A CSV or .xlsx file with up to 1,000 gears, and with units in its headers. Each gear needs a ratio, an
            efficiency, and a rated or a peak torque.

    Returns:
        A dict of the gears by name, with ratings in SI units. Its `notes` name the columns that were ignored.

    Raises:
        FileError: The file cannot be read, or a rating is missing or invalid. The message names the row or the column.
    """
    table, gears = _open(path, _GEARS), Catalogue[Gear]()
    for row, name, ratings in _rows(table, _GEARS):
        if not ({"ratio", "efficiency"} <= ratings.keys() and {"rated_torque", "peak_torque"} & ratings.keys()):
            raise table.error(row, f"{name[:40]!r} needs a ratio, an efficiency, and a rated_torque or a peak_torque")
        if max(ratings["efficiency"], ratings.get("reverse_efficiency", 0)) > 1:
            raise table.error(row, "an efficiency is over 1; write 0.9, or name the column 'efficiency [%]'")
        gears[name] = _checked(table, row, Gear.model_construct(None, **ratings))
    gears.notes = _notes(table)
    return gears


def _open(path: PathLike, layout: _Layout) -> Table:
    table = Table(path, layout.names, layout.example)
    if len(table.rows) > MAX_ROWS:
        raise FileError(f"{path}: there are {len(table.rows):,} {layout.noun}s, over {MAX_ROWS:,}; split the file")
    return table


def _rows(table: Table, layout: _Layout) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Each row's index, its name, and the ratings that it gives in SI."""
    key, taken = next((key for key in layout.names if _has(table, key)), layout.names[0]), set()
    table.keep(row for row, name in enumerate(table.texts(key)) if not _SUMMARY.fullmatch(name))
    if not table.rows:
        raise FileError(f"{table.path}: there are no {layout.noun}s under the header; add a row for each")
    columns = _columns(table, layout)
    for row, name in enumerate(table.texts(key)):
        if not name or name in taken:
            raise table.error(row, f"the name {name[:40]!r} is empty or taken; each {layout.noun} needs a unique name")
        taken.add(name)
        ratings = {rating: values[row] for rating, values in columns.items() if values[row] is not None}
        if not ratings.keys() - _TEXTS.keys():
            raise table.error(row, f"{name[:40]!r} has no ratings; add them, or remove the row")
        for rating, value in ratings.items():
            if isinstance(value, float) and not 0 < value < 1e9:
                raise table.error(
                    row, f"{rating} is {value:g} in SI units; make it positive and below 1e9, or leave it empty"
                )
        yield row, name, ratings


def _checked(table: Table, row: int, item: _Item) -> _Item:
    try:
        item.check_consistency()
    except InputError as error:
        raise table.error(row, str(error)) from None
    return item


def _notes(table: Table) -> tuple[str, ...]:
    if ignored := table.unread():
        table.notes.append(f"these columns are ignored: {', '.join(map(repr, ignored))[:1000]}")
    return tuple(f"{Path(table.path).name}: {note}" for note in table.notes)


def _has(table: Table, name: str) -> bool:
    """Whether the table has this column. "Inertia ratio" begins with "inertia", but is a different column."""
    suffixes = (re.sub(r"[\s_-]", " ", table.headers[index])[len(name) :].split() for index in table.indices(name))
    return any(not suffix or not suffix[0].isalpha() or len(suffix[0]) < 4 or is_unit(suffix[0]) for suffix in suffixes)


def _columns(table: Table, layout: _Layout) -> dict[str, list[Any]]:
    headers = {name: rating for rating, (_, *others) in layout.columns.items() for name in (rating, *others)}
    columns: dict[str, list[Any]] = {}
    for name, rating in headers.items():
        if _has(table, name):
            if rating in columns:
                raise FileError(f"{table.path}: two columns give {rating}; keep one")
            columns[rating] = layout.columns[rating][0](table, name)
    for rating, names in layout.substitutes.items():
        if rating not in columns and (name := next((name for name in names if _has(table, name)), "")):
            columns[rating] = layout.columns[rating][0](table, name)
            table.notes.append(f"{table.headers[table.indices(name)[0]]!r} is used for {rating}")
    absent = [name for name, rating in headers.items() if rating not in columns and rating not in _NOT_SPELL_CHECKED]
    for header in table.unread():
        words = re.sub(r"[\s-]+", "_", re.split(r"\s*[\[(]", header.lower())[0])
        if words not in headers and (near := difflib.get_close_matches(words, absent, 1, 0.85)):
            raise FileError(f"{table.path}: the column {header[:40]!r} is unknown; did you mean {near[0]!r}?")
    if not columns.keys() - _TEXTS.keys():
        some = ", ".join(list(layout.columns)[:8])
        raise table.file_error(f"no column gives a rating; add columns such as {some}, with units", True)
    return columns
