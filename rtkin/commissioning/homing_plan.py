"""Checking that homing is safe from every allowed start, and choosing its torque limits."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError
from rtkin.rig import Rig
from rtkin.rig.drives import HomingMark, ScrewDrive
from rtkin.rig.efforts import holding_efforts
from rtkin.rig.per_drive import home, margins

from .jog import Bounds
from .limits import least_margin, needed_torques, reduced_torque_limits

_OVERTRAVEL = 4
"""In units of max_following_error: the overtravel at which a device ends a search, if the host has not."""
_GRID = {1: 721, 2: 61, 3: 15}
"""Samples along each drive, by the number of drives. They keep the grid at a few thousand poses."""
_NARROWER = {"rad": np.radians([60, 45, 30, 20, 15, 10, 5, 2]), "m": np.array([50, 30, 20, 15, 10, 5, 2, 1]) * 1e-3}
"""Round values of `within`, from which a safe one is suggested."""


class SearchPlan(NamedTuple):
    """One drive's search. Its stop or switch lies from `nearest` to `farthest` along `direction` from the start."""

    drive: int
    mark: HomingMark
    direction: int
    nearest: float
    farthest: float


def plan_homing(rig: Rig, known: np.ndarray) -> tuple[list[SearchPlan], Bounds]:
    """`known` has the positions of the drives that are not homed, which hold still."""
    marks = {i: drive.homing for i, drive in enumerate(rig.drives) if drive.homing}
    if not marks:
        name = rig.mechanism.inputs[0].name
        raise FileError(
            f"{rig.source}: no drive has a stop or switch to home against; add a table such as [drives.{name}.homing]"
        )
    starts = np.column_stack([known, known])
    for i, mark in marks.items():
        starts[i] = _start_range(rig, i, mark, mark.within)
    poses = _poses(rig, marks, starts)
    if margins(rig, poses).min() < least_margin(rig):
        raise FileError(f"{rig.source}: homing could pass too near a singularity; {_remedy(rig, marks, starts)}")
    needed = needed_torques(rig, np.nanmax(np.abs(holding_efforts(rig, poses)), axis=0, initial=0))
    torques, plans = reduced_torque_limits(rig, needed), []
    travel = np.outer([drive.max_following_error for drive in rig.drives], [-1, 1])
    for i, mark in marks.items():
        torques[i] = min(mark.torque or torques[i], rig.torque_limits[i])
        if torques[i] <= needed[i]:
            raise FileError(
                f"{_key(rig, i)}: the homing move needs up to {needed[i]:.3g} N m, and {torques[i]:.3g} N m is "
                "allowed; raise homing.torque or max_torque, or narrow homing.within"
            )
        direction = _direction(rig, i, mark)
        plans.append(SearchPlan(i, mark, direction, *np.sort(direction * (mark.position - starts[i]))))
        ways = [0.0, *(mark.position - starts[i]), *(home(rig)[i] - starts[i])]
        travel[i] = _OVERTRAVEL * travel[i] + (min(ways), max(ways))
    speeds = [min(d.homing.speed if d.homing else d.max_speed / 10, d.max_speed) for d in rig.drives]
    return plans, Bounds(torques, np.array(speeds), travel)


def _key(rig: Rig, i: int) -> str:
    return f"{rig.source}: drives.{rig.mechanism.inputs[i].name}.homing"


def _direction(rig: Rig, i: int, mark: HomingMark) -> int:
    side = int(np.sign(mark.position - home(rig)[i]))
    if not (mark.direction or side):
        raise FileError(
            f"{_key(rig, i)}.direction: missing, and the stop or switch is at home; add direction = 1 or -1"
        )
    if mark.to == "stop" and side and mark.direction == -side:
        raise FileError(f"{_key(rig, i)}.direction: home would lie beyond the stop; correct direction or position")
    return mark.direction or side


def _start_range(rig: Rig, i: int, mark: HomingMark, within: float | None) -> tuple[float, float]:
    drive, centre = rig.drives[i], home(rig)[i]
    if within:
        return centre - within, centre + within
    if mark.to == "switch" or math.isfinite(drive.max_position - drive.min_position):
        direction = _direction(rig, i, mark)
        far = drive.min_position if direction > 0 else drive.max_position
        if math.isinf(far) and not isinstance(drive, ScrewDrive):
            far = mark.position - direction * math.tau
        if math.isfinite(far):
            return min(far, mark.position), max(far, mark.position)
    raise FileError(f"{_key(rig, i)}: the search has no bound; add homing.within, or min_position and max_position")


def _poses(rig: Rig, marks: dict[int, HomingMark], starts: np.ndarray) -> np.ndarray:
    """A grid over all poses of the homing: each drive in turn goes to its stop and then home, while the rest hold."""
    box, grids = starts.copy(), []
    for i, mark in marks.items():
        visited = [*box[i], mark.position, home(rig)[i]]
        box[i] = min(visited), max(visited)
        axes = [np.linspace(low, high, _GRID[len(box)] if low < high else 1) for low, high in box]
        grids.append(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(box)))
        box[i] = home(rig)[i]
    return np.concatenate(grids)


def _remedy(rig: Rig, marks: dict[int, HomingMark], starts: np.ndarray) -> str:
    joints, narrowed = rig.mechanism.inputs, starts.copy()
    for step in range(len(_NARROWER["rad"])):
        widths = {i: _NARROWER[joints[i].unit][step] for i in marks}
        for i, mark in marks.items():
            narrowed[i] = _start_range(rig, i, mark, widths[i])
        if margins(rig, _poses(rig, marks, narrowed)).min() >= least_margin(rig):
            width = " or ".join(dict.fromkeys(joints[i].show(width) for i, width in widths.items()))
            return f"put the machine within {width} of home by hand first, and state that as each homing.within"
    return "move the stops or switches nearer to home, and put the drives that have none at home"
