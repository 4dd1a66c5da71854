"""Draws a `Schematic` with Matplotlib: in the XY plane, or as an orthographic view with Z upwards."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rtkin.files.text import one_line
from rtkin.mechanisms.mechanism import Mechanism

from .marks import DIMENSION_COLOUR, INK, Label, Line, subdivided
from .schematic import Schematic
from .solid import GROUND_COLOUR, MM

_PIECES = 40
"""Lines are cut into pieces of this fraction of the drawing, so that nearer pieces can hide those behind."""
_OFFSETS = [
    radius * np.array([np.cos(angle), np.sin(angle)])
    for radius in (9, 17, 28, 42, 58, 78)
    for angle in np.linspace(0, 2 * np.pi, 16, endpoint=False)
]
"""Where a label may stand, in points from what it names."""


def _strokes(lines: list[Line], size: float, planar: bool) -> list[tuple[np.ndarray, str, float]]:
    """Points, colour and width, from back to front. In 3D each piece has a white edge, which shows what is in front."""
    layers = []
    for line in lines:
        points = subdivided(line.points, size / _PIECES)
        if planar:
            layers.append((0.0, [(line.points[:, :2], line.colour, line.width)]))
            continue
        is_hinge, is_drive = line.width > 6, line.arrow
        lift = 1.2 * size / _PIECES * (is_hinge - line.behind)
        for k in range(len(points) - 1):
            depth, piece = points[k : k + 2, 2].mean(), points[max(k - 1, 0) : k + 3, :2]
            edge = [(points[k : k + 2, :2], "white", line.width + 3)] * (0 < k < len(points) - 2 and not is_hinge)
            width = line.width * (np.interp(k, [0, len(points)], [0.5, 1.6]) if is_drive else 1)
            layers.append((depth + lift, [*edge, (piece, line.colour, width)]))
    return [stroke for _, strokes in sorted(layers, key=lambda layer: layer[0]) for stroke in strokes]


def _arrowhead(line: Line, size: float) -> np.ndarray:
    points = line.points[:, :2]
    length = min(size * (0.018 + 0.009 * line.width), np.linalg.norm(np.diff(points, axis=0), axis=1).sum())
    tail = next((point for point in points[::-1] if math.dist(point, points[-1]) > 0.6 * length), points[0])
    along = (points[-1] - tail) * length / (math.dist(tail, points[-1]) or 1.0)
    across = 0.32 * np.array([-along[1], along[0]])
    return points[-1] + 0.15 * along + np.array([0 * along, across - along, -across - along])


def _place_labels(axes: Any, notes: list[Any], labels: list[Label], lines: list[Line], size: float) -> None:
    """Put each label where it covers no other label, and as little of the lines as possible."""
    per_point = axes.figure.dpi / 72
    ink = axes.transData.transform(np.vstack([subdivided(line.points, size / 150)[:, :2] for line in lines]))
    boxes, shares = np.empty((0, 4)), np.linspace(0.2, 1, 8)[:, None]
    for note, label in zip(notes, labels, strict=True):
        half = np.array([0.31 * len(note.get_text()) + 0.2, 0.62]) * note.get_fontsize() * per_point
        target, costs = axes.transData.transform(note.xy), []
        offsets = [offset * (1 + half / per_point / np.hypot(*offset) * (0.9, 0.3)) for offset in _OFFSETS]
        for offset, plain in zip(offsets, _OFFSETS, strict=True):
            centre, leader = target + offset * per_point, target + shares * offset * per_point
            overlaps = (np.abs(boxes[:, :2] - centre) < boxes[:, 2:] + half + 2).all(axis=1).sum()
            crossed = (np.abs(boxes[:, None, :2] - leader) < boxes[:, None, 2:]).all(axis=2).any(axis=1).sum()
            covered = (np.abs(ink - centre) < half + 3).all(axis=1).sum()
            outside = not (axes.bbox.contains(*centre - half) and axes.bbox.contains(*centre + half))
            distance = np.hypot(*plain) * (1 if label.leader else 6)
            costs.append(400 * overlaps + 200 * outside + 60 * crossed + min(40 * bool(covered) + 3 * covered, 120))
            costs[-1] += distance
        note.xyann = best = offsets[int(np.argmin(costs))]
        boxes = np.vstack([boxes, [*target + best * per_point, *half]])
        ink = np.vstack([ink, target + shares * best * per_point])


def _caption(schematic: Schematic, labels: list[Label]) -> str:
    mechanism, names = schematic.mechanism, {label.text for label in labels}
    scale = "" if schematic.planar or schematic.concentric else f", {MM * schematic.axis_length:g} mm long"
    parts = ["Red: positive direction of a drive.", f"X, Y{'' if schematic.planar else ', Z'}: base frame{scale}."]
    if {"x", "y"} <= names and (link := schematic.framed_link or (schematic.planar and mechanism.links[1])):
        parts.append(f"x, y{'' if schematic.planar else ', z'}: frame of {one_line(link)[:30]}.")
    return " ".join(parts)


def draw_diagram(figure: Any, mechanism: Mechanism, positions: np.ndarray) -> Callable[[Any], list[Any]]:
    """Draw into a figure, with room for all `positions`.

    Returns a function that moves the drawing to a position and returns the artists that it changed.
    """
    from matplotlib.collections import LineCollection, PolyCollection

    schematic = Schematic(mechanism, positions)
    view, (_, symbols, marks) = MM * schematic.view, schematic.at(positions[0])

    def seen(lines: list[Line]) -> list[Line]:
        return [line._replace(points=line.points @ view) for line in lines]

    scenes = [schematic.at(q) for q in positions[:: max(len(positions) // 30, 1)]]
    everywhere = np.vstack([line.points[:, :2] for scene in scenes for line in seen(scene[0] + scene[2].lines)])
    low, high = everywhere.min(axis=0), everywhere.max(axis=0)
    size = float((high - low).max())
    half = np.maximum((high - low) / 2 + size * np.array([0.13, 0.07]), size * np.array([0.6, 0.22]))
    width = 7.0 if len(marks.labels) < 20 else 8.5
    figure.set_size_inches(width, width * half[1] / half[0] + 0.6)
    axes = figure.add_subplot()
    xlim, ylim = np.column_stack([(low + high) / 2 - half, (low + high) / 2 + half])
    axes.set(xlim=xlim, ylim=ylim, aspect="equal", xlabel="X [mm]", ylabel="Y [mm]", axisbelow=True)
    axes.grid(color="#eceff1")
    axes.axison = schematic.planar
    figure.supxlabel(_caption(schematic, marks.labels), fontsize=9, color=DIMENSION_COLOUR, parse_math=False)

    cap = "round" if schematic.planar else "butt"
    strokes = axes.add_collection(LineCollection([], zorder=2, capstyle=cap, joinstyle="round"), autolim=False)
    thin = axes.add_collection(LineCollection([], zorder=3), autolim=False)
    heads = axes.add_collection(PolyCollection([], zorder=4, linewidths=0), autolim=False)
    style = {"markersize": 9, "color": INK, "markeredgewidth": 1.5, "zorder": 5}
    markers = [axes.plot([], [], s.marker, mfc=GROUND_COLOUR if s.grounded else "white", **style)[0] for s in symbols]
    notes = [_annotation(axes, label) for label in marks.labels]

    def pose(q: Any) -> list[Any]:
        solids, symbols, marks = schematic.at(q)
        lines, in_depth = seen(marks.lines), not schematic.planar
        hidden = [line for line in lines if in_depth and line.name.endswith("(drive)")]  # these pass behind the links
        points, colours, widths = zip(*_strokes(seen(solids) + hidden, size, schematic.planar), strict=True)
        strokes.set(segments=points, color=colours, linewidth=widths)
        on_top = [line for line in lines if not (in_depth and line.name.endswith("(drive)"))]
        thin.set(segments=[line.points[:, :2] for line in on_top], color=[line.colour for line in on_top])
        thin.set_linewidth([line.width for line in on_top])
        thin.set_linestyle([(0, (5, 4)) if line.dashed else "solid" for line in on_top])
        arrows = [line for line in lines if line.arrow]
        heads.set(verts=[_arrowhead(line, size) for line in arrows], facecolor=[line.colour for line in arrows])
        for marker, symbol in zip(markers, symbols, strict=True):
            marker.set_data(*(symbol.point @ view)[:2, None])
        for note, label in zip(notes, marks.labels, strict=True):
            note.xy = (label.point @ view)[:2]
        return [strokes, thin, heads, *markers, *notes]

    pose(positions[0])
    figure.draw_without_rendering()
    _place_labels(axes, notes, marks.labels, seen(scenes[0][0] + marks.lines), size)
    return pose


def _annotation(axes: Any, label: Label) -> Any:
    leader = {"arrowstyle": "-", "color": label.colour, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 1}
    box = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.8}
    style = {"size": 10, "color": label.colour, "ha": "center", "va": "center", "zorder": 10} | (label.style or {})
    style |= {"textcoords": "offset points", "parse_math": False, "in_layout": False, "bbox": box}
    return axes.annotate(one_line(label.text), (0, 0), (0, 0), arrowprops=leader if label.leader else None, **style)
