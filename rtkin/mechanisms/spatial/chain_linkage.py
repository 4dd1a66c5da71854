"""The base class of the mechanisms that the CSCC chain models."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError, SingularityError, UnreachableError, suggest

from ..arguments import as_array, checked_number
from ..body import Body
from ..mechanism import Errors
from ..results import Coordinate, Motion
from . import chain_batches
from .analysis import NAMES, TURNS, ChainAnalysis, indices, listed
from .chain import END_MARGIN
from .chain_kernels import CHAIN, Geometry
from .linkage import LINKS, Interval, SpatialLinkage
from .span import span

_OUTPUT_PREFERENCE = ("phi34", "b34", "phi14", "b14", "phi23", "b23")


def coordinate(variable: int) -> Coordinate:
    return Coordinate(NAMES[variable], "rad" if TURNS[variable] else "m")


def chosen(what: str, names: str | Sequence[str], free: Sequence[int]) -> list[int]:
    """Check that `names` has one moving variable for each degree of freedom, and return their indices."""
    names, valid = list(names) if isinstance(names, list | tuple) else [names], [NAMES[i] for i in free]  # type: ignore[list-item]
    for name in names:
        if name not in valid:
            remedy = "choose from " + ", ".join(valid) if name in NAMES else suggest(name, valid)
            raise InputError(f"{what}: {name!r:.60} is {'fixed here' if name in NAMES else 'unknown'}; {remedy}")
    if len(set(names)) != len(names) or len(names) != len(free) - 3:
        raise InputError(f"{what} is {names}; name {len(free) - 3} of {', '.join(valid)}, one per degree of freedom")
    return [NAMES.index(name) for name in names]


class ChainLinkage(SpatialLinkage):
    """A linkage that the CSCC chain models.

    `phase` is None if link 4 is the ground. If link 1 is the ground, it is phi14 at a crank angle of 0.
    """

    def __init__(
        self,
        analysis: ChainAnalysis,
        *,
        inputs: Sequence[Coordinate],
        output: str | Sequence[str] | None,
        assembly: Mapping[str, Any] | None,
        phase: float | None = None,
        bodies: Mapping[str, Body] | None,
        gravity: ArrayLike,
    ) -> None:
        self._analysis, self._phase, self._size, self.inputs = analysis, phase, analysis.size, tuple(inputs)
        home = self._home(assembly)
        analysis.select_assembly(home)
        outputs = self._default_outputs() if output is None else chosen("output", output, analysis.free)
        linkage, q = analysis.linkage, self._driven(home[analysis.drives])
        linkage.outputs = indices(outputs)  # type: ignore[assignment]
        linkage.unknown_in_inverse = [i for i in analysis.free if i not in outputs]  # type: ignore[assignment]
        low, high = sorted(self._driven(np.array(linkage.limits[:2])).tolist())
        self._limits, self.period = span(low, high, inputs[0].unit == "rad"), linkage.axes[0].period
        if not (len(inputs) == 1 and self.full_turn):
            self.period = math.tau
        self._chain = Geometry(linkage.address, int(phase is not None), phase or 0.0)
        self.output = tuple(NAMES[i] for i in outputs) if len(outputs) > 1 else NAMES[outputs[0]]
        self.assembly = {drive.name: x for drive, x in zip(inputs, q.tolist(), strict=True)}
        """The pose at `home`."""
        self.assembly.update({NAMES[i]: float(home[i]) for i in analysis.unknown})
        super().__init__(
            CHAIN,
            self._chain,
            links=LINKS,
            inputs=inputs,
            outputs=[coordinate(i) for i in outputs],
            home=q if len(q) > 1 else q[0],
            bodies=bodies,
            gravity=gravity,
        )

    def _driven(self, q: np.ndarray) -> np.ndarray:
        """Convert drive coordinates to joint variables, or back."""
        return q if self._phase is None else self._phase - q

    def _home(self, assembly: Mapping[str, Any] | None) -> np.ndarray:
        analysis = self._analysis
        if assembly is None:
            return analysis.default_home()
        hint = self._hint(assembly)
        if missing := [drive.name for drive, i in zip(self.inputs, analysis.drives, strict=True) if np.isnan(hint[i])]:
            raise InputError(f"assembly has no {listed(missing)}; it needs the drives' positions, as in assemblies(q)")
        q = self._driven(hint[analysis.drives])
        poses = self._poses(q)
        if not len(poses):
            raise UnreachableError(f"assembly: the loop does not close at {self._show(q)}; give an input where it does")
        home = poses[np.argmin(analysis.separation(poses, hint).round(9))]
        if abs(analysis.margins(home[None])[0]) < 2 * END_MARGIN:
            raise SingularityError(f"assembly: {self._show(q)} is a limit position; give a pose away from it")
        return home + np.where(TURNS, math.tau * np.round(np.nan_to_num(hint - home) / math.tau), 0.0)

    def _hint(self, assembly: Mapping[str, Any]) -> np.ndarray:
        """The moving variables of a partial pose, with NaN for the rest."""
        if not isinstance(assembly, Mapping):
            raise InputError(f"assembly is {assembly!r:.60}; it must be a mapping, such as one of assemblies(q)")
        hint, drives = np.full(6, np.nan), [drive.name for drive in self.inputs]
        for name, value in assembly.items():
            if name in drives:
                hint[self._analysis.drives[drives.index(name)]] = self._driven(np.array(checked_number(name, value)))
            elif name not in NAMES:
                raise InputError(f"assembly: {name!r:.60} is unknown; {suggest(name, sorted({*drives, *NAMES}))}")
            elif NAMES.index(name) in self._analysis.free:
                hint[NAMES.index(name)] = checked_number(name, value)
        return hint

    def _default_outputs(self) -> list[int]:
        analysis = self._analysis
        ranked = sorted(analysis.free, key=lambda i: (i in analysis.drives, _OUTPUT_PREFERENCE.index(NAMES[i])))
        choices = itertools.combinations(ranked, len(analysis.drives))
        return next(list(outputs) for outputs in choices if analysis.independent(outputs))

    def _poses(self, q: np.ndarray) -> np.ndarray:
        try:
            return self._analysis.assemblies(self._driven(q))
        except SingularityError as error:
            raise SingularityError(
                f"{self._show(q)} has infinitely many assemblies: {error}; avoid this input"
            ) from None

    def _one_input(self, q: ArrayLike) -> np.ndarray:
        values = as_array(q, "q", self._drive_shape).reshape(-1)
        if len(values) != len(self.inputs) or not (np.abs(values) < 1e12).all():
            raise InputError(
                f"q is {q!r:.60}; it must be one finite position of {listed([d.name for d in self.inputs])}"
            )
        return values

    def assemblies(self, q: ArrayLike) -> list[dict[str, float]]:
        """Find all real solutions of the loop at one input. A double root is listed once.

        Args:
            q: One position of the drives, in rad or m.

        Returns:
            For each solution, the six joint variables by name, in rad or m. Any of them can be given to the constructor
                as `assembly`. The list is empty if the loop cannot close.

        Raises:
            SingularityError: If there are infinitely many solutions.
        """
        return [dict(zip(NAMES, pose.tolist(), strict=True)) for pose in self._poses(self._one_input(q))]

    def variables(
        self, q: ArrayLike, qd: ArrayLike = 0, qdd: ArrayLike = 0, *, errors: Errors = "raise"
    ) -> dict[str, Motion]:
        """The six joint variables on this assembly.

        Args:
            q, qd, qdd: The drives' positions, velocities and accelerations, in SI units.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            By name, such as "phi34" or "b23": the variable's `position`, `velocity` and `acceleration`.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        shape, (positions, speeds, accelerations) = self._motion_rows(q, qd, qdd)
        out = np.full((*shape, 3, 6), np.nan)
        chain_batches.variable_motion(self._chain, positions, speeds, accelerations, out.reshape(-1, 18))
        if not np.isfinite(out).all():
            self.forward_motion(q, qd, qdd, errors=errors)
        return {name: Motion(*(out[..., row, i][()] for row in range(3))) for i, name in enumerate(NAMES)}

    def ranges_around(self, q: ArrayLike | None = None) -> dict[str, Interval]:
        """How far each drive can move while the other drives are fixed.

        Args:
            q: One position of the drives, in rad or m. The default is `home`.

        Returns:
            By drive name: its lowest and highest position, in rad or m. An end without a limit is infinite.

        Raises:
            KinematicError: If q is unreachable or singular.
        """
        values = self._one_input(self.home if q is None else q)
        pose = np.array([motion.position for motion in self.variables(self._trim(values)).values()])
        ends = (self._driven(np.array(self._analysis.reach(pose, i)[:2])) for i in range(len(self.inputs)))
        return {drive.name: (float(min(pair)), float(max(pair))) for drive, pair in zip(self.inputs, ends, strict=True)}

    @functools.cached_property
    def input_ranges(self) -> tuple[Interval, ...]:
        """The range of a single drive on each assembly, in rad or m, starting with this one.

        Equal ranges are listed once.
        """
        found, drive = [self.input_range], self.inputs[0]
        for ends in sorted(np.sort(self._driven(self._analysis.all_ranges())).tolist()):
            if drive.unit == "rad" and math.isfinite(ends[0]):
                ends = np.subtract(ends, math.tau * round(sum(ends) / 2 / math.tau)).tolist()
            with np.errstate(invalid="ignore"):
                offsets = np.nan_to_num(np.subtract(found, ends)).clip(-1e15, 1e15) / self._scale(drive.unit)
            if drive.unit == "rad" and math.isfinite(ends[0]):
                offsets -= math.tau * np.round(offsets[:, :1].clip(-100, 100) / math.tau)
            if np.abs(offsets).max(axis=1).min() > 1e-4:
                found.append((ends[0], ends[1]))
        return tuple(found)

    @functools.cached_property
    def change_points(self) -> tuple[float, ...]:
        """Inputs at which two assemblies cross, in rad or m. The linkage follows the one that continues smoothly."""

        def signed_margin(q: ArrayLike) -> np.ndarray:
            poses = np.column_stack([motion.position for motion in self.variables(q, errors="nan").values()])
            return self._analysis.margins(poses).reshape(np.shape(q))

        return self._zeros(signed_margin)

    def _strokes(self) -> np.ndarray:
        """For drawing: the least and greatest of each variable, over poses near home and clear of singularities."""
        analysis = self._analysis
        home, poses = np.array(analysis.linkage.home), analysis.pose_grid()
        reach = self._size * (1.5 if len(self.inputs) == 1 else 0.5)
        near = (np.abs(poses - home)[:, ~TURNS] < reach).all(axis=1)
        poses = np.vstack([home, poses[near & (np.abs(analysis.margins(poses)) > 0.1)]])
        return np.array([poses.min(axis=0), poses.max(axis=0)]).T

    def _guide_rod(self, slide: str) -> np.ndarray:
        """For drawing: the ends of a guide rod that is long enough for a slide's stroke."""
        return self._strokes()[NAMES.index(slide)] + np.array([-0.08, 0.08]) * self._size
