"""The base's attitude at any instant, from samples that are noisy, late and unevenly spaced.

With a gyro, the rate is smoothed and differentiated at the full bandwidth, while the attitude is its integral,
drawn slowly toward the measured one; that also finds the gyro's bias. Without a gyro, all three come from the
attitude. The gains are those of critically damped g-h and g-h-k filters, worked out for each interval.
"""

import math
from typing import NamedTuple

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import ZERO, Mat3, Vec3, add, finite, matmul, scale, sub, transpose

from .rotations import turned

_SLOW_SHARE = 1.0 / 16.0
_GLITCH = 0.1
"""A sample that is this many radians from the prediction is dropped. If they go on so, the filter starts afresh."""
_FASTEST = 10.0
"""In rad/s: without a gyro, the prediction may also be out by this rate."""
_COAST = 0.05
"""The time constant with which a base that is no longer heard from is taken to come to rest."""


class Reading(NamedTuple):
    time: float
    rotation: Mat3
    """The base's axes in the world."""
    rate: Vec3
    """In the base's axes, or NaN."""


class Attitude(NamedTuple):
    rotation: Mat3
    rate: Vec3
    acceleration: Vec3


class AttitudeFilter(Struct):
    pole: float
    timeout: float
    time: float
    """Of the last sample that was taken; minus infinity before the first."""
    count: int
    """Of the samples since it started, which are averaged until there are enough to filter."""
    estimate: Attitude
    gyro: Vec3
    bias: Vec3


@kernel
def _swept(estimate: Attitude, t: float) -> Vec3:
    return add(scale(t, estimate.rate), scale(0.5 * t * t, estimate.acceleration))


@kernel
def _innovation(predicted: Mat3, measured: Mat3) -> tuple[Vec3, float]:
    """The small turn from one to the other, and the cosine of its angle."""
    r = matmul(transpose(predicted), measured)
    turn = scale(0.5, (r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]))
    return turn, 0.5 * (r[0][0] + r[1][1] + r[2][2] - 1.0)


@routine
def take_reading(state: AttitudeFilter, reading: Reading) -> None:
    dt, before = reading.time - state.time, state.estimate
    if not dt > 1e-6:
        return
    if dt > state.timeout:
        state.estimate = Attitude(
            reading.rotation, sub(reading.rate, state.bias) if finite(reading.rate) else ZERO, ZERO
        )
        state.time, state.gyro, state.count = reading.time, reading.rate, 1
        return
    gyro = sub(scale(0.5, add(state.gyro, reading.rate)), state.bias)
    predicted = turned(before.rotation, scale(dt, gyro) if finite(gyro) else _swept(before, dt))
    error, cosine = _innovation(predicted, reading.rotation)
    if not cosine > math.cos(_GLITCH if finite(gyro) else min(_GLITCH + _FASTEST * dt, 1.0)):
        return
    rate, m = add(before.rate, scale(dt, before.acceleration)), 1.0 - math.exp(-state.pole * dt)
    if finite(gyro):
        surprise, slow = sub(sub(reading.rate, state.bias), rate), 1.0 - math.exp(-_SLOW_SHARE * state.pole * dt)
        gain, faster, harder = slow * (2.0 - slow), scale(m * (2.0 - m), surprise), scale(m * m / dt, surprise)
        state.bias = sub(state.bias, scale(slow * slow / dt, error))
    else:
        gain = m * (3.0 - m * (3.0 - m))
        faster, harder = scale(1.5 * m * m * (2.0 - m) / dt, error), scale(m * m * m / (dt * dt), error)
    # Turning back from the measurement keeps rounding from building up in the matrix.
    state.count += 1
    rotation = turned(reading.rotation, scale(max(gain, 1.0 / state.count) - 1.0, error))
    state.estimate = Attitude(rotation, add(rate, faster), add(before.acceleration, harder))
    state.time, state.gyro = reading.time, reading.rate


@routine
def predict(state: AttitudeFilter, time: float) -> Attitude:
    """Carried on at a constant acceleration until the timeout, and then smoothly to rest."""
    estimate, age = state.estimate, min(time - state.time, 1e3)
    acceleration, fresh = estimate.acceleration, min(age, state.timeout)
    swept, rate = _swept(estimate, fresh), add(estimate.rate, scale(fresh, acceleration))
    if age > fresh:
        s = (age - fresh) / _COAST
        fade, push = math.exp(-s), add(rate, scale(_COAST, acceleration))
        swept = add(swept, scale(_COAST, add(scale(1.0 - fade, rate), scale(1.0 - fade - s * fade, push))))
        rate = scale(fade, add(rate, scale(s, push)))
        acceleration = scale(1.0 / _COAST, sub(scale(fade, push), rate))
    return Attitude(turned(estimate.rotation, swept), rate, acceleration)
