"""The figures by which a motion is compared before and after optimisation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtkin.motion.trajectory import Trajectory
from rtkin.rig import Motor, Rig
from rtkin.rig.efforts import needed_efforts
from rtkin.rig.per_drive import reductions
from rtkin.sizing import Choice, Sizing, size

_ENERGY_SAMPLES = 20_000
"""For the trapezoidal rule, in addition to the motion's knots. This is far finer than the optimiser's own samples."""


@dataclass(frozen=True, eq=False)
class Performance:
    """The torque and the energy that one motion needs on one rig.

    Attributes:
        sizing: The result of `rtkin.sizing.size`, with each drive's RMS torque, peak torque and verdict.
        energy: The energy drawn from the supply in one cycle, in J. NaN if the ratings do not give the copper loss.
    """

    sizing: Sizing
    energy: float

    def smallest_motor(self, drive: str) -> Choice | None:
        """Find the smallest motor of the catalogue that passes on one drive.

        Args:
            drive: The drive's name.

        Returns:
            The motor with its ratio. None if no motor passes, or if no catalogue was given.

        Raises:
            KeyError: There is no such drive.
        """
        return next((each for each in self.sizing.drives[drive].ranking if each.verdict == "pass"), None)

    def as_dict(self) -> dict[str, Any]:
        """The verdict, the duration, the energy and each drive's main figures, in SI units."""
        drives = {}
        for name, drive in self.sizing.drives.items():
            motor = self.smallest_motor(name)
            drives[name] = {key: getattr(drive, key) for key in ("rms_torque", "peak_torque", "peak_speed", "margin")}
            drives[name]["smallest_motor"] = motor and {"motor": motor.motor, "ratio": motor.ratio}
        figures = {"duration": self.sizing.duration, "energy": self.energy, "drives": drives}
        return {"verdict": self.sizing.verdict, "unchecked": list(self.sizing.unchecked), **figures}


def copper_factors(rig: Rig) -> np.ndarray:
    """Each motor's copper loss per torque squared, in W/(N m)². It equals the slope of its speed-torque line."""
    factors = np.full(len(rig.motors), np.nan)
    for i, motor in enumerate(rig.motors):
        if motor.resistance and motor.torque_constant:
            factors[i] = motor.resistance / motor.torque_constant**2
        elif motor.no_load_speed and motor.stall_torque:
            factors[i] = motor.no_load_speed / motor.stall_torque
    return factors


def performance(
    rig: Rig, motion: Trajectory, catalogue: Mapping[str, Motor] | None, ratios: Sequence[float] | None
) -> Performance:
    times = np.union1d(motion.turning_times(), np.linspace(motion.start, motion.end, _ENERGY_SAMPLES))
    states = motion.sample(times)
    efforts = needed_efforts(rig, states)
    power = (efforts * states.velocity + copper_factors(rig) * (efforts / reductions(rig)) ** 2).sum(axis=1)
    energy = np.trapezoid(power if rig.supply.regenerative else power.clip(0), times)
    return Performance(size(rig, motion, catalogue=catalogue, ratios=ratios), float(energy))
