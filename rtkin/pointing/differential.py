"""Differential inverse kinematics: the quick way to the drives' goal, while that is clear of the workspace's edge.

The last tick's position, velocity and acceleration are extrapolated, the mechanism is solved there once, and each
of the three is corrected with the Jacobian. That is one step of Newton's method, from a start that is almost exact.
"""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine, scratch
from rtkin.mechanisms.algebra import ZERO, Vec3, add, apply, cross, dot, norm, scale, solve_columns, sub
from rtkin.mechanisms.contract import OK, Model, Point, Solution, rotation_of, solve
from rtkin.mechanisms.vectors import ZERO6, Vec6, add6, head, least_squares, norm6, scale6, tail, with_item

from .gimbal import Demand, Gimbal, clearance, steers_two
from .rotations import across, unit

SPAN = 0.002
"""The demand's rates are central differences over this many seconds. That is exact to 0.2% up to 8 Hz."""
INTERIOR = 0.01
"""The clearance beyond which the search's barriers move a solution by under 5 µrad, so that both ways agree."""
_ITERATIONS = 4
_LONGEST_STEP = 0.1
"""A longer step of Newton's method could land on another solution."""
_SETTLED_POSITION, _SETTLED_SPEED = 5e-4, 0.1
"""After corrections this small, the error that is left is below 1 µrad, and another step is not worth its time."""
_DAMPING = 1e-10
"""Keeps the steps of a pan-tilt finite when it looks along its pan axis."""

Demands = Annotated[list[Demand], 3]
"""One `SPAN` before the tick, at the tick, and one after it."""


class Goal(Struct):
    """The drives' motion that meets the demand."""

    q: Vec6
    qd: Vec6
    qdd: Vec6
    solution: Solution
    """The mechanism at `q`, or so near that its Jacobian and margin hold there."""


class _Samples(Struct):
    sights: Annotated[list[Vec3], 3]


@routine
def drive_step(gimbal: Gimbal, model: Model, solution: Solution, two: bool, turn: Vec3, shift: Vec3) -> Vec6:
    """The step of the drives for a small rotation of the platform and, with six, a shift of the instrument.

    If only two drives steer, the rotation about the line of sight is ignored. Vectors are in the base's axes.
    """
    columns, rotation = solution.jacobian_columns, rotation_of(solution.output)
    if two:
        sight, (i, k) = apply(rotation, gimbal.boresight), gimbal.steered
        u, v = across(head(columns[i]), sight), across(head(columns[k]), sight)
        uu, uv, vv, x, y = dot(u, u) + _DAMPING, dot(u, v), dot(v, v) + _DAMPING, dot(u, turn), dot(v, turn)
        inverse = 1.0 / (uu * vv - uv * uv)
        return with_item(with_item(ZERO6, i, inverse * (vv * x - uv * y)), k, inverse * (uu * y - uv * x))
    if model.drives == 3:
        return solve_columns((head(columns[0]), head(columns[1]), head(columns[2])), 3, turn) + ZERO
    return least_squares(columns, model.drives, turn + sub(shift, cross(turn, apply(rotation, gimbal.position))))


@routine
def _differences(before: Vec3, now: Vec3, after: Vec3) -> Point:
    return Point(now, scale(0.5 / SPAN, sub(after, before)), scale(SPAN**-2, sub(add(after, before), scale(2.0, now))))


@routine
def _platform_vector(solution: Solution, vector: Vec3) -> Point:
    """A vector that is fixed to the platform, with its rates, in the base's axes."""
    position, rate = apply(rotation_of(solution.output), vector), head(solution.velocity)
    velocity = cross(rate, position)
    return Point(position, velocity, add(cross(head(solution.acceleration), position), cross(rate, velocity)))


@kernel
def _instrument(gimbal: Gimbal, solution: Solution) -> Point:
    arm = _platform_vector(solution, gimbal.position)
    return Point(
        add(solution.output[3], arm.position),
        add(tail(solution.velocity), arm.velocity),
        add(tail(solution.acceleration), arm.acceleration),
    )


@kernel
def _angular_errors(gimbal: Gimbal, solution: Solution, demands: Demands, instrument: Point, two: bool) -> Point:
    """The rotation, angular velocity and angular acceleration that the platform lacks."""
    sights = scratch(_Samples).sights
    for k in range(3):
        t = (k - 1) * SPAN
        place = add(instrument.position, scale(t, add(instrument.velocity, scale(0.5 * t, instrument.acceleration))))
        sights[k] = unit(sub(demands[k].target, scale(demands[k].parallax, place)))
    wanted, sight = _differences(sights[0], sights[1], sights[2]), _platform_vector(solution, gimbal.boresight)
    axis, twist, aligned = sight.position, ZERO, dot(sight.position, wanted.position) > 0.0
    if not two:  # the twist is right when the wanted top is perpendicular to the instrument's side
        up = _differences(demands[0].up, demands[1].up, demands[2].up)
        side = _platform_vector(solution, cross(gimbal.boresight, gimbal.up))
        upright = dot(cross(side.position, axis), up.position)
        speed = dot(up.velocity, side.position) + dot(up.position, side.velocity)
        coriolis = 2.0 * dot(up.velocity, side.velocity)
        acceleration = dot(up.acceleration, side.position) + coriolis + dot(up.position, side.acceleration)
        twist = scale(1.0 / upright, (dot(up.position, side.position), speed, acceleration))
        aligned &= upright > 0.5
    return Point(
        add(cross(axis, wanted.position), scale(twist[0] if aligned else math.nan, axis)),
        add(cross(axis, sub(wanted.velocity, sight.velocity)), scale(twist[1], axis)),
        add(cross(axis, sub(wanted.acceleration, sight.acceleration)), scale(twist[2], axis)),
    )


@routine
def track_demand(goal: Goal, gimbal: Gimbal, model: Model, demands: Demands, dt: float) -> bool:
    """Move the goal on by one tick. Returns False, and leaves it as it was, if the search is needed instead."""
    solution, two = goal.solution, steers_two(gimbal, demands[1])
    q = add6(goal.q, scale6(dt, add6(goal.qd, scale6(0.5 * dt, goal.qdd))))
    qd, qdd = add6(goal.qd, scale6(dt, goal.qdd)), goal.qdd
    for _ in range(_ITERATIONS):
        if solve(model, q, qd, qdd, solution) != OK:
            return False
        instrument = _instrument(gimbal, solution)
        error = _angular_errors(gimbal, solution, demands, instrument, two)
        step = drive_step(gimbal, model, solution, two, error.position, sub(gimbal.pivot, instrument.position))
        faster = drive_step(gimbal, model, solution, two, error.velocity, scale(-1.0, instrument.velocity))
        harder = drive_step(gimbal, model, solution, two, error.acceleration, scale(-1.0, instrument.acceleration))
        q, qd, qdd = add6(q, step), add6(qd, faster), add6(qdd, harder)
        if not (norm6(step) < _LONGEST_STEP and clearance(gimbal, model, q, solution.margin) > INTERIOR):
            return False
        if max(norm6(step), norm(error.position)) < _SETTLED_POSITION and norm6(faster) < _SETTLED_SPEED:
            goal.q, goal.qd, goal.qdd = q, qd, qdd
            return True
    return False
