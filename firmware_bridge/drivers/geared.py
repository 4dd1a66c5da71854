"""What Dynamixel and Feetech servos share: a register table, a goal position and one half-duplex wire."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from .._native import lib
from ..description import AxisSettings, Capabilities, CycleTime, LinkSettings, StoredLimit
from ..errors import DeviceError
from ..records import Mode
from .polled import TIMEOUTS, PolledLink, flag, number

TICK = math.tau / lib.FB_GOAL_TURN
MODES = frozenset({Mode.OFF, Mode.BRAKE, Mode.POSITION})

_WRITE_ATTEMPTS = 6
_MIN_VOLTAGE_FRACTION = (
    0.6  # of the supply voltage; a servo that stays on below this has lost too much of its torque and speed
)


class Register(NamedTuple):
    address: int
    size: int = 1
    signed: bool = False

    def of(self, table: bytes, start: int = 0) -> int:
        """Its value in a part of the control table that begins at `start`."""
        return int.from_bytes(table[self.address - start :][: self.size], "little", signed=self.signed)


def half_duplex_cycle(out: int, back: int, baud: int, return_delay: float) -> CycleTime:
    wire = (out + back) * 10 / baud
    text = f"{out} bytes out and then {back} back, 10 bits each at {baud} baud, take {wire * 1e3:.3g} ms"
    if return_delay:
        text += f", and the servos' return delays (which can be set to 0) add {return_delay * 1e3:.3g} ms"
    return CycleTime(wire + return_delay, text)


class GearedLink(PolledLink):
    fault_bits: ClassVar[Mapping[int, str]]

    @abstractmethod
    def _read_request(self, id: int, address: int, size: int) -> bytes: ...

    @abstractmethod
    def _write_request(self, id: int, address: int, data: bytes) -> bytes:
        """A sync write, which gets no reply at any status return level."""

    @abstractmethod
    def _status(self, packet: bytes) -> tuple[int, bytes] | None:
        """The sender and the data, if the packet is a servo's answer."""

    @abstractmethod
    def _set_up(self, index: int, axis: AxisSettings, settings: LinkSettings) -> None:
        """Configure one servo that is to be driven."""

    @abstractmethod
    def _held_goal(self, index: int) -> int:
        """The goal that a servo has, in its own count."""

    def explain_fault(self, vendor_code: int) -> str:
        causes = self._describe_errors(vendor_code) if vendor_code < lib.FB_HOST_RESET else ""
        return f"the servo reports {causes}" if causes else super().explain_fault(vendor_code)

    def _describe_errors(self, errors: int) -> str:
        return " and ".join(cause for bit, cause in self.fault_bits.items() if errors & bit)

    def _note_tolerated(self, index: int, errors: int) -> None:
        if causes := self._describe_errors(errors & self._driver.servos[index].goal.tolerated):
            self._notes.append(f"Servo {self.ids[index]} reports {causes}, but is set to stay on.")

    def _note_goals(self) -> None:
        """Prepare to take over from the servos that are holding."""
        for index in range(len(self.ids)):
            if self._link.feedback[index].enabled:
                self._note_holding(index, (self._held_goal(index) + self._driver.servos[index].goal.base) * TICK)

    def _configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        flag(settings, "write_eeprom", False)
        self._refresh()
        self._store_settings(axes, settings)
        self._notes = []
        for index, axis in enumerate(axes):
            if not axis.encoder_only:
                self._set_up(index, axis, settings)
            goal = self._driver.servos[index].goal
            goal.lowest_voltage = max(goal.lowest_voltage, _MIN_VOLTAGE_FRACTION * self._link.feedback[index].voltage)
            self._states[index].configured = True
        self._notes.append("The servos keep their own gains and take positions only; kp, ki and kd are not used.")
        self.capabilities = dataclasses.replace(self._capabilities(settings), notes=tuple(dict.fromkeys(self._notes)))

    @abstractmethod
    def _capabilities(self, settings: LinkSettings) -> Capabilities:
        """What the configured bus can do. May add to the notes."""

    def _read_table(self, id: int, address: int, size: int, timeouts: Sequence[float] = TIMEOUTS) -> bytes:
        def data(packet: bytes) -> bytes | None:
            status = self._status(packet)
            return status[1] if status and status[0] == id and len(status[1]) == size else None

        if (answer := self._request(self._read_request(id, address, size), size + 16, data, timeouts)) is None:
            raise self._no_reply([id])
        return answer

    def _try_write(self, id: int, address: int, data: bytes) -> bool:
        """Write, and read back, because a servo does not report a refused sync write."""
        for attempt in range(_WRITE_ATTEMPTS):
            self._send_request(self._write_request(id, address, data))
            self.clock.sleep(0.005 * attempt)
            if self._read_table(id, address, len(data)) == data:
                return True
        return False

    def _write_register(self, id: int, register: Register, value: int) -> None:
        if not self._try_write(id, register.address, value.to_bytes(register.size, "little", signed=register.signed)):
            raise DeviceError(
                f"{self.port.name}: servo {id} refuses the value {value} at address {register.address}; "
                "switch its power off and on"
            )

    def _require_eeprom(self, id: int, settings: LinkSettings, problem: str, remedy: str) -> None:
        if not flag(settings, "write_eeprom", False):
            raise DeviceError(
                f"{self.port.name}: servo {id} {problem}; {remedy}, or let the bus option write_eeprom = true do it"
            )
        if self._link.feedback[self.ids.index(id)].enabled:
            raise DeviceError(
                f"{self.port.name}: servo {id} {problem}, and changing that would release its load; "
                "support the load, and switch the servo's power off and on"
            )

    def _needs_multi_turn(self, axis: AxisSettings, settings: LinkSettings, low: int, high: int, remedy: str) -> bool:
        """Whether a servo that takes goals from `low` to `high` in one turn needs multi-turn mode."""
        span = f"{math.degrees(low * TICK):.0f}° to {math.degrees(high * TICK):.0f}°"
        if math.isinf(axis.max_position - axis.min_position):
            may = flag(settings, "write_eeprom", False) and not self._link.feedback[self.ids.index(axis.id)].enabled
            if not may:
                self._notes.append(f"Servo {axis.id} has no position limits here, but can only go from {span}.")
            return may
        shift = math.floor(((axis.min_position + axis.max_position) / TICK - low - high) / 2 / lib.FB_GOAL_TURN + 0.5)
        first, last = axis.min_position - shift * math.tau, axis.max_position - shift * math.tau
        if low * TICK <= first and last <= high * TICK:
            return False
        problem = f"can go from {span}, but its travel is {math.degrees(first):.0f}° to {math.degrees(last):.0f}°"
        self._require_eeprom(axis.id, settings, problem, f"check its zero and limits, refit the horn, {remedy}")
        return True

    def _set_lead(self, goal: Any, axis: AxisSettings, settings: LinkSettings, gain: float, duty: float) -> None:
        """`gain` is the duty cycle for a radian of error, or 0 if the servo is not a proportional one."""
        share = number(settings, "lead", 2, 1.0) / gain if gain else 0.0
        goal.lag, goal.compliance = share / (axis.no_load_speed or math.inf), share / (axis.stall_torque or math.inf)
        goal.no_load_speed, goal.stall_torque = axis.no_load_speed or 0.0, axis.stall_torque or math.inf
        goal.working_speed, goal.gain = axis.working_speed, gain if axis.working_speed < goal.no_load_speed else 0.0
        self.lags[axis.id], self.stopping[axis.id] = goal.lag, goal.stopping
        if gain and not axis.no_load_speed:
            self._notes.append("Without the motor's no_load_speed the servos' lag is not compensated.")
        if axis.no_load_speed and duty * axis.no_load_speed < axis.max_speed < math.inf and duty < 1:
            self._notes.append(
                f"Servo {axis.id} limits torque by limiting voltage, so max_torque also limits it "
                f"to {math.degrees(duty * axis.no_load_speed):.0f}°/s."
            )

    @staticmethod
    def _duty_limits(axis: AxisSettings, duty: float, setting: str) -> list[StoredLimit]:
        """The torque and speed limits that follow from a stored limit on the duty cycle."""
        if duty >= 1:
            return []
        return [
            StoredLimit("torque", duty * (axis.stall_torque or math.inf), setting),
            StoredLimit("speed", duty * (axis.no_load_speed or math.inf), setting),
        ]

    def _duty_limit(self, axis: AxisSettings) -> float:
        """The duty cycle that gives `max_torque` at a standstill."""
        if axis.stall_torque:
            return min(axis.max_torque / axis.stall_torque, 1.0)
        if axis.max_torque < math.inf:
            self._notes.append("Without the motor's stall_torque the servos cannot be limited to max_torque.")
        return 1.0
