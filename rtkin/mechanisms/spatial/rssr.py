"""The RSSR linkage: a push rod between two arms on any two fixed axes."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError, SingularityError
from rtkin.units import Direction, Position

from ..arguments import as_array
from ..body import Body
from ..mechanism import GRAVITY
from ..results import GROUND, Coordinate, Joint
from .chain import END_MARGIN
from .linkage import LINKS, SpatialLinkage
from .rssr_kernels import RSSR_KERNELS, Arm, Geometry
from .span import UNLIMITED, DriveRange, span

_MIN_SINE = math.sin(math.radians(15))
"""The rod must stay 15° from `upright`, a heuristic value. Its spin is undefined where the two are parallel."""


class RSSR(SpatialLinkage):
    """The RSSR linkage: a crank and a rocker, joined by a coupler that has a ball joint at each end.

    The drive is the crank's angle, and the output is the rocker's. Give the points and axes in the base's frame, in the
    pose where both angles are 0. That pose selects the assembly. An arm's frame is at its pivot, with z along its axis
    and x towards its pin. The coupler's frame is at the crank's pin, with x towards the rocker's pin.

    A real coupler can spin freely about its own axis. Here it moves as on a universal joint: its y stays perpendicular
    to the fixed direction `upright`. That is the crank's axis, unless the coupler comes within 15° of it. For a rod
    that spins freely, set the moment of inertia about x to zero. The efforts are then exact.

    Args:
        crank_pivot, rocker_pivot: A point on each arm's axis, in m.
        crank_axis, rocker_axis: The direction of each axis. A positive angle is right-handed about it.
        crank_pin, rocker_pin: The centre of each ball, in m.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If an axis is zero, a pin is on its axis, or the pins coincide.
        SingularityError: If the given pose is a dead point.
    """

    def __init__(
        self,
        crank_pivot: Position,
        crank_axis: Direction,
        crank_pin: Position,
        rocker_pivot: Position,
        rocker_axis: Direction,
        rocker_pin: Position,
        *,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        self.crank_pivot, self.crank_pin = _vector("crank_pivot", crank_pivot), _vector("crank_pin", crank_pin)
        self.rocker_pivot, self.rocker_pin = _vector("rocker_pivot", rocker_pivot), _vector("rocker_pin", rocker_pin)
        self.crank_axis, self.rocker_axis = _vector("crank_axis", crank_axis), _vector("rocker_axis", rocker_axis)
        crank = _arm("crank", self.crank_pivot, self.crank_axis, self.crank_pin)
        rocker = _arm("rocker", self.rocker_pivot, self.rocker_axis, self.rocker_pin)
        rod = math.dist(self.crank_pin, self.rocker_pin)
        self._size = max(crank.radius, rocker.radius, rod)
        if rod < 1e-9 * self._size:
            raise InputError("crank_pin and rocker_pin coincide; the coupler needs a length")
        self._closure = _closure(crank, rocker, rod)
        a, b, _ = self._closure @ (1, 0, 1)
        if abs(b) < 2 * END_MARGIN:
            raise SingularityError(
                "the given pose is a dead point, so it does not select an assembly; give another pose"
            )
        self._sense, self._limits = -math.copysign(1.0, b), _limits(self._closure)
        winding, bearing = _mean_root(self._closure)
        at_zero = bearing + math.remainder(math.atan2(b, a) - bearing, math.tau) + self._sense * math.atan2(abs(b), a)
        bearing -= math.tau * round(at_zero / math.tau)
        self.home, self.inputs = 0.0, (Coordinate("crank"),)
        self.upright = self._upright(crank, rocker, rod)
        closure = tuple(map(tuple, self._closure))
        self._shape = Geometry(crank, rocker, rod, closure, self._sense, self._limits, winding, bearing, self.upright)  # type: ignore[arg-type]
        outputs = [Coordinate("rocker")]
        super().__init__(
            RSSR_KERNELS, self._shape, links=LINKS, inputs=self.inputs, outputs=outputs, bodies=bodies, gravity=gravity
        )

    def _roots(self, q: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean of the two rocker angles, the offset to the one that is kept, and the margin's square."""
        a, b, k = self._closure @ _circle(q)
        square = a * a + b * b - k * k
        return np.arctan2(b, a), self._sense * np.arctan2(np.sqrt(np.maximum(square, 0)), -k), square

    def _upright(self, crank: Arm, rocker: Arm, rod: float) -> tuple[float, ...]:
        q = self._sweep(721)[1:-1]
        mean, offset, _ = self._roots(q)
        directions = (_pin_circle(rocker) @ _circle(mean + offset) - _pin_circle(crank) @ _circle(q)) / rod
        others = np.array([step for step in itertools.product((0, 1, -1), repeat=3) if any(step)]) @ crank.axes
        candidates = others / np.linalg.norm(others, axis=1, keepdims=True)
        leans = np.sqrt(np.maximum(1 - (candidates @ directions) ** 2, 0)).min(axis=1)
        return tuple(candidates[0 if leans[0] > _MIN_SINE else np.argmax(leans.round(6))].tolist())

    def assemblies(self, q: float) -> list[dict[str, float]]:
        """Find all solutions of the loop at one crank angle.

        Args:
            q: One crank angle, in rad.

        Returns:
            Up to two solutions, each with the angles "crank" and "rocker" in rad. This linkage's branch is first.

        Raises:
            SingularityError: If there are infinitely many solutions.
        """
        angle = as_array(q, "q", ())
        if angle.size != 1 or not np.isfinite(angle):
            raise InputError(f"q is {q!r:.60}; it must be one finite crank angle")
        mean, offset, square = map(float, self._roots(angle.item()))
        if np.linalg.norm(self._closure @ _circle(angle.item())) < 1e-12:
            raise SingularityError(
                f"{self._show(angle.reshape(1))} has infinitely many assemblies: "
                "the crank's pin is on the rocker's axis"
            )
        offsets = [offset, -offset] if square > 1e-13 else [offset] if square > -1e-13 else []
        return [{"crank": angle.item(), "rocker": math.remainder(mean + x, math.tau)} for x in offsets]

    def joints(self) -> list[Joint]:
        return [
            Joint("hinge", GROUND, "crank", turn_drive=0),
            Joint("hinge", GROUND, "rocker"),
            Joint("ball", "crank", "coupler", upright=self._shape.upright),
            Joint("ball", "rocker", "coupler", anchor=(self._shape.rod, 0.0, 0.0)),
        ]

    def outline(self) -> dict[str, list[np.ndarray]]:
        lines = {GROUND: [np.array([self.crank_pivot, self.rocker_pivot])]}
        for name, arm in (("crank", self._shape.crank), ("rocker", self._shape.rocker)):
            lines[GROUND].append(arm.pivot + np.outer([-0.1, 0.1], arm.axes[2]) * self._size)
            lines[name] = [np.array([[0, 0, 0], [0, 0, arm.height], [arm.radius, 0, arm.height]])]
        return {**lines, "coupler": [np.outer([0, self._shape.rod], [1, 0, 0])]}


def _vector(name: str, value: ArrayLike) -> tuple[float, ...]:
    vector = as_array(value, name, (3,))
    if vector.shape != (3,) or not (np.abs(vector) < 1e12).all():
        raise InputError(f"{name} is {vector.tolist()!r:.60}; it must be three finite numbers")
    return tuple(vector.tolist())


def _arm(name: str, pivot: tuple[float, ...], axis: tuple[float, ...], pin: tuple[float, ...]) -> Arm:
    if not any(axis):
        raise InputError(f"{name}_axis is zero; it must be a direction")
    z, reach = np.divide(axis, math.hypot(*axis)), np.subtract(pin, pivot)
    y = np.cross(z, reach)
    radius = math.hypot(*y)
    if radius <= 1e-9 * math.hypot(*reach):
        raise InputError(f"{name}_pin lies on the {name}'s axis; move it off, so that the {name} has a radius")
    axes = tuple(map(tuple, (np.cross(y, z) / radius, y / radius, z)))
    return Arm(pivot, axes, radius, float(reach @ z))  # type: ignore[arg-type]


def _circle(angle: ArrayLike) -> np.ndarray:
    return np.array([np.cos(angle), np.sin(angle), np.ones_like(angle, dtype=float)])


def _pin_circle(arm: Arm) -> np.ndarray:
    """The matrix that takes (cos, sin, 1) of the arm's angle to its pin."""
    x, y, z = np.array(arm.axes)
    return np.column_stack([arm.radius * x, arm.radius * y, arm.pivot + arm.height * z])


def _closure(crank: Arm, rocker: Arm, rod: float) -> np.ndarray:
    """Half of |C - B|² - rod², scaled so that its slope by the rocker's angle is the transmission angle's sine."""
    start, end = _pin_circle(crank), _pin_circle(rocker)
    start[:, 2] -= end[:, 2]
    constant = (crank.radius**2 + rocker.radius**2 + start[:, 2] @ start[:, 2] - rod**2) / 2
    return np.vstack([-end[:, :2].T @ start, [*start[:, 2] @ start[:, :2], constant]]) / (rod * rocker.radius)


_POWERS = np.array([[0.5, 0, 0.5], [-0.5j, 0, 0.5j], [0, 1, 0]])
"""Takes the coefficients of (cos q, sin q, 1) to those of (z, 1, 1/z), for z = exp(i q)."""


def _limits(closure: np.ndarray) -> DriveRange:
    """The range around 0 in which the margin's square, a polynomial in z, stays above `END_MARGIN` squared."""
    from scipy.optimize import brentq

    def excess(q: float) -> float:
        a, b, k = closure @ _circle(q)
        return float(a * a + b * b - k * k) - END_MARGIN**2

    a, b, k = closure @ _POWERS
    slope = (np.convolve(a, a) + np.convolve(b, b) - np.convolve(k, k)) * np.arange(2, -3, -1)
    extremes = np.angle(np.roots(_trimmed(slope))).tolist()
    blocked = [q % math.tau for q in extremes if excess(q) < 0]
    if not blocked:
        return UNLIMITED
    return span(
        brentq(excess, max(blocked) - math.tau, 0, xtol=1e-15), brentq(excess, 0, min(blocked), xtol=1e-15), True
    )


def _mean_root(closure: np.ndarray) -> tuple[float, float]:
    """The winding and the bearing. Each root of a + i b within the unit circle adds a turn to its argument."""
    polynomial = np.trim_zeros(_trimmed((closure[0] + 1j * closure[1]) @ _POWERS), "f")
    roots = np.roots(polynomial)
    inside = np.abs(roots) < 1
    return float(inside.sum() - 1), float(np.angle(polynomial[0] * np.prod(-roots[~inside])))


def _trimmed(coefficients: np.ndarray) -> np.ndarray:
    return np.where(np.abs(coefficients) > 1e-14 * np.abs(coefficients).max(), coefficients, 0)
