"""The pose that every planar linkage solves for, and the shared `move` kernel that converts it to frames."""

from typing import Any, NamedTuple

from rtkin.compiling import each, kernel

from ..algebra import Vec3, rotation_z
from ..contract import Frame, Movement
from .jets import Jet, JetVector, direction_angle, linear, product, reciprocal, squared_length, times


class Bar(NamedTuple):
    origin: JetVector
    direction: JetVector
    """The link's x axis."""


class Pose(NamedTuple):
    bars: Any
    """A `Bar` for each link."""
    joints: Any
    """A `JetVector` for each hinge."""
    output: Jet
    transmission: float
    """The transmission angle, from 0 to π/2."""


@kernel
def apex(span: JetVector, along: Jet, height: Jet) -> JetVector:
    """From the start of a triangle's base to its apex, which is at (along, height) / (2 |span|) in the base's axes."""
    factor = linear(0.0, 0.5, reciprocal(squared_length(span)))
    return product(span, JetVector(times(along, factor), times(height, factor)))


@kernel
def in_time(a: Jet, speed: float, acceleration: float) -> Jet:
    """Convert derivatives by the crank angle to derivatives by time."""
    return Jet(a.value, a.first * speed, a.second * speed * speed + a.first * acceleration)


@kernel
def _frame(rates: tuple[float, float], unused: Bar, bar: Bar) -> Frame:
    x, y = in_time(bar.origin.x, *rates), in_time(bar.origin.y, *rates)
    angle = in_time(direction_angle(bar.direction), *rates)
    return Frame(
        rotation_z(bar.direction.y.value, bar.direction.x.value),
        (x.value, y.value, 0.0),
        (0.0, 0.0, angle.first),
        (x.first, y.first, 0.0),
        (0.0, 0.0, angle.second),
        (x.second, y.second, 0.0),
    )


@kernel
def move(geometry: Any, pose: Pose, qd: Vec3, qdd: Vec3) -> Movement:
    output = in_time(pose.output, qd[0], qdd[0])
    frames = each(_frame, (qd[0], qdd[0]), pose.bars, pose.bars)
    return Movement(frames, (output.value, 0.0, 0.0), (output.first, 0.0, 0.0), (output.second, 0.0, 0.0))
