"""Corrections of one drive's reading and command: for cogging, encoder error, friction, backlash and wind-up.

They follow the reference and not the measurement, so they close no loop and leave the servo's margins as they are.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from firmware_bridge.compiled import Mode
from rtkin.compiling import Struct, kernel, routine
from rtkin.control.loop.layout import Loop
from rtkin.control.loop.transmission import joint_effort, joint_speed, shaft_position, shaft_rate, shaft_torque
from rtkin.motion.profile import AxisState, stop_extent
from rtkin.motion.torque import usable_effort
from rtkin.rig.compensation import OFFSET_SHARE, DriveCompensation
from rtkin.rig.drive_train import sense_of_motion
from rtkin.rig.drives import Drive
from rtkin.rig.imperfections import MAX_HARMONICS, Cogging, EncoderError

from .learning import Learner, learn, learnt_effort

_FADING_TIME = 0.3
"""In which the corrections come in after the drives are switched on."""
_LEAST_LOAD = 0.001
"""Of the torque limit. A smaller load is not trusted to tell which flank of the teeth it rests on."""
_TIME_CONSTANTS = 5.0
"""A critically damped step is 96% complete after so many."""
_INVERSIONS = 6
"""Each leaves at most a fifth of the error in the true angle."""


class Harmonic(NamedTuple):
    amplitude: float
    order: float
    phase: float


class Map(Struct):
    count: int
    terms: Annotated[list[Harmonic], MAX_HARMONICS]


class Corrections(Struct):
    cogging: Map
    encoder_error: Map
    extra_friction: float
    stribeck_speed: float
    load_friction: float
    half_backlash: float
    compliance: float
    take_up_rate: float
    max_offset: float
    max_effort: float
    inertia: float
    learner: Learner

    reading: float
    flank: float
    """1 or -1 for the side of the backlash that carries the load, and 0 until that is known."""
    offset: float
    """By which the motor leads the link."""
    offset_rate: float
    first_offset: float
    """As it was when the drives were switched on."""


def _fill_map(target: Map, terms: Sequence[Cogging | EncoderError]) -> None:
    target.count = len(terms)
    for k, term in enumerate(terms):
        target.terms[k] = Harmonic(term.amplitude, term.order, math.remainder(term.phase, math.tau))


def prepare_corrections(own: Corrections, wanted: DriveCompensation, drive: Drive, inertia: float) -> None:
    own.inertia = max(inertia, 1e-30)
    _fill_map(own.cogging, wanted.cogging)
    _fill_map(own.encoder_error, wanted.encoder_error)
    own.extra_friction = (wanted.breakaway_friction or drive.friction) - drive.friction
    own.stribeck_speed, own.load_friction = wanted.stribeck_speed or 1.0, wanted.load_friction
    own.half_backlash, own.compliance = wanted.backlash / 2, 1 / (wanted.stiffness or math.inf)
    own.take_up_rate, own.max_effort = _TIME_CONSTANTS / wanted.take_up_time, wanted.max_effort
    own.max_offset, own.reading = OFFSET_SHARE * drive.max_following_error, math.nan


def assume_offset(own: Corrections, load: float, torque_limit: float) -> None:
    """Take the motor to lead the link already, as it does under this load at rest."""
    own.flank = math.copysign(1.0, load) if abs(load) > _LEAST_LOAD * torque_limit else 0.0
    offset = own.flank * own.half_backlash + own.compliance * load
    own.offset = own.first_offset = min(max(offset, -own.max_offset), own.max_offset)


@routine
def _evaluate(harmonics: Map, angle: float, step: float) -> tuple[float, float, float]:
    """A map's value and two derivatives. `step` is the angle turned in a tick.

    A term fades out between 1 and 2 radians of its phase a tick, where the commands can no longer trace it.
    """
    value, slope, curvature = 0.0, 0.0, 0.0
    for k in range(harmonics.count):
        amplitude, order, phase = harmonics.terms[k]
        amplitude *= min(max(2.0 - order * abs(step), 0.0), 1.0)
        sine, cosine = math.sin(order * angle + phase), math.cos(order * angle + phase)
        value += amplitude * sine
        slope += amplitude * order * cosine
        curvature -= amplitude * order * order * sine
    return value, slope, curvature


@routine
def correct_reading(own: Corrections, loop: Loop, i: int) -> None:
    """The correction changes only with the reading, so the guards still see an encoder that has frozen."""
    drive = loop.drives[i]
    reading = loop.feedback[drive.sensor.channel].position
    if reading == own.reading or not math.isfinite(reading):
        return
    step, error = shaft_rate(drive.sensor, loop.reference.governor.now[i].velocity) * loop.period * 1e-9, 0.0
    for _ in range(_INVERSIONS):
        error = _evaluate(own.encoder_error, reading - error, step)[0]
    own.reading, drive.correction = reading, own.offset + joint_speed(drive.sensor, error)


@routine
def _step_offset(own: Corrections, loop: Loop, i: int, load: float, fade: float, dt: float) -> float:
    """Move the offset toward the backlash and wind-up under this load, within the limits. Returns its acceleration."""
    axis, limits = loop.reference.governor.now[i], loop.reference.governor.limits[i]
    if abs(load) > _LEAST_LOAD * loop.drives[i].thresholds.torque:
        own.flank = math.copysign(1.0, load)
    goal = min(max(own.flank * own.half_backlash + own.compliance * load, -own.max_offset), own.max_offset)
    goal = own.first_offset + fade * (goal - own.first_offset)
    # Near a limit the offset gives way early: it takes at most half of the room that a stop would leave.
    lowest, highest = stop_extent(axis, limits.bounds)
    gap = min(max(goal, min(limits.lowest - lowest, 0.0) / 2.0), max(limits.highest - highest, 0.0) / 2.0) - own.offset
    pole, fastest = own.take_up_rate, max(limits.bounds.speed, abs(axis.velocity))
    rate = (own.offset_rate + pole * pole * dt * gap) / (1.0 + pole * dt) ** 2  # backward Euler
    hardest = own.max_effort * loop.drives[i].thresholds.torque / own.inertia
    stoppable = math.sqrt(hardest * abs(gap))
    rate = min(max(rate, -stoppable), stoppable)
    rate = min(max(rate, own.offset_rate - hardest * dt), own.offset_rate + hardest * dt)
    rate = min(max(rate, -fastest - axis.velocity), fastest - axis.velocity)
    # An offset that is beyond a limit already, after a restart, is not cut off at once.
    low, high = min(limits.lowest - axis.position, 0.0), max(limits.highest - axis.position, 0.0)
    beyond = own.offset + min(-axis.velocity * dt, 0.0), own.offset + max(-axis.velocity * dt, 0.0)
    offset = min(max(own.offset + rate * dt, min(low, beyond[1])), max(high, beyond[0]))
    rate = (offset - own.offset) / dt
    acceleration = (rate - own.offset_rate) / dt
    own.offset, own.offset_rate = offset, rate
    return acceleration


@routine
def _correct_position(own: Corrections, loop: Loop, i: int) -> AxisState:
    """Command what the motor's encoder reads when the link is on the reference. Returns the true shaft's state."""
    drive, axis = loop.drives[i], loop.reference.governor.now[i]
    out = loop.commands[drive.motor.channel]
    if drive.sensor.channel != drive.motor.channel:  # the slip does this, from the corrected reading
        return AxisState(out.position, out.velocity, out.acceleration)
    angle = shaft_position(drive.motor, axis.position + own.offset)
    speed = shaft_rate(drive.motor, axis.velocity + own.offset_rate)
    shaft = AxisState(angle, speed, out.acceleration)
    error, slope, curvature = _evaluate(own.encoder_error, angle, out.velocity * loop.period * 1e-9)
    slip = own.offset + joint_speed(drive.motor, error)
    out.position += shaft_rate(drive.motor, slip - drive.slip)
    out.acceleration += slope * out.acceleration + curvature * speed * speed
    out.velocity, drive.slip = speed * (1.0 + slope), slip
    return shaft


@kernel
def _friction(own: Corrections, loop: Loop, i: int, load: float, speed: float) -> float:
    sliding = own.extra_friction * math.exp(-((speed / own.stribeck_speed) ** 2)) + own.load_friction * abs(load)
    return sense_of_motion(loop.drives[i].train, speed) * sliding


@routine
def correct_command(own: Corrections, loop: Loop, i: int, dt: float) -> float:
    """Change the drive's command for this tick, and return its whole feed-forward."""
    drive, axis, modelled = loop.drives[i], loop.reference.governor.now[i], loop.sample.feedforward[i]
    if loop.mode != Mode.POSITION:
        own.first_offset, own.offset_rate, own.learner.count = own.offset, 0.0, 0
        return modelled
    load = drive.load - drive.train.rotor_inertia * axis.acceleration
    load = load if math.isfinite(load) else 0.0
    fade = min((loop.now - loop.powered_since) * 1e-9 / _FADING_TIME, 1.0)
    offset_acceleration = _step_offset(own, loop, i, load, fade, dt)
    shaft = _correct_position(own, loop, i)
    if not loop.use_feedforward:
        return modelled

    speed, limit = axis.velocity + axis.acceleration * loop.lead, drive.thresholds.torque
    cogging = _evaluate(own.cogging, shaft.position + shaft.velocity * loop.lead, shaft.velocity * loop.period * 1e-9)
    extra = _friction(own, loop, i, load, speed) - joint_effort(drive.motor, cogging[0])
    extra += drive.train.rotor_inertia * offset_acceleration
    bound = own.max_effort * limit
    if own.learner.gain:
        learn(own.learner, loop, i, modelled + extra, bound, dt)
        extra += learnt_effort(own.learner, axis.position + speed * loop.lead, speed, dt)
    effort = modelled + fade * min(max(extra, -bound), bound)
    if not math.isfinite(effort):
        return modelled
    most = max(usable_effort(loop.reference.torque, i, effort, axis.velocity), abs(modelled))
    effort = min(max(effort, -most), most)  # the reserve stays with the servo
    out, shaft_limit = loop.commands[drive.motor.channel], abs(shaft_torque(drive.motor, limit))
    out.torque = min(max(out.torque + shaft_torque(drive.motor, effort - modelled), -shaft_limit), shaft_limit)
    return effort
