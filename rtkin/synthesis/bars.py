"""The mass and inertia of links, modelled as a uniform bar along each line of a mechanism's outline."""

import itertools
import math
from typing import Annotated, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from rtkin.errors import InputError
from rtkin.files.documents import Section
from rtkin.mechanisms.body import Body, joined, rounded
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.units import Length, Unit

_DENSITIES = {
    "aluminium": 2700.0,
    "aluminum": 2700.0,
    "steel": 7850.0,
    "brass": 8500.0,
    "titanium": 4430.0,
    "carbon": 1550.0,
    "acrylic": 1190.0,
    "pla": 1240.0,
}
"""Typical values, in kg/m³."""
_DIGITS = 8
"""Significant digits of the mass properties. Rounding keeps numerical noise out of the rig file."""
_Size = Annotated[Length, Field(gt=0, le=10)]


class Bars(Section):
    """The cross-section and the material of the links.

    Give either `width` and `thickness`, or `diameter`. Give either `material` or `density`. Values carry units, as in a
    file: `Bars(material="steel", diameter="6 mm")`. Each size must be above 0, and 10 m at most.

    Raises:
        ValueError: A value is invalid, or the keys are not one of these combinations.
    """

    material: Literal["aluminium", "aluminum", "steel", "brass", "titanium", "carbon", "acrylic", "pla"] | None = None
    """A material whose typical density is used."""
    density: Annotated[float, Unit("kg/m^3"), Field(gt=0, le=1e5)] | None = None
    """In kg/m³."""
    width: _Size | None = None
    """The size of a flat bar in the link's xy plane, in m."""
    thickness: _Size | None = None
    """The size of a flat bar along the link's z, in m. In a planar linkage, z is the axis of the hinges."""
    diameter: _Size | None = None
    """The diameter of a round rod, in m."""

    @pydantic.model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if (self.material is None) == (self.density is None):
            raise InputError("give either a material or a density")
        if (bool(self.width), bool(self.thickness)) != (not self.diameter,) * 2:
            raise InputError("give either a width and a thickness, or a diameter")
        return self

    @property
    def mass_per_length(self) -> float:
        """The mass of one metre of bar, in kg/m."""
        return self._bar(np.zeros(3), np.array([1.0, 0, 0])).mass

    def bodies(self, mechanism: Mechanism) -> dict[str, Body]:
        """Calculate the mass properties of a mechanism's links.

        Args:
            mechanism: A mechanism whose lengths are in m.

        Returns:
            A `Body` for each link that has an outline, by the link's name.
        """
        return self.along({link: mechanism.outline().get(link, []) for link in mechanism.links})

    def along(self, outline: dict[str, list[np.ndarray]]) -> dict[str, Body]:
        """Calculate the mass properties of bars along given lines.

        Args:
            outline: For each link's name, its polylines. Each is an array (points, 3) in the link's frame, in m.

        Returns:
            A `Body` for each link that has a line of some length, by the link's name.
        """
        bodies = {}
        for link, lines in outline.items():
            ends = [pair for line in lines for pair in itertools.pairwise(line)]
            if bars := [self._bar(start, end) for start, end in ends if np.any(start != end)]:
                whole = joined(bars)
                bodies[link] = Body(*(rounded(figure, _DIGITS) for figure in (whole.mass, whole.com, whole.inertia)))
        return bodies

    def _bar(self, start: np.ndarray, end: np.ndarray) -> Body:
        length = math.dist(start, end)
        along = (end - start) / length
        across = np.cross((0, 0, 1) if abs(along[2]) < 0.99 else (1, 0, 0), along)
        across /= np.linalg.norm(across)
        axes = np.column_stack([along, across, np.cross(along, across)])
        if self.width and self.thickness:
            area, spread = self.width * self.thickness, np.square([length, self.width, self.thickness]) / 12
        else:
            squared = (self.diameter or 0.0) ** 2
            area, spread = math.pi * squared / 4, np.array([length**2 / 12, squared / 16, squared / 16])
        mass = (self.density or _DENSITIES[self.material or ""]) * area * length
        return Body(mass, (start + end) / 2, axes @ np.diag(mass * (spread.sum() - spread)) @ axes.T)
