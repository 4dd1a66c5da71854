"""`identify`: fits a whole log. The fitted body is physically consistent, and no friction is negative."""

import math
from typing import NamedTuple

import numpy as np

from rtkin.errors import FileError, InputError
from rtkin.files.text import PathLike
from rtkin.recording.reader import Recording
from rtkin.rig import Rig

from .batches import EFFORT, Sums, gather_all_terms
from .equations import OVERLAP, new_equations
from .fitted_rig import fitted_rig
from .logs import Log, LogStatistics, log_statistics, open_log, without_lag
from .parameters import (
    IDENTIFIABLE_SIGMA,
    LAG,
    OTHER_LINKS,
    PAYLOAD,
    Problem,
    friction_index,
    new_problem,
    payload_link,
    viscous_index,
)
from .regression import mean_squares, physically_consistent
from .results import POOR_FIT, Fit, Identification, Parameter, named_parameters
from .terms import (
    CABLE_STIFFNESS,
    LOAD_FRICTION,
    STRIBECK_RISE,
    STRIBECK_SHIFT,
    STRIBECK_STEP,
    TORQUE_OFFSET,
    Selection,
    select,
    term_index,
)
from .windows import new_windows

_MIN_EQUATIONS = 5 * OVERLAP
"""Five independent equations. With fewer, the residuals say too little about a drive's noise."""
_INSTANT_TORQUE = {"dynamixel", "moteus"}
_LAG_PRIOR_SIGMA = 0.02
"""Seconds. Buses and current filters delay a torque reading by up to about this much."""
_MAX_LAG = 0.1
"""In seconds: five times the usual delay. It keeps a bad fit from shifting the torques without limit."""
_LINEAR_LAG = 1e-3
"""In seconds. The equations are linearised in the lag. At this lag their error is 0.2% at 10 Hz."""
_MIN_REPORTED_LAG = 3e-3
"""In seconds. A lag of a few control cycles is normal, so only a longer one gets a note."""
_MAX_PASSES = 6
"""Each pass reads the whole log again, so this limits the time if the lag does not converge."""
_TYPICAL_TRAVEL = {"rad": 1.0, "m": 0.1}
"""The order of magnitude of a joint's range. It only scales the prior of the cable stiffness."""


class _Pass(NamedTuple):
    """One reading of the log, with the torques moved earlier by `shift` seconds."""

    problem: Problem
    selection: Selection
    hop: float
    mean_loads: np.ndarray
    shift: float


def _read(rig: Rig, log: Log, statistics: LogStatistics, shift: float, change: np.ndarray) -> _Pass | None:
    """None if no drive has enough equations. A drive with too few is left out."""
    problem, windows = new_problem(rig, statistics.period), new_windows(rig, statistics.period, statistics.speeds)
    problem.resolutions[: len(rig.drives)], problem.prior_sigma[LAG] = (
        statistics.resolutions,
        max(_LAG_PRIOR_SIGMA, statistics.period),
    )
    blocks = without_lag(log(), shift, windows.longest_gap) if shift else log()
    sums, mean_loads = gather_all_terms(rig, new_equations(problem, windows), blocks, statistics.speeds, change)
    few = sums.counts < _MIN_EQUATIONS
    sums.products[few], sums.counts[few] = 0.0, 0.0
    travels = np.array([_TYPICAL_TRAVEL[joint.unit] for joint in rig.mechanism.inputs])
    return None if few.all() else _Pass(problem, select(problem, sums, travels), windows.hop, mean_loads, shift)


def _refined(rig: Rig, log: Log, statistics: LogStatistics, result: _Pass) -> _Pass:
    """Read the log again until the remaining lag is small, and at least once if load friction was found."""
    for number in range(1, _MAX_PASSES):
        unknowns, _, best, _, absent, _ = result.selection
        change = best.deviation * unknowns.prior_sigma
        late = abs(change[LAG]) > max(_LINEAR_LAG, 2 * best.sigma[LAG] * unknowns.prior_sigma[LAG])
        loaded = any(term_index(result.problem, i, LOAD_FRICTION) not in absent for i in range(len(rig.drives)))
        if not (late or (loaded and number == 1)):
            break
        shift = float(np.clip(result.shift + late * change[LAG], -_MAX_LAG, _MAX_LAG))
        result = _read(rig, log, statistics, shift, change) or result
    return result


def _sigma(selection: Selection, tolerance: float, gradient: np.ndarray) -> float:
    """The standard deviation of a function of the parameters, given its gradient.

    The torque errors of the drives may be correlated or independent. The case with the larger error is used.
    """
    gradient = gradient * selection.unknowns.prior_sigma
    by_torque = selection.best.by_torque @ gradient
    systematic = tolerance * max(abs(by_torque.sum()), float(np.linalg.norm(by_torque)))
    return math.sqrt(gradient @ selection.with_rejected.covariance @ gradient + systematic**2)


def _parameters(rig: Rig, result: _Pass, values: np.ndarray, top_speeds: np.ndarray) -> dict[str, Parameter]:
    problem, selection, basis = result.problem, result.selection, np.eye(len(values))

    def sigma(gradient: np.ndarray) -> float:
        return _sigma(selection, rig.estimation.torque_tolerance, gradient)

    reported = np.r_[:PAYLOAD, friction_index(0) : problem.count : 2, viscous_index(0) : problem.count : 2]
    sigmas = [sigma(basis[j]) if selection.best.sigma[j] < IDENTIFIABLE_SIGMA else math.inf for j in reported]
    parameters = named_parameters(rig, values[reported], sigmas)
    for i, joint in enumerate(rig.mechanism.inputs):
        offset, load, cable, rise, shift = (
            term_index(problem, i, term)
            for term in (TORQUE_OFFSET, LOAD_FRICTION, CABLE_STIFFNESS, STRIBECK_RISE, STRIBECK_SHIFT)
        )
        for key, j, gradient, unit in (
            ("torque_offset", offset, basis[offset], joint.units.effort),
            ("load_friction", load, basis[load], ""),
            ("cable_stiffness", cable, basis[cable], f"{joint.units.effort}/{joint.unit}"),
            ("breakaway_friction", rise, basis[rise] + basis[friction_index(i)], joint.units.effort),
        ):
            if j not in selection.absent and values[j]:
                parameters[f"{key}_{joint.name}"] = Parameter(float(gradient @ values), sigma(gradient), unit)
        if f"breakaway_friction_{joint.name}" in parameters:
            steps = float(np.clip(values[shift] / values[rise], -1, 1))
            speed = float(top_speeds[i] * selection.stribeck_fractions[i]) * math.exp(STRIBECK_STEP * steps)
            gradient = speed * STRIBECK_STEP * (basis[shift] - steps * basis[rise]) / values[rise]
            parameters[f"stribeck_speed_{joint.name}"] = Parameter(speed, sigma(gradient), f"{joint.unit}/s")
    return parameters


def _fits(rig: Rig, sums: Sums, deviation: np.ndarray, hop: float) -> dict[str, Fit]:
    torque = np.sqrt(sums.products[:, EFFORT, EFFORT] / np.maximum(sums.counts, 1))
    before, after = (np.sqrt(mean_squares(sums, x)) for x in (np.zeros_like(deviation), deviation))
    rows = np.column_stack([sums.counts * hop, torque, before, after]).tolist()
    return {joint.name: Fit(*row) for joint, row in zip(rig.mechanism.inputs, rows, strict=True)}


def _notes(rig: Rig, fits: dict[str, Fit], has_effort: np.ndarray, other_links: float, lag: float) -> tuple[str, ...]:
    notes = []
    for (name, fit), reported in zip(fits.items(), has_effort, strict=True):
        if not fit.seconds:
            notes.append(f"drive {name} {'hardly moves' if reported else 'reports no torque'}, so the fit ignores it")
        if fit.residual > POOR_FIT * fit.torque:
            notes.append(
                f"{fit.residual / fit.torque:.0%} of the torque of drive {name} is unexplained; check the signs, "
                "ratios and zeros, and that nothing touched the machine, or move it faster"
            )
    if other_links != 1:
        notes.append(f"the fitted rig scales the masses of the other links by {other_links:.3f}, to match the log")
    if abs(lag) > _MIN_REPORTED_LAG:
        order = "later" if lag > 0 else "earlier"
        notes.append(f"the torque is reported {1e3 * abs(lag):.1f} ms {order} than the position; this is corrected")
    if protocols := sorted(_INSTANT_TORQUE & {rig.buses[drive.bus].protocol for drive in rig.drives}):
        notes.append(
            f"{' and '.join(protocols)} drives report the torque of one instant in each cycle, which biases the "
            "inertias; keep estimation.torque_tolerance at 0.05 or more, and use the highest control.rate"
        )
    return tuple(notes)


def identify(
    rig: Rig, source: Recording | PathLike, *, link: str | None = None, shafts: bool = False
) -> Identification:
    """Fit one link's mass properties and the drives' friction to a recording or a CSV log.

    Args:
        rig: The machine. Its values are the starting point of the fit.
        source: A `Recording`, or the path of a recording or a CSV log.
        link: The link to fit. It overrides the rig's `estimation.link`.
        shafts: The CSV log holds values at the motor shafts, so each drive's ratio, direction and zero are applied.

    Returns:
        The parameters in SI units, and a copy of the rig with them. Each sigma includes the rig's
            `estimation.torque_tolerance`. A poor fit raises no error, so check `is_good`.

    Raises:
        FileError: The log cannot be read, is from another mechanism, or has no torques or too little motion.
        InputError: `rig` is not a `Rig`, or `link` is unknown.
    """
    if not isinstance(rig, Rig):
        raise InputError(f"the first argument must be a Rig, not {type(rig).__name__}; use Rig.load(path)")
    rig = rig.edited({"estimation.link": link}) if link else rig
    path = source.path if isinstance(source, Recording) else source
    log = open_log(rig, path, shafts)
    statistics = log_statistics(log, len(rig.drives))
    if not statistics.has_effort.any():
        raise FileError(f"{path}: no drive reports a torque while it is on; identification needs torque or current")
    if not (first := _read(rig, log, statistics, 0.0, np.zeros(LAG))):
        raise FileError(
            f"{path}: there is too little continuous motion within the mechanism's reach; "
            "check the units of the positions, or record the motion from `rtkin excite`"
        )
    result = _refined(rig, log, statistics, first)
    unknowns, sums, best, _, absent, _ = result.selection
    deviation = physically_consistent(unknowns, best.deviation, best.information)
    deviation[list(absent)] = 0.0
    values = unknowns.prior + deviation * unknowns.prior_sigma
    values[deviation < unknowns.lowest + 1e-5] = 0.0  # the optimiser stops just short of its bound
    values[OTHER_LINKS] = other_links = max(float(values[OTHER_LINKS]), 0.0)

    parameters, fits = _parameters(rig, result, values, statistics.speeds), _fits(rig, sums, deviation, result.hop)
    loads = {name: load for (name, fit), load in zip(fits.items(), result.mean_loads, strict=True) if fit.seconds}
    lag = result.shift + float(values[LAG])
    return Identification(
        link=payload_link(rig),
        parameters=parameters,
        rig=fitted_rig(rig, values, parameters, loads),
        fits=fits,
        other_links=other_links,
        torque_lag=lag,
        notes=_notes(rig, fits, statistics.has_effort, other_links, lag),
        torque_tolerance=rig.estimation.torque_tolerance,
    )
