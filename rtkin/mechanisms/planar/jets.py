"""Automatic differentiation: numbers and plane vectors with their first two derivatives by the crank angle.

A position that is computed with these also gives its velocity and acceleration ratios. The compiler removes derivatives
that are not used.
"""

import math
from typing import NamedTuple

from rtkin.compiling import kernel

from ..trig import atan2


class Jet(NamedTuple):
    value: float
    first: float
    second: float


class JetVector(NamedTuple):
    """A point or a vector, which multiplies as the complex number x + iy."""

    x: Jet
    y: Jet


@kernel
def constant(value: float) -> Jet:
    return Jet(value, 0.0, 0.0)


@kernel
def plus(a: Jet, b: Jet) -> Jet:
    return Jet(a.value + b.value, a.first + b.first, a.second + b.second)


@kernel
def minus(a: Jet, b: Jet) -> Jet:
    return Jet(a.value - b.value, a.first - b.first, a.second - b.second)


@kernel
def times(a: Jet, b: Jet) -> Jet:
    return Jet(
        a.value * b.value,
        a.first * b.value + a.value * b.first,
        a.second * b.value + 2.0 * a.first * b.first + a.value * b.second,
    )


@kernel
def linear(offset: float, gain: float, a: Jet) -> Jet:
    """offset + gain a"""
    return Jet(offset + gain * a.value, gain * a.first, gain * a.second)


@kernel
def reciprocal(a: Jet) -> Jet:
    value = 1.0 / a.value
    growth = a.first * value
    return Jet(value, -growth * value, (2.0 * growth * growth - a.second * value) * value)


@kernel
def root(a: Jet) -> Jet:
    value = math.sqrt(a.value)
    inverse = 1.0 / value
    first = 0.5 * a.first * inverse
    return Jet(value, first, (0.5 * a.second - first * first) * inverse)


@kernel
def fixed(x: float, y: float) -> JetVector:
    return JetVector(constant(x), constant(y))


@kernel
def rotating_unit(sine: float, cosine: float, rate: float) -> JetVector:
    """A unit vector that turns `rate` times as fast as the crank."""
    return JetVector(Jet(cosine, -rate * sine, -rate * rate * cosine), Jet(sine, rate * cosine, -rate * rate * sine))


@kernel
def added(a: JetVector, b: JetVector) -> JetVector:
    return JetVector(plus(a.x, b.x), plus(a.y, b.y))


@kernel
def between(start: JetVector, end: JetVector) -> JetVector:
    return JetVector(minus(end.x, start.x), minus(end.y, start.y))


@kernel
def scaled(gain: float, a: JetVector) -> JetVector:
    return JetVector(linear(0.0, gain, a.x), linear(0.0, gain, a.y))


@kernel
def product(a: JetVector, b: JetVector) -> JetVector:
    return JetVector(minus(times(a.x, b.x), times(a.y, b.y)), plus(times(a.x, b.y), times(a.y, b.x)))


@kernel
def squared_length(a: JetVector) -> Jet:
    return plus(times(a.x, a.x), times(a.y, a.y))


@kernel
def direction_angle(unit: JetVector) -> Jet:
    """The angle of a unit vector, in (-π, π]."""
    x, y = unit
    return Jet(atan2(y.value, x.value), x.value * y.first - y.value * x.first, x.value * y.second - y.value * x.second)
