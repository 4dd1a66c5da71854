"""What a link is told about its drives, and what it tells about them. SI, at each device's own shaft."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from .errors import SettingsError
from .records import Mode

STOP_ACTIONS = ("hold", "brake", "release")


class ServoFilter(NamedTuple):
    """(high s² + band ω s + ω²) / (s² + 2 damping ω s + ω²), with ω = 2π × frequency in Hz. Its gain at 0 Hz is 1."""

    frequency: float
    damping: float
    high: float = 0.0
    band: float = 0.0


@dataclass(frozen=True)
class AxisSettings:
    """Gains in N m per rad, rad s and rad/s. An infinite limit is no limit."""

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
    """The highest speed that setpoints will have, in rad/s. A bought servo that has fallen behind catches up at
    little more than this. A native board takes two thirds of `max_speed` for it."""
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
                f"axis {self.id}: the position limits {self.min_position} to {self.max_position} must ascend"
            )


@dataclass(frozen=True)
class LinkSettings:
    """Times in seconds. Left alone, a drive carries on for `coast` and stops for good at `watchdog`."""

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
    """`wrap` is the modulus of the reported position, or 0 if it is continuous.

    `encoder` says what the position means after power-up: nothing (incremental), the angle give or take
    whole turns (single_turn), or the angle (multi_turn). A single-turn one powers up within a turn above `first_turn`.

    Without `has_encoder`, the position is what the motor has been told, such as a count of steps, and not a
    measurement. A `position_only` motor takes no torque, gains or torque limit. The device cannot go beyond
    `max_speed`, `min_position` and `max_position`.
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
    """What a bus can do. `notes` are shortcomings that its user should be told about."""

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
    """The shortest period that the wire can carry, and the arithmetic behind it."""

    seconds: float
    explanation: str


class Device(NamedTuple):
    """Something that answered a scan. `baud` is its own setting, or the port's if it has none to tell."""

    id: int
    model: str
    firmware: str
    baud: int


class Traffic(NamedTuple):
    """Bytes that were written or read at `time`, in nanoseconds on the link's clock."""

    time: int
    sent: bool
    data: bytes
