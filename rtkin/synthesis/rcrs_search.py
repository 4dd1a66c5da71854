"""A seeded evolutionary search for RCRS linkages that reach given normals, when some dimensions are free."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.mechanisms.spatial.analysis import NAMES
from rtkin.mechanisms.spatial.chain import B34, PHI14
from rtkin.mechanisms.spatial.rcrs import rcrs_chain

from . import search
from .rcrs_equations import (
    BETA,
    PHI,
    B,
    Candidates,
    H,
    Positions,
    corrected,
    corrected_with_fixed_ball,
    distinct_indices,
)
from .rcrs_layout import SpatialLayout, bars_of

# These five trade search time against the quality of the result. They are practical choices, not derived values.
_STARTS = 6000
_GENERATIONS = 16
_ELITE = 12
_OFFSPRING = 30
_MAX_RUNS = 150
"""The most candidates that are simulated in one generation. Those with the best bound on their merit go first."""
_CLEARANCE = 0.02
"""The distance to keep from a zone, in the search's unit. It allows for motion between the samples."""
_MAX_PHI = math.radians(85)
"""A free φ stays below this, because the slide grows without limit at 90°."""


class RCRSRequirements(NamedTuple):
    min_transmission: float
    max_link_ratio: float
    full_turn: bool
    layout: SpatialLayout
    unit: float
    """The length that is 1 in the search. If it is 0, each candidate is scaled so that its rocker is `size` long."""
    size: float

    def scales(self, candidates: Candidates) -> np.ndarray:
        return np.full((len(candidates.rocker), 1), self.unit) if self.unit else self.size / candidates.rocker[:, 4:]

    def violation(self, candidates: Candidates) -> np.ndarray:
        """How far K is outside its region, in the search's unit."""
        scales = self.scales(candidates)
        return np.maximum(self.layout.outside(scales * candidates.rocker[:, 1:4]) / scales[:, 0] - 1e-12, 0)

    def merit(self, margin: np.ndarray, ratio: np.ndarray, violation: np.ndarray) -> np.ndarray:
        """Higher is better. It is positive within the bounds, and otherwise minus the violation.

        A linkage with twice the link ratio needs a margin about 40% larger for the same merit.
        """
        total_violation = np.maximum(math.sin(self.min_transmission) - margin, 0) + violation
        total_violation += np.maximum(1 - self.max_link_ratio / ratio, 0)
        return np.where(total_violation > 0, -total_violation, margin / np.sqrt(ratio))


def link_ratio(candidates: Candidates, slides: np.ndarray) -> np.ndarray:
    """The largest of h, b, l, R, |K| and the slide, divided by the smallest of h, b and R that is not zero."""
    (length, *centre, radius), offsets = np.abs(candidates.rocker.T), np.abs(candidates.shape[:, :2].T)
    longest = np.max([*offsets, length, radius, np.linalg.norm(centre, axis=0), np.abs(slides).max(axis=1)], axis=0)
    return longest / np.min([*np.where(offsets > 0, offsets, np.inf), radius], axis=0)


def in_order(crank: np.ndarray, direction: int, period: float = math.tau) -> np.ndarray:
    """Unwrap rows of crank angles into one period that starts at the first angle and runs in `direction`."""
    return crank[..., :1] + direction * ((direction * (crank - crank[..., :1])) % period)


class Search:
    """The search. `shape` is h, b, β and φ, with NaN for those that are free. Lengths are scaled to about 1."""

    def __init__(
        self, normals: np.ndarray, shape: np.ndarray, requirements: RCRSRequirements, settings: search.Search
    ) -> None:
        self._normals, self._shape, self._requirements = normals, shape, requirements
        self._min_beta = math.asin(np.abs(normals[:, 1]).max())
        self._random, self._settings = settings.random(), settings

    def best(self) -> Candidates:
        """Distinct linkages that reach all normals in one assembly. If there are none, some that need several."""
        first = self._corrected(self._random_candidates(self._settings.scaled(_STARTS)), 14)
        elite, merits = self._ranked(first, -math.inf)
        if not len(merits):
            ratios = link_ratio(first, Positions(self._normals, first).variables(first.rocker)["b34"])
            compact = first.rows(np.argsort(ratios)[: 20 * _ELITE])
            return compact.rows(distinct_indices(self._normals, compact, 0.15)[:_ELITE])
        for spread in np.geomspace(0.3, 0.01, self._settings.scaled(_GENERATIONS)):
            elite, merits = self._selected(elite, merits)
            offspring = self._corrected(self._mutate(elite, spread), 7)
            found, their_merits = self._ranked(offspring, merits[-1] if len(merits) == _ELITE else -math.inf)
            elite, merits = Candidates.joined(elite, found), np.append(merits, their_merits)
        return self._selected(elite, merits)[0]

    def _corrected(self, candidates: Candidates, steps: int) -> Candidates:
        if not ((ball := self._requirements.layout.ball) and ball.is_point):
            return corrected(self._normals, candidates, steps)
        candidates.rocker[:, 1:4] = ball.low / self._requirements.unit
        found = corrected_with_fixed_ball(self._normals, candidates, np.flatnonzero(np.isnan(self._shape)), 2 * steps)
        return found.rows((self._allowed(found.shape.copy()) == found.shape).all(axis=1) & (found.shape[:, H] >= 0))

    def _selected(self, candidates: Candidates, merits: np.ndarray) -> tuple[Candidates, np.ndarray]:
        order = np.argsort(-merits, kind="stable")
        kept = order[distinct_indices(self._normals, candidates.rows(order), 0.15)[:_ELITE]]
        return candidates.rows(kept), merits[kept]

    def _random_candidates(self, count: int) -> Candidates:
        random, positions = self._random, len(self._normals)
        h, b = np.exp(random.uniform(-1.5, 1.0, (2, count)))
        beta = random.uniform(self._min_beta, math.pi / 2, count)  # the supplements give mirror images
        shapes = self._allowed(np.column_stack([h, b, beta, random.uniform(0, _MAX_PHI, count)]))
        shapes[:, [B, PHI]] *= random.choice([1, -1], (count, 2))
        roots = random.choice([1, -1], (count, positions))
        roots[::2] = roots[::2, :1]  # most valid linkages use the same root at all positions
        rocker = random.normal(size=(count, 5)) * np.exp(random.uniform(-1, 1, (count, 1)))
        return Candidates(shapes, roots, np.column_stack([rocker[:, :4], np.abs(rocker[:, 4])]))

    def _mutate(self, parents: Candidates, spread: float) -> Candidates:
        shapes, roots, rocker = parents.rows(np.repeat(np.arange(len(parents.shape)), _OFFSPRING))
        noise = spread * self._random.normal(size=(len(shapes), 9)) * self._random.uniform(0.1, 1, (len(shapes), 1))
        shapes = np.hstack([shapes[:, :2] * np.exp(noise[:, :2]), shapes[:, 2:] + noise[:, 2:4]])
        return Candidates(self._allowed(shapes), roots, rocker + noise[:, 4:] * rocker[:, 4:])

    def _allowed(self, shapes: np.ndarray) -> np.ndarray:
        """The shapes with the given dimensions inserted and the free angles clipped. b and φ keep their signs."""
        shapes[:, BETA] = np.clip(shapes[:, BETA], self._min_beta, math.pi / 2)
        shapes[:, PHI] = np.clip(shapes[:, PHI], -_MAX_PHI, _MAX_PHI)
        given = np.copysign(self._shape, shapes)
        given[:, [H, BETA]] = self._shape[[H, BETA]]
        return np.where(np.isnan(self._shape), shapes, given)

    def _ranked(self, candidates: Candidates, floor: float) -> tuple[Candidates, np.ndarray]:
        """The candidates that make the motion with a merit above `floor`, and their merits.

        The prescribed positions alone give an upper bound on the merit, so most candidates need no simulation.
        """
        positions = Positions(self._normals, candidates)
        margins, poses = positions.margins(candidates.rocker), positions.variables(candidates.rocker)
        least = np.maximum(margins.min(axis=1), -margins.max(axis=1))
        upper_bound = self._requirements.merit(
            least, link_ratio(candidates, poses["b34"]), self._requirements.violation(candidates)
        )
        ways = np.stack([in_order(positions.crank, 1), in_order(positions.crank, -1)], axis=1)
        ordered = np.min(np.diff(ways) * [[1], [-1]], axis=2) > 0
        promising = np.flatnonzero((least > 0) & ordered.any(axis=1) & (upper_bound > floor))
        merits = np.full(len(upper_bound), -math.inf)
        for i in promising[np.argsort(-upper_bound[promising])][: _MAX_RUNS * (1 if floor > -math.inf else 8)]:
            pose = {name: values[i] for name, values in poses.items()}
            merits[i] = max(self._run(candidates.rows(np.array([i])), pose, crank) for crank in ways[i, ordered[i]])
        return candidates.rows(merits > floor), merits[merits > floor]

    def _run(self, one: Candidates, poses: dict[str, np.ndarray], crank: np.ndarray) -> float:
        """The merit of a linkage whose crank turns through these angles, or -inf if it does not reach every pose."""
        length, *centre, radius = one.rocker[0].tolist()
        survey, phase = rcrs_chain(*one.shape[0].tolist(), length, centre, radius)  # type: ignore[call-arg]
        wanted = np.tile(survey.rest, (len(crank), 1))
        for name, values in {**poses, "phi14": phase - crank}.items():
            if name in NAMES:
                wanted[:, NAMES.index(name)] = values
        stops = wanted[:, 0]
        if self._requirements.full_turn:
            stops = np.append(stops, stops[0] + math.copysign(math.tau, stops[1] - stops[0]))
        steps = np.linspace(stops[:-1], stops[1:], 25, axis=1)[:, 1:]
        path, _ = survey.follow(wanted[0], steps.reshape(-1, 1), steps=100, least=1e-3)
        if len(path) < steps.size:
            return -math.inf
        met = path[steps.shape[1] - 1 :: steps.shape[1]]
        if survey.separation(met, wanted[np.arange(1, len(stops)) % len(crank)]).max() > 1e-6:
            return -math.inf
        path = np.vstack([wanted[:1], path])
        requirements, violation = self._requirements, self._requirements.violation(one)
        if requirements.layout.zones:
            scale, poses_met = requirements.scales(one).item(), path[::3].T
            turn, slide = poses_met[NAMES.index("phi34")], poses_met[B34]
            bars = scale * bars_of(one.shape[0], one.rocker[0], phase - poses_met[PHI14], turn, slide)
            violation = violation + max(_CLEARANCE - requirements.layout.clearances(bars).min() / scale, 0)
        return requirements.merit(
            np.abs(survey.margins(path)).min(), link_ratio(one, path[None, :, B34]), violation
        ).item()
