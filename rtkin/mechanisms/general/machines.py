"""Ready-made machines. Each is a `Linkage` whose joints are computed from a few dimensions."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.units import Angle, Direction, Length, Mass, Position

from ..body import Body
from ..mechanism import GRAVITY
from ..results import GROUND
from .description import cross, direction, sine, unit, vector
from .linkage import Linkage
from .mobility import UnderconstrainedError

_CENTRE, _UP = np.zeros(3), np.array([0.0, 0.0, 1.0])
_DIAGONAL = math.acos(1 / math.sqrt(3))
"""54.7356°, between a cube's diagonal and its edges."""


def _joint(name: str, kind: str, parent: str, child: str, anchor: Any, axis: Any = "z", **more: Any) -> dict[str, Any]:
    return {"name": name, "kind": kind, "parent": parent, "child": child, "anchor": anchor, "axis": axis, **more}


def _number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, rule: str = "finite") -> float:
    if value is None:
        raise InputError(f"{name} is missing; add it")
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise InputError(f"{name} is {value!r:.60}; it must be {rule}")
    return float(value)


def _length(name: str, value: Any) -> float:
    return _number(name, value, 0.0, 1e6, "a positive length")


def _list_of(name: str, values: Any, count: int) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Sequence | np.ndarray) or len(values) != count:
        raise InputError(f"{name} must be a list of {count}")
    return list(values)


def _points(name: str, values: Any, count: int) -> tuple[Any, ...]:
    return tuple(tuple(vector(f"{name}[{i}]", v).tolist()) for i, v in enumerate(_list_of(name, values, count)))


def _horizontal(azimuth: float) -> np.ndarray:
    return np.array([math.cos(azimuth), math.sin(azimuth), 0.0])


class RotaryAxis(Linkage):
    """A turntable: the link "table" on the drive "axis", which turns about Z through the origin.

    Args:
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.
    """

    def __init__(self, *, bodies: Mapping[str, Body] | None = None, gravity: ArrayLike = GRAVITY) -> None:
        super().__init__(
            [_joint("axis", "hinge", GROUND, "table", _CENTRE, drive=True)], bodies=bodies, gravity=gravity
        )


class LinearAxis(Linkage):
    """A screw, belt or rack axis: the link "carriage" on the drive "x", which slides along X.

    Args:
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.
    """

    def __init__(self, *, bodies: Mapping[str, Body] | None = None, gravity: ArrayLike = GRAVITY) -> None:
        joint = _joint("x", "slide", GROUND, "carriage", _CENTRE, "x", drive=True)
        super().__init__([joint], bodies=bodies, gravity=gravity)


class SerialGimbal(Linkage):
    """Two or three driven hinges in series. The output is the orientation of the link "platform".

    The links are "outer", "middle" (with three axes) and "platform".

    Args:
        axes: The hinges' directions at home, from the base outwards: "zy" is a pan-tilt, "xy" an X-Y mount and "zxy" a
            camera gimbal. A minus sign reverses an axis, as in "z-y".
        names: The drives' names. The default is "pan" and "tilt" for two axes that begin with z. Otherwise it is the
            axes' letters, with a 2 after a repeated letter.
        anchors: A point on each hinge at home, in m. By default, all axes pass through the origin.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If two neighbouring axes are the same, or `names` or `anchors` has the wrong length.
    """

    def __init__(
        self,
        axes: str = "zy",
        names: tuple[str, ...] | None = None,
        anchors: tuple[Position, ...] | None = None,
        *,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        if not isinstance(axes, str) or not re.fullmatch(r"(-?[xyz]){2,3}", axes.lower()):
            raise InputError(f'axes is {axes!r:.60}; it must be two or three of x, y and z, such as "zy" or "zxy"')
        signs, letters = zip(*re.findall(r"(-?)([xyz])", axes.lower()), strict=True)
        count = len(letters)
        if letters[1] in (letters[0], *letters[2:]):
            raise InputError(f"axes is {axes!r}; neighbouring axes must differ")
        self.axes = axes
        self.names = None if names is None else tuple(_list_of("names", names, count))
        self.anchors = None if anchors is None else _points("anchors", anchors, count)
        by_letter = [letter + "2" * (letter in letters[:i]) for i, letter in enumerate(letters)]
        drives = self.names or (["pan", "tilt"] if count == 2 and letters[0] == "z" else by_letter)
        links = [GROUND, *["outer", "middle"][: count - 1], "platform"]
        joints = [
            _joint(drives[i], "hinge", *links[i : i + 2], anchor, direction("axes", letters[i]) * int(f"{signs[i]}1"))  # type: ignore[call-arg]
            | {"drive": True}
            for i, anchor in enumerate(self.anchors or [_CENTRE] * count)
        ]
        super().__init__(joints, {"link": "platform", "kind": "orientation"}, bodies=bodies, gravity=gravity)


class SphericalWrist(Linkage):
    """A 3-RRR wrist: three legs of three hinges, whose axes meet at the origin. The output is an orientation.

    The drives are "a", "b" and "c". The links are "platform", "proximal_a", "distal_a" and so on. The legs are 120°
    apart about Z, with the drive of leg a below +X. A positive angle is right-handed about the drive's upward axis.

    The defaults give the Agile Eye, with its diagonal along Z. With a `base_angle` of 0, the drives are coaxial and yaw
    is unlimited. All angles are in rad.

    Args:
        base_angle: The angle between each drive's axis and -Z.
        proximal_angle: The angle between a drive's axis and the middle hinge of its leg.
        distal_angle: The angle between the middle hinge and the platform's hinge.
        platform_angle: The angle between each of the platform's hinges and +Z.
        twist: The angle about Z from each drive to its platform hinge, at home.
        elbow: 1 or -1: the side to which the legs bend.
        axes: For legs that differ: each leg's drive, middle and platform axis at home. It replaces all of the above.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If the legs cannot reach the platform, or home is singular.
    """

    def __init__(
        self,
        base_angle: Angle = _DIAGONAL,
        proximal_angle: Angle = math.pi / 2,
        distal_angle: Angle = math.pi / 2,
        platform_angle: Angle = _DIAGONAL,
        twist: Angle = math.pi / 3,
        elbow: int = 1,
        axes: tuple[tuple[Direction, Direction, Direction], ...] | None = None,
        *,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        self.base_angle, self.twist = _number("base_angle", base_angle), _number("twist", twist)
        arcs = {"proximal_angle": proximal_angle, "distal_angle": distal_angle, "platform_angle": platform_angle}
        self.proximal_angle, self.distal_angle, self.platform_angle = (
            _number(name, angle, 0.0, math.pi, "between 0° and 180°") for name, angle in arcs.items()
        )
        if elbow not in (1, -1):
            raise InputError(f"elbow is {elbow!r:.60}; it must be 1 or -1")
        self.elbow = elbow
        self.axes = None if axes is None else tuple(_points("axes", leg, 3) for leg in _list_of("axes", axes, 3))
        joints = []
        for i, leg in enumerate("abc"):
            drive, middle, outer = self.axes[i] if self.axes else self._leg(i * math.tau / 3)
            joints += [
                _joint(leg, "hinge", GROUND, f"proximal_{leg}", _CENTRE, drive, drive=True),
                _joint(f"elbow_{leg}", "hinge", f"proximal_{leg}", f"distal_{leg}", _CENTRE, middle),
                _joint(f"wrist_{leg}", "hinge", f"distal_{leg}", "platform", _CENTRE, outer),
            ]
        super().__init__(joints, {"link": "platform", "kind": "orientation"}, bodies=bodies, gravity=gravity)
        self._geometry.is_wrist = True
        self._geometry.wrist_legs = np.reshape([pair.axis for pair in self._pairs], (3, 3, 3))

    def _leg(self, azimuth: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u = math.sin(self.base_angle) * _horizontal(azimuth) - math.cos(self.base_angle) * _UP
        v = math.sin(self.platform_angle) * _horizontal(azimuth + self.twist) + math.cos(self.platform_angle) * _UP
        apart, first, second = u @ v, math.cos(self.proximal_angle), math.cos(self.distal_angle)
        in_plane = ((first - apart * second) * u + (second - apart * first) * v) / max(sine(u, v) ** 2, 1e-300)
        if sine(u, v) < 1e-6 or in_plane @ in_plane > 1 - 1e-9:
            raise InputError(
                f"a leg cannot span the {math.degrees(math.acos(np.clip(apart, -1, 1))):.4g}° from its drive to the "
                "platform's hinge at home; change proximal_angle, distal_angle or twist"
            )
        return -u, in_plane + self.elbow * math.sqrt(1 - in_plane @ in_plane) * unit(cross(u, v)), v


class Stewart(Linkage):
    """A Stewart platform with six linear actuators, or with six cranks and rods. The output is the platform's pose.

    At home the platform is level, and its centre is the origin, so the base is at z = -height. The drives are "leg1" to
    "leg6", counter-clockwise from the pair of base joints on +X. A positive move lifts the platform. The links are
    "platform", "rod1", and "barrel1" or "crank1", and so on. An actuator has a universal joint at the base and a ball
    joint at the platform. A crank is level at home, and its rod has two ball joints.

    Args:
        base_radius, platform_radius: The radii of the circles on which the joints lie, in m. With cranks, a base joint
            is the end of the crank's shaft.
        base_spacing, platform_spacing: The angle between the two joints of a pair, seen from the centre, in rad.
        height: The height of the platform's joints above the base's at home, in m.
        leg: Instead of `height`: the length of an actuator at home, or of a rod, between its joints, in m.
        crank: The cranks' length, in m. Leave it out for linear actuators.
        crank_angle: The cranks' direction at home, in rad. At 0, the two cranks of a pair point away from each other,
            along the line through their base joints. At π/2 they point outwards, and at π towards each other.
        base_points, platform_points: Instead of a radius and a spacing: six points relative to the centre of that
            plate, in m.
        rod_mass, barrel_mass, crank_mass: The mass of each such link, as a uniform bar, in kg. The rod and the barrel
            are each half as long as an actuator at home.
        bodies: The mass properties of the links, by name. An entry replaces that link's uniform bar.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If dimensions are missing or conflict, the legs are too short, or home is singular.
    """

    def __init__(
        self,
        base_radius: Length | None = None,
        platform_radius: Length | None = None,
        base_spacing: Angle | None = None,
        platform_spacing: Angle | None = None,
        height: Length | None = None,
        leg: Length | None = None,
        crank: Length | None = None,
        crank_angle: Angle = 0.0,
        base_points: tuple[Position, ...] | None = None,
        platform_points: tuple[Position, ...] | None = None,
        rod_mass: Mass = 0.0,
        barrel_mass: Mass = 0.0,
        crank_mass: Mass = 0.0,
        *,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        self.base_radius, self.base_spacing, self.height, self.leg = base_radius, base_spacing, height, leg
        self.platform_radius, self.platform_spacing = platform_radius, platform_spacing
        self.base_points = None if base_points is None else _points("base_points", base_points, 6)
        self.platform_points = None if platform_points is None else _points("platform_points", platform_points, 6)
        self.crank = None if crank is None else _length("crank", crank)
        self.crank_angle = _number("crank_angle", crank_angle)
        masses = {"rod": rod_mass, "barrel": barrel_mass, "crank": crank_mass}
        self.rod_mass, self.barrel_mass, self.crank_mass = (
            _number(f"{part}_mass", mass, -1e-300, rule="finite and not negative") for part, mass in masses.items()
        )
        if barrel_mass if crank else crank_mass or crank_angle:
            raise InputError("barrel_mass is for linear actuators, and crank_mass and crank_angle need a crank")
        feet = _plate("base", self.base_points, base_radius, base_spacing, 0.0)
        tops = _plate("platform", self.platform_points, platform_radius, platform_spacing, math.pi / 3)
        pins = feet + (self.crank * self._crank_directions(feet) if self.crank else 0.0)
        down = self._height(pins, tops) * _UP
        joints, self._bars = [], dict[str, Body]()
        for i, (foot, pin, top) in enumerate(zip(feet - down, pins - down, tops, strict=True), start=1):
            lower, rod = f"{'crank' if crank else 'barrel'}{i}", f"rod{i}"
            middle = pin if crank else (foot + top) / 2
            across = cross(middle - foot, _UP) if sine(middle - foot, _UP) > 1e-9 * down[2] else "x"
            if crank:
                joints.append(_joint(f"leg{i}", "hinge", GROUND, lower, foot, across, drive=True))
                joints.append(_joint(f"pin{i}", "ball", lower, rod, pin))
            else:
                joints.append(_joint(f"base{i}", "universal", GROUND, lower, foot, across))
                joints.append(_joint(f"leg{i}", "slide", lower, rod, middle, top - foot, drive=True))
            joints.append(_joint(f"top{i}", "ball", rod, "platform", top))
            for link, mass, ends in (
                (lower, crank_mass or barrel_mass, (foot, middle)),
                (rod, rod_mass, (middle, top)),
            ):
                self._bars |= {link: _bar(mass, *ends)} if mass else {}
        output = {"link": "platform", "kind": "pose"}
        try:
            super().__init__(joints, output, bodies={**self._bars, **(bodies or {})}, gravity=gravity)
        except UnderconstrainedError:
            raise InputError(
                "home is singular: the legs 'leg1' to 'leg6' do not hold the platform there; they must lean in "
                "alternate directions, as they do if base_spacing and platform_spacing add up to well under 120°"
            ) from None

    def _crank_directions(self, feet: np.ndarray) -> np.ndarray:
        directions = []
        for i, foot in enumerate(feet):
            partner = feet[i ^ 1]
            if math.dist(foot[:2], partner[:2]) < 1e-9:
                raise InputError(
                    f"the cranks of legs {i + 1} and {i + 2} have the same shaft; move their base joints apart"
                )
            away = unit((foot - partner) * (1, 1, 0))
            outwards = cross(away, _UP) * math.copysign(1.0, cross(away, _UP) @ (foot + partner))
            directions.append(math.cos(self.crank_angle) * away + math.sin(self.crank_angle) * outwards)
        return np.array(directions)

    def _height(self, pins: np.ndarray, tops: np.ndarray) -> float:
        if (self.height is None) == (self.leg is None):
            raise InputError("give either height or leg (the length of an actuator or a rod at home)")
        if self.leg is None:
            return _length("height", self.height)
        leg, spans = _length("leg", self.leg), np.hypot(*(tops - pins)[:, :2].T)
        if leg <= spans.max():
            raise InputError(f"leg is {1e3 * leg:g} mm; it must be longer than {1e3 * spans.max():.4g} mm to reach")
        heights = np.sqrt(leg**2 - spans**2) - (tops - pins)[:, 2]
        if np.ptp(heights) > 1e-3 * leg:
            raise InputError("this platform cannot be level with legs of equal length; give height instead of leg")
        return float(heights.mean())

    def replace(self, **changes: Any) -> Self:
        """Return a copy in which `changes` replace the constructor's arguments. The uniform bars are recomputed."""
        own = {link: body for link, body in self.bodies.items() if body is not self._bars.get(link)}
        return super().replace(**{"bodies": own, **changes})


def _plate(name: str, points: Any, radius: Any, spacing: Any, offset: float) -> np.ndarray:
    """The six joints of a plate. Each leg leans from the middle of its base pair towards `offset`."""
    if points:
        if radius is not None or spacing is not None:
            raise InputError(f"give either {name}_points, or {name}_radius and {name}_spacing")
        return np.array(points)
    radius = _length(f"{name}_radius", radius)
    half = _number(f"{name}_spacing", spacing, -1e-300, math.tau / 3, "at least 0° and under 120°") / 2
    lean = offset - half if offset else half
    return np.array([radius * _horizontal(pair * math.tau / 3 + side * lean) for pair in range(3) for side in (-1, 1)])


def _bar(mass: float, start: np.ndarray, end: np.ndarray) -> Body:
    line = end - start
    return Body(mass, (start + end) / 2, mass / 12 * (line @ line * np.eye(3) - np.outer(line, line)))
