"""The part of a link that all protocols share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ._native import ffi, lib
from .clock import Clock
from .description import AxisInfo, AxisSettings, Capabilities, CycleTime, Device, LinkSettings, StoredLimit, Traffic
from .errors import DeviceError, PortError, SettingsError
from .port import Port
from .records import ATTITUDE, COMMAND, FEEDBACK, LinkStatus

_TRAFFIC = np.dtype([("time", "i8"), ("sent", "?"), ("size", "u1"), ("bytes", "u1", lib.FB_TRAFFIC_BYTES)])
_MIN_POLL_INTERVAL = 10_000  # ns; about one byte at 1 Mbaud, so that a round trip is timed to within a byte


class Link(ABC):
    """A bus of drives. Arrays have one entry per axis, in the order of the ids that it was opened with.

    A control loop calls `receive` and `send`, or their compiled versions, in each cycle. The methods marked as
    blocking must not be called while it runs. They wait only through the link's clock.

    A protocol's subclass allocates and initialises its C struct, passes the `fb_link` in it to `__init__`,
    does the handshake, and sets `axes`, `capabilities` and `latency`.

    Args:
        link: The `fb_link` struct.
        port: The open port.
        clock: The clock for timestamps and waits.
        ids: The devices' ids.
    """

    option_names: ClassVar[tuple[str, ...]] = ()
    axes: tuple[AxisInfo, ...]
    capabilities: Capabilities
    latency: float = 0.0  # seconds from `send` until a drive has the command
    servo_rate: float = 0.0  # Hz, of the devices' own loop; 0 if they do not report it

    def __init__(self, link: Any, port: Port, clock: Clock, ids: Sequence[int]) -> None:
        self.port = port
        self.clock = clock
        self.ids = tuple(ids)
        self.lags: dict[int, float] = {}
        """By id, once configured: a servo's lag behind its goal in s. The goal is sent this much ahead."""
        self.stopping: dict[int, float] = {}
        """By id, for a servo that decelerates towards each goal: its extra lag, in s per rad/s."""
        self.stiffness: dict[int, tuple[float, bool]] = {}
        """By id, for a configured servo with gains of its own: duty cycle per radian, and whether it has an I gain."""
        self.p_gains: dict[int, int] = {}
        """By id, for a configured servo whose only gain is P and can be set by the option `p_gain`: that gain."""
        self.duty_caps: dict[int, float] = {}
        """By id, for a configured servo that limits its torque by its voltage: its largest duty cycle."""
        self.stored_limits: dict[int, list[StoredLimit]] = {}
        """By id, once configured: the limits stored in a device, which override any command."""
        self.address = int(ffi.cast("intptr_t", link))
        self._link = link
        link.clock = ffi.cast("fb_clock *", clock.address)
        self._feedback = np.zeros(len(ids), FEEDBACK)
        self._feedback_pointer = ffi.from_buffer("fb_feedback[]", self._feedback)

    @abstractmethod
    def _refresh(self) -> None:
        """Get an answer from every axis to a request made in this call, or raise `NoReplyError`."""

    @abstractmethod
    def _configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        """Apply settings, which come in the order of `ids`."""

    @abstractmethod
    def clear_faults(self) -> None:
        """Clear latched faults. No drive is switched on. After a device has reset, also call `configure`. Blocking."""

    @abstractmethod
    def cycle_time(self) -> CycleTime:
        """The time that one cycle takes on the wire."""

    @abstractmethod
    def discover(self) -> list[Device]:
        """List the devices that answer on this bus. It changes nothing, and needs no ids. Blocking."""

    @classmethod
    def planned_cycle(cls, baud: int, motors: int, encoders: int, options: Mapping[str, Any]) -> CycleTime | None:
        """Estimate `cycle_time` without a port, for devices with factory settings.

        Args:
            baud: The baud rate.
            motors: The number of motors on the bus.
            encoders: The number of separate encoders.
            options: The protocol's options, as in `LinkSettings`.

        Returns:
            The cycle, or None if the protocol cannot tell.
        """
        return None

    def explain_fault(self, vendor_code: int) -> str:
        """The meaning of `vendor_code`, a device's own fault number."""
        return f"fault code {vendor_code}"

    def read(self) -> np.ndarray:
        """Poll every axis, and return a new FEEDBACK array. The drives' modes do not change. Blocking."""
        self._refresh()
        return self.receive()

    def configure(self, axes: Sequence[AxisSettings], settings: LinkSettings) -> None:
        """Set gains, limits and the watchdog. Moves nothing. Blocking.

        Args:
            axes: The settings of each axis, in any order.
            settings: The timing, stop action and options of the whole bus.

        Raises:
            SettingsError: If the ids are not the link's, or the devices do not support an option or a filter.
        """
        by_id = {axis.id: axis for axis in axes}
        if sorted(axis.id for axis in axes) != sorted(self.ids):
            raise SettingsError(f"{self.port.name}: give settings for ids {list(self.ids)}, not {list(by_id)}")
        for name in settings.options:
            if name not in self.option_names:
                known = ", ".join(self.option_names) or "none"
                raise SettingsError(f"{self.port.name}: unknown option {name!r}; this protocol has: {known}")
        filtered = [axis.id for axis in axes if axis.filters]
        if filtered and not self.capabilities.servo_filters:
            raise SettingsError(
                f"{self.port.name}: axis {filtered[0]} has notch or low-pass filters, which this device cannot run, "
                "and its gains may be unstable without them; update the firmware, or tune again on this device"
            )
        self._configure([by_id[id] for id in self.ids], settings)

    def disable(self) -> None:
        """Switch every axis off, and raise `DeviceError` unless the drives confirm it. Blocking."""
        off = np.zeros(len(self.ids), COMMAND)
        for _ in range(10):
            self._wait(lambda: self.send(off) == LinkStatus.OK, 2 * self.cycle_time().seconds)  # the wire may be busy
            if not self.read()["enabled"].any():
                return
        raise DeviceError(f"{self.port.name}: the drives do not switch off; cut their power")

    def leave_holding(self) -> None:
        """Disable the timeout, so that enabled axes hold their last target after the port is closed. Blocking."""
        return

    def send(self, commands: np.ndarray) -> LinkStatus:
        """Send setpoints and ask for feedback, without waiting.

        Args:
            commands: A `COMMAND` array with one entry for each axis.

        Raises:
            SettingsError: If the array has another type or length.
            PortError: If the port has gone.
        """
        if commands.dtype != COMMAND or commands.shape != (len(self.ids),):
            raise SettingsError(f"commands must be a COMMAND array of length {len(self.ids)}")
        pointer = ffi.from_buffer("fb_command[]", np.ascontiguousarray(commands))
        return self._checked(lib.fb_link_send(self._link, self.clock.now(), pointer))

    def receive(self) -> np.ndarray:
        """Decode what has arrived, and return the newest FEEDBACK array."""
        self._decode()
        return self._feedback.copy()

    def attitude(self) -> np.void:
        """The newest ATTITUDE record that has been received."""
        attitude = np.zeros(1, ATTITUDE)
        lib.fb_link_attitude(self._link, ffi.from_buffer("fb_attitude[]", attitude))
        return attitude[0]

    def statistics(self) -> dict[str, int]:
        """Counts of bytes, frames and errors since the link was opened."""
        counts = self._link.statistics
        return {name: getattr(counts, name) for name, _ in ffi.typeof("fb_statistics").fields}

    def traffic(self) -> list[Traffic]:
        """The last 8191 reads and writes, oldest first: four seconds at 1 kHz. Safe while a loop runs."""
        count = ffi.addressof(self._link[0], "traffic_count")
        end = lib.fb_load_acquire(count)
        slots = np.frombuffer(ffi.buffer(self._link.traffic), _TRAFFIC).copy()
        lib.fb_fence()
        start = max(0, lib.fb_load_acquire(count) + 1 - len(slots))  # older ones may have been overwritten
        return [
            Traffic(time, sent, data[:size].tobytes())
            for time, sent, size, data in slots[np.arange(start, end) % len(slots)].tolist()
        ]

    def close(self) -> None:
        """Close the port. Drives that are still enabled stop when their watchdog times out, if they have one."""
        self.port.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _checked(self, status: int) -> LinkStatus:
        if status == LinkStatus.GONE:
            raise PortError(f"{self.port.name} has gone; check the cable, then open it again")
        return LinkStatus(status)

    def _decode(self) -> None:
        self._checked(lib.fb_link_receive(self._link, self.clock.now(), self._feedback_pointer))

    def _write(self, data: bytes) -> None:
        """Send raw bytes, bypassing the C driver."""
        self._checked(lib.fb_link_write(self._link, self.clock.now(), data, len(data)))

    def _read(self) -> bytes:
        """The raw bytes that have arrived, bypassing the C driver."""
        buffer = ffi.new("uint8_t[4096]")
        size = lib.fb_link_read(self._link, self.clock.now(), buffer, len(buffer))
        self._checked(LinkStatus.GONE if size < 0 else LinkStatus.OK)
        return bytes(ffi.buffer(buffer, size))

    def _wait(self, done: Callable[[], bool], timeout: float) -> bool:
        """Call `done` until it is true, often at first, so that a round trip is timed accurately."""
        start = self.clock.now()
        while True:
            elapsed = self.clock.now() - start  # taken first: a stall must not look like a timeout
            if done():
                return True
            if elapsed > timeout * 1e9:
                return False
            self.clock.sleep_until(start + elapsed + max(_MIN_POLL_INTERVAL, elapsed // 64))
