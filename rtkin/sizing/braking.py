"""Checks the energy that the drives return to their DC bus against its capacitor and its brake resistor."""

import math

import numpy as np

from rtkin.rig import Supply

from .results import Check, Verdict
from .summaries import BinnedIntegrals, highest_mean

RESISTOR_WINDOW = 30.0
"""Seconds over which a brake resistor averages its power.

The rig gives no time constant for it, so this is an assumption, and the calculation record lists it.
"""


class BusAccumulator:
    """Accumulates the net power that the drives return. One drive can use the power that another regenerates."""

    def __init__(self, supply: Supply, count: int, duration: float, once: bool) -> None:
        self._supply, self._once = supply, once
        self._integrals = BinnedIntegrals(count, duration)
        self._total, self._lowest, self._highest = 0.0, 0.0, 0.0
        self._stored, self.peak_power = 0.0, 0.0

    def add(self, weight: np.ndarray, returned: np.ndarray) -> None:
        running = self._total + np.cumsum(weight * returned)
        lowest = np.minimum(np.minimum.accumulate(running), self._lowest)
        self._stored = max(self._stored, float((running - lowest).max()))
        self._total, self._lowest, self._highest = running[-1], lowest[-1], max(self._highest, running.max())
        self.peak_power = max(self.peak_power, float(returned.max()))
        self._integrals.add(weight, np.maximum(returned, 0.0)[None])

    @property
    def stored_energy(self) -> float:
        """The most energy that the capacitor must hold, in J. Infinite if every cycle returns net energy."""
        if self._once:
            return self._stored
        return math.inf if self._total > 1e-9 else float(max(self._stored, self._total - self._lowest + self._highest))

    def checks(self, margin: float) -> dict[str, Check]:
        """The capacitor's check, or the resistor's if the capacitor is not enough. Empty if neither applies."""

        def check(value: float, limit: float, unit: str) -> Check:
            verdict: Verdict = "fail" if value > (1 - margin) * limit else "pass"
            return Check(value / limit, verdict, (), value, limit, unit)

        supply, found = self._supply, {}
        if supply.regenerative or not (supply.voltage and supply.max_voltage):
            return {}
        if supply.capacitance:
            capacity = supply.capacitance * (supply.max_voltage**2 - supply.voltage**2) / 2
            found = {"braking_energy": check(self.stored_energy, capacity, "J")}
        if supply.brake_resistance and supply.brake_power and not (found and found["braking_energy"].verdict == "pass"):
            lengths, energies = self._integrals.rows
            mean = float(highest_mean(lengths, energies[None], RESISTOR_WINDOW)[0])
            found = {
                "brake_peak_power": check(self.peak_power, supply.max_voltage**2 / supply.brake_resistance, "W"),
                "brake_mean_power": check(mean, supply.brake_power, "W"),
            }
        return found
