"""Batch loops that inline a linkage's `assemble`, so that they vectorise and compute only what they store.

Each writes NaN into the rows that fail, and returns their number. A dead point has a position but no velocity.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rtkin.compiling import Struct, at, compiled, each, kernel, put, scratch, select

from ..algebra import finite
from ..contract import NO_MEMORY, OK, UNREACHABLE, Assembly
from ..tiles import ROWS, Tile, set_tile_row, store_tile
from .pose import Pose, in_time

Point = tuple[float, float]
_NAN_POINT = (math.nan, math.nan)
_MOTION_ROWS = 16
"""With so few rows, the processor can buffer all their stores, and compute the next rows while those reach memory."""


class _Tiles(Struct):
    positions: Tile
    velocities: Tile
    accelerations: Tile


@kernel
def output(pose: Pose, good: bool) -> tuple[float]:
    return (select(good, pose.output.value, math.nan),)


@kernel
def ratio_and_transmission(pose: Pose, good: bool) -> Point:
    return select(good, (pose.output.first, pose.transmission), _NAN_POINT)


@kernel
def _has_position(assembly: Assembly, q: float) -> bool:
    return (assembly.status != UNREACHABLE) & (abs(q) < math.inf)


@kernel
def _position(good: bool, joint: Any, _: Any) -> Point:
    return select(good, (joint.x.value, joint.y.value), _NAN_POINT)


@kernel
def _velocity(state: tuple[bool, float, float], joint: Any, _: Any) -> Point:
    good, qd, qdd = state
    return select(good, (in_time(joint.x, qd, qdd).first, in_time(joint.y, qd, qdd).first), _NAN_POINT)


@kernel
def _acceleration(state: tuple[bool, float, float], joint: Any, _: Any) -> Point:
    good, qd, qdd = state
    return select(good, (in_time(joint.x, qd, qdd).second, in_time(joint.y, qd, qdd).second), _NAN_POINT)


@functools.cache
def pose_loop(assemble: Callable[..., Assembly], holder: Any, row_of: Callable[..., Any]) -> Callable[..., int]:
    def planar_poses(address: int, q: np.ndarray, out: np.ndarray) -> int:
        geometry = at(holder, address).geometry
        failures = 0
        for i in range(len(q)):
            assembly = assemble(geometry, (q[i], 0.0, 0.0), NO_MEMORY)
            put(out, i, row_of(assembly.pose, _has_position(assembly, q[i])))
            failures += not _has_position(assembly, q[i])
        return failures

    return compiled(planar_poses)


@functools.cache
def position_loop(assemble: Callable[..., Assembly], holder: Any, hinges: int) -> Callable[..., int]:
    row = (_NAN_POINT,) * hinges

    def joint_positions(address: int, q: np.ndarray, out: np.ndarray) -> int:
        geometry, tile = at(holder, address).geometry, scratch(Tile)
        failures = 0
        for start in range(0, len(q), ROWS):
            angles = q[start : start + ROWS]
            for i in range(len(angles)):
                assembly = assemble(geometry, (angles[i], 0.0, 0.0), NO_MEMORY)
                good = _has_position(assembly, angles[i])
                set_tile_row(tile, i, each(_position, good, assembly.pose.joints, row))
                failures += not good
            store_tile(tile, out, start, len(angles), row)
        return failures

    return compiled(joint_positions)


@functools.cache
def motion_loop(assemble: Callable[..., Assembly], holder: Any, hinges: int) -> Callable[..., int]:
    row = (_NAN_POINT,) * hinges

    def joint_motion(address: int, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray) -> int:
        geometry, tiles = at(holder, address).geometry, scratch(_Tiles)
        failures = 0
        for start in range(0, len(q), _MOTION_ROWS):
            angles, speeds, accelerations = q[start : start + _MOTION_ROWS], qd[start:], qdd[start:]
            for i in range(len(angles)):
                assembly = assemble(geometry, (angles[i], 0.0, 0.0), NO_MEMORY)
                good = (assembly.status == OK) & finite((angles[i], speeds[i], accelerations[i]))
                state, joints = (good, speeds[i], accelerations[i]), assembly.pose.joints
                set_tile_row(tiles.positions, i, each(_position, good, joints, row))
                set_tile_row(tiles.velocities, i, each(_velocity, state, joints, row))
                set_tile_row(tiles.accelerations, i, each(_acceleration, state, joints, row))
                failures += not good
            store_tile(tiles.positions, out[0], start, len(angles), row)
            store_tile(tiles.velocities, out[1], start, len(angles), row)
            store_tile(tiles.accelerations, out[2], start, len(angles), row)
        return failures

    return compiled(joint_motion)
