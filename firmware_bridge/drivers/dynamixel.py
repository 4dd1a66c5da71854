"""Handshake and configuration for Dynamixel X-series servos. The cycle itself is fb_dynamixel.c."""

import contextlib
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from .._native import ffi, lib
from ..clock import Clock
from ..description import AxisInfo, AxisSettings, Capabilities, CycleTime, Device, LinkSettings
from ..errors import DeviceError, NoReplyError
from ..port import Port
from .geared import MODES, TICK, GearedLink, Register, half_duplex_cycle
from .polled import TIMEOUTS, flag, number

_MODEL, _FIRMWARE, _BAUD, _RETURN_DELAY, _MODE = Register(0, 2), Register(6), Register(8), Register(9), Register(11)
_HOMING_OFFSET, _PWM_LIMIT, _CURRENT_LIMIT = Register(20, 4, signed=True), Register(36, 2), Register(38, 2)
_MAX_POSITION, _MIN_POSITION, _TORQUE_ENABLE = Register(48, 4), Register(52, 4), Register(64)
_REPLY_LEVEL, _HARDWARE_ERROR, _WATCHDOG = Register(68), Register(70), Register(98)
_GAINS = {"d_gain": Register(80, 2), "i_gain": Register(82, 2), "p_gain": Register(84, 2)}
_GOAL_PWM, _GOAL_CURRENT, _PROFILE, _INDIRECT = Register(100, 2), Register(102, 2), Register(108, 8), 168
_DRIVE_MODE, _GOAL_ENABLES, _TABLE_SIZE = Register(10), 0x08, 147
_REPORTED = (64, 70, 98, 126, 127, 128, 129, 132, 133, 134, 135, 144, 145, 146)  # as in fb_dynamixel_report
_MAP = struct.pack(f"<{len(_REPORTED)}H", *_REPORTED)

_ONE_TURN, _EXTENDED, _CURRENT_BASED = 3, 4, 5
_EXTENDED_RANGE, _FULL_PWM, _TRIPPED, _WATCHDOG_UNIT = 1_048_575, 885, 0xFF, 0.02
BAUDS = (9600, 57_600, 115_200, 1_000_000, 2_000_000, 3_000_000, 4_000_000, 4_500_000)


class _Model(NamedTuple):
    name: str
    current_unit: float  # A; NaN if it does not measure current


_MODELS = {
    number: _Model(name, unit)
    for unit, names in {
        2.69e-3: {
            **{1000: "XH430-W350", 1001: "XD430-T350", 1010: "XH430-W210", 1011: "XD430-T210"},
            **{1020: "XM430-W350", 1030: "XM430-W210", 1100: "XH540-W270", 1101: "XD540-T270"},
            **{1110: "XH540-W150", 1111: "XD540-T150", 1120: "XM540-W270", 1130: "XM540-W150"},
            **{1140: "XH540-V270", 1150: "XH540-V150", 1170: "XW540-T260", 1180: "XW540-T140"},
            **{1270: "XW430-T333", 1280: "XW430-T200", 1310: "XW540-H260"},
        },
        1.34e-3: {1040: "XH430-V350", 1050: "XH430-V210"},
        1e-3: {
            **{1190: "XL330-M077", 1200: "XL330-M288", 1210: "XC330-T181", 1220: "XC330-T288"},
            **{1230: "XC330-M181", 1240: "XC330-M288"},
        },
        math.nan: {
            1060: "XL430-W250",
            1070: "XC430-W150",
            1080: "XC430-W240",
            1090: "2XL430-W250",
            1160: "2XC430-W250",
        },
    }.items()
    for number, name in names.items()
}


def packet(id: int, instruction: int, parameters: bytes = b"") -> bytes:
    buffer = ffi.new("uint8_t[]", 11 + 2 * len(parameters))
    return bytes(buffer[0 : lib.fb_dynamixel_packet(buffer, id, instruction, parameters, len(parameters))])


def _cycle(count: int, baud: int, fast: bool, return_delay: float) -> CycleTime:
    back = lib.fb_dynamixel_reply_size(count, fast, lib.FB_POLL_TAGS - 1)
    return half_duplex_cycle(28 + 6 * count, back, baud, return_delay)


class _Servo(NamedTuple):
    model: _Model
    firmware: int
    offset: int

    @property
    def reads_fast(self) -> bool:
        return self.firmware >= (46 if "330" in self.model.name else 45) and not self.model.name.startswith("2")

    @property
    def report_address(self) -> int:
        return 208 if "330" in self.model.name and self.firmware <= 52 else 224


class DynamixelLink(GearedLink):
    vendor, valid_ids = "Dynamixel", range(253)
    option_names = ("write_eeprom", "lead", "fast_read", *_GAINS)
    fault_bits: ClassVar = {
        0x01: "a supply voltage out of range",
        0x04: "overheating",
        0x08: "an encoder error",
        0x10: "an electrical fault",
        0x20: "an overload",
    }

    def __init__(self, port: Port, clock: Clock, ids: Sequence[int]) -> None:
        driver = ffi.new("fb_dynamixel *")
        lib.fb_dynamixel_init(driver, ffi.cast("fb_port *", port.address), len(ids), port.baud)
        super().__init__(driver, port, clock, ids)
        self._settings: tuple[Sequence[AxisSettings], LinkSettings] | None = None
        self._postponed = False
        self._servos = [self._greet(index) for index in range(len(ids))]
        addresses = {servo.report_address for servo in self._servos}
        if len(addresses) > 1:
            raise DeviceError(f"{port.name}: an X330 cannot be read together with the rest; update it to firmware 53")
        driver.report_address = max(addresses, default=0)
        driver.fast = all(servo.reads_fast for servo in self._servos)
        self.axes = tuple(
            AxisInfo(id, servo.model.name, TICK, first_turn=servo.offset * TICK)
            for id, servo in zip(ids, self._servos, strict=True)
        )
        senses = all(not math.isnan(servo.model.current_unit) for servo in self._servos)
        self.capabilities = Capabilities(MODES, torque_feedback=senses, watchdog=True)
        self.latency = self._wire_time(14 + 5 * len(ids))
        self._bus.latency = round(self.latency * 1e9)
        self._refresh()

    @classmethod
    def planned_cycle(cls, baud: int, motors: int, encoders: int, options: Mapping[str, Any]) -> CycleTime:
        return _cycle(motors + encoders, baud, bool(options.get("fast_read", True)), (motors + encoders) * 500e-6)

    def cycle_time(self) -> CycleTime:
        return _cycle(len(self.ids), self.port.baud, self._driver.fast, self._driver.return_delay * 1e-9)

    def discover(self) -> list[Device]:
        # Servos answer a broadcast in the order of their ids, at up to 3 ms for each id.
        ping, spacing = packet(lib.FB_DYNAMIXEL_BROADCAST, lib.FB_DYNAMIXEL_PING), 0.003 * len(self.valid_ids)
        answers = filter(None, map(self._status, self._roll_call([ping], spacing + self._wire_time(14 * 16))))
        devices = []
        for id, data in sorted({answer for answer in answers if len(answer[1]) == 3}):
            model, baud = _MODEL.of(data), self.port.baud
            if model in _MODELS:
                with contextlib.suppress(NoReplyError, IndexError):
                    baud = BAUDS[self._get(id, _BAUD.address, 1, TIMEOUTS[:3])[0]]
            devices.append(
                Device(id, _MODELS[model].name if model in _MODELS else f"model {model}", str(data[2]), baud)
            )
        return devices

    def clear_faults(self) -> None:
        """A hardware error is cleared only by a restart, which switches that servo off."""
        for index, id in enumerate(self.ids):
            if self._get(id, _HARDWARE_ERROR.address, 1) != b"\0":
                self._restart(index)
            if not self._states[index].encoder_only:
                self._put(id, _WATCHDOG, 0)  # the next setpoint arms it again
        self._refresh()
        if self._settings and (self._postponed or not all(state.configured for state in self._states)):
            self._configure(*self._settings)
            if self._postponed:
                raise DeviceError(f"{self.port.name}: a servo refuses its torque limit; switch its power off and on")
        self._forget_faults()
        self._refresh()

    def _greet(self, index: int) -> _Servo:
        id = self.ids[index]
        self._say(self._write_request(id, _REPLY_LEVEL.address, b"\2"))  # at level 0 it would ignore reads
        table = self._get(id, 0, _HOMING_OFFSET.address + _HOMING_OFFSET.size)
        if _MODEL.of(table) not in _MODELS:
            raise DeviceError(f"{self.port.name}: servo {id} is model {_MODEL.of(table)}; only the X series is known")
        self._driver.return_delay += 2000 * _RETURN_DELAY.of(table)
        self._driver.servos[index].goal.folds = _MODE.of(table) == _ONE_TURN
        offset = _HOMING_OFFSET.of(table)
        ignored = _MODE.of(table) == _ONE_TURN and abs(offset) > 1024
        return _Servo(_MODELS[_MODEL.of(table)], _FIRMWARE.of(table), 0 if ignored else offset)

    def _refresh(self) -> None:
        """Servos that cannot gather a report yet are read the long way."""
        servos = self._driver.servos[0 : len(self.ids)]
        if all(servo.mapped for servo in servos):
            super()._refresh()
            if all(servo.mapped for servo in servos):
                return
        for index, (id, servo) in enumerate(zip(self.ids, servos, strict=True)):
            mapped = self._get(id, _INDIRECT, len(_MAP)) == _MAP
            if servo.mapped and not mapped:
                lib.fb_polled_note_reset(self._bus, index)
                servo.restarted = True
            asked_at, first = self.clock.now(), _REPORTED[0]
            table = self._get(id, first, _TABLE_SIZE - first)
            servo.mapped = mapped or (not _TORQUE_ENABLE.of(table, first) and self._try_put(id, _INDIRECT, _MAP))
            report = bytes(table[address - first] for address in _REPORTED)
            self._link.feedback[index].sampled_at = asked_at
            lib.fb_dynamixel_take(self._driver, index, ffi.from_buffer("fb_dynamixel_report *", report))

    def _restart(self, index: int) -> None:
        id = self.ids[index]
        for _ in range(3):
            self._say(packet(id, lib.FB_DYNAMIXEL_REBOOT))
            self.clock.sleep(0.1)
            if self._get(id, _HARDWARE_ERROR.address, 1, timeouts=[0.05] * 40) == b"\0":
                return

    def _configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        self._driver.fast = flag(settings, "fast_read", True) and all(servo.reads_fast for servo in self._servos)
        self._driver.watchdog = min(math.ceil(settings.watchdog / _WATCHDOG_UNIT - 1e-9), 127)
        self._postponed = False
        super()._configure(axes, settings)
        for index, id in enumerate(self.ids):
            if not self._driver.servos[index].mapped and not self._try_put(id, _INDIRECT, _MAP):
                self._put(id, _TORQUE_ENABLE, 0)  # some firmware takes these addresses only then
                self._put(id, Register(_INDIRECT, len(_MAP)), int.from_bytes(_MAP, "little"))
            self._driver.servos[index].mapped = True
        self._settings = axes, settings
        self._refresh()

    def _set_up(self, index: int, axis: AxisSettings, settings: LinkSettings) -> None:
        servo, id = self._driver.servos[index], axis.id
        if servo.watchdog != _TRIPPED:
            self._put(id, _WATCHDOG, 0)  # so that a holding servo does not trip while the loop is paused
        table = self._set_mode(index, axis, settings)
        servo.torque_unit = self._servos[index].model.current_unit * (axis.torque_constant or math.nan)
        self._put(id, _PROFILE, 0)  # the host's trajectory needs no other on top
        gains = {name: round(number(settings, name, 16383, register.of(table))) for name, register in _GAINS.items()}
        for name in gains.keys() & settings.options.keys():
            self._put(id, _GAINS[name], gains[name])

        duty, by_current = 1.0, _MODE.of(table) == _CURRENT_BASED
        if by_current and not math.isnan(servo.torque_unit):
            register, limit = _GOAL_CURRENT, min(axis.max_torque / servo.torque_unit, _CURRENT_LIMIT.of(table))
        else:
            duty = self._duty_limit(axis)
            register, limit = _GOAL_PWM, min(duty * _FULL_PWM, _PWM_LIMIT.of(table))
        if _WATCHDOG.of(table) == _TRIPPED or not self._try_put(id, register.address, struct.pack("<H", int(limit))):
            self._postponed = True  # goals are read-only until a tripped watchdog is cleared
        proportional = not by_current and gains["i_gain"] == 0
        self._set_lead(servo.goal, axis, settings, proportional * gains["p_gain"] / 128 / _FULL_PWM / TICK, duty)

    def _set_mode(self, index: int, axis: AxisSettings, settings: LinkSettings) -> bytes:
        """See that the servo can reach all of its travel, and return its control table."""
        servo, table = self._driver.servos[index], self._get(axis.id, 0, _TABLE_SIZE)
        if _DRIVE_MODE.of(table) & _GOAL_ENABLES:  # setting its torque limit could then send it to an old goal
            remedy = f"clear bit 3 of its drive mode (address {_DRIVE_MODE.address})"
            self._require_eeprom(axis.id, settings, "switches itself on when a goal is written", remedy)
            self._put(axis.id, _TORQUE_ENABLE, 0)
            self._put(axis.id, _DRIVE_MODE, _DRIVE_MODE.of(table) & ~_GOAL_ENABLES)
        mode, offset, goal = _MODE.of(table), _HOMING_OFFSET.of(table), servo.goal
        goal.origin = offset if abs(offset) <= 1024 else 0
        low = max(_MIN_POSITION.of(table), goal.origin)
        high = min(_MAX_POSITION.of(table), goal.origin + lib.FB_GOAL_TURN - 1)
        remedy = f"set its operating mode (address {_MODE.address}) to {_EXTENDED}"
        if mode not in (_ONE_TURN, _EXTENDED, _CURRENT_BASED):
            self._require_eeprom(axis.id, settings, f"is in operating mode {mode}, which takes no position", remedy)
        if mode not in (_EXTENDED, _CURRENT_BASED) and (
            mode != _ONE_TURN or self._needs_turns(axis, settings, low, high, remedy)
        ):
            self._put(axis.id, _TORQUE_ENABLE, 0)
            self._put(axis.id, _MODE, _EXTENDED)
            servo.restarted = True  # its count may have changed by whole turns
            table = self._get(axis.id, 0, _TABLE_SIZE)
        goal.folds = _MODE.of(table) == _ONE_TURN
        goal.low, goal.high = (low, high) if goal.folds else (-_EXTENDED_RANGE, _EXTENDED_RANGE)
        return table

    def _capabilities(self, settings: LinkSettings) -> Capabilities:
        driven = [index for index, state in enumerate(self._states) if not state.encoder_only]
        measures = all(not math.isnan(self._driver.servos[index].torque_unit) for index in driven)
        if not measures:
            self._notes.append("Torque is not measured: that needs a current sensor and the motor's torque_constant.")
        if settings.stop_action == "release":
            self._notes.append("If the host dies, the servos' watchdog stops them but does not release them.")
        return Capabilities(MODES, torque_feedback=measures, watchdog=True)

    def _read_request(self, id: int, address: int, size: int) -> bytes:
        return packet(id, lib.FB_DYNAMIXEL_READ, struct.pack("<HH", address, size))

    def _write_request(self, id: int, address: int, data: bytes) -> bytes:
        parameters = struct.pack("<HHB", address, len(data), id) + data
        return packet(lib.FB_DYNAMIXEL_BROADCAST, lib.FB_DYNAMIXEL_SYNC_WRITE, parameters)

    def _status(self, packet: bytes) -> tuple[int, bytes] | None:
        buffer = ffi.new("uint8_t[]", len(packet))
        body = bytes(buffer[0 : lib.fb_dynamixel_body(buffer, packet, len(packet))])
        done = len(body) >= 2 and body[0] == lib.FB_DYNAMIXEL_STATUS and not body[1] & 0x7F
        return (packet[4], body[2:]) if done else None
