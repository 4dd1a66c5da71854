"""Checks that hold for every mechanism. They use only its poses, never its own rates."""

import numpy as np
from scipy.spatial.transform import Rotation

from rtkin import Body


def random_bodies(links, seed=0, size=0.05):
    """Solid bodies, off centre and with tilted principal axes."""
    rng = np.random.default_rng(seed)
    bodies = {}
    for link in links:
        mass, spread = rng.uniform(0.1, 1), rng.uniform(0.2, 1, 3) * size**2
        axes = Rotation.random(random_state=rng).as_matrix()
        inertia = axes @ np.diag(mass * (spread.sum() - spread)) @ axes.T
        bodies[link] = Body(mass, rng.uniform(-size, size, 3), (inertia + inertia.T) / 2)
    return bodies


def derivative(function, step=1e-4):
    """The derivative at 0, by a five-point difference."""
    a, b, c, d = (np.asarray(function(k * step)) for k in (-2, -1, 1, 2))
    return (a - 8 * b + 8 * c - d) / (12 * step)


def angular_velocity(rotation_at, step=1e-4):
    spin = derivative(rotation_at, step) @ rotation_at(0).T
    return np.array([spin[2, 1], spin[0, 2], spin[1, 0]])


def along(q, qd, qdd, t):
    """The position and speed at time t under a constant acceleration."""
    q, qd, qdd = map(np.asarray, (q, qd, qdd))
    return q + qd * t + qdd * t * t / 2, qd + qdd * t


def assert_rates_match_differences(mechanism, q, qd, qdd, tolerance=1e-6, step=1e-4):
    frames = {k * step: mechanism.frames(*along(q, qd, qdd, k * step), qdd) for k in range(-2, 3)}
    for link in mechanism.links:
        at = {t: links[link] for t, links in frames.items()}
        for found, expected in (
            (at[0].velocity, derivative(lambda t, at=at: at[t].origin, step)),
            (at[0].acceleration, derivative(lambda t, at=at: at[t].velocity, step)),
            (at[0].angular_velocity, angular_velocity(lambda t, at=at: at[t].rotation, step)),
            (at[0].angular_acceleration, derivative(lambda t, at=at: at[t].angular_velocity, step)),
        ):
            np.testing.assert_allclose(found, expected, atol=tolerance * (1 + np.abs(expected).max()), err_msg=link)


def energy(mechanism, q, qd):
    total = 0.0
    for link, frame in mechanism.frames(q, qd).items():
        if body := mechanism.bodies.get(link):
            arm, omega = frame.rotation @ body.com, frame.rotation.T @ frame.angular_velocity
            velocity = frame.velocity + np.cross(frame.angular_velocity, arm)
            total += body.mass * (velocity @ velocity / 2 - np.dot(mechanism.gravity, frame.origin + arm))
            total += omega @ body.inertia @ omega / 2
    return total


def assert_power_balances(mechanism, q, qd, qdd, tolerance=1e-6, step=1e-4):
    power = np.dot(mechanism.loads(q, qd, qdd).drive, qd)
    rate = derivative(lambda t: energy(mechanism, *along(q, qd, qdd, t)), step)
    np.testing.assert_allclose(power, rate, atol=tolerance * (1 + abs(rate)))
