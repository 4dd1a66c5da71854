"""Linear models of one drive's loop, at the joint: the plant, the servo, and their stability margins."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.control.connecting.gains import LOW_PASS_DAMPING


class Resonance(NamedTuple):
    """One vibration mode, as seen from the motor.

    Attributes:
        frequency: The resonance (the peak of the response), in Hz.
        damping: The damping ratio of the resonance.
        antiresonance: The antiresonance (the dip), in Hz. Here the load swings while the motor stands still.
        antiresonance_damping: The damping ratio of the antiresonance.
    """

    frequency: float
    damping: float
    antiresonance: float
    antiresonance_damping: float


@dataclass(frozen=True)
class Plant:
    """The transfer function from the commanded effort to the motor's position, both at the joint.

    P(s) = exp(-s dead_time) / ((inertia s² + damping s) (lag s + 1)), times a pair of zeros and poles for each mode.

    Attributes:
        inertia: The total inertia in kg m², or the mass in kg for a sliding joint.
        damping: The viscous friction in N m s/rad or N s/m.
        dead_time: The pure delay, in seconds.
        lag: The time constant of the current loop, in seconds.
        modes: The vibration modes, from the lowest frequency up.
    """

    inertia: float
    damping: float
    dead_time: float
    lag: float
    modes: tuple[Resonance, ...] = ()

    @property
    def delay(self) -> float:
        """The sum of `dead_time` and `lag`, in seconds."""
        return self.dead_time + self.lag

    def response(self, hz: ArrayLike) -> np.ndarray:
        """Evaluate the plant P.

        Args:
            hz: Frequencies in Hz, above zero.

        Returns:
            The complex response at each frequency, in rad/(N m) or m/N.
        """
        x = 1j * np.asarray(hz)
        s = math.tau * x
        result = np.exp(-s * self.dead_time) / (s * (self.inertia * s + self.damping) * (self.lag * s + 1))
        for mode in self.modes:
            result *= second_order(x / mode.antiresonance, mode.antiresonance_damping)
            result /= second_order(x / mode.frequency, mode.damping)
        return result

    def delayed(self, seconds: float) -> "Plant":
        """Return a copy whose dead time is longer by `seconds`."""
        return replace(self, dead_time=self.dead_time + seconds)

    def shifted(self, factor: float, count: int | None = None) -> "Plant":
        """Return a copy with its modes at other frequencies.

        Args:
            factor: Multiplies each resonance and antiresonance.
            count: How many modes to move, from the lowest up. By default all.
        """
        moved = [m._replace(frequency=factor * m.frequency, antiresonance=factor * m.antiresonance) for m in self.modes]
        return replace(self, modes=(*moved[:count], *self.modes[len(moved[:count]) :]))

    def with_inertia(self, inertia: float) -> "Plant":
        """Return a copy with another load behind the spring of the first mode.

        Args:
            inertia: The new total, in kg m² or kg. If there is a mode, the motor's inertia does not change, and the
                load keeps at least 1% of it.
        """
        if not self.modes:
            return replace(self, inertia=inertia)
        first = self.modes[0]
        motor = self.inertia * min(first.antiresonance / first.frequency, 0.99) ** 2
        load = max(inertia - motor, 0.01 * motor)
        zero = first.antiresonance * math.sqrt((self.inertia - motor) / load)
        pole = zero * math.sqrt(1 + load / motor)
        dampings = first.damping * pole / first.frequency, first.antiresonance_damping * zero / first.antiresonance
        return replace(
            self, inertia=motor + load, modes=(Resonance(pole, dampings[0], zero, dampings[1]), *self.modes[1:])
        )


def second_order(x: np.ndarray, damping: Any) -> np.ndarray:
    return x * (x + 2 * damping) + 1


@dataclass(frozen=True)
class Servo:
    """The servo law as the device computes it, from position error to effort at the joint.

    Any number except `rate` can be a column array, to evaluate many servos at once. For a sliding joint, read N for N m
    and m for rad.

    Attributes:
        kp: The proportional gain, in N m/rad.
        ki: The integral gain, in N m/(rad s).
        kd: The derivative gain, in N m s/rad.
        observer: The bandwidth of the velocity estimate, in Hz.
        rate: How often the device runs the servo, in Hz.
        notches: The frequency in Hz, the width and the depth of each notch filter.
        low_pass: The corner of the low-pass filter in Hz, or None.
    """

    kp: Any
    ki: Any
    kd: Any
    observer: Any
    rate: float
    notches: tuple[tuple[Any, Any, Any], ...] = ()
    low_pass: Any = None

    def response(self, hz: ArrayLike) -> np.ndarray:
        """Evaluate the controller C, which acts on the measured position.

        Args:
            hz: Frequencies in Hz, above zero.

        Returns:
            The complex response at each frequency, in N m/rad or N/m.
        """
        back = np.exp(-1j * math.tau * np.asarray(hz) / self.rate)
        w = np.minimum(math.tau * self.observer / self.rate, 0.5)
        velocity = w * w * self.rate * (1 - back) / (1 - (1 - w) * back) ** 2
        return self._with_filters(hz, self.kp + self.kd * velocity)

    def target_response(self, hz: ArrayLike) -> np.ndarray:
        """Evaluate the response to a change of the target position alone, on which `kd` does not act.

        Args:
            hz: Frequencies in Hz, above zero.

        Returns:
            The complex response at each frequency, in N m/rad or N/m.
        """
        return self._with_filters(hz, self.kp)

    def _with_filters(self, hz: ArrayLike, result: Any) -> np.ndarray:
        angle = math.pi * np.asarray(hz) / self.rate
        warped = 1j * np.tan(angle)
        for frequency, width, depth in self.notches:
            x = warped / np.tan(math.pi * frequency / self.rate)
            result = result * (second_order(x, depth * width / 2) / second_order(x, width / 2))
        if self.low_pass is not None:
            result = result / second_order(warped / np.tan(math.pi * self.low_pass / self.rate), LOW_PASS_DAMPING)
        return result + self.ki * (1 / self.rate / (np.exp(2j * angle) - 1))


class Margins(NamedTuple):
    """The stability margins of an open loop L. Where L has several crossings, the smallest margin counts.

    Attributes:
        gain_db: By how much the gain can rise or fall before the loop is unstable, in dB.
        phase_deg: The phase margin, in degrees.
        sensitivity: The peak of |1 / (1 + L)|.
        crossover_hz: The highest frequency at which |L| is 1.
        stable: Whether the closed loop is stable.
    """

    gain_db: Any
    phase_deg: Any
    sensitivity: Any
    crossover_hz: Any
    stable: Any


def frequency_grid(plants: list[Plant], highest: float, count: int) -> np.ndarray:
    """Frequencies in Hz, from 0.01 to `highest`, with extra points around each mode to follow its phase."""
    parts = [np.geomspace(0.01, 1, count // 8, endpoint=False), np.geomspace(1, highest, count)]
    offsets = np.tan(np.linspace(-1.45, 1.45, count // 8))
    for mode in (mode for plant in plants for mode in plant.modes):
        parts += [mode.frequency * np.exp(min(mode.damping, 0.1) * offsets)]
        parts += [mode.antiresonance * np.exp(min(mode.antiresonance_damping, 0.1) * offsets)]
    grid = np.unique(np.concatenate(parts))
    return grid[grid <= highest]


def loop_margins(hz: np.ndarray, loops: np.ndarray) -> Margins:
    """The margins of each row of open-loop responses on a `frequency_grid`. Stability is by Nyquist's criterion."""
    power, closed = loops.real**2 + loops.imag**2, loops + 1

    def crossings(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, k = np.nonzero((values[:, :-1] > 0) != (values[:, 1:] > 0))
        share = values[rows, k] / (values[rows, k] - values[rows, k + 1])
        return rows, k, loops[rows, k] + share * (loops[rows, k + 1] - loops[rows, k])

    gain, phase, crossover = np.full(len(loops), np.inf), np.full(len(loops), 180.0), np.zeros(len(loops))
    rows, k, points = crossings(power - 1)
    np.minimum.at(phase, rows, np.abs(np.angle(-points, deg=True)))
    np.maximum.at(crossover, rows, hz[k])
    rows, k, points = crossings(loops.imag)
    left, beyond = points.real < 0, points.real < -1
    np.minimum.at(gain, rows[left], np.abs(20 * np.log10(-points.real[left])))
    # With an integrator the phase starts below -180°. The loop is stable if all crossings left of -1 cancel that.
    turns = (loops[:, 0].imag > 0).astype(int)
    np.add.at(turns, rows[beyond], np.where(loops.imag[rows[beyond], k[beyond]] > 0, -1, 1))
    sensitivity = (closed.real**2 + closed.imag**2).min(axis=1) ** -0.5
    return Margins(gain, phase, sensitivity, crossover, (turns == 0) & (power[:, -1] < 1))


def margins(plants: list[Plant], servo: Servo) -> Margins:
    """The worst of each figure over these plants. The margins of an unstable loop are 0."""
    hz = frequency_grid(plants, 0.45 * servo.rate, 1200)
    each = loop_margins(hz, np.array([plant.response(hz) for plant in plants]) * servo.response(hz))
    stable = bool(each.stable.all())
    gain, phase = (float(values.min()) if stable else 0.0 for values in (each.gain_db, each.phase_deg))
    return Margins(gain, phase, float(each.sensitivity.max()), float(each.crossover_hz.min()), stable)


def step_response(plant: Plant, servo: Servo, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the motor's position after a small unit step of the target. The loop must be stable."""
    # The inverse transform of a slow square wave's odd harmonics; its half period is long enough to settle in.
    period = 16 * duration
    count = 2 * int(min(0.45 * servo.rate * period, 16384))
    hz = np.arange(1, count // 2, 2) / period
    forward = plant.response(hz)
    spectrum = np.zeros(count // 2 + 1, complex)
    spectrum[1:-1:2] = forward * servo.target_response(hz) / (1 + forward * servo.response(hz))
    spectrum[1:-1:2] *= count / (1j * math.pi * hz * period)
    shown = count // 16
    return np.arange(shown) * period / count, 0.5 + np.fft.irfft(spectrum, count)[:shown]
