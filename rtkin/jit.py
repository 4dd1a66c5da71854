"""Any mechanism from a user's own `@njit` code or control law.

Pass `mechanism.model` into the compiled function, and keep the mechanism alive meanwhile. Vectors go in as
tuples or arrays and come out as tuples of three, padded with zeros. An output is three rows of three: an
orientation, or coordinates in the first row. Each call returns a status first; unless it is `OK`, the rest is NaN.
"""

from typing import Any

from .compiling import kernel, scratch
from .mechanisms import contract, dynamics, rates
from .mechanisms.algebra import NAN, ZERO, Mat3, Vec3, add, transpose
from .mechanisms.contract import INVALID, NO_MEMORY, OK, SINGULAR, UNREACHABLE, Model, Solution

__all__ = [
    "INVALID",
    "OK",
    "SINGULAR",
    "UNREACHABLE",
    "forward",
    "forward_rates",
    "inverse",
    "inverse_rates",
    "jacobian",
    "loads",
    "margin",
    "mass_matrix",
]

_NO_MATRIX = (NAN, NAN, NAN)


@kernel
def _three(values: Any) -> Vec3:
    last = len(values) - 1
    return float(values[0]), float(values[min(1, last)]) * (last > 0), float(values[min(2, last)]) * (last > 1)


@kernel
def _solve(model: Model, q: Any, qd: Any, qdd: Any, solution: Solution) -> int:
    solution.memory = NO_MEMORY
    return contract.solve(model, _three(q), _three(qd), _three(qdd), solution)


@kernel
def forward(model: Model, q: Any) -> tuple[int, Mat3]:
    found = contract.place(model, _three(q), NO_MEMORY)
    return found.status, found.output if found.status == OK else _NO_MATRIX


@kernel
def margin(model: Model, q: Any) -> tuple[int, float]:
    found = contract.place(model, _three(q), NO_MEMORY)
    return found.status, found.margin


@kernel
def inverse(model: Model, output: Any, near: Any) -> tuple[int, Vec3]:
    rows = _three(output[0]), _three(output[1]), _three(output[2])
    status, q = contract.invert(model, rows, _three(near), NO_MEMORY)
    return status, q if status == OK else NAN


@kernel
def forward_rates(model: Model, q: Any, qd: Any, qdd: Any) -> tuple[int, Vec3, Vec3]:
    """The output's velocity and acceleration."""
    solution = scratch(Solution)
    status = _solve(model, q, qd, qdd, solution)
    return (status, solution.velocity, solution.acceleration) if status == OK else (status, NAN, NAN)


@kernel
def inverse_rates(model: Model, q: Any, velocity: Any, acceleration: Any) -> tuple[int, Vec3, Vec3]:
    """The drives' speeds and accelerations."""
    solution = scratch(Solution)
    solution.memory = NO_MEMORY
    status, qd, qdd = rates.drive_rates(model, _three(q), _three(velocity), _three(acceleration), solution)
    return (status, qd, qdd) if status == OK else (status, NAN, NAN)


@kernel
def jacobian(model: Model, q: Any) -> tuple[int, Mat3]:
    solution = scratch(Solution)
    status = _solve(model, q, ZERO, ZERO, solution)
    return status, transpose(solution.jacobian_columns) if status == OK else _NO_MATRIX


@kernel
def mass_matrix(model: Model, q: Any) -> tuple[int, Mat3]:
    solution = scratch(Solution)
    status = _solve(model, q, ZERO, ZERO, solution)
    return status, dynamics.mass_matrix(model, solution) if status == OK else _NO_MATRIX


@kernel
def loads(model: Model, q: Any, qd: Any, qdd: Any) -> tuple[int, Vec3]:
    """The drive efforts."""
    solution = scratch(Solution)
    status = _solve(model, q, qd, qdd, solution)
    if status != OK:
        return status, NAN
    links = dynamics.body_loads(model, solution, dynamics.still_base(model))
    return status, add(links, dynamics.external_loads(model, solution))
