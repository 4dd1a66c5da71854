"""The cost of a motion and the rig's limits on it, with their derivatives, in the form that the solver takes."""

import functools
from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import sparse

from rtkin.mechanisms.results import Motion
from rtkin.motion.torque_checks import torque_limits, torque_use
from rtkin.rig import Rig
from rtkin.rig.drive_train import envelope
from rtkin.rig.efforts import needed_efforts
from rtkin.rig.per_drive import effort_limits, margins, reductions

from .balancing import Balance
from .performance import copper_factors
from .profiles import Linear, Profiles, stacked
from .solver import Model

Objective = Literal["rms_torque", "peak_torque", "energy", "time"]
_TIE_BREAK = 0.02
"""Many motions have the same peak or the same duration. This small weight on the RMS torque selects a smooth one."""
_PART_STEP = 1e-5
"""The finite-difference step for a part's unknowns. It is far above the rounding of the values in the rig's text."""


class Problem:
    """The unknowns are those of the profiles, and then those of the balance."""

    def __init__(self, rig: Rig, profiles: Profiles, balance: Balance, objective: Objective) -> None:
        self.profiles, self.balance, self.objective, self.drives = profiles, balance, objective, len(rig.drives)
        self.reserve = 0.003
        """The fraction of each limit that is left unused, because the motion can exceed its samples."""
        self._rig = functools.lru_cache(maxsize=2)(lambda values: balance.rig(np.array(values)))
        self._regenerative, self._min_margin = rig.supply.regenerative, rig.control.min_margin
        rated = np.array([motor.rated_torque or np.inf for motor in rig.motors]) * reductions(rig)
        self.rms_limits = rated if objective == "time" else np.full(self.drives, np.inf)
        self._peak_ratings = effort_limits(rig)
        self._ratings = rated if np.isfinite(rated).all() else self._peak_ratings
        self._copper = copper_factors(rig) / reductions(rig) ** 2
        top_speeds = [0.98 * envelope(*pair).max_speed for pair in zip(rig.drives, rig.motors, strict=True)]
        self._bounds = np.array([(drive.max_speed, drive.max_acceleration, drive.jerk) for drive in rig.drives]).T
        self._bounds[0] = np.minimum(
            self._bounds[0], np.divide(top_speeds, torque_limits(rig, rig.control.torque_share).speed_factor)
        )
        self._corners = _corners(rig)

        self.start = np.append(profiles.start, balance.start)
        samples = profiles.samples(self.start)
        self._cost_scales = np.ones(2)
        first = self.model(self.start, False)
        smoothness = np.sum(first.squares.value**2) / (1 if objective == "rms_torque" else _TIE_BREAK)
        if objective == "time":  # the slow first guess needs little torque, so scale by the ratings instead
            smoothness = samples.weight.value.sum() * np.sum((self._peak_ratings / self._ratings) ** 2)
        own = np.abs(first.linear_cost.value).sum() + first.positive.value.clip(0).sum()
        self._cost_scales = np.array([smoothness, own + np.abs(first.peak.value).max(initial=0)]).clip(1e-30)
        self._choose_parts()

    def _choose_parts(self) -> None:
        for part_model, first in zip(
            self.balance.part_models, self.balance.spans + len(self.profiles.start), strict=False
        ):
            trials = np.tile(self.start, (len(part_model.starts), 1))
            trials[:, first : first + part_model.starts.shape[1]] = part_model.starts
            self.start = min(trials, key=lambda x: sum(self.model(x, False).cost_and_violation()))

    def parts_of(self, x: np.ndarray) -> np.ndarray:
        return x[len(self.profiles.start) :].clip(-1, 1)

    def _loads(self, rig: Rig, motion: Motion) -> np.ndarray:
        """The efforts, the signed fraction of the usable torque that they need, and the singularity margin."""
        efforts = np.nan_to_num(needed_efforts(rig, motion))
        uses = torque_use(rig, motion)
        # At the motor's top speed the usage is infinite. So above 1.05 it follows the excess torque, which is smooth.
        excess = np.abs(efforts) / self._peak_ratings * (1 - 1 / uses.clip(1))
        uses = np.sign(efforts) * np.minimum(uses, 1.05 + excess)
        margin = margins(rig, motion.position) if self.drives > 1 else np.ones(len(efforts))
        return np.array([efforts, uses, np.broadcast_to(margin[:, None], efforts.shape)]).reshape(3, -1)

    def _at_corners(self, states: list[Linear]) -> list[Linear]:
        """The states at each corner of a load's range. A peak there would otherwise fall between two samples."""
        q, parts = states[0].value.reshape(-1, self.drives), [[state.rows(np.empty(0, int))] for state in states]
        for drive, corner, period in self._corners:
            turns = np.floor((q[:, drive] - corner) / period) if period else 1.0 * (q[:, drive] >= corner)
            before = np.flatnonzero((np.diff(turns) != 0) & self.profiles.joined)
            first, last = q[before, drive], q[before + 1, drive]
            share = (corner + period * np.maximum(turns[before], turns[before + 1]) - first) / (last - first)
            share, rows = (
                np.repeat(share, self.drives),
                (before[:, None] * self.drives + np.arange(self.drives)).ravel(),
            )
            pairs = [(state.rows(rows), state.rows(rows + self.drives)) for state in states]
            jacobians = [one.times(1 - share).jacobian + two.times(share).jacobian for one, two in pairs]
            shift = jacobians[0][np.arange(len(rows)) // self.drives * self.drives + drive]
            for found, (one, two), jacobian in zip(parts, pairs, jacobians, strict=True):
                change = two.value - one.value
                along = sparse.diags(change / np.repeat(last - first, self.drives)) @ shift
                found.append(Linear(one.value + share * change, jacobian - along))
        return list(map(stacked, parts))

    def _linear_loads(self, x: np.ndarray, states: list[Linear], jacobians: bool) -> list[Linear]:
        parts, motion = self.parts_of(x), Motion(*(state.value.reshape(-1, self.drives) for state in states))
        rig = self._rig(tuple(parts))
        values = self._loads(rig, motion)
        totals = [sparse.csr_matrix((values.shape[1], len(x)))] * 3
        if not jacobians:
            return list(map(Linear, values, totals))
        # The finite-difference steps are large, so that a sample next to a step in load or friction detects it.
        widths = _scales(motion) * np.array([[1e-3], [1e-3], [1e-4]])
        for order, drive in np.ndindex(3, self.drives):
            change = np.zeros((3, 1, self.drives))
            change[order, 0, drive] = step = widths[order, drive]
            above, below = (self._loads(rig, Motion(*(np.array(motion) + sign * change))) for sign in (1, -1))
            source = states[order].jacobian[np.arange(values.shape[1]) // self.drives * self.drives + drive]
            for i, difference in enumerate(above - below):
                totals[i] = totals[i] + sparse.diags(difference / (2 * step)) @ source
        steps = np.where(parts > 0, -_PART_STEP, _PART_STEP)
        columns = [(self._loads(self.balance.rig(trial), motion) - values) for trial in parts + np.diag(steps)]
        if columns:
            placed = sparse.eye(len(parts), len(x), len(x) - len(parts))
            by_part = np.stack(columns, axis=-1) / steps
            totals = [total + sparse.csr_matrix(each) @ placed for total, each in zip(totals, by_part, strict=True)]
        return list(map(Linear, values, totals))

    def model(self, x: np.ndarray, jacobians: bool) -> Model:
        samples = self.profiles.samples(x)
        count, speed = len(samples.weight.value), samples.states[1]
        states = [stacked(list(pair)) for pair in zip(samples.states, self._at_corners(samples.states), strict=True)]
        all_efforts, use, margin = self._linear_loads(x, states, jacobians)
        effort = all_efforts.rows(np.arange(len(speed.value)))
        weight = samples.weight.rows(np.repeat(np.arange(count), self.drives))
        each: Callable[[np.ndarray], np.ndarray] = functools.partial(np.resize, new_shape=len(effort.value))
        root = np.sqrt(weight.value)
        heating = _product(effort, Linear(root, weight.times(0.5 / root).jacobian))

        empty = effort.rows(np.empty(0, int))
        linear_cost = positive = peak = curvature = empty
        share = 1.0 if self.objective == "rms_torque" else _TIE_BREAK
        squares = heating.times(np.sqrt(share / self._cost_scales[0]) / each(self._ratings))
        if self.objective == "peak_torque":
            peak = all_efforts.times(1 / np.resize(self._peak_ratings, len(use.value)) / self._cost_scales[1])
        elif self.objective == "time":
            linear_cost = samples.weight.times(1 / self._cost_scales[1])
            curvature = samples.weight.times(np.sqrt(0.5 / self._cost_scales[1] / samples.weight.value))
        elif self.objective == "energy":
            copper = effort.times(each(self._copper))
            power = _product(effort, Linear(speed.value + copper.value, speed.jacobian + copper.jacobian))
            together = sparse.kron(sparse.eye(count), np.ones((1, self.drives)), "csr")
            energy = Linear(together @ power.value, together @ power.jacobian).times(
                samples.weight.value / self._cost_scales[1]
            )
            linear_cost, positive = (energy, empty) if self._regenerative else (empty, energy)
            curvature = heating.times(np.sqrt(each(self._copper) / self._cost_scales[1]))

        limits = [use.times(sign).plus(self.reserve - 1) for sign in (1, -1)]
        for (rate, scaling), bound in zip(samples.rates, self._bounds, strict=False):
            for sign in (1, -1):
                limit = rate.times(sign / np.resize(bound, len(rate.value))).plus(self.reserve - 1)
                # Multiplied by duration ** order, the limit is linear in the coefficients, even over long steps.
                limits.append(Linear(limit.value, limit.jacobian + sparse.diags(limit.value.clip(max=0)) @ scaling))
        limits.append(samples.outside.times(10))
        if self.drives > 1 and self._min_margin:
            limits.append(margin.rows(np.arange(count) * self.drives).times(-1).plus(self._min_margin + self.reserve))

        unknowns, parts = sparse.eye(len(x), format="csr"), self.parts_of(x)
        distance = [
            sparse.diags(root / np.sqrt(samples.weight.value.sum()) / each(scale)) @ state.jacobian
            for state, scale in zip(samples.states, _scales(self.profiles.motion(samples)), strict=True)
        ]
        distance += [unknowns[self.profiles.logs], 0.3 * unknowns[len(x) - len(parts) :]]
        rms_limits = self._rms_limits(heating, samples.weight)
        step_bounds = (parts + 1, 1 - parts)
        return Model(
            squares,
            linear_cost,
            positive,
            peak,
            stacked(limits),
            rms_limits,
            curvature.jacobian,
            sparse.vstack(distance),
            step_bounds,
        )

    def _rms_limits(self, heating: Linear, weight: Linear) -> list[Linear]:
        duration, limits = weight.value.sum(), []
        by_duration = sparse.csr_matrix(weight.jacobian.sum(axis=0)) / (-2 * duration)
        for drive in np.flatnonzero(np.isfinite(self.rms_limits)):
            own = heating.rows(np.arange(drive, len(heating.value), self.drives))
            own = own.times(1 / np.sqrt(duration) / self.rms_limits[drive] / (1 - self.reserve))
            limits.append(Linear(own.value, own.jacobian + sparse.csr_matrix(own.value[:, None]) @ by_duration))
        return limits


def _scales(motion: Motion) -> np.ndarray:
    """Each drive's travel, RMS speed and RMS acceleration, with a lower bound so that none is zero."""
    scales = np.array([np.ptp(motion[0], axis=0), *(np.sqrt(np.mean(each**2, axis=0)) for each in motion[1:])])
    return np.maximum(scales, 1e-3 * scales.max(axis=1, keepdims=True) + 1e-9)


def _corners(rig: Rig) -> list[tuple[int, float, float]]:
    """The drive, position and period of each place where a load reaches or leaves its full value, or ends."""
    corners = set()
    for load in rig.loads:
        if load.between:
            window, (first, last) = load.compiled(rig.mechanism).window, load.between
            places = (first - 1e-9, first + load.ramp + 1e-9, last - load.ramp - 1e-9, last + 1e-9)
            corners |= {(window.drive, place, window.period) for place in places}
    return sorted(corners)


def _product(first: Linear, second: Linear) -> Linear:
    return Linear(first.value * second.value, first.times(second.value).jacobian + second.times(first.value).jacobian)
