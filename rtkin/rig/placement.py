"""The [base] and [instrument] sections: how the machine is mounted in the world, and the instrument that it aims.

The world's X points east, Y north and Z up. Three angles are a roll, a pitch and a yaw: Rz(yaw) Ry(pitch) Rx(roll).
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from rtkin.errors import FileError, InputError
from rtkin.files.documents import Section
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.units import Angle, Frequency, Position, Time

Angles = tuple[Angle, Angle, Angle]
_Number = Annotated[float, Field(strict=True, gt=-1e12, lt=1e12)]
_Direction = tuple[_Number, _Number, _Number]
_ORIGIN = (0.0, 0.0, 0.0)
_GRAVITY_TOLERANCE = math.radians(0.1)
"""How far `base.mounting` and `mechanism.gravity` may disagree. It allows for rounded numbers."""


def from_angles(roll: float, pitch: float, yaw: float) -> np.ndarray:
    (sr, cr), (sp, cp), (sy, cy) = ((math.sin(angle), math.cos(angle)) for angle in (roll, pitch, yaw))
    about_x, about_y = [[1, 0, 0], [0, cr, -sr], [0, sr, cr]], [[cp, 0, sp], [0, 1, 0], [-sp, 0, cp]]
    return np.array([[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]]) @ about_y @ about_x


def as_wxyz(rotation: np.ndarray) -> list[float]:
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(rotation.copy()).as_quat(canonical=True, scalar_first=True).tolist()


class AttitudeSection(Section):
    """The source of a moving base's attitude."""

    source: Literal["imu", "program"] = "imu"
    bus: str = ""
    convention: Literal["enu", "ned"] = "enu"
    """The sensor reports forward-left-up axes in east-north-up, or forward-right-down axes in north-east-down."""
    alignment: Angles = _ORIGIN
    """The sensor's forward-left-up axes in the base's."""
    delay: Annotated[Time, Field(ge=0, le=1)] = 0.0
    """By how much a sample is older than its timestamp says."""
    timeout: Annotated[Time, Field(gt=0, le=1)] = 0.1
    bandwidth: Annotated[Frequency, Field(ge=1, le=500)] = 30.0

    @pydantic.model_validator(mode="after")
    def _timeout_exceeds_delay(self) -> Self:
        if self.timeout <= self.delay:
            raise InputError("timeout is no longer than delay, so every sample would be stale; lengthen it")
        return self


class BaseSection(Section):
    mounting: Angles | None = None
    """The base's axes in the world, at rest."""
    position: Position = _ORIGIN
    attitude: AttitudeSection | None = None


class InstrumentSection(Section):
    """Directions and the position are in the platform's frame."""

    boresight: _Direction = (0.0, 0.0, 1.0)
    up: _Direction | None = None
    """The top of the picture. By default Z, or Y if the boresight is within 45° of Z."""
    position: Position = _ORIGIN
    keyhole: Annotated[Angle, Field(ge=math.radians(0.1), le=math.radians(45))] = math.radians(10)
    """Within this angle of the vertical, the picture is no longer kept level, because it would spin."""

    @pydantic.model_validator(mode="after")
    def _spans_a_frame(self) -> Self:
        if math.hypot(*self.boresight) < 1e-9:
            raise InputError("boresight has no length; give a direction such as [0, 0, 1]")
        up = self.up
        if up and np.linalg.norm(np.cross(self.boresight, up)) <= 0.01 * math.hypot(*self.boresight) * math.hypot(*up):
            raise InputError("up lies along the boresight; give a perpendicular direction")
        return self

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The boresight and up, as perpendicular unit vectors."""
        sight = np.array(self.boresight) / math.hypot(*self.boresight)
        up = np.array(self.up or ((0.0, 1.0, 0.0) if abs(sight[2]) > math.sqrt(0.5) else (0.0, 0.0, 1.0)))
        up -= (up @ sight) * sight
        return sight, up / np.linalg.norm(up)


def apply_mounting(
    mechanism: Mechanism, states_gravity: bool, base: BaseSection, source: str
) -> tuple[Mechanism, np.ndarray]:
    """Return the mechanism and its mounting, with the same direction of gravity. A missing one follows from the
    other."""
    up, weight = -np.array(mechanism.gravity) + 0.0, math.hypot(*mechanism.gravity)
    if base.mounting is None:
        return mechanism, from_angles(math.atan2(up[1], up[2]), math.atan2(-up[0], math.hypot(*up[1:])), 0.0)
    mounting = from_angles(*base.mounting)
    apart = math.atan2(np.linalg.norm(np.cross(up, mounting[2])), up @ mounting[2] + 0.0)
    if states_gravity and apart > _GRAVITY_TOLERANCE:
        raise FileError(
            f"{source}: base.mounting: its vertical is {math.degrees(apart):.3g}° away from mechanism.gravity; "
            "remove mechanism.gravity, which then follows from the mounting"
        )
    return mechanism.replace(gravity=-weight * mounting[2]), mounting
