"""Excel workbooks (.xlsx), read as tab-separated text so that they follow the same rules as CSV files."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from rtkin.errors import FileError

from .text import PathLike, one_line

MAX_UNPACKED_BYTES = 32 * 2**20
"""About 100,000 rows of a motion. Reading takes a second for each 3 MiB or so."""
_MAX_COLUMNS = 256
"""Further columns are ignored, so that a stray cell far to the right does not make every row long."""
_MAX_ROWS = 1_048_576
"""Excel's own limit. A damaged file can name any row number, and all empty rows before it would be generated."""


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook" in data


def read_sheets(data: bytes, path: PathLike) -> dict[str, str]:
    """The text of each visible sheet, by name, with one line for each row. A formula gives its saved result."""
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
            raise FileError(f"{path}: the workbook unpacks to over {MAX_UNPACKED_BYTES >> 20} MiB; save it as CSV")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
            return {sheet.title: "".join(_lines(sheet)) for sheet in visible}
    except FileError:
        raise
    except Exception:  # the library passes on whatever its ZIP and XML parsers raise
        raise FileError(f"{path}: the workbook is damaged; open it, and save it again or as CSV") from None


def _lines(sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut off rows
    for _, row in zip(range(_MAX_ROWS), sheet.iter_rows(), strict=False):
        yield "\t".join(map(_text, row[:_MAX_COLUMNS])) + "\n"


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        text = one_line(value)
        return '"' + text.replace('"', '""') + '"' if '"' in text else text
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float):
        return f"{100 * value:.15g}%" if cell.number_format.endswith("%") else f"{value:.16g}"
    return str(value)
