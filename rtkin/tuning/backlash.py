"""Estimates a gear's backlash, and its first mode while the teeth are in contact.

Under a random twist of RMS size σ, a spring k with a backlash b acts like a spring of k erfc(b / (2 √2 σ)). So a weak
test signal finds the mode at too low a frequency. Two stronger ones, concentrated around the mode, give both k and b.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .fitting import fit
from .models import Plant, second_order
from .results import Measurement

_LINEAR_COHERENCE = 0.985
"""If the coherence around the mode is above this empirical value, the backlash is too small to matter."""
_LEVELS = (0.45, 1.0)
"""The two signal levels, as fractions of the allowed level. They must differ enough to separate k from b."""
_MAX_CORRECTION = 0.3
"""The largest b / (2 √2 σ) at the higher level. It raises the frequency by 22%; a larger correction is too
uncertain."""


def _twist(data: Measurement, plant: Plant) -> float:
    """The RMS deflection of the gear under the test signal."""
    mode = plant.modes[0]
    link = 1 / second_order(1j * data.hz / mode.antiresonance, mode.antiresonance_damping)
    return float(np.linalg.norm(data.amplitudes * data.closed * (1 - link)) / math.sqrt(2))


def correct_for_backlash(
    data: Measurement, plant: Plant, focus: Callable[[Measurement, float, float, float], Measurement]
) -> tuple[Measurement, Plant, float]:
    """Return the best measurement, the plant with its gear in contact, and the backlash at the joint.

    `focus(data, low, high, level)` measures again with the signal between two frequencies.
    """
    if not plant.modes:
        return data, plant, 0.0
    around = (data.hz > 0.7 * plant.modes[0].antiresonance) & (data.hz < 1.1 * plant.modes[0].frequency)
    if not around.any() or np.median(data.coherence[around]) > _LINEAR_COHERENCE:
        return data, plant, 0.0
    found = [(data, plant)]
    for level in _LEVELS:
        last = found[-1][1].modes[0]
        stronger = focus(found[-1][0], 0.8 * last.antiresonance, (2.0 - 0.7 * level) * last.frequency, level)
        better = fit(stronger)
        if not better.modes or better.modes[0].frequency < 1.01 * last.frequency:
            break  # it was noise, not backlash
        found.append((stronger, better))
    if len(found) == 1:
        return data, plant, 0.0
    (_, weak), (best, strong) = found[-2:]
    spread = _twist(*found[-1]) / _twist(*found[-2])
    softening = (weak.modes[0].frequency / strong.modes[0].frequency) ** 2

    def mismatch(x: float) -> float:
        return math.erfc(spread * x) / math.erfc(x) - softening

    if spread < 1.3:
        return best, strong, 0.0
    x = _MAX_CORRECTION if mismatch(_MAX_CORRECTION) > 0 else brentq(mismatch, 0, _MAX_CORRECTION)
    return best, strong.shifted(math.erfc(x) ** -0.5, 1), 2 * math.sqrt(2) * x * _twist(best, strong)
