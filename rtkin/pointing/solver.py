"""Python's side of the search for drive positions: where it starts, which solution it takes, and its errors."""

import copy
import functools
import math
from numbers import Real
from typing import Literal, NamedTuple, Self

import numpy as np

from rtkin.compiling import compiled, put
from rtkin.errors import InputError, LimitError
from rtkin.mechanisms.algebra import Mat3
from rtkin.mechanisms.contract import Model
from rtkin.mechanisms.vectors import Vec6, as_vec3, head, pad, padded
from rtkin.motion.timing import MAX_WAYPOINTS
from rtkin.rig import Rig

from .directions import angle_between, level_axes, show, unit_vectors
from .geometry import as_mat3, gimbal_of, pivot_at, rotations
from .gimbal import (
    BARRIER_CLEARANCE,
    MISSED,
    TWIST_MISSED,
    Demand,
    Gimbal,
    miss,
    nearest_turns,
    posture_at,
    start_at,
    twist_miss,
)
from .search import cost, minimise, refined
from .twist import Rule, TwistState, demand_for, step_twist

TwistChoice = Literal["free", "level"] | float
_ITERATIONS = 300
"""Enough to cross the workspace along a barrier, where the steps are short."""
_SEED_TWISTS = np.linspace(-math.pi, math.pi, 12, endpoint=False)
_CLOUD, _CLOUD_SEEDS = 2000, 4
"""Random positions, a few degrees apart in direction, and how many of the nearest start a search."""
_POSE_CLOUD, _POSE_CLOUD_TURN = 300, 0.25
"""Six drives are sampled by turning the platform, with this standard deviation in radians."""
_SERIAL_SEEDS = 16
"""A serial gimbal has two solutions for each aim, and the nearest few samples may all belong to one."""
_AT_THE_TOP = math.radians(0.5)
"""A target within this of the pan axis may be missed by the barrier of a tilt limit at 90°."""
_TWIST_STEP = math.radians(5)
"""Between the twists that are tried on the way from the clearest to the present one."""
_ALREADY_THERE = math.radians(10)
"""Within this of a solution, a serial gimbal stays on it even if it is upside down."""


class Found(NamedTuple):
    """One row for each demand."""

    q: np.ndarray
    miss: np.ndarray
    twist_miss: np.ndarray
    cost: np.ndarray

    @property
    def reached(self) -> np.ndarray:
        return (self.miss <= MISSED) & (self.twist_miss <= TWIST_MISSED)


@compiled
def _descend(gimbal: Gimbal, model: Model, demands: np.ndarray, seeds: np.ndarray, near: Vec6, out: np.ndarray) -> None:
    """Each row starts from its own seed, or from the row before once there are no more seeds.

    A row with a seed ends on the turn of any endless axis that is nearest to `near`.
    """
    posture = posture_at(gimbal, model, gimbal.home)
    for i in range(len(demands)):
        demand = Demand(head(padded(demands[i])), demands[i, 3], head(padded(demands[i, 4:])))
        start = start_at(gimbal, model, demand, padded(seeds[i])) if i < len(seeds) else posture
        posture, _ = minimise(gimbal, model, demand, start, _ITERATIONS)
        if i < len(seeds) and gimbal.turn_count:
            posture = posture_at(gimbal, model, nearest_turns(gimbal, model, posture.q, near))
        misses = miss(gimbal, demand, posture), twist_miss(gimbal, demand, posture)
        put(out, i, (refined(gimbal, model, demand, posture).q, misses, cost(gimbal, model, demand, posture)))


@compiled
def _demands(
    gimbal: Gimbal, twist: TwistState, base: Mat3, targets: np.ndarray, parallax: float, out: np.ndarray
) -> None:
    for i in range(len(targets)):
        step_twist(twist, head(padded(targets[i])))
        put(out, i, demand_for(gimbal, twist, base, head(padded(targets[i])), parallax))


class Solver:
    """The searches behind `Instrument`, the workspace map and the controller's aims."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.gimbal, self.drives = rig, gimbal_of(rig), len(rig.drives)
        self.home = np.array(self.gimbal.home[: self.drives])
        self._lowest, self._highest = self.gimbal.lowest[: self.drives], self.gimbal.highest[: self.drives]
        self.has_closed_form = rig.mechanism._entry.inlined
        """Whether its inverse kinematics is cheap enough to be tried by the million."""
        self.chooses_twist = self.gimbal.freedoms == 3 and not self.gimbal.serial
        """Whether a free twist is searched for. A serial gimbal leaves its roll drive at home instead."""
        sight, up = rig.instrument.axes
        self._axes = np.array([sight, up, np.cross(sight, up)])

    def about(self, q: np.ndarray) -> Self:
        """With six drives, a solver that keeps the instrument where it is at q."""
        if self.drives <= 3:
            return self
        moved = copy.copy(self)
        moved.gimbal = self.gimbal.copy()
        moved.gimbal.pivot = as_vec3(pivot_at(self.rig, q))
        return moved

    def for_orientations(self) -> Self:
        """A solver for demands of a whole orientation, as the tick solves them."""
        twin = copy.copy(self)
        twin.gimbal = self.gimbal.copy()
        twin.gimbal.whole_orientation = self.gimbal.serial
        return twin

    def descend(self, demands: np.ndarray, seeds: np.ndarray, near: np.ndarray) -> Found:
        out, seeds = np.empty((len(demands), 9)), np.array(seeds, order="C", ndmin=2)
        _descend(self.gimbal.copy(), self.rig.model, np.array(demands, order="C"), seeds, pad(near), out)
        return Found(out[:, : self.drives], out[:, 6], out[:, 7], np.nan_to_num(out[:, 8], nan=math.inf))

    def rotations(self, q: np.ndarray) -> np.ndarray:
        return rotations(self.rig.mechanism, q)

    def demands(self, twist: TwistState, base: np.ndarray, targets: np.ndarray, parallax: float = 0.0) -> np.ndarray:
        """Along a path of targets in the world's axes."""
        out = np.empty((len(targets), 7))
        _demands(self.gimbal, twist.copy(), as_mat3(base), np.array(targets, order="C"), parallax, out)
        return out

    def allowed(self, q: np.ndarray) -> np.ndarray:
        inside = ((q >= self._lowest) & (q <= self._highest)).all(axis=-1)
        return inside & (self.rig.mechanism.margin(q) >= self.gimbal.min_margin)

    @functools.cached_property
    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions spread over the drives' range, and their lines of sight in the base's axes."""
        rng = np.random.default_rng(0)
        if self.drives > 3:
            from scipy.spatial.transform import Rotation

            turns = Rotation.from_rotvec(rng.normal(0, _POSE_CLOUD_TURN, (_POSE_CLOUD, 3))).as_matrix()
            q = self.positions_for(turns @ self.gimbal.home_rotation)
        else:
            low, high = np.maximum(self._lowest, self.home - math.tau), np.minimum(self._highest, self.home + math.tau)
            q = rng.uniform(low, high, (_CLOUD, self.drives))
        if self.gimbal.serial:
            roll = 3 - sum(self.gimbal.steered)
            q[:, roll] = self.home[roll]
        q = np.vstack([self.home, q])
        q = q[self.allowed(q)]
        return q, self.rotations(q) @ self._axes[0]

    def with_twists(self, sights: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """For each unit vector in the base's axes, the drive positions at evenly spread twists."""
        first = unit_vectors(np.cross(sights, np.eye(3)[np.abs(sights).argmin(axis=-1)]))[..., None, :]
        sights = sights[..., None, :]
        up = np.cos(angles)[:, None] * first + np.sin(angles)[:, None] * np.cross(sights, first)
        return self._inverse(sights, up)

    def _inverse(self, sights: np.ndarray, up: np.ndarray) -> np.ndarray:
        return self.positions_for(np.stack(np.broadcast_arrays(sights, up, np.cross(sights, up)), axis=-1) @ self._axes)

    def positions_for(self, orientations: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """Inverse kinematics of a machine with three freedoms; NaN out of reach."""
        outputs = orientations
        if self.drives > 3:
            outputs = np.zeros((*orientations.shape[:-2], 4, 4))
            outputs[..., :3, :3], outputs[..., 3, 3] = orientations, 1.0
            outputs[..., :3, 3] = self.gimbal.pivot - orientations @ self.gimbal.position
        return self.rig.mechanism.inverse(outputs, self.home if near is None else near, errors="nan")

    def clearance(self, q: np.ndarray) -> np.ndarray:
        """The distance of positions from the workspace's edge; -1 where they are NaN."""
        drives = (np.minimum(q - self._lowest, self._highest - q) * self.gimbal.radians[: self.drives]).min(axis=-1)
        return np.nan_to_num(np.minimum(drives, self.rig.mechanism.margin(q) - self.gimbal.min_margin), nan=-1)

    def _tops(self, sights: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """For each unit vector in the base's axes, the instrument's top at each angle of twist."""
        up = self.demands(TwistState(rule=Rule.GIVEN), np.eye(3), sights)[:, None, 4:]
        return np.cos(angles)[:, None] * up + np.sin(angles)[:, None] * np.cross(sights[:, None], up)

    def twist_at(self, q: np.ndarray) -> float:
        sight, top = self._axes[:2] @ self.rotations(q).T
        along, across = self._tops(sight[None], np.array([0, math.pi / 2]))[0] @ top
        return float(np.nan_to_num(np.arctan2(across, along)))

    def scan_twist(self, sights: np.ndarray, base: np.ndarray, near: np.ndarray) -> float:
        """One twist for a whole path: the nearest to that at `near` that has enough clearance, or the clearest."""
        turns, present = np.radians(np.arange(-180, 180, 2 if self.has_closed_form else 10)), self.twist_at(near)
        local = sights[:: len(sights) // (300 if self.has_closed_form else 12) + 1] @ base
        least = self.clearance(self._inverse(local[:, None], self._tops(local, present + turns))).min(axis=0)
        best = (np.minimum(least, self.gimbal.wanted_clearance) - 1e-3 * np.abs(turns)).argmax()
        return math.remainder(present + turns[best], math.tau)

    def with_least_twisting(self, demand: np.ndarray, found: Found, near: np.ndarray) -> Found:
        """Turn the clearest twist back toward that at `near`, as far as enough clearance is left."""
        clearest, present = self.twist_at(found.q[0]), self.twist_at(near)
        gap = math.remainder(present - clearest, math.tau)
        angles = clearest + np.linspace(0, gap, 2 + int(abs(gap) / _TWIST_STEP))
        demands = np.tile(demand, (len(angles), 1))
        demands[:, 4:] = self._tops(unit_vectors(demand[None, :3]), angles)[0]
        needed = min(self.gimbal.wanted_clearance, self.clearance(found.q[0]) - 0.01)
        for rows, seed in ((demands[-1:], near), (demands, found.q)):
            path = self.descend(rows, seed, near)
            if count := (path.reached & (self.clearance(path.q) >= needed)).cumprod().sum():
                return Found(*(column[count - 1 : count] for column in path))
        return found

    def best(self, demand: np.ndarray, near: np.ndarray, thorough: bool = True) -> Found:
        """One demand, from the present position, and from seeds all round if that fails or the search is thorough."""
        seeds = np.array([near if self.allowed(near) else self.home])
        if not thorough and (found := self._at_the_top(demand, self.descend(demand[None], seeds, near))).reached[0]:
            return found
        twists = self.chooses_twist or bool(demand[4:].any())
        others = self.with_twists(unit_vectors(demand[:3]), _SEED_TWISTS) if twists else seeds[:0]
        (q, sights), serial = self.cloud, self.gimbal.serial or self.gimbal.pan_tilt.exists
        closest = q[np.argsort(sights @ demand[:3])[-(_SERIAL_SEEDS if serial else _CLOUD_SEEDS) :]]
        seeds = np.vstack([seeds, self.home, others[self.allowed(others)], closest])
        found = self._at_the_top(demand, self.descend(np.tile(demand, (len(seeds), 1)), seeds, near))
        rows = np.flatnonzero(found.cost <= found.cost.min() * (1 + 1e-6) + 1e-12)
        if serial:
            rows = np.flatnonzero(found.reached) if found.reached.any() else rows
            rows = rows[self._preference(found.q[rows], near, twists)]
        elif not self.has_closed_form and found.reached[:2].any():
            rows = np.flatnonzero(found.reached)  # a roomier twist far away may be in another working mode of the legs
        return Found(*(column[rows[:1]] for column in found))

    def _at_the_top(self, demand: np.ndarray, found: Found) -> Found:
        """A tilt limit of 90° keeps the sight a little short of the pan axis. That must not end a track through it."""
        mount = self.gimbal.pan_tilt
        if not mount.exists or math.sin(angle_between(demand[:3], np.array(mount.pan_axis))) > _AT_THE_TOP:
            return found
        return found._replace(miss=np.where(found.miss < 2 * BARRIER_CLEARANCE, 0.0, found.miss))

    def _preference(self, q: np.ndarray, near: np.ndarray, twists: bool) -> np.ndarray:
        """The order of a serial gimbal's solutions: those that are the same way up as home, and the quickest first."""
        q = np.vstack([self.home, q])
        columns = self.rig.mechanism.jacobian(q, errors="nan")[:, :3]
        if not twists:
            columns = np.dstack([columns[..., self.gimbal.steered], self.rotations(q) @ self._axes[0]])
        sense, travel = np.linalg.det(np.nan_to_num(columns)), np.abs(q[1:] - near)
        inverted = (abs(sense[0]) > 0.5) & (sense[0] * sense[1:] < -1e-3) & (travel.max(axis=1) > _ALREADY_THERE)
        times = travel / [drive.max_speed for drive in self.rig.drives]
        return np.lexsort((times.sum(axis=1).round(4), times.max(axis=1).round(4), inverted))

    def rule(self, choice: TwistChoice) -> tuple[Rule, float]:
        if isinstance(choice, str) and choice in ("free", "level"):
            rule, angle = Rule[choice.upper()], 0.0
        elif isinstance(choice, Real) and abs(float(choice)) <= math.tau:
            rule, angle = Rule.GIVEN, float(choice)
        else:
            raise InputError(f'twist is {choice!r:.40}; it must be "free", "level" or an angle in radians')
        if self.drives < 3 and rule != Rule.FREE:
            raise InputError('two drives leave no choice of twist; use twist="free"')
        return rule, angle

    def in_turn(
        self, sights: np.ndarray, choice: TwistChoice, base: np.ndarray, near: np.ndarray, nearest: bool, calm: bool
    ) -> np.ndarray:
        """The drives for one unit vector or for each row of several, each found from the one before."""
        if sights.ndim > 2 or sights.size > 3 * MAX_WAYPOINTS:
            raise InputError(f"the directions have the shape {sights.shape}; give at most {MAX_WAYPOINTS:,} rows")
        q = [near]
        for row, sight in enumerate(sights.reshape(-1, 3)):
            _, found = self.aim(sight, 0.0, choice, base, q[-1], thorough=True, calm=calm)
            if not nearest:
                refuse_misses(found, sight[None], f"direction {row}" if sights.ndim > 1 else "the direction")
            q.append(found.q[0])
        return np.reshape(q[1:], (*sights.shape[:-1], self.drives))

    def aim(
        self,
        target: np.ndarray,
        parallax: float,
        choice: TwistChoice,
        base: np.ndarray,
        near: np.ndarray,
        thorough: bool,
        calm: bool = False,
    ) -> tuple[TwistState, Found]:
        """The twist with which to start on a target, and the drives for it.

        A free twist is the one farthest from the workspace's edge or, with `calm`, changes as little as it can.
        """
        (rule, angle), sight, keyhole = self.rule(choice), unit_vectors(target), self.rig.instrument.keyhole
        tops = [level_axes(sight)[1]]
        if rule == Rule.LEVEL:
            sight_now, top_now = self._axes[:2] @ (base @ self.rotations(near)).T
            top_now -= top_now @ sight / max(1 + sight_now @ sight, 1e-9) * (sight_now + sight)
            tops = sorted([tops[0], -tops[0]], key=lambda top: -top @ top_now)
            if abs(sight[2]) > math.cos(keyhole / 2) and sight_now @ sight > -0.99:
                tops.insert(0, top_now)
        tried = []
        for top in tops:
            twist = TwistState(rule=rule, angle=angle, keyhole=keyhole, sight=sight, up=top)
            demand = self.demands(twist, base, target[None], parallax)[0]
            found = self.best(demand, near, thorough)
            if found.reached[0]:
                free = calm and rule == Rule.FREE and self.chooses_twist
                return twist, self.with_least_twisting(demand, found, near) if free else found
            tried.append((twist, found))
        return min(tried, key=lambda pair: pair[1].cost[0])


def refuse_misses(found: Found, sights: np.ndarray, what: str, remedy: str = ", or pass nearest=True") -> None:
    if (missed := ~found.reached).any():
        row = int(missed.argmax())
        where = f"{what} at {show(sights[row])}"
        if not found.miss[row] <= MISSED:
            off = math.degrees(found.miss[row])
            raise LimitError(f"{where} lies {off:.3g}° outside the workspace; aim nearer to home{remedy}")
        off = math.degrees(found.twist_miss[row])
        raise LimitError(f'{where} is in reach, but its twist is {off:.3g}° out of it; use twist="free"{remedy}')
