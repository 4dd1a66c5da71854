"""Quick-return synthesis: a crank-rocker or a slider-crank from its stroke and its time ratio.

At the two ends of the stroke, crank and coupler are collinear, so the distance AC is coupler + crank and coupler -
crank. The angle between these two lines is δ = π (ratio - 1) / (ratio + 1). One free parameter remains, the ratio crank
/ coupler, and its whole range is scanned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import checked_length, checked_number
from rtkin.mechanisms.planar.four_link import FourBar, SliderCrank
from rtkin.mechanisms.planar.linkage import CRANK

from . import checks, search
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION, Requirements
from .design import Designs
from .duty import Duty
from .options import Options, Pivots, Start, Zones
from .planar_design import PlanarDesign, shortlist
from .shapes import FOUR_BAR, SLIDER_CRANK, Shape, wrapped
from .skeleton import Loops

_GRID = np.geomspace(1e-3, 1 - 1e-9, 2000)
"""The values of crank / coupler that are scanned. They begin at the largest link ratio that is accepted, 1000."""


@dataclass(frozen=True, kw_only=True, eq=False)
class QuickReturnDesign(PlanarDesign):
    """A quick return. `drive_positions` are the ends of the slow stroke, with the crank turning anticlockwise."""

    stroke: float
    """The measured swing of the rocker in rad, or the measured travel of the slider."""
    time_ratio: float
    """The measured time of the slow stroke divided by that of the quick stroke."""

    def figures(self) -> dict[str, float]:
        stroke = {"swing_deg": math.degrees(self.stroke)}
        stroke = stroke if isinstance(self.mechanism, FourBar) else {"stroke_mm": 1e3 * self.stroke}
        first, last = np.degrees(self.drive_positions).tolist()
        timing = {"time_ratio": self.time_ratio, "slow_from_deg": first, "slow_to_deg": last}
        return {**super().figures(), **stroke, **timing}


class Family(NamedTuple):
    """The linkages with one stroke and one time ratio."""

    shape: Shape
    stroke: float
    time_ratio: float

    def members(self, crank_ratio: np.ndarray, family_sign: np.ndarray | float, side: np.ndarray | float) -> Loops:
        """The linkages for values of crank / coupler, in their own frame. The end positions of C are 1 apart.

        `family_sign` selects the side of that chord for the rocker's pivot, or the side of A for the slide. `side` is
        the assembly. Lengths are NaN where the two ends of the stroke are in different assemblies.
        """
        half = math.pi / 2 * (self.time_ratio - 1) / (self.time_ratio + 1)
        coupler = 0.5 / np.hypot(crank_ratio * math.cos(half), math.sin(half))
        far, near = coupler * (1 + crank_ratio) + 0j, coupler * (1 - crank_ratio) * np.exp(2j * half)
        if self.shape.angular:
            ground = (far + near) / 2 + 0.5j * family_sign * (near - far) / math.tan(self.stroke / 2)
            third = np.abs(far - ground)
        else:
            ground, third = far - near, family_sign * np.abs((far * (far - near).conj()).imag)
        ends = np.column_stack([far, near]) / ground[:, None]
        if self.shape.angular:
            valid, ends = ends[:, 0].imag * ends[:, 1].imag > 0, ends.real + 1j * np.abs(ends.imag) * np.c_[side]
        else:
            valid, ends = ends[:, 1].real > 0, np.c_[side] * ends.real + 1j * third[:, None]
        lengths = np.column_stack([coupler * crank_ratio, coupler, third]) / np.abs(ground)[:, None]
        extended, folded = np.angle(ends * [1, -1]).T
        first = np.where((folded - extended) % math.tau >= math.pi - 1e-12, extended, folded)
        q = first[:, None] + [0, math.pi + 2 * half]
        return Loops(self.shape, np.where(valid[:, None], lengths, np.nan), np.c_[side], q, 0j, np.abs(ground)[:, None])


def four_bar_quick_return(
    swing: float,
    time_ratio: float = 1.0,
    *,
    ground: float | None = None,
    crank: float | None = None,
    coupler: float | None = None,
    rocker: float | None = None,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    pivots: Pivots = None,
    keep_out: Zones = None,
    link_width: float = 0.0,
    duty: Duty | None = None,
    effort: float = 1.0,
    seed: int = 0,
    start: Start = None,
) -> Designs[QuickReturnDesign]:
    """Find crank-rockers with exactly this swing and this time ratio.

    Args:
        swing: The rocker's range in rad, under 180°.
        time_ratio: The time of the slow stroke divided by that of the quick stroke, from 1 to under 3.
        ground, crank, coupler, rocker: Up to two fixed lengths. One sets the size, and by default the ground is 1.
            Without a second length, the remaining freedom is used for the best transmission angle.
        min_transmission: The smallest allowed transmission angle, in rad.
        max_link_ratio: The largest allowed ratio of the longest length to the shortest link.
        pivots, keep_out, link_width, duty: See `help(rtkin.synthesis)`.
        effort, seed, start: These have no effect, because all solutions are scanned.

    Returns:
        Designs, with the largest transmission angle first. Each also has its measured `stroke` and `time_ratio`. Its
        `drive_positions` are the ends of the slow stroke, with the crank turning anticlockwise.

    Raises:
        InputError: An argument is invalid. A task without a solution raises nothing: see `Designs.failure`.
    """
    if not 1e-4 < checked_number("swing", swing) < math.pi:
        raise InputError(f"swing is {CRANK.show(swing)}; it must be above 0° and under 180°")
    options = Options.read(pivots, keep_out, link_width, duty, effort, seed, start).check("ABCD", FourBar)
    ground = options.layout.ground_length() if ground is None else ground
    named = {"ground": ground, "crank": crank, "coupler": coupler, "rocker": rocker}
    given = {name: checked_length(name, length) for name, length in named.items() if length is not None}
    if len(given) > 2:
        raise InputError(f"{', '.join(given)} are all given, but only two lengths can be fixed; leave one out")
    if "D" in options.layout.pivots and given and "ground" not in given:
        raise InputError("pivot D has a point or a region, so the distance AD must be known; give ground")
    requirements = Requirements(True, min_transmission, max_link_ratio, 1.0)
    family, given = Family(FOUR_BAR, swing, checked_time_ratio(time_ratio)), given or {"ground": 1.0}
    return options.in_each_placement(given.get("ground"), lambda placed: _designs(family, given, requirements, placed))


def slider_crank_quick_return(
    stroke: float,
    time_ratio: float = 1.0,
    *,
    crank: float | None = None,
    rod: float | None = None,
    offset: float | None = None,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    pivots: Pivots = None,
    keep_out: Zones = None,
    link_width: float = 0.0,
    duty: Duty | None = None,
    effort: float = 1.0,
    seed: int = 0,
    start: Start = None,
) -> Designs[QuickReturnDesign]:
    """Find slider-cranks with exactly this stroke and this time ratio.

    Args:
        stroke: The slider's travel.
        time_ratio: The time of the slow stroke divided by that of the quick stroke, from 1 to under 3.
        crank, rod, offset: At most one fixed length. Without one, the transmission angle is maximised.
        min_transmission: The smallest allowed transmission angle, in rad.
        max_link_ratio: The largest allowed ratio of the longest length to the shortest link.
        pivots, keep_out, link_width, duty: See `help(rtkin.synthesis)`.
        effort, seed, start: These have no effect, because all solutions are scanned.

    Returns:
        Designs, as for `four_bar_quick_return`.

    Raises:
        InputError: An argument is invalid. A task without a solution raises nothing: see `Designs.failure`.
    """
    options = Options.read(pivots, keep_out, link_width, duty, effort, seed, start).check("ABC", SliderCrank)
    given = {"stroke": checked_length("stroke", stroke)}
    given |= {name: checked_length(name, v) for name, v in (("crank", crank), ("rod", rod)) if v is not None}
    given |= {} if offset is None else {"offset": checked_number("offset", offset)}
    if len(given) > 2:
        raise InputError(f"{', '.join(given)} are all given, but only two lengths can be fixed; leave one out")
    requirements = Requirements(True, min_transmission, max_link_ratio, 1.0)
    family = Family(SLIDER_CRANK, stroke, checked_time_ratio(time_ratio))
    return options.in_each_placement(None, lambda placed: _designs(family, given, requirements, placed))


def checked_time_ratio(time_ratio: float) -> float:
    if not 1 <= checked_number("time_ratio", time_ratio) < 3:
        raise InputError(
            f"time_ratio is {time_ratio:g}; it must be from 1 to under 3 (slow stroke's time / quick stroke's time)"
        )
    return float(time_ratio)


def _designs(
    family: Family, given: dict[str, float], requirements: Requirements, options: Options
) -> Designs[QuickReturnDesign]:
    (first, scale), *second = given.items()
    shape, size = family.shape, scale

    def length(loops: Loops, name: str) -> np.ndarray:
        """In units of the ground, or of the stroke."""
        return loops.lengths[:, shape.names.index(name)] if name in shape.names else np.ones(len(loops.lengths))

    def placed(crank_ratio: np.ndarray, family_sign: float, side: float) -> Loops:
        loops = family.members(crank_ratio, family_sign, side)
        return loops._replace(origin=options.origin, ground=options.turn * scale / length(loops, first)[:, None])

    def score(loops: Loops, options: Options) -> np.ndarray:
        cosine = np.abs(shape.extreme_cosines(loops.lengths, loops.q, True)).max(axis=1)
        violation = search.total_violation(requirements.transmission_slack(cosine[:, None]))
        violation += search.total_violation(requirements.ratio_slack(shape.ratios(loops.lengths)))
        return options.score(loops, True, size, cosine, violation)

    designs = []
    for family_sign, side in [(1, 1), (-1, 1), (1, -1), (-1, -1)]:

        def member(crank_ratio: np.ndarray, family_sign: float = family_sign, side: float = side) -> Loops:
            return placed(crank_ratio, family_sign, side)

        def length_error(crank_ratio: np.ndarray) -> np.ndarray:
            loops = member(crank_ratio)
            return length(loops, second[0][0]) * np.abs(loops.ground[:, 0]) / size - second[0][1] / size

        with np.errstate(all="ignore"):
            if second and not np.nanmax(np.append(np.abs(length_error(_GRID)), 0)) < 1e-12:
                parts = _roots(length_error)
            else:
                parts = [
                    _grid_minimum(lambda crank_ratio, stage=stage: score(member(crank_ratio), stage))  # type: ignore[misc]
                    for stage in options.stages()
                ]
            designs += checks.build_valid(
                lambda crank_ratio: _design(family, member(np.array([crank_ratio])), requirements, options), parts
            )
    designs = [options.checked(design, size) for design in designs]
    empty = "no linkage has this stroke and time ratio with these lengths; leave out a length, or lower the time ratio"
    return shortlist(options.ranked(designs, lambda design: -round(design.transmission_angle, 9), empty))


def _grid_minimum(score: Callable[[np.ndarray], np.ndarray]) -> float:
    grid = _GRID
    for _ in range(7):
        best = int(search.score_rows(score, grid).argmin())
        crank_ratio, grid = grid[best], np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 41)
    return float(crank_ratio)


def _roots(length_error: Callable[[np.ndarray], np.ndarray]) -> list[float]:
    from scipy.optimize import brentq

    values = length_error(_GRID)
    steps = np.flatnonzero(values[:-1] * values[1:] <= 0)[:8]
    return [
        brentq(lambda x: np.nan_to_num(length_error(np.array([x]))[0]), *_GRID[i : i + 2], xtol=1e-16) for i in steps
    ]


def _design(family: Family, loop: Loops, requirements: Requirements, options: Options) -> QuickReturnDesign:
    linkage = loop.shape.build(loop.lengths[0], abs(loop.ground.item()))
    linkage = linkage.replace(branch=int(loop.side.item()), home=float(wrapped(loop.q[0, 0])))
    if not (linkage.full_turn and len(linkage.reversals) == 2):
        raise InputError("it is not a crank-rocker")
    low, high = linkage.output_range
    slow = math.pi + abs(math.pi - float(np.ptp(linkage.reversals)))
    transmission = linkage.worst_transmission_angle()
    return QuickReturnDesign(
        mechanism=linkage,
        drive_positions=loop.q[0] - loop.q[0, 0] + linkage.home,
        drive_range=linkage.input_range,
        transmission_angle=transmission,
        link_ratio=checks.link_ratio(linkage),
        defects=tuple(requirements.defects(linkage, transmission)),
        error=abs(high - low - family.stroke),
        stroke=high - low,
        time_ratio=slow / (math.tau - slow),
        **options.placement,
    )
