"""Batch loops that inline a linkage's `assemble`, so that they vectorise and compute only what they store.

Each writes NaN into the rows that fail and returns how many did. A dead point has a position but no rates.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rtkin.compiling import at, compiled, each, kernel, put, select
from rtkin.compiling.cache import fingerprint

from ..contract import NO_MEMORY, OK, UNREACHABLE, Assembly
from .jets import Track
from .pose import Pose, in_time

Point = tuple[float, float]


@kernel
def _position(rates: Point, unused: Track, joint: Track) -> Point:
    return joint.x.value, joint.y.value


@kernel
def _velocity(rates: Point, unused: Track, joint: Track) -> Point:
    return in_time(joint.x, *rates).first, in_time(joint.y, *rates).first


@kernel
def _acceleration(rates: Point, unused: Track, joint: Track) -> Point:
    return in_time(joint.x, *rates).second, in_time(joint.y, *rates).second


@kernel
def _unless_failed(good: bool, unused: Track, point: Point) -> Point:
    return select(good, point, (math.nan, math.nan))


@kernel
def _of_joints(quantity: Callable[..., Point], pose: Pose, rates: Point, good: bool) -> Any:
    return each(_unless_failed, good, pose.joints, each(quantity, rates, pose.joints, pose.joints))


@kernel
def joints(pose: Pose, good: bool) -> Any:
    return _of_joints(_position, pose, (0.0, 0.0), good)


@kernel
def output(pose: Pose, good: bool) -> tuple[float]:
    return (select(good, pose.output.value, math.nan),)


@kernel
def ratio_and_transmission(pose: Pose, good: bool) -> Point:
    return select(good, (pose.output.first, pose.transmission), (math.nan, math.nan))


def _compiled(loop: Callable[..., int]) -> Callable[..., int]:
    loop.__qualname__ = f"{loop.__name__}_{fingerprint(loop)[:12]}"  # equal names would be merged on linking
    return compiled(loop)


@functools.cache
def position_loop(assemble: Callable[..., Assembly], holder: Any, row_of: Callable[..., Any]) -> Callable[..., int]:
    def planar_positions(address: int, q: np.ndarray, out: np.ndarray) -> int:
        geometry = at(holder, address).geometry
        failures = 0
        for i in range(len(q)):
            assembly = assemble(geometry, (q[i], 0.0, 0.0), NO_MEMORY)
            good = (assembly.status != UNREACHABLE) & (abs(q[i]) < math.inf)
            put(out, i, row_of(assembly.pose, good))
            failures += not good
        return failures

    return _compiled(planar_positions)


@functools.cache
def motion_loop(assemble: Callable[..., Assembly], holder: Any) -> Callable[..., int]:
    def planar_motion(address: int, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray) -> int:
        geometry = at(holder, address).geometry
        positions, velocities, accelerations = out[0], out[1], out[2]
        failures = 0
        for i in range(len(q)):
            assembly, rates = assemble(geometry, (q[i], 0.0, 0.0), NO_MEMORY), (qd[i], qdd[i])
            good = (assembly.status == OK) & (abs(q[i]) + abs(qd[i]) + abs(qdd[i]) < math.inf)
            put(positions, i, _of_joints(_position, assembly.pose, rates, good))
            put(velocities, i, _of_joints(_velocity, assembly.pose, rates, good))
            put(accelerations, i, _of_joints(_acceleration, assembly.pose, rates, good))
            failures += not good
        return failures

    return _compiled(planar_motion)
