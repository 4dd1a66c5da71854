"""The base's attitude at any instant, from samples that are noisy, late and unevenly spaced.

About an axis that has a gyro, the rate is smoothed and differentiated at the full bandwidth. The attitude is its
integral, corrected slowly toward the measured attitude, which also gives the gyro's bias. About the other axes,
attitude, rate and acceleration all come from the measured attitude. The gains are those of critically damped g-h
and g-h-k filters, calculated for each interval.

A step in the attitude that no motion explains is held back for one sample. If the next sample shows the same step,
the sensor has been reset, and the estimate moves by the step without any change of rate. If it does not, the step
was a glitch or the start of a fast turn.
"""

import math
from typing import NamedTuple

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import ZERO, Mat3, Vec3, add, dot, matmul, norm, scale, sub, transpose

from .rotations import turned

NO_GYRO, VERTICAL_GYRO, FULL_GYRO = 0, 1, 3
"""The number of axes about which a reading has a measured rate."""

_CORRECTION_SHARE = 1.0 / 16.0
"""Of the bandwidth, for the correction of the gyro's integral: slow enough to smooth the attitude's noise."""
_GLITCH = 0.1
"""A sample that is this many radians from the prediction is no motion. If such samples go on, the filter restarts."""
_FASTEST = 10.0
"""In rad/s. Without a full gyro, the prediction may also be wrong by this rate."""
_COAST_TIME = 0.05
"""The time constant with which a base whose attitude is stale is assumed to come to rest."""
_SMALLEST_RESET = math.radians(0.2)
"""A smaller step goes through the filter, and moves the instrument by less than 0.3°."""
_TIME_JITTER = 0.005
"""Seconds by which a timestamp may be wrong. In a turn, such an error looks like a step."""
_HARDEST = 40.0
"""In rad/s², about the most that a vehicle has. Without a gyro, a step is a reset only if it would need more."""
_NOISE_FACTOR, _NOISE_SAMPLES, _FIRST_SAMPLES = 5.0, 30, 5
"""A reset is this many times the RMS of the last samples' steps. Until there are a few, none is recognised."""
_SAME_STEP = 0.4
"""The share by which two samples may disagree on a reset. A turn at least doubles the step, which gives 1."""


class Reading(NamedTuple):
    time: float
    rotation: Mat3
    """The base's axes in the world."""
    rate: Vec3
    """In the base's axes."""
    gyro: int
    """`NO_GYRO`, `VERTICAL_GYRO` or `FULL_GYRO`: how much of the rate has been measured."""


class Attitude(NamedTuple):
    rotation: Mat3
    rate: Vec3
    acceleration: Vec3


class AttitudeFilter(Struct):
    pole: float
    timeout: float
    estimate: Attitude
    last: Reading
    """The last one that was used. The estimate is for its time."""
    received_at: float
    """The time of that reading, or of one that is held back. Minus infinity before the first."""
    count: int
    """Of the samples since the start, which are averaged until there are enough to filter."""
    bias: Vec3
    residual: Vec3
    """The part of the last error that was not corrected."""
    mean_square_step: float
    has_step: int
    step: Mat3
    """The rotation in the world by which the sample that is held back differed from the prediction."""


@kernel
def swept(attitude: Attitude, t: float) -> Vec3:
    """The rotation vector of the motion over a time."""
    return add(scale(t, attitude.rate), scale(0.5 * t * t, attitude.acceleration))


@routine
def _innovation(predicted: Mat3, measured: Mat3) -> Vec3:
    """The small rotation from one to the other, in their own axes. Beyond 60° it only shows that it is large."""
    r = matmul(transpose(predicted), measured)
    if not r[0][0] + r[1][1] + r[2][2] > 2.0:
        return 2.0, 2.0, 2.0
    return scale(0.5, (r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]))


@routine
def _by_axis(gyro: int, vertical: Vec3, measured: Vec3, otherwise: Vec3) -> Vec3:
    """One vector about the axes that have a gyro, and another about the rest."""
    if gyro == VERTICAL_GYRO:
        return add(otherwise, scale(dot(sub(measured, otherwise), vertical), vertical))
    return measured if gyro == FULL_GYRO else otherwise


@kernel
def _is_step(state: AttitudeFilter, reading: Reading, gyro: int, change: Vec3, dt: float) -> bool:
    """Whether the error has changed by more than noise, timing and an unseen motion between samples explain."""
    least = max(_SMALLEST_RESET, _NOISE_FACTOR * math.sqrt(state.mean_square_step))
    least += _TIME_JITTER * norm(state.estimate.rate)
    measured = _by_axis(gyro, reading.rotation[2], change, ZERO)
    return state.count >= _FIRST_SAMPLES and (
        norm(measured) > least + dt * norm(sub(reading.rate, state.last.rate))
        or norm(sub(change, measured)) > least + 0.25 * _HARDEST * dt * dt
    )


@kernel
def _update(state: AttitudeFilter, reading: Reading, gyro: int, error: Vec3, dt: float) -> None:
    before, vertical, change = state.estimate, reading.rotation[2], sub(error, state.residual)
    state.count += 1
    state.mean_square_step += (dot(change, change) - state.mean_square_step) / min(state.count - 1, _NOISE_SAMPLES)
    m, slow = 1.0 - math.exp(-state.pole * dt), 1.0 - math.exp(-_CORRECTION_SHARE * state.pole * dt)
    rate = add(before.rate, scale(dt, before.acceleration))
    surprise = sub(sub(reading.rate, state.bias), rate)
    faster = _by_axis(gyro, vertical, scale(m * (2.0 - m), surprise), scale(1.5 * m * m * (2.0 - m) / dt, error))
    harder = _by_axis(gyro, vertical, scale(m * m / dt, surprise), scale(m * m * m / (dt * dt), error))
    state.bias = sub(state.bias, _by_axis(gyro, vertical, scale(slow * slow / dt, error), ZERO))
    most = 1.0 - 1.0 / state.count
    state.residual = _by_axis(
        gyro, vertical, scale(min((1.0 - slow) ** 2, most), error), scale(min((1.0 - m) ** 3, most), error)
    )
    # Turning back from the measurement keeps rounding errors from building up in the matrix.
    rotation = turned(reading.rotation, scale(-1.0, state.residual))
    state.estimate = Attitude(rotation, add(rate, faster), add(before.acceleration, harder))
    state.last, state.received_at, state.has_step = reading, reading.time, 0


@routine
def take_reading(state: AttitudeFilter, reading: Reading) -> bool:
    """Update the estimate. Returns True if the sensor has been reset; the estimate has then moved by `state.step`."""
    silence, dt, vertical = reading.time - state.received_at, reading.time - state.last.time, reading.rotation[2]
    if not silence > 1e-6:
        return False
    if silence > state.timeout:
        state.estimate = Attitude(
            reading.rotation, _by_axis(reading.gyro, vertical, sub(reading.rate, state.bias), ZERO), ZERO
        )
        state.last, state.received_at, state.count, state.residual, state.has_step = reading, reading.time, 1, ZERO, 0
        return False
    gyro = reading.gyro if reading.gyro == state.last.gyro else NO_GYRO
    by_gyro = scale(dt, sub(scale(0.5, add(state.last.rate, reading.rate)), state.bias))
    predicted = turned(state.estimate.rotation, _by_axis(gyro, vertical, by_gyro, swept(state.estimate, dt)))
    error = _innovation(predicted, reading.rotation)
    was_reset = False
    if state.has_step:
        after_reset = _innovation(matmul(state.step, predicted), reading.rotation)
        size = math.sqrt(max(3.0 - state.step[0][0] - state.step[1][1] - state.step[2][2], 0.0))  # the chord
        was_reset = norm(sub(after_reset, state.residual)) < min(_SAME_STEP * size, _GLITCH)
        error = after_reset if was_reset else error
    is_glitch = not norm(error) < (_GLITCH if gyro == FULL_GYRO else min(_GLITCH + _FASTEST * dt, 0.8))
    if is_glitch or (not state.has_step and _is_step(state, reading, gyro, sub(error, state.residual), dt)):
        state.received_at = state.received_at if state.has_step else reading.time
        state.has_step, state.step = 1, matmul(reading.rotation, transpose(turned(predicted, state.residual)))
        return False
    _update(state, reading, gyro, error, dt)
    return was_reset


@routine
def predict(state: AttitudeFilter, time: float) -> Attitude:
    """The estimate, extrapolated at a constant acceleration until the timeout, and then smoothly to rest."""
    estimate, age = state.estimate, min(time - state.last.time, 1e3)
    fresh = min(age, state.timeout + max(state.received_at - state.last.time, 0.0))
    turn, acceleration = swept(estimate, fresh), estimate.acceleration
    rate = add(estimate.rate, scale(fresh, acceleration))
    if age > fresh:
        s = (age - fresh) / _COAST_TIME
        fade, push = math.exp(-s), add(rate, scale(_COAST_TIME, acceleration))
        turn = add(turn, scale(_COAST_TIME, add(scale(1.0 - fade, rate), scale(1.0 - fade - s * fade, push))))
        rate = scale(fade, add(rate, scale(s, push)))
        acceleration = scale(1.0 / _COAST_TIME, sub(scale(fade, push), rate))
    return Attitude(turned(estimate.rotation, turn), rate, acceleration)
