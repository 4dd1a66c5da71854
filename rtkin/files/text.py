"""Reads text in any common encoding, and writes files safely: completely, and over an old one only on request."""

import codecs
import contextlib
import os
import re
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from rtkin.errors import FileError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike, max_bytes: int) -> str:
    """The text of a Unicode file, with all line ends converted to newlines."""
    text, bad_line = decode(read_bytes(path, max_bytes), path)
    if bad_line:
        raise FileError(f"{path}: line {bad_line} is not valid Unicode; save the file with the UTF-8 encoding")
    return text


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    try:
        if stat.S_ISCHR(os.stat(path).st_mode) and os.fspath(path) != "/dev/stdin":
            raise FileError(f"{path}: this is a device, not a file; check the order of the arguments")
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        remedy = "check its owner and mode" if isinstance(error, PermissionError) else "check the path"
        raise FileError(f"{path}: {error.strerror}; {remedy}") from None
    if len(data) > max_bytes:
        raise FileError(f"{path}: the file is over the limit of {max_bytes / 2**20:g} MiB; shorten or split it")
    return data


def decode(data: bytes, path: PathLike) -> tuple[str, int]:
    """Return the text, and the number of the first line that is not Unicode (0 if there is none).

    Line ends become newlines. A file that is not Unicode is read as Windows-1252.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FileError(f"{path}: this is a workbook or an archive; save it as plain text, or a table as .xlsx")
    try:
        text, bad_line = data.decode(_encoding(data)), 0
    except UnicodeDecodeError as error:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        bad_line = data.count(b"\n", 0, error.start) + 1
    if "\0" in text:
        raise FileError(f"{path}: this is not a text file; check the path and the order of the arguments")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), bad_line


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def one_line(text: str) -> str:
    """Replace line breaks, terminal control codes and characters that XML forbids with spaces."""
    return " ".join(re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text).split())


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Raise `FileError` if the path cannot be written. Call it before long work, so that the user learns early."""
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}; choose another name") from None
    if os.path.isdir(path):
        raise FileError(f"{path}: this is a folder; give the name of a file")
    if not overwrite and os.path.lexists(path):
        raise FileError(f"{path}: the file exists; choose another name, or allow overwriting (--force)")
    if not Path(path).parent.is_dir():
        raise FileError(f"{path}: the folder {Path(path).parent} does not exist; create it first")
    if not os.path.exists(path) and not os.access(Path(path).parent, os.W_OK):
        raise FileError(f"{path}: the folder {Path(path).parent} cannot be written; choose another place")


@contextlib.contextmanager
def new_file(path: PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Write a file atomically. An old file's permissions are kept. For a symbolic link, the target is written."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise FileError(f"{path}: this is a device or a pipe; give the name of a file")
    check_writable(path, overwrite)
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".rtkin-{os.urandom(6).hex()}.partial")
    try:
        with open(partial, "xb") as file:
            with contextlib.suppress(OSError):  # the file may be new, or the file system may have no permissions
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_writable(path, overwrite)
        os.replace(partial, target)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}; choose a place that can be written") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str, overwrite: bool = False) -> None:
    with new_file(path, overwrite) as file:
        file.write(text.encode())
