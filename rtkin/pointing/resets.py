"""The base's motion as an aim sees it. A reset of the attitude sensor is blended in, so that nothing kicks."""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import IDENTITY, Mat3, Vec3, matmul, norm, scale, sub, transpose_multiply
from rtkin.motion.chase import follow
from rtkin.motion.profile import AxisState

from .attitude import Attitude
from .rotations import rotation_between, rotation_by, turned, turned_about_fixed

_POLE = 2.0
"""In rad/s. A correction takes about three seconds, and one of 5° peaks at under 3°/s."""
_FASTEST = math.radians(20)
"""A large correction takes longer, so that it stays under this speed."""
_PEAK = 0.271
"""The peak speed of a triple pole's step response, for a unit pole and step."""
_DONE = 1e-8


class Correction(Struct):
    """The rotation vector in the world that an aim has yet to take up, of the sensor's resets."""

    active: int
    pole: float
    remaining: Annotated[list[AxisState], 3]


@kernel
def _remaining(correction: Correction) -> Vec3:
    return correction.remaining[0].position, correction.remaining[1].position, correction.remaining[2].position


@kernel
def heading_change(reset: Mat3) -> float:
    """The part of a rotation that is about the vertical."""
    return math.atan2(reset[1][0] - reset[0][1], reset[0][0] + reset[1][1])


@routine
def clear_correction(correction: Correction) -> None:
    correction.active = 0
    for i in range(3):
        correction.remaining[i] = AxisState(0.0, 0.0, 0.0)


@kernel
def add_reset(correction: Correction, reset: Mat3, absorbed_yaw: float) -> None:
    """Add a reset, less the yaw by which the aim itself has been turned."""
    whole = turned(matmul(reset, rotation_by(_remaining(correction))), (0.0, 0.0, -absorbed_yaw))
    remaining = rotation_between(IDENTITY, whole)
    for i in range(3):
        _, rate, acceleration = correction.remaining[i]
        correction.remaining[i] = AxisState(remaining[i], rate, acceleration)
    correction.active, correction.pole = 1, min(_POLE, _FASTEST / (_PEAK * norm(remaining) + 1e-9))


@kernel
def blended(correction: Correction, base: Attitude, dt: float) -> Attitude:
    """Step the correction, and return the attitude without the part of it that remains."""
    if not correction.active:
        return base
    remaining = correction.remaining
    for i in range(3):
        remaining[i] = follow(remaining[i], AxisState(0.0, 0.0, 0.0), correction.pole, dt)
    (x, vx, ax), (y, vy, ay), (z, vz, az) = remaining[0], remaining[1], remaining[2]
    if norm((x, y, z)) + norm((vx, vy, vz)) < _DONE:
        clear_correction(correction)
    rotation = turned_about_fixed(base.rotation, scale(-1.0, (x, y, z)))
    rate = sub(base.rate, transpose_multiply(rotation, (vx, vy, vz)))
    return Attitude(rotation, rate, sub(base.acceleration, transpose_multiply(rotation, (ax, ay, az))))
