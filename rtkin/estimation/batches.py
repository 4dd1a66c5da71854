"""Runs the control loop's estimation kernels over a log, and adds the terms that only the offline fit has."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rtkin.compiling import compiled, fetch
from rtkin.mechanisms.contract import Model
from rtkin.mechanisms.dynamics import still_base
from rtkin.rig import Rig

from .equations import FILTER_STEP, Equations, next_equations
from .logs import Block
from .parameters import LAG, viscous_index
from .windows import add_base, add_sample

UNEXPLAINED, EFFORT = -2, -1
STRIBECK_FRACTIONS = 2.0 ** np.arange(-9, 0, 0.5)
"""The Stribeck speeds to try, as fractions of the drive's top speed in the log.

The speed is not linear in the equations, so it is searched on this grid and then interpolated.
"""
LINEAR_TERMS = 3
"""Torque offset, load friction and cable stiffness. Their columns come before those of the Stribeck speeds."""
_POSITION, _SPEED, _LOAD, _GEAR_FACTOR = -4, -3, -2, -1


class Sums(NamedTuple):
    """The normal equations of each drive: the sum of r rᵀ over its rows r = [regressors, unexplained, effort]."""

    products: np.ndarray
    counts: np.ndarray


@compiled
def _collect(
    equations: Equations, model: Model, block: Block, change: np.ndarray, rows: np.ndarray, counts: np.ndarray
) -> None:
    count = equations.problem.count
    for n in range(len(block.time)):
        time, base = fetch(block.base, n, (0.0, still_base(model)))
        add_base(equations.windows, time, base)
        for i in range(model.drives):
            add_sample(equations.windows, i, block.time[n, i], block.q[n, i], block.effort[n, i])
        if not next_equations(equations, model):
            continue
        for i in range(model.drives):
            row, k = equations.rows[i], counts[i]
            if row.is_new and k < rows.shape[1]:
                for j in range(count):
                    rows[i, k, j] = row.equation.regressor[j]
                rows[i, k, count], rows[i, k, count + 1] = row.equation.unexplained, row.equation.effort
                rows[i, k, _SPEED], rows[i, k, _GEAR_FACTOR] = row.raw.regressor[viscous_index(i)], row.gear_factor
                rows[i, k, _LOAD], rows[i, k, _POSITION] = row.load, equations.solution.q[i]
                for j in range(LAG):
                    rows[i, k, _LOAD] += row.raw.regressor[j] * change[j]
                counts[i] += 1


def _rows(
    rig: Rig, equations: Equations, blocks: Iterable[Block], change: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """For each block and drive: its index, and rows of regressors, unexplained, effort, q, qd, load, gear factor."""
    drives, count = len(rig.drives), equations.problem.count
    for block in blocks:
        rows, counts = np.empty((drives, len(block.time), count + 6)), np.zeros(drives, np.int64)
        _collect(equations, rig.model, Block(*map(np.ascontiguousarray, block)), change, rows, counts)
        yield from ((i, rows[i, : counts[i]]) for i in range(drives) if counts[i])


def gather(rig: Rig, equations: Equations, blocks: Iterable[Block]) -> Sums:
    """The sums of a log, for the parameters of the live estimate."""
    drives, size = len(rig.drives), equations.problem.count + 2
    sums = Sums(np.zeros((drives, size, size)), np.zeros(drives))
    for i, rows in _rows(rig, equations, blocks, np.zeros(LAG)):
        sums.products[i] += rows[:, :size].T @ rows[:, :size]
        sums.counts[i] += len(rows)
    return sums


def gather_all_terms(
    rig: Rig, equations: Equations, blocks: Iterable[Block], top_speeds: np.ndarray, change: np.ndarray
) -> tuple[Sums, np.ndarray]:
    """The sums of a log with the optional terms, and each drive's mean absolute load.

    The live estimate's regressors come first, and then the drive's torque offset, load friction, cable stiffness and
    Stribeck speeds. `change` is the estimated difference from the rig's mass properties, which corrects the loads.
    """
    from scipy.signal import lfilter

    drives, count, added = len(rig.drives), equations.problem.count, LINEAR_TERMS + len(STRIBECK_FRACTIONS)
    sums, loads = Sums(np.zeros((drives, count + added + 2, count + added + 2)), np.zeros(drives)), np.zeros(drives)
    states, denominator = np.zeros((drives, 2, added)), np.poly([1 - FILTER_STEP] * 2)
    for i, rows in _rows(rig, equations, blocks, change):
        speed, load = rows[:, _SPEED, None], np.abs(rows[:, _LOAD, None])
        stribeck = np.exp(-((speed / (STRIBECK_FRACTIONS * max(top_speeds[i], 1e-12))) ** 2))
        raw = np.column_stack(
            [rows[:, _GEAR_FACTOR], np.sign(speed) * load, rows[:, _POSITION], np.sign(speed) * stribeck]
        )
        filtered, states[i] = lfilter([FILTER_STEP**2], denominator, raw, axis=0, zi=states[i])
        terms = np.column_stack([rows[:, :count], filtered, rows[:, count : count + 2]])
        sums.products[i] += terms.T @ terms
        sums.counts[i] += len(rows)
        loads[i] += load.sum()
    return sums, loads / np.maximum(sums.counts, 1)
