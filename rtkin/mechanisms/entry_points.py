"""The compiled functions that are built around one mechanism's kernels, each when it is first needed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rtkin.compiling import Struct, at, callback, compiled, each, fetch, kernel, put, scratch, select

from .algebra import IDENTITY, NAN, ZERO, Mat3, Vec3, X, Y, Z, finite, is_rotation
from .contract import INVALID, NO_MEMORY, OK, Frame, Inertial, Kernels, Model, Place, Solution, Twist
from .dynamics import Wrench, needed_wrench, power
from .tiles import ROWS, Tile, load_tile, set_tile_row, store_tile, tile_row

_STILL = Twist(ZERO, ZERO)
_MASSLESS = Inertial(0.0, ZERO, (ZERO, ZERO, ZERO))


@kernel
def _twist(link: Frame) -> Twist:
    return Twist(link.angular_velocity, link.velocity)


@kernel
def _power(unused: float, wrench: Wrench, link: Frame) -> float:
    return power(wrench, link)


@kernel
def _total(terms: tuple[float, ...]) -> float:
    total = 0.0
    for i in range(len(terms)):
        total += terms[i]
    return total


# A row of a batch holds only the drives that exist; kernels take three.
_PAD = {
    1: kernel(lambda row: (row[0], 0.0, 0.0)),
    2: kernel(lambda row: (row[0], row[1], 0.0)),
    3: kernel(lambda row: row),
}
_TRIM = {1: kernel(lambda v: (v[0],)), 2: kernel(lambda v: (v[0], v[1])), 3: kernel(lambda v: v)}
_AS_MATRIX = kernel(lambda coordinates: (coordinates, ZERO, ZERO))
_FIRST_ROW = kernel(lambda matrix: matrix[0])


class EntryPoints:
    """Callbacks for a `Model`, and batch loops that inline the same kernels so that they vectorise.

    A batch loop writes NaN into the rows that fail and returns how many did.
    """

    def __init__(self, kernels: Kernels, geometry_type: type, drives: int, links: int, orients: bool) -> None:
        self.holder: Any = type("Holder", (Struct,), {"__annotations__": {"geometry": geometry_type}})
        self._kernels, self._drives, self._links, self._orients = kernels, drives, links, orients

    @functools.cached_property
    def place(self) -> int:
        assemble, move, _ = self._kernels
        holder, widen = self.holder, _TRIM[3] if self._orients else _AS_MATRIX

        def forward_kinematics(model: Model, q: Vec3, memory: Vec3) -> Place:
            geometry = at(holder, model.geometry).geometry
            if not finite(q):
                return Place(INVALID, np.nan, memory, (NAN, NAN, NAN))
            assembly = assemble(geometry, q, memory)
            output = move(geometry, assembly.pose, ZERO, ZERO).output
            return Place(np.int64(assembly.status), assembly.margin, assembly.memory, widen(output))  # type: ignore[arg-type]

        self._place = callback(forward_kinematics)
        return self._place.address

    @functools.cached_property
    def solve(self) -> int:
        assemble, move, _ = self._kernels
        holder, widen, drives = self.holder, _TRIM[3] if self._orients else _AS_MATRIX, self._drives

        def link_motion(model: Model, q: Vec3, qd: Vec3, qdd: Vec3, solution: Solution) -> int:
            geometry = at(holder, model.geometry).geometry
            if not (finite(q) and finite(qd) and finite(qdd)):
                return INVALID
            assembly = assemble(geometry, q, solution.memory)
            if assembly.status != OK:
                return assembly.status
            actual = move(geometry, assembly.pose, qd, qdd)
            first = move(geometry, assembly.pose, X, ZERO)
            second = move(geometry, assembly.pose, Y, ZERO)
            third = move(geometry, assembly.pose, Z, ZERO)
            solution.memory, solution.margin = assembly.memory, assembly.margin
            solution.output = widen(actual.output)
            solution.velocity, solution.acceleration = actual.velocity, actual.acceleration
            solution.jacobian_columns = (
                first.velocity,
                second.velocity if drives > 1 else ZERO,
                third.velocity if drives > 2 else ZERO,
            )
            for i in range(len(actual.frames)):
                solution.frames[i] = actual.frames[i]
                solution.partials[i] = (
                    _twist(first.frames[i]),
                    _twist(second.frames[i]) if drives > 1 else _STILL,
                    _twist(third.frames[i]) if drives > 2 else _STILL,
                )
            return OK

        self._solve = callback(link_motion)
        return self._solve.address

    @functools.cached_property
    def inverse(self) -> int:
        inverse, holder = self._kernels.inverse, self.holder
        narrow, valid = (_TRIM[3], is_rotation) if self._orients else (_FIRST_ROW, finite)

        def inverse_kinematics(model: Model, output: Mat3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
            if not (valid(narrow(output)) and finite(near)):
                return INVALID, NAN
            return inverse(at(holder, model.geometry).geometry, narrow(output), near, memory)

        self._inverse = callback(inverse_kinematics)
        return self._inverse.address

    @functools.cached_property
    def forward_batch(self) -> Callable[..., int]:
        assemble, move, _ = self._kernels
        holder, pad, row = self.holder, _PAD[self._drives], (0.0,) * self._drives
        trim, failed = (_TRIM[3], (NAN, NAN, NAN)) if self._orients else (_TRIM[self._drives], NAN)

        def forward_batch(address: int, inputs: np.ndarray, out: np.ndarray) -> int:
            geometry = at(holder, at(Model, address).geometry).geometry
            failures, tile = 0, scratch(Tile)
            for start in range(0, len(inputs), ROWS):
                count = min(ROWS, len(inputs) - start)
                for i in range(count):
                    q = pad(fetch(inputs, start + i, row))
                    assembly = assemble(geometry, q, NO_MEMORY)
                    good = (assembly.status == OK) & finite(q)
                    set_tile_row(tile, i, trim(select(good, move(geometry, assembly.pose, ZERO, ZERO).output, failed)))
                    failures += not good
                store_tile(tile, out, start, count, trim(failed))
            return failures

        return compiled(forward_batch)

    @functools.cached_property
    def inverse_batch(self) -> Callable[..., int]:
        inverse, holder, trim = self._kernels.inverse, self.holder, _TRIM[self._drives]
        pad, valid = (_PAD[3], is_rotation) if self._orients else (_PAD[self._drives], finite)
        row = IDENTITY if self._orients else (0.0,) * self._drives

        def inverse_batch(address: int, near: Vec3, outputs: np.ndarray, out: np.ndarray) -> int:
            geometry = at(holder, at(Model, address).geometry).geometry
            failures, tile = 0, scratch(Tile)
            for start in range(0, len(outputs), ROWS):
                count = min(ROWS, len(outputs) - start)
                load_tile(tile, outputs, start, count, row)
                for i in range(count):
                    output = pad(tile_row(tile, i, row))
                    status, q = inverse(geometry, output, near, NO_MEMORY)
                    good = (status == OK) & valid(output)
                    put(out, start + i, trim(select(good, q, NAN)))
                    failures += not good
            return failures

        return compiled(inverse_batch)

    @functools.cached_property
    def drive_loads_batch(self) -> Callable[..., int]:
        assemble, move, _ = self._kernels
        holder, pad, trim = self.holder, _PAD[self._drives], _TRIM[self._drives]
        row, massless = (0.0,) * self._drives, (_MASSLESS,) * self._links

        def drive_loads_batch(
            address: int, positions: np.ndarray, speeds: np.ndarray, accelerations: np.ndarray, out: np.ndarray
        ) -> int:
            model = at(Model, address)
            geometry, gravity = at(holder, model.geometry).geometry, model.gravity
            bodies = fetch(model.bodies, 0, massless)
            failures = 0
            for i in range(len(positions)):
                q = pad(fetch(positions, i, row))
                qd, qdd = pad(fetch(speeds, i, row)), pad(fetch(accelerations, i, row))
                assembly = assemble(geometry, q, NO_MEMORY)
                wrenches = each(needed_wrench, gravity, bodies, move(geometry, assembly.pose, qd, qdd).frames)
                efforts = (
                    _total(each(_power, 0.0, wrenches, move(geometry, assembly.pose, X, ZERO).frames)),
                    _total(each(_power, 0.0, wrenches, move(geometry, assembly.pose, Y, ZERO).frames)),
                    _total(each(_power, 0.0, wrenches, move(geometry, assembly.pose, Z, ZERO).frames)),
                )
                good = (assembly.status == OK) & finite(q) & finite(qd) & finite(qdd)
                put(out, i, trim(select(good, efforts, NAN)))
                failures += not good
            return failures

        return compiled(drive_loads_batch)


entry_points = functools.cache(EntryPoints)
