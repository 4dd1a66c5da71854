"""The search for the drive position that comes nearest to a demand, for any mechanism that orients a platform.

One cost ranks positions: first the angle from the demanded line of sight, and with far less weight the twist about
it. Steep, smooth barriers stand just inside the limits and the singularity margin. So a demand that can be met is met,
and the answer to one that cannot slides along the barriers as the demand moves. Newton's method finds the minimum.
"""

import math

from rtkin.compiling import Struct, kernel, routine, scratch
from rtkin.mechanisms.algebra import (
    NAN,
    ZERO,
    Mat3,
    Vec3,
    X,
    Y,
    Z,
    add,
    apply,
    cross,
    dot,
    matmul,
    norm,
    scale,
    solve_columns,
    sub,
    transpose,
)
from rtkin.mechanisms.contract import (
    OK,
    POSE,
    Model,
    Solution,
    copy_memory,
    rotation_of,
    solve,
)
from rtkin.mechanisms.vectors import ZERO6, add6, least_squares, scale6, sub6

from .gimbal import (
    BARRIER_RANGE,
    MISSED,
    Demand,
    Gimbal,
    Posture,
    clearance,
    clearances,
    memory_near,
    posture_at,
    smooth_clearance,
    steers_two,
    stepped,
    target_direction,
    turned_output,
)

_BARRIER, _BARRIER_OFFSET = 4e-4, 8e-4
"""The distance in which a barrier's slope grows by a factor e, and how far inside the limit that slope is 1.

Together they end the workspace about 0.3° inside a limit.
"""
_TWIST_WEIGHT, _TWIST_SHARE = 2e-5, 0.01
"""The twist's weight is the first, plus the second times the squared miss, which keeps it above rounding error."""
_PROBE = 2e-6
"""The step of the finite differences: far below `_BARRIER`, and far above rounding error."""
_KINEMATIC_PROBE = 2e-4
"""The drives and the margin are sampled this far away, where an iterative solver's tolerance does not show."""
_CONVERGED = 2e-6
"""A step this short, 0.4 arcseconds, ends the search."""
_TRUSTED = 1e-4
"""A step this short is taken even if the cost does not fall, since that change is lost in rounding error."""
_LONGEST_STEP = 0.3
"""A longer step could cross a singularity."""


@kernel
def _barrier(distance: float) -> float:
    return 0.0 if distance > BARRIER_RANGE else _BARRIER * math.exp((_BARRIER_OFFSET - distance) / _BARRIER)


@routine
def cost(gimbal: Gimbal, model: Model, demand: Demand, posture: Posture) -> float:
    barriers = _barrier(posture.margin - gimbal.min_margin)
    for i in range(model.drives):
        below, above = clearances(gimbal, posture.q, i)
        barriers += _barrier(below - gimbal.inset[i]) + _barrier(above - gimbal.inset[i])
    off, askew = (
        sub(target_direction(gimbal, demand, posture), gimbal.boresight),
        sub(apply(posture.rotation, gimbal.up), demand.up),
    )
    if steers_two(gimbal, demand):
        twist = 0.0
    elif gimbal.whole_orientation:
        side = apply(posture.rotation, cross(gimbal.boresight, gimbal.up))
        aside = sub(side, cross(demand.target, demand.up))
        return 0.25 * (dot(off, off) + dot(askew, askew) + dot(aside, aside)) + barriers
    elif demand.up == ZERO:
        twist = 1.0 - smooth_clearance(gimbal, model, posture.q, posture.margin)
    else:
        twist = 0.5 * dot(askew, askew)
    return 0.5 * dot(off, off) + (_TWIST_WEIGHT + _TWIST_SHARE * dot(off, off)) * twist + barriers


class _Neighbourhood(Struct):
    """What the probes round one posture share."""

    demand: Demand
    posture: Posture
    cost: float
    rotation_only: int
    """Whether the cost nearby does not depend on the drives or the margin."""
    solution: Solution


@routine
def _sampled(gimbal: Gimbal, model: Model, around: _Neighbourhood, step: Vec3) -> Posture:
    """`stepped` for a short step, by two corrections with the Jacobian: far cheaper than an iterative inverse."""
    posture = around.posture
    wanted = turned_output(gimbal, model, posture, step)
    for _ in range(2):
        r = matmul(rotation_of(wanted), transpose(posture.rotation))
        turn = scale(0.5, (r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]))
        error = turn + (sub(wanted[3], posture.origin) if model.output_kind == POSE else ZERO)
        q = add6(posture.q, least_squares(around.solution.jacobian_columns, model.drives, error))
        posture = posture_at(gimbal, model, q)
    return posture


@routine
def _probe(gimbal: Gimbal, model: Model, around: _Neighbourhood, way: Vec3) -> tuple[float, float]:
    """The cost's slope and curvature along a way. The drives and the margin are interpolated by a parabola."""
    demand, posture, slope, bend = around.demand, around.posture, 0.0, -2.0 * around.cost
    two, ahead, behind = steers_two(gimbal, demand), posture, posture
    if not (two or around.rotation_only):
        ahead = _sampled(gimbal, model, around, scale(_KINEMATIC_PROBE, way))
        behind = _sampled(gimbal, model, around, scale(-_KINEMATIC_PROBE, way))
    for sense in (1.0, -1.0):
        step, t = scale(sense * _PROBE, way), sense * _PROBE / _KINEMATIC_PROBE
        if two:
            probed = stepped(gimbal, model, demand, posture, step)
        else:
            a, b, output = 0.5 * t * (t + 1.0), 0.5 * t * (t - 1.0), turned_output(gimbal, model, posture, step)
            q = add6(posture.q, add6(scale6(a, sub6(ahead.q, posture.q)), scale6(b, sub6(behind.q, posture.q))))
            margin = posture.margin + (a * (ahead.margin - posture.margin) + b * (behind.margin - posture.margin))
            probed = Posture(q, rotation_of(output), output[3], margin)
        there = cost(gimbal, model, demand, probed)
        slope, bend = slope + sense * there, bend + there
    return slope / (2.0 * _PROBE), bend / (_PROBE * _PROBE)


@routine
def _derivatives(gimbal: Gimbal, model: Model, demand: Demand, posture: Posture, here: float) -> tuple[Vec3, Mat3]:
    around, two = scratch(_Neighbourhood), steers_two(gimbal, demand)
    if model.drives > 3:  # on the pivot exactly, as the probes are, and not only to the solver's tolerance
        posture = Posture(posture.q, posture.rotation, turned_output(gimbal, model, posture, ZERO)[3], posture.margin)
        here = cost(gimbal, model, demand, posture)
    around.demand, around.posture, around.cost = demand, posture, here
    room = clearance(gimbal, model, posture.q, posture.margin) - max(gimbal.inset)
    around.rotation_only = demand.up != ZERO and room > 0.5 * BARRIER_RANGE
    if not (two or around.rotation_only):
        copy_memory(model, around.solution.memory, memory_near(gimbal, posture.q))
        if solve(model, posture.q, ZERO6, ZERO6, around.solution) != OK:
            return NAN, (NAN, NAN, NAN)
    (gx, xx), (gy, yy) = _probe(gimbal, model, around, X), _probe(gimbal, model, around, Y)
    xy = 0.5 * (_probe(gimbal, model, around, add(X, Y))[1] - xx - yy)
    gz, zz, xz, yz = 0.0, 1.0, 0.0, 0.0
    if not two:
        gz, zz = _probe(gimbal, model, around, Z)
        xz = 0.5 * (_probe(gimbal, model, around, add(X, Z))[1] - xx - zz)
        yz = 0.5 * (_probe(gimbal, model, around, add(Y, Z))[1] - yy - zz)
    return (gx, gy, gz), ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))


@routine
def _newton_step(gradient: Vec3, hessian: Mat3, damping: float) -> Vec3:
    """NaN unless the damped cost curves upward in every direction."""
    u, v, w = add(hessian[0], scale(damping, X)), add(hessian[1], scale(damping, Y)), add(hessian[2], scale(damping, Z))
    convex = u[0] > 0.0 and cross(u, v)[2] > 0.0 and dot(cross(u, v), w) > 0.0
    return scale(-1.0 if convex else math.nan, solve_columns((u, v, w), 3, gradient))


@routine
def minimise(gimbal: Gimbal, model: Model, demand: Demand, posture: Posture, iterations: int) -> tuple[Posture, bool]:
    """Descend from a posture, and say whether the minimum has been found."""
    here = cost(gimbal, model, demand, posture)
    for _ in range(iterations):
        gradient, hessian = _derivatives(gimbal, model, demand, posture, here)
        damping, length, trial, there = 0.0, math.nan, posture, math.inf
        while damping < 1e4:
            step = _newton_step(gradient, hessian, damping)
            length = norm(step)
            if length < _LONGEST_STEP:
                trial = stepped(gimbal, model, demand, posture, step)
                there = cost(gimbal, model, demand, trial)
                if there < here or (length < _TRUSTED and there < here + 1e-12):
                    break
            damping = max(4.0 * damping, 0.05 * _TWIST_WEIGHT)
        else:
            return posture, False
        posture, here = trial, there
        if length < _CONVERGED and damping < 1.0:
            return posture, True
    return posture, False


@routine
def refined(gimbal: Gimbal, model: Model, demand: Demand, posture: Posture) -> Posture:
    """Take out the few arcseconds by which the twist's weight pulls a line of sight off a target within reach."""
    step = cross(gimbal.boresight, target_direction(gimbal, demand, posture))
    share = min(2.0 - 2.0 * norm(step) / MISSED, 1.0)
    if steers_two(gimbal, demand) or not share > 0.0:
        return posture
    return stepped(gimbal, model, demand, posture, scale(share, step))
