"""Batch loops that inline a linkage's `assemble`, so that they vectorise and compute only what they store.

Each writes NaN into the rows that fail and returns how many did. A dead point has a position but no rates.
"""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from rtkin.compiling import Struct, at, compiled, kernel, put, scratch, select
from rtkin.compiling.cache import fingerprint

from ..algebra import finite
from ..contract import NO_MEMORY, OK, UNREACHABLE, Assembly
from .pose import Pose, in_time

Point = tuple[float, float]
_NOWHERE = (math.nan, math.nan)
_BLOCK = 64
_MAX_JOINTS = 7


class _Block(Struct):
    """Results on their way out, one joint after another.

    A loop that wrote whole rows itself would need scattered stores, which cost more than the kinematics.
    """

    positions: Annotated[list[Point], _MAX_JOINTS * _BLOCK]
    velocities: Annotated[list[Point], _MAX_JOINTS * _BLOCK]
    accelerations: Annotated[list[Point], _MAX_JOINTS * _BLOCK]


@kernel
def output(pose: Pose, good: bool) -> tuple[float]:
    return (select(good, pose.output.value, math.nan),)


@kernel
def ratio_and_transmission(pose: Pose, good: bool) -> Point:
    return select(good, (pose.output.first, pose.transmission), _NOWHERE)


@kernel
def _placed(assembly: Assembly, q: float) -> bool:
    return (assembly.status != UNREACHABLE) & (abs(q) < math.inf)


@kernel
def _unpack(points: Any, start: int, count: int, out: np.ndarray) -> None:
    """Copy from a block into rows of `out`, whose shape is (rows, joints, 2)."""
    joints = out.shape[1]
    for joint in range(joints):
        for i in range(count):
            put(out, (start + i) * joints + joint, points[joint * _BLOCK + i])


def _compiled(loop: Callable[..., int]) -> Callable[..., int]:
    loop.__qualname__ = f"{loop.__name__}_{fingerprint(loop)[:12]}"  # equal names would be merged on linking
    return compiled(loop)


@functools.cache
def pose_loop(assemble: Callable[..., Assembly], holder: Any, row_of: Callable[..., Any]) -> Callable[..., int]:
    def planar_poses(address: int, q: np.ndarray, out: np.ndarray) -> int:
        geometry = at(holder, address).geometry
        failures = 0
        for i in range(len(q)):
            assembly = assemble(geometry, (q[i], 0.0, 0.0), NO_MEMORY)
            put(out, i, row_of(assembly.pose, _placed(assembly, q[i])))
            failures += not _placed(assembly, q[i])
        return failures

    return _compiled(planar_poses)


@functools.cache
def position_loop(assemble: Callable[..., Assembly], holder: Any) -> Callable[..., int]:
    def joint_positions(address: int, q: np.ndarray, out: np.ndarray) -> int:
        geometry, block = at(holder, address).geometry, scratch(_Block)
        failures = 0
        for start in range(0, len(q), _BLOCK):
            angles = q[start : start + _BLOCK]
            for i in range(len(angles)):
                assembly = assemble(geometry, (angles[i], 0.0, 0.0), NO_MEMORY)
                good = _placed(assembly, angles[i])
                for joint in range(len(assembly.pose.joints)):
                    x, y = assembly.pose.joints[joint]
                    block.positions[joint * _BLOCK + i] = select(good, (x.value, y.value), _NOWHERE)
                failures += not good
            _unpack(block.positions, start, len(angles), out)
        return failures

    return _compiled(joint_positions)


@functools.cache
def motion_loop(assemble: Callable[..., Assembly], holder: Any) -> Callable[..., int]:
    def joint_motion(address: int, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray) -> int:
        geometry, block = at(holder, address).geometry, scratch(_Block)
        failures = 0
        for start in range(0, len(q), _BLOCK):
            angles, speeds, accelerations = q[start : start + _BLOCK], qd[start:], qdd[start:]
            for i in range(len(angles)):
                assembly, rates = assemble(geometry, (angles[i], 0.0, 0.0), NO_MEMORY), (speeds[i], accelerations[i])
                good = (assembly.status == OK) & finite((angles[i], speeds[i], accelerations[i]))
                for joint in range(len(assembly.pose.joints)):
                    track, slot = assembly.pose.joints[joint], joint * _BLOCK + i
                    x, y = in_time(track.x, *rates), in_time(track.y, *rates)
                    block.positions[slot] = select(good, (x.value, y.value), _NOWHERE)
                    block.velocities[slot] = select(good, (x.first, y.first), _NOWHERE)
                    block.accelerations[slot] = select(good, (x.second, y.second), _NOWHERE)
                failures += not good
            _unpack(block.positions, start, len(angles), out[0])
            _unpack(block.velocities, start, len(angles), out[1])
            _unpack(block.accelerations, start, len(angles), out[2])
        return failures

    return _compiled(joint_motion)
