"""Handshake and configuration for Feetech STS servos. The cycle itself is fb_feetech.c."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from .._native import ffi, lib
from ..clock import Clock
from ..description import AxisInfo, AxisSettings, Capabilities, CycleTime, Device, LinkSettings, StoredLimit
from ..errors import DeviceError, NoReplyError
from ..port import Port
from .geared import MODES, TICK, GearedLink, Register, half_duplex_cycle

_MODEL, _BAUD, _RETURN_DELAY = Register(3, 2), Register(6), Register(7)
_MIN_POSITION, _MAX_POSITION, _MAX_TORQUE, _PHASE = Register(9, 2), Register(11, 2), Register(16, 2), Register(18)
_P_GAIN, _I_GAIN, _MODE, _TORQUE_ENABLE = Register(21), Register(23), Register(33), Register(40)
_BIG_ENDIAN, _UNLOADING, _RESOLUTION, _GOAL = Register(2), Register(19), Register(30), Register(42, 2)
_TORQUE_LIMIT, _LOCK, _STATUS, _MAX_ACCELERATION = Register(48, 2), Register(55), Register(65), Register(85)
_FASTEST, _ACCELERATION_UNIT = 254, 100 * TICK  # the highest setting, and rad/s² for each of its steps
_SENSOR_ERROR, _SIGN, _STS_SERIES, _SCS_SERIES = 0x02, 0x8000, 9, 5
_EEPROM_SIZE, _FINE_SPEED, _COUNTS_TURNS, _MULTI_TURN_RANGE = 40, 0x04, 0x10, 7 * lib.FB_GOAL_TURN
_WRAP_CLEARANCE = 32  # ticks, so that an overshoot does not cross the wrap-around
_DUTY_PER_RADIAN = 0.166  # for each unit of P gain, as Rhoban's BAM project measured on an STS3215
_MODELS = {777: "STS3215", 2825: "STS3250", 11272: "SM8512BL"}
_NO_WATCHDOG = "Feetech servos have no watchdog: if the host dies they go to their last goal and stay on."
BAUDS = (1_000_000, 500_000, 250_000, 128_000, 115_200, 76_800, 57_600, 38_400)
_CERTAIN_BAUDS = 5  # sources disagree about what the higher settings mean


def packet(id: int, instruction: int, parameters: bytes = b"") -> bytes:
    buffer = ffi.new("uint8_t[]", 6 + len(parameters))
    return bytes(buffer[0 : lib.fb_feetech_packet(buffer, id, instruction, parameters, len(parameters))])


def _cycle(count: int, baud: int, return_delay: float) -> CycleTime:
    return half_duplex_cycle(16 + 9 * count, lib.fb_feetech_reply_size(count, lib.FB_POLL_TAGS - 1), baud, return_delay)


def _is_scs(table: bytes) -> bool:
    return bool(_BIG_ENDIAN.of(table)) or table[_MODEL.address] == _SCS_SERIES


def _model(table: bytes) -> str:
    if _is_scs(table):
        return "SCS series (not supported)"
    return _MODELS.get(_MODEL.of(table), f"model {_MODEL.of(table)}")


class FeetechLink(GearedLink):
    vendor, valid_ids = "Feetech servo", range(254)
    option_names = ("write_eeprom", "lead")
    fault_bits: ClassVar = {
        0x01: "a supply voltage out of range",
        0x02: "an angle sensor error",
        0x04: "overheating",
        0x08: "too much current",
        0x20: "an overload",
    }

    def __init__(self, port: Port, clock: Clock, ids: Sequence[int]) -> None:
        driver = ffi.new("fb_feetech *")
        lib.fb_feetech_init(driver, ffi.cast("fb_port *", port.address), len(ids), port.baud)
        super().__init__(driver, port, clock, ids)
        self._firmware: dict[int, str] = {}
        self.axes = tuple(map(self._handshake, range(len(ids))))
        self.capabilities = Capabilities(MODES, notes=(_NO_WATCHDOG,))
        self.latency = self._wire_time(8 + 8 * len(ids))
        self._bus.latency = round(self.latency * 1e9)
        try:
            self._refresh()
        except NoReplyError:
            self._check_sync_reads()
            raise

    @classmethod
    def planned_cycle(cls, baud: int, motors: int, encoders: int, options: Mapping[str, Any]) -> CycleTime:
        return _cycle(motors + encoders, baud, 0.0)

    def cycle_time(self) -> CycleTime:
        return _cycle(len(self.ids), self.port.baud, self._driver.return_delay * 1e-9)

    def discover(self) -> list[Device]:
        # Answers to a broadcast would collide, so each id is asked in turn.
        size = _BAUD.address + 1
        requests = (self._read_request(id, 0, size) for id in self.valid_ids)
        answers = filter(
            None, map(self._status, self._send_all_and_collect(requests, 0.001 + self._wire_time(6 + size)))
        )
        return [
            Device(id, _model(table), f"{table[0]}.{table[1]}", self._baud(table))
            for id, table in sorted(set(answers))
            if len(table) == size
        ]

    def clear_faults(self) -> None:
        """A servo in overload protection is switched off, which ends the protection."""
        self._clear_host_faults()
        self._refresh()
        for state in self._states:
            if 0 < state.code < lib.FB_HOST_RESET and not state.encoder_only:
                self._write_register(state.id, _TORQUE_ENABLE, 0)
        self._clear_host_faults()
        self._refresh()
        self._note_goals()

    def _check_sync_reads(self) -> None:
        for state in self._states:
            if not state.answered:
                self._read_table(state.id, 0, 1)
                raise DeviceError(
                    f"{self.port.name}: servo {state.id} answers a read but not a sync read; "
                    f"update its firmware, which is {self._firmware[state.id]}"
                )

    def _held_goal(self, index: int) -> int:
        word = _GOAL.of(self._read_table(self.ids[index], _GOAL.address, _GOAL.size), _GOAL.address)
        return _SIGN - word if word & _SIGN else word

    def _baud(self, table: bytes) -> int:
        return BAUDS[_BAUD.of(table)] if _BAUD.of(table) < _CERTAIN_BAUDS else self.port.baud

    def _handshake(self, index: int) -> AxisInfo:
        id, servo = self.ids[index], self._driver.servos[index]
        table = self._read_table(id, 0, _EEPROM_SIZE)
        if _is_scs(table):
            raise DeviceError(
                f"{self.port.name}: servo {id} is of the SCS series, which has no sync read; only STS servos work"
            )
        if _MODEL.of(table) not in _MODELS and table[_MODEL.address] != _STS_SERIES:
            raise DeviceError(f"{self.port.name}: servo {id} is {_model(table)}; only the STS series is supported")
        self._firmware[id] = f"{table[0]}.{table[1]}"
        servo.goal.tolerated = 0xFF & ~_UNLOADING.of(table) & ~_SENSOR_ERROR
        self._driver.return_delay += 2000 * _RETURN_DELAY.of(table)
        servo.speed_unit = TICK if _PHASE.of(table) & _FINE_SPEED else 50 * TICK
        servo.counts_turns = bool(_PHASE.of(table) & _COUNTS_TURNS)
        return AxisInfo(id, _model(table), TICK)

    def _configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        self._driver.deadline = 0
        super()._configure(axes, settings)
        self._note_goals()

    def _set_up(self, index: int, axis: AxisSettings, settings: LinkSettings) -> None:
        servo, table = self._driver.servos[index], self._read_table(axis.id, 0, _EEPROM_SIZE)
        if _MODE.of(table) != 0:
            problem = f"is in mode {_MODE.of(table)}, which takes no position"
            self._require_eeprom(axis.id, settings, problem, f"set its mode (address {_MODE.address}) to 0")
            self._write_eeprom(axis.id, {_MODE: 0})
        if _RESOLUTION.of(table) > 1:
            problem = f"multiplies its goals by {_RESOLUTION.of(table)}"
            self._require_eeprom(axis.id, settings, problem, f"set its resolution (address {_RESOLUTION.address}) to 1")
            self._write_eeprom(axis.id, {_RESOLUTION: 1})
        self._set_range(index, axis, settings, table)
        self._write_register(axis.id, _LOCK, 1)  # other programs leave it open, and then what follows would be stored
        acceleration = self._raise_acceleration(axis.id)
        servo.goal.stopping = 1 / (2 * acceleration)
        servo.goal.takes_duty_limit = acceleration < math.inf  # such a servo is slow to follow a change of its goal
        self._note_tolerated(index, self._read_table(axis.id, _STATUS.address, 1)[0])
        self._note_limits(
            axis,
            StoredLimit("acceleration", acceleration, f"maximum acceleration (address {_MAX_ACCELERATION.address})"),
            *self._duty_limits(axis, _MAX_TORQUE.of(table) / 1000, f"maximum torque (address {_MAX_TORQUE.address})"),
        )
        duty = self._duty_limit(axis)
        # One less than the limit that a restart would bring back, so that a restart shows.
        limit = max(min(int(1000 * duty), _MAX_TORQUE.of(table) - 1), 0)
        self._write_register(axis.id, _TORQUE_LIMIT, limit)
        servo.torque_limit, self.duty_caps[axis.id] = limit, min(duty, _MAX_TORQUE.of(table) / 1000)
        servo.marking = servo.marked = servo.limiting = False
        # Never 0, which means "stop" or "fastest" by a setting. The goal has to outrun the shaft to get its lead.
        servo.goal_speed = max(round(min(2 * axis.max_speed / TICK, 8000) * TICK / servo.speed_unit), 1)
        gain, integrates = self.stiffness[axis.id] = _DUTY_PER_RADIAN * _P_GAIN.of(table), _I_GAIN.of(table) > 0
        self._set_lead(servo.goal, axis, settings, 0.0 if integrates else gain, duty)

    def _raise_acceleration(self, id: int) -> float:
        """Raise a servo's cap until power-off, and return the cap that it then has, in rad/s²."""
        if 0 < self._read_table(id, _MAX_ACCELERATION.address, 1)[0] < _FASTEST:
            self._try_write(id, _MAX_ACCELERATION.address, bytes([_FASTEST]))
        return self._read_table(id, _MAX_ACCELERATION.address, 1)[0] * _ACCELERATION_UNIT or math.inf

    def _set_range(self, index: int, axis: AxisSettings, settings: LinkSettings, table: bytes) -> None:
        servo, low, high = self._driver.servos[index], _MIN_POSITION.of(table), _MAX_POSITION.of(table)
        remedy = f"set both angle limits to 0 and bit 4 of address {_PHASE.address}"
        unlimited = low == high == 0
        low, high = max(low, _WRAP_CLEARANCE), min(high, lib.FB_GOAL_TURN - _WRAP_CLEARANCE)
        if unlimited and not servo.counts_turns:
            self._require_eeprom(axis.id, settings, "takes goals over many turns but reports only one", remedy)
        if (not servo.counts_turns) if unlimited else self._needs_multi_turn(axis, settings, low, high, remedy):
            self._write_eeprom(axis.id, {_MIN_POSITION: 0, _MAX_POSITION: 0, _PHASE: _PHASE.of(table) | _COUNTS_TURNS})
            servo.counts_turns = self._states[index].running = False
            self._refresh()  # takes up whatever turns the count has gained
            servo.counts_turns = unlimited = True
        servo.goal.low, servo.goal.high = (-_MULTI_TURN_RANGE, _MULTI_TURN_RANGE) if unlimited else (low, high)

    def _write_eeprom(self, id: int, values: dict[Register, int]) -> None:
        for register, value in {_TORQUE_ENABLE: 0, _LOCK: 0, **values}.items():
            self._write_register(id, register, value)
        self._write_register(id, _LOCK, 1)

    def _capabilities(self, settings: LinkSettings) -> Capabilities:
        self._notes += [_NO_WATCHDOG, "Feetech servos do not measure torque."]
        if len(versions := set(self._firmware.values())) > 1:
            self._notes.append(
                f"The servos' firmware differs ({', '.join(sorted(versions))}); update it if replies fail."
            )
        return Capabilities(MODES)

    def _read_request(self, id: int, address: int, size: int) -> bytes:
        if size == 2:  # the echo of a plain read would look like an answer of two bytes
            return packet(lib.FB_FEETECH_BROADCAST, lib.FB_FEETECH_SYNC_READ, bytes([address, size, id]))
        return packet(id, lib.FB_FEETECH_READ, bytes([address, size]))

    def _write_request(self, id: int, address: int, data: bytes) -> bytes:
        return packet(lib.FB_FEETECH_BROADCAST, lib.FB_FEETECH_SYNC_WRITE, bytes([address, len(data), id]) + data)

    def _status(self, packet: bytes) -> tuple[int, bytes] | None:
        return None if packet[2] == lib.FB_FEETECH_BROADCAST else (packet[2], packet[5:-1])
