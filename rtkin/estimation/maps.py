"""Maps of cogging and of encoder error, from a recording at constant speeds.

At the shaft, with the reading r = θ + e(θ), the ripple obeys J θ'' = torque + cogging(θ). So at the speed ω, the
harmonic of order n of (torque - J r'') is J (n ω)² e - cogging. Two different speeds separate the two terms.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtkin.errors import InputError
from rtkin.files.text import PathLike
from rtkin.recording.reader import Recording, check_same_drives
from rtkin.rig import Rig
from rtkin.rig.imperfections import MAX_HARMONICS, Cogging, EncoderError
from rtkin.rig.per_drive import rotor_inertias, squeezed

_ORDERS = np.arange(1, 129)
"""Cycles per turn. The cogging order is the least common multiple of slots and poles, such as 84 for 12 and 14."""
_ENCODER_ORDERS = 2
"""Eccentricity and ovality. At higher orders the load no longer acts as a rigid inertia."""
_MIN_TURNS, _MAX_PASSES, _MAX_TICKS = 3, 16, 30_000
"""Three turns separate neighbouring orders under a Hann window. The two maximums limit the calculation time."""
_MIN_PASSES = 3
"""Two for the two unknowns of each order, and one more to estimate the scatter."""
_MAX_PHASE_STEP = 0.5
"""In rad of a harmonic's phase between samples. A harmonic with under 12 samples per cycle is not fitted."""
_SPEED_RATIO = 1.5
"""The encoder's term grows with the speed squared, so this ratio more than doubles it. Closer speeds count as one."""
_SIGNIFICANCE = 5.0
"""In standard errors. With few passes and many orders, a lower threshold would accept noise."""
_MIN_AMPLITUDE = 0.1
"""As a fraction of the largest term. A smaller term hardly changes the ripple, so it is left out."""


@dataclass(frozen=True)
class Maps:
    """The result of `fit_maps`.

    Attributes:
        rig: A copy of the rig with the maps in its `[compensation]` section.
        cogging: By drive name, the harmonics of the cogging torque, in N m at the shaft.
        encoder_error: By drive name, the harmonics of the encoder's error, in rad at the shaft.
        notes: What could not be measured, and why.
    """

    rig: Rig
    cogging: dict[str, tuple[Cogging, ...]]
    encoder_error: dict[str, tuple[EncoderError, ...]]
    notes: tuple[str, ...]


class _Pass(NamedTuple):
    """One run at a constant speed. Harmonics are complex amplitudes of exp(i n θ), at the shaft."""

    speed: float
    step: float
    inertia: float
    torque: np.ndarray
    """The harmonics of (torque - J r'')."""


def _steady_ticks(speed: np.ndarray, angle: np.ndarray) -> list[np.ndarray]:
    """Each run of a constant speed, cut to its last whole turns."""
    runs = []
    edges = np.flatnonzero(np.diff(np.r_[False, np.isclose(speed[1:], speed[:-1], 1e-6, 0.0), False]))
    for start, end in edges.reshape(-1, 2):
        ticks = np.arange(max(start, end - _MAX_TICKS), end)
        left = np.abs(angle[ticks] - angle[ticks[-1]]) / math.tau
        if left[0] >= _MIN_TURNS:
            runs.append(ticks[left <= math.floor(left[0])])
    return runs[:_MAX_PASSES]


def _harmonics(angle: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The amplitude of each order. A fitted parabola and a Hann window remove gravity and friction first."""
    x = (angle - angle[0]) / (angle[-1] - angle[0])
    window = np.sin(math.pi * x) ** 2
    ripple = (values - np.polyval(np.polyfit(x, values, 2, w=np.sqrt(window)), x)) * window
    return np.array([2 * np.exp(-1j * order * angle) @ ripple for order in _ORDERS]) / window.sum()


def _passes(rig: Rig, run: dict[str, np.ndarray], i: int, encoder_error: np.ndarray) -> list[_Pass]:
    drive, passes = rig.drives[i], []
    gain = drive.direction * drive.reduction
    speed = gain * run["qd_ref"][:, i]
    planned = drive.zero + gain * (run["q_ref"][:, i] - run["qd_ref"][:, i] * run["age"][:, i])
    for ticks in _steady_ticks(np.where(run["fault"][:, 0] == 0, speed, np.nan), planned):
        torque, reading = run["torque"][ticks, i] / gain, drive.zero + gain * run["q_sampled"][ticks, i]
        if np.isfinite(torque + reading).all():
            angle, omega = planned[ticks], speed[ticks[0]]
            masses = rig.mechanism.mass_matrix(squeezed(run["q_ref"][ticks[len(ticks) // 2]]))
            inertia = (np.reshape(masses, (len(rig.drives), -1))[i, i] + rotor_inertias(rig)[i]) / gain**2
            true = angle - (np.exp(1j * np.outer(angle, _ORDERS[:_ENCODER_ORDERS])) @ encoder_error).real
            ripple = _harmonics(true, torque) + inertia * (_ORDERS * omega) ** 2 * _harmonics(true, reading - angle)
            passes.append(_Pass(omega, abs(omega) * rig.control.period, inertia, ripple))
    return passes


def _fit(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares. A coefficient is set to 0 unless it is significant compared with the scatter of the passes."""
    inverse, degrees_of_freedom = np.linalg.pinv(columns), len(values) - columns.shape[1]
    found = inverse @ values
    scatter = np.linalg.norm(values - columns @ found) / math.sqrt(degrees_of_freedom)
    return np.where(np.abs(found) > _SIGNIFICANCE * scatter * np.linalg.norm(inverse, axis=1), found, 0.0)


def _terms(amplitudes: np.ndarray, unit: str, scale: float) -> list[dict[str, Any]]:
    sizes = np.abs(amplitudes)
    return [
        {
            "amplitude": f"{scale * sizes[k]:.3g} {unit}",
            "order": int(_ORDERS[k]),
            "phase": f"{np.angle(1j * amplitudes[k], deg=True):.1f} deg",
        }
        for k in sorted(np.argsort(-sizes)[:MAX_HARMONICS])
        if sizes[k] > _MIN_AMPLITUDE * sizes.max()
    ]


def _fit_drive(passes: list[_Pass], has_two_speeds: bool) -> tuple[np.ndarray, np.ndarray]:
    """The harmonics of the cogging and of the encoder's error."""
    speeds, steps, inertias, torques = map(np.array, zip(*passes, strict=True))
    cogging, error = np.zeros((2, len(_ORDERS)), complex)
    # At higher speeds the cogging shakes the load through the gear's backlash and compliance, which are not known.
    slow = steps < _SPEED_RATIO * np.sort(steps)[1]
    for k, order in enumerate(_ORDERS):
        if order > _ENCODER_ORDERS and order * steps[slow].max() <= _MAX_PHASE_STEP:
            (cogging[k],) = _fit(-np.ones((slow.sum(), 1)), torques[slow, k])
        elif order <= _ENCODER_ORDERS and has_two_speeds and order * steps.max() <= _MAX_PHASE_STEP:
            columns = np.column_stack([-np.ones(len(passes)), inertias * (order * speeds) ** 2])
            cogging[k], error[k] = _fit(columns, torques[:, k])
    return cogging, error[:_ENCODER_ORDERS]


def fit_maps(rig: Rig, recording: Recording | PathLike) -> Maps:
    """Find each motor's cogging and its encoder's error, from a run at constant speeds.

    A drive must report its torque. It needs three or more passes, each of three or more turns of its shaft. The
    encoder's error also needs two speeds, one at least 1.5 times the other, and is only as accurate as the rig's
    inertia.

    Args:
        rig: The machine.
        recording: A `Recording` of the run, or its path.

    Returns:
        The maps, in N m and rad at the shaft, and a copy of the rig with them.

    Raises:
        InputError: No drive has such passes, or the run used position compensation.
        FileError: The recording cannot be read, or has other drives than the rig.
    """
    recording = recording if isinstance(recording, Recording) else Recording(recording)
    check_same_drives(recording, rig)
    if any(own.adds_offset for own in recording.rig.compensated_drives):
        raise InputError(
            f"{recording.path}: its positions are compensated; record without encoder_error, backlash and stiffness"
        )
    fields = recording.arrays(["fault", "q_ref", "qd_ref", "q_sampled", "age", "torque"])
    run = {name: values[:, None] if values.ndim == 1 else values for name, values in fields.items()}
    names, notes, is_usable = [joint.name for joint in rig.mechanism.inputs], [], False
    changes: dict[str, Any] = {}
    for i, name in enumerate(names):
        if rig.drives[i].encoder:
            notes.append(f"drive {name} has an encoder on its joint, so its shaft's angle is not recorded")
        elif len(passes := _passes(rig, run, i, np.zeros(_ENCODER_ORDERS))) < _MIN_PASSES:
            notes.append(
                f"drive {name} has {len(passes)} passes at a constant speed with a measured torque; "
                f"it needs {_MIN_PASSES}, each of {_MIN_TURNS} or more turns of its shaft"
            )
        else:
            speeds = [abs(each.speed) for each in passes]
            if not (has_two_speeds := max(speeds) >= _SPEED_RATIO * min(speeds)):
                notes.append(f"drive {name} ran at only one speed; its encoder's error needs a second speed")
            # The encoder's error distorts the angle, which adds false sidebands to the cogging. So it is fitted first.
            _, error = _fit_drive(passes, has_two_speeds)
            ripple, _ = _fit_drive(_passes(rig, run, i, error), has_two_speeds)
            found = {"cogging": _terms(ripple, "N*m", 1.0), "encoder_error": _terms(error, "deg", 180 / math.pi)}
            changes |= {f"compensation.drives.{name}.{key}": terms for key, terms in found.items() if terms}
            notes += [] if any(found.values()) else [f"drive {name} shows no ripple that repeats in every pass"]
            is_usable = True
    if not is_usable:
        raise InputError(f"{recording.path}: {'; '.join(notes)}")
    fitted = rig.edited(changes)
    drives = dict(zip(names, fitted.compensated_drives, strict=True))
    cogging = {name: own.cogging for name, own in drives.items()}
    return Maps(fitted, cogging, {name: own.encoder_error for name, own in drives.items()}, tuple(notes))
