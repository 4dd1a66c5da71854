"""What the spatial linkages have in common: ranges, limit positions and the coupler's Euler angles."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError

from ..mechanism import Errors, Mechanism
from .span import Span

LINKS = ("crank", "coupler", "rocker")
Interval = tuple[float, float]


class SpatialLinkage(Mechanism):
    """A linkage that keeps to the assembly through `home`. The ranges and limits are for one with a single drive."""

    period: float = math.tau
    """If the drive turns without end, the angle after which the motion repeats."""
    _limits: Span
    _size: float

    @property
    def input_range(self) -> Interval:
        """The inputs that can be reached from `home`. An end is infinite where the drive can go on for ever."""
        if len(self.inputs) > 1:
            raise InputError("with several drives, each one's range depends on the others; use ranges_around(q)")
        return self._limits.low, self._limits.high

    @property
    def full_turn(self) -> bool:
        return self.inputs[0].unit == "rad" and math.isinf(self.input_range[1])

    @property
    def dead_points(self) -> tuple[float, ...]:
        """The inputs at which the drive loses control: the ends of its range, and any change points."""
        return tuple(sorted([*filter(math.isfinite, self.input_range), *self.change_points]))

    @property
    def change_points(self) -> tuple[float, ...]:
        """Inputs within the range, or within one period, at which the linkage passes through another assembly."""
        return ()

    @functools.cached_property
    def reversals(self) -> tuple[float, ...]:
        """Inputs within the range, or within one period, at which the output stops and turns back."""
        ratio = self._scale(self.inputs[0].unit) / self._scale(self.outputs[0].unit)
        return self._zeros(lambda q: ratio * self.jacobian(q, errors="nan"))

    @functools.cached_property
    def output_range(self) -> Interval:
        """The least and the greatest output. They are infinite for one that never turns back."""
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
        """The coupler's precession, nutation and spin: its orientation is Rz(ψ) Rx(θ) Rz(φ), with θ in [0, π].

        Where the nutation is 0 or π the precession is given as 0, and the spin is the whole turn.
        """
        r = self.frames(q, errors=errors)["coupler"].rotation
        tilt = np.hypot(r[..., 0, 2], r[..., 1, 2])
        precession = np.where(tilt < 1e-12, 0.0, np.arctan2(r[..., 0, 2], -r[..., 1, 2]))
        node = np.cos(precession)[..., None] * r[..., 0, :] + np.sin(precession)[..., None] * r[..., 1, :]
        return np.stack([precession, np.arctan2(tilt, r[..., 2, 2]), np.arctan2(-node[..., 1], node[..., 0])], axis=-1)

    def _zeros(self, function: Callable[[Any], Any]) -> tuple[float, ...]:
        """Where a function of the input, free of scale and NaN at singularities, changes its sign."""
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
        valid = "any turn will do" if self.full_turn else f"on this assembly it must lie between {low} and {high}"
        if self.change_points:
            valid += f", except for the change points at {', '.join(map(self.inputs[0].show, self.change_points))}"
        return f"{valid}; assemblies(q) lists all that there are"

    def _output_range(self) -> str:
        if len(self.inputs) > 1:
            return "it must be one that forward(q) gives on this assembly, and that determines the drives"
        low, high = map(self.outputs[0].show, self.output_range)
        if self.output_range[1] - self.output_range[0] < 1e-9 * self._scale(self.outputs[0].unit):
            return f"it stays at {low} whatever the drive does, so choose another output"
        return f"on this assembly it must lie between {low} and {high}"
