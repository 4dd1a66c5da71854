"""Loops over batches that reach the mechanism through its `Model`, and so are compiled once for all.

Inputs and results have one row for each pose. A row that fails is left as it was, and its status says why.
"""

from typing import Any

import numpy as np

from rtkin.compiling import at, compiled, kernel, put, scratch

from .algebra import ZERO, Mat3, Vec3, add, norm, sub, transpose
from .contract import NO_MEMORY, OK, Model, Solution, invert, place, solve
from .dynamics import body_loads, external_loads, inertia_load, mass_matrix, still_base
from .rates import drive_rates

_LONGEST_STEP = 0.25
"""Rows of a path that lie further apart are waypoints, which do not say where the next one will be."""


@kernel
def padded(row: np.ndarray) -> Vec3:
    """Up to three numbers as the three that kernels take."""
    return row[0], row[1] if len(row) > 1 else 0.0, row[2] if len(row) > 2 else 0.0


@kernel
def widened(row: np.ndarray) -> Mat3:
    """A flattened output as `invert` takes it."""
    if len(row) < 9:
        return padded(row), ZERO, ZERO
    return (row[0], row[1], row[2]), (row[3], row[4], row[5]), (row[6], row[7], row[8])


@kernel
def _solved(model: Model, q: np.ndarray, qd: Vec3, qdd: Vec3, solution: Solution) -> int:
    solution.memory = NO_MEMORY
    return solve(model, padded(q), qd, qdd, solution)


@compiled
def forward_one(address: int, q: np.ndarray, out: np.ndarray) -> int:
    found = place(at(Model, address), padded(q), NO_MEMORY)
    put(out, 0, found.output)
    return found.status


@compiled
def loads_one(address: int, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray) -> int:
    return _loads(at(Model, address), q, qd, qdd, out)


@compiled
def loads_scalar(address: int, q: float, qd: float, qdd: float, out: np.ndarray) -> int:
    return _loads(at(Model, address), (q, 0.0, 0.0), (qd, 0.0, 0.0), (qdd, 0.0, 0.0), out)


@kernel
def _loads(model: Model, q: Any, qd: Any, qdd: Any, out: np.ndarray) -> int:
    """The rows of `out` are each link's force and moment, and then the drive efforts."""
    solution = scratch(Solution)
    status = _solved(model, q, padded(qd), padded(qdd), solution)
    if status == OK:
        for link in range(model.links):
            put(out, link, inertia_load(model.bodies[link], solution.frames[link]))
        efforts = add(body_loads(model, solution, still_base(model)), external_loads(model, solution))
        put(out, 2 * model.links, efforts)
    return status


@compiled
def loads(model: Model, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    for i in range(len(q)):
        status[i] = _loads(model, q[i], qd[i], qdd[i], out[i])


@compiled
def margins(model: Model, q: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    for i in range(len(q)):
        found = place(model, padded(q[i]), NO_MEMORY)
        out[i], status[i] = found.margin, found.status


@compiled
def frames(model: Model, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    solution = scratch(Solution)
    for i in range(len(q)):
        status[i] = _solved(model, q[i], padded(qd[i]), padded(qdd[i]), solution)
        if status[i] == OK:
            for link in range(model.links):
                put(out[i], link, solution.frames[link])


@compiled
def outputs(model: Model, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    """Each result is the output, its velocity and acceleration, the Jacobian and the mass matrix, in rows of three."""
    solution = scratch(Solution)
    for i in range(len(q)):
        status[i] = _solved(model, q[i], padded(qd[i]), padded(qdd[i]), solution)
        if status[i] == OK:
            rates = (solution.velocity, solution.acceleration)
            put(out, i, (solution.output, rates, transpose(solution.jacobian_columns), mass_matrix(model, solution)))


@compiled
def inverses(model: Model, output: np.ndarray, near: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    for i in range(len(output)):
        status[i], q = invert(model, widened(output[i]), padded(near[i]), NO_MEMORY)
        if status[i] == OK:
            put(out, i, q)


@compiled
def inverse_path(model: Model, output: np.ndarray, near: Vec3, out: np.ndarray, status: np.ndarray) -> None:
    """Each row is solved nearest to where the two rows before it point, so that the path stays smooth."""
    step = ZERO
    for i in range(len(output)):
        status[i], q = invert(model, widened(output[i]), add(near, step), NO_MEMORY)
        if status[i] == OK:
            put(out, i, q)
            step = sub(q, near) if i > 0 and norm(sub(q, near)) < _LONGEST_STEP else ZERO
            near = q


@compiled
def inverse_rates(
    model: Model, q: np.ndarray, velocity: np.ndarray, acceleration: np.ndarray, out: np.ndarray, status: np.ndarray
) -> None:
    solution = scratch(Solution)
    for i in range(len(q)):
        solution.memory = NO_MEMORY
        status[i], qd, qdd = drive_rates(model, padded(q[i]), padded(velocity[i]), padded(acceleration[i]), solution)
        if status[i] == OK:
            put(out, i, (qd, qdd))
