"""The best gear ratio for a motor, and the ranking of a catalogue."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtkin.rig import Drive, Motor

from .heating import CycleHeating, WorstCaseHeating
from .ratings import checks, extremes
from .results import VERDICTS, Assessment, Choice

MAX_RATIO = 10_000.0
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Selector:
    """Tries motors and ratios on one joint, with the efficiency that its drive has now."""

    drive: Drive
    front: np.ndarray
    """Speeds, accelerations and loads at the joint, which bound those of the duty."""
    heating: CycleHeating | WorstCaseHeating
    margin: float
    ratios: Sequence[float] | None
    """Those that can be had, or None for any from 1, or from the present one if that is less."""

    def _assess(self, name: str, motor: Motor, max_torque: float | None, ratio: float) -> Assessment:
        reduction = self.drive.reduction * ratio / self.drive.ratio
        a, b = (motor.rotor_inertia or 0.0) * reduction, 1 / reduction
        qd, qdd, load = self.front
        largest = extremes(motor, a * qdd + b * load, reduction * qd)
        heat = self.heating.heat(a, b, largest.torque, motor.thermal_time_constant)
        return Assessment(motor=name, ratio=ratio, checks=checks(motor, max_torque, largest, heat, self.margin))

    def choose(self, name: str, motor: Motor, max_torque: float | None = None) -> Choice:
        def assess(ratio: float) -> Assessment:
            return self._assess(name, motor, max_torque, ratio)

        def excess(log_ratio: float) -> float:
            return _highest_usage(assess(math.exp(log_ratio))) - (1 - self.margin)

        if self.ratios:
            tried = [assess(ratio) for ratio in self.ratios]
            best = min(tried, key=lambda each: (VERDICTS.index(each.verdict), _highest_usage(each)))
            passing = [each.ratio for each in tried if each.verdict == "pass"]
        else:
            bounds = (math.log(min(self.drive.ratio, 1.0)), math.log(MAX_RATIO))
            best = assess(math.exp(lowest := _minimum(excess, bounds)))
            passing = [math.exp(_edge(excess, lowest, end)) for end in bounds if best.verdict == "pass"]
        span = (min(passing), max(passing)) if passing else None
        return Choice(motor=name, ratio=best.ratio, checks=best.checks, ratio_range=span)

    def rank(self, catalogue: Mapping[str, Motor]) -> tuple[Choice, ...]:
        def order(choice: Choice) -> tuple[int, int, float, float]:
            size = catalogue[choice.motor].rated_torque if choice.verdict == "pass" else None
            return VERDICTS.index(choice.verdict), not choice.limited_by, size or 0.0, _highest_usage(choice)

        return tuple(sorted((self.choose(name, motor) for name, motor in catalogue.items()), key=order))


def _highest_usage(assessment: Assessment) -> float:
    return max((check.usage for check in assessment.checks.values() if check.usage >= 0), default=0.0)


def _minimum(excess: Callable[[float], float], bounds: tuple[float, float]) -> float:
    """Every usage is the largest of some |α n + β / n|, or a norm of them, so the highest has a single valley."""
    from scipy.optimize import minimize_scalar

    return min(bounds[0], float(minimize_scalar(excess, bounds=bounds, options={"xatol": _TOLERANCE}).x), key=excess)


def _edge(excess: Callable[[float], float], inside: float, end: float) -> float:
    from scipy.optimize import brentq

    return end if excess(end) <= 0 else float(brentq(excess, inside, end, xtol=_TOLERANCE))
