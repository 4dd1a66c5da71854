"""The base class, which builds a mechanism's Python interface from its three kernels."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError, SingularityError, UnreachableError, suggest

from . import batches
from .arguments import Shape, as_array, as_rows, result_array
from .body import Body
from .contract import INVALID, MAX_DRIVES, MAX_LINKS, MEMORY_SIZE, OK, OUTPUT_KINDS, SINGULAR, Callbacks, Kernels, Model
from .entry_points import callback_entry_points, geometry_holder, kernel_entry_points
from .results import Coordinate, Joint, LinkMotion, Loads, Motion
from .threads import in_threads
from .vectors import pad

GRAVITY = (0.0, 0.0, -9.80665)
Errors = Literal["raise", "nan"]
_FLOAT = np.dtype(float)
_SHAPES: dict[str, tuple[Shape, Shape]] = {"orientation": ((3, 3), (3,)), "pose": ((4, 4), (6,))}
_VALID = {
    "coordinates": "finite",
    "orientation": "a rotation matrix to six decimals; Rotation.from_matrix in SciPy gives the nearest one",
    "pose": "a rotation matrix to six decimals with a finite translation, above the row 0, 0, 0, 1",
}


class UnknownLinkError(InputError):
    """`bodies` names a link that the mechanism does not have."""


class Mechanism:
    """Kinematics and inverse dynamics of a mechanism with up to six drives.

    Units are SI: a drive's position is in rad or m, and its effort in N·m or N. The last axis of `q` has one entry for
    each drive, and leading axes broadcast. With one drive, that last axis is left out.

    The output is one coordinate for each drive, a 3×3 orientation or a 4×4 pose. An orientation's velocity is the
    angular velocity in the base's axes. A pose's velocity has six numbers: the angular velocity, and then the linear
    velocity of its origin. Accelerations have the same form.

    A position that cannot be reached raises `UnreachableError`, and a singular one raises `SingularityError`. Both are
    a `KinematicError`. An argument that has the wrong shape or is not finite raises `InputError`.

    Only subclasses call this constructor. A subclass keeps each of its own arguments in an attribute of the same name,
    and annotates it with a type from `rtkin.units`, so that rig files can be read and written. Do not change a
    mechanism after construction; use `replace`.

    Args:
        kernels: The compiled kinematics.
        geometry: A named tuple of the dimensions. It is the first argument of each kernel.
        links: The names of 1 to 24 moving links, in the order of the frames that `move` returns.
        inputs: The name and unit of each drive.
        outputs: One `Coordinate` for each drive, or "orientation" or "pose".
        home: Drive positions that are far from singularities, in rad or m.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Attributes:
        output_kind: "coordinates", "orientation" or "pose". `outputs` is empty for the last two.

    Raises:
        InputError: If the number of drives, links or outputs is wrong, or `bodies` names an unknown link.
    """

    def __init__(
        self,
        kernels: Kernels | Callbacks,
        geometry: Any,
        *,
        links: Sequence[str],
        inputs: Sequence[Coordinate],
        outputs: Sequence[Coordinate] | Literal["orientation", "pose"],
        home: ArrayLike = 0,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        if not (1 <= len(inputs) <= MAX_DRIVES and 1 <= len(links) <= MAX_LINKS):
            raise InputError(f"a mechanism has 1 to {MAX_DRIVES} drives and 1 to {MAX_LINKS} moving links")
        self.links, self.inputs = tuple(links), tuple(inputs)
        self.output_kind: str = outputs if isinstance(outputs, str) else "coordinates"
        self.orients = isinstance(outputs, str)
        """Whether the output is an orientation or a pose."""
        self.outputs: tuple[Coordinate, ...] = () if isinstance(outputs, str) else tuple(outputs)
        self._check_outputs()
        self._drive_shape: Shape = (len(inputs),) if len(inputs) > 1 else ()
        self._output_shape, self._rate_shape = _SHAPES.get(self.output_kind, (self._drive_shape, self._drive_shape))
        self.home = self._trim(as_array(home, "home", self._drive_shape).reshape(-1))
        """The starting position of the drives, in rad or m. The mechanism stays on the assembly of this position."""
        self.bodies = MappingProxyType(self._checked(bodies or {}))
        down = as_array(gravity, "gravity", (3,))
        if down.shape != (3,) or not np.isfinite(down).all():
            raise InputError(f"gravity is {down.tolist()}; it must be three finite numbers")
        self.gravity = tuple(down.tolist())
        kind = OUTPUT_KINDS.index(self.output_kind)
        if isinstance(kernels, Callbacks):
            assert 0 < kernels.memory_size <= MEMORY_SIZE
            self._entry, self._geometry = callback_entry_points(kernels), geometry
        else:
            self._holder = holder = geometry_holder(geometry.__class__)
            self._entry = kernel_entry_points(kernels, holder, len(inputs), len(links), kind)
            self._geometry = holder(geometry=geometry)
        self._model = Model(drives=len(inputs), links=len(links), output_kind=kind, gravity=self.gravity)
        self._model.memory_size = self._entry.memory_size
        self._model.geometry = self._geometry.address
        for name, body in self.bodies.items():
            self._model.bodies[self.links.index(name)] = (body.mass, body.com, body.inertia)  # type: ignore[call-overload]

    def _check_outputs(self) -> None:
        drives = len(self.inputs)
        if self.orients and self.output_kind not in _SHAPES:
            raise InputError(f"outputs is {self.output_kind!r}; it must be 'orientation', 'pose' or coordinates")
        if self.output_kind == "orientation" and drives > 3:
            raise InputError(f"an orientation does not determine {drives} drives; make the output a pose")
        if not self.orients and len(self.outputs) != drives:
            raise InputError(f"{drives} drives need {drives} outputs, not {len(self.outputs)}")

    def _checked(self, bodies: Mapping[str, Body]) -> dict[str, Body]:
        for name, body in bodies.items():
            if name not in self.links:
                raise UnknownLinkError(f"{type(self).__name__} has no link {name!r}; {suggest(name, self.links)}")
            if not isinstance(body, Body):
                raise InputError(f"bodies[{name!r}] must be a Body, not {type(body).__name__}")
        return dict(bodies)

    @functools.cached_property
    def model(self) -> Model:
        """The mechanism as an argument for compiled code, such as `rtkin.jit`. It keeps the mechanism alive."""
        model = self._model
        model.forward_function, model.solve_function, model.inverse_function = self._entry.addresses
        model.keep_alive(self)
        return model

    @property
    def _batch_address(self) -> int:
        """Inlined batch loops do not use the callbacks, so this avoids compiling them."""
        return self._model.address if self._entry.inlined else self._address

    @functools.cached_property
    def _address(self) -> int:
        return self.model.address

    @property
    def parameters(self) -> dict[str, Any]:
        """The constructor's arguments by name, except for `bodies` and `gravity`."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if name not in ("bodies", "gravity")}

    def replace(self, **changes: Any) -> Self:
        """Return a copy in which `changes` replace the constructor's arguments of the same names."""
        return type(self)(**{**self.parameters, "bodies": self.bodies, "gravity": self.gravity, **changes})

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self.parameters, bodies=dict(self.bodies), gravity=self.gravity), ()

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in self.parameters.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def forward(
        self, q: ArrayLike, *, errors: Errors = "raise", out: np.ndarray | None = None, threads: int = 1
    ) -> Any:
        """Forward kinematics: the output for given drive positions.

        Args:
            q: The drive positions, in rad or m.
            errors: "raise", or "nan" to get NaN for each position that fails.
            out: A contiguous float64 array that receives the result.
            threads: The number of threads that share a large batch.

        Returns:
            Coordinates in rad or m, a 3×3 orientation or a 4×4 pose, for each position.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        if self.orients and out is None and type(q) is np.ndarray and q.shape == self._drive_shape != ():
            result = np.empty(self._output_shape)
            if q.dtype is _FLOAT and batches.forward_one(self._address, q, result) == OK:
                return result
        shape, [rows] = as_rows(q=(q, self._drive_shape))
        out = result_array(out, shape + self._output_shape, [rows])
        loop = functools.partial(self._entry.forward_batch, self._batch_address)
        if in_threads(loop, [rows], out, threads) and _raises(errors):
            self._raise_for_drives(self._margins(rows)[1], shape, rows)
        return out if out.ndim else out.item()

    def inverse(
        self,
        output: Any,
        near: ArrayLike | None = None,
        *,
        errors: Errors = "raise",
        out: np.ndarray | None = None,
        threads: int = 1,
    ) -> Any:
        """Inverse kinematics: the drive positions for a given output.

        Args:
            output: Coordinates in rad or m, a 3×3 orientation or a 4×4 pose. SciPy's `Rotation` and `RigidTransform`
                are accepted too.
            near: Drive positions. Of several solutions, the nearest to these is returned. The default is `home`.
            errors: "raise", or "nan" to get NaN for each position that fails.
            out: A contiguous float64 array that receives the result.
            threads: The number of threads that share a large batch.

        Returns:
            The drive positions, in rad or m.

        Raises:
            KinematicError: If an output is unreachable or singular.
            InputError: If an output is not finite, or its matrix is not a rotation to six decimals.
        """
        near = as_array(self.home if near is None else near, "near", self._drive_shape)
        if not np.isfinite(near).all():
            raise InputError("near must be finite")
        if near.shape == self._drive_shape:
            shape, [rows] = as_rows(output=(output, self._output_shape))
            out = result_array(out, shape + self._drive_shape, [rows])
            loop = functools.partial(self._entry.inverse_batch, self._batch_address, pad(near))
            failures = in_threads(loop, [rows], out, threads)
            if not (failures and _raises(errors)):
                return out if out.ndim else out.item()
        shape, inputs = as_rows(output=(output, self._output_shape), near=(near, self._drive_shape))
        q, status = self._run(batches.inverses, shape, inputs, (MAX_DRIVES,))
        if status.any() and _raises(errors):
            self._raise_for_output(status, shape, inputs[0])
        out = result_array(out, shape + self._drive_shape, inputs)
        out[...] = self._trim(q)
        return out if out.ndim else out.item()

    def inverse_path(self, outputs: Any, near: ArrayLike | None = None) -> np.ndarray:
        """Inverse kinematics along a path. Each solution continues from the previous ones.

        Args:
            outputs: A sequence of outputs, each as in `inverse`.
            near: The drive positions from which the path starts. The default is `home`.

        Returns:
            The drive positions for each output, in rad or m.

        Raises:
            KinematicError: If an output is unreachable or singular.
        """
        start = as_array(self.home if near is None else near, "near", self._drive_shape)
        shape, [rows] = as_rows(outputs=(outputs, self._output_shape))
        q, status = self._run(batches.inverse_path, shape, [rows, pad(start)], (MAX_DRIVES,))
        if status.any():
            self._raise_for_output(status, shape, rows)
        return self._trim(q)

    def margin(self, q: ArrayLike) -> Any:
        """The distance from a singularity, without a unit.

        Args:
            q: The drive positions, in rad or m.

        Returns:
            0 at a singularity, and about 1 at best. Where q is unreachable, the result is negative or NaN.
        """
        shape, [rows] = as_rows(q=(q, self._drive_shape))
        return self._margins(rows)[0].reshape(shape)[()]

    def jacobian(self, q: ArrayLike, *, errors: Errors = "raise") -> Any:
        """The Jacobian J, such that the output's velocity is J q̇.

        Args:
            q: The drive positions, in rad or m.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            A matrix with a column for each drive. It has 3 rows for an orientation, 6 for a pose, and otherwise one for
                each output coordinate. With one drive, only that column or number is returned.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        matrix = self._outputs(q, 0, 0, errors)[..., 4 : 4 + len(self.inputs), :].swapaxes(-1, -2)
        return self._trim(matrix[..., : self._rate_shape[0], :] if self._rate_shape else matrix[..., 0, :])

    def mass_matrix(self, q: ArrayLike, *, errors: Errors = "raise") -> Any:
        """The mass matrix M, such that the links' kinetic energy is ½ q̇ᵀ M q̇. Motors are not included.

        Args:
            q: The drive positions, in rad or m.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            A square matrix, or a number if there is one drive. The unit is kg·m² for rotary drives, and kg for linear
                ones.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        matrix = self._outputs(q, 0, 0, errors)[..., 4 + len(self.inputs) :, :]
        return self._trim(matrix if self._drive_shape else matrix[..., 0, :])

    def forward_motion(self, q: ArrayLike, qd: ArrayLike, qdd: ArrayLike = 0, *, errors: Errors = "raise") -> Motion:
        """Forward kinematics with velocity and acceleration.

        Args:
            q, qd, qdd: The drives' positions, velocities and accelerations, in SI units.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            The output's `position`, `velocity` and `acceleration`.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        rows = self._outputs(q, qd, qdd, errors)
        if not self.orients:
            return Motion(*(self._trim(rows[..., row, :]) for row in (0, 2, 3)))
        output = unpack_output(self, rows[..., :2, :].reshape(*rows.shape[:-2], 4, 3))
        return Motion(output.copy(), *(rows[..., row, : self._rate_shape[0]].copy() for row in (2, 3)))

    def inverse_motion(
        self,
        output: Any,
        velocity: ArrayLike,
        acceleration: ArrayLike = 0,
        near: ArrayLike | None = None,
        *,
        errors: Errors = "raise",
    ) -> Motion:
        """Inverse kinematics with velocity and acceleration.

        Args:
            output, near: As in `inverse`.
            velocity, acceleration: The output's velocity and acceleration, in SI units.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            The drives' `position`, `velocity` and `acceleration`.

        Raises:
            KinematicError: If an output is unreachable or singular, or the drives cannot give it that velocity.
        """
        shape, inputs = as_rows(
            q=(self.inverse(output, near, errors=errors), self._drive_shape),
            velocity=(velocity, self._rate_shape),
            acceleration=(acceleration, self._rate_shape),
        )
        rates, status = self._run(batches.inverse_rates, shape, inputs, (2, MAX_DRIVES))
        if status.any() and _raises(errors):
            row, index = _first(status, shape)
            what = f"the output velocity {inputs[1][row].tolist()} with {self._show(inputs[0][row])}"
            _raise_for_status(
                status[row], what, "the drives cannot give the output that velocity at this position", index
            )
        q = inputs[0].reshape(*shape, len(self.inputs))
        return Motion(self._trim(q), self._trim(rates[..., 0, :]), self._trim(rates[..., 1, :]))

    def frames(
        self, q: ArrayLike, qd: ArrayLike = 0, qdd: ArrayLike = 0, *, errors: Errors = "raise"
    ) -> dict[str, LinkMotion]:
        """The pose, velocity and acceleration of each link.

        Args:
            q, qd, qdd: The drives' positions, velocities and accelerations, in SI units.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            By link name: its `rotation`, `origin`, `angular_velocity`, `velocity`, `angular_acceleration` and
                `acceleration`, in SI units and in the base's axes.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        rows = self._evaluate(batches.frames, q, qd, qdd, (len(self.links), 8, 3), errors)
        return {
            link: LinkMotion(rows[..., i, :3, :], *(rows[..., i, row, :] for row in range(3, 8)))
            for i, link in enumerate(self.links)
        }

    def loads(self, q: ArrayLike, qd: ArrayLike = 0, qdd: ArrayLike = 0, *, errors: Errors = "raise") -> Loads:
        """Inverse dynamics: the drive efforts, and each link's inertia force and moment.

        Gravity is included. Friction, motors and a rig's external loads are not.

        Args:
            q, qd, qdd: The drives' positions, velocities and accelerations, in SI units.
            errors: "raise", or "nan" to get NaN for each position that fails.

        Returns:
            An object with the efforts `drive`, in N·m or N. Its `force[link]` is -m a in N, and its `moment[link]` is
                -(I ω̇ + ω × I ω) in N·m, about the centre of mass and in the link's own axes.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        tail = (2 * len(self.links) + (1 if len(self.inputs) <= 3 else 2), 3)
        if (
            type(q) is np.ndarray
            and type(qd) is np.ndarray
            and type(qdd) is np.ndarray
            and q.shape == qd.shape == qdd.shape == self._drive_shape != ()
            and q.dtype is qd.dtype is qdd.dtype is _FLOAT
        ):
            rows = np.empty(tail)
            if batches.loads_one(self._address, q, qd, qdd, rows) == OK:
                return Loads(rows, self.links, self._trim)
        elif isinstance(q, float) and isinstance(qd, float) and isinstance(qdd, float) and not self._drive_shape:
            rows = np.empty(tail)
            if batches.loads_scalar(self._address, q, qd, qdd, rows) == OK:
                return Loads(rows, self.links, self._trim)
        return Loads(self._evaluate(batches.loads, q, qd, qdd, tail, errors), self.links, self._trim)

    def drive_loads(
        self,
        q: ArrayLike,
        qd: ArrayLike,
        qdd: ArrayLike,
        *,
        errors: Errors = "raise",
        out: np.ndarray | None = None,
        threads: int = 1,
    ) -> Any:
        """The same as `loads(...).drive`, but several times faster for a large batch.

        Args:
            q, qd, qdd: The drives' positions, velocities and accelerations, in SI units.
            errors: "raise", or "nan" to get NaN for each position that fails.
            out: A contiguous float64 array that receives the result.
            threads: The number of threads that share a large batch.

        Returns:
            The drive efforts, in N·m or N.

        Raises:
            KinematicError: If a position is unreachable or singular.
        """
        shape, inputs = self._motion_rows(q, qd, qdd)
        out = result_array(out, shape + self._drive_shape, inputs)
        loop = functools.partial(self._entry.drive_loads_batch, self._batch_address)
        if in_threads(loop, inputs, out, threads) and _raises(errors):
            self.loads(q, qd, qdd)
        return out if out.ndim else out.item()

    def joints(self) -> list[Joint]:
        """Return the joints between the links, for export and bearing reactions. A subclass overrides this."""
        return []

    def outline(self) -> dict[str, list[np.ndarray]]:
        """Return polylines that draw each link and the "ground", as (n, 3) points in m in the link's frame."""
        return {}

    def _drive_range(self) -> str:
        """For messages: which drive coordinates are valid."""
        return "the drives must stay where margin(q) is positive"

    def _output_range(self) -> str:
        """For messages: which outputs are valid."""
        return "it must be an output that forward(q) can return"

    def _trim(self, padded: np.ndarray) -> Any:
        """Remove the padding from the last axis. With one drive, remove that axis too."""
        if self._drive_shape:
            return padded[..., : len(self.inputs)].copy()
        return padded[..., 0].copy() if padded.ndim > 1 else float(padded[0])

    def _motion_rows(self, q: ArrayLike, qd: ArrayLike, qdd: ArrayLike) -> tuple[Shape, list[np.ndarray]]:
        return as_rows(q=(q, self._drive_shape), qd=(qd, self._drive_shape), qdd=(qdd, self._drive_shape))

    def _run(
        self, loop: Callable[..., None], shape: Shape, inputs: list[Any], tail: Shape
    ) -> tuple[np.ndarray, np.ndarray]:
        count = len(inputs[0])
        out, status = np.full((count, *tail), np.nan), np.empty(count, np.int64)
        loop(self.model, *inputs, out, status)
        return out.reshape(shape + tail), status

    def _margins(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._run(batches.margins, (len(rows),), [rows], ())

    def _evaluate(
        self, loop: Callable[..., None], q: ArrayLike, qd: ArrayLike, qdd: ArrayLike, tail: Shape, errors: Errors
    ) -> np.ndarray:
        shape, inputs = self._motion_rows(q, qd, qdd)
        out, status = self._run(loop, shape, inputs, tail)
        if status.any() and _raises(errors):
            self._raise_for_drives(status, shape, inputs[0])
        return out

    def _outputs(self, q: ArrayLike, qd: ArrayLike, qdd: ArrayLike, errors: Errors) -> np.ndarray:
        return self._evaluate(batches.outputs, q, qd, qdd, (4 + 2 * len(self.inputs), 6), errors)

    def _show(self, q: np.ndarray) -> str:
        return ", ".join(f"{drive.name} = {drive.show(x)}" for drive, x in zip(self.inputs, q, strict=True))

    def _raise_for_drives(self, status: np.ndarray, shape: Shape, rows: np.ndarray) -> NoReturn:
        row, index = _first(status, shape)
        if status[row] == INVALID:
            raise InputError(f"{self._show(rows[row])}{_at(index)}: positions and rates must be finite")
        _raise_for_status(status[row], self._show(rows[row]), self._drive_range(), index)

    def _raise_for_output(self, status: np.ndarray, shape: Shape, rows: np.ndarray) -> NoReturn:
        row, index = _first(status, shape)
        if self.orients:
            what = f"the {self.output_kind} {rows[row].reshape(self._output_shape).round(6).tolist()}"
        else:
            what = ", ".join(f"{c.name} = {c.show(x)}" for c, x in zip(self.outputs, rows[row], strict=True))
        if status[row] == INVALID:
            raise InputError(f"{what}{_at(index)} is not {_VALID[self.output_kind]}")
        _raise_for_status(status[row], what, self._output_range(), index)


def unpack_output(mechanism: Mechanism, rows: np.ndarray) -> np.ndarray:
    """Convert outputs from the compiled layout, whose last axes are (4, 3), to the shape that `forward` returns."""
    drives = len(mechanism.inputs)
    if mechanism.output_kind == "orientation":
        return rows[..., :3, :]
    if mechanism.output_kind == "coordinates":
        return rows.reshape(*rows.shape[:-2], 12)[..., slice(drives) if drives > 1 else 0]
    pose = np.empty((*rows.shape[:-2], 4, 4))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, :] = rows[..., :3, :], rows[..., 3, :], (0, 0, 0, 1)
    pose[np.isnan(rows[..., 0, 0])] = np.nan
    return pose


def pack_output(mechanism: Mechanism, output: ArrayLike) -> np.ndarray:
    """Convert one output to the compiled layout, (4, 3)."""
    values = np.asarray(output, float)
    values = np.append(values[:3, :3], values[:3, 3]) if mechanism.output_kind == "pose" else values.ravel()
    return np.pad(values, (0, 12 - len(values))).reshape(4, 3)


def _raises(errors: str) -> bool:
    if errors not in ("raise", "nan"):
        raise InputError(f"errors is {errors!r}; it must be 'raise' or 'nan'")
    return errors == "raise"


def _first(status: np.ndarray, shape: Shape) -> tuple[int, Shape]:
    row = int(np.argmax(status != OK))
    return row, tuple(map(int, np.unravel_index(row, shape)))


def _at(index: Shape) -> str:
    return f" (index {index[0] if len(index) == 1 else index})" if index else ""


def _raise_for_status(status: int, what: str, valid: str, index: Shape) -> NoReturn:
    if status == INVALID:
        raise InputError(f"{what}{_at(index)} is not finite")
    error, state = (SingularityError, "singular") if status == SINGULAR else (UnreachableError, "out of reach")
    raise error(f"{what}{_at(index)} is {state}; {valid}", index, problem=f"{what} is {state}; {valid}")
