"""The [mechanism] section, whose keys are the arguments of a mechanism's constructor."""

import functools
import importlib
import inspect
import re
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic

import rtkin
from rtkin.errors import FileError, InputError, suggest
from rtkin.files.documents import Section, validate
from rtkin.mechanisms.mechanism import Mechanism, UnknownLinkError
from rtkin.units import Acceleration

from .bodies import read_body
from .linkage import read_points, write_points

_BUILT_IN = {
    "linkage": "Linkage",
    "rotary_axis": "RotaryAxis",
    "linear_axis": "LinearAxis",
    "serial_gimbal": "SerialGimbal",
    "spherical_wrist": "SphericalWrist",
    "stewart": "Stewart",
    "triple_cardan": "TripleCardan",
    "double_cardan": "DoubleCardan",
    "spatial_four_bar": "SpatialFourBar",
    "rcrs": "RCRS",
    "rssr": "RSSR",
    "four_bar": "FourBar",
    "slider_crank": "SliderCrank",
    "dwell_six_bar": "DwellSixBar",
}


def _mechanism_class(kind: Any) -> Any:
    if not isinstance(kind, str):
        raise InputError(f"missing or not text; choose from {', '.join(_BUILT_IN)}")
    if kind in _BUILT_IN:
        return getattr(rtkin, _BUILT_IN[kind])
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", kind):
        raise InputError(f"{kind!r} is unknown; {suggest(kind, _BUILT_IN)}")
    module, name = kind.split(":")
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{error}; install the module or put its folder on PYTHONPATH") from None
    if not (isinstance(found, type) and issubclass(found, Mechanism)):
        raise InputError(f"{kind!r} is not a subclass of Mechanism; name one that is")
    return found


def _field_type(hint: Any) -> Any:
    """An argument that is a mechanism itself, such as a six-bar's base, is a table within the table."""
    if Mapping in (typing.get_origin(part) for part in typing.get_args(hint)):
        return Any  # a linkage checks its joints and its output itself, and names the joint
    return dict[str, Any] if isinstance(hint, type) and issubclass(hint, Mechanism) else hint


@functools.cache
def _section(cls: Any) -> type[Section]:
    hints = typing.get_type_hints(cls.__init__, include_extras=True)
    fields: dict[str, Any] = {
        name: (_field_type(hints[name]), ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in inspect.signature(cls).parameters.items()
        if name not in ("bodies", "gravity")
    }
    fields["gravity"] = (tuple[Acceleration, Acceleration, Acceleration] | None, None)
    return pydantic.create_model(cls.__name__, __base__=Section, **fields)


def read_mechanism(
    table: dict[str, Any], body_tables: dict[str, Any], source: str, key: str = "mechanism"
) -> Mechanism:
    try:
        cls = _mechanism_class(table.get("type"))
    except InputError as error:
        raise FileError(f"{source}: {key}.type: {error}") from None
    table = read_points(table, f"{source}: {key}") if table["type"] == "linkage" else table
    section = validate(_section(cls), {k: v for k, v in table.items() if k != "type"}, source, key)
    arguments = {name: getattr(section, name) for name in section.model_fields_set}
    for name, value in arguments.items():
        if type(section).model_fields[name].annotation == dict[str, Any]:
            if "gravity" in value:
                raise FileError(f"{source}: {key}.{name}.gravity: it belongs to the whole; move it to [{key}]")
            arguments[name] = read_mechanism(value, {}, source, f"{key}.{name}")
    bodies = {link: read_body(body, source, f"bodies.{link}") for link, body in body_tables.items()}
    try:
        return cls(**arguments, bodies=bodies)
    except UnknownLinkError as error:
        raise FileError(f"{source}: bodies: {error}") from None
    except InputError as error:
        raise FileError(f"{source}: {key}: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mechanism):
        return {key: item for key, item in mechanism_table(value).items() if key != "gravity"}
    return tuple(value.tolist()) if isinstance(value, np.ndarray) else value


def mechanism_table(mechanism: Mechanism) -> dict[str, Any]:
    cls: Any = type(mechanism)
    kinds = {name: kind for kind, name in _BUILT_IN.items() if cls.__module__.startswith("rtkin.")}
    values = {key: _plain(value) for key, value in mechanism.parameters.items()}
    section = _section(cls).model_construct(**values, gravity=mechanism.gravity)
    table = section.model_dump(mode="json", exclude_none=True, warnings=False)
    table = write_points(table) if kinds.get(cls.__name__) == "linkage" else table
    return {"type": kinds.get(cls.__name__, f"{cls.__module__}:{cls.__name__}"), **table}
