"""The analysis of a chain during construction: its assemblies, a home, the drives' ranges and the pose grid."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtkin.errors import InputError, SingularityError

from . import chain_batches
from .chain import END_MARGIN, NONE, Chain, Variables
from .continuation import MAX_NODES, ChainData, GridAxis
from .roots import CLOSED, MAX_ROOTS
from .span import UNLIMITED, span

NAMES = Variables._fields
TURNS = np.arange(6) % 2 == 0

_TRACING_STEPS = 200_000
"""The step limit for tracing a whole range.

A heuristic value, which is large because tracing is not done in the tick.
"""
_MAX_REVOLUTIONS = 4
"""There are at most four assemblies, so a crank that makes four turns can turn continuously."""
_FAR = 1e3
"""A slide that travels this many chain sizes counts as unlimited. A heuristic value."""
_NODES = {1: (512, 511), 2: (64, 63), 3: (16, 15)}
"""By the number of drives: the grid nodes along a rotation and along a slide.

The grid must fit in `MAX_NODES`. A slide has an odd number, so that home is in the middle.
"""


class TracedRange(NamedTuple):
    """The range of one drive from a pose."""

    low: float
    high: float
    revolutions: int
    """For a drive that turns continuously, the number of turns after which the pose repeats. Otherwise 0."""


def wrap(angle: np.ndarray) -> np.ndarray:
    """Angles within (-π, π]. One that rounding has put just past half a turn counts as π."""
    return angle - math.tau * np.ceil((angle - 1e-12) / math.tau - 0.5)


def indices(positions: Sequence[int]) -> tuple[int, ...]:
    return (*positions, NONE, NONE)[:3]


class ChainAnalysis:
    """A chain and its drives. `fixed` has the values of the six variables, with NaN for those that move."""

    def __init__(self, constants: Sequence[float], fixed: np.ndarray, drives: Sequence[int]) -> None:
        *lengths, alpha3, alpha4 = constants
        self.free = np.flatnonzero(np.isnan(fixed)).tolist()
        self.drives, self.unknown = list(drives), [i for i in self.free if i not in drives]
        self.rest = np.nan_to_num(fixed)
        self.size = float(max(*map(abs, lengths), *np.abs(self.rest[~TURNS]))) or 1.0
        self.units = np.where(TURNS, 1.0, self.size)
        twists = ((math.sin(alpha), math.cos(alpha)) for alpha in (alpha3, alpha4))
        chain = Chain(*lengths, *twists, self.size)  # type: ignore[arg-type, call-arg]
        self.linkage = ChainData(chain=chain, freedoms=len(drives), drives=indices(drives), unknown=self.unknown)
        self._nodes = self.linkage.data["nodes"].view(float).reshape(-1, 6)

    def linearise(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For rows of poses: the dimensionless gaps and 3×6 Jacobians, and the signed margins."""
        out, margins = np.empty((len(poses), 7, 3)), np.empty(len(poses))
        chain_batches.linearise(self.linkage, np.ascontiguousarray(poses), out, margins)
        return out[:, 6] / self.size, out[:, :6].transpose(0, 2, 1) * self.units / self.size, margins

    def margins(self, poses: np.ndarray) -> np.ndarray:
        return self.linearise(poses)[2]

    def roots(self, inputs: np.ndarray) -> tuple[np.ndarray, bool]:
        """Every pose at any of these rows of inputs, and whether some may not be isolated."""
        given = np.tile(self.rest, (len(inputs), 1))
        given[:, self.drives] = inputs
        out = np.full((len(inputs), MAX_ROOTS, 6), np.nan)
        degenerate = chain_batches.all_roots(self.linkage, given, out)
        rows, found = np.nonzero(np.isfinite(out[..., 0]))
        poses = given[rows]
        poses[:, self.unknown] = np.where(TURNS, wrap(out), out)[rows, found][:, self.unknown]
        return poses, degenerate

    def assemblies(self, q: np.ndarray) -> np.ndarray:
        """All poses at one input. Those on the branch of an open four-bar come first, each group sorted by angle."""
        poses, degenerate = self.roots(q[None])
        margins = self.margins(poses)
        suspects = poses[np.abs(margins) < 1e-5]
        if degenerate or not len(poses):
            given = self.rest.copy()
            given[self.drives] = q
            starts = self._random_poses(given, self.unknown, 24)
            if degenerate or np.abs(self.margins(starts)).max() < 1e-9:
                suspects = np.vstack([suspects, self._closed(starts, self.unknown)])
        for pose in suspects:
            if self._has_self_motion(pose):
                raise SingularityError(self._describe_self_motion(pose))
        return poses[np.lexsort((*poses[:, self.unknown[::-1]].T, self._open_sense * margins < 0))]

    @property
    def _open_sense(self) -> int:
        """The sign of the margin once the turns' columns are put first, as in the plane."""
        swaps = sum(TURNS[b] and not TURNS[a] for a, b in itertools.combinations(self.unknown, 2))
        return -1 if swaps % 2 else 1

    def _random_poses(self, start: np.ndarray, moving: list[int], count: int) -> np.ndarray:
        poses = np.tile(start, (count, 1))
        poses[:, moving] = np.random.default_rng(0).uniform(-math.pi, math.pi, (count, len(moving)))
        poses[:, moving] *= self.units[moving]
        return poses

    def _closed(self, poses: np.ndarray, moving: list[int]) -> np.ndarray:
        """Close these poses by the Gauss-Newton method, which allows a singular Jacobian. Failures are left out."""
        poses = poses.copy()
        for _ in range(60):
            gaps, jacobians, _ = self.linearise(poses)
            closed = np.linalg.norm(gaps, axis=1) < CLOSED
            if closed.all():
                break
            steps = (np.linalg.pinv(jacobians[..., moving], rcond=1e-9) @ gaps[..., None])[..., 0]
            steps *= ~closed[:, None] / np.maximum(1.0, np.abs(steps).max(axis=1, keepdims=True))
            poses[:, moving] -= steps * self.units[moving]
        return poses[closed]

    def _null_direction(self, pose: np.ndarray) -> np.ndarray:
        """The direction in which the unknown variables are least constrained."""
        return np.linalg.svd(self.linearise(pose[None])[1][0][:, self.unknown])[2][-1]

    def _has_self_motion(self, pose: np.ndarray) -> bool:
        """Whether the chain has a finite self-motion with the drives locked. A limit position does not."""
        slack, nudged = self._null_direction(pose), np.array([pose, pose])
        nudged[:, self.unknown] += np.outer([0.02, -0.02], slack * self.units[self.unknown])
        return len(self._closed(nudged, np.delete(self.unknown, np.argmax(np.abs(slack))).tolist())) > 0

    def _describe_self_motion(self, pose: np.ndarray) -> str:
        loose = [NAMES[i] for i, part in zip(self.unknown, self._null_direction(pose), strict=True) if abs(part) > 1e-4]
        return f"{listed(loose)} can change while {listed([NAMES[i] for i in self.drives])} " + (
            "is held" if len(self.drives) == 1 else "are held"
        )

    def follow(
        self, start: np.ndarray, inputs: np.ndarray, steps: int = _TRACING_STEPS, least: float = END_MARGIN
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move from `start` through the rows of inputs. Return the poses that were reached, and the last pose."""
        poses, padded = np.empty((len(inputs) + 1, 6)), np.zeros((len(inputs), 3))
        poses[0], padded[:, : len(self.drives)] = start, inputs
        reached = chain_batches.follow_path(self.linkage, poses, padded, steps, least)
        return poses[1 : reached + 1], poses[min(reached + 1, len(inputs))]

    def separation(self, poses: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """The dimensionless distance of each of `poses` from `pose`, ignoring whole turns and NaN entries."""
        return np.nansum(np.abs(np.where(TURNS, wrap(poses - pose), (poses - pose) / self.size)), axis=-1)

    def reach(self, start: np.ndarray, drive: int = 0) -> TracedRange:
        variable, ends = self.drives[drive], []
        strides = math.tau * np.arange(1, _MAX_REVOLUTIONS + 1) if TURNS[variable] else np.array([_FAR * self.size])
        for sign in (-1, 1):
            inputs = np.tile(start[self.drives], (len(strides), 1))
            inputs[:, drive] += sign * strides
            poses, last = self.follow(start, inputs)
            if TURNS[variable] and (recurs := self.separation(poses, start) < 1e-6).any():
                return TracedRange(-math.inf, math.inf, int(np.argmax(recurs)) + 1)
            ends.append(sign * math.inf if len(poses) == len(strides) else float(last[variable]))
        return TracedRange(ends[0], ends[1], 0)

    def default_home(self) -> np.ndarray:
        """A pose that is far from singularities and near zero input.

        With one drive, it is on the assembly with the widest range. A continuous rotation is wider than any limited
        range.
        """
        poses = self._regular_poses()
        margins = self.margins(poses)
        if len(self.drives) == 1:
            ends = self._ranges(poses) / self.units[self.drives]
            widths = np.ptp(ends, axis=1).clip(max=math.tau) if TURNS[self.drives] else np.ptp(np.arctan(ends), axis=1)
            endless = np.isinf(ends).all(axis=1)
            best = endless if TURNS[self.drives] and endless.any() else widths > 0.999 * widths.max()
            # A chain that contains a linkage of hinges alone, such as Bennett's, has an assembly that never slides.
            still = best & (np.abs(poses[:, [i for i in self.free if not TURNS[i]]]) < 1e-7 * self.size).all(axis=1)
            best = still if 5 * still.sum() > best.sum() > 10 else best
            poses, margins = poses[best], margins[best]
        if (self._open_sense * margins).max() > 0.5 * min(np.abs(margins).max(), 1.0):
            margins = np.maximum(self._open_sense * margins, 0.0)
        poses = poses[np.abs(margins) >= min(0.3, 0.6 * np.abs(margins).max())]
        inputs = (poses / self.units)[:, self.drives]
        keys = (*np.abs(poses / self.units).T, -inputs.sum(axis=1), np.linalg.norm(inputs, axis=1))
        return poses[np.lexsort(np.round(keys, 6))[0]]

    def all_ranges(self) -> np.ndarray:
        """Rows with the ends of a single drive's range, for every assembly and often more than once."""
        return self._ranges(self._regular_poses(thorough=True))

    def _ranges(self, poses: np.ndarray) -> np.ndarray:
        """The range of each pose's assembly. Each is traced once, from its best pose."""
        ends, margins, (drive,) = np.full((len(poses), 2), np.nan), np.abs(self.margins(poses)), self.drives
        while (untraced := np.isnan(ends[:, 0])).any():
            best = int(np.argmax(np.where(untraced, margins, -1.0)))
            ends[best], ahead = self.reach(poses[best])[:2], poses[untraced, drive] - poses[best, drive]
            for sign in (-1, 1):
                distances = np.unique((sign * ahead) % math.tau if TURNS[drive] else np.maximum(sign * ahead, 0))
                met, _ = self.follow(poses[best], (poses[best, drive] + sign * distances)[:, None])
                ends[(self.separation(met[:, None], poses) < 1e-6).any(axis=0)] = ends[best]
        return ends

    def _regular_poses(self, thorough: bool = False) -> np.ndarray:
        """Non-singular poses on a grid of inputs, or else from random starts. Raises an error if there are none."""
        count = {1: 36, 2: 12, 3: 8}[len(self.drives)]
        grid = np.linspace(math.pi, -math.pi, count, endpoint=False).round(15)
        values = [grid if TURNS[i] else np.sinh(grid) * self.size / 3 for i in self.drives]
        poses, _ = self.roots(np.array(list(itertools.product(*values))))
        if thorough or not (np.abs(self.margins(poses)) > 0.05).any():
            poses = np.vstack([poses, self._closed(self._random_poses(self.rest, self.free, 96), self.free)])
        if not len(poses):
            raise InputError("the links cannot be assembled at any input; check the lengths and the fixed variables")
        regular = np.abs(self.margins(poses)) > 10 * END_MARGIN
        if not regular.any():
            raise self._indeterminacy(poses)
        return poses[regular]

    def _indeterminacy(self, poses: np.ndarray) -> SingularityError:
        jacobians = self.linearise(poses)[1]
        better = [
            listed([NAMES[i] for i in drives])
            for drives in itertools.combinations(self.free, len(self.drives))
            if np.abs(np.linalg.det(jacobians[..., [i for i in self.free if i not in drives]])).max() > 1e-5
        ]
        if not self._has_self_motion(poses[0]):
            return SingularityError("the loop closes only when fully extended, so it cannot move; change the lengths")
        if better:
            remedy = "drive " + " or ".join(better) + " instead"
            return SingularityError(
                f"the input does not determine the motion: {self._describe_self_motion(poses[0])}; {remedy}"
            )
        return SingularityError(
            f"the geometry is indeterminate: {self._describe_self_motion(poses[0])}, "
            "and no other choice of drives prevents this; "
            "look for parallel or coincident axes and for links of zero length"
        )

    def pose_grid(self) -> np.ndarray:
        """Home, and the poses of the grid."""
        return np.vstack([self.linkage.home, self._nodes[np.isfinite(self._nodes[:, 0])]])

    def independent(self, outputs: Sequence[int]) -> bool:
        """Whether these variables are independent of each other somewhere in the grid."""
        poses = self.pose_grid()
        jacobians = self.linearise(poses[:: len(poses) // 32 + 1])[1]
        own, others = (jacobians[..., [i for i in self.free if i not in given]] for given in (self.drives, outputs))
        return bool((np.abs(np.linalg.det(others)) > 1e-9 * np.abs(np.linalg.det(own))).any())

    def _fitted(self, axis: GridAxis, home: np.ndarray, reach: TracedRange) -> GridAxis:
        """The nodes of a single drive, spread over its range."""
        if reach.revolutions:
            return GridAxis(axis.nodes, axis.step * reach.revolutions, math.tau * reach.revolutions)
        if axis.period:
            width = min(reach.high - reach.low, 2 * _MAX_REVOLUTIONS * math.tau)
            return GridAxis(axis.nodes, width / (axis.nodes - 4), 4 * _MAX_REVOLUTIONS * math.tau)
        farthest = max(abs(end - home[self.drives[0]]) for end in (reach.low, reach.high))
        return GridAxis(axis.nodes, math.asinh(min(farthest / self.size, _FAR)) / (axis.nodes // 2), 0.0)

    def select_assembly(self, home: np.ndarray) -> None:
        """Select the assembly that contains this pose, and fill the grid with it."""
        linkage, margin = self.linkage, self.margins(home[None])[0]
        turn, slide = _NODES[len(self.drives)]
        about, along = GridAxis(turn, math.tau / turn, math.tau), GridAxis(slide, 4.0 / slide, 0.0)
        limits, axes = (
            UNLIMITED,
            [*(about if TURNS[i] else along for i in self.drives), *[GridAxis(1, 1.0, 1.0)] * 2][:3],
        )
        if len(self.drives) == 1:
            reach = self.reach(home)
            limits, axes[0] = span(reach.low, reach.high, TURNS[self.drives[0]]), self._fitted(axes[0], home, reach)
        linkage.home, linkage.limits, linkage.axes = Variables(*home), limits, axes  # type: ignore[assignment]
        shape = [axis.nodes for axis in axes]
        self._nodes = self._nodes[: math.prod(shape)]
        linkage.sense, self._nodes[:] = np.sign(margin) * (len(self.drives) > 1), np.nan
        chain_batches.fill_grid(linkage, np.empty(MAX_NODES, np.int64), min(0.01, abs(margin) / 2))
        if linkage.path_dependent:
            _erode(self._nodes.reshape(*shape, 6))


def _erode(nodes: np.ndarray) -> None:
    """Remove the nodes next to an empty node, since a straight move from home may not reach all of their cells."""
    empty = np.isnan(nodes[..., 0])
    nodes[np.any([np.roll(empty, shift, axis) for axis in range(3) for shift in (1, -1)], axis=0)] = np.nan


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
