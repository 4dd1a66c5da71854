"""The settings that a link takes, and the descriptions that it returns. Values are SI, at each device's own shaft."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from .errors import SettingsError
from .records import Mode

STOP_ACTIONS = ("hold", "brake", "release")


class ServoFilter(NamedTuple):
    """A second-order filter in a drive's servo loop. Its gain at 0 Hz is 1.

    Its transfer function is (high s² + band ω s + ω²) / (s² + 2 damping ω s + ω²), with ω = 2π × frequency in Hz.
    The defaults give a low-pass filter.
    """

    frequency: float
    damping: float
    high: float = 0.0
    band: float = 0.0


@dataclass(frozen=True)
class AxisSettings:
    """The gains and limits of one axis, at the device's shaft. An infinite limit means no limit.

    Attributes:
        id: The axis's id on the bus.
        kp: The proportional gain, in N m/rad.
        ki: The integral gain, in N m/(rad s).
        kd: The derivative gain, in N m s/rad.
        max_torque: In N m.
        max_speed: In rad/s.
        max_acceleration: In rad/s².
        min_position: In rad.
        max_position: In rad.
        torque_constant: In N m/A, to convert a measured current to torque.
        encoder_only: Whether the axis is only read, and never driven.
        stall_torque: The motor's, in N m.
        no_load_speed: The motor's, in rad/s.

    Raises:
        SettingsError: If a gain is negative, a limit is not positive, or the position limits are in the wrong order.
    """

    id: int
    kp: float = 0.0
    ki: float = 0.0
    kd: float = 0.0
    max_torque: float = math.inf
    max_speed: float = math.inf
    max_acceleration: float = math.inf
    min_position: float = -math.inf
    max_position: float = math.inf
    torque_constant: float | None = None
    encoder_only: bool = False
    stall_torque: float | None = None
    no_load_speed: float | None = None
    reduction: float = 1.0
    """Turns of the shaft for one turn of the joint."""
    observer_bandwidth: float | None = None
    """In rad/s, of a native board's velocity estimate."""
    filters: tuple[ServoFilter, ...] = ()
    """On the proportional and derivative torque. They need `Capabilities.servo_filters`."""
    working_speed: float = math.inf
    """The highest speed that setpoints will have, in rad/s. A Dynamixel, Feetech or moteus that has fallen behind
    catches up at little more than this. A native board uses two thirds of `max_speed` instead."""
    overtravel: float = 0.0
    """How far the position limits lie outside the range of the setpoints, in rad. A moteus that loses its host stops
    at the end of that range."""

    def __post_init__(self) -> None:
        if self.encoder_only:
            return
        for name in ("kp", "ki", "kd"):
            if not 0 <= (value := getattr(self, name)) < math.inf:
                raise SettingsError(f"axis {self.id}: {name} must be finite and not negative, not {value}")
        for name in ("max_torque", "max_speed", "max_acceleration", "working_speed"):
            if not (value := getattr(self, name)) > 0:
                raise SettingsError(f"axis {self.id}: {name} must be positive, not {value}")
        if not self.min_position < self.max_position:
            raise SettingsError(
                f"axis {self.id}: the position limits {self.min_position} to {self.max_position} are not in order"
            )


@dataclass(frozen=True)
class LinkSettings:
    """The timing and the options of a whole bus.

    Attributes:
        period: The time between commands, in s.
        watchdog: The time without a command after which a drive faults, in s. It is at most 60 s.
        coast: How long a drive extrapolates its last setpoint when no new one arrives, in s.
        stop_action: What a drive does after a fault: "hold", "brake" or "release".
        options: The protocol's own options.

    Raises:
        SettingsError: If the times are inconsistent, or the stop action is unknown.
    """

    period: float
    watchdog: float
    coast: float
    stop_action: str = "hold"
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < self.period < self.watchdog <= 60:
            raise SettingsError(
                f"the watchdog time ({self.watchdog} s) must be longer than the period ({self.period} s) "
                "and at most 60 s"
            )
        if not 0 <= self.coast <= self.watchdog:
            raise SettingsError(f"coast ({self.coast} s) must lie between 0 and the watchdog's {self.watchdog} s")
        if self.stop_action not in STOP_ACTIONS:
            raise SettingsError(f"unknown stop action {self.stop_action!r}; use {', '.join(STOP_ACTIONS)}")


@dataclass(frozen=True)
class AxisInfo:
    """What a device reports about one of its axes.

    Attributes:
        id: The axis's id on the bus.
        model: The device's name.
        resolution: The angle of one count, in rad.
        wrap: The angle at which the reported position wraps around, in rad, or 0 if it is continuous.
        encoder: "incremental" knows nothing of the position at power-up, "single_turn" knows it within one turn,
            and "multi_turn" knows it fully.
        has_motor: False for an encoder alone.
        has_switch: Whether it has a limit or home switch input.
        first_turn: A single-turn encoder powers up between this angle and one turn more, in rad.
        has_encoder: If false, the position is the commanded one, such as a count of steps, and not a measurement.
        position_only: Whether the motor takes only positions: no torque, gains or torque limit.
        max_speed: The device's own limit, in rad/s.
        min_position: The device's own limit, in rad.
        max_position: The device's own limit, in rad.
    """

    id: int
    model: str
    resolution: float
    wrap: float = 0.0
    encoder: Literal["incremental", "single_turn", "multi_turn"] = "single_turn"
    has_motor: bool = True
    has_switch: bool = False
    first_turn: float = 0.0
    has_encoder: bool = True
    position_only: bool = False
    max_speed: float = math.inf
    min_position: float = -math.inf
    max_position: float = math.inf


@dataclass(frozen=True)
class Capabilities:
    """The control modes and features that a bus supports. `notes` describe its limitations to the user."""

    modes: frozenset[Mode]
    velocity_feedforward: bool = False
    torque_feedforward: bool = False
    torque_feedback: bool = False
    timed_setpoints: bool = False
    watchdog: bool = False
    imu: bool = False
    notes: tuple[str, ...] = ()
    servo_filters: bool = False


class StoredLimit(NamedTuple):
    """A limit that a device has stored. `value` is in N m, rad/s or rad/s²; `setting` is its name in the device."""

    quantity: Literal["torque", "speed", "acceleration"]
    value: float
    setting: str


class CycleTime(NamedTuple):
    """The shortest period that the bus can carry, in s, and a sentence with the calculation."""

    seconds: float
    explanation: str


class Device(NamedTuple):
    """A device that answered a scan. `baud` is its own setting, or the port's if it does not report one."""

    id: int
    model: str
    firmware: str
    baud: int


class Traffic(NamedTuple):
    """Bytes that were written or read at `time`, in nanoseconds on the link's clock."""

    time: int
    sent: bool
    data: bytes
