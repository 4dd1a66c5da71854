"""A counterweight or a spring on a link, as a function of a few unknowns between -1 and 1."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError, suggest
from rtkin.mechanisms.body import Body, joined
from rtkin.mechanisms.results import LinkMotion
from rtkin.rig import Rig
from rtkin.rig.bodies import body_table
from rtkin.rig.per_drive import squeezed
from rtkin.units import ANGLE, LENGTH, Unit

_MAX_TWIST = math.radians(170)
"""The load model is valid only within 180° of a torsion spring's free angle. This leaves 10° for following error."""


class Part(NamedTuple):
    """A counterweight or a spring that was chosen."""

    description: str
    figures: dict[str, Any]
    """In SI units."""
    body: Body | None = None
    load: dict[str, Any] | None = None


class PartModel(NamedTuple):
    """Gives a part for any values of its unknowns."""

    link: str
    starts: np.ndarray
    """Rows of unknowns. The search begins with the best of them."""
    part: Callable[[np.ndarray], Part]


@dataclass(frozen=True)
class Counterweight:
    """Asks `optimise` to choose the mass and the position of a point mass on a link.

    Attributes:
        link: The link's name.
        max_mass: The largest mass, in kg.
        max_radius: The largest distance from the link's origin, in m.
    """

    link: str
    max_mass: float
    max_radius: float

    def _part_model(self, rig: Rig, q: np.ndarray) -> PartModel:
        _frame(rig, self.link, q)
        _check_positive(max_mass=self.max_mass, max_radius=self.max_radius)

        def part(x: np.ndarray) -> Part:
            mass = self.max_mass * (1 + x[0]) / 2
            position = (self.max_radius * x[1:] / max(1.0, float(np.linalg.norm(x[1:])))).round(12)
            where = ", ".join(f"{round(1e3 * each, 1) + 0.0:g}" for each in position)
            text = f"a counterweight of {mass:.4g} kg on {self.link}, at ({where}) mm in its frame"
            return Part(text, {"link": self.link, "mass": mass, "position": position}, body=Body(mass, position))

        places = [np.zeros(3), *np.eye(3) / 2, *-np.eye(3) / 2]
        return PartModel(self.link, np.array([[mass, *place] for place in places for mass in (0.0, 1.0)]), part)


@dataclass(frozen=True)
class Spring:
    """Asks `optimise` to choose the stiffness and the free angle or length of a spring from a link to the base.

    Without `anchor`, it is a torsion spring about the link's axis of rotation. With `anchor`, it is a linear spring
    that can pull and push.

    Attributes:
        link: The link's name.
        max_stiffness: In N m/rad for a torsion spring, and in N/m for a linear one.
        anchor: The linear spring's end on the base, as x, y, z in m in the base's axes.
        point: Its end on the link, as x, y, z in m in the link's frame.
    """

    link: str
    max_stiffness: float
    anchor: ArrayLike | None = None
    point: ArrayLike = (0.0, 0.0, 0.0)

    def _part_model(self, rig: Rig, q: np.ndarray) -> PartModel:
        frame = _frame(rig, self.link, q)
        _check_positive(max_stiffness=self.max_stiffness)
        part = self._torsion(frame) if self.anchor is None else self._linear(frame)
        starts = [(2 * share - 1, rest) for share in (0, 1e-3, 0.01, 0.1, 0.3, 1) for rest in (0, -0.5, 0.5)]
        return PartModel(self.link, np.array(starts), part)

    def _torsion(self, frame: LinkMotion) -> Callable[[np.ndarray], Part]:
        from scipy.spatial.transform import Rotation

        r = frame.rotation
        turns = Rotation.from_matrix(r[1:] @ r[:-1].transpose(0, 2, 1)).as_rotvec()
        if np.abs(turns).max() < 1e-9:
            raise InputError(f"{self.link} does not turn; give a spring in N/m with its anchor, or another link")
        axis = np.linalg.eigh(turns.T @ turns)[1][:, -1].round(9)
        axis = axis * np.sign(axis[np.abs(axis).argmax()]) + 0.0
        sine = (r - r.transpose(0, 2, 1))[:, [2, 0, 1], [1, 2, 0]] @ axis
        angles = np.unwrap(np.arctan2(sine, np.trace(r, axis1=1, axis2=2) - r @ axis @ axis))
        lowest, highest = angles.max() - _MAX_TWIST, angles.min() + _MAX_TWIST
        if lowest >= highest:
            raise InputError(
                f"{self.link} turns through {math.degrees(np.ptp(angles)):.0f}°, which is too far for a torsion "
                "spring; give a spring in N/m with its anchor and point, or another link"
            )

        def part(x: np.ndarray) -> Part:
            stiffness, free = self.max_stiffness * (1 + x[0]) / 2, np.interp(x[1], [-1, 1], [lowest, highest])
            figures = {"link": self.link, "torsion_stiffness": stiffness, "free_angle": free, "axis": axis}
            load = {
                "link": self.link,
                "axis": axis.tolist(),
                "torsion_stiffness": Unit("N*m/rad").format(stiffness, 9),
                "free_angle": ANGLE.format(free, 9),
            }
            text = f"a torsion spring of {stiffness:.4g} N m/rad on {self.link}, free at {math.degrees(free):.1f}°"
            return Part(text, figures, load=load)

        return part

    def _linear(self, frame: LinkMotion) -> Callable[[np.ndarray], Part]:
        anchor, point = (np.asarray(each, float) for each in (self.anchor, self.point))
        if not (anchor.shape == point.shape == (3,) and np.isfinite([anchor, point]).all()):
            raise InputError("a spring's anchor and point must each be three finite lengths")
        lengths = np.linalg.norm(frame.origin + frame.rotation @ point - anchor, axis=1)
        if np.ptp(lengths) < 1e-6 or lengths.min() < 1e-3:
            problem = "does not change length" if np.ptp(lengths) < 1e-6 else "passes through its anchor"
            raise InputError(f"the spring on {self.link} {problem} in this motion; move its anchor or its point")

        def part(x: np.ndarray) -> Part:
            # Common springs stretch to about twice their free length, or are compressed to about half.
            bounds = sorted([lengths.max() / 2, 2 * lengths.min()])
            stiffness, free = self.max_stiffness * (1 + x[0]) / 2, np.interp(x[1], [-1, 1], bounds)
            figures = {"link": self.link, "stiffness": stiffness, "free_length": free, "anchor": anchor, "point": point}
            load = {
                "link": self.link,
                "point": [LENGTH.format(each) for each in point],
                "anchor": [LENGTH.format(each) for each in anchor],
                "stiffness": Unit("N/m").format(stiffness, 9),
                "free_length": LENGTH.format(free, 9),
            }
            text = (
                f"a spring of {stiffness:.4g} N/m on {self.link}, with a free length of {1e3 * free:.1f} mm; "
                f"it works between {1e3 * lengths.min():.1f} and {1e3 * lengths.max():.1f} mm"
            )
            return Part(text, figures, load=load)

        return part


def _frame(rig: Rig, link: str, q: np.ndarray) -> LinkMotion:
    if link not in rig.mechanism.links:
        raise InputError(f"the link {link!r} is unknown; {suggest(link, rig.mechanism.links)}")
    return rig.mechanism.frames(squeezed(q))[link]


def _check_positive(**bounds: float) -> None:
    for name, value in bounds.items():
        if not 0 < value < 1e12:
            raise InputError(f"{name} is {value:g}; it must be positive and finite")


class Balance:
    """All the parts that are to be chosen for a rig. `q` has rows of drive positions along the motion."""

    def __init__(self, rig: Rig, parts: Sequence[Counterweight | Spring], q: np.ndarray) -> None:
        self._rig, self.part_models = rig, [part._part_model(rig, q) for part in parts]
        self.spans = np.cumsum([0, *(part_model.starts.shape[1] for part_model in self.part_models)])
        self.start = np.concatenate([[], *(part_model.starts[0] for part_model in self.part_models)])

    def parts(self, x: np.ndarray) -> list[Part]:
        own = np.split(x.clip(-1, 1), self.spans[1:])
        return [part_model.part(values) for part_model, values in zip(self.part_models, own, strict=False)]

    def rig(self, x: np.ndarray) -> Rig:
        """The rig with these parts, and a comment on each."""
        import tomlkit

        if not self.part_models:
            return self._rig
        document, bodies = tomlkit.parse(self._rig.text), dict(self._rig.mechanism.bodies)
        for part_model, part in zip(self.part_models, self.parts(x), strict=True):
            if part.body:
                bodies[part_model.link] = joined([bodies.get(part_model.link, Body(0)), part.body])
                table = document.setdefault("bodies", tomlkit.table(True)).setdefault(part_model.link, tomlkit.table())
                table.clear()
                table.update(body_table(bodies[part_model.link]))
                table["mass"].comment(f"with {part.description}")
            else:
                document.setdefault("loads", tomlkit.aot()).append(part.load)
        return Rig(tomlkit.dumps(document), self._rig.source)
