"""A motion or a recording as a stream of the drives' states."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError, InputError, LimitError
from rtkin.files.ticks import servoing
from rtkin.motion.governor import Limiting
from rtkin.motion.trajectory import Trajectory
from rtkin.recording.reader import Recording, check_same_drives
from rtkin.rig import Rig
from rtkin.rig.per_drive import rotor_inertias

BLOCK = 50_000
MAX_SAMPLES = 50_000_000
_LONGEST_STEP = 1e-3
_FEWEST_STEPS = 10_000
_NOTABLE = 0.002
_LONGEST_STRIDE = {"rad": 0.01, "m": 5e-4}


class States(NamedTuple):
    """Samples, with a column for each drive."""

    time: np.ndarray
    weight: np.ndarray
    """The time for which each one stands."""
    q: np.ndarray
    qd: np.ndarray
    qdd: np.ndarray
    measured: np.ndarray | None = None
    """The motors' efforts at the joints, less what accelerated their rotors."""
    base: np.ndarray = np.empty((0, 9))
    """A flattened `Base` for each sample, or none if the base stands still."""


@dataclass
class Duty:
    source: str
    description: str
    count: int
    """About how many samples there are."""
    blocks: Iterator[States]
    notes: list[str] = field(default_factory=list)
    """Complete once the blocks have been read."""
    share: float | None = None
    """If the samples are a worst case rather than a cycle: the share of the time spent at it."""
    clipped: bool = False
    """Set as the blocks are read, if a drive was saturated and so the measured torque is too low."""


def motion_duty(rig: Rig, trajectory: Trajectory, start: float, end: float) -> Duty:
    if trajectory.drives != len(rig.drives):
        raise InputError(f"{trajectory.source} moves {trajectory.drives} drives, but the rig has {len(rig.drives)}")
    first, last = max(start, trajectory.start), min(end, trajectory.end)
    if first >= last:
        span = f"{trajectory.start:.6g} s to {trajectory.end:.6g} s"
        raise InputError(f"{trajectory.source} lasts from {span}; choose a start and an end within that")
    turns = trajectory.turning_times()
    strides = np.abs(trajectory.sample(turns).velocity) / [_LONGEST_STRIDE[each.unit] for each in rig.mechanism.inputs]
    steps = max(math.ceil((last - first) * max(1 / _LONGEST_STEP, strides.max())), _FEWEST_STEPS)
    if steps > MAX_SAMPLES:
        raise InputError(f"{trajectory.source} needs {steps:,} samples, over {MAX_SAMPLES:,}; size one cycle of it")
    turns = turns[(turns > first) & (turns < last)]

    notes = []
    if first < -_NOTABLE * (last - first):
        notes.append(f"the first row is already moving, so a run-up of {-first:.3g} s is included; --start 0 omits it")
    try:
        trajectory.check(rig)
    except LimitError as error:
        notes.append(f"the controller would refuse this motion: {error}")
    blocks = _sampled(trajectory, first, last, steps, turns)
    return Duty(trajectory.source, Path(trajectory.source).name, steps + len(turns), blocks, notes)


def _sampled(trajectory: Trajectory, first: float, last: float, steps: int, turns: np.ndarray) -> Iterator[States]:
    """An even grid together with the times of the extremes, weighted for the trapezoidal rule."""
    for offset in range(0, steps, BLOCK):
        grid = first + (last - first) * np.arange(offset, min(offset + BLOCK, steps) + 1) / steps
        time = np.union1d(grid, turns[slice(*np.searchsorted(turns, grid[[0, -1]]))])
        yield States(time, np.convolve(np.diff(time), [0.5, 0.5]), *trajectory.sample(time))


def recorded_duty(rig: Rig, recording: Recording, start: float, end: float, measured: bool) -> Duty:
    check_same_drives(recording, rig)
    notes = [] if recording.complete else ["the recording was cut short"]
    notes += [f"the run had a fault at {fault['time']:.3f} s: {fault['message']}" for fault in recording.faults[:3]]
    basis = "measured torque" if measured else "reference, on the rig's model"
    count = round(min(len(recording), (end - max(start, 0)) * recording.rig.control.rate))
    duty = Duty(str(recording.path), f"{Path(recording.path).name} ({basis})", count, iter(()), notes)
    duty.blocks = _replayed(recording, start, end, measured, duty)
    return duty


def _replayed(recording: Recording, start: float, end: float, measured: bool, duty: Duty) -> Iterator[States]:
    rig, used, saturated = recording.rig, 0, 0
    rotors = rotor_inertias(rig)
    vectors = ["q_ref", "qd", "qdd_ref", "torque"] if measured else ["q_ref", "qd_ref", "qdd_ref"]
    moving = ["base_motion"] if rig.base.attitude else []
    for block in recording.blocks(["time", "phase", "missed", "limiting", *vectors, *moving], BLOCK):
        rows = servoing(block["phase"]) & (block["time"] >= start) & (block["time"] <= end)
        columns = [block[name].reshape(len(rows), -1) for name in vectors]
        rows &= np.isfinite(sum(columns)).all(axis=1)
        if rows.any():
            q, qd, qdd, *torque = (column[rows] for column in columns)
            weight = (1 + block["missed"][rows]) * rig.control.period
            states = States(block["time"][rows], weight, q, qd, qdd, torque[0] - rotors * qdd if measured else None)
            yield states._replace(base=block["base_motion"][rows].reshape(-1, 9)) if moving else states
            used, saturated = used + len(q), saturated + int((block["limiting"][rows] == Limiting.TORQUE).sum())
    if not used:
        within = "" if (start, end) == (-math.inf, math.inf) else " between the start and the end"
        if measured:
            raise FileError(f"{recording.path}: no enabled drive reported its torque{within}; size it on the model")
        raise FileError(f"{recording.path}: the drives were never enabled{within}, so there is nothing to size")
    if saturated and measured:
        duty.clipped = True
        duty.notes.append(f"a drive was at its torque limit for {saturated} ticks, so more was needed than measured")
