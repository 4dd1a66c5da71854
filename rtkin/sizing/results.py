"""The results of sizing. Values are in SI units, and are NaN if the ratings or the duty do not determine them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from rtkin.rig import Rig

Verdict = Literal["pass", "unknown", "fail"]
VERDICTS: tuple[Verdict, ...] = ("pass", "unknown", "fail")
"""From the best to the worst."""


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=VERDICTS.index)


class Trace(NamedTuple):
    """A signal over time, decimated so that its peaks remain.

    Attributes:
        time: In s.
        value: The signal at those times, in SI units.
    """

    time: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class Check:
    """One rating, compared with what the duty needs.

    Attributes:
        usage: `value` divided by `limit`. It is 1 at the rating, and NaN if the rating is unknown.
        verdict: "pass", "fail" or "unknown".
        missing: The ratings or data that must be given before the check can pass.
        value: What the duty needs.
        limit: What the rating allows.
        unit: The SI unit of `value` and `limit`.
    """

    usage: float
    verdict: Verdict
    missing: tuple[str, ...] = ()
    value: float = math.nan
    limit: float = math.nan
    unit: str = ""


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """The checks of one motor with one gear."""

    motor: str
    """The motor's name in the rig or in the catalogue."""
    ratio: float
    """The gear ratio: turns of the motor for one turn of the gear's output."""
    checks: Mapping[str, Check]
    """By name: "peak_torque", "speed", "torque_at_speed", "heating", and one for each other rating that is given."""
    unchecked: tuple[str, ...] = ()
    """What the verdict does not cover because a rating is missing, such as "gear torque"."""

    @property
    def verdict(self) -> Verdict:
        """The worst verdict of the checks: "fail", then "unknown", then "pass"."""
        return worst(check.verdict for check in self.checks.values())

    @property
    def limited_by(self) -> str | None:
        """The name of the check with the highest usage, or None if no usage is known. Failed checks come first."""
        known = {name: check for name, check in self.checks.items() if not math.isnan(check.usage)}
        return max(known, key=lambda name: (known[name].verdict == "fail", known[name].usage), default=None)

    @property
    def margin(self) -> float:
        """1 minus the usage of the check `limited_by`. Negative if its rating is exceeded, and NaN if unknown."""
        return 1 - self.checks[self.limited_by].usage if self.limited_by else math.nan

    @property
    def missing(self) -> tuple[str, ...]:
        """The ratings or data that must be given before all checks can pass."""
        return tuple(dict.fromkeys(name for check in self.checks.values() for name in check.missing))


@dataclass(frozen=True, kw_only=True)
class Choice(Assessment):
    """A motor with the ratio that gives the largest margin, or with the smallest gear that passes.

    Attributes:
        motor: The motor's name.
        ratio: The chosen gear ratio. NaN if no gear of the catalogue fits the motor.
        checks: The checks at that ratio, by name.
        unchecked: What the verdict does not cover because a rating is missing.
        gear: The gear's name, if a catalogue of gears was given.
        ratio_range: The lowest and the highest ratio that pass. None if none does, or if a gear was chosen.
    """

    gear: str | None = None
    ratio_range: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class DriveSizing(Assessment):
    """The result for one drive, with the rig's motor and gear.

    Torques, speeds and powers are at the motor's shaft. Energies are for one cycle. An unknown value is NaN.

    Attributes:
        name: The drive's name.
        motor: The motor's name in the rig.
        ratio: The gear ratio.
        checks: By name: "peak_torque", "speed", "torque_at_speed", "heating", and one for each other given rating.
        unchecked: What the verdict does not cover because a rating is missing, such as "gear torque".
        peak_torque: The largest absolute torque, in N m.
        peak_time: The time of the peak torque, in s.
        peak_position: The positions of all drives at that time, in rad or m.
        rms_torque: In N m.
        peak_speed: In rad/s.
        peak_current: In A.
        peak_power: The largest mechanical power while the motor drives, in W.
        peak_braking_power: The largest mechanical power while it brakes, as a positive number in W.
        mean_power: The mean mechanical power, in W. Braking counts as negative.
        copper_loss: The mean loss in a cold winding, in W.
        braking_energy: The work that the load does on the shaft, in J.
        regenerated_energy: The part of that work which reaches the supply after the copper loss, in J.
        gear_loss_driving: The energy lost in the gear while the motor drives the load, in J.
        gear_loss_braking: The energy lost in the gear while the load drives the motor, in J.
        gear_peak_torque: The largest torque at the gear's output, in N m. NaN for a direct drive.
        inertia_ratio: The minimum and maximum of the load-to-rotor inertia ratio. The load includes the gear.
        peak_temperature: The winding's highest temperature, in °C.
        overheats_after: Seconds from a cold start until the motor overheats. Infinite if it never does.
        best: This motor at its best ratio. None if its ratings do not limit the ratio.
        ranking: The catalogue's motors: those that pass, smallest first, then the unknown ones, then those that fail.
        operating_points: Rows of an absolute speed in rad/s and a torque in N m, which is negative when braking.
        traces: Torques over time, in N m. "total" is the one that was sized, and "model" is the model's. The parts of
            the model's are "inertia", "velocity", "gravity", "external" and "friction". Empty for a `WorstCase`.
    """

    name: str
    peak_torque: float
    peak_time: float
    peak_position: tuple[float, ...]
    rms_torque: float
    peak_speed: float
    peak_current: float
    peak_power: float
    peak_braking_power: float
    mean_power: float
    copper_loss: float
    braking_energy: float
    regenerated_energy: float
    gear_loss_driving: float
    gear_loss_braking: float
    gear_peak_torque: float = math.nan
    inertia_ratio: tuple[float, float]
    peak_temperature: float
    overheats_after: float
    best: Choice | None
    ranking: tuple[Choice, ...]
    operating_points: np.ndarray = field(repr=False)
    traces: Mapping[str, Trace] = field(repr=False)


@dataclass(frozen=True)
class Bearing:
    """The reaction in one joint, without its drive's effort. For a planar linkage, it is the in-plane part.

    Attributes:
        name: The joint's name, or "parent-child".
        peak_force: In N.
        rms_force: The RMS over time, in N.
        equivalent_force: The cubic mean over the angle turned, in N, for calculating a ball bearing's life. NaN if the
            joint does not turn.
        peak_moment: In N m.
        trace: The magnitude of the force over time, in N.
    """

    name: str
    peak_force: float
    rms_force: float
    equivalent_force: float
    peak_moment: float
    trace: Trace = field(repr=False)


@dataclass(frozen=True, eq=False)
class Sizing:
    """The result of `size`: a verdict, each drive's figures and the bearing loads.

    Attributes:
        rig: The rig that was sized.
        duty: A description of the duty.
        duration: The length of the cycle, in s. NaN for a `WorstCase`.
        required_margin: The fraction of every rating that had to remain unused.
        drives: The result for each drive, by name.
        bearings: The joints whose reactions are statically determinate. A gimbal with three legs is overconstrained, so
            its bearing reactions are not calculated.
        notes: Warnings about the duty, the rig and the catalogues.
        once: Whether the cycle runs once from a cold start, instead of repeating.
        measured: Whether measured torque was used, instead of the model's.
        positions: Each drive's joint position over time, in rad or m. Empty for a `WorstCase`.
        speeds: Each drive's joint speed over time, in rad/s or m/s. Empty for a `WorstCase`.
    """

    rig: Rig = field(repr=False)
    duty: str
    duration: float
    required_margin: float
    drives: Mapping[str, DriveSizing]
    bearings: tuple[Bearing, ...]
    notes: tuple[str, ...]
    once: bool = False
    measured: bool = False
    positions: Mapping[str, Trace] = field(default_factory=dict, repr=False)
    speeds: Mapping[str, Trace] = field(default_factory=dict, repr=False)

    @property
    def unchecked(self) -> tuple[str, ...]:
        """What the verdict does not cover, for one drive or more, because a rating is missing."""
        return tuple(dict.fromkeys(name for drive in self.drives.values() for name in drive.unchecked))

    @property
    def verdict(self) -> Verdict:
        """The worst verdict of the drives: "fail", then "unknown", then "pass"."""
        return worst(drive.verdict for drive in self.drives.values())

    def as_dict(self) -> dict[str, Any]:
        """The verdicts and the figures in SI units, with the keys that `rtkin size --json` prints."""
        return {"verdict": self.verdict, "unchecked": list(self.unchecked), "rig": self.rig.name, **_to_json(self)}


def _to_json(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = ["verdict", "margin", "limited_by", "missing"] if isinstance(value, Assessment) else []
        names += [each.name for each in dataclasses.fields(value) if each.repr]
        return {name: _to_json(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {key: _to_json(item) for key, item in value.items()}
    return [_to_json(item) for item in value] if isinstance(value, tuple) else value
