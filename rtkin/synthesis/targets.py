"""The points or poses of a path or guidance task, and the check of a linkage against them."""

import cmath
import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rtkin.errors import InputError
from rtkin.mechanisms.planar.four_link import FourLink
from rtkin.mechanisms.planar.linkage import CRANK

from . import checks
from .checks import LENGTH, Requirements
from .design import Defect
from .options import Options
from .planar_design import PlacedDesign
from .shapes import shape_of, wrapped
from .skeleton import Loops, sweep

MAX_TARGETS = 200
"""A limit on the input's size, which bounds the time of a fit. Each target adds one unknown crank angle."""
PlacedT = TypeVar("PlacedT", bound=PlacedDesign)


class Targets(NamedTuple):
    rows: np.ndarray
    """The targets as the user gave them: (x, y) or (x, y, angle)."""
    centre: complex
    size: float
    exact: np.ndarray
    """Whether each target must be met exactly."""
    requirements: Requirements
    options: Options
    angle_tolerance: float = math.inf
    timing: np.ndarray | None = None
    closed: bool = False

    @property
    def points(self) -> np.ndarray:
        """The positions as complex numbers, relative to `centre` and divided by `size`."""
        return (self.rows[:, :2] @ [1, 1j] - self.centre) / self.size

    @property
    def turns(self) -> np.ndarray:
        """The body's direction at each pose, as a complex number of length 1."""
        return np.exp(1j * self.rows[:, 2]) if self.rows.shape[1] == 3 else np.ones(len(self.rows), complex)

    @property
    def angle_weight(self) -> float:
        """The position error, relative to `size`, that has the same weight as one radian of the body's angle."""
        return self.requirements.tolerance / self.size / self.angle_tolerance

    def subset(self, chosen: np.ndarray) -> "Targets":
        timing = None if self.timing is None else self.timing[chosen]
        return self._replace(rows=self.rows[chosen], exact=self.exact[chosen], timing=timing)

    def start(self) -> Loops | None:
        """The user's own linkage, with the crank angles at which it is nearest to each target."""
        if not (start := self.options.start):
            return None
        linkage = start.mechanism
        shape, lengths, unit = shape_of(linkage)
        point, ground = complex(*(linkage.point or (0, 0))) / unit, unit * cmath.exp(1j * start.angle)
        q = sweep(np.clip(linkage.input_range, -1e3, 1e3), linkage.full_turn, 3601)[2:-1]
        loop = Loops(shape, lengths[None], linkage.branch, q[None], complex(*start.origin), ground, point)
        places = self.centre + self.size * self.points
        nearest = q[np.abs(loop.hinges(q[None])[0, :, -1] - places[:, None]).argmin(axis=1)]
        return loop._replace(q=np.unwrap(nearest)[None])

    def design(self, loop: Loops, body_angle: float, kind: type[PlacedT], **more: Any) -> PlacedT:
        """Build the one linkage of `loop`, run it through the targets, and check every requirement."""
        origin, ground, point = (complex(np.ravel(value)[0]) for value in (loop.origin, loop.ground, loop.point))
        point, turn, guided = point * abs(ground), ground / abs(ground), self.rows.shape[1] == 3
        linkage = loop.shape.build(loop.lengths[0], abs(ground)).replace(point=(point.real, point.imag))
        wanted = (self.rows[:, :2] @ [1, 1j] - origin) / turn

        def errors(assembly: FourLink, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            b, c = (assembly.joint_positions(q, errors="nan")[:, 1:3] @ [1, 1j]).T
            along = np.exp(1j * np.angle(c - b))
            angles = np.angle(along * turn * cmath.exp(1j * body_angle) / self.turns)
            return np.abs(b + point * along - wanted), np.abs(angles) * guided

        def deviation(assembly: FourLink, q: np.ndarray) -> np.ndarray:
            distances, angles = errors(assembly, q)
            return np.maximum(distances, angles * self.angle_weight * self.size)

        q = loop.q[0] - loop.q[0, 0] + wrapped(loop.q[0, 0])
        fields = checks.run(linkage, q, deviation, self.requirements, LENGTH, ordered=True).fields
        distances, angles = np.nan_to_num(errors(fields["mechanism"], fields["drive_positions"]), nan=np.inf)
        fields["error"], others = float(distances.max()), [each for each in fields["defects"] if each.kind != "error"]
        if not any(defect.kind in ("assembly", "circuit", "branch") for defect in others):
            fields["defects"] = (*self._error_defects(distances, angles), *others)
        design = kind(
            **fields,
            **more,
            targets=self.rows,
            origin=(origin.real, origin.imag),
            angle=cmath.phase(ground),
            body_angle=float(wrapped(body_angle)) * guided,
            rms_error=float(np.sqrt(np.mean(distances**2))),
            angle_error=float(angles.max()),
        )
        return self.options.checked(design, self.size)

    def _error_defects(self, distances: np.ndarray, angles: np.ndarray) -> list[Defect]:
        exactly = np.maximum(distances, angles * self.size)[self.exact].max(initial=0)
        bounds = [
            ("the largest error", LENGTH, distances.max(), self.requirements.tolerance),
            ("the largest error of the angle", CRANK, angles.max(), self.angle_tolerance),
            (
                "the error at an exact position",
                LENGTH,
                exactly * (not self.exact.all()),
                checks.EXACT_TOLERANCE * self.size,
            ),
        ]
        return [
            Defect("error", f"{what} is {unit.show(found)}, and {unit.show(most)} is allowed", 1 - most / found)
            for what, unit, found, most in bounds
            if found > most
        ]


def exact_mask(exact: Any, count: int, most: int) -> np.ndarray:
    """Convert a list of indices to a mask over `count` targets. At most `most` of them may be selected."""
    mask = np.zeros(count, bool)
    indices = np.asarray([] if exact is None else exact)
    if indices.ndim != 1 or (len(indices) and indices.dtype.kind not in "iu") or (np.abs(indices + 0.5) > count).any():
        raise InputError(f"exact is {exact!r:.60}; give a list of indices from 0 to {count - 1}")
    mask[indices.astype(int)] = True
    if mask.sum() > most:
        raise InputError(f"exact lists {mask.sum()} positions, and a four-bar can meet {most} at most; list fewer")
    return mask
