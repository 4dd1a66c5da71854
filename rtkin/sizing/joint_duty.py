"""A summary of one joint's duty, with which any motor and gear can be checked without reading the samples again."""

import functools
import math

import numpy as np

from .gearing import AT_REST, BACK_DRIVEN, MODES
from .summaries import BinnedIntegrals, BoundingBoxes

_SPEED_BANDS = 12
_DIRECTIONS = 24
"""With these, the outermost points give a motor's peaks to within 1%. They only guide a search."""


def _columns(speed: np.ndarray, acceleration: np.ndarray, load: np.ndarray, mode: np.ndarray) -> np.ndarray:
    return np.stack([speed, acceleration, *(load * (mode == each) for each in MODES)])


class JointDuty:
    """One joint's speed, acceleration and load. The load includes friction. Signs are positive along the motion."""

    def __init__(self, count: int, duration: float, once: bool, duty_factor: float | None) -> None:
        self.once, self.duty_factor = once, duty_factor
        self.peak_speed, self.peak_load, self.holding = 0.0, 0.0, 0.0
        self.inertia = (math.inf, 0.0)
        """The minimum and the maximum of the links' inertia at the joint."""
        self.integrals = BinnedIntegrals(count, duration)
        """The rows: time, speed, acceleration², acceleration × each mode's load, and each mode's load²."""
        self._boxes, self._totals = BoundingBoxes(), np.zeros(5)

    def add(self, weight: np.ndarray, qd: np.ndarray, qdd: np.ndarray, load: np.ndarray, mode: np.ndarray) -> None:
        moving = mode != AT_REST
        sign, speed, magnitude = np.where(moving, np.sign(qd), 1.0), np.abs(qd), np.abs(load)
        self._boxes.add(mode, speed, sign * qdd, sign * load)
        self.peak_speed = max(self.peak_speed, float(speed.max()))
        if self.duty_factor is None:
            _, _, *loads = _columns(speed, qdd, load, mode)
            products = [qdd * qdd, *(qdd * each for each in loads), *(each * each for each in loads)]
            self.integrals.add(weight, np.stack([speed, *products]))
            self._totals += np.stack([np.ones(len(qd)), moving, speed, magnitude**2, speed * magnitude**3]) @ weight

    @functools.cached_property
    def is_back_driven(self) -> bool:
        """Whether the load ever drives the motor."""
        return bool(self.corners[2 + BACK_DRIVEN].any())

    @property
    def mean_speed(self) -> float:
        """The mean absolute speed while the joint moves."""
        _, moving, travel, _, _ = self._totals
        return self.peak_speed if self.duty_factor is not None else float(travel / moving) if moving else 0.0

    @property
    def equivalent_load(self) -> float:
        """For a gear's continuous rating: the cubic mean over the travel, or the RMS over time if that is more."""
        if self.duty_factor is not None:
            return self.peak_load
        time, _, travel, squares, cubes = self._totals
        return float(max(math.sqrt(squares / time), np.cbrt(cubes / travel) if travel > 1e-9 else 0.0))

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """The corners of the bounding boxes, as columns of speed, acceleration and each mode's load.

        They are conservative: no sample needs more torque or voltage than the worst corner.
        """
        mode, (slow, low, min_load), (fast, high, max_load) = self._boxes.modes, self._boxes.lowest, self._boxes.highest
        corners = [(fast, high, max_load), (fast, low, min_load), (slow, low, min_load)]
        # A self-locking gear reverses the sign of an overhauling load, so the other corners matter too.
        locking = [(fast, high, min_load), (fast, low, max_load), (slow, low, max_load)]
        parts = [_columns(*corner, mode) for corner in corners]
        return np.hstack(parts + [_columns(*corner, mode)[:, mode == BACK_DRIVEN] for corner in locking])

    @functools.cached_property
    def extreme_corners(self) -> np.ndarray:
        """The outermost corners in each direction, for each mode and speed band. They make a search faster."""
        speed, acceleration, *loads = self.corners
        load, mode = np.add.reduce(loads), np.abs(np.vstack([loads, np.full(len(speed), 1e-300)])).argmax(axis=0)
        band = (speed * (_SPEED_BANDS / max(speed.max(), 1e-300))).astype(int).clip(max=_SPEED_BANDS - 1)
        scaled = np.stack([values / max(np.abs(values).max(), 1e-300) for values in (speed, acceleration, load)])
        angles = np.arange(_DIRECTIONS) * math.tau / _DIRECTIONS
        directions = np.vstack([np.column_stack([0 * angles + k, np.cos(angles), np.sin(angles)]) for k in (1e-3, 4)])
        groups = (np.flatnonzero(mode * _SPEED_BANDS + band == k) for k in np.unique(mode * _SPEED_BANDS + band))
        kept = [rows[(directions @ scaled[:, rows]).argmax(axis=1)] for rows in groups]
        return self.corners[:, np.unique(np.concatenate(kept))]
