"""Inverse dynamics for every mechanism: Newton-Euler loads on the links, mapped to the drives by virtual power."""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, routine

from .algebra import ZERO, Mat3, Vec3, add, apply, cross, dot, norm, scale, sub, transpose_multiply
from .contract import ExternalLoad, Frame, Inertial, Model, Partials, Solution, Twist, Window, carried_point
from .vectors import ZERO6, Columns, Vec6, add6, sub6

_CREEP_SPEED = 1e-3
_CREEP_ANGULAR_SPEED = 1e-2
"""In m/s and rad/s; heuristic values.

Below these speeds, a load that depends on the direction of motion is scaled down to zero, so that it has no step at
rest.
"""


class Wrench(NamedTuple):
    force: Vec3
    moment: Vec3


class Base(NamedTuple):
    """How the base moves, in its own axes."""

    gravity: Vec3
    """Gravity minus the acceleration of the base's origin."""
    angular_velocity: Vec3
    angular_acceleration: Vec3


@kernel
def still_base(model: Model) -> Base:
    return Base(model.gravity, ZERO, ZERO)


@kernel
def absolute(link: Frame, base: Base) -> Frame:
    """A link's frame with the base's rotation added to its rates."""
    spin = base.angular_velocity
    dragged = carried_point(Frame(link.rotation, ZERO, spin, ZERO, base.angular_acceleration, ZERO), link.origin)
    coriolis = scale(2.0, cross(spin, link.velocity))
    return Frame(
        link.rotation,
        link.origin,
        add(link.angular_velocity, spin),
        add(link.velocity, dragged.velocity),
        add(add(link.angular_acceleration, base.angular_acceleration), cross(spin, link.angular_velocity)),
        add(add(link.acceleration, dragged.acceleration), coriolis),
    )


@kernel
def _momentum_rate(body: Inertial, link: Frame) -> Vec3:
    """I ω̇ + ω × I ω, in the link's axes."""
    omega = transpose_multiply(link.rotation, link.angular_velocity)
    alpha = transpose_multiply(link.rotation, link.angular_acceleration)
    return add(apply(body.inertia, alpha), cross(omega, apply(body.inertia, omega)))


@kernel
def inertia_load(body: Inertial, link: Frame) -> Wrench:
    """A link's inertia force, and its inertia moment about the centre of mass, in its own axes."""
    centre = carried_point(link, apply(link.rotation, body.com))
    force = scale(-body.mass, transpose_multiply(link.rotation, centre.acceleration))
    return Wrench(force, scale(-1.0, _momentum_rate(body, link)))


@kernel
def needed_wrench(gravity: Vec3, body: Inertial, link: Frame) -> Wrench:
    """The total wrench that the joints must exert on a link for its motion: about its origin, in the base's axes."""
    arm = apply(link.rotation, body.com)
    force = scale(body.mass, sub(carried_point(link, arm).acceleration, gravity))
    return Wrench(force, add(apply(link.rotation, _momentum_rate(body, link)), cross(arm, force)))


@kernel
def power(wrench: Wrench, twist: Twist | Frame) -> float:
    return dot(wrench.force, twist.velocity) + dot(wrench.moment, twist.angular_velocity)


@kernel
def at_drives(wrench: Wrench, partials: Partials, drives: int) -> Vec6:
    """The drive efforts that are equivalent to a wrench on a link."""
    return (
        power(wrench, partials[0]),
        power(wrench, partials[1]) if drives > 1 else 0.0,
        power(wrench, partials[2]) if drives > 2 else 0.0,
        power(wrench, partials[3]) if drives > 3 else 0.0,
        power(wrench, partials[4]) if drives > 4 else 0.0,
        power(wrench, partials[5]) if drives > 5 else 0.0,
    )


@routine
def body_loads(model: Model, solution: Solution, base: Base) -> Vec6:
    """The drive efforts for the links' inertia and weight."""
    turning = dot(base.angular_velocity, base.angular_velocity) + norm(base.angular_acceleration) != 0.0
    total = ZERO6
    for i in range(model.links):
        link = absolute(solution.frames[i], base) if turning else solution.frames[i]
        wrench = needed_wrench(base.gravity, model.bodies[i], link)
        total = add6(total, at_drives(wrench, solution.partials[i], model.drives))
    return total


@routine
def gravity_loads(model: Model, solution: Solution, gravity: Vec3) -> Vec6:
    """The part of `body_loads` that is due to gravity."""
    total = ZERO6
    for i in range(model.links):
        body = model.bodies[i]
        lift = scale(-body.mass, gravity)
        wrench = Wrench(lift, cross(apply(solution.frames[i].rotation, body.com), lift))
        total = add6(total, at_drives(wrench, solution.partials[i], model.drives))
    return total


@kernel
def _window_factor(window: Window, q: Vec6) -> float:
    """1 inside the window and 0 outside, with a ramp at each end."""
    if window.width == math.inf:
        return 1.0
    past = q[window.drive] - window.start
    if window.period > 0.0:
        past -= window.period * math.floor(past / window.period)
    depth = min(past, window.width - past)
    return 1.0 if depth >= window.ramp else 0.0 if depth <= 0.0 else depth / window.ramp


@kernel
def _directional_load(effort: Vec3, velocity: Vec3, creep: float, yielding: float) -> Vec3:
    """Return `effort` while the motion opposes it, and `effort` times `yielding` while the motion follows it."""
    against = -dot(effort, velocity) / max(creep * norm(effort), 1e-300)
    return effort if yielding == 1.0 else scale(min(max(against, yielding), 1.0), effort)


@kernel
def _torsion(load: ExternalLoad, r: Mat3) -> Vec3:
    """The torsion spring's torque, from the link's twist about the axis, within half a turn of the free angle."""
    sine = dot(load.axis, (r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]))
    cosine = r[0][0] + r[1][1] + r[2][2] - dot(load.axis, apply(r, load.axis))
    wound = math.atan2(sine, cosine) - load.free_angle
    return scale(-load.torsion_stiffness * (wound - math.tau * math.floor(wound / math.tau + 0.5)), load.axis)


@routine
def external_wrench(model: Model, solution: Solution, index: int) -> Wrench:
    """The wrench of one external load on its link: about the link's origin, in the base's axes."""
    load = model.external[index]
    link = solution.frames[load.link]
    arm = apply(link.rotation, load.point)
    point = carried_point(link, arm)
    reach = sub(load.anchor, point.position)
    tension = load.stiffness * (1.0 - load.free_length / max(norm(reach), 1e-12))
    force = add(_directional_load(load.force, point.velocity, _CREEP_SPEED, load.yielding), scale(tension, reach))
    torque = _directional_load(load.torque, link.angular_velocity, _CREEP_ANGULAR_SPEED, load.yielding)
    if load.torsion_stiffness > 0.0:
        torque = add(torque, _torsion(load, link.rotation))
    share = _window_factor(load.window, solution.q)
    return Wrench(scale(share, force), scale(share, add(torque, cross(arm, force))))


@routine
def external_loads(model: Model, solution: Solution) -> Vec6:
    """The drive efforts that balance the external loads."""
    total = ZERO6
    for index in range(model.external_count):
        partials = solution.partials[model.external[index].link]
        total = sub6(total, at_drives(external_wrench(model, solution, index), partials, model.drives))
    return total


@routine
def opposing_efforts(model: Model, solution: Solution, drive: int) -> tuple[float, float]:
    """The range of a drive's effort that the loads which oppose motion can balance at rest, like static friction."""
    lowest, highest = 0.0, 0.0
    for index in range(model.external_count):
        load = model.external[index]
        if load.yielding != 1.0:
            arm = apply(solution.frames[load.link].rotation, load.point)
            wrench = Wrench(load.force, add(load.torque, cross(arm, load.force)))
            against = -_window_factor(load.window, solution.q) * power(wrench, solution.partials[load.link][drive])
            lowest += min(against, load.yielding * against)
            highest += max(against, load.yielding * against)
    return lowest, highest


@routine
def mass_matrix(model: Model, solution: Solution) -> Columns:
    """The links' mass matrix in drive coordinates, with a row for each drive. It is stored in `solution.mass`."""
    for k in range(model.drives):
        row = ZERO6
        for i in range(model.links):
            partials = solution.partials[i]
            momentum = _momentum(model.bodies[i], solution.frames[i].rotation, partials[k])
            row = add6(row, at_drives(momentum, partials, model.drives))
        solution.mass[k] = row
    return solution.mass


@kernel
def _momentum(body: Inertial, rotation: Mat3, twist: Twist) -> Wrench:
    arm = apply(rotation, body.com)
    linear = scale(body.mass, add(twist.velocity, cross(twist.angular_velocity, arm)))
    spin = apply(rotation, apply(body.inertia, transpose_multiply(rotation, twist.angular_velocity)))
    return Wrench(linear, add(spin, cross(arm, linear)))
