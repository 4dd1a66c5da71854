"""The winding temperature of any motor with any gear, calculated from the integrals of a joint's duty."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rtkin.compiling import compiled, routine
from rtkin.rig import Motor
from rtkin.rig.thermal import Rise, ThermalModel, thermal_model, thermal_step

from .gearing import AT_REST
from .joint_duty import JointDuty
from .summaries import highest_mean

WINDOW = 5.0
"""Seconds over which an amplifier, or a winding without a time constant, is assumed to average its loss.

It is short, so that an overload is not averaged away over a long cycle.
"""
ASSUMED_WINDING_SHARE = 0.5
ASSUMED_WINDING_SPEEDUP = 50.0
"""A motor with only one time constant must also pass with an assumed winding.

That winding has `ASSUMED_WINDING_SHARE` of the thermal resistance, and warms this many times faster than the housing.
Both values are conservative: a maxon RE 40 has 0.29 and 19.
"""
_STEPS_PER_TIME_CONSTANT = 20
"""The model with two bodies needs steps that are short compared with the winding's time constant."""
_MAX_STEPS = 2000
"""For one bin. It limits the calculation time for a bin of over 100 time constants."""
_RUNAWAY_RISE = 1e5
"""In kelvin. No motor survives a higher rise, so it is reported as infinite (thermal runaway)."""
_SEARCH_BINS = (32, 1024)
"""The minimum and maximum number of bins in a search. Few bins make it fast; its result is checked with all bins."""


class Heat(NamedTuple):
    """Each field has a value for each gear. A rise is the winding's highest temperature above ambient, in kelvin."""

    rms: np.ndarray
    window_rms: np.ndarray
    """The highest RMS torque over any `WINDOW`, if that was asked for."""
    rise: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    """`lower` and `upper` are bounds on the rise. They differ from it if thermal ratings are missing."""


@routine
def _warm_up(model: ThermalModel, bins: np.ndarray, rise: Rise, out: np.ndarray) -> Rise:
    """The rows of `bins` are integrals of time, speed and torque squared. `out` gets the winding's rise after each."""
    for i in range(len(out)):
        dt, steps = bins[0, i], 1
        if model.housing_share > 0.0:
            steps = int(min(dt * _STEPS_PER_TIME_CONSTANT / model.winding_time, _MAX_STEPS)) + 1
        for _ in range(steps):
            rise = thermal_step(model, rise, bins[2, i] / dt, bins[1, i] / dt, dt / steps)
        out[i] = rise.winding
    return rise


@compiled
def cycle_heating(model: ThermalModel, bins: np.ndarray, cycles: float, out: np.ndarray) -> None:
    """Fill `out` with the winding's rise during one cycle, after `cycles` full cycles from a cold start.

    `cycles` may be infinite. The model is linear in its state, so three runs give the map x → M x + e from the start of
    a cycle to its end.
    """
    e = _warm_up(model, bins, Rise(0.0, 0.0), out)
    if cycles == 0.0:
        return
    first = _warm_up(model, bins, Rise(1.0, 0.0), out)
    second = _warm_up(model, bins, Rise(0.0, 1.0), out) if model.housing_share > 0.0 else e
    a, c, b, d = (
        first.winding - e.winding,
        first.housing - e.housing,
        second.winding - e.winding,
        second.housing - e.housing,
    )
    if cycles == math.inf:
        determinant = (1.0 - a) * (1.0 - d) - b * c
        scale = 1.0 / determinant if a < 1.0 and d < 1.0 and determinant > 0.0 else math.nan  # NaN in a runaway
        start = Rise(scale * ((1.0 - d) * e.winding + b * e.housing), scale * (c * e.winding + (1.0 - a) * e.housing))
    else:
        start, left = Rise(0.0, 0.0), int(cycles)
        while left:  # by repeated squaring of the map
            if left % 2:
                start = Rise(a * start[0] + b * start[1] + e[0], c * start[0] + d * start[1] + e[1])
            e = Rise(a * e[0] + b * e[1] + e[0], c * e[0] + d * e[1] + e[1])
            a, b, c, d, left = a * a + b * c, (a + d) * b, (a + d) * c, d * d + b * c, left // 2
    _warm_up(model, bins, start, out)


def _rises(model: ThermalModel, bins: np.ndarray, cycles: float) -> np.ndarray:
    out = np.empty(bins.shape[1])
    cycle_heating(model, bins, float(cycles), out)
    return out


def _runaway_to_infinity(rise: np.ndarray) -> np.ndarray:
    return np.where(rise < _RUNAWAY_RISE, rise, math.inf)


def _products(coefficients: np.ndarray) -> np.ndarray:
    """The factors by which a duty's integrals are multiplied to give the integral of the torque squared."""
    a, b = coefficients[:, :1], coefficients[:, 1:]
    return np.hstack([a * a, 2 * a * b, b * b])


class Heating:
    """The heating of one motor on one joint. Gears are given by their reductions and their `coefficients`."""

    def __init__(self, duty: JointDuty, motor: Motor, ambient: float, needs_window: bool) -> None:
        self._duty, self._motor, self._needs_window = duty, motor, needs_window
        self.model = thermal_model(motor, ambient)
        self.has_dynamics = duty.duty_factor is None and math.isfinite(self.model.winding_time + self.model.per_effort)
        self._cycles = 0 if duty.once else math.inf
        self._responses: dict[ThermalModel, np.ndarray] = {}

    @functools.cached_property
    def _fast_winding_model(self) -> ThermalModel | None:
        """A model with an assumed fast winding, if the motor's only time constant may be that of its housing."""
        motor, model, duty = self._motor, self.model, self._duty
        if model.housing_share or not motor.thermal_time_constant:
            return None
        fast = motor.winding_time_constant or max(model.housing_time / ASSUMED_WINDING_SPEEDUP, WINDOW)
        short = not duty.once and duty.integrals.totals[0] <= 1.001 * min(fast, WINDOW)
        if short or 2 * fast > model.housing_time:
            return None
        return model._replace(housing_share=ASSUMED_WINDING_SHARE, winding_time=float(fast))

    def _bins(self, reduction: float, products: np.ndarray) -> np.ndarray:
        rows = self._duty.integrals.rows
        return np.stack([rows[0], reduction * rows[1], np.maximum(products @ rows[2:], 0.0)])

    def _estimated_rise(self, model: ThermalModel, reduction: np.ndarray, products: np.ndarray) -> np.ndarray:
        """With the resistance held at the temperature limit the model is linear, so each integral is filtered once."""
        if model not in self._responses:
            rows = self._coarse(model.winding_time)
            hot = model.per_effort * (1 + model.growth * max(model.allowed_rise, 0.0))
            unit = model._replace(per_effort=1.0, growth=0.0, per_speed=0.0)
            filtered = np.array([_rises(unit, np.array([rows[0], rows[0], row]), self._cycles) for row in rows[1:]])
            self._responses[model] = filtered * np.append(model.per_speed, np.full(len(rows) - 2, hot))[:, None]
        return (np.column_stack([reduction, products]) @ self._responses[model]).max(axis=1)

    def _coarse(self, time_constant: float) -> np.ndarray:
        """Bins of 1/50 of the time constant, within the limits of `_SEARCH_BINS`."""
        wanted = max(self._duty.integrals.totals[0] * 50 / time_constant, _SEARCH_BINS[0])
        return self._duty.integrals.merged(min(2 ** math.ceil(math.log2(wanted)), _SEARCH_BINS[1]))

    def heat(self, reduction: np.ndarray, coefficients: np.ndarray, peak: np.ndarray, exact: bool) -> Heat:
        """Unless `exact`, this is a quick estimate for a search over many gears."""
        duty, model, products = self._duty, self.model, _products(coefficients)
        if duty.duty_factor is not None:
            squares = (
                duty.duty_factor * peak**2 + (1 - duty.duty_factor) * (coefficients[:, 1 + AT_REST] * duty.holding) ** 2
            )
            copper, speed_loss = (
                model.per_effort * squares,
                model.per_speed * duty.duty_factor * duty.peak_speed * reduction,
            )
            rise = (copper + speed_loss) / np.maximum(1 - copper * model.growth, 1e-12)
            rise = np.where(rise > _RUNAWAY_RISE, math.inf, rise)
            return Heat(np.sqrt(squares), peak, rise, rise, rise)
        rows, totals = duty.integrals.rows, duty.integrals.totals
        squares = np.maximum(products @ totals[2:] / totals[0], 0.0)
        windowed = squares
        if totals[0] > WINDOW and (self._needs_window or not self.has_dynamics):
            rows = rows if exact else self._coarse(2 * WINDOW)
            windowed = np.maximum(highest_mean(rows[0], products @ rows[2:], WINDOW), 0.0)
        if not self.has_dynamics:
            rise, lower = model.per_effort * windowed, model.per_effort * squares * (not duty.once)
            return Heat(np.sqrt(squares), np.sqrt(windowed), rise, lower, rise)

        def peak_rise(each: ThermalModel) -> np.ndarray:
            if not exact:
                return self._estimated_rise(each, reduction, products)
            gears = zip(reduction, products, strict=True)
            return _runaway_to_infinity(
                np.array([_rises(each, self._bins(*gear), self._cycles).max() for gear in gears])
            )

        rise = peak_rise(model)
        upper = np.maximum(rise, peak_rise(self._fast_winding_model)) if self._fast_winding_model else rise
        return Heat(np.sqrt(squares), np.sqrt(windowed), rise, rise, upper)

    def time_to_overheat(self, reduction: float, coefficients: np.ndarray) -> float:
        """Seconds from a cold start. Infinite if the motor never overheats, and NaN if ratings are missing."""
        if not self.has_dynamics or self.model.allowed_rise <= 0:
            return 0.0 if self.model.allowed_rise <= 0 else math.nan
        bins = self._bins(reduction, _products(coefficients)[0])
        time = np.cumsum(bins[0])

        def over(cycles: int) -> np.ndarray:
            return ~(_rises(self.model, bins, cycles) <= self.model.allowed_rise)

        low, high = -1, 0
        while not over(high).any():
            if self._duty.once or high * time[-1] > 100 * self.model.housing_time:
                return math.inf
            low, high = high, 2 * high + 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if over(middle).any() else (middle, high)
        return float(high * time[-1] + time[over(high).argmax()])
