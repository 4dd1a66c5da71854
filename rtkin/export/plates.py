"""A planar linkage's links as flat parts on a sheet, in millimetres with y upward."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rtkin.errors import InputError
from rtkin.files.text import one_line
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.results import GROUND, Joint
from rtkin.rig import Rig
from rtkin.rig.per_drive import home, squeezed

from .posing import Pose, poses

_MM = 1000.0
_DRILLS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 30, 40, 50)
"""Common drill diameters, in mm."""
_SAME = 1e-6
"""Points closer than this coincide, in mm. It allows only for rounding."""
_LETTER = 0.95
"""A generous estimate of a character's width, divided by the height of capital letters."""
_LONGEST_TITLE = 80
"""In characters. A longer name would make the sheet wider."""


class Corner(NamedTuple):
    """A rounded corner of a contour, which runs anticlockwise from `start` to `end` through `angle`."""

    start: np.ndarray
    end: np.ndarray
    angle: float


class Plate(NamedTuple):
    name: str
    corners: list[Corner]
    holes: list[np.ndarray]
    marks: list[np.ndarray]
    """Points of interest that are not drilled, such as a coupler point."""
    guides: list[np.ndarray]
    """The two ends of each path along which another link slides."""


class Sheet(NamedTuple):
    title: str
    size: np.ndarray
    plates: list[Plate]
    labels: list[tuple[np.ndarray, str]]
    hole: float
    width: float
    text_height: float


class _Part(NamedTuple):
    """In the link's own frame."""

    name: str
    holes: list[tuple[str, np.ndarray]]
    marks: list[np.ndarray]
    guides: list[tuple[str, np.ndarray]]
    body: np.ndarray


def lay_out(rig: Rig, hole: float | None, width: float | None) -> Sheet:
    """The ground and each link, one below another, each with its dimensions."""
    mechanism = rig.mechanism
    placed = poses(mechanism, home(rig))
    if not all(_is_planar(joint, placed[joint.child]) for joint in mechanism.joints()):
        raise InputError(f"{type(mechanism).__name__} is not planar, so it has no flat links to draw; export a .xml")
    parts = [_part(rig, link, placed) for link in (GROUND, *mechanism.links)]
    hole, width = _sizes(parts, hole, width)
    height = float(f"{max(np.ptp(part.body, axis=0).max() + width for part in parts) / 45:.2g}")
    title, margin = one_line(rig.name), 3 * height
    shown = title if len(title) <= _LONGEST_TITLE else title[: _LONGEST_TITLE - 3] + "..."
    labels, plates, top, right = [], [], margin, 0.0
    for part in reversed([None, *parts]):
        lines = _dimensions(part) if part else [shown, f"Scale 1:1, mm. Hole diameter {hole:g}, link width {width:g}."]
        if part:
            low, high = part.body.min(axis=0) - width / 2, part.body.max(axis=0) + width / 2
            shift = np.round((margin, top) - low)
            plates.append(_plate(part, shift, width / 2))
            top, right = high[1] + shift[1] + height, max(right, high[0] + shift[0])
        for line in reversed(lines):
            labels.append((np.array([margin, top]), line))
            top, right = top + 1.7 * height, max(right, margin + _LETTER * height * len(line))
        top += 2 * height
    return Sheet(title, np.ceil([right + margin, top]), plates[::-1], labels[::-1], hole, width, height)


def _is_planar(joint: Joint, child: Pose) -> bool:
    upright = abs(joint.axis[2]) / math.hypot(*joint.axis)
    wanted = {"hinge": 1.0, "slide": 0.0, "fixed": upright}.get(joint.kind, math.nan)
    return abs(upright - wanted) < 1e-9 and abs(child.rotation[2, 2] - 1) < 1e-9


def _part(rig: Rig, link: str, placed: dict[str, Pose]) -> _Part:
    holes: list[tuple[str, np.ndarray]] = []
    guides, slides = [], False
    for joint in rig.mechanism.joints():
        if link not in (joint.parent, joint.child):
            continue
        other = joint.parent if link == joint.child else joint.child
        slides |= joint.kind == "slide"
        if joint.kind != "slide":
            holes.append((other, _MM * placed[link].from_base(placed[joint.child].to_base(joint.anchor))[:2]))
        elif link == joint.parent:
            guides.append((other, _MM * _travel(rig.mechanism, joint, _positions(rig), placed)))
    outline = [_MM * point[:2] for line in rig.mechanism.outline().get(link, ()) for point in line]
    centres = [centre for _, centre in holes]
    marks = [] if slides else _distinct(centres + outline)[len(_distinct(centres)) :]
    body = np.array([*centres, *outline, *(end for _, ends in guides for end in ends)] or [np.zeros(2)])
    return _Part(one_line(link), holes, marks, guides, body)


def _distinct(points: list[np.ndarray]) -> list[np.ndarray]:
    return [p for k, p in enumerate(points) if all(math.dist(p, earlier) > _SAME for earlier in points[:k])]


def _positions(rig: Rig) -> np.ndarray:
    """A grid of drive positions within the limits, and within one turn or one metre of home."""
    count, axes = len(rig.drives), []
    for drive, joint, centre in zip(rig.drives, rig.mechanism.inputs, home(rig), strict=True):
        reach = math.tau if joint.unit == "rad" else 1.0
        low, high = max(drive.min_position, centre - reach), min(drive.max_position, centre + reach)
        axes.append(np.linspace(low, high, round(30_000 ** (1 / count))))
    grid = np.vstack([home(rig), np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, count)])
    return squeezed(grid)


def _travel(mechanism: Mechanism, joint: Joint, q: np.ndarray, placed: dict[str, Pose]) -> np.ndarray:
    """The ends of the path of a sliding link's anchor, in its parent's frame."""
    frames = mechanism.frames(q, errors="nan")
    path = frames[joint.child].origin + frames[joint.child].rotation @ joint.anchor
    if parent := frames.get(joint.parent):
        path = np.einsum("nji,nj->ni", parent.rotation, path - parent.origin)
    along = path @ placed[joint.parent].rotation.T @ placed[joint.child].rotation @ joint.axis
    return path[[np.nanargmin(along), np.nanargmax(along)], :2]


def _sizes(parts: list[_Part], hole: float | None, width: float | None) -> tuple[float, float]:
    for name, size in (("hole", hole), ("width", width)):
        if size is not None and not 1e-6 <= size <= 10:
            raise InputError(f"{name} is {_MM * size:g} mm; it must lie between 0.001 mm and 10 m")
    pairs = (pair for part in parts for pair in itertools.combinations(_distinct([c for _, c in part.holes]), 2))
    nearest = min(itertools.starmap(math.dist, pairs), default=50.0)
    suitable = min(nearest / 6, _MM * (width or math.inf) / 2.5)
    hole = _MM * hole if hole else max((drill for drill in _DRILLS if drill <= suitable), default=suitable)
    width = _MM * width if width else 2.5 * hole
    if hole >= width:
        raise InputError(f"holes of {hole:g} mm would cut through links {width:g} mm wide; widen the links")
    if hole >= nearest:
        raise InputError(f"holes of {hole:g} mm would overlap at a distance of {nearest:.4g} mm; make them smaller")
    return hole, width


def _hull(points: np.ndarray) -> list[np.ndarray]:
    """Anticlockwise. It may be a single point or two."""
    from scipy.spatial import ConvexHull

    points = np.array(_distinct(list(points)))
    if len(points) == 1:
        return list(points)
    offsets = points - points.mean(axis=0)
    along, across = (offsets @ np.linalg.svd(offsets)[2].T).T
    return list(points[[along.argmin(), along.argmax()] if np.ptp(across) < _SAME else ConvexHull(points).vertices])


def _plate(part: _Part, shift: np.ndarray, radius: float) -> Plate:
    hull, corners = _hull(part.body + shift), []
    for before, point, after in zip(np.roll(hull, 1, axis=0), hull, np.roll(hull, -1, axis=0), strict=True):
        first, last = (math.atan2(-edge[0], edge[1]) for edge in (point - before, after - point))
        turn = (last - first) % math.tau if len(hull) > 1 else math.tau
        for start, end in itertools.pairwise(first + np.linspace(0, turn, 2 if len(hull) > 1 else 3)):
            ends = (point + radius * np.array([math.cos(angle), math.sin(angle)]) for angle in (start, end))
            corners.append(Corner(next(ends), next(ends), end - start))
    holes = _distinct([centre + shift for _, centre in part.holes])
    return Plate(part.name, corners, holes, [m + shift for m in part.marks], [ends + shift for _, ends in part.guides])


def _dimensions(part: _Part) -> list[str]:
    def at(point: np.ndarray) -> str:
        return "({:.10g}, {:.10g})".format(*point.round(3) + 0.0)

    return [
        part.name,
        *(f"hole for {one_line(other)} at {at(centre)}" for other, centre in part.holes),
        *(f"point at {at(mark)}" for mark in part.marks),
        *(f"path of {one_line(other)} from {at(ends[0])} to {at(ends[1])}" for other, ends in part.guides),
    ]


def centre_lines(sheet: Sheet, plate: Plate) -> list[np.ndarray]:
    """The guides, and a cross on each hole and mark."""
    arms = 0.75 * sheet.hole * np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1]]])
    return [*plate.guides, *(centre + arm for centre in plate.holes + plate.marks for arm in arms)]
