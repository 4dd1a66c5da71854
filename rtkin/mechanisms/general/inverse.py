"""Inverse kinematics by Levenberg-Marquardt. Each trial solves forward kinematics, so it stays on the assembly.

The search starts from `near`. For a closed chain, the solution reached from there is preferred, so that the output
stays on its stroke and no elbow flips. Otherwise the search restarts from the seeds that predict a nearer solution.
"""

import math
from typing import Annotated

import numpy as np

from rtkin.compiling import Struct, at, kernel, routine, scratch

from ..algebra import ZERO, Mat3, Vec3, add, apply, cross, dot, finite, is_rotation, matmul, norm, scale, sub, transpose
from ..contract import (
    COORDINATES,
    INVALID,
    MAX_DRIVES,
    OK,
    ORIENTATION,
    POSE,
    UNREACHABLE,
    Memory,
    Model,
    Output,
    Solution,
    coordinates_of,
    copy_memory,
    forward_afresh,
    forward_kinematics,
    rotation_of,
    solve,
)
from ..vectors import (
    NAN6,
    ZERO6,
    Columns,
    Vec6,
    add6,
    as_vec6,
    dot6,
    finite6,
    head,
    norm6,
    scale6,
    sub6,
    tail,
    with_item,
)
from .layout import MAX_SEEDS, Structure
from .wrist import wrist_angles

MAX_SOLVES = 500
"""The most forward solves in one call, which bounds its time. A step along a motion takes 3 or 4."""
_COST_OF_FAILURE = 10
"""An unreachable trial counts as this many solves, since finding the limit takes about that long."""
_SOLVES_OF_A_DESCENT = 70
"""The limit for one start. A heuristic value, which leaves most of `MAX_SOLVES` for restarts."""
_LEAST_DAMPING = 0.5
"""The damping is this times the squared error. It keeps a step under 0.7 rad, and vanishes at the solution."""
_CLOSE = 0.05
"""A solution this close to `near`, in radians or linkage sizes, is accepted as the nearest. A heuristic value."""
_EXACT = 1e-9
"""The error that counts as solved, in radians or linkage sizes. It is well above the forward solver's tolerance."""
_ROUNDED = 2e-6
"""The same with fewer drives than the output has degrees of freedom. It accepts a target with six decimals."""
_RESTARTS = 8
"""The most seeds that are tried. A heuristic limit on the time of one call."""
_LINEAR = 0.4
"""If the Jacobian at `near` predicts the solution within this fraction of the distance, the search ends.

A heuristic value.
"""


class _Search(Struct):
    solves: int
    best: Vec6
    predicted: Vec6
    """The solution according to the Jacobian at the start of the last descent."""
    first_slope: float
    columns: Columns
    normal: Annotated[list[float], MAX_DRIVES * MAX_DRIVES]
    step: Annotated[list[float], MAX_DRIVES]
    guesses: Annotated[list[Vec6], MAX_SEEDS]
    spreads: Annotated[list[float], MAX_SEEDS]
    costs: Annotated[list[float], MAX_SEEDS]
    """For each seed: the solution that its Jacobian predicts, the distance to that, and a cost (lowest is tried first).
    """
    solution: Solution


@kernel
def _rotation_vector(r: Mat3) -> Vec3:
    sine = scale(0.5, (r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]))
    cosine = 0.5 * (r[0][0] + r[1][1] + r[2][2] - 1.0)
    axis = sine
    if cosine < -0.9:  # near half a turn the skew part vanishes, and the symmetric part has the axis
        i = 0 if r[0][0] >= max(r[1][1], r[2][2]) else 1 if r[1][1] >= r[2][2] else 2
        axis = sub(add(r[i], transpose(r)[i]), scale(2.0 * cosine, (1.0 * (i == 0), 1.0 * (i == 1), 1.0 * (i == 2))))
        axis = scale(math.copysign(1.0, dot(axis, sine)), axis)
    return scale(math.atan2(norm(sine), cosine) / max(norm(axis), 1e-300), axis)


@kernel
def _divide(a: Vec6, b: Vec6) -> Vec6:
    return a[0] / b[0], a[1] / b[1], a[2] / b[2], a[3] / b[3], a[4] / b[4], a[5] / b[5]


@routine
def _error(structure: Structure, model: Model, wanted: Output, actual: Output) -> Vec6:
    """In radians and sizes. A pose's translation is compared at the linkage's centre, as its origin may be far away."""
    if model.output_kind == COORDINATES:
        return _divide(sub6(coordinates_of(wanted), coordinates_of(actual)), structure.output_units)
    turn, shift = _rotation_vector(matmul(rotation_of(wanted), transpose(rotation_of(actual)))), ZERO
    if model.output_kind == POSE:
        arms = sub(apply(rotation_of(wanted), structure.centre), apply(rotation_of(actual), structure.centre))
        shift = scale(1.0 / structure.size, add(sub(wanted[3], actual[3]), arms))
    return turn + shift


@routine
def _scale_columns(structure: Structure, model: Model, output: Output, columns: Columns, search: _Search) -> None:
    """Store the Jacobian in the units of `_error` and of the state."""
    for j in range(model.drives):
        column = scale6(structure.drive_units[j], columns[j])
        if model.output_kind == POSE:
            velocity = add(tail(column), cross(head(column), apply(rotation_of(output), structure.centre)))
            column = head(column) + scale(1.0 / structure.size, velocity)
        search.columns[j] = _divide(column, structure.output_units)


@routine
def _damped_step(structure: Structure, search: _Search, error: Vec6, damping: float) -> Vec6:
    """The step of the drives, in SI, from the normal equations (JᵀJ + damping) step = Jᵀ error."""
    n, normal, step = structure.drives, search.normal, search.step
    for i in range(n):
        step[i] = dot6(search.columns[i], error)
        for j in range(i, n):
            normal[i * n + j] = dot6(search.columns[i], search.columns[j])
        normal[i * n + i] = normal[i * n + i] * (1.0 + 1e-14) + damping + 1e-30
    for k in range(n):
        for i in range(k + 1, n):
            factor = normal[k * n + i] / normal[k * n + k]
            step[i] -= factor * step[k]
            for j in range(i, n):
                normal[i * n + j] -= factor * normal[k * n + j]
    result = ZERO6
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            step[i] -= normal[i * n + j] * step[j]
        step[i] /= normal[i * n + i]
        result = with_item(result, i, step[i] * structure.drive_units[i])
    return result


@kernel
def _tolerance(model: Model) -> float:
    freedoms = model.drives if model.output_kind == COORDINATES else 3 if model.output_kind == ORIENTATION else 6
    return _EXACT if model.drives == freedoms else _ROUNDED


@routine
def _descend(structure: Structure, model: Model, wanted: Output, q: Vec6, search: _Search) -> tuple[bool, Vec6]:
    """Run Levenberg-Marquardt from q and the solution's memory. Return whether it converged, and the last q."""
    solution, error, size, damping, trial = search.solution, ZERO6, math.inf, _LEAST_DAMPING, q
    allowed = min(search.solves + _SOLVES_OF_A_DESCENT, MAX_SOLVES)
    while search.solves < allowed:
        reached = solve(model, trial, ZERO6, ZERO6, solution) == OK
        search.solves += 1 if reached else _COST_OF_FAILURE
        now = _error(structure, model, wanted, solution.output) if reached else NAN6
        if norm6(now) < size:
            stalled, first = norm6(now) > 0.999 * size, size == math.inf
            q, error, size, damping = trial, now, norm6(now), max(0.25 * damping, _LEAST_DAMPING)
            if size < 1e-13 or stalled or _distance(structure, q, search.best) < 0.1 * _CLOSE:
                break
            _scale_columns(structure, model, solution.output, solution.jacobian_columns, search)
            if first:
                search.predicted = add6(q, _damped_step(structure, search, error, 0.0))
                search.first_slope = search.columns[0][0]
        elif size < _EXACT or size == math.inf:
            break
        else:  # damp so much that the next step is about a third as long
            length = _distance(structure, trial, q)
            if length < _EXACT:
                break
            damping = max(9.0 * damping, 2.0 * size / (length * min(size * size, 4.0)))
        trial = add6(q, _damped_step(structure, search, error, damping * min(size * size, 4.0)))
    return size < _tolerance(model), q


@kernel
def _distance(structure: Structure, a: Vec6, b: Vec6) -> float:
    return norm6(_divide(sub6(a, b), structure.drive_units))


@routine
def _whole_turns(structure: Structure, q: Vec6, near: Vec6, missing: Vec6) -> tuple[Vec6, Vec6]:
    """The changes of q and the output by whole periods: towards the `missing` output, or else towards `near`."""
    shift, gained = ZERO6, ZERO6
    for i in range(structure.period_count):
        period = structure.periods[i]
        drives = as_vec6(period.state)
        if dot6(period.output, period.output) > 0.0:
            turns = np.rint(dot6(sub6(missing, gained), period.output) / dot6(period.output, period.output))
        else:
            turns = np.rint(dot6(sub6(near, q), drives) / dot6(drives, drives))
        shift, gained = add6(shift, scale6(turns, drives)), add6(gained, scale6(turns, period.output))
    return shift, gained


@kernel
def _guess_from_seeds(structure: Structure, model: Model, wanted: Output, near: Vec6, search: _Search) -> None:
    for i in range(structure.seed_count):
        seed = structure.seeds[i]
        missing = sub6(coordinates_of(wanted), coordinates_of(seed.output))
        shift, gained = _whole_turns(structure, seed.q, near, missing)
        error = sub6(_error(structure, model, wanted, seed.output), _divide(gained, structure.output_units))
        _scale_columns(structure, model, seed.output, seed.jacobian_columns, search)
        step, missed = _damped_step(structure, search, error, 0.0), norm6(error)
        for j in range(model.drives):  # with fewer drives than freedoms, a short step can leave a large error
            error = sub6(error, scale6(search.step[j], search.columns[j]))
        search.guesses[i] = add6(add6(seed.q, shift), step)
        search.spreads[i] = _distance(structure, step, ZERO6) + norm6(error)
        search.costs[i] = math.sqrt(search.spreads[i] * missed)  # near a limit, the step alone is too optimistic


@kernel
def _best_seed(structure: Structure, near: Vec6, least: float, search: _Search) -> int:
    """The seed of lowest cost that may lead to a nearer solution than the best so far, or -1."""
    found, cost = -1, math.inf
    widest = math.inf if least == math.inf else structure.seed_spacing * (2.0 if structure.drives == 1 else 0.7)
    for i in range(structure.seed_count):
        if search.costs[i] < cost and search.spreads[i] < widest:
            guess, spread = search.guesses[i], search.spreads[i] + _EXACT
            is_known = _distance(structure, guess, search.best) < 0.5 * spread
            if not is_known and _distance(structure, guess, near) - 0.5 * spread < least:
                found, cost = i, search.costs[i]
    return found


@kernel
def _penalise_seeds_near(structure: Structure, dead_end: Vec6, search: _Search) -> None:
    """Raise the cost of the seeds near the end of a failed descent, since they probably lead there too."""
    for i in range(structure.seed_count):
        seed = structure.seeds[i].q
        distance = _distance(structure, add6(seed, _whole_turns(structure, seed, dead_end, ZERO6)[0]), dead_end)
        search.costs[i] *= 1.0 + 8.0 / (1.0 + (0.5 * distance / structure.seed_spacing) ** 2)


@routine
def _accept(structure: Structure, model: Model, wanted: Output, q: Vec6, cold_start: bool) -> bool:
    """Without a warm start, accept q only if forward kinematics without a warm start gives the wanted output."""
    if not cold_start or model.drives == 1 or structure.unknowns == 0:
        return True
    found = forward_afresh(model, q)
    return found.status == OK and norm6(_error(structure, model, wanted, found.output)) < 10.0 * _ROUNDED


@kernel
def _is_final(structure: Structure, model: Model, q: Vec6, near: Vec6, search: _Search) -> bool:
    """Whether the solution that was reached from `near` ends the search."""
    if model.drives == 1:
        return model.output_kind == COORDINATES and search.first_slope * search.solution.jacobian_columns[0][0] > 0.0
    distance = _distance(structure, q, near)
    linear = distance < 1.0 and _distance(structure, q, search.predicted) < _LINEAR * distance
    return linear or structure.unknowns > 0 or model.drives > 3  # seeds are too sparse in so many dimensions


@kernel
def _search(structure: Structure, model: Model, output: Output, near: Vec6, memory: Memory) -> Vec6:
    """The solution, with `memory` moved there, or NaN."""
    search = scratch(_Search)
    search.solves, search.first_slope, search.best, search.predicted = 0, 0.0, NAN6, NAN6
    cold_start, trial_memory, least, start = math.isnan(memory.values[0]), search.solution.memory, math.inf, near
    copy_memory(model, trial_memory, memory)
    for restart in range(_RESTARTS + 1):
        found, q = _descend(structure, model, output, start, search)
        final = found and restart == 0 and _is_final(structure, model, q, near, search)
        if not (final and structure.unknowns > 0):
            q = add6(q, _whole_turns(structure, q, near, ZERO6)[0])
        if (
            found
            and _distance(structure, q, near) < least - _EXACT
            and _accept(structure, model, output, q, cold_start)
        ):
            search.best, least = q, _distance(structure, q, near)
            copy_memory(model, memory, trial_memory)
            if final or least < _CLOSE or model.drives > 3:
                break
        if restart == 0:
            _guess_from_seeds(structure, model, output, near, search)
        if not found:
            _penalise_seeds_near(structure, q, search)
        seed = _best_seed(structure, near, least, search)
        if seed < 0:
            break
        search.costs[seed] = math.inf
        missing = sub6(coordinates_of(output), coordinates_of(structure.seeds[seed].output))
        start = add6(structure.seeds[seed].q, _whole_turns(structure, structure.seeds[seed].q, near, missing)[0])
        for i in range(structure.state_size):
            trial_memory.values[i] = structure.seeds[seed].state[i]
    return search.best


@kernel
def _wrist(structure: Structure, model: Model, output: Output, near: Vec6, memory: Memory) -> Vec6:
    """Like `_search`, in closed form for a wrist.

    The result is checked, because its angles may belong to another assembly, and the nearest turn may be unreachable.
    """
    trial_memory = scratch(Memory)
    for around in (head(near), ZERO):
        copy_memory(model, trial_memory, memory)
        q = wrist_angles(structure, rotation_of(output), around)
        found = forward_kinematics(model, q, trial_memory)
        if found.status == OK and norm6(_error(structure, model, output, found.output)) < 100.0 * _ROUNDED:
            copy_memory(model, memory, trial_memory)
            return q
    return NAN6


def inverse_kinematics(model: Model, output: Output, near: Vec6, memory: Memory) -> tuple[int, Vec6]:
    structure = at(Structure, model.geometry)
    if model.output_kind == COORDINATES:
        valid = finite6(coordinates_of(output))
    else:
        valid = is_rotation(rotation_of(output)) and (model.output_kind == ORIENTATION or finite(output[3]))
    if not (valid and finite6(near)):
        return INVALID, NAN6
    if structure.outputs_are_drives:
        status = forward_kinematics(model, coordinates_of(output), memory).status
        return status, coordinates_of(output) if status == OK else NAN6
    if structure.is_wrist:
        q = _wrist(structure, model, output, near, memory)
    else:
        q = _search(structure, model, output, near, memory)
    return OK if finite6(q) else UNREACHABLE, q
