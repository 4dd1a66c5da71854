"""The blocking calls that the Dynamixel, Feetech and moteus links share. Their cycle is in fb_polled.c."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeVar

from .._native import ffi, lib
from ..clock import Clock
from ..description import AxisSettings, LinkSettings, StoredLimit
from ..errors import NoReplyError, SettingsError
from ..link import Link
from ..port import Port

Answer = TypeVar("Answer")

TIMEOUTS = (0.02, 0.02, 0.03, 0.05, 0.1, 0.2, 0.4)
"""Seconds, for each attempt at a request. The shortest is longer than an FTDI adapter's 16 ms latency timer."""

_LONGEST_FRAME = 256
_ANSWER_POLL = 2e-4  # s; nobody times these requests, and a USB adapter answers only once a millisecond
_HOST_FAULTS = {
    lib.FB_HOST_RESET: "the drive has restarted or was never configured",
    lib.FB_HOST_WATCHDOG: "no command came within the watchdog time",
    lib.FB_HOST_DROPPED: "the drive switched its torque off and gives no reason",
    lib.FB_HOST_JUMP: "the first position setpoint was too far from the shaft",
    lib.FB_HOST_BAD_SETPOINT: "a setpoint was not finite, or in a mode that the drive does not have",
    lib.FB_HOST_OUT_OF_RANGE: "the position is outside the range that the drive can be commanded in",
    lib.FB_HOST_UNTIMELY: "a moving setpoint had a timestamp more than the watchdog time from when it was sent",
}


class PolledLink(Link):
    """`driver` is a protocol's C struct, whose `bus` is its `fb_polled`."""

    vendor: ClassVar[str]
    valid_ids: ClassVar[range]
    _notes: list[str]

    def __init__(self, driver: Any, port: Port, clock: Clock, ids: Sequence[int]) -> None:
        if wrong := [id for id in ids if id not in self.valid_ids]:
            first, last = self.valid_ids[0], self.valid_ids[-1]
            raise SettingsError(f"{port.name}: {self.vendor} ids run from {first} to {last}, so not {wrong[0]}")
        self._driver, self._bus = driver, ffi.addressof(driver[0], "bus")
        super().__init__(ffi.addressof(self._bus[0], "link"), port, clock, ids)
        self._states = self._bus.axes[0 : len(ids)]
        for state, id in zip(self._states, ids, strict=True):
            state.id = id

    def explain_fault(self, vendor_code: int) -> str:
        return _HOST_FAULTS.get(vendor_code) or super().explain_fault(vendor_code)

    def _refresh(self) -> None:
        bus, first = self._bus, self._bus.asked + 1

        def unanswered(poll: int) -> list[int]:
            self._decode()
            return [state.id for state in self._states if state.answered < poll]

        for timeout in TIMEOUTS[:1] + TIMEOUTS:  # the first answer may only free a tag
            self.clock.sleep_until(bus.busy_until)
            self._decode()
            self._checked(lib.fb_link_send(self._link, self.clock.now(), ffi.NULL))
            self._wait(lambda: not unanswered(bus.asked), timeout + self.cycle_time().seconds)
            if not unanswered(first):
                return
        raise self._no_reply(unanswered(first))

    def _store_settings(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        self._bus.period, self._bus.watchdog = round(settings.period * 1e9), round(settings.watchdog * 1e9)
        for state, axis in zip(self._states, axes, strict=True):
            state.encoder_only = axis.encoder_only
            state.min_position, state.max_position = axis.min_position, axis.max_position

    def _clear_host_faults(self) -> None:
        """A holding axis goes on holding, but its next setpoint is checked as a first one is."""
        for state in self._states:
            state.fault = state.code = 0
            state.starting = state.running = False

    def _note_holding(self, index: int, position: float, torque: float = 0.0) -> None:
        """Let the next setpoint take over smoothly from the target that an axis holds, if it is on."""
        state = self._states[index]
        state.holding = bool(self._link.feedback[index].enabled) and math.isfinite(position + torque)
        state.held_position, state.held_torque = position, torque

    def _note_limits(self, axis: AxisSettings, *limits: StoredLimit) -> None:
        """Keep the limits that a device has stored, and note those that are below what is asked of it."""
        self.stored_limits[axis.id] = [limit for limit in limits if limit.value < math.inf]
        asked = {"torque": axis.max_torque, "speed": axis.max_speed, "acceleration": axis.max_acceleration}
        for quantity, value, setting in self.stored_limits[axis.id]:
            if value < 0.99 * asked[quantity] < math.inf:  # the figures are rounded to the device's units
                unit = "/s" if quantity == "speed" else "/s²"
                shown = f"{value:.3g} N m" if quantity == "torque" else f"{math.degrees(value):.0f}°{unit}"
                self._notes.append(f"Servo {axis.id} is limited to {shown} by its {setting}.")

    def _no_reply(self, ids: Iterable[int]) -> NoReplyError:
        return NoReplyError(
            f"{self.port.name}: no {self.vendor} with id {', '.join(map(str, ids))} answers at {self.port.baud} baud; "
            f"check its power and wiring, and look for it with `rtkin scan {self.port.name}`"
        )

    def _wire_time(self, size: float) -> float:
        return size * 10 / self.port.baud

    def _send_request(self, request: bytes) -> None:
        """Send a request once the wire is free, dropping whatever has arrived so far."""
        self.clock.sleep_until(self._bus.busy_until)
        self._read()
        self._write(request)
        self._bus.busy_until = self.clock.now() + round(self._wire_time(len(request)) * 1e9)

    def _frame_reader(self) -> Callable[[], list[bytes]]:
        """A function that returns the valid frames that have arrived since it was last called."""
        held = b""

        def listen() -> list[bytes]:
            nonlocal held
            held, frames = held + self._read(), []
            while size := self._bus.dialect.frame(held, len(held), _LONGEST_FRAME):
                if size > 0:
                    frames.append(held[:size])
                held = held[abs(size) :]
            return frames

        return listen

    def _request(
        self,
        request: bytes,
        reply_size: int,
        interpret: Callable[[bytes], Answer | None],
        timeouts: Sequence[float] = TIMEOUTS,
    ) -> Answer | None:
        """Repeat a request until `interpret` returns a value for a frame. None if it never does."""
        answers: list[Answer] = []

        def answered() -> bool:
            answers.extend(answer for frame in listen() if (answer := interpret(frame)) is not None)
            if not answers:
                self.clock.sleep(_ANSWER_POLL)
            return bool(answers)

        for timeout in timeouts:
            listen = self._frame_reader()
            self._send_request(request)
            if self._wait(answered, timeout + self._wire_time(len(request) + reply_size)):
                return answers[0]
        return None

    def _send_all_and_collect(self, requests: Iterable[bytes], spacing: float) -> list[bytes]:
        """Send requests `spacing` seconds apart, without waiting for each answer, and return the frames received."""
        listen, frames = self._frame_reader(), []
        self.clock.sleep_until(self._bus.busy_until)
        for request in requests:
            self._write(request)
            self.clock.sleep(spacing + self._wire_time(len(request)))
            frames += listen()
        self.clock.sleep(3 * TIMEOUTS[0])
        return frames + listen()


def flag(settings: LinkSettings, name: str, default: bool) -> bool:
    value = settings.options.get(name, default)
    if not isinstance(value, bool):
        raise SettingsError(f"the option {name} must be true or false, not {value!r}")
    return value


def number(settings: LinkSettings, name: str, highest: float, default: float = math.nan) -> float:
    if name not in settings.options:
        return default
    value = settings.options[name]
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= highest:
        raise SettingsError(f"the option {name} must be a number from 0 to {highest}, not {value!r}")
    return value
