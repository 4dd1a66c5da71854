"""Builds one equation, linear in the parameters, for each drive that is moving.

Both sides of each equation pass through the same second-order low-pass filter. The equation stays exact, and most of
the quantisation noise in the acceleration is removed. A drive that is at rest or reverses gives no equation, because
its friction is then unknown. So the estimate does not drift at rest.
"""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import Vec3, add, cross, dot, norm, sub, transpose_multiply
from rtkin.mechanisms.contract import MAX_DRIVES, OK, Model, Solution, empty_memory, solve
from rtkin.mechanisms.dynamics import Base, absolute, body_loads, external_loads
from rtkin.mechanisms.vectors import ZERO6, Vec6, add6, with_item

from .parameters import (
    COUNT,
    LAG,
    MASS,
    MOMENTS,
    OFFSET,
    OTHER_LINKS,
    PAYLOAD,
    PRODUCTS,
    Problem,
    Vector,
    friction_index,
    viscous_index,
)
from .windows import Smoothed, Windows, smoothed, take_window, window_base

OVERLAP = 9.0
"""The windows overlap and are filtered, so about this many successive equations count as one independent one."""

FILTER_STEP = 0.4
"""The gain of each of the filter's two stages. It gives each a time constant of two hops."""
_RESIDUAL_QUANTISATION = 0.1
"""The largest acceleration noise that remains after the filter, in encoder steps per hop squared."""
_MIN_MARGIN = 0.02
"""Nearer to a singularity, a small position error changes the loads too much for a useful equation."""
_MIN_REVERSE_EFFICIENCY = 0.05
"""At the limit of self-locking, the reverse efficiency is zero. This lower bound keeps the equation finite."""


class Equation(Struct):
    """`regressor` · (parameters - prior) = `unexplained`, the effort that the rig's model does not predict."""

    regressor: Vector
    unexplained: float
    effort: float
    """The total measured effort."""


class Row(Struct):
    raw: Equation
    first_stage: Equation
    filtered: Equation
    equation: Equation
    """The filtered equation, scaled for unknowns in units of their prior standard deviation."""
    is_new: int
    load: float
    """The effort that the rig's links and loads need at the joint."""
    gear_factor: float
    """The gear's output effort divided by its input effort, both at the joint."""


Rows = Annotated[list[Row], MAX_DRIVES]


class Equations(Struct):
    problem: Problem
    windows: Windows
    solution: Solution
    rows: Rows


def new_equations(problem: Problem, windows: Windows) -> Equations:
    equations = Equations(problem=problem, windows=windows)
    equations.solution.memory = empty_memory()
    return equations


@kernel
def _products(a: Vec3, b: Vec3) -> Vec3:
    """The coefficients of Ixy, Ixz and Iyz in aᵀ I b."""
    return a[0] * b[1] + a[1] * b[0], a[0] * b[2] + a[2] * b[0], a[1] * b[2] + a[2] * b[1]


@routine
def inertial_regressors(problem: Problem, model: Model, solution: Solution, base: Base, rows: Rows) -> Vec6:
    """Fill in the raw rows for the payload and the other links. Returns the efforts that all the links need."""
    link, efforts = absolute(solution.frames[problem.link], base), body_loads(model, solution, base)
    omega, alpha = (
        transpose_multiply(link.rotation, link.angular_velocity),
        transpose_multiply(link.rotation, link.angular_acceleration),
    )
    specific_force = transpose_multiply(link.rotation, sub(link.acceleration, base.gravity))
    for i in range(model.drives):
        partial, out = solution.partials[problem.link][i], rows[i].raw.regressor
        angular_partial, linear_partial = (
            transpose_multiply(link.rotation, partial.angular_velocity),
            transpose_multiply(link.rotation, partial.velocity),
        )
        gyroscopic = cross(angular_partial, omega)
        offset = add(
            add(cross(linear_partial, alpha), cross(omega, cross(omega, linear_partial))),
            cross(specific_force, angular_partial),
        )
        products = add(_products(angular_partial, alpha), _products(gyroscopic, omega))
        out[MASS] = dot(linear_partial, specific_force)
        for axis in range(3):
            out[OFFSET + axis], out[PRODUCTS + axis] = offset[axis], products[axis]
            out[MOMENTS + axis] = angular_partial[axis] * alpha[axis] + gyroscopic[axis] * omega[axis]
        out[OTHER_LINKS] = efforts[i]
        for j in range(PAYLOAD):
            out[OTHER_LINKS] -= out[j] * problem.prior[j]
    return efforts


@routine
def _add_drive_terms(problem: Problem, i: int, motion: Smoothed, load: float, row: Row) -> None:
    """Add the friction, the lag and the measured effort to a raw row, on the joint's side of the gear."""
    raw, train, direction = row.raw, problem.trains[i], math.copysign(1.0, motion.speed)
    into_gear = motion.effort - train.rotor_inertia * motion.acceleration
    gear_factor = train.efficiency if into_gear * direction > 0.0 else 1.0 / train.reverse_efficiency
    if train.reverse_efficiency <= 0.0:  # Self-locking: the motor always drives, so the model gives the direction.
        lifting = load * direction + train.friction > 0.0
        gear_factor = train.efficiency if lifting else 1.0 / min(train.reverse_efficiency, -_MIN_REVERSE_EFFICIENCY)
    raw.regressor[friction_index(i)], raw.regressor[viscous_index(i)] = direction, motion.speed
    raw.regressor[LAG], raw.effort = -gear_factor * motion.effort_rate, gear_factor * motion.effort
    raw.unexplained = (
        gear_factor * into_gear - load - train.friction * direction - train.viscous_friction * motion.speed
    )
    row.load, row.gear_factor = load, gear_factor


@routine
def _low_pass(output: Equation, source: Equation, step: float, count: int) -> None:
    for j in range(count):
        output.regressor[j] += step * (source.regressor[j] - output.regressor[j])
    output.unexplained += step * (source.unexplained - output.unexplained)
    output.effort += step * (source.effort - output.effort)


@routine
def _scale_row(equations: Equations, drives: int, i: int) -> None:
    """Scale the filtered row, and set to zero the terms that are within the quantisation noise.

    Those terms would bias the inertia towards zero whenever the machine moves at a constant speed.
    """
    problem, row, partials = equations.problem, equations.rows[i], equations.solution.partials[equations.problem.link]
    linear, angular = 0.0, 0.0
    for k in range(drives):
        acceleration_noise = (
            _RESIDUAL_QUANTISATION * problem.resolutions[k] / (equations.windows.hop * equations.windows.hop)
        )
        linear += acceleration_noise * norm(partials[k].velocity)
        angular += acceleration_noise * norm(partials[k].angular_velocity)
    linear_partial, angular_partial = norm(partials[i].velocity), norm(partials[i].angular_velocity)
    for j in range(problem.count):
        noise = (
            linear_partial * linear
            if j == MASS
            else linear_partial * angular + angular_partial * linear
            if j < MOMENTS
            else angular_partial * angular
        )
        term = row.filtered.regressor[j]
        row.equation.regressor[j] = term * problem.prior_sigma[j] if j >= PAYLOAD or abs(term) > noise else 0.0
    row.equation.unexplained, row.equation.effort = row.filtered.unexplained, row.filtered.effort


@kernel
def _is_sliding(equations: Equations, i: int, motion: Smoothed) -> bool:
    """Whether a drive moves in one direction during the whole window."""
    problem, hop = equations.problem, equations.windows.hop
    min_speed = 1.2 * hop * abs(motion.acceleration) + 1.5 * problem.resolutions[i] / hop + problem.trains[i].creep
    return abs(motion.speed) > min_speed


@routine
def next_equations(equations: Equations, model: Model) -> bool:
    """Build the equations of the next finished window, if any. Each row's `is_new` says if it got one."""
    windows, solution = equations.windows, equations.solution
    if not take_window(windows, model.drives):
        return False
    q, qd, qdd = ZERO6, ZERO6, ZERO6
    for i in range(model.drives):
        motion = smoothed(windows, i)
        q, qd = with_item(q, i, motion.position), with_item(qd, i, motion.speed)
        qdd = with_item(qdd, i, motion.acceleration)
    if solve(model, q, qd, qdd, solution) != OK:
        return False
    links = inertial_regressors(equations.problem, model, solution, window_base(windows), equations.rows)
    loads, any_new = add6(links, external_loads(model, solution)), False
    for i in range(model.drives):
        row, motion = equations.rows[i], smoothed(windows, i)
        _add_drive_terms(equations.problem, i, motion, loads[i], row)
        usable = math.isfinite(row.raw.unexplained) and abs(solution.margin) > _MIN_MARGIN
        row.is_new = usable and _is_sliding(equations, i, motion)
        if row.is_new:
            _low_pass(row.first_stage, row.raw, FILTER_STEP, equations.problem.count)
            _low_pass(row.filtered, row.first_stage, FILTER_STEP, equations.problem.count)
            _scale_row(equations, model.drives, i)
            any_new = True
    return any_new


@routine
def clear_filters(equations: Equations, drives: int) -> None:
    for i in range(drives):
        row = equations.rows[i]
        row.first_stage.unexplained = row.first_stage.effort = 0.0
        for j in range(COUNT):
            row.first_stage.regressor[j] = 0.0
        row.filtered = row.first_stage
