"""Sine, cosine and arctangent as polynomials, because a call to libm prevents a loop from being vectorised.

The coefficients are Chebyshev fits. The absolute error stays under 5e-16 for angles up to 1e14, and under
1e-12 up to 1e15, where neighbouring doubles are 7° apart.
"""

import math

import numpy as np

from rtkin.compiling import fma, kernel, select

TAU = 2.0 * math.pi
_HALF_PI_REST = 6.123233995736766e-17  # π/2 minus its nearest double
_TAN_EIGHTH = math.sqrt(2.0) - 1.0

# fmt: off
_SIN = (1.5917988979397435e-10, -2.5051129896450185e-08, 2.7557316093198404e-06, -0.00019841269836740532,
        0.008333333333330936, -0.16666666666666666)
_COS = (-1.136789634714201e-11, 2.0875885001628906e-09, -2.7557315555381283e-07, 2.480158729366189e-05,
        -0.0013888888888880734, 0.04166666666666664)
_ATAN = (0.022734660289432315, -0.04482174587127949, 0.057359799104905136, -0.06649556219483789,
         0.0769104971487617, -0.09090852255728335, 0.11111109627206857, -0.1428571426595293,
         0.1999999999989756, -0.3333333333333324)
# fmt: on


@kernel
def _polynomial(coefficients: tuple[float, ...], z: float) -> float:
    """Horner's rule in z², with two terms in each step. This halves the length of the dependency chain."""
    total = coefficients[0] * z + coefficients[1]
    for i in range(2, len(coefficients), 2):
        total = total * (z * z) + (coefficients[i] * z + coefficients[i + 1])
    return total


@kernel
def sincos(angle: float) -> tuple[float, float]:
    """Return the sine and the cosine of `angle`, in rad. Unlike `math.sin`, it can be vectorised."""
    quarters = np.rint(angle * (2.0 / math.pi))
    r = fma(-quarters, _HALF_PI_REST, fma(-quarters, math.pi / 2.0, angle))
    z = r * r
    s, c = r + r * z * _polynomial(_SIN, z), 1.0 - 0.5 * z + z * z * _polynomial(_COS, z)
    quadrant = quarters - 4.0 * np.rint(0.25 * quarters)  # -2 to 2
    sine, cosine = select(abs(quadrant) == 1.0, quadrant, 0.0), 1.0 - abs(quadrant)  # of the whole quarters
    return cosine * s + sine * c, cosine * c - sine * s


@kernel
def atan2(y: float, x: float) -> float:
    """Return the angle of the point (x, y) in rad, in (-π, π]. It can be vectorised.

    For finite arguments it equals `math.atan2`, except that it ignores the sign of a zero.
    """
    steep = abs(y) > abs(x)
    small, large = select(steep, (abs(x), abs(y)), (abs(y), abs(x)))
    upper = small > _TAN_EIGHTH * large
    t = select(upper, small - large, small) / select(upper, small + large, select(large == 0.0, 1.0, large))
    angle = select(upper, math.pi / 4.0, 0.0) + (t + t * t * t * _polynomial(_ATAN, t * t))
    angle = select(steep, math.pi / 2.0 - angle, angle)
    angle = select(x < 0.0, math.pi - angle, angle)
    return select(y < 0.0, -angle, angle)


@kernel
def nearest_turn(angle: float, near: float) -> float:
    """Return `angle` plus the whole number of turns that brings it within π of `near`. Both are in rad."""
    return angle + TAU * np.rint((near - angle) * (1.0 / TAU))
