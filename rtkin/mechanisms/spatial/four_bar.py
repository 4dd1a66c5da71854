"""The nineteen spatial four-bars of the CSCC chain."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict

from rtkin.errors import InputError
from rtkin.units import Angle, Length

from ..arguments import checked_number
from ..body import Body
from ..mechanism import GRAVITY
from ..results import GROUND, Joint
from .analysis import NAMES, ChainAnalysis, listed
from .chain_linkage import ChainLinkage, chosen, coordinate

KINDS = tuple(f"{a}S{b}{c}" for a in "CRP" for b in "CRP" for c in "CRP" if "C" in a + b + c)
_PAIRS = {"14": 0, "23": 2, "34": 3}
"""Each pair's letter in a kind."""
_JOINTS = {"R": "hinge", "P": "slide", "C": "cylinder"}


@with_config(ConfigDict(extra="allow"))  # the constructor refuses other keys, and suggests the nearest
class ChainPose(TypedDict, total=False):
    phi14: Angle
    b14: Length
    phi23: Angle
    b23: Length
    phi34: Angle
    b34: Length


class SpatialFourBar(ChainLinkage):
    """A spatial four-bar: a crank and a rocker on skew axes, and a coupler with a ball joint at the crank.

    The pairs 14, 23 and 34 join the crank (1), coupler (2), rocker (3) and ground (4). The links' frames are:

        "crank":     Rx(-alpha4) Rz(phi14), at b14 along its z. The ball is at a1 along its x.
        "rocker":    Rz(phi34), at (a4, 0, b34). The axis of pair 23 passes through a3 along its x.
        "coupler":   the rocker's axes turned by Rx(alpha3) Rz(phi23), at the ball. The axis of pair 23 is at a2
                     along its x, and b23 along that axis from the rocker's x.

    Args:
        kind: The pairs in the order 14, ball, 23, 34, such as "RSCR". C turns and slides, R only turns, and P only
            slides. At least one pair must be a C.
        drives: The driven variables, one for each C pair. The default is the first moving ones in the order phi14, b14,
            phi34, b34, phi23, b23.
        a1, a2, a3, a4: The lengths of the crank, coupler, rocker and ground, in m.
        alpha3, alpha4: The twist angles of the rocker and the ground, in rad.
        phi14, phi23, phi34: The fixed angle of each P pair, in rad.
        b14, b23, b34: The fixed offset of each R pair, in m.
        output: The output variables, one for each C pair. By default, the rocker's are preferred.
        assembly: A pose that becomes `home` and selects the assembly: the drives' positions, and approximate values of
            other variables. By default, a single drive gets the assembly with the widest range.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If a fixed variable is missing, a moving one is given, or the loop cannot close.
        SingularityError: If the drives do not determine the motion.
    """

    def __init__(
        self,
        kind: str,
        drives: Sequence[str] | None = None,
        *,
        a1: Length,
        a2: Length,
        a3: Length,
        a4: Length,
        alpha3: Angle,
        alpha4: Angle,
        phi14: Angle | None = None,
        b14: Length | None = None,
        phi23: Angle | None = None,
        b23: Length | None = None,
        phi34: Angle | None = None,
        b34: Length | None = None,
        output: str | Sequence[str] | None = None,
        assembly: ChainPose | None = None,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        if kind not in KINDS:
            raise InputError(f"kind is {kind!r:.60}; choose from {', '.join(KINDS)}")
        given = {"a1": a1, "a2": a2, "a3": a3, "a4": a4, "alpha3": alpha3, "alpha4": alpha4}
        constants = [checked_number(name, value) for name, value in given.items()]
        self.kind, (self.a1, self.a2, self.a3, self.a4, self.alpha3, self.alpha4) = kind, constants
        fixed = _fixed_variables(kind, dict(zip(NAMES, (phi14, b14, phi34, b34, phi23, b23), strict=True)))
        self.phi14, self.b14, self.phi34, self.b34, self.phi23, self.b23 = map(fixed.get, NAMES)
        free = [i for i, name in enumerate(NAMES) if name not in fixed]
        driven = free[:-3] if drives is None else chosen("drives", drives, free)
        self.drives = tuple(NAMES[i] for i in driven)
        analysis = ChainAnalysis(constants, np.array([fixed.get(name, np.nan) for name in NAMES]), driven)
        inputs = [coordinate(i) for i in driven]
        super().__init__(analysis, inputs=inputs, output=output, assembly=assembly, bodies=bodies, gravity=gravity)

    def _joint(self, pair: str, parent: str, child: str, anchor: float = 0.0) -> Joint:
        turn, slide = (self.drives.index(name) if name in self.drives else None for name in (f"phi{pair}", f"b{pair}"))
        kind = _JOINTS[self.kind[_PAIRS[pair]]]
        return Joint(kind, parent, child, (anchor, 0.0, 0.0), turn_drive=turn, slide_drive=slide)  # type: ignore[arg-type]

    def joints(self) -> list[Joint]:
        return [
            self._joint("14", GROUND, "crank"),
            self._joint("34", GROUND, "rocker"),
            self._joint("23", "rocker", "coupler", self.a2),
            Joint("ball", "crank", "coupler"),
        ]

    def outline(self) -> dict[str, list[np.ndarray]]:
        """Each link is its common perpendicular, with a rod along the axis on which the next one turns or slides."""

        def rod(slide: str, foot: float, twist: float) -> np.ndarray:
            ends = self._guide_rod(slide)
            reach = [min(ends[0], 0.0), max(ends[1], 0.0)]
            return np.array([foot, 0, 0]) + np.outer(reach, [0, -np.sin(twist), np.cos(twist)])

        def bar(length: float) -> np.ndarray:
            return np.array([[0, 0, 0], [length, 0, 0]])

        return {
            GROUND: [bar(self.a4), rod("b14", 0.0, -self.alpha4), rod("b34", self.a4, 0.0)],
            "crank": [bar(self.a1)],
            "coupler": [bar(self.a2)],
            "rocker": [bar(self.a3), rod("b23", self.a3, self.alpha3)],
        }


def _fixed_variables(kind: str, given: dict[str, float | None]) -> dict[str, float]:
    held = [{"R": "b", "P": "phi"}[kind[letter]] + pair for pair, letter in _PAIRS.items() if kind[letter] != "C"]
    if missing := [name for name in held if given[name] is None]:
        raise InputError(f"in {kind}, {listed(held)} must be fixed; give a value for {listed(missing)}")
    if extra := [name for name, value in given.items() if value is not None and name not in held]:
        raise InputError(f"{listed(extra)} cannot be fixed in {kind}; to choose a pose, use assembly")
    return {name: checked_number(name, given[name]) for name in held}
