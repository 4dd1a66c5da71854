"""Chooses the poses at which a drive is measured. Each has room for a short pass at constant speed."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.errors import LimitError
from rtkin.motion.torque_checks import holding_use
from rtkin.rig import Rig
from rtkin.rig.per_drive import (
    default_reach,
    finite_limits,
    margins,
    position_limits,
    position_reserves,
    rotor_inertias,
    squeezed,
)

_SAMPLES = 192
"""Random poses to choose from. The extremes of the inertia are needed only roughly."""
_MAX_HOLDING_USE = 0.75
"""The fraction of the usable torque that holding a pose may take. The rest is for friction and the test signal."""
_LONGEST_PASS = math.radians(45)
_PASS_SHARE = 0.3
"""The longest pass, as an angle and as a fraction of the range. A linkage's inertia changes along a longer one."""


class PosePlan(NamedTuple):
    """The poses for one drive. Inertias are the model's, at the joint."""

    poses: np.ndarray
    span: float
    """The length of a pass, whose middle is the pose."""
    inertias: np.ndarray
    lightest: float
    heaviest: float
    """The least and greatest effective inertia over the whole range, also when several drives move together."""


def mass_matrices(rig: Rig, q: np.ndarray) -> np.ndarray:
    """The mass matrix of the links and rotors, for each row of drive positions."""
    count = len(rig.drives)
    links = np.nan_to_num(rig.mechanism.mass_matrix(squeezed(q), errors="nan")).reshape(-1, count, count)
    return links + np.diag(rotor_inertias(rig) + 1e-30)


def _path_is_safe(rig: Rig, starts: np.ndarray, ends: np.ndarray, most_use: float) -> np.ndarray:
    """Whether each straight path stays away from singularities and from the torque limit."""
    points = np.linspace(starts, ends, 9)[1:].reshape(-1, len(rig.drives))
    good = margins(rig, points) >= 1.1 * rig.control.min_margin + 0.01
    good[good] = holding_use(rig, points[good]).max(axis=1, initial=0) <= most_use
    return np.asarray(good.reshape(8, -1).all(axis=0))


def plan_poses(rig: Rig, i: int, start: np.ndarray, count: int, travel: float) -> PosePlan:
    """Choose the pose nearest to `start`, the poses of least and greatest inertia, and then others far from these.

    They lie within the fraction `travel` of the distance from `start` to each limit.
    """
    joints, rng = rig.mechanism.inputs, np.random.default_rng(0)
    low, high = finite_limits(rig, default_reach(rig))
    lowest, highest = position_limits(rig)
    offset = np.where(np.isinf(lowest) & np.isinf(highest), start - (low + high) / 2, 0)
    low, high = low + offset + 2 * position_reserves(rig), high + offset - 2 * position_reserves(rig)
    centre = np.clip(start, low, high)
    everywhere = rng.uniform(low, high, (_SAMPLES, len(joints)))
    reach = travel * np.minimum(rng.uniform(0.1, 2, (_SAMPLES, 1)), 1)
    near, far = centre + travel * (low - centre), centre + travel * (high - centre)
    most_use = max(_MAX_HOLDING_USE, 1.05 * holding_use(rig, start[None]).max())

    span = min(_PASS_SHARE * (high - low)[i], 0.9 * (far - near)[i], _LONGEST_PASS if joints[i].unit == "rad" else 0.2)
    for _ in range(5):
        half = np.eye(len(joints))[i] * span / 2
        q = np.clip(np.vstack([centre, centre + reach * (everywhere - centre)]), near + half, far - half)
        q = q[
            _path_is_safe(rig, q - half, q + half, most_use)
            & _path_is_safe(rig, np.tile(start, (len(q), 1)), q - half, most_use)
        ]
        if len(q):
            break
        span /= 2
    else:
        raise LimitError(
            f"drive {joints[i].name} has no room to be measured away from singularities and the torque limit; "
            "start from another pose, or lighten the load"
        )

    inertia, scaled = mass_matrices(rig, q)[:, i, i], q / (high - low)
    chosen = [int(np.linalg.norm(scaled - centre / (high - low), axis=1).argmin())]
    for extreme in (int(inertia.argmax()), int(inertia.argmin())):
        if len(chosen) < count and np.abs(np.log(inertia[extreme] / inertia[chosen])).min() > 0.02:
            chosen.append(extreme)
    while len(chosen) < count:
        chosen.append(int(np.linalg.norm(scaled[:, None] - scaled[chosen], axis=2).min(axis=1).argmax()))

    matrices = mass_matrices(
        rig, np.vstack([q, everywhere[margins(rig, everywhere) >= max(rig.control.min_margin, 0.05)]])
    )
    alone = 1 / np.linalg.pinv(matrices, hermitian=True)[:, i, i].clip(1e-30)
    diagonals = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    together = np.linalg.eigvalsh(matrices / diagonals[:, None] / diagonals[..., None])[:, -1] * matrices[:, i, i]
    return PosePlan(q[chosen], span, inertia[chosen], float(alone.min()), float(together.max()))
