"""Converts a motion or a recording into blocks of drive states."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError, InputError, LimitError
from rtkin.files.ticks import follows_reference
from rtkin.motion.governor import Limiting
from rtkin.motion.trajectory import Trajectory
from rtkin.recording.reader import Recording, check_same_drives
from rtkin.rig import Rig
from rtkin.rig.per_drive import rotor_inertias

from .sampling import Edge, Grid, crossings, load_edges

BLOCK = 50_000
"""Samples per block: enough to make NumPy's overhead small, and only 400 kB for each signal."""
_MIN_REPORTED_RUN_UP = 0.002
"""As a fraction of the duration. A shorter run-up hardly changes the RMS torque, so it gets no note."""


class States(NamedTuple):
    """Samples, with a column for each drive."""

    time: np.ndarray
    weight: np.ndarray
    """Each sample's weight in an integral over time, in s."""
    q: np.ndarray
    qd: np.ndarray
    qdd: np.ndarray
    measured: np.ndarray | None = None
    """The measured efforts at the joints, minus the effort that accelerated the rotors."""
    base: np.ndarray = np.empty((0, 9))
    """A flattened `Base` for each sample, or none if the base stands still."""


@dataclass
class Duty:
    """The motion to size for, as blocks of states that can be read once."""

    source: str
    description: str
    count: int
    duration: float
    """`count` and `duration` are estimates of the number of samples and of the seconds."""
    blocks: Iterator[States]
    notes: list[str] = field(default_factory=list)
    """Complete once the blocks have been read."""
    duty_factor: float | None = None
    """For a worst case: the fraction of the time spent at it. None for a cycle."""
    measured: bool = False
    sample: Callable[[np.ndarray], States] | None = None
    """Gives the states at any times. None unless the duty is a continuous curve."""
    needed_to_pass: list[str] = field(default_factory=list)
    """If the samples may underestimate the load: the data that a pass needs. Complete after the last block."""


def motion_duty(rig: Rig, trajectory: Trajectory, start: float, end: float) -> Duty:
    if trajectory.drives != len(rig.drives):
        raise InputError(f"{trajectory.source} moves {trajectory.drives} drives, but the rig has {len(rig.drives)}")
    first, last = max(start, trajectory.start), min(end, trajectory.end)
    if first >= last:
        span = f"{trajectory.start:.6g} s to {trajectory.end:.6g} s"
        raise InputError(f"{trajectory.source} lasts from {span}; choose a start and an end within that")
    grid = Grid(rig, trajectory, first, last)

    notes = list(trajectory.notes)
    if first < -_MIN_REPORTED_RUN_UP * (last - first):
        notes.append("the run-up is included in the cycle; --start 0 omits it")
    try:
        trajectory.check(rig)
    except LimitError as error:
        notes.append(f"the controller would refuse this motion: {error}")

    def sample(time: np.ndarray) -> States:
        """Weighted for the trapezoidal rule."""
        return States(time, np.convolve(np.diff(time), [0.5, 0.5]), *trajectory.sample(time))

    source, blocks = trajectory.source, map(sample, grid.blocks(BLOCK))
    needed_to_pass = ["motion without smoothing"] if trajectory.hides_motion else []
    return Duty(
        source, Path(source).name, grid.count, last - first, blocks, notes, sample=sample, needed_to_pass=needed_to_pass
    )


def recorded_duty(rig: Rig, recording: Recording, start: float, end: float, measured: bool) -> Duty:
    check_same_drives(recording, rig)
    notes = [] if recording.complete else ["the recording was cut short, so the end of the run is missing"]
    notes += [f"the run had a fault at {fault['time']:.3f} s: {fault['message']}" for fault in recording.faults[:3]]
    basis = "measured torque" if measured else "reference motion, with the rig's model"
    count = round(min(len(recording), (end - max(start, 0)) * recording.rig.control.rate))
    name, duration = f"{Path(recording.path).name} ({basis})", max(count, 1) * recording.rig.control.period
    duty = Duty(str(recording.path), name, count, duration, iter(()), notes, measured=measured)
    duty.blocks = _recorded_states(recording, start, end, measured, duty)
    if not measured and (edges := load_edges(rig)):
        duty.blocks = _with_edges(duty.blocks, edges)
    return duty


def _with_edges(blocks: Iterator[States], edges: list[Edge]) -> Iterator[States]:
    """Add samples of zero weight on both sides of each edge of a load, which may lie between two ticks."""
    last = None
    for states in blocks:
        columns = [states.time[:, None], states.weight[:, None], states.q, states.qd, states.qdd]
        table = np.hstack([*columns, states.base] if len(states.base) else columns)
        table, carried = (table, 0) if last is None else (np.vstack([last, table]), 1)
        last, drives = table[-1], states.q.shape[1]
        _, row, drive, crossed = crossings(edges, table[None, :, 2 : 2 + drives])
        before, after = table[row, 2 + drive], table[row + 1, 2 + drive]
        adjacent = table[row + 1, 0] - table[row, 0] < 1.5 * table[row + 1, 1]
        share = np.clip((crossed - before) / (after - before) + [[-1e-6], [1e-6]], 0, 1)[:, adjacent].ravel()
        row = np.tile(row[adjacent], 2)
        added = table[row] + share[:, None] * (table[row + 1] - table[row])
        added[:, 1] = 0.0
        table = np.vstack([table[carried:], added])
        table = table[np.argsort(table[:, 0], kind="stable")]
        q, qd, qdd, base = np.split(table[:, 2:], [drives, 2 * drives, 3 * drives], axis=1)
        yield States(table[:, 0], table[:, 1], q, qd, qdd, None, base if len(states.base) else states.base)


def _recorded_states(recording: Recording, start: float, end: float, measured: bool, duty: Duty) -> Iterator[States]:
    rig, used, saturated = recording.rig, 0, 0
    rotors = rotor_inertias(rig)
    vectors = ["q_ref", "qd", "qdd_ref", "torque"] if measured else ["q_ref", "qd_ref", "qdd_ref"]
    moving = ["base_motion"] if rig.base.attitude else []
    for block in recording.blocks(["time", "phase", "missed", "limiting", *vectors, *moving], BLOCK):
        rows = follows_reference(block["phase"]) & (block["time"] >= start) & (block["time"] <= end)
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
        duty.needed_to_pass.append("unsaturated torque")
        duty.notes.append(f"a drive was at its torque limit for {saturated} ticks, so it needed more than was measured")
