"""The steps of tuning: measure under soft gains, design, and measure again under the new gains."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter

from firmware_bridge import BridgeError
from rtkin.control.connecting.locating import Search
from rtkin.control.connecting.wiring import Ports
from rtkin.control.controller import Controller, channel_of
from rtkin.errors import InputError, RtkinError
from rtkin.rig import Rig
from rtkin.rig.per_drive import effort_limits

from .backlash import correct_for_backlash
from .design import Requirements, design, design_proportional
from .fitting import fit, fit_error, refit
from .measuring import Bench, ResponseAnalyser
from .models import Plant, Servo, margins
from .poses import plan_poses
from .results import DriveTuning, Measurement, Tuning, TuningError
from .settings import servo_keys, servo_of, with_soft_gains, without_filters

_ROUNDS = 3
"""The most rounds of design and confirmation. Each moves the machine again, so there are few. A round that misses
the margins adds its measurements to the next design."""
_MAX_FIT_ERROR = 0.35
"""The median relative error above which a linear model is not trusted. An empirical value."""
_BACKLASH_SHIFTS = (0.5, 1.3)
"""Empirical factors on the modes' frequencies. A gear with backlash seems much softer than measured for small
signals, and somewhat stiffer for large ones."""
_MIN_RATE = 50.0
"""Hz. At this rate the test signal reaches only 15 Hz."""
_TIMING_ERROR = 0.5
"""In servo steps. A command takes effect at the device's next step, and the host cannot tell when that is."""


def tune(
    rig: Rig,
    port: Ports = None,
    *,
    gain_margin_db: float = 6.0,
    phase_margin_deg: float = 45.0,
    poses: int = 3,
    travel: float = 0.8,
    filters: bool = True,
    start: ArrayLike | Search | None = None,
    progress: Callable[[str], object] = lambda message: None,
) -> Tuning:
    """Measure each drive at several poses, choose its gains and filters, and confirm the margins.

    The machine moves through most of its range, and vibrates.

    Args:
        rig: The machine. Its control rate must be at least 50 Hz.
        port: The port, ports or simulator, as for `Controller`.
        gain_margin_db: The required gain margin, from 3 to 20 dB.
        phase_margin_deg: The required phase margin, from 20 to 70 degrees.
        poses: At how many poses each drive is measured, from 1 to 9.
        travel: How far the poses may lie from the start, as a fraction of the distance to each limit: 0.05 to 1.
        filters: Whether notch and low-pass filters may be used.
        start: The starting position, as for `Controller`.
        progress: Called with one line of text for each step.

    Returns:
        The tuned rig and the measurements. Check `passed` before you use the rig.

    Raises:
        InputError: An argument is out of range, or a drive has no room to be measured.
        TuningError: The machine oscillates or cannot be measured, or no gains give the margins.
        Fault: A guard has stopped the machine.
    """
    if not isinstance(rig, Rig):
        raise InputError(f"the first argument must be a Rig, not {type(rig).__name__}; use Rig.load(path)")
    for name, value, low, high, unit in (
        ("the gain margin", gain_margin_db, 3, 20, " dB"),
        ("the phase margin", phase_margin_deg, 20, 70, "°"),
        ("the number of poses", poses, 1, 9, ""),
        ("the travel", 100 * travel, 5, 100, "%"),
    ):
        if not low <= value <= high:
            raise InputError(f"{name} is {value:g}{unit}; it must be from {low} to {high}{unit}")
    if rig.control.rate < _MIN_RATE:
        raise InputError(f"{rig.source}: control.rate: tuning needs at least {_MIN_RATE:g} Hz")
    soft = with_soft_gains(rig)
    with Controller(soft, port, enable=False, start=start) as machine:
        session = _Session(rig, machine, gain_margin_db, phase_margin_deg, filters, progress)
        try:
            return session.run(poses, travel)
        except BaseException:
            # Do not hold or park the machine with gains that are not confirmed.
            with contextlib.suppress(RtkinError, BridgeError):
                session.stop(soft)
            raise


class _Session:
    def __init__(
        self, rig: Rig, machine: Controller, gain: float, phase: float, filters: bool, progress: Callable[[str], object]
    ) -> None:
        self.rig, self.machine, self.connection = rig, machine, channel_of(machine).opened()
        self.gain, self.phase, self.filters, self.progress = gain, phase, filters, progress
        self.links, self.names = self.connection.wiring.motor_links(), [joint.name for joint in rig.mechanism.inputs]
        self.notes: list[str] = []
        self.drives = [i for i in range(len(rig.drives)) if self._can_tune(i)]
        self.before = {i: servo_of(rig, i, self.links[i]) for i in self.drives}
        self.p_gains = {i: self.links[i].p_gains.get(rig.drives[i].id) for i in self.drives}
        self.retuned = False

    def _can_tune(self, i: int) -> bool:
        wiring, link, drive, name = self.connection.wiring, self.links[i], self.rig.drives[i], self.names[i]
        if wiring.axes[wiring.motor_channel(i)].position_only:
            self.notes.append(f"Drive {name} is a stepper or a hobby servo, which has no gains to set.")
            return False
        if drive.encoder:
            self.notes.append(f"Drive {name}: the margins are for the motor's loop, without the joint encoder's.")
        if link.capabilities.torque_feedforward:
            if self.filters and not link.capabilities.servo_filters:
                self.notes.append(f"Drive {name} gets only gains: its firmware has no notch or low-pass filters.")
            return True
        if all(other.id in link.p_gains for other in self.rig.drives if other.bus == drive.bus):
            self.notes.append(f"Drive {name} is a bus servo: only its bus's p_gain is set. It has no filters.")
            return link.p_gains[drive.id] > 0
        self.notes.append(
            f"Drive {name} is a bus servo that keeps its own gains and has no filters; use the maker's tool. "
            "Gains are set only on a bus of Dynamixels in position mode with no I or D gain."
        )
        return False

    def run(self, poses: int, travel: float) -> Tuning:
        if not self.drives:
            return Tuning(self.rig, {}, self.gain, self.phase, self.notes)
        start = self.connection.ring.latest()["q"][: len(self.names)]
        plans = {i: plan_poses(self.connection.limited_rig, i, start, poses, travel) for i in self.drives}
        self.machine.enable()
        self.bench = Bench(self.machine, {i: servo_of(self.machine.rig, i, self.links[i]) for i in self.drives})
        self.analysers = {i: ResponseAnalyser(self.bench, i, plans[i]) for i in self.drives}
        self.bench.hold(0.5)
        measured = {i: self._measure(i, "Measuring") for i in self.drives}
        self.tops = {i: float(np.median([each.hz[each.clear][-1] for each in measured[i]])) for i in self.drives}
        plants = {i: [self._fit(i, each) for each in measured[i]] for i in self.drives}
        known, backlash = {i: list(plants[i]) for i in self.drives}, dict.fromkeys(self.drives, 0.0)
        for i in (i for i in self.drives if self.links[i].capabilities.torque_feedforward):
            found = [
                correct_for_backlash(*pair, self.analysers[i].focus)
                for pair in zip(measured[i], plants[i], strict=True)
            ]
            measured[i], plants[i], backlash[i] = [f[0] for f in found], [f[1] for f in found], found[0][2]
            known[i] += plants[i]
        chosen: dict[int, Servo] = {}
        results: dict[int, DriveTuning] = {}
        for _ in range(_ROUNDS):
            failed = [i for i in self.drives if i not in results or not results[i].passed]
            if not failed:
                break
            chosen |= {i: self._design(i, known[i]) for i in failed}
            tuned = without_filters(self.rig).edited(self._changes(chosen))
            self._apply(tuned)
            for i in self.drives:
                confirmed = self._measure(i, "Confirming")
                again = [refit(data, plant) for data, plant in zip(confirmed, plants[i], strict=True)]
                known[i] += again
                servo, task = self.bench.servos[i], self._task(i, again)
                least = margins(task.plants, servo)
                passed = least.gain_db >= self.gain and least.phase_deg >= self.phase
                passed &= all(_peak(each) < 1.25 * task.sensitivity for each in confirmed)
                results[i] = DriveTuning(
                    measured[i], plants[i], self.before[i], servo, confirmed, least, passed, backlash[i]
                )
        self.bench.go(
            np.clip(self.bench.start, *np.transpose([(d.min_position, d.max_position) for d in tuned.drives]))
        )
        tuning = Tuning(tuned, {self.names[i]: results[i] for i in self.drives}, self.gain, self.phase, self.notes)
        if not tuning.passed:
            self.stop(self.machine.rig)
        return tuning

    def stop(self, soft: Rig) -> None:
        if self.retuned:
            old = {f"buses.{self.rig.drives[i].bus}.options.p_gain": p for i, p in self.p_gains.items() if p}
            self.machine.stop()
            self.connection.retune(soft.edited(old) if old else soft)

    def _apply(self, tuned: Rig) -> None:
        self.bench.hold(0.2)
        self.retuned = True
        self.connection.retune(tuned)
        self.bench.servos = {i: servo_of(tuned, i, self.links[i]) for i in self.drives}
        self.bench.signal_rms[:] = 0.0
        self.bench.hold(1.0)

    def _measure(self, i: int, doing: str) -> list[Measurement]:
        poses, results = self.analysers[i].plan.poses, []
        for k, pose in enumerate(poses):
            self.progress(f"{doing} drive {self.names[i]} at pose {k + 1} of {len(poses)}")
            results.append(self.analysers[i].measure(pose))
        return results

    def _fit(self, i: int, data: Measurement) -> Plant:
        plant = fit(data)
        if (error := fit_error(data, plant)) > _MAX_FIT_ERROR:
            raise TuningError(
                f"drive {self.names[i]} does not behave as a linear system: the best model's error is {error:.0%}. "
                "Look for a loose coupling, large backlash or a coarse encoder"
            )
        return plant

    def _task(self, i: int, plants: list[Plant]) -> Requirements:
        wiring, drive, found = self.connection.wiring, self.rig.drives[i], self.analysers[i].plan
        plants = [plant.delayed(_TIMING_ERROR / self.before[i].rate) for plant in plants]
        light, heavy = int(found.inertias.argmin()), int(found.inertias.argmax())
        extremes = [
            plants[light].with_inertia(plants[light].inertia * found.lightest / found.inertias[light]),
            plants[heavy].with_inertia(plants[heavy].inertia * found.heaviest / found.inertias[heavy]),
        ]
        if plants[0].modes and drive.reduction != 1:
            extremes += [plants[0].with_inertia(0.0), *(plants[-1].shifted(factor) for factor in _BACKLASH_SHIFTS)]
        resolution = wiring.axes[wiring.motor_channel(i)].resolution / drive.reduction
        limit = effort_limits(self.bench.rig)[i]
        return Requirements(plants, extremes, self.tops[i], self.gain, self.phase, resolution, limit)

    def _design(self, i: int, plants: list[Plant]) -> Servo:
        self.progress(f"Choosing the gains of drive {self.names[i]}")
        link, task = self.links[i], self._task(i, plants)
        if link.capabilities.torque_feedforward:
            filters = self.filters and link.capabilities.servo_filters
            servo = design(task, self.before[i], bool(link.servo_rate), filters)
        else:
            servo = design_proportional(task, self.before[i])
        if servo is None:
            raise TuningError(
                f"no gains give drive {self.names[i]} {self.gain:g} dB and {self.phase:g}° at every pose; "
                "ask for smaller margins, or narrow the limits so that the inertia varies less"
            )
        return servo

    def _changes(self, chosen: dict[int, Servo]) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        for i, servo in chosen.items():
            if p_gain := self.p_gains[i]:
                key = f"buses.{self.rig.drives[i].bus}.options.p_gain"
                changes[key] = min(changes.get(key, 16383), math.floor(p_gain * servo.kp / self.before[i].kp))
            else:
                changes |= servo_keys(self.rig, i, servo, bool(self.links[i].servo_rate))
        return changes


def _peak(data: Measurement) -> float:
    """The peak of the sensitivity, taken directly from the measurement, minus two standard errors."""
    servo = data.servo.response(data.hz)
    return float(median_filter(np.abs(1 - data.closed * servo) - 2 * data.sigma * np.abs(servo), 3).max())
