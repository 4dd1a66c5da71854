"""The CSCC chain (Dzhavakhyan, Akopdzhanyan and Gasparyan): its closure equation and that equation's derivatives.

Pair 14 joins link 1 to link 4, pair 34 joins link 3 to link 4, and pair 23 joins link 2 to link 3. Each pair has a
rotation and a slide. The loop is closed when links 1 and 2 put the ball at the same point. Vectors use link 4's axes.
"""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, select

from ..algebra import ZERO, Mat3, Vec3, X, Z, add, apply, cross, dot, norm, scale, sub, transpose_multiply
from ..trig import TAU, sincos

Indices = tuple[int, int, int]
"""Positions in `Variables`, padded with `NONE`."""
NONE = -1
PHI14, B14, PHI34, B34, PHI23, B23 = range(6)

LEAST_MARGIN = 1e-6
"""Below this margin, rounding errors dominate the velocities. A limit position is then about 1e-12 rad away."""
END_MARGIN = 3e-6
"""A range ends at this margin. It is above `LEAST_MARGIN`, so that the ends of the range can still be solved."""


class Variables(NamedTuple):
    """The joint variables, in the order of the pairs from link 1 to link 2. Angles have the even indices."""

    phi14: float
    b14: float
    phi34: float
    b34: float
    phi23: float
    b23: float


REST = Variables(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Chain(NamedTuple):
    a1: float
    a2: float
    a3: float
    a4: float
    twist3: tuple[float, float]
    """The sine and cosine of alpha3."""
    twist4: tuple[float, float]
    size: float
    """The largest dimension. Tolerances on lengths are relative to it."""


class Layout(NamedTuple):
    """The chain at given values of the variables, closed or not. Each link's axes are the rows of a matrix."""

    axes1: Mat3
    axes2: Mat3
    axes3: Mat3
    origin3: Vec3
    foot: Vec3
    """C, where link 2's common perpendicular meets the axis of pair 23."""
    ball: Vec3
    """The ball's position according to link 2."""
    gap: Vec3
    """The closure error: from the ball's position according to link 1, to that according to link 2."""
    columns: tuple[Vec3, Vec3, Vec3, Vec3, Vec3, Vec3]
    """The gap's derivative by each variable."""


class InverseJacobian(NamedTuple):
    """The inverse of the closure equation's Jacobian, for three unknown variables."""

    inverse: Mat3
    """The inverse of their three columns."""
    margin: float
    """The signed, dimensionless determinant of those columns. Its sign changes only at a singularity."""


@kernel
def _turned(axes: Mat3, angle: float) -> Mat3:
    """The axes after a turn about their own z."""
    s, c = sincos(angle)
    return transpose_multiply(axes, (c, s, 0.0)), transpose_multiply(axes, (-s, c, 0.0)), axes[2]


@kernel
def lay_out(chain: Chain, v: Variables) -> Layout:
    (s3, c3), (s4, c4), (s, c) = chain.twist3, chain.twist4, sincos(v.phi34)
    axes1 = _turned((X, (0.0, c4, -s4), (0.0, s4, c4)), v.phi14)
    axes3 = ((c, s, 0.0), (-s, c, 0.0), Z)
    axes2 = _turned((axes3[0], (-s * c3, c * c3, s3), (s * s3, -c * s3, c3)), v.phi23)
    origin3 = (chain.a4, 0.0, v.b34)
    foot = add(origin3, add(scale(chain.a3, axes3[0]), scale(v.b23, axes2[2])))
    ball = sub(foot, scale(chain.a2, axes2[0]))
    gap = sub(ball, add(scale(chain.a1, axes1[0]), scale(v.b14, axes1[2])))
    swing = (-ball[1], ball[0] - chain.a4, 0.0)
    columns = (scale(-chain.a1, axes1[1]), scale(-1.0, axes1[2]), swing, Z, scale(-chain.a2, axes2[1]), axes2[2])
    return Layout(axes1, axes2, axes3, origin3, foot, ball, gap, columns)


@kernel
def _placed(old: float, position: int, which: Indices, values: Vec3) -> float:
    kept = select(which[2] == position, values[2], old)
    return select(which[0] == position, values[0], select(which[1] == position, values[1], kept))


@kernel
def assigned(v: Variables, which: Indices, values: Vec3) -> Variables:
    """`v` with new values for up to three of the variables."""
    return Variables(
        _placed(v.phi14, PHI14, which, values),
        _placed(v.b14, B14, which, values),
        _placed(v.phi34, PHI34, which, values),
        _placed(v.b34, B34, which, values),
        _placed(v.phi23, PHI23, which, values),
        _placed(v.b23, B23, which, values),
    )


@kernel
def _one(v: Variables, position: int) -> float:
    turn = select(position == PHI14, v.phi14, select(position == PHI34, v.phi34, v.phi23))
    slide = select(position == B14, v.b14, select(position == B34, v.b34, v.b23))
    return select(position == NONE, 0.0, select(position & 1 == 0, turn, slide))


@kernel
def picked(v: Variables, which: Indices) -> Vec3:
    return _one(v, which[0]), _one(v, which[1]), _one(v, which[2])


@kernel
def moved(v: Variables, k: float, step: Variables) -> Variables:
    """v + k step"""
    return Variables(
        v.phi14 + k * step.phi14,
        v.b14 + k * step.b14,
        v.phi34 + k * step.phi34,
        v.b34 + k * step.b34,
        v.phi23 + k * step.phi23,
        v.b23 + k * step.b23,
    )


@kernel
def _wrapped(angle: float) -> float:
    return angle - TAU * math.floor(angle * (1.0 / TAU) + 0.5)


@kernel
def wrapped(v: Variables) -> Variables:
    """`v` with its turns within ±π."""
    return Variables(_wrapped(v.phi14), v.b14, _wrapped(v.phi34), v.b34, _wrapped(v.phi23), v.b23)


@kernel
def extent(chain: Chain, v: Variables) -> float:
    """The length to which rounding errors are proportional."""
    return chain.size + abs(v.b14) + abs(v.b34) + abs(v.b23)


@kernel
def separation(chain: Chain, a: Variables, b: Variables) -> float:
    """The dimensionless distance between two poses, ignoring whole turns."""
    d = wrapped(moved(a, -1.0, b))
    return abs(d.phi14) + abs(d.phi34) + abs(d.phi23) + (abs(d.b14) + abs(d.b34) + abs(d.b23)) / extent(chain, a)


@kernel
def inverse_jacobian(chain: Chain, at: Layout, unknown: Indices) -> InverseJacobian:
    """Invert the Jacobian, and compute the margin.

    The margin divides each rotation's column by its lever arm. For a planar four-bar, it is then the sine of the
    transmission angle.
    """
    a, b, c = at.columns[unknown[0]], at.columns[unknown[1]], at.columns[unknown[2]]
    determinant = dot(a, cross(b, c))
    k = 1.0 / determinant
    to_foot, to_ball = norm((at.foot[0] - chain.a4, at.foot[1], 0.0)), norm(at.columns[PHI34])
    through_foot = (unknown[1] == PHI23) & (unknown[2] == B23)  # a free C pair passes only forces through its foot
    lever34 = max(to_foot, select(through_foot, 0.0, to_ball), 0.02 * chain.size)
    least = 1e-4 * chain.size
    levers = picked(Variables(max(abs(chain.a1), least), 1.0, lever34, 1.0, max(abs(chain.a2), least), 1.0), unknown)
    inverse = (scale(k, cross(b, c)), scale(k, cross(c, a)), scale(k, cross(a, b)))
    return InverseJacobian(inverse, determinant / (levers[0] * levers[1] * levers[2]))


@kernel
def newton_step(inverse: Mat3, unknown: Indices, gap: Vec3) -> Variables:
    """The Newton step: the change of the unknown variables that cancels a gap, to first order."""
    return assigned(REST, unknown, sub(ZERO, apply(inverse, gap)))


@kernel
def gap_change(at: Layout, step: Variables) -> Vec3:
    """The change of the gap for a change of the variables, to first order."""
    of = at.columns
    turns = transpose_multiply((of[PHI14], of[PHI34], of[PHI23]), (step.phi14, step.phi34, step.phi23))
    return add(turns, transpose_multiply((of[B14], of[B34], of[B23]), (step.b14, step.b34, step.b23)))


@kernel
def curvature(chain: Chain, at: Layout, rates: Variables) -> Vec3:
    """The gap's acceleration when the variables change at constant rates: centripetal and Coriolis terms."""
    along23 = add(scale(rates.phi23, at.columns[PHI23]), scale(rates.b23, at.columns[B23]))
    about34 = scale(rates.phi34, cross(Z, add(scale(rates.phi34, at.columns[PHI34]), scale(2.0, along23))))
    about23, about14 = chain.a2 * rates.phi23 * rates.phi23, chain.a1 * rates.phi14 * rates.phi14
    return add(about34, add(scale(about23, at.axes2[0]), scale(about14, at.axes1[0])))
