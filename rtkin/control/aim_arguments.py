"""The arguments of `Pointer`'s calls, checked and converted to the world's axes."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.vectors import as_vec3
from rtkin.pointing import directions
from rtkin.pointing.attitude import FULL_GYRO, NO_GYRO, VERTICAL_GYRO, Reading
from rtkin.pointing.geometry import as_mat3
from rtkin.pointing.vehicle import CONVENTIONS
from rtkin.rig import Rig

from .loop.aiming import FedAttitude
from .targets import vector


def target(rig: Rig, direction: Any, azimuth: Any, elevation: Any, point: Any) -> tuple[np.ndarray, float]:
    """A vector from the gimbal's centre, and 1 if it ends at a point."""
    if sum(given is not None for given in (direction, azimuth, point)) != 1 or (azimuth is None) != (elevation is None):
        raise InputError("give one of a direction, an azimuth with an elevation, and a point")
    if point is None:
        along = directions.direction(azimuth, elevation) if direction is None else direction
        return directions.unit_vectors(vector(along, "the direction", 3)), 0.0
    offset = vector(point, "the point", 3) - rig.base.position
    if np.linalg.norm(offset) <= (least := max(2 * math.hypot(*rig.instrument.position), 1e-3)):
        raise InputError(f"the point is within {1e3 * least:.3g} mm of the gimbal's centre; give one farther away")
    return offset, 1.0


def target_velocity(velocity: ArrayLike, direction: Any, azimuth: Any, elevation: Any) -> np.ndarray:
    """The rate of the vector that `target` returns."""
    if azimuth is not None:
        right = np.array([math.cos(azimuth), -math.sin(azimuth), 0.0])
        up = np.cross(right, directions.direction(azimuth, elevation))
        return vector(velocity, "velocity", 2) @ np.array([right * math.cos(elevation), up])
    return vector(velocity, "velocity", 3) / (1.0 if direction is None else np.linalg.norm(direction))


def attitude(
    rotation: Any, rate: ArrayLike | None, yaw_rate: float | None, acceleration: ArrayLike, convention: str, time: float
) -> FedAttitude:
    if not isinstance(convention, str) or convention not in CONVENTIONS:
        raise InputError(f'convention is {convention!r:.40}; it must be "enu" or "ned"')
    world, axes = CONVENTIONS[convention]
    matrix = world @ directions.one_rotation(rotation, "the attitude") @ axes
    gyro, measured = NO_GYRO, np.zeros(3)
    if rate is not None:
        gyro, measured = FULL_GYRO, axes @ vector(rate, "rate", 3)
    elif yaw_rate is not None:
        gyro, measured = VERTICAL_GYRO, world[2, 2] * vector(yaw_rate, "yaw_rate", 1) * matrix[2]
    reading = Reading(time, as_mat3(matrix), as_vec3(measured), gyro)
    return FedAttitude(reading, as_vec3(world @ vector(acceleration, "acceleration", 3)))
