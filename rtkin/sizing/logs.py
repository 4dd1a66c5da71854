"""A CSV log from another controller as a duty. The torques are not filtered; only the positions are smoothed."""

from pathlib import Path

import numpy as np

from rtkin.errors import FileError
from rtkin.files.text import PathLike
from rtkin.recording.csv_logs import read_csv_log
from rtkin.rig import Rig
from rtkin.rig.per_drive import effort_limits, rotor_inertias

from .duties import BLOCK, Duty, States

_SMOOTHING_TIME = 0.015
"""In seconds. It keeps motion up to about 50 Hz, and averages enough encoder steps for a usable acceleration."""
_MIN_ROWS = 5
"""The shortest centred window in which a cubic can be fitted."""
_COARSE_STEP = 0.005
"""In seconds. Rows that are further apart can miss a servo's torque peak, so they get a note."""
_SATURATED = 0.995
"""A torque within 0.5% of the limit counts as saturated, because logged values are rounded."""


def _rates(time: np.ndarray, q: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Speeds and accelerations from a cubic fitted around each row. Uneven rows are resampled first."""
    from scipy.interpolate import make_interp_spline
    from scipy.signal import savgol_filter

    even = np.linspace(time[0], time[-1], max(round((time[-1] - time[0]) / step) + 1, _MIN_ROWS))
    spacing, resampled = even[1] - even[0], make_interp_spline(time, q, k=1)(even)
    window = min(max(round(_SMOOTHING_TIME / spacing) | 1, _MIN_ROWS), len(even))
    speed, acceleration = (
        make_interp_spline(even, savgol_filter(resampled, window, 3, order, spacing, axis=0), k=1)(time)
        for order in (1, 2)
    )
    return speed, acceleration


def logged_duty(rig: Rig, path: PathLike, shafts: bool, start: float, end: float) -> Duty:
    table, time, q, effort = read_csv_log(rig, path, shafts)
    step = float(np.median(np.diff(time)))
    if len(time) < _MIN_ROWS or time[-1] > 10 * len(time) * step:
        raise FileError(f"{path}: the log has under {_MIN_ROWS} rows, or is mostly gaps; give one cycle without gaps")
    (qd, qdd), weight = _rates(time, q, step), np.convolve(np.diff(time), [0.5, 0.5])
    chosen, complete = (time >= start) & (time <= end), np.isfinite(effort).all(axis=1)
    if "powered" in table:
        chosen &= table.numbers("powered") != 0
    if (rows := np.flatnonzero(chosen & complete)).size < 2:
        raise FileError(f"{path}: too few rows have every drive's torque between the start and the end")

    name, duration = f"{Path(path).name} (measured torque)", float(weight[rows].sum())
    duty = Duty(str(path), name, len(rows), duration, iter(()), measured=True)
    if blank := int((chosen & ~complete).sum()):
        duty.notes.append(f"{blank} rows have no torque, and are left out")
    if (longest := np.diff(time[rows]).max()) > _COARSE_STEP:
        duty.notes.append(f"rows are up to {1e3 * longest:.4g} ms apart, so a peak between two rows can be missed")
    if saturated := int((np.abs(np.abs(effort[rows]) / effort_limits(rig) - 1) < 1 - _SATURATED).any(axis=1).sum()):
        duty.notes.append(f"a drive was at its torque limit in {saturated} rows, so it may have needed more")
        duty.needed_to_pass.append("unsaturated torque")
    states = States(time, weight, q, qd, qdd, effort - rotor_inertias(rig) * qdd)
    parts = np.split(rows, range(BLOCK, len(rows), BLOCK))
    duty.blocks = (States(*(np.asarray(values)[part] for values in states[:6])) for part in parts)
    return duty
