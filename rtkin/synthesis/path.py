"""Path generation: four-bars whose coupler point passes near given points, in their order."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array
from rtkin.mechanisms.planar.four_link import FourBar

from . import checks, fitting
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION, Requirements
from .design import Designs
from .duty import Duty
from .options import Options, Pivots, Start, Zones
from .planar_design import PlacedDesign, shortlist
from .refining import fitted_designs
from .shapes import FOUR_BAR, shape_of
from .skeleton import Loops
from .targets import MAX_TARGETS, Targets, exact_mask

_DEFAULT_MAX_LENGTH = 4
"""The default bound on a link's length, in extents of the path. Without one, links can grow without limit."""


@dataclass(frozen=True, kw_only=True, eq=False)
class PathDesign(PlacedDesign):
    """A four-bar whose coupler point follows a path."""

    _task: Targets = field(repr=False)

    def cognates(self) -> list["PathDesign"]:
        """The two other four-bars that trace the same coupler curve (Roberts), each with its defects in this task.

        Each is driven from the pivot that suits the task better. A coupler point on a hinge has no cognates. Only one
        cognate keeps a prescribed timing, so with a timing only that one is returned.
        """
        _, lengths, unit = shape_of(self.mechanism)
        ground, point = cmath.rect(unit, self.angle), np.array([[complex(*self.mechanism.point) / unit]])
        b, c, d = self.hinges(self.drive_positions[0])[1:4] if self.moves else (np.nan,) * 3
        steps = np.linspace(self.drive_positions[:-1], self.drive_positions[1:], 32, endpoint=False).T
        q = np.append(steps, self.drive_positions[-1])[None]  # small steps, so that the angles unwrap correctly
        side = np.sign(((c - b) * np.conj(d - b)).imag)
        with np.errstate(all="ignore"):
            loops = fitting.cognates(Loops(FOUR_BAR, lengths[None], side, q, complex(*self.origin), ground, point))
            pairs = [loops[1:3], loops[3:]] if self._task.timing is None else [loops[4:]]
            found = [
                checks.build_valid(lambda loop: _design(self._task, loop._replace(q=loop.q[:, ::32])), p) for p in pairs
            ]
        return [Designs(pair)[0] for pair in found if pair]


def _design(task: Targets, loop: Loops) -> PathDesign:
    return task.design(loop, 0.0, PathDesign, _task=task)


def four_bar_path(
    points: ArrayLike,
    *,
    timing: ArrayLike | None = None,
    closed: bool = False,
    tolerance: float | None = None,
    exact: Sequence[int] | None = None,
    criterion: Literal["least_squares", "minimax"] = "least_squares",
    full_turn: bool = False,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    max_length: float | None = None,
    pivots: Pivots = None,
    keep_out: Zones = None,
    link_width: float = 0.0,
    duty: Duty | None = None,
    effort: float = 1.0,
    seed: int = 0,
    start: Start = None,
) -> Designs[PathDesign]:
    """Find four-bars whose coupler point passes near given points, in order.

    The extent of the path is the largest distance between two of its points.

    Args:
        points: 4 to 200 rows of (x, y).
        timing: The crank's angle at each point, in rad. Only the differences count. By default the angles are free.
        closed: Whether the path is a closed curve, which takes one full turn.
        tolerance: The largest allowed distance from a point. The default is 5% of the extent.
        exact: The indices, from 0, of points that must be met exactly: up to 9, or up to 5 with a `timing`.
        criterion: What is minimised: "least_squares", or "minimax" for the largest distance.
        full_turn: Whether the crank must turn fully.
        min_transmission: The smallest allowed transmission angle, in rad.
        max_link_ratio: The largest allowed ratio of the longest length to the shortest link.
        max_length: The longest allowed link or coupler arm. The default is 4 times the extent.
        pivots, keep_out, link_width, duty, effort, seed, start: See `help(rtkin.synthesis)`.

    Returns:
        Designs, with the smallest error first. Each also has its `error`, `rms_error` and `cognates()`. Its `origin`
        and `angle` place the mechanism in the task's frame. `trace(q)` gives the coupler point at crank angles.

    Raises:
        InputError: An argument is invalid. A task without a solution raises nothing: see `Designs.failure`.
    """
    points = checks.checked_rows("points", points, "x, y", (4, MAX_TARGETS))
    places, mask = points @ [1, 1j], exact_mask(exact, len(points), 9 if timing is None else 5)
    centre, size = places.mean(), float(np.abs(places - places[:, None]).max())
    if (repeats := np.abs(np.diff(places)) <= 1e-12 * size).any():
        raise InputError(f"points[{repeats.argmax() + 1}] repeats the point before it; remove it")
    if timing is not None:
        timing = as_array(timing, "timing", ())
        steps = np.diff(timing) if timing.shape == places.shape else np.zeros(1)
        if not (((steps > 0).all() or (steps < 0).all()) and np.ptp(timing) <= math.tau + 1e-9):
            raise InputError(f"timing must be {len(points)} crank angles that all rise or all fall, within one turn")
    elif closed and abs(places[0] - places[-1]) <= 1e-9 * size:
        points, mask = points[:-1], np.append(mask[0] | mask[-1], mask[1:-1])
    checks.check_criterion(criterion)
    tolerance = checks.FIT_TOLERANCE * size if tolerance is None else tolerance
    longest = _DEFAULT_MAX_LENGTH * size if max_length is None else max_length
    requirements = Requirements(full_turn or closed, min_transmission, max_link_ratio, tolerance, longest)
    options = Options.read(pivots, keep_out, link_width, duty, effort, seed, start).check("ABCD", FourBar)
    task = Targets(points, centre, size, mask, requirements, options, timing=timing, closed=bool(closed))

    def cost(design: PathDesign) -> tuple[float, float]:
        error = (design.error if criterion == "minimax" else design.rms_error) / size
        return float(f"{max(error, fitting.EXACT_FIT):.6e}"), -design.transmission_angle  # cognates have equal errors

    designs = fitted_designs(task, FOUR_BAR, criterion, lambda loop, _: _design(task, loop))
    return shortlist(options.ranked(designs, cost, "no four-bar within the bounds assembles along the path"))
