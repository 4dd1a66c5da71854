"""Tables in CSV files and workbooks, as people and spreadsheets save them, with units in the column headers."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError, InputError
from rtkin.units import Unit, conversion, is_speed_constant, is_unit, parse_ratio

from .text import PathLike, decode, read_bytes
from .workbooks import is_workbook, read_sheets

MAX_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000
"""The whole table is held in memory as text, so its size is limited."""
_TITLE_LINES = 50
"""The header must be within this many lines, so that a wrong file is refused quickly."""
_DELIMITERS = ",;\t|"
_NUMBER_CELL = re.compile(r'(^|[,;\t|])[ "]*[-+]?[\d.]+[ "]*($|[,;\t|])')
_SPACED_NUMBER = re.compile(r"^\s*[-+]?[\d.][^\s]*\s")
_SPACED_HEADER = re.compile(r'"[^"]*"|[^\s\[(#]+(?:\s*[\[(][^\])]*[\])])?')
_SPREADSHEET_ERROR = re.compile(r"#([^\W\d][^\s!?]{1,14}[!?]|N/A|NV|N/D|N/B|#{2,})")
"""A spreadsheet's error value, such as #DIV/0! or #N/A in any language, or the ### of a narrow column."""
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_BLANK = " \t\xa0\u200b\u202f\u3000\ufeff"


def _unit_after(name: str, header: str) -> str | None:
    """The unit in a header for `name`, such as "yaw_deg" or "Yaw [deg]": "" if it has none, None if no match."""
    words = r"[\s_-]*".join(map(re.escape, name.split("_")))
    match = re.fullmatch(rf"{words}(?:[\s_]*[\[(](.*)[\])]|[\s_/]+(.+))?", header, re.IGNORECASE)
    return (match[1] or match[2] or "").strip() if match else None


def _conversion(unit: str, si: str) -> tuple[float, float]:
    si = "rad/s/V" if is_speed_constant(unit, si) else si
    plain = re.sub(r"_per_|_(?=s(\^?\d)?$)", "/", unit, flags=re.IGNORECASE).replace("_", "*")
    try:
        return conversion(plain, si)
    except InputError:
        capitals = r"n(?=m?\b)|\ba\b" if "N" in si else r"[av]$" if si in ("A", "V") else r"(?<=°)c"
        with contextlib.suppress(InputError):
            return conversion(re.sub(capitals, lambda letter: letter[0].upper(), plain.lower()), si)
        raise


def _is_comment(cells: Sequence[str]) -> bool:
    """A spreadsheet's error value also begins with #, but its row must not be skipped."""
    first = cells[0].strip(_BLANK) if cells else ""
    return first.startswith("#") and not (len(cells) > 1 and _SPREADSHEET_ERROR.fullmatch(first))


def decimal_step(values: np.ndarray) -> float:
    """The largest power of ten, from 1 down to 1e-9, to which all of the values have been rounded."""
    for decimals in range(10):
        if np.abs(values.round(decimals) - values).max() < 1e-12 + 1e-15 * np.abs(values).max():
            break
    return 10.0**-decimals


class _Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]
    rest: io.StringIO
    """The text, positioned after the header."""


def _find_header(text: str, key: Sequence[str]) -> _Header | None:
    """Find the last line before the numbers that names a key, since a title may also mention one.

    A space is tried as the delimiter only if no other one works.
    """
    for delimiters, numbers in ((_DELIMITERS, _NUMBER_CELL), (" ", _SPACED_NUMBER)):
        lines, found, position = io.StringIO(text), None, 0
        for number, line in enumerate(itertools.islice(iter(lines.readline, ""), _TITLE_LINES), start=1):
            line = line[:10_000]
            if found and numbers.search(line):
                break
            for delimiter in sorted(delimiters, key=line.count, reverse=True):
                if delimiter == " ":
                    cells = [cell.strip('"') for cell in _SPACED_HEADER.findall(line)]
                else:
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                cells = [cell.strip(_BLANK).lstrip("# ") for cell in cells]
                named = any(_unit_after(name, cell) is not None for name in key for cell in cells)
                if named and sum(map(bool, cells)) > 1:
                    found, position = _Header(number, delimiter, cells, lines), lines.tell()
                    break
        if found:
            lines.seek(position)
            return found
    return None


class Table:
    """The rows under the first line that names one of the `key` columns.

    Title lines, blank rows and lines that start with # are skipped. The delimiter may be a comma, a semicolon,
    a tab, a bar or spaces, and numbers may have a decimal comma. Letter case does not matter in a column's name.
    The units may stand in a row of their own under the names.
    """

    def __init__(self, path: PathLike, key: Sequence[str], example: str) -> None:
        self.path = path
        self.notes: list[str] = []
        """What the user should know about how the file was read."""
        self._not_unicode = 0
        self._read: set[int] = set()
        first, self._delimiter, self.headers, text = self._open(key, example)
        lines = (" ".join(line.split()) + "\n" for line in text) if self._delimiter == " " else text
        self.rows: list[list[str]] = []
        self.lines: list[int] = []
        """The line of the file on which each row stands."""
        # A quote in a comment must not open a cell.
        plain = (line.replace('"', "") if _is_comment(line.split(self._delimiter)) else line for line in lines)
        reader, line = csv.reader(plain, delimiter=self._delimiter, skipinitialspace=True), first + 1
        try:
            for row in reader:
                if first + reader.line_num > line:
                    self._check_quotes(row, line)
                self._add([cell.strip(_BLANK) for cell in row], line)
                line = first + reader.line_num + 1
        except csv.Error as error:
            raise FileError(f"{path}: row {line}: {error}; check its quotes") from None
        self._take_units_row()
        if not self.rows:
            raise FileError(f"{path}: there are no rows under the header; add some")
        self._decimal_mark = ""

    def _open(self, key: Sequence[str], example: str) -> _Header:
        data = read_bytes(self.path, MAX_BYTES)
        if is_workbook(data):
            sheets = read_sheets(data, self.path)
        else:
            text, self._not_unicode = decode(data, self.path)
            sheets = {"": text}
        headers = {name: header for name, text in sheets.items() if (header := _find_header(text, key))}
        if not headers:
            problem = f"no header row has the column {key[0]!r}; start with a row such as {example}"
            raise self.file_error(problem, blame_encoding=True)
        first, *others = headers
        if others:
            self.notes.append(f"only the sheet {first!r} is read, not {', '.join(map(repr, others))[:200]}")
        return headers[first]

    def file_error(self, problem: str, blame_encoding: bool = False) -> FileError:
        """Make an error that names the file, and also its encoding if the quoted text may have been misread."""
        if self._not_unicode and (blame_encoding or not problem.isascii()):
            problem = (
                f"line {self._not_unicode} is not valid UTF-8; save the file with the UTF-8 encoding. "
                f"Read as Windows-1252, it gives: {problem.partition(';')[0]}"
            )
        return FileError(f"{self.path}: {problem}")

    def _check_quotes(self, row: list[str], line: int) -> None:
        """A cell may have several lines. But if one of them looks like a row, a quote was not closed."""
        swallowed = (text for cell in row for text in cell.split("\n")[1:])
        if any(self._delimiter in text and _NUMBER_CELL.search(text) for text in swallowed):
            raise FileError(f"{self.path}: row {line}: a quote includes the rows below it; close or remove it")

    def _take_units_row(self) -> None:
        cells = [cell.strip("[]() ") for cell in self.rows[0]] if self.rows else []
        units = [(index, cell) for index, cell in enumerate(cells) if cell not in ("", "-")]
        if units and all(not cell[0].isdigit() and is_unit(cell) for _, cell in units):
            for index, unit in units:
                if not re.search(rf"[\s_\[(/]{re.escape(unit)}[\])]?$", self.headers[index]):
                    self.headers[index] += f" [{unit}]"
            del self.rows[0], self.lines[0]

    def _add(self, row: list[str], line: int) -> None:
        if not any(row) or _is_comment(row):
            return
        if any(row[len(self.headers) :]):
            raise FileError(
                f"{self.path}: row {line} has {len(row)} cells under {len(self.headers)} headers; "
                "remove the extra ones, or separate the cells with semicolons if the numbers have decimal commas"
            )
        if self._delimiter == " " and len(row) < len(self.headers):
            raise self.file_error(
                f"row {line} has {len(row)} cells under {len(self.headers)} headers; "
                "write - in each empty cell, or separate the cells with commas"
            )
        if len(self.rows) == MAX_ROWS:
            raise FileError(f"{self.path}: there are more than {MAX_ROWS:,} rows; remove some, or split the file")
        self.rows.append(row + [""] * (len(self.headers) - len(row)))
        self.lines.append(line)

    def __contains__(self, name: str) -> bool:
        return bool(self.indices(name))

    def indices(self, name: str) -> list[int]:
        """The columns whose header is this name, with or without a unit after it."""
        return [index for index, header in enumerate(self.headers) if _unit_after(name, header) is not None]

    def unread(self) -> list[str]:
        """The headers of the columns that have not been read."""
        return [header for index, header in enumerate(self.headers) if header and index not in self._read]

    def keep(self, rows: Iterable[int]) -> None:
        """Keep only the rows with these indices."""
        kept = list(rows)
        self.rows, self.lines = [self.rows[row] for row in kept], [self.lines[row] for row in kept]

    def error(self, row: int, problem: str) -> FileError:
        return self.file_error(f"row {self.lines[row]}: {problem}")

    def column(self, name: str, unit: Unit | None = None) -> tuple[int, float, float]:
        """A column's index, and the factor and offset that take its numbers to SI."""
        found, problem = [], f"there is no {name!r} column among {', '.join(self.headers)[:200]}; add one"
        for index, header in enumerate(self.headers):
            written = _unit_after(name, header)
            if written is None or (written not in ("", "-") and unit is None):
                continue
            if unit and not written:
                problem = f"the column {header!r} has no unit; name it '{name} [{unit.shown or unit.si}]'"
                continue
            try:
                found.append((index, *(_conversion(written, unit.si) if unit else (1.0, 0.0))))
            except InputError as error:
                problem = f"column {header!r}: {error}"
        if len(found) > 1:
            problem = f"{' and '.join(repr(self.headers[i]) for i, _, _ in found)} both give {name}; keep one"
        if len(found) != 1:
            raise self.file_error(problem)
        return found[0]

    def texts(self, name: str) -> list[str]:
        index, _, _ = self.column(name)
        self._read.add(index)
        texts = [row[index] for row in self.rows]
        if self._not_unicode and not all(map(str.isascii, texts)):
            note = f"the file's encoding is not UTF-8, so the column {self.headers[index]!r} is read as Windows-1252"
            self.notes += [note] * (note not in self.notes)
        return texts

    def ratios(self, name: str, blanks: Sequence[str] = ()) -> np.ndarray:
        """A column of gear ratios, such as 100 or 100:1. Cells that read as one of `blanks` give NaN."""
        index, _, _ = self.column(name)
        self._read.add(index)
        values = np.full(len(self.rows), math.nan)
        for row, cells in enumerate(self.rows):
            if ":" in cells[index]:
                try:
                    values[row] = parse_ratio(cells[index])
                except InputError as error:
                    raise self.error(row, f"{self.headers[index]}: {error}") from None
            elif cells[index].lower() not in blanks:
                values[row] = self._number(row, index)
        self._check_grouping(index)
        return values

    def numbers(self, name: str, unit: Unit | None = None, blanks: Sequence[str] = ()) -> np.ndarray:
        """A column in SI. Cells that read as one of `blanks` give NaN; any other must be a finite number."""
        index, factor, offset = self.column(name, unit)
        self._read.add(index)
        written = _unit_after(name, self.headers[index]) or ""
        suffix = "%" if written in ("%", "percent") else ""
        values = [
            math.nan if row[index].lower() in blanks else self._number(i, index, suffix)
            for i, row in enumerate(self.rows)
        ]
        self._check_grouping(index)
        if unit and is_speed_constant(written, unit.si):
            with np.errstate(divide="ignore"):
                return 1 / (np.array(values) * factor)
        return np.array(values) * factor + offset

    def _check_grouping(self, index: int) -> None:
        """Refuse 4,800 between commas, or 4.800 between semicolons, unless another number shows a decimal mark."""
        mark = "." if self._delimiter == ";" else ","
        row = next((i for i, cells in enumerate(self.rows) if mark in cells[index]), None)
        marked = (cell for cells in self.rows for cell in cells if re.fullmatch(rf"[-+−]?\d*[{mark}]\d+", cell))
        if (
            row is not None
            and _GROUPED.fullmatch(cell := self.rows[row][index])
            and all(map(_GROUPED.fullmatch, marked))
        ):
            raise self.error(
                row,
                f"{self.headers[index]}: {cell!r} is ambiguous; write {cell.replace(mark, '')} without a thousands "
                f"separator, or {cell}0 if it has a decimal mark",
            )

    def resolution(self, name: str, unit: Unit | None = None) -> float:
        """The step, in SI, to which a column's numbers have been rounded: a power of ten in its own unit."""
        _, factor, offset = self.column(name, unit)
        return factor * decimal_step((self.numbers(name, unit) - offset) / factor)

    def _number(self, row: int, index: int, suffix: str = "") -> float:
        cell = self.rows[row][index].removesuffix(suffix)
        try:
            value = math.nan if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            shown = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            remedy = "write plain digits, with no thousands separators and the unit in the header"
            remedy = "fill it in, or remove the row" if not cell else remedy
            remedy = "correct the spreadsheet, and save it again" if cell.startswith("#") else remedy
            raise self.error(row, f"{self.headers[index]}: {shown}; {remedy}")
        mark = "," if "," in cell else "." if "." in cell else self._decimal_mark
        if self._decimal_mark not in ("", mark):
            raise self.error(
                row,
                f"{self.headers[index]}: {cell!r} is ambiguous, as other numbers have a {self._decimal_mark!r}; "
                "use one decimal mark throughout, and no thousands separators",
            )
        self._decimal_mark = mark
        return value
