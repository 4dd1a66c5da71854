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
from .linkage import PlanarLinkage, Point, Travel, checked_branch, polyline


def _travel(closure: Closure) -> Travel:
    return Travel(closure.ranges, closure.period, closure.change_points, closure.home)


class FourLink(PlanarLinkage):
    """A single loop, whose second link BC floats and can carry a coupler point."""

    crank: float
    branch: int
    point: Point | None
    _floating_length: float

    def coupler_point(self, q: ArrayLike, point: ArrayLike | None = None, *, errors: Errors = "raise") -> np.ndarray:
        """Where points of the floating link are. They are given in its frame, and broadcast against q."""
        return self._carried(self.joint_positions(q, errors=errors), point)

    def coupler_motion(
        self,
        q: ArrayLike,
        qd: ArrayLike,
        qdd: ArrayLike = 0,
        point: ArrayLike | None = None,
        *,
        errors: Errors = "raise",
    ) -> Motion:
        """The same with velocities and accelerations."""
        return Motion(*(self._carried(joints, point) for joints in self.joint_motion(q, qd, qdd, errors=errors)))

    def _carried(self, joints: np.ndarray, point: Any) -> np.ndarray:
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
    """Crank AB about the origin, coupler BC, and rocker DC about D = (ground, 0). The output is the rocker's angle.

    Both angles count from +X. The links' frames are at A, B and D, with x along AB, BC and DC. Branch +1 has C to
    the left of the line from B to D; with change points, that holds for crank angles from 0 to π.
    `point` is a coupler point, in the coupler's frame.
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
            _travel(chain.closure),
            links=["crank", "coupler", "rocker"],
            output=Coordinate("rocker"),
            home=home,
            bodies=bodies,
            gravity=gravity,
        )

    @property
    def grashof(self) -> str:
        """One of crank-rocker, double-crank, double-rocker, rocker-crank, change-point and triple-rocker."""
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
    """Crank AB about the origin, and rod BC, whose end slides along the line y = offset. The output is C's x.

    The links' frames are at A, B and C, with x along AB, BC and +X. Branch +1 has C on the +X side of B; with
    change points, that holds for crank angles from -π/2 to π/2. `point` is a coupler point, in the rod's frame.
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
            _travel(geometry.closure),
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
