"""TOML files with a format version, checked key by key. Every error names the file and the key."""

import re
import tomllib
from typing import Any, TypeVar

import pydantic

from rtkin.errors import FileError, suggest

from .text import PathLike, read_text

MAX_BYTES = 2**20
"""Far more than any rig needs. A wrong file, such as a recording, is refused before it is parsed."""


class SectionError(FileError):
    """A table of a file is not valid.

    Attributes:
        field: The table's key that is wrong, or that contains the mistake. Empty if no single key is wrong.
        detail: The part of the message that follows the table's name, such as ".gear.ratio: missing; add it".
    """

    def __init__(self, message: str, field: str = "", detail: str = "") -> None:
        super().__init__(message)
        self.field, self.detail = field, detail


class Section(pydantic.BaseModel):
    """A table of a TOML file. It is immutable, and refuses unknown keys."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise SectionError(f"unknown key {key!r}; {suggest(key, cls.model_fields)}", key)
        return table


SectionT = TypeVar("SectionT", bound=Section)


def parse_document(text: str, source: str, version: int) -> dict[str, Any]:
    """Parse a document and remove its `format` key. Raises `FileError` if that is newer than `version`."""
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        line = re.search(r"line (\d+)", str(error))
        quoted = f" in {text.split(chr(10))[int(line[1]) - 1].strip()[:60]!r}" if line else ""
        raise FileError(f"{source}: {error}{quoted}; {_syntax_remedy(str(error), quoted)}") from None
    found = document.pop("format", None)
    if type(found) is not int or found < 1:
        raise FileError(f"{source}: format: missing or not a version number; begin the file with format = {version}")
    if found > version:
        raise FileError(f"{source}: format: version {found} is newer than this rtkin reads ({version}); upgrade rtkin")
    return document


def _syntax_remedy(problem: str, line: str) -> str:
    if problem.startswith("Expected '='") and re.search(r"\w[])]?[,;]", line):
        return "this looks like CSV, not TOML; check the order of the arguments"
    if problem.startswith(("Cannot declare", "Cannot overwrite")):
        return "give each section and each key only once"
    if re.search(r"= *(True|False|TRUE|FALSE|yes|no)\b", line):
        return "write true or false, in lower case"
    return 'this must be TOML, with text and quantities in plain quotes: "30 deg"'


def read_document(path: PathLike, version: int) -> dict[str, Any]:
    return parse_document(read_text(path, MAX_BYTES), str(path), version)


def validate(section: type[SectionT], table: Any, source: str, key: str = "") -> SectionT:
    """Convert the table at the dotted `key` of the file `source` to a section. Raises `SectionError`."""
    try:
        return section.model_validate(table)
    except pydantic.ValidationError as errors:
        error = errors.errors(include_url=False)[0]
    location, problem = error["loc"], _explain(error)
    inside = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    path = (key + inside).lstrip(".")
    field = section.model_fields.get(".".join(map(str, location)))
    if error["type"] == "missing" and field and (keys := getattr(field.annotation, "model_fields", None)):
        problem = f"missing; add a [{path}] section, with some of {', '.join(keys)}"
    cause = error.get("ctx", {}).get("error")
    wrong_key = str(location[0]) if location else cause.field if isinstance(cause, SectionError) else ""
    message, detail = f"{source}: {path}: {problem}" if path else f"{source}: {problem}", f"{inside}: {problem}"
    raise SectionError(" ".join(message.splitlines()), wrong_key, " ".join(detail.splitlines()))


def _explain(error: Any) -> str:
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if error["type"] == "missing":
        return "missing; the list is too short" if isinstance(error["loc"][-1], int) else "missing; add it"
    if error["type"] in ("tuple_type", "list_type"):
        return f"{error['input']!r:.60} is not a list; write its values in square brackets, with commas between them"
    if error["type"] in ("float_type", "float_parsing"):
        return f"{error['input']!r:.60} is not a plain number; write one such as 10 or 0.85, without quotes or a unit"
    if error["type"] in ("model_type", "dict_type"):
        return f"{error['input']!r:.60} is not a table; write it as a [section] with keys"
    demand = re.sub(r"^\w+ should", "it must", error["msg"]).replace("tuple", "list").replace(" after validation", "")
    return f"{error['input']!r:.60} is not valid; {demand}"
