"""The spec file, which describes the required motion and the material of the links."""

import importlib
from typing import Annotated, Any

import pydantic
from pydantic import Field

from rtkin.errors import FileError, suggest
from rtkin.files.documents import Section, read_document, validate
from rtkin.files.text import PathLike
from rtkin.mechanisms.mechanism import GRAVITY
from rtkin.units import Acceleration, AngularSpeed, Length

from .bars import Bars
from .design import Designs
from .rigs import DEFAULT_SPEED

FORMAT = 1

_KINDS: dict[str, str] = {
    "four_bar_function": "planar_specs:FourBarFunctionSpec",
    "slider_crank_function": "planar_specs:SliderCrankFunctionSpec",
    "four_bar_quick_return": "planar_specs:FourBarQuickReturnSpec",
    "slider_crank_quick_return": "planar_specs:SliderCrankQuickReturnSpec",
    "four_bar_guidance": "planar_specs:GuidanceSpec",
    "four_bar_path": "planar_specs:PathSpec",
    "dwell_six_bar": "planar_specs:DwellSpec",
    "rcrs": "rcrs:RCRSSpec",
}
"""For each `kind`, the module of this package and the subclass of `Spec` that defines its keys."""


def region_type(point: Any) -> Any:
    """The type of a region's key: a point, a list of points, or a table with a centre and a radius."""
    circle = pydantic.create_model("Circle", __base__=Section, centre=(point, ...), radius=(Length, ...))

    def read(value: Any, handler: Any) -> Any:
        if isinstance(value, dict):
            return dict(circle.model_validate(value))
        return handler([value] if isinstance(value, list) and value and not isinstance(value[0], list) else value)

    return Annotated[list[point], pydantic.WrapValidator(read)]


class Spec(Section):
    """The keys that every kind of spec has. A subclass adds its own, and `solve`."""

    name: str = ""
    bars: Bars
    gravity: tuple[Acceleration, Acceleration, Acceleration] = GRAVITY
    max_speed: Annotated[AngularSpeed, Field(ge=0.01, le=300)] = DEFAULT_SPEED
    """The crank's speed in rad/s. The rig's motor and gear are chosen for it."""
    effort: Annotated[float, Field(strict=True)] = 1.0
    seed: Annotated[int, Field(strict=True)] = 0
    link_width: Length | None = None
    """By default, the width or the diameter of the bars."""

    def _arguments(self, *without: str) -> dict[str, Any]:
        """The keys that are given, as arguments of the synthesis function."""
        own = self.model_fields_set - {"name", "bars", "gravity", "max_speed", *without}
        return {"link_width": self.bars.width or self.bars.diameter} | {key: getattr(self, key) for key in own}

    def solve(self) -> Designs[Any]:
        """Run the synthesis, and return the designs, best first. An invalid value raises `InputError`."""
        raise NotImplementedError


def load_spec(path: PathLike) -> Spec:
    """Read and check a spec file.

    Args:
        path: The TOML file.

    Returns:
        The spec. Its keys are attributes in SI units, and its `solve()` returns the `Designs`.

    Raises:
        FileError: The file cannot be read, or a key is missing, unknown or invalid.
    """
    table = read_document(path, FORMAT)
    kind = table.pop("kind", None)
    if not isinstance(kind, str) or kind not in _KINDS:
        problem = "missing" if kind is None else f"{kind!r:.60} is unknown"
        raise FileError(f"{path}: kind: {problem}; {suggest(str(kind or ''), _KINDS)}")
    module, name = _KINDS[kind].split(":")
    return validate(getattr(importlib.import_module(f"{__package__}.{module}"), name), table, str(path))
