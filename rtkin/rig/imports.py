"""Limits which mechanisms a rig inside a data file may name, because importing a module runs its code."""

import importlib.metadata
import sys
from collections.abc import Iterator
from typing import Any

from rtkin.errors import FileError
from rtkin.files.documents import parse_document

from .rig import FORMAT, Rig

ENTRY_POINTS = "rtkin.mechanisms"


def rig_from_data(text: str, source: str) -> Rig:
    """Parse a rig, but only if its mechanism is built in, already imported, or declared by an installed package."""
    for kind in _types(parse_document(text, source, FORMAT).get("mechanism")):
        module, _, name = kind.partition(":")
        # vars() and not getattr(), since some packages import a submodule when it is asked for.
        if not name or module == "rtkin" or name in getattr(sys.modules.get(module), "__dict__", ()):
            continue
        if not any(entry.value == kind for entry in importlib.metadata.entry_points(group=ENTRY_POINTS)):
            raise FileError(
                f"{source}: its mechanism {kind[:80]!r} is in a module that is not imported. If you trust that "
                f"module, import it first, or put --import MODULE before the command"
            )
    return Rig(text, source)


def _types(table: Any) -> Iterator[str]:
    """Every `type` in a mechanism's table, and in the tables nested in it."""
    if isinstance(table, dict):
        if isinstance(table.get("type"), str):
            yield table["type"]
        for value in table.values():
            yield from _types(value)
