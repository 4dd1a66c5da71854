"""The state machine: every change of phase, and of what the drives are told, happens here.

    DISABLED ─enable→ ENABLED ─disable→ STOPPING ─at rest→ DISABLED
                      ENABLED ─fault──→ STOPPING ─at rest→ FAULTED ─recover→ ENABLED

A stop action of "brake" or "release" goes to FAULTED at once. After a fault, single drives may be released or
braking while the others hold.
"""

import math

from firmware_bridge.compiled import EncoderVerdict, Mode, load_acquire
from rtkin.compiling import address_of, kernel, routine
from rtkin.control.faults import FaultCode, Phase
from rtkin.mechanisms.contract import (
    copy_memory,
)
from rtkin.mechanisms.vectors import (
    ZERO6,
    scale6,
    with_item,
)
from rtkin.motion.governor import Limiting, at_rest, obstacle
from rtkin.motion.profile import AxisState
from rtkin.motion.reference import Activity, halt, restart, resume

from .layout import Loop, Override, Trip, seconds
from .sensing import carried_position

_OUT_OF_CONTROL = (FaultCode.FOLLOWING_ERROR.value, FaultCode.OVERSPEED.value, FaultCode.TORQUE_LIMIT.value)
"""If a drive has one of these twice, holding has failed for it, and it is released."""
_FULL_TORQUE_ERRORS = 2.5
"""With the usual following error of 5°, a Dynamixel or a Feetech gives its full torque at this many times that."""
_KNOCK_ERRORS = 6.0
"""Following errors. A drive that is farther off than this is not merely knocked about by a joint that falls."""
_OFF_THE_REFERENCE = (
    FaultCode.SINGULARITY.value,
    FaultCode.WATCHDOG.value,
    FaultCode.NON_FINITE.value,
    *_OUT_OF_CONTROL,
)
"""After these the stop starts from the measured state, and after the others from the reference."""


@kernel
def _starting_speed(loop: Loop, i: int) -> float:
    """The measured speed within the limit, or zero if it is no more than the encoder's noise."""
    drive, limit = loop.drives[i], loop.reference.governor.limits[i].bounds.speed
    moving = abs(drive.qd) > max(0.02 * limit, drive.thresholds.resolution / (loop.period * 1e-9))
    return min(max(drive.qd, -limit), limit) if moving else 0.0


@routine
def servo_from_here(loop: Loop) -> None:
    """Hand the machine to the drives' servos at the state in which it is, and forget every target."""
    q, carried, qd = ZERO6, ZERO6, ZERO6
    for i in range(loop.model.drives):
        q, carried = with_item(q, i, loop.drives[i].q), with_item(carried, i, carried_position(loop, i))
        qd = with_item(qd, i, _starting_speed(loop, i))
    if qd != ZERO6:
        q = carried
    governor = loop.reference.governor
    for share in (1.0, 0.7, 0.5, 0.25, 0.0):  # less speed if the stop would not fit
        restart(loop.reference, loop.model, q, scale6(share, qd), loop.memory)
        if obstacle(governor, loop.model, governor.now) == Limiting.NONE:
            break
    if loop.mode < Mode.POSITION:
        loop.powered_since = loop.now
    loop.mode, loop.servo_since = Mode.POSITION.value, loop.now
    copy_memory(loop.model, loop.solution.memory, governor.memory)
    loop.override = Override(0, 0, ZERO6, 0.0)
    for i in range(loop.model.drives):
        drive = loop.drives[i]
        drive.error, drive.frozen_samples, drive.saturated_for, drive.load = 0.0, 0, 0.0, math.nan


@routine
def rejoin(loop: Loop) -> None:
    """The drives have braked while the bus was silent: go on from where they are, instead of pulling them along."""
    for i in range(loop.model.drives):
        loop.reference.governor.next[i] = AxisState(carried_position(loop, i), _starting_speed(loop, i), 0.0)
        loop.drives[i].error, loop.drives[i].frozen_samples, loop.drives[i].load = 0.0, 0, math.nan
    resume(loop.reference, loop.model)
    loop.servo_since = loop.now


@routine
def _leave_servo_mode(loop: Loop, mode: int) -> None:
    loop.mode, loop.disabling = min(mode, loop.mode), 0
    loop.phase = Phase.FAULTED.value if loop.trip.code else Phase.DISABLED.value
    loop.reference.activity = Activity.HOLD.value
    for i in range(loop.model.drives):
        loop.drives[i].error = 0.0


@routine
def enable(loop: Loop) -> None:
    servo_from_here(loop)
    loop.phase, loop.disabling = Phase.ENABLED.value, 0
    for i in range(loop.model.drives):
        loop.drives[i].speed_allowance = 0.0


@routine
def _ramp_down(loop: Loop, from_measurement: bool) -> None:
    if from_measurement or loop.mode == Mode.TORQUE:
        servo_from_here(loop)
    halt(loop.reference, loop.reference.waiting.serial)
    loop.phase = Phase.STOPPING.value


@routine
def _switch_off(loop: Loop) -> None:
    """The end of an order to disable, unless that is to leave the drives as they are for the next program."""
    _leave_servo_mode(loop, loop.mode if load_acquire(address_of(loop.inbox.keep_holding)) else Mode.OFF.value)


@routine
def disable(loop: Loop) -> None:
    if loop.mode < Mode.POSITION:
        _switch_off(loop)
    else:
        _ramp_down(loop, False)
        loop.disabling = 1


@routine
def release(loop: Loop, i: int) -> None:
    """Switch one drive off until the fault is cleared. The others are not affected."""
    loop.drives[i].released = 1


@routine
def another_is_off(loop: Loop, i: int) -> bool:
    for k in range(loop.model.drives):
        if k != i and (loop.drives[k].released or not loop.feedback[loop.drives[k].motor.channel].enabled):
            return True
    return False


@kernel
def _is_load_deflection(loop: Loop, code: int, i: int) -> bool:
    """Whether this is a following error of a bus servo, which carries any load with a lasting error."""
    return code == FaultCode.FOLLOWING_ERROR and loop.reference.command_loss[i].lag > 0.0


@kernel
def _is_under_test(loop: Loop, i: int) -> bool:
    """Whether its servo is off for the test of a reversed encoder. A fault meanwhile is no failure to hold."""
    state = loop.drives[i].encoder
    return state.verdict == EncoderVerdict.INVERT and state.inverts_by_torque != 0


@routine
def _handle_further_fault(loop: Loop, code: int, i: int) -> None:
    """A fault on top of the latched one takes power only from the drive that has it."""
    if code == FaultCode.OVERHEATED and loop.phase == Phase.FAULTED:
        loop.drives[i].braking = 1  # holding would go on heating
    if code not in _OUT_OF_CONTROL or _is_under_test(loop, i):
        return
    drive = loop.drives[i]
    if _is_load_deflection(loop, code, i) and abs(drive.error) < _FULL_TORQUE_ERRORS * drive.thresholds.following_error:
        return
    # A joint that falls knocks the others about. That says nothing against their drives.
    knocked = code != FaultCode.TORQUE_LIMIT and abs(drive.error) < _KNOCK_ERRORS * drive.thresholds.following_error
    if knocked and not drive.failures and another_is_off(loop, i):
        return
    # After a knock, the servo may stop the joint sooner than the new reference does. That is no loss of control.
    repeats = code == FaultCode.FOLLOWING_ERROR and code == loop.trip.code and i == loop.trip.drive
    if knocked and repeats and loop.trip.value * drive.error < 0.0:
        return
    drive.failures += 1
    if drive.failures > 1:
        release(loop, i)
    elif loop.mode >= Mode.POSITION:
        _ramp_down(loop, True)


@kernel
def _can_restart(loop: Loop, code: int, i: int) -> bool:
    """Not from a reading that is in doubt, nor where that would take its torque from a servo that is being pushed."""
    drive = loop.drives[i]
    in_doubt = drive.released or _is_under_test(loop, i)
    return not in_doubt and not (_is_load_deflection(loop, code, i) and drive.qd * drive.error < 0.0)


@routine
def trip(loop: Loop, code: int, drive: int, value: float) -> None:
    """Latch the first fault and take the stop action. `drive` is -1 for a fault of the whole machine."""
    if loop.trip.code:
        _handle_further_fault(loop, code, drive)
        return
    loop.trip = Trip(code, drive, value, seconds(loop, loop.now))
    for i in range(loop.model.drives):
        loop.drives[i].speed_allowance = 1.25 * abs(loop.drives[i].qd)
        loop.drives[i].failures = i == drive and code in _OUT_OF_CONTROL and not _is_under_test(loop, i)
    if loop.stop_mode < Mode.POSITION or loop.mode < Mode.POSITION:
        _leave_servo_mode(loop, loop.stop_mode)
    else:
        _ramp_down(loop, code in _OFF_THE_REFERENCE and (drive < 0 or _can_restart(loop, code, drive)))


@routine
def finish_stopping(loop: Loop) -> None:
    reference = loop.reference
    if loop.phase == Phase.STOPPING and reference.activity == Activity.HOLD and at_rest(reference.governor):
        if loop.disabling:
            _switch_off(loop)
        else:
            loop.phase = Phase.FAULTED.value
