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
from . import six_bar_chart
from .closure import Interval
from .dwells import bridged_path, longest_rest, stillest
from .four_link import FourBar, FourLink
from .linkage import PlanarLinkage, checked_branch, polyline
from .six_bar_kernels import ON_FOUR_BAR, ON_SLIDER_CRANK, Dyad, OnFourBar, OnSliderCrank


class DwellSixBar(PlanarLinkage):
    """A `connector` ME joins the base's coupler point M to the link FE, of length `output`, about the `pivot` F.

    The output is the angle of FE from +X. It rests while M runs along an arc whose radius is the connector's
    length. The links are the base's, then "connector" and "output", with frames at M and F and x towards E.
    Branch +1 has E to the left of the line from M to F when the crank is at `home`.
    `dwell` gives the crank angles between which the output counts as resting; only `inverse_path` needs it.
    The base brings its bodies and its gravity, unless others are given here.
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
        reach = six_bar_chart.Reach(self.base, self.pivot, self.connector, self.output)
        travel, self._chart = six_bar_chart.survey(reach, self.branch, home)
        rounding = 1e-14 * (self.connector + self.output + math.hypot(*self.pivot)) ** 2
        dyad = Dyad(base.point, self.pivot, self.connector, self.output, rounding, self._chart.address)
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
        self._chart_pieces()
        if self.dwell and not 0 < self.dwell[1] - self.dwell[0] < min(math.tau, self._room_after(self.dwell[0])):
            raise InputError(
                "dwell must be two rising crank angles, within the crank's range and less than a turn apart"
            )

    def _room_after(self, q: float) -> float:
        return self.range_around(q)[1] - q

    def _chart_pieces(self) -> None:
        found = []
        for span in self.input_ranges:
            low, high = (self._chart.start, self._chart.start + self.period) if self.full_turn else span
            reversals = self._reversals(low, high)
            found += six_bar_chart.pieces(*six_bar_chart.trace(self.forward, low, high, reversals), reversals, span)
        six_bar_chart.store(self._chart, found)
        excess = math.tau * round(self.forward(self.home) / math.tau)  # home's output is to be within ±π
        for end in ("first", "last"):
            self._chart.data["pieces"][end] -= excess

    def dwell_interval(self, tolerance: float, around: float | None = None) -> Interval:
        """Measure a dwell: the longest crank interval over which the output stays in a band `tolerance` wide.

        The interval contains `around`, which is by default the middle of `dwell`, or else anywhere.
        """
        if not checked_number("tolerance", tolerance) > 0:
            raise InputError(f"tolerance is {tolerance}; it must be a positive angle")
        if around is None:
            around = sum(self.dwell) / 2 if self.dwell else stillest(self, tolerance)
        return longest_rest(self, checked_number("around", around), tolerance)

    def inverse_path(self, outputs: Any, near: ArrayLike | None = None) -> np.ndarray:
        """The crank angles for a sequence of outputs, evenly spaced in time.

        While the targets stay in the band that the output covers during its `dwell`, any crank angle of the dwell
        will do. If the exact angles would jump there, the crank glides from where the targets enter the band to
        where they leave it.
        """
        targets = as_array(outputs, "outputs", ())
        if self.dwell is None or targets.ndim != 1:
            return super().inverse_path(outputs, near)
        start = checked_number("near", self.home if near is None else near)
        return bridged_path(self, self.dwell, super().inverse_path, targets, start)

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
