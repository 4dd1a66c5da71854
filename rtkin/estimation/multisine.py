"""Designs an excitation trajectory for identification, within a fraction of the rig's limits.

Each drive follows a sum of sines that fades in and out. Many random candidates are generated, and each is made smaller
and slower until it is within the limits. The one whose information matrix has the largest determinant (D-optimal) is
chosen.
"""

import csv
import io
import math
from typing import NamedTuple

import numpy as np

from rtkin.errors import InputError, LimitError
from rtkin.files.text import PathLike, write_text
from rtkin.mechanisms.results import Motion
from rtkin.motion.trajectory import Trajectory
from rtkin.rig import Rig
from rtkin.rig.drive_train import available_efforts, envelope
from rtkin.rig.efforts import holding_efforts, needed_efforts
from rtkin.rig.per_drive import effort_limits, finite_limits, home, margins

from .batches import UNEXPLAINED, gather
from .equations import OVERLAP, new_equations
from .logs import on_still_base
from .parameters import new_problem
from .windows import new_windows

_DURATIONS = (2.0, 120.0)
"""In seconds. A shorter motion is mostly its fades, and the maximum limits the calculation time."""
_STEP = 0.005
"""In seconds. The fastest sine, about 5 Hz, gets some 40 samples per cycle."""
_CANDIDATES = 48
"""For a motion of up to 10 s. A longer one gets fewer, so that the calculation takes the same time."""
_SINES = 3
"""One slow sine for gravity, one fast sine for inertia, and one between them."""
_DEFAULT_AMPLITUDE = {"rad": math.pi, "m": 0.05}
"""To either side of home, for a drive without position limits.

The length is small, because the real stroke is unknown.
"""
_FADE_PEAKS = np.array([2.19, 7.52, 52.5])
"""The peaks of the first three derivatives of the fade, a polynomial of degree 7."""
_SPARE_MARGIN = 0.15
"""Added to the rig's minimum singularity margin, because the real machine does not follow the motion exactly."""
_ASSUMED_NOISE = 2e-3
"""The torque noise after smoothing, as a fraction of each drive's limit. It is used only to rank the candidates."""


class _Sines(NamedTuple):
    """Each field has a row for each drive, and a column for each sine."""

    amplitudes: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray


class _Designer:
    def __init__(self, rig: Rig, duration: float, intensity: float, travel: float) -> None:
        self.rig, self.intensity, self.problem = rig, intensity, new_problem(rig, _STEP)
        self.times = np.linspace(0, duration, round(duration / _STEP) + 1)
        self.limits = effort_limits(rig)
        self.centre, reach = self._centre_and_reach()
        self.fade_time, self.reach = self._fade(travel * reach, duration)
        spare = min(_SPARE_MARGIN, (self._margin(self.centre[None]) - rig.control.min_margin) / 2)
        self.min_margin = rig.control.min_margin + spare
        self.holding = np.abs(holding_efforts(rig, self.centre)[0])
        if not spare > 0:
            raise LimitError("the middle of the drives' travel is too near a singularity; narrow their position limits")
        if (weak := self.holding > 0.9 * self.limits).any():
            name = rig.mechanism.inputs[weak.argmax()].name
            raise LimitError(
                f"drive {name} needs over 90% of its torque to hold still; reduce the load, or check the rig"
            )

    def _each(self, setting: str) -> np.ndarray:
        return np.array([getattr(drive, setting) for drive in self.rig.drives])

    def _margin(self, q: np.ndarray) -> float:
        return float(margins(self.rig, q).min())

    def _centre_and_reach(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre of the motion, and the distance from there to the nearer limit."""
        start, free = home(self.rig), [_DEFAULT_AMPLITUDE[joint.unit] for joint in self.rig.mechanism.inputs]
        low, high = finite_limits(self.rig, free)
        middle = (low + high) / 2
        centre = middle if self._margin(np.linspace(start, middle)) >= self._margin(start[None]) / 2 else start
        return centre, np.minimum(centre - low, high - centre)

    def _fade(self, reach: np.ndarray, duration: float) -> tuple[float, np.ndarray]:
        """The duration of the fade in and out, and the largest amplitude that this duration allows.

        The fade must itself be within the limits. Otherwise `scaled_to_limits` would slow the sines almost to a stop.
        """
        limits = np.array([self._each(name) for name in ("max_speed", "max_acceleration", "jerk")])
        allowed, orders = self.intensity * limits / _FADE_PEAKS[:, None], np.arange(1, 4)[:, None]
        time = min(max(((reach / allowed) ** (1 / orders)).max(), 1.0), duration / 4)
        return time, np.minimum(reach, (allowed * time**orders).min(axis=0))

    def random_sines(self, random: np.random.Generator) -> _Sines:
        """A slow, wide sine for gravity, and faster, smaller ones for inertia."""
        shape = (len(self.reach), _SINES)
        fastest = np.minimum(self._each("bandwidth"), self.rig.control.rate / 8)[:, None] / 8
        fastest = math.tau * np.minimum(fastest, 5.0)
        frequencies = fastest * np.array([0.1, 0.35, 0.75]) * random.uniform(0.6, 1.4, shape)
        shares = random.uniform(0.4, 1.0, shape) * frequencies ** -random.uniform(0.4, 1.4)
        amplitudes = self.reach[:, None] * shares / shares.sum(axis=1, keepdims=True)
        return _Sines(amplitudes, frequencies, random.uniform(0, math.tau, shape))

    def motion(self, sines: _Sines) -> Motion:
        edge = np.minimum(self.times, self.times[-1] - self.times) / self.fade_time
        edge = np.minimum(edge, 1.0)[:, None]
        fade = edge**4 * (35 - 84 * edge + 70 * edge**2 - 20 * edge**3)
        values = sines.amplitudes * np.sin(self.times[:, None, None] * sines.frequencies + sines.phases)
        q = self.centre + fade * values.sum(axis=2)
        qd = np.gradient(q, self.times[1], axis=0)
        return Motion(q, qd, np.gradient(qd, self.times[1], axis=0))

    def _speed_excess(self, motion: Motion) -> float:
        """The factor by which the motion must be slowed to keep its speed, acceleration and jerk within the limits."""
        rates = (motion.velocity, motion.acceleration, np.diff(motion.acceleration, axis=0) / self.times[1])
        limits = map(self._each, ("max_speed", "max_acceleration", "jerk"))
        shares = [(np.abs(rate) / limit).max() / self.intensity for rate, limit in zip(rates, limits, strict=True)]
        return max(share ** (1 / order) for order, share in enumerate(shares, start=1))

    def _is_within_torque(self, motion: Motion) -> bool:
        """Whether the torque is within the allowed fraction at every speed, and its RMS is within the rating."""
        efforts = np.abs(needed_efforts(self.rig, motion))
        for i, (drive, motor) in enumerate(zip(self.rig.drives, self.rig.motors, strict=True)):
            available, holding = available_efforts(envelope(drive, motor), motion.velocity[:, i])[0], self.holding[i]
            continuous = max((motor.rated_torque or math.inf) * drive.reduction, 1.1 * holding)
            within = (efforts[:, i] <= holding + self.intensity * (available - holding)).all()
            if not (within and np.mean(efforts[:, i] ** 2) <= continuous**2):
                return False
        return True

    def scaled_to_limits(self, sines: _Sines) -> Motion | None:
        for _ in range(60):
            motion = self.motion(sines)
            if self._margin(motion.position) < self.min_margin:
                size, pace = 0.9, 1.0
            elif (excess := self._speed_excess(motion)) > 1:
                size, pace = 0.97, 1 / excess
            elif not self._is_within_torque(motion):
                size, pace = 0.93, 0.9
            else:
                return motion
            sines = _Sines(size * sines.amplitudes, pace * sines.frequencies, sines.phases)
        return None

    def log_determinant(self, motion: Motion) -> float:
        windows = new_windows(self.rig, _STEP, np.abs(motion.velocity).max(axis=0))
        times = np.broadcast_to(self.times[:, None], motion.position.shape)
        block = on_still_base(self.rig, times, motion.position, needed_efforts(self.rig, motion))
        sums = gather(self.rig, new_equations(self.problem, windows), [block])
        information = np.tensordot(1 / (OVERLAP * (_ASSUMED_NOISE * self.limits) ** 2), sums.products, 1)
        return np.linalg.slogdet(np.eye(self.problem.count) + information[:UNEXPLAINED, :UNEXPLAINED]).logabsdet


def excitation(rig: Rig, duration: float = 10.0, *, intensity: float = 0.5, travel: float = 0.8) -> Trajectory:
    """Design a motion for identification, from rest to rest. The same arguments always give the same motion.

    It uses only the rig's limits and masses, and does not know about obstacles. Nothing is moved.

    Args:
        rig: The machine.
        duration: In s, from 2 to 120.
        intensity: The fraction of each drive's speed, acceleration, jerk and spare torque to use, from 0.01 to 0.95.
        travel: The fraction of each drive's range to use, from 0.01 to 0.95.

    Returns:
        A sum of sines for each drive, which `Controller.play` can play.

    Raises:
        InputError: An argument is invalid.
        LimitError: The drives have too little torque, or the middle of their range is too near a singularity.
    """
    if not isinstance(rig, Rig):
        raise InputError(f"the first argument must be a Rig, not {type(rig).__name__}; use Rig.load(path)")
    if not _DURATIONS[0] <= duration <= _DURATIONS[1]:
        raise InputError(f"the duration is {duration:g} s; it must be from {_DURATIONS[0]:g} to {_DURATIONS[1]:g} s")
    for name, share in (("intensity", intensity), ("travel", travel)):
        if not 0.01 <= share <= 0.95:
            raise InputError(f"{name} is {share:g}; it must be a fraction from 0.01 to 0.95")
    designer, random = _Designer(rig, duration, intensity, travel), np.random.default_rng(0)
    candidates = (
        designer.scaled_to_limits(designer.random_sines(random))
        for _ in range(round(_CANDIDATES * min(10 / duration, 1)))
    )
    best = max(filter(None, candidates), key=designer.log_determinant, default=None)
    if best is None:
        raise LimitError("no motion was found within the torque that this intensity allows; raise the intensity")
    trajectory = Trajectory.from_drives(rig, designer.times, best.position)
    trajectory.check(rig)
    return trajectory


def save_motion(rig: Rig, trajectory: Trajectory, path: PathLike, overwrite: bool) -> None:
    """Write the trajectory as a motion file of drive positions."""
    times = np.linspace(trajectory.start, trajectory.end, round(trajectory.duration / _STEP) + 1)
    headers = [f"{joint.name} [{joint.units.position.shown}]" for joint in rig.mechanism.inputs]
    factors = [joint.units.factor for joint in rig.mechanism.inputs]
    rows = np.column_stack([times - times[0], trajectory.sample(times).position * factors])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(["time [s]", *headers])
    np.savetxt(text, rows.round(7) + 0.0, "%.12g", ",")
    write_text(path, text.getvalue(), overwrite)
