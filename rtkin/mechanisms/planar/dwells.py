"""Measuring a dwell, and inverse kinematics along a path through a dwell."""

import math
from collections.abc import Callable

import numpy as np

from . import scanning
from .closure import Interval
from .linkage import PlanarLinkage

_FINE = np.linspace(0, 1, 4097)
"""Sample points. Over half a turn they are 0.044° apart, which is the resolution of a measured dwell."""


def longest_dwell_centre(linkage: PlanarLinkage, tolerance: float) -> float:
    """The crank angle in the middle of the longest dwell, to a quarter of a degree."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    angles = scanning.grid(*((-linkage.period, linkage.period) if linkage.full_turn else linkage.input_range))
    outputs, best, fits, fails = linkage.forward(angles), linkage.home, 0, len(angles) // (1 + linkage.full_turn)
    while fails - fits > 1:
        width = (fits + fails) // 2
        ripple = maximum_filter1d(outputs, width) - minimum_filter1d(outputs, width)
        index = width // 2 + ripple[width // 2 : len(angles) - width // 2].argmin()
        best, fits, fails = (angles[index], width, fails) if ripple[index] <= tolerance else (best, fits, width)
    return float(best % linkage.period if linkage.full_turn else best)


def longest_dwell(linkage: PlanarLinkage, around: float, tolerance: float) -> Interval:
    """The longest crank interval that contains `around`, and in which the output varies by at most `tolerance`."""
    floors = linkage.forward(around) - tolerance * _FINE
    starts, ends = _band_edges(linkage, around, floors, floors + tolerance)
    best = np.argmax(ends - starts)
    return float(starts[best]), float(min(ends[best], starts[best] + linkage.period))


def _band_edges(linkage: PlanarLinkage, around: float, floors: np.ndarray, ceilings: np.ndarray) -> list[np.ndarray]:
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


def path_through_dwells(
    linkage: PlanarLinkage, dwell: Interval, exact: Callable[..., np.ndarray], targets: np.ndarray, near: float
) -> np.ndarray:
    """Crank angles for the targets: the `exact` solution, but interpolated through a dwell if that is smoother."""
    q = exact(targets, near)
    resting = linkage.forward(np.linspace(*dwell, len(_FINE)))
    middle, half = (resting.max() + resting.min()) / 2, np.ptp(resting) / 2 + 1e-9
    edges = np.concatenate(_band_edges(linkage, sum(dwell) / 2, np.array([middle - half]), np.array([middle + half])))
    inside = np.abs((targets - middle + math.pi) % math.tau - math.pi) <= half
    runs = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2).tolist()
    for index, (first, after) in enumerate(runs):
        # This choice determines the path up to the end of the next run of targets inside the band.
        first, until = max(first, 1), runs[index + 1][1] + 2 if index + 1 < len(runs) else len(q)
        before, onward = q[max(first - 2, 0) : first], targets[after:until]
        options = [np.append(before, _continued(linkage, exact, before, targets[first:until]))]
        here = edges + linkage.period * round((before[-1] - edges.mean()) / linkage.period)
        entry = options[0][min(len(before), len(options[0]) - 1)]
        if first < after and len(onward) and here[0] - 0.01 <= entry <= here[1] + 0.01:  # the crank is in the dwell
            leaving = (exact(onward, edge) for edge in here)
            options += [_interpolated(before, after - first, rest, here) for rest in leaving]
        best = min(options, key=lambda path: np.abs(np.diff(path[: len(before) + after - first + 2], 2)).max(initial=0))
        q[first:until] = best[len(before) :]
    return q


def _continued(
    linkage: PlanarLinkage, exact: Callable[..., np.ndarray], before: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The exact path that continues from the crank angles `before`."""
    return exact(np.append(linkage.forward(before), targets), before[0])[len(before) :]


def _interpolated(before: np.ndarray, count: int, after: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Join two parts of a path by `count` monotonically interpolated angles, which stay between the edges."""
    from scipy.interpolate import PchipInterpolator

    times = np.concatenate([np.arange(-len(before), 0), count + np.arange(len(after[:2]))])
    between = PchipInterpolator(times, np.append(before, after[:2]))(np.arange(count))
    return np.concatenate([before, np.clip(between, *edges), after])
