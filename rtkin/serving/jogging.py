"""How fast a jog may be, and how long it lasts, so that the machine is at rest soon after its client falls silent."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.rig import Rig
from rtkin.rig.per_drive import squeezed

TIME_TO_REST = 0.25
"""Seconds from the last message until the reference is at rest. The promise is 0.3 s; the rest is for the servo."""
LONGEST_BRAKING = TIME_TO_REST / 2
"""The other half may pass between two messages, so a client that sends ten a second moves smoothly. A drive has also
finished accelerating by then, so that braking starts from a constant speed."""
AIMING_SHARE = 0.7
"""Of the drives' acceleration, with which `Pointer.rate` brakes. The rest is for stabilising."""


class Jog(NamedTuple):
    scale: float
    """The factor on the requested velocity: 1, or less if the drives could not brake from it in time."""
    lifetime: float
    """Seconds for which the loop keeps the velocity, unless it is renewed."""


def _limits(rig: Rig, share: float) -> np.ndarray:
    return np.array([(drive.max_speed, share * drive.max_acceleration, share * drive.jerk) for drive in rig.drives]).T


def jog_speeds(rig: Rig, share: float = 1.0) -> np.ndarray:
    """Each drive's highest speed from which its acceleration and jerk limits let it stop in `LONGEST_BRAKING`."""
    speed, acceleration, jerk = _limits(rig, share)
    peak = np.minimum(acceleration, jerk * LONGEST_BRAKING / 2)
    return np.minimum(speed, peak * (LONGEST_BRAKING - peak / jerk))


def limit_jog(rig: Rig, drive_speeds: ArrayLike, share: float = 1.0) -> Jog:
    """The scale and the lifetime of a jog that needs these speeds of the drives. NaN counts as the highest speed.

    `share` is the part of the drives' acceleration and jerk that braking uses.
    """
    _, acceleration, jerk = _limits(rig, share)
    highest = jog_speeds(rig, share)
    speeds = np.abs(np.reshape(drive_speeds, -1))
    speeds = np.where(np.isfinite(speeds), speeds, highest)
    scale = 1 / max(1.0, (speeds / highest).max())
    speeds = np.maximum(speeds * scale, 1e-12)
    peak = np.minimum(acceleration, np.sqrt(speeds * jerk))
    return Jog(float(scale), TIME_TO_REST - float((speeds / peak + peak / jerk).max()))


def drive_speeds(rig: Rig, q: np.ndarray, output_velocity: ArrayLike) -> np.ndarray:
    """The speeds of the drives that give a velocity of the output at `q`. They are NaN at a singularity."""
    mechanism, near = rig.mechanism, squeezed(q)
    output = mechanism.forward(near, errors="nan")
    velocity = squeezed(np.asarray(output_velocity, float))
    return np.atleast_1d(mechanism.inverse_motion(output, velocity, near=near, errors="nan").velocity)
