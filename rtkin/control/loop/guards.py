"""The checks of every tick. Each one that fails trips the state machine."""

from firmware_bridge.compiled import DriveFault, Mode
from rtkin.compiling import kernel, routine
from rtkin.control.faults import FaultCode, Phase

from .encoders import check_jump, check_response, check_standstill, check_turning, release_for_encoder, take_board_fault
from .layout import Loop
from .state_machine import rejoin, trip
from .transmission import joint_effort

_SWITCH_ON_TICKS, _SWITCH_ON_TIME = 20, 50_000_000
"""Ticks and nanoseconds, whichever is longer, in which a drive must report that it is on. A moteus needs 13 ms."""
_CONFIRMING_SAMPLES = 3
"""Of overspeed. One or two may be noise in the speed estimate."""
_BINDING_MARGIN, _REBOUND_TIME = 0.03, 50_000_000
"""A linkage that hits a singularity kicks or locks its other joints, which looks like a fault of their encoders."""
_BACKLOG = 5
"""Commands that queued up during a silence may go on arriving late for this many times as long."""


@kernel
def _fault_code(fault: int) -> int:
    if fault == DriveFault.WATCHDOG:
        return FaultCode.WATCHDOG.value
    if fault == DriveFault.RESET:
        return FaultCode.DRIVE_RESET.value
    return FaultCode.DRIVE_FAULT.value


@routine
def _device_is_healthy(loop: Loop, i: int) -> bool:
    drive = loop.drives[i]
    motor, sensor = loop.feedback[drive.motor.channel], loop.feedback[drive.sensor.channel]
    silent = max(drive.motor.silent_ticks, drive.sensor.silent_ticks)
    if silent > loop.timeout_ticks:
        trip(loop, FaultCode.FEEDBACK_STALE.value, i, silent * loop.period * 1e-9)
        return False
    if motor.fault:
        if not take_board_fault(loop, i):
            trip(loop, _fault_code(motor.fault), i, float(motor.vendor_code))
        return False
    if sensor.fault == DriveFault.RESET or sensor.fault == DriveFault.ENCODER:
        release_for_encoder(loop, _fault_code(sensor.fault), i, float(sensor.vendor_code))
        return False
    if drive.released:
        return False
    if motor.temperature > drive.thresholds.temperature:
        trip(loop, FaultCode.OVERHEATED.value, i, motor.temperature)
    due = loop.powered_since + max(_SWITCH_ON_TIME, _SWITCH_ON_TICKS * loop.period)
    if loop.mode >= Mode.POSITION and motor.sampled_at > due and not motor.enabled:
        trip(loop, FaultCode.DRIVE_FAULT.value, i, 0.0)
        return False
    return True


@routine
def _check_motion(loop: Loop, i: int) -> None:
    drive = loop.drives[i]
    limits, travel = drive.thresholds, loop.reference.governor.limits[i]
    drive.fast_samples = drive.fast_samples + 1 if abs(drive.qd) > max(limits.speed, drive.speed_allowance) else 0
    if drive.fast_samples >= _CONFIRMING_SAMPLES:
        drive.fast_samples = 0
        trip(loop, FaultCode.OVERSPEED.value, i, drive.qd)
    if loop.mode < Mode.POSITION or drive.braking:
        return
    # A machine that was enabled outside its range may come back, so the range includes the reference.
    reference = drive.q + drive.error
    low, high = min(travel.lowest, reference), max(travel.highest, reference)
    if not low - limits.overtravel <= drive.q <= high + limits.overtravel:
        trip(loop, FaultCode.POSITION_LIMIT.value, i, drive.q)
    if loop.mode == Mode.POSITION and abs(drive.error) > limits.following_error:
        trip(loop, FaultCode.FOLLOWING_ERROR.value, i, drive.error)


@routine
def _check_torque(loop: Loop, i: int) -> None:
    drive, torque = loop.drives[i], loop.feedback[loop.drives[i].motor.channel].torque
    share = abs(joint_effort(drive.motor, torque)) / drive.thresholds.torque
    # Far over the limit the device is not enforcing it, so the time runs out within ten samples.
    elapsed = max(drive.step_time, loop.saturation_time / 10.0) if share > 1.25 else drive.step_time
    drive.saturated_for = max(drive.saturated_for + (elapsed if share > 0.95 else -elapsed), 0.0)
    if drive.saturated_for > loop.saturation_time:
        drive.saturated_for = 0.0
        trip(loop, FaultCode.TORQUE_LIMIT.value, i, torque)


@routine
def _waits_for_feedback(loop: Loop) -> bool:
    """Whether the feedback is too old to judge the motion by. When it is back, drives that fell behind are rejoined.

    This happens only under a `feedback_timeout` that is longer than a measurement stays fresh.
    """
    if (
        loop.phase != Phase.ENABLED
        or loop.mode != Mode.POSITION
        or loop.timeout_ticks * loop.period * 1e-9 <= loop.fresh_time
    ):
        loop.silence = 0
        return False
    old, behind = False, False
    for i in range(loop.model.drives):
        drive = loop.drives[i]
        old |= (loop.now - drive.sampled_at) * 1e-9 > loop.fresh_time
        behind |= abs(drive.error) > drive.thresholds.following_error / 10.0
        if drive.sensor.silent_ticks * loop.period * 1e-9 > loop.fresh_time:
            loop.silence = max(loop.silence, _BACKLOG * drive.sensor.silent_ticks)
    if loop.silence and not old:
        loop.silence -= 1
        if behind:
            rejoin(loop)
    return loop.silence != 0 and old


@routine
def guard(loop: Loop, missed: int) -> None:
    silent = _waits_for_feedback(loop)
    if loop.trip.code and not loop.sample.powered and not loop.sample.margin > _BINDING_MARGIN:
        loop.bound_until = loop.now + _REBOUND_TIME
    for i in range(loop.model.drives):
        drive = loop.drives[i]
        if drive.fresh:
            check_jump(loop, i)
        healthy = _device_is_healthy(loop, i) and not silent
        check_response(
            loop, i, (missed + 1) * loop.period * 1e-9, healthy and not drive.braking and loop.now > loop.bound_until
        )
        if healthy and drive.fresh and loop.mode != Mode.OFF and not drive.released:
            check_standstill(loop, i)
            check_turning(loop, i)
            _check_motion(loop, i)
            _check_torque(loop, i)
    loop.late_ticks = min(max(loop.late_ticks + (1 if missed else -1), 0), loop.timeout_ticks + 1)
    if loop.mode >= Mode.POSITION:
        governor = loop.reference.governor
        if governor.min_margin > 0.0 and not loop.sample.margin >= min(governor.min_margin, governor.margin) / 2.0:
            trip(loop, FaultCode.SINGULARITY.value, -1, loop.sample.margin)
        if loop.late_ticks > loop.timeout_ticks:
            trip(loop, FaultCode.OVERRUN.value, -1, 0.0)
