"""The dwell six-bar (Hambartsumiants): a four-bar or a slider-crank that drives a dyad from its coupler point."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.units import Angle, Length

from ..arguments import as_array, checked_length, checked_number, checked_pair
from ..body import Body
from ..mechanism import GRAVITY
from ..results import GROUND, Coordinate, Joint
from . import six_bar_table
from .closure import Interval
from .dwells import longest_dwell, longest_dwell_centre, path_through_dwells
from .four_link import FourBar, FourLink
from .linkage import PlanarLinkage, checked_branch, polyline
from .six_bar_kernels import ON_FOUR_BAR, ON_SLIDER_CRANK, Dyad, OnFourBar, OnSliderCrank


class DwellSixBar(PlanarLinkage):
    """A six-bar whose output has a dwell: a four-link base whose coupler point M drives the dyad M-E-F.

    The output is the angle of FE from +X. It stands still while M moves along an arc whose radius is the connector's
    length. The links are those of the base, then "connector" and "output". These two have their frames at M and F, with
    x towards E.

    Args:
        base: A `FourBar` or a `SliderCrank` with a coupler `point`, which is M.
        connector, output: The lengths ME and FE, in m.
        pivot: The fixed hinge F as (x, y), in m.
        branch: +1 puts E to the left of the line from M to F when the crank is at `home`, and -1 to the right.
        dwell: The crank angles at which the dwell starts and ends, in rad. `inverse_path` needs them to pass through
            it.
        home: A crank angle in the range to be used, in rad. The default is one that is far from dead points.
        bodies: The mass properties of the links, by name. They add to those of the base, or replace them.
        gravity: In m/s². The default is the gravity of `base`.

    Raises:
        InputError: If the base has no coupler point, the dyad cannot follow it, or `dwell` or `home` is out of range.
    """

    def __init__(
        self,
        base: FourLink,
        connector: Length,
        output: Length,
        pivot: tuple[Length, Length],
        branch: Literal[1, -1] = 1,
        *,
        dwell: tuple[Angle, Angle] | None = None,
        home: Angle | None = None,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike | None = None,
    ) -> None:
        if not isinstance(base, FourLink) or base.point is None:
            raise InputError("base must be a FourBar or a SliderCrank with a coupler point; give it point=(x, y)")
        self.base = base.replace(bodies=None, gravity=GRAVITY)
        self.connector, self.output = checked_length("connector", connector), checked_length("output", output)
        self.pivot, self.branch = checked_pair("pivot", pivot), checked_branch(branch)
        self.dwell = None if dwell is None else checked_pair("dwell", dwell)
        self.joint_names = base.joint_names + "MEF"
        home = None if home is None else checked_number("home", home)
        analysis = six_bar_table.DyadAnalysis(self.base, self.pivot, self.connector, self.output)
        travel, self._table = six_bar_table.analyse_cycle(analysis, self.branch, home)
        rounding = 1e-14 * (self.connector + self.output + math.hypot(*self.pivot)) ** 2
        dyad = Dyad(base.point, self.pivot, self.connector, self.output, rounding, self._table.address)
        kernels, geometry = (ON_FOUR_BAR, OnFourBar) if isinstance(base, FourBar) else (ON_SLIDER_CRANK, OnSliderCrank)
        super().__init__(
            kernels,
            geometry(self.base._geometry.geometry, dyad),
            travel,
            links=[*base.links, "connector", "output"],
            output=Coordinate("output"),
            home=home,
            bodies={**base.bodies, **(bodies or {})},
            gravity=base.gravity if gravity is None else gravity,
        )
        self._tabulate_pieces()
        if self.dwell and not 0 < self.dwell[1] - self.dwell[0] < min(math.tau, self._range_after(self.dwell[0])):
            raise InputError(
                "dwell must be two increasing crank angles, within the crank's range and less than a turn apart"
            )

    def _range_after(self, q: float) -> float:
        return self.range_around(q)[1] - q

    def _tabulate_pieces(self) -> None:
        found = []
        for span in self.input_ranges:
            low, high = (self._table.start, self._table.start + self.period) if self.full_turn else span
            reversals = self._reversals(low, high)
            found += six_bar_table.pieces(*six_bar_table.trace(self.forward, low, high, reversals), reversals, span)
        six_bar_table.store(self._table, found)
        excess = math.tau * round(self.forward(self.home) / math.tau)  # put the output at home within ±π
        for end in ("first", "last"):
            self._table.data["pieces"][end] -= excess

    def dwell_interval(self, tolerance: float, around: float | None = None) -> Interval:
        """Measure a dwell: the longest crank interval in which the output varies by at most `tolerance`.

        Args:
            tolerance: The allowed peak-to-peak movement of the output, in rad.
            around: A crank angle that the interval must contain, in rad. The default is the middle of `dwell`. Without
                `dwell`, the whole range is searched.

        Returns:
            The crank angles at the start and the end, in rad.

        Raises:
            InputError: If `tolerance` is not positive, or `around` is out of range.
        """
        if not checked_number("tolerance", tolerance) > 0:
            raise InputError(f"tolerance is {tolerance}; it must be a positive angle")
        if around is None:
            around = sum(self.dwell) / 2 if self.dwell else longest_dwell_centre(self, tolerance)
        return longest_dwell(self, checked_number("around", around), tolerance)

    def inverse_path(self, outputs: Any, near: ArrayLike | None = None) -> np.ndarray:
        """Inverse kinematics along a path, which can pass through the `dwell`.

        While the targets stay in the band that the output covers during its dwell, any crank angle of the dwell is
        accepted. If the exact solution would jump there, the crank angle is interpolated from where the targets enter
        the band to where they leave it.

        Args:
            outputs: A sequence of output angles in rad, evenly spaced in time.
            near: The crank angle from which the path starts, in rad. The default is `home`.

        Returns:
            The crank angle for each output, in rad.

        Raises:
            UnreachableError: If an output cannot be reached from the start of the path.
        """
        targets = as_array(outputs, "outputs", ())
        if self.dwell is None or targets.ndim != 1:
            return super().inverse_path(outputs, near)
        start = checked_number("near", self.home if near is None else near)
        return path_through_dwells(self, self.dwell, super().inverse_path, targets, start)

    def joints(self) -> list[Joint]:
        return [
            *self.base.joints(),
            Joint("hinge", self.base.links[1], "connector"),
            Joint("hinge", GROUND, "output"),
            Joint("hinge", "connector", "output", anchor=(self.output, 0.0, 0.0)),
        ]

    def outline(self) -> dict[str, list[np.ndarray]]:
        lines = self.base.outline()
        lines[GROUND].append(polyline((0, 0), self.pivot))
        lines["connector"] = [polyline((0, 0), (self.connector, 0))]
        lines["output"] = [polyline((0, 0), (self.output, 0))]
        return lines
