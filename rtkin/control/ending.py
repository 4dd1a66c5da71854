"""What happens to the load when a program ends: where it is parked, and whether it would fall."""

import math

import numpy as np

from rtkin.rig import Rig
from rtkin.rig.efforts import holding_efforts
from rtkin.rig.per_drive import default_reach, effort_limits, finite_limits, home, margins

PARKING_PACE = 0.25
"""As for the approach to a motion file's start: nobody has asked for this move just now."""
_POSES = 512
_NUDGE = {"rad": math.radians(1), "m": 0.001}
"""A parked joint must come back, or stick, from this far away. A balance on top of a pendulum does not count."""
_NEGLIGIBLE = 1e-6
"""Of the torque limit: rounding in a balanced model."""


def park_position(rig: Rig, here: np.ndarray | None = None) -> np.ndarray:
    """Drive coordinates, by default home. An endless joint parks in the turn that is nearest to `here`."""
    q = np.array(
        [at if d.park_position is None else d.park_position for d, at in zip(rig.drives, home(rig), strict=True)]
    )
    for i, (drive, joint) in enumerate(zip(rig.drives, rig.mechanism.inputs, strict=True)):
        if (
            here is not None
            and joint.unit == "rad"
            and (drive.min_position, drive.max_position) == (-math.inf, math.inf)
        ):
            q[i] += math.tau * round((here[i] - q[i]) / math.tau)
    return q


def _loads_in_range(rig: Rig) -> np.ndarray:
    """For each drive, the greatest holding effort over its range."""
    low, high = finite_limits(rig, default_reach(rig))
    q = np.vstack([home(rig), np.random.default_rng(0).uniform(low, high, (_POSES, len(low)))])
    usable = q[margins(rig, q) >= rig.control.min_margin]
    return np.nan_to_num(np.abs(holding_efforts(rig, usable))).max(axis=0, initial=0.0)


def _loads_at_park(rig: Rig) -> np.ndarray:
    """For each drive, the effort that pulls it away from its parking position."""
    q, nudges = park_position(rig), np.diag([_NUDGE[joint.unit] for joint in rig.mechanism.inputs])
    above, below = (np.nan_to_num(np.diagonal(holding_efforts(rig, q + sign * nudges))) for sign in (1, -1))
    return np.maximum(-above, below)


def fall_warning(rig: Rig) -> str | None:
    """Which joints fall when the program ends, by the model, and the remedy. None if all stay."""
    if rig.control.on_exit == "hold":
        return None
    parks = rig.control.on_exit == "park"
    loads = _loads_at_park(rig) if parks else _loads_in_range(rig)
    falling = [
        f"{joint.name} ({'' if parks else 'up to '}{load:.2g} {joint.units.effort.replace('*', ' ')})"
        for joint, drive, load, limit in zip(rig.mechanism.inputs, rig.drives, loads, effort_limits(rig), strict=True)
        if load > drive.friction + _NEGLIGIBLE * limit and not drive.supported
    ]
    if not falling:
        return None
    remedy = "choose a park_position where it rests" if parks else 'or "park"'
    return (
        f"the machine will fall when the program ends and the drives are switched off{' after parking' * parks}: "
        f"the load is more than the friction on drive {', '.join(falling)}; "
        f'set control.on_exit = "hold"{", or" * parks} {remedy}, or supported = true for a drive with a brake or a rest'
    )
