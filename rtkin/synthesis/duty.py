"""The duty that a linkage is designed for, and a fast estimate of the torque at its crank."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.arguments import as_array, checked_number
from rtkin.mechanisms.mechanism import GRAVITY
from rtkin.mechanisms.results import Motion

from .bars import Bars
from .skeleton import Candidates

_STEP = 1e-3
"""The crank's step for finite differences, in rad.

The relative truncation error is about 1e-6, and rounding is less.
"""
_SLIDER_BARS = 1.92
"""The total length of the bars with which `SliderCrank.outline` draws a slider, in crank lengths."""


@dataclass(frozen=True)
class Duty:
    """A payload and a cycle time. With a duty, designs are optimised and ranked by the torque at their crank.

    The task's lengths must be in metres. Friction and process forces are not included.

    Raises:
        InputError: A value is invalid or out of range.
    """

    bars: Bars
    """The cross-section and the material of the links."""
    cycle_time: float
    """The time of one cycle, from 0.05 to 600 s.

    If a full turn is required, a cycle is one turn at constant speed. Otherwise it is the stroke forward and back, each
    with a 3-4-5 polynomial motion law.
    """
    payload: float = 0.0
    """A mass in kg, at the guided point. Without such a point, it is at the output link's moving hinge."""
    payload_inertia: float = 0.0
    """The payload's moment of inertia about that point, in kg m²."""
    drive_inertia: float = 0.0
    """The inertia of the rotor and the gear, reflected to the crank, in kg m²."""
    gravity: ArrayLike = GRAVITY
    """In the task's axes, in m/s²."""
    minimise: Literal["rms_torque", "peak_torque"] = "rms_torque"
    """Which torque is minimised."""

    def __post_init__(self) -> None:
        if not isinstance(self.bars, Bars):
            raise InputError(f"bars is {self.bars!r:.60}; it must be a Bars")
        if not 0.05 <= checked_number("cycle_time", self.cycle_time) <= 600:
            raise InputError(f"cycle_time is {self.cycle_time:g} s; it must be from 0.05 to 600 s")
        for name in ("payload", "payload_inertia", "drive_inertia"):
            if not 0 <= checked_number(name, getattr(self, name)) <= 1e6:
                raise InputError(f"{name} is {getattr(self, name):g}; it must be from 0 to 1e6")
        gravity = as_array(self.gravity, "gravity", (3,))
        if gravity.shape != (3,) or not np.isfinite(gravity).all():
            raise InputError(f"gravity is {gravity.tolist()!r:.60}; it must be three finite numbers")
        if self.minimise not in ("rms_torque", "peak_torque"):
            raise InputError(f"minimise is {self.minimise!r:.60}; it must be 'rms_torque' or 'peak_torque'")

    def motion(self, q: np.ndarray, full_turn: bool, samples: int) -> Motion:
        """Sample the crank's motion at equal time steps, over one turn or over the forward stroke.

        Without friction, the return stroke needs the same torques in reverse order.

        Args:
            q: The prescribed crank angles in rad, along the last axis.
            full_turn: Whether the crank turns continuously.
            samples: The number of samples.

        Returns:
            The position, velocity and acceleration, in rad, rad/s and rad/s².
        """
        s = (np.arange(samples) + 0.5) / samples
        if full_turn:
            return Motion(q[..., :1] + math.tau * s, np.full(samples, math.tau / self.cycle_time), np.zeros(samples))
        low, stroke, time = q.min(axis=-1, keepdims=True), np.ptp(q, axis=-1, keepdims=True), self.cycle_time / 2
        speed, acceleration = 30 * (s * (1 - s)) ** 2 / time, 60 * s * (1 - s) * (1 - 2 * s) / time**2
        return Motion(low + stroke * s**3 * (10 - 15 * s + 6 * s * s), stroke * speed, stroke * acceleration)

    def terms(self, candidates: Candidates, full_turn: bool) -> np.ndarray:
        """Estimate the crank torque for the search, by virtual work with thin bars.

        Args:
            candidates: A batch of linkages.
            full_turn: Whether the crank turns continuously.

        Returns:
            One row for each linkage, in N m: its RMS torque, or its absolute torque at each sample. The search
            minimises the largest value in the row.
        """
        samples = 48 if self.minimise == "rms_torque" else 96
        q, speed, acceleration = self.motion(candidates.q, full_turn, samples)
        before, at, after = (np.moveaxis(candidates.hinges(q + step), -1, 0) for step in (-_STEP, 0, _STEP))
        first_order, second_order = (after - before) / (2 * _STEP), (after - 2 * at + before) / _STEP**2
        net_acceleration = second_order * speed**2 + first_order * acceleration - complex(*np.asarray(self.gravity)[:2])
        skeleton, density = candidates.skeleton, self.bars.mass_per_length

        def work(force: np.ndarray, displacement: np.ndarray) -> Any:
            return (force * displacement.conj()).real

        link, point = skeleton.payload[0], skeleton.names.index(skeleton.payload[1])
        torque = self.drive_inertia * acceleration + self.payload * work(net_acceleration[point], first_order[point])
        for i, j in skeleton.bars():
            if i == j:
                torque += density * _SLIDER_BARS * np.abs(at[1] - at[0]) * work(net_acceleration[i], first_order[i])
            else:
                ends = work(2 * net_acceleration[i] + net_acceleration[j], first_order[i]) + work(
                    net_acceleration[i] + 2 * net_acceleration[j], first_order[j]
                )
                torque += density * np.abs(at[j] - at[i]) / 6 * ends
        i, j = skeleton.bars(link)[0]
        if i != j:
            bar = at[j] - at[i]
            torque += (
                self.payload_inertia
                * ((net_acceleration[j] - net_acceleration[i]) / bar).imag
                * ((first_order[j] - first_order[i]) / bar).imag
            )
        return np.sqrt(np.mean(torque**2, axis=1, keepdims=True)) if self.minimise == "rms_torque" else np.abs(torque)
