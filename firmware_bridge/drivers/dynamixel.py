"""Handshake and configuration for Dynamixel X-series servos. The cycle itself is fb_dynamixel.c."""

import contextlib
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from .._native import ffi, lib
from ..clock import Clock
from ..description import AxisInfo, AxisSettings, Capabilities, CycleTime, Device, LinkSettings, StoredLimit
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
_DRIVE_MODE, _SECONDARY_ID, _STARTUP, _SHUTDOWN = Register(10), Register(12), Register(60), Register(63)
_GOAL, _TRAJECTORY = Register(116, 4, signed=True), Register(140, 4, signed=True)
_VOLTAGE = Register(144, 2)
_CONTROL_PERIOD = 1e-3  # s, of a servo's own loop; assumed, since ROBOTIS does not state it
_PRESENT_PWM, _PRESENT_CURRENT, _EEPROM_SIZE, _TABLE_SIZE = 124, 126, 64, 147
_SLAVE, _GOAL_ENABLES, _RESTORES_RAM, _ENCODER_ERROR = 0x02, 0x08, 0x02, 0x08
_OLDEST_FIRMWARE = 38  # the first with the bus watchdog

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
    def is_x330(self) -> bool:
        """These measure the current of their supply, which is not in proportion to the torque."""
        return "330" in self.model.name

    @property
    def reported(self) -> tuple[int, ...]:
        """The addresses of the bytes of an fb_dynamixel_report."""
        effort = _PRESENT_PWM if self.is_x330 else _PRESENT_CURRENT
        return (64, 70, 98, effort, effort + 1, 128, 129, 132, 133, 134, 135, 146, 144, 140)

    @property
    def indirect_addresses(self) -> bytes:
        return struct.pack(f"<{len(self.reported)}H", *self.reported)

    @property
    def reads_fast(self) -> bool:
        return self.firmware >= (46 if self.is_x330 else 45) and not self.model.name.startswith("2")

    @property
    def report_address(self) -> int:
        return 208 if self.is_x330 and self.firmware <= 52 else 224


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
        self._servos = [self._handshake(index) for index in range(len(ids))]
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
        answers = filter(
            None, map(self._status, self._send_all_and_collect([ping], spacing + self._wire_time(14 * 16)))
        )
        devices = []
        for id, data in sorted({answer for answer in answers if len(answer[1]) == 3}):
            model, baud = _MODEL.of(data), self.port.baud
            if model in _MODELS:
                with contextlib.suppress(NoReplyError, IndexError):
                    baud = BAUDS[self._read_table(id, _BAUD.address, 1, TIMEOUTS[:3])[0]]
            devices.append(
                Device(id, _MODELS[model].name if model in _MODELS else f"model {model}", str(data[2]), baud)
            )
        return devices

    def clear_faults(self) -> None:
        """A hardware error is cleared only by a restart, which switches that servo off."""
        for index in range(len(self.ids)):
            if self._has_failed(index):
                self._restart(index)
        self.leave_holding()
        self._refresh()
        if self._settings and (self._postponed or not all(state.configured for state in self._states)):
            self._configure(*self._settings)
            if self._postponed:
                raise DeviceError(f"{self.port.name}: a servo refuses its torque limit; switch its power off and on")
        self._clear_host_faults()
        self._refresh()
        self._note_goals()

    def leave_holding(self) -> None:
        """Switch the bus watchdog off. The next setpoint arms it again."""
        for state in self._states:
            if not state.encoder_only:
                table = self._read_table(state.id, 0, _TABLE_SIZE)
                self._write_register(state.id, _WATCHDOG, 0)
                if _WATCHDOG.of(table) == _TRIPPED:  # it has stopped, perhaps short of its goal
                    self._stop_at_trajectory(state.id, table)

    def _stop_at_trajectory(self, id: int, table: bytes) -> None:
        """Set the goal to the position that the servo's own trajectory has reached."""
        positioning = _MODE.of(table) in (_ONE_TURN, _EXTENDED, _CURRENT_BASED)
        if _TORQUE_ENABLE.of(table) and positioning and _TRAJECTORY.of(table) != _GOAL.of(table):
            self._try_write(id, _GOAL.address, struct.pack("<i", _TRAJECTORY.of(table)))

    def _held_goal(self, index: int) -> int:
        return _GOAL.of(self._read_table(self.ids[index], _GOAL.address, _GOAL.size), _GOAL.address)

    def _has_failed(self, index: int, timeouts: Sequence[float] = TIMEOUTS) -> bool:
        errors = self._read_table(self.ids[index], _HARDWARE_ERROR.address, 1, timeouts)[0]
        return bool(errors & ~self._driver.servos[index].goal.tolerated)

    def _handshake(self, index: int) -> _Servo:
        id = self.ids[index]
        self._send_request(self._write_request(id, _REPLY_LEVEL.address, b"\2"))  # at level 0 it would ignore reads
        table = self._read_table(id, 0, _EEPROM_SIZE)
        if _MODEL.of(table) not in _MODELS:
            raise DeviceError(
                f"{self.port.name}: servo {id} is model {_MODEL.of(table)}; only the X series is supported"
            )
        if _FIRMWARE.of(table) < _OLDEST_FIRMWARE:
            raise DeviceError(
                f"{self.port.name}: servo {id} has firmware {_FIRMWARE.of(table)}, which has no bus watchdog; "
                f"update it to {_OLDEST_FIRMWARE} or later with DYNAMIXEL Wizard"
            )
        # The factory leaves the torque on after an encoder error too, but then no reading can be trusted.
        self._driver.servos[index].goal.tolerated = 0xFF & ~_SHUTDOWN.of(table) & ~_ENCODER_ERROR
        self._driver.return_delay += 2000 * _RETURN_DELAY.of(table)
        self._driver.servos[index].goal.folds = _MODE.of(table) == _ONE_TURN
        offset = _HOMING_OFFSET.of(table)
        ignored = _MODE.of(table) == _ONE_TURN and abs(offset) > 1024
        return _Servo(_MODELS[_MODEL.of(table)], _FIRMWARE.of(table), 0 if ignored else offset)

    def _refresh(self) -> None:
        """A servo whose indirect addresses are not set yet is read from its full control table."""
        servos = self._driver.servos[0 : len(self.ids)]
        if all(servo.mapped for servo in servos):
            super()._refresh()
            if all(servo.mapped for servo in servos):
                return
        for index, (id, servo) in enumerate(zip(self.ids, servos, strict=True)):
            reported, wanted = self._servos[index].reported, self._servos[index].indirect_addresses
            mapped = self._read_table(id, _INDIRECT, len(wanted)) == wanted
            if servo.mapped and not mapped:
                lib.fb_polled_note_reset(self._bus, index)
                servo.restarted = True
            asked_at, first = self.clock.now(), reported[0]
            table = self._read_table(id, first, _TABLE_SIZE - first)
            servo.mapped = mapped or (not _TORQUE_ENABLE.of(table, first) and self._try_write(id, _INDIRECT, wanted))
            servo.supply = _VOLTAGE.of(table, first)
            report = bytes(table[address - first] for address in reported)
            self._link.feedback[index].sampled_at = asked_at
            lib.fb_dynamixel_take(self._driver, index, ffi.from_buffer("fb_dynamixel_report *", report))

    def _restart(self, index: int) -> None:
        id = self.ids[index]
        for _ in range(3):
            self._send_request(packet(id, lib.FB_DYNAMIXEL_REBOOT))
            self.clock.sleep(0.1)
            if not self._has_failed(index, timeouts=[0.05] * 40):
                return

    def _configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        self._driver.fast = flag(settings, "fast_read", True) and all(servo.reads_fast for servo in self._servos)
        self._driver.watchdog = min(math.ceil(settings.watchdog / _WATCHDOG_UNIT - 1e-9), 127)
        self._postponed = False
        super()._configure(axes, settings)
        for index in range(len(self.ids)):
            if not self._driver.servos[index].mapped:
                self._map_report(index)
        self._settings = axes, settings
        self._refresh()
        self._note_goals()

    def _map_report(self, index: int) -> None:
        """Set the indirect addresses of a servo that another program has left on.

        It takes them only with its torque off. So that is switched off and on again in one write to the port, which
        takes 0.6 ms at 1 Mbaud: too short for a load to turn the gears.
        """
        id, wanted = self.ids[index], self._servos[index].indirect_addresses
        if not self._try_write(id, _INDIRECT, wanted):
            goal = (_GOAL.address, self._read_table(id, _GOAL.address, _GOAL.size))
            writes = [(_TORQUE_ENABLE.address, b"\0"), (_INDIRECT, wanted), (_TORQUE_ENABLE.address, b"\1"), goal]
            self._driver.servos[index].restarted = True  # its count may drop whole turns
            for _ in range(len(TIMEOUTS)):
                self._send_request(b"".join(self._write_request(id, *write) for write in writes))
                if (
                    self._read_table(id, _TORQUE_ENABLE.address, 1)[0]
                    and self._read_table(id, _INDIRECT, len(wanted)) == wanted
                ):
                    break
            else:
                raise DeviceError(f"{self.port.name}: servo {id} refuses indirect addresses; switch it off and on")
        self._driver.servos[index].mapped = True

    def _set_up(self, index: int, axis: AxisSettings, settings: LinkSettings) -> None:
        servo, id, found = self._driver.servos[index], axis.id, self._servos[index]
        if servo.watchdog != _TRIPPED:
            self._write_register(id, _WATCHDOG, 0)  # so that a holding servo does not trip while the loop is paused
        self._check_eeprom(id, settings)
        table = self._set_mode(index, axis, settings)
        self._note_tolerated(index, _HARDWARE_ERROR.of(table))
        self._scale_torque(index, axis)
        if _PROFILE.of(table):
            self._stop_at_trajectory(id, table)  # without its profile it would jump to the end of a move
            self._write_register(id, _PROFILE, 0)  # the host's trajectory is smooth already
        gains = {name: round(number(settings, name, 16383, register.of(table))) for name, register in _GAINS.items()}
        for name in gains.keys() & settings.options.keys():
            self._write_register(id, _GAINS[name], gains[name])

        duty, by_current = 1.0, _MODE.of(table) == _CURRENT_BASED
        stored = self._duty_limits(axis, _PWM_LIMIT.of(table) / _FULL_PWM, f"PWM limit (address {_PWM_LIMIT.address})")
        caps = {_GOAL_CURRENT: float(_CURRENT_LIMIT.of(table))} if by_current else {}
        if by_current and not found.is_x330 and not math.isnan(servo.torque_unit):
            most, setting = caps[_GOAL_CURRENT] * servo.torque_unit, f"current limit (address {_CURRENT_LIMIT.address})"
            stored.append(StoredLimit("torque", most, setting))
            caps[_GOAL_CURRENT] = min(axis.max_torque / servo.torque_unit, caps[_GOAL_CURRENT])
        else:
            duty = self._duty_limit(axis)
        caps[_GOAL_PWM] = min(duty * _FULL_PWM, _PWM_LIMIT.of(table))
        self.duty_caps[id] = caps[_GOAL_PWM] / _FULL_PWM
        self._note_limits(axis, *stored)
        for register, cap in caps.items():
            if _WATCHDOG.of(table) == _TRIPPED or not self._try_write(
                id, register.address, struct.pack("<H", int(cap))
            ):
                self._postponed = True  # goals are read-only until a tripped watchdog is cleared
        gain, integrates = self.stiffness[id] = gains["p_gain"] / 128 / _FULL_PWM / TICK, gains["i_gain"] > 0
        stepped = not by_current and gains["d_gain"] == 0
        if stepped and not integrates:
            self.p_gains[id] = gains["p_gain"]
        height = stepped * gain * TICK * (axis.stall_torque or 0.0)
        servo.ripple = height * max(1 - _CONTROL_PERIOD / settings.period, 0) / 2
        self._set_lead(servo.goal, axis, settings, 0.0 if by_current or integrates else gain, duty)

    def _scale_torque(self, index: int, axis: AxisSettings) -> None:
        servo, found = self._driver.servos[index], self._servos[index]
        if not found.is_x330:
            servo.torque_unit = found.model.current_unit * (axis.torque_constant or math.nan)
        elif axis.stall_torque and axis.no_load_speed:
            servo.torque_unit, servo.back_emf = axis.stall_torque / _FULL_PWM, axis.stall_torque / axis.no_load_speed
            self._notes.append(
                "An X330 measures only its supply current, so its torque is estimated from its duty cycle and speed."
            )
        else:
            servo.torque_unit = math.nan

    def _check_eeprom(self, id: int, settings: LinkSettings) -> None:
        """Refuse stored settings under which a servo would not follow its commands, or correct them if allowed."""
        table = self._read_table(id, 0, _EEPROM_SIZE)
        drive_mode, startup, secondary = _DRIVE_MODE.of(table), _STARTUP.of(table), _SECONDARY_ID.of(table)
        plain = drive_mode & ~(_GOAL_ENABLES | _SLAVE)
        for is_wrong, problem, name, register, value in (
            # Setting its torque limit could then send it to an old goal.
            (drive_mode & _GOAL_ENABLES, "switches itself on when a goal is written", "drive mode", _DRIVE_MODE, plain),
            (drive_mode & _SLAVE, "is the slave of a dual joint, and ignores goals", "drive mode", _DRIVE_MODE, plain),
            # A restart shows only by the indirect addresses that it wipes.
            (
                startup & _RESTORES_RAM,
                "restores its RAM when it starts",
                "startup configuration",
                _STARTUP,
                startup & 1,
            ),
            (
                secondary != id and secondary in self.ids,
                f"also obeys id {secondary}",
                "secondary id",
                _SECONDARY_ID,
                255,
            ),
        ):
            if is_wrong:
                self._require_eeprom(id, settings, problem, f"set its {name} (address {register.address}) to {value}")
                self._write_register(id, register, value)

    def _set_mode(self, index: int, axis: AxisSettings, settings: LinkSettings) -> bytes:
        """Make sure that the servo can reach all of its travel, and return its control table."""
        servo, table = self._driver.servos[index], self._read_table(axis.id, 0, _TABLE_SIZE)
        mode, offset, goal = _MODE.of(table), _HOMING_OFFSET.of(table), servo.goal
        goal.origin = offset if abs(offset) <= 1024 else 0
        low = max(_MIN_POSITION.of(table), goal.origin)
        high = min(_MAX_POSITION.of(table), goal.origin + lib.FB_GOAL_TURN - 1)
        remedy = f"set its operating mode (address {_MODE.address}) to {_EXTENDED}"
        if mode not in (_ONE_TURN, _EXTENDED, _CURRENT_BASED):
            self._require_eeprom(axis.id, settings, f"is in operating mode {mode}, which takes no position", remedy)
        if mode not in (_EXTENDED, _CURRENT_BASED) and (
            mode != _ONE_TURN or self._needs_multi_turn(axis, settings, low, high, remedy)
        ):
            self._write_register(axis.id, _MODE, _EXTENDED)
            servo.restarted = True  # its count may have changed by whole turns
            table = self._read_table(axis.id, 0, _TABLE_SIZE)
        goal.folds = _MODE.of(table) == _ONE_TURN
        goal.low, goal.high = (low, high) if goal.folds else (-_EXTENDED_RANGE, _EXTENDED_RANGE)
        return table

    def _capabilities(self, settings: LinkSettings) -> Capabilities:
        driven = [index for index, state in enumerate(self._states) if not state.encoder_only]
        measures = all(not math.isnan(self._driver.servos[index].torque_unit) for index in driven)
        if not measures:
            self._notes.append(
                "Torque is not measured: that needs a current sensor and the motor's torque_constant, "
                "or for an X330 its stall_torque and no_load_speed."
            )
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
