"""The [bodies] sections: each link's mass properties, in whichever form a CAD program has reported them."""

from typing import Any, Literal

import numpy as np
import pydantic

from rtkin.errors import FileError, InputError
from rtkin.files.documents import Section, validate
from rtkin.mechanisms.algebra import ZERO
from rtkin.mechanisms.body import Body
from rtkin.units import ANGLE, Direction, Inertia, Mass, Position

from .placement import from_angles

FORM_KEYS = ("inertia_about", "inertia_axes", "products")
"""These keys say how to read `inertia`. They must be removed when it is replaced by one in the default form."""
_Row = tuple[Inertia, Inertia, Inertia]


class BodySection(Section):
    mass: Mass
    com: Position = ZERO
    inertia: tuple[_Row, _Row, _Row] = (ZERO, ZERO, ZERO)
    inertia_about: Position | None = None
    inertia_axes: tuple[Direction, Direction, Direction] | None = None
    products: Literal["negative", "positive"] = "negative"

    @pydantic.field_validator("inertia", mode="before")
    @classmethod
    def _diagonal(cls, inertia: Any) -> Any:
        if isinstance(inertia, list) and not any(isinstance(row, list) for row in inertia):
            if len(inertia) != 3:
                raise InputError("give three moments about the link's axes, or three rows of three")
            return [[moment if i == k else "0 kg*m^2" for k in range(3)] for i, moment in enumerate(inertia)]
        return inertia

    @pydantic.field_validator("inertia_axes", mode="before")
    @classmethod
    def _from_angles(cls, axes: Any) -> Any:
        if isinstance(axes, list) and not any(isinstance(row, list) for row in axes):
            if len(axes) != 3:
                raise InputError("give a roll, a pitch and a yaw, or the directions of the three axes")
            return from_angles(*map(ANGLE.parse, axes)).T.tolist()
        return axes


def read_body(table: Any, source: str, key: str) -> Body:
    given = validate(BodySection, table, source, key)
    if "inertia" not in given.model_fields_set and (forms := given.model_fields_set & set(FORM_KEYS)):
        raise FileError(f"{source}: {key}.{min(forms)}: this key describes the inertia, but there is none; add it")
    axes = None if given.inertia_axes is None else np.transpose(given.inertia_axes)
    try:
        return Body(
            given.mass,
            given.com,
            given.inertia,
            inertia_about=given.inertia_about,
            inertia_axes=axes,
            products=given.products,
        )
    except InputError as error:
        raise FileError(f"{source}: {key}: {error}") from None


def body_table(body: Body) -> dict[str, Any]:
    com, inertia = tuple(body.com.tolist()), tuple(map(tuple, body.inertia.tolist()))
    section = BodySection.model_construct(mass=body.mass, com=com, inertia=inertia)
    table = section.model_dump(mode="json", exclude=set(FORM_KEYS))
    if not (body.inertia - np.diag(np.diag(body.inertia))).any():
        table["inertia"] = [table["inertia"][i][i] for i in range(3)]
    return table
