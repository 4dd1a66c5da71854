"""Turns least-squares fits into designs, and refines them for the largest error, the tolerance or the torque."""

from collections.abc import Callable

import numpy as np

from . import checks, search
from .checks import Goal
from .fit_kernels import ANGLES, BODY, FIRST, LAST, LENGTHS, SHARED
from .fitting import fitted, to_loops
from .shapes import Shape
from .skeleton import Loops
from .targets import PlacedT, Targets

_RUNS = 8
"""The most optimiser runs for one design. It bounds the time; the loop ends earlier when the steps become small."""
_EXACT_ERROR = 1e-9
"""The error that is allowed at an exact position while refining, relative to the task's size. The check allows 1e-7."""


def fitted_designs(
    targets: Targets, shape: Shape, criterion: Goal, build: Callable[[Loops, float], PlacedT]
) -> list[PlacedT]:
    """Fit and refine. `build` makes a design from one linkage and the guided body's angle relative to its coupler."""

    def design(row: np.ndarray) -> list[PlacedT]:
        with np.errstate(all="ignore"):
            loop = to_loops(targets, shape, row[None])
            return checks.build_valid(lambda row: build(loop, row[BODY] - np.angle(loop.ground.item())), [row])

    found = [(row, each) for row in fitted(targets, shape) for each in design(row)]
    promising = [(row, each) for row, each in found if _may_qualify(targets, each)]
    promising.sort(key=lambda pair: mean_square(targets, pair[1]))
    if targets.options.duty:
        promising.sort(key=lambda pair: np.nan_to_num(getattr(pair[1], targets.options.duty.minimise), nan=np.inf))  # type: ignore[union-attr]
        rows = [_refined(targets, shape, row, "torque") for row, _ in promising[: targets.options.search.scaled(3) + 1]]
    elif criterion == "minimax":
        rows = [_refined(targets, shape, row, criterion) for row, _ in promising[:4]]
    else:
        rows = [_refined(targets, shape, row, criterion) for row, each in promising[:3] if each.defects]
    return [each for _, each in found] + [each for row in rows for each in design(row)]


def mean_square(targets: Targets, design: PlacedT) -> float:
    """The mean squared error that the fit minimises, relative to the square of the task's size."""
    if not (targets.angle_weight and design.moves):
        return (design.rms_error / targets.size) ** 2
    angles = np.angle(np.exp(1j * design.trace_angle(design.drive_positions)) / targets.turns)
    return (design.rms_error / targets.size) ** 2 + float(np.mean((targets.angle_weight * angles) ** 2))


def _may_qualify(targets: Targets, design: PlacedT) -> bool:
    """Whether refining can make the design valid. The largest error cannot go below the smallest RMS error."""
    return design.rms_error < targets.requirements.tolerance and all(defect.severity <= 1 for defect in design.defects)


def _errors(targets: Targets, shape: Shape, rows: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The errors at the crank angles `q`. The last axis has x, y and the weighted angle."""
    linear, crank = np.ascontiguousarray(rows[:, :LENGTHS]).view(complex), np.exp(1j * q)
    along = shape.coupler(to_loops(targets, shape, rows).lengths, crank, rows[:, SHARED:ANGLES])
    deviation = linear[:, :1] + linear[:, 1:2] * crank + linear[:, 2:] * along - targets.points
    turn = np.angle(along * np.exp(1j * rows[:, BODY, None]) / targets.turns)
    return np.stack([deviation.real, deviation.imag, targets.angle_weight * turn], axis=-1)


def _with_values(targets: Targets, shape: Shape, start: np.ndarray, free: list[int], values: np.ndarray) -> np.ndarray:
    """Rows with other values of the shared unknowns. Each inner crank angle is fitted to its target again."""
    rows = np.tile(start, (len(values), 1))
    rows[:, free] = values
    if targets.timing is not None:
        rows[:, LAST] += rows[:, FIRST] - start[FIRST]
    q = rows[:, ANGLES:]
    q[:] = rows[:, [FIRST]] + (rows[:, [LAST]] - rows[:, [FIRST]]) * (q - q[:, :1]) / (q[:, -1:] - q[:, :1])
    for _ in range(4 * (targets.timing is None)):
        ahead, behind = (_errors(targets, shape, rows, q + step) for step in (1e-4, -1e-4))
        slope, error = (ahead - behind) / 2e-4, _errors(targets, shape, rows, q)
        q[:, 1:-1] -= np.clip(np.vecdot(slope, error) / (np.vecdot(slope, slope) + 1e-4), -0.2, 0.2)[:, 1:-1]
    return rows


def _bounds(targets: Targets, loops: Loops) -> np.ndarray:
    requirements, shape, lengths = targets.requirements, loops.shape, loops.lengths
    links = np.hstack([np.ones_like(lengths[:, :1]), np.abs(lengths)])
    arms = np.abs(np.hstack([loops.point, loops.point - lengths[:, 1:2]]))
    shortest = links[:, : 4 if shape.angular else 3].min(axis=1, keepdims=True)
    stroke = loops.q[:, -1:] - loops.q[:, :1]
    order = [np.diff(loops.q) * np.sign(stroke) - 1e-6, 2 * np.pi - 1e-6 - np.abs(stroke)]
    return np.hstack(
        [
            requirements.transmission_slack(shape.extreme_cosines(lengths, loops.q, requirements.full_turn)),
            requirements.ratio_slack(np.hstack([shape.ratios(lengths), arms / shortest])),
            1 - 1e-7 - np.hstack([links, arms]) * np.abs(loops.ground) / requirements.max_length,
            targets.options.slack(loops, requirements.full_turn, targets.size),
            *(order if targets.timing is None else []),
        ]
    )


def _refined(targets: Targets, shape: Shape, row: np.ndarray, goal: Goal) -> np.ndarray:
    unused = {LENGTHS: not shape.angular, BODY: not targets.angle_weight, LAST: targets.timing is not None}
    free, tolerance = [i for i in range(SHARED) if not unused.get(i)], targets.requirements.tolerance / targets.size

    def problem(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = _with_values(targets, shape, row, free, values)
        loops = to_loops(targets, shape, rows)
        errors = _errors(targets, shape, rows, loops.q)[..., : 3 if targets.angle_weight else 2]
        squares = np.hstack([np.sum(errors[..., :2] ** 2, axis=-1), np.sum(errors[..., 2:] ** 2, axis=-1)])
        exact = errors[:, targets.exact].reshape(len(rows), -1)
        slack = [_bounds(targets, loops), _EXACT_ERROR - exact, _EXACT_ERROR + exact]
        if goal != "minimax":
            slack.append((1 - 1e-4 - squares / tolerance**2) * min(1, 10 * tolerance))
        if targets.options.duty:
            return targets.options.duty.terms(loops, targets.requirements.full_turn), np.hstack(slack)
        return squares if goal == "minimax" else squares.sum(axis=1, keepdims=True), np.hstack(slack)

    # The runs are short, because each one finds the inner crank angles from those at its start. A run without an
    # improvement has usually ended outside the bounds, so the next run gets a smaller step limit.
    step_limit = 0.4
    for _ in range(_RUNS):
        values = search.minimise(problem, row[free], 25, step_limit)
        moved, row = np.abs(values - row[free]).max(), _with_values(targets, shape, row, free, values[None])[0]
        if 0 < moved < 1e-3 or (step_limit := step_limit / 4 if moved == 0 else step_limit) < 0.005:
            break
    return row
