"""What the spatial linkages have in common: ranges, limit positions and the coupler's Euler angles."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError

from ..mechanism import Errors, Mechanism
from .span import DriveRange

LINKS = ("crank", "coupler", "rocker")
Interval = tuple[float, float]


class SpatialLinkage(Mechanism):
    """A spatial linkage that stays on the assembly of `home`.

    Its ranges, dead points and reversals are defined only for a single drive. With more, they raise `InputError`.
    """

    period: float = math.tau
    """If the drive turns continuously, the angle after which the motion repeats, in rad."""
    _limits: DriveRange
    _size: float

    @property
    def input_range(self) -> Interval:
        """The lowest and highest input that can be reached from `home`, in rad or m. An end without a limit is
        infinite.

        Raises:
            InputError: If there are several drives.
        """
        if len(self.inputs) > 1:
            raise InputError("with several drives, each one's range depends on the others; use ranges_around(q)")
        return self._limits.low, self._limits.high

    @property
    def full_turn(self) -> bool:
        """Whether the single drive can turn continuously."""
        return self.inputs[0].unit == "rad" and math.isinf(self.input_range[1])

    @property
    def dead_points(self) -> tuple[float, ...]:
        """The inputs at which the linkage is singular, in rad or m: the ends of the range, and any change points."""
        return tuple(sorted([*filter(math.isfinite, self.input_range), *self.change_points]))

    @property
    def change_points(self) -> tuple[float, ...]:
        """Inputs at which two assemblies cross, in rad or m, within the range or within one period."""
        return ()

    @functools.cached_property
    def reversals(self) -> tuple[float, ...]:
        """Inputs at which the output reverses, in rad or m, within the range or within one period."""
        ratio = self._scale(self.inputs[0].unit) / self._scale(self.outputs[0].unit)
        return self._zeros(lambda q: ratio * self.jacobian(q, errors="nan"))

    @functools.cached_property
    def output_range(self) -> Interval:
        """The lowest and highest output, in rad or m. An end without a limit is infinite."""
        scale, aside = self._scale(self.outputs[0].unit), np.array([0, -2e-5, 2e-5]) * self._scale(self.inputs[0].unit)
        extremes = np.array([self.home, *self.reversals, *filter(math.isfinite, self.input_range)])
        values = self.forward(np.add.outer(extremes, aside), errors="nan").ravel().tolist()  # some may be singular
        for end in filter(math.isinf, self.input_range):
            steps = [0, self.period] if self.full_turn else [100 * self._size, 900 * self._size]
            near, far = self.forward(self.home + np.copysign(steps, end), errors="nan")
            values.append(math.copysign(math.inf, far - near) if abs(far - near) > scale else far)
        values = [math.copysign(math.inf, x) if abs(x) > 1e4 * scale else x for x in values]
        return float(np.nanmin(values)), float(np.nanmax(values))

    def coupler_angles(self, q: ArrayLike, *, errors: Errors = "raise") -> np.ndarray:
        """The coupler's z-x-z Euler angles, such that its orientation is Rz(ψ) Rx(θ) Rz(φ).

        Args:
            q: The drive positions, in rad or m.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            The precession ψ, nutation θ and spin φ, in rad, with θ in [0, π]. Where θ is 0 or π, ψ is given as 0, and φ
                is the whole rotation about Z.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        r = self.frames(q, errors=errors)["coupler"].rotation
        tilt = np.hypot(r[..., 0, 2], r[..., 1, 2])
        precession = np.where(tilt < 1e-12, 0.0, np.arctan2(r[..., 0, 2], -r[..., 1, 2]))
        node = np.cos(precession)[..., None] * r[..., 0, :] + np.sin(precession)[..., None] * r[..., 1, :]
        return np.stack([precession, np.arctan2(tilt, r[..., 2, 2]), np.arctan2(-node[..., 1], node[..., 0])], axis=-1)

    def _zeros(self, function: Callable[[Any], Any]) -> tuple[float, ...]:
        """The inputs at which a function changes sign. It must be dimensionless, and NaN at singularities."""
        from scipy.optimize import brentq

        q = self._sweep(1441)
        values = function(q)
        q, values = q[np.abs(values) > 1e-9], values[np.abs(values) > 1e-9]
        tolerance, changes = 1e-14 * self._scale(self.inputs[0].unit), np.flatnonzero(values[:-1] * values[1:] < 0)
        return tuple(brentq(lambda x: np.nan_to_num(function(x)), q[i], q[i + 1], xtol=tolerance) for i in changes)

    def _scale(self, unit: str) -> float:
        return 1.0 if unit == "rad" else self._size

    def _sweep(self, count: int) -> np.ndarray:
        """Inputs across the range: dense at its ends, and for a slide near home too."""
        low, high = self.input_range
        if self.inputs[0].unit == "rad" and math.isinf(high):
            return -0.0123 + np.linspace(0, self.period, count)
        scale = self._scale(self.inputs[0].unit)
        first, last = np.arcsinh(np.clip((np.array([low, high]) - self.home) / scale, -900, 900))
        return self.home + scale * np.sinh(first + (last - first) * np.sin(np.linspace(0, math.pi / 2, count)) ** 2)

    def _drive_range(self) -> str:
        if len(self.inputs) > 1:
            return "this assembly does not reach it from home; see ranges_around(q), and assemblies(q) for the others"
        low, high = map(self.inputs[0].show, self.input_range)
        valid = (
            "the drive can take any angle"
            if self.full_turn
            else f"on this assembly it must lie between {low} and {high}"
        )
        if self.change_points:
            valid += f", except for the change points at {', '.join(map(self.inputs[0].show, self.change_points))}"
        return f"{valid}; assemblies(q) lists all assemblies"

    def _output_range(self) -> str:
        if len(self.inputs) > 1:
            return "it must be an output that forward(q) can return on this assembly, and it must determine the drives"
        low, high = map(self.outputs[0].show, self.output_range)
        if self.output_range[1] - self.output_range[0] < 1e-9 * self._scale(self.outputs[0].unit):
            return f"it is {low} at every drive position, so choose another output"
        return f"on this assembly it must lie between {low} and {high}"
