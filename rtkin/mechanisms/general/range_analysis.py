"""Moves a new linkage through its range once, to find its periods, its seeds and the scale of its margin."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from rtkin.compiling import compiled

from ..contract import MAX_DRIVES, OK, Memory, Model, Solution, solve
from ..vectors import ZERO6, padded, with_item
from .continuation import LONG_STEP, locate
from .layout import BALL, HINGE, MAX_SEEDS, Structure, Work

_MOST_TURNS = 4
"""The longest period that is looked for, in turns. The crank of some six-bars needs two."""
_FURTHEST_SLIDE = 4.0
"""How far from home the seeds of a single slide go, in linkage sizes. A heuristic value."""
_GRIDS = {1: (64, 64), 2: (16, MAX_SEEDS), 3: (6, MAX_SEEDS)}
_SPARSE_GRID = (12, 32)
"""By the number of drives: the seeds along one turn, and the most seeds in total.

With more than three drives, a full grid would not fit in `MAX_SEEDS`.
"""
_REFINEMENT, _REFINEMENTS = 1.5, 8
"""A small range holds few seeds, so its grid is refined by this factor, at most this many times. Heuristic values."""
_TRIES = 2
"""A grid cell is unreachable after this many attempts from different neighbours. A heuristic value."""


@compiled
def _move(structure: Structure, work: Work, start: np.ndarray, end: np.ndarray, memory: Memory) -> float:
    """Move along a line, in steps so short that the solver never restarts from home. Return the fraction covered."""
    length = 0.0
    for j in range(structure.drives):
        length = max(length, abs(end[j] - start[j]) / structure.drive_units[j])
    count = int(length / (0.9 * LONG_STEP)) + 1
    first, last = padded(start), padded(end)
    for i in range(1, count + 1):
        share = i / count
        q = ZERO6
        for j in range(structure.drives):
            q = with_item(q, j, first[j] + share * (last[j] - first[j]))
        if locate(structure, work, q, memory) != OK:
            return (i - 1) / count
    return 1.0


@compiled
def _solve_at_rest(model: Model, q: np.ndarray, solution: Solution) -> int:
    return solve(model, padded(q), ZERO6, ZERO6, solution)


class _RangeAnalysis:
    def __init__(self, structure: Structure, model: Model) -> None:
        self.structure, self.model, self.work, self.solution = structure, model, Work(), Solution()
        self.drives, self.units = structure.drives, np.array(structure.drive_units)
        self.home = structure.data["home"].copy()
        self.memory = self.solution.memory
        self.state = self.memory.data["values"][: len(self.home)]
        self.periods: list[np.ndarray] = []

    def move(self, state: np.ndarray, start: np.ndarray, end: np.ndarray) -> float:
        """Positions are in the state's units."""
        self.state[:] = state
        return _move(self.structure, self.work, start * self.units, end * self.units, self.memory)

    def _gain(self) -> np.ndarray | None:
        """The change of the state since home, if the linkage is back in its home configuration. Otherwise None."""
        gain = np.zeros_like(self.home)
        gain[:MAX_DRIVES] = self.state[:MAX_DRIVES]
        for node in self.structure.data["nodes"][1 : self.structure.node_count]:
            slot = node["slot"]
            if node["kind"] == HINGE:
                gain[slot] = math.tau * round(self.state[slot] / math.tau)
            left = self.state[slot + 1 : slot + 4] if node["kind"] == BALL else self.state[slot] - gain[slot]
            if np.abs(left).max() > 1e-6:
                return None
        return gain

    def _turn_until_home(self, direction: np.ndarray) -> np.ndarray | None:
        state = self.home
        for turn in range(_MOST_TURNS):
            if self.move(state, turn * math.tau * direction, (turn + 1) * math.tau * direction) < 1.0:
                return None
            if (gain := self._gain()) is not None:
                return gain
            state = self.state.copy()
        return None

    def find_periods(self, hinges: list[int]) -> None:
        """Turn each rotary drive alone, and then several together, as a coaxial wrist needs."""
        structure, left = self.structure, set(hinges)
        for count in sorted({1, 2, 3, len(hinges)} - {0}):
            for chosen in itertools.combinations(hinges, count):
                for signs in itertools.product((1, -1), repeat=count - 1):
                    direction = np.zeros(MAX_DRIVES)
                    direction[list(chosen)] = (1, *signs)
                    if left >= set(chosen) and (gain := self._turn_until_home(direction)) is not None:
                        slots = structure.data["column_slots"]
                        output = gain[slots] @ structure.data["output_weights"]
                        structure.data["periods"][len(self.periods)] = (chosen[0], gain, output)
                        self.periods.append(gain[:MAX_DRIVES])
                        left -= set(chosen)
        structure.period_count = len(self.periods)

    def extent(self, direction: np.ndarray, furthest: float) -> float:
        """How far the drives can go from home in a direction, to about a thousandth."""
        state, done, step = self.home, 0.0, furthest
        for _ in range(24):
            if done < furthest and step > 1e-3 * done:
                if self.move(state, done * direction, (done + step) * direction) == 1.0:
                    state, done = self.state.copy(), done + step
                step /= 2
        return done

    def _grid(self, hinges: list[int]) -> tuple[float, int, np.ndarray]:
        """The spacing, the most seeds, and how far from home they may lie."""
        along_turn, most = _GRIDS.get(self.drives, _SPARSE_GRID)
        bounds = np.full(MAX_DRIVES, math.tau)
        for period in self.periods:
            pivot = np.flatnonzero(period)[0]
            bounds[pivot] = period[pivot] / 2
        if self.drives > 1:
            return math.tau / along_turn, most, bounds
        if self.periods:
            return 2 * bounds[0] / along_turn, most + 1, bounds
        furthest = _MOST_TURNS * math.tau if hinges else _FURTHEST_SLIDE
        ends = [self.extent(sign * np.eye(MAX_DRIVES)[0], furthest) for sign in (-1, 1)]
        return max(sum(ends), 1e-9) / along_turn, most + 1, np.full(MAX_DRIVES, furthest)

    def _cells(self, spacing: float, bounds: np.ndarray) -> Iterator[np.ndarray]:
        """Search a grid breadth-first from home. Yield each reachable cell while the solver is at that cell."""
        steps = [*np.eye(MAX_DRIVES)[: self.drives], *(np.sign(p) for p in self.periods if np.count_nonzero(p) > 1)]
        queue, tries = [(np.zeros(MAX_DRIVES), self.home)], {ZERO6: _TRIES}
        self.move(self.home, queue[0][0], queue[0][0])
        yield queue[0][0]
        for cell, state in queue:
            for beside in (cell + sign * step for step in steps for sign in (1, -1)):
                key = tuple(beside.tolist())
                if tries.get(key, 0) < _TRIES and (np.abs(beside) * spacing <= bounds + 1e-9).all():
                    tries[key] = tries.get(key, 0) + 1
                    if self.move(state, cell * spacing, beside * spacing) == 1.0:
                        tries[key] = _TRIES
                        queue.append((beside, self.state.copy()))
                        yield beside * spacing

    def find_seeds(self, hinges: list[int]) -> None:
        structure, solution = self.structure, self.solution.data
        spacing, most, bounds = self._grid(hinges)
        seeds, least_sensitivity = structure.data["seeds"], np.full(structure.group_count, math.inf)
        for finer in _REFINEMENT ** np.arange(_REFINEMENTS + 1):
            count = 0
            for position in itertools.islice(self._cells(spacing / finer, bounds), most):
                np.minimum(
                    least_sensitivity, self.work.data["sensitivities"][: len(least_sensitivity)], out=least_sensitivity
                )
                _solve_at_rest(self.model, position * self.units, self.solution)
                seeds[count] = (solution["q"], solution["output"], solution["jacobian_columns"], self.state)
                count += 1
            if count * _REFINEMENT ** min(self.drives, 3) > most:
                break
        structure.seed_count, structure.seed_spacing = count, spacing / finer * math.sqrt(self.drives)
        structure.data["group_weights"][: len(least_sensitivity)] = 1 / least_sensitivity


def analyse_range(structure: Structure, model: Model, hinges: list[int]) -> None:
    """Fill in the structure's periods, seeds and margin weights. `hinges` are the drives that turn."""
    analysis = _RangeAnalysis(structure, model)
    analysis.find_periods(hinges)
    analysis.find_seeds(hinges)
