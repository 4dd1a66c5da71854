"""The [compensation] section: corrections for effects that the rigid model does not have."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field

from rtkin.errors import FileError, suggest
from rtkin.files.documents import Section, validate
from rtkin.units import Angle, AngularSpeed, Force, Frequency, Length, Speed, Time, Torque, Unit

from .drives import Drive, ScrewDrive
from .imperfections import MAX_HARMONICS, Cogging, EncoderError
from .ratings import NOT_NEGATIVE, POSITIVE
from .sections import Control

MAX_MODES = 2
MAX_SHAPING_TIME = 1.0
"""Seconds. Shaping delays every stop by its duration, so that is limited."""
OFFSET_SHARE = 0.25
"""The largest position correction, as a fraction of `max_following_error`. A wrong value then trips no guard."""
_MAX_ERROR_SLOPE = 0.2
"""The largest slope of an encoder's error. It stays below the speed guard's 25% and the device's 50% allowance."""
_SHARED = "all"


class Vibration(Section):
    """A mode of the load while the motors are held."""

    frequency: Annotated[Frequency, POSITIVE]
    damping_ratio: Annotated[float, Field(ge=0, le=0.5, strict=True)] = 0.05

    @property
    def period(self) -> float:
        return 1.0 / (self.frequency * math.sqrt(1.0 - self.damping_ratio**2))


class Learning(Section):
    cycle: Annotated[Angle, Field(ge=1e-6)] = math.tau
    """The joint's travel after which the load repeats."""
    gain: Annotated[float, Field(gt=0, le=1, strict=True)] = 0.3
    """The fraction of the remaining error that is learnt in each cycle."""
    cutoff: Annotated[Frequency, Field(ge=1)] = 50.0


class ScrewLearning(Learning):
    cycle: Annotated[Length, Field(ge=1e-6)]


class DriveCompensation(Section):
    """Cogging and encoder error are at the shaft, and the rest at the joint, as in [simulation.drives]."""

    cogging: Annotated[tuple[Cogging, ...], Field(max_length=MAX_HARMONICS)] = ()
    encoder_error: Annotated[tuple[EncoderError, ...], Field(max_length=MAX_HARMONICS)] = ()
    breakaway_friction: Annotated[Torque, NOT_NEGATIVE] | None = None
    stribeck_speed: Annotated[AngularSpeed, POSITIVE] | None = None
    load_friction: Annotated[float, Field(ge=0, lt=1, strict=True)] = 0.0
    backlash: Annotated[Angle, NOT_NEGATIVE] = 0.0
    stiffness: Annotated[float, Unit("N*m/rad"), Field(ge=1e-6)] | None = None
    take_up_time: Annotated[Time, Field(ge=0.002, le=1)] = 0.02
    """The time in which the motor crosses the backlash."""
    learning: Learning | None = None
    max_effort: Annotated[float, Field(gt=0, le=1, strict=True)] = 0.25
    """The fraction of the torque limit that compensation may add."""

    @property
    def adds_effort(self) -> bool:
        return bool(self.cogging or self.breakaway_friction or self.load_friction or self.learning)

    @property
    def adds_offset(self) -> bool:
        return bool(self.encoder_error or self.backlash or self.stiffness)


class ScrewCompensation(DriveCompensation):
    breakaway_friction: Annotated[Force, NOT_NEGATIVE] | None = None
    stribeck_speed: Annotated[Speed, POSITIVE] | None = None
    backlash: Annotated[Length, NOT_NEGATIVE] = 0.0
    stiffness: Annotated[float, Unit("N/m"), Field(ge=1e-6)] | None = None
    learning: ScrewLearning | None = None


class Compensation(Section):
    shaping: Annotated[tuple[Vibration, ...], Field(max_length=MAX_MODES)] = ()
    """All drives use the same shaper, so that they stay synchronised."""
    drives: dict[str, dict[str, Any]] = Field(default_factory=dict)


def check_shaping(section: Compensation, control: Control, stabilises: bool, source: str) -> None:
    key = f"{source}: compensation.shaping"
    if section.shaping and stabilises:
        raise FileError(f"{key}: its delay would spoil the stabilisation; remove shaping or base.attitude")
    if any(mode.frequency > control.rate / 4 for mode in section.shaping):
        raise FileError(f"{key}: a frequency is over a quarter of control.rate; remove that mode, or raise the rate")
    if (duration := sum(mode.period for mode in section.shaping)) > MAX_SHAPING_TIME:
        raise FileError(
            f"{key}: it would delay every stop by {duration:.3g} s, and the limit is {MAX_SHAPING_TIME:g} s; "
            "for such a slow mode, lower max_acceleration and max_jerk instead"
        )


def _problem(own: DriveCompensation, drive: Drive, control: Control, torque_limit: float) -> str | None:
    encoder_ratio = drive.encoder.ratio / drive.ratio if drive.encoder else 1.0
    error = sum(term.amplitude for term in own.encoder_error) / (drive.reduction * encoder_ratio)
    problems = {
        "it adds to the feed-forward, which is off; set control.feedforward = true": (
            own.adds_effort and not control.feedforward
        ),
        "a map must repeat with each turn of the shaft; give whole numbers as orders": any(
            [term.order % 1 for term in own.cogging] + [term.order % 1 for term in own.encoder_error]
        ),
        "cogging is over max_effort times the torque limit; check its unit, or raise max_effort": (
            sum(term.amplitude for term in own.cogging) > own.max_effort * torque_limit
        ),
        f"encoder_error changes the speed by over {_MAX_ERROR_SLOPE:.0%}; check its unit, or repair the encoder": (
            sum(term.amplitude * term.order for term in own.encoder_error) > _MAX_ERROR_SLOPE
        ),
        "breakaway_friction and stribeck_speed need each other; give both": (
            (own.breakaway_friction is None) != (own.stribeck_speed is None)
        ),
        "breakaway_friction is the total friction at rest; give at least the drive's friction": (
            own.breakaway_friction is not None and own.breakaway_friction < drive.friction
        ),
        "the joint's own encoder already corrects backlash and wind-up; remove backlash and stiffness": (
            drive.encoder and (own.backlash or own.stiffness)
        ),
        "encoder_error or half the backlash is over a quarter of max_following_error; check the units, or raise it": (
            max(error, own.backlash / 2) > OFFSET_SHARE * drive.max_following_error
        ),
    }
    return next((text for text, found in problems.items() if found), None)


def compensated_drives(
    section: Compensation, drives: dict[str, Drive], control: Control, torque_limits: Sequence[float], source: str
) -> tuple[DriveCompensation, ...]:
    """One for each drive, from its own table and the shared one. Raises `FileError` for values that cannot be used."""
    for name in section.drives.keys() - {*drives, _SHARED}:
        raise FileError(f"{source}: compensation.drives: {name!r} is unknown; {suggest(name, [*drives, _SHARED])}")
    found = []
    for (name, drive), limit in zip(drives.items(), torque_limits, strict=True):
        key = f"compensation.drives.{name if name in section.drives else _SHARED}"
        table = {**section.drives.get(_SHARED, {}), **section.drives.get(name, {})}
        own = validate(ScrewCompensation if isinstance(drive, ScrewDrive) else DriveCompensation, table, source, key)
        if problem := _problem(own, drive, control, limit):
            raise FileError(f"{source}: {key}: {problem}")
        found.append(own)
    return tuple(found)
