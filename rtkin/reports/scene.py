"""A mechanism's shape as the data that scene.js draws, in the reports and on the live page."""

import math
from typing import Any, NamedTuple

import numpy as np

from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import GROUND

from .charts import COLOURS


class Scene(NamedTuple):
    """A mechanism at several positions. Lengths are in units of `size`."""

    shapes: dict[str, Any]
    """For scene.js: the `links`, whether all of them stay in one plane (`flat`), and the `turn` of that plane."""
    size: float
    """Half of the largest extent, in metres."""
    rotations: np.ndarray
    origins: np.ndarray
    """The poses: first by link, as in `shapes`, and then by position."""
    points: np.ndarray
    """Every point of the outline at every position, as rows."""


def scene(mechanism: Mechanism, q: np.ndarray) -> Scene | None:
    """Pose the mechanism's outline.

    Args:
        mechanism: What to draw.
        q: One row of drive positions for each pose. Every row must be reachable.

    Returns:
        The scene, or None if the mechanism has no outline.
    """
    lines = {link: [np.asarray(line, float) for line in parts] for link, parts in mechanism.outline().items() if parts}
    if not lines:
        return None
    names = [link for link in (GROUND, *mechanism.links) if link in lines]
    rotations, origins = link_poses(mechanism, names, q)
    if GROUND in lines:
        lines[GROUND] += _guides(mechanism, names, rotations, origins)
    placed = [np.vstack(lines[link]) @ rotations[i].mT + origins[i][:, None] for i, link in enumerate(names)]
    points = np.hstack(placed).reshape(-1, 3)
    size = float(max(np.ptp(points, axis=0).max() / 2, 1e-12))
    shapes = {
        "links": [_link(mechanism, link, [line / size for line in lines[link]], size) for link in names],
        "flat": bool(np.ptp(points[:, 2]) < 1e-9 * size),
        "turn": _upright(mechanism),
    }
    return Scene(shapes, size, rotations, origins / size, points / size)


def link_poses(mechanism: Mechanism, names: list[str], q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rotations and origins (m) of the named links, for each row of `q`. NaN where a row is unreachable."""
    frames = mechanism.frames(q if q.shape[1] > 1 else q[:, 0], errors="nan")
    rotations, origins = np.tile(np.eye(3), (len(names), len(q), 1, 1)), np.zeros((len(names), len(q), 3))
    for index, link in enumerate(names):
        if link != GROUND:
            rotations[index], origins[index] = frames[link].rotation, frames[link].origin
    return rotations, origins


def reachable(mechanism: Mechanism, q: np.ndarray) -> np.ndarray:
    """For each row of drive positions, whether the mechanism can be assembled there."""
    return np.isfinite(link_poses(mechanism, [mechanism.links[0]], q)[1][0, :, 0])


def _guides(mechanism: Mechanism, names: list[str], rotations: np.ndarray, origins: np.ndarray) -> list[np.ndarray]:
    """A line along the travel of each slide on the ground. The outline's own guide can be shorter than that."""
    guides = []
    for joint in mechanism.joints():
        if joint.kind == "slide" and joint.parent == GROUND and joint.child in names:
            link = names.index(joint.child)
            path = rotations[link] @ joint.anchor + origins[link]
            along = path @ (rotations[link, 0] @ joint.axis)
            guides.append(path[[along.argmin(), along.argmax()]])
    return guides


def _upright(mechanism: Mechanism) -> float:
    """The turn about z that makes gravity point down the screen."""
    x, y, _ = mechanism.gravity
    return -math.pi / 2 - math.atan2(y, x) if x or y else 0.0


def _colour(mechanism: Mechanism, link: str, depth: int = 0) -> str:
    """Each drive's own colour runs along its leg. With a single drive, every link gets one."""
    if link == GROUND:
        return "ground"
    if len(mechanism.inputs) == 1:
        return f"c{mechanism.links.index(link) % COLOURS}"
    joints = [joint for joint in mechanism.joints() if joint.child == link]
    drives = [drive for joint in joints for drive in (joint.turn_drive, joint.slide_drive) if drive is not None]
    drives += [
        joint.slide_drive for joint in mechanism.joints() if joint.parent == link and joint.slide_drive is not None
    ]
    if drives:
        return f"c{drives[0]}"
    shared = f"c{max(len(mechanism.inputs), 3)}" if len(mechanism.inputs) < COLOURS else "ground"
    on_a_leg = len(joints) == 1 and joints[0].parent != GROUND and depth < len(mechanism.links)  # a ring has no end
    return _colour(mechanism, joints[0].parent, depth + 1) if on_a_leg else shared


def _link(mechanism: Mechanism, link: str, lines: list[np.ndarray], size: float) -> dict[str, Any]:
    """A gimbal's joints all have their anchor at its centre, so its pins are drawn where its arcs end."""
    joints = [joint for joint in mechanism.joints() if joint.child == link]
    if not mechanism.orients or any(any(joint.anchor) for joint in mechanism.joints()):
        pins = [np.divide(joint.anchor, size) for joint in joints if joint.kind in ("hinge", "ball")]
        traced = [] if link == GROUND else list(np.unique(np.vstack(lines), axis=0))
        traced, weight = traced if len(traced) <= 3 else [], 0.6 if link == GROUND else 1.0
    elif len(joints) > 1:
        pins, traced, weight = [], [np.array([0, 0, 0.8])], 0.6
        lines = [*lines, np.outer([0, 0.8], [0, 0, 1])]
    else:
        pins, traced, weight = [line[-1] for line in lines if joints], [], 2.6 if link == GROUND else 1.0
    shapes = {"lines": lines, "pins": pins, "traced": traced}
    rounded = {key: [each.round(4).tolist() for each in shape] for key, shape in shapes.items()}
    return {"name": link, "colour": _colour(mechanism, link), "weight": weight, **rounded}
