"""The result types of a mechanism's methods, and the types that describe its coordinates and joints."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from .algebra import ZERO, Vec3
from .coordinate_units import UNITS, CoordinateUnits

GROUND = "ground"
"""The name of the fixed link."""


class Coordinate(NamedTuple):
    """The name and unit of a drive, or of one coordinate of an output.

    Attributes:
        name: Used in rig files, motion files and messages.
        unit: "rad" for an angle, or "m" for a length.
    """

    name: str
    unit: Literal["rad", "m"] = "rad"

    @property
    def units(self) -> CoordinateUnits:
        """The related units, as files and messages write them."""
        return UNITS[self.unit]

    def show(self, value: float, suffix: str = "") -> str:
        """Format a `value` in rad or m as degrees or millimetres, and append `suffix`, such as "/s"."""
        return f"{self.units.factor * value:.6g}{self.units.symbol}{suffix}"

    def brief(self, value: float) -> str:
        """Format a `value` in rad or m as degrees or millimetres, with three significant digits."""
        shown = round(self.units.factor * value, 6) + 0.0
        return f"{float(f'{shown:.3g}'):g}{self.units.symbol}"


class Joint(NamedTuple):
    """A joint between two links, as `Mechanism.joints()` returns it.

    In a list of joints, the first joint that reaches a link attaches it to the tree. Each further joint closes a loop.
    A `Linkage` keeps the parent and child that it was given, so its joints can also attach their parent.

    Attributes:
        kind: The type of joint.
        parent, child: The names of the two links. The fixed link is "ground".
        anchor: The joint's position in the child's frame, in m.
        axis: The joint's direction in the child's frame.
        name: The joint's name, if it has one.
    """

    kind: Literal["hinge", "slide", "cylinder", "universal", "ball", "fixed"]
    parent: str
    child: str
    anchor: Vec3 = ZERO
    axis: Vec3 = (0.0, 0.0, 1.0)
    turn_drive: int | None = None
    """The index of the drive that turns the child right-handed about the axis, if there is one."""
    slide_drive: int | None = None
    """The index of the drive that slides the child along the axis, if there is one."""
    upright: Vec3 | None = None
    """For a ball on a rod that could spin freely: a direction in the base. The rod's y stays perpendicular to it."""
    name: str = ""
    parent_axis: Vec3 | None = None
    """A universal joint's first axis, in the parent's frame. `axis` is its second.

    A ball joint has one if its rod could spin freely. It then moves like that universal joint.
    """


class Motion(NamedTuple):
    """Drive positions or an output, with velocity and acceleration, in SI units.

    For an orientation, the velocity and acceleration are angular. For a pose they have six numbers: angular, and then
    linear.
    """

    position: Any
    velocity: Any
    acceleration: Any


class LinkMotion(NamedTuple):
    """The pose, velocity and acceleration of a link's frame, in SI units and in the base's axes."""

    rotation: np.ndarray
    origin: np.ndarray
    angular_velocity: np.ndarray
    velocity: np.ndarray
    angular_acceleration: np.ndarray
    acceleration: np.ndarray


class Loads:
    """The drive efforts, and each link's inertia loads in its own axes."""

    __slots__ = ("_links", "_rows", "_trim")

    def __init__(self, rows: np.ndarray, links: tuple[str, ...], trim: Callable[[np.ndarray], Any]) -> None:
        self._rows, self._links, self._trim = rows, links, trim

    @property
    def drive(self) -> Any:
        """The torque in N·m or the force in N that each drive exerts, gravity included."""
        rows = self._rows
        if rows.shape[-2] % 2:
            return self._trim(rows[..., -1, :])
        return self._trim(rows[..., -2:, :].reshape(*rows.shape[:-2], 6))  # more than three drives take two rows

    @property
    def force(self) -> dict[str, np.ndarray]:
        """Each link's inertia force -m a at its centre of mass, in N. The weight is not included."""
        return {link: self._rows[..., 2 * i, :] for i, link in enumerate(self._links)}

    @property
    def moment(self) -> dict[str, np.ndarray]:
        """Each link's inertia moment -(I ω̇ + ω × I ω) about its centre of mass, in N·m."""
        return {link: self._rows[..., 2 * i + 1, :] for i, link in enumerate(self._links)}

    def __repr__(self) -> str:
        return f"Loads(drive={self.drive!r}, force={self.force!r}, moment={self.moment!r})"
