"""The base classes of planar designs."""

import cmath
import functools
import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rtkin.mechanisms.body import Body, joined, rounded
from rtkin.mechanisms.planar.four_link import SliderCrank

from .bars import Bars
from .design import Design, Designs
from .interference import Interference, find_interference
from .layout import Layout
from .skeleton import Skeleton, loop_skeleton, sweep

_SAMPLES = 1440
"""Samples of the motion for interference and torque: 0.25° apart over a full turn."""
_LENGTHS = ("ground", "crank", "coupler", "rocker", "rod", "offset", "connector", "output")


def _dimensions(linkage: Any) -> dict[str, float]:
    values = linkage.parameters
    found = _dimensions(values["base"]) if "base" in values else {}
    found |= {name: values[name] for name in _LENGTHS if name in values}
    for name in ("point", "pivot"):
        found |= dict(zip((f"{name}_x", f"{name}_y"), values.get(name) or (), strict=False))
    return found


@dataclass(frozen=True, kw_only=True, eq=False)
class PlanarDesign(Design):
    """A planar design. Its `mechanism` has its own frame, and `place` transforms from there to the task's frame."""

    error: float
    """The largest error of the output. It is an angle in rad or a length, depending on the task."""
    origin: tuple[float, float] = (0.0, 0.0)
    """The position of the crank's pivot in the task's frame."""
    angle: float = 0.0
    """The direction of the mechanism's X axis in the task's frame, in rad. X points along AD, or along the slide."""
    layout: Layout = field(default=Layout({}, (), 0.0), repr=False)

    def dimensions(self) -> dict[str, float]:
        """The link lengths and the coordinates of points, by name."""
        return _dimensions(self.mechanism)

    def place(self, points: ArrayLike) -> np.ndarray:
        """Transform `points` (..., 2) from the mechanism's frame to the task's frame."""
        moved = np.asarray(points) @ [1, 1j] * cmath.exp(1j * self.angle) + complex(*self.origin)
        return np.stack([moved.real, moved.imag], axis=-1)

    def in_base_axes(self, vector: ArrayLike) -> np.ndarray:
        x, y, z = np.asarray(vector, dtype=float)
        turned = complex(x, y) * cmath.exp(-1j * self.angle)
        return np.array([turned.real, turned.imag, z])

    @property
    def moves(self) -> bool:
        """Whether the crank can be turned to every prescribed position."""
        low, high = self.drive_range
        return bool(low <= self.drive_positions.min() and self.drive_positions.max() <= high)

    @property
    def skeleton(self) -> Skeleton:
        """The names of the hinges, and the links that they join."""
        return loop_skeleton(isinstance(self.mechanism, SliderCrank), "P" if self.mechanism.point else "")

    def hinges(self, q: ArrayLike) -> np.ndarray:
        """The skeleton's points at the crank angles `q` (rad), as complex numbers in the task's frame."""
        points = self.mechanism.joint_positions(q)
        if "P" in self.skeleton.names:
            points = np.concatenate([points, self.mechanism.coupler_point(q)[..., None, :]], axis=-2)
        return self.place(points) @ [1, 1j]

    def outline(self) -> dict[str, list[np.ndarray]]:
        """The polylines of each link, in that link's frame."""
        return self.mechanism.outline()

    def transmission_angles(self, q: ArrayLike) -> np.ndarray:
        """The transmission angle at the crank angles `q`. Both are in rad."""
        return self.mechanism.transmission_angle(q)

    @functools.cached_property
    def interference(self) -> Interference:
        """Which links pass over a pivot or over each other, and an order of layers that prevents collisions."""
        q = np.clip(sweep(self.drive_positions, self.runs_round, _SAMPLES)[1:], *self.drive_range)
        return find_interference(self.skeleton, self.hinges(q), self.layout.link_width)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.interference.messages() if self.moves else ()

    def bodies(self, bars: Bars) -> dict[str, Body]:
        outline = self.outline()
        bodies = bars.along({link: outline[link] for link in self.mechanism.links})
        if self.duty and (self.duty.payload or self.duty.payload_inertia):
            (link, name), q = self.skeleton.payload, self.drive_positions[0]
            offset = self.hinges(q)[self.skeleton.names.index(name)] - complex(*self.origin)
            frame = self.mechanism.frames(q)[link]
            centre = (self.in_base_axes([offset.real, offset.imag, 0]) - frame.origin) @ frame.rotation
            disc = self.duty.payload_inertia * np.array([0.5, 0.5, 1])
            whole = joined([bodies[link], Body(self.duty.payload, centre, disc)])
            bodies[link] = Body(*(rounded(figure, 8) for figure in (whole.mass, whole.com, whole.inertia)))
        return bodies

    @functools.cached_property
    def torques(self) -> np.ndarray:
        """The crank's torque in N m, at equal time steps of the duty.

        It is NaN if there is no duty, or if the motion passes a dead point.
        """
        if not (self.duty and self.moves and self.transmission_angle > 0):
            return np.full(1, np.nan)
        motion = self.duty.motion(self.drive_positions, self.runs_round, _SAMPLES)
        loaded = self.mechanism.replace(
            bodies=self.bodies(self.duty.bars), gravity=self.in_base_axes(self.duty.gravity)
        )
        return loaded.loads(*motion, errors="nan").drive + self.duty.drive_inertia * motion.acceleration

    @property
    def rms_torque(self) -> float:
        """The RMS of `torques`, in N m."""
        return float(np.sqrt(np.mean(self.torques**2)))

    @property
    def peak_torque(self) -> float:
        """The largest magnitude of `torques`, in N m."""
        return float(np.abs(self.torques).max())

    def placement(self) -> dict[str, float]:
        """The `origin` in mm and the `angle` in degrees, as entries of `figures`."""
        x, y = self.origin
        return {"origin_x_mm": 1e3 * x, "origin_y_mm": 1e3 * y, "ground_angle_deg": math.degrees(self.angle)}

    def figures(self) -> dict[str, float]:
        figures = {**{f"{name}_mm": 1e3 * length for name, length in self.dimensions().items()}, **super().figures()}
        if self.duty:
            figures |= {"rms_torque_nm": self.rms_torque, "peak_torque_nm": self.peak_torque}
        return figures | (self.placement() if any(self.origin) or self.angle else {})


@dataclass(frozen=True, kw_only=True, eq=False)
class PlacedDesign(PlanarDesign):
    """A four-bar or a slider-crank that guides a body or a point."""

    targets: np.ndarray
    """The prescribed poses (x, y, angle) or points (x, y)."""
    body_angle: float = 0.0
    """The guided body's angle relative to the coupler, in rad."""
    rms_error: float = 0.0
    """The root mean square of the guided point's distances from its targets."""
    angle_error: float = 0.0
    """The largest error of the guided body's angle, in rad."""

    def trace(self, q: ArrayLike) -> np.ndarray:
        """The guided point (..., 2) in the task's frame, at the crank angles `q` in rad."""
        return self.place(self.mechanism.coupler_point(q))

    def trace_angle(self, q: ArrayLike) -> np.ndarray:
        """The guided body's angle in the task's frame, from -π to π, at the crank angles `q` in rad."""
        hinges = self.hinges(q)
        return np.angle((hinges[..., 2] - hinges[..., 1]) * cmath.exp(1j * self.body_angle))

    def figures(self) -> dict[str, float]:
        figures = {**super().figures(), **self.placement(), "error_mm": 1e3 * self.error}
        figures["rms_mm"] = 1e3 * self.rms_error
        if self.targets.shape[1] == 3:
            figures["angle_error_deg"] = math.degrees(self.angle_error)
            figures["body_angle_deg"] = math.degrees(self.body_angle)
        return figures


PlanarT = TypeVar("PlanarT", bound=PlanarDesign)


def shortlist(designs: Designs[PlanarT]) -> Designs[PlanarT]:
    """Keep up to eight distinct valid designs. If none is valid, keep the best three."""
    kept: list[PlanarT] = []
    for design in designs:
        if not any(_alike(design.dimensions(), other.dimensions()) for other in kept):
            kept.append(design)
    designs[:] = [design for design in kept if not design.defects][:8] or kept[:3]
    return designs


def _alike(first: dict[str, float], second: dict[str, float]) -> bool:
    apart = 0.01 * max(map(abs, first.values()))
    return first.keys() == second.keys() and all(abs(first[name] - second[name]) < apart for name in first)
