"""Which poses of a rig's range its motors cannot hold."""

from typing import NamedTuple

import numpy as np

from rtkin.motion.torque import HOLDING_USE
from rtkin.motion.torque_checks import holding_use, needs
from rtkin.rig import Rig
from rtkin.rig.per_drive import default_reach, finite_limits, home, margins

_SAMPLES = 4096
"""Random poses. They give the refused share of the range to about 1%."""
_REFINEMENTS, _NEIGHBOURS = 8, 128
"""Rounds of random search around the hardest pose, and the poses in each. The last round spans 0.3% of the range."""


class Holding(NamedTuple):
    message: str
    at_home: float
    """The share of a drive's torque that holding the home position takes, for the drive that needs the most."""
    too_hard: bool
    """Whether any pose needs more than the reserve allows."""


def survey_holding(rig: Rig) -> Holding:
    """Sample the range within the limits and the margin, and refine the pose that is hardest to hold."""
    joints, share, rng = rig.mechanism.inputs, rig.control.torque_share, np.random.default_rng(0)
    low, high = finite_limits(rig, default_reach(rig))

    def allowed(q: np.ndarray) -> np.ndarray:
        return q[margins(rig, q) >= max(rig.control.min_margin, 1e-3)]

    q = np.vstack([home(rig), allowed(rng.uniform(low, high, (_SAMPLES, len(joints))))])
    uses = holding_use(rig, q).max(axis=1)
    worst = q[uses.argmax()]
    for k in range(_REFINEMENTS):
        near = worst + rng.normal(size=(_NEIGHBOURS, len(joints))) * (high - low) * 0.1 * 0.6**k
        near = np.vstack([worst, allowed(np.clip(near, low, high))])
        worst = near[holding_use(rig, near).max(axis=1).argmax()]
    hardest, refused = holding_use(rig, worst[None])[0], float(np.mean(uses > HOLDING_USE))
    pose = ", ".join(f"{joint.name} = {joint.brief(value)}" for joint, value in zip(joints, worst, strict=True))
    message = f"the hardest pose to hold ({pose}) {needs(rig, hardest)}"
    if hardest.max() > HOLDING_USE:
        part = f"{refused:.0%}" if refused >= 0.01 else "under 1%"
        message += (
            f"; {part} of the range needs over {HOLDING_USE * share:.0%} and is refused as a target. "
            "Lighten or balance the load, or narrow the limits"
        )
    return Holding(message, share * uses[0], hardest.max() > HOLDING_USE)
