"""The readers' common result. All values are in SI units and the world's axes, at the position that becomes home."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtkin.mechanisms.body import Body
from rtkin.mechanisms.mechanism import GRAVITY

_MOST_NAMED = 12
"""The most names in one note, to keep it readable."""


@dataclass
class DriveData:
    """A file's data for a joint that could be driven. Efforts and inertia are at the joint."""

    position: float = 0.0
    """The file's own coordinate at home."""
    lowest: float = -math.inf
    highest: float = math.inf
    effort: float | None = None
    speed: float | None = None
    reduction: float = 1.0
    armature: float = 0.0
    friction: float = 0.0
    damping: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    motor: dict[str, Any] = field(default_factory=dict)
    """`settings` and `motor` have the drive's and the motor's keys in the rig from which the file was exported."""


@dataclass(eq=False)
class ModelJoint:
    name: str
    kind: str
    """A joint kind of `Linkage`, or "free" for a joint that constrains nothing."""
    parent: str
    child: str
    anchor: np.ndarray
    axis: np.ndarray = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))
    second_axis: np.ndarray | None = None
    data: DriveData = field(default_factory=DriveData)
    drive: bool | str = False


@dataclass
class Spring:
    link: str
    point: np.ndarray
    anchor: np.ndarray
    stiffness: float
    free_length: float


@dataclass
class ImportedModel:
    name: str
    gravity: tuple[float, ...] = GRAVITY
    joints: list[ModelJoint] = field(default_factory=list)
    bodies: dict[str, Body] = field(default_factory=dict)
    actuated: list[str] = field(default_factory=list)
    """The joints that the file drives, in its order."""
    springs: list[Spring] = field(default_factory=list)
    output: Any = None
    exported_joints: dict[str, str] = field(default_factory=dict)
    """The name and kind of each joint, in order, if rtkin exported the file from a `Linkage`."""
    notes: list[str] = field(default_factory=list)

    def note(self, text: str, names: Iterable[str]) -> None:
        """Add a note that ends in a list of names, unless there are none."""
        if found := list(dict.fromkeys(names)):
            self.notes.append(f"{text}: {listing(found)}")


def listing(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(f"{name!r:.70}" for name in names[:_MOST_NAMED]) + more


def unused(name: str, taken: Iterable[str]) -> str:
    """The name, with a number after it if it is taken in any letter case."""
    lowered, result, count = {other.lower() for other in taken}, name, 1
    while result.lower() in lowered:
        count += 1
        result = f"{name}_{count}"
    return result
