"""How fast a jog may be, and how long it lasts, so that the machine is at rest soon after its client falls silent."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.control.state import State
from rtkin.pointing.directions import azimuth_elevation
from rtkin.pointing.turning import SHARES
from rtkin.rig import Rig
from rtkin.rig.per_drive import squeezed

TIME_TO_REST = 0.25
"""Seconds from the last message until the reference is at rest. The promise is 0.3 s; the rest is for the servo."""
LONGEST_BRAKING = TIME_TO_REST / 2
"""The other half may pass between two messages, so a client that sends ten a second moves smoothly. A drive has also
finished accelerating by then, so that braking starts from a constant speed."""
AIMING_SHARES = (SHARES.acceleration / 2.5, SHARES.jerk)
"""Of the drives' acceleration and jerk, with which `Pointer.rate` is sure to brake. It lowers its own share of the
acceleration toward a singularity and for torque, and the drives follow the aim a little late."""
FASTEST_TURN = np.radians(75)
"""Of an aim, in rad/s. At higher rates the drives fall behind it at the start, and need time to catch up."""
_NEAR_VERTICAL = 0.05
"""Within about twice this angle of the vertical, azimuth and twist count as one axis."""


class Jog(NamedTuple):
    scale: float
    """The factor on the requested velocity: 1, or less if the drives could not brake from it in time."""
    lifetime: float
    """Seconds for which the loop keeps the velocity, unless it is renewed."""


def _limits(rig: Rig, aiming: bool) -> np.ndarray:
    limits = np.array([(drive.max_speed, drive.max_acceleration, drive.jerk) for drive in rig.drives])
    return (limits * (1.0, *AIMING_SHARES) if aiming else limits).T


def jog_speeds(rig: Rig, aiming: bool = False) -> np.ndarray:
    """Each drive's highest speed from which its acceleration and jerk limits let it stop in `LONGEST_BRAKING`."""
    speed, acceleration, jerk = _limits(rig, aiming)
    peak = np.minimum(acceleration, jerk * LONGEST_BRAKING / 2)
    return np.minimum(speed, peak * (LONGEST_BRAKING - peak / jerk))


def limit_jog(rig: Rig, drive_speeds: ArrayLike, aiming: bool = False) -> Jog:
    """The scale and the lifetime of a jog that needs these speeds of the drives. If one is NaN, the scale is 0.

    `aiming` is for a jog that turns a `Pointer`'s aim, which brakes more gently.
    """
    _, acceleration, jerk = _limits(rig, aiming)
    highest = jog_speeds(rig, aiming)
    speeds = np.abs(np.reshape(drive_speeds, -1))
    if not np.isfinite(speeds).all():
        return Jog(0.0, 0.0)
    scale = 1 / max(1.0, (speeds / highest).max())
    speeds = np.maximum(speeds * scale, 1e-12)
    peak = np.minimum(acceleration, np.sqrt(speeds * jerk))
    return Jog(float(scale), TIME_TO_REST - float((speeds / peak + peak / jerk).max()))


def drive_speeds(rig: Rig, q: np.ndarray, output_velocity: ArrayLike) -> np.ndarray:
    """The speeds of the drives that come nearest to a velocity of the output at `q`."""
    return _solve(_jacobian(rig, q), np.reshape(output_velocity, -1))


def turning_speeds(rig: Rig, state: State, angular_velocity: np.ndarray) -> np.ndarray:
    """Speeds of the drives that take as long to brake as a turn of the aim at this rate, in the world's axes.

    `Pointer.rate` divides the acceleration between azimuth, elevation and twist, so their shares of a drive add up.
    """
    jacobian = _jacobian(rig, state.q_ref)
    jacobian[:3] = state.base_attitude @ jacobian[:3]
    sight = state.base_attitude @ state.output_ref[:3, :3] @ rig.instrument.axes[0]
    if len(rig.drives) == 2:  # they cannot control the twist
        jacobian = (np.eye(3) - np.outer(sight, sight)) @ jacobian
    azimuth = azimuth_elevation(sight)[0]
    axes = np.array([(0.0, 0.0, 1.0), (np.cos(azimuth), -np.sin(azimuth), 0.0), sight]).T
    rates = np.linalg.lstsq(axes, angular_velocity, rcond=_NEAR_VERTICAL)[0]
    turns = np.pad(axes * rates, ((0, len(jacobian) - 3), (0, 0)))
    highest = jog_speeds(rig, aiming=True)
    share = (np.abs(_solve(jacobian, turns)) / highest[:, None]).max(axis=0).sum()
    return highest * np.maximum(share, np.linalg.norm(angular_velocity) / FASTEST_TURN)


def _jacobian(rig: Rig, q: np.ndarray) -> np.ndarray:
    return np.reshape(rig.mechanism.jacobian(squeezed(q), errors="nan"), (-1, len(rig.drives))).copy()


def _solve(jacobian: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    if not np.isfinite(jacobian).all():
        return np.full((jacobian.shape[1], *velocities.shape[1:]), np.nan)
    return np.linalg.lstsq(jacobian, velocities)[0]
