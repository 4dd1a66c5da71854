"""Planar linkages solved the textbook way, by intersecting circles, and checks that all of them must pass."""

import itertools

import numpy as np

from tests.support.mechanics import assert_power_balances, assert_rates_match_differences, derivative, random_bodies


def meet(first, first_radius, second, second_radius, side):
    """Where two circles with complex centres meet, to the left of the line between them for side +1. NaN if not."""
    span = second - first
    with np.errstate(invalid="ignore"):
        corner = np.arccos((first_radius**2 + abs(span) ** 2 - second_radius**2) / (2 * first_radius * abs(span)))
    return first + first_radius * np.exp(1j * (np.angle(span) + side * corner))


def rocker_angle(ground, crank, coupler, rocker, branch, q):
    return np.angle(meet(crank * np.exp(1j * np.asarray(q)), coupler, ground, rocker, branch) - ground)


def clear_of_change_points(a, b, c, d):
    return min(abs(a + b - c - d), abs(a - b + c - d), abs(a - b - c + d)) > 1e-3


def wrapped(angle):
    return (np.asarray(angle) + np.pi) % (2 * np.pi) - np.pi


def sweep(linkage, count=2001, inset=0.0):
    """Crank angles over the whole range, or over three periods."""
    low, high = (-linkage.period, 2 * linkage.period) if linkage.full_turn else linkage.input_range
    return np.linspace(low + inset * (high - low), high - inset * (high - low), count)


def assert_joints_hold(linkage, q):
    """Each hinge's anchor is at rest in its parent, as well as in its child."""
    frames = linkage.frames(q)
    for joint in linkage.joints():
        child = frames[joint.child]
        point = child.origin + child.rotation @ joint.anchor
        if parent := frames.get(joint.parent):
            point = np.einsum("nji,nj->ni", parent.rotation, point - parent.origin)
        free = np.abs(joint.axis) if joint.kind == "slide" else 0
        assert (np.ptp(point, axis=0) * (1 - free)).max() < 1e-10 * np.abs(linkage.joint_positions(q)).max(), joint


def assert_dynamics_hold(linkage, q, tolerance=1e-6):
    massive = linkage.replace(bodies=random_bodies(linkage.links), gravity=(1, -9, 3))
    assert_rates_match_differences(massive, q, 1.3, -0.7, tolerance)
    assert_power_balances(massive, q, 1.3, -0.7, tolerance)
    ratio = derivative(lambda step: linkage.forward(q + step))
    np.testing.assert_allclose(linkage.jacobian(q), ratio, atol=tolerance * (1 + abs(ratio)))


def assert_output_is_continuous(linkage):
    """Each step of the output is the integral of its velocity ratio, so neither jumps, and no turn is lost."""
    q = sweep(linkage, 20001, inset=0.002)
    ratio = linkage.jacobian(q)
    np.testing.assert_allclose(np.diff(linkage.forward(q)), (ratio[1:] + ratio[:-1]) / 2 * np.diff(q), atol=1e-3)
    if linkage.full_turn:
        assert np.abs(np.diff(ratio)).max() < 0.05 * (1 + np.abs(ratio).max())


def assert_inverse_returns(linkage):
    q = sweep(linkage, 301)
    outputs = linkage.forward(q)
    np.testing.assert_allclose(linkage.inverse(outputs, near=q), q, atol=1e-5)
    miss = linkage.forward(linkage.inverse(outputs)) - outputs
    rocks = linkage.outputs[0].unit == "rad" and np.isfinite(linkage.output_range).all()
    np.testing.assert_allclose(wrapped(miss) if rocks else miss, 0, atol=1e-6)
    nudged = linkage.inverse(outputs, near=q + 1e-3)
    assert np.abs(nudged - q - 1e-3).max() < 1e-3 + 1e-5


def assert_inverse_never_overshoots(linkage):
    """From any crank angle, each output of the present stroke is reached without leaving that stroke."""
    ends = [*linkage.reversals, linkage.reversals[0] + linkage.period]
    for start, end in itertools.pairwise(ends):
        q = np.linspace(start, end, 14)[1:-1] + 2 * linkage.period
        found = linkage.inverse(linkage.forward(q)[:, None], near=q)
        np.testing.assert_allclose(found, np.broadcast_to(q[:, None], found.shape), atol=1e-6)
