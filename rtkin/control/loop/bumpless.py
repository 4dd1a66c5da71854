"""Bumpless transfer of an opposing load from a servo's integral term to the feed-forward.

At rest, the feed-forward has no share of a load that only opposes motion, such as the work of a press. The integral
term can then wind up against that load. When a motion begins, the feed-forward supplies the load, or the load is gone.
So the wound-up effort is taken off the command at that instant, and is given back slowly while the integral unwinds.
"""

import math

from firmware_bridge.compiled import Mode
from rtkin.compiling import routine
from rtkin.mechanisms.dynamics import opposing_efforts
from rtkin.mechanisms.vectors import Vec6, with_item

from .layout import Loop

_SMOOTHING_TIME = 0.02
"""Of the measured torque. It is longer than the encoder test's pulses."""
_FADING_TIME = 0.5
"""Several times the integral time of the default gains, so that the unwinding causes little error."""


@routine
def transfer_integrals(loop: Loop, efforts: Vec6, dt: float) -> Vec6:
    """The feed-forward efforts, less what each integral term still holds from the last time at rest."""
    for i in range(loop.model.drives):
        drive, axis = loop.drives[i], loop.reference.governor.now[i]
        if loop.mode != Mode.POSITION or not loop.use_feedforward:
            drive.held_effort, drive.transferred = 0.0, 0.0
        elif axis.velocity == 0.0 and axis.acceleration == 0.0:
            held = loop.sample.torque[i] - efforts[i]
            if math.isfinite(held):
                drive.held_effort += (held + drive.transferred - drive.held_effort) * dt / (_SMOOTHING_TIME + dt)
        elif drive.held_effort != 0.0:
            lowest, highest = opposing_efforts(loop.model, loop.solution, i)
            if highest > lowest:
                drive.transferred = min(max(drive.held_effort, lowest), highest)
            drive.held_effort = 0.0
        drive.transferred *= _FADING_TIME / (_FADING_TIME + dt)
        efforts = with_item(efforts, i, efforts[i] - drive.transferred)
    return efforts
