"""Dwell synthesis: find a coupler point, a dwell circle and a fixed pivot that make a six-bar's output dwell."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import checked_number
from rtkin.mechanisms.planar import scanning
from rtkin.mechanisms.planar.four_link import FourBar, FourLink
from rtkin.mechanisms.planar.linkage import CRANK
from rtkin.mechanisms.planar.six_bar import DwellSixBar

from . import checks, search
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION, Requirements
from .design import Defect, Designs
from .duty import Duty
from .options import Options, Pivots, Start, Zones
from .planar_design import PlanarDesign, shortlist
from .regions import DwellCircle, PivotRegions, checked_base, circumcentre, ray_bounds
from .skeleton import Skeleton, circle_intersection, dwell_skeleton

OutputKind = Literal["rocking", "turning"]
_SWING_TOLERANCE = 0.01
"""The allowed relative error of the swing. The search uses 200 samples of a turn, so it cannot meet a swing exactly."""
_OVERRUN = 0.02
"""The search prefers an output that leaves its tolerance band within this fraction of the dwell after either end.

The dwell is then not much longer than requested.
"""
_DWELL_SAMPLES = 21
"""Samples of the dwell during the search. The number is odd, so that one sample is at the middle."""


class Adjustment(NamedTuple):
    """What changes if the fixed pivot is moved around the dwell circle's centre, with the same links. All in rad."""

    directions: tuple[float, float]
    """The range of directions from that centre to the pivot. The output dwells at the direction minus π."""
    dwell: tuple[float, float]
    """The shortest and the longest dwell, measured at the design's pivot and at five more along the arc."""
    swing: tuple[float, float]
    """The smallest and the largest swing, at the same pivots."""


@dataclass(frozen=True, kw_only=True, eq=False)
class DwellDesign(PlanarDesign):
    """A dwell six-bar. Its `error` is the peak-to-peak motion of the output during the requested dwell, in rad."""

    regions: PivotRegions
    """Where the fixed pivot can be."""
    direction: float
    """The direction from the dwell circle's centre to the pivot, in rad."""
    tolerance: float
    """The requested width of the output's band during the dwell, in rad."""
    dwell: float
    """The measured crank angle during which the output stays within the tolerance, in rad."""
    swing: float
    """The output's range in rad. It is infinite for a turning output."""

    @property
    def circle(self) -> DwellCircle:
        """The circle that the coupler point follows during the dwell."""
        return self.regions.circle

    @property
    def skeleton(self) -> Skeleton:
        return dwell_skeleton(not isinstance(self.mechanism.base, FourBar))

    def with_pivot_at(self, direction: float) -> DwellSixBar:
        """The six-bar with the same links, and its pivot in this `direction` (rad) from the dwell circle's centre."""
        return self.regions.six_bar(direction, self.mechanism.output)

    @functools.cached_property
    def adjustment(self) -> Adjustment:
        """How far the pivot can be moved within `min_transmission`, and the effect on the dwell and the swing."""
        low, high = self.regions.directions_around(self.direction, self.mechanism.output)
        linkages = [self.mechanism, *map(self.with_pivot_at, np.linspace(low, high, 5) if high > low else ())]
        dwells = [float(np.ptp(linkage.dwell_interval(self.tolerance))) for linkage in linkages]
        swings = [linkage.output_range[1] - linkage.output_range[0] for linkage in linkages]
        return Adjustment((low, high), (min(dwells), max(dwells)), (min(swings), max(swings)))

    def figures(self) -> dict[str, float]:
        angles = {"dwell": self.dwell, "dwell_middle": sum(self.circle.dwell) / 2, "ripple": self.error}
        angles |= {"swing": self.swing, "pivot_direction": self.direction}
        for name, (low, high) in zip(("pivot_direction", "dwell", "swing"), self.adjustment, strict=True):
            angles |= {f"adjust_{name}_from": low, f"adjust_{name}_to": high}
        rocks = math.isfinite(self.swing)
        shown = {f"{name}_deg": math.degrees(angle) for name, angle in angles.items() if rocks or "swing" not in name}
        return {**super().figures(), **shown}


class _Task(NamedTuple):
    base: FourLink
    dwell: float
    swing: float
    """Infinite for a turning output, and NaN for a rocking one of any swing."""
    requirements: Requirements
    base_cosine: float
    """The cosine of the base's worst transmission angle. The six-bar's cannot be better."""
    options: Options


class _Candidates(NamedTuple):
    """Columns with one row for each candidate. Points are complex numbers."""

    point: np.ndarray
    centre: np.ndarray
    radius: np.ndarray
    distance: np.ndarray
    direction: np.ndarray
    side: np.ndarray
    cost: np.ndarray
    violation: np.ndarray


def dwell_six_bar(
    base: FourLink,
    dwell: float,
    tolerance: float,
    output: OutputKind = "rocking",
    *,
    swing: float | None = None,
    middle: float | None = None,
    on_axis: bool = False,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    pivots: Pivots = None,
    keep_out: Zones = None,
    link_width: float = 0.0,
    duty: Duty | None = None,
    effort: float = 1.0,
    seed: int = 0,
    start: Start = None,
) -> Designs[DwellDesign]:
    """Find six-bars whose output stands nearly still during a part of the crank's turn.

    Args:
        base: A `FourBar` or a `SliderCrank` whose crank turns fully. If it has no coupler `point`, one is searched for.
        dwell: The crank angle during which the output must dwell, in rad, up to 270°.
        tolerance: The allowed peak-to-peak motion of the output during the dwell, in rad.
        output: "rocking", or "turning". A turning output never reverses by more than `tolerance`.
        swing: The range of a rocking output in rad, which is met within 1%. By default it is at least 20 times
            `tolerance`, with that minimum limited to between 30° and 90°.
        middle: The crank angle at the middle of the dwell, in rad. By default it is searched for.
        on_axis: Whether the coupler point must be on the line through the hinges of the coupler or the rod.
        min_transmission: The smallest allowed transmission angle, in rad.
        max_link_ratio: The largest allowed ratio of the longest length to the shortest link.
        pivots, keep_out, link_width, duty, effort, seed, start: See `help(rtkin.synthesis)`.

    Returns:
        Designs, with the largest transmission angle first. Those whose dwell is over 10% too long come last. Each also
        has its measured `dwell` and `swing`, its `circle`, its `regions` and its `adjustment`.

    Raises:
        InputError: An argument is invalid. A task without a solution raises nothing: see `Designs.failure`.
    """
    if not 0 < checked_number("dwell", dwell) <= 1.5 * math.pi:
        raise InputError(f"dwell is {CRANK.show(dwell)}; it must be above 0°, and 270° at most")
    if output not in ("rocking", "turning"):
        raise InputError(f"output is {output!r:.60}; it must be 'rocking' or 'turning'")
    if swing is not None and output == "turning":
        raise InputError("a turning output has no swing; leave it out")
    requirements = Requirements(True, min_transmission, max_link_ratio, tolerance)
    if swing is not None and not tolerance < checked_number("swing", swing) < math.tau:
        raise InputError(f"swing is {CRANK.show(swing)}; it must be above the tolerance and under 360°")
    base_cosine = math.cos(checked_base(base).worst_transmission_angle())
    options = Options.read(pivots, keep_out, link_width, duty, effort, seed, start)
    options.check(base.joint_names + "MEF", DwellSixBar)
    if options.layout.has_point_or_line("BCME"):
        raise InputError("pivots: a dwell's moving pivots can have a region with an area, but not a point or a line")
    task = _Task(
        base, dwell, math.inf if output == "turning" else swing or math.nan, requirements, base_cosine, options
    )

    # A row is the coupler point in units of the floating link, the dwell's middle, the spread of the three points
    # that define the circle, the pivot's direction, and its position within the allowed interval in that direction.
    low, high = np.array([-1.5, -1.5, 0, 0.8, -math.pi, -3]), np.array([2.5, 1.5, math.tau, 1, math.pi, 3])
    if base.point:
        low[:2] = high[:2] = np.divide(base.point, _floating_length(base))
    elif on_axis:
        low[1] = high[1] = 0
    if middle is not None:
        low[2] = high[2] = checked_number("middle", middle)
    return options.in_each_placement(
        base.ground if isinstance(base, FourBar) else None,
        lambda placed: _designs(task._replace(options=placed), low, high),
    )


def _designs(task: _Task, low: np.ndarray, high: np.ndarray) -> Designs[DwellDesign]:
    settings, found = task.options.search, np.empty((0, len(low)))
    tried = np.vstack([settings.random_rows(low, high, 20_000), _rows_near_start(task, low, high)])
    for requirements, options in itertools.product(task.requirements.search_stages(), task.options.stages()):
        stage = task._replace(requirements=requirements, options=options)
        coarse, fine = (functools.partial(_score, stage, motion_samples) for motion_samples in (48, 200))
        rows = settings.optima(coarse, np.vstack([found, tried]), high - low, 12, 150)[:6]
        found = np.vstack([found, settings.evolve(fine, rows, 0.002 * (high - low), 60)])
    designs = checks.build_valid(
        lambda row: task.options.checked(_design(task, row), _floating_length(task.base)), found
    )
    return shortlist(
        task.options.ranked(designs, _cost, "no pivot lets the crank turn fully; try another base or point")
    )


def _rows_near_start(task: _Task, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Rows with the coupler point, the dwell and the pivot's direction of the user's six-bar."""
    if not task.options.start:
        return np.empty((0, len(low)))
    own, rows = task.options.start.mechanism, search.Search().random_rows(low, high, 1000)
    middle = sum(own.dwell or own.dwell_interval(task.requirements.tolerance)) / 2
    elbow, pivot = own.joint_positions(middle)[-2:] @ [1, 1j]
    rows[:, [0, 1, 2, 4]] = *np.divide(own.base.point, _floating_length(own.base)), middle, np.angle(pivot - elbow)
    return np.where(low == high, low, rows)


class _SixBars(NamedTuple):
    """A batch of six-bars, with the interface of `skeleton.Candidates`."""

    task: _Task
    found: _Candidates
    q: np.ndarray

    @property
    def skeleton(self) -> Skeleton:
        return dwell_skeleton(not isinstance(self.task.base, FourBar))

    def hinges(self, q: np.ndarray) -> np.ndarray:
        found, options = self.found, self.task.options
        joints = self.task.base.joint_positions(q).view(complex)[..., 0]
        m = joints[..., 1] + found.point / _floating_length(self.task.base) * (joints[..., 2] - joints[..., 1])
        pivot = found.centre + found.distance * np.exp(1j * found.direction)
        elbow = circle_intersection(m, pivot, found.radius, found.distance, found.side)
        points = np.concatenate([joints, np.stack(np.broadcast_arrays(m, elbow, pivot), axis=-1)], axis=-1)
        return options.origin + options.turn * points


def _score(task: _Task, motion_samples: int, rows: np.ndarray) -> np.ndarray:
    """The cost plus penalties for violated bounds. Penalties let the search pass through infeasible rows."""
    found, options = _evaluate(task, rows, motion_samples), task.options
    six_bars, cost = _SixBars(task, found, rows[:, 2:3] - task.dwell / 2), found.cost
    violation = found.violation + 3 * search.total_violation(options.slack(six_bars, True, _floating_length(task.base)))
    if options.duty:
        cost = 0.1 * np.log(options.duty.terms(six_bars, True).max(axis=1) + 1e-30)
    return cost + 3 * violation


def _cost(design: DwellDesign) -> tuple[float, ...]:
    """The sort key. A dwell that is over 10% longer than requested comes after the others."""
    overrun = design.dwell / (design.circle.dwell[1] - design.circle.dwell[0])
    return max(overrun, 1.1), -round(design.transmission_angle, 6), design.link_ratio


def _floating_length(base: FourLink) -> float:
    return base.coupler if isinstance(base, FourBar) else base.rod  # type: ignore[attr-defined]


def _evaluate(task: _Task, rows: np.ndarray, motion_samples: int) -> _Candidates:
    """Evaluate rows on samples of one turn: first those of the dwell, and then `motion_samples` samples of the rest."""
    x, y, middle, spread, direction, place = rows.T[..., None]
    half, share = task.dwell / 2, x + 1j * y
    beyond = np.linspace(half + _OVERRUN * task.dwell, math.tau - half - _OVERRUN * task.dwell, motion_samples)
    offsets = np.concatenate([np.linspace(-half, half, _DWELL_SAMPLES), beyond, [math.tau - half]])
    angles = np.hstack([middle + half * spread * [-1, 0, 1], middle + offsets])
    joints = task.base.joint_positions(angles).view(complex)[..., 0]
    curve = joints[..., 1] + share * (joints[..., 2] - joints[..., 1])
    centre = circumcentre(curve[:, :1], curve[:, 1:2], curve[:, 2:3])
    radius, m = np.abs(curve[:, 1:2] - centre), (curve[:, 3:] - centre) * np.exp(-1j * direction)

    base_links = [length for name, length in task.base.parameters.items() if name in ("ground", "crank", "rocker")]
    floating, ratio = _floating_length(task.base), task.requirements.max_link_ratio
    least, most = ray_bounds(m, radius, 1.0)
    least = np.maximum(least.max(axis=1, keepdims=True), 0.1 * task.base.crank)
    most = np.clip(most.min(axis=1, keepdims=True), 0.1 * least, np.maximum(ratio * task.base.crank, least))
    distance = least * (most / least) ** (1 / (1 + np.exp(-place)))

    if region := task.options.layout.pivots.get("F"):
        origin, turn = task.options.origin, task.options.turn
        pivot = region.nearest(origin + turn * (centre + distance * np.exp(1j * direction)), 1e-3)
        arm = (pivot - origin) / turn - centre
        distance, direction, m = np.abs(arm), np.angle(arm), (curve[:, 3:] - centre) / np.sign(arm)

    span, side = distance - m, -np.sign(m.imag[:, _DWELL_SAMPLES // 2, None])
    cosine = np.abs(radius**2 + distance**2 - np.abs(span) ** 2).max(axis=1, keepdims=True) / (2 * radius * distance)
    output = _outputs(span, radius, distance, side)
    links = np.hstack([radius, distance, np.broadcast_to([floating, *base_links], (len(rows), len(base_links) + 1))])
    longest = np.hstack([links, floating * np.abs(share), floating * np.abs(share - 1)]).max(axis=1)
    violation = np.log(np.maximum(1.001 * longest / links.min(axis=1) / ratio, 1))
    violation += _motion_violation(task, output) + np.where(cosine < 1, 0, np.tanh(cosine - 1) + 0.3)[:, 0]
    cosine = np.minimum(cosine[:, 0], 1)
    violation += np.maximum(1.001 * task.requirements.min_transmission - np.arccos(cosine), 0)
    cost = 0.8 * np.maximum(cosine, task.base_cosine) + 0.2 * cosine + 0.002 * longest / task.base.crank
    return _Candidates(floating * share, centre, radius, distance, direction, side, cost, violation)


def _outputs(span: np.ndarray, radius: np.ndarray, distance: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The unwrapped output angle plus a constant, from the vectors `span` from the coupler point to the pivot."""
    length = np.abs(span)
    corner = np.arccos(np.clip((radius**2 - distance**2 - length**2) / (2 * distance * length), -1, 1))
    bearing = np.angle(span[:, 1:] * span[:, :-1].conj()).cumsum(axis=1)
    return np.hstack([0 * radius, bearing]) + side * corner


def _largest_reversal(output: np.ndarray) -> np.ndarray:
    """The largest reverse motion of a turning output, from samples of one turn."""
    onward = output * np.sign(output[..., -1:] - output[..., :1])
    onward = np.concatenate([onward, onward + math.tau], axis=-1)
    return (np.maximum.accumulate(onward, axis=-1) - onward).max(axis=-1)


def _motion_violation(task: _Task, output: np.ndarray) -> np.ndarray:
    aim = 0.97 * task.requirements.tolerance
    in_dwell = output[:, :_DWELL_SAMPLES]
    violation = np.maximum(np.log(np.ptp(in_dwell, axis=1) / aim), 0) / 3
    for beyond in (output[:, _DWELL_SAMPLES], output[:, -2] - output[:, -1] + output[:, 0]):
        violation += 0.1 * np.maximum(
            1 - np.ptp(np.column_stack([in_dwell, beyond]), axis=1) / task.requirements.tolerance, 0
        )
    turning = np.abs(output[:, -1] - output[:, 0]) > math.pi
    if math.isinf(task.swing):
        return violation + np.where(turning, np.log(np.maximum(_largest_reversal(output) / aim, 1)) / 3, 5)
    swing = np.ptp(output, axis=1)
    deviation = (
        np.maximum(np.log(_min_swing(task) / swing), 0) if math.isnan(task.swing) else np.log(swing / task.swing)
    )
    return violation + 5 * turning + np.maximum(np.abs(deviation) - 0.001, 0)


def _min_swing(task: _Task) -> float:
    """The minimum swing if none is given. Without it, an output that hardly moves would meet any dwell."""
    return min(max(math.radians(30), 20 * task.requirements.tolerance), math.pi / 2)


def _design(task: _Task, row: np.ndarray) -> DwellDesign:
    point, centre, radius, distance, direction, *_ = (column.item() for column in _evaluate(task, row[None], 200))
    middle, direction = row[2] % math.tau, math.remainder(direction, math.tau)
    circle = DwellCircle((centre.real, centre.imag), radius, (middle - task.dwell / 2, middle + task.dwell / 2))
    base = task.base.replace(point=task.base.point or (point.real, point.imag))
    regions = PivotRegions(base, circle, task.requirements.min_transmission)
    linkage = regions.six_bar(direction, distance)
    transmission, (low, high) = linkage.worst_transmission_angle(), linkage.output_range
    ripple = float(np.ptp(linkage.forward(np.linspace(*circle.dwell, 2001))))
    dwell = float(np.ptp(linkage.dwell_interval(task.requirements.tolerance)))
    return DwellDesign(
        mechanism=linkage,
        drive_positions=np.array(circle.dwell),
        drive_range=linkage.input_range,
        transmission_angle=transmission,
        link_ratio=checks.link_ratio(linkage),
        defects=(*_defects(task, linkage, ripple, dwell), *task.requirements.defects(linkage, transmission)),
        error=ripple,
        regions=regions,
        direction=direction,
        tolerance=task.requirements.tolerance,
        dwell=dwell,
        swing=high - low,
        **task.options.placement,
    )


def _defects(task: _Task, linkage: DwellSixBar, ripple: float, dwell: float) -> Iterator[Defect]:
    tolerance, swing = task.requirements.tolerance, linkage.output_range[1] - linkage.output_range[0]
    if ripple > tolerance:
        message = f"the output moves {CRANK.show(ripple)} in the dwell, and stays within {CRANK.show(tolerance)}"
        yield Defect("dwell", f"{message} for only {CRANK.show(dwell)} of crank rotation", 1 - tolerance / ripple)
    if math.isinf(swing) != math.isinf(task.swing):
        yield Defect(
            "output",
            f"the output {'turns instead of rocking' if math.isinf(swing) else 'rocks instead of turning'}",
            10,
        )
    elif math.isinf(swing):
        if (back := float(_largest_reversal(linkage.forward(scanning.grid(0, math.tau))))) > tolerance:
            message = f"the output reverses by {CRANK.show(back)}, and {CRANK.show(tolerance)} is allowed"
            yield Defect("output", message, 1 - tolerance / back)
    elif math.isnan(task.swing) and swing < (1 - _SWING_TOLERANCE) * (least := _min_swing(task)):
        message = (
            f"the output swings only {CRANK.show(swing)}, and {CRANK.show(least)} is the minimum if swing is not given"
        )
        yield Defect("output", message, 1 - swing / least)
    elif abs(swing - task.swing) > _SWING_TOLERANCE * task.swing:
        message = f"the output swings {CRANK.show(swing)}, and {CRANK.show(task.swing)} is required"
        yield Defect("output", message, 1 - min(swing / task.swing, task.swing / swing))
