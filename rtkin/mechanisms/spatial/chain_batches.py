"""The chain's compiled routines, as entry points for Python. Poses are rows of the six variables."""

import numpy as np

from rtkin.compiling import compiled, fetch, put, scratch

from ..algebra import ZERO
from ..contract import NO_MEMORY, OK
from ..vectors import head, padded
from .chain import REST, inverse_jacobian, lay_out
from .chain_kernels import Geometry, assemble, variable_rates
from .continuation import ChainData, follow_through
from .pose_grid import fill_from_home, fill_single_drive, flood_fill
from .roots import Roots, find_roots


@compiled
def all_roots(linkage: ChainData, given: np.ndarray, out: np.ndarray) -> bool:
    """Write each row's roots into the first rows of its block of `out`. Return whether any row was degenerate."""
    found, degenerate = scratch(Roots), False
    for i in range(len(given)):
        find_roots(linkage.chain, linkage.unknown, fetch(given, i, REST), found)
        degenerate |= found.degenerate != 0
        for k in range(found.count):
            put(out[i], k, found.poses[k])
    return degenerate


@compiled
def linearise(linkage: ChainData, poses: np.ndarray, out: np.ndarray, margins: np.ndarray) -> None:
    """Each result is the gap's six derivatives and then the gap. The margins have their signs."""
    for i in range(len(poses)):
        layout = lay_out(linkage.chain, fetch(poses, i, REST))
        put(out, i, (layout.columns, layout.gap))
        margins[i] = inverse_jacobian(linkage.chain, layout, linkage.unknown).margin


@compiled
def follow_path(linkage: ChainData, poses: np.ndarray, inputs: np.ndarray, steps: int, least: float) -> int:
    """Move from the first pose through the inputs, and fill in the other poses. Return how many were reached."""
    for i in range(len(inputs)):
        arrived, v = follow_through(linkage, fetch(poses, i, REST), fetch(inputs, i, ZERO), steps, least)
        put(poses, i + 1, v)
        if not arrived:
            return i
    return len(inputs)


@compiled
def fill_grid(linkage: ChainData, queue: np.ndarray, least: float) -> None:
    if linkage.freedoms == 1:
        fill_single_drive(linkage)
    else:
        flood_fill(linkage, queue, least)
    if linkage.path_dependent:
        fill_from_home(linkage, least)


@compiled
def variable_motion(geometry: Geometry, q: np.ndarray, qd: np.ndarray, qdd: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(q)):
        assembly = assemble(geometry, head(padded(q[i])), NO_MEMORY)
        if assembly.status == OK:
            rates = variable_rates(geometry, assembly.pose, head(padded(qd[i])), head(padded(qdd[i])))
            put(out, i, (assembly.pose.variables, rates))
