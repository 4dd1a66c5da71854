"""The free twist: it stays as it is while there is room, and turns away from a limit or singularity that comes near."""

import math

from rtkin.compiling import kernel, routine
from rtkin.mechanisms.algebra import ZERO, apply
from rtkin.mechanisms.contract import OK, Model, forward_from, rotation_of
from rtkin.mechanisms.trig import nearest_turn
from rtkin.mechanisms.vectors import add6, scale6
from rtkin.motion.profile import AxisState, advance

from .differential import Goal, drive_step
from .gimbal import Gimbal, clearance, smooth_clearance
from .twist import twist_of

_PROBE = 0.02
"""Radians of twist, over which the slope of the clearance is taken."""
_FLAT = 0.05
"""A smaller slope is not worth a turn, so the twist comes to rest."""
_GAIN = 3.0
"""In rad/s, for a slope of 1 at the workspace's edge. It keeps ahead of a target that circles there at 0.5 rad/s."""
_SPEED_SHARE = 0.3
"""Of the slowest drive's speed. The rest is left for the line of sight."""
_POLE = 10.0
"""In rad/s, of the filter on the twist's rate: smooth enough for the line of sight to be held meanwhile."""
_RETURN_RATE = 4.0
"""Per second, at which a twist that is out of reach returns to the one that the drives have."""


@kernel
def _escape_rate(gimbal: Gimbal, model: Model, goal: Goal) -> float:
    solution = goal.solution
    urgency = min(1.0 - clearance(gimbal, model, solution.q, solution.margin) / gimbal.wanted_clearance, 1.0)
    if not urgency > 0.0:
        return 0.0
    sight = apply(rotation_of(solution.output), gimbal.boresight)
    way, rise = drive_step(gimbal, model, solution, False, sight, ZERO), 0.0
    for step in (_PROBE, -_PROBE):
        q = add6(solution.q, scale6(step, way))
        found = forward_from(model, q, solution.memory)
        rise += 0.5 / step * smooth_clearance(gimbal, model, q, found.margin if found.status == OK else 0.0)
    return math.copysign(_GAIN * urgency * (abs(rise) - _FLAT), rise) if abs(rise) > _FLAT else 0.0


@routine
def step_free_twist(state: AxisState, gimbal: Gimbal, model: Model, goal: Goal, at_edge: bool, dt: float) -> AxisState:
    """One step of the twist's angle, up the slope of the clearance."""
    rate, fastest = _escape_rate(gimbal, model, goal), _SPEED_SHARE * gimbal.speed
    rate = min(max(rate, -fastest), fastest)
    if at_edge:
        actual = nearest_turn(twist_of(gimbal, rotation_of(goal.solution.output)), state.position)
        rate = min(max(rate + _RETURN_RATE * (actual - state.position), -fastest), fastest)
    jerk = _POLE * (_POLE * (rate - state.velocity) - 2.0 * state.acceleration)
    return advance(state, jerk, min(dt, 0.5 / _POLE))  # a longer step would make the filter unstable
