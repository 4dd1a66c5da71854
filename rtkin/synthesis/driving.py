"""A driving dyad: a crank GH and a connector HJ that move a linkage's own crank back and forth through its stroke.

G, H, J and A form a crank-rocker whose swing is that stroke, so the result is a Watt six-bar. A candidate is a row of
four numbers: the logarithm of GH / HJ, a sign that selects one of the two families of crank-rockers, and the position
(x, y) of G relative to A, in lengths of the original crank.
"""

import cmath
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.general.linkage import Linkage
from rtkin.mechanisms.planar.four_link import FourLink
from rtkin.mechanisms.planar.linkage import CRANK
from rtkin.mechanisms.results import GROUND

from . import checks, search
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION, Requirements
from .design import Defect, Designs
from .duty import Duty
from .options import Options, Pivots, Zones
from .planar_design import PlanarDesign, shortlist
from .quick_return import Family, checked_time_ratio
from .shapes import FOUR_BAR, shape_of, wrapped
from .skeleton import Loops, Skeleton, circle_intersection

PIVOTS = "GHJ"
_PREFERRED_PIN_POSITION = 2 / 3
"""The preferred position of J, as a fraction of the original crank. It gives a small force, and avoids the pin B."""
_NO_DESIGN_REASON = "no crank-rocker swings the crank through its stroke; shorten the stroke, or lower the time ratio"


def _skeleton(base: Skeleton) -> Skeleton:
    links = {**base.links, GROUND: base.links[GROUND] + "G", "crank": "ABJ", "drive_crank": "GH", "connector": "HJ"}
    return Skeleton(base.names + PIVOTS, links, base.payload)


@dataclass(frozen=True, kw_only=True, eq=False)
class DrivenDesign(PlanarDesign):
    """A six-bar. Its `mechanism` is a `Linkage` in the task's frame, with one drive called "motor".

    The drive is at 0 where the stroke begins, and passes `drive_positions` as it turns anticlockwise.
    """

    base: PlanarDesign
    """The design that the dyad drives."""
    time_ratio: float
    """The time of the forward stroke divided by that of the return stroke."""
    home: np.ndarray
    """The skeleton's points when the drive is at 0."""

    @property
    def skeleton(self) -> Skeleton:
        return _skeleton(self.base.skeleton)

    def hinges(self, q: ArrayLike) -> np.ndarray:
        frames, points = self.mechanism.frames(q), []
        for name, place in zip(self.skeleton.names, self.home, strict=True):
            frame = frames[self.skeleton.joined_at(name)[-1]]
            points.append((frame.rotation @ [place.real, place.imag, 0] + frame.origin) @ [1, 1j, 0])
        return np.stack(points, axis=-1)

    def base_angles(self, q: ArrayLike) -> np.ndarray:
        """The angle of the base design's crank at the drive's angles `q`. Both are in rad."""
        hinges, middle = self.hinges(q), self.base.drive_positions.mean()
        return middle + wrapped(np.angle(hinges[..., 1] - hinges[..., 0]) - self.base.angle - middle)

    def transmission_angles(self, q: ArrayLike) -> np.ndarray:
        """The smaller of the dyad's and the base's transmission angles at the drive's angles `q`, in rad."""
        a, *_, h, j = np.moveaxis(self.hinges(q), -1, 0)
        own = np.arcsin(np.minimum(np.abs(np.sign((j - h) / (j - a)).imag), 1))
        return np.minimum(own, self.base.transmission_angles(self.base_angles(q)))

    def outline(self) -> dict[str, list[np.ndarray]]:
        """The outlines of all links at home. The original crank gets an arm to J."""
        (a, b, *_, g, h, j), base = self.home, self.base
        foot = a + (b - a) * np.clip(((j - a) / (b - a)).real, 0, 1)
        added = {GROUND: (a, g), "crank": (foot, j), "drive_crank": (g, h), "connector": (h, j)}
        lines = {link: [np.array([(p.real, p.imag, 0.0) for p in ends])] for link, ends in added.items()}
        frames = base.mechanism.frames(self.base_angles(0.0))
        for link, own in base.outline().items():
            for line in own:
                line = line if link == GROUND else line @ frames[link].rotation.T + frames[link].origin
                lines.setdefault(link, []).append(np.column_stack([base.place(line[:, :2]), line[:, 2]]))
        return lines

    def dimensions(self) -> dict[str, float]:
        a, b, *_, g, h, j = self.home.tolist()
        arm = (j - a) / (b - a) * abs(b - a)
        own = {"drive_crank": abs(h - g), "connector": abs(j - h), "j_x": arm.real, "j_y": arm.imag}
        return {**self.base.dimensions(), **own, "g_x": g.real, "g_y": g.imag}

    def figures(self) -> dict[str, float]:
        return {**self.base.figures(), **super().figures(), "time_ratio": self.time_ratio}


class _SixBars(NamedTuple):
    """A batch of six-bars, with the interface of `skeleton.Candidates`."""

    base: PlanarDesign
    dyads: Loops
    """G, H, J and A, as a four-bar's A, B, C and D."""
    arm: np.ndarray
    """AJ / AB, as a complex number."""

    @property
    def skeleton(self) -> Skeleton:
        return _skeleton(self.base.skeleton)

    @property
    def q(self) -> np.ndarray:
        return self.dyads.q

    def hinges(self, q: np.ndarray) -> np.ndarray:
        dyads, base, linkage = self.dyads.hinges(q), self.base, self.base.mechanism
        (shape, lengths, unit), first = shape_of(linkage), base.hinges(base.drive_positions[0])
        ground, (a, b, c) = cmath.rect(unit, base.angle), first[:3]
        side = np.sign(((c - b) / (first[3] - b)).imag if shape.angular else ((c - b) / ground).real)
        angles = np.angle((dyads[..., 2] - a) / self.arm / ground)
        loops = Loops(shape, lengths[None], side, angles, a, ground, linkage.point and complex(*linkage.point) / unit)
        return np.concatenate([loops.hinges(angles), dyads[..., :3]], axis=-1)


def driving_dyad(
    design: PlanarDesign,
    time_ratio: float = 1.0,
    *,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    max_length: float = math.inf,
    pivots: Pivots = None,
    keep_out: Zones = None,
    link_width: float | None = None,
    duty: Duty | None = None,
    effort: float = 1.0,
    seed: int = 0,
) -> Designs[DrivenDesign]:
    """Add a fully turning crank that moves the crank of `design` back and forth through its stroke.

    Args:
        design: A four-bar or slider-crank design for a function, a path or guidance. Its stroke must be under 180°.
        time_ratio: The time of the forward stroke divided by that of the return stroke, from 1 to under 3.
        min_transmission: The smallest allowed transmission angle, in rad.
        max_link_ratio: The largest allowed ratio of the longest length to the shortest link.
        max_length: The longest allowed link.
        pivots: A point or a region for the new crank's fixed pivot G. The new crank's pin H, and the connector's pin J
            on the original crank, can each have a region with an area.
        keep_out, link_width, duty: See `help(rtkin.synthesis)`. By default they are those of `design`.
        effort, seed: See `help(rtkin.synthesis)`.

    Returns:
        Six-bars, best first. Each `mechanism` is a `Linkage` in the task's frame, whose drive "motor" is at 0 where the
        stroke begins. Each design also has its `base` and its `time_ratio`.

    Raises:
        InputError: An argument is invalid, or `design` has a defect other than "rotation".
    """
    if not (isinstance(design, PlanarDesign) and isinstance(design.mechanism, FourLink)):
        raise InputError(f"design is {design!r:.60}; it must be one design of a four-bar or a slider-crank")
    if base_defects := [defect for defect in design.defects if defect.kind != "rotation"]:
        raise InputError(f"the design has a defect ({base_defects[0]}); choose a design without defects")
    width = design.layout.link_width if link_width is None else link_width
    options = Options.read(pivots, keep_out, width, duty or design.duty, effort, seed, None).check(PIVOTS)
    if keep_out is None:
        options = replace(options, layout=replace(options.layout, zones=design.layout.zones))
    if options.layout.has_point_or_line("HJ"):
        raise InputError("pivots: H and J can have a region with an area, but not a point or a line")
    requirements = Requirements(True, min_transmission, max_link_ratio, 1.0, max_length)
    q, size = design.drive_positions, design.mechanism.crank
    family = Family(FOUR_BAR, float(np.ptp(q)), checked_time_ratio(time_ratio))
    if family.stroke >= math.pi:
        return Designs(if_empty=f"the crank's stroke is {CRANK.show(family.stroke)}, and a dyad gives under 180°")
    base = replace(design, stroke_only=True, defects=())

    low, high = np.array([-4, -1, -6, -6]), np.array([0, 1, 6, 6])
    tried, found = options.search.random_rows(low, high, 4000), []
    for stage in options.stages():
        score = functools.partial(_score, base, family, requirements, stage)
        found += list(options.search.optima(score, tried, high - low, 4, 80))
    with np.errstate(all="ignore"):
        six_bars = [_six_bars(base, family, options, row[None]) for row in found]
        designs = checks.build_valid(lambda one: options.checked(_design(one, family, requirements), size), six_bars)
    return shortlist(options.ranked(designs, _cost, _NO_DESIGN_REASON))


def add_dyad_to_best(bases: Iterable[PlanarDesign], time_ratio: float, **arguments: Any) -> Designs[DrivenDesign]:
    """Add a dyad to each valid base in turn, until one gives a valid six-bar. If none does, return the first result."""
    tried = []
    for base in (base for base in bases if not base.defects):
        tried.append(driving_dyad(base, time_ratio, **arguments))
        if not tried[-1].failure:
            return tried[-1]
    return tried[0]


def _cost(design: DrivenDesign) -> tuple[float, float]:
    a, b, *_, j = design.home
    return -round(design.transmission_angle, 2), abs((j - a) / (b - a) - _PREFERRED_PIN_POSITION)


def _six_bars(base: PlanarDesign, family: Family, options: Options, rows: np.ndarray) -> _SixBars:
    a, q = complex(*base.origin), base.drive_positions
    first, sense = (q.min(), 1) if q[-1] > q[0] else (q.max(), -1)
    g = a + base.mechanism.crank * (rows[:, 2:3] + 1j * rows[:, 3:4])
    g = region.nearest(g, 1e-3) if (region := options.layout.pivots.get("G")) else g
    crank_ratio, family_sign = np.exp(-np.abs(rows[:, 0]) - 1e-9), np.where(rows[:, 1] < 0, -1.0, 1.0)
    left, right = (
        family.members(crank_ratio, family_sign, side)._replace(origin=g, ground=a - g) for side in (1.0, -1.0)
    )
    j = left.hinges(left.q)[..., 2] - a
    matches = sense * (j[:, 1:] / j[:, :1]).imag > 0  # whether its slow stroke has the direction of the task
    dyads = left._replace(side=np.where(matches, 1.0, -1.0), q=np.where(matches, left.q, right.q))
    arm = (dyads.hinges(dyads.q[:, :1])[..., 2] - a) / cmath.rect(base.mechanism.crank, base.angle + first)
    return _SixBars(base, dyads, arm)


def _lengths(six_bars: _SixBars) -> np.ndarray:
    """The lengths of the dyad's loop, followed by the base's shortest and longest length."""
    dyads = six_bars.dyads
    own = np.abs(dyads.ground) * np.column_stack([np.ones(len(dyads.q)), dyads.lengths])
    return np.hstack([own, np.broadcast_to(checks.extreme_lengths(six_bars.base.mechanism), (len(own), 2))])


def _score(
    base: PlanarDesign, family: Family, requirements: Requirements, options: Options, rows: np.ndarray
) -> np.ndarray:
    six_bars, size = _six_bars(base, family, options, rows), base.mechanism.crank
    cosine = np.abs(FOUR_BAR.extreme_cosines(six_bars.dyads.lengths, six_bars.q, True)).max(axis=1, keepdims=True)
    lengths = _lengths(six_bars)
    longest = lengths.max(axis=1, keepdims=True)
    slack = [
        requirements.transmission_slack(cosine),
        requirements.ratio_slack(longest / lengths.min(axis=1, keepdims=True)),
    ]
    violation = search.total_violation(np.hstack([*slack, 1 - 1e-7 - lengths[:, :4] / requirements.max_length]))
    cost = cosine**2 + 0.03 * lengths[:, :1] / size + 0.3 * np.abs(six_bars.arm - _PREFERRED_PIN_POSITION)
    return options.score(six_bars, True, size, cost[:, 0], violation)


def _design(one: _SixBars, family: Family, requirements: Requirements) -> DrivenDesign:
    base, dyads, skeleton = one.base, one.dyads, one.skeleton
    home, joints = one.hinges(one.q[:, :1])[0, 0], []
    for name in "G" + skeleton.pivots.replace("G", ""):
        (parent, child), place = skeleton.joined_at(name), home[skeleton.names.index(name)]
        joint = {"name": name, "kind": "hinge", "parent": parent, "child": child, "anchor": (place.real, place.imag, 0)}
        joints.append(joint | ({"name": "motor", "drive": True} if name == "G" else {}))
    if "slider" in skeleton.links:
        slide = {"anchor": (home[2].real, home[2].imag, 0), "axis": (math.cos(base.angle), math.sin(base.angle), 0)}
        joints.append({"name": "slide", "kind": "slide", "parent": GROUND, "child": "slider", **slide})

    wanted = base.hinges(base.drive_positions)
    a, g, h = home[[0, -3, -2]]
    crank, connector, _ = dyads.lengths[0] * abs(dyads.ground.item())
    j, slow = a + one.arm.item() * (wanted[:, 1] - a), float(np.ptp(one.q))
    pins = circle_intersection(g, j, crank, connector, np.array([[1], [-1]]))
    angles = wrapped(np.angle((pins - g) / (h - g)) - slow / 2)
    q = angles[np.abs(angles).argmin(axis=0), np.arange(len(j))] + slow / 2

    lengths = _lengths(one)
    design = DrivenDesign(
        mechanism=Linkage(joints),
        drive_positions=q,
        drive_range=(-math.inf, math.inf),
        transmission_angle=0.0,
        link_ratio=float(lengths.max() / lengths.min()),
        error=base.error,
        base=base,
        time_ratio=family.time_ratio,
        home=home,
    )
    stroke = [base.drive_positions.min(), base.drive_positions.max()]
    transmission = float(design.transmission_angles(np.linspace(0, math.tau, 1441)).min())
    transmission = min(transmission, base.mechanism.worst_transmission_angle(stroke))
    defects = list(requirements.bound_defects(transmission, lengths.min(), lengths.max()))
    if not np.abs(design.hinges(q)[:, : wanted.shape[1]] - wanted).max() < checks.EXACT_TOLERANCE * lengths.max():
        defects.append(Defect("branch", "the six-bar does not reach the positions of the original linkage", 10))
    return replace(design, transmission_angle=transmission, defects=tuple(defects))
