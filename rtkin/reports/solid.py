"""Any mechanism in three dimensions, drawn from its outline, its joints and its frames."""

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.files.text import PathLike

from .pictures import save_scene

if TYPE_CHECKING:
    from rtkin.mechanisms.mechanism import Mechanism
    from rtkin.mechanisms.results import Joint

MM = 1e3
_LINKS = ("#1f5fa8", "#e07b00", "#2a9d8f", "#8e5bb5", "#c2410c", "#3c4650", "#b5338a", "#6b8e23")
GROUND_COLOUR, JOINT_COLOUR = "#9aa3ab", "#22282e"
_FRAMES = 60
_MOST_FRAMES = 600


def save_mechanism(
    mechanism: "Mechanism",
    path: PathLike,
    q: ArrayLike | None = None,
    *,
    title: str = "",
    labels: bool = False,
    overwrite: bool = False,
) -> None:
    """Draw a mechanism: as a still picture in a PNG, SVG or PDF file, or as an animation in a GIF.

    Args:
        mechanism: Any mechanism that has an `outline()`.
        path: The file. Its suffix selects the format.
        q: One position of the drives in rad or m, or up to 600 of them. A still picture shows the first. By default
            the drives move about `home`, clear of singularities.
        title: Printed above the picture.
        labels: Whether to name the links, joints and dimensions, and to show the base's frame and each drive's
            positive direction. A mechanism that moves in the XY plane is then drawn in 2D.
        overwrite: Whether an existing file may be replaced.

    Raises:
        InputError: If `q` has the wrong shape or cannot be reached.
        FileError: If the suffix is unknown, or the file exists or cannot be written.
    """
    if not mechanism.outline():
        raise InputError(f"{type(mechanism).__name__} has nothing to draw; give it an outline()")
    positions = _default_motion(mechanism) if q is None else np.asarray(q, dtype=float)
    positions = positions[None] if positions.ndim == np.ndim(mechanism.home) else positions
    if positions.shape[1:] != np.shape(mechanism.home) or not 1 <= len(positions) <= _MOST_FRAMES:
        raise InputError(f"q has the shape {np.shape(q)}; give 1 to {_MOST_FRAMES} positions of the drives")  # type: ignore[arg-type]

    def draw(figure: Any) -> Callable[[Any], list[Any]]:
        if labels:
            from .diagram import draw_diagram

            return draw_diagram(figure, mechanism, positions)
        figure.set_size_inches(7, 6.5)
        axes = figure.add_subplot(projection="3d")
        pose = draw_mechanism(axes, mechanism, positions)
        figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
        return pose

    save_scene(draw, positions[0], positions, path, title, overwrite)


def draw_mechanism(axes: Any, mechanism: "Mechanism", positions: np.ndarray) -> Callable[[Any], list[Any]]:
    """Set up 3D axes with room for all these positions. The result poses the links, and returns their artists."""
    from rtkin.mechanisms.results import GROUND

    outline = mechanism.outline()
    ground = MM * joined(outline.get(GROUND, []))
    lines = {link: joined(outline.get(link, [])) for link in mechanism.links}
    axes.plot(*ground.T, color=GROUND_COLOUR, linewidth=2, label=GROUND)
    artists = [
        (link, lines[link], axes.plot([], [], [], color=colour, linewidth=3, solid_capstyle="round", label=link)[0])
        for link, colour in link_colours(mechanism).items()
    ]
    frames = mechanism.frames(positions)
    everywhere = np.vstack([ground, *(placed(frames[link], points).reshape(-1, 3) for link, points in lines.items())])
    low, high = np.nanmin(everywhere, axis=0), np.nanmax(everywhere, axis=0)
    size = float((high - low).max()) or MM
    for joint in mechanism.joints():
        point = marker_point(mechanism, joint)
        if joint.kind in ("ball", "universal"):
            marker = "o" if joint.kind == "ball" else "P"
            style, points = {"marker": marker, "markersize": 9, "markerfacecolor": "white"}, point[None]
        else:
            style = {"linewidth": 7, "solid_capstyle": "butt", "alpha": 0.6}
            points = point + np.outer([-1, 1], joint.axis) * 0.025 * size / MM
        if joint.kind != "fixed" and joint.child == GROUND:
            axes.plot(*MM * points.T, color=JOINT_COLOUR, **style)
        elif joint.kind != "fixed":
            artists.append((joint.child, points, axes.plot([], [], [], color=JOINT_COLOUR, **style)[0]))
    half = np.maximum(0.56 * (high - low), 0.3 * size)
    xlim, ylim, zlim = np.column_stack([(low + high) / 2 - half, (low + high) / 2 + half])
    axes.set(xlim=xlim, ylim=ylim, zlim=zlim, xlabel="x [mm]", ylabel="y [mm]", zlabel="z [mm]")
    axes.set_box_aspect(half, zoom=0.92)
    axes.locator_params(nbins=4)

    def pose(q: Any) -> list[Any]:
        links = mechanism.frames(q)
        for link, points, artist in artists:
            artist.set_data_3d(*placed(links[link], points).T)
        return [artist for _, _, artist in artists]

    return pose


def link_colours(mechanism: "Mechanism") -> dict[str, str]:
    return dict(zip(mechanism.links, itertools.cycle(_LINKS)))


def marker_point(mechanism: "Mechanism", joint: "Joint") -> np.ndarray:
    """Where to draw a joint, in its child's frame. A gimbal's hinges share their anchor, so each moves out along its
    axis, to where its child is drawn.
    """
    anchor = np.array(joint.anchor)
    offsets = joined(mechanism.outline().get(joint.child, [])) - anchor
    lengths = np.linalg.norm(offsets, axis=1)
    on_axis = np.linalg.norm(np.cross(offsets, joint.axis), axis=1) < 1e-6 * lengths
    shared = len(mechanism.links) > 1 and all(
        j.kind in ("hinge", "fixed") and j.anchor == joint.anchor for j in mechanism.joints()
    )
    return anchor + offsets[on_axis][lengths[on_axis].argmax()] if shared and on_axis.any() else anchor


def joined(polylines: list[np.ndarray]) -> np.ndarray:
    """One polyline with gaps."""
    return np.vstack([np.empty((0, 3)), *(part for line in polylines for part in (line, np.full((1, 3), np.nan)))])


def placed(link: Any, points: np.ndarray) -> np.ndarray:
    return MM * (points @ link.rotation.mT + link.origin[..., None, :])


def _default_motion(mechanism: "Mechanism") -> np.ndarray:
    """A closed path from home: whole turns of a crank, or else the widest swing that keeps a fair margin."""
    phase, count = np.linspace(0, math.tau, _FRAMES, endpoint=False), len(mechanism.inputs)
    if count == 1 and getattr(mechanism, "full_turn", False):
        return mechanism.home + (phase + 0.01) * getattr(mechanism, "period", math.tau) / math.tau
    size = max(np.abs(line).max() for lines in mechanism.outline().values() for line in lines)
    reach = np.array([0.6 if count > 1 else 3.0]) * [
        1.0 if drive.unit == "rad" else size / 3 for drive in mechanism.inputs
    ]
    swing = (reach * np.sin(np.outer(phase, np.arange(1, count + 1)))).reshape(_FRAMES, *np.shape(mechanism.home))
    least = min(0.2, mechanism.margin(mechanism.home) / 2)
    tours = (mechanism.home + part * swing for part in [*0.85 ** np.arange(40), 0])
    return next(tour for tour in tours if (mechanism.margin(tour) >= least).all())
