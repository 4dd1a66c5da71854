"""Converts the output's velocity and acceleration to those of the drives, for every mechanism."""

from rtkin.compiling import routine

from .contract import INVALID, OK, SINGULAR, UNREACHABLE, Model, Solution, solve
from .vectors import NAN6, ZERO6, Vec6, combine, finite6, least_squares, norm6, sub6

_LARGEST_RATIO = 1e12
"""Above this ratio of drive speed to output speed, the Jacobian is almost only rounding error, and counts as singular.
"""


@routine
def drive_rates(
    model: Model, q: Vec6, velocity: Vec6, acceleration: Vec6, solution: Solution
) -> tuple[int, Vec6, Vec6]:
    """Return a status, and the drive velocities and accelerations at q for this velocity and acceleration.

    With fewer drives than the output has degrees of freedom, the result is the least-squares solution. The status is
    then UNREACHABLE unless that gives the requested velocity.
    """
    if not (finite6(velocity) and finite6(acceleration)):
        return INVALID, NAN6, NAN6
    status = solve(model, q, ZERO6, ZERO6, solution)
    if status != OK:
        return status, NAN6, NAN6
    columns = solution.jacobian_columns
    qd = least_squares(columns, model.drives, velocity)
    if not norm6(qd) <= _LARGEST_RATIO * norm6(velocity):
        return SINGULAR, NAN6, NAN6
    solve(model, q, qd, ZERO6, solution)
    qdd = least_squares(columns, model.drives, sub6(acceleration, solution.acceleration))
    exact = norm6(sub6(combine(columns, model.drives, qd), velocity)) <= 1e-6 * norm6(velocity)
    return OK if exact else UNREACHABLE, qd, qdd
