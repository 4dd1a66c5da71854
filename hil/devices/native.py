"""A board that speaks the native protocol, with all of a bus's axes on it."""

import math
from collections.abc import Sequence
from typing import Any

from rtkin.rig import Rig

from .._native import ffi, lib
from .axis import Axis

_ENCODERS = {"single_turn": lib.FB_ABSOLUTE_IN_TURN, "multi_turn": lib.FB_ABSOLUTE_TURNS, "incremental": 0}
_HANDSHAKE = 280  # sequence numbers that a host skips or spends before its first tick


def native_board(rig: Rig, bus: str, axes: Sequence[Axis]) -> Any:
    simulation, native = rig.simulation, ffi.new("hil_native *")
    lib.hil_native_init(native)
    first = next(name for name, other in rig.buses.items() if other.protocol == "native")
    native.board.features = lib.FB_HAS_IMU if simulation.imu and bus == first else 0
    native.board.servo_rate = round(simulation.servo_rate)
    native.board.axis_count = len(axes)
    native.drift = simulation.clock_drift
    if simulation.wrap_after:
        native.first_time = -round(simulation.wrap_after * 1e6) % 2**32
        native.first_sequence = -(round(simulation.wrap_after * rig.control.rate) + _HANDSHAKE) % 2**16
    for index, axis in enumerate(axes):
        simulated = axis.simulated
        features = _ENCODERS[simulated.encoder]
        if axis.motor:
            features |= lib.FB_HAS_MOTOR | lib.FB_HAS_TORQUE_FEEDBACK
        if math.isfinite(simulated.switch_below) or math.isfinite(simulated.switch_above):
            features |= lib.FB_HAS_SWITCH
        modulus = simulated.encoder_counts if simulated.encoder == "single_turn" else 0
        native.axes[index] = (axis.id, features, simulated.encoder_counts, modulus)
    return native
