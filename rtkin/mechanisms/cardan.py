"""The triple and double Cardan gimbals: parallel mechanisms that orient a platform, with all drives on the base."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arguments import as_array
from .body import Body
from .cardan_kernels import DOUBLE, TRIPLE, Geometry
from .contract import Kernels
from .mechanism import GRAVITY, Errors, Mechanism
from .results import GROUND, Coordinate, Joint

_AXES = np.eye(3)


class PaperAngles(NamedTuple):
    """A position in the angles of Yedigaryan's paper, which counts clockwise."""

    inputs: np.ndarray
    """(α1, β1, γ1) = -q"""
    passive: np.ndarray
    """(α2, β2, γ2) = -t"""
    outputs: np.ndarray
    """(β3, γ3, α3), such that the orientation is Rx(-β3) Ry(-γ3) Rz(-α3)."""


def _arc(start: int, end: int, radius: float, quarters: int = 1) -> np.ndarray:
    angle = np.linspace(0, quarters * np.pi / 2, 12 * quarters + 1)[:, None]
    return radius * (np.cos(angle) * _AXES[start] + np.sin(angle) * _AXES[end])


class _Cardan(Mechanism):
    def __init__(self, kernels: Kernels, legs: str, bodies: Mapping[str, Body] | None, gravity: ArrayLike) -> None:
        super().__init__(
            kernels,
            Geometry(least_margin=1e-9),
            links=["platform", *(f"{part}_{leg}" for leg in legs for part in ("proximal", "distal"))],
            inputs=[Coordinate(leg) for leg in legs],
            outputs="orientation",
            bodies=bodies,
            gravity=gravity,
        )

    def passive_angles(self, q: ArrayLike, *, errors: Errors = "raise") -> np.ndarray:
        """The angle t of each leg's middle hinge.

        Args:
            q: The drive angles, in rad.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            One angle for each leg, in rad.

        Raises:
            SingularityError: If a position is at or beyond a singularity.
        """
        frames = self.frames(q, errors=errors)
        rows = [frames[f"distal_{leg.name}"].rotation[..., i, :] for i, leg in enumerate(self.inputs)]
        return np.stack([np.arctan2(row[..., (i + 2) % 3], row[..., i]) for i, row in enumerate(rows)], axis=-1)

    def paper_angles(self, q: ArrayLike, *, errors: Errors = "raise") -> PaperAngles:
        """Convert a position to the convention of Yedigaryan's paper, which counts angles clockwise.

        Args:
            q: The drive angles, in rad. The paper's input angles are -q.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            The paper's `inputs` (α1, β1, γ1), `passive` angles (α2, β2, γ2) and `outputs` (β3, γ3, α3), in rad.

        Raises:
            SingularityError: If a position is at or beyond a singularity.
        """
        r = self.forward(q, errors=errors)
        about_x = np.arctan2(-r[..., 1, 2], r[..., 2, 2])
        about_y = np.arctan2(r[..., 0, 2], np.hypot(r[..., 1, 2], r[..., 2, 2]))
        about_z = np.arctan2(-r[..., 0, 1], r[..., 0, 0])
        outputs = -np.stack([about_x, about_y, about_z], axis=-1)
        return PaperAngles(-as_array(q, "q", self._drive_shape), -self.passive_angles(q, errors=errors), outputs)

    @staticmethod
    def orientation_from_paper(outputs: ArrayLike) -> np.ndarray:
        """Return the rotation matrix for `outputs`, the paper's angles (β3, γ3, α3) in rad."""
        from scipy.spatial.transform import Rotation

        angles = as_array(outputs, "outputs", (3,))
        return Rotation.from_euler("XYZ", -angles.reshape(-1, 3)).as_matrix().reshape(*angles.shape, 3)

    def joints(self) -> list[Joint]:
        joints = []
        for i, leg in enumerate(self.inputs):
            drive, middle, outer = (tuple(_AXES[(i + k) % 3].tolist()) for k in range(3))
            proximal, distal = f"proximal_{leg.name}", f"distal_{leg.name}"
            locked = i == 0 and len(self.inputs) == 2
            joints += [
                Joint("hinge", GROUND, proximal, axis=drive, turn_drive=i),
                Joint("hinge", proximal, distal, axis=middle),
                Joint("fixed" if locked else "hinge", distal, "platform", axis=outer),
            ]
        return joints

    def outline(self) -> dict[str, list[np.ndarray]]:
        """Return polylines that draw the links. Their size is arbitrary, since only the axes' directions matter."""
        lines = {GROUND: [], "platform": [_arc(0, 1, 0.04, quarters=4)]}
        for i, leg in enumerate(self.inputs):
            middle, outer = (i + 1) % 3, (i + 2) % 3
            wide, narrow = 0.1 - 0.008 * i, 0.07 - 0.008 * i
            lines[GROUND].append(np.outer([wide, 0.13], _AXES[i]))
            lines[f"proximal_{leg.name}"] = [np.vstack([_arc(i, middle, wide), narrow * _AXES[middle]])]
            lines[f"distal_{leg.name}"] = [_arc(middle, outer, narrow)]
            lines["platform"].append(np.outer([0, narrow], _AXES[outer]))
        return lines


class TripleCardan(_Cardan):
    """A gimbal with three identical legs, driven about X, Y and Z. The output is the platform's orientation.

    The drives are "x", "y" and "z". The links are "platform", and "proximal_x", "distal_x" and so on for each leg. At q
    = 0, all their frames coincide with the base's. `margin(q)` is D = cos q₁ cos q₂ cos q₃ - sin q₁ sin q₂ sin q₃.

    Args:
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.
    """

    def __init__(self, *, bodies: Mapping[str, Body] | None = None, gravity: ArrayLike = GRAVITY) -> None:
        super().__init__(TRIPLE, "xyz", bodies, gravity)

    def _drive_range(self) -> str:
        return "D = cos x cos y cos z - sin x sin y sin z must be positive, as it is within ±45° of home"

    def _output_range(self) -> str:
        return "the platform's z, x and y axes must not lie along the base's X, Y and Z respectively"


class DoubleCardan(_Cardan):
    """The triple gimbal with q₃ fixed at 0. It has the drives "x" and "y", and the orientation Rx(q₁) Ry(t₁).

    There is no leg z, and "distal_x" is rigidly fixed to "platform". `margin(q)` is cos q₁ cos q₂.

    Args:
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.
    """

    def __init__(self, *, bodies: Mapping[str, Body] | None = None, gravity: ArrayLike = GRAVITY) -> None:
        super().__init__(DOUBLE, "xy", bodies, gravity)

    def _drive_range(self) -> str:
        return "both angles must lie between -90° and 90°"

    def _output_range(self) -> str:
        return "two drives give only Rx(a) Ry(b), with a and b between -90° and 90°"
