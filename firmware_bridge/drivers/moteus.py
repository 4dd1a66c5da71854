"""Handshake and configuration for moteus controllers. The cycle itself is fb_moteus.c."""

import contextlib
import dataclasses
import functools
import itertools
import math
import struct
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from .._native import ffi, lib
from ..clock import Clock
from ..description import AxisInfo, AxisSettings, Capabilities, CycleTime, Device, LinkSettings, StoredLimit
from ..errors import BridgeError, DeviceError, SettingsError
from ..port import Port
from ..records import Mode
from .moteus_console import Console
from .moteus_settings import (
    HOMED_TO_OUTPUT,
    HOMED_TO_ROTOR,
    MAX_TORQUE,
    TIMEOUT_MODES,
    Stored,
    shift_step,
    switch_off_shaping,
    wanted_settings,
)
from .polled import TIMEOUTS, PolledLink, flag

_MODE, _POSITION, _TORQUE, _HOME_STATE, _SET_POSITION = 0x000, 0x001, 0x003, 0x00C, 0x020
_FEEDFORWARD, _MAX_TORQUE, _TIMEOUT, _CONTROL_POSITION, _CONTROL_VELOCITY = 0x022, 0x025, 0x027, 0x038, 0x039
_VELOCITY_LIMIT, _ACCEL_LIMIT = 0x028, 0x029
_UNLIMITED_RATE = 1e4  # as either limit; having none is a fault under some settings
# Subframes: an opcode, a register and values.
_READ_VERSIONS, _VERSIONS = bytes.fromhex("1a 81 02"), bytes.fromhex("2a 81 02")  # of the firmware and register map
_READ_FLOAT, _FLOAT, _WRITE_FLOAT = 0x1D, 0x2D, 0x0D
_STOP = bytes.fromhex("01 00 00")
_HOLD_FOR_EVER = bytes.fromhex("01 00 0a  01 27 80  01 2d 01")  # position mode, a timeout of NaN, and no bounds

_OLDEST_FIRMWARE = 0x010A
"""The first that takes a negative trajectory limit to mean none, and can ignore its position bounds."""
_REGISTER_MAP = 5
_RANGE = 21000  # turns, as in fb_moteus.c
_LONGEST_PERIOD = 1000  # turns; up to here a position resolves 0.02°
_SOURCES = (0, *range(lib.FB_MOTEUS_FIRST_SOURCE, 127))
"""Successive requests come from different addresses, so that a late reply is not mistaken for the next one's."""
_LINE_OUT, _LINES_BACK = 86, 92  # bytes, for the 32 that a position command and its reply each have
_CAN_FRAME, _CAN_BYTE, _SLOW_CAN_BYTE = 71e-6, 2e-6, 10e-6  # s, with stuffing; the data go at 5 or at 1 Mbit/s
_FAULTS = {
    32: "its encoder found no magnet during calibration",
    33: "its gate driver has a fault, most often from a supply that sags",
    34: "its supply voltage is too high",
    35: "its encoder has failed",
    36: "its motor is not calibrated (moteus_tool --calibrate)",
    37: "its PWM cycle has overrun",
    38: "its board or its motor is too hot",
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


def line(can_id: int, payload: bytes, checksummed: bool, slow: bool = False) -> bytes:
    buffer = ffi.new("uint8_t[]", lib.FB_MOTEUS_LINE)
    frame = ffi.new("fb_moteus_frame *", (can_id, checksummed, len(payload), list(payload), slow))
    return bytes(buffer[0 : lib.fb_moteus_line(buffer, frame)])


def _exchange_time(size: int, slow: bool) -> float:
    return 2 * (_CAN_FRAME + size * (_SLOW_CAN_BYTE if slow else _CAN_BYTE))


def _cycle(count: int, baud: int, on_uart: bool, slow: bool, size: int = 32) -> CycleTime:
    if on_uart:
        out, back = _LINE_OUT + 2 * (size - 32), _LINES_BACK + 2 * (size - 32)
        seconds = back * 10 / baud
        text = f"{out} bytes out and {back} back at the same time, 10 bits each at {baud} baud,"
    else:
        seconds, rates = count * _exchange_time(size, slow), "1" if slow else "1 and 5"
        text = f"{2 * count} CAN FD frames of {size} bytes, at {rates} Mbit/s whatever the port's baud rate,"
    return CycleTime(seconds, f"{text} take {seconds * 1e3:.3g} ms")


def _received(text: bytes, address: int = 0) -> Any:
    """The frame that a line brings to one of the host's addresses, or None."""
    frame = ffi.new("fb_moteus_frame *")
    kind = lib.fb_moteus_parse_line(text, len(text), frame)
    return frame if kind == lib.FB_MOTEUS_RECEIVED and frame.id & 0xFF == address else None


def _after(start: bytes, frame: Any) -> bytes | None:
    payload = bytes(frame.bytes[0 : frame.size])
    return payload[len(start) :] if payload.startswith(start) and len(payload) > len(start) else None


def _version(data: bytes) -> str:
    return ".".join(map(str, data[2::-1]))


class MoteusLink(PolledLink):
    """Until it is configured, every frame goes at 1 Mbit/s, which any bus carries."""

    vendor, valid_ids = "moteus", range(1, lib.FB_MOTEUS_FIRST_SOURCE)
    option_names = ("bit_rate_switch",)

    def __init__(self, port: Port, clock: Clock, ids: Sequence[int]) -> None:
        driver = ffi.new("fb_moteus *")
        lib.fb_moteus_init(driver, ffi.cast("fb_port *", port.address), len(ids), port.baud)
        super().__init__(driver, port, clock, ids)
        self._sources, self._slow, driver.slow = itertools.cycle(_SOURCES), False, True
        self._consoles = {id: Console(f"{port.name}: moteus {id}", functools.partial(self._query, id)) for id in ids}
        self._stored: dict[int, Stored] = {}
        self._applied: dict[int, dict[str, float]] = {id: {} for id in ids}
        if ids:
            driver.checksums = self._takes_checksums(ids[0])
        self._on_uart = driver.checksums and len(ids) == 1
        self.axes = tuple(map(self._handshake, range(len(ids))))
        self.capabilities = Capabilities(
            frozenset(Mode), velocity_feedforward=True, torque_feedforward=True, torque_feedback=True, watchdog=True
        )
        self._set_timing()
        self._refresh()

    @classmethod
    def planned_cycle(cls, baud: int, motors: int, encoders: int, options: Mapping[str, Any]) -> CycleTime:
        return _cycle(motors + encoders, baud, on_uart=False, slow=not options.get("bit_rate_switch", True))

    def cycle_time(self) -> CycleTime:
        return _cycle(len(self.ids), self.port.baud, self._on_uart, self._slow, self._frame_size())

    def discover(self) -> list[Device]:
        self._write(b"?\n")  # invalidates and ends any partial line that the adapter holds, which could be a command
        # Without checksums first: a UART that has once had one requires them from then on.
        for checksummed in (False, True):
            requests = (line(lib.FB_MOTEUS_WANTS_REPLY | id, _READ_VERSIONS, checksummed, True) for id in range(1, 127))
            frames = filter(None, map(_received, self._send_all_and_collect(requests, 0.001)))
            versions = {frame.id >> 8: version for frame in frames if (version := _after(_VERSIONS, frame))}
            if versions:
                break
        return [Device(id, "moteus", _version(data), self.port.baud) for id, data in sorted(versions.items())]

    def clear_faults(self) -> None:
        """Only stopping clears a fault or a timeout. A controller that was holding is started again at once."""
        self._hold()
        for state, servo in zip(self._states, self._driver.servos, strict=False):
            if servo.mode == lib.FB_MOTEUS_FAULT and not state.encoder_only:
                self._registers(state.id, _MODE, after=_STOP)
        self._clear_host_faults()
        self._refresh()

    def leave_holding(self) -> None:
        self._hold()

    def close(self) -> None:
        """Close the port. Controllers that will not time out get their own current and speed limits back."""
        with contextlib.suppress(BridgeError):
            for id, stored in self._stored.items():
                found, applied = stored.current_limits(math.inf) | stored.speed_limits(math.inf), self._applied[id]
                if any(applied.get(name, value) != value for name, value in found.items()):
                    now = self._registers(id, _MODE, _TIMEOUT)
                    if now[_MODE] <= lib.FB_MOTEUS_FAULT or math.isnan(now[_TIMEOUT]):
                        self._apply(id, found)
        self._stored.clear()
        super().close()

    def explain_fault(self, vendor_code: int) -> str:
        if vendor_code in _FAULTS:
            return f"{_FAULTS[vendor_code]} (moteus fault {vendor_code})"
        return super().explain_fault(vendor_code)

    def _frame_size(self) -> int:
        return 48 if any(servo.has_thermistor for servo in self._driver.servos) else 32

    def _set_timing(self) -> None:
        exchange = _exchange_time(self._frame_size(), self._slow)
        self.latency = self._wire_time(_LINE_OUT + 2 * (self._frame_size() - 32)) if self._on_uart else exchange
        self._bus.latency, self._driver.spacing = round(self.latency * 1e9), round(exchange * 1e9)

    def _takes_checksums(self, id: int) -> bool:
        def checksummed(text: bytes) -> bool | None:
            return frame.checksummed if (frame := _received(text)) else None

        request = (lib.FB_MOTEUS_WANTS_REPLY | id, _READ_VERSIONS)
        checked, plain = line(*request, True, slow=True), line(*request, False, slow=True)
        for timeout in TIMEOUTS:
            # More than once, so that a damaged line does not cost the checksums where they are needed most.
            if self._request(checked, _LINES_BACK, checksummed, [timeout]):
                return True
            if self._request(plain, _LINES_BACK, checksummed, [timeout]) is not None:
                return bool(self._request(checked, _LINES_BACK, checksummed, [timeout] * 3))
        raise self._no_reply([id])

    def _handshake(self, index: int) -> AxisInfo:
        id, servo = self.ids[index], self._driver.servos[index]
        self._check_firmware(id)
        self._consoles[id].stop_telemetry()
        stored = self._stored[id] = Stored.read(self._consoles[id])
        if stored.open_loop:
            raise DeviceError(f"{self.port.name}: moteus {id} reports no position; set servo.fixed_voltage_mode to 0")
        servo.has_thermistor = stored.has_thermistor
        servo.releases = self._consoles[id].get("servo.timeout_mode") not in (10, 12, 15)
        home = self._registers(id, _HOME_STATE)[_HOME_STATE]
        absolute = home == HOMED_TO_OUTPUT or (home == HOMED_TO_ROTOR and stored.ratio == 1)
        info = AxisInfo(id, "moteus", math.tau / 2**14, first_turn=-math.pi)
        return info if absolute else dataclasses.replace(info, encoder="incremental")

    def _check_firmware(self, id: int) -> None:
        data = self._query(id, _READ_VERSIONS, _VERSIONS)
        has = f"{self.port.name}: moteus {id} has firmware {_version(data)}"
        if int.from_bytes(data[:4], "little") < _OLDEST_FIRMWARE:
            raise DeviceError(f"{has}, which is too old; flash release 0.1-20250327 or later with moteus_tool --flash")
        if (register_map := int.from_bytes(data[4:8], "little")) != _REGISTER_MAP:
            raise DeviceError(f"{has} with register map {register_map}; this driver supports only {_REGISTER_MAP}")

    def _configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        slow = not flag(settings, "bit_rate_switch", True)
        cycle = _cycle(len(axes), self.port.baud, self._on_uart, slow, self._frame_size())
        if slow and cycle.seconds > settings.period:
            raise SettingsError(f"{self.port.name}: {cycle.explanation}; lower the rate to {1 // cycle.seconds:.0f} Hz")
        self._store_settings(axes, settings)
        self._hold()
        self._notes = []
        for index, axis in enumerate(axes):
            if not axis.encoder_only:
                self._set_up(index, axis, settings)
            self._states[index].configured = True
        coast = min(max(settings.coast, 2 * settings.period), settings.watchdog)
        self._driver.torque_timeout = min(math.ceil(1e3 * coast), 32767)
        self.capabilities = dataclasses.replace(self.capabilities, notes=tuple(self._notes))
        self._driver.slow = self._slow = slow
        self._set_timing()
        try:
            self._refresh()
        except BridgeError as error:
            self._driver.slow = True
            self._refresh()
            raise DeviceError(
                f"{self.port.name}: the controllers answer at 1 Mbit/s but not at 5; check the bus's termination, "
                "or set the bus option bit_rate_switch = false"
            ) from error

    def _set_up(self, index: int, axis: AxisSettings, settings: LinkSettings) -> None:
        id, servo, stored = axis.id, self._driver.servos[index], self._stored[axis.id]
        if not stored.calibrated:
            raise DeviceError(f"{self.port.name}: moteus {id}: {_FAULTS[36]}")
        if any(_RANGE * math.tau < abs(limit) < math.inf for limit in (axis.min_position, axis.max_position)):
            raise SettingsError(f"{self.port.name}: the position limits of moteus {id} are beyond its ±{_RANGE} turns")
        if math.isnan(stored.torque_constant) and axis.torque_constant:
            stored = stored._replace(torque_constant=axis.torque_constant)
        if not self._states[index].configured:
            self._applied[id].clear()
            switch_off_shaping(self._consoles[id])
        self._apply(id, wanted_settings(axis, settings, stored, self._link.feedback[index].position))
        servo.max_torque, servo.releases = axis.max_torque, TIMEOUT_MODES[settings.stop_action] == 0
        servo.overtravel, servo.braking = axis.overtravel, axis.max_acceleration
        servo.working_speed = axis.working_speed
        self._plan_shifts(index, axis)
        self._note_limits(
            axis,
            StoredLimit("torque", stored.max_current * stored.torque_constant, "servo.max_current_A"),
            StoredLimit("speed", stored.max_velocity * math.tau, "servo.max_velocity"),
        )

    def _plan_shifts(self, index: int, axis: AxisSettings) -> None:
        servo, read = self._driver.servos[index], functools.partial(self._registers, axis.id)
        if axis.min_position > -math.inf or axis.max_position < math.inf:
            if servo.base:
                raise SettingsError(f"{self.port.name}: moteus {axis.id} has run without limits; open the port again")
            servo.shift_step = 0
        elif not (servo.shift_step and self._states[index].configured):
            home, ratio = read(_HOME_STATE)[_HOME_STATE], self._stored[axis.id].ratio
            servo.shift_step = math.tau * shift_step(self._consoles[axis.id], read, ratio, home)
            gear = Fraction(axis.reduction).limit_denominator(max(int(_LONGEST_PERIOD / axis.reduction), 1))
            servo.shift_period = math.tau * max(gear.numerator, 1)
            if not servo.shift_step:
                self._notes.append(
                    f"moteus {axis.id} stops with a fault {_RANGE} turns from its zero. Continuous rotation needs "
                    "an absolute encoder, and an output that is direct or homed with a whole gear ratio."
                )

    def _apply(self, id: int, settings: Mapping[str, float]) -> None:
        for name, value in settings.items():
            if self._applied[id].get(name) != value:
                self._consoles[id].set(name, value)
                self._applied[id][name] = value

    def _hold(self) -> None:
        """Keep the controllers that are on from timing out while the loop is paused, and end any timeout."""
        self._refresh()
        for index, (state, servo) in enumerate(zip(self._states, self._driver.servos, strict=False)):
            if servo.mode > lib.FB_MOTEUS_FAULT and not state.encoder_only:
                self._hold_one(index)
        self._refresh()

    def _hold_one(self, index: int) -> None:
        id, servo = self.ids[index], self._driver.servos[index]
        # A controller times out within milliseconds, so it can do so between reading it and commanding it.
        for _ in range(3):
            found = self._registers(id, _MODE, _POSITION, _TORQUE, _FEEDFORWARD, _MAX_TORQUE)
            timed_out = found[_MODE] == lib.FB_MOTEUS_TIMEOUT
            if timed_out:
                lib.fb_polled_latch(self._bus.axes + index, lib.FB_FAULT_WATCHDOG, lib.FB_HOST_WATCHDOG)
                self._registers(id, _MODE, after=_STOP)
            if found[_MODE] <= lib.FB_MOTEUS_FAULT or (timed_out and servo.releases):
                return
            # Another mode starts the position loop afresh, so the torque that it gave has to be fed forward.
            continues = found[_MODE] == lib.FB_MOTEUS_POSITION or found[_MODE] < lib.FB_MOTEUS_STARTED
            torque = found[_FEEDFORWARD if continues else _TORQUE]
            command = {
                _SET_POSITION: math.nan if continues else found[_POSITION],
                _FEEDFORWARD: torque,
                _MAX_TORQUE: min(servo.max_torque or found[_MAX_TORQUE], MAX_TORQUE),
            }
            if not continues:  # by the time that it has started, its load may be falling
                command |= {_VELOCITY_LIMIT: _UNLIMITED_RATE, _ACCEL_LIMIT: _UNLIMITED_RATE}
            writes = b"".join(struct.pack("<BBf", _WRITE_FLOAT, number, value) for number, value in command.items())
            if self._registers(id, _MODE, after=_HOLD_FOR_EVER + writes)[_MODE] != lib.FB_MOTEUS_TIMEOUT:
                break
        self._wait(lambda: not lib.FB_MOTEUS_FAULT < self._registers(id, _MODE)[_MODE] < lib.FB_MOTEUS_STARTED, 0.1)
        target = self._registers(id, _CONTROL_POSITION, _CONTROL_VELOCITY)
        at_rest = abs(target[_CONTROL_VELOCITY]) < 0.01  # turns/s; otherwise the target will have moved on
        self._note_holding(index, target[_CONTROL_POSITION] * math.tau + servo.base if at_rest else math.nan, torque)

    def _registers(self, id: int, *numbers: int, after: bytes = b"") -> dict[int, float]:
        """Read registers below 0x80, in a frame that begins with the subframes `after`. NaN for one that is refused."""
        request = after + b"".join(bytes([_READ_FLOAT, number]) for number in numbers)
        payload = bytes([_FLOAT, numbers[0]]) + self._query(id, request, bytes([_FLOAT, numbers[0]]))
        reply = ffi.new("fb_moteus_reply *")
        lib.fb_moteus_parse_reply(ffi.new("fb_moteus_frame *", (0, False, len(payload), list(payload))), reply)
        values = ffi.cast("float *", reply.value)
        return {number: values[number] if reply.width[number] == 4 else math.nan for number in numbers}

    def _query(self, id: int, payload: bytes, start: bytes) -> bytes:
        """Send a frame, and return what follows `start` in its answer."""
        source = next(self._sources)

        def answer(text: bytes) -> bytes | None:
            frame = _received(text, source)
            valid = frame and frame.id >> 8 == id and frame.checksummed == self._driver.checksums
            return _after(start, frame) if valid else None

        request = line(lib.FB_MOTEUS_WANTS_REPLY | source << 8 | id, payload, self._driver.checksums, slow=True)
        if (found := self._request(request, lib.FB_MOTEUS_LINE, answer)) is None:
            raise self._no_reply([id])
        return found

    def _send_request(self, request: bytes) -> None:
        super()._send_request(request)
        self._bus.busy_until = 0  # each direction has a wire of its own
