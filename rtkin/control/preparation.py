"""Filling in the loop's memory from a rig and its devices, and the devices' settings from both."""

import math

import numpy as np

from firmware_bridge import AxisSettings, DriveFault, Mode
from rtkin.errors import FileError, InputError
from rtkin.estimation.live import new_monitor
from rtkin.mechanisms.contract import NO_MEMORY
from rtkin.mechanisms.dynamics import still_base
from rtkin.mechanisms.mechanism import pad
from rtkin.motion.limits import drive_limits
from rtkin.motion.reference import Request
from rtkin.rig import Rig
from rtkin.rig.drive_train import drive_train

from .gains import Gains
from .layout import Bus, Loop, Thresholds
from .transmission import joint_position, seat, shaft_position
from .wiring import Wiring

_STOP_MODES = {"hold": Mode.POSITION, "brake": Mode.BRAKE, "release": Mode.OFF}
_OVERSPEED = 1.25
_DEVICE_SPEED, _DEVICE_ACCELERATION = 1.5, 2.0
"""A device's own limits lie outside the reference's by these factors: they are for when the host fails."""


def home(rig: Rig) -> np.ndarray:
    """The mechanism's home, within the limits."""
    return np.clip(rig.mechanism.home, *np.transpose([(d.min_position, d.max_position) for d in rig.drives]))


def new_loop(rig: Rig) -> Loop:
    """Everything that is known without the devices."""
    control, loop = rig.control, Loop(model=rig.model, memory=NO_MEMORY, monitor=new_monitor(rig))
    loop.period, loop.coast = round(control.period * 1e9), control.coast_time
    loop.patience = round(control.feedback_time / control.period)
    loop.saturation_time, loop.use_feedforward = control.saturation_time, control.feedforward
    loop.base = still_base(rig.model)
    loop.stop_mode = _STOP_MODES[control.stop_action]
    loop.reference.request = loop.reference.waiting = Request()
    loop.reference.move.home = pad(home(rig))
    governor = loop.reference.governor
    governor.drives, governor.min_margin, governor.limits = len(rig.drives), control.min_margin, drive_limits(rig)
    for state, drive, motor in zip(loop.drives, rig.drives, rig.motors, strict=False):
        state.train = drive_train(drive, motor)
        state.motor.gain = state.sensor.gain = drive.direction * drive.reduction
        if drive.encoder:
            state.sensor.gain = drive.encoder.direction * drive.encoder.ratio * drive.reduction / drive.ratio
    return loop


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


def locate(loop: Loop, wiring: Wiring, start: np.ndarray | None, only_if_reset: bool = False) -> None:
    """Tie the devices' readings to the joints. `start` is where the user says that they stand."""
    rig, readings = wiring.rig, wiring.read()
    for i, (state, drive, joint) in enumerate(zip(loop.drives, rig.drives, rig.mechanism.inputs, strict=False)):
        motor, sensor = state.motor, state.sensor
        was_reset = DriveFault.RESET in readings["fault"][[motor.channel, sensor.channel]]
        if only_if_reset and not was_reset and start is None:
            continue
        if wiring.axes[sensor.channel].encoder == "incremental" and start is None:
            raise InputError(
                f"drive {joint.name} has an incremental encoder, so its position is unknown; "
                "home it, or say where it stands (start)"
            )
        one_turn = (drive.max_position - drive.min_position) * abs(sensor.gain) <= math.tau
        near = (drive.min_position + drive.max_position) / 2 if one_turn else np.atleast_1d(rig.mechanism.home)[i]
        near = start[i] if start is not None else state.q if only_if_reset and not one_turn else near
        exact = one_turn or only_if_reset or start is not None or (joint.unit == "rad" and abs(sensor.gain) == 1)
        zero = drive.encoder.zero if drive.encoder else drive.zero
        seat(sensor, wiring.axes[sensor.channel], zero, readings["position"][sensor.channel], near, exact)
        state.q = joint_position(sensor)
        if drive.encoder:
            seat(motor, wiring.axes[motor.channel], drive.zero, readings["position"][motor.channel], state.q, True)
        else:
            state.motor = sensor
        state.slip = joint_position(motor) - state.q


def axis_settings(loop: Loop, wiring: Wiring, gains: list[Gains]) -> list[AxisSettings]:
    rig, settings = wiring.rig, []
    for i, (state, drive, link) in enumerate(zip(loop.drives, rig.drives, wiring.motor_links(), strict=False)):
        if link.capabilities.torque_feedforward and gains[i].kp < 1e-12 and drive.kp is None:
            raise FileError(
                f"{rig.source}: drives.{rig.mechanism.inputs[i].name}.kp: missing, and the model has no inertia to "
                "derive it from; add bodies, the motor's rotor_inertia, or kp and kd"
            )
        slack = drive.max_following_error
        ends = [
            shaft_position(state.motor, q + state.slip)
            for q in (drive.min_position - slack, drive.max_position + slack)
        ]
        settings.append(
            AxisSettings(
                drive.id,
                *gains[i],
                max_torque=rig.torque_limits[i],
                max_speed=_DEVICE_SPEED * drive.max_speed * drive.reduction,
                max_acceleration=_DEVICE_ACCELERATION * drive.max_acceleration * drive.reduction,
                min_position=min(ends),
                max_position=max(ends),
                torque_constant=rig.motors[i].torque_constant,
                stall_torque=rig.motors[i].stall_torque,
                no_load_speed=rig.motors[i].no_load_speed,
            )
        )
    return settings
