"""Body guidance (motion generation): four-bars and slider-cranks whose coupler carries a body through given poses."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import checked_number
from rtkin.mechanisms.planar.four_link import FourBar, SliderCrank

from . import checks, fitting
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION, Requirements
from .design import Designs
from .duty import Duty
from .dyads import SIZE_WEIGHT, exact_linkages
from .layout import Region
from .options import Options, Pivots, Start, Zones
from .planar_design import PlacedDesign, shortlist
from .refining import fitted_designs, mean_square
from .shapes import FOUR_BAR, SLIDER_CRANK, Shape
from .targets import MAX_TARGETS, Targets, exact_mask

MAX_EXACT_POSES = 5
"""A dyad has four unknowns, and each pose after the first adds one equation."""
ANGLE_TOLERANCE = math.radians(3)
"""The default for a fit. It is about 0.05 rad, which matches the default position tolerance of 5%."""
_DEFAULT_MAX_LENGTH = 10
"""The default bound on a fitted link, in extents of the positions. Without one, links can grow without limit."""


def four_bar_guidance(
    poses: ArrayLike,
    *,
    exact: Sequence[int] | None = None,
    tolerance: float | None = None,
    angle_tolerance: float | None = None,
    slider: bool | None = None,
    pivot_region: ArrayLike | None = None,
    full_turn: bool = False,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    max_length: float = math.inf,
    pivots: Pivots = None,
    keep_out: Zones = None,
    link_width: float = 0.0,
    duty: Duty | None = None,
    effort: float = 1.0,
    seed: int = 0,
    start: Start = None,
) -> Designs[PlacedDesign]:
    """Find four-bars or slider-cranks that carry a body through given poses, in order.

    Up to five poses are met exactly. Any remaining freedom is used for a good transmission angle and short links. More
    poses are fitted. Fewer poses are fitted too if `exact` or a tolerance is given, and either no exact design is valid
    or there is a `duty`. The extent is the largest distance between two of the positions.

    Args:
        poses: 2 to 200 rows of (x, y, angle in rad).
        exact: The indices, from 0, of up to five poses that a fit must meet exactly.
        tolerance: The largest allowed position error of a fit. The default is 5% of the extent.
        angle_tolerance: The largest allowed angle error of a fit, in rad. The default is 3°.
        slider: True for slider-cranks, or False for four-bars. By default, slider-cranks are also tried if there are
            five or more poses, or if no four-bar is valid. They are not tried if D has a region.
        pivot_region: One region for all fixed pivots.
        full_turn: Whether the crank must turn fully.
        min_transmission: The smallest allowed transmission angle, in rad.
        max_link_ratio: The largest allowed ratio of the longest length to the shortest link.
        max_length: The longest allowed link or coupler arm. For a fit, the default is 10 times the extent.
        pivots, keep_out, link_width, duty, effort, seed, start: See `help(rtkin.synthesis)`.

    Returns:
        Designs, best first. Each also has its `error`, `rms_error` and `angle_error`. Its `origin` and `angle` place
        the mechanism in the task's frame. `trace(q)` and `trace_angle(q)` give the body's pose at crank angles.

    Raises:
        InputError: An argument is invalid. A task without a solution raises nothing: see `Designs.failure`.
    """
    poses = checks.checked_rows("poses", poses, "x, y, angle", (2, MAX_TARGETS))
    places, turns = poses[:, :2] @ [1, 1j], np.exp(1j * poses[:, 2])
    centre = places.mean()
    size, extent = float(np.abs(places - centre).max()), float(np.abs(places - places[:, None]).max())
    if size <= 1e-12 * abs(centre):
        raise InputError("the poses all have one position; a single hinge at that position gives this motion")
    if (np.abs(places - places[:, None]) / size + np.abs(turns - turns[:, None]) < 1e-9).sum() > len(poses):
        raise InputError("two of the poses are the same; remove one")
    if angle_tolerance is not None and not 0 < checked_number("angle_tolerance", angle_tolerance) < math.pi:
        raise InputError(f"angle_tolerance is {angle_tolerance:g} rad; it must be above 0° and under 180°")

    options = Options.read(pivots, keep_out, link_width, duty, effort, seed, start)
    options.check("ABC" if slider else "ABCD", *[FourBar] * (not slider), *[SliderCrank] * (slider in (True, None)))
    shapes: list[Shape] = [SLIDER_CRANK] if slider else [FOUR_BAR]
    if slider is None and pivot_region is None and "D" not in options.layout.pivots:
        shapes.append(SLIDER_CRANK)
    if pivot_region is not None:
        shared = dict.fromkeys("AD", Region.read("pivot_region", pivot_region))
        options = replace(options, layout=replace(options.layout, pivots=shared | options.layout.pivots))

    mask = exact_mask(exact, len(poses), MAX_EXACT_POSES)
    requirements = Requirements(full_turn, min_transmission, max_link_ratio, checks.EXACT_TOLERANCE * size, max_length)
    precise = Targets(poses, centre, size, np.ones_like(mask), requirements, options, checks.EXACT_TOLERANCE)
    fitted = None
    if not mask.all() and (
        len(poses) > MAX_EXACT_POSES or any(v is not None for v in (exact, tolerance, angle_tolerance))
    ):
        longest = _DEFAULT_MAX_LENGTH * extent if max_length == math.inf else max_length
        loose = replace(
            requirements,
            tolerance=checks.FIT_TOLERANCE * extent if tolerance is None else tolerance,
            max_length=longest,
        )
        fitted = Targets(poses, centre, size, mask, loose, options, angle_tolerance or ANGLE_TOLERANCE)

    def cost(design: PlacedDesign) -> tuple[float, float]:
        error = max(mean_square(fitted, design), fitting.EXACT_FIT**2) if fitted else 0.0
        size_cost = SIZE_WEIGHT * checks.extreme_lengths(design.mechanism)[1] / size
        return error, math.cos(design.transmission_angle) ** 2 + size_cost

    designs: list[PlacedDesign] = []
    for shape in shapes:
        if len(poses) < MAX_EXACT_POSES and not all(design.defects for design in designs):
            break
        found = _exact_designs(precise, shape) if len(poses) <= MAX_EXACT_POSES else []
        if fitted and (duty or all(design.defects for design in found)):
            found += fitted_designs(fitted, shape, "least_squares", functools.partial(fitted.design, kind=PlacedDesign))
        fallback = shape is not shapes[0] and len(poses) != MAX_EXACT_POSES and designs
        designs += [design for design in found if not (fallback and design.defects)]
    ranked = options.ranked(
        designs, cost, "no two points of the body stay on circles; change a pose slightly, or remove one"
    )
    return ranked if len(poses) == MAX_EXACT_POSES and not fitted else shortlist(ranked)


def _exact_designs(task: Targets, shape: Shape) -> list[PlacedDesign]:
    with np.errstate(all="ignore"):
        return checks.build_valid(
            lambda found: task.design(found[0], found[1], PlacedDesign), exact_linkages(task, shape)
        )
