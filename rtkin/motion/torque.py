"""How much of the motors' torque a state needs, by the model. This runs in the tick."""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine, scratch
from rtkin.mechanisms.algebra import ZERO
from rtkin.mechanisms.contract import MAX_DRIVES, OK, Model, Solution, copy_memory, solve
from rtkin.mechanisms.dynamics import Base, body_loads, external_loads
from rtkin.mechanisms.vectors import ZERO6, Vec6, add6, scale6, with_item
from rtkin.rig.drive_train import DriveTrain, Envelope, available_effort, losses

from .governor import Governor, positions
from .profile import ROUNDING, AxisState

HOLDING_USE = 0.93
"""The most of the usable torque that a pose may need at rest. The remainder lets the machine leave it again."""


class SampledStop(Struct):
    """The stop whose torque was sampled last, to which later stops are compared."""

    use: float
    margin: float
    """The least along it."""
    skips_left: int
    """How many more stops may pass as similar to this one before one is sampled again."""
    start: Annotated[list[AxisState], MAX_DRIVES]
    end: Vec6
    braking: Annotated[list[float], MAX_DRIVES]
    """Each drive's peak deceleration, with its sign."""


class TorqueLimits(Struct):
    """What the motors have. A *use* is a needed effort over the usable one, so that 1 is the limit."""

    trains: Annotated[list[DriveTrain], MAX_DRIVES]
    envelopes: Annotated[list[Envelope], MAX_DRIVES]
    share: float
    """The part of the available effort that is usable. The rest is the reserve for the model's errors."""
    speed_factor: float
    """The available effort is taken at this multiple of the speed, which leaves a reserve of voltage."""
    slow_speeds: Vec6
    """Low enough to need no torque of their own, and high enough for dry friction to act in full."""
    has_friction: int
    """Whether moving slowly can need more torque than standing still."""
    spacing: Vec6
    """The longest step between samples that finds each load that acts over only a part of a drive's travel."""
    base: Base
    last_stop: SampledStop
    holding: float
    """The most that a stop may need at its end: `HOLDING_USE`, or more if the machine was found in such a pose."""


@kernel
def usable_effort(limits: TorqueLimits, i: int, effort: float, speed: float) -> float:
    """The most that a drive may be asked for at a speed, in the direction of `effort`."""
    motoring, braking = available_effort(limits.envelopes[i], speed * limits.speed_factor)
    return max(limits.share * (braking if effort * speed < 0.0 else motoring), 1e-9 * limits.envelopes[i].peak)


@kernel
def top_speed(limits: TorqueLimits, i: int) -> float:
    """Of the motor and its gear, less the reserve. A load that helps must not take a drive beyond it."""
    return limits.envelopes[i].max_speed / limits.speed_factor


@routine
def uses_at(limits: TorqueLimits, model: Model, q: Vec6, qd: Vec6, qdd: Vec6, base: Base, solution: Solution) -> Vec6:
    """Each drive's use at one state, with the sign of its effort. Zero if the mechanism cannot be solved there.

    The model fades friction and resisting loads out near rest. Here they count in full at any speed, or the drives
    would creep on where they have no torque to move.
    """
    uses, fastest = ZERO6, 1e-300
    for i in range(model.drives):
        fastest = max(abs(qd[i]) / limits.slow_speeds[i], fastest)
    moving = scale6(1.0 / min(fastest, 1.0), qd)
    if solve(model, q, moving, qdd, solution) == OK:
        links = body_loads(model, solution, base)
        if model.external_count:
            links = add6(links, external_loads(model, solution))
        for i in range(model.drives):
            effort = links[i] + limits.trains[i].rotor_inertia * qdd[i] + losses(limits.trains[i], links[i], moving[i])
            too_fast = abs(qd[i]) > top_speed(limits, i) * ROUNDING
            uses = with_item(uses, i, math.inf if too_fast else effort / usable_effort(limits, i, effort, qd[i]))
    return uses


@routine
def allow_holding(limits: TorqueLimits, governor: Governor, model: Model) -> None:
    """For a machine at rest: let it go to any pose that is no harder to hold than the one that it is in."""
    solution, still = scratch(Solution), Base(limits.base.gravity, ZERO, ZERO)
    copy_memory(model, solution.memory, governor.memory)
    uses, limits.holding = uses_at(limits, model, positions(governor.now), ZERO6, ZERO6, still, solution), HOLDING_USE
    for i in range(governor.drives):
        limits.holding = max(abs(uses[i]) + 1e-9, limits.holding)
