"""Closed-form kinematics of the RSSR: two arms on fixed axes, and a rod with a ball at each end."""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, select

from ..algebra import NAN, ZERO, Mat3, Vec3, add, apply, cross, dot, norm, scale, sub, transpose, transpose_multiply
from ..contract import OK, SINGULAR, UNREACHABLE, Assembly, Frame, Kernels, Movement, Point, carried_point, frame
from ..trig import TAU, atan2, nearest_turn, sincos
from .chain import LEAST_MARGIN
from .span import DriveRange, overshoot, whole_turns


class Arm(NamedTuple):
    pivot: Vec3
    axes: Mat3
    """In rows, at an angle of 0: towards the pin, across, and along the shaft."""
    radius: float
    height: float
    """The distance along the shaft from the pivot to the pin."""


class Geometry(NamedTuple):
    crank: Arm
    rocker: Arm
    rod: float
    closure: Mat3
    """M, such that (cos ψ, sin ψ, 1) M (cos q, sin q, 1)ᵀ = 0 for the rocker's angle ψ. It has no dimension."""
    sense: float
    """+1 or -1: which of the two roots is used."""
    limits: DriveRange
    winding: float
    bearing: float
    """The mean of the two roots stays within half a turn of winding × q + bearing."""
    upright: Vec3
    """The coupler's y stays perpendicular to this direction. This defines the rotation about its own axis."""


class Pose(NamedTuple):
    crank: Mat3
    rocker: Mat3
    angle: float


@kernel
def _turned(arm: Arm, s: float, c: float) -> Mat3:
    return transpose_multiply(arm.axes, (c, s, 0.0)), transpose_multiply(arm.axes, (-s, c, 0.0)), arm.axes[2]


@kernel
def _reach(arm: Arm, axes: Mat3) -> Vec3:
    return transpose_multiply(axes, (arm.radius, 0.0, arm.height))


@kernel
def assemble(geometry: Geometry, q: Vec3, memory: Vec3) -> Assembly:
    s, c = sincos(q[0])
    a, b, k = apply(geometry.closure, (c, s, 1.0))
    root = geometry.sense * math.sqrt(max(a * a + b * b - k * k, 0.0))
    shift = whole_turns(geometry.limits, q[0], memory)
    angle = nearest_turn(atan2(b, a), geometry.winding * (q[0] - shift) + geometry.bearing) + atan2(root, -k)
    sine, cosine = sincos(angle)
    inside = overshoot(geometry.limits, q[0] - shift) <= 1e-9
    status = select(inside, select(abs(root) > LEAST_MARGIN, OK, SINGULAR), UNREACHABLE)
    pose = Pose(_turned(geometry.crank, s, c), _turned(geometry.rocker, sine, cosine), angle)
    return Assembly(status, select(inside, abs(root), math.nan), (shift, 0.0, 0.0), pose)


@kernel
def _swinging(arm: Arm, axes: Mat3, speed: float, acceleration: float) -> Frame:
    return frame(transpose(axes), Point(arm.pivot, ZERO, ZERO), scale(speed, axes[2]), scale(acceleration, axes[2]))


@kernel
def _rod(geometry: Geometry, start: Point, end: Point) -> Frame:
    """The rod moves as on a universal joint, whose fixed axis is `upright` and whose other axis is the rod's y."""
    k, up = 1.0 / geometry.rod, geometry.upright
    x = scale(k, sub(end.position, start.position))
    xd, xdd = scale(k, sub(end.velocity, start.velocity)), scale(k, sub(end.acceleration, start.acceleration))
    lean = 1.0 / norm(cross(up, x))
    y = scale(lean, cross(up, x))
    z = cross(x, y)
    omega = sub(scale(lean * dot(xd, y), up), scale(dot(xd, z), y))
    gyration = cross(scale(lean * dot(xd, y), up), omega)
    rest = sub(xdd, add(cross(gyration, x), cross(omega, xd)))
    alpha = add(gyration, sub(scale(lean * dot(rest, y), up), scale(dot(rest, z), y)))
    return frame(transpose((x, y, z)), start, omega, alpha)


@kernel
def move(geometry: Geometry, pose: Pose, qd: Vec3, qdd: Vec3) -> Movement:
    crank = _swinging(geometry.crank, pose.crank, qd[0], qdd[0])
    start = carried_point(crank, _reach(geometry.crank, pose.crank))
    reach, radius = _reach(geometry.rocker, pose.rocker), geometry.rocker.radius
    rod, tangent = sub(add(geometry.rocker.pivot, reach), start.position), scale(radius, pose.rocker[1])
    k = 1.0 / dot(rod, tangent)
    speed = k * dot(rod, start.velocity)
    relative = sub(scale(speed, tangent), start.velocity)
    pull = add(start.acceleration, scale(radius * speed * speed, pose.rocker[0]))
    acceleration = k * (dot(rod, pull) - dot(relative, relative))
    rocker = _swinging(geometry.rocker, pose.rocker, speed, acceleration)
    frames = (crank, _rod(geometry, start, carried_point(rocker, reach)), rocker)
    return Movement(frames, (pose.angle, 0.0, 0.0), (speed, 0.0, 0.0), (acceleration, 0.0, 0.0))


@kernel
def _usable(geometry: Geometry, q: float, wanted: Vec3, near: float, shift: float) -> float:
    """q at the turn nearest to `near` within the range, or infinity if it is out of range or on the other root."""
    s, c = sincos(q)
    a, b, _ = apply(geometry.closure, (c, s, 1.0))
    q = nearest_turn(q, near)
    q += select(q - shift < geometry.limits.low, TAU, select(q - shift > geometry.limits.high, -TAU, 0.0))
    kept = geometry.sense * (a * wanted[1] - b * wanted[0]) > LEAST_MARGIN
    return select(kept & (overshoot(geometry.limits, q - shift) <= 0.0), q, math.inf)


@kernel
def inverse(geometry: Geometry, output: Vec3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    s, c = sincos(output[0])
    a, b, k = transpose_multiply(geometry.closure, (c, s, 1.0))
    square, shift = a * a + b * b - k * k, whole_turns(geometry.limits, near[0], memory)
    middle, half = atan2(b, a), atan2(math.sqrt(max(square, 0.0)), -k)
    first = _usable(geometry, middle + half, (c, s, 1.0), near[0], shift)
    second = _usable(geometry, middle - half, (c, s, 1.0), near[0], shift)
    q = select(abs(first - near[0]) <= abs(second - near[0]), first, second)
    found = select((square > -1e-13 * k * k) & (q < math.inf), OK, UNREACHABLE)
    status = select(norm((a, b, k)) < 1e-12, SINGULAR, found)
    return status, select(status == OK, (q, 0.0, 0.0), NAN)


RSSR_KERNELS = Kernels(assemble, move, inverse)
