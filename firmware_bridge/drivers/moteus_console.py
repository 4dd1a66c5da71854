"""Reading and changing a moteus controller's settings through its diagnostic console."""

import math
import re
from collections.abc import Callable

from ..errors import DeviceError

# A frame that has one of these subframes holds nothing else. Both are answered with whatever text is waiting.
_WRITE, _POLL, _TEXT = bytes.fromhex("40 01"), bytes.fromhex("42 01 3d"), bytes.fromhex("41 01")
_ATTEMPTS = 7
_POLLS = 20
"""For one answer. A controller needs well under a millisecond, which is one or two polls."""
_DRAINING_POLLS = 1000
"""Enough for the 40 kB that an interrupted `conf enumerate` may have left."""
_NUMBER = re.compile(rb"(-?(?:\d+(?:\.\d+)?|nan|inf))(?:\r\n)?")


class Console:
    """`query` sends a frame, and returns what follows a given start in its reply. `name` is for messages."""

    def __init__(self, name: str, query: Callable[[bytes, bytes], bytes]) -> None:
        self._name, self._query = name, query

    def stop_telemetry(self) -> None:
        """tview may have left telemetry streaming, which would keep the console busy."""
        self._send_command("tel stop")

    def get(self, setting: str) -> float:
        """A setting's value. Raises `DeviceError` if the controller does not have it."""
        if (value := self.find(setting)) is None:
            raise DeviceError(f"{self._name} does not have the setting {setting}; update its firmware")
        return value

    def find(self, setting: str) -> float | None:
        """A setting's value, or None if the controller does not have it."""
        text = b""
        for _ in range(_ATTEMPTS):
            self._drain()
            self._send_command(f"conf get {setting}")
            for _ in range(_POLLS):
                # A value comes whole in one reply. Joining replies would join two values if one is lost.
                if number := _NUMBER.fullmatch(text := self._poll()):
                    return float(number[1])
                if text.startswith((b"ERR error reading", b"ERR unknown group")):
                    return None
        raise DeviceError(f"{self._name} answers {text!r} when asked for {setting}; switch its power off and on")

    def set(self, setting: str, value: float) -> None:
        """Change a setting until the next power-up. Nothing is written to flash. Infinite means no limit."""
        wanted = value if math.isfinite(value) else math.nan
        for _ in range(3):
            self._drain()
            self._send_command(f"conf set {setting} {wanted:.7g}")
            found = self.get(setting)
            if math.isclose(found, wanted, rel_tol=1e-4, abs_tol=1e-5) or (math.isnan(found) and math.isnan(wanted)):
                return
        raise DeviceError(f"{self._name} keeps {setting} at {found:g}, not {wanted:g}; check the rig")

    def _send_command(self, command: str) -> None:
        text = f"\n{command}\n".encode()
        self._query(_WRITE + bytes([len(text)]) + text, _TEXT)

    def _poll(self) -> bytes:
        reply = self._query(_POLL, _TEXT)
        return reply[1 : 1 + reply[0]]

    def _drain(self) -> None:
        """The console reads no command until the last one's output has been fetched, and holds only 128 bytes."""
        for _ in range(_DRAINING_POLLS):
            if not self._poll():
                return
