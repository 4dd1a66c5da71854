"""Synthesis of RCRS linkages that guide a plane through prescribed normals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array, checked_number
from rtkin.mechanisms.spatial.analysis import listed, wrap
from rtkin.mechanisms.spatial.rcrs import RCRS
from rtkin.units import Angle, Length, Position

from . import search
from .design import Defect, Design, Designs
from .layout import clear_range
from .rcrs_equations import Candidates, Positions, every_solution
from .rcrs_layout import SpatialLayout, bars_of
from .rcrs_search import RCRSRequirements, Search, in_order, link_ratio
from .spec import Spec, region_type
from .sphere import unit_rows

MIN_TRANSMISSION = math.radians(10)
"""The default bound. It is low, so that it rejects only linkages near a singularity. Ranking prefers larger angles."""
MAX_LINK_RATIO = 20.0
"""The default bound. Unlike the planar link ratio, this one includes the slide's travel."""
_SAMPLES = 721
"""Crank angles at which a design is checked: 0.5° apart over a full turn."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RCRSDesign(Design):
    """An RCRS. `transmission_angle` is the arcsine of the smallest margin, and `link_ratio` includes the slide."""

    normals: np.ndarray
    """The prescribed normals, as unit vectors."""
    slides: np.ndarray
    """The displacement of the cylindrical joint at each position."""
    errors: np.ndarray
    """The angle in rad between each prescribed normal and the reached one. It is NaN where the crank cannot go."""

    @property
    def length(self) -> float:
        """The distance along the axis v from the common perpendicular w to the rocker's hinge."""
        return self.mechanism.length

    @property
    def centre(self) -> np.ndarray:
        """The position of the fixed ball K."""
        return np.array(self.mechanism.centre)

    @property
    def radius(self) -> float:
        """The rocker's length."""
        return self.mechanism.radius

    def figures(self) -> dict[str, float]:
        m = self.mechanism
        lengths = {"h": m.h, "b": m.b, "length": m.length, "radius": m.radius}
        lengths |= {f"centre_{axis}": x for axis, x in zip("xyz", m.centre, strict=True)}
        angles = {"beta": m.beta, "phi": m.phi, "stroke": np.ptp(self.drive_positions), "error": np.nanmax(self.errors)}
        return {
            **{f"{name}_mm": 1e3 * value for name, value in lengths.items()},
            **{f"{name}_deg": math.degrees(value) for name, value in angles.items()},
            **super().figures(),
        }


def rcrs_from_normals(
    normals: ArrayLike,
    h: float | None = None,
    b: float | None = None,
    beta: float | None = None,
    phi: float | None = None,
    *,
    size: float | None = None,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    full_turn: bool = False,
    pivots: Mapping[str, Any] | None = None,
    keep_out: Sequence[Any] | None = None,
    link_width: float = 0.0,
    effort: float = 1.0,
    seed: int = 0,
) -> Designs[RCRSDesign]:
    """Find RCRS linkages whose plane has given normals, in order.

    With five normals and all of `h`, `b`, `beta` and `phi`, the result is every real solution, for both signs of `b`
    and of `phi`. Otherwise the remaining freedom is searched for compact linkages with a good transmission angle.

    Args:
        normals: Two to five directions (x, y, z). Their signs matter.
        h, b: Lengths of the `RCRS`. One that is left out is searched for.
        beta, phi: Angles of the `RCRS`, in rad. One that is left out is searched for.
        size: The rocker's radius, by default 1. Give it only if neither `h`, `b` nor a fixed K sets the scale.
        min_transmission: The smallest allowed arcsine of the singularity margin, in rad.
        max_link_ratio: The largest allowed ratio of the longest dimension, including the slide, to the shortest of `h`,
            `b` and the radius.
        full_turn: Whether the crank must turn fully.
        pivots: `{"K": ...}` gives a point or a region for the fixed ball. A region is two opposite corners of a box, or
            `{"centre": (x, y, z), "radius": r}`.
        keep_out: A list of regions that no link may enter.
        link_width: The width of the links, for `keep_out`.
        effort, seed: See `help(rtkin.synthesis)`. The effort must be above 0.

    Returns:
        Designs, best first. Each also has its `length`, `centre` and `radius`, and its `slides` and `errors` (rad) at
        the positions.

    Raises:
        InputError: An argument is invalid. A task without a solution raises nothing: see `Designs.failure`.
    """
    wanted = _checked_normals(normals)
    given = {"h": h, "b": b, "beta": beta, "phi": phi}
    shape = np.array([np.nan if value is None else checked_number(name, value) for name, value in given.items()])
    _check_angles(wanted, *shape[2:])
    if not (0 <= min_transmission < math.pi / 2 and max_link_ratio >= 1):
        raise InputError("min_transmission must lie from 0 up to 90°, and max_link_ratio must be at least 1")
    unit = float(np.nan_to_num(np.abs(shape[:2])).max())
    layout, settings = SpatialLayout.read(pivots, keep_out, link_width), search.Search(effort, seed)
    if not effort:
        raise InputError("effort is 0; it must be above 0")
    if layout.ball and layout.ball.is_point and not (unit := unit or float(np.linalg.norm(layout.ball.low))):
        raise InputError("nothing sets the scale, since K is at the origin; give h or b")
    if size is not None and (unit or checked_number("size", size) <= 0):
        raise InputError("size must be positive, and must be left out if h, b or a fixed K sets the scale")
    shape[:2] /= unit or 1.0
    requirements = RCRSRequirements(min_transmission, max_link_ratio, full_turn, layout, unit, size or 1.0)
    determined = len(wanted) == 5 and not np.isnan(shape).any()
    found = every_solution(wanted, shape) if determined else Search(wanted, shape, requirements, settings).best()
    scales = requirements.scales(found)
    found.shape[:, :2] *= scales
    found.shape[:, :2] = np.where(
        np.isnan(shape[:2]), found.shape[:, :2], np.copysign([h or 0, b or 0], found.shape[:, :2])
    )
    found.rocker[:] *= scales
    designs = (_run(wanted, found.rows(np.array([i])), requirements) for i in range(len(found.shape)))
    return Designs(
        filter(None, designs),
        cost=lambda design: -math.sin(design.transmission_angle) / math.sqrt(design.link_ratio),
        if_empty="no RCRS with these dimensions reaches the normals; leave out some of h, b, beta and phi",
    )


def _checked_normals(normals: ArrayLike) -> np.ndarray:
    rows = as_array(normals, "normals", (3,))
    if rows.ndim != 2 or not 2 <= len(rows) <= 5:
        raise InputError(f"normals has the shape {rows.shape}; give two to five rows of three numbers")
    rows = unit_rows("normals", rows)
    for i, row in enumerate(rows):
        if math.hypot(row[0], row[2]) < 1e-6:
            raise InputError(
                f"normals[{i}] is along Y, the crank's axis, so it defines no crank angle; rotate the axes"
            )
        if len(same := np.flatnonzero(np.linalg.norm(rows[:i] - row, axis=1) < 1e-6)):
            raise InputError(f"normals[{i}] repeats normals[{same[0]}]; leave one of them out")
    return rows


def _check_angles(normals: np.ndarray, beta: float, phi: float) -> None:
    steepest = int(np.argmax(np.abs(normals[:, 1])))
    least = math.asin(abs(normals[steepest, 1]))
    if abs(math.sin(beta)) < max(math.sin(least) - 1e-14, 1e-6):
        raise InputError(
            f"beta is {math.degrees(beta):.6g}°, so u is never perpendicular to normals[{steepest}]; "
            f"it must lie between {math.degrees(least):.6g}° and {180 - math.degrees(least):.6g}°"
        )
    if abs(math.cos(phi)) < 1e-4:
        raise InputError("phi is 90°, so the slide's position is undetermined; change phi, or leave it out")


def _run(normals: np.ndarray, one: Candidates, requirements: RCRSRequirements) -> RCRSDesign | None:
    """Assemble a solution at its first position and turn the crank. None if it cannot move from there."""
    poses = {name: values[0] for name, values in Positions(normals, one).variables(one.rocker).items()}
    poses["crank"] = wrap(poses["crank"])
    (h, b, beta, phi), (length, x, y, z, radius) = one.shape[0].tolist(), one.rocker[0].tolist()
    try:
        first = {name: float(values[0]) for name, values in poses.items()}
        mechanism = RCRS(h, b, beta, phi, length, (x, y, z), radius, assembly=first)  # type: ignore[arg-type]
    except InputError:
        return None
    q, met = _crank_angles(mechanism, poses)
    low, high = mechanism.input_range
    whole = requirements.full_turn and math.isinf(high)
    ends = (q[0], q[0] + math.tau) if whole else (q[met].min(initial=q[0]), q[met].max(initial=q[0]))
    stroke = np.linspace(*ends, _SAMPLES if met.all() else _SAMPLES // 8)
    transmission = math.asin(np.nan_to_num(mechanism.margin(stroke)).min())
    slides = np.nan_to_num(mechanism.variables(stroke, errors="nan")["b34"].position)
    ratio = link_ratio(one, np.append(poses["b34"], slides)[None]).item()
    reached = mechanism.normal(q, errors="nan")

    def bars(angles: np.ndarray) -> np.ndarray:
        moving = mechanism.variables(angles, errors="nan")
        return bars_of(one.shape[0], one.rocker[0], angles, moving["phi34"].position, moving["b34"].position)

    def clearance(angles: np.ndarray) -> np.ndarray:
        return requirements.layout.clearances(bars(angles)).min(axis=(0, 2))

    defects = [*_motion_defects(mechanism, q, met, requirements), *_bound_defects(transmission, ratio, requirements)]
    if requirements.layout.ball or requirements.layout.zones:
        defects += requirements.layout.defects(one.rocker[0, 1:4], bars(stroke), radius)
    return RCRSDesign(
        mechanism=mechanism,
        drive_positions=q,
        drive_range=(low, high),
        transmission_angle=transmission,
        link_ratio=ratio,
        defects=tuple(defects),
        clear_range=clear_range(stroke, (low, high), clearance) if requirements.layout.zones else (-math.inf, math.inf),
        stroke_only=not requirements.full_turn,
        normals=normals,
        slides=poses["b34"],
        errors=np.arctan2(np.linalg.norm(np.cross(reached, normals), axis=1), np.vecdot(reached, normals)),
    )


def _crank_angles(mechanism: RCRS, poses: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The unwrapped crank angle at which this assembly reaches each pose, and whether it reaches that pose."""
    (low, high), crank = mechanism.input_range, poses["crank"]
    tries = (crank[0] + wrap(crank - crank[0]))[:, None] + math.tau * np.array([0, 1, -1, 2, -2])
    taken = (low < tries) & (tries < high)
    for name, motion in mechanism.variables(tries, errors="nan").items():
        if name in poses:
            deviation = motion.position - poses[name][:, None]
            taken &= (
                np.abs(deviation / (mechanism.radius + np.abs(motion.position)) if name == "b34" else wrap(deviation))
                < 1e-6
            )
    q = tries[np.arange(len(crank)), taken.argmax(axis=1)]
    if math.isinf(high):
        ways = [in_order(q, direction, mechanism.period) for direction in (1, -1)]
        q = min(filter(_monotonic, ways), key=np.ptp, default=q)
    return q, taken.any(axis=1)


def _monotonic(q: np.ndarray) -> bool:
    return bool((np.diff(q) > 0).all() or (np.diff(q) < 0).all())


def _motion_defects(mechanism: RCRS, q: np.ndarray, met: np.ndarray, requirements: RCRSRequirements) -> list[Defect]:
    defects, (low, high) = [], np.degrees(mechanism.input_range)
    span = "turns fully" if math.isinf(high) else f"turns from {low:.1f}° to {high:.1f}°"
    if not met.all():
        others = listed([str(i + 1) for i in np.flatnonzero(~met)])
        message = f"the assembly at position 1 does not reach every position (missing: {others}); its crank {span}"
        defects.append(Defect("branch", message, 10 + float(np.mean(~met))))
    if not _monotonic(q[met]):
        order = ", ".join(str(i + 1) for i in np.argsort(q) if met[i])
        defects.append(Defect("order", f"the crank reaches the positions in the order {order}", 10))
    if requirements.full_turn and (math.isfinite(high) or mechanism.period > 1.5 * math.tau):
        why = f"the crank {span}, not fully" if math.isfinite(high) else "the motion does not repeat after one turn"
        defects.append(Defect("rotation", why))
    return defects


def _bound_defects(transmission: float, ratio: float, requirements: RCRSRequirements) -> list[Defect]:
    defects, least, most = [], requirements.min_transmission, requirements.max_link_ratio
    if transmission < least:
        message = f"the worst angle is {math.degrees(transmission):.3g}°, below {math.degrees(least):.3g}°"
        defects.append(Defect("transmission", message, 1 - transmission / least))
    if ratio > most:
        defects.append(Defect("link_ratio", f"the link ratio is {ratio:.3g}, above {most:.3g}", 1 - most / ratio))
    return defects


_Solid: Any = region_type(Position)


class RCRSSpec(Spec):
    """The keys are the arguments of `rcrs_from_normals`."""

    normals: list[Annotated[list[Annotated[float, Field(strict=True)]], Field(min_length=3, max_length=3)]] = Field(
        min_length=2, max_length=5
    )
    h: Length | None = None
    b: Length | None = None
    beta: Angle | None = None
    phi: Angle | None = None
    size: Length | None = None
    min_transmission: Angle = MIN_TRANSMISSION
    max_link_ratio: Annotated[float, Field(ge=1, strict=True)] = MAX_LINK_RATIO
    full_turn: Annotated[bool, Field(strict=True)] = False
    pivots: dict[str, _Solid] = Field(default_factory=dict)
    keep_out: list[_Solid] = Field(default_factory=list)

    def solve(self) -> Designs[RCRSDesign]:
        if not (self.h or self.b or self.size or len(self.pivots.get("K", ())) == 1):
            raise InputError('nothing sets the scale; give h, b, or the rocker\'s radius as size = "100 mm"')
        return rcrs_from_normals(**self._arguments())
