"""Where the instrument looks, from one sample of the loop."""

from dataclasses import dataclass, field

import numpy as np

from rtkin.pointing.directions import azimuth_elevation
from rtkin.rig import Rig


@dataclass(frozen=True)
class Sightline:
    """Where the instrument looks at one tick, by the encoders and the base's attitude.

    Vectors and axes are in the world (east, north, up), and angles are in radians.
    """

    time: float
    """Seconds since the controller was opened."""
    direction: np.ndarray
    """The unit vector along the line of sight."""
    azimuth: float
    """Clockwise from north, from 0 to 2π."""
    elevation: float
    """Up from the horizon."""
    orientation: np.ndarray
    """The platform's axes, as the columns of a 3×3 matrix."""
    base: np.ndarray
    """The base's axes."""
    attitude_age: float
    """Seconds since the last attitude sample: infinite before the first, and 0 on a fixed base."""
    stale: bool
    """Whether that age is over the rig's `base.attitude.timeout`."""
    miss: float
    """The angle by which the target lies outside the workspace, or is given up in a pass near the pan axis."""
    heading: float = 0.0
    """The azimuth of the vehicle's nose, from 0 to 2π."""
    follows_yaw: bool = False
    """Whether an aim is in force that turns with the vehicle's heading."""
    angular_velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """Of the platform, in rad/s."""


def sightline_of(rig: Rig, sample: np.ndarray, heading: float, follows_yaw: bool) -> Sightline:
    base, age, sensor, count = (
        sample["base_attitude"],
        float(sample["attitude_age"]),
        rig.base.attitude,
        len(rig.drives),
    )
    orientation = base @ sample["output"][:3]
    sight = orientation @ rig.instrument.axes[0]
    azimuth, elevation = map(float, azimuth_elevation(sight))
    own = rig.mechanism.jacobian(sample["q"][:count], errors="nan")[:3] @ sample["qd"][:count]
    return Sightline(
        time=float(sample["time"]),
        direction=sight,
        azimuth=azimuth,
        elevation=elevation,
        orientation=orientation,
        base=base,
        attitude_age=age,
        stale=bool(sensor and age > sensor.timeout),
        miss=float(sample["miss"]),
        heading=heading,
        follows_yaw=follows_yaw,
        angular_velocity=base @ (own + sample["base_motion"][1]),
    )
