"""The results of synthesis: designs and their defects."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from rtkin.mechanisms.body import Body

    from .bars import Bars
    from .duty import Duty

DefectKind = Literal[
    "assembly",
    "circuit",
    "branch",
    "order",
    "rotation",
    "transmission",
    "link_ratio",
    "error",
    "region",
    "keep_out",
    "size",
    "dwell",
    "output",
]


@dataclass(frozen=True)
class Defect:
    """A requirement that a design does not meet."""

    kind: DefectKind
    """Which requirement it is, such as "circuit" or "transmission"."""
    message: str
    """A description. For a bound, it gives the value that was reached and the value that is required."""
    severity: float = 1.0
    """For ranking. A violated bound has its relative violation, up to 1. A wrong motion has about 10."""

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """A synthesised linkage with one drive, and the results of running it."""

    mechanism: Any
    """The linkage, such as a `FourBar`."""
    drive_positions: np.ndarray
    """The drive's angle at each prescribed position, in rad. The angles are unwrapped, and in the task's order."""
    drive_range: tuple[float, float]
    """The drive's limit positions around the first position, in rad. They are infinite if the crank turns fully."""
    transmission_angle: float
    """The smallest transmission angle, from 0 to π/2: over a turn if one is required, or else over the stroke."""
    link_ratio: float
    """The longest length divided by the shortest link."""
    defects: tuple[Defect, ...] = ()
    """The requirements that are not met. A design without defects is valid."""
    stroke_only: bool = False
    """Whether only the stroke through the positions was required and checked, even if the crank can turn fully."""
    duty: "Duty | None" = None
    """The `Duty` that the design was optimised for, if any."""
    clear_range: tuple[float, float] = (-math.inf, math.inf)
    """The crank angles around the stroke, in rad, between which the links are known to avoid the keep-out zones."""

    @property
    def full_turn(self) -> bool:
        """Whether the crank can turn fully."""
        return math.isinf(self.drive_range[1])

    @property
    def runs_round(self) -> bool:
        """Whether the crank turns continuously in the design's rig and animation. If not, it moves back and forth."""
        return self.full_turn and not self.stroke_only

    @property
    def warnings(self) -> tuple[str, ...]:
        """Problems that are not defects but matter when the linkage is built, such as links that cross."""
        return ()

    def bodies(self, bars: "Bars") -> "dict[str, Body]":
        """Calculate the mass properties of the links, including the payload of the duty.

        Args:
            bars: The cross-section and the material of the links.

        Returns:
            A `Body` for each link, by its name.
        """
        return bars.bodies(self.mechanism)

    def in_base_axes(self, vector: ArrayLike) -> np.ndarray:
        """Rotate a vector, such as gravity, from the task's axes to the mechanism's axes.

        Args:
            vector: Three components in the task's axes.

        Returns:
            Its components in the mechanism's axes, in the same unit.
        """
        return np.asarray(vector, dtype=float)

    def figures(self) -> dict[str, float]:
        """The design's dimensions and results, for comparing designs.

        Returns:
            Numbers by name. A name ends in its unit, if it has one: `_deg`, `_mm` or `_nm` (N m).
        """
        return {"transmission_deg": math.degrees(self.transmission_angle), "link_ratio": self.link_ratio}


DesignT = TypeVar("DesignT", bound=Design)


class Designs(list[DesignT]):
    """A list of designs, best first.

    Valid designs come first, ordered by their cost. Designs with defects follow, ordered by the total severity.

    Args:
        designs: The designs, in any order.
        cost: Gives a design's sort key; lower is better. By default, a larger transmission angle is better.
        if_empty: The reason that `failure` gives if there are no designs.
    """

    def __init__(
        self,
        designs: Iterable[DesignT] = (),
        cost: Callable[[DesignT], Any] = lambda design: -design.transmission_angle,
        if_empty: str = "no linkage of this kind reaches these positions",
    ) -> None:
        def rank(design: DesignT) -> tuple[Any, ...]:
            return bool(design.defects), sum(defect.severity for defect in design.defects), cost(design)

        super().__init__(sorted(designs, key=rank))
        self._if_empty = if_empty

    @property
    def failure(self) -> str | None:
        """None if the first design is valid.

        Otherwise a message that says which requirements it fails, and by how much.
        """
        if not self:
            return f"no design qualifies: {self._if_empty}"
        if self[0].defects:
            return f"no design qualifies; the best one has these defects: {'; '.join(map(str, self[0].defects))}"
        return None
