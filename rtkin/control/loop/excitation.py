"""A test signal that the tick adds to one drive's command, with a log of how the motor answers.

The servo and every guard stay in force. The signal has a last row, so it ends even if Python never stops it.
"""

import numpy as np

from firmware_bridge.compiled import Mode
from rtkin.compiling import Struct, at, routine
from rtkin.control.faults import Phase

from .layout import Loop, Override
from .transmission import joint_position, shaft_rate, shaft_torque


class Row(Struct):
    """One tick, at the joint. Python gives `signal`, and the tick fills in the rest unless it is missed."""

    signal: float
    written: int
    sampled_at: int
    position: float
    """Of the motor's own encoder, at `sampled_at`."""
    target: float
    """The motor's, without the signal."""
    speed: float
    """The reference's."""
    torque: float
    """As measured, or NaN."""


_ROW_BYTES = Row.dtype.itemsize


class Excitation(Struct):
    drive: int
    is_position: int
    """Whether the signal is added to the position, for a servo that takes no torque."""
    start: int
    """The time of the tick for the first row."""
    count: int
    rows: int


def new_rows(signal: np.ndarray) -> np.ndarray:
    rows = np.zeros(len(signal), Row.dtype)
    rows["signal"] = signal
    return rows


def as_override(excitation: Excitation) -> Override:
    """A signal travels as an override that has no law and no lifetime. So whatever ends a control law ends it too."""
    return Override(parameters=excitation.address)


@routine
def excite(loop: Loop) -> None:
    address = loop.override.parameters
    if not address or loop.override.law or loop.phase != Phase.ENABLED or loop.mode != Mode.POSITION:
        return
    excitation = at(Excitation, address)
    index = (loop.now - excitation.start) // loop.period
    if not 0 <= index < excitation.count:
        return
    row, drive = at(Row, excitation.rows + index * _ROW_BYTES), loop.drives[excitation.drive]
    out, axis = loop.commands[drive.motor.channel], loop.reference.governor.now[excitation.drive]
    if excitation.is_position:
        out.position += shaft_rate(drive.motor, row.signal)
    else:
        limit = abs(shaft_torque(drive.motor, drive.thresholds.torque))
        out.torque = min(max(out.torque + shaft_torque(drive.motor, row.signal), -limit), limit)
    row.sampled_at, row.position = loop.feedback[drive.motor.channel].sampled_at, joint_position(drive.motor)
    row.target, row.speed, row.torque = axis.position + drive.slip, axis.velocity, loop.sample.torque[excitation.drive]
    row.written = 1
