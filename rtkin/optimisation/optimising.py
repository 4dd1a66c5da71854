"""`optimise`: turns a motion file into a better one, which is then read back and checked like any other."""

import csv
import io
import tempfile
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rtkin.errors import FileError, InputError, LimitError, suggest
from rtkin.files.text import PathLike, write_text
from rtkin.motion.limits import slowdown
from rtkin.motion.motion_file import Rows, read_motion
from rtkin.motion.trajectory import Trajectory
from rtkin.rig import Motor, Rig

from .balancing import Balance, Counterweight, Spring
from .performance import Performance, copper_factors, performance
from .problem import Objective, Problem
from .profiles import MAX_MOVES, Profiles
from .solver import minimise

_RESERVES = (0.003, 0.015, 0.05)
"""Fractions of the limits to leave unused. If a limit is exceeded between the solver's samples, the next is tried."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """The result of `optimise`.

    Attributes:
        objective: What was minimised.
        rig: The rig with the chosen counterweights and springs.
        trajectory: The optimised motion.
        row_times: The time at which each row of the input file is reached, in s. Only the objective "time" changes
            them.
        before: The figures of the original motion and rig.
        after: The figures of the optimised motion and rig.
        saving: The fraction by which the objective has fallen.
        parts: For each counterweight or spring, its values in SI units and a "description".
        notes: Warnings about the motion file and the result.
        text: The content of the optimised motion file.
    """

    objective: Objective
    rig: Rig = field(repr=False)
    trajectory: Trajectory = field(repr=False)
    row_times: np.ndarray
    before: Performance = field(repr=False)
    after: Performance = field(repr=False)
    saving: float
    parts: tuple[dict[str, Any], ...]
    notes: tuple[str, ...]
    text: str = field(repr=False)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the optimised motion file. Use `rig.save` to write the rig.

        Args:
            path: The CSV file to write.
            overwrite: Replace the file if it exists.

        Raises:
            FileError: The file exists and `overwrite` is false, or it cannot be written.
        """
        write_text(path, self.text, overwrite)

    def as_dict(self) -> dict[str, Any]:
        """The figures in SI units, with the keys that `rtkin optimise --json` prints."""
        own = {name: getattr(self, name) for name in ("objective", "saving", "row_times", "parts", "notes")}
        return {**own, "before": self.before.as_dict(), "after": self.after.as_dict()}


def optimise(
    rig: Rig,
    motion: PathLike,
    objective: Objective = "rms_torque",
    *,
    balance: Sequence[Counterweight | Spring] = (),
    catalogue: Mapping[str, Motor] | None = None,
    ratios: Sequence[float] | None = None,
) -> Optimum:
    """Find the best motion through the rows of a motion file, within all of the rig's limits.

    Args:
        rig: The machine.
        motion: The motion file. Its dwells and constant speeds are kept, and its other laws are replaced.
        objective: What to minimise: "rms_torque", "peak_torque", "energy" or "time". Only "time" moves the rows' times.
        balance: Counterweights and springs to choose together with the motion.
        catalogue: Motors to rank for the original and for the optimised motion, as from `load_catalogue`.
        ratios: The available gear ratios for those motors. By default any ratio is allowed.

    Returns:
        The motion, the rig, and the figures before and after. The optimum is a local one.

    Raises:
        InputError: An argument or the file is invalid.
        LimitError: No motion was found within the rig's limits.
    """
    if objective not in typing.get_args(Objective):
        raise InputError(f"the objective {objective!r} is unknown; {suggest(objective, typing.get_args(Objective))}")
    if objective == "energy" and np.isnan(copper_factors(rig)).any():
        raise InputError("the energy needs each motor's resistance and torque_constant; add them to the rig")
    rows = read_motion(rig, motion)
    original = Trajectory._from_rows(rig, rows)
    before = performance(rig, original, catalogue, ratios)
    parts = Balance(rig, balance, original.sample(np.linspace(0, rows.times[-1], 4000)).position)
    profiles = _profiles(rig, rows, original, objective, parts)
    if not len(profiles.moves) and not (balance and objective != "time"):
        if profiles.too_many:
            raise FileError(
                f"{motion}: it has over {MAX_MOVES} moves, summed over the drives, which is too many to optimise; "
                "keep only the rows that the machine must reach"
            )
        raise FileError(
            f"{motion}: it has only dwells and constant speeds, which are not changed; add a row that moves"
        )

    problem = Problem(rig, profiles, parts, objective)
    x, notes = minimise(problem.model, problem.start), list(original.notes)
    if objective != "time" and len(profiles.moves) and problem.model(x, False).cost_and_violation()[1] > _RESERVES[1]:
        # The search can stall far outside the limits. The quickest motion, slowed to the rows' times, is inside them.
        quickest = Problem(rig, _profiles(rig, rows, original, "time", parts), parts, "time")
        quickest.rms_limits = np.full(len(rig.drives), np.inf)
        x = quickest.profiles.at_original_times(minimise(quickest.model, quickest.start))
    for problem.reserve in _RESERVES:
        x = minimise(problem.model, x)
        balanced, (times, q, row_times) = parts.rig(problem.parts_of(x)), profiles.table(x)
        text = _motion_text(rig, times, q)
        trajectory = _read_back(balanced, text)
        if violation := _limit_violation(balanced, trajectory):
            if problem.model(x, False).cost_and_violation()[1] > _RESERVES[-1]:
                break
            continue
        after = performance(balanced, trajectory, catalogue, ratios)
        heat = np.array([drive.checks["heating"].usage for drive in after.sizing.drives.values()])
        if objective != "time" or not (heat > 1).any():
            break
        problem.rms_limits = problem.rms_limits / np.fmax(heat, 1)  # for example, in a hot room

    chosen = parts.parts(problem.parts_of(x))
    if (violation or _cost(after, objective) > _cost(before, objective)) and not _limit_violation(rig, original):
        notes.append("nothing better was found within the rig's limits, so the motion and the rig are unchanged")
        balanced, trajectory, after, chosen, row_times = rig, original, before, [], rows.times
        text = _motion_text(rig, *_resampled(original))
    elif violation:
        remedy = "reduce the load" if objective == "time" else "allow more time (minimising the time shows how much)"
        raise LimitError(f"no motion through the rows of {motion} was found within the limits: {violation}; {remedy}")
    saving = 1 - _cost(after, objective) / _cost(before, objective) if _cost(before, objective) else 0.0
    figures = tuple({**part.figures, "description": part.description} for part in chosen)
    return Optimum(objective, balanced, trajectory, row_times, before, after, saving, figures, tuple(notes), text)


def _profiles(rig: Rig, rows: Rows, original: Trajectory, objective: Objective, parts: Balance) -> Profiles:
    profiles = Profiles(rows, original, objective == "time", len(parts.start))
    if objective == "time" and len(profiles.moves):  # start at half the allowed speed, which needs little torque
        profiles.start = profiles.slowed(profiles.start, 2 * slowdown(rig, original))
    return profiles


def _cost(result: Performance, objective: Objective) -> float:
    """The objective's value. With several drives, each torque is divided by that drive's rating."""
    rig, drives = result.sizing.rig, result.sizing.drives.values()
    if objective == "rms_torque":
        rated = [motor.rated_torque or 0.0 for motor in rig.motors]
        return float(
            np.linalg.norm(np.divide([d.rms_torque for d in drives], rated if all(rated) else rig.torque_limits))
        )
    if objective == "peak_torque":
        return float(np.divide([drive.peak_torque for drive in drives], rig.torque_limits).max())
    return result.energy if objective == "energy" else result.sizing.duration


def _limit_violation(rig: Rig, trajectory: Trajectory) -> str:
    """The reason why the controller would refuse the motion, without its advice. Empty if it would play it."""
    try:
        trajectory.check(rig)
    except LimitError as error:
        return str(error).partition(";")[0]
    return ""


def _resampled(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    times = np.linspace(trajectory.start, trajectory.end, int(np.clip(1000 * trajectory.duration, 1000, 100_000)))
    return times - times[0], trajectory.sample(times).position


def _motion_text(rig: Rig, times: np.ndarray, q: np.ndarray) -> str:
    """The motion file. It has enough digits for the reader's spline to reproduce the optimised curve."""
    joints, text = rig.mechanism.inputs, io.StringIO()
    header = ["time_s", *(f"{joint.name}_{joint.units.position.shown}" for joint in joints)]
    csv.writer(text, lineterminator="\n").writerow(header)
    np.savetxt(text, np.column_stack([times, q * [joint.units.factor for joint in joints]]), "%.15g", ",")
    return text.getvalue()


def _read_back(rig: Rig, text: str) -> Trajectory:
    with tempfile.TemporaryDirectory() as folder:
        write_text(path := Path(folder) / "motion.csv", text)
        rows = read_motion(rig, path)
    rows.path, rows.lines = "the best motion found", rows.lines[:0]
    return Trajectory._from_rows(rig, rows)
