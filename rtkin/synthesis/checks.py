"""The requirements of a planar task, and the check of a design against them."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array, checked_length, checked_number
from rtkin.mechanisms.planar.four_link import FourBar, FourLink
from rtkin.mechanisms.planar.linkage import CRANK, PlanarLinkage
from rtkin.mechanisms.planar.six_bar import DwellSixBar
from rtkin.mechanisms.results import Coordinate

from .design import Defect, DesignT

MIN_TRANSMISSION = math.radians(15)
"""The default bound. It is low, so that it rejects only linkages near a dead point. Ranking prefers larger angles."""
MAX_LINK_RATIO = 10.0
"""The default bound. Without one, the best transmission angle often needs a crank of almost no length."""
EXACT_TOLERANCE = 1e-7
"""The largest error at which a position counts as exact, relative to the task's size.

The solvers' errors are smaller.
"""
FIT_TOLERANCE = 0.05
"""The default tolerance of a fit, relative to the task's size. It is wide, so that it rejects only clearly bad fits."""
LENGTH = Coordinate("length", "m")
_MOTION_SEVERITY = 10.0
"""The severity of a defect that prevents the motion. It ranks a design below those that only exceed bounds."""
_MARGIN = 1e-7
"""Searches stay this far inside a bound, so that rounding cannot put a design outside it."""

Goal = Literal["least_squares", "minimax", "torque"]
DeviationFunction = Callable[[FourLink, np.ndarray], np.ndarray]
"""Gives a linkage's error at each prescribed position, from the crank angles.

It is NaN where assembly is impossible.
"""


@dataclass(frozen=True)
class Requirements:
    """The bounds that a design must meet. A `slack` is a value that is negative where its bound is violated."""

    full_turn: bool
    min_transmission: float
    max_link_ratio: float
    tolerance: float
    max_length: float = math.inf

    def __post_init__(self) -> None:
        if not 0 <= checked_number("min_transmission", self.min_transmission) < math.pi / 2:
            raise InputError(
                f"min_transmission is {CRANK.show(self.min_transmission)}; it must be from 0° to under 90°"
            )
        if not 1 < checked_number("max_link_ratio", self.max_link_ratio) <= 1000:
            raise InputError(f"max_link_ratio is {self.max_link_ratio}; it must be above 1, and 1000 at most")
        if not checked_number("tolerance", self.tolerance) > 0:
            raise InputError(f"tolerance is {self.tolerance}; it must be positive")
        if self.max_length != math.inf:
            checked_length("max_length", self.max_length)

    def search_stages(self) -> list["Requirements"]:
        """The requirements to search with, in order.

        If these bounds are looser than the defaults, the defaults are searched first. Looser bounds then cannot give a
        worse result.
        """
        transmission, ratio = max(self.min_transmission, MIN_TRANSMISSION), min(self.max_link_ratio, MAX_LINK_RATIO)
        return list(dict.fromkeys([replace(self, min_transmission=transmission, max_link_ratio=ratio), self]))

    def ratio_slack(self, ratios: np.ndarray) -> np.ndarray:
        return 1 - _MARGIN - ratios / self.max_link_ratio

    def transmission_slack(self, cosines: np.ndarray) -> np.ndarray:
        return math.cos(self.min_transmission) - _MARGIN + np.concatenate([cosines, -cosines], axis=-1)

    def defects(self, linkage: PlanarLinkage, transmission: float) -> Iterator[Defect]:
        if self.full_turn and not linkage.full_turn:
            low, high = map(CRANK.show, linkage.input_range)
            yield Defect("rotation", f"the crank turns only from {low} to {high}, and a full turn is required", 3)
            transmission = math.inf
        yield from self.bound_defects(transmission, *extreme_lengths(linkage))

    def bound_defects(self, transmission: float, shortest: float, longest: float) -> Iterator[Defect]:
        if transmission < self.min_transmission:
            found, needed = math.degrees(transmission), math.degrees(self.min_transmission)
            message = f"the worst transmission angle is {found:.2f}°, and {needed:g}° is required"
            yield Defect("transmission", message, 1 - found / needed)
        if (ratio := longest / shortest) > self.max_link_ratio * (1 + 1e-12):
            message = f"the link ratio is {ratio:.4g}, and {self.max_link_ratio:g} is allowed"
            yield Defect("link_ratio", message, 1 - self.max_link_ratio / ratio)
        if longest > self.max_length:
            message = f"the longest link is {LENGTH.show(longest)}, and {LENGTH.show(self.max_length)} is allowed"
            yield Defect("size", message, 1 - self.max_length / longest)


def checked_rows(name: str, value: Any, columns: str, counts: tuple[int, int]) -> np.ndarray:
    """Return `value` as a table of finite numbers, with the comma-separated `columns` and `counts` rows (min, max)."""
    rows = as_array(value, name, ())
    if rows.ndim != 2 or rows.shape[1] != len(columns.split(",")) or not counts[0] <= len(rows) <= counts[1]:
        raise InputError(f"{name} has the shape {rows.shape}; give {counts[0]} to {counts[1]} rows of ({columns})")
    if not (np.abs(rows) < 1e9).all():
        raise InputError(f"{name}[{np.argmin((np.abs(rows) < 1e9).all(axis=1))}] is not finite, or far too large")
    return rows


def check_criterion(criterion: str) -> None:
    if criterion not in ("least_squares", "minimax"):
        raise InputError(f"criterion is {criterion!r:.60}; it must be 'least_squares' or 'minimax'")


def link_ratio(linkage: PlanarLinkage) -> float:
    shortest, longest = extreme_lengths(linkage)
    return longest / shortest


def extreme_lengths(linkage: Any) -> tuple[float, float]:
    """The shortest link and the longest length. An offset or a coupler point's arm counts only for the longest."""
    base: Any = linkage.base if isinstance(linkage, DwellSixBar) else linkage
    if isinstance(base, FourBar):
        links, arms = [base.crank, base.coupler, base.rocker, base.ground], []
    else:
        links, arms = [base.crank, base.rod], [abs(base.offset)]
    if base.point:
        arms += [math.hypot(*base.point), math.dist(base.point, (links[1], 0))]
    if base is not linkage:
        links += [linkage.connector, linkage.output]
    return min(links), max(links + arms)


class Run(NamedTuple):
    deviations: np.ndarray
    fields: dict[str, Any]
    """Keyword arguments for a `Design`."""


def run(
    linkage: FourLink,
    q: np.ndarray,
    deviation: DeviationFunction,
    requirements: Requirements,
    unit: Coordinate,
    *,
    ordered: bool,
) -> Run:
    """Move a linkage to the prescribed positions, and find its defects. It uses the assembly that reaches more of them.

    With `ordered`, the crank must reach them in sequence, without reversing and within one turn.
    """
    assemblies = [linkage, linkage.replace(branch=-linkage.branch)]
    deviations = [deviation(assembly, q) for assembly in assemblies]
    merits = [
        ((found <= requirements.tolerance).sum(), found[0] <= requirements.tolerance, -np.nansum(found))
        for found in deviations
    ]
    best = int(merits[1] > merits[0])
    linkage, own, other = assemblies[best], deviations[best], deviations[1 - best]
    if len(reachable := q[np.isfinite(own)]):
        linkage = linkage.replace(home=reachable[0])
    low, high = linkage.input_range
    if not linkage.full_turn:
        q = q + math.tau * np.round(((low + high) / 2 - q) / math.tau)

    defects = list(
        _reachability_defects(linkage, q, own, (other <= requirements.tolerance) & (own > requirements.tolerance))
    )
    error = float(np.nan_to_num(own, nan=np.inf, posinf=np.inf).max())
    if not defects and error > requirements.tolerance:
        message = f"the largest error is {unit.show(error)}, and {unit.show(requirements.tolerance)} is allowed"
        defects.append(Defect("error", message, 1 - requirements.tolerance / error))
    if ordered and ((low <= q) & (q <= high)).all():
        defects += _order_defects(q)
    stroke = None if requirements.full_turn else np.clip([q.min(), q.max()], low, high)
    transmission = linkage.worst_transmission_angle(stroke)
    fields = {
        "mechanism": linkage,
        "drive_positions": q,
        "drive_range": (low, high),
        "transmission_angle": transmission,
        "link_ratio": link_ratio(linkage),
        "error": error,
        "stroke_only": not requirements.full_turn,
        "defects": (*defects, *requirements.defects(linkage, transmission)),
    }
    return Run(own, fields)


def _reachability_defects(
    linkage: FourLink, q: np.ndarray, deviations: np.ndarray, mirrored: np.ndarray
) -> Iterator[Defect]:
    """The assembly, circuit and branch defects. `mirrored` marks positions that only the other assembly reaches."""
    low, high = linkage.input_range
    elsewhere = np.isfinite(deviations) & ((q < low) | (q > high))
    if linkage.full_turn and not linkage.change_points:  # its two assemblies never meet
        elsewhere, mirrored = mirrored, np.zeros_like(mirrored)
    if np.isnan(deviations).any():
        yield Defect(
            "assembly", f"the links do not assemble at {_list_positions(np.isnan(deviations))}", _MOTION_SEVERITY
        )
    if elsewhere.any():
        message = f"the linkage must be taken apart to reach {_list_positions(elsewhere)}, on its other circuit"
        yield Defect("circuit", message, _MOTION_SEVERITY)
    if (mirrored & ~elsewhere).any():
        message = f"the crank cannot drive through the dead point before {_list_positions(mirrored & ~elsewhere)}"
        yield Defect("branch", message, _MOTION_SEVERITY)


def _order_defects(q: np.ndarray) -> Iterator[Defect]:
    steps = np.diff(q)
    if not ((steps > 0).all() or (steps < 0).all()) or np.ptp(q) > math.tau + 1e-9:
        reached = np.argsort(q if np.ptp(q) < math.tau else (q - q[0]) % math.tau)[:12] + 1
        yield Defect(
            "order", f"the crank reaches the positions in the order {', '.join(map(str, reached))}", _MOTION_SEVERITY
        )


def _list_positions(which: np.ndarray) -> str:
    numbers = (np.flatnonzero(which) + 1).tolist()
    return f"position{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:6]))}{' and more' * (len(numbers) > 6)}"


def build_valid(build: Callable[[Any], DesignT], candidates: Iterable[Any]) -> list[DesignT]:
    """Build a design from each candidate. Skip those whose dimensions are not a valid linkage."""
    designs = []
    for candidate in candidates:
        try:
            designs.append(build(candidate))
        except InputError:
            continue
    return designs
