"""Body guidance: four-bars whose coupler carries a body exactly through two to five poses.

A dyad is a point of the body whose positions lie on a circle, with that circle's centre as its fixed pivot. Each
pose after the first takes one of its four freedoms, so five poses leave at most four dyads, Burmester's. Any two
dyads make a four-bar. Points are complex numbers here, measured from the poses' centre in units of their spread.
"""

import cmath
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.planar.four_link import FourBar

from . import checks, search
from .checks import MAX_LINK_RATIO, MIN_TRANSMISSION, Requirements
from .design import Defect, Designs
from .planar_design import PlacedDesign, run_placed, shortlist
from .shapes import FOUR_BAR, wrapped

_BULK = 0.02
"""What a longest link of one more unit costs, in the squared cosine of the transmission angle."""


class _Task(NamedTuple):
    centre: complex
    size: float
    places: np.ndarray
    turns: np.ndarray
    region: np.ndarray | None
    needs: Requirements


class _Linkages(NamedTuple):
    """Pairs of dyads, each in its four-bar's own frame with a ground of 1."""

    ground: np.ndarray
    lengths: np.ndarray
    angles: np.ndarray
    """The crank's, at each pose."""
    sides: np.ndarray
    longest: np.ndarray


def four_bar_guidance(
    poses: ArrayLike,
    *,
    pivot_region: ArrayLike | None = None,
    full_turn: bool = False,
    min_transmission: float = MIN_TRANSMISSION,
    max_link_ratio: float = MAX_LINK_RATIO,
    max_length: float = math.inf,
) -> Designs[PlacedDesign]:
    """Four-bars that carry a body through `poses` (x, y, angle), in their order.

    `pivot_region` is two opposite corners of a rectangle in which both fixed pivots must lie. With fewer than five
    poses, the spare freedom goes to a good transmission angle and a compact linkage.
    """
    poses = checks.checked_rows("poses", poses, "x, y, angle", (2, 5))
    places, turns = poses[:, :2] @ [1, 1j], np.exp(1j * poses[:, 2])
    centre = places.mean()
    size = float(np.abs(places - centre).max())
    if size <= 1e-12 * abs(centre):
        raise InputError("the poses all have one position; a single hinge there makes the motion")
    places = (places - centre) / size
    if (np.abs(places - places[:, None]) + np.abs(turns - turns[:, None]) < 1e-9).sum() > len(poses):
        raise InputError("two of the poses are the same; remove one")
    region = None
    if pivot_region is not None:
        corners = checks.checked_rows("pivot_region", pivot_region, "x, y", (2, 2))
        region = (np.sort(corners, axis=0) - (centre.real, centre.imag)) / size
    needs = Requirements(full_turn, min_transmission, max_link_ratio, checks.EXACT * size, max_length)
    task = _Task(centre, size, places, turns, region, needs)

    def cost(design: PlacedDesign) -> float:
        return math.cos(design.transmission_angle) ** 2 + _BULK * checks.extreme_lengths(design.mechanism)[1] / size

    designs = checks.built(lambda pair: _design(task, pair, poses), _best_pairs(task))
    ranked = Designs(designs, cost, "no two points of the body stay on circles; move a pose a little, or drop one")
    return ranked if len(poses) == 5 else shortlist(ranked)


def _onto_dyads(task: _Task, guesses: np.ndarray, steps: int) -> np.ndarray:
    """Newton's shortest steps from rows (moving pivot in the body's frame, fixed pivot) to dyads. NaN if none."""
    dyads = guesses.copy()
    for _ in range(steps):
        arms = task.places + task.turns * dyads[:, :1] - dyads[:, 1:]
        excess = (np.abs(arms[:, 1:]) ** 2 - np.abs(arms[:, :1]) ** 2) / 2
        slopes = np.stack([arms * task.turns.conj(), -arms], axis=-1)
        slopes = (slopes[:, 1:] - slopes[:, :1]).view(float)
        gram = slopes @ slopes.mT
        gram += np.eye(len(task.places) - 1) * (1e-15 * gram.sum(axis=(1, 2), where=gram > 0)[:, None, None] + 1e-30)
        dyads -= (np.linalg.solve(gram, excess[..., None]).mT @ slopes)[:, 0].view(complex)
    radii = np.abs(task.places + task.turns * dyads[:, :1] - dyads[:, 1:])
    return np.where((np.ptp(radii, axis=1) < 1e-12 * (1 + radii[:, 0]))[:, None] & (radii[:, :1] < 1e4), dyads, np.nan)


def _best_pairs(task: _Task) -> np.ndarray:
    """Rows of the crank's dyad and the rocker's, as four complex numbers."""
    rng, few = np.random.default_rng(0), len(task.places) < 5
    reach = np.geomspace(0.5, 10 if few else 300, 1000)[:, None]
    guesses = (reach * rng.normal(size=(1000, 4))).view(complex)
    if task.region is not None:
        guesses[::2, 1] = rng.uniform(task.region[0], task.region[1], (500, 2)) @ [1, 1j]
    with np.errstate(all="ignore"):
        dyads = _onto_dyads(task, guesses, 40)
    merit = _outside(task, dyads[:, 1]) + 1e-9 * rng.random(len(dyads))
    merit[np.isnan(dyads[:, 0])] = np.inf
    dyads = search.best_apart(dyads, merit, 1e-4, 250)
    first, second = np.nonzero(~np.eye(len(dyads), dtype=bool))
    pairs = np.hstack([dyads[first], dyads[second]])
    if not len(pairs):
        return pairs
    values = search.scored(lambda pairs: _score(task, pairs), pairs)
    if not few:
        return search.best_apart(pairs, values, 1e-4, 12)

    def settled(rows: np.ndarray) -> np.ndarray:
        return _onto_dyads(task, rows.view(complex).reshape(-1, 2), 5).reshape(-1, 4)

    starts = search.best_apart(pairs.view(float), values, 1.0, 8)
    found = settled(search.evolve(lambda rows: _score(task, settled(rows)), starts, 0.3, 80))
    return _onto_dyads(task, found.reshape(-1, 2), 2).reshape(-1, 4)


def _outside(task: _Task, pivots: np.ndarray, inset: float = 0.0) -> Any:
    if task.region is None:
        return np.zeros(pivots.shape)
    points = np.stack([pivots.real, pivots.imag], axis=-1)
    return np.linalg.norm(points - np.clip(points, task.region[0] + inset, task.region[1] - inset), axis=-1)


def _linkages(task: _Task, pairs: np.ndarray) -> _Linkages:
    in_body_b, a, in_body_c, d = pairs.T[..., None]
    b, c = ((task.places + task.turns * point - a) / (d - a) for point in (in_body_b, in_body_c))
    lengths = np.abs(np.stack([b, c - b, c - 1], axis=-1)[:, 0])
    arms = np.abs(np.hstack([in_body_b, in_body_c]) / (d - a))
    longest = np.maximum(np.hstack([lengths, arms]).max(axis=1), 1)
    return _Linkages((d - a)[:, 0], lengths, np.angle(b), np.sign(((c - b) * (1 - b).conj()).imag), longest)


def _strokes(task: _Task, linkages: _Linkages) -> tuple[np.ndarray, np.ndarray]:
    """Crank angles that run one way through the poses, in the better direction, and its worst cosine.

    The cosine has 2 added to it if the poses take more than a turn, for they are then out of order.
    """
    options = []
    for sense in (1, -1):
        steps = sense * np.diff(linkages.angles, prepend=linkages.angles[:, :1]) % math.tau
        q = linkages.angles[:, :1] + sense * steps.cumsum(axis=1)
        cosine = np.abs(FOUR_BAR.extreme_cosines(linkages.lengths, q, task.needs.full_turn)).max(axis=1)
        options.append((q, cosine + 2 * (steps.sum(axis=1) > math.tau) + 1e-9 * steps.sum(axis=1)))
    (forwards, first), (backwards, second) = options
    return np.where((first <= second)[:, None], forwards, backwards), np.minimum(first, second)


def _score(task: _Task, pairs: np.ndarray) -> np.ndarray:
    linkages = _linkages(task, pairs)
    cosine = _strokes(task, linkages)[1]
    ratio = linkages.longest / np.minimum(linkages.lengths.min(axis=1), 1)
    violation = 10 * (np.ptp(linkages.sides, axis=1) > 0) + 10 * np.maximum(cosine - 1, 0)
    violation += search.shortfall(task.needs.transmission_slack(cosine[:, None]))
    violation += search.shortfall(task.needs.ratio_slack(ratio[:, None]))
    violation += _outside(task, pairs[:, 1::2], 1e-6).sum(axis=1)
    longest = linkages.longest * np.abs(linkages.ground)
    violation += np.maximum(longest * task.size / task.needs.max_length - 1 + 1e-7, 0)
    return search.feasible_first(cosine**2 + _BULK * longest, violation)


def _design(task: _Task, pair: np.ndarray, poses: np.ndarray) -> PlacedDesign:
    with np.errstate(all="ignore"):
        linkages = _linkages(task, pair[None])
        q, ground = _strokes(task, linkages)[0][0], linkages.ground[0]
        along = (pair[2] - pair[0]) / abs(pair[2] - pair[0])  # the coupler, in the body's frame
    marks = (np.array([0, 1]) - pair[0]) / along * task.size
    scale = abs(ground) * task.size
    linkage = FourBar(scale, *(scale * linkages.lengths[0]), point=(marks[0].real, marks[0].imag))
    wanted = (task.places[:, None] + task.turns[:, None] * [0, 1] - pair[1]) / ground * scale
    origin = task.centre + task.size * pair[1]
    design = PlacedDesign(
        **run_placed(linkage, q, marks, wanted, task.needs),
        targets=poses,
        origin=(float(origin.real), float(origin.imag)),
        angle=cmath.phase(ground),
        body_angle=wrapped(-cmath.phase(along)),
    )
    if (outside := _outside(task, pair[1::2]).max()) > 1e-9:
        message = f"a fixed pivot lies {checks.LENGTH.show(outside * task.size)} outside pivot_region"
        return replace(design, defects=(*design.defects, Defect("region", message, outside / (1 + outside))))
    return design
