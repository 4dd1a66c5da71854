"""The JSON of the API: reading and checking commands, and writing replies."""

from typing import Annotated, Any, Self, TypeVar

import pydantic
import pydantic_core
from pydantic import BaseModel, ConfigDict, Field

from firmware_bridge import BridgeError
from rtkin.control.faults import Fault
from rtkin.errors import InputError, RtkinError
from rtkin.files.text import one_line
from rtkin.mechanisms.contract import MAX_DRIVES

from .refusals import Refused, TooLarge
from .station import log

MAX_MESSAGE_BYTES = 4096
"""Ten times the longest command, a move to a pose with every digit of its sixteen numbers."""
MAX_NAME_LENGTH = 64

_Number = Annotated[float, Field(gt=-1e12, lt=1e12, allow_inf_nan=False)]
_Numbers = Annotated[list[_Number], Field(min_length=1, max_length=MAX_DRIVES)]
_Text = Annotated[str, Field(max_length=MAX_NAME_LENGTH)]


class Arguments(BaseModel):
    """Of a command that has none, and the base of the others. Nothing is converted: "1" and true are no numbers."""

    model_config = ConfigDict(strict=True, extra="forbid")


class Jog(Arguments):
    drives: _Numbers | None = None
    output: _Numbers | None = None
    azimuth: _Number | None = None
    elevation: _Number | None = None

    @pydantic.model_validator(mode="after")
    def _has_one_target(self) -> Self:
        points = self.azimuth is not None or self.elevation is not None
        if (self.drives is not None) + (self.output is not None) + points != 1:
            raise ValueError("give one of drives, output, and azimuth with elevation")
        return self


class Move(Jog):
    output: _Numbers | Annotated[list[_Numbers], Field(max_length=4)] | None = None  # type: ignore[assignment]
    pace: Annotated[float, Field(gt=0, le=1)] = 0.5
    """By default half of what the limits allow, as for `Pointer.look`: a person is watching."""
    nearest: bool = False


class Recover(Arguments):
    at: _Numbers | None = None


class Record(Arguments):
    on: bool


class Inject(Arguments):
    event: dict[_Text, _Text | int | _Number | Annotated[list[_Text | _Number], Field(max_length=3)]]


A = TypeVar("A", bound=Arguments)


def decode(data: str | bytes) -> dict[str, Any]:
    """A message as a dictionary. An empty message has no keys.

    Raises:
        InputError: If it is not a JSON object. The parser limits the depth of nesting.
        TooLarge: If it is over `MAX_MESSAGE_BYTES`.
    """
    if len(data) > MAX_MESSAGE_BYTES:
        raise TooLarge(f"the message is over the limit of {MAX_MESSAGE_BYTES} bytes")
    try:
        message = pydantic_core.from_json(data or "{}", cache_strings=False)
    except ValueError as error:
        raise InputError(f"the message is not valid JSON: {error}") from None
    if not isinstance(message, dict):
        raise InputError("the message must be a JSON object")
    return message


def checked(kind: type[A], arguments: dict[str, Any]) -> A:
    """Raises `InputError`, which names the first key that is unknown or has a wrong value."""
    try:
        return kind.model_validate(arguments)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        key, problem = "".join(map(str, first["loc"][:1])), first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            problem = f"unknown key; this command takes {', '.join(kind.model_fields) or 'none'}"
        raise InputError(f"{key:.64}: {problem[0].lower()}{problem[1:]}" if key else problem) from None


def checked_name(name: str, what: str) -> str:
    if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
        raise InputError(f"{what} must be 1 to {MAX_NAME_LENGTH} printable characters")
    return name


def encode(value: Any) -> bytes:
    """Strict JSON from Python's and NumPy's values. A number that is unknown or infinite becomes null."""
    return pydantic_core.to_json(value, inf_nan_mode="null", fallback=lambda array: array.tolist())


def failure(error: BaseException) -> dict[str, Any]:
    """The reply for a request that has raised an error. One that is a defect of the server is also logged."""
    if isinstance(error, Refused):
        code = error.code
    elif isinstance(error, RtkinError | BridgeError | OSError):
        code = (
            "fault" if isinstance(error, Fault) else "bad_request" if isinstance(error, InputError) else "wrong_state"
        )
    else:
        log.error("a request has failed unexpectedly", exc_info=error)
        return {"ok": False, "error": "internal", "message": "the server has failed to carry this out; see its log"}
    return {"ok": False, "error": code, "message": one_line(str(error))}
