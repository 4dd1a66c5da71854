"""Fits a plant to a measured response, by weighted least squares on the closed loop.

Modes are added one at a time, as long as each one clearly reduces the remaining error.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from .models import Plant, Resonance, second_order
from .results import Measurement

_MAX_MODES = 3
"""The design uses at most two notches. One more mode keeps a third peak from distorting the fit."""
_IMPROVEMENT, _SIGNIFICANCE = 0.7, 30.0
"""A new mode must reduce the cost to this fraction, and by this amount. Four parameters gain far less by chance."""
_OUTLIER = 2.0
"""A frequency gets less weight beyond this many standard errors. Cogging and encoder errors disturb single ones."""
_CLOCK_ERROR = 0.2
"""The negative delay that the fit may use, in ms. Without it, a timing error would be fitted as a false mode."""
_DRIFT = 0.05
"""The expected change of a parameter between two measurements at one pose: about 5%, an empirical value."""


def _plant(x: np.ndarray) -> Plant:
    inertia = math.exp(x[0])
    modes = sorted(Resonance(*np.exp(x[k : k + 4]).tolist()) for k in range(4, len(x), 4))
    return Plant(inertia, inertia * 10 * float(x[1]), 1e-3 * float(x[2]), 1e-3 * float(x[3]), tuple(modes))


def _parameters(plant: Plant) -> np.ndarray:
    rigid = [math.log(plant.inertia), plant.damping / plant.inertia / 10, 1e3 * plant.dead_time, 1e3 * plant.lag]
    return np.concatenate([rigid, np.log(np.ravel(plant.modes))])


def _refine(data: Measurement, start: Plant, pull: float = 0.0) -> tuple[Plant, float]:
    servo, first = data.servo.response(data.hz), _parameters(start)
    low, high = np.log([data.hz[0], 0.002] * 2), np.log([2 * data.hz[-1], 0.7] * 2)
    lowest = np.concatenate([[first[0] - 8, 1e-3, -_CLOCK_ERROR, 0], *[low] * len(start.modes)])
    highest = np.concatenate([[first[0] + 8, 300, 50, 5], *[high] * len(start.modes)])

    def residuals(x: np.ndarray) -> np.ndarray:
        error = (1 / (1 / _plant(x).response(data.hz) + servo) - data.closed) / data.sigma
        error /= (1 + np.abs(error / _OUTLIER) ** 2) ** 0.25
        return np.concatenate([error.real, error.imag, pull * (x - first)])

    inside = np.clip(first, lowest + 1e-4, highest - 1e-4)
    found = least_squares(residuals, inside, bounds=(lowest, highest), max_nfev=40, ftol=1e-4)
    return _plant(found.x), 2 * found.cost


def _candidates(data: Measurement, known: Plant) -> list[Plant]:
    """The best starting values for one more mode, from a grid. Only magnitudes are compared, so delay has no effect."""
    hz, measured = data.hz, data.plant
    uncertainty = data.sigma * np.abs(measured / data.closed**2)
    weights = 1 / (uncertainty**2 + 0.1**2)
    left = np.log(np.abs(measured / known.response(hz)))
    places = np.geomspace(1.5 * hz[0], 1.3 * hz[-1], 110)
    shapes = np.log(np.abs(second_order(1j * hz / places[:, None], 0.04)))
    zeros, poles = np.nonzero(np.triu(np.tril(np.ones((len(places),) * 2), 45), 1))
    errors = left - shapes[zeros] + shapes[poles]
    gains = errors @ weights / weights.sum()
    costs = np.abs(errors - gains[:, None]) @ weights
    chosen: list[int] = []
    for k in np.argsort(costs)[:200]:
        if len(chosen) < 2 and all(abs(poles[k] - poles[other]) > 4 for other in chosen):
            chosen.append(k)
    return [
        Plant(
            known.inertia * math.exp(-gains[k]),
            known.damping,
            known.dead_time,
            known.lag,
            (*known.modes, Resonance(places[poles[k]], 0.05, places[zeros[k]], 0.04)),
        )
        for k in chosen
    ]


def _causal(plant: Plant) -> Plant:
    return plant if plant.dead_time >= 0 else replace(plant, dead_time=0.0, lag=max(plant.delay, 0.0))


def fit(data: Measurement) -> Plant:
    """The plant with the fewest modes that explains a measurement."""
    inertia = float(np.median(1 / np.abs(data.plant * data.omega**2)[data.clear]))
    neutral = Plant(inertia, inertia, 1e-4, 1e-4)
    best, cost = _refine(data, neutral)
    for count in range(_MAX_MODES):
        starts = _candidates(data, best) if count else [*_candidates(data, neutral), _candidates(data, best)[0]]
        richer, lower = min((_refine(data, start) for start in starts), key=lambda found: found[1])
        if lower > min(_IMPROVEMENT * cost, cost - _SIGNIFICANCE):
            break
        best, cost = richer, lower
    return _causal(best)


def refit(data: Measurement, earlier: Plant) -> Plant:
    """Fit a second measurement at the same pose. Parameters that high gains hide, such as inertia, keep their
    values."""
    return _causal(_refine(data, earlier, 1 / _DRIFT)[0])


def fit_error(data: Measurement, plant: Plant) -> float:
    """The median of the model's relative error, over the frequencies with good coherence."""
    model = 1 / (1 / plant.response(data.hz) + data.servo.response(data.hz))
    return float(np.median(np.abs(data.closed / model - 1)[data.clear]))
