"""The [[loads]] sections: process forces and springs, which the loop, the simulator and sizing all apply."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import pydantic

from rtkin.errors import FileError, InputError, suggest
from rtkin.files.documents import Section, validate
from rtkin.mechanisms.algebra import ZERO, Z, norm, scale
from rtkin.mechanisms.contract import ExternalLoad, Model, Window
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.units import Angle, Direction, Force, Length, Position, Torque, Unit

from .drives import NOT_NEGATIVE

_YIELDING = {"always": 1.0, "one_way": 0.0, "both_ways": -1.0}


class Load(Section):
    """A force and a torque on a link, in the base's axes, and springs from the link to the base."""

    link: str
    point: Position = ZERO
    force: tuple[Force, Force, Force] = ZERO
    torque: tuple[Torque, Torque, Torque] = ZERO
    opposes: Literal["one_way", "both_ways"] | None = None
    """The force and torque only resist motion. While the link moves in their direction, they are zero or reversed."""

    anchor: Position = ZERO
    stiffness: Annotated[float, Unit("N/m"), NOT_NEGATIVE] = 0.0
    free_length: Annotated[Length, NOT_NEGATIVE] = 0.0

    axis: Direction = Z
    torsion_stiffness: Annotated[float, Unit("N*m/rad"), NOT_NEGATIVE] = 0.0
    free_angle: Angle = 0.0

    drive: str = ""
    between: tuple[Angle, Angle] | None = None
    """The load acts only between these positions of `drive`. For a rotary drive, the range repeats in every turn."""
    ramp: Annotated[Angle, NOT_NEGATIVE] = 0.0

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 0 < norm(self.axis) < math.inf:
            raise InputError("axis is not a direction; give one such as [0, 0, 1]")
        if self.opposes and not any(self.force + self.torque):
            raise InputError("opposes applies to a force or a torque; add one")
        if self.between is None and (self.ramp or self.drive):
            raise InputError("drive and ramp belong to a range of positions; add between = [FROM, TO]")
        if self.between and self.between[0] >= self.between[1]:
            raise InputError('between must increase; write a range across zero as ["-20 deg", "30 deg"]')
        if self.between and 2 * self.ramp > (self.between[1] - self.between[0]) * (1 + 1e-9):
            raise InputError("ramp is over half of the range, so the load would never be reached; shorten it")
        return self

    def compiled(self, mechanism: Mechanism) -> ExternalLoad:
        window = Window(0, 0.0, math.inf, 0.0, 0.0)
        if self.between:
            drive = [joint.name for joint in mechanism.inputs].index(self.drive)
            period = math.tau if mechanism.inputs[drive].unit == "rad" else 0.0
            window = Window(drive, self.between[0], self.between[1] - self.between[0], self.ramp, period)
        return ExternalLoad(
            **{key: value for key, value in self if key in ExternalLoad._fields and key not in ("link", "axis")},
            link=mechanism.links.index(self.link),
            axis=scale(1 / norm(self.axis), self.axis),
            yielding=_YIELDING[self.opposes or "always"],
            window=window,
        )


class _LoadAlongScrew(Load):
    between: tuple[Length, Length] | None = None
    ramp: Annotated[Length, NOT_NEGATIVE] = 0.0


def read_load(table: dict[str, Any], mechanism: Mechanism, source: str, key: str) -> Load:
    units = {joint.name: joint.unit for joint in mechanism.inputs}
    if "between" in table and len(units) == 1:
        table = {"drive": mechanism.inputs[0].name, **table}
    slides = units.get(str(table.get("drive"))) == "m"
    load = validate(_LoadAlongScrew if slides else Load, table, source, key)
    if load.link not in mechanism.links:
        raise FileError(f"{source}: {key}.link: {load.link!r} is unknown; {suggest(load.link, mechanism.links)}")
    if load.between and load.drive not in units:
        problem = f"{load.drive!r} is unknown" if load.drive else "missing"
        raise FileError(f"{source}: {key}.drive: {problem}; {suggest(load.drive, units)}")
    if load.between and not slides and load.between[1] - load.between[0] > math.tau * (1 + 1e-9):
        raise FileError(f"{source}: {key}.between: the range repeats in every turn; keep it within 360 deg")
    return load


def loaded_model(mechanism: Mechanism, loads: Sequence[Load]) -> Model:
    """A copy of the mechanism's model in which these loads act."""
    model = mechanism.model.copy()
    model.external_count = len(loads)
    for index, load in enumerate(loads):
        model.data["external"][index] = load.compiled(mechanism)
    return model
