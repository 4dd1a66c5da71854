"""The links' poses at one position, for all export formats."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import GROUND


class Pose(NamedTuple):
    rotation: np.ndarray
    origin: np.ndarray

    def to_base(self, point: ArrayLike) -> np.ndarray:
        return self.origin + self.rotation @ point

    def from_base(self, point: np.ndarray) -> np.ndarray:
        return self.rotation.T @ (point - self.origin)


def poses(mechanism: Mechanism, q: ArrayLike) -> dict[str, Pose]:
    """The pose of every link and of the ground."""
    frames = mechanism.frames(np.squeeze(q))
    return {GROUND: Pose(np.eye(3), np.zeros(3))} | {link: Pose(*frame[:2]) for link, frame in frames.items()}
