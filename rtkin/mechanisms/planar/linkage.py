"""The base class of the planar linkages: ranges, dead points, transmission angles and fast batches."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError, UnreachableError

from ..arguments import Shape, as_rows, checked_number, checked_pair, result_array
from ..body import Body
from ..contract import OK, SINGULAR, Kernels
from ..mechanism import Errors, Mechanism, _raises
from ..results import Coordinate, Motion
from ..threads import in_threads
from . import batches, scanning
from .closure import ALL_ANGLES, Interval

Point = tuple[float, float]
CRANK = Coordinate("crank")


class CrankRanges(NamedTuple):
    """The crank's ranges, period and change points."""

    ranges: tuple[Interval, ...]
    period: float
    change_points: tuple[float, ...]
    home: float
    """The default home."""


def checked_branch(branch: Any) -> int:
    if np.ndim(branch) or branch not in (1, -1):
        raise InputError(f"branch is {branch!r:.60}; it must be +1 or -1")
    return int(branch)


def polyline(*points: Point) -> np.ndarray:
    return np.array([(x, y, 0.0) for x, y in points])


class PlanarLinkage(Mechanism):
    """A linkage in the XY plane whose crank turns about the origin.

    Every result depends only on the unwrapped crank angle. The output is continuous, so an output that turns fully is
    unwrapped too. `margin(q)` is the sine of the transmission angle. `inverse` prefers a solution on the same stroke as
    `near`, so that the output does not overshoot its target on the way there.
    """

    joint_names: str
    """A letter for each hinge, in the order of `joint_positions`."""

    def __init__(
        self,
        kernels: Kernels,
        geometry: tuple[Any, ...],
        travel: CrankRanges,
        *,
        links: Sequence[str],
        output: Coordinate,
        home: float | None,
        bodies: Mapping[str, Body] | None,
        gravity: ArrayLike,
    ) -> None:
        self._assemble = kernels.assemble
        self.input_ranges = travel.ranges
        """All intervals of crank angles in which the loop closes, in rad. They repeat with `period`."""
        self.period = travel.period
        """The crank angle after which the motion repeats, in rad: one turn, or more with some change points."""
        self.change_points = travel.change_points
        """Crank angles at which two assemblies cross, in rad. The linkage follows the one that continues smoothly."""
        self._given_home = None if home is None else checked_number("home", home)
        home = travel.home if self._given_home is None else self._given_home
        self.input_range = self.range_around(home)
        """The crank angles that can be reached from `home`, in rad. The ends are infinite if the crank turns fully."""
        super().__init__(
            kernels, geometry, links=links, inputs=[CRANK], outputs=[output], home=home, bodies=bodies, gravity=gravity
        )

    @property
    def parameters(self) -> dict[str, Any]:
        return {**super().parameters, "home": self._given_home}

    @property
    def full_turn(self) -> bool:
        """Whether the crank can turn continuously."""
        return self.input_ranges == (ALL_ANGLES,)

    @property
    def dead_points(self) -> tuple[float, ...]:
        """Crank angles at which the transmission angle is zero, in rad: the crank's limits, and the change points."""
        limits = [] if self.full_turn else [limit for span in self.input_ranges for limit in span]
        return tuple(sorted([*limits, *self.change_points]))

    @functools.cached_property
    def reversals(self) -> tuple[float, ...]:
        """Crank angles at which the output reverses (its dead centres), in rad, in one period or in `input_range`."""
        if not self.full_turn:
            return tuple(self._reversals(*self.input_range).tolist())
        # Start just before 0, because a symmetric linkage has a reversal exactly at 0.
        found = self._reversals(-1e-3, self.period - 1e-3)
        return tuple(np.sort(np.where(np.abs(found) < 1e-12, 0.0, found % self.period)).tolist())

    @functools.cached_property
    def output_range(self) -> Interval:
        """The lowest and highest output over `input_range`, in rad or m. Infinite if the output turns fully."""
        ends = self.forward([0, self.period] if self.full_turn else self.input_range)
        if self.full_turn and self.outputs[0].unit == "rad" and abs(ends[1] - ends[0]) > math.pi:
            return ALL_ANGLES
        extremes = np.append(ends, self.forward(self.reversals))
        return float(extremes.min()), float(extremes.max())

    def range_around(self, q: float) -> Interval:
        """Return the interval of crank angles that can be reached from the angle `q`, in rad.

        Raises:
            UnreachableError: If the loop does not close at q.
        """
        for low, high in self.input_ranges:
            shift = 0.0 if self.full_turn else self.period * round((q - (low + high) / 2) / self.period)
            if low - 1e-12 <= q - shift <= high + 1e-12:
                return low + shift, high + shift
        raise UnreachableError(f"crank = {CRANK.show(q)} is out of reach; {self._drive_range()}")

    def forward(
        self, q: ArrayLike, *, errors: Errors = "raise", out: np.ndarray | None = None, threads: int = 1
    ) -> Any:
        """Forward kinematics. Unlike velocities and loads, the output is also defined at the crank's limits.

        Args:
            q: The crank angle, in rad.
            errors: "raise", or "nan" to get NaN for each position that fails.
            out: A contiguous float64 array that receives the result.
            threads: The number of threads that share a large batch.

        Returns:
            The output, in rad or m.

        Raises:
            UnreachableError: If the crank cannot reach an angle.
        """
        out = self._positions(self._loop_for(batches.output), q, (), errors, out, threads)
        return out if out.ndim else out.item()

    def inverse_path(self, outputs: Any, near: ArrayLike | None = None) -> np.ndarray:
        """Inverse kinematics along a path. Where the output reverses at a dead centre, the crank keeps turning.

        Args:
            outputs: A sequence of outputs, in rad or m.
            near: The crank angle from which the path starts, in rad. The default is `home`.

        Returns:
            The crank angle for each output, in rad.

        Raises:
            UnreachableError: If an output cannot be reached from the start of the path.
        """
        q = super().inverse_path(outputs, near)
        if np.size(q) > 1:
            low, high = self.range_around(q.flat[0])
            for index in np.argwhere((q < low - 1e-9) | (q > high + 1e-9))[:1].tolist():
                needs = (
                    f"needs crank = {CRANK.show(q[tuple(index)])}, which cannot be reached from the path's start; "
                    f"the crank must stay {_between(CRANK, low, high)}"
                )
                message = f"the output at index {index[0]} {needs}"
                raise UnreachableError(message, tuple(index), problem=f"the output {needs}")
        return q

    def joint_positions(self, q: ArrayLike, *, errors: Errors = "raise", out: np.ndarray | None = None) -> np.ndarray:
        """The positions of the hinges, in the order of `joint_names`.

        Args:
            q: The crank angle, in rad.
            errors: "raise", or "nan" to get NaN for each position that fails.
            out: A contiguous float64 array that receives the result.

        Returns:
            Each hinge's (x, y) in m, with the shape (..., hinges, 2).

        Raises:
            UnreachableError: If the crank cannot reach an angle.
        """
        loop = batches.position_loop(self._assemble, self._holder, len(self.joint_names))
        return self._positions(loop, q, (len(self.joint_names), 2), errors, out)

    def joint_motion(
        self,
        q: ArrayLike,
        qd: ArrayLike,
        qdd: ArrayLike = 0,
        *,
        errors: Errors = "raise",
        out: np.ndarray | None = None,
    ) -> Motion:
        """The positions, velocities and accelerations of the hinges, in the order of `joint_names`.

        Args:
            q, qd, qdd: The crank's angle, velocity and acceleration, in rad, rad/s and rad/s².
            errors: "raise", or "nan" to get NaN for each position that fails.
            out: A contiguous float64 array of shape (3, ..., hinges, 2) that receives all three.

        Returns:
            The `position`, `velocity` and `acceleration` in SI units, each with the shape (..., hinges, 2).

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        shape, inputs = self._motion_rows(q, qd, qdd)
        out = result_array(out, (3, *shape, len(self.joint_names), 2), inputs)
        loop = batches.motion_loop(self._assemble, self._holder, len(self.joint_names))
        failures = loop(
            self._geometry.address,
            *(rows.reshape(-1) for rows in inputs),
            out.reshape(3, len(inputs[0]), *out.shape[-2:]),
        )
        if failures and _raises(errors):
            self.frames(q, qd, qdd)
        return Motion(*out)

    def transmission_angle(self, q: ArrayLike, *, errors: Errors = "raise") -> Any:
        """The acute angle between the coupler and the normal to the path of the hinge that it drives.

        Args:
            q: The crank angle, in rad.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            An angle from 0 to π/2, in rad. For a six-bar, it is the smaller of the two loops' angles.

        Raises:
            UnreachableError: If the crank cannot reach an angle.
        """
        return self._positions(self._loop_for(batches.ratio_and_transmission), q, (2,), errors)[..., 1][()]

    def worst_transmission_angle(self, interval: Sequence[float] | None = None) -> float:
        """Return the smallest transmission angle, in rad. It is 0 if the interval contains a dead point.

        Args:
            interval: Two crank angles, in rad. The default is `input_range`.

        Raises:
            UnreachableError: If the whole interval is outside the crank's ranges.
        """
        low, high = self.input_range if interval is None else sorted(checked_pair("interval", interval))
        low = 0.0 if math.isinf(low) else low
        high = min(high, low + self.period)
        if any(low <= dead + self.period * math.floor((high - dead) / self.period) for dead in self.dead_points):
            return 0.0
        angles = scanning.grid(low, high)
        ends = scanning.least_between(self.transmission_angle, angles[[0, -2]], angles[[1, -1]])
        return float(self.transmission_angle(np.append(ends, scanning.minima(self.transmission_angle, angles))).min())

    def _reversals(self, low: float, high: float) -> np.ndarray:
        def ratio(q: np.ndarray) -> np.ndarray:
            return self._positions(self._loop_for(batches.ratio_and_transmission), q, (2,), "nan")[..., 0]

        angles = scanning.grid(low, high)
        unit = 1.0 if self.outputs[0].unit == "rad" else np.abs(self.joint_positions(self.home)).max()
        return scanning.changes(lambda q: ratio(q) > 0, angles[np.abs(ratio(angles)) > 1e-11 * unit])

    def _loop_for(self, row_of: Callable[..., Any]) -> Callable[..., int]:
        return batches.pose_loop(self._assemble, self._holder, row_of)

    def _positions(
        self,
        loop: Callable[..., int],
        q: ArrayLike,
        tail: Shape,
        errors: Errors,
        out: np.ndarray | None = None,
        threads: int = 1,
    ) -> np.ndarray:
        shape, [rows] = as_rows(q=(q, ()))
        out = result_array(out, shape + tail, [rows])
        failures = in_threads(functools.partial(loop, self._geometry.address), [rows.reshape(-1)], out, threads)
        if failures and _raises(errors):
            status = self._margins(rows)[1]
            self._raise_for_drives(np.where(status == SINGULAR, OK, status), shape, rows)
        return out

    def _drive_range(self) -> str:
        if self.full_turn:
            return "velocities are not finite at a dead point"
        return "the crank must stay " + ", or ".join(_between(CRANK, *span) for span in self.input_ranges)

    def _output_range(self) -> str:
        return f"the {self.outputs[0].name} moves {_between(self.outputs[0], *self.output_range)}"


def _between(coordinate: Coordinate, low: float, high: float) -> str:
    return f"between {coordinate.show(low)} and {coordinate.show(high)}"
