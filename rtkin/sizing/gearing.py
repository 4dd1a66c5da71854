"""Gears as arrays, so that a motor can be tried with many at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtkin.rig import Drive, Gear
from rtkin.rig.drive_train import gear_loss, reverse_efficiency
from rtkin.rig.drives import ScrewDrive

DRIVING, BACK_DRIVEN, AT_REST = MODES = range(3)
"""The modes of power flow: the motor drives the load, the load drives the motor, or the joint is at rest."""
_DIRECTIONS = (1.0, -1.0, 0.0)


def modes_of(direction: np.ndarray, load: np.ndarray) -> np.ndarray:
    return np.where(direction == 0, AT_REST, np.where(direction * load > 0, DRIVING, BACK_DRIVEN))


class Gears(NamedTuple):
    """Each field has a row for each gear. A rating that is unknown is NaN."""

    ratio: np.ndarray
    reduction: np.ndarray
    factors: np.ndarray
    """For each mode: the motor's effort at the joint, divided by the joint's load."""
    output_per_load: np.ndarray
    """The torque at the gear's output, divided by the joint's load."""
    inertia: np.ndarray
    peak_torque: np.ndarray
    rated_torque: np.ndarray
    max_speed: np.ndarray
    rated_speed: np.ndarray
    present: np.ndarray
    """False for a direct drive."""

    def take(self, rows: np.ndarray | Sequence[int]) -> "Gears":
        return Gears._make(values[rows] for values in self)

    def at_ratios(self, ratios: np.ndarray | Sequence[float]) -> "Gears":
        """The first gear, with the same efficiency and ratings, at each of these ratios."""
        same, ratio = self.take(np.zeros(len(ratios), int)), np.array(ratios, float)
        rated = np.isfinite(same.peak_torque)
        return same._replace(ratio=ratio, reduction=same.reduction * ratio / same.ratio, present=rated | (ratio != 1))

    def coefficients(self, rotor_inertia: float | None) -> np.ndarray:
        """A row for each gear. The shaft torque is row · (acceleration, load in each of the three modes)."""
        per_acceleration = ((rotor_inertia or 0.0) + self.inertia) * self.reduction
        return np.column_stack([per_acceleration, self.factors / self.reduction[:, None]])


def _row(drive: Drive, gear: Gear | None, efficiency: float, reverse: float, screw: float) -> tuple[object, ...]:
    """One gear's fields of `Gears`. `screw` is the efficiency of the screw after the gear, or 1."""
    ratio = (gear and gear.ratio) or drive.ratio
    factors = [1 + gear_loss(efficiency, reverse, 1.0, direction) for direction in _DIRECTIONS]
    rated = gear or Gear()
    ratings = (rated.peak_torque or rated.rated_torque, rated.rated_torque, rated.max_speed, rated.rated_speed)
    turns = drive.reduction / drive.ratio
    known = (rating or math.nan for rating in ratings)
    return ratio, ratio * turns, factors, 1 / (turns * screw), rated.inertia or 0.0, *known, bool(gear) or ratio != 1


def _stacked(rows: Sequence[tuple[object, ...]]) -> Gears:
    return Gears._make(map(np.array, zip(*rows, strict=True)))


def installed_gear(drive: Drive, measured: bool) -> Gears:
    """The drive's own gear. Measured torque already includes self-locking, so it is not applied again."""
    reverse = reverse_efficiency(drive.gear, drive.efficiency)
    reverse = drive.efficiency if measured and reverse <= 0 else reverse
    screw = drive.efficiency if isinstance(drive, ScrewDrive) else 1.0
    return _stacked([_row(drive, drive.gear, drive.efficiency, reverse, screw)])


def catalogue_gears(drive: Drive, gears: Sequence[Gear]) -> Gears:
    """A catalogue's gears in place of the drive's. A screw stays, with the drive's `efficiency` as its own."""
    screw = drive.efficiency if isinstance(drive, ScrewDrive) else 1.0
    screw_reverse = reverse_efficiency(drive.gear, screw) if isinstance(drive, ScrewDrive) else 1.0
    rows = []
    for gear in gears:
        efficiency = (gear.efficiency or 1.0) * screw
        reverse = reverse_efficiency(gear, gear.efficiency or 1.0)
        reverse = reverse * screw_reverse if min(reverse, screw_reverse) > 0 else min(2 - 1 / efficiency, 0.0)
        rows.append(_row(drive, gear, efficiency, reverse, screw))
    return _stacked(rows)
