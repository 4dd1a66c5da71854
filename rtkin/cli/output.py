"""What the commands share: options, exit codes, and printing that leaves users' text as it is."""

import contextlib
import json
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from rtkin.errors import FileError
from rtkin.files.text import check_writable, one_line

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

FAILED = 1
BAD_INPUT = 2

RigArgument = Annotated[Path, typer.Argument(metavar="RIG", help="The rig file.", show_default=False)]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Overwrite output files that exist.")]


def same_file(path: Path, other: Path | str) -> bool:
    """Whether two paths lead to the same file, which need not exist yet."""
    try:
        return os.path.samefile(path, other)
    except OSError:
        return os.path.realpath(path) == os.path.realpath(other)


def check_output(path: Path | None, force: bool, *others: Path | str | None) -> None:
    """Before the work starts, refuse an output that cannot be written, or that is another of the command's files."""
    if path:
        if any(same_file(path, other) for other in others if other):
            raise FileError(f"{path}: this would replace another of the command's files; choose another name")
        check_writable(path, force)


def console(stderr: bool = False) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=False)


def table(
    headers: Sequence[str], rows: Sequence[Sequence[str]], justify: Literal["left", "right"] = "right"
) -> "Table":
    """A plain table whose first column names the rows."""
    from rich.table import Table
    from rich.text import Text

    result = Table(box=None, pad_edge=False)
    for index, header in enumerate(headers):
        result.add_column(Text(header), justify=justify if index else "left", overflow="fold")
    for row in rows:
        result.add_row(*(Text(cell if cell.isprintable() else one_line(cell)) for cell in row))
    return result


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Any) -> None:
    """Strict JSON: a number that is unknown or infinite becomes null."""
    print(json.dumps(_jsonable(result), indent=2, default=str))


def written(**paths: Path | None) -> dict[str, Path]:
    """The JSON's "files": those that the command has written, by their kind."""
    return {kind: path for kind, path in paths.items() if path}


@contextlib.contextmanager
def json_on_fault(as_json: bool, **others: Any) -> Iterator[None]:
    """A fault that ends a command early still gives JSON, with these for the other keys."""
    from rtkin.control.faults import Fault, fault_figures

    try:
        yield
    except Fault as fault:
        if as_json:
            print_json({**others, "fault": fault_figures(fault), "files": {}})
        raise


@contextlib.contextmanager
def compile_progress() -> Iterator[None]:
    """Print to standard error what is being compiled. Nothing is printed if all of it is cached."""
    from rtkin.compiling.cache import on_compile

    errors = console(stderr=True)
    seen: list[str] = []

    def announce(name: str) -> None:
        if not seen:
            errors.print("Compiling for this machine. It happens once, and takes under a minute.")
        seen.append(name)
        errors.print(f"  compiling {name.rpartition('.')[2].strip('_').replace('_', ' ')}")

    on_compile.append(announce)
    try:
        yield
    finally:
        on_compile.remove(announce)
