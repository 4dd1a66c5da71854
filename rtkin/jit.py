"""Any mechanism from a user's own `@njit` code or control law.

Pass `mechanism.model` into the compiled function. Vectors go in as tuples or arrays. Each call returns a status
first; unless it is `OK`, the rest is NaN.

The functions whose names end in 6 serve every mechanism. Their vectors are tuples of six, padded with zeros, and
their matrices six such rows. Their output is four rows of three: a rotation and a translation, or else
coordinates in the first two rows.

The others give tuples of three, and an output of three rows: an orientation, or coordinates in the first row. They
return `INVALID` for a mechanism that has more than three drives, or whose output is a pose.
"""

from typing import Any

from .compiling import kernel, scratch
from .mechanisms import contract, dynamics, rates
from .mechanisms.algebra import NAN, ZERO, Mat3, Vec3
from .mechanisms.contract import INVALID, NO_OUTPUT, OK, POSE, SINGULAR, UNREACHABLE, Model, Output, Solution
from .mechanisms.vectors import NAN6, ZERO6, Columns, Vec6, add6, head, with_item

__all__ = [
    "INVALID", "OK", "SINGULAR", "UNREACHABLE", "forward", "forward6", "forward_rates", "forward_rates6", "inverse",
    "inverse6", "inverse_rates", "inverse_rates6", "jacobian", "jacobian6", "loads", "loads6", "margin", "mass_matrix",
    "mass_matrix6",
]  # fmt: skip

_Mat6 = tuple[Vec6, Vec6, Vec6, Vec6, Vec6, Vec6]
_NO_MATRIX = (NAN6, NAN6, NAN6, NAN6, NAN6, NAN6)


@kernel
def _six(values: Any) -> Vec6:
    """From a tuple or an array. An index past the end is replaced by the last one, and its value by zero."""
    last = len(values) - 1
    return (
        float(values[0]),
        float(values[min(1, last)]) * (last > 0),
        float(values[min(2, last)]) * (last > 1),
        float(values[min(3, last)]) * (last > 2),
        float(values[min(4, last)]) * (last > 3),
        float(values[min(5, last)]) * (last > 4),
    )


@kernel
def _solve(model: Model, q: Any, qd: Any, qdd: Any, solution: Solution) -> int:
    contract.forget(solution.memory)
    return contract.solve(model, _six(q), _six(qd), _six(qdd), solution)


@kernel
def _row(columns: Columns, count: int, row: int) -> Vec6:
    result = ZERO6
    for i in range(count):
        result = with_item(result, i, columns[i][row])
    return result


@kernel
def _matrix(c: Columns, n: int) -> _Mat6:
    return _row(c, n, 0), _row(c, n, 1), _row(c, n, 2), _row(c, n, 3), _row(c, n, 4), _row(c, n, 5)


@kernel
def margin(model: Model, q: Any) -> tuple[int, float]:
    """The distance to a singularity, for any mechanism.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.

    Returns:
        The status, and the margin: 0 at a singularity, and about 1 at best.
    """
    found = contract.forward_afresh(model, _six(q))
    return found.status, found.margin


@kernel
def forward6(model: Model, q: Any) -> tuple[int, Output]:
    """Forward kinematics, for any mechanism.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.

    Returns:
        The status, and the output.
    """
    found = contract.forward_afresh(model, _six(q))
    return found.status, found.output if found.status == OK else NO_OUTPUT


@kernel
def inverse6(model: Model, output: Any, near: Any) -> tuple[int, Vec6]:
    """Inverse kinematics, for any mechanism.

    Args:
        model: The mechanism's `model`.
        output: The output, as `forward6` gives it.
        near: The drive positions from which the nearest solution is taken.

    Returns:
        The status, and the drives' positions in rad or m.
    """
    if len(output) != 4 or len(output[0]) > 3:
        return INVALID, NAN6
    last = len(output) - 1
    rows = head(_six(output[0])), head(_six(output[1])), head(_six(output[2])), head(_six(output[last]))
    status, q = contract.inverse_afresh(model, rows, _six(near))
    return status, q if status == OK else NAN6


@kernel
def forward_rates6(model: Model, q: Any, qd: Any, qdd: Any) -> tuple[int, Vec6, Vec6]:
    """The output's velocity and acceleration, for any mechanism. For a pose, the angular part comes first.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.
        qd: Their velocities, per second.
        qdd: Their accelerations, per second squared.

    Returns:
        The status, and the velocity and the acceleration, in SI units and the base's axes.
    """
    solution = scratch(Solution)
    status = _solve(model, q, qd, qdd, solution)
    return (status, solution.velocity, solution.acceleration) if status == OK else (status, NAN6, NAN6)


@kernel
def inverse_rates6(model: Model, q: Any, velocity: Any, acceleration: Any) -> tuple[int, Vec6, Vec6]:
    """The drives' velocities and accelerations, for any mechanism.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.
        velocity: The output's velocity, as `forward_rates6` gives it.
        acceleration: The output's acceleration, in the same form.

    Returns:
        The status, and the velocities and the accelerations, in SI units.
    """
    solution = scratch(Solution)
    contract.forget(solution.memory)
    status, qd, qdd = rates.drive_rates(model, _six(q), _six(velocity), _six(acceleration), solution)
    return (status, qd, qdd) if status == OK else (status, NAN6, NAN6)


@kernel
def jacobian6(model: Model, q: Any) -> tuple[int, _Mat6]:
    """The Jacobian, for any mechanism.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.

    Returns:
        The status, and the matrix that takes the drives' velocities to the output's.
    """
    solution = scratch(Solution)
    status = _solve(model, q, ZERO6, ZERO6, solution)
    return status, _matrix(solution.jacobian_columns, model.drives) if status == OK else _NO_MATRIX


@kernel
def mass_matrix6(model: Model, q: Any) -> tuple[int, _Mat6]:
    """The links' mass matrix, for any mechanism.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.

    Returns:
        The status, and the matrix in the drives' coordinates, in kg m² or kg.
    """
    solution = scratch(Solution)
    status = _solve(model, q, ZERO6, ZERO6, solution)
    return status, _matrix(dynamics.mass_matrix(model, solution), model.drives) if status == OK else _NO_MATRIX


@kernel
def loads6(model: Model, q: Any, qd: Any, qdd: Any) -> tuple[int, Vec6]:
    """The drive efforts, with gravity and external loads, for any mechanism.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.
        qd: Their velocities, per second.
        qdd: Their accelerations, per second squared.

    Returns:
        The status, and each drive's effort in N m or N.
    """
    solution = scratch(Solution)
    status = _solve(model, q, qd, qdd, solution)
    if status != OK:
        return status, NAN6
    links = dynamics.body_loads(model, solution, dynamics.still_base(model))
    return status, add6(links, dynamics.external_loads(model, solution))


@kernel
def _is_wide(model: Model) -> bool:
    return model.drives > 3 or model.output_kind == POSE


@kernel
def _narrow_vector(model: Model, result: tuple[int, Vec6]) -> tuple[int, Vec3]:
    return (INVALID, NAN) if _is_wide(model) else (result[0], head(result[1]))


@kernel
def _narrow_rates(model: Model, result: tuple[int, Vec6, Vec6]) -> tuple[int, Vec3, Vec3]:
    return (INVALID, NAN, NAN) if _is_wide(model) else (result[0], head(result[1]), head(result[2]))


@kernel
def _narrow_matrix(model: Model, result: tuple[int, Any]) -> tuple[int, Mat3]:
    status, rows = result
    return (INVALID, (NAN, NAN, NAN)) if _is_wide(model) else (status, (head(rows[0]), head(rows[1]), head(rows[2])))


@kernel
def forward(model: Model, q: Any) -> tuple[int, Mat3]:
    """Forward kinematics, for up to three drives.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.

    Returns:
        The status, and the output.
    """
    return _narrow_matrix(model, forward6(model, q))


@kernel
def inverse(model: Model, output: Any, near: Any) -> tuple[int, Vec3]:
    """Inverse kinematics, for up to three drives.

    Args:
        model: The mechanism's `model`.
        output: The output, as `forward` gives it.
        near: The drive positions from which the nearest solution is taken.

    Returns:
        The status, and the drives' positions in rad or m.
    """
    rows = head(_six(output[0])), head(_six(output[1])), head(_six(output[2])), ZERO
    if model.output_kind == contract.COORDINATES:
        rows = rows[0], ZERO, ZERO, ZERO
    return _narrow_vector(model, inverse6(model, rows, near))


@kernel
def forward_rates(model: Model, q: Any, qd: Any, qdd: Any) -> tuple[int, Vec3, Vec3]:
    """The output's velocity and acceleration, for up to three drives.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.
        qd: Their velocities, per second.
        qdd: Their accelerations, per second squared.

    Returns:
        The status, and the velocity and the acceleration, in SI units and the base's axes.
    """
    return _narrow_rates(model, forward_rates6(model, q, qd, qdd))


@kernel
def inverse_rates(model: Model, q: Any, velocity: Any, acceleration: Any) -> tuple[int, Vec3, Vec3]:
    """The drives' velocities and accelerations, for up to three drives.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.
        velocity: The output's velocity, as `forward_rates` gives it.
        acceleration: The output's acceleration, in the same form.

    Returns:
        The status, and the velocities and the accelerations, in SI units.
    """
    return _narrow_rates(model, inverse_rates6(model, q, velocity, acceleration))


@kernel
def jacobian(model: Model, q: Any) -> tuple[int, Mat3]:
    """The Jacobian, for up to three drives.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.

    Returns:
        The status, and the matrix that takes the drives' velocities to the output's.
    """
    return _narrow_matrix(model, jacobian6(model, q))


@kernel
def mass_matrix(model: Model, q: Any) -> tuple[int, Mat3]:
    """The links' mass matrix, for up to three drives.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.

    Returns:
        The status, and the matrix in the drives' coordinates, in kg m² or kg.
    """
    return _narrow_matrix(model, mass_matrix6(model, q))


@kernel
def loads(model: Model, q: Any, qd: Any, qdd: Any) -> tuple[int, Vec3]:
    """The drive efforts, with gravity and external loads, for up to three drives.

    Args:
        model: The mechanism's `model`.
        q: The drives' positions, in rad or m.
        qd: Their velocities, per second.
        qdd: Their accelerations, per second squared.

    Returns:
        The status, and each drive's effort in N m or N.
    """
    return _narrow_vector(model, loads6(model, q, qd, qdd))
