"""How the base, its attitude sensor and the vehicle's nose are placed relative to each other.

The vehicle is whatever carries the base; a fixed base stands on one that never moves. Its yaw, pitch and roll are
those of its axes in the world. The heading frame is the world turned about the vertical until Y is the nose.
"""

import math

import numpy as np

from rtkin.rig import Rig
from rtkin.rig.per_drive import home
from rtkin.rig.placement import from_angles

CONVENTIONS = {
    "enu": (np.eye(3), np.eye(3)),
    "ned": (np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]]), np.diag([1.0, -1.0, -1.0])),
}
"""For each, the matrices that turn its world axes into east-north-up, and its sensor axes into forward-left-up."""


def _is_autopilot(rig: Rig) -> bool:
    return bool(rig.base.attitude and rig.base.attitude.convention == "ned")


def _tilt(rig: Rig) -> np.ndarray:
    """The mounting without its yaw."""
    return from_angles(*rig.base.mounting[:2], 0.0) if rig.base.mounting else rig.mounting


def _home_azimuth(rig: Rig) -> float:
    """Of the line of sight at home, on the mounting without its yaw. It is 0 if that is nearer to the vertical."""
    if not rig.mechanism.orients:
        return 0.0
    east, north, up = _tilt(rig) @ rig.mechanism.forward(home(rig), errors="nan")[:3, :3] @ rig.instrument.axes[0]
    return math.atan2(east, north) if abs(up) < math.hypot(east, north) else 0.0


def sensor_alignment(rig: Rig) -> np.ndarray:
    """The sensor's forward-left-up axes in the base's. An autopilot is by default level, and faces as at home."""
    sensor = rig.base.attitude
    if sensor and (not _is_autopilot(rig) or "alignment" in sensor.model_fields_set):
        return from_angles(*sensor.alignment)
    return _tilt(rig).T @ from_angles(0.0, 0.0, math.pi / 2 - _home_azimuth(rig)) if sensor else np.eye(3)


def vehicle_mounting(rig: Rig) -> np.ndarray:
    """The base's axes in the vehicle's."""
    return sensor_alignment(rig).T if _is_autopilot(rig) else _tilt(rig)


def nose_azimuth(rig: Rig) -> float:
    """The vehicle's heading while its yaw is zero."""
    return math.pi / 2 if _is_autopilot(rig) else _home_azimuth(rig)


def level_base(rig: Rig) -> np.ndarray:
    """The base's axes in the heading frame, while the vehicle is level."""
    return from_angles(0.0, 0.0, nose_azimuth(rig)) @ vehicle_mounting(rig)
