"""A board that speaks the native protocol, with all of a bus's axes on it."""

import difflib
import math
from collections.abc import Sequence
from typing import Any

from rtkin.errors import FileError
from rtkin.rig import Motor, Rig
from rtkin.rig.simulation import SimulatedDrive

from .._native import ffi, lib
from .bus_member import BusMember

_ENCODERS = {"single_turn": lib.FB_ABSOLUTE_IN_TURN, "multi_turn": lib.FB_ABSOLUTE_TURNS, "incremental": 0}
_HANDSHAKE = 280  # sequence numbers that a host skips or spends before its first tick
_OPEN_LOOP = lib.FB_HAS_MOTOR | lib.FB_POSITION_ONLY | lib.FB_NO_ENCODER
_MODELS = ("hobby_servo", "stepper")
_PULSE_RANGE = 2000  # µs, over a hobby servo's travel
_SERVO_RISE_TIME = 0.01  # s, to 63% of the no-load speed: usual for a small brushed motor with its gears
_STEPPER_INERTIA = 1.3e-5  # kg m² for each N m of holding torque, as in a NEMA 17 motor
_STEPPER_DAMPING = 0.1  # the damping ratio of the bare rotor


def native_board(rig: Rig, bus: str, axes: Sequence[BusMember]) -> Any:
    simulation, native = rig.simulation, ffi.new("hil_native *")
    lib.hil_native_init(native)
    first = next(name for name, other in rig.buses.items() if other.protocol == "native")
    native.board.features = lib.FB_HAS_IMU if simulation.imu and bus == first else 0
    native.board.features |= lib.FB_HAS_FILTERS if simulation.servo_filters else 0
    native.board.servo_rate = round(simulation.servo_rate)
    native.board.axis_count = len(axes)
    native.drift = simulation.clock_drift
    if simulation.wrap_after:
        native.first_time = -round(simulation.wrap_after * 1e6) % 2**32
        native.first_sequence = -(round(simulation.wrap_after * rig.control.rate) + _HANDSHAKE) % 2**16
    for index, axis in enumerate(axes):
        simulated, description = axis.simulated, native.axes[index]
        description.id = axis.id
        if axis.motor and simulated.model in _MODELS:
            _check_ratings(rig, bus, axis.id, axis.motor, simulated.model)
            build = _stepper if simulated.model == "stepper" else _hobby_servo
            native.motors[index] = build(description, axis.motor, axis, simulation.servo_rate)
            native.motors[index].count_angle = math.tau / description.counts_per_turn
        else:
            _check_spelling(rig, simulated.model if axis.motor else "")
            motor = lib.FB_HAS_MOTOR | lib.FB_HAS_TORQUE_FEEDBACK if axis.motor else 0
            description.features = _ENCODERS[simulated.encoder] | motor
            description.counts_per_turn = simulated.encoder_counts
            description.counter_modulus = simulated.encoder_counts if simulated.encoder == "single_turn" else 0
        if math.isfinite(simulated.switch_below) or math.isfinite(simulated.switch_above):
            description.features |= lib.FB_HAS_SWITCH
    return native


def rotor_inertia(motor: Motor, simulated: SimulatedDrive, servo_rate: float) -> float:
    """Of a hobby servo or a stepper, else 0: a usual value if the rig has none, and enough for a stable simulation."""
    if simulated.model == "hobby_servo":
        slope = (motor.stall_torque or 0.0) / (motor.no_load_speed or math.inf)
        return max(motor.rotor_inertia or slope * _SERVO_RISE_TIME, slope / servo_rate)
    if simulated.model == "stepper":
        torque = _holding_torque(motor)
        return max(motor.rotor_inertia or torque * _STEPPER_INERTIA, torque * simulated.full_steps / 4 / servo_rate**2)
    return 0.0


def _holding_torque(motor: Motor) -> float:
    return motor.peak_torque or motor.stall_torque or (motor.torque_speed[0][1] if motor.torque_speed else 0.0)


def _check_spelling(rig: Rig, model: str) -> None:
    """Another protocol's model is ignored, so that a rig can be tried on either."""
    if close := difflib.get_close_matches(model.lower(), _MODELS, 1):
        raise FileError(f"{rig.source}: simulation.drives: the model {model!r} is unknown; did you mean {close[0]!r}?")


def _check_ratings(rig: Rig, bus: str, id: int, motor: Motor, model: str) -> None:
    key = f"{rig.source}: motors.{next(drive.motor for drive in rig.drives if (drive.bus, drive.id) == (bus, id))}"
    if model == "stepper" and not _holding_torque(motor):
        raise FileError(f"{key}: a simulated stepper needs its pull-out curve; add torque_speed")
    if model == "hobby_servo" and not (motor.stall_torque and motor.no_load_speed):
        raise FileError(f"{key}: a simulated hobby servo needs stall_torque and no_load_speed; add them")


def _hobby_servo(description: Any, motor: Motor, axis: BusMember, servo_rate: float) -> dict[str, Any]:
    description.features = _OPEN_LOOP | lib.FB_ABSOLUTE_TURNS
    description.counts_per_turn = round(_PULSE_RANGE * math.tau / axis.simulated.travel)
    description.min_count, description.max_count = -_PULSE_RANGE // 2, _PULSE_RANGE // 2
    ratings = {"stall_torque": motor.stall_torque, "no_load_speed": motor.no_load_speed, "voltage": axis.voltage}
    behaviour = {"dead_band": axis.simulated.dead_band, "lag": axis.simulated.lag}
    return {"kind": lib.HIL_HOBBY_SERVO, "servo": ratings | behaviour}


def _stepper(description: Any, motor: Motor, axis: BusMember, servo_rate: float) -> dict[str, Any]:
    simulated, torque = axis.simulated, _holding_torque(motor)
    description.features = _OPEN_LOOP
    description.counts_per_turn = simulated.full_steps * simulated.microsteps
    description.max_count_rate = round(simulated.max_step_rate or 0)
    teeth = simulated.full_steps / 4
    resonance = math.sqrt(torque * teeth / rotor_inertia(motor, simulated, servo_rate))
    stepper = {"holding_torque": torque, "teeth": teeth, "damping_time": 2 * _STEPPER_DAMPING / resonance}
    return {"kind": lib.HIL_STEPPER, "stepper": stepper}
