"""The time column of a table: numbers with a unit, ISO 8601 dates and times, or times of day."""

import datetime
import re
from decimal import Decimal
from typing import Any

import numpy as np

from rtkin.errors import FileError
from rtkin.units import Unit

from .tables import Table, decimal_step

TIME_COLUMNS = ("time", "t", "timestamp", "time_stamp", "datetime", "date_time", "elapsed_time")
_SECONDS = Unit("s")
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_LARGE = 1e6
"""Seconds. For larger times, such as Unix time, a float loses digits of the steps between rows."""


def read_times(table: Table) -> tuple[np.ndarray, float]:
    """Each row's time since the first row, and the step to which the times are rounded, in seconds."""
    errors = []
    for name in filter(table.__contains__, TIME_COLUMNS):
        for index in table.indices(name):
            if table.rows[0][index][:1].isdigit() and re.search(r":|\d-\d\d-|\d/", table.rows[0][index]):
                times = _from_text(table, index)
                return times, decimal_step(times)
        try:
            index, factor, _ = table.column(name, _SECONDS)
        except FileError as error:
            errors.append(error)
            continue
        times = table.numbers(name, _SECONDS)
        if abs(times[0]) < _LARGE:
            return times - times[0], table.resolution(name, _SECONDS)
        exact = [Decimal(row[index].replace(",", ".").replace("−", "-")) for row in table.rows]
        elapsed = np.array([float(time - exact[0]) for time in exact])
        return elapsed * factor, max(decimal_step(elapsed) * factor, float(np.spacing(abs(times[0]))))
    raise errors[0]


def _from_text(table: Table, index: int) -> np.ndarray:
    times = np.empty(len(table.rows))
    first: Any = None
    for row, cells in enumerate(table.rows):
        try:
            moment = _moment(cells[index])
            first = moment if first is None else first
            times[row] = (moment - first).total_seconds()
        except (ValueError, TypeError):
            raise table.error(
                row,
                f"{table.headers[index]}: {cells[index][:40]!r} cannot be read as a time; write every row "
                "in the same form, such as 2026-03-01T12:00:00.25Z or 12:00:00.25, or as a number of seconds",
            ) from None
    return times


def _moment(text: str) -> datetime.datetime | datetime.timedelta:
    if clock := _CLOCK.fullmatch(text):
        return datetime.timedelta(hours=int(clock[1]), minutes=int(clock[2]), seconds=float(clock[3].replace(",", ".")))
    text = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text)
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", text)  # with dots, the day always comes first
    return datetime.datetime.fromisoformat(re.sub(r" ?(UTC|z)$", "Z", text))
