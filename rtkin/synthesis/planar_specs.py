"""The spec files of planar synthesis. Their keys are the synthesis functions' arguments, with units."""

import json
import math
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field, StrictBool

from rtkin.errors import FileError, InputError
from rtkin.files.documents import Section, validate
from rtkin.rig.mechanisms import read_mechanism
from rtkin.units import Angle, Length, Unit

from . import driving
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION
from .design import Designs
from .duty import Duty
from .dwell import dwell_six_bar
from .expression import evaluate
from .function import MAX_POSITIONS, SAMPLES, four_bar_function, slider_crank_function
from .guidance import four_bar_guidance
from .options import Placed
from .path import four_bar_path
from .quick_return import four_bar_quick_return, slider_crank_quick_return
from .spec import Spec, region_type
from .targets import MAX_TARGETS

_Number = Annotated[float, Field(strict=True)]
_Point = tuple[Length, Length]
_Indices = list[Annotated[int, Field(strict=True)]]
_FOUR_LINKS = ("four_bar", "slider_crank")


_Region: Any = region_type(_Point)


class _DutySection(Section):
    cycle_time: Annotated[float, Unit("s")]
    payload: Annotated[float, Unit("kg")] = 0.0
    payload_inertia: Annotated[float, Unit("kg*m^2")] = 0.0
    drive_inertia: Annotated[float, Unit("kg*m^2")] = 0.0
    minimise: Literal["rms_torque", "peak_torque"] = "rms_torque"


class _Placement(Section):
    origin: _Point = (0.0, 0.0)
    angle: Angle = 0.0


def _linkage(key: str, table: dict[str, Any], kinds: tuple[str, ...]) -> Any:
    """Read a linkage from a table with the keys of a rig file's [mechanism]."""
    if table.get("type") not in kinds:
        raise InputError(f"{key}.type: it must be {' or '.join(map(json.dumps, kinds))}")
    if "gravity" in table:
        raise InputError(f"{key}.gravity: it applies to the whole spec; move it to the top of the file")
    if isinstance(base := table.get("base"), dict):
        _linkage(f"{key}.base", base, _FOUR_LINKS)
    try:
        return read_mechanism(table, {}, "", key)
    except FileError as error:
        raise InputError(str(error).removeprefix(": ")) from None


class _PlanarSpec(Spec):
    min_transmission: Angle = MIN_TRANSMISSION
    max_link_ratio: _Number = MAX_LINK_RATIO
    pivots: dict[str, _Region] = Field(default_factory=dict)
    keep_out: list[_Region] = Field(default_factory=list)
    duty: _DutySection | None = None
    start: dict[str, Any] | None = None

    def _arguments(self, *without: str) -> dict[str, Any]:
        arguments = super()._arguments(*without)
        if self.duty:
            arguments["duty"] = Duty(self.bars, gravity=self.gravity, **dict(self.duty))
        if self.start is not None:
            table = {key: value for key, value in self.start.items() if key not in _Placement.model_fields}
            try:
                place = validate(_Placement, {key: self.start[key] for key in self.start.keys() - table}, "", "start")
            except FileError as error:
                raise InputError(str(error).removeprefix(": ")) from None
            arguments["start"] = Placed(_linkage("start", table, (*_FOUR_LINKS, "dwell_six_bar")), **dict(place))
        return arguments


class _DyadSection(Section):
    time_ratio: _Number = 1.0


class _StrokeSpec(_PlanarSpec):
    """A task that a rocking crank can do, so that a driving dyad can be added."""

    driving_dyad: _DyadSection | None = None

    @pydantic.field_validator("driving_dyad", mode="before")
    @classmethod
    def _true_or_table(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

    def _solve(self, arguments: dict[str, Any]) -> Designs[Any]:
        raise NotImplementedError

    def solve(self) -> Designs[Any]:
        arguments = self._arguments("driving_dyad")
        if self.driving_dyad is None:
            return self._solve(arguments)
        if arguments.get("full_turn") or arguments.get("closed"):
            raise InputError("driving_dyad: it is for a crank that rocks; remove it, or remove full_turn and closed")
        own = {name: region for name, region in self.pivots.items() if name in list(driving.PIVOTS)}
        others = {name: region for name, region in self.pivots.items() if name not in own}
        bases = self._solve(arguments | {"pivots": others, "full_turn": False})
        if bases.failure:
            return bases
        shared = {key: getattr(self, key) for key in ("min_transmission", "max_link_ratio", "seed")}
        shared |= {"pivots": own, "effort": self.effort or 1.0, "max_length": arguments.get("max_length", math.inf)}
        return driving.add_dyad_to_best(bases, self.driving_dyad.time_ratio, **shared)


_FORMULA_KEYS = ("function", "x", "crank_range", "output_range")


def _without_positions(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in arguments.items() if key not in ("positions", *_FORMULA_KEYS)}


class _FunctionSpec(_StrokeSpec):
    """A spec with `positions`, or with a `function` whose argument and value are mapped linearly onto two ranges."""

    positions: Any = None
    function: str | None = None
    x: tuple[_Number, _Number] | None = None
    crank_range: tuple[Angle, Angle] | None = None
    output_range: Any = None
    crank: Length | None = None
    free_offsets: StrictBool = False
    criterion: Literal["least_squares", "minimax"] = "least_squares"
    full_turn: StrictBool | None = None

    @pydantic.model_validator(mode="after")
    def _positions_or_formula(self) -> Self:
        given = [key for key in _FORMULA_KEYS if getattr(self, key) is not None]
        if len(given) != (0 if self.positions else len(_FORMULA_KEYS)):
            raise InputError(f"give either positions, or all of {', '.join(_FORMULA_KEYS)}")
        return self

    def _pairs(self) -> Any:
        if not (self.function and self.x and self.crank_range):
            return self.positions
        try:
            values = evaluate(self.function, np.linspace(*self.x, SAMPLES))
        except InputError as error:
            raise InputError(f"function: {error}") from None
        # If the first and the last value are equal, map the minimum and the maximum onto the range instead.
        returns = abs(values[-1] - values[0]) <= 1e-9 * np.ptp(values)
        first, last = (values.min(), values.max()) if returns else values[[0, -1]]
        if first == last:
            raise InputError("function: it is constant over x; give one that varies")
        start, end = self.output_range
        outputs = start + (end - start) * (values - first) / (last - first)
        return np.column_stack([np.linspace(*self.crank_range, SAMPLES), outputs])


class FourBarFunctionSpec(_FunctionSpec):
    positions: Annotated[list[tuple[Angle, Angle]], Field(min_length=2, max_length=MAX_POSITIONS)] | None = None
    output_range: tuple[Angle, Angle] | None = None
    ground: Length | None = None
    coupler: Length | None = None
    rocker: Length | None = None
    tolerance: Angle | None = None

    def _solve(self, arguments: dict[str, Any]) -> Designs[Any]:
        if self.ground is None and not all(len(self.pivots.get(name, ())) == 1 for name in "AD"):
            raise InputError("ground: missing; add it, or give a fixed point for both pivots A and D")
        return four_bar_function(self._pairs(), **_without_positions(arguments))


class SliderCrankFunctionSpec(_FunctionSpec):
    positions: Annotated[list[tuple[Angle, Length]], Field(min_length=2, max_length=MAX_POSITIONS)] | None = None
    output_range: tuple[Length, Length] | None = None
    rod: Length | None = None
    offset: Length | None = None
    tolerance: Length | None = None

    def _solve(self, arguments: dict[str, Any]) -> Designs[Any]:
        return slider_crank_function(self._pairs(), **_without_positions(arguments))


class GuidanceSpec(_StrokeSpec):
    poses: Annotated[list[tuple[Length, Length, Angle]], Field(min_length=2, max_length=MAX_TARGETS)]
    exact: _Indices | None = None
    tolerance: Length | None = None
    angle_tolerance: Angle | None = None
    slider: StrictBool | None = None
    pivot_region: _Region | None = None
    full_turn: StrictBool = False
    max_length: Length | None = None

    def _solve(self, arguments: dict[str, Any]) -> Designs[Any]:
        return four_bar_guidance(**arguments)


class PathSpec(_StrokeSpec):
    points: Annotated[list[_Point], Field(min_length=4, max_length=MAX_TARGETS)]
    exact: _Indices | None = None
    criterion: Literal["least_squares", "minimax"] = "least_squares"
    timing: list[Angle] | None = None
    closed: StrictBool = False
    tolerance: Length | None = None
    full_turn: StrictBool = False
    max_length: Length | None = None

    def _solve(self, arguments: dict[str, Any]) -> Designs[Any]:
        return four_bar_path(**arguments)


class DwellSpec(_PlanarSpec):
    base: dict[str, Any]
    """A table with the keys of a rig file's [mechanism]."""
    dwell: Angle
    tolerance: Angle
    output: Literal["rocking", "turning"]
    swing: Angle | None = None
    middle: Angle | None = None
    on_axis: StrictBool = False

    def solve(self) -> Designs[Any]:
        return dwell_six_bar(_linkage("base", self.base, _FOUR_LINKS), **self._arguments("base"))


class FourBarQuickReturnSpec(_PlanarSpec):
    swing: Angle
    time_ratio: _Number = 1.0
    ground: Length | None = None
    crank: Length | None = None
    coupler: Length | None = None
    rocker: Length | None = None

    def solve(self) -> Designs[Any]:
        placed = all(len(self.pivots.get(name, ())) == 1 for name in "AD")
        if not (placed or self.model_fields_set & {"ground", "crank", "coupler", "rocker"}):
            raise InputError('nothing sets the size; give a length, such as ground = "100 mm"')
        return four_bar_quick_return(**self._arguments())


class SliderCrankQuickReturnSpec(_PlanarSpec):
    stroke: Length
    time_ratio: _Number = 1.0
    crank: Length | None = None
    rod: Length | None = None
    offset: Length | None = None

    def solve(self) -> Designs[Any]:
        return slider_crank_quick_return(**self._arguments())
