"""Handshake and configuration for moteus controllers. The cycle itself is fb_moteus.c."""

import contextlib
import dataclasses
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any

from .._native import ffi, lib
from ..clock import Clock
from ..description import AxisInfo, AxisSettings, Capabilities, CycleTime, Device, LinkSettings
from ..errors import DeviceError
from ..port import Port
from ..records import Mode
from .polled import TIMEOUTS, PolledLink

# Subframes: an opcode, a register and values, or for the console a channel, a size and text.
_READ_HOME_STATE, _HOME_STATE = bytes.fromhex("11 0c"), bytes.fromhex("21 0c")
_READ_FIRMWARE, _FIRMWARE = bytes.fromhex("19 81 02"), bytes.fromhex("29 81 02")
_HOLD_FOR_EVER = bytes.fromhex("01 00 0a  01 20 80  01 27 80  05 25")  # position and timeout are NaN; a torque follows
_CONSOLE_WRITE, _CONSOLE_TEXT, _CONSOLE_READ = bytes.fromhex("40 01"), bytes.fromhex("41 01"), bytes.fromhex("42 01 3d")
_STOP = bytes.fromhex("01 00 00")

_HOMED_TO_ROTOR, _HOMED_TO_OUTPUT = 1, 2
_TIMEOUT_MODES = {"hold": 10, "brake": 12, "release": 0}
_LINE_OUT, _LINES_BACK = 86, 92  # bytes, for the 32 that a position command and its reply each have
_CAN_EXCHANGE = 270e-6  # s, for both of those frames at 1 and 5 Mbit/s
_CONSOLE_POLLS = 20
_FAULTS = {
    32: "its encoder found no magnet during calibration",
    33: "its gate driver has a fault, most often from a supply that sags",
    34: "its supply voltage is too high",
    35: "its encoder has failed",
    36: "its motor is not calibrated (moteus_tool --calibrate)",
    38: "it is too hot",
    39: "it was started outside its position bounds",
    40: "its supply voltage is too low",
    41: "its configuration was changed while it ran",
    42: "it has no valid commutation encoder",
    43: "it has no valid output encoder",
    44: "its gate driver cannot be enabled",
    47: "servo.bemf_feedforward is set, which needs a trajectory of its own",
    48: "its position bounds are out of range",
    49: "its position error is over servo.fault_position_error",
    50: "its velocity error is over servo.fault_velocity_error",
}


def line(can_id: int, payload: bytes, checksummed: bool) -> bytes:
    buffer = ffi.new("uint8_t[]", lib.FB_MOTEUS_LINE)
    frame = ffi.new("fb_moteus_frame *", (can_id, checksummed, len(payload), list(payload)))
    return bytes(buffer[0 : lib.fb_moteus_line(buffer, frame)])


def _cycle(count: int, baud: int, on_uart: bool) -> CycleTime:
    if on_uart:
        seconds = _LINES_BACK * 10 / baud
        text = f"{_LINE_OUT} bytes out and {_LINES_BACK} back at the same time, 10 bits each at {baud} baud,"
    else:
        seconds = count * _CAN_EXCHANGE
        text = f"{2 * count} CAN FD frames of 32 bytes, at 1 and 5 Mbit/s whatever the port's baud rate,"
    return CycleTime(seconds, f"{text} take {seconds * 1e3:.3g} ms")


def _received(text: bytes) -> Any:
    """The frame that a line brings to the host's own address, or None."""
    frame = ffi.new("fb_moteus_frame *")
    kind = lib.fb_moteus_parse_line(text, len(text), frame)
    return frame if kind == lib.FB_MOTEUS_RECEIVED and frame.id & 0xFF == 0 else None


def _after(start: bytes, frame: Any) -> bytes | None:
    payload = bytes(frame.bytes[0 : frame.size])
    return payload[len(start) :] if payload.startswith(start) and len(payload) > len(start) else None


class MoteusLink(PolledLink):
    vendor, valid_ids = "moteus", range(1, lib.FB_MOTEUS_FIRST_SOURCE)

    def __init__(self, port: Port, clock: Clock, ids: Sequence[int]) -> None:
        driver = ffi.new("fb_moteus *")
        lib.fb_moteus_init(driver, ffi.cast("fb_port *", port.address), len(ids), port.baud)
        super().__init__(driver, port, clock, ids)
        self._applied: dict[tuple[int, str], float] = {}
        if ids:
            driver.checksums = self._takes_checksums(ids[0])
        self._on_uart = driver.checksums and len(ids) == 1
        self.axes = tuple(map(self._greet, ids))
        self.capabilities = Capabilities(
            frozenset(Mode), velocity_feedforward=True, torque_feedforward=True, torque_feedback=True, watchdog=True
        )
        self.latency = self._wire_time(_LINE_OUT) if self._on_uart else _CAN_EXCHANGE
        self._bus.latency, driver.spacing = round(self.latency * 1e9), round(_CAN_EXCHANGE * 1e9)
        self._refresh()

    @classmethod
    def planned_cycle(cls, baud: int, motors: int, encoders: int, options: Mapping[str, Any]) -> CycleTime:
        return _cycle(motors + encoders, baud, on_uart=False)

    def cycle_time(self) -> CycleTime:
        return _cycle(len(self.ids), self.port.baud, self._on_uart)

    def discover(self) -> list[Device]:
        self._write(b"?\n")  # spoils and ends any half line that the adapter holds, which could be a command
        # Without checksums first: a UART that has once had one insists on them from then on.
        for checksummed in (False, True):
            requests = (line(lib.FB_MOTEUS_WANTS_REPLY | id, _READ_FIRMWARE, checksummed) for id in range(1, 127))
            frames = filter(None, map(_received, self._roll_call(requests, 0.001)))
            versions = {frame.id >> 8: version for frame in frames if (version := _after(_FIRMWARE, frame))}
            if versions:
                break
        return [
            Device(id, "moteus", ".".join(map(str, version[2::-1])), self.port.baud)
            for id, version in sorted(versions.items())
        ]

    def clear_faults(self) -> None:
        """A fault or a timeout is cleared only by stopping, which switches that controller off."""
        self._hold()
        for state, servo in zip(self._states, self._driver.servos, strict=False):
            if servo.mode in (lib.FB_MOTEUS_FAULT, lib.FB_MOTEUS_TIMEOUT) and not state.encoder_only:
                self._query(state.id, _STOP + _READ_HOME_STATE, _HOME_STATE)
        self._forget_faults()
        self._refresh()

    def explain_fault(self, vendor_code: int) -> str:
        if vendor_code in _FAULTS:
            return f"{_FAULTS[vendor_code]} (moteus fault {vendor_code})"
        return super().explain_fault(vendor_code)

    def _takes_checksums(self, id: int) -> bool:
        def checksummed(text: bytes) -> bool | None:
            return frame.checksummed if (frame := _received(text)) else None

        request = (lib.FB_MOTEUS_WANTS_REPLY | id, _READ_HOME_STATE)
        for timeout in TIMEOUTS:
            for attempt in (True, False):
                answer = self._ask(line(*request, attempt), _LINES_BACK, checksummed, [timeout])
                if answer is not None:
                    return answer
        raise self._no_reply([id])

    def _greet(self, id: int) -> AxisInfo:
        self._type(id, "tel stop")  # tview may have left telemetry streaming on the console
        home = self._query(id, _READ_HOME_STATE, _HOME_STATE)[0]
        direct = home == _HOMED_TO_ROTOR and self._value(id, "motor_position.rotor_to_output_ratio") == 1
        absolute = direct or home == _HOMED_TO_OUTPUT
        info = AxisInfo(id, "moteus", math.tau / 2**14, first_turn=-math.pi)
        return info if absolute else dataclasses.replace(info, encoder="incremental")

    def _configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        self._adopt(axes, settings)
        for axis, servo in zip(axes, self._driver.servos, strict=False):
            servo.max_torque = axis.max_torque
        self._hold()
        self._driver.releases = settings.stop_action == "release"
        coast = min(max(settings.coast, 2 * settings.period), settings.watchdog)
        self._driver.torque_timeout = min(math.ceil(1e3 * coast), 32767)
        for state, axis in zip(self._states, axes, strict=True):
            if not axis.encoder_only:
                for name, value in _configuration(axis, settings).items():
                    if not state.configured or self._applied.get((axis.id, name)) != value:
                        self._set(axis.id, name, value)
            state.configured = True

    def _hold(self) -> None:
        """Keep the controllers that this link has left holding from timing out while the loop is paused."""
        self._refresh()
        for state, servo in zip(self._states, self._driver.servos, strict=False):
            if servo.mode in (lib.FB_MOTEUS_POSITION, lib.FB_MOTEUS_ZERO_VELOCITY) and not state.encoder_only:
                torque = struct.pack("<h", int(min(100 * servo.max_torque, 32767)) or -32768)
                self._query(state.id, _HOLD_FOR_EVER + torque + _READ_HOME_STATE, _HOME_STATE)
        self._refresh()

    def _query(self, id: int, payload: bytes, start: bytes) -> bytes:
        """Send a frame, and return what follows `start` in its answer."""

        def answer(text: bytes) -> bytes | None:
            frame = _received(text)
            sound = frame and frame.id >> 8 == id and frame.checksummed == self._driver.checksums
            return _after(start, frame) if sound else None

        request = line(lib.FB_MOTEUS_WANTS_REPLY | id, payload, self._driver.checksums)
        if (found := self._ask(request, lib.FB_MOTEUS_LINE, answer)) is None:
            raise self._no_reply([id])
        return found

    def _say(self, request: bytes) -> None:
        super()._say(request)
        self._bus.busy_until = 0  # each direction has a wire of its own

    def _type(self, id: int, command: str) -> None:
        text = f"\n{command}\n".encode()
        self._query(id, _CONSOLE_WRITE + bytes([len(text)]) + text + _READ_HOME_STATE, _HOME_STATE)

    def _console(self, id: int) -> bytes:
        reply = self._query(id, _CONSOLE_READ, _CONSOLE_TEXT)
        return reply[1 : 1 + reply[0]]

    def _value(self, id: int, name: str) -> float:
        """A setting, as the controller's console prints it."""
        heard = b""
        for _ in range(len(TIMEOUTS)):
            for _ in range(10 * _CONSOLE_POLLS):
                if not self._console(id):
                    break
            self._type(id, f"conf get {name}")
            heard = b""
            for _ in range(_CONSOLE_POLLS):
                heard += self._console(id)
                for answer in heard.split(b"\n")[:-1]:
                    with contextlib.suppress(ValueError):
                        return float(answer)
        raise DeviceError(f"{self.port.name}: moteus {id} answers {heard[:60]!r} for {name}; update its firmware")

    def _set(self, id: int, name: str, value: float) -> None:
        """Change a setting until the next power-up. Nothing is written to flash. Infinite is no limit."""
        wanted = value if math.isfinite(value) else math.nan
        for _ in range(3):
            self._type(id, f"conf set {name} {wanted:.7g}")
            found = self._value(id, name)
            if math.isclose(found, wanted, rel_tol=1e-4, abs_tol=1e-5) or (math.isnan(found) and math.isnan(wanted)):
                self._applied[id, name] = value
                return
        raise DeviceError(f"{self.port.name}: moteus {id} keeps {name} at {found:g}, not {wanted:g}; check the rig")


def _configuration(axis: AxisSettings, settings: LinkSettings) -> dict[str, float]:
    """Angles are in turns. The two default limits shape only the stop after a timeout."""
    torque = min(axis.max_torque, 327.0)
    return {
        "servo.pid_position.kp": axis.kp * math.tau,
        "servo.pid_position.ki": axis.ki * math.tau,
        "servo.pid_position.kd": axis.kd * math.tau,
        "servo.pid_position.ilimit": torque if axis.ki else 0.0,
        "servopos.position_min": axis.min_position / math.tau,
        "servopos.position_max": axis.max_position / math.tau,
        "servo.default_velocity_limit": axis.max_speed / math.tau,
        "servo.default_accel_limit": axis.max_acceleration / math.tau,
        "servo.default_timeout_s": settings.watchdog,
        "servo.timeout_mode": _TIMEOUT_MODES[settings.stop_action],
        "servo.timeout_max_torque_Nm": torque,
    }
