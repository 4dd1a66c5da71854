"""Filling in the loop's memory from a rig and its devices, and the devices' settings from both."""

import dataclasses
import math

from firmware_bridge import AxisSettings, Link, Mode
from rtkin.control.loop.layout import Bus, Loop, Thresholds
from rtkin.control.loop.transmission import motor_scale, sensor_scale, shaft_position
from rtkin.errors import FileError
from rtkin.estimation.live import new_monitor
from rtkin.mechanisms.contract import empty_memory
from rtkin.mechanisms.dynamics import still_base
from rtkin.motion.preparation import prepare_reference
from rtkin.motion.reference import CommandLoss
from rtkin.pointing.geometry import as_mat3
from rtkin.rig import Rig
from rtkin.rig.drive_train import drive_train, supply_level

from .gains import Gains, servo_filters, servo_gains
from .stored_limits import within_stored_limits
from .wiring import Wiring

_STOP_MODES = {"hold": Mode.POSITION, "brake": Mode.BRAKE, "release": Mode.OFF}
_OVERSPEED = 1.25
_DEVICE_SPEED, _DEVICE_ACCELERATION = 1.5, 2.0
"""A device's own limits lie outside the reference's by these factors: they are for when the host fails."""


def new_loop(rig: Rig) -> Loop:
    """Everything that is known without the devices."""
    control, loop = rig.control, Loop(model=rig.model, memory=empty_memory(), monitor=new_monitor(rig))
    loop.period, loop.fresh_time = round(control.period * 1e9), control.fresh_time
    loop.timeout_ticks = round(control.feedback_time / control.period)
    loop.saturation_time, loop.use_feedforward = control.saturation_time, control.feedforward
    loop.base, loop.sample.base_attitude = still_base(rig.model), as_mat3(rig.mounting)
    loop.stop_mode = _STOP_MODES[control.stop_action]
    prepare_reference(loop.reference, rig)
    for state, drive, motor in zip(loop.drives, rig.drives, rig.motors, strict=False):
        state.train = drive_train(drive, motor)
        state.motor.gain, state.sensor.gain = motor_scale(drive).gain, sensor_scale(drive).gain
    return loop


def _command_loss(rig: Rig, i: int, link: Link) -> CommandLoss:
    control, capabilities = rig.control, link.capabilities
    braking = _DEVICE_ACCELERATION * rig.drives[i].max_acceleration
    if capabilities.timed_setpoints:
        return CommandLoss(control.coast_time + control.period, True, braking)
    if capabilities.velocity_feedforward:  # it keeps the last velocity until its watchdog trips
        return CommandLoss(control.watchdog_time, False, braking)
    id, reduction = rig.drives[i].id, rig.drives[i].reduction
    lag, stopping = link.lags.get(id, 0.0), link.stopping.get(id, 0.0) * reduction
    return CommandLoss(control.period, False, 1e9, lag, stopping)  # it ends at the last goal


def connect(loop: Loop, wiring: Wiring) -> None:
    rig = wiring.rig
    loop.clock, loop.bus_count = wiring.clock.address, len(wiring.links)
    loop.lead = max(link.latency for link in wiring.motor_links()) + rig.control.period / 2
    for b, (name, link) in enumerate(wiring.links.items()):
        first = [channel.bus for channel in wiring.channels].index(name)
        loop.buses[b] = Bus(link.address, first, wiring.channels[first].drive)
    for i, (state, drive, motor) in enumerate(zip(loop.drives, rig.drives, rig.motors, strict=False)):
        state.motor.channel, state.sensor.channel = wiring.motor_channel(i), wiring.sensor_channel(i)
        count = wiring.axes[state.sensor.channel].resolution / abs(state.sensor.gain)
        loop.monitor.equations.problem.resolutions[i] = count
        state.thresholds = Thresholds(
            following_error=drive.max_following_error,
            overtravel=drive.max_following_error / 2,
            speed=_OVERSPEED * drive.max_speed + count / rig.control.period,
            torque=rig.torque_limits[i] * drive.reduction,
            temperature=math.inf if motor.max_temperature is None else motor.max_temperature,
            resolution=count,
        )


def usable_gains(wiring: Wiring) -> list[Gains]:
    rig, gains = wiring.rig, servo_gains(wiring.rig)
    for i, (joint, link) in enumerate(zip(rig.mechanism.inputs, wiring.motor_links(), strict=True)):
        needs_gains = link.capabilities.torque_feedforward and not wiring.axes[wiring.motor_channel(i)].position_only
        if needs_gains and gains[i].kp < 1e-12 and rig.drives[i].kp is None:
            raise FileError(
                f"{rig.source}: drives.{joint.name}.kp: missing, and the model has no inertia to "
                "derive it from; add bodies, the motor's rotor_inertia, or kp and kd"
            )
    return gains


def shaft_settings(rig: Rig, i: int, gains: Gains) -> AxisSettings:
    """All but the position limits, which need the device's reading."""
    drive, motor = rig.drives[i], rig.motors[i]
    level = supply_level(drive, motor)
    return AxisSettings(
        drive.id,
        *gains,
        max_torque=rig.torque_limits[i],
        max_speed=_DEVICE_SPEED * drive.max_speed * drive.reduction,
        max_acceleration=_DEVICE_ACCELERATION * drive.max_acceleration * drive.reduction,
        torque_constant=motor.torque_constant,
        stall_torque=motor.stall_torque and level * motor.stall_torque,
        no_load_speed=motor.no_load_speed and level * motor.no_load_speed,
        reduction=drive.reduction,
        observer_bandwidth=drive.observer_bandwidth and math.tau * drive.observer_bandwidth,
        filters=servo_filters(drive),
        working_speed=drive.max_speed * drive.reduction,
        overtravel=drive.max_following_error * drive.reduction,
    )


def configure(loop: Loop, wiring: Wiring, gains: list[Gains]) -> Rig:
    """Set the devices up, and tell the reference how they then behave. Returns the rig within their stored limits."""
    rig, settings = wiring.rig, []
    for i, (state, drive) in enumerate(zip(loop.drives, rig.drives, strict=False)):
        slack = drive.max_following_error
        travel = (drive.min_position - slack, drive.max_position + slack)
        low, high = sorted(shaft_position(state.motor, q + state.slip) for q in travel)
        settings.append(dataclasses.replace(shaft_settings(rig, i, gains[i]), min_position=low, max_position=high))
    wiring.configure(settings)
    limited = within_stored_limits(wiring)
    if limited is not rig and not loop.published.value:  # before the first tick
        prepare_reference(loop.reference, limited)
        for state, drive, torque in zip(loop.drives, limited.drives, limited.torque_limits, strict=False):
            state.thresholds = state.thresholds._replace(torque=torque * drive.reduction)
    for i, link in enumerate(wiring.motor_links()):
        loop.reference.command_loss[i] = _command_loss(rig, i, link)
    return limited
