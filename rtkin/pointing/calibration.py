"""Fitting the encoders' offsets, the mounting and the boresight to directions that were measured."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import FileError, InputError, KinematicError
from rtkin.files.tables import Table
from rtkin.files.text import PathLike
from rtkin.mechanisms.arguments import as_array
from rtkin.mechanisms.mechanism import GRAVITY
from rtkin.rig import Rig
from rtkin.rig.placement import from_angles
from rtkin.units import ANGLE

from .directions import angle_between, direction, level_axes, rotation_matrices, unit_vectors
from .geometry import rotations
from .rotations import roll_pitch_yaw
from .solver import Solver
from .vehicle import sensor_alignment

MIN_SIGHTINGS, MAX_SIGHTINGS = 6, 10_000
"""Each gives two equations, and there are up to 11 unknowns. The most are fitted in seconds."""
_PRIOR = math.radians(3)
"""How far each parameter is expected to be from the rig's. This decides only what the sightings leave open."""
_LEAST_NOISE = 1e-7
"""In radians. It keeps the weights finite for sightings without noise."""
_OUTLIER = 5.0
"""In standard deviations of the noise."""
_BASE_COLUMNS = ("base_roll", "base_pitch", "base_yaw")


class Sightings(NamedTuple):
    """What the drives read while the instrument looked along known directions, one to a row."""

    q: ArrayLike
    """The drives' positions, in radians."""
    directions: ArrayLike
    """(east, north, up) of each target."""
    base: Any = None
    """For a rig with an attitude sensor, the base's attitude as the controller reported it each time."""
    lines: tuple[int, ...] = ()
    """Of the file that they came from."""

    @classmethod
    def load(cls, rig: Rig, path: PathLike) -> Self:
        """Read sightings from a CSV file.

        Args:
            rig: It gives the drives' names.
            path: A file with a column for each drive, `azimuth` and `elevation`, each with its unit, as in `x_deg`.
                On a base that moves, it also has `base_roll`, `base_pitch` and `base_yaw`.

        Raises:
            FileError: A column is missing, or a row is out of range.
        """
        names = [joint.name for joint in rig.mechanism.inputs]
        table = Table(path, ["azimuth"], ",".join(f"{name}_deg" for name in [*names, "azimuth", "elevation"]))
        if len(table.rows) > MAX_SIGHTINGS:
            raise FileError(f"{path}: there are over {MAX_SIGHTINGS:,} sightings; a few dozen are enough")
        q = np.stack([table.numbers(name, ANGLE) for name in names], axis=1)
        azimuth, elevation = table.numbers("azimuth", ANGLE), table.numbers("elevation", ANGLE)
        if (steep := np.abs(elevation) > math.pi / 2 + 1e-9).any():
            raise table.error(int(steep.argmax()), "the elevation is beyond ±90°; check its column and unit")
        if (apart := ~(rig.mechanism.margin(q) > 1e-6)).any():
            raise table.error(int(apart.argmax()), "the mechanism cannot take these drive positions; check their unit")
        base = None
        if any(name in table for name in _BASE_COLUMNS):
            base = np.array(list(map(from_angles, *(table.numbers(name, ANGLE) for name in _BASE_COLUMNS))))
        return cls(q, direction(azimuth % math.tau, elevation), base, tuple(table.lines))


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found: a corrected rig, and how well it fits the sightings. Angles are in radians."""

    rig: Rig
    """A copy with the corrections made."""
    corrections: dict[str, float]
    """A drive's true angle less its reading, and the turns of the mounting and the boresight."""
    sigmas: dict[str, float]
    """One standard deviation of each correction. It is large for two that act alike, which need not harm the aim."""
    residuals: np.ndarray
    """For each sighting, how far the measured direction lies to the right of the fitted one, and above it."""
    errors_before: np.ndarray
    """The angle by which the rig missed each sighting."""
    outliers: np.ndarray
    """Whether each sighting was left out of the fit, as being far from all the others."""
    expected_error: float
    """The RMS error in the line of sight that the fit's uncertainty leaves, over the whole workspace."""

    @property
    def rms_before(self) -> float:
        """The RMS error in radians of the rig before the fit, without the outliers."""
        return float(np.sqrt(np.mean(self.errors_before[~self.outliers] ** 2)))

    @property
    def rms(self) -> float:
        """The RMS error in radians after the fit, without the outliers."""
        return float(np.sqrt(2 * np.mean(self.residuals[~self.outliers] ** 2)))


def _turn(vector: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(vector).as_matrix()


class _Model:
    """The parameters are the drives' offsets, a turn of the base or its sensor, and two of the boresight."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.drives = rig, len(rig.drives)
        self.boresight, up = rig.instrument.axes
        self._tilts = np.array([-up, np.cross(self.boresight, up)])
        turned = "alignment" if rig.base.attitude else "mounting"
        self.names = [f"offset_{joint.name}" for joint in rig.mechanism.inputs]
        self.names += [*(f"{turned}_{axis}" for axis in "xyz"), "boresight_right", "boresight_up"]

    def parts(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return p[: self.drives], _turn(p[-5:-2]), _turn(p[-2:] @ self._tilts)

    def sights(self, p: np.ndarray, q: np.ndarray, base: np.ndarray) -> np.ndarray:
        offsets, base_turn, sight_turn = self.parts(p)
        base_turn = base_turn.T if self.rig.base.attitude else base_turn  # turning the sensor turns the base back
        return base @ base_turn @ rotations(self.rig.mechanism, q + offsets) @ (sight_turn @ self.boresight)

    def corrected(self, p: np.ndarray) -> Rig:
        rig, (offsets, base_turn, sight_turn) = self.rig, self.parts(p)
        changes: dict[str, Any] = {}
        for joint, drive, offset in zip(rig.mechanism.inputs, rig.drives, offsets, strict=True):
            sensor = drive.encoder or drive
            zero = ANGLE.format(sensor.zero - sensor.direction * sensor.ratio * offset, 9)
            if drive.encoder:  # the whole table, as it may have come from drives.all
                changes[f"drives.{joint.name}.encoder"] = drive.encoder.model_dump(mode="json") | {"zero": zero}
            else:
                changes[f"drives.{joint.name}.zero"] = zero
        for key, axis in zip(("boresight", "up"), rig.instrument.axes, strict=True):
            changes[f"instrument.{key}"] = ((sight_turn @ axis).round(9) + 0.0).tolist()
        if rig.base.attitude:
            changes["base.attitude.alignment"] = _angles(base_turn @ sensor_alignment(rig))
        else:
            mounting, weight = rig.mounting @ base_turn, math.hypot(*rig.mechanism.gravity)
            changes["base.mounting"] = _angles(mounting)
            usual = math.isclose(weight, math.hypot(*GRAVITY), rel_tol=1e-6)
            changes["mechanism.gravity"] = None if usual else [f"{g + 0.0:.9g} m/s^2" for g in -weight * mounting[2]]
        return rig.edited(changes)


def _angles(rotation: Any) -> list[str]:
    if math.hypot(*rotation[2, 1:]) < 1e-9:  # roll and yaw are one
        angles = 0.0, -math.copysign(math.pi / 2, rotation[2, 0]), math.atan2(-rotation[0, 1], rotation[1, 1])
        return [ANGLE.format(angle, 9) for angle in angles]
    return [ANGLE.format(angle, 9) for angle in roll_pitch_yaw(rotation)]


def _checked(rig: Rig, sightings: Sightings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if any(joint.unit != "rad" for joint in rig.mechanism.inputs):
        raise InputError(
            f"{rig.source}: calibration fits the zeros of drives that turn, and this rig has one that slides"
        )
    q, seen = as_array(sightings.q, "q", (len(rig.drives),)), unit_vectors(sightings.directions, "each direction")
    if q.ndim != 2 or seen.shape != (len(q), 3):
        raise InputError(f"q {q.shape} and the directions {seen.shape} must have one row for each sighting")
    if not MIN_SIGHTINGS <= len(q) <= MAX_SIGHTINGS:
        raise InputError(f"there are {len(q)} sightings; give {MIN_SIGHTINGS} to {MAX_SIGHTINGS:,}, and 20 if you can")
    if rig.base.attitude and sightings.base is None:
        raise InputError(f"the base moves, so each sighting needs its attitude; add {', '.join(_BASE_COLUMNS)}")
    if not rig.base.attitude and sightings.base is not None:
        raise InputError("the sightings have the base's attitude, but the rig has no [base.attitude]; add one")
    base = rig.mounting if sightings.base is None else rotation_matrices(sightings.base, "base")
    if base.shape not in ((3, 3), (len(q), 3, 3)):
        raise InputError(f"base has the shape {base.shape}; give one attitude for each sighting")
    rig.mechanism.forward(q)
    return q, seen, np.broadcast_to(base, (len(q), 3, 3))


def _fit(model: _Model, q: np.ndarray, seen: np.ndarray, base: np.ndarray, robust: bool) -> tuple[Any, float]:
    """Least squares with a weak prior, repeated as the estimate of the noise settles."""
    from scipy.optimize import least_squares

    def misfit(p: np.ndarray, noise: float) -> np.ndarray:
        misses = np.nan_to_num(model.sights(p, q, base) - seen, nan=1.0) / noise
        if robust:
            misses /= np.sqrt(1 + np.sum(misses**2, axis=1, keepdims=True) / _OUTLIER**2)
        return np.concatenate([misses.ravel(), p / _PRIOR])

    p = np.zeros(len(model.names))
    freedom, noise = 2 * len(q) - len(p), max(np.median(angle_between(model.sights(p, q, base), seen)), 1e-4)
    for _ in range(5):
        result = least_squares(misfit, p, args=(noise,), x_scale="jac")
        p, errors = result.x, angle_between(model.sights(result.x, q, base), seen)
        typical = np.median(errors) ** 2 / math.log(2) if robust else np.mean(errors**2)
        noise = max(math.sqrt(typical * len(q) / freedom), _LEAST_NOISE)
    return result, noise


def _expected_error(model: _Model, solver: Solver, p: np.ndarray, covariance: np.ndarray) -> float:
    q, base, h = solver.cloud[0], model.rig.mounting, 1e-6
    slopes = np.stack([(model.sights(p + h * e, q, base) - model.sights(p, q, base)) / h for e in np.eye(len(p))], -1)
    return float(np.sqrt(np.nanmean(np.einsum("nij,jk,nik->n", slopes, covariance, slopes))))


def calibrate(rig: Rig, sightings: Sightings) -> Calibration:
    """Fit the encoders' zeros, the mounting and the boresight to sightings of known directions.

    On a base that moves, the attitude sensor's alignment is fitted instead of the mounting.

    Args:
        rig: The one with which the sightings were taken. All of its drives must turn.
        sightings: From 6 to 10,000, and best about 20. Spread them over the workspace, and vary the twist.

    Returns:
        The corrected rig, the corrections with their standard deviations, and the residuals.

    Raises:
        InputError: The sightings are too few or malformed, or a drive slides.
        KinematicError: No offsets fit them.
    """
    solver, model, (q, seen, base) = Solver(rig), _Model(rig), _checked(rig, sightings)
    outliers = np.zeros(len(q), bool)
    if len(q) >= 2 * MIN_SIGHTINGS:
        rough, noise = _fit(model, q, seen, base, robust=True)
        outliers = ~(angle_between(model.sights(rough.x, q, base), seen) <= max(_OUTLIER * noise, 1e-5))
    result, _ = _fit(model, q[~outliers], seen[~outliers], base[~outliers], robust=False)
    covariance, fitted = np.linalg.inv(result.jac.T @ result.jac), model.sights(result.x, q, base)
    if not np.isfinite(fitted).all():
        raise KinematicError("no offsets fit these sightings; check the drives' directions and the azimuth's sense")
    across = np.array([level_axes(sight) @ measured for sight, measured in zip(fitted, seen, strict=True)])
    lengths = np.maximum(np.linalg.norm(across, axis=1), 1e-300)
    return Calibration(
        rig=model.corrected(result.x),
        corrections=dict(zip(model.names, result.x.tolist(), strict=True)),
        sigmas=dict(zip(model.names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        residuals=across * (angle_between(fitted, seen) / lengths)[:, None],
        errors_before=angle_between(model.sights(0 * result.x, q, base), seen),
        outliers=outliers,
        expected_error=_expected_error(model, solver, result.x, covariance),
    )
