"""Batch loops that call the mechanism through its `Model`, so that one compilation serves all mechanisms.

Inputs and results have one row for each pose. A row that fails is not written, and its status gives the reason.
"""

import math

import numpy as np

from rtkin.compiling import at, compiled, kernel, put, scratch

from .algebra import ZERO
from .contract import (
    COORDINATES,
    NO_OUTPUT,
    OK,
    POSE,
    Model,
    Output,
    Solution,
    coordinate_output,
    coordinates_of,
    forget,
    forward_afresh,
    inverse_afresh,
    rotation_of,
    solve,
)
from .dynamics import body_loads, external_loads, inertia_load, mass_matrix, still_base
from .rates import drive_rates
from .vectors import NAN6, ZERO6, Vec6, add6, head, norm6, padded, sub6, tail, widen

_LONGEST_STEP = 0.25
"""In rad or m; a heuristic value. Rows of a path that are further apart are waypoints, and are not extrapolated."""


@kernel
def as_output(row: np.ndarray) -> Output:
    """A flattened output: coordinates, a 3×3 orientation or a 4×4 pose. It is NaN if a pose's last row is wrong."""
    if len(row) < 9:
        return coordinate_output(padded(row))
    if len(row) == 9:
        return (row[0], row[1], row[2]), (row[3], row[4], row[5]), (row[6], row[7], row[8]), ZERO
    if not abs(row[12]) + abs(row[13]) + abs(row[14]) + abs(row[15] - 1.0) < 1e-6:
        return NO_OUTPUT
    return (row[0], row[1], row[2]), (row[4], row[5], row[6]), (row[8], row[9], row[10]), (row[3], row[7], row[11])


@kernel
def _put_drives(model: Model, out: np.ndarray, row: int, values: Vec6) -> None:
    for k in range(model.drives):
        out[row * model.drives + k] = values[k]


@kernel
def _put_matrix(model: Model, out: np.ndarray, row: int, output: Output) -> None:
    if model.output_kind == POSE:
        (x, y, z, t), one = output, 1.0 if output[3][0] == output[3][0] else math.nan
        put(out, row, (x, t[0], y, t[1], z, t[2], (one - 1.0, one - 1.0, one - 1.0, one)))
    else:
        put(out, row, rotation_of(output))


@kernel
def _put_output(model: Model, out: np.ndarray, row: int, output: Output) -> None:
    if model.output_kind == COORDINATES:
        _put_drives(model, out, row, coordinates_of(output))
    else:
        _put_matrix(model, out, row, output)


@kernel
def _solve_without_memory(model: Model, q: Vec6, qd: Vec6, qdd: Vec6, solution: Solution) -> int:
    forget(solution.memory)
    return solve(model, q, qd, qdd, solution)


@kernel
def _efforts(model: Model, solution: Solution) -> Vec6:
    return add6(body_loads(model, solution, still_base(model)), external_loads(model, solution))


@compiled
def forward_one(address: int, q: np.ndarray, out: np.ndarray) -> int:
    """Forward kinematics of one position, for a mechanism whose output is an orientation or a pose."""
    model = at(Model, address)
    found = forward_afresh(model, padded(q))
    _put_matrix(model, out, 0, found.output)
    return found.status


@compiled
def loads_one(address: int, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray) -> int:
    return _loads(at(Model, address), padded(q), padded(qd), padded(qdd), out)


@compiled
def loads_scalar(address: int, q: float, qd: float, qdd: float, out: np.ndarray) -> int:
    return _loads(at(Model, address), widen((q,)), widen((qd,)), widen((qdd,)), out)


@kernel
def _loads(model: Model, q: Vec6, qd: Vec6, qdd: Vec6, out: np.ndarray) -> int:
    """The rows of `out` are each link's force and moment, and then the drive efforts in rows of three."""
    solution = scratch(Solution)
    status = _solve_without_memory(model, q, qd, qdd, solution)
    if status == OK:
        for link in range(model.links):
            put(out, link, inertia_load(model.bodies[link], solution.frames[link]))
        efforts = _efforts(model, solution)
        put(out, 2 * model.links, head(efforts))
        if model.drives > 3:
            put(out, 2 * model.links + 1, tail(efforts))
    return status


@compiled
def loads(model: Model, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    for i in range(len(q)):
        status[i] = _loads(model, padded(q[i]), padded(qd[i]), padded(qdd[i]), out[i])


@compiled
def margins(model: Model, q: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    for i in range(len(q)):
        found = forward_afresh(model, padded(q[i]))
        out[i], status[i] = found.margin, found.status


@compiled
def frames(model: Model, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    solution = scratch(Solution)
    for i in range(len(q)):
        status[i] = _solve_without_memory(model, padded(q[i]), padded(qd[i]), padded(qdd[i]), solution)
        if status[i] == OK:
            for link in range(model.links):
                put(out[i], link, solution.frames[link])


@compiled
def outputs(model: Model, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    """Rows of six: two of the output, its velocity, its acceleration, the Jacobian's columns, and the mass matrix."""
    solution = scratch(Solution)
    for i in range(len(q)):
        status[i] = _solve_without_memory(model, padded(q[i]), padded(qd[i]), padded(qdd[i]), solution)
        if status[i] == OK:
            put(out[i], 0, (solution.output, solution.velocity, solution.acceleration))
            mass = mass_matrix(model, solution)
            for k in range(model.drives):
                put(out[i], 4 + k, solution.jacobian_columns[k])
                put(out[i], 4 + model.drives + k, mass[k])


@compiled
def inverses(model: Model, output: np.ndarray, near: np.ndarray, out: np.ndarray, status: np.ndarray) -> None:
    for i in range(len(output)):
        status[i], q = inverse_afresh(model, as_output(output[i]), padded(near[i]))
        if status[i] == OK:
            put(out, i, q)


@compiled
def inverse_path(model: Model, output: np.ndarray, near: Vec6, out: np.ndarray, status: np.ndarray) -> None:
    """Solve each row nearest to the extrapolation of the two previous rows, so that the path stays smooth."""
    step = ZERO6
    for i in range(len(output)):
        status[i], q = inverse_afresh(model, as_output(output[i]), add6(near, step))
        if status[i] == OK:
            put(out, i, q)
            step = sub6(q, near) if i > 0 and norm6(sub6(q, near)) < _LONGEST_STEP else ZERO6
            near = q


@compiled
def inverse_rates(
    model: Model, q: np.ndarray, velocity: np.ndarray, acceleration: np.ndarray, out: np.ndarray, status: np.ndarray
) -> None:
    solution = scratch(Solution)
    for i in range(len(q)):
        forget(solution.memory)
        status[i], qd, qdd = drive_rates(model, padded(q[i]), padded(velocity[i]), padded(acceleration[i]), solution)
        if status[i] == OK:
            put(out, i, (qd, qdd))


# These three are used for mechanisms that have no inlined loops (see `EntryPoints`). `out` is flat. They write NaN
# into the rows that fail, and return the number of those rows.


@compiled
def forward_rows(address: int, inputs: np.ndarray, out: np.ndarray) -> int:
    model, failures = at(Model, address), 0
    for i in range(len(inputs)):
        found = forward_afresh(model, padded(inputs[i]))
        _put_output(model, out, i, found.output if found.status == OK else NO_OUTPUT)
        failures += found.status != OK
    return failures


@compiled
def inverse_rows(address: int, near: Vec6, outputs: np.ndarray, out: np.ndarray) -> int:
    model, failures = at(Model, address), 0
    for i in range(len(outputs)):
        status, q = inverse_afresh(model, as_output(outputs[i]), near)
        _put_drives(model, out, i, q if status == OK else NAN6)
        failures += status != OK
    return failures


@compiled
def drive_load_rows(address: int, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray) -> int:
    model, solution, failures = at(Model, address), scratch(Solution), 0
    for i in range(len(q)):
        status = _solve_without_memory(model, padded(q[i]), padded(qd[i]), padded(qdd[i]), solution)
        _put_drives(model, out, i, _efforts(model, solution) if status == OK else NAN6)
        failures += status != OK
    return failures
