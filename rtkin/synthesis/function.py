"""Function generation: a four-bar or a slider-crank whose output has given values at given crank angles.

The problem is that of Gebel and Chigrinova (2020). The loop closure equation is linear in three coefficients. Two
positions therefore give a family of exact linkages, and three give one. For more positions, the lengths are fitted to
minimise the output's error (the structural error).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import checked_length, checked_number, checked_pair
from rtkin.mechanisms.planar.four_link import FourBar, FourLink, SliderCrank
from rtkin.mechanisms.planar.linkage import CRANK

from . import checks
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION, Requirements
from .design import Defect, Designs
from .duty import Duty
from .function_solvers import Task, exact_candidates, fitted_candidates
from .options import Options, Pivots, Start, Zones
from .planar_design import PlanarDesign, shortlist
from .shapes import FOUR_BAR, SLIDER_CRANK, wrapped

MAX_POSITIONS = 2001
"""A limit on the input's size, which bounds the time of a fit."""
SAMPLES = 501
"""The number of crank angles at which a function is fitted and checked. They are under 1° apart, even over a turn."""
Criterion = Literal["least_squares", "minimax"]
Pairs = ArrayLike | Callable[[float], float]


@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionDesign(PlanarDesign):
    """A function generator. `mechanism.forward(crank + crank_offset)` is `output + output_offset`, within `error`."""

    targets: np.ndarray
    """The required output at each of `drive_positions`, including the offset."""
    rms_error: float
    """The RMS error of the output: an angle in rad, or a length."""
    crank_offset: float
    """The constant that is added to the given crank angles, in rad."""
    output_offset: float
    """The constant that is added to the given outputs: an angle in rad, or a length."""

    def figures(self) -> dict[str, float]:
        [output] = self.mechanism.outputs
        name, unit, factor = output.name, output.units.position.shown, output.units.factor
        figures = {**super().figures(), f"error_{unit}": factor * self.error, f"rms_{unit}": factor * self.rms_error}
        if self.crank_offset or self.output_offset:
            figures["crank_offset_deg"] = math.degrees(self.crank_offset)
            figures[f"{name}_offset_{unit}"] = factor * self.output_offset
        return figures


def four_bar_function(
    pairs: Pairs,
    ground: float | None = None,
    *,
    interval: tuple[float, float] | None = None,
    crank: float | None = None,
    coupler: float | None = None,
    rocker: float | None = None,
    free_offsets: bool = False,
    criterion: Criterion = "least_squares",
    tolerance: float | None = None,
    full_turn: bool | None = None,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    pivots: Pivots = None,
    keep_out: Zones = None,
    link_width: float = 0.0,
    duty: Duty | None = None,
    effort: float = 1.0,
    seed: int = 0,
    start: Start = None,
) -> Designs[FunctionDesign]:
    """Find four-bars whose rocker has given angles at given crank angles.

    Two or three positions are met exactly. More positions are fitted.

    Args:
        pairs: 2 to 2001 rows of (crank angle, rocker angle) in rad, or a function from the first to the second.
        ground: The ground's length. By default it is the distance AD if both are fixed points, and otherwise 1.
        interval: The first and the last crank angle in rad, if `pairs` is a function.
        crank, coupler, rocker: Lengths to keep fixed.
        free_offsets: Whether a constant may be added to all crank angles, and another to all rocker angles.
        criterion: What a fit minimises: "least_squares", or "minimax" for the largest error.
        tolerance: The largest allowed error, in rad. For a fit, the default is 5% of the output's range.
        full_turn: Whether the crank must turn fully. By default, this is required only for two positions.
        min_transmission: The smallest allowed transmission angle, in rad.
        max_link_ratio: The largest allowed ratio of the longest length to the shortest link.
        pivots, keep_out, link_width, duty, effort, seed, start: See `help(rtkin.synthesis)`.

    Returns:
        Designs, ranked by their error and then by their transmission angle. Each also has its `error`, `rms_error`,
        `crank_offset` and `output_offset`, in rad.

    Raises:
        InputError: An argument is invalid. A task without a solution raises nothing: see `Designs.failure`.
    """
    q, output = _positions(pairs, interval, "crank, rocker")
    options = Options.read(pivots, keep_out, link_width, duty, effort, seed, start).check("ABCD", FourBar)
    scale = checked_length("ground", (options.layout.ground_length() or 1.0) if ground is None else ground)
    given = enumerate([crank, coupler, rocker])
    fixed = {i: checked_length(FOUR_BAR.names[i], length) / scale for i, length in given if length is not None}
    spread = min(np.ptp(output), np.ptp(np.unwrap(output[np.argsort(q)])))
    requirements = _requirements(len(q), max(spread, 0.01), full_turn, min_transmission, max_link_ratio, tolerance)
    task = Task(FOUR_BAR, q, output, fixed, free_offsets, requirements, scale, options)
    return _placed_designs(task, criterion, approximate=tolerance is not None)


def slider_crank_function(
    pairs: Pairs,
    *,
    interval: tuple[float, float] | None = None,
    crank: float | None = None,
    rod: float | None = None,
    offset: float | None = None,
    free_offsets: bool = False,
    criterion: Criterion = "least_squares",
    tolerance: float | None = None,
    full_turn: bool | None = None,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    pivots: Pivots = None,
    keep_out: Zones = None,
    link_width: float = 0.0,
    duty: Duty | None = None,
    effort: float = 1.0,
    seed: int = 0,
    start: Start = None,
) -> Designs[FunctionDesign]:
    """Find slider-cranks whose slider has given positions at given crank angles.

    Args:
        pairs: 2 to 2001 rows of (crank angle in rad, slider position), or a function from the first to the second.
        interval: The first and the last crank angle in rad, if `pairs` is a function.
        crank, rod, offset: Lengths to keep fixed.
        free_offsets: Whether a constant may be added to all crank angles, and another to all slider positions.
        criterion: What a fit minimises: "least_squares", or "minimax" for the largest error.
        tolerance: The largest allowed error, as a length. For a fit, the default is 5% of the output's range.
        full_turn: Whether the crank must turn fully. By default, this is required only for two positions.
        min_transmission: The smallest allowed transmission angle, in rad.
        max_link_ratio: The largest allowed ratio of the longest length to the shortest link.
        pivots, keep_out, link_width, duty, effort, seed, start: See `help(rtkin.synthesis)`.

    Returns:
        Designs, as for `four_bar_function`. Their errors and their `output_offset` are lengths.

    Raises:
        InputError: An argument is invalid. A task without a solution raises nothing: see `Designs.failure`.
    """
    q, output = _positions(pairs, interval, "crank, slider")
    options = Options.read(pivots, keep_out, link_width, duty, effort, seed, start).check("ABC", SliderCrank)
    scale = float(np.ptp(output) or np.abs(output).max() or 1.0)
    given = enumerate([crank, rod])
    fixed = {i: checked_length(SLIDER_CRANK.names[i], length) / scale for i, length in given if length is not None}
    if offset is not None:
        fixed[2] = checked_number("offset", offset) / scale
    requirements = _requirements(len(q), scale, full_turn, min_transmission, max_link_ratio, tolerance)
    task = Task(SLIDER_CRANK, q, output / scale, fixed, free_offsets, requirements, scale, options)
    return _placed_designs(task, criterion, approximate=tolerance is not None)


def _positions(wanted: Any, interval: Any, columns: str) -> tuple[np.ndarray, np.ndarray]:
    if callable(wanted) != (interval is not None):
        raise InputError("give either pairs, or a function together with an interval")
    if callable(wanted):
        start, end = checked_pair("interval", interval)
        if not 0 < abs(end - start) <= math.tau + 1e-9:
            raise InputError(f"the interval spans {CRANK.show(abs(end - start))}; it must be above 0°, up to 360°")
        wanted = [(q, wanted(q)) for q in np.linspace(start, end, SAMPLES).tolist()]
    q, output = checks.checked_rows("pairs", wanted, columns, (2, MAX_POSITIONS)).T
    if np.abs(q).max() > 2 * math.tau:
        raise InputError(f"a crank angle is {CRANK.show(np.abs(q).max())}, over two turns; angles are in radians")
    if len(q) <= 3 and (np.abs(wrapped(q - np.roll(q, 1))) < 1e-9).any():
        raise InputError("two pairs have the same crank angle; give each position a different crank angle")
    return q, output


def _requirements(
    count: int, size: float, full_turn: bool | None, transmission: float, ratio: float, tolerance: float | None
) -> Requirements:
    default = size * (checks.EXACT_TOLERANCE if count <= 3 else checks.FIT_TOLERANCE)
    turns = count == 2 if full_turn is None else full_turn
    return Requirements(turns, transmission, ratio, default if tolerance is None else tolerance)


def _placed_designs(task: Task, criterion: str, approximate: bool) -> Designs[FunctionDesign]:
    checks.check_criterion(criterion)
    return task.options.in_each_placement(
        task.scale if task.shape.angular else None,
        lambda options: _designs(task._replace(options=options), criterion == "minimax", approximate),
    )


def _designs(task: Task, minimax: bool, approximate: bool) -> Designs[FunctionDesign]:
    def build_valid(candidates: Iterable[np.ndarray]) -> list[FunctionDesign]:
        return checks.build_valid(
            lambda candidate: task.options.checked(_design(task, candidate), task.scale), candidates
        )

    def cost(found: FunctionDesign) -> tuple[float, float]:
        error = (found.error if minimax else found.rms_error) / (1 if task.shape.angular else task.scale)
        return max(error, 1e-9), -found.transmission_angle

    designs = []
    for requirements in task.requirements.search_stages():
        bounded = task._replace(requirements=requirements)
        exact = build_valid(exact_candidates(bounded))
        if not task.is_exact or (approximate and (task.options.duty or all(found.defects for found in exact))):
            designs += build_valid(fitted_candidates(bounded, minimax))
        designs += exact
    return shortlist(task.options.ranked(designs, cost, "no linkage with finite links reaches these positions exactly"))


def _design(task: Task, candidate: np.ndarray) -> FunctionDesign:
    shape, scale = task.shape, task.scale
    lengths, (crank_offset, output_offset) = candidate[:3].copy(), candidate[3:5]
    reversed_links = [i for i in ((0, 2) if shape.angular else (0,)) if lengths[i] < 0]
    lengths[reversed_links] *= -1
    crank_offset = float(wrapped(crank_offset + math.pi * (0 in reversed_links)))
    if shape.angular:
        output_offset = float(wrapped(output_offset + math.pi * (2 in reversed_links)))
    unit = 1.0 if shape.angular else scale
    targets = (task.output + output_offset) * unit

    def deviation(linkage: FourLink, q: np.ndarray) -> np.ndarray:
        error = linkage.forward(q, errors="nan") - targets
        return np.abs(wrapped(error) if shape.angular else error)

    linkage = shape.build(lengths, scale)
    deviations, fields = checks.run(
        linkage, task.q + crank_offset, deviation, task.requirements, linkage.outputs[0], ordered=False
    )
    if reversed_links and not task.free_offsets:
        links = " and the ".join(shape.names[i] for i in reversed_links)
        message = f"the positions are met only with the {links} turned by 180°, which free_offsets would allow"
        fields["defects"] += (Defect("assembly", message, 5),)
    rms = float(np.nan_to_num(np.sqrt(np.mean(deviations**2)), nan=np.inf))
    fields |= {"crank_offset": crank_offset, "output_offset": float(output_offset * unit)}
    return FunctionDesign(**fields, **task.options.placement, targets=targets, rms_error=rms)
