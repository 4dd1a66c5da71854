"""Closed-form kinematics of the four-bar: crank AB, coupler BC and rocker DC, with A at the origin and D on +X."""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, select

from ..algebra import ZERO, Vec3
from ..contract import Assembly, Kernels
from ..trig import atan2, nearest_turn, sincos
from .closure import SAME_LENGTH, Closure, Roots, roots
from .cycle import Cycle, crank_angle, nearest_root
from .jets import (
    Jet,
    JetVector,
    added,
    between,
    direction_angle,
    fixed,
    linear,
    rotating_unit,
    scaled,
    squared_length,
    times,
)
from .pose import Bar, Pose, apex, move


class Chain(NamedTuple):
    ground: float
    crank: float
    coupler: float
    rocker: float
    kite: int
    """Whether B passes through D. The direction of the diagonal BD is undefined there."""
    closure: Closure


class UnwrapLine(NamedTuple):
    """A linear function of the crank angle that stays within π of another angle. It is used to unwrap that angle."""

    start: float
    slope: float


class FourBarGeometry(NamedTuple):
    chain: Chain
    mirrored: Chain
    """The mirror image, with the rocker as its crank, for inverse kinematics."""
    branch: float
    cycle: Cycle
    diagonal: UnwrapLine
    corner: UnwrapLine
    """For the angle from the diagonal to the rocker."""


def chain(ground: float, crank: float, coupler: float, rocker: float) -> Chain:
    longest = max(ground, crank, coupler, rocker)
    tolerance = SAME_LENGTH * longest

    def squares_apart(a: float, b: float) -> float:
        return (a - b) * (a + b) if abs(a - b) > tolerance else 0.0

    at_zero = squares_apart(abs(ground - crank), abs(coupler - rocker))
    at_half = squares_apart(coupler + rocker, ground + crank)
    closure = Closure(at_zero, at_half, 4 * ground * crank, 1e-14 * longest**2, axis=0.0)
    return Chain(ground, crank, coupler, rocker, at_zero == 0 and abs(ground - crank) <= 2 * tolerance, closure)


def geometry(links: Chain, branch: int) -> FourBarGeometry:
    diagonal, corner = _diagonal_unwrap_line(links, branch), _corner_unwrap_line(links, branch)
    mirrored = chain(links.ground, links.rocker, links.coupler, links.crank)
    cycle = Cycle.of(links.closure, diagonal.slope + corner.slope)
    return FourBarGeometry(links, mirrored, branch, cycle, diagonal, corner)


def _diagonal_unwrap_line(links: Chain, branch: int) -> UnwrapLine:
    if links.kite:
        return UnwrapLine(-math.pi / 2, 0.5)
    if links.ground >= links.crank:
        return UnwrapLine(0.0, 0.0)
    return UnwrapLine(-math.pi * (branch if links.closure.at_zero >= 0 else 1), 1.0)


def _corner_unwrap_line(links: Chain, branch: int) -> UnwrapLine:
    """The hinge C stays on one side of the diagonal, and crosses it only at a change point."""
    crosses_at_zero, crosses_at_half = links.closure.at_zero == 0 and not links.kite, links.closure.at_half == 0
    at_zero = (0.0 if links.coupler > links.rocker else math.pi) if crosses_at_zero else math.pi / 2
    at_half = math.pi if crosses_at_half else math.pi / 2
    if links.closure.period > math.tau and not links.kite:
        at_zero = at_half = at_zero if crosses_at_zero else at_half
    return UnwrapLine(branch * at_zero, branch * (at_half - at_zero) / math.pi)


class _Triangle(NamedTuple):
    """B, C and D."""

    roots: Roots
    diagonal: JetVector
    """Along BD. For a kite it is a unit vector, which does not reverse when B passes through D."""
    coupler: JetVector
    rocker: JetVector


@kernel
def _triangle(links: Chain, half: JetVector, branch: float) -> _Triangle:
    found = roots(links.closure, half)
    span = JetVector(
        linear(links.ground - links.crank, 2.0 * links.crank, times(half.y, half.y)),
        linear(0.0, -2.0 * links.crank, times(half.y, half.x)),
    )
    along = linear((links.coupler - links.rocker) * (links.coupler + links.rocker), 1.0, squared_length(span))
    general = (span, along, times(found.sine, found.cosine))
    kite = (JetVector(half.y, linear(0.0, -1.0, half.x)), found.sine, found.cosine)  # the same, divided by BD
    diagonal, along, height = select(links.kite != 0, kite, general)
    coupler = apex(diagonal, along, linear(0.0, branch, height))
    return _Triangle(found, diagonal, coupler, between(span, coupler))


@kernel
def _rocker_angle(geometry: FourBarGeometry, triangle: _Triangle, angle: float) -> Jet:
    rocker = direction_angle(scaled(1.0 / geometry.chain.rocker, triangle.rocker))
    diagonal = atan2(triangle.diagonal.y.value, triangle.diagonal.x.value)
    diagonal = nearest_turn(diagonal, geometry.diagonal.start + geometry.diagonal.slope * angle)
    guide = diagonal + geometry.corner.start + geometry.corner.slope * angle
    return Jet(nearest_turn(rocker.value, guide), rocker.first, rocker.second)


@kernel
def assemble(geometry: FourBarGeometry, q: Vec3, memory: Vec3) -> Assembly:
    links, angle = geometry.chain, crank_angle(geometry.cycle, q[0])
    s, c = sincos(0.5 * angle)
    triangle = _triangle(links, rotating_unit(s, c, 0.5), geometry.branch)
    crank = rotating_unit(2.0 * s * c, (c - s) * (c + s), 1.0)
    a, b, d = fixed(0.0, 0.0), scaled(links.crank, crank), fixed(links.ground, 0.0)
    bars = (
        Bar(a, crank),
        Bar(b, scaled(1.0 / links.coupler, triangle.coupler)),
        Bar(d, scaled(1.0 / links.rocker, triangle.rocker)),
    )
    joints = (a, b, added(b, triangle.coupler), d)
    pose = Pose(bars, joints, _rocker_angle(geometry, triangle, angle), triangle.roots.transmission)
    return Assembly(triangle.roots.status, triangle.roots.margin, ZERO, pose)


@kernel
def inverse(geometry: FourBarGeometry, output: Vec3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    s, c = sincos(0.5 * output[0])
    half = rotating_unit(c, s, 0.5)  # half of π minus the rocker's angle
    left, right = _triangle(geometry.mirrored, half, 1.0).rocker, _triangle(geometry.mirrored, half, -1.0).rocker
    cranks = (atan2(left.y.value, -left.x.value), atan2(right.y.value, -right.x.value))
    return nearest_root(assemble, geometry, output[0], near[0], cranks)


KERNELS = Kernels(assemble, move, inverse)
