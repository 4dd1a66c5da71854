"""What a labelled drawing of a mechanism shows at one position: links, joints, frames and positive directions."""

import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from rtkin.mechanisms.cardan import DoubleCardan, TripleCardan
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import GROUND, Joint

from .dimensions import add_dimensions
from .marks import DRIVE_COLOUR, ORIGIN, Label, Line, Marks, Z, arc, subdivided
from .solid import GROUND_COLOUR, marker_point

_COLOURS = ("#1f5fa8", "#d97400", "#1d8a7d", "#8e5bb5", "#6b7d1e", "#b5338a", "#3f9bd1", "#8a5a2b")
"""None is red, which marks the drives."""
_AZIMUTHS = np.radians([-70, -55, -40, -25, 25, 40, 55, 70])
_ELEVATIONS = np.radians([22, 30, 38])
"""The views to choose from. All are from above, and none looks along an axis of the base."""
_MANY_JOINTS = 9
"""With more, only the first leg's passive joints are labelled, if the others just count on from them."""


class Symbol(NamedTuple):
    """A joint that is drawn as a marker of Matplotlib's."""

    point: np.ndarray
    marker: str
    grounded: bool


def is_planar(mechanism: Mechanism, positions: np.ndarray) -> bool:
    """Whether it is best drawn in the XY plane. A single axis is clearer in 3D."""
    frames = mechanism.frames(positions).values()
    upright = all(np.abs(f.rotation[:, 2, 2] - 1).max() < 1e-9 and np.ptp(f.origin[:, 2]) < 1e-9 for f in frames)
    square = all(
        (joint.kind == "hinge" and not any(joint.axis[:2])) or (joint.kind == "slide" and not joint.axis[2])
        for joint in mechanism.joints()
        if joint.kind != "fixed"
    )
    return upright and square and len(mechanism.links) > 1


def _link_colours(mechanism: Mechanism) -> dict[str, str]:
    """One colour for each leg of a gimbal, or for each kind of numbered link, such as rod1 to rod6."""
    groups = {link: re.sub(r"^(proximal|distal)_|(?<=\D)\d$", "", link) for link in mechanism.links}
    groups = groups if len(set(groups.values())) > 2 else {link: link for link in groups}
    colours = dict(zip(dict.fromkeys(groups.values()), itertools.cycle(_COLOURS)))
    return {GROUND: GROUND_COLOUR} | {link: colours[group] for link, group in groups.items()}


class Schematic:
    """`at(q)` gives the same lines, symbols and labels, in the same order, for every position."""

    def __init__(self, mechanism: Mechanism, positions: np.ndarray) -> None:
        self.mechanism, self.planar = mechanism, is_planar(mechanism, positions)
        self._outline, self._colours = mechanism.outline(), _link_colours(mechanism)
        self._joints = [joint for joint in mechanism.joints() if joint.kind != "fixed"]
        points = np.vstack([line.points for line in self._links(mechanism.frames(positions[0]))])
        self.size = float(np.ptp(points, axis=0).max()) or 1.0
        self.concentric = all(not any(joint.anchor) for joint in self._joints) and not any(
            np.abs(frame.origin).max() > 1e-9 for frame in mechanism.frames(positions[0]).values()
        )
        """Whether all joints lie in the origin, as a gimbal's do. The drawing's size then has no meaning."""
        self._reach = float(np.linalg.norm(points, axis=1).max())
        decade = 10 ** math.floor(math.log10(0.35 * self.size))
        rounded = decade * max(step for step in (1, 2, 5) if decade * step <= 0.351 * self.size)
        self.axis_length = 1.05 * self._reach if self.concentric else 0.2 * self.size if self.planar else rounded
        """Of the arrows of the base's frame, in m."""
        single = mechanism.links[0] if len(mechanism.links) == 1 else None
        self.framed_link = "platform" if mechanism.orients and "platform" in mechanism.links else single
        """The link whose frame is drawn, if any."""
        self.axis_length *= 0.75 if single else 1.0
        self.view = np.eye(3)
        """Takes a row of coordinates to rightwards, upwards and towards the eye."""
        if not self.planar:
            self.view = self._clearest_view(positions[0])

    def _clearest_view(self, q: Any) -> np.ndarray:
        """The view in which the lines overlap least, and no drive's arrow is seen edge-on."""
        solids, _, marks = self.at(q)
        cell = self.size / 30
        points = np.vstack([subdivided(line.points, cell / 2) for line in solids + marks.lines if not line.dashed])
        frames = self.mechanism.frames(q)
        axes = [_direction(frames, joint) for joint in self._joints if joint.turn_drive is not None]
        places = np.array([label.point for label in marks.labels])

        def clearness(view: np.ndarray) -> float:
            covered = len(np.unique(np.floor(points @ view[:, :2] / cell), axis=0))
            facing = min((abs(axis @ view[:, 2]) for axis in axes), default=1.0)
            flat = places @ view[:, :2]
            crowded = (np.linalg.norm(flat[:, None] - flat, axis=2) < 2 * cell).sum() / len(places)
            return covered * (0.6 + min(facing, 0.4)) / crowded**0.25

        return max((_view(azimuth, elevation) for azimuth in _AZIMUTHS for elevation in _ELEVATIONS), key=clearness)

    def at(self, q: Any) -> tuple[list[Line], list[Symbol], Marks]:
        """The thick lines of the links and hinges, the symbols of the other joints, and the marks on top."""
        frames, marks, symbols = self.mechanism.frames(q), Marks(self.size), []
        solids = self._links(frames)
        marks.frame("XY" if self.planar else "XYZ", ORIGIN, np.eye(3), self.axis_length)
        if self.framed_link:
            frame, colour = frames[self.framed_link], self._colours[self.framed_link]
            share = 0.23 if isinstance(self.mechanism, TripleCardan | DoubleCardan) else 0.7  # clear of the hinges
            marks.frame("xyz", frame.origin, frame.rotation, share * self.axis_length, colour)
        for joint in self._joints:
            point = _placed(frames, joint.child, marker_point(self.mechanism, joint))
            axis = _direction(frames, joint)
            if self.planar or joint.kind in ("ball", "universal"):
                marker = {"slide": "s", "universal": "P"}.get(joint.kind, "o")
                symbols.append(Symbol(point, marker, GROUND in (joint.parent, joint.child)))
            else:
                solids.append(Line(point + np.outer([-1, 1], axis) * 0.022 * self.size, "#343b43", 9))
            self._mark_drives(marks, joint, point, axis)
            if joint.name and joint.turn_drive is joint.slide_drive is None and not self._repeats(joint.name):
                marks.point(joint.name, point)
        add_dimensions(self.mechanism, q, marks)
        for link, colour in self._colours.items():
            if lines := [line for line in self._outline.get(link, []) if len(line)]:
                lengths = np.linalg.norm(np.diff(lines[0], axis=0), axis=1)
                middle = int(lengths.argmax()) if 0 < len(lengths) < 8 else len(lengths) // 2
                point = _placed(frames, link, lines[0][middle : middle + 2].mean(axis=0))
                marks.labels.append(Label(link, point, "#66707a" if link == GROUND else colour, {"style": "italic"}))
        return solids, symbols, marks

    def _links(self, frames: dict[str, Any]) -> list[Line]:
        return [
            Line(_placed(frames, link, line), colour, 2.5 if minor else 3 if "distal" in link else 4.5, behind=minor)
            for link, colour in self._colours.items()
            for index, line in enumerate(self._outline.get(link, []))
            for minor in [link == GROUND or index > 0]
            if len(line)
        ]

    def _repeats(self, name: str) -> bool:
        names = {joint.name for joint in self._joints}
        first = re.sub(r"_[bc]$", "_a", re.sub(r"(?<=\D)[2-6]$", "1", name))
        return len(names) >= _MANY_JOINTS and first != name and first in names

    def _mark_drives(self, marks: Marks, joint: Joint, point: np.ndarray, axis: np.ndarray) -> None:
        """A red arrow shows how the joint's child moves when the drive's position increases."""
        eye = self.view[:, 2]
        aside = np.cross(eye, axis) if abs(eye @ axis) < 0.999 else self.view[:, 1]
        aside = aside * self.size / np.linalg.norm(aside) * (1.8 if len(self.mechanism.links) == 1 else 1.0)
        for index, turns in ((joint.turn_drive, True), (joint.slide_drive, False)):
            if index is None:
                continue
            if turns:
                # It passes behind the axis first, and its head is on the near side.
                path = arc(point, axis, (0.05 if self.planar else -0.065) * aside, math.radians(295))
            else:
                path = (
                    point
                    + (0.035 if len(self.mechanism.links) > 1 else 0.07) * aside
                    + np.outer(np.linspace(-0.06, 0.06, 9), axis) * np.linalg.norm(aside)
                )
            name = self.mechanism.inputs[index].name
            marks.lines.append(Line(path, DRIVE_COLOUR, 1.8, arrow=True, name=f"{name} (drive)"))
            marks.labels.append(Label(f"{name} (drive)", path[len(path) * 3 // 5], DRIVE_COLOUR, {"weight": "bold"}))


def _view(azimuth: float, elevation: float) -> np.ndarray:
    right = np.array([-math.sin(azimuth), math.cos(azimuth), 0.0])
    eye = math.cos(elevation) * np.cross(right, Z) + math.sin(elevation) * Z
    return np.column_stack([right, np.cross(eye, right), eye])


def _direction(frames: dict[str, Any], joint: Joint) -> np.ndarray:
    return np.array(joint.axis) if joint.child == GROUND else frames[joint.child].rotation @ joint.axis


def _placed(frames: dict[str, Any], link: str, points: np.ndarray) -> np.ndarray:
    return points if link == GROUND else points @ frames[link].rotation.T + frames[link].origin
