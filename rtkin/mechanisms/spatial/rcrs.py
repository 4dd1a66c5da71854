"""The RCRS linkage (Shakhbazyan and Oganesyan, 1972): the chain RSRC with link 1 as the ground."""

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
from .analysis import ChainAnalysis
from .chain import PHI14
from .chain_linkage import ChainLinkage
from .four_bar import ChainPose


class RCRSPose(ChainPose, total=False):
    crank: Angle


def rcrs_chain(
    h: float, b: float, beta: float, phi: float, length: float, centre: ArrayLike, radius: float
) -> tuple[ChainAnalysis, float]:
    """The chain of an RCRS, and its phi14 at a crank angle of 0."""
    x, y, z = np.asarray(centre).tolist()
    fixed = np.array([np.nan, y, np.nan, np.nan, np.nan, length])
    return ChainAnalysis([math.hypot(x, z), radius, b, h, phi, beta], fixed, [PHI14]), math.atan2(-z, x)


class RCRS(ChainLinkage):
    """The RCRS linkage, which guides a plane in space with one crank about Y.

    At the crank angle θ, the crank's axis u = (sin β sin θ, cos β, sin β cos θ) passes through h (cos θ, 0, -sin θ).
    The coupler turns by phi34 about u, and slides by b34 along it. The coupler has a second axis v, and w is the common
    perpendicular of u and v. The rocker turns by phi23 about v, and ends in a fixed ball joint. The drive is "crank".
    The links' frames are:

        "crank":     at the origin, with z along u and x along the arm h.
        "coupler":   on u, with z along u and x along w. The guided plane's normal is its -y.
        "rocker":    at the ball, with z along v and x towards the hinge.

    Args:
        h: The distance between Y and u, in m.
        b: The distance between u and v, in m.
        beta: The angle between Y and u, in rad.
        phi: The angle between u and v, in rad.
        length: The distance along v from the foot of w to the rocker's hinge, in m.
        centre: The position of the fixed ball, in m.
        radius: The distance from v to the ball, in m.
        output: "phi34", "b34" or "phi23". The default is the first of these that moves.
        assembly: A pose that becomes `home` and selects the assembly: the angle "crank", and approximate values of
            those three variables. The default is the assembly with the widest range.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If `radius` is not positive, or the loop cannot close.
        SingularityError: If the crank does not determine the motion.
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
        analysis, phase = rcrs_chain(self.h, self.b, self.beta, self.phi, self.length, self.centre, self.radius)
        inputs = [Coordinate("crank")]
        super().__init__(
            analysis, inputs=inputs, output=output, assembly=assembly, phase=phase, bodies=bodies, gravity=gravity
        )

    def normal(self, q: ArrayLike, *, errors: Errors = "raise") -> np.ndarray:
        """Return the unit normal n = w × u of the guided plane, in the base's axes.

        Args:
            q: The crank angle, in rad.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        return -self.frames(q, errors=errors)["coupler"].rotation[..., 1]

    def joints(self) -> list[Joint]:
        return [
            Joint("hinge", GROUND, "crank", axis=(0.0, math.sin(self.beta), math.cos(self.beta)), turn_drive=0),
            Joint("cylinder", "crank", "coupler"),
            Joint("hinge", "coupler", "rocker", anchor=(self.radius, 0.0, 0.0)),
            Joint("ball", GROUND, "rocker"),
        ]

    def outline(self) -> dict[str, list[np.ndarray]]:
        low, high = self._guide_rod("b34")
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
