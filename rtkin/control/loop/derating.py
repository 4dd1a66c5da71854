"""Speed derating: a move slows down while a drive carries a load that the model lacks.

If such a load ends suddenly, the joint jumps before its servo can react, most of all behind a flexible gear. A
drive that has fallen behind also needs speed to catch up. The lower speed leaves room for both below max_speed.
"""

import math

from rtkin.compiling import kernel, routine
from rtkin.motion.reference import Activity

from .layout import Loop

_SMOOTHING_TIME = 0.03
"""Of the load. It is longer than the encoder test's pulses, and than the lag of the model's terms."""
_RECOVERY_TIME = 0.3
"""The speed falls with the load, but returns only with this time constant, so that the move stays smooth."""
_IGNORED_LOAD = 0.08
"""Of the torque limit: about the model's error for a machine that is 10% heavier."""
_DERATING, _MOST_DERATING = 0.8, 0.5
"""Shares of max_speed: what is given up per share of the torque limit, and at most. The example antenna needs 0.6."""
_NEGLIGIBLE = 1e-3


@kernel
def _unexplained_load(loop: Loop, i: int) -> float:
    """As a share of the torque limit. A bus servo that reports no torque shows its load by its error."""
    drive, effort = loop.drives[i], loop.sample.unexplained_torque[i]
    if not math.isfinite(effort):
        proportional = loop.reference.command_loss[i].lag > 0.0 and drive.encoder.full_error > 0.0
        effort = drive.encoder.full_effort * drive.error / drive.encoder.full_error if proportional else 0.0
    return effort / drive.thresholds.torque


@routine
def derate_move(loop: Loop, dt: float) -> None:
    """Call this once the tick's loads are known. It acts on the next step of the move."""
    reference = loop.reference
    if reference.activity != Activity.MOVE and reference.activity != Activity.APPROACH:
        return
    move = reference.move
    for i in range(loop.model.drives):
        move.loads[i] += (_unexplained_load(loop, i) - move.loads[i]) * dt / (_SMOOTHING_TIME + dt)
        needed = min(_DERATING * (abs(move.loads[i]) - _IGNORED_LOAD), _MOST_DERATING)
        derating = max(needed, move.derating[i] * _RECOVERY_TIME / (_RECOVERY_TIME + dt))
        move.derating[i] = derating if derating > _NEGLIGIBLE else 0.0
