"""Rotations for compiled code."""

import math

from rtkin.compiling import kernel, routine
from rtkin.mechanisms.algebra import IDENTITY, Mat3, Vec3, add, cross, dot, matmul, norm, scale, sub, transpose

_SERIES_LIMIT = 1e-3
"""Below this squared half-angle, four terms of the series give the sine and cosine to rounding error."""


@kernel
def unit(a: Vec3) -> Vec3:
    return scale(1.0 / norm(a), a)


@kernel
def across(a: Vec3, axis: Vec3) -> Vec3:
    """The part of a vector that is perpendicular to a unit axis."""
    return sub(a, scale(dot(a, axis), axis))


@routine
def rotation_by(vector: Vec3) -> Mat3:
    """The rotation about a vector, by its length in radians."""
    s = 0.25 * dot(vector, vector)
    if s < _SERIES_LIMIT:
        w, sinc = 1.0 + s * (-0.5 + s * (1 / 24 - s * (1 / 720))), 1.0 + s * (-1 / 6 + s * (1 / 120 - s * (1 / 5040)))
    else:
        half = math.sqrt(s)
        w, sinc = math.cos(half), math.sin(half) / half
    x, y, z = scale(0.5 * sinc, vector)
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - w * z), 2.0 * (x * z + w * y)),
        (2.0 * (x * y + w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - w * x)),
        (2.0 * (x * z - w * y), 2.0 * (y * z + w * x), 1.0 - 2.0 * (x * x + y * y)),
    )


@routine
def rotation_between(start: Mat3, end: Mat3) -> Vec3:
    """The rotation vector, in the fixed axes, that takes one orientation to another. It is at most half a turn."""
    r = matmul(end, transpose(start))
    axis = scale(0.5, (r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]))
    sine, cosine = norm(axis), 0.5 * (r[0][0] + r[1][1] + r[2][2] - 1.0)
    if cosine > -0.9:
        return scale(math.atan2(sine, cosine) / max(sine, 1e-300), axis)
    # Near half a turn the sine vanishes, and the axis comes from the symmetric part instead.
    i = 0 if r[0][0] >= max(r[1][1], r[2][2]) else 1 if r[1][1] >= r[2][2] else 2
    row = unit(sub(add(r[i], transpose(r)[i]), scale(2.0 * cosine, IDENTITY[i])))
    return scale(math.copysign(math.atan2(sine, cosine), dot(row, axis)), row)


@routine
def turned(rotation: Mat3, vector: Vec3) -> Mat3:
    """An orientation, turned about its own axes by a rotation vector."""
    return matmul(rotation, rotation_by(vector))


@routine
def turned_about_fixed(rotation: Mat3, vector: Vec3) -> Mat3:
    """An orientation, turned about the fixed axes by a rotation vector."""
    return matmul(rotation_by(vector), rotation)


@kernel
def twisted(a: Vec3, axis: Vec3, angle: float) -> Vec3:
    """A vector that is perpendicular to a unit axis, turned about it."""
    return add(scale(math.cos(angle), a), scale(math.sin(angle), cross(axis, a)))


@routine
def rotated(a: Vec3, axis: Vec3, angle: float) -> Vec3:
    """Any vector, turned about a unit axis."""
    return add(scale(dot(a, axis), axis), twisted(across(a, axis), axis, angle))


@routine
def transported(a: Vec3, start: Vec3, end: Vec3) -> Vec3:
    """Parallel transport: a unit vector perpendicular to `start`, after the shortest turn from `start` to `end`."""
    return unit(across(sub(a, scale(dot(a, end) / max(1.0 + dot(start, end), 1e-12), add(start, end))), end))


@routine
def roll_pitch_yaw(r: Mat3) -> Vec3:
    """The angles of Rz(yaw) Ry(pitch) Rx(roll)."""
    return (
        math.atan2(r[2][1], r[2][2]),
        math.atan2(-r[2][0], math.sqrt(r[2][1] * r[2][1] + r[2][2] * r[2][2])),
        math.atan2(r[1][0], r[0][0]),
    )
