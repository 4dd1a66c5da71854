"""The [drives] sections.

A drive's *shaft* is the one whose angle its device reports: the rotor of a bare motor, or the horn of a geared servo.
Its *joint* is the mechanism's input. Between them is the reduction `ratio`, and for a sliding joint also the `lead`.
"""

import math
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field

from rtkin.errors import InputError
from rtkin.files.documents import Section
from rtkin.units import (
    Acceleration,
    Angle,
    AngularAcceleration,
    AngularSpeed,
    Force,
    Frequency,
    Length,
    Speed,
    Torque,
    Unit,
)

from .ratings import NOT_NEGATIVE, POSITIVE, Current, Efficiency, Gear, Ratio, Voltage
from .ratings import Motor as Motor

DeviceId = Annotated[int, Field(ge=0, le=253, strict=True)]


def _no_boolean(value: Any) -> Any:
    """Refuse booleans. Python treats `true` as 1, but the user may mean "reversed"."""
    return repr(value) if isinstance(value, bool) else value


Sign = Annotated[Literal[1, -1], pydantic.BeforeValidator(_no_boolean)]
FilterFrequency = Annotated[Frequency, Field(ge=1, le=20_000)]


class Encoder(Section):
    """A separate encoder on the joint's side of the gear. It is read instead of the drive's own.

    Attributes:
        id: The device's address on its bus.
        bus: The name of its bus. By default that of the drive.
        ratio: Turns of the encoder for one turn of the joint, or of the screw.
        direction: -1 if the reading falls as the joint's position rises, otherwise 1.
        zero: The reading when the joint is at 0, in rad.
    """

    id: DeviceId
    bus: str = ""
    ratio: Ratio = 1.0
    direction: Sign = 1
    zero: Angle = 0.0


class HomingMark(Section):
    """An end stop or a switch, at a known `position` of the joint."""

    to: Literal["stop", "switch"]
    position: Angle
    direction: Sign | None = None
    """The direction in which to search. By default, from home toward `position`."""
    within: Annotated[Angle, POSITIVE] | None = None
    """How near to home the user has put the joint before homing. By default it may be anywhere."""
    speed: Annotated[AngularSpeed, POSITIVE] = math.radians(15)
    torque: Annotated[Torque, POSITIVE] | None = None
    """The torque limit at the shaft while homing. By default a little more than the model needs."""


class ScrewHomingMark(HomingMark):
    position: Length
    within: Annotated[Length, POSITIVE] | None = None
    speed: Annotated[Speed, POSITIVE] = 0.005


class Notch(Section):
    """(s² + depth × width × ω s + ω²) / (s² + width × ω s + ω²), with ω = 2π × frequency."""

    frequency: FilterFrequency
    width: Annotated[float, Field(ge=0.05, le=4, strict=True)] = 1.0
    """The distance between the -3 dB points of a notch with depth 0, as a fraction of its frequency."""
    depth: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.1
    """The gain at its frequency."""


class Drive(Section):
    """A `[drives.NAME]` section. Limits and friction are at the joint; torque and gains are at the shaft.

    The units below are for a rotary joint. A sliding joint also has a `lead` in m, and its values at the joint have m
    for rad and N for N m.

    Attributes:
        id: The device's address on its bus.
        bus, motor: The names of its `[buses]` and `[motors]` sections.
        ratio: Turns of the shaft for one turn of the joint, or of the screw.
        efficiency: The gear's efficiency, up to 1.
        gear: The gear's ratings, or None.
        direction: -1 if the device counts down as the joint's position rises, otherwise 1.
        zero: The device's reading when the joint is at 0, in rad.
        encoder: A separate encoder on the joint, or None.
        homing: The end stop or switch for homing, or None.
        assume_home: If the encoder cannot tell which turn it is in, whether to assume a power-up at home, with a
            warning.
        park_position: Where `control.on_exit = "park"` leaves the joint, in rad. None means home.
        supported: Whether a brake, a self-locking gear or a rest keeps the joint from falling when the drive is off.
        min_position, max_position: The position limits, in rad. They are infinite if not given.
        position_reserve: How far inside the limits a rate command or an overshoot stops, in rad. None means
            `max_following_error` / 20.
        max_speed, max_acceleration, max_jerk: The limits in rad/s, rad/s² and rad/s³. See also `jerk`.
        max_following_error: A larger error raises a fault. In rad.
        max_torque: The torque limit in N m, or None for the motor's.
        max_current, rated_current: The amplifier's peak and continuous currents in A, in the same convention (peak or
            RMS) as the motor's `torque_constant`.
        supply_voltage: In V. By default that of `[supply]`. None means the motor's rated voltage.
        friction, viscous_friction: For the feed-forward, in N m and N m s/rad.
        bandwidth: The servo's bandwidth in Hz. With the model's inertia, it gives each gain that is None.
        kp, ki, kd: The gains in N m/rad, N m/(rad s) and N m s/rad.
        observer_bandwidth: The bandwidth of a native board's velocity estimate, in Hz. None derives it from the gains.
        notches: Up to two notch filters on a native board's proportional and derivative torque.
        low_pass: The corner in Hz of a second-order low-pass filter on the same torque, or None.
    """

    id: DeviceId
    bus: str = ""
    motor: str = ""
    ratio: Ratio = 1.0
    efficiency: Efficiency = 1.0
    gear: Gear | None = None
    direction: Sign = 1
    zero: Angle = 0.0
    encoder: Encoder | None = None
    homing: HomingMark | None = None
    assume_home: bool = True
    park_position: Angle | None = None
    supported: bool = False

    min_position: Angle = -math.inf
    max_position: Angle = math.inf
    position_reserve: Annotated[Angle, NOT_NEGATIVE] | None = None
    max_speed: Annotated[AngularSpeed, POSITIVE]
    max_acceleration: Annotated[AngularAcceleration, POSITIVE]
    max_jerk: Annotated[float, Unit("rad/s^3", "deg/s^3"), POSITIVE] | None = None
    max_following_error: Annotated[Angle, POSITIVE] = math.radians(5)
    max_torque: Annotated[Torque, POSITIVE] | None = None
    max_current: Current | None = None
    rated_current: Current | None = None
    supply_voltage: Voltage | None = None

    friction: Annotated[Torque, NOT_NEGATIVE] = 0.0
    viscous_friction: Annotated[float, Unit("N*m*s/rad"), NOT_NEGATIVE] = 0.0

    bandwidth: Annotated[Frequency, POSITIVE] = 20.0
    kp: Annotated[float, Unit("N*m/rad"), NOT_NEGATIVE] | None = None
    ki: Annotated[float, Unit("N*m/rad/s"), NOT_NEGATIVE] | None = None
    kd: Annotated[float, Unit("N*m*s/rad"), NOT_NEGATIVE] | None = None
    observer_bandwidth: FilterFrequency | None = None
    notches: Annotated[tuple[Notch, ...], Field(max_length=2)] = ()
    low_pass: FilterFrequency | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _ratio_from_gear(cls, table: Any) -> Any:
        gear = table.get("gear") if isinstance(table, dict) else None
        for key in ("ratio", "efficiency"):
            if isinstance(gear, dict) and key in gear:
                if table.get(key, gear[key]) != gear[key]:
                    raise InputError(f"{key} and gear.{key} differ; the gear is the whole reduction, so give only one")
                table = {**table, key: gear[key]}
        return table

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.gear and self.gear.self_locking and self.efficiency == 1:
            raise InputError("a self-locking gear has losses; give its efficiency, which is usually under 0.5")
        if self.rated_current and self.max_current and self.rated_current > self.max_current:
            raise InputError("rated_current is over max_current; swap them")
        if self.min_position >= self.max_position:
            raise InputError("min_position is not below max_position; swap or widen them")
        if self.park_position is not None and not self.min_position <= self.park_position <= self.max_position:
            raise InputError("park_position lies outside min_position and max_position; move it inside")
        return self

    @property
    def reduction(self) -> float:
        """Radians of the shaft for one radian, or one metre, of the joint."""
        return self.ratio

    @property
    def jerk(self) -> float:
        """The jerk limit in effect, in rad/s³ or m/s³. By default, full acceleration is reached in 20 ms."""
        return self.max_jerk or self.max_acceleration / 0.02


class ScrewDrive(Drive):
    """A drive of a sliding joint."""

    lead: Annotated[Length, POSITIVE]
    """Travel for one turn of the screw."""
    homing: ScrewHomingMark | None = None
    park_position: Length | None = None
    min_position: Length = -math.inf
    max_position: Length = math.inf
    position_reserve: Annotated[Length, NOT_NEGATIVE] | None = None
    max_speed: Annotated[Speed, POSITIVE]
    max_acceleration: Annotated[Acceleration, POSITIVE]
    max_jerk: Annotated[float, Unit("m/s^3"), POSITIVE] | None = None
    max_following_error: Annotated[Length, POSITIVE] = 0.002
    friction: Annotated[Force, NOT_NEGATIVE] = 0.0
    viscous_friction: Annotated[float, Unit("N*s/m"), NOT_NEGATIVE] = 0.0

    @property
    def reduction(self) -> float:
        return self.ratio * math.tau / self.lead
