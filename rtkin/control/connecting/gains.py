"""Starting gains for the drives' servos, from the model's inertia and a bandwidth."""

import math
from typing import NamedTuple

import numpy as np

from firmware_bridge import ServoFilter
from rtkin.rig import Drive, Rig
from rtkin.rig.per_drive import default_reach, position_limits, reductions, rotor_inertias, squeezed

_DAMPING = 0.8
_INTEGRAL_SHARE = 0.125
"""The integral acts below this share of the bandwidth."""
LOW_PASS_DAMPING = 0.7
_SAMPLES = 1024
_WIDE_SPREAD = 40.0


class Gains(NamedTuple):
    """At the shaft: N m per rad, per rad s, and per rad/s."""

    kp: float
    ki: float
    kd: float


def _shaft_inertias(rig: Rig) -> tuple[np.ndarray, np.ndarray]:
    """The inertia to tune each drive for, and that of the heaviest motion anywhere in the range, at its scale.

    The first is the typical one, but at most thrice the least, where the servo would otherwise ring.
    """
    mechanism, count = rig.mechanism, len(rig.drives)
    home = np.atleast_1d(mechanism.home)
    reach = default_reach(rig)
    low = np.clip(home - reach, *position_limits(rig))
    high = np.clip(home + reach, *position_limits(rig))
    q = squeezed(np.vstack([home, np.random.default_rng(0).uniform(low, high, (_SAMPLES, count))]))
    usable = mechanism.margin(q) >= max(rig.control.min_margin, 0.05)
    usable[0] |= not usable.any()
    matrices = np.nan_to_num(mechanism.mass_matrix(q[usable], errors="nan")).reshape(-1, count, count)
    matrices += np.diag(rotor_inertias(rig) + 1e-30)
    typical = np.median(np.diagonal(matrices, axis1=1, axis2=2), axis=0)
    with_others_free = 1 / np.diagonal(np.linalg.pinv(matrices, hermitian=True), axis1=1, axis2=2).clip(1e-30)
    tuned = np.minimum(typical, 3 * with_others_free.min(axis=0))
    spread = np.linalg.eigvalsh(matrices / np.sqrt(np.outer(tuned, tuned))).max()
    return tuned / reductions(rig) ** 2, spread * tuned / reductions(rig) ** 2


def tuning_inertias(rig: Rig) -> list[float]:
    """Each drive's typical inertia, at its shaft."""
    return list(map(float, _shaft_inertias(rig)[0]))


def servo_filters(drive: Drive) -> tuple[ServoFilter, ...]:
    """A drive's notches and low-pass, as its device takes them."""
    notches = [ServoFilter(each.frequency, each.width / 2, 1.0, each.depth * each.width) for each in drive.notches]
    return (*notches, *([ServoFilter(drive.low_pass, LOW_PASS_DAMPING)] if drive.low_pass else []))


def gain_notes(rig: Rig) -> list[str]:
    """Why derived gains may serve badly."""
    tuned, heaviest = _shaft_inertias(rig)
    if heaviest[0] <= _WIDE_SPREAD * tuned[0] or all(drive.kp is not None for drive in rig.drives):
        return []
    return [
        "the model's inertia varies widely over the range, so the derived gains are low for much of it; "
        "give the motor's rotor_inertia and every link's mass, raise control.min_margin, or set kp and kd"
    ]


def servo_gains(rig: Rig) -> list[Gains]:
    """Each drive's gains: those that the rig states, and for the rest a second-order response at its bandwidth."""
    gains = []
    for drive, (inertia, heaviest) in zip(rig.drives, np.transpose(_shaft_inertias(rig)).tolist(), strict=True):
        omega = math.tau * drive.bandwidth
        kp = inertia * omega**2 if drive.kp is None else drive.kp
        omega = math.sqrt(kp / inertia) if inertia > 1e-20 else omega
        kd = 2 * _DAMPING * kp / (omega or 1.0) if drive.kd is None else drive.kd
        stable = kp * kd / (2 * max(heaviest, 1e-20))  # half of where the heaviest motion would begin to oscillate
        gains.append(Gains(kp, min(kp * omega * _INTEGRAL_SHARE, stable) if drive.ki is None else drive.ki, kd))
    return gains
