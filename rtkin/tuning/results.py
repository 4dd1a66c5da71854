"""The results of tuning."""

import io
import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from rtkin.errors import RtkinError
from rtkin.files.text import PathLike, new_file
from rtkin.rig import Rig

from .models import Margins, Plant, Resonance, Servo, margins

_CLEAR_COHERENCE = 0.6
"""Well above the coherence of pure noise, which is about 0.25 for four passes."""


class TuningError(RtkinError):
    """Tuning was stopped, because the machine began to oscillate or its response could not be measured."""

    exit_code = 1


@dataclass(frozen=True)
class Measurement:
    """The frequency response of one drive at one pose. Arrays have an entry for each frequency.

    Values are at the joint. For a sliding joint, read N for N m and m for rad.

    Attributes:
        pose: The positions of all drives, in rad or m.
        servo: The servo that was active.
        hz: The frequencies, in Hz.
        closed: The closed-loop response P / (1 + P C), from the added effort to the position, in rad/(N m).
        sigma: The standard error of `closed`.
        coherence: How well passes with different signals agree, from 0 to 1. Noise and nonlinearity both lower it.
        amplitudes: The amplitude of each sine in the test signal, in N m.
        effort: The peak of the test signal, in N m.
        speed: The mean speed of the passes, in rad/s.
        drag: The friction at `speed`, in N m. NaN if the drive does not measure torque.
    """

    pose: np.ndarray
    servo: Servo
    hz: np.ndarray
    closed: np.ndarray
    sigma: np.ndarray
    coherence: np.ndarray
    amplitudes: np.ndarray
    effort: float
    speed: float
    drag: float

    @property
    def omega(self) -> np.ndarray:
        """The frequencies in rad/s, as python-control takes them: `control.frd(m.plant, m.omega)`."""
        return math.tau * self.hz

    @property
    def clear(self) -> np.ndarray:
        """For each frequency, whether the median coherence of the five nearest frequencies is above 0.6."""
        return np.asarray(median_filter(self.coherence, 5) > _CLEAR_COHERENCE)

    @property
    def plant(self) -> np.ndarray:
        """The complex response of the plant P, from effort to position, in rad/(N m) or m/N."""
        return self.closed / (1 - self.closed * self.servo.response(self.hz))

    @property
    def loop(self) -> np.ndarray:
        """The complex response of the open loop, P C."""
        return self.plant * self.servo.response(self.hz)


@dataclass(frozen=True)
class DriveTuning:
    """The result for one drive. Each list has an entry for each pose.

    Attributes:
        measured: The responses that were measured before the design.
        plants: The models fitted to `measured`.
        before: The servo of the original rig.
        after: The tuned servo.
        confirmed: The responses that were measured with `after`.
        margins: The margins according to `confirmed`, at the worst pose.
        passed: Whether `confirmed` has the requested margins.
        backlash: At the joint and the first pose, in rad or m. It is 0 if a load keeps the gear in contact, because the
            backlash cannot be measured then.
    """

    measured: list[Measurement]
    plants: list[Plant]
    before: Servo
    after: Servo
    confirmed: list[Measurement]
    margins: Margins
    passed: bool
    backlash: float = 0.0

    @property
    def margins_before(self) -> Margins:
        """The margins of the old gains. They are calculated from `plants`, not measured."""
        return margins(self.plants, self.before)

    @property
    def resonances_hz(self) -> list[float]:
        """The resonances in Hz, from the lowest up. Each is the median over the poses that show it."""
        found = [[mode.frequency for mode in self.visible_modes(k)] for k in range(len(self.plants))]
        typical = sorted(found, key=len)[len(found) // 2]
        return [float(np.median([f for each in found for f in each if abs(f / own - 1) < 0.15])) for own in typical]

    def visible_modes(self, pose: int) -> list[Resonance]:
        """List the modes that lie in the measured band and have a damping ratio under 0.35.

        Args:
            pose: An index into `plants`.
        """
        return [m for m in self.plants[pose].modes if m.damping < 0.35 and m.frequency < self.measured[pose].hz[-1]]


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`.

    Attributes:
        rig: A copy of the rig with the new gains and filters. Use it only if `passed` is true.
        drives: The result for each drive that can be tuned, by name.
        gain_margin_db: The requested gain margin, in dB.
        phase_margin_deg: The requested phase margin, in degrees.
        notes: Messages for the user, such as why a drive was not tuned.
    """

    rig: Rig
    drives: dict[str, DriveTuning]
    gain_margin_db: float
    phase_margin_deg: float
    notes: list[str]

    @property
    def passed(self) -> bool:
        """Whether the second measurement has confirmed the margins of every drive."""
        return all(drive.passed for drive in self.drives.values())

    def arrays(self) -> dict[str, np.ndarray]:
        """Collect the frequency responses of all drives.

        Returns:
            For each drive, `NAME.omega` in rad/s, and a row for each pose in `NAME.plant`, `.coherence`, `.model`,
            `.loop_before`, `.loop_after` and `.pose`. A row of a response can be passed to `control.frd(row, omega)`.
        """
        arrays = {"format": np.array(1)}
        for name, drive in self.drives.items():
            hz, plant = drive.measured[0].hz, np.array([each.plant for each in drive.measured])
            own = {
                "omega": math.tau * hz,
                "pose": [each.pose for each in drive.measured],
                "plant": plant,
                "coherence": [each.coherence for each in drive.measured],
                "model": [each.response(hz) for each in drive.plants],
                "loop_before": plant * drive.before.response(hz),
                "loop_after": [each.loop for each in drive.confirmed],
            }
            arrays |= {f"{name}.{key}": np.array(value) for key, value in own.items()}
        return arrays

    def save_arrays(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the result of `arrays` as a file for `numpy.load`.

        Args:
            path: The file, usually named `*.npz`.
            overwrite: Whether an existing file may be replaced.

        Raises:
            FileError: The file exists already, or cannot be written.
        """
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **self.arrays())
        with new_file(path, overwrite) as file:
            file.write(buffer.getvalue())
