"""Moves the machine and excites one drive, while checking all drives for instability.

Each measurement is made during passes at constant speed. Friction then keeps its sign, and does not hide the modes. A
constant without a stated reason is empirical, and was chosen on simulated machines.
"""

import math
from collections.abc import Callable

import numpy as np

from rtkin.control.controller import Controller, channel_of
from rtkin.control.loop.excitation import Excitation, as_override, new_rows
from rtkin.errors import LimitError
from rtkin.rig.efforts import holding_efforts
from rtkin.rig.per_drive import effort_limits, squeezed

from . import spectra
from .models import Servo
from .poses import PosePlan
from .results import Measurement, TuningError

_PACE = 0.4
"""The pace of the moves between poses. It is low because the gains are soft or not yet confirmed."""
_SPEED_SHARE = 0.3
"""The speed of a pass, as a fraction of max_speed. With the vibration added, it stays under the limit."""
_SPEED_STEP = 0.04
"""Each pass is slower by this fraction, so that cogging disturbs different frequencies."""
_RIPPLE = 0.45
"""The largest RMS speed of the vibration, as a fraction of the pass's speed. The motor then rarely reverses."""
_EFFORT_SHARE, _FOCUSED_SHARE = 0.3, 0.6
"""The signal's largest peak, as a fraction of the torque that is left after holding the pose. The second value is
for a signal around a mode, where the servo cancels much of it."""
_ERROR_SHARE = 0.5
"""Tuning stops at this fraction of max_following_error, before the guard would raise a fault."""
_CREST = 2.9
"""The expected ratio of the test signal's peak to its RMS value."""
_FIRST_LEVEL, _GROWTH, _STEPS = 0.1, 2.5, 4
"""The signal starts at a tenth of the allowed level, and can reach all of it in these steps."""
_GOOD_COHERENCE, _MIN_FREQUENCIES = 0.995, 8
"""The coherence at which an octave's signal stops growing, and the fewest usable frequencies for a fit."""
_PASSES, _RETRIES = 4, 4
"""Two passes in each direction give a variance and the friction. A disturbed pass gets this many attempts."""
_FADE, _SETTLING = 0.05, 0.35
"""Seconds for the signal to fade in and out, and for transients to decay before the measured period."""
_WATCH_INTERVAL, _WATCH_WINDOW = 0.03, 0.15
"""Seconds between checks for instability, and the length of the history that each check reads."""
_OSCILLATION = 0.12
"""A servo oscillates if its torque's median amplitude exceeds the test signal by this fraction of the torque limit."""


class Bench:
    """An enabled machine, and the servos that its drives have at present."""

    def __init__(self, machine: Controller, servos: dict[int, Servo]) -> None:
        self.machine, self.servos, self.connection = machine, servos, channel_of(machine).opened()
        self.rig = self.connection.limited_rig
        self.start = self.connection.ring.latest()["q_ref"][: len(self.rig.drives)].copy()
        self.period = self.connection.loop.period * 1e-9
        self.signal_rms = np.zeros(len(self.rig.drives))
        self._limits = effort_limits(self.rig)

    def watch(self, done: Callable[[np.ndarray], object]) -> None:
        """Wait until `done` is true for the latest sample. Raises `Fault` or `TuningError`."""
        ring = self.connection.ring
        while True:
            self.machine.sleep(max(_WATCH_INTERVAL, 2 * self.period))
            samples = ring.read(ring.count - max(round(_WATCH_WINDOW / self.period), 8), ring.count)
            self._raise_if_unstable(samples)
            if done(samples[-1]):
                return

    def hold(self, seconds: float) -> None:
        end = self.connection.ring.latest()["time"] + seconds
        self.watch(lambda sample: sample["time"] >= end)

    def _raise_if_unstable(self, samples: np.ndarray) -> None:
        for i, servo in self.servos.items():
            drive, error = self.rig.drives[i], samples["error"][:, i]
            effort = samples["torque"][:, i] - samples["feedforward"][:, i]
            if not np.isfinite(effort).all():
                effort = servo.kp * error + servo.kd * (samples["qd_ref"][:, i] - samples["qd"][:, i])
            swing = effort - effort.mean()
            size = np.sort(np.abs(swing))[len(swing) // 2]  # a median, which the encoder check's pulses do not raise
            reversals = np.count_nonzero(np.diff(swing[np.abs(swing) >= size] > 0))
            if size > _OSCILLATION * self._limits[i] + 1.5 * self.signal_rms[i] and reversals >= 3:
                problem = "began to oscillate; lower its bandwidth or gains, or ask for larger margins"
            elif abs(error[-1]) > _ERROR_SHARE * drive.max_following_error:
                problem = "reached half of max_following_error; check the masses and friction with rtkin identify"
            elif np.count_nonzero(np.abs(samples["qd"][:, i]) > drive.max_speed) > 2:
                problem = "reached max_speed; check that nothing else moves the machine"
            else:
                continue
            raise TuningError(f"tuning was stopped, because drive {self.rig.mechanism.inputs[i].name} {problem}")

    def go(self, q: np.ndarray) -> None:
        """Move to a pose directly, or through the starting pose if the direct path breaks a limit."""
        try:
            self._move(q)
        except LimitError:
            self._move(self.start)
            self._move(q)

    def _move(self, q: np.ndarray) -> None:
        self.machine.move(squeezed(q), drives=True, pace=_PACE)
        self._finish()

    def _finish(self) -> None:
        self.watch(lambda sample: sample["finished"] >= self.connection.requests.count)

    def run_pass(self, i: int, speed: float, signal: np.ndarray, is_position: bool) -> tuple[np.ndarray, int]:
        """Play a signal once the drive has reached a speed. Returns the tick's log, and the time of its first row."""
        loop, drive, rows = self.connection.loop, self.rig.drives[i], new_rows(signal)
        speeding_up = abs(speed) / drive.max_acceleration + drive.max_acceleration / drive.jerk
        velocity = speed * np.eye(len(self.rig.drives))[i]
        self.machine.rate(squeezed(velocity), speeding_up + len(rows) * self.period + 0.2, drives=True)
        self.hold(speeding_up)
        start = loop.now + 2 * loop.period
        excitation = Excitation(drive=i, is_position=is_position, start=start, count=len(rows), rows=rows.ctypes.data)
        self.connection.signals.append((excitation, rows))
        self.connection.overrides.post(as_override(excitation))
        try:
            self.watch(lambda sample: loop.now >= start + len(rows) * loop.period)
        finally:
            self.machine.stop()
        self._finish()
        return rows, start


class ResponseAnalyser:
    """Measures one drive. The signal starts small, and grows only in the octaves whose coherence is poor."""

    def __init__(self, bench: Bench, i: int, plan: PosePlan) -> None:
        self.bench, self.i, self.plan = bench, i, plan
        drive, link = bench.rig.drives[i], bench.connection.wiring.motor_links()[i]
        self._name = bench.rig.mechanism.inputs[i].name
        self._is_position, self._latency = not link.capabilities.torque_feedforward, link.latency
        self._ticks = round(1 / bench.period)
        self._lines = spectra.frequencies(self._ticks, self._is_position)
        self.hz = self._lines / (self._ticks * bench.period)
        self._first: Measurement | None = None
        self._rng = np.random.default_rng(i)
        # The span is speed × (speed / acceleration + the rest of a pass's time).
        rest, most = 1.25 + _SETTLING + _FADE + 2 * drive.max_acceleration / drive.jerk, drive.max_acceleration
        fitting = most * (math.sqrt(rest**2 + 4 * plan.span / most) - rest) / 2
        self._speed = min(_SPEED_SHARE * drive.max_speed, fitting)

    def measure(self, pose: np.ndarray) -> Measurement:
        """Measure at a pose. The signal level is found at the first pose, and reused as far as the limits allow.

        Raises:
            TuningError: The response is too noisy or too nonlinear to be used.
        """
        most = self._max_effort(pose, _EFFORT_SHARE)
        if self._first:
            servo, inertias = self.bench.servos[self.i].response(self.hz), self.plan.inertias
            plants = self._first.plant, self._first.plant * inertias[0] / inertias.min()
            gain = np.max([np.abs(1 / (1 / plant + servo)) for plant in plants], axis=0)
            amplitudes = self._first.amplitudes / max(self._limit_usage(self._first.amplitudes, gain, most), 1)
        else:
            amplitudes = self._find_level(pose, most)
        found = self._record(pose, amplitudes, most)
        if found.clear.sum() < _MIN_FREQUENCIES:
            raise TuningError(
                f"drive {self._name} cannot be measured: its coherence is only {np.median(found.coherence):.2f}. Look "
                "for a loose coupling or a coarse encoder, or allow faster passes with more travel or max_speed"
            )
        self._first = self._first or found
        return found

    def focus(self, earlier: Measurement, low: float, high: float, level: float) -> Measurement:
        """Measure again, with most of the signal between two frequencies, at the fraction `level` of the limits."""
        most = self._max_effort(earlier.pose, _FOCUSED_SHARE)
        amplitudes = np.where((self.hz >= low) & (self.hz <= high), 1, 0.12)
        amplitudes *= level / self._limit_usage(amplitudes, np.abs(earlier.closed) + earlier.sigma, most)
        return self._record(earlier.pose, amplitudes, most)

    def _max_effort(self, pose: np.ndarray, share: float) -> float:
        rig, drive = self.bench.rig, self.bench.rig.drives[self.i]
        holding = abs(holding_efforts(rig, pose)[0, self.i]) + drive.friction
        most = share * max(effort_limits(rig)[self.i] - holding, 1e-9)
        widest = 0.35 * drive.max_following_error * self.bench.servos[self.i].kp
        return float(min(most, widest) if self._is_position else most)

    def _limit_usage(self, amplitudes: np.ndarray, gain: np.ndarray, most: float) -> float:
        """The effort, speed or error of this signal as a fraction of its limit, whichever is largest."""
        motion, allowed = amplitudes * gain, _ERROR_SHARE / 2 * self.bench.rig.drives[self.i].max_following_error
        speed = motion * math.tau * self.hz / (_RIPPLE * self._speed)
        shares = _CREST * amplitudes / most, speed, _CREST * motion / allowed
        return float(np.linalg.norm(shares, axis=1).max() / math.sqrt(2))

    def _find_level(self, pose: np.ndarray, most: float) -> np.ndarray:
        """The amplitude of each sine, as an effort."""
        octaves, servo = np.log2(self.hz).astype(int), self.bench.servos[self.i].response(self.hz)
        gain = 1 / np.maximum(self.plan.inertias.min() * (math.tau * self.hz) ** 2, np.abs(servo))
        amplitudes = np.ones(len(self.hz)) if self._is_position else np.sqrt(self.hz)
        amplitudes *= _FIRST_LEVEL / self._limit_usage(amplitudes, gain, most)
        for _ in range(_STEPS):
            passes = np.array([self._pass(pose, k, amplitudes, most)[0] for k in range(2)])
            gain, coherence = np.sqrt((np.abs(passes) ** 2).mean(axis=0)), spectra.coherence(passes)
            poor = np.isin(octaves, [k for k in set(octaves) if np.median(coherence[octaves == k]) < _GOOD_COHERENCE])
            amplitudes = amplitudes * np.where(poor, _GROWTH, 1)
            if (use := self._limit_usage(amplitudes, gain, most)) > 1 or not poor.any():
                break
        return np.asarray(amplitudes / max(use, 1))

    def _record(self, pose: np.ndarray, amplitudes: np.ndarray, most: float) -> Measurement:
        passes, peaks, means = map(
            np.array, zip(*(self._pass(pose, k, amplitudes, most) for k in range(_PASSES)), strict=True)
        )
        return Measurement(
            pose=pose,
            servo=self.bench.servos[self.i],
            hz=self.hz,
            closed=passes.mean(axis=0),
            sigma=spectra.standard_error(passes, self.hz, self.bench.period),
            coherence=spectra.coherence(passes),
            amplitudes=amplitudes,
            effort=float(peaks.max()),
            speed=self._speed * (1 - _SPEED_STEP * (_PASSES - 1) / 2),
            drag=float(means[::2].mean() - means[1::2].mean()) / 2,
        )

    def _pass(self, pose: np.ndarray, k: int, amplitudes: np.ndarray, most: float) -> tuple[np.ndarray, float, float]:
        """The response, the signal's peak and the mean effort. Even passes go up and odd ones down."""
        bench, i, servo = self.bench, self.i, self.bench.servos[self.i]
        fade, settling = round(_FADE / bench.period) + 1, round(_SETTLING / bench.period)
        index = np.arange(-settling, self._ticks + 1 + fade)
        envelope = np.minimum(np.minimum(index - index[0], index[-1] - index) / fade, 1)
        speed = (-1) ** k * self._speed * (1 - _SPEED_STEP * k)
        for _ in range(_RETRIES):
            effort = spectra.multisine(self._lines, amplitudes, self._ticks, self._rng)
            effort *= min(1, most / np.abs(effort).max())
            signal = envelope * effort[index % self._ticks] / (servo.kp if self._is_position else 1)
            bench.go(pose - math.copysign(self.plan.span / 2, speed) * np.eye(len(pose))[i])
            bench.signal_rms[:] = 0.0
            bench.signal_rms[i] = effort.std()
            rows, start = bench.run_pass(i, speed, signal, self._is_position)
            rows, start = rows[settling : settling + self._ticks + 1], start + settling * bench.connection.loop.period
            seen = rows[rows["written"] != 0]
            gaps = np.diff(np.unique([start, *seen["sampled_at"], start + round(self._ticks * bench.period * 1e9)]))
            steady = np.allclose(seen["speed"], speed, rtol=0.02)
            if steady and len(gaps) > 0.8 * self._ticks and gaps.max() * 1e-9 < 0.01 + 3 * bench.period:
                closed = spectra.closed_response(
                    rows, start, bench.period, self.hz, self._latency, servo, self._is_position
                )
                return closed, float(np.abs(effort).max()), float(seen["torque"].mean())
        cause = "ticks or replies were missed; see rtkin check" if steady else "a limit prevents a constant speed"
        raise TuningError(f"drive {self._name} cannot be measured: {cause}")
