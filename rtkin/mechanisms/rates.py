"""From the output's velocity and acceleration to the drives', for every mechanism."""

from rtkin.compiling import routine

from .algebra import NAN, ZERO, Vec3, finite, norm, solve_columns, sub, unapply
from .contract import INVALID, OK, SINGULAR, UNREACHABLE, Model, Solution, solve

_LARGEST_RATIO = 1e12
"""Drive speed over output speed beyond which the output counts as standing at a limit position."""


@routine
def drive_rates(
    model: Model, q: Vec3, velocity: Vec3, acceleration: Vec3, solution: Solution
) -> tuple[int, Vec3, Vec3]:
    """A status, and the drive speeds and accelerations at q that give the output these.

    Two drives that orient make the nearest motion that they can, and the status is UNREACHABLE unless its
    velocity is the one asked for.
    """
    if not (finite(velocity) and finite(acceleration)):
        return INVALID, NAN, NAN
    status = solve(model, q, ZERO, ZERO, solution)
    if status != OK:
        return status, NAN, NAN
    columns = solution.jacobian_columns
    qd = solve_columns(columns, model.drives, velocity)
    if not norm(qd) <= _LARGEST_RATIO * norm(velocity):
        return SINGULAR, NAN, NAN
    solve(model, q, qd, ZERO, solution)
    qdd = solve_columns(columns, model.drives, sub(acceleration, solution.acceleration))
    exact = norm(sub(unapply(columns, qd), velocity)) <= 1e-6 * norm(velocity)
    return OK if exact else UNREACHABLE, qd, qdd
