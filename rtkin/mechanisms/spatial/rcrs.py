"""The RCRS linkage (Shakhbazyan and Oganesyan, 1972): the chain RSRC with link 1 held still."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.units import Angle, Length, Position

from ..arguments import as_array, checked_number
from ..body import Body
from ..mechanism import GRAVITY, Errors
from ..results import GROUND, Coordinate, Joint
from .chain import PHI14
from .chain_linkage import ChainLinkage
from .four_bar import ChainPose
from .survey import Survey


class RCRSPose(ChainPose, total=False):
    crank: Angle


def rcrs_chain(
    h: float, b: float, beta: float, phi: float, length: float, centre: ArrayLike, radius: float
) -> tuple[Survey, float]:
    """The chain of an RCRS, and its phi14 at a crank angle of 0."""
    x, y, z = np.asarray(centre).tolist()
    fixed = np.array([np.nan, y, np.nan, np.nan, np.nan, length])
    return Survey([math.hypot(x, z), radius, b, h, phi, beta], fixed, [PHI14]), math.atan2(-z, x)


class RCRS(ChainLinkage):
    """A crank about Y whose skew axis u carries a coupler, which a rocker ties to a fixed ball.

    At the crank angle θ, u = (sin β sin θ, cos β, sin β cos θ) passes through h (cos θ, 0, -sin θ). The coupler
    turns by phi34 about u and slides by b34 along it. It has a second axis v, at the angle `phi` to u and the
    distance `b` along their common perpendicular w. The rocker is hinged about v, `length` beyond the foot of w,
    and reaches over `radius` to the ball at `centre`. The links' frames are:

        "crank":     at the origin, with z along u and x along the arm h.
        "coupler":   on u, with z along u and x along w. The guided plane's normal is its -y.
        "rocker":    at the ball, with z along v and x towards the hinge.

    The one drive is "crank", and the output is one of phi34, b34 and phi23. `assembly` is a pose that becomes
    `home` and selects the assembly to keep: the crank's angle, and roughly the values of those three.
    """

    def __init__(
        self,
        h: Length,
        b: Length,
        beta: Angle,
        phi: Angle,
        length: Length,
        centre: Position,
        radius: Length,
        *,
        output: str | None = None,
        assembly: RCRSPose | None = None,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        given = {"h": h, "b": b, "beta": beta, "phi": phi, "length": length, "radius": radius}
        self.h, self.b, self.beta, self.phi, self.length, self.radius = (
            checked_number(*item) for item in given.items()
        )
        self.centre = tuple(checked_number("centre", x) for x in as_array(centre, "centre", (3,)).tolist())
        if self.radius <= 0:
            raise InputError(f"radius is {radius}; it must be positive")
        survey, phase = rcrs_chain(self.h, self.b, self.beta, self.phi, self.length, self.centre, self.radius)
        inputs = [Coordinate("crank")]
        super().__init__(
            survey, inputs=inputs, output=output, assembly=assembly, phase=phase, bodies=bodies, gravity=gravity
        )

    def normal(self, q: ArrayLike, *, errors: Errors = "raise") -> np.ndarray:
        """The unit normal n = w × u of the guided plane."""
        return -self.frames(q, errors=errors)["coupler"].rotation[..., 1]

    def joints(self) -> list[Joint]:
        return [
            Joint("hinge", GROUND, "crank", axis=(0.0, math.sin(self.beta), math.cos(self.beta)), turn_drive=0),
            Joint("cylinder", "crank", "coupler"),
            Joint("hinge", "coupler", "rocker", anchor=(self.radius, 0.0, 0.0)),
            Joint("ball", GROUND, "rocker"),
        ]

    def outline(self) -> dict[str, list[np.ndarray]]:
        low, high = self._sleeve("b34")
        foot, v = np.array([self.b, 0, 0]), np.array([0, -math.sin(self.phi), math.cos(self.phi)])
        shaft = sorted([self.centre[1], -0.08 * self._size, 0.08 * self._size])
        return {
            GROUND: [np.outer(shaft[::2], [0, 1, 0]), np.array([[0, self.centre[1], 0], self.centre])],
            "crank": [
                np.outer([0, self.h], [1, 0, 0]),
                np.array([[self.h, 0, min(low, 0)], [self.h, 0, max(high, 0)]]),
            ],
            "coupler": [np.array([np.zeros(3), foot, foot + self.length * v])],
            "rocker": [np.outer([0, self.radius], [1, 0, 0])],
        }
