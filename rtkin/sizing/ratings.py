"""A motor's ratings against what is asked of it."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.rig import Motor

from .heating import Heat
from .results import Check, Verdict


class Extremes(NamedTuple):
    """The largest magnitudes at the shaft."""

    torque: float = 0.0
    speed: float = 0.0
    supply: float = 0.0
    """The share of the voltage that the torque and the speed take together."""


def extremes(motor: Motor, torque: np.ndarray, speed: np.ndarray) -> Extremes:
    supply = torque / (motor.stall_torque or math.nan) + speed / (motor.no_load_speed or math.nan)
    return Extremes(*(float(np.abs(values).max()) for values in (torque, speed, supply)))


def peak_limit(motor: Motor, max_torque: float | None) -> float:
    return min(filter(None, (max_torque, motor.peak_torque, motor.stall_torque)), default=math.nan)


def continuous_torque(motor: Motor) -> float:
    """A rated torque that is no less than the stall torque is that one under another name, and does not count."""
    return (
        motor.rated_torque if motor.rated_torque and motor.rated_torque < (motor.stall_torque or math.inf) else math.nan
    )


def checks(motor: Motor, max_torque: float | None, largest: Extremes, heat: Heat, margin: float) -> dict[str, Check]:
    allowed, rated = 1 - margin, continuous_torque(motor)
    absent = {name for name, value in motor if value is None} | ({"rated_torque"} if math.isnan(rated) else set())
    if motor.stall_torque:
        absent.discard("peak_torque")
    if not heat.equivalent / rated > allowed >= heat.least / rated:
        absent.discard("thermal_time_constant")

    def check(usage: float, certain: float, *needed: str) -> Check:
        missing = tuple(name for name in needed if name in absent)
        verdict: Verdict = "fail" if certain > allowed else "unknown" if missing else "pass"
        return Check(usage, verdict, missing)

    peak, speed = largest.torque / peak_limit(motor, max_torque), largest.speed / (motor.no_load_speed or math.nan)
    hottest, least = heat.equivalent / rated, heat.least / rated
    return {
        "peak_torque": check(peak, peak, "peak_torque", "rotor_inertia"),
        "speed": check(speed, speed, "no_load_speed"),
        "torque_at_speed": check(largest.supply, largest.supply, "stall_torque", "no_load_speed", "rotor_inertia"),
        "heating": check(hottest, least, "rated_torque", "thermal_time_constant", "rotor_inertia"),
    }
