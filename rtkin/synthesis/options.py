"""The options that all planar tasks share: the layout, the duty and the search settings."""

import cmath
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rtkin.errors import InputError
from rtkin.mechanisms.planar.linkage import PlanarLinkage

from . import layout, search
from .design import Design, Designs
from .duty import Duty
from .layout import Layout
from .planar_design import PlanarDesign, PlanarT
from .skeleton import Candidates, sweep

Pivots = Mapping[str, Any] | None
Zones = Sequence[Any] | None
_SEARCH_SAMPLES = 181
"""Crank angles at which the search checks the zones: 2° apart over a full turn, for speed."""
_CHECK_SAMPLES = 3601
"""Crank angles at which a finished design is checked: 0.1° apart over a full turn."""


class Placed(NamedTuple):
    """The user's own linkage, with its origin and its angle in the task's frame."""

    mechanism: Any
    origin: tuple[float, float] = (0.0, 0.0)
    angle: float = 0.0


Start = Design | PlanarLinkage | Placed | None


@dataclass(frozen=True)
class Options:
    layout: Layout
    duty: Duty | None
    search: search.Search
    start: Placed | None
    origin: complex = 0j
    turn: complex = 1 + 0j
    """The ground's direction.

    With `origin`, it is the current placement, for a task that does not place its linkage.
    """

    @classmethod
    def read(
        cls, pivots: Pivots, keep_out: Zones, width: float, duty: Duty | None, effort: float, seed: int, start: Start
    ) -> Self:
        if not isinstance(duty, Duty | None):
            raise InputError(f"duty is {duty!r:.60}; it must be a Duty")
        if isinstance(start, PlanarDesign):
            start = Placed(start.mechanism, start.origin, start.angle)
        elif not isinstance(start, Placed | None):
            start = Placed(start)
        settings = search.Search(effort, seed)
        if not (effort or start):
            raise InputError("effort is 0, which only refines a start; give one, or raise the effort")
        return cls(Layout.read(pivots, keep_out, width), duty, settings, start)

    def check(self, pivots: str, *kinds: type) -> Self:
        """Raise `InputError` for a pivot that this task's linkage does not have, or a start of another type."""
        self.layout.check_names(pivots)
        if self.start and not isinstance(self.start.mechanism, kinds):
            wanted = " or a ".join(kind.__name__ for kind in kinds)
            raise InputError(f"start is {self.start.mechanism!r:.60}; it must be a {wanted}, or a design of one")
        return self

    def slack(self, candidates: Candidates, full_turn: bool, size: float) -> np.ndarray:
        """Rows of values that are negative where the layout is violated, relative to `size`."""
        if not self.layout:
            return np.empty((len(candidates.q), 0))
        q = sweep(candidates.q, full_turn, _SEARCH_SAMPLES if self.layout.zones else 0)
        return layout.slack(self.layout.table(candidates.skeleton, size), candidates.hinges(q))

    def score(self, candidates: Candidates, full_turn: bool, size: float, cost: Any, violation: Any) -> np.ndarray:
        """Add the layout's violations to a task's own score. With a duty, the torque replaces the task's cost."""
        if self.layout:
            violation = violation + search.total_violation(self.slack(candidates, full_turn, size))
        if self.duty:
            cost = np.log(self.duty.terms(candidates, full_turn).max(axis=1) + 1e-30)
        return search.feasible_first(cost, violation)

    def stages(self) -> list[Self]:
        """The options to search with, in order. A duty is first left out, so that those designs are ranked too."""
        return [replace(self, duty=None), self] if self.duty else [self]

    @property
    def placement(self) -> dict[str, Any]:
        return {"origin": (self.origin.real, self.origin.imag), "angle": cmath.phase(self.turn)}

    def in_each_placement(self, ground: float | None, solve: Callable[[Self], Designs[PlanarT]]) -> Designs[PlanarT]:
        """Solve at each placement in turn, until one gives a valid design. If none does, return the first result."""
        tried = []
        for origin, turn in self.layout.placements(ground):
            tried.append(solve(replace(self, origin=origin, turn=turn)))
            if not tried[-1].failure:
                return tried[-1]
        return tried[0]

    def checked(self, design: PlanarT, size: float) -> PlanarT:
        """Return the design with its layout and its duty, and with any layout defects of the real mechanism."""
        design = replace(design, layout=self.layout, duty=self.duty)
        if not (self.layout and design.moves):
            return design
        q = sweep(design.drive_positions, design.runs_round, _CHECK_SAMPLES if self.layout.zones else 0)
        defects = self.layout.defects(design.skeleton, design.hinges(q), size)
        design = replace(design, defects=(*design.defects, *defects))
        if self.layout.zones and not design.runs_round:

            def clearance(angles: np.ndarray) -> np.ndarray:
                return self.layout.clearances(design.skeleton, design.hinges(angles[:, None])).min(axis=(1, 2))

            design = replace(design, clear_range=layout.clear_range(q, design.drive_range, clearance))
        return design

    def ranked(self, designs: Iterable[PlanarT], cost: Callable[[PlanarT], Any], if_empty: str) -> Designs[PlanarT]:
        if not (duty := self.duty):
            return Designs(designs, cost, if_empty)
        return Designs(designs, lambda found: math.inf if found.defects else getattr(found, duty.minimise), if_empty)
