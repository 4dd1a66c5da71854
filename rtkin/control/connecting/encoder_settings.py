"""The settings of the host's encoder check, from what is known of each drive's servo. All is at the joint."""

import math
from typing import NamedTuple

from firmware_bridge import Link
from firmware_bridge.compiled import start_encoder_check
from rtkin.control.loop.layout import Loop
from rtkin.control.loop.transmission import joint_position
from rtkin.rig import Rig

from .gains import Gains, tuning_inertias
from .wiring import Wiring

_THRESHOLD_COUNTS, _NATIVE_THRESHOLD = 8.0, 32.0
"""Counts. Twice the device library's, for the latency; and much more where the board is likely to test first."""
_RUNAWAY_SHARE = 0.3
"""Of max_speed. Slower than this, a reversed encoder is not yet worth a pause in the push against an overload."""
_USUAL_DUTY_GAIN = 4.0
"""Duty cycle for a radian of error, of a bus servo that does not tell: about that of Dynamixel and Feetech."""
_SHORTEST_RISE = 0.015
"""Seconds. No geared servo reaches its no-load speed sooner, even if the rig leaves out its rotor's inertia."""
_USUAL_NO_LOAD_SPEED = 6.0


class _Servo(NamedTuple):
    """At the shaft."""

    stiffness: float
    lead_time: float
    """kd / kp"""
    integral_rate: float
    inertia: float


def _servo(rig: Rig, i: int, link: Link, gains: Gains, inertia: float) -> _Servo:
    if link.capabilities.torque_feedforward:
        kp = gains.kp or math.nan
        by_gains = gains.kd**2 / (2.56 * kp)  # at a damping ratio of 0.8
        return _Servo(kp, gains.kd / kp, gains.ki / kp, max(inertia, by_gains))
    motor, drive = rig.motors[i], rig.drives[i]
    gain, has_integral = link.stiffness.get(drive.id, (0.0, False))
    stall, no_load = motor.stall_torque or rig.torque_limits[i], motor.no_load_speed or _USUAL_NO_LOAD_SPEED
    lag = 1 / ((gain or _USUAL_DUTY_GAIN) * no_load)
    inertia = max(inertia, stall * _SHORTEST_RISE / no_load)
    return _Servo(stall * (gain or _USUAL_DUTY_GAIN), lag, 0.1 / lag if has_integral else 0.0, inertia)


def _ramp_time(link: Link, id: int, distance: float) -> float:
    """For a servo that limits the acceleration of its goal: how long a pulse must last to get a third of the way."""
    limits = (limit.value for limit in link.stored_limits.get(id, ()) if limit.quantity == "acceleration")
    return math.sqrt(distance / 3 / min(limits, default=math.inf))


def start_checks(loop: Loop, wiring: Wiring, gains: list[Gains]) -> None:
    """Call this once the devices are configured. The next reading of a drive that was released is tested at once."""
    rig, inertias = wiring.rig, tuning_inertias(wiring.rig)
    for i, (drive, link) in enumerate(zip(rig.drives, wiring.motor_links(), strict=True)):
        state, axis = loop.drives[i], wiring.axes[wiring.motor_channel(i)]
        servo, native = _servo(rig, i, link, gains[i], inertias[i]), link.capabilities.timed_setpoints
        # The largest pulse stays within the following error, also if the host dies in the middle of it.
        widest = drive.max_following_error * drive.reduction / (2 if servo.integral_rate else 1)
        full_error = min(rig.torque_limits[i] / servo.stiffness, widest)
        usable = full_error > 0 and servo.inertia > 0 and axis.has_encoder and not axis.position_only
        state.encoder.is_native, state.encoder.motor_position = native, joint_position(state.motor)
        state.encoder.inverts_by_torque = link.capabilities.torque_feedforward
        state.encoder.full_error = full_error / drive.reduction if usable else 0.0
        state.encoder.full_effort = servo.stiffness * full_error * drive.reduction
        state.encoder.resolution, state.encoder.contact = axis.resolution / drive.reduction, math.nan
        state.encoder.acceleration = rig.torque_limits[i] / servo.inertia / drive.reduction if usable else math.inf
        if usable:
            acceleration = servo.stiffness * full_error / servo.inertia / drive.reduction
            state.encoder.response_time = math.sqrt(2 * _THRESHOLD_COUNTS * state.encoder.resolution / acceleration)
            start_encoder_check(
                state.encoder.check.address,
                resolution=state.encoder.resolution,
                acceleration=acceleration,
                stiffness=1 / state.encoder.full_error,
                damping=servo.lead_time / state.encoder.full_error,
                integral_rate=servo.integral_rate,
                max_speed=drive.max_speed,
                runaway_speed=math.inf if native else _RUNAWAY_SHARE * drive.max_speed,
                shortest_pulse=max(2 * rig.control.period, _ramp_time(link, drive.id, full_error)),
                threshold_counts=_NATIVE_THRESHOLD if native else _THRESHOLD_COUNTS,
            )
        state.encoder.check.request, state.encoder.interval = (
            state.released | state.braking,
            rig.control.encoder_check_interval,
        )
        state.released = state.braking = state.failures = 0
