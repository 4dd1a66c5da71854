"""Between lines of sight and drive positions, for a rig whose mechanism orients a platform."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError, LimitError
from rtkin.mechanisms.arguments import as_array
from rtkin.motion import timing
from rtkin.motion.splines import from_rest_to_rest
from rtkin.motion.trajectory import Trajectory
from rtkin.rig import Rig

from .directions import around, one_rotation, rotation_matrices, show, unit_vectors
from .scans import Scan
from .solver import Solver, TwistChoice, refuse_misses
from .twist import Rule

_LEAP = 0.25
"""Radians of a drive between two points of a scan, beyond which it has left one solution for another."""


class Instrument:
    """Converts between a rig's lines of sight and its drive positions, without a controller.

    Directions are (east, north, up) in the world, and angles are in radians.

    Args:
        rig: One whose mechanism orients a platform with two, three or six drives.

    Raises:
        InputError: The mechanism cannot aim an instrument.
        LimitError: Its home position is too near a singularity.
    """

    def __init__(self, rig: Rig) -> None:
        self.rig, self._solver = rig, Solver(rig)

    def line_of_sight(self, q: ArrayLike, base: Any = None) -> np.ndarray:
        """Where the instrument looks. Leading axes broadcast.

        Args:
            q: The drives' positions.
            base: The base's axes in the world, as 3×3 matrices or a SciPy `Rotation`. By default the rig's mounting.

        Returns:
            A unit vector in the world.

        Raises:
            KinematicError: The mechanism cannot take that position.
        """
        return self._base(base) @ self.rig.mechanism.forward(q)[..., :3, :3] @ self.rig.instrument.axes[0]

    def drive_positions(
        self,
        direction: ArrayLike,
        *,
        twist: TwistChoice = "free",
        nearest: bool = False,
        base: Any = None,
        near: ArrayLike | None = None,
    ) -> np.ndarray:
        """The drive positions that look along a direction.

        Args:
            direction: One vector, or up to 10,000 rows. Each row is solved from the one before.
            twist: "free" for the twist that is farthest from the limits and singularities, "level", or an angle.
            nearest: Take the nearest line of sight in reach, instead of refusing one out of reach.
            base: The base's axes in the world. By default the rig's mounting.
            near: The drives' present position, by default home. An endless axis takes the turn nearest to it, and
                six drives keep the instrument where it is there.

        Returns:
            One position for each direction.

        Raises:
            LimitError: A direction or its twist is out of reach.
        """
        sights, start = unit_vectors(direction), self._near(near)
        return self._solver.about(start).in_turn(sights, twist, self._one_base(base), start, nearest, calm=False)

    def plan(
        self,
        pattern: Scan,
        centre: ArrayLike,
        *,
        twist: TwistChoice = "free",
        base: Any = None,
        torque_share: float = timing.TORQUE_SHARE,
        near: ArrayLike | None = None,
    ) -> Trajectory:
        """Plan a scan. It is slowed as a whole if the drives' speed, acceleration, jerk or torque require that.

        Args:
            pattern: A `Raster`, `Spiral` or `Cone`.
            centre: The direction of its middle.
            twist: "free" for one twist that keeps the whole scan clear of the limits, "level", or an angle.
            base: As for `drive_positions`.
            torque_share: The share of each motor's torque that the scan may use.
            near: As for `drive_positions`.

        Returns:
            A trajectory that begins and ends at rest.

        Raises:
            LimitError: A part of the scan is out of reach, or a drive would have to jump.
        """
        if not isinstance(pattern, Scan):
            raise InputError(f"the pattern must be a Raster, a Spiral or a Cone, not {type(pattern).__name__}")
        start = self._near(near)
        solver, middle, mounting = self._solver.about(start), unit_vectors(centre, "the centre"), self._one_base(base)
        if middle.shape != (3,):
            raise InputError(f"the centre has the shape {middle.shape}; it must be one direction")
        times, offsets = pattern._path()
        sights = around(middle, offsets)
        free = solver.rule(twist)[0] == Rule.FREE and solver.chooses_twist
        twist = solver.scan_twist(sights, mounting, start) if free else twist
        rule, first = solver.aim(sights[0], 0.0, twist, mounting, start, thorough=True)
        found = solver.descend(solver.demands(rule, mounting, sights), first.q, first.q)
        refuse_misses(found._replace(twist_miss=found.twist_miss * (not free)), sights, "the scan", remedy="")
        if (
            leaps := np.abs(np.diff(found.q, axis=0) * solver.gimbal.radians[: solver.drives]).max(axis=1) > _LEAP
        ).any():
            where = show(sights[leaps.argmax()])
            if not solver.chooses_twist:
                raise LimitError(f"a drive would jump at {where}; move the scan away from the limits and the pan axis")
            raise LimitError(f"the scan's twist would jump at {where}; give a twist, or move it")
        return Trajectory(from_rest_to_rest(times, found.q), len(self.rig.drives), "the scan").fitted(
            self.rig, torque_share
        )

    def _near(self, near: ArrayLike | None) -> np.ndarray:
        q = self._solver.home if near is None else as_array(near, "near", (self._solver.drives,))
        if q.ndim != 1 or not np.isfinite(q).all():
            raise InputError(f"near must be one position of the drives: {self._solver.drives} finite numbers")
        return q

    def _base(self, base: Any) -> np.ndarray:
        return self.rig.mounting if base is None else rotation_matrices(base, "base")

    def _one_base(self, base: Any) -> np.ndarray:
        return one_rotation(self.rig.mounting if base is None else base, "base")
