"""What the spatial linkages have in common: ranges, limit positions and the coupler's Euler angles."""

import functools
import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError

from ..mechanism import Errors, Mechanism
from .span import Span

LINKS = ("crank", "coupler", "rocker")


class LimitPosition(NamedTuple):
    kind: Literal["drive", "output"]
    """Which of the two can go no further. The other one passes through, unless assemblies cross there."""
    q: float
    output: float


class SpatialLinkage(Mechanism):
    _limits: Span
    _period: float = math.tau
    """For a drive that turns without end, the angle after which the pose recurs."""
    _size: float

    @property
    def drive_range(self) -> tuple[float, float]:
        """The limits of a single drive on this assembly. They are infinite where it can go on for ever."""
        if len(self.inputs) > 1:
            raise InputError("with several drives, each one's range depends on the others; use drive_ranges(q)")
        return self._limits.low, self._limits.high

    @functools.cached_property
    def limit_positions(self) -> tuple[LimitPosition, ...]:
        """Where a single drive's range ends, and where the output turns back, in order of the drive."""
        from scipy.optimize import brentq

        q = self._sweep(1441)
        slopes = self.jacobian(q, errors="nan") * self._scale(self.inputs[0].unit) / self._scale(self.outputs[0].unit)
        q, slopes = q[np.abs(slopes) > 1e-12], slopes[np.abs(slopes) > 1e-12]
        tolerance, reversals = 1e-14 * self._scale(self.inputs[0].unit), np.flatnonzero(slopes[:-1] * slopes[1:] < 0)
        turning = [brentq(self.jacobian, q[i], q[i + 1], xtol=tolerance) for i in reversals]
        found = [LimitPosition("output", x, self.forward(x)) for x in turning]
        found += [
            LimitPosition("drive", end, self._output_at_limit(end)) for end in self.drive_range if np.isfinite(end)
        ]
        return tuple(sorted(found, key=lambda position: position.q))

    @functools.cached_property
    def output_range(self) -> tuple[float, float]:
        """The least and the greatest output of a single drive. They are infinite for one that never turns back."""
        values = [self.forward(self.home), *(position.output for position in self.limit_positions)]
        for end in filter(math.isinf, self.drive_range):
            if self.inputs[0].unit == "rad":
                near, far = self.forward([self.home, self.home + math.copysign(self._period, end)])
            else:
                near, far = self.forward(self.home + np.copysign([100, 900], end) * self._size, errors="nan")
            endless = abs(far - near) > self._scale(self.outputs[0].unit)
            values.append(math.copysign(math.inf, far - near) if endless else far)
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

    def _output_at_limit(self, end: float) -> float:
        raise NotImplementedError

    def _scale(self, unit: str) -> float:
        return 1.0 if unit == "rad" else self._size

    def _sweep(self, count: int) -> np.ndarray:
        """Inputs across the range: dense at its ends, and for a slide near home too."""
        low, high = self.drive_range
        if self.inputs[0].unit == "rad" and math.isinf(high):
            return self.home - 0.01 + np.linspace(0, self._period, count)
        scale = self._scale(self.inputs[0].unit)
        first, last = np.arcsinh(np.clip((np.array([low, high]) - self.home) / scale, -900, 900))
        return self.home + scale * np.sinh(first + (last - first) * np.sin(np.linspace(0, math.pi / 2, count)) ** 2)

    def _drive_range(self) -> str:
        if len(self.inputs) > 1:
            return "this assembly does not reach it from home; see drive_ranges(q), and assemblies(q) for the others"
        low, high = map(self.inputs[0].show, self.drive_range)
        return f"on this assembly it must lie between {low} and {high}; assemblies(q) lists any others"

    def _output_range(self) -> str:
        if len(self.inputs) > 1:
            return "it must be one that forward(q) gives on this assembly, and that determines the drives"
        low, high = map(self.outputs[0].show, self.output_range)
        if self.output_range[1] - self.output_range[0] < 1e-9 * self._scale(self.outputs[0].unit):
            return f"it stays at {low} whatever the drive does, so choose another output"
        return f"on this assembly it must lie between {low} and {high}"
