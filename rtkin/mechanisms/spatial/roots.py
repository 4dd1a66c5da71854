"""All real solutions of the closure equation for any three unknown variables, without an initial guess.

The three unknowns are joints in series. The first moves link 1's ball along a circle or a line, and the last does the
same to link 2's ball. The middle joint leaves two quantities of a point unchanged, so it can close the loop only where
both balls have the same two values. In the plane of those quantities, each ball's path is a conic. The solutions are
the intersections, which are the roots of a quartic. Special geometry gives multiple roots, which are inaccurate, so
each root is refined by Newton's method.
"""

import math
from typing import Annotated, NamedTuple

from rtkin.compiling import Struct, kernel, routine, select

from ..algebra import ZERO, Mat3, Vec3, X, Z, add, apply, cross, dot, norm, scale, sub, transpose_multiply
from ..trig import atan2, sincos
from .chain import (
    B14,
    B34,
    Chain,
    Indices,
    Layout,
    Variables,
    assigned,
    extent,
    inverse_jacobian,
    lay_out,
    moved,
    newton_step,
    separation,
    wrapped,
)

MAX_ROOTS = 8
"""There are four roots at most, unless they form a continuum. All eight candidates can then be solutions."""
CLOSED = 1e-13
"""The largest gap of a solution, as a fraction of the chain's extent. It is a few hundred rounding errors."""
_FARTHEST = 1e6
"""A slide longer than this many chain sizes counts as a root at infinity. A heuristic value."""

Quartic = tuple[float, float, float, float, float]
"""The highest power comes first."""


class Roots(Struct):
    count: int
    degenerate: int
    """Whether the quartic vanishes, so that the solutions, if there are any, are not isolated."""
    poses: Annotated[list[Variables], MAX_ROOTS]


class Screw(NamedTuple):
    """One variable's joint. Lengths are in sizes of the chain."""

    turns: bool
    axis: Vec3
    point: Vec3


@routine
def _screw(chain: Chain, at: Layout, variable: int) -> Screw:
    if variable <= B14:  # seen from link 1, link 4 moves the other way
        axis, point = scale(-1.0, at.axes1[2]), ZERO
    elif variable <= B34:
        axis, point = Z, at.origin3
    else:
        axis, point = at.axes2[2], at.foot
    return Screw(variable & 1 == 0, axis, scale(1.0 / chain.size, point))


@routine
def _carried(joint: Screw, p: Vec3, amount: float) -> Vec3:
    if not joint.turns:
        return add(p, scale(amount, joint.axis))
    (s, c), tangent = sincos(amount), cross(joint.axis, sub(p, joint.point))
    return add(p, add(scale(s, tangent), scale(1.0 - c, cross(joint.axis, tangent))))


@routine
def _invariants(middle: Screw, p: Vec3) -> Vec3:
    """The two quantities of a point that the middle joint does not change, in homogeneous coordinates."""
    arm = sub(p, middle.point)
    if middle.turns:
        return dot(arm, middle.axis), 0.5 * dot(arm, arm), 1.0
    across = cross(middle.axis, select(abs(middle.axis[0]) < 0.7, X, Z))
    return dot(arm, across), dot(arm, cross(middle.axis, across)), 1.0


@routine
def _conic(joint: Screw, p: Vec3, middle: Screw) -> Mat3:
    """The invariants along the path of p, as the rows to be weighted by (c², c s, s²).

    s and c are the sine and cosine of a parameter ψ. A turn is 2ψ and a slide is tan ψ, so no root is left out.
    """
    unit = 0.5 * math.pi if joint.turns else 1.0
    here = _invariants(middle, p)
    ahead, behind = _invariants(middle, _carried(joint, p, unit)), _invariants(middle, _carried(joint, p, -unit))
    bow = sub(add(ahead, behind), here)
    if joint.turns:
        return here, sub(ahead, behind), bow
    return here, scale(0.5, sub(ahead, behind)), (0.0, 0.5 if middle.turns else 0.0, 0.0)


@kernel
def _amount(joint: Screw, parameter: float) -> float:
    s, c = sincos(parameter)
    return select(joint.turns, 2.0 * parameter, max(-_FARTHEST, min(s / c, _FARTHEST)))


@kernel
def _at(conic: Mat3, s: float, c: float) -> Vec3:
    return transpose_multiply(conic, (c * c, c * s, s * s))


@kernel
def _form(a: Vec3, b: Vec3, straight: bool) -> float:
    """The bilinear form that vanishes on (c², c s, s²), or on (c², c s, 0) if the conic is only a line."""
    return select(straight, a[2] * b[2], a[1] * b[1] - 0.5 * (a[0] * b[2] + a[2] * b[0]))


@routine
def _quartic(first: Mat3, last: Mat3, straight: bool) -> tuple[Quartic, float, bool]:
    """Return the quartic whose roots are the conics' intersections, its offset, and whether it is identically zero.

    It is monic in tan(ψ - offset). The offset puts infinity where the quartic is largest, which bounds the roots.
    """
    adjugate = (cross(last[1], last[2]), cross(last[2], last[0]), cross(last[0], last[1]))
    mapped = (apply(adjugate, first[0]), apply(adjugate, first[1]), apply(adjugate, first[2]))
    offset, largest, terms = 0.0, 0.0, 0.0
    for i in range(8):
        s, c = sincos(i * math.pi / 8.0)
        z = _at(mapped, c, -s)
        terms = max(terms, z[1] * z[1] + abs(z[0] * z[2]))
        if abs(_form(z, z, straight)) > largest:
            offset, largest = i * math.pi / 8.0, abs(_form(z, z, straight))
    if largest == 0.0:
        return (1.0, 0.0, -5.0, 0.0, 1.0), 0.0, True
    s, c = sincos(offset)
    low, high = _at(mapped, s, c), _at(mapped, c, -s)
    mid = sub(_at(mapped, s + c, c - s), add(low, high))
    k = 1.0 / _form(high, high, straight)
    quadratic = k * (2.0 * _form(low, high, straight) + _form(mid, mid, straight))
    cubic, linear = 2.0 * k * _form(mid, high, straight), 2.0 * k * _form(low, mid, straight)
    return (1.0, cubic, quadratic, linear, k * _form(low, low, straight)), offset, largest < 1e-13 * terms + 1e-28


@routine
def _least(p: Quartic, low: float, high: float, slope: float) -> float:
    """Where |p| is least on an interval in which it is monotonic, with a slope of this sign."""
    for _ in range(52):
        t = 0.5 * (low + high)
        value = (((p[0] * t + p[1]) * t + p[2]) * t + p[3]) * t + p[4]
        low, high = select(slope * value > 0.0, (low, t), (t, high))
    return 0.5 * (low + high)


@routine
def _nearly_real_roots(p: Quartic) -> tuple[float, float, float, float]:
    """The real roots, and the minimum of |p| for each complex pair, so that rounding cannot lose a double root."""
    bound = 1.0 + max(abs(p[1]), abs(p[2]), abs(p[3]), abs(p[4]))
    half = math.sqrt(max(p[1] * p[1] / 16.0 - p[2] / 6.0, 0.0))
    left, right = -0.25 * p[1] - half, -0.25 * p[1] + half  # the inflections
    d = (0.0, 4.0, 3.0 * p[1], 2.0 * p[2], p[3])
    a, b, c = _least(d, -bound, left, 1.0), _least(d, left, right, -1.0), _least(d, right, bound, 1.0)
    return _least(p, -bound, a, -1.0), _least(p, a, b, 1.0), _least(p, b, c, -1.0), _least(p, c, bound, 1.0)


@routine
def _parameters(conic: Mat3, turns: bool, wanted: Vec3) -> tuple[float, float]:
    """The two values of ψ at which the invariant that varies more along a conic has the wanted value."""
    bow = select(turns, sub(conic[0], conic[2]), conic[2])
    row = 0 if abs(bow[0]) + abs(conic[1][0]) > abs(bow[1]) + abs(conic[1][1]) else 1
    cc, cs, ss = apply(conic, (1.0 - row, float(row), -wanted[row]))
    middle = atan2(cs, cc - ss)
    half = atan2(math.sqrt(max(cs * cs - 4.0 * cc * ss, 0.0)), -(cc + ss))
    return 0.5 * (middle + half), 0.5 * (middle - half)


@kernel
def _joining(middle: Screw, p: Vec3, target: Vec3) -> float:
    """The rotation or slide of the middle joint that moves p nearest to the target."""
    a, b = cross(middle.axis, sub(p, middle.point)), cross(middle.axis, sub(target, middle.point))
    return select(middle.turns, atan2(dot(middle.axis, cross(a, b)), dot(a, b)), dot(middle.axis, sub(target, p)))


@routine
def _residual(chain: Chain, v: Variables) -> float:
    return norm(lay_out(chain, v).gap) / extent(chain, v)


@routine
def _refined(chain: Chain, unknown: Indices, v: Variables) -> tuple[float, Variables]:
    """Refine a root by Newton's method until it stops improving. Return the residual and the best pose."""
    best, least, setbacks = v, math.inf, 0
    for _ in range(50):
        at = lay_out(chain, v)
        residual = norm(at.gap) / extent(chain, v)
        setbacks += not residual < 0.7 * least
        if residual < least:
            best, least = v, residual
        if least < 4e-16 or setbacks > (4 if least < 1e-3 else 0):
            break
        v = wrapped(moved(v, 1.0, newton_step(inverse_jacobian(chain, at, unknown).inverse, unknown, at.gap)))
    return least, best


@routine
def _add_if_new(chain: Chain, unknown: Indices, candidate: Variables, found: Roots) -> None:
    """Add a candidate if it closes the loop and is new. Two roots are the same if the loop also closes midway."""
    residual, v = _refined(chain, unknown, wrapped(candidate))
    if not (residual < CLOSED and extent(chain, v) < 0.1 * _FARTHEST * chain.size):
        return
    for i in range(found.count):
        between = moved(v, 0.5, wrapped(moved(found.poses[i], -1.0, v)))
        if separation(chain, v, found.poses[i]) < 1e-2 and _residual(chain, between) < 4.0 * CLOSED:
            return
    found.poses[found.count] = v
    found.count += 1


@routine
def find_roots(chain: Chain, unknown: Indices, given: Variables, found: Roots) -> None:
    """`unknown` must be in ascending order. The turns of each root lie within ±π."""
    start = assigned(given, unknown, ZERO)
    at = lay_out(chain, start)
    first, middle, last = _screw(chain, at, unknown[0]), _screw(chain, at, unknown[1]), _screw(chain, at, unknown[2])
    backwards = Screw(first.turns, scale(-1.0, first.axis), first.point)
    ball1, ball2 = scale(1.0 / chain.size, sub(at.ball, at.gap)), scale(1.0 / chain.size, at.ball)
    conic = _conic(last, ball2, middle)
    quartic, offset, degenerate = _quartic(_conic(backwards, ball1, middle), conic, not (middle.turns or last.turns))
    found.count, found.degenerate = 0, degenerate
    for root in _nearly_real_roots(quartic):
        x = _amount(first, offset + atan2(root, 1.0))
        target = _carried(backwards, ball1, x)
        for parameter in _parameters(conic, last.turns, _invariants(middle, target)):
            z = _amount(last, parameter)
            y = _joining(middle, _carried(last, ball2, z), target)
            amounts = (_unscaled(chain, first, x), _unscaled(chain, middle, y), _unscaled(chain, last, z))
            _add_if_new(chain, unknown, assigned(start, unknown, amounts), found)


@kernel
def _unscaled(chain: Chain, joint: Screw, amount: float) -> float:
    return select(joint.turns, amount, amount * chain.size)
