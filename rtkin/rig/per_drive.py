"""A rig's values as arrays, with one entry or one column for each drive, even if there is only one drive."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .drive_train import drive_train
from .rig import Rig


def squeezed(q: np.ndarray) -> Any:
    """Remove the last axis (the drives) if there is only one drive, as a mechanism's methods expect."""
    return q if q.shape[-1] > 1 else q[..., 0][()]


def position_limits(rig: Rig) -> tuple[np.ndarray, np.ndarray]:
    lowest, highest = np.transpose([(drive.min_position, drive.max_position) for drive in rig.drives])
    return lowest, highest


def position_reserves(rig: Rig) -> np.ndarray:
    """How far inside its limits each drive stops, unless its target lies nearer. At most a tenth of the travel."""
    low, high = position_limits(rig)
    asked = [d.max_following_error / 20 if d.position_reserve is None else d.position_reserve for d in rig.drives]
    return np.minimum(asked, (high - low) / 10)


def home(rig: Rig) -> np.ndarray:
    """The mechanism's home, within the limits."""
    return np.clip(rig.mechanism.home, *position_limits(rig))


def default_reach(rig: Rig) -> np.ndarray:
    """The default range on each side of home for a drive without limits: half a turn, or 0.1 m."""
    return np.array([np.pi if joint.unit == "rad" else 0.1 for joint in rig.mechanism.inputs])


def finite_limits(rig: Rig, reach: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The position limits. A missing limit is replaced by the position at `reach` from home."""
    (low, high), centre = position_limits(rig), home(rig)
    return np.where(np.isfinite(low), low, centre - reach), np.where(np.isfinite(high), high, centre + reach)


def margins(rig: Rig, q: np.ndarray) -> np.ndarray:
    """The singularity margin for each row of drive positions. It is negative where they are unreachable."""
    return np.nan_to_num(rig.mechanism.margin(squeezed(q)), nan=-1.0)


def reductions(rig: Rig) -> np.ndarray:
    return np.array([drive.reduction for drive in rig.drives])


def rotor_inertias(rig: Rig) -> np.ndarray:
    """The inertias of the rotors and gears, referred to the joints."""
    return np.array([train.rotor_inertia for train in map(drive_train, rig.drives, rig.motors)])


def effort_limits(rig: Rig) -> np.ndarray:
    """The torque limits, referred to the joints."""
    return reductions(rig) * rig.torque_limits
