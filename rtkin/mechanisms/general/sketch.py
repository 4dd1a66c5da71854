"""Lines that draw the links of a linkage, worked out from its joints."""

import numpy as np

from ..results import GROUND
from .description import ALIGNED, Pair, cross, perpendicular_to, sine, unit
from .mobility import on_link, reached


def _distinct(points: list[np.ndarray], size: float) -> np.ndarray:
    kept: list[np.ndarray] = []
    for point in points:
        if all(np.abs(point - other).max() > 1e-6 * size for other in kept):
            kept.append(point)
    return np.array(kept)


def _polygon(points: np.ndarray) -> np.ndarray:
    """The points in order round their middle, closed if there are more than two."""
    if len(points) <= 2:
        return points
    offsets = points - points.mean(axis=0)
    x, y = (offsets @ np.linalg.svd(offsets)[2][:2].T).T
    order = np.argsort(np.arctan2(y, x))
    return points[[*order, order[0]]]


def _arc(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """On the unit sphere."""
    across = unit(cross(cross(start, end), start)) if sine(start, end) > ALIGNED else perpendicular_to(start)
    angles = np.linspace(0, np.arctan2(sine(start, end), start @ end), 13)[:, None]
    return np.cos(angles) * start + np.sin(angles) * across


def _outwards(pair: Pair) -> np.ndarray:
    """The side of the centre on which a gimbal's hinge is drawn: underneath, for one on the ground."""
    return -pair.axis if GROUND in (pair.parent, pair.child) and pair.axis[2] > ALIGNED else pair.axis


def _around_point(link: str, joints: list[Pair], radii: dict[str, float], size: float) -> list[np.ndarray]:
    """For a link whose joints all lie in one point: a block, a ring, or arcs between its axes. From that point."""
    turning = [pair for pair in joints if pair.kind != "slide"]
    axes, radius = [_outwards(pair) for pair in turning], radii[link]
    ends = [(radius, radii[pair.other(link)] if pair.other(link) != GROUND else radius) for pair in turning]
    pins = [np.outer([start, min(start, end)], axis) for (start, end), axis in zip(ends, axes, strict=True)]
    if link == GROUND:
        return pins
    if len(axes) > 1:
        pairs = zip(axes, axes[1:] + axes[:1] if len(axes) > 2 else axes[1:], strict=False)
        return [*(radius * _arc(start, end) for start, end in pairs), *pins]
    axis = joints[-1].axis
    u = perpendicular_to(axis)
    if len(turning) < len(joints):
        across = min(u, cross(axis, u), key=lambda side: abs(side[2]))
        return [0.25 * size * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1], [1, 1]]) @ [axis, across / 2]]
    angles = np.linspace(0, 2 * np.pi, 49)[:, None]
    ring = 0.35 * size * (np.cos(angles) * u + np.sin(angles) * cross(axis, u))
    return [np.vstack([np.zeros(3), ring]), np.outer([0.0, radius], axes[0])]


def sketch(
    pairs: list[Pair], links: list[str], points: list[tuple[str, np.ndarray]], size: float
) -> dict[str, list[np.ndarray]]:
    """Polylines for the ground and each link. `points` are further points of links, such as an output's."""
    nested = reached(pairs)  # the further from the ground, the smaller a gimbal's link is drawn
    radii = {link: size * (1.1 - 0.65 * index / len(links)) for index, link in enumerate(nested)}
    lines = {}
    for link in (GROUND, *links):
        joints = on_link(pairs, link)
        corners = _distinct([pair.anchor for pair in joints] + [p for owner, p in points if owner == link], size)
        if len(corners) > 1:
            lines[link] = [_polygon(corners)]
        else:
            lines[link] = [corners[0] + line for line in _around_point(link, joints, radii, size)]
        guides = (pair for pair in joints if pair.kind in ("slide", "cylinder") and pair.parent == link)
        reach = size * (0.25 if len(corners) > 1 and link != GROUND else 0.8)
        lines[link] += [pair.anchor + np.outer([-reach, reach], pair.axis) for pair in guides]
    return lines
