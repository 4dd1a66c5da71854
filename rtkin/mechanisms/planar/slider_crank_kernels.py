"""Closed-form kinematics of the slider-crank: crank AB about the origin, and rod BC with C on the line y = offset."""

import math
from typing import NamedTuple

from rtkin.compiling import kernel, select

from ..algebra import ZERO, Vec3
from ..contract import Assembly, Kernels
from ..trig import atan2, sincos
from .closure import SAME_LENGTH, Closure, roots
from .cycle import Cycle, crank_angle, nearest_root
from .jets import JetVector, constant, fixed, linear, plus, rotating_unit, scaled, times
from .pose import Bar, Pose, move

_ROOT_HALF = math.sqrt(0.5)


class SliderGeometry(NamedTuple):
    crank: float
    rod: float
    offset: float
    branch: float
    closure: Closure
    cycle: Cycle


def closure(crank: float, rod: float, offset: float) -> Closure:
    longest = max(crank, rod, abs(offset))
    gaps = [gap if abs(gap) > SAME_LENGTH * longest else 0.0 for gap in (rod - crank - offset, rod - crank + offset)]
    return Closure(gaps[0], gaps[1], 2 * crank, 1e-14 * longest, axis=-math.pi / 2)


def geometry(crank: float, rod: float, offset: float, branch: int) -> SliderGeometry:
    loop = closure(crank, rod, offset)
    return SliderGeometry(crank, rod, offset, branch, loop, Cycle.of(loop, stroke=crank + rod))


@kernel
def assemble(geometry: SliderGeometry, q: Vec3, memory: Vec3) -> Assembly:
    s, c = sincos(0.5 * crank_angle(geometry.cycle, q[0]))
    found = roots(geometry.closure, rotating_unit(_ROOT_HALF * (c + s), _ROOT_HALF * (c - s), 0.5))
    crank = rotating_unit(2.0 * s * c, (c - s) * (c + s), 1.0)
    a, b = fixed(0.0, 0.0), scaled(geometry.crank, crank)
    rod = JetVector(linear(0.0, geometry.branch, times(found.sine, found.cosine)), linear(geometry.offset, -1.0, b.y))
    slider = JetVector(plus(b.x, rod.x), constant(geometry.offset))
    bars = (Bar(a, crank), Bar(b, scaled(1.0 / geometry.rod, rod)), Bar(slider, fixed(1.0, 0.0)))
    return Assembly(found.status, found.margin, ZERO, Pose(bars, (a, b, slider), slider.x, found.transmission))


@kernel
def inverse(geometry: SliderGeometry, output: Vec3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    """Solve the triangle ABC. Its terms come from the closure's, so that they vanish exactly at a change point."""
    loop, reach = geometry.closure, geometry.crank + geometry.rod
    x = select(output[0] == 0.0, 1e-30 * reach, output[0])  # keeps a direction for AC when C is at A
    y, excess = 0.5 * (loop.at_half - loop.at_zero), 0.5 * (loop.at_half + loop.at_zero)
    height = math.sqrt(max(0.0, (reach * reach - x * x - y * y) * (x * x - loop.at_zero * loop.at_half)))
    bearing, corner = atan2(y, x), atan2(height, x * x + y * y - excess * reach)
    return nearest_root(assemble, geometry, output[0], near[0], (bearing + corner, bearing - corner))


KERNELS = Kernels(assemble, move, inverse)
