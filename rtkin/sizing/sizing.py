"""`size`: reads a duty once, and checks the drives against it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from rtkin.errors import InputError
from rtkin.files.text import PathLike
from rtkin.motion.trajectory import Trajectory
from rtkin.recording.reader import Recording, is_recording
from rtkin.rig import Gear, Motor, Rig

from .accumulators import BearingAccumulator, Candidates, DriveAccumulator
from .braking import BusAccumulator
from .duties import Duty, States, motion_duty, recorded_duty
from .joint_loads import JointLoads
from .logs import logged_duty
from .ratings import voltage_of_ratings
from .results import Assessment, Choice, DriveSizing, Sizing
from .sampling import around_peaks
from .summaries import MinMaxDecimator
from .wording import figure
from .worst_case import WorstCase, worst_case_duty

Source = Trajectory | Recording | WorstCase
MAX_RATIOS = 100
"""More than a series of gearheads has. It limits the time of a ranking."""
_REFINEMENTS = 3
"""Each makes the steps next to a peak 16 times shorter, so three turn 1 ms into 0.25 µs."""
_USUAL_INERTIA_RATIO = {"geared": 10.0, "direct": 100.0}
"""Above these, a servo is often hard to tune. A direct drive is stiffer, so it allows a higher ratio."""
_AssessmentT = TypeVar("_AssessmentT", bound=Assessment)


def open_source(rig: Rig, source: Source | PathLike) -> Source:
    if isinstance(source, Source):
        return source
    return Recording(source) if is_recording(source) else Trajectory.load(rig, source)


def is_csv_log(source: Source | PathLike, measured: bool) -> bool:
    return measured and not isinstance(source, Source) and not is_recording(source)


def size(
    rig: Rig,
    source: Source | PathLike,
    *,
    measured: bool = False,
    start: float = -math.inf,
    end: float = math.inf,
    once: bool = False,
    margin: float = 0.0,
    catalogue: Mapping[str, Motor] | None = None,
    ratios: Sequence[float] | None = None,
    gears: Mapping[str, Gear] | None = None,
    shafts: bool = False,
) -> Sizing:
    """Check the rig's motors, gears and supply on a duty, and find their best ratios.

    Args:
        rig: The machine.
        source: A motion or a recording, as a file or an object, or a `WorstCase`.
        measured: Use the torque in a recording or a CSV log. Otherwise the rig's model gives the torque.
        start: The start of the part to size, in s.
        end: The end of that part, in s.
        once: The part runs once from a cold start. Otherwise it repeats continuously.
        margin: The fraction of every rating that must remain unused, from 0 to below 1.
        catalogue: Motors to rank for each drive, as from `load_catalogue`.
        ratios: The available gear ratios, up to 100. By default any ratio is allowed. Do not combine with `gears`.
        gears: Gears to pair with the catalogue's motors, or with the rig's, as from `load_gears`.
        shafts: The CSV log holds values at the motor shafts, so each drive's ratio, direction and zero are applied.

    Returns:
        The verdict, what it does not cover, and each drive's checks and figures in SI units.

    Raises:
        InputError: An argument or a file is invalid.
        KinematicError: The motion is out of reach or passes through a singularity.
        LimitError: A `WorstCase` exceeds the position limits, or is too near a singularity.
    """
    if not 0 <= margin < 1:
        raise InputError(f"the margin is {margin:.0%}; it must be from 0 to below 100%")
    candidates = _candidates_from(catalogue, gears, ratios)
    duty = _duty(rig, source, start, end, measured, once, shafts)

    joint_loads, duration, motion = JointLoads(rig, duty.source), 0.0, MinMaxDecimator(duty.count)
    drives = [DriveAccumulator(rig, index, duty, once) for index in range(len(rig.drives))]
    bearings, bus = (
        BearingAccumulator(joint_loads.joints, duty),
        BusAccumulator(rig.supply, duty.count, duty.duration, once),
    )
    on_bus = [drive.supply_voltage == rig.supply.voltage for drive in rig.drives]
    for block in duty.blocks:
        states, parts, reactions = _loads(block, duty, joint_loads, drives)
        duration += float(states.weight.sum())
        bearings.add(states, reactions)
        returned = np.array([drive.add(states, parts) for drive in drives])
        if duty.duty_factor is None:
            bus.add(states.weight, returned[on_bus].sum(axis=0))
            motion.add(states.time, np.hstack([states.q, states.qd]).T)

    results = []
    for accumulator, shares_bus in zip(drives, on_bus, strict=True):
        drive = _with_braking(
            rig, accumulator.result(duration, margin, candidates), bus, shares_bus and duty.duty_factor is None, margin
        )
        results.append(_drive_without_pass(drive, tuple(duty.needed_to_pass)) if duty.needed_to_pass else drive)
    notes = [*duty.notes, *getattr(catalogue, "notes", ()), *getattr(gears, "notes", ()), *_warnings(rig, results)]
    if not (rig.mechanism.bodies or measured):
        notes.append("the rig has no [bodies], so its links are assumed to be massless")
    if bearings.skipped:
        notes.append(f"the bearing loads leave out {bearings.skipped} samples at which the reactions are indeterminate")
    is_cycle, names = duty.duty_factor is None, [drive.name for drive in results]
    repeats = f", {duration:.4g} s {'once from a cold start' if once else 'repeated continuously'}" if is_cycle else ""
    traces = motion.traces() if is_cycle else []
    return Sizing(
        rig=rig,
        duty=duty.description + repeats,
        duration=duration,
        required_margin=margin,
        drives=dict(zip(names, results, strict=True)),
        bearings=bearings.result(),
        notes=tuple(notes),
        once=once,
        measured=measured,
        positions=dict(zip(names, traces, strict=False)),
        speeds=dict(zip(names, traces[len(names) :], strict=False)),
    )


def _candidates_from(
    catalogue: Mapping[str, Motor] | None, gears: Mapping[str, Gear] | None, ratios: Sequence[float] | None
) -> Candidates:
    if ratios is not None and not (0 < len(ratios) <= MAX_RATIOS and all(1e-6 < ratio < 1e6 for ratio in ratios)):
        raise InputError(
            f"the ratios are {list(ratios)!r:.60}; give 1 to {MAX_RATIOS} positive numbers below a million"
        )
    if gears and ratios:
        raise InputError("each gear has its own ratio; give either gears or ratios")
    for name, gear in (gears or {}).items():
        if not (gear.ratio and gear.efficiency and (gear.rated_torque or gear.peak_torque)):
            raise InputError(f"the gear {name!r:.60} needs a ratio, an efficiency, and a rated or a peak torque")
    return Candidates(catalogue or {}, gears or {}, None if ratios is None else [float(ratio) for ratio in ratios])


def _duty(
    rig: Rig, source: Source | PathLike, start: float, end: float, measured: bool, once: bool, shafts: bool
) -> Duty:
    if not start < end:
        raise InputError(f"the start, {start:g} s, is not before the end, {end:g} s; swap them")
    if not isinstance(source, Source) and is_csv_log(source, measured):
        return logged_duty(rig, source, shafts, start, end)
    if shafts:
        raise InputError("shafts applies only to a CSV log that is sized on its measured torque; leave it out")
    source = open_source(rig, source)
    if isinstance(source, Recording):
        return recorded_duty(rig, source, start, end, measured)
    if measured:
        raise InputError("only a recording or a CSV log has measured torque; give one, or size on the model")
    if isinstance(source, Trajectory):
        return motion_duty(rig, source, start, end)
    if once or math.isfinite(start) or math.isfinite(end):
        raise InputError("start, end and once do not apply to a workspace; use its duty to set the time at full load")
    return worst_case_duty(rig, source)


def _loads(
    states: States, duty: Duty, joint_loads: JointLoads, drives: Sequence[DriveAccumulator]
) -> tuple[States, np.ndarray, np.ndarray]:
    """The loads of one block. A curve is first sampled more finely around the peaks of shaft and gear torque."""
    for _round in range(_REFINEMENTS):
        if duty.sample is None:
            break
        parts, _ = joint_loads.loads(states, reactions=False)
        joint_loads.rewind()
        by_drive = [drive.torques(states, parts) for drive in drives]
        extra = around_peaks(
            states.time, np.array([each for torques in by_drive for each in (torques.torque, torques.load)])
        )
        if not len(extra):
            break
        states = duty.sample(np.union1d(states.time, extra))
    return states, *joint_loads.loads(states)


def _with_braking(rig: Rig, drive: DriveSizing, bus: BusAccumulator, on_bus: bool, margin: float) -> DriveSizing:
    """Add the DC bus's checks to a drive that returns energy to it."""
    if drive.braking_energy < 1e-9 or drive.regenerated_energy < 1e-9:
        return drive
    checks = bus.checks(margin) if on_bus else {}
    if checks or (on_bus and rig.supply.regenerative):
        return replace(drive, checks={**drive.checks, **checks})
    return replace(drive, unchecked=(*drive.unchecked, "braking energy"))


def _warnings(rig: Rig, results: Sequence[DriveSizing]) -> list[str]:
    notes = []
    if rig.simulation.ambient > rig.estimation.ambient:
        notes.append(
            f"sizing uses estimation.ambient, {rig.estimation.ambient:g} °C, and not the simulator's "
            f"{rig.simulation.ambient:g} °C; raise estimation.ambient to size for that temperature"
        )
    for drive, motor in zip(results, rig.motors, strict=True):
        usual = _USUAL_INERTIA_RATIO["direct" if math.isnan(drive.gear_peak_torque) else "geared"]
        if drive.inertia_ratio[1] > usual and not motor.max_inertia_ratio:
            notes.append(
                f"drive {drive.name} has a load-to-rotor inertia ratio of {figure(drive.inertia_ratio[1])}, and over "
                f"{usual:g} a servo may be hard to tune; give the motor's max_inertia_ratio to check it"
            )
        if (volts := voltage_of_ratings(motor)) != motor.voltage:
            notes.append(
                f"motor {drive.motor} needs {volts:.3g} V for its no_load_speed, by its torque_constant, but its "
                f"voltage is only {motor.voltage:g} V; set the motor's voltage to its rated voltage, and put a lower "
                "supply voltage under [supply]"
            )
    return list(dict.fromkeys(notes))


def _without_pass(assessment: _AssessmentT, needed_to_pass: tuple[str, ...]) -> _AssessmentT:
    """Turn a pass into unknown. A duty that may underestimate the load can fail a motor, but cannot pass one."""
    peak = assessment.checks.get("peak_torque")
    if peak is None or peak.verdict == "fail":
        return assessment
    peak = replace(peak, verdict="unknown", missing=(*peak.missing, *needed_to_pass))
    changes: dict[str, Any] = {"ratio_range": None} if isinstance(assessment, Choice) else {}
    return replace(assessment, checks={**assessment.checks, "peak_torque": peak}, **changes)


def _drive_without_pass(drive: DriveSizing, needed_to_pass: tuple[str, ...]) -> DriveSizing:
    best, ranking = (
        drive.best and _without_pass(drive.best, needed_to_pass),
        (_without_pass(each, needed_to_pass) for each in drive.ranking),
    )
    return replace(_without_pass(drive, needed_to_pass), best=best, ranking=tuple(ranking))
