"""How a tick is laid out in a recording: a ROS 2 message in CDR, which Foxglove and PlotJuggler decode.

Every message has the same size, so a chunk of them is also a NumPy array.
"""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

FORMAT = 1
MAGIC = b"\x89MCAP0\r\n"
METADATA = "rtkin"
SUMMARY = "rtkin.summary"
RIG_ATTACHMENT = "rig.toml"
TRUE_POSITION = "q_true"
"""The one field that is not in `State`. Only a run on a simulator has it."""
STATE_CHANNEL, FAULT_CHANNEL = 1, 2
LITTLE_ENDIAN_CDR = 0x0100
FAULT_SCHEMA = {
    "type": "object",
    "properties": {"time": {"type": "number"}}
    | {name: {"type": "string"} for name in ("code", "drive", "message", "traffic")},
}

_MESSAGE_HEAD = [
    ("_opcode", "u1"),
    ("_length", "<u8"),
    ("_channel", "<u2"),
    ("_sequence", "<u4"),
    ("_log_time", "<u8"),
    ("_publish_time", "<u8"),
    ("_encapsulation", "<u4"),
]
MESSAGE_PREFIX = np.dtype(_MESSAGE_HEAD[:-1]).itemsize
"""The bytes of an MCAP message record before its data."""
_TYPES = {"float64": "<f8", "float32": "<f4", "int32": "<i4"}


class Column(NamedTuple):
    name: str
    type: str
    shape: tuple[int, ...]
    parts: tuple[tuple[str, str], ...]
    """The name and the unit of each number in it."""


def _in_wire_order(columns: Sequence[Column]) -> list[Column]:
    """The widest first, so that CDR needs no padding."""
    return sorted(columns, key=lambda column: column.type != "float64")


def message_dtype(columns: Sequence[Column]) -> np.dtype:
    """A whole MCAP message record."""
    return np.dtype([*_MESSAGE_HEAD, *((c.name, _TYPES[c.type], c.shape) for c in _in_wire_order(columns))])


def ros_definition(columns: Sequence[Column]) -> str:
    return "".join(
        f"{c.type}{f'[{math.prod(c.shape)}]' if c.shape else ''} {c.name}\n" for c in _in_wire_order(columns)
    )


def encode_fault(fault: dict[str, Any]) -> bytes:
    """Lichtblick needs one plain type for each field, and PlotJuggler would make a series of every entry of a list."""
    return json.dumps(
        fault | {"drive": fault.get("drive") or "", "traffic": json.dumps(fault.get("traffic", {}))}
    ).encode()


def decode_fault(data: bytes) -> dict[str, Any]:
    """Earlier recordings have the traffic as an object, not as text."""
    fault = json.loads(data)
    if isinstance(fault, dict) and isinstance(fault.get("traffic"), str):
        fault |= {"drive": fault.get("drive") or None, "traffic": json.loads(fault["traffic"])}
    return fault


def parse_columns(text: str) -> list[Column]:
    return [Column(name, kind, tuple(shape), tuple(map(tuple, parts))) for name, kind, shape, parts in json.loads(text)]
