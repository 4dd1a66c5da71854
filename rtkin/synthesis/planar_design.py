"""What the designs of planar linkages share."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rtkin.mechanisms.planar.four_link import FourBar, FourLink

from . import checks
from .design import Design, Designs

_LENGTHS = ("ground", "crank", "coupler", "rocker", "rod", "offset", "connector", "output")


def _dimensions(linkage: Any) -> dict[str, float]:
    values = linkage.parameters
    found = _dimensions(values["base"]) if "base" in values else {}
    found |= {name: values[name] for name in _LENGTHS if name in values}
    for name in ("point", "pivot"):
        found |= dict(zip((f"{name}_x", f"{name}_y"), values.get(name) or (), strict=False))
    return found


@dataclass(frozen=True, kw_only=True, eq=False)
class PlanarDesign(Design):
    error: float
    """The largest that running it showed: an angle or a length, as the task is."""

    def dimensions(self) -> dict[str, float]:
        """The lengths that it is built to."""
        return _dimensions(self.mechanism)

    def figures(self) -> dict[str, float]:
        return {**{f"{name}_mm": 1e3 * length for name, length in self.dimensions().items()}, **super().figures()}


@dataclass(frozen=True, kw_only=True, eq=False)
class PlacedDesign(PlanarDesign):
    """A four-bar that guides a body or a point. `mechanism` has its own frame, which `place` puts in the task's."""

    targets: np.ndarray
    """The poses (x, y, angle) or the points (x, y) that were asked for."""
    origin: tuple[float, float]
    """Where the crank's pivot is."""
    angle: float
    """The direction from there to the rocker's pivot."""
    body_angle: float = 0.0
    """A guided body's angle, less the coupler's."""

    def place(self, points: ArrayLike) -> np.ndarray:
        """Points (..., 2) of the mechanism's frame, in the task's."""
        moved = np.asarray(points) @ [1, 1j] * cmath.exp(1j * self.angle) + complex(*self.origin)
        return np.stack([moved.real, moved.imag], axis=-1)

    def trace(self, q: ArrayLike) -> np.ndarray:
        """The guided point at these crank angles, in the task's frame."""
        return self.place(self.mechanism.coupler_point(q))

    def in_base_axes(self, vector: ArrayLike) -> np.ndarray:
        x, y, z = np.asarray(vector, dtype=float)
        turned = complex(x, y) * cmath.exp(-1j * self.angle)
        return np.array([turned.real, turned.imag, z])

    def figures(self) -> dict[str, float]:
        placement = {"origin_x_mm": 1e3 * self.origin[0], "origin_y_mm": 1e3 * self.origin[1]}
        placement["ground_angle_deg"] = math.degrees(self.angle)
        if self.targets.shape[1] == 3:
            placement["body_angle_deg"] = math.degrees(self.body_angle)
        return {**super().figures(), "error_mm": 1e3 * self.error, **placement}


PlanarT = TypeVar("PlanarT", bound=PlanarDesign)


def shortlist(designs: Designs[PlanarT]) -> Designs[PlanarT]:
    """Of what a search found, the distinct sound designs, or else the three nearest."""
    kept: list[PlanarT] = []
    for design in designs:
        figures = np.array(list(design.dimensions().values()))
        seen = (np.array(list(other.dimensions().values())) for other in kept)
        if not any(np.abs(figures - other).max() < 0.01 * np.abs(figures).max() for other in seen):
            kept.append(design)
    designs[:] = [design for design in kept if not design.defects][:8] or kept[:3]
    return designs


def run_placed(
    linkage: FourBar, q: np.ndarray, marks: np.ndarray, wanted: np.ndarray, needs: checks.Requirements
) -> dict[str, Any]:
    """Run a four-bar whose coupler is to carry `marks` to the places `wanted`: complex, and in its own frame."""

    def miss(assembly: FourLink, q: np.ndarray) -> np.ndarray:
        found = assembly.coupler_point(q[:, None], np.column_stack([marks.real, marks.imag]), errors="nan")
        return np.abs(found @ [1, 1j] - wanted).max(axis=1)

    return checks.run(linkage, q, miss, needs, checks.LENGTH, ordered=True).fields
