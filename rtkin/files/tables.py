"""CSV files as spreadsheets save them, with units in the column headers."""

import csv
import io
import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from rtkin.errors import FileError, InputError
from rtkin.units import Unit, conversion

from .text import PathLike, read_text

MAX_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000
_TITLE_LINES = 50
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_DELIMITERS = ",;\t|"
_NUMBER_CELL = re.compile(r'(^|[,;\t|])[ "]*[-+]?[\d.]+[ "]*($|[,;\t|])')
_BLANK = " \t\xa0\u200b\u202f\u3000\ufeff"


def _unit_after(name: str, header: str) -> str | None:
    """The unit in a header for `name`, such as "yaw_deg" or "Yaw [deg]": "" if it has none, None if no match."""
    words = r"[\s_-]*".join(map(re.escape, name.split("_")))
    match = re.fullmatch(rf"{words}(?:[\s_]*[\[(](.*)[\])]|[\s_/]+(.+))?", header, re.IGNORECASE)
    return (match[1] or match[2] or "").strip() if match else None


def _conversion(unit: str, si: str) -> tuple[float, float]:
    plain = re.sub(r"_per_|_(?=s(\^?\d)?$)", "/", unit, flags=re.IGNORECASE).replace("_", "*")
    plain = re.sub(r"(?<=[A-Za-z])(?=\d)", "^", plain)
    try:
        return conversion(plain, si)
    except InputError:
        return conversion(re.sub(r"\bn(?=m?\b)", "N", plain.lower()) if "N" in si else plain.lower(), si)


class Table:
    """The rows under the first line that names one of the `key` columns.

    Title lines, blank rows and lines that start with # are skipped. The delimiter may be a comma, a semicolon,
    a tab or a bar, and numbers may have a decimal comma. Letter case does not matter in a column's name.
    """

    def __init__(self, path: PathLike, key: Sequence[str], example: str) -> None:
        self.path = path
        lines = io.StringIO(read_text(path, MAX_BYTES, fallback="cp1252"))
        first, delimiter, self.headers = self._find_header(lines, key, example)
        self.rows: list[list[str]] = []
        self.lines: list[int] = []
        """The line of the file on which each row stands."""
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                self._add([cell.strip(_BLANK) for cell in row], first + reader.line_num)
        except csv.Error as error:
            raise FileError(f"{path}: row {first + reader.line_num}: {error}; check its quotes") from None
        if not self.rows:
            raise FileError(f"{path}: there are no rows under the header; add some")
        self._decimal_mark = ""

    def _find_header(self, lines: io.StringIO, key: Sequence[str], example: str) -> tuple[int, str, list[str]]:
        """A title may mention a key too, so take the last such line before the numbers, and leave `lines` after it."""
        found, position = None, 0
        for number, line in enumerate(itertools.islice(iter(lines.readline, ""), _TITLE_LINES), start=1):
            if found and _NUMBER_CELL.search(line[:10_000]):
                break
            for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
                cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
                cells = [cell.strip(_BLANK).lstrip("# ") for cell in cells]
                named = any(_unit_after(name, cell) is not None for name in key for cell in cells)
                if named and sum(map(bool, cells)) > 1:
                    found, position = (number, delimiter, cells), lines.tell()
                    break
        if not found:
            raise FileError(f"{self.path}: no header row has a {key[0]!r} column; start with a row such as {example}")
        lines.seek(position)
        return found

    def _add(self, row: list[str], line: int) -> None:
        if not any(row) or (row[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row[0])):
            return
        if any(row[len(self.headers) :]):
            raise FileError(
                f"{self.path}: row {line} has {len(row)} cells under {len(self.headers)} headers; "
                "remove the extra ones, or separate the cells with semicolons if the numbers have decimal commas"
            )
        if len(self.rows) == MAX_ROWS:
            raise FileError(f"{self.path}: there are more than {MAX_ROWS:,} rows; thin them out or split the file")
        self.rows.append(row + [""] * (len(self.headers) - len(row)))
        self.lines.append(line)

    def __contains__(self, name: str) -> bool:
        return any(_unit_after(name, header) is not None for header in self.headers)

    def error(self, row: int, problem: str) -> FileError:
        return FileError(f"{self.path}: row {self.lines[row]}: {problem}")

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
            raise FileError(f"{self.path}: {problem}")
        return found[0]

    def texts(self, name: str) -> list[str]:
        index, _, _ = self.column(name)
        return [row[index] for row in self.rows]

    def numbers(self, name: str, unit: Unit | None = None, blanks: Sequence[str] = ()) -> np.ndarray:
        """A column in SI. Cells that read as one of `blanks` give NaN; any other must be a finite number."""
        index, factor, offset = self.column(name, unit)
        values = [
            math.nan if row[index].lower() in blanks else self._number(i, index) for i, row in enumerate(self.rows)
        ]
        return np.array(values) * factor + offset

    def resolution(self, name: str, unit: Unit | None = None) -> float:
        """The step, in SI, to which a column's numbers have been rounded: a power of ten in its own unit."""
        _, factor, offset = self.column(name, unit)
        written = (self.numbers(name, unit) - offset) / factor
        for decimals in range(10):
            if np.abs(written.round(decimals) - written).max() < 1e-12 + 1e-15 * np.abs(written).max():
                break
        return factor * 10.0**-decimals

    def _number(self, row: int, index: int) -> float:
        cell = self.rows[row][index]
        try:
            value = math.nan if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            shown = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            raise self.error(row, f"{self.headers[index]}: {shown}; write plain digits, with the unit in the header")
        mark = "," if "," in cell else "." if "." in cell else self._decimal_mark
        if self._decimal_mark not in ("", mark):
            raise self.error(
                row,
                f"{self.headers[index]}: {cell!r} is ambiguous, as other numbers have {self._decimal_mark!r} for "
                "their decimal mark; use one mark throughout, and no thousands separators",
            )
        self._decimal_mark = mark
        return value
