"""Compares what a duty needs with the ratings of a motor, a gear and an amplifier."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rtkin.rig import Drive, Motor
from rtkin.rig.drive_train import supply_level, torque_curve
from rtkin.rig.drives import ScrewDrive
from rtkin.rig.thermal import COPPER, REFERENCE_TEMPERATURE

from .gearing import BACK_DRIVEN, Gears
from .heating import Heat, Heating
from .joint_duty import JointDuty
from .results import Check, Verdict

ASSUMED_MAX_TEMPERATURE = 155.0
"""In °C: insulation class F. It gives the hot winding's resistance if the motor has no `max_temperature`."""
_VOLTAGE_MISMATCH = 1.5
"""Torque constants in the usual conventions differ from the back EMF's by less than this factor."""
_MIN_CURVE_TORQUE = 1e-3
"""As a fraction of the curve's highest torque. It keeps the usage finite where a curve ends at zero torque."""


class Comparison(NamedTuple):
    """The required value and its limit, for each gear. The limit is NaN if it is unknown."""

    value: np.ndarray
    limit: np.ndarray | float
    unit: str

    @property
    def usage(self) -> np.ndarray:
        if isinstance(self.limit, float) and self.limit <= 0:
            return np.full(len(self.value), math.inf)
        return self.value / self.limit


class Peaks(NamedTuple):
    """The largest values at the shaft, for each gear."""

    torque: np.ndarray
    voltage_usage: Callable[[np.ndarray], np.ndarray]
    """Gives the fraction of the rated voltage that is needed, for a factor on the winding's resistance."""
    curve: Comparison | None
    """The torque that comes nearest to the torque-speed curve, and the curve's torque at that speed."""


def continuous_torque(motor: Motor) -> float:
    """The rated torque, or NaN. One that reaches the stall torque is not a continuous rating, so it gives NaN."""
    return (
        motor.rated_torque if motor.rated_torque and motor.rated_torque < (motor.stall_torque or math.inf) else math.nan
    )


def voltage_of_ratings(motor: Motor) -> float | None:
    """The voltage at which the ratings apply.

    This is the motor's `voltage`, unless the back EMF at the no-load speed is far higher. Then it is that back EMF.
    """
    back_emf = (motor.torque_constant or 0.0) * (motor.no_load_speed or 0.0)
    return back_emf if motor.voltage and back_emf > _VOLTAGE_MISMATCH * motor.voltage else motor.voltage


class RatingChecker:
    """Checks the ratings of one motor on one joint's duty, with any gears."""

    def __init__(self, duty: JointDuty, drive: Drive, motor: Motor, ambient: float) -> None:
        if motor.rated_torque and math.isnan(continuous_torque(motor)):
            motor = motor.model_copy(update={"rated_torque": None})
        self._duty, self._drive, self.motor, self._ambient = duty, drive, motor, ambient
        self.heating = Heating(duty, motor, ambient, needs_window=bool(drive.rated_current))
        self._volts = voltage_of_ratings(motor)
        self.supply_ratio = supply_level(drive, motor) * ((motor.voltage or 1.0) / (self._volts or 1.0))
        self._curve = torque_curve(motor, self.supply_ratio)
        self.max_resistance_factor = self.resistance_factor(np.array(math.inf)).item()

    @property
    def continuous_torque(self) -> float:
        """The rated torque, derated for the ambient temperature by the square root of the allowed rise."""
        model, motor = self.heating.model, self.motor
        allowed_rise = max(model.allowed_rise, 0.0)
        if motor.rated_torque and motor.max_temperature is not None:
            return motor.rated_torque * math.sqrt(allowed_rise / (motor.max_temperature - motor.rated_ambient))
        return math.sqrt(allowed_rise / (model.per_effort * (1 + model.growth * allowed_rise))) if allowed_rise else 0.0

    def resistance_factor(self, rise: np.ndarray) -> np.ndarray:
        """The factor on the winding's resistance at this rise. The temperature is capped at the motor's limit."""
        motor, model = self.motor, self.heating.model
        limit = ASSUMED_MAX_TEMPERATURE if motor.max_temperature is None else motor.max_temperature
        if motor.max_temperature is None:
            rise = rise * (limit - motor.rated_ambient) / model.allowed_rise
        temperature = np.minimum(self._ambient + np.where(np.isnan(rise), 0.0, rise), limit)
        return 1 + COPPER * np.maximum(temperature - REFERENCE_TEMPERATURE, 0.0)

    def peaks(self, torque: np.ndarray, speed: np.ndarray) -> Peaks:
        """The peaks of torques (positive along the motion) and absolute speeds. Both have a row for each gear."""
        motor, magnitude = self.motor, np.abs(torque)

        def voltage_usage(hot: np.ndarray) -> np.ndarray:
            if not (motor.stall_torque and motor.no_load_speed):
                return np.full(len(hot), math.nan)
            shares = torque * (hot[:, None] / motor.stall_torque)
            shares += speed * (1 / motor.no_load_speed)
            return np.maximum(shares.max(axis=1), -shares.min(axis=1))

        curve = None
        if motor.torque_speed:
            available = np.maximum(np.interp(speed, *self._curve), _MIN_CURVE_TORQUE * self._curve[1][0])
            worst = np.arange(len(magnitude)), (magnitude / available).argmax(axis=1)
            curve = Comparison(magnitude[worst], available[worst], "N*m")
        return Peaks(magnitude.max(axis=1), voltage_usage, curve)

    def peaks_and_heat(self, gears: Gears, exact: bool, peaks: Peaks | None = None) -> tuple[Peaks, Heat]:
        """The peaks and the heating for each gear. If `peaks` is not given, they come from the duty's summary."""
        coefficients = gears.coefficients(self.motor.rotor_inertia)
        if peaks is None:
            points = self._duty.corners if exact else self._duty.extreme_corners
            peaks = self.peaks(coefficients @ points[1:], gears.reduction[:, None] * points[0])
        return peaks, self.heating.heat(gears.reduction, coefficients, peaks.torque, exact)

    def _equivalent_torque(self, rise: np.ndarray) -> np.ndarray:
        """The constant torque for this rise: continuous torque × √(rise / allowed rise)."""
        model, continuous = self.heating.model, self.continuous_torque
        per_square = model.allowed_rise / continuous**2 if continuous > 0 else model.per_effort
        return np.sqrt(np.maximum(rise, 0.0) / per_square)

    def _at_speed(self, peaks: Peaks, rise: np.ndarray) -> Comparison:
        volts = self._volts or 1.0
        voltage_usage = Comparison(
            volts * peaks.voltage_usage(self.resistance_factor(rise)),
            volts * self.supply_ratio,
            "V" if self._volts else "",
        )
        return peaks.curve if peaks.curve and not voltage_usage.usage.max() > peaks.curve.usage.max() else voltage_usage

    def simple_comparisons(self, gears: Gears) -> dict[str, Comparison]:
        """The comparisons that do not need the shaft torque, and so are quick to calculate."""
        duty, motor = self._duty, self.motor
        speed, ends = gears.reduction * duty.peak_speed, self._curve[0][-1:].clip(1e-9).tolist()
        # A higher voltage does not raise a speed limit, unless the mechanical one is known.
        no_load = motor.no_load_speed and motor.no_load_speed * (
            self.supply_ratio if motor.max_speed else min(self.supply_ratio, 1.0)
        )
        found = {
            "speed": Comparison(speed, min(filter(None, (no_load, motor.max_speed, *ends)), default=math.nan), "rad/s"),
            "gear_peak_torque": Comparison(gears.output_per_load * duty.peak_load, gears.peak_torque, "N*m"),
            "gear_torque": Comparison(gears.output_per_load * duty.equivalent_load, gears.rated_torque, "N*m"),
            "gear_speed": Comparison(speed, np.where(gears.max_speed > 0, gears.max_speed, gears.rated_speed), "rad/s"),
            "gear_mean_speed": Comparison(gears.reduction * duty.mean_speed, gears.rated_speed, "rad/s"),
        }
        if motor.max_inertia_ratio and motor.rotor_inertia:
            found["inertia_ratio"] = Comparison(self.inertia_ratios(gears)[1], motor.max_inertia_ratio, "")
        if motor.rotor_inertia and duty.is_back_driven and (locking := gears.factors[:, BACK_DRIVEN] < 0).any():
            # While the load drives, the shaft has the inertia J + η′ M / n². If that is negative, the gear jams.
            ratio = duty.inertia[1] / gears.reduction**2 / (motor.rotor_inertia + gears.inertia)
            found["locking_inertia_ratio"] = Comparison(
                ratio, -1 / np.where(locking, gears.factors[:, BACK_DRIVEN], np.nan), ""
            )
        return found

    def inertia_ratios(self, gears: Gears) -> tuple[np.ndarray, np.ndarray]:
        """The minimum and maximum of the load-to-rotor inertia ratio. The load includes the gear."""
        rotor = self.motor.rotor_inertia or math.nan
        lower, upper = ((inertia / gears.reduction**2 + gears.inertia) / rotor for inertia in self._duty.inertia)
        return lower, upper

    def _comparisons(self, gears: Gears, peaks: Peaks, heat: Heat, rise: np.ndarray) -> dict[str, Comparison]:
        drive, motor, simple = self._drive, self.motor, self.simple_comparisons(gears)
        limits = (drive.max_torque, motor.peak_torque, motor.stall_torque, *self._curve[1][:1].tolist())
        equivalent = self._equivalent_torque(rise)
        found = {
            "peak_torque": Comparison(peaks.torque, min(filter(None, limits), default=math.nan), "N*m"),
            "speed": simple.pop("speed"),
            "torque_at_speed": self._at_speed(peaks, rise),
            "heating": Comparison(equivalent, self.continuous_torque, "N*m"),
        }
        if motor.continuous_torque_speed:
            speeds, torques = np.transpose(motor.continuous_torque_speed)
            speed = gears.reduction * self._duty.mean_speed / min(self.supply_ratio, 1.0)
            curve = np.interp(speed, speeds, np.minimum.accumulate(torques), right=0.0)
            derating = max(self.continuous_torque, 1e-12) / (motor.rated_torque or math.nan)
            limit = np.maximum(curve, _MIN_CURVE_TORQUE * torques[0]) * derating
            found["continuous_at_speed"] = Comparison(equivalent, limit, "N*m")
        amperes = 1 / (motor.torque_constant or math.nan)
        found["peak_current"] = Comparison(peaks.torque * amperes, drive.max_current or math.nan, "A")
        found["continuous_current"] = Comparison(heat.window_rms * amperes, drive.rated_current or math.nan, "A")
        return found | simple

    def highest_usage(self, gears: Gears) -> np.ndarray:
        """An estimate of the highest usage of any known rating, for each gear. It is used in searches."""
        peaks, heat = self.peaks_and_heat(gears, exact=False)
        usages = [each.usage for each in self._comparisons(gears, peaks, heat, heat.upper).values()]
        if peaks.curve:  # the comparisons hold only one of these two
            usages += [peaks.curve.usage, peaks.voltage_usage(self.resistance_factor(heat.upper)) / self.supply_ratio]
        return np.fmax.reduce(usages, initial=0.0)

    def _missing(self) -> dict[str, tuple[str, ...]]:
        """For each of a motor's four checks, the ratings without which it cannot pass."""
        motor, curve = self.motor, self.motor.torque_speed
        needed = {
            "peak_torque": ["rotor_inertia"] if motor.stall_torque or curve else ["peak_torque", "rotor_inertia"],
            "speed": [] if motor.max_speed or curve else ["no_load_speed"],
            "torque_at_speed": ["rotor_inertia"] if curve else ["stall_torque", "no_load_speed", "rotor_inertia"],
            "heating": ["rated_torque", "rotor_inertia"],
        }
        if self._drive.supply_voltage:
            needed["torque_at_speed"].append("voltage")
        if self._ambient > motor.rated_ambient:
            needed["heating"].append("max_temperature")
        return {name: tuple(key for key in keys if getattr(motor, key) is None) for name, keys in needed.items()}

    def checks(self, gear: Gears, peaks: Peaks, heat: Heat, margin: float) -> dict[str, Check]:
        """For one gear: the motor's four checks, and every other one whose rating is given."""
        allowed, missing, found = 1 - margin, self._missing(), {}
        expected = self._comparisons(gear, peaks, heat, heat.rise)
        lower, upper = (
            expected if rise is heat.rise else self._comparisons(gear, peaks, heat, rise)
            for rise in (heat.lower, heat.upper)
        )
        thermal = ("winding_time_constant", "winding_thermal_resistance", "housing_thermal_resistance")
        thermal_keys = ("max_temperature", *thermal) if self.heating.has_dynamics else ("thermal_time_constant",)
        for name, comparison in expected.items():
            value, limit = float(comparison.value[0]), float(np.ravel(comparison.limit)[0])
            if name not in missing and math.isnan(limit):
                continue
            absent = missing.get(name, ())
            if upper[name].usage[0] > allowed >= lower[name].usage[0]:
                absent = (
                    *absent,
                    *(key for key in thermal_keys if getattr(self.motor, key) is None and key not in absent),
                )
            verdict: Verdict = "fail" if lower[name].usage[0] > allowed else "unknown" if absent else "pass"
            found[name] = Check(float(comparison.usage[0]), verdict, absent, value, limit, comparison.unit)
        return found

    def unchecked(self, gear: Gears) -> tuple[str, ...]:
        """The items that could fail, but have no rating to check against."""
        drive, motor, geared = self._drive, self.motor, bool(gear.present[0])
        unrated = {
            "gear torque": geared and math.isnan(gear.peak_torque[0]),
            "gear continuous torque": math.isfinite(gear.peak_torque[0]) and math.isnan(gear.rated_torque[0]),
            "gear speed": geared and math.isnan(gear.max_speed[0]) and math.isnan(gear.rated_speed[0]),
            "screw": isinstance(drive, ScrewDrive),
            "supply voltage": not drive.supply_voltage,
            "amplifier current": not (drive.max_current or drive.rated_current),
            "amplifier peak current": drive.rated_current and not drive.max_current,
            "amplifier continuous current": drive.max_current and not drive.rated_current,
            "inertia ratio": not (motor.max_inertia_ratio and motor.rotor_inertia),
        }
        return tuple(name for name, is_unrated in unrated.items() if is_unrated)
