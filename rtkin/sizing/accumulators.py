"""Accumulates the figures of each drive and of the bearings, block by block."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtkin.rig import Gear, Motor, Rig

from .duties import Duty, States
from .gearing import DRIVING, installed_gear, modes_of
from .joint_duty import JointDuty
from .joint_loads import EFFORTS
from .ratings import Peaks, RatingChecker
from .results import Bearing, DriveSizing
from .sampling import REST_SPEED
from .selection import MAX_RATIO, Selector
from .summaries import MinMaxDecimator, PointCloud

_TRACES = ("total", *EFFORTS, "friction", "model")
_ENERGIES = ("work", "braking_energy", "regenerated_energy", "gear_loss_driving", "gear_loss_braking")
_RESISTANCES = 17
"""The winding's temperature is known only at the end, so the voltage is tracked for this many resistances.

The voltage is convex in the resistance, so interpolation never underestimates it.
"""


class Candidates(NamedTuple):
    """The motors, gears and ratios to choose from."""

    motors: Mapping[str, Motor]
    gears: Mapping[str, Gear]
    ratios: Sequence[float] | None


class DriveTorques(NamedTuple):
    """One drive's torque at each stage from the joint to the motor's shaft."""

    mode: np.ndarray
    load: np.ndarray
    """At the gear's output."""
    effort: np.ndarray
    """At the joint, with the gear's losses but without the rotor's inertia."""
    torque: np.ndarray


class DriveAccumulator:
    def __init__(self, rig: Rig, index: int, duty: Duty, once: bool) -> None:
        self._rig, self._index, self._drive, self._motor = rig, index, rig.drives[index], rig.motors[index]
        self._gear = installed_gear(self._drive, duty.measured)
        self._coefficients = self._gear.coefficients(self._motor.rotor_inertia)
        self._copper = (self._motor.resistance or math.nan) / (self._motor.torque_constant or math.nan) ** 2
        self._duty = JointDuty(duty.count, duty.duration, once, duty.duty_factor)
        self._checker = RatingChecker(self._duty, self._drive, self._motor, rig.estimation.ambient)
        self._resistances, self._voltage_usages = (
            np.linspace(1, self._checker.max_resistance_factor, _RESISTANCES),
            np.zeros(_RESISTANCES),
        )
        self._peaks = self._checker.peaks(np.zeros((1, 1)), np.zeros((1, 1)))
        self._cloud, self._traces, self._energies = PointCloud(), MinMaxDecimator(duty.count), np.zeros(len(_ENERGIES))
        self._peak_time, self._peak_position, self._power = math.nan, (), (0.0, 0.0)

    def torques(self, states: States, parts: np.ndarray, measured: bool = False) -> DriveTorques:
        i, drive, factors = self._index, self._drive, self._gear.factors[0]
        qd = states.qd[:, i]
        direction = np.sign(qd) * (np.abs(qd) * drive.reduction > REST_SPEED)
        if measured and states.measured is not None:
            effort, mode = states.measured[:, i], modes_of(direction, states.measured[:, i])
            load = effort / factors[mode]
        else:
            load = sum(parts[name][:, i] for name in EFFORTS) + drive.friction * direction + drive.viscous_friction * qd
            mode = modes_of(direction, load)
            effort = load * factors[mode]
        return DriveTorques(mode, load, effort, self._coefficients[0, 0] * states.qdd[:, i] + effort / drive.reduction)

    def add(self, states: States, parts: np.ndarray) -> np.ndarray:
        """Add one block. Returns the electrical power that goes back to the bus, for a cold winding."""
        i, duty, model = self._index, self._duty, self.torques(states, parts)
        mode, load, effort, torque = model if states.measured is None else self.torques(states, parts, measured=True)
        qd, speed = states.qd[:, i], states.qd[:, i] * self._drive.reduction
        along, power = np.where(speed == 0, np.abs(torque), np.sign(speed) * torque), torque * speed
        duty.add(states.weight, qd, states.qdd[:, i], load, mode)
        # A self-locking gear holds its load without the motor, so the measured torque may not show that load.
        gear_load = model.load if self._drive.gear and self._drive.gear.self_locking else load
        duty.peak_load = max(duty.peak_load, float(np.abs(load).max()), float(np.abs(gear_load).max()))
        duty.inertia, self._power = _widened(duty.inertia, parts["link_inertia"][:, i]), _widened(self._power, power)
        self._update_peaks(states, along, np.abs(speed))
        self._cloud.add(np.abs(speed), along)
        returned = -power - self._copper * torque**2
        if duty.duty_factor is not None:
            duty.holding = max(duty.holding, float(np.abs(parts["gravity"][:, i] + parts["external"][:, i]).max()))
            return returned
        in_gear, driving = (effort - load) * qd, mode == DRIVING
        energies = [power, np.maximum(-power, 0), np.maximum(returned, 0), in_gear * driving, in_gear * ~driving]
        self._energies += np.stack(energies) @ states.weight
        components = {name: parts[name][:, i] / self._drive.reduction for name in EFFORTS}
        components["inertia"] += self._coefficients[0, 0] * states.qdd[:, i]
        components |= {"friction": model.torque - sum(components.values()), "total": torque, "model": model.torque}
        self._traces.add(states.time, np.stack([components[name] for name in _TRACES]))
        return -power if math.isnan(self._copper) else returned

    def _update_peaks(self, states: States, torque: np.ndarray, speed: np.ndarray) -> None:
        before, new = self._peaks, self._checker.peaks(torque[None], speed[None])
        if new.torque > before.torque or not self._peak_position:
            row = np.abs(torque).argmax()
            self._peak_time, self._peak_position = float(states.time[row]), tuple(states.q[row].tolist())
        self._voltage_usages = np.maximum(self._voltage_usages, new.voltage_usage(self._resistances))
        curve = new.curve if new.curve and before.curve and new.curve.usage > before.curve.usage else before.curve
        self._peaks = Peaks(np.maximum(new.torque, before.torque), self._voltage_usage, curve)

    def _voltage_usage(self, resistance: np.ndarray) -> np.ndarray:
        return np.interp(resistance, self._resistances, self._voltage_usages)

    def result(self, duration: float, margin: float, candidates: Candidates) -> DriveSizing:
        drive, motor, gear, checker, is_cycle = (
            self._drive,
            self._motor,
            self._gear,
            self._checker,
            self._duty.duty_factor is None,
        )
        peaks, heat = checker.peaks_and_heat(gear, exact=True, peaks=self._peaks)
        ambient, peak, rms = self._rig.estimation.ambient, float(peaks.torque[0]), float(heat.rms[0])
        selector = Selector(drive, gear, self._duty, ambient, margin, candidates.ratios, candidates.gears)
        best = selector.best_ratio(drive.motor, checker)
        bounded = candidates.ratios or (best.margin < 1 and best.ratio < 0.99 * MAX_RATIO)
        energies: dict[str, Any] = {
            name: float(energy) if is_cycle else math.nan
            for name, energy in zip(_ENERGIES, self._energies, strict=True)
        }
        has_temperature = motor.max_temperature is not None and (checker.heating.has_dynamics or not is_cycle)
        least_inertia, most_inertia = checker.inertia_ratios(gear)
        return DriveSizing(
            name=self._rig.mechanism.inputs[self._index].name,
            motor=drive.motor,
            ratio=drive.ratio,
            checks=checker.checks(gear, peaks, heat, margin),
            unchecked=checker.unchecked(gear),
            peak_torque=peak,
            peak_time=self._peak_time,
            peak_position=self._peak_position,
            rms_torque=rms,
            peak_speed=self._duty.peak_speed * drive.reduction,
            peak_current=peak / (motor.torque_constant or math.nan),
            peak_power=self._power[1],
            peak_braking_power=abs(self._power[0]),
            mean_power=energies.pop("work") / duration,
            copper_loss=self._copper * rms**2,
            **energies,
            gear_peak_torque=float(gear.output_per_load[0] * self._duty.peak_load) if gear.present[0] else math.nan,
            inertia_ratio=(float(least_inertia[0]), float(most_inertia[0])),
            peak_temperature=ambient + float(heat.rise[0]) if has_temperature else math.nan,
            overheats_after=checker.heating.time_to_overheat(drive.reduction, self._coefficients),
            best=best if bounded else None,
            ranking=selector.rank(candidates.motors or ({drive.motor: motor} if candidates.gears else {})),
            operating_points=self._cloud.points.T,
            traces=dict(zip(_TRACES, self._traces.traces(), strict=True)) if is_cycle else {},
        )


def _widened(span: tuple[float, float], values: np.ndarray) -> tuple[float, float]:
    return min(span[0], float(values.min())), max(span[1], float(values.max()))


class BearingAccumulator:
    def __init__(self, joints: Sequence[str], duty: Duty) -> None:
        self._joints, self._traces = joints, MinMaxDecimator(duty.count)
        self._peaks, self._integrals = np.zeros((2, len(joints))), np.zeros((4, len(joints)))
        self.skipped = 0
        """The number of samples at a dead point, where the reactions have no finite value."""

    def add(self, states: States, reactions: np.ndarray) -> None:
        if not self._joints:
            return
        known = np.isfinite(reactions[:, 0]).all(axis=1)
        self.skipped += int((~known).sum())
        force, moment, speed = np.ascontiguousarray(reactions[known].transpose(1, 2, 0))
        if known.any():
            self._peaks = np.maximum(self._peaks, [force.max(axis=1), moment.max(axis=1)])
            squared = force * force
            terms = np.stack([np.ones_like(force), squared, speed, speed * squared * force])
            self._integrals += terms @ states.weight[known]
            self._traces.add(states.time[known], force)

    def result(self) -> tuple[Bearing, ...]:
        time, squares, angle, cubes = self._integrals
        if not time.any():
            return ()
        rms, equivalent = np.sqrt(squares / time), np.cbrt(cubes / np.where(angle > 1e-9, angle, np.nan))
        figures = np.stack([self._peaks[0], rms, equivalent, self._peaks[1]], axis=1).tolist()
        return tuple(
            Bearing(joint, *row, trace)  # type: ignore[call-arg]
            for joint, row, trace in zip(self._joints, figures, self._traces.traces(), strict=True)
        )
