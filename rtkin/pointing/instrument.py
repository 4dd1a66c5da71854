"""Between lines of sight and drive positions, for a rig whose mechanism orients a platform."""

import functools
import math
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.compiling import compiled, put
from rtkin.errors import InputError, LimitError
from rtkin.mechanisms.algebra import Mat3
from rtkin.mechanisms.arguments import as_array
from rtkin.mechanisms.batches import padded
from rtkin.mechanisms.contract import Model
from rtkin.mechanisms.mechanism import pad
from rtkin.motion import timing
from rtkin.motion.trajectory import Trajectory
from rtkin.rig import Rig
from rtkin.rig.placement import from_angles

from .directions import around, level_axes, rotation_matrices, show, unit_vectors
from .reach import MISSED, TWIST_MISSED, Gimbal, Wish, cost, improve, miss, polished, stance_at, twist_miss
from .scans import Scan
from .twist import Rule, Twist, remember, wish_for

TwistChoice = Literal["free", "level"] | float
_ITERATIONS = 300
_SEED_TWISTS = np.linspace(-math.pi, math.pi, 12, endpoint=False)
_SPARE_MARGIN = 0.02
"""Kept above the rig's, so that the drives can move along the workspace's edge and still have room to stop."""
_CLOUD, _CLOUD_SEEDS = 2000, 4
_LEAP = 0.25
"""Radians of a drive between two points of a scan, beyond which it has left one solution for another."""


class Found(NamedTuple):
    """One row for each wish."""

    q: np.ndarray
    miss: np.ndarray
    twist_miss: np.ndarray
    cost: np.ndarray

    @property
    def reached(self) -> np.ndarray:
        return (self.miss <= MISSED) & (self.twist_miss <= TWIST_MISSED)


@compiled
def _descend(gimbal: Gimbal, model: Model, wishes: np.ndarray, seeds: np.ndarray, out: np.ndarray) -> None:
    """Each row starts from its own seed, or from the row before once there are no more seeds."""
    stance = stance_at(model, gimbal.home)
    for i in range(len(wishes)):
        wish = Wish(padded(wishes[i]), wishes[i, 3], padded(wishes[i, 4:]))
        start = stance_at(model, padded(seeds[i])) if i < len(seeds) else stance
        stance, _ = improve(gimbal, model, wish, start, _ITERATIONS)
        misses = miss(gimbal, wish, stance), twist_miss(gimbal, wish, stance)
        put(out, i, (polished(gimbal, model, wish, stance).q, misses, cost(gimbal, model, wish, stance)))


@compiled
def _wishes(gimbal: Gimbal, twist: Twist, base: Mat3, targets: np.ndarray, parallax: float, out: np.ndarray) -> None:
    for i in range(len(targets)):
        remember(twist, padded(targets[i]))
        put(out, i, wish_for(gimbal, twist, base, padded(targets[i]), parallax))


def as_mat3(matrix: np.ndarray) -> Mat3:
    return pad(matrix[0]), pad(matrix[1]), pad(matrix[2])


def tilt_of(rig: Rig) -> np.ndarray:
    """The mounting without its yaw."""
    return from_angles(*rig.base.mounting[:2], 0.0) if rig.base.mounting else rig.mounting


def gimbal_of(rig: Rig) -> Gimbal:
    if not rig.mechanism.orients or len(rig.drives) < 2:
        raise InputError(f"{rig.source}: a {type(rig.mechanism).__name__} cannot aim an instrument; use a gimbal")
    lowest, highest = np.transpose([(drive.min_position, drive.max_position) for drive in rig.drives])
    home = np.clip(rig.mechanism.home, lowest, highest)
    if not rig.mechanism.margin(home) > rig.control.min_margin + _SPARE_MARGIN:
        raise LimitError(f"{rig.source}: the home position is within control.min_margin of a singularity; lower it")
    sight, up = rig.instrument.axes
    return Gimbal(
        boresight=sight,
        up=up,
        position=rig.instrument.position,
        lowest=pad(lowest),
        highest=pad(highest),
        min_margin=rig.control.min_margin + _SPARE_MARGIN,
        home=pad(home),
        home_rotation=rig.mechanism.forward(home),
    )


class Solver:
    """The searches behind `Instrument`, the workspace map and the controller's aims."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.gimbal, self.drives = rig, gimbal_of(rig), len(rig.drives)
        self.home = np.array(self.gimbal.home[: self.drives])
        self._lowest, self._highest = self.gimbal.lowest[: self.drives], self.gimbal.highest[: self.drives]
        sight, up = rig.instrument.axes
        self._axes = np.array([sight, up, np.cross(sight, up)])

    def descend(self, wishes: np.ndarray, seeds: np.ndarray) -> Found:
        out = np.empty((len(wishes), 6))
        _descend(self.gimbal, self.rig.model, np.array(wishes, order="C"), np.array(seeds, order="C", ndmin=2), out)
        return Found(out[:, : self.drives], *out[:, 3:].T)

    def wishes(self, twist: Twist, base: np.ndarray, targets: np.ndarray, parallax: float = 0.0) -> np.ndarray:
        """Along a path of targets in the world's axes."""
        out = np.empty((len(targets), 7))
        _wishes(self.gimbal, twist.copy(), as_mat3(base), np.array(targets, order="C"), parallax, out)
        return out

    def allowed(self, q: np.ndarray) -> np.ndarray:
        inside = ((q >= self._lowest) & (q <= self._highest)).all(axis=-1)
        return inside & (self.rig.mechanism.margin(q) >= self.gimbal.min_margin)

    @functools.cached_property
    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions spread over the drives' room, and their lines of sight in the base's axes."""
        low, high = np.clip([self._lowest, self._highest], self.home - math.pi, self.home + math.pi)
        q = np.vstack([self.home, np.random.default_rng(0).uniform(low, high, (_CLOUD, self.drives))])
        q = q[self.allowed(q)]
        return q, self.rig.mechanism.forward(q) @ self._axes[0]

    def with_twists(self, sights: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """For each unit vector in the base's axes, the positions of three drives at evenly spread twists."""
        first = unit_vectors(np.cross(sights, np.eye(3)[np.abs(sights).argmin(axis=-1)]))[..., None, :]
        sights = sights[..., None, :]
        up = np.cos(angles)[:, None] * first + np.sin(angles)[:, None] * np.cross(sights, first)
        rotations = np.stack(np.broadcast_arrays(sights, up, np.cross(sights, up)), axis=-1) @ self._axes
        return self.rig.mechanism.inverse(rotations, self.home, errors="nan")

    def best(self, wish: np.ndarray, near: np.ndarray, thorough: bool = True) -> Found:
        """One wish, from the present position, and from seeds all round if that fails or the search is thorough."""
        seeds = np.array([near if self.allowed(near) else self.home])
        if not thorough and (found := self.descend(wish[None], seeds)).reached[0]:
            return found
        others = self.with_twists(unit_vectors(wish[:3]), _SEED_TWISTS) if self.drives == 3 else seeds[:0]
        q, sights = self.cloud
        closest = q[np.argsort(sights @ wish[:3])[-_CLOUD_SEEDS:]]
        seeds = np.vstack([seeds, self.home, others[self.allowed(others)], closest])
        found = self.descend(np.tile(wish, (len(seeds), 1)), seeds)
        row = np.flatnonzero(found.cost <= found.cost.min() * (1 + 1e-6) + 1e-12)[:1]
        return Found(*(column[row] for column in found))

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

    def aim(
        self,
        target: np.ndarray,
        parallax: float,
        choice: TwistChoice,
        base: np.ndarray,
        near: np.ndarray,
        thorough: bool,
    ) -> tuple[Twist, Found]:
        """The twist with which to start on a target, and the drives for it."""
        (rule, angle), sight, keyhole = self.rule(choice), unit_vectors(target), self.rig.instrument.keyhole
        tops = [level_axes(sight)[1]]
        if rule == Rule.LEVEL:
            sight_now, top_now = self._axes[:2] @ (base @ self.rig.mechanism.forward(near)).T
            top_now -= top_now @ sight / max(1 + sight_now @ sight, 1e-9) * (sight_now + sight)
            tops = sorted([tops[0], -tops[0]], key=lambda top: -top @ top_now)
            if abs(sight[2]) > math.cos(keyhole / 2) and sight_now @ sight > -0.99:
                tops.insert(0, top_now)
        tried = []
        for top in tops:
            twist = Twist(rule=rule, angle=angle, keyhole=keyhole, sight=sight, up=top)
            found = self.best(self.wishes(twist, base, target[None], parallax)[0], near, thorough)
            if found.reached[0]:
                return twist, found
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


class Instrument:
    """A rig's line of sight, without a controller.

    Directions are in the world. `base` is the base's axes in the world, by default the rig's mounting.
    """

    def __init__(self, rig: Rig) -> None:
        self.rig, self._solver = rig, Solver(rig)

    def line_of_sight(self, q: ArrayLike, base: Any = None) -> np.ndarray:
        """The unit vector along which the instrument looks. Leading axes broadcast."""
        return self._base(base) @ self.rig.mechanism.forward(q) @ self.rig.instrument.axes[0]

    def drives(
        self, direction: ArrayLike, *, twist: TwistChoice = "free", nearest: bool = False, base: Any = None
    ) -> np.ndarray:
        """The drive positions that look along one direction, or along each row of several."""
        sights, mounting, q = unit_vectors(direction), self._one_base(base), [self._solver.home]
        if sights.ndim > 2 or sights.size > 3 * timing.MAX_WAYPOINTS:
            raise InputError(
                f"the directions have the shape {sights.shape}; give at most {timing.MAX_WAYPOINTS:,} rows"
            )
        for row, sight in enumerate(sights.reshape(-1, 3)):
            _, found = self._solver.aim(sight, 0.0, twist, mounting, q[-1], thorough=True)
            if not nearest:
                refuse_misses(found, sight[None], f"direction {row}" if sights.ndim > 1 else "the direction")
            q.append(found.q[0])
        return np.reshape(q[1:], (*sights.shape[:-1], self._solver.drives))

    def plan(
        self,
        pattern: Scan,
        centre: ArrayLike,
        *,
        twist: TwistChoice = "free",
        base: Any = None,
        torque_share: float = timing.TORQUE_SHARE,
    ) -> Trajectory:
        """A scan about a direction, slowed as a whole if the drives' speed or torque require it."""
        if not isinstance(pattern, Scan):
            raise InputError(f"the pattern must be a Raster, a Spiral or a Cone, not {type(pattern).__name__}")
        solver, middle, mounting = self._solver, unit_vectors(centre, "the centre"), self._one_base(base)
        if middle.shape != (3,):
            raise InputError(f"the centre has the shape {middle.shape}; it must be one direction")
        times, offsets = pattern.path()
        sights = around(middle, offsets)
        rule, first = solver.aim(sights[0], 0.0, twist, mounting, solver.home, thorough=True)
        found = solver.descend(solver.wishes(rule, mounting, sights), first.q)
        refuse_misses(found, sights, "the scan", remedy="")
        if (leaps := np.abs(np.diff(found.q, axis=0)).max(axis=1) > _LEAP).any():
            raise LimitError(f"the scan's twist would jump at {show(sights[leaps.argmax()])}; give a twist, or move it")
        return timing.fitted(self.rig, timing.from_rest_to_rest(times, found.q, "the scan"), torque_share)

    def _base(self, base: Any) -> np.ndarray:
        return self.rig.mounting if base is None else rotation_matrices(base, "base")

    def _one_base(self, base: Any) -> np.ndarray:
        return one_rotation(self.rig.mounting if base is None else base, "base")


def one_rotation(rotation: Any, name: str) -> np.ndarray:
    if (shape := as_array(rotation, name, (3, 3)).shape) != (3, 3):
        raise InputError(f"{name} has the shape {shape}; it must be one rotation")
    return rotation_matrices(rotation, name)
