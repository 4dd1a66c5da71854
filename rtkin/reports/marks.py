"""The parts of a labelled drawing, in the base's axes and in metres."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

DRIVE_COLOUR, DIMENSION_COLOUR, INK = "#c1121f", "#4a5560", "#111418"
X, Y, Z = np.eye(3)
ORIGIN = np.zeros(3)


class Line(NamedTuple):
    points: np.ndarray
    colour: str
    width: float
    """In points."""
    arrow: bool = False
    """Whether it ends in an arrowhead."""
    dashed: bool = False
    name: str = ""
    behind: bool = False
    """Whether it gives way to another line in the same place, as a guide does to its slider."""


class Label(NamedTuple):
    text: str
    point: np.ndarray
    colour: str
    style: dict[str, Any] | None = None
    leader: bool = True
    """Whether a line leads from the text to the point."""


def subdivided(points: np.ndarray, step: float) -> np.ndarray:
    """The same polyline with no segment longer than `step`."""
    parts = [np.linspace(a, b, int(math.dist(a, b) / step) + 2)[:-1] for a, b in itertools.pairwise(points)]
    return np.vstack([*parts, points[-1:]])


def arc(centre: np.ndarray, axis: np.ndarray, start: np.ndarray, angle: float) -> np.ndarray:
    """The path of the point `centre + start` as it turns right-handed about a unit axis."""
    return centre + Rotation.from_rotvec(np.outer(np.linspace(0, angle, 33), axis)).apply(start)


@dataclass
class Marks:
    """The arrows, dimensions and labels on a drawing. `size` is the drawing's extent, which scales the symbols."""

    size: float
    lines: list[Line] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)

    def point(self, name: str, point: np.ndarray) -> None:
        self.labels.append(Label(name, point, INK))

    def name(self, name: str, start: np.ndarray, end: np.ndarray) -> None:
        """Name a length that is already drawn, as a link or a part of one."""
        self.labels.append(Label(name, (start + end) / 2, DIMENSION_COLOUR, {"family": "monospace"}))

    def guide(self, *points: np.ndarray) -> None:
        """A dashed construction line."""
        self.lines.append(Line(np.array(points), DIMENSION_COLOUR, 0.7, dashed=True))

    def length(self, name: str, start: np.ndarray, end: np.ndarray, offset: np.ndarray = ORIGIN) -> None:
        """A dimension as an arrow from `start` to `end`, moved aside by `offset`."""
        self.lines.append(Line(np.array([start, end]) + offset, DIMENSION_COLOUR, 1.0, arrow=True, name=name))
        self.name(name, start + offset, end + offset)
        for point in (start, end) if offset.any() else ():
            self.guide(point, point + 1.1 * offset)

    def angle(
        self, name: str, centre: np.ndarray, axis: np.ndarray, zero: np.ndarray, angle: float, radius: float = 0.0
    ) -> None:
        """An angle as an arrow that turns about `axis` from the direction `zero`. Both are unit vectors."""
        points = arc(centre, axis, (radius or 0.13 * self.size) * zero, math.remainder(angle, math.tau))
        self.lines.append(Line(points, DIMENSION_COLOUR, 1.0, arrow=True, name=name))
        self.guide(centre + 1.15 * (points[0] - centre), centre, centre + 1.15 * (points[-1] - centre))
        self.name(name, points[16], points[16])

    def frame(self, names: str, origin: np.ndarray, rotation: np.ndarray, length: float, colour: str = INK) -> None:
        """An arrow for each of the first axes of a frame, with one letter of `names`."""
        for name, axis in zip(names, rotation.T, strict=False):
            tip = origin + length * axis
            self.lines.append(Line(np.array([origin, tip]), colour, 1.1, arrow=True, name=name))
            self.labels.append(Label(name, tip, colour, {"weight": "bold", "size": 12}, leader=False))
