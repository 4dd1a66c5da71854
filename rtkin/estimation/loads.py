"""Splits each drive's load into inertia, velocity, gravity, external and friction terms."""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import NAN, ZERO, Mat3
from rtkin.mechanisms.contract import MAX_DRIVES, MAX_LINKS, OK, Model, PerDrive, Solution, solve
from rtkin.mechanisms.dynamics import (
    Base,
    Wrench,
    absolute,
    body_loads,
    external_loads,
    gravity_loads,
    inertia_load,
    mass_matrix,
)
from rtkin.mechanisms.vectors import NAN6, ZERO6, dot6, with_item
from rtkin.rig.drive_train import losses

from .parameters import PAYLOAD, Problem

_BANDWIDTH = 125.0
"""The observer's, in rad/s (20 Hz). A higher one lags less, but passes more encoder noise into the acceleration."""


class Readout(Struct):
    """The fields of `State` that estimation supplies."""

    inertia_torque: PerDrive
    velocity_torque: PerDrive
    gravity_torque: PerDrive
    external_torque: PerDrive
    friction_torque: PerDrive
    unexplained_torque: PerDrive
    reflected_inertia: PerDrive
    torque_peak: PerDrive
    torque_rms: PerDrive
    heat: PerDrive
    base_motion: Mat3
    payload: Annotated[list[float], PAYLOAD]
    payload_sigma: Annotated[list[float], PAYLOAD]
    friction: PerDrive
    friction_sigma: PerDrive
    viscous_friction: PerDrive
    viscous_friction_sigma: PerDrive


LinkLoads = Annotated[list[Wrench], MAX_LINKS]
"""Each link's inertia force, and its inertia moment about the centre of mass, in its own axes."""


class Observer(Struct):
    """Estimates a drive's motion from its positions. With the planned acceleration, it lags only in deviations."""

    position: float
    speed: float
    acceleration: float
    unplanned: float


Observers = Annotated[list[Observer], MAX_DRIVES]


@kernel
def restart(observer: Observer, position: float, speed: float) -> None:
    observer.position, observer.speed, observer.acceleration, observer.unplanned = position, speed, 0.0, 0.0


@kernel
def observe(observer: Observer, position: float, planned: float, dt: float) -> None:
    """Update the observer, a critically damped third-order filter, with one position."""
    acceleration, pole = planned + observer.unplanned, max(1.0 / (1.0 + _BANDWIDTH * dt), 0.6)
    innovation, gain = position - observer.position - (observer.speed + acceleration * dt / 2.0) * dt, 1.0 - pole
    observer.position = position - pole * pole * pole * innovation
    observer.speed += acceleration * dt + 1.5 * gain * gain * (1.0 + pole) * innovation / dt
    observer.unplanned += gain * gain * gain * innovation / (dt * dt)
    observer.acceleration = planned + observer.unplanned


@routine
def split_loads(
    problem: Problem,
    model: Model,
    observers: Observers,
    base: Base,
    solution: Solution,
    out: Readout,
    link_loads: LinkLoads,
) -> None:
    """Split the loads, using the rig's masses and friction. All are NaN if the kinematics cannot be solved."""
    q, qd, qdd = ZERO6, ZERO6, ZERO6
    for i in range(model.drives):
        q, qd = with_item(q, i, observers[i].position), with_item(qd, i, observers[i].speed)
        qdd = with_item(qdd, i, observers[i].acceleration)
    solved = solve(model, q, qd, qdd, solution) == OK
    links, weight, external = NAN6, NAN6, NAN6
    if solved:
        mass_matrix(model, solution)
        links = body_loads(model, solution, base)
        weight, external = gravity_loads(model, solution, base.gravity), external_loads(model, solution)
    for i in range(model.drives):
        mass = solution.mass[i] if solved else NAN6
        train, accelerating = problem.trains[i], dot6(mass, qdd)
        out.inertia_torque[i] = accelerating + train.rotor_inertia * qdd[i]
        out.velocity_torque[i] = links[i] - accelerating - weight[i]
        out.gravity_torque[i], out.external_torque[i] = weight[i], external[i]
        out.friction_torque[i] = losses(train, links[i] + external[i], qd[i]) if solved else math.nan
        out.reflected_inertia[i] = mass[i] + train.rotor_inertia
    out.base_motion = base.gravity, base.angular_velocity, base.angular_acceleration
    turning = base.angular_velocity != ZERO or base.angular_acceleration != ZERO
    for k in range(model.links):
        wrench = inertia_load(model.bodies[k], absolute(solution.frames[k], base) if turning else solution.frames[k])
        link_loads[k] = wrench if solved else Wrench(NAN, NAN)


@kernel
def explained(out: Readout, i: int) -> float:
    """The sum of the model's terms for drive `i`."""
    moving = out.inertia_torque[i] + out.velocity_torque[i] + out.friction_torque[i]
    return moving + out.gravity_torque[i] + out.external_torque[i]
