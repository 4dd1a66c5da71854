"""The spec files of planar synthesis. Their keys are the synthesis functions' arguments, with units."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field, StrictBool

from rtkin.errors import FileError, InputError
from rtkin.mechanisms.planar.four_link import FourLink
from rtkin.rig.mechanisms import read_mechanism
from rtkin.units import Angle, Length

from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION
from .design import Designs
from .dwell import dwell_six_bar
from .expression import evaluate
from .function import MAX_POSITIONS, SAMPLES, four_bar_function, slider_crank_function
from .guidance import four_bar_guidance
from .path import MAX_POINTS, four_bar_path
from .spec import Spec

_Number = Annotated[float, Field(strict=True)]
_Point = tuple[Length, Length]


class _PlanarSpec(Spec):
    min_transmission: Angle = MIN_TRANSMISSION
    max_link_ratio: _Number = MAX_LINK_RATIO

    def _arguments(self, *without: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set - {*Spec.model_fields, *without}}


_FORMULA_KEYS = ("function", "x", "crank_range", "output_range")


class _FunctionSpec(_PlanarSpec):
    """`positions`, or a `function` whose x and whose value are mapped linearly onto the two ranges."""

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
        # A function that returns to where it began has no ends to map, so its extremes are mapped.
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
    ground: Length
    coupler: Length | None = None
    rocker: Length | None = None
    tolerance: Angle | None = None

    def solve(self) -> Designs[Any]:
        return four_bar_function(self._pairs(), **self._arguments("positions", *_FORMULA_KEYS))


class SliderCrankFunctionSpec(_FunctionSpec):
    positions: Annotated[list[tuple[Angle, Length]], Field(min_length=2, max_length=MAX_POSITIONS)] | None = None
    output_range: tuple[Length, Length] | None = None
    rod: Length | None = None
    offset: Length | None = None
    tolerance: Length | None = None

    def solve(self) -> Designs[Any]:
        return slider_crank_function(self._pairs(), **self._arguments("positions", *_FORMULA_KEYS))


class GuidanceSpec(_PlanarSpec):
    poses: Annotated[list[tuple[Length, Length, Angle]], Field(min_length=2, max_length=5)]
    pivot_region: tuple[_Point, _Point] | None = None
    full_turn: StrictBool = False
    max_length: Length | None = None

    def solve(self) -> Designs[Any]:
        return four_bar_guidance(**self._arguments())


class PathSpec(_PlanarSpec):
    points: Annotated[list[_Point], Field(min_length=4, max_length=MAX_POINTS)]
    timing: list[Angle] | None = None
    closed: StrictBool = False
    tolerance: Length | None = None
    full_turn: StrictBool = False
    max_length: Length | None = None

    def solve(self) -> Designs[Any]:
        return four_bar_path(**self._arguments())


class DwellSpec(_PlanarSpec):
    base: dict[str, Any]
    """As the [mechanism] table of a rig file."""
    dwell: Angle
    tolerance: Angle
    output: Literal["rocking", "turning"]
    swing: Angle | None = None
    middle: Angle | None = None
    on_axis: StrictBool = False

    def solve(self) -> Designs[Any]:
        if self.base.get("type") not in ("four_bar", "slider_crank"):
            raise InputError('base.type: it must be "four_bar" or "slider_crank"')
        if "gravity" in self.base:
            raise InputError("base.gravity: it belongs to the whole; move it to the top of the file")
        try:
            base = read_mechanism(self.base, {}, "", "base")
        except FileError as error:
            raise InputError(str(error).removeprefix(": ")) from None
        assert isinstance(base, FourLink)
        return dwell_six_bar(base, **self._arguments("base"))
