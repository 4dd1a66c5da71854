"""The loop's states, and the faults that stop it."""

import enum
from typing import TYPE_CHECKING, Any

from rtkin.errors import RtkinError
from rtkin.files.ticks import Phase as Phase

if TYPE_CHECKING:
    import numpy as np

    from firmware_bridge import Traffic


class FaultCode(enum.IntEnum):
    """Why the loop stopped the machine. Recordings store these numbers, so they never change."""

    NONE = 0
    EMERGENCY_STOP = 1
    FOLLOWING_ERROR = 2
    POSITION_LIMIT = 3
    OVERSPEED = 4
    TORQUE_LIMIT = 5
    SINGULARITY = 6
    FEEDBACK_STALE = 7
    FEEDBACK_IMPLAUSIBLE = 8
    STALLED = 9
    DRIVE_FAULT = 10
    DRIVE_RESET = 11
    WATCHDOG = 12
    OVERHEATED = 13
    OVERRUN = 14
    NON_FINITE = 15
    LINK_LOST = 16


EXPLANATIONS = {
    FaultCode.EMERGENCY_STOP: "the emergency stop was called",
    FaultCode.FOLLOWING_ERROR: "drive {drive} is {position} off its reference, over its max_following_error; "
    "look for a collision, too much load, low gains or a wrong direction",
    FaultCode.POSITION_LIMIT: "drive {drive} is at {position}, outside its position limits",
    FaultCode.OVERSPEED: "drive {drive} moves at {speed}, well over its max_speed",
    FaultCode.TORQUE_LIMIT: "drive {drive} has been at or over its torque limit, at {value:.3g} N m; "
    "lighten the load or slow the motion",
    FaultCode.SINGULARITY: "the measured singularity margin is {value:.3g}, under half of control.min_margin",
    FaultCode.FEEDBACK_STALE: "drive {drive} has sent no feedback for {milliseconds}; check its cable and power",
    FaultCode.FEEDBACK_IMPLAUSIBLE: "the position of drive {drive} has jumped by {position}; check its encoder",
    FaultCode.STALLED: "the encoder of drive {drive} shows no motion although the drive pushes; "
    "the encoder is frozen or the axis is jammed",
    FaultCode.DRIVE_FAULT: "drive {drive} has stopped itself: {device}",
    FaultCode.DRIVE_RESET: "drive {drive} has restarted; check its supply",
    FaultCode.WATCHDOG: "the watchdog of drive {drive} has tripped: the host or the cable was silent for too long",
    FaultCode.OVERHEATED: "drive {drive} is too hot, at {temperature}; let it cool",
    FaultCode.OVERRUN: "the loop keeps missing its deadlines; lower control.rate or grant real-time priority",
    FaultCode.NON_FINITE: "the command for drive {drive} was not finite; "
    "check the control law, which may also have raised or failed an assert",
    FaultCode.LINK_LOST: "the port of drive {drive} has gone; check the cable, then open it again",
}
RUNAWAY = (
    "drive {drive} speeds up the wrong way the harder it pushes; its encoder and its motor count in opposite directions"
)
"""For a `FOLLOWING_ERROR` that the encoder check has found, which has no value."""


class Fault(RtkinError):
    """The machine has been stopped, and stays so until `Controller.recover` is called.

    Args:
        code: The kind of fault.
        explanation: What happened, and what to check.
        drive: The name of the drive concerned, or None.
        time: When it happened, in seconds since the controller was opened.
    """

    exit_code = 1

    def __init__(self, code: FaultCode, explanation: str, drive: str | None = None, time: float = 0.0) -> None:
        super().__init__(code, explanation, drive, time)
        self.code, self.explanation, self.drive, self.time = code, explanation, drive, time
        self.telemetry: dict[str, np.ndarray] = {}
        """The seconds before the fault, as `Controller.history` gives them."""
        self.traffic: dict[str, list[Traffic]] = {}
        """The last bytes on each bus."""

    def __str__(self) -> str:
        return f"{self.code.name}: {self.explanation}"


def fault_figures(fault: Fault) -> dict[str, Any]:
    """As a recording and a command's JSON give a fault."""
    return {"code": fault.code.name, "drive": fault.drive, "time": fault.time, "message": fault.explanation}


class StateError(RtkinError, RuntimeError):
    """The controller cannot do this in its present state."""
