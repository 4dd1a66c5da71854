"""Between MAVLink's axes and rtkin's.

MAVLink turns a camera's or a vehicle's forward, right and down axes into north, east and down, by yaw, then pitch,
then roll. rtkin's world is east, north and up. The same swap leads from MAVLink's vehicle frame to the pointer's
heading frame. Angles are (roll, pitch, yaw) in radians.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtkin.errors import InputError
from rtkin.rig import Rig
from rtkin.rig.placement import from_angles

SWAP = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
"""Turns north-east-down into east-north-up, and back."""
_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3
"""Of the WGS 84 ellipsoid."""
_VERTICAL = 1e-5
"""The cosine of the pitch below which a quaternion of 32-bit numbers no longer tells roll from yaw."""


def from_quaternion(wxyz: Sequence[float]) -> np.ndarray:
    """The rotation matrix. Raises `InputError` unless the length is about 1."""
    if not abs(math.hypot(*wxyz) - 1) < 0.05:
        raise InputError("the quaternion is not of unit length")
    return Rotation.from_quat(wxyz, scalar_first=True).as_matrix()


def to_quaternion(rotation: np.ndarray) -> list[float]:
    return Rotation.from_matrix(rotation).as_quat(canonical=True, scalar_first=True).tolist()


def to_angles(rotation: np.ndarray) -> np.ndarray:
    """Straight up or down, the roll is taken as 0."""
    level = math.hypot(rotation[0, 0], rotation[1, 0])
    pitch = math.atan2(-rotation[2, 0], level)
    if level < _VERTICAL:
        return np.array([0.0, pitch, math.atan2(-rotation[0, 1], rotation[1, 1])])
    return np.array([math.atan2(rotation[2, 1], rotation[2, 2]), pitch, math.atan2(rotation[1, 0], rotation[0, 0])])


def camera_axes(rig: Rig) -> np.ndarray:
    """The columns are the camera's forward, right and down, in the platform's frame."""
    sight, up = rig.instrument.axes
    return np.column_stack([sight, np.cross(sight, up), -up])


class Place(NamedTuple):
    latitude: float
    longitude: float
    """Both are in degrees."""
    altitude: float
    """Metres above sea level."""

    @property
    def is_valid(self) -> bool:
        return abs(self.latitude) <= 90 and abs(self.longitude) <= 180 and abs(self.altitude) < 1e8

    def offset_to(self, other: "Place") -> np.ndarray:
        """The straight line to another place, in metres north, east and down."""
        latitude, longitude = math.radians(self.latitude), math.radians(self.longitude)
        return (other._from_centre() - self._from_centre()) @ from_angles(0.0, -latitude - math.pi / 2, longitude)

    def _from_centre(self) -> np.ndarray:
        latitude, longitude = math.radians(self.latitude), math.radians(self.longitude)
        normal = _EQUATOR_RADIUS / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2)
        across = (normal + self.altitude) * math.cos(latitude)
        height = (normal * (1 - _ECCENTRICITY_SQUARED) + self.altitude) * math.sin(latitude)
        return np.array([across * math.cos(longitude), across * math.sin(longitude), height])
