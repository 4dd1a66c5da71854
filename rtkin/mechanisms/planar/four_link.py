"""The four-bar and the slider-crank."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.units import Angle, Length

from ..arguments import as_array, checked_length, checked_number, checked_pair
from ..body import Body
from ..mechanism import GRAVITY, Errors
from ..results import GROUND, Coordinate, Joint, Motion
from . import four_bar_kernels, slider_crank_kernels
from .closure import Closure
from .linkage import CrankRanges, PlanarLinkage, Point, checked_branch, polyline


def _crank_ranges(closure: Closure) -> CrankRanges:
    return CrankRanges(closure.ranges, closure.period, closure.change_points, closure.home)


class FourLink(PlanarLinkage):
    """A single loop of four links. Its second link, BC, is the coupler and can have a coupler point."""

    crank: float
    branch: int
    point: Point | None
    _floating_length: float

    def coupler_point(self, q: ArrayLike, point: ArrayLike | None = None, *, errors: Errors = "raise") -> np.ndarray:
        """The position of a point of the coupler (a slider-crank's rod).

        Args:
            q: The crank angle, in rad.
            point: (x, y) in the coupler's frame, in m. Several points broadcast against q. The default is the
                constructor's `point`.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            (x, y) in the base's frame, in m.

        Raises:
            UnreachableError: If the crank cannot reach an angle.
            InputError: If no point is given here or to the constructor.
        """
        return self._point_on_coupler(self.joint_positions(q, errors=errors), point)

    def coupler_motion(
        self,
        q: ArrayLike,
        qd: ArrayLike,
        qdd: ArrayLike = 0,
        point: ArrayLike | None = None,
        *,
        errors: Errors = "raise",
    ) -> Motion:
        """The position, velocity and acceleration of a point of the coupler.

        Args:
            q, qd, qdd: The crank's angle, velocity and acceleration, in rad, rad/s and rad/s².
            point: As in `coupler_point`.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            The `position`, `velocity` and `acceleration`, each as (x, y) in the base's axes.

        Raises:
            KinematicError: If a position is unreachable or singular.
            InputError: If no point is given here or to the constructor.
        """
        return Motion(
            *(self._point_on_coupler(joints, point) for joints in self.joint_motion(q, qd, qdd, errors=errors))
        )

    def _point_on_coupler(self, joints: np.ndarray, point: Any) -> np.ndarray:
        if point is None and self.point is None:
            raise InputError("there is no coupler point; give point=(x, y) here or to the constructor")
        local = as_array(self.point if point is None else point, "point", (2,)) / self._floating_length
        b, link = joints[..., 1, :], joints[..., 2, :] - joints[..., 1, :]
        return b + local[..., :1] * link + local[..., 1:] * link[..., ::-1] * (-1, 1)

    def _floating_outline(self) -> list[np.ndarray]:
        length, (x, y) = self._floating_length, self.point or (0.0, 0.0)
        if y == 0:
            return [polyline((min(x, 0), 0), (max(x, length), 0))]
        return [polyline((0, 0), (length, 0), (x, y), (0, 0))]


class FourBar(FourLink):
    """A planar four-bar: crank AB about the origin, coupler BC, and rocker DC about D = (ground, 0).

    The drive is the crank's angle, and the output is the rocker's. Both are measured from +X. The links "crank",
    "coupler" and "rocker" have their frames at A, B and D, with x along AB, BC and DC.

    Args:
        ground, crank, coupler, rocker: The lengths AD, AB, BC and DC, in m.
        branch: +1 puts C to the left of the line from B to D, and -1 to the right. If there are change points, this
            applies to crank angles from 0 to π.
        point: A coupler point (x, y) in the coupler's frame, in m.
        home: A crank angle in the range to be used, in rad. The default is 0, unless that is out of range or near a
            dead point.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If a length is not positive, the loop cannot close, or `home` is out of range.
    """

    joint_names = "ABCD"

    def __init__(
        self,
        ground: Length,
        crank: Length,
        coupler: Length,
        rocker: Length,
        branch: Literal[1, -1] = 1,
        *,
        point: tuple[Length, Length] | None = None,
        home: Angle | None = None,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        self.ground, self.crank = checked_length("ground", ground), checked_length("crank", crank)
        self.coupler, self.rocker = checked_length("coupler", coupler), checked_length("rocker", rocker)
        self.branch, self._floating_length = checked_branch(branch), self.coupler
        self.point = None if point is None else checked_pair("point", point)
        chain = four_bar_kernels.chain(self.ground, self.crank, self.coupler, self.rocker)
        if not chain.closure.closes:
            lengths = " / ".join(f"{length:g}" for length in chain[:4])
            raise InputError(f"the links {lengths} cannot move; make the longest shorter than the other three together")
        super().__init__(
            four_bar_kernels.KERNELS,
            four_bar_kernels.geometry(chain, self.branch),
            _crank_ranges(chain.closure),
            links=["crank", "coupler", "rocker"],
            output=Coordinate("rocker"),
            home=home,
            bodies=bodies,
            gravity=gravity,
        )

    @property
    def grashof(self) -> str:
        """The Grashof class: crank-rocker, double-crank, double-rocker, rocker-crank, change-point or triple-rocker."""
        if self.change_points:
            return "change-point"
        if self.full_turn:
            return "crank-rocker" if self.crank < self.ground else "double-crank"
        if len(self.input_ranges) == 2:
            return "double-rocker" if self.coupler < self.rocker else "rocker-crank"
        return "triple-rocker"

    def joints(self) -> list[Joint]:
        return [
            Joint("hinge", GROUND, "crank", turn_drive=0),
            Joint("hinge", "crank", "coupler"),
            Joint("hinge", GROUND, "rocker"),
            Joint("hinge", "coupler", "rocker", anchor=(self.rocker, 0.0, 0.0)),
        ]

    def outline(self) -> dict[str, list[np.ndarray]]:
        bars = {GROUND: self.ground, "crank": self.crank, "rocker": self.rocker}
        lines = {link: [polyline((0, 0), (length, 0))] for link, length in bars.items()}
        return {**lines, "coupler": self._floating_outline()}


class SliderCrank(FourLink):
    """A slider-crank: crank AB about the origin, and rod BC, whose end C slides along the line y = offset.

    The drive is the crank's angle from +X, and the output is the x of C. The links "crank", "rod" and "slider" have
    their frames at A, B and C, with x along AB, BC and +X.

    Args:
        crank, rod: The lengths AB and BC, in m.
        offset: The y of the slider's line, in m.
        branch: +1 puts C on the +X side of B, and -1 on the other side. If there are change points, this applies to
            crank angles from -π/2 to π/2.
        point: A coupler point (x, y) in the rod's frame, in m.
        home: A crank angle in the range to be used, in rad. The default is 0, unless that is out of range or near a
            dead point.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If a length is not positive, the rod cannot reach the line, or `home` is out of range.
    """

    joint_names = "ABC"

    def __init__(
        self,
        crank: Length,
        rod: Length,
        offset: Length = 0.0,
        branch: Literal[1, -1] = 1,
        *,
        point: tuple[Length, Length] | None = None,
        home: Angle | None = None,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        self.crank, self.rod = checked_length("crank", crank), checked_length("rod", rod)
        self.offset = checked_number("offset", offset)
        self.branch, self._floating_length = checked_branch(branch), self.rod
        self.point = None if point is None else checked_pair("point", point)
        if not slider_crank_kernels.closure(self.crank, self.rod, self.offset).closes:
            raise InputError(f"offset is {self.offset:g}; it must be less than crank + rod = {self.crank + self.rod:g}")
        geometry = slider_crank_kernels.geometry(self.crank, self.rod, self.offset, self.branch)
        super().__init__(
            slider_crank_kernels.KERNELS,
            geometry,
            _crank_ranges(geometry.closure),
            links=["crank", "rod", "slider"],
            output=Coordinate("slider", "m"),
            home=home,
            bodies=bodies,
            gravity=gravity,
        )

    def joints(self) -> list[Joint]:
        return [
            Joint("hinge", GROUND, "crank", turn_drive=0),
            Joint("hinge", "crank", "rod"),
            Joint("slide", GROUND, "slider", axis=(1.0, 0.0, 0.0)),
            Joint("hinge", "rod", "slider"),
        ]

    def outline(self) -> dict[str, list[np.ndarray]]:
        x, y = 0.3 * self.crank, 0.18 * self.crank
        low, high = self.output_range
        return {
            GROUND: [polyline((low - x, self.offset - y), (high + x, self.offset - y))],
            "crank": [polyline((0, 0), (self.crank, 0))],
            "rod": self._floating_outline(),
            "slider": [polyline((-x, -y), (x, -y), (x, y), (-x, y), (-x, -y))],
        }
