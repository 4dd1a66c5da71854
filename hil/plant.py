"""One step of the machine's mechanics, compiled once for all mechanisms.

Velocities are stepped first and positions follow (leapfrog). Dry friction, backlash and end stops make the new
velocities the minimum of a small convex problem, found one joint at a time. So a joint that sticks has exactly
zero speed, and contacts are plastic and need no stiff spring.

A compliant transmission is a spring and a damper in series with the backlash. Springs follow the trapezoidal rule,
which adds no damping of its own and is stable for any stiffness. Effects that need no solver, such as cogging, are
in hil_imperfections.c.
"""

import math
from typing import Annotated

from rtkin.compiling import Struct, at, callback, kernel, routine
from rtkin.mechanisms.contract import (
    MAX_DRIVES,
    OK,
    Model,
    Output,
    PerDrive,
    Solution,
    forward_from,
    solve,
)
from rtkin.mechanisms.dynamics import Base, body_loads, external_loads, mass_matrix
from rtkin.mechanisms.vectors import (
    ZERO6,
    Columns,
    Vec6,
    add6,
    as_vec6,
    combine,
    dot6,
    norm6,
    scale6,
    sub6,
    with_item,
)

LEAST_MARGIN = 1e-3
"""The linkage jams this near to a singularity, where its motion is no longer set by its drives."""

_LINK_SHARE = 1e-3  # of the rotor's inertia, counted with the link so that a massless one has a motion too
_PROBE = 1e-9  # rad or m; the margin can fall to zero within 1e-6 of where the linkage jams
_CLEARANCE = 0.01  # of the speed: a sliding linkage leaves the singularity this much, to allow for its curvature
_SLIDE_ATTEMPTS = 24
_WATCHED_MARGIN = 0.1  # below this the mass matrix can change too fast for the step, so the energy is checked
_ENERGY_SLACK = 1.5  # speeds and positions are half a step apart, so the energy of a sound step varies too
_MAX_SWEEPS = 200
_TOLERANCE = 1e-9  # of the change in speed


class Joint(Struct):
    """A drive train, with everything reflected to the joint. The same as `hil_joint` in C."""

    rotor_inertia: float
    efficiency: float
    reverse_efficiency: float
    friction: float
    viscous_friction: float
    backlash: float
    min_stop: float
    max_stop: float
    stiffness: float
    """Of the transmission; 0 if it is rigid."""
    damping: float
    load_friction: float
    cable_stiffness: float
    """The cable's effort is part of `push`. The solver needs its stiffness only to stay stable."""

    drive: float
    brake: float
    push: float
    held: int
    held_speed: float

    q: float
    qd: float
    qdd: float
    rotor: float
    rotor_speed: float
    gear_friction: float
    """From the efforts on the gear in the step before."""
    twist: float
    twist_speed: float
    """Of the transmission's spring: how far the rotor leads the link, beyond the backlash."""
    transmitted: float
    """The effort in a compliant transmission."""


class Mechanics(Struct):
    """The same as `hil_mechanics` in C."""

    joints: Annotated[list[Joint], MAX_DRIVES]
    base: Base
    output: Output
    dt: float


class Plant(Struct):
    mechanics: Mechanics
    model: int
    solution: Solution
    """Of the present position."""
    solved: int
    energy_budget: float
    """The kinetic energy that the forces can account for, near a singularity. Elsewhere it is 0."""
    speeds: PerDrive
    rotor_speeds: PerDrive
    """These two are the next step's, while they are being found."""


@kernel
def _clamp(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


@kernel
def _dead_band(impulse: float, friction: float) -> float:
    return impulse - _clamp(impulse, -friction, friction)


@kernel
def _rotor_speed(
    inertia: float, momentum: float, friction: float, preload: float, resistance: float
) -> tuple[float, float]:
    """The speed of a rotor that loses the impulse `preload + resistance * speed`, and that impulse."""
    speed = _dead_band(momentum - preload, friction) / (inertia + resistance)
    return speed, preload + resistance * speed


@kernel
def _solve_joint(joint: Joint, inertia: float, momentum: float, dt: float) -> tuple[float, float]:
    """The new speeds of a link and its rotor, given the momentum that the link would have on its own."""
    shared = _LINK_SHARE * joint.rotor_inertia
    added = shared + 0.25 * joint.cable_stiffness * dt * dt
    inertia, momentum = inertia + added, momentum + added * joint.qd
    rotor_inertia = joint.rotor_inertia - shared + joint.viscous_friction * dt
    rotor_momentum = (joint.rotor_inertia - shared) * joint.rotor_speed + joint.drive * dt
    friction = (joint.friction + joint.brake + joint.gear_friction) * dt
    slowest, fastest = (joint.min_stop - joint.q) / dt, (joint.max_stop - joint.q) / dt
    if joint.held:
        slowest = fastest = _clamp(joint.held_speed, slowest, fastest)

    speed = _clamp(momentum / inertia, slowest, fastest)
    rotor_speed = _dead_band(rotor_momentum, friction) / rotor_inertia
    play = joint.rotor - joint.q
    if joint.stiffness > 0.0:
        # The transmission passes the impulse preload + resistance * (rotor_speed - speed), or none in its backlash.
        resistance = (0.25 * joint.stiffness * dt + 0.5 * joint.damping) * dt
        preload = (joint.stiffness * joint.twist + joint.damping * joint.twist_speed) * dt
        preload += resistance * ((play - joint.twist) / dt - joint.twist_speed)
        slack, unloaded = resistance * 0.5 * joint.backlash / dt, preload + resistance * (rotor_speed - speed)
        joint.transmitted = 0.0
        if abs(unloaded) <= slack:
            return speed, rotor_speed
        preload -= math.copysign(slack, unloaded)
        share = inertia / (inertia + resistance)
        on_free_link = share * (preload - resistance * momentum / inertia)
        rotor_speed, impulse = _rotor_speed(rotor_inertia, rotor_momentum, friction, on_free_link, share * resistance)
        speed = (momentum + impulse) / inertia
        if not slowest <= speed <= fastest:
            speed = _clamp(speed, slowest, fastest)
            rotor_speed, impulse = _rotor_speed(
                rotor_inertia, rotor_momentum, friction, preload - resistance * speed, resistance
            )
        joint.transmitted = impulse / dt
        return speed, rotor_speed

    slip = _clamp(rotor_speed - speed, (-0.5 * joint.backlash - play) / dt, (0.5 * joint.backlash - play) / dt)
    if joint.backlash > 0.0 and slip == rotor_speed - speed:
        return speed, rotor_speed
    together = _dead_band(rotor_momentum + momentum + inertia * slip, friction) / (inertia + rotor_inertia)
    speed = _clamp(together - slip, slowest, fastest)
    return speed, speed + slip


@kernel
def _find_speeds(plant: Plant, drives: int, mass: Columns, momentum: Vec6) -> None:
    joints, dt = plant.mechanics.joints, plant.mechanics.dt
    for i in range(drives):
        plant.speeds[i] = joints[i].qd + joints[i].qdd * dt
    for _ in range(_MAX_SWEEPS):
        correction, change = 0.0, 0.0
        for i in range(drives):
            guess = plant.speeds[i]
            own = momentum[i] - dot6(mass[i], as_vec6(plant.speeds)) + mass[i][i] * guess
            plant.speeds[i], plant.rotor_speeds[i] = _solve_joint(joints[i], mass[i][i], own, dt)
            correction += abs(plant.speeds[i] - guess)
            change += abs(plant.speeds[i] - joints[i].qd)
        if correction <= _TOLERANCE * change + 1e-12:
            return


@kernel
def _gear_friction(joint: Joint, inner: float, outer: float, speed: float) -> float:
    """A share of the effort on the side that drives: `inner` is the motor's, and `outer` what the load needs."""
    back_driven = outer * speed < 0.0 if speed else inner * outer < outer * outer
    if back_driven and joint.reverse_efficiency != joint.efficiency:
        return (1.0 - joint.reverse_efficiency) * abs(outer)
    return (1.0 - joint.efficiency) * max(abs(inner), abs(outer))


@kernel
def _store_speeds(joint: Joint, speed: float, rotor_speed: float, link_load: float, dt: float) -> None:
    if joint.stiffness > 0.0:
        link_load = joint.transmitted
    from_load = joint.load_friction * abs(link_load)
    rubbing = math.copysign(joint.friction + from_load, rotor_speed) if rotor_speed else 0.0
    inner = joint.drive - joint.rotor_inertia * (rotor_speed - joint.rotor_speed) / dt
    outer = link_load + rubbing + joint.viscous_friction * rotor_speed
    joint.gear_friction = _gear_friction(joint, inner, outer, rotor_speed) + from_load
    joint.qdd = (speed - joint.qd) / dt
    joint.qd, joint.rotor_speed = speed, rotor_speed
    joint.q += speed * dt
    joint.rotor = joint.rotor + rotor_speed * dt if joint.backlash > 0.0 or joint.stiffness > 0.0 else joint.q
    if joint.stiffness > 0.0:
        twist = _dead_band(joint.rotor - joint.q, 0.5 * joint.backlash)
        joint.twist_speed = (twist - joint.twist) / dt if twist or joint.transmitted else 0.0
        joint.twist = twist


@kernel
def _jam(plant: Plant, model: Model, q: Vec6) -> None:
    for i in range(model.drives):
        joint = plant.mechanics.joints[i]
        joint.qd = joint.qdd = joint.rotor_speed = joint.twist_speed = 0.0
    solve(model, q, ZERO6, ZERO6, plant.solution)


@kernel
def _jams(plant: Plant, model: Model, q: Vec6) -> bool:
    if plant.solution.margin > 100 * LEAST_MARGIN:
        return False
    ahead = forward_from(model, q, plant.solution.memory)
    if ahead.status != OK or ahead.margin >= min(LEAST_MARGIN, plant.solution.margin):
        return ahead.status != OK
    # Past a change point the linkage assembles again, and it runs through. Past a limit it does not.
    reach = 4.0 * plant.solution.margin / (plant.solution.margin - ahead.margin)
    beyond = add6(q, scale6(reach, sub6(q, plant.solution.q)))
    return model.drives > 1 or forward_from(model, beyond, plant.solution.memory).status != OK


@kernel
def _margin_gradient(plant: Plant, model: Model, q: Vec6) -> Vec6:
    gradient = ZERO6
    for i in range(model.drives):
        ahead = forward_from(model, with_item(q, i, q[i] + _PROBE), plant.solution.memory)
        slope = (ahead.margin - plant.solution.margin) / _PROBE if ahead.status == OK else -LEAST_MARGIN / _PROBE
        gradient = with_item(gradient, i, slope)
    return scale6(1.0 / max(norm6(gradient), 1e-300), gradient)


@routine
def _slide_along_singularity(plant: Plant, model: Model, q: Vec6, mass: Columns, momentum: Vec6) -> None:
    """Find the speeds again, with an impulse that keeps the linkage out of the singularity.

    So a joint that has fallen into one does not lock the others: they can still move along it, or away.
    """
    normal = _margin_gradient(plant, model, q)
    approach = -dot6(normal, as_vec6(plant.speeds))
    if approach <= 0.0:
        approach = _CLEARANCE * norm6(as_vec6(plant.speeds))
    # The speed along the normal never falls as the impulse grows, so the impulse can be bracketed.
    low, high, impulse = 0.0, math.inf, approach * dot6(normal, combine(mass, model.drives, normal)) / 8.0
    for _ in range(_SLIDE_ATTEMPTS):
        _find_speeds(plant, model.drives, mass, add6(momentum, scale6(impulse, normal)))
        speeds = as_vec6(plant.speeds)
        leaving = dot6(normal, speeds) / max(norm6(speeds), 1e-300)
        if _CLEARANCE <= leaving <= 10.0 * _CLEARANCE:
            return
        low, high = (impulse, high) if leaving < _CLEARANCE else (low, impulse)
        impulse = 4.0 * impulse if high == math.inf else (low + high) / 2.0
    _find_speeds(plant, model.drives, mass, add6(momentum, scale6(high if high < math.inf else 0.0, normal)))


@routine
def _limit_energy(plant: Plant, model: Model, q: Vec6, mass: Columns) -> float:
    """Near a singularity, a step can give the linkage many times its energy. Returns the factor that undoes that."""
    joints, dt = plant.mechanics.joints, plant.mechanics.dt
    qd, energy, work = ZERO6, 0.0, 0.0
    for i in range(model.drives):
        joint = joints[i]
        if joint.held and joint.held_speed:  # a hand supplies any energy
            plant.energy_budget = 0.0
            return 1.0
        qd, energy = with_item(qd, i, joint.qd), energy + joint.rotor_inertia * joint.rotor_speed**2 / 2.0
        effort = abs(joint.drive) + abs(joint.push) + abs(joint.transmitted)
        work += effort * max(abs(joint.qd), abs(joint.rotor_speed)) * dt
    energy += dot6(qd, combine(mass, model.drives, qd)) / 2.0
    solve(model, q, ZERO6, ZERO6, plant.solution)
    weight = add6(body_loads(model, plant.solution, plant.mechanics.base), external_loads(model, plant.solution))
    budget = plant.energy_budget + 2.0 * (work + abs(dot6(weight, qd)) * dt) if plant.energy_budget else math.inf
    plant.energy_budget = min(budget, _ENERGY_SLACK * energy)
    if energy <= budget:
        return 1.0
    factor = math.sqrt(budget / energy)
    for i in range(model.drives):
        joints[i].qd *= factor
        joints[i].rotor_speed *= factor
    return factor


def step_mechanics(plant: Plant) -> None:
    model, mechanics, solution = at(Model, plant.model), plant.mechanics, plant.solution
    q, qd, push, dt = ZERO6, ZERO6, ZERO6, mechanics.dt
    for i in range(model.drives):
        joint = mechanics.joints[i]
        q, qd, push = with_item(q, i, joint.q), with_item(qd, i, joint.qd), with_item(push, i, joint.push)
    if not plant.solved:
        plant.solved = solve(model, q, qd, ZERO6, solution) == OK

    mass = mass_matrix(model, solution)
    load = add6(body_loads(model, solution, mechanics.base), external_loads(model, solution))
    if model.drives == 1 or solution.margin > _WATCHED_MARGIN:
        plant.energy_budget = 0.0
    else:
        factor = _limit_energy(plant, model, q, mass)
        if factor < 1.0:
            qd = scale6(factor, qd)
            solve(model, q, qd, ZERO6, solution)
            load = add6(body_loads(model, solution, mechanics.base), external_loads(model, solution))
    load = sub6(load, push)
    momentum = sub6(combine(mass, model.drives, qd), scale6(dt, load))
    _find_speeds(plant, model.drives, mass, momentum)
    if model.drives > 1 and _jams(plant, model, add6(q, scale6(dt, as_vec6(plant.speeds)))):
        _slide_along_singularity(plant, model, q, mass, momentum)

    speeds = as_vec6(plant.speeds)
    change, ahead = sub6(speeds, qd), add6(q, scale6(dt, speeds))
    # The speeds hold for the middle of the step, and the next loads are needed for its end.
    if _jams(plant, model, ahead) or solve(model, ahead, add6(speeds, scale6(0.5, change)), ZERO6, solution) != OK:
        _jam(plant, model, q)
    else:
        for i in range(model.drives):
            _store_speeds(
                mechanics.joints[i], speeds[i], plant.rotor_speeds[i], load[i] + dot6(mass[i], change) / dt, dt
            )
    mechanics.output = solution.output


STEP = callback(step_mechanics)
