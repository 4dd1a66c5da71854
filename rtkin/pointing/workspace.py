"""The map of the directions in which a rig can look."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from rtkin.errors import InputError
from rtkin.rig import Rig

from .directions import angle_between, around
from .solver import Solver
from .twist import TwistState

_TWISTS = np.linspace(-math.pi, math.pi, 120, endpoint=False)
_SURVEY_CELLS = 25
"""Of a first, coarse map of the whole sphere, which gives the extent of the fine one."""
_CELLS, _ITERATIVE_CELLS = 121, 41
"""Either map takes a few seconds: the first in closed form, and the second with an iterative solver."""


@dataclass(frozen=True)
class Workspace:
    """A square grid of directions about the line of sight at home, on the base as it is mounted.

    Each figure is for the free twist, and is NaN out of reach. Rows run upward and columns to the right.
    """

    centre: np.ndarray
    offsets: np.ndarray
    """The angles of the rows and of the columns from the centre, in the azimuthal equidistant projection."""
    directions: np.ndarray
    reachable: np.ndarray
    q: np.ndarray
    twist_range: np.ndarray
    """How much of a turn about the line of sight the limits allow, in steps of 3°."""
    margin: np.ndarray
    condition: np.ndarray
    """The ratio of the Jacobian's largest singular value to its smallest: 1 at best."""
    resolution: np.ndarray
    """The farthest that the line of sight can move when each encoder changes by one count."""
    counts: tuple[int, ...]
    """Of each encoder, in a turn."""

    @property
    def solid_angle(self) -> float:
        """Of all that is in reach, in steradians."""
        stretch = np.sinc(np.hypot(*np.meshgrid(self.offsets, self.offsets)) / math.pi)
        return float(stretch[self.reachable].sum() * (self.offsets[1] - self.offsets[0]) ** 2)

    @property
    def cone(self) -> float:
        """The half-angle of the widest cone about the centre that is all in reach, to within a cell."""
        angles = angle_between(self.directions, self.centre)
        first_missed = angles[~self.reachable].min(initial=math.pi)
        return float(angles[angles < first_missed].max(initial=0.0))


def _encoder_steps(rig: Rig, counts: tuple[int, ...]) -> np.ndarray:
    ratios = [drive.encoder.ratio if drive.encoder else drive.ratio for drive in rig.drives]
    return math.tau / np.multiply(counts, ratios) * [drive.ratio / drive.reduction for drive in rig.drives]


def _twist_range(solver: Solver, q: np.ndarray) -> np.ndarray:
    """By twisting from each position, in both senses, until a limit or the margin is met."""
    from scipy.spatial.transform import Rotation

    step, steps = _TWISTS[1] - _TWISTS[0], np.ones(len(q))
    for sense in (step, -step):
        turn, rows, here = Rotation.from_rotvec(sense * solver.rig.instrument.axes[0]).as_matrix(), np.arange(len(q)), q
        while len(rows):
            here = solver.positions_for(solver.rotations(here) @ turn, here)
            going = solver.allowed(here) & (steps[rows] < len(_TWISTS))
            rows, here = rows[going], here[going]
            steps[rows] += 1
    return step * steps


def _survey(solver: Solver, centre: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid's directions, the drives for them, and the range of twist."""
    grid = np.stack(np.meshgrid(offsets, offsets), axis=-1)
    directions, on_map = around(centre, grid), np.linalg.norm(grid, axis=-1) <= math.pi
    q, twists = np.full((*on_map.shape, solver.drives), np.nan), np.zeros(on_map.shape)
    for row, sights in enumerate(directions):
        demands, seeds = (
            solver.demands(TwistState(), solver.rig.mounting, sights),
            np.tile(solver.home, (len(sights), 1)),
        )
        candidates = on_map[row]
        by_every_twist = solver.chooses_twist and solver.has_closed_form
        if not solver.has_closed_form or solver.gimbal.turn_count:
            seeds = solver.cloud[0][(demands[:, :3] @ solver.cloud[1].T).argmax(axis=1)]
        if by_every_twist:
            around_sight = solver.with_twists(demands[:, :3], _TWISTS)
            allowed = solver.allowed(around_sight)
            best = np.where(allowed, solver.rig.mechanism.margin(around_sight), -np.inf).argmax(axis=1)
            seeds, twists[row] = around_sight[np.arange(len(sights)), best], math.tau * allowed.mean(axis=1)
            candidates = candidates & allowed.any(axis=1)
        found = solver.descend(demands[candidates], seeds[candidates], solver.home)
        q[row, candidates] = np.where(found.reached[:, None], found.q, np.nan)
        if solver.gimbal.freedoms == 3 and not by_every_twist and (reached := np.isfinite(q[row, :, 0])).any():
            twists[row, reached] = _twist_range(solver, q[row, reached])
    return directions, q, twists


def map_workspace(rig: Rig, *, cells: int | None = None, counts: int | None = None) -> Workspace:
    """Map the directions in which a rig can look, with the twist, conditioning and resolution at each.

    Args:
        rig: One that can aim an instrument.
        cells: On each side of the square grid, from 11 to 501. By default 121, or 41 for a `Linkage`.
        counts: Of each encoder in a turn. By default each drive's `simulation` `encoder_counts`.

    Returns:
        The grids.

    Raises:
        InputError: The rig cannot aim, or a number is out of its range.
    """
    if not (cells is None or (isinstance(cells, int) and 11 <= cells <= 501)):
        raise InputError(f"cells is {cells!r}; it must be a whole number from 11 to 501")
    if not (counts is None or 2 <= counts <= 2**32):
        raise InputError(f"counts is {counts!r}; give the encoders' counts in a turn, such as 16384")
    solver, mechanism, boresight = Solver(rig), rig.mechanism, rig.instrument.axes[0]
    cells = cells or (_CELLS if solver.has_closed_form else _ITERATIVE_CELLS)
    centre = rig.mounting @ solver.rotations(solver.home) @ boresight
    directions, q, _ = _survey(solver, centre, np.linspace(-math.pi, math.pi, _SURVEY_CELLS))
    farthest = angle_between(directions[np.isfinite(q[..., 0])], centre).max(initial=0.0)
    offsets = min(farthest + math.tau / (_SURVEY_CELLS - 1), math.pi) * np.linspace(-1, 1, cells)
    directions, q, twists = _survey(solver, centre, offsets)

    reachable = np.isfinite(q[..., 0])
    encoders = tuple(counts or drive.encoder_counts for drive in rig.simulated_drives)
    jacobians, sights = mechanism.jacobian(q[reachable]), directions[reachable] @ rig.mounting
    corners = np.array(list(itertools.product((-1, 1), repeat=solver.drives))) * _encoder_steps(rig, encoders)
    steps = np.linalg.norm(np.cross(corners @ jacobians[:, :3].mT, sights[:, None]), axis=-1).max(axis=1)
    singular = np.linalg.svd(
        np.linalg.inv(jacobians)[..., :3] if solver.drives > 3 else jacobians[:, :3], compute_uv=False
    )
    figures = np.full((4, cells, cells), np.nan)
    figures[:, reachable] = twists[reachable], mechanism.margin(q[reachable]), singular[:, 0] / singular[:, -1], steps
    twist_range, margin, condition, resolution = figures
    return Workspace(centre, offsets, directions, reachable, q, twist_range, margin, condition, resolution, encoders)
