"""Faults and disturbances. Values are SI here; a scenario file gives the same names with units."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, GetPydanticSchema

from rtkin.errors import InputError, suggest
from rtkin.mechanisms.coordinate_units import UNITS
from rtkin.units import Angle, Frequency, Inertia, Mass, Position, Temperature, Time, Unit

from ._native import lib
from .shared import Entry

if TYPE_CHECKING:
    from rtkin.rig import Rig

__all__ = [
    "Corrupt",
    "Delay",
    "Drop",
    "Duplicate",
    "Echo",
    "FreezeEncoder",
    "Heat",
    "Jam",
    "JumpEncoder",
    "LoseImu",
    "MoveByHand",
    "Payload",
    "Push",
    "Reset",
    "ReverseEncoder",
    "Sag",
    "Split",
    "StallHost",
    "Sway",
    "Trip",
    "Unplug",
]

# In a file these take the unit of the drive's joint, which either turns or slides.
JointPosition = Annotated[float, {kind: units.position for kind, units in UNITS.items()}]
JointEffort = Annotated[float, {kind: Unit(units.effort) for kind, units in UNITS.items()}]

_Three = Annotated[tuple[Frequency, Frequency, Frequency], BeforeValidator(lambda x: x if type(x) is list else [x] * 3)]
Frequencies = Annotated[float | tuple[float, float, float], GetPydanticSchema(lambda _, handler: handler(_Three))]

_DIRECTIONS = {"to_device": lib.HIL_TO_DEVICE, "to_host": lib.HIL_TO_HOST, "both": lib.HIL_TO_DEVICE | lib.HIL_TO_HOST}
_CAUSES = {
    "overheated": lib.FB_FAULT_OVERHEATED,
    "overload": lib.FB_FAULT_OVERLOAD,
    "voltage": lib.FB_FAULT_VOLTAGE,
    "encoder": lib.FB_FAULT_ENCODER,
    "other": lib.FB_FAULT_OTHER,
}


@dataclass(frozen=True)
class Event:
    """Base of all events.

    Attributes:
        at: When it begins, in s after it is injected or after its scenario starts.
        duration: How long it lasts, in s.
    """

    _kind: ClassVar[int]
    _: KW_ONLY
    at: Time = 0.0
    duration: Time = math.inf

    def _entries(self, rig: "Rig") -> Iterator[Entry]:
        """The event in the form that the C code reads, once for each of its targets."""
        self._require(0 <= self.at < math.inf and self.duration >= 0, "at and duration must not be negative")
        values = [float(value) for value in self._values(rig)]
        self._require(all(map(math.isfinite, values)), "its values must be finite")
        return (Entry(self._kind, target, self.at, self.duration, values) for target in self._targets(rig))

    def _targets(self, rig: "Rig") -> Sequence[int]:
        return (0,)

    def _values(self, rig: "Rig") -> Sequence[float]:
        return ()

    def _require(self, condition: bool, message: str) -> None:
        if not condition:
            raise InputError(f"{type(self).__name__}: {message}")

    def _choose(self, what: str, name: str | None, names: Sequence[str]) -> Sequence[int]:
        """The index of a name, or of all the names."""
        if name is None:
            return range(len(names))
        self._require(name in names, f"the {what} {name!r} is unknown; {suggest(name, names)}")
        return (names.index(name),)


@dataclass(frozen=True, kw_only=True)
class _BusEvent(Event):
    bus: str | None = None

    def _targets(self, rig: "Rig") -> Sequence[int]:
        return self._choose("bus", self.bus, list(rig.buses))


@dataclass(frozen=True, kw_only=True)
class _ByteEvent(_BusEvent):
    """Affects each write, which is normally one frame, with `probability` from 0 to 1."""

    probability: float = 1.0
    direction: Literal["both", "to_device", "to_host"] = "both"

    def _values(self, rig: "Rig") -> Sequence[float]:
        self._require(0 <= self.probability <= 1, f"probability is {self.probability}; it must lie from 0 to 1")
        self._choose("direction", self.direction, list(_DIRECTIONS))
        return self.probability, _DIRECTIONS[self.direction], self._amount()

    def _amount(self) -> float:
        return 0.0


@dataclass(frozen=True)
class Drop(_ByteEvent):
    """A frame is lost, or only `size` bytes somewhere in it."""

    _kind = lib.HIL_DROP
    size: int | None = None

    def _amount(self) -> float:
        self._require(self.size is None or self.size >= 1, "size must be at least 1; leave it out for whole frames")
        return self.size or 0


@dataclass(frozen=True)
class Corrupt(_ByteEvent):
    """One byte of a frame is changed."""

    _kind = lib.HIL_CORRUPT


@dataclass(frozen=True)
class Duplicate(_ByteEvent):
    """A frame arrives twice."""

    _kind = lib.HIL_DUPLICATE


@dataclass(frozen=True)
class Delay(_ByteEvent):
    """A frame arrives `by` seconds late, and delays the frames after it."""

    _kind = lib.HIL_DELAY
    by: Time

    def _amount(self) -> float:
        self._require(0 < self.by <= 60, "by must be positive and at most 60 s")
        return self.by


@dataclass(frozen=True)
class Split(_ByteEvent):
    """A frame arrives in two parts, `gap` seconds apart."""

    _kind = lib.HIL_SPLIT
    gap: Time = 0.5e-3

    def _amount(self) -> float:
        self._require(0 < self.gap <= 60, "gap must be positive and at most 60 s")
        return self.gap


@dataclass(frozen=True)
class Echo(_ByteEvent):
    """A frame also comes back to its sender, as on an adapter that ties TX to RX."""

    _kind = lib.HIL_ECHO
    _: KW_ONLY
    direction: Literal["both", "to_device", "to_host"] = "to_device"


@dataclass(frozen=True)
class Unplug(_BusEvent):
    """The adapter is unplugged. An open port stays disconnected; after the event a new one can be opened."""

    _kind = lib.HIL_UNPLUG

    def _values(self, rig: "Rig") -> Sequence[float]:
        self._require(self.duration >= 0.005, "duration must be at least 5 ms")
        return ()


@dataclass(frozen=True, kw_only=True)
class Reset(_BusEvent):
    """The bus's devices lose power for the duration, and restart."""

    _kind = lib.HIL_RESET
    duration: Time = 0.0


@dataclass(frozen=True)
class _DriveEvent(Event):
    drive: str | None = None

    def _targets(self, rig: "Rig") -> Sequence[int]:
        return self._choose("drive", self.drive, [joint.name for joint in rig.mechanism.inputs])


@dataclass(frozen=True)
class FreezeEncoder(_DriveEvent):
    """The reading stops changing. Encoder faults affect a drive's separate encoder if it has one."""

    _kind = lib.HIL_FREEZE_ENCODER


@dataclass(frozen=True)
class JumpEncoder(_DriveEvent):
    """The reading is offset `by` an angle in rad, at the encoder's own shaft."""

    _kind = lib.HIL_JUMP_ENCODER
    _: KW_ONLY
    by: Angle

    def _values(self, rig: "Rig") -> Sequence[float]:
        return (self.by,)


@dataclass(frozen=True)
class ReverseEncoder(_DriveEvent):
    """The encoder counts backwards from its present position."""

    _kind = lib.HIL_REVERSE_ENCODER


@dataclass(frozen=True)
class Jam(_DriveEvent):
    """The joint stops at once and cannot move."""

    _kind = lib.HIL_JAM


@dataclass(frozen=True)
class Trip(_DriveEvent):
    """The drive reports a fault with this `cause`, and stops."""

    _kind = lib.HIL_TRIP
    cause: Literal["overheated", "overload", "voltage", "encoder", "other"] = "overload"

    def _values(self, rig: "Rig") -> Sequence[float]:
        self._choose("cause", self.cause, list(_CAUSES))
        return (_CAUSES[self.cause],)


@dataclass(frozen=True)
class Heat(_DriveEvent):
    """The winding's temperature jumps `to` a value in °C, and then cools as usual."""

    _kind = lib.HIL_HEAT
    _: KW_ONLY
    to: Temperature
    duration: Time = 0.0

    def _values(self, rig: "Rig") -> Sequence[float]:
        return (self.to,)


@dataclass(frozen=True)
class Push(_DriveEvent):
    """An external `effort` on the joint, in N m or N. With a `frequency` in Hz, it is a cosine."""

    _kind = lib.HIL_PUSH
    _: KW_ONLY
    effort: JointEffort
    frequency: Frequency = 0.0

    def _values(self, rig: "Rig") -> Sequence[float]:
        return self.effort, self.frequency


@dataclass(frozen=True)
class MoveByHand(_DriveEvent):
    """An external force, stronger than any motor, moves the joint `to` a position in rad or m, and then lets go."""

    _kind = lib.HIL_MOVE_BY_HAND
    _: KW_ONLY
    to: JointPosition
    duration: Time = 0.2

    def _values(self, rig: "Rig") -> Sequence[float]:
        self._require(0.01 <= self.duration < math.inf, "duration must be finite and at least 10 ms")
        return (self.to,)


@dataclass(frozen=True)
class StallHost(Event):
    """The controller misses its ticks. On a pseudo-terminal, its commands are dropped and replies delayed instead."""

    _kind = lib.HIL_STALL_HOST
    duration: Time = 0.05

    def _values(self, rig: "Rig") -> Sequence[float]:
        self._require(self.duration <= 60, "duration must be at most 60 s")
        return ()


@dataclass(frozen=True)
class Sag(Event):
    """The supply falls `to` a fraction of its voltage. Below a half the drives trip."""

    _kind = lib.HIL_SAG
    to: float

    def _values(self, rig: "Rig") -> Sequence[float]:
        self._require(0 <= self.to <= 1, f"to is {self.to}; it must be a fraction from 0 to 1")
        return (self.to,)


@dataclass(frozen=True)
class Payload(Event):
    """A body is fixed to a link, and replaces any earlier payload there.

    Attributes:
        link: The link's name.
        mass: In kg.
        com: The centre of mass in the link's frame, in m.
        inertia: The moments of inertia about the centre of mass, along the link's axes, in kg m².
    """

    _kind = lib.HIL_PAYLOAD
    link: str
    mass: Mass
    com: Position = (0.0, 0.0, 0.0)
    inertia: tuple[Inertia, Inertia, Inertia] = (0.0, 0.0, 0.0)

    def _targets(self, rig: "Rig") -> Sequence[int]:
        return self._choose("link", self.link, rig.mechanism.links)

    def _values(self, rig: "Rig") -> Sequence[float]:
        from rtkin.mechanisms.body import Body, joined

        scale, link = rig.simulation.mass_scale, rig.mechanism.bodies.get(self.link, Body(0))
        parts = Body(self.mass, self.com, self.inertia), Body(link.mass * scale, link.com, link.inertia * scale)
        whole = joined(parts)
        return np.hstack([whole.mass, whole.com, whole.inertia.ravel()]).tolist()


@dataclass(frozen=True)
class Sway(Event):
    """The base swings about its origin: Rz(yaw) Ry(pitch) Rx(roll), each angle a sine, given in the order roll,
    pitch, yaw. It fades in and out over `fade`. Several sways add up."""

    _kind = lib.HIL_SWAY
    amplitude: tuple[Angle, Angle, Angle]
    frequency: Frequencies = 1.0
    phase: tuple[Angle, Angle, Angle] = (0.0, 0.0, 0.0)
    fade: Time = 0.5

    def _values(self, rig: "Rig") -> Sequence[float]:
        triples = self.amplitude, self.frequency, self.phase
        self._require(all(np.shape(triple) in ((), (3,)) for triple in triples), "give roll, pitch and yaw")
        self._require(self.fade > 0, "fade must be positive")
        return [*np.ravel([np.broadcast_to(triple, 3) for triple in triples]), self.fade]


@dataclass(frozen=True)
class LoseImu(Event):
    """The inertial sensor gives no new samples."""

    _kind = lib.HIL_LOSE_IMU
