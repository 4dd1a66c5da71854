"""Builds the callbacks and batch loops of a mechanism from its three kernels. Each is compiled on first use."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import intrinsic

from rtkin.compiling import Struct, at, callback, compiled, each, fetch, kernel, put, scratch, select
from rtkin.errors import InputError

from . import batches
from .algebra import IDENTITY, NAN, ZERO, X, Y, Z, finite, is_rotation
from .contract import (
    COORDINATES,
    INVALID,
    NO_MEMORY,
    NO_OUTPUT,
    OK,
    ORIENTATION,
    POSE,
    Callbacks,
    Frame,
    Inertial,
    Kernels,
    Memory,
    Model,
    Movement,
    Output,
    Placement,
    Solution,
    Twist,
    coordinate_output,
    coordinates_of,
    rotation_of,
)
from .dynamics import Wrench, needed_wrench, power
from .tiles import ROWS, Tile, load_tile, set_tile_row, store_tile, tile_row
from .vectors import NAN6, ZERO6, Vec6, as_vec6, finite6, head, widen, with_item

_MASSLESS = Inertial(0.0, ZERO, (ZERO, ZERO, ZERO))


@kernel
def _store_partials(solution: Solution, drive: int, unit: Movement) -> None:
    solution.jacobian_columns[drive] = widen(unit.velocity)
    for i in range(len(unit.frames)):
        solution.partials[i][drive] = Twist(unit.frames[i].angular_velocity, unit.frames[i].velocity)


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
_SAME = _TRIM[3]
_TO_OUTPUT = {
    COORDINATES: kernel(lambda coordinates: coordinate_output(widen(coordinates))),
    ORIENTATION: kernel(lambda rotation: (rotation[0], rotation[1], rotation[2], ZERO)),
    POSE: _SAME,
}
_IS_VALID = {
    COORDINATES: kernel(lambda output: finite6(coordinates_of(output))),
    ORIENTATION: kernel(lambda output: is_rotation(rotation_of(output))),
    POSE: kernel(lambda output: is_rotation(rotation_of(output)) and finite(output[3])),
}
_FIRST_ROW = kernel(lambda output: output[0])


def _frame_check(links: int) -> Any:
    """A function that returns its `Movement` unchanged, and fails to compile unless that has one frame per link."""

    def checked(typing: Any, movement: Any) -> Any:
        if len(movement[0]) != links:
            raise InputError(f"the mechanism names {links} links, but its `move` returns {len(movement[0])} frames")
        return movement(movement), lambda context, builder, signature, arguments: arguments[0]

    return intrinsic(checked)


class EntryPoints:
    """A mechanism's three callbacks for `Model`, and the shared batch loops, which call them through pointers.

    A batch loop writes NaN into the rows that fail and returns how many did.
    """

    inlined = False
    """Whether the batch loops contain the kernels, and so do not need the callbacks."""

    def __init__(self, callbacks: Callbacks) -> None:
        self._callbacks, self.memory_size = [callback(function) for function in callbacks[:3]], callbacks.memory_size

    @property
    def addresses(self) -> list[int]:
        """Of forward kinematics, `solve` and inverse kinematics. The first use compiles them."""
        return [each.address for each in self._callbacks]

    @functools.cached_property
    def forward_batch(self) -> Callable[..., int]:
        return batches.forward_rows

    @functools.cached_property
    def inverse_batch(self) -> Callable[..., int]:
        return batches.inverse_rows

    @functools.cached_property
    def drive_loads_batch(self) -> Callable[..., int]:
        return batches.drive_load_rows


def _callbacks(kernels: Kernels, holder: Any, drives: int, links: int, kind: int) -> Callbacks:
    assemble, move, inverse = kernels
    narrow, to_output, is_valid, checked = (
        head if drives <= 3 else _SAME,
        _TO_OUTPUT[kind],
        _IS_VALID[kind],
        _frame_check(links),
    )
    from_output = {COORDINATES: _FIRST_ROW if drives <= 3 else coordinates_of, ORIENTATION: rotation_of, POSE: _SAME}[
        kind
    ]

    def forward_kinematics(model: Model, q: Vec6, memory: Memory) -> Placement:
        geometry, zero = at(holder, model.geometry).geometry, narrow(ZERO6)
        if not finite6(q):
            return Placement(INVALID, np.nan, NO_OUTPUT)
        assembly = assemble(geometry, narrow(q), narrow(as_vec6(memory.values)))
        if assembly.status == OK:
            put(memory.values, 0, widen(assembly.memory))
        output = checked(move(geometry, assembly.pose, zero, zero)).output
        return Placement(np.int64(assembly.status), assembly.margin, to_output(output))  # type: ignore[arg-type]

    def link_motion(model: Model, q: Vec6, qd: Vec6, qdd: Vec6, solution: Solution) -> int:
        geometry, zero = at(holder, model.geometry).geometry, narrow(ZERO6)
        if not (finite6(q) and finite6(qd) and finite6(qdd)):
            return INVALID
        assembly = assemble(geometry, narrow(q), narrow(as_vec6(solution.memory.values)))
        if assembly.status != OK:
            return assembly.status
        actual = move(geometry, assembly.pose, narrow(qd), narrow(qdd))
        put(solution.memory.values, 0, widen(assembly.memory))
        solution.margin, solution.output = assembly.margin, to_output(actual.output)
        solution.velocity, solution.acceleration = widen(actual.velocity), widen(actual.acceleration)
        for i in range(len(actual.frames)):
            solution.frames[i] = actual.frames[i]
        # The first three are written out, so that the compiler drops the terms that the zero speeds cancel.
        _store_partials(solution, 0, move(geometry, assembly.pose, narrow(widen(X)), zero))
        if drives > 1:
            _store_partials(solution, 1, move(geometry, assembly.pose, narrow(widen(Y)), zero))
        if drives > 2:
            _store_partials(solution, 2, move(geometry, assembly.pose, narrow(widen(Z)), zero))
        for k in range(3, drives):
            _store_partials(solution, k, move(geometry, assembly.pose, narrow(with_item(ZERO6, k, 1.0)), zero))
        return OK

    def inverse_kinematics(model: Model, output: Output, near: Vec6, memory: Memory) -> tuple[int, Vec6]:
        if not (is_valid(output) and finite6(near)):
            return INVALID, NAN6
        geometry = at(holder, model.geometry).geometry
        status, q = inverse(geometry, from_output(output), narrow(near), narrow(as_vec6(memory.values)))
        return np.int64(status), widen(q)  # type: ignore[return-value]

    return Callbacks(forward_kinematics, link_motion, inverse_kinematics, len(ZERO6))


class InlinedEntryPoints(EntryPoints):
    """Vectorised batch loops that inline the kernels. For up to three drives, unless the output is a pose."""

    inlined = True

    def __init__(self, kernels: Kernels, holder: Any, drives: int, links: int, kind: int) -> None:
        super().__init__(_callbacks(kernels, holder, drives, links, kind))
        self._holder, self._kernels, self._drives, self._links = holder, kernels, drives, links
        self._orients, self._checked = kind == ORIENTATION, _frame_check(links)

    @functools.cached_property
    def forward_batch(self) -> Callable[..., int]:
        assemble, move, _ = self._kernels
        holder, pad, row, checked = self._holder, _PAD[self._drives], (0.0,) * self._drives, self._checked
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
                    output = checked(move(geometry, assembly.pose, ZERO, ZERO)).output
                    set_tile_row(tile, i, trim(select(good, output, failed)))
                    failures += not good
                store_tile(tile, out, start, count, trim(failed))
            return failures

        return compiled(forward_batch)

    @functools.cached_property
    def inverse_batch(self) -> Callable[..., int]:
        inverse, holder, trim = self._kernels.inverse, self._holder, _TRIM[self._drives]
        pad, valid = (_PAD[3], is_rotation) if self._orients else (_PAD[self._drives], finite)
        row = IDENTITY if self._orients else (0.0,) * self._drives

        def inverse_batch(address: int, near: Vec6, outputs: np.ndarray, out: np.ndarray) -> int:
            geometry = at(holder, at(Model, address).geometry).geometry
            failures, tile = 0, scratch(Tile)
            for start in range(0, len(outputs), ROWS):
                count = min(ROWS, len(outputs) - start)
                load_tile(tile, outputs, start, count, row)
                for i in range(count):
                    output = pad(tile_row(tile, i, row))
                    status, q = inverse(geometry, output, head(near), NO_MEMORY)
                    good = (status == OK) & valid(output)
                    put(out, start + i, trim(select(good, q, NAN)))
                    failures += not good
            return failures

        return compiled(inverse_batch)

    @functools.cached_property
    def drive_loads_batch(self) -> Callable[..., int]:
        assemble, move, _ = self._kernels
        holder, pad, trim = self._holder, _PAD[self._drives], _TRIM[self._drives]
        row, massless, checked = (0.0,) * self._drives, (_MASSLESS,) * self._links, self._checked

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
                wrenches = each(needed_wrench, gravity, bodies, checked(move(geometry, assembly.pose, qd, qdd)).frames)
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


@functools.cache
def geometry_holder(geometry_type: type) -> Any:
    """The struct in which a named tuple of dimensions is kept."""
    return type("Holder", (Struct,), {"__annotations__": {"geometry": geometry_type}})


@functools.cache
def kernel_entry_points(kernels: Kernels, holder: Any, drives: int, links: int, kind: int) -> EntryPoints:
    """The entry points for these kernels, shared by all mechanisms that differ only in their dimensions."""
    if drives <= 3 and kind != POSE:
        return InlinedEntryPoints(kernels, holder, drives, links, kind)
    return EntryPoints(_callbacks(kernels, holder, drives, links, kind))


callback_entry_points = functools.cache(EntryPoints)
