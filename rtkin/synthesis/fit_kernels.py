"""A compiled Levenberg-Marquardt fit of a four-bar or a slider-crank to points or poses.

With the crank's direction e and the coupler's direction u as complex numbers, the guided point is at O + Z₁ e + Z₂ u.
Each target has its own unknown crank angle, which is coupled only to the angles of its neighbours. The time of a step
is therefore linear in the number of targets. Bounds are penalty terms, and the caller raises their weight from call to
call.
"""

import math
from typing import NamedTuple

import numpy as np

from rtkin.compiling import compiled, routine

from .layout_kernels import Table, fill_slack

# The columns of a row. O, Z₁ and Z₂ take two each.
LENGTHS = 6
"""Three columns. Four-bar: the logarithms of crank, coupler and rocker, each divided by the ground.

Slider-crank: 0, log(rod / crank), and offset / crank.
"""
BODY = 9
"""The guided body's angle in the task's frame, minus the coupler's angle in the mechanism's frame."""
FIRST, LAST = 10, 11
"""The crank angles at the ends of the stroke."""
SHARED = 12
"""The number of unknowns that all targets share. The column with this index holds the assembly, +1 or -1."""
ANGLES = 13
"""This column and all later ones hold the crank angle at each target."""

BOUNDS = 33
"""The number of slack values before the layout's: 2 for transmission, 1 for stroke, 6 for lengths and 24 for ratios."""
_MARGIN = 1e-6
"""The fit aims this far inside a bound, because a penalty method ends slightly outside its aim."""
_MIN_STEP = 1e-5
"""The smallest crank angle between two targets, in rad. It is above 0, so that their order is strict."""
_WIDTH = SHARED + 1
"""The length of a row of the normal equations: the shared unknowns, then the residual."""
_PIVOT, _COUPLING = _WIDTH, _WIDTH + 1
"""In a target's row: the diagonal entry of its own angle, and the entry that joins it to the next angle."""


class Problem(NamedTuple):
    """Lengths are in units of `layout.size`, and points are measured from `centre`."""

    points: np.ndarray
    turns: np.ndarray
    """The body's direction at each pose."""
    exact: np.ndarray
    timing: np.ndarray
    """The crank's angle at each target, relative to the first. It is empty if no timing is prescribed."""
    angle_weight: float
    """The position error that has the same weight as one radian of the body's angle. It is 0 for a path."""
    slider: bool
    full_turn: bool
    max_cosine: float
    max_ratio: float
    max_length: float
    centre: complex
    layout: Table


class Workspace(NamedTuple):
    systems: np.ndarray
    """The normal equations at the current row and at the trial row, and a working copy for the solver.

    Each has the rows of the shared unknowns, followed by one row for each target.
    """
    trial: np.ndarray
    gradient: np.ndarray
    slack: np.ndarray
    """The slack at a row, followed by the slack after a small change of each shared unknown."""
    hinges: np.ndarray

    @staticmethod
    def sized(targets: int, slacks: int, samples: int) -> "Workspace":
        systems, hinges = np.zeros((3, _WIDTH + targets, _WIDTH + 2)), np.zeros((samples, 5), complex)
        return Workspace(systems, np.zeros(ANGLES + targets), np.zeros(_WIDTH), np.zeros((_WIDTH, slacks)), hinges)


@routine
def _lengths(slider: bool, row: np.ndarray) -> tuple[float, float, float]:
    third = row[LENGTHS + 2]
    return math.exp(row[LENGTHS]), math.exp(row[LENGTHS + 1]), third if slider else math.exp(third)


@routine
def _coupler(
    slider: bool, a: float, b: float, c: float, e: complex, side: float
) -> tuple[complex, float, float, float, float]:
    """The coupler's direction, and the derivatives of its angle by the crank angle and the three length columns.

    They are NaN where the linkage cannot be assembled.
    """
    if slider:
        sine = (c - e.imag) / b
        cosine = side * np.sqrt(1 - sine * sine)
        return complex(cosine, sine), -e.real / (b * cosine), 0.0, -sine / cosine, 1 / (b * cosine)
    span = 1 - a * e
    squared = span.real**2 + span.imag**2
    along = (b * b - c * c + squared) / (2 * b)
    height = side * np.sqrt(squared - along * along)
    u = span * complex(along / squared, height / squared)
    back, scale = (b * u - span).conjugate(), 1 / (b * height)
    return u, a * (back * e).imag * scale, -a * (back * e).real * scale, -b * (back * u).real * scale, c * c * scale


@routine
def _fill_bounds(problem: Problem, row: np.ndarray, slack: np.ndarray) -> None:
    a, b, c = _lengths(problem.slider, row)
    low, width = min(row[FIRST], row[LAST]), abs(row[LAST] - row[FIRST])
    for i in range(2):  # the transmission angle is worst where the crank is nearest to these two directions
        start = low - math.pi * (i + 0.5 * problem.slider)
        passes = problem.full_turn or start - math.tau * math.floor(start / math.tau) + width >= math.tau
        crank_cosine = (1 - 2 * i) * (1.0 if passes else max(math.cos(start), math.cos(start + width)))
        cosine = (
            (c - crank_cosine) / b
            if problem.slider
            else (b * b + c * c - 1 - a * a + 2 * a * crank_cosine) / (2 * b * c)
        )
        slack[i] = problem.max_cosine - _MARGIN - abs(cosine)
    slack[2] = 1.0 if len(problem.timing) else math.tau - _MIN_STEP - width
    squared = row[2] ** 2 + row[3] ** 2
    point = complex(row[4], row[5]) * complex(row[2], -row[3]) * (a / squared)
    arms = math.sqrt(point.real**2 + point.imag**2), math.sqrt((point.real - b) ** 2 + point.imag**2)
    lengths, ground = (1.0, a, b, abs(c), arms[0], arms[1]), math.sqrt(squared) / a
    for i in range(6):
        slack[3 + i] = 1 - _MARGIN - lengths[i] * ground / problem.max_length
    for j in range(4):
        allowed = 1 / (problem.max_ratio * (1.0 if problem.slider and j == 3 else lengths[j]))
        for i in range(6):
            slack[9 + 6 * j + i] = 1 - _MARGIN - lengths[i] * allowed


@routine
def _fill_layout(problem: Problem, row: np.ndarray, hinges: np.ndarray, slack: np.ndarray) -> None:
    (a, b, c), size = _lengths(problem.slider, row), problem.layout.size
    origin, by_crank = problem.centre + size * complex(row[0], row[1]), size * complex(row[2], row[3])
    stroke = math.tau if problem.full_turn else row[LAST] - row[FIRST]
    stroke /= max(len(hinges) - 1, 1)
    e, step = complex(math.cos(row[FIRST]), math.sin(row[FIRST])), complex(math.cos(stroke), math.sin(stroke))
    for i in range(len(hinges)):
        u = _coupler(problem.slider, a, b, c, e, row[SHARED])[0]
        u = u if u.real == u.real else e  # NaN: no assembly, which the transmission penalty covers
        hinges[i, 0], hinges[i, 1], hinges[i, 3] = origin, origin + by_crank * e, origin + by_crank * (1 / a)
        hinges[i, 2] = hinges[i, 1] + by_crank * (b / a) * u
        hinges[i, 4 - problem.slider] = hinges[i, 1] + size * complex(row[4], row[5]) * u
        e *= step
    fill_slack(problem.layout, hinges, slack[BOUNDS:])


@routine
def _add(system: np.ndarray, gradient: np.ndarray, target: int, by_angle: float) -> None:
    """Add a residual to the normal equations. `target` is the one whose own angle it depends on, or 0 for none."""
    for i in range(_WIDTH):
        factor = gradient[i]
        if factor != 0.0:
            for j in range(_WIDTH):
                system[i, j] += factor * gradient[j]
    if target:
        for j in range(_WIDTH):
            system[_WIDTH + target, j] += by_angle * gradient[j]
        system[_WIDTH + target, _PIVOT] += by_angle * by_angle


@routine
def _add_targets(problem: Problem, row: np.ndarray, penalty_weight: float, system: np.ndarray, g: np.ndarray) -> None:
    (a, b, c), last, timed = _lengths(problem.slider, row), len(problem.points) - 1, len(problem.timing) > 0
    for i in range(last + 1):
        e = complex(math.cos(row[ANGLES + i]), math.sin(row[ANGLES + i]))
        u, by_q, by_a, by_b, by_c = _coupler(problem.slider, a, b, c, e, row[SHARED])
        crank, arm = complex(row[2], row[3]) * e, complex(row[4], row[5]) * u
        error = complex(row[0], row[1]) + crank + arm - problem.points[i]
        weight = 1 + penalty_weight * problem.exact[i]
        for part in range(3 if problem.angle_weight else 2):
            # Multiplying by `pick` and taking the real part gives the weighted x, the weighted y, or zero.
            pick = complex(weight * (part == 0), -weight * (part == 1))
            g[0], g[1], g[2], g[3] = pick.real, -pick.imag, (pick * e).real, -(pick * e).imag
            g[4], g[5], g[BODY], g[SHARED] = (pick * u).real, -(pick * u).imag, 0.0, (pick * error).real
            by_turn = -(pick * arm).imag
            if part == 2:
                deviation = u * complex(math.cos(row[BODY]), math.sin(row[BODY])) * problem.turns[i].conjugate()
                by_turn = g[BODY] = weight * problem.angle_weight
                g[SHARED] = by_turn * math.atan2(deviation.imag, deviation.real)
            g[LENGTHS], g[LENGTHS + 1], g[LENGTHS + 2] = by_turn * by_a, by_turn * by_b, by_turn * by_c
            by_angle = by_turn * by_q - (pick * crank).imag
            g[FIRST], g[LAST] = by_angle * (timed or i == 0), by_angle * (not timed and i == last)
            _add(system, g, 0 if timed or i == last else i, by_angle)


@routine
def _add_order(row: np.ndarray, penalty_weight: float, system: np.ndarray, g: np.ndarray) -> None:
    last, sense = len(row) - ANGLES - 1, math.copysign(1.0, row[LAST] - row[FIRST])
    slope = penalty_weight * sense
    for i in range(last):
        residual = penalty_weight * (sense * (row[ANGLES + i + 1] - row[ANGLES + i]) - _MIN_STEP)
        if residual < 0:
            for j in range(SHARED):
                g[j] = 0.0
            g[FIRST], g[LAST], g[SHARED] = -slope * (i == 0), slope * (i + 1 == last), residual
            _add(system, g, i, -slope)
            if i + 1 < last:
                system[_WIDTH + i + 1, FIRST] += slope * g[FIRST]
                system[_WIDTH + i + 1, SHARED] += slope * residual
                system[_WIDTH + i + 1, _PIVOT] += slope * slope
                system[_WIDTH + i, _COUPLING] = -slope * slope


@routine
def _add_bounds(problem: Problem, row: np.ndarray, penalty_weight: float, system: np.ndarray, work: Workspace) -> None:
    """Add the violated bounds to the normal equations, with derivatives by forward differences."""
    slack, g, step = work.slack, work.gradient, 1e-7
    violated = slack.shape[1]  # the bounds from here on need no derivative
    for perturbed in range(_WIDTH):
        kept = row[perturbed - 1]
        row[perturbed - 1] += step * (perturbed > 0)
        _fill_bounds(problem, row, slack[perturbed])
        if violated > BOUNDS:
            _fill_layout(problem, row, work.hinges, slack[perturbed])
        row[perturbed - 1] = kept
        while violated and slack[0, violated - 1] >= 0:
            violated -= 1
        if not violated:
            return
    for i in range(violated):
        if not slack[0, i] >= 0:
            for j in range(SHARED):
                g[j] = penalty_weight * (slack[j + 1, i] - slack[0, i]) / step
            g[SHARED] = penalty_weight * slack[0, i]
            if problem.slider:
                g[LENGTHS] = 0.0
            if len(problem.timing):
                g[FIRST], g[LAST] = g[FIRST] + g[LAST], 0.0
            _add(system, g, 0, 0.0)


@routine
def _linearise(problem: Problem, row: np.ndarray, penalty_weight: float, system: np.ndarray, work: Workspace) -> float:
    """Fill the normal equations at a row, and return its sum of squares: infinite if it does not assemble."""
    for i in range(len(problem.timing)):
        row[LAST] = row[ANGLES + i] = row[FIRST] + problem.timing[i]
    row[ANGLES], row[-1] = row[FIRST], row[LAST]
    for i in range(len(system)):
        for j in range(_WIDTH + 2):
            system[i, j] = 0.0
    _add_targets(problem, row, penalty_weight, system, work.gradient)
    if not system[SHARED, SHARED] < math.inf:
        return math.inf
    if not len(problem.timing):
        _add_order(row, penalty_weight, system, work.gradient)
    _add_bounds(problem, row, penalty_weight, system, work)
    return system[SHARED, SHARED] if system[SHARED, SHARED] < math.inf else math.inf


@routine
def _step(source: np.ndarray, damping: float, system: np.ndarray, step: np.ndarray, row: np.ndarray) -> None:
    """Move a row by the damped Gauss-Newton step: eliminate the targets' own angles, then the shared unknowns."""
    for i in range(len(system)):
        for j in range(_WIDTH + 2):
            system[i, j] = source[i, j]
    end = len(system) - 1
    for k in range(_WIDTH + 1, end):
        system[k, _PIVOT] += damping + 1e-14 * source[k, _PIVOT]
        inverse = 1 / system[k, _PIVOT]
        for j in range(_WIDTH):
            step[j] = system[k, j] * inverse
        for i in range(SHARED):
            factor = system[k, i]
            if factor != 0.0:
                for j in range(_WIDTH):
                    system[i, j] -= factor * step[j]
        coupling = system[k, _COUPLING]
        if coupling != 0.0:
            system[k + 1, _PIVOT] -= coupling * coupling * inverse
            for j in range(_WIDTH):
                system[k + 1, j] -= coupling * step[j]
    for k in range(SHARED):
        system[k, k] = max(system[k, k], 0.0) + damping + 1e-15 * source[k, k]
        for i in range(k + 1, SHARED):
            factor = system[k, i] / system[k, k]
            for j in range(i, _WIDTH):
                system[i, j] -= factor * system[k, j]
    step[SHARED] = 1.0
    for k in range(SHARED - 1, -1, -1):
        total = 0.0
        for j in range(k + 1, _WIDTH):
            total += system[k, j] * step[j]
        step[k] = -total / system[k, k]
        row[k] += step[k]
    change = 0.0
    for k in range(end - 1, _WIDTH, -1):
        total = system[k, _COUPLING] * change
        for j in range(_WIDTH):
            total += system[k, j] * step[j]
        change = -total / system[k, _PIVOT]
        row[ANGLES + k - _WIDTH] += change


@compiled
def levenberg_marquardt(
    problem: Problem, rows: np.ndarray, penalty_weight: float, evaluations: int, work: Workspace, costs: np.ndarray
) -> None:
    """Improve each row in place, with about `evaluations` evaluations, and write its sum of squares to `costs`.

    For a short arc, the cost has a narrow, curved valley, and a long step leaves the bottom of it. A step that raises
    the cost is therefore not rejected at once. Up to three more steps with more damping may correct it first.
    """
    trial, systems = work.trial, work.systems
    for index in range(len(rows)):
        row, current, used, stalls = rows[index], 0, 0, 0
        cost = _linearise(problem, row, penalty_weight, systems[0], work)
        damping = 0.1 * cost + 1e-14
        while used < evaluations and 1e-27 < cost < math.inf and stalls < 4 and damping < 1e9:
            for j in range(len(row)):
                trial[j] = row[j]
            found, tries = math.inf, 0
            while tries < 4:
                source, extra = (1 - current, 10.0 * damping + 0.1 * found) if tries else (current, damping)
                _step(systems[source], extra, systems[2], work.gradient, trial)
                before, found = found, _linearise(problem, trial, penalty_weight, systems[1 - current], work)
                tries += 1
                if found < cost or not found < 0.5 * before:
                    break
            used += tries
            if found < cost:
                stalls = stalls + 1 if cost - found < 1e-7 * cost else 0
                cost, current, damping = found, 1 - current, max(damping * (0.2, 0.4, 0.8, 1.5)[tries - 1], 1e-18)
                for j in range(len(row)):
                    row[j] = trial[j]
            else:
                damping *= 6.0
        costs[index] = cost
