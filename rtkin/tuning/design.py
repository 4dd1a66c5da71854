"""Finds the stiffest servo that keeps the margins on every measured plant, by differential evolution.

The constants are engineering choices that were checked on the simulated machines of benchmarks/tuning.py.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import differential_evolution

from .models import Plant, Servo, frequency_grid, loop_margins

_SPARE_DB, _SPARE_DEG = 1.0, 4.0
"""Added to the requested margins, to allow for measurement errors."""
_SHIFT = 1.08
"""The margins also hold if the modes move by this factor either way, as they do with load, heat and backlash."""
_EXTREME_SENSITIVITY = 6.0
"""The highest sensitivity peak for the extreme plants. It is loose, because they only have to stay stable."""
_SATURATED_GAIN = 0.2
"""The loop must stay stable at this fraction of its gain, because torque saturation lowers the effective gain."""
_UNMEASURED_GAIN = 0.25
"""The largest |L| at the top of the measured band. It leaves 12 dB for the peak of an unmeasured mode above it."""
_FILTER_BENEFIT = 1.2
"""A filter depends on the mode's frequency, so it is used only if it raises the stiffness by this factor."""
_COUNT_PEAK, _COUNT_STEP = 0.2, 0.08
"""The fractions of the torque limit that one encoder count may cause, as a peak and as a lasting step. They limit
noise and heating."""


@dataclass(frozen=True)
class Requirements:
    """The requirements for one drive's servo. Values are at the joint, in SI units and Hz."""

    plants: list[Plant]
    extremes: list[Plant]
    """Calculated plants: the model's least and greatest inertia, and the motor alone inside its backlash."""
    top: float
    """The highest frequency that was measured with good coherence."""
    gain_db: float
    phase_deg: float
    resolution: float
    effort_limit: float

    @property
    def sensitivity(self) -> float:
        """The highest sensitivity peak that either margin allows alone. It keeps L away from -1 between crossings."""
        return max(1 / (1 - 10 ** (-self.gain_db / 20)), 0.5 / math.sin(math.radians(self.phase_deg) / 2))


def _distinct(plants: list[Plant]) -> list[Plant]:
    """Drop each plant whose response is within 5% of an earlier one, to make the search faster."""
    kept: list[Plant] = []
    for plant in plants:
        hz = frequency_grid([plant], 300, 64)[8:]
        if all(np.abs(plant.response(hz) / other.response(hz) - 1).max() > 0.05 for other in kept):
            kept.append(plant)
    return kept


def _noise(task: Requirements, servo: Servo) -> np.ndarray:
    """The torque that one encoder count causes, as a fraction of the allowed torque."""
    speed = math.tau / (1 / servo.observer + (0 if servo.low_pass is None else 0.5 / servo.low_pass))
    peak = np.maximum((servo.kp + servo.kd * speed / math.e) / _COUNT_PEAK, servo.kp / _COUNT_STEP)
    return np.asarray(peak * task.resolution / task.effort_limit)


def _violation(task: Requirements, current: Servo) -> Callable[[Servo], np.ndarray]:
    """Return a function that gives, for a column of servos, how far each misses the requirements (0 if not)."""
    noisiest = float(np.clip(_noise(task, current), 1, 2))  # a coarse encoder must not force gains below the old ones
    nominal = _distinct(task.plants)
    varied = [plant.shifted(factor) for plant in nominal if plant.modes for factor in (1 / _SHIFT, _SHIFT)]
    full, extremes = nominal + varied, _distinct(task.extremes)
    hz = frequency_grid([], min(0.45 * current.rate, 8 * task.top), 160)
    cases = []
    for plant in full + extremes:
        grid = frequency_grid([plant], hz[-1], 160)
        cases.append((grid, plant.response(grid), np.interp(np.log(grid), np.log(hz), np.arange(len(hz)))))

    def violation(servo: Servo) -> np.ndarray:
        response = np.atleast_2d(servo.response(hz))
        worst = np.log(np.ravel(_noise(task, servo)) / noisiest)
        for k, (grid, plant, place) in enumerate(cases):
            below = np.minimum(place.astype(int), len(hz) - 2)
            loops = (response[:, below] * (1 + below - place) + response[:, below + 1] * (place - below)) * plant
            found = loop_margins(grid, loops)
            misses = [np.where(found.stable, -1, 5 + np.log1p(found.crossover_hz))]
            if k < len(nominal):
                misses.append(np.where(loop_margins(grid, _SATURATED_GAIN * loops).stable, -1, 0.3))
            if k < len(full):
                misses.append(1 - found.gain_db / (task.gain_db + _SPARE_DB))
                misses.append(1 - found.phase_deg / (task.phase_deg + _SPARE_DEG))
                misses.append(np.log(found.sensitivity / task.sensitivity))
                misses.append(np.log(np.abs(loops[:, np.searchsorted(grid, task.top)]) / _UNMEASURED_GAIN))
            else:
                misses.append(np.log(found.sensitivity / _EXTREME_SENSITIVITY))
            worst = np.maximum(worst, np.max(misses, axis=0))
        return np.maximum(worst, 0)

    return violation


def _stiffness(servo: Servo) -> np.ndarray:
    """The logarithm of the quantity to maximise: kp resists fast disturbances, and ki slow ones."""
    return np.ravel(np.log(servo.kp) + 0.3 * np.log(servo.ki / servo.kp))


def _search(
    task: Requirements, current: Servo, own_observer: bool, notches: list[float], low_pass: bool
) -> Servo | None:
    inertia, violation = min(plant.inertia for plant in task.plants), _violation(task, current)
    fastest = current.rate / (4 * math.pi)
    # The natural frequency in Hz, the damping ratio, the integral's corner over kp / kd, and the observer.
    bounds = [(0.3, task.top / 2), (0.2, 2.0), (0.05, 0.4), (min(40, fastest / 2), fastest)]
    for frequency in notches:
        bounds += [(0.7 * frequency, min(1.4 * frequency, current.rate / 5.01)), (0.3, 3.0), (0.02, 0.7)]
    bounds += [(min(10, current.rate / 10), current.rate / 5.01)] * low_pass

    def servo(x: np.ndarray) -> Servo:
        hz, damping, share, observer, *rest = np.exp(x)
        kp, kd = inertia * (math.tau * hz) ** 2, 2 * damping * inertia * math.tau * hz
        chosen = tuple((rest[3 * k], rest[3 * k + 1], rest[3 * k + 2]) for k in range(len(notches)))
        observer = observer if own_observer else current.observer
        return Servo(kp, share * kp * kp / kd, kd, observer, current.rate, chosen, rest[-1] if low_pass else None)

    def cost(x: np.ndarray) -> np.ndarray:
        candidates = servo(x[..., None])
        missed = violation(candidates)
        # Between equally stiff servos, prefer the slower observer, which has less noise.
        return np.where(missed > 0, 1.5 + 15 * missed, 0) - _stiffness(candidates) + 0.02 * x[3]

    limits = np.log(bounds)
    start = np.random.default_rng(0).uniform(limits[:, 0], limits[:, 1], (40, len(limits)))
    best = differential_evolution(
        cost, limits, init=start, maxiter=8 * len(limits), tol=0, atol=0.01, rng=0, polish=False,
        vectorized=True, updating="deferred", recombination=0.9, mutation=(0.4, 0.9),
    )  # fmt: skip
    found = servo(best.x)
    return None if violation(found)[0] else found


def design(task: Requirements, current: Servo, own_observer: bool, filters: bool) -> Servo | None:
    """Choose PID gains, and filters if they are allowed and useful. Return None if no servo keeps the margins."""
    modes = max((plant.modes for plant in task.plants), key=len)
    peaks = sorted(modes, key=lambda mode: mode.damping * mode.antiresonance / mode.frequency)
    highest = min(task.top, current.rate / 5)
    notches = [mode.frequency for mode in peaks if mode.damping < 0.35 and mode.frequency < highest][:2]
    structures: list[tuple[list[float], bool]] = [([], False)]
    if filters and notches:
        structures += [(notches, False), (notches, True)]
    best = None
    for structure in structures:
        found = _search(task, current, own_observer, *structure)
        if found and (not best or _stiffness(found) > _stiffness(best) + math.log(_FILTER_BENEFIT)):
            best = found
    return best


def design_proportional(task: Requirements, current: Servo) -> Servo | None:
    """Choose the gain of a servo that has only a P gain: at most four times the gain that was measured."""
    gains = current.kp * np.geomspace(0.1, 4, 120)
    usable = np.cumsum(_violation(task, current)(replace(current, kp=gains[:, None]))) == 0
    return replace(current, kp=float(gains[usable][-1])) if usable.any() else None
