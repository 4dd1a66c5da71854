"""The classes and compiled functions for writing your own mechanism. See docs/extending.md."""

from .compiling import kernel, select
from .mechanisms.algebra import (
    IDENTITY,
    ZERO,
    add,
    apply,
    cross,
    dot,
    matmul,
    rotation_x,
    rotation_y,
    rotation_z,
    scale,
    sub,
)
from .mechanisms.contract import (
    FIXED_ORIGIN,
    OK,
    SINGULAR,
    UNREACHABLE,
    Assembly,
    Kernels,
    Movement,
    Point,
    carried_point,
    frame,
)
from .mechanisms.mechanism import GRAVITY, Mechanism
from .mechanisms.results import Coordinate, Joint
from .mechanisms.trig import atan2, nearest_turn, sincos
from .mechanisms.vectors import ZERO6
from .units import Angle, Length, Position

__all__ = [
    "FIXED_ORIGIN", "GRAVITY", "IDENTITY", "OK", "SINGULAR", "UNREACHABLE", "ZERO", "ZERO6", "Angle", "Assembly",
    "Coordinate", "Joint", "Kernels", "Length", "Mechanism", "Movement", "Point", "Position", "add", "apply",
    "atan2", "carried_point", "cross", "dot", "frame", "kernel", "matmul", "nearest_turn", "rotation_x",
    "rotation_y", "rotation_z", "scale", "select", "sincos", "sub",
]  # fmt: skip
