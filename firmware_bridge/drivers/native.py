"""Handshake and configuration for the native protocol (docs/protocol.md). The cycle itself is fb_native.c."""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._native import ffi, lib
from ..clock import Clock
from ..description import STOP_ACTIONS, AxisInfo, AxisSettings, Capabilities, CycleTime, Device, LinkSettings
from ..errors import DeviceError, NoReplyError, SettingsError
from ..link import Link
from ..port import Port
from ..records import Mode

_INFO = struct.Struct("<BBHI16sB")
_INFO_AXIS = struct.Struct("<BBI")
_INFO_CAPABILITIES = struct.Struct("<H")
_INFO_RANGE = struct.Struct("<Iii")
_ASSUME = struct.Struct("<Bi")
_CONFIGURE = struct.Struct("<BBBII8f6s6s")
_FILTER = struct.Struct("<4f")
_MAX_FILTER_FRACTION = 0.2  # of the servo rate: the highest frequency that a filter may have
_SETPOINT_SIZE, _STATE_HEAD_SIZE, _STATE_AXIS_SIZE, _ATTITUDE_SIZE = 18, 9, 16, 16
_NO_LIMIT = 1e9  # stands for infinity; it is the largest value that the protocol allows
_TIMEOUTS = (0.03, 0.03, 0.05, 0.1, 0.2, 0.4)  # seconds, for each attempt at a request
_TIMING_POLLS = 8  # the quickest of these round trips gives the latency
_OLDEST_VERSION = 1
_FAULTS = {
    lib.FB_AXIS_WATCHDOG: "no setpoint came within the watchdog time",
    lib.FB_AXIS_UNCONFIGURED: "the drive has restarted or was never configured",
    lib.FB_AXIS_OVERHEATED: "the drive is too hot",
    lib.FB_AXIS_OVERLOAD: "the drive is overloaded",
    lib.FB_AXIS_VOLTAGE: "the supply voltage is out of range",
    lib.FB_AXIS_ENCODER: "the encoder has failed",
    lib.FB_AXIS_BOARD: "the board reports a fault of its own",
    lib.FB_AXIS_JUMP: "the first position setpoint was too far from the shaft",
    lib.FB_AXIS_BAD_SETPOINT: "a setpoint was not finite, or asked a position-only axis for a torque",
    lib.FB_AXIS_STALLED: "the reading does not change at full torque, so the encoder is frozen or the axis is jammed",
    lib.FB_AXIS_ENCODER_JUMP: "the encoder's reading has jumped",
    lib.FB_AXIS_RUNAWAY: "the encoder and the motor count in opposite directions",
}


class _Info(NamedTuple):
    sequence: int
    servo_rate: int
    axes: tuple[AxisInfo, ...]
    measures_torque: bool
    imu: bool
    filters: bool


class NativeLink(Link):
    """One board with up to eight axes. `device_axes` lists them all, whichever ids were asked for."""

    option_names = ("max_jump", "observer_bandwidth")

    def __init__(self, port: Port, clock: Clock, ids: Sequence[int]) -> None:
        self._native = ffi.new("fb_native *")
        lib.fb_native_init(self._native, ffi.cast("fb_port *", port.address), len(ids), port.baud)
        super().__init__(ffi.addressof(self._native[0], "link"), port, clock, ids)
        self.device_axes, self.capabilities = self._handshake(port.boot_time)
        self._map_ids_to_axes()
        for _ in range(_TIMING_POLLS):
            self._refresh()
        sync = self._native.sync
        self.latency = (sync.latency + self._command_size() * sync.byte_time) * 1e-9

    def clear_faults(self) -> None:
        self._handshake_after_reset()
        self._request(lib.FB_MSG_CLEAR, lib.FB_MSG_STATE)
        self._native.restarted = False
        self._refresh()

    def cycle_time(self) -> CycleTime:
        wire = _cycle_time(self.port.baud, self._command_size(), len(self.device_axes), self.capabilities.imu)
        if not any(axis.position_only for axis in self.device_axes) or wire.seconds * self.servo_rate >= 1:
            return wire
        return CycleTime(1 / self.servo_rate, f"the board updates its motors at {self.servo_rate} Hz")

    def assume_position(self, id: int, position: float) -> None:
        """Set the position of a disabled axis that has no encoder, such as a hobby servo. Blocking.

        Args:
            id: The axis.
            position: Where it is, in rad. It is enabled at this position, and so does not jump.

        Raises:
            DeviceError: If the axis is of another kind or is enabled, or if the position is outside its travel.
        """
        index = self.device_axes.index(axis := self.axes[self.ids.index(id)])
        count = round(position / axis.resolution) if abs(position / axis.resolution) < 2**30 else 2**31 - 1
        if self._request(lib.FB_MSG_ASSUME, lib.FB_MSG_RESULT, _ASSUME.pack(index, count)) != b"\0":
            raise DeviceError(
                f"{self.port.name}: axis {id} cannot be assumed to be at {math.degrees(position):.4g}°; that needs "
                "a hobby servo that is switched off, and a position within its travel"
            )

    @classmethod
    def planned_cycle(cls, baud: int, motors: int, encoders: int, options: Mapping[str, Any]) -> CycleTime:
        return _cycle_time(baud, _command_size(motors + encoders, motors), motors + encoders, imu=False)

    def discover(self) -> list[Device]:
        return [Device(axis.id, axis.model, "", self.port.baud) for axis in self.device_axes]

    def explain_fault(self, vendor_code: int) -> str:
        return _FAULTS.get(vendor_code) or super().explain_fault(vendor_code)

    def _refresh(self) -> None:
        self._request(lib.FB_MSG_POLL, lib.FB_MSG_STATE)

    def _configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        self._handshake_after_reset()
        for axis, info in zip(axes, self.axes, strict=True):
            index = self.device_axes.index(info)
            if not axis.encoder_only:
                if not info.has_motor:
                    raise DeviceError(f"{self.port.name}: axis {axis.id} has no motor; use it as an encoder")
                payload = self._settings_payload(index, axis, settings)
                if self._request(lib.FB_MSG_CONFIGURE, lib.FB_MSG_RESULT, payload) != b"\0":
                    raise DeviceError(f"{self.port.name}: the device refused {axis}; check gains and limits")
            self._native.driven[index] = not axis.encoder_only

    def _settings_payload(self, index: int, axis: AxisSettings, settings: LinkSettings) -> bytes:
        # The device counts from the instant that a setpoint describes, so the transmission time is added.
        coast = min(settings.coast + settings.period + self.latency, settings.watchdog)
        limits = (axis.max_torque, axis.max_speed, axis.max_acceleration)
        travel = 0.005 * axis.max_speed if axis.max_speed < _NO_LIMIT else 0.0
        max_jump = max(0.05, travel, 8 * self.device_axes[index].resolution)
        floats = (
            *(axis.kp, axis.ki, axis.kd, *limits),
            _option(settings, "max_jump", max_jump),
            axis.observer_bandwidth or _option(settings, "observer_bandwidth", default_observer(axis.kp, axis.kd)),
        )
        low, high = _wire_position(axis.min_position), _wire_position(axis.max_position)
        return _CONFIGURE.pack(
            index,
            STOP_ACTIONS.index(settings.stop_action),
            lib.FB_LIMIT_BELOW * bool(low) | lib.FB_LIMIT_ABOVE * bool(high),
            round(coast * 1e6),
            round(settings.watchdog * 1e6),
            *(min(value, _NO_LIMIT) for value in floats),
            low,
            high,
        ) + self._filters_payload(axis)

    def _filters_payload(self, axis: AxisSettings) -> bytes:
        highest = _MAX_FILTER_FRACTION * self.servo_rate
        if len(axis.filters) > lib.FB_PROTOCOL_FILTERS or any(each.frequency > highest for each in axis.filters):
            raise SettingsError(
                f"{self.port.name}: axis {axis.id} can have {lib.FB_PROTOCOL_FILTERS} filters of up to {highest:g} Hz, "
                "a fifth of the board's servo rate; remove or lower the others"
            )
        return b"".join(_FILTER.pack(math.tau * frequency, *shape) for frequency, *shape in axis.filters)

    def _command_size(self) -> int:
        return _command_size(len(self.device_axes), sum(axis.has_motor for axis in self.axes))

    def _handshake(self, boot_time: float = 0.0) -> tuple[tuple[AxisInfo, ...], Capabilities]:
        reply = self._hello(boot_time)
        if reply and not _OLDEST_VERSION <= reply[0] <= lib.FB_PROTOCOL_VERSION:
            raise DeviceError(
                f"{self.port.name}: the device speaks version {reply[0]} of the protocol and this host "
                f"version {lib.FB_PROTOCOL_VERSION}; update the older one"
            )
        if not (info := _read_info(reply)):
            version = f" for version {reply[0]} of the protocol" if reply else ""
            raise DeviceError(f"{self.port.name}: the device's INFO message is malformed{version}; check its firmware")
        lib.fb_native_resume(self._native, info.sequence)
        self.servo_rate = info.servo_rate
        motors = [axis for axis in info.axes if axis.has_motor and (axis.id in self.ids or not self.ids)]
        position_only = [axis.position_only for axis in motors]
        return info.axes, Capabilities(
            modes=frozenset(Mode) - {Mode.TORQUE} if any(position_only) else frozenset(Mode),
            velocity_feedforward=True,
            torque_feedforward=not motors or not all(position_only),
            torque_feedback=info.measures_torque,
            timed_setpoints=True,
            watchdog=True,
            imu=info.imu,
            servo_filters=info.filters,
        )

    def _hello(self, boot_time: float) -> bytes:
        """Send nothing while a board may be restarting, because each byte keeps a Mega in its bootloader."""
        if self.port.dtr_raised:
            self.clock.sleep(boot_time)
        timeouts = (boot_time, *_TIMEOUTS) if boot_time and not self.port.dtr_raised else _TIMEOUTS
        try:
            return self._request(lib.FB_MSG_HELLO, lib.FB_MSG_INFO, bytes([_OLDEST_VERSION]), timeouts)
        finally:
            self.port.boot_time = 0.0  # the next link on this port need not wait again

    def _handshake_after_reset(self) -> None:
        self._refresh()
        if not self._native.greeted and self._handshake() != (self.device_axes, self.capabilities):
            self._native.greeted = False
            raise DeviceError(f"{self.port.name}: a different device answers now; open the link again")

    def _map_ids_to_axes(self) -> None:
        present = [axis.id for axis in self.device_axes]
        if missing := [id for id in self.ids if present.count(id) != 1]:
            raise DeviceError(f"{self.port.name}: the device has axes {present}, not {missing}; correct the ids")
        self.axes = tuple(self.device_axes[present.index(id)] for id in self.ids)
        self._native.device_axes = len(present)
        for index, axis in enumerate(self.device_axes):
            self._native.place[index] = self.ids.index(axis.id) if axis.id in self.ids else -1
            self._native.driven[index] = axis.id in self.ids and axis.has_motor

    def _request(self, kind: int, answer: int, payload: bytes = b"", timeouts: Sequence[float] = _TIMEOUTS) -> bytes:
        native = self._native

        def answered() -> bool:
            self._decode()
            return native.answered == native.sequence and native.reply_type == answer

        wire_time = 2 * lib.FB_MAX_FRAME * 10 / self.port.baud
        self._decode()
        for timeout in timeouts:
            self._checked(lib.fb_native_request(native, self.clock.now(), kind, payload, len(payload)))
            if self._wait(answered, timeout + wire_time):
                return bytes(native.reply[0 : native.reply_size])
        raise NoReplyError(
            f"{self.port.name}: no native device answers at {self.port.baud} baud; "
            "check its power, the wiring, the baud rate and the protocol, or try again if it is slow to start"
        )


def default_observer(kp: float, kd: float) -> float:
    """The observer's bandwidth in rad/s. A servo crosses over near 2.6 kp/kd, and the observer has to be several times
    faster. It should be no faster than that, since it turns each step of the encoder into a torque spike."""
    return max(500.0, 12 * kp / kd if kd else 0.0)


def _command_size(axes: int, driven: int) -> int:
    return lib.FB_FRAME_OVERHEAD + 4 + axes + _SETPOINT_SIZE * driven


def _cycle_time(baud: int, out: int, axes: int, imu: bool) -> CycleTime:
    back = lib.FB_FRAME_OVERHEAD + _STATE_HEAD_SIZE + _STATE_AXIS_SIZE * axes + _ATTITUDE_SIZE * imu
    seconds = max(out, back) * 10 / baud
    return CycleTime(
        seconds,
        f"{out} bytes out and {back} back at the same time, 10 bits each at {baud} baud, take {seconds * 1e3:.3g} ms",
    )


def _read_info(reply: bytes) -> _Info | None:
    """None if it is malformed. Version 2 may end with fields that this host does not know."""
    try:
        version, features, sequence, servo_rate, name, count = _INFO.unpack_from(reply)
        end = _INFO.size + count * _INFO_AXIS.size
        rows = [_INFO_AXIS.unpack_from(reply, _INFO.size + i * _INFO_AXIS.size) for i in range(count)]
        first = end + _INFO_CAPABILITIES.size
        ranges = [
            _INFO_RANGE.unpack_from(reply, first + i * _INFO_RANGE.size) if version > 1 else (0, 0, 0)
            for i in range(count)
        ]
    except struct.error:
        return None
    if not 0 < count <= lib.FB_PROTOCOL_AXES or not all(counts for _, _, counts in rows):
        return None
    if (len(reply) != end) if version == 1 else (not servo_rate or any(low > high for _, low, high in ranges)):
        return None
    known = 0xFF if version > 1 else ~(lib.FB_POSITION_ONLY | lib.FB_NO_ENCODER)
    model = name.rstrip(b"\0").decode("ascii", "replace")
    axes = tuple(
        _axis_info(model, id, flags & known, math.tau / counts, *limits)
        for (id, flags, counts), limits in zip(rows, ranges, strict=True)
    )
    motors = [flags for _, flags, _ in rows if flags & lib.FB_HAS_MOTOR]
    measures_torque = bool(motors) and all(flags & lib.FB_HAS_TORQUE_FEEDBACK for flags in motors)
    imu, filters = bool(features & lib.FB_HAS_IMU), bool(features & lib.FB_HAS_FILTERS)
    return _Info(sequence, servo_rate, axes, measures_torque, imu, filters)


def _axis_info(model: str, id: int, flags: int, resolution: float, rate: int, low: int, high: int) -> AxisInfo:
    return AxisInfo(
        id=id,
        model=model,
        resolution=resolution,
        encoder="multi_turn"
        if flags & lib.FB_ABSOLUTE_TURNS
        else "single_turn"
        if flags & lib.FB_ABSOLUTE_IN_TURN
        else "incremental",
        has_motor=bool(flags & lib.FB_HAS_MOTOR),
        has_switch=bool(flags & lib.FB_HAS_SWITCH),
        has_encoder=not flags & lib.FB_NO_ENCODER,
        position_only=bool(flags & lib.FB_POSITION_ONLY),
        max_speed=rate * resolution or math.inf,
        min_position=low * resolution if low < high else -math.inf,
        max_position=high * resolution if low < high else math.inf,
    )


def _wire_position(radians: float) -> bytes:
    """Empty for a limit that is infinite."""
    if math.isinf(radians):
        return b""
    return (round(radians / math.tau * 2**lib.FB_POSITION_BITS) % 2**48).to_bytes(6, "little")


def _option(settings: LinkSettings, name: str, default: float) -> float:
    value = settings.options.get(name, default)
    if not isinstance(value, int | float) or not value > 0:
        raise SettingsError(f"the option {name} must be a positive number in SI units, not {value!r}")
    return value
