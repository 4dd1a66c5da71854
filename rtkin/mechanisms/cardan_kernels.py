"""Closed-form kinematics of the triple Cardan gimbal (Yedigaryan, 1987), and of the double gimbal as a special case.

Leg x turns about X by q₁, then about its own y by the passive angle t₁, and is hinged to the platform's z.
Legs y and z follow cyclically.
"""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, select

from .algebra import (
    ZERO,
    Mat3,
    Vec3,
    X,
    Y,
    Z,
    add,
    cross,
    dot,
    rotation_x,
    rotation_y,
    rotation_z,
    scale,
    sub,
    transpose,
    transpose_multiply,
)
from .contract import FIXED_ORIGIN, OK, SINGULAR, UNREACHABLE, Assembly, Frame, Kernels, Movement, frame
from .trig import atan2, nearest_turn, sincos


class Geometry(NamedTuple):
    least_margin: float
    """The smallest usable D. Below it, rounding errors dominate the orientation. The gimbal has no dimensions."""


class Leg(NamedTuple):
    drive: Vec3
    """The three hinge axes, from the base to the platform."""
    middle: Vec3
    outer: Vec3
    normal: Vec3
    """middle × outer: the one direction about which the passive hinges cannot turn the platform."""
    proximal: Mat3
    distal: Mat3


class Pose(NamedTuple):
    legs: tuple[Leg, Leg, Leg]
    determinant: float
    numerators: Vec3
    """tan tᵢ = nᵢ / D"""


@kernel
def _direction(numerator: float, determinant: float) -> tuple[float, float]:
    k = 1.0 / math.sqrt(numerator * numerator + determinant * determinant)
    return k * numerator, k * determinant


@kernel
def assemble(geometry: Geometry, q: Vec3, memory: Vec3) -> Assembly:
    (s1, c1), (s2, c2), (s3, c3) = sincos(q[0]), sincos(q[1]), sincos(q[2])
    d = c1 * c2 * c3 - s1 * s2 * s3
    n = (s2 * c3 + s1 * c1 * c2 * s3, s3 * c1 + s2 * c2 * c3 * s1, s1 * c2 + s3 * c3 * c1 * s2)

    s, c = _direction(n[0], d)
    normal, middle, outer = (c, s1 * s, -c1 * s), (0.0, c1, s1), (s, -s1 * c, c1 * c)
    leg_x = Leg(X, middle, outer, normal, rotation_x(s1, c1), transpose((normal, middle, outer)))
    s, c = _direction(n[1], d)
    normal, middle, outer = (-c2 * s, c, s2 * s), (s2, 0.0, c2), (c2 * c, s, -s2 * c)
    leg_y = Leg(Y, middle, outer, normal, rotation_y(s2, c2), transpose((outer, normal, middle)))
    s, c = _direction(n[2], d)
    normal, middle, outer = (s3 * s, -c3 * s, c), (c3, s3, 0.0), (-s3 * c, c3 * c, s)
    leg_z = Leg(Z, middle, outer, normal, rotation_z(s3, c3), transpose((middle, outer, normal)))

    return Assembly(select(d > geometry.least_margin, OK, SINGULAR), d, ZERO, Pose((leg_x, leg_y, leg_z), d, n))


@kernel
def _with_normal_components(pose: Pose, components: Vec3) -> Vec3:
    """The vector that has these components along the three legs' normals, whose determinant is D."""
    a, b, c = pose.legs[0].normal, pose.legs[1].normal, pose.legs[2].normal
    return scale(1.0 / pose.determinant, transpose_multiply((cross(b, c), cross(c, a), cross(a, b)), components))


class _LegRates(NamedTuple):
    proximal: Vec3
    distal: Vec3
    bias: Vec3
    """The platform's angular acceleration if none of the leg's hinges accelerated."""


@kernel
def _leg_rates(leg: Leg, qd: float, omega: Vec3) -> _LegRates:
    proximal = scale(qd, leg.drive)
    distal = add(proximal, scale(dot(leg.middle, omega), leg.middle))
    return _LegRates(proximal, distal, add(cross(proximal, distal), cross(distal, omega)))


@kernel
def _leg_frames(leg: Leg, rates: _LegRates, qdd: float, alpha: Vec3) -> tuple[Frame, Frame]:
    driven = scale(qdd, leg.drive)
    passive = scale(dot(leg.middle, sub(alpha, rates.bias)), leg.middle)
    distal = add(add(driven, passive), cross(rates.proximal, rates.distal))
    return (
        frame(leg.proximal, FIXED_ORIGIN, rates.proximal, driven),
        frame(leg.distal, FIXED_ORIGIN, rates.distal, distal),
    )


@kernel
def move(geometry: Geometry, pose: Pose, qd: Vec3, qdd: Vec3) -> Movement:
    x, y, z = pose.legs
    b = (x.normal[0], y.normal[1], z.normal[2])
    omega = _with_normal_components(pose, (b[0] * qd[0], b[1] * qd[1], b[2] * qd[2]))
    rx, ry, rz = _leg_rates(x, qd[0], omega), _leg_rates(y, qd[1], omega), _leg_rates(z, qd[2], omega)
    bias = (dot(x.normal, rx.bias), dot(y.normal, ry.bias), dot(z.normal, rz.bias))
    alpha = _with_normal_components(pose, add((b[0] * qdd[0], b[1] * qdd[1], b[2] * qdd[2]), bias))
    rotation = transpose((y.outer, z.outer, x.outer))
    fx, fy, fz = (
        _leg_frames(x, rx, qdd[0], alpha),
        _leg_frames(y, ry, qdd[1], alpha),
        _leg_frames(z, rz, qdd[2], alpha),
    )
    frames = (frame(rotation, FIXED_ORIGIN, omega, alpha), fx[0], fx[1], fy[0], fy[1], fz[0], fz[1])
    return Movement(frames, rotation, omega, alpha)


@kernel
def inverse(geometry: Geometry, r: Mat3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    q = (
        nearest_turn(atan2(-r[1][2], r[2][2]), near[0]),
        nearest_turn(atan2(-r[2][0], r[0][0]), near[1]),
        nearest_turn(atan2(-r[0][1], r[1][1]), near[2]),
    )
    # A leg is singular when its platform hinge is parallel to its drive axis. The drive angle is then arbitrary.
    least = geometry.least_margin * geometry.least_margin
    regular = (
        (r[1][2] * r[1][2] + r[2][2] * r[2][2] > least)
        & (r[2][0] * r[2][0] + r[0][0] * r[0][0] > least)
        & (r[0][1] * r[0][1] + r[1][1] * r[1][1] > least)
    )
    return select(regular, OK, SINGULAR), q


@kernel
def _assemble_double(geometry: Geometry, q: Vec3, memory: Vec3) -> Assembly:
    triple = assemble(geometry, (q[0], q[1], 0.0), memory)
    margin = select(triple.pose.legs[0].middle[1] > 0.0, triple.margin, -abs(triple.margin))
    return Assembly(select(margin > geometry.least_margin, OK, SINGULAR), margin, ZERO, triple.pose)


@kernel
def _move_double(geometry: Geometry, pose: Pose, qd: Vec3, qdd: Vec3) -> Movement:
    triple = move(geometry, pose, (qd[0], qd[1], 0.0), (qdd[0], qdd[1], 0.0))
    return Movement(triple.frames[:5], triple.output, triple.velocity, triple.acceleration)


@kernel
def _inverse_double(geometry: Geometry, r: Mat3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    status, q = inverse(geometry, r, near, memory)
    reachable = (abs(r[0][1]) < 1e-6) & (r[1][1] > 0.0) & (r[0][0] > 0.0)
    return select(reachable | (status != OK), status, UNREACHABLE), (q[0], q[1], 0.0)


TRIPLE = Kernels(assemble, move, inverse)
DOUBLE = Kernels(_assemble_double, _move_double, _inverse_double)
