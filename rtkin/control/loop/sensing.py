"""The first part of a tick: feedback from the buses becomes the measured state."""

import math

from firmware_bridge.compiled import DriveFault, LinkStatus, Mode, link_receive
from rtkin.compiling import address_of, kernel, routine
from rtkin.mechanisms.contract import (
    NO_OUTPUT,
    OK,
    forward_kinematics,
)
from rtkin.mechanisms.vectors import (
    as_vec6,
)
from rtkin.motion.profile import AxisState, advance

from .layout import DriveState, Loop, ring_sample, seconds
from .transmission import Transmission, joint_effort, joint_position, joint_speed, take_reading

_SLIP_TIME = 0.05
_SPEED_TIME = 0.004
_LOOK_BACK = 64


@routine
def receive(loop: Loop, now: int) -> int:
    """Decode what has arrived. Returns a drive whose port has gone, or -1."""
    lost = -1
    for b in range(loop.bus_count):
        bus = loop.buses[b]
        if link_receive(bus.link, now, address_of(loop.feedback[bus.first_channel])) == LinkStatus.GONE:
            lost = bus.first_drive
    return lost


@routine
def _read(loop: Loop, transmission: Transmission) -> bool:
    feedback = loop.feedback[transmission.channel]
    fresh = feedback.samples != transmission.samples and math.isfinite(feedback.position)
    transmission.samples = feedback.samples
    transmission.silent_ticks += 1
    if fresh:
        take_reading(transmission, feedback.position)
        age = (loop.now - feedback.sampled_at) // loop.period
        transmission.silent_ticks = min(max(age - loop.timeout_ticks // 2, 0), transmission.silent_ticks)
    return fresh


@routine
def _update_error(loop: Loop, i: int) -> None:
    """Compare a new position with the reference as it was at that instant."""
    drive = loop.drives[i]
    then, index = seconds(loop, drive.sampled_at), loop.published.value - 1
    for _ in range(min(_LOOK_BACK, index)):
        if ring_sample(loop, index).time <= then:
            break
        index -= 1
    past = ring_sample(loop, index)
    if drive.sampled_at >= loop.servo_since and abs(then - past.time) <= loop.fresh_time:
        reference = AxisState(past.q_ref[i], past.qd_ref[i], past.qdd_ref[i])
        drive.error = advance(reference, 0.0, then - past.time).position - drive.q


@routine
def measure(loop: Loop) -> None:
    for i in range(loop.model.drives):
        drive = loop.drives[i]
        _read(loop, drive.motor)
        drive.fresh = _read(loop, drive.sensor)
        if not drive.fresh:
            continue
        feedback, q = loop.feedback[drive.sensor.channel], joint_position(drive.sensor) - drive.correction
        drive.step, drive.step_time = q - drive.q, max(feedback.sampled_at - drive.sampled_at, loop.period) * 1e-9
        drive.q, drive.sampled_at = q, feedback.sampled_at
        if feedback.fault != DriveFault.RESET:
            drive.q_before_reset = q
        if math.isfinite(feedback.velocity):
            drive.qd = joint_speed(drive.sensor, feedback.velocity)
        else:
            drive.qd += (drive.step - drive.qd * drive.step_time) / (drive.step_time + _SPEED_TIME)
        if drive.sensor.channel != drive.motor.channel:
            _update_slip(loop, drive)
        if loop.mode >= Mode.POSITION:
            _update_error(loop, i)


@kernel
def _update_slip(loop: Loop, drive: DriveState) -> None:
    """Commands are offset by the slip, so following it slowly closes an outer loop on the joint's encoder."""
    apart = (loop.feedback[drive.motor.channel].sampled_at - drive.sampled_at) * 1e-9
    if abs(apart) <= loop.fresh_time:
        slip = joint_position(drive.motor) - (drive.q + drive.qd * apart)
        share = drive.step_time / (drive.step_time + _SLIP_TIME) if loop.mode == Mode.POSITION else 1.0
        drive.slip += share * (slip - drive.slip)


@routine
def carried_position(loop: Loop, i: int) -> float:
    """The measurement brought forward to this tick with the measured speed, unless it is too old for that."""
    drive, age = loop.drives[i], _age(loop, i)
    return drive.q + drive.qd * age if age <= loop.fresh_time else drive.q


@kernel
def _position(loop: Loop, i: int) -> float:
    drive = loop.drives[i]
    if loop.mode == Mode.POSITION and drive.sampled_at >= max(loop.servo_since, loop.now - int(loop.fresh_time * 1e9)):
        return loop.reference.governor.now[i].position - drive.error  # the same, without the speed's noise
    return drive.q + drive.qd * min(_age(loop, i), loop.fresh_time)  # in a silence it stops, and does not jump back


@kernel
def _torque(loop: Loop, i: int) -> float:
    motor = loop.drives[i].motor
    return joint_effort(motor, loop.feedback[motor.channel].torque)


@kernel
def _temperature(loop: Loop, i: int) -> float:
    return loop.feedback[loop.drives[i].motor.channel].temperature


@kernel
def _age(loop: Loop, i: int) -> float:
    return (loop.now - loop.drives[i].sampled_at) * 1e-9


@routine
def fill_measured_state(loop: Loop) -> None:
    """Put the measured state into this tick's sample."""
    sample = loop.sample
    sample.powered = 1
    for i in range(loop.model.drives):
        drive = loop.drives[i]
        sample.q[i], sample.qd[i] = _position(loop, i), drive.qd
        sample.error[i] = math.nan if drive.assumed else drive.error
        sample.q_sampled[i], sample.age[i] = drive.q, _age(loop, i)
        sample.torque[i], sample.temperature[i] = _torque(loop, i), _temperature(loop, i)
        sample.powered &= loop.feedback[drive.motor.channel].enabled != 0
    found = forward_kinematics(loop.model, as_vec6(sample.q), loop.memory)
    sample.margin, sample.output = found.margin, found.output if found.status == OK else NO_OUTPUT
