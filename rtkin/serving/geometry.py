"""What the live page needs to draw a rig's mechanism: its shape once, and the poses of its links with each state."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.estimation.parameters import payload_link
from rtkin.reports.scene import link_poses, reachable, scene
from rtkin.rig import Rig

_SAMPLES = 160
"""Positions that are tried to find the space that the mechanism sweeps. The view has a border for what they miss."""
_DIRECTIONS = 120
"""The outermost point in each of this many directions stands for that space."""
_DECIMALS = 4
"""Of a length in units of the mechanism's size: a tenth of a pixel in a picture 2,000 pixels wide."""
_SIGHT_LENGTH = 1.35
"""Of the line of sight, in units of the mechanism's size, so that its end is clear of the links."""


class Geometry:
    """A rig's mechanism as JSON data. Lengths are in units of `size` metres, in the base's axes."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._scene = scene(rig.mechanism, _sample_positions(rig))
        self._names = [link["name"] for link in self._scene.shapes["links"]] if self._scene else []

    def shapes(self) -> dict[str, Any] | None:
        """What does not change, or None for a mechanism without an outline.

        Returns:
            `links`, each with its name, colour and polylines; `size` in metres; `flat` and `turn`, for a mechanism
            that stays in a plane; `mounting`, the base's axes in the world; `reach`, points around the space that
            the mechanism sweeps; and `sight`, the line of sight's link and its two ends, or None.
        """
        if self._scene is None:
            return None
        sight, points = self._sight(self._scene.size), self._scene.points
        if sight:
            ends = self._scene.rotations[sight["link"]] @ sight["line"][1] + self._scene.origins[sight["link"]]
            points = np.vstack([points, ends])
        directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, 3))
        outermost = sorted({int((points @ direction).argmax()) for direction in directions})
        return {
            **self._scene.shapes,
            "flat": self._scene.shapes["flat"] and not sight,
            "size": self._scene.size,
            "mounting": self._rig.mounting.tolist(),
            "reach": points[outermost].round(_DECIMALS).tolist(),
            "sight": sight,
        }

    def poses(self, q: ArrayLike) -> list[list[float]] | None:
        """Where the links are.

        Args:
            q: The drives' positions, in rad or m.

        Returns:
            Twelve numbers for each link of `shapes`: its rotation matrix row by row, and then its origin. None if
            there is no outline, or if the mechanism cannot be assembled at `q`.
        """
        row = np.asarray(q, float).reshape(1, -1)
        if self._scene is None or not np.isfinite(row).all():
            return None
        rotations, origins = link_poses(self._rig.mechanism, self._names, row)
        poses = np.hstack([rotations.reshape(-1, 9), origins[:, 0] / self._scene.size])
        return poses.round(_DECIMALS).tolist() if np.isfinite(poses).all() else None

    def _sight(self, size: float) -> dict[str, Any] | None:
        """A gimbal always has a line of sight. A platform with six drives has one if the rig has an [instrument]."""
        mechanism, instrument = self._rig.mechanism, self._rig.instrument
        if not (mechanism.output_kind == "orientation" or (mechanism.orients and instrument.model_fields_set)):
            return None
        link = _output_link(self._rig, self._names)
        if link is None:
            return None
        start = np.divide(instrument.position, size)
        return {"link": link, "line": [start.tolist(), (start + _SIGHT_LENGTH * instrument.axes[0]).tolist()]}


def _output_link(rig: Rig, names: list[str]) -> int | None:
    """The index of the drawn link that turns as the output does. Where several do, the payload's comes first."""
    q = _sample_positions(rig)
    output = rig.mechanism.forward(q if q.shape[1] > 1 else q[:, 0])[:, :3, :3]
    rotations, _ = link_poses(rig.mechanism, names, q)
    matches = [index for index in range(len(names)) if np.allclose(rotations[index], output, atol=1e-6)]
    return min(matches, key=lambda index: names[index] != payload_link(rig), default=None)


def _sample_positions(rig: Rig) -> np.ndarray:
    """Home, and positions within the drives' limits and the margin. Some are near home, for a small workspace."""
    mechanism, random = rig.mechanism, np.random.default_rng(0)
    home = np.atleast_1d(mechanism.home)
    extent = max((np.abs(line).max() for lines in mechanism.outline().values() for line in lines), default=1.0)
    low, high = np.array([[drive.min_position, drive.max_position] for drive in rig.drives]).T
    unlimited = np.array([np.pi if joint.unit == "rad" else extent for joint in mechanism.inputs])
    low = np.where(np.isfinite(low), low, np.minimum(home, high) - unlimited)
    high = np.where(np.isfinite(high), high, np.maximum(home, low) + unlimited)
    q = low + (high - low) * random.uniform(-0.1, 1.1, (_SAMPLES, len(home))).clip(0, 1)
    q = home + (q - home) * np.resize([1, 1, 0.6, 0.3], _SAMPLES)[:, None]
    q = q[reachable(mechanism, q)]
    return np.vstack([home, q[mechanism.margin(q if len(home) > 1 else q[:, 0]) >= rig.control.min_margin]])
