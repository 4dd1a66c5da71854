"""Where the joints stand when a connection begins: from their encoders, the user's word, or a search."""

from typing import Protocol, runtime_checkable

import numpy as np

from firmware_bridge import DriveFault
from rtkin.control.faults import StateError
from rtkin.control.loop.layout import Loop
from rtkin.control.loop.transmission import (
    certain_position,
    counted_position,
    motor_scale,
    nearest_position,
    sensor_scale,
    set_encoder_offset,
)
from rtkin.errors import InputError
from rtkin.rig.per_drive import home

from .emergency import EmergencyStop
from .open_loop import assume_positions, is_assumed, jumps_when_enabled
from .wiring import Wiring


@runtime_checkable
class Search(Protocol):
    """A procedure that moves the machine to learn its position, such as homing."""

    def _find(self, wiring: Wiring, emergency: EmergencyStop) -> tuple[np.ndarray, np.ndarray]:
        """The joints' positions and the feedback that goes with them. The drives are left holding."""


Start = np.ndarray | Search | None


def position(wiring: Wiring, i: int, readings: np.ndarray, stated: float | None = None, reset: bool = False) -> float:
    """One joint's position. `stated` is the user's word, and `reset` says that the device has restarted in a run."""
    rig, channel = wiring.rig, wiring.sensor_channel(i)
    drive, joint, info = rig.drives[i], rig.mechanism.inputs[i], wiring.axes[channel]
    reported, at_home = float(readings["position"][channel]), float(home(rig)[i])
    wiring.assumptions.pop(joint.name, None)
    if stated is not None:
        return nearest_position(sensor_scale(drive), info, reported, stated)
    if (q := certain_position(drive, info, reported, at_home)) is not None:
        if not info.has_encoder and not readings["enabled"][channel] and not reset:
            wiring.assumptions[joint.name] = (
                f"drive {joint.name} has no encoder, so it is assumed to stand at {joint.brief(q)}, and jumps there "
                "when it is enabled; if it stands elsewhere, say where (--at)"
            )
        return q
    remedy = "home it (--home), or say where it stands (--at)"
    if info.encoder == "incremental":
        kind = "an incremental" if info.has_encoder else "no"
        raise InputError(f"drive {joint.name} has {kind} encoder, so its position is unknown; {remedy}")
    repeats = f"the encoder of drive {joint.name} repeats every {joint.show(2 * np.pi / abs(sensor_scale(drive).gain))}"
    if not drive.assume_home:
        raise InputError(f"{repeats}, and assume_home is false; {remedy}")
    if reset or (q := counted_position(drive, info, reported, at_home)) is None:
        raise InputError(f"{repeats}, and it is not clear which turn it is in; {remedy}")
    wiring.assumptions[joint.name] = (
        f"{repeats}, so it is taken to have been powered up at {joint.show(at_home)}; if it was not, {remedy}, "
        "and set assume_home = false to make that a rule"
    )
    return q


def _require_known_positions(loop: Loop, wiring: Wiring) -> None:
    for state, joint in zip(loop.drives, wiring.rig.mechanism.inputs, strict=False):
        if state.encoder.jump:
            raise StateError(
                f"the encoder of drive {joint.name} has jumped by {joint.brief(state.encoder.jump)}, so its position "
                "is unknown; give the drives' positions when you recover "
                "(in Python, recover(start), or recover(Homing()) to home)"
            )


def _position_after_jump(wiring: Wiring, i: int, by_encoder: float, stated: float) -> float:
    """An absolute encoder is believed again only if it agrees with the user."""
    drive, joint = wiring.rig.drives[i], wiring.rig.mechanism.inputs[i]
    if abs(by_encoder - stated) <= drive.max_following_error / 2:
        return by_encoder
    wiring.assumptions[joint.name] = (
        f"the encoder of drive {joint.name} reads {joint.brief(by_encoder - stated)} more than the stated position, "
        "which is used until the controller closes; fix the encoder, and run `rtkin zero` before the next start"
    )
    return stated


def _prevent_jumps(loop: Loop, wiring: Wiring, start: Start, recovering: bool) -> None:
    """Have each hobby servo start where it is best known to be: as stated, as measured, or as before a restart."""
    q = np.full(len(wiring.rig.drives), np.nan)
    for i in filter(lambda i: jumps_when_enabled(wiring, i), range(len(q))):
        readings = wiring.read()
        if isinstance(start, np.ndarray):
            q[i] = start[i]
        elif not is_assumed(wiring, i) and start is None:
            q[i] = position(wiring, i, readings)
        elif recovering and readings["fault"][wiring.motor_channel(i)] == DriveFault.RESET:
            q[i] = loop.drives[i].q_before_reset
    assume_positions(wiring, q)


def locate(loop: Loop, wiring: Wiring, start: Start, emergency: EmergencyStop, only_if_reset: bool = False) -> None:
    """Tie the devices' readings to the joints."""
    if start is None:
        _require_known_positions(loop, wiring)
    _prevent_jumps(loop, wiring, start, only_if_reset)
    stated, readings = start._find(wiring, emergency) if isinstance(start, Search) else (start, wiring.read())
    for i, (state, drive) in enumerate(zip(loop.drives, wiring.rig.drives, strict=False)):
        motor, sensor, state.assumed = state.motor, state.sensor, is_assumed(wiring, i)
        on_motor, on_sensor = readings[[motor.channel, sensor.channel]]
        if not only_if_reset or stated is not None or on_sensor["fault"] == DriveFault.RESET:
            state.q = position(wiring, i, readings, None if stated is None else stated[i], only_if_reset)
            if only_if_reset and stated is None and not np.isfinite(drive.max_position - drive.min_position):
                state.q = position(wiring, i, readings, loop.sample.q_ref[i])  # an endless joint keeps its turns
            if state.encoder.jump and stated is not None:
                state.q, state.encoder.jump = _position_after_jump(wiring, i, state.q, stated[i]), 0.0
            set_encoder_offset(sensor, wiring.axes[sensor.channel], on_sensor["position"], state.q)
        elif on_motor["fault"] != DriveFault.RESET:
            continue
        info, reported = wiring.axes[motor.channel], on_motor["position"]
        q = nearest_position(motor_scale(drive), info, reported, state.q) if drive.encoder else state.q
        set_encoder_offset(motor, info, reported, q)
        state.slip = q - state.q
