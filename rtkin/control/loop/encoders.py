"""Guards against an encoder that jumps, freezes or counts backwards. Only the drive in doubt is released.

The test for a frozen or reversed reading is the device library's (fb_encoder_check.h), run here in joint units for
every drive. A native board also runs it itself, and sooner.
"""

import math

from firmware_bridge.compiled import DriveFault, EncoderVerdict, Mode, NativeFault, encoder_check_step, load_acquire
from rtkin.compiling import address_of, kernel, routine
from rtkin.control.faults import FaultCode

from .layout import Loop, seconds
from .state_machine import another_is_off, release, trip
from .transmission import joint_effort, joint_position, joint_speed, shaft_position, shaft_rate, shaft_torque

_CONFIRMING_SAMPLES = 3
"""Readings that must agree. One or two may be repeats that a slow bus has delivered together."""
_LEAST_PUSH = 0.01
"""Of the torque limit. Under torque control, a smaller change may be noise, or be taken up by friction."""
_CONTACT_PULSE, _CONTACT_COUNTS = 0.06, 32.0
"""A joint that needed a pulse this strong to move is at an obstacle, which may give way by this many counts."""
_PULL = 0.1
"""Of the torque limit. The torque at the first touch is uncertain by about this much, since the joint was moving."""
_FALLING_TIME = 0.05
"""Seconds. Encoders that fail together, as on one cable, stop within this time. No joint falls far in it."""
_MOVING_COUNTS = 4.0
"""In one tick. A free joint cannot come from this speed to a dead stop between two readings."""
_JUMP_SPEEDS, _JUMP_COUNTS = 2.0, 8.0
"""A step is a jump if it takes this many times the overspeed threshold, plus this many counts of noise."""
_RETURN_TOLERANCE = 0.1
"""Of a jump: how exactly a second one must undo it. The joint may be moving meanwhile."""
_MATCHING_SPEED, _TURNING_TORQUES = 0.3, 2.5
"""A speed matches the reference's within this share. No load turns a joint round with this many torque limits."""
_LEAST_TURNING_COUNTS = 2.0
"""Between two readings. At a lower speed, the direction of one step says little."""
_COUPLING_TIME, _RETEST_TIME = 50_000_000, 300_000_000
"""Nanoseconds: for which one drive's runaway shakes the others, and within which a reversed drive runs away again."""


@routine
def release_for_encoder(loop: Loop, code: int, i: int, value: float) -> None:
    """Switch one drive off, since a servo or a brake that acts on a bad reading can drive the machine."""
    release(loop, i)
    if not loop.trip.code:
        trip(loop, code, i, value)


@routine
def _release_or_brake(loop: Loop, code: int, i: int, value: float) -> None:
    """A falling joint can lock or knock another, whose encoder has worked since. That drive brakes and stays on.

    Damping is safe on a reading that is frozen or has jumped.
    """
    if loop.trip.code and loop.drives[i].encoder.moved_at > loop.trip.time + _FALLING_TIME and another_is_off(loop, i):
        loop.drives[i].braking = 1
    else:
        release_for_encoder(loop, code, i, value)


@routine
def take_board_fault(loop: Loop, i: int) -> bool:
    """Whether a native board has switched this drive off because of its own encoder checks."""
    drive = loop.drives[i]
    motor = loop.feedback[drive.motor.channel]
    if not drive.encoder.is_native or motor.fault != DriveFault.ENCODER:
        return False
    if motor.enabled and loop.trip.code:
        drive.braking = 1  # the board has judged as `_release_or_brake` does
    elif motor.vendor_code == NativeFault.STALLED:
        release_for_encoder(loop, FaultCode.STALLED.value, i, 0.0)
    elif motor.vendor_code == NativeFault.ENCODER_JUMP:
        release_for_encoder(loop, FaultCode.FEEDBACK_IMPLAUSIBLE.value, i, drive.step)
    elif motor.vendor_code == NativeFault.RUNAWAY:
        release_for_encoder(loop, FaultCode.FOLLOWING_ERROR.value, i, math.nan)
    else:
        return False
    return True


@routine
def check_jump(loop: Loop, i: int) -> None:
    """Call this for each new reading. A jump is remembered until the reading jumps back or the position is stated."""
    drive = loop.drives[i]
    state, limits = drive.encoder, drive.thresholds
    allowed = _JUMP_SPEEDS * limits.speed * max(drive.step_time, 1e-3) + _JUMP_COUNTS * limits.resolution
    if loop.feedback[drive.sensor.channel].fault == DriveFault.RESET:  # it has lost its turns, and says so
        return
    surprise = drive.step - state.last_speed * drive.step_time
    state.last_speed = drive.step / drive.step_time
    if min(abs(drive.step), 2.0 * abs(surprise)) <= allowed:
        return
    state.last_speed -= surprise / drive.step_time
    if state.jump:
        if abs(state.jump + surprise) <= _RETURN_TOLERANCE * abs(state.jump) + allowed / 2.0:
            state.jump = 0.0
    elif loop.mode != Mode.OFF and not drive.released and loop.now > loop.bound_until:
        state.jump = surprise
        _release_or_brake(loop, FaultCode.FEEDBACK_IMPLAUSIBLE.value, i, drive.step)


@routine
def _is_most_disturbed(loop: Loop, i: int) -> bool:
    """Whether no drive is farther off its reference's speed. A joint that collides can throw a coupled one back."""
    most, worst = 0.0, i
    for k in range(loop.model.drives):
        drive = loop.drives[k]
        slip = abs(drive.step / drive.step_time - loop.reference.governor.now[k].velocity) / drive.thresholds.speed
        if slip > most:
            most, worst = slip, k
    return worst == i


@routine
def check_turning(loop: Loop, i: int) -> None:
    """The reading goes from the reference's speed to the opposite one, sooner than any torque could turn the joint.

    This needs no test, which a moteus could not carry out above its speed limit, and a Feetech only slowly.
    """
    drive = loop.drives[i]
    state, planned = drive.encoder, loop.reference.governor.now[i].velocity
    tolerance, counts = _MATCHING_SPEED * abs(planned), abs(planned) * drive.step_time / drive.thresholds.resolution
    # After a jump or a glitch, the next step is forwards again.
    if state.turned and drive.step * planned < 0.0 and _is_most_disturbed(loop, i):
        release_for_encoder(loop, FaultCode.FOLLOWING_ERROR.value, i, math.nan)
    state.turned = 0
    if loop.mode != Mode.POSITION or loop.trip.code or not counts > _LEAST_TURNING_COUNTS:
        state.tracked_at = 0
    elif abs(drive.qd - planned) < tolerance:
        state.tracked_at = drive.sampled_at
    elif state.tracked_at:
        # A native board filters the speed that it reports, so its steps show it sooner, if they exceed the noise.
        by_step = counts > _JUMP_COUNTS and abs(drive.step / drive.step_time + planned) < tolerance
        elapsed = max((drive.sampled_at - state.tracked_at) * 1e-9, drive.step_time)
        impossible = 2.0 * abs(planned) > _TURNING_TORQUES * state.acceleration * elapsed
        state.turned = impossible and (by_step or abs(drive.qd + planned) < tolerance)


@routine
def check_standstill(loop: Loop, i: int) -> None:
    """The reading stays the same while the reference, or the motor behind a joint's own encoder, moves far."""
    drive = loop.drives[i]
    limits, position = drive.thresholds, loop.reference.governor.now[i].position
    if drive.step != 0.0 or drive.frozen_samples == 0 or loop.mode != Mode.POSITION:
        drive.frozen_samples, drive.frozen_reference, drive.encoder.frozen_slip = 0, position, drive.slip
    drive.frozen_samples += 1
    # The slip also takes up backlash, so it is allowed the whole following error.
    travel = max(2.0 * abs(position - drive.frozen_reference), abs(drive.slip - drive.encoder.frozen_slip))
    if drive.frozen_samples > _CONFIRMING_SAMPLES and travel > max(limits.following_error, 16 * limits.resolution):
        _release_or_brake(loop, FaultCode.STALLED.value, i, 0.0)


@kernel
def _motor_speed(loop: Loop, i: int) -> float:
    drive = loop.drives[i]
    reported = loop.feedback[drive.motor.channel].velocity
    return joint_speed(drive.motor, reported) if math.isfinite(reported) else drive.qd


@routine
def _may_be_dragged(loop: Loop, i: int) -> bool:
    """Whether a faster drive has just been tested too. That one drags this one along, and then brakes it."""
    state = loop.drives[i].encoder
    for k in range(loop.model.drives):
        other = loop.drives[k].encoder
        if loop.now - other.inverted_at < _COUPLING_TIME and other.inverted_speed > state.inverted_speed:
            return True
    return False


@routine
def _judge_reversal(loop: Loop, i: int) -> None:
    state = loop.drives[i].encoder
    if loop.now > state.retest_until and _may_be_dragged(loop, i):
        state.verdict, state.check.restart, state.retest_until = (
            EncoderVerdict.TRUSTED.value,
            1,
            loop.now + _RETEST_TIME,
        )
    else:
        release_for_encoder(loop, FaultCode.FOLLOWING_ERROR.value, i, math.nan)


@kernel
def _describe_servo(loop: Loop, i: int) -> None:
    """Give the encoder test the state of a drive's position servo."""
    drive = loop.drives[i]
    state, check = drive.encoder, drive.encoder.check
    check.error = (drive.error + (drive.q + drive.slip - state.motor_position)) / state.full_error
    check.reference_speed, check.speed = loop.reference.governor.now[i].velocity, _motor_speed(loop, i)
    check.interval = state.interval


@kernel
def _tests_under_torque_control(loop: Loop, i: int) -> bool:
    """Whether a test is due or under way. A steady torque is the program's own business, and starts none.

    One is due if the joint has stopped dead, or if the torque has changed enough to move it and the reading has not.
    """
    drive = loop.drives[i]
    state, check = drive.encoder, drive.encoder.check
    check.reference_speed, check.speed, check.interval = 0.0, 0.0, 0.0
    if state.verdict != EncoderVerdict.TRUSTED:
        if check.step and abs(check.share) > _CONTACT_PULSE:
            state.contact = state.motor_position
        return True
    push = state.effort - state.settled_effort
    in_contact = abs(state.motor_position - state.contact) < _CONTACT_COUNTS * state.resolution
    pushed = abs(push) > 2.0 * drive.train.friction + _LEAST_PUSH * drive.thresholds.torque
    if in_contact:  # a test would interrupt the force that the program wants, so only a pull away starts one
        pushed &= (state.effort - state.contact_effort) * state.contact_side < -_PULL * drive.thresholds.torque
    state.pushed_ticks = state.pushed_ticks + 1 if pushed else 0
    check.error, pushed_time = push / state.full_effort, (state.pushed_ticks - 1) * loop.period * 1e-9
    stuck = state.pushed_ticks > _CONFIRMING_SAMPLES and abs(check.error) * pushed_time**2 > state.response_time**2
    stopped = abs(state.last_step) > _MOVING_COUNTS * state.resolution and state.repeats >= _CONFIRMING_SAMPLES
    check.request |= stuck or (stopped and not in_contact)
    if check.request and not in_contact:
        state.contact_effort, state.contact_side = (
            state.settled_effort,
            math.copysign(1.0, state.last_step if stopped else push),
        )
    return check.request != 0


@routine
def check_response(loop: Loop, i: int, dt: float, can_command: bool) -> None:
    """Call this at every tick: test that the motor's own encoder responds to its torque."""
    drive = loop.drives[i]
    state, check, motor = drive.encoder, drive.encoder.check, loop.feedback[drive.motor.channel]
    position, age = joint_position(drive.motor), (loop.now - motor.sampled_at) * 1e-9
    check.step, state.motor_position = position - state.motor_position, position
    is_new, state.samples = motor.samples != state.samples, motor.samples
    state.regular_ticks = state.regular_ticks + 1 if is_new else 0
    state.repeats = 0 if check.step else state.repeats + is_new
    if check.step:
        state.settled_effort, state.last_step, state.moved_at = state.effort, check.step, seconds(loop, loop.now)
    # Requests that were held up arrive together, and get the same reading. That says nothing against the encoder.
    regular = state.regular_ticks > _CONFIRMING_SAMPLES and not state.is_native
    check.fresh = is_new and (regular or check.step != 0.0 or state.repeats >= _CONFIRMING_SAMPLES)
    interrupted = max(dt, drive.motor.silent_ticks * loop.period * 1e-9) > loop.fresh_time / 2.0
    testable = loop.mode == Mode.POSITION or (loop.mode == Mode.TORQUE and state.interval > 0.0)
    testable &= not load_acquire(address_of(loop.inbox.keep_holding))  # a pulse must not become the last setpoint
    if interrupted or not (can_command and testable and motor.enabled and state.full_error):
        state.verdict, check.restart = EncoderVerdict.TRUSTED.value, 1
        return
    check.dt, check.delay, check.knocked = dt, age + loop.lead, loop.trip.code != 0 and another_is_off(loop, i)
    if loop.mode == Mode.POSITION:
        _describe_servo(loop, i)
    elif not _tests_under_torque_control(loop, i):
        check.restart = 1
        return
    check.demand = joint_effort(drive.motor, motor.torque) / drive.thresholds.torque  # NaN counts as not saturated
    before, state.verdict = state.verdict, encoder_check_step(address_of(check))
    if state.verdict == EncoderVerdict.INVERT and before != EncoderVerdict.INVERT:
        state.inverted_at, state.inverted_speed = loop.now, abs(check.speed) / drive.thresholds.speed
    elif state.verdict == EncoderVerdict.FROZEN:
        _release_or_brake(loop, FaultCode.STALLED.value, i, 0.0)
    elif state.verdict == EncoderVerdict.REVERSED:
        _judge_reversal(loop, i)


@kernel
def _pulse_position(loop: Loop, i: int) -> None:
    drive = loop.drives[i]
    state, out = drive.encoder, loop.commands[drive.motor.channel]
    if state.verdict == EncoderVerdict.ADD:
        out.position += shaft_rate(drive.motor, state.check.share * state.full_error)
    elif state.verdict == EncoderVerdict.INVERT and state.inverts_by_torque:
        # On a reversed reading, the drive's own damping would speed the joint up again within a tick.
        out.mode, out.torque = Mode.TORQUE.value, shaft_torque(drive.motor, state.check.share * drive.thresholds.torque)
    else:
        age = (loop.now - loop.feedback[drive.motor.channel].sampled_at) * 1e-9
        speed = state.check.speed if state.check.step else 0.0
        here = state.motor_position + speed * age
        out.position = shaft_position(drive.motor, here + state.check.share * state.full_error)
        out.velocity, out.acceleration = shaft_rate(drive.motor, speed), 0.0


@kernel
def _pulse_torque(loop: Loop, i: int) -> None:
    drive = loop.drives[i]
    state, limit = drive.encoder, drive.thresholds.torque
    share = state.check.share + (state.check.error if state.verdict == EncoderVerdict.ADD else 0.0)
    effort = min(max(state.settled_effort + share * state.full_effort, -limit), limit)
    loop.commands[drive.motor.channel].torque = shaft_torque(drive.motor, effort)


@routine
def restrict_commands(loop: Loop) -> None:
    """Change this tick's commands for drives that are released, braking alone, or under an encoder test."""
    for i in range(loop.model.drives):
        drive = loop.drives[i]
        state, out = drive.encoder, loop.commands[drive.motor.channel]
        state.effort = joint_effort(drive.motor, out.torque)
        if drive.released or drive.braking:
            out.mode = min(out.mode, Mode.OFF.value if drive.released else Mode.BRAKE.value)
        elif EncoderVerdict.ADD.value <= state.verdict <= EncoderVerdict.INVERT.value:
            if out.mode == Mode.POSITION:
                _pulse_position(loop, i)
            elif out.mode == Mode.TORQUE:
                _pulse_torque(loop, i)
