"""Forward kinematics by numerical continuation: the linkage is moved to the drive position in small steps.

Each step predicts along the tangent, and corrects by Newton's method. It is accepted only if the correction is small
and the Jacobian has changed little. So no step can pass a singularity or jump to another assembly.
"""

import math

import numpy as np

from rtkin.compiling import callback, indirect, kernel, routine

from ..contract import INVALID, OK, SINGULAR, UNREACHABLE, Memory
from ..vectors import ZERO6, Vec6, add6, finite6, scale6, with_item
from .constraints import advance, evaluate, least_squares, singularity_margin
from .layout import Structure, Work

MAX_RESIDUAL = 5e-4
"""The residual allowed in redundant constraints, as a fraction of the size. It accepts dimensions with four digits."""
LONG_STEP = 0.25
"""In radians or linkage sizes; a heuristic value.

A longer step of the drives is not part of a continuous motion, so it is retried from home if it fails.
"""
MAX_EVALUATIONS = 600
"""The most evaluations of the constraints in one call, which bounds its time.

Half a turn takes about 30, and finding a limit about 100.
"""

_LONGEST_STEP = 0.4
"""In radians or linkage sizes. A heuristic value; a step that is too long fails, and is shortened."""
_SHORTEST_STEP = 1e-7
"""Near a singularity, a step is about as long as the margin. Below this margin, rounding can change the assembly."""
_LEAST_SHARE = 1e-6
"""If passive joints speed up, and a step fails that is this fraction of the remaining distance, the range has ended."""
_LARGEST_CORRECTION = 0.3
"""As a fraction of the step. A step across a gap in the range needs a correction about as long as the step."""
_LARGEST_CHANGE = 0.6
"""The allowed relative change of an orthogonalised Jacobian column in one step.

Passing a singularity reverses a column, which is a change of 2.
"""
_TOLERANCE = 2e-12
_ROUNDING = 4e-15
"""Newton's method has converged at a correction of `_TOLERANCE`, or at this residual, which is a few rounding errors.
"""
_ITERATIONS = 10
"""Newton's method converges quadratically, so a good step needs fewer than this."""
_DETOURS = 2
"""How many seeds are tried if the straight line from home is blocked. A heuristic limit on the time of one call."""


@routine
def _correct(structure: Structure, work: Work, limit: float, tolerance: float) -> bool:
    """Newton's method. It fails if the first correction exceeds `limit`, or a later one exceeds half the previous."""
    for _ in range(_ITERATIONS):
        evaluate(structure, work)
        before = _largest_residual(structure, work)
        size = least_squares(structure, work)
        if size <= _TOLERANCE or (before <= _ROUNDING and size < math.inf):
            return _largest_residual(structure, work) <= MAX_RESIDUAL
        if not size <= limit:
            return False
        advance(structure, work)
        if size <= tolerance:
            return _largest_residual(structure, work) <= MAX_RESIDUAL
        limit = 0.5 * size
    return False


@kernel
def _largest_residual(structure: Structure, work: Work) -> float:
    largest = 0.0
    for r in range(structure.row_count):
        largest = max(largest, abs(work.residual[r]))
    return largest


@kernel
def _changed_little(structure: Structure, work: Work) -> bool:
    rows = structure.row_count
    for k in range(structure.unknowns):
        change, square = 0.0, 0.0
        for i in range(k * rows, (k + 1) * rows):
            change += (work.columns[i] - work.last_columns[i]) * (work.columns[i] - work.last_columns[i])
            square += work.last_columns[i] * work.last_columns[i]
        if not change <= _LARGEST_CHANGE * _LARGEST_CHANGE * square:
            return False
    return True


@kernel
def _distance(structure: Structure, work: Work, target: Vec6) -> float:
    """The largest remaining distance of any drive that is in a loop."""
    largest = 0.0
    for j in range(structure.drives):
        largest = max(largest, structure.in_loop[j] * abs(target[j] - work.state[j]))
    return largest


@kernel
def _start_step(structure: Structure, work: Work, target: Vec6) -> float:
    """Save the state and the Jacobian, and find the tangent to the target. Return the tangent's largest entry."""
    rows, unknowns = structure.row_count, structure.unknowns
    for i in range(structure.state_size):
        work.last_state[i] = work.state[i]
    for i in range(rows * unknowns):
        work.last_columns[i] = work.columns[i]
    for r in range(rows):
        total = 0.0
        for j in range(structure.drives):
            total += work.columns[(unknowns + j) * rows + r] * (target[j] - work.state[j])
        work.residual[r] = total
    largest = least_squares(structure, work)
    for k in range(unknowns):
        work.tangent[k] = work.step[k]
    return largest


@kernel
def _try_step(structure: Structure, work: Work, target: Vec6, share: float, length: float) -> bool:
    for i in range(structure.state_size):
        work.state[i] = work.last_state[i]
    for j in range(structure.drives):
        work.state[j] = target[j] if share == 1.0 else work.state[j] + share * (target[j] - work.state[j])
    for k in range(structure.unknowns):
        work.step[k] = share * work.tangent[k]
    advance(structure, work)
    tolerance = 0.0 if share == 1.0 else 1e-3 * length  # on the way, the next step corrects the rest
    limit = _LARGEST_CORRECTION * length + 1e-9
    return _correct(structure, work, limit, tolerance) and _changed_little(structure, work)


@routine
def _follow(structure: Structure, work: Work, target: Vec6) -> int:
    """Move the state to the target, along a straight line of the drives."""
    for j in range(structure.drives):
        if structure.in_loop[j] == 0.0:
            work.state[j] = target[j]
    evaluate(structure, work)
    longest, first_gain = _LONGEST_STEP, 0.0
    while True:
        distance = _distance(structure, work, target)
        if distance == 0.0:
            return OK
        whole = max(distance, _start_step(structure, work, target))
        first_gain = first_gain or whole / distance
        nearing_limit = whole / distance > 2.0 * first_gain
        share = 1.0 if whole <= longest else min(longest / whole, 0.6)  # avoid a very short last step
        longest = min(2.0 * longest, _LONGEST_STEP)
        while work.evaluations < MAX_EVALUATIONS and not _try_step(structure, work, target, share, share * whole):
            share *= 0.4
            longest = share * whole
            if not longest > _SHORTEST_STEP or (nearing_limit and share < _LEAST_SHARE):
                return SINGULAR if distance < 10.0 * _SHORTEST_STEP else UNREACHABLE
        if work.evaluations >= MAX_EVALUATIONS:
            return UNREACHABLE


@kernel
def _reduced(structure: Structure, work: Work, q: Vec6) -> Vec6:
    """The drive positions in the state's units, minus whole periods."""
    target, work.unwound = ZERO6, ZERO6
    for j in range(structure.drives):
        target = with_item(target, j, q[j] / structure.drive_units[j])
    for i in range(structure.period_count):
        period = structure.periods[i]
        turns = np.rint(target[period.drive] / period.state[period.drive])
        if turns != 0.0:
            work.unwound = add6(work.unwound, scale6(turns, period.output))
            for j in range(structure.drives):
                target = with_item(target, j, target[j] - turns * period.state[j])
    return target


@routine
def _shift_towards(structure: Structure, work: Work, target: Vec6) -> None:
    """Move the state by whole periods to where it is nearest to the target."""
    for i in range(structure.period_count):
        period = structure.periods[i]
        turns = np.rint((target[period.drive] - work.state[period.drive]) / period.state[period.drive])
        if turns != 0.0:
            for slot in range(structure.state_size):
                work.state[slot] += turns * period.state[slot]


@kernel
def _nearest_seed(structure: Structure, target: Vec6, beyond: float) -> tuple[int, float]:
    """The nearest seed whose squared distance is more than `beyond`, and that distance."""
    found, least = -1, math.inf
    for i in range(structure.seed_count):
        square = 0.0
        for j in range(structure.drives):
            gap = structure.in_loop[j] * (target[j] - structure.seeds[i].state[j])
            square += gap * gap
        if beyond < square < least:
            found, least = i, square
    return found, least


@kernel
def _from_home(structure: Structure, work: Work, target: Vec6) -> int:
    """Move straight from home. If a singularity is in the way, two or three drives can go around it through a seed."""
    for i in range(structure.state_size):
        work.state[i] = structure.home[i]
    status, tried = _follow(structure, work, target), -1.0
    for _ in range(_DETOURS if 2 <= structure.drives <= 3 else 0):
        if status != UNREACHABLE:
            break
        seed, tried = _nearest_seed(structure, target, tried)
        if seed > 0:  # the first is home
            for i in range(structure.state_size):
                work.state[i] = structure.seeds[seed].state[i]
            status = _follow(structure, work, target)
    return status


def _locate(structure: Structure, work: Work, q: Vec6, memory: Memory) -> int:
    work.evaluations, work.margin = 0, math.nan
    if not finite6(q):
        return INVALID
    target, status, cold_start = _reduced(structure, work, q), UNREACHABLE, True
    if not math.isnan(memory.values[0]):
        for i in range(structure.state_size):
            work.state[i] = memory.values[i]
        _shift_towards(structure, work, target)
        cold_start = _distance(structure, work, target) > LONG_STEP
        status = _follow(structure, work, target)
    if status != OK and cold_start:
        status = _from_home(structure, work, target)
    if status == OK:
        work.margin = singularity_margin(structure, work)
        status = OK if work.margin > _SHORTEST_STEP else SINGULAR
    if status == OK:
        for i in range(structure.state_size):
            memory.values[i] = work.state[i]
    elif status == SINGULAR:
        work.margin = 0.0
    return status


LOCATE = callback(_locate)
"""It is called through a pointer, so that it is compiled only once."""


@indirect
def _call_locate(address: int, structure: Structure, work: Work, q: Vec6, memory: Memory) -> int:
    raise NotImplementedError


@kernel
def locate(structure: Structure, work: Work, q: Vec6, memory: Memory) -> int:
    """Solve the position into `work`, starting from `memory`, which is updated if the status is OK."""
    return _call_locate(structure.locate_function, structure, work, q, memory)
