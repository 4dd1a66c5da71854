"""The chain's three kernels. Link 4 is the ground, except in the RCRS, where link 1 is."""

import math
from typing import NamedTuple

from rtkin.compiling import at, kernel, routine, scratch, select

from ..algebra import NAN, ZERO, Mat3, Vec3, Y, Z, add, apply, finite, matmul, norm, scale, sub, transpose
from ..algebra import rotation_x as about_x
from ..algebra import rotation_y as about_y
from ..contract import (
    FIXED_ORIGIN,
    NO_MEMORY,
    OK,
    SINGULAR,
    UNREACHABLE,
    Assembly,
    Frame,
    Kernels,
    Movement,
    Point,
    carried_point,
    frame,
)
from ..dynamics import Base, absolute
from ..trig import TAU, nearest_turn, sincos
from .chain import (
    REST,
    Layout,
    Variables,
    assigned,
    curvature,
    gap_change,
    inverse_jacobian,
    lay_out,
    moved,
    newton_step,
    picked,
    separation,
)
from .continuation import ChainData
from .pose_grid import locate
from .roots import Roots, find_roots
from .span import whole_turns


class Geometry(NamedTuple):
    linkage: int
    """The address of a `ChainData`."""
    inverted: int
    """Whether link 1 is the ground, with its axis along Y, so that link 4 is the crank."""
    phase: float
    """If link 1 is the ground, phi14 is this angle minus the crank's angle."""


class Pose(NamedTuple):
    variables: Variables
    layout: Layout
    inverse: Mat3
    carrier: Mat3
    """Link 4's orientation."""


@kernel
def _driven(geometry: Geometry, q: Vec3, phase: float) -> Vec3:
    """Convert drive coordinates to joint variables, or back. For velocities and accelerations, `phase` is 0."""
    return select(geometry.inverted != 0, (phase - q[0], 0.0, 0.0), q)


@routine
def assemble(geometry: Geometry, q: Vec3, memory: Vec3) -> Assembly:
    linkage = at(ChainData, geometry.linkage)
    status, v, memory = locate(linkage, _driven(geometry, q, geometry.phase), memory)
    layout = lay_out(linkage.chain, v)
    inverse, margin = inverse_jacobian(linkage.chain, layout, linkage.unknown)
    margin = select(status == OK, min(abs(margin), 1.0), select(status == SINGULAR, 0.0, math.nan))
    (s, c), (s4, c4) = sincos(q[0]), linkage.chain.twist4
    return Assembly(status, margin, memory, Pose(v, layout, inverse, matmul(about_y(s, c), about_x(-c4, s4))))


@kernel
def variable_rates(geometry: Geometry, pose: Pose, qd: Vec3, qdd: Vec3) -> tuple[Variables, Variables]:
    """The velocities and accelerations of all six variables that keep the loop closed."""
    linkage = at(ChainData, geometry.linkage)
    push = assigned(REST, linkage.drives, _driven(geometry, qd, 0.0))
    vd = moved(push, 1.0, newton_step(pose.inverse, linkage.unknown, gap_change(pose.layout, push)))
    push = assigned(REST, linkage.drives, _driven(geometry, qdd, 0.0))
    spreading = add(gap_change(pose.layout, push), curvature(linkage.chain, pose.layout, vd))
    return vd, moved(push, 1.0, newton_step(pose.inverse, linkage.unknown, spreading))


@kernel
def _on_fixed_axis(axes: Mat3, origin: Vec3, turn: tuple[float, float], slide: tuple[float, float]) -> Frame:
    """A link that turns and slides, at these velocities and accelerations, on an axis of link 4."""
    z = axes[2]
    moving = Point(origin, scale(slide[0], z), scale(slide[1], z))
    return frame(transpose(axes), moving, scale(turn[0], z), scale(turn[1], z))


@kernel
def _carried(r: Mat3, base: Base, link: Frame) -> Frame:
    """A link's frame in the base's axes, when link 4 itself turns."""
    origin = Point(apply(r, link.origin), apply(r, link.velocity), apply(r, link.acceleration))
    omega, alpha = apply(r, link.angular_velocity), apply(r, link.angular_acceleration)
    return absolute(frame(matmul(r, link.rotation), origin, omega, alpha), base)


@kernel
def move(geometry: Geometry, pose: Pose, qd: Vec3, qdd: Vec3) -> Movement:
    linkage, v, layout = at(ChainData, geometry.linkage), pose.variables, pose.layout
    vd, vdd = variable_rates(geometry, pose, qd, qdd)
    link1 = _on_fixed_axis(layout.axes1, scale(v.b14, layout.axes1[2]), (vd.phi14, vdd.phi14), (vd.b14, vdd.b14))
    link3 = _on_fixed_axis(layout.axes3, layout.origin3, (vd.phi34, vdd.phi34), (vd.b34, vdd.b34))
    axis = layout.axes2[2]
    gyration = scale(vd.phi34 * vd.phi23, (-axis[1], axis[0], 0.0))
    omega = add(scale(vd.phi34, Z), scale(vd.phi23, axis))
    alpha = add(add(scale(vdd.phi34, Z), scale(vdd.phi23, axis)), gyration)
    link2 = frame(transpose(layout.axes2), carried_point(link1, scale(linkage.chain.a1, layout.axes1[0])), omega, alpha)
    frames = (link1, link2, link3)
    if geometry.inverted:
        base = Base(ZERO, scale(qd[0], Y), scale(qdd[0], Y))
        link4 = frame(pose.carrier, FIXED_ORIGIN, base.angular_velocity, base.angular_acceleration)
        frames = (link4, _carried(pose.carrier, base, link3), _carried(pose.carrier, base, link2))
    return Movement(frames, picked(v, linkage.outputs), picked(vd, linkage.outputs), picked(vdd, linkage.outputs))


@kernel
def _near_turns(linkage: ChainData, q: Vec3, near: Vec3) -> Vec3:
    drives = linkage.drives
    return (
        select(drives[0] & 1 == 0, nearest_turn(q[0], near[0]), q[0]),
        select(drives[1] & 1 == 0, nearest_turn(q[1], near[1]), q[1]),
        select(drives[2] & 1 == 0, nearest_turn(q[2], near[2]), q[2]),
    )


@kernel
def _distance(linkage: ChainData, q: Vec3, near: Vec3) -> float:
    """The distance between two inputs. A slide by the chain's size counts as one radian."""
    d = assigned(REST, linkage.drives, sub(q, near))
    return math.hypot(norm((d.phi14, d.phi34, d.phi23)), norm((d.b14, d.b34, d.b23)) / linkage.chain.size)


@kernel
def _revolutions(linkage: ChainData) -> int:
    """How many whole turns of a single drive must be tried to find a root on the assembly."""
    width = min(linkage.limits.high - linkage.limits.low, linkage.axes[0].period)
    return select(linkage.freedoms == 1, math.ceil(width / TAU - 1e-9), 0)


@routine
def _on_assembly(linkage: ChainData, root: Variables, q: Vec3, memory: Vec3) -> bool:
    status, v, _ = locate(linkage, q, memory)
    return status == OK and separation(linkage.chain, v, root) < 1e-6


@routine
def inverse(geometry: Geometry, output: Vec3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    """Of all poses with this output, return the nearest one that is on the assembly."""
    linkage, found = at(ChainData, geometry.linkage), scratch(Roots)
    near = _driven(geometry, near, geometry.phase)
    find_roots(linkage.chain, linkage.unknown_in_inverse, assigned(linkage.home, linkage.outputs, output), found)
    if found.degenerate and found.count:
        return SINGULAR, NAN
    if linkage.freedoms == 1 and not finite(memory):
        memory = (whole_turns(linkage.limits, near[0], NO_MEMORY), 0.0, 0.0)
    revolutions = _revolutions(linkage)
    best, least = NAN, math.inf
    for i in range(found.count):
        nearest = _near_turns(linkage, picked(found.poses[i], linkage.drives), near)
        for attempt in range(2 * revolutions + 1):
            q = add(nearest, (TAU * ((attempt + 1) // 2) * (1 - 2 * (attempt & 1)), 0.0, 0.0))
            if _distance(linkage, q, near) < least and _on_assembly(linkage, found.poses[i], q, memory):
                best, least = q, _distance(linkage, q, near)
    return select(least < math.inf, OK, UNREACHABLE), _driven(geometry, best, geometry.phase)


CHAIN = Kernels(assemble, move, inverse)
