"""Measuring a dwell, and following output targets through one."""

import math
from collections.abc import Callable

import numpy as np

from . import scanning
from .closure import Interval
from .linkage import PlanarLinkage

_FINE = np.linspace(0, 1, 4097)


def stillest(linkage: PlanarLinkage, tolerance: float) -> float:
    """The middle of the longest rest, to a quarter of a degree."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    angles = scanning.grid(*((-linkage.period, linkage.period) if linkage.full_turn else linkage.input_range))
    outputs, best, fits, fails = linkage.forward(angles), linkage.home, 0, len(angles) // (1 + linkage.full_turn)
    while fails - fits > 1:
        width = (fits + fails) // 2
        ripple = maximum_filter1d(outputs, width) - minimum_filter1d(outputs, width)
        index = width // 2 + ripple[width // 2 : len(angles) - width // 2].argmin()
        best, fits, fails = (angles[index], width, fails) if ripple[index] <= tolerance else (best, fits, width)
    return float(best % linkage.period if linkage.full_turn else best)


def longest_rest(linkage: PlanarLinkage, around: float, tolerance: float) -> Interval:
    """The longest interval about a crank angle in which the output spans `tolerance` at most."""
    floors = linkage.forward(around) - tolerance * _FINE
    starts, ends = _stays(linkage, around, floors, floors + tolerance)
    best = np.argmax(ends - starts)
    return float(starts[best]), float(min(ends[best], starts[best] + linkage.period))


def _stays(linkage: PlanarLinkage, around: float, floors: np.ndarray, ceilings: np.ndarray) -> list[np.ndarray]:
    """For each band, the crank angles before and after `around` up to which the output stays inside it."""
    edges = []
    for limit in np.clip(linkage.range_around(around), around - linkage.period, around + linkage.period):
        angles = np.linspace(around, limit, 1025)
        outputs = linkage.forward(angles)
        outside = (outputs < floors.min()) | (outputs > ceilings.max())
        angles = around + _FINE * (angles[outside.argmax() or -1] - around)
        outputs = linkage.forward(angles)
        above = np.searchsorted(np.maximum.accumulate(outputs), ceilings, side="right")
        below = np.searchsorted(np.maximum.accumulate(-outputs), -floors, side="right")
        edges.append(angles[np.maximum(np.minimum(above, below) - 1, 0)])
    return edges


def bridged_path(
    linkage: PlanarLinkage, dwell: Interval, exact: Callable[..., np.ndarray], targets: np.ndarray, near: float
) -> np.ndarray:
    """Crank angles for the targets: the `exact` path, except through dwells where a glide is smoother."""
    q = exact(targets, near)
    resting = linkage.forward(np.linspace(*dwell, len(_FINE)))
    middle, half = (resting.max() + resting.min()) / 2, np.ptp(resting) / 2 + 1e-9
    edges = np.concatenate(_stays(linkage, sum(dwell) / 2, np.array([middle - half]), np.array([middle + half])))
    inside = np.abs((targets - middle + math.pi) % math.tau - math.pi) <= half
    runs = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2).tolist()
    for index, (first, after) in enumerate(runs):
        # Whatever is chosen here decides the path up to the far side of the next run.
        first, until = max(first, 1), runs[index + 1][1] + 2 if index + 1 < len(runs) else len(q)
        before, onward = q[max(first - 2, 0) : first], targets[after:until]
        options = [np.append(before, _continued(linkage, exact, before, targets[first:until]))]
        here = edges + linkage.period * round((before[-1] - edges.mean()) / linkage.period)
        entry = options[0][min(len(before), len(options[0]) - 1)]
        if first < after and len(onward) and here[0] - 0.01 <= entry <= here[1] + 0.01:  # not passing in full swing
            leaving = (exact(onward, edge) for edge in here)
            options += [_glide(before, after - first, rest, here) for rest in leaving]
        best = min(options, key=lambda path: np.abs(np.diff(path[: len(before) + after - first + 2], 2)).max(initial=0))
        q[first:until] = best[len(before) :]
    return q


def _continued(
    linkage: PlanarLinkage, exact: Callable[..., np.ndarray], before: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The exact path that carries on from the crank angles `before`."""
    return exact(np.append(linkage.forward(before), targets), before[0])[len(before) :]


def _glide(before: np.ndarray, count: int, after: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Two stretches of a path, with `count` angles between them that run one way and stay between the edges."""
    from scipy.interpolate import PchipInterpolator

    times = np.concatenate([np.arange(-len(before), 0), count + np.arange(len(after[:2]))])
    between = PchipInterpolator(times, np.append(before, after[:2]))(np.arange(count))
    return np.concatenate([before, np.clip(between, *edges), after])
