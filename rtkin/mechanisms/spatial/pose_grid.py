"""A grid of precomputed poses on one assembly. Any input is solved in a few steps from a nearby node.

The result therefore does not depend on earlier calls.
"""

import math

import numpy as np

from rtkin.compiling import kernel, routine, select

from ..algebra import ZERO, Vec3, add, finite, norm, scale, sub
from ..contract import OK, SINGULAR, UNREACHABLE
from ..trig import TAU
from .chain import END_MARGIN, LEAST_MARGIN, REST, Variables, assigned, moved, picked, separation
from .continuation import DISTANT_STEPS, LOCAL_STEPS, ChainData, GridAxis, follow, follow_through
from .span import overshoot, whole_turns

_MAX_LOOKUPS = 16
"""How many points on the line back to home are tried for a node. A heuristic limit on the time of one call."""


@kernel
def _coordinate(axis: GridAxis, size: float, offset: float) -> float:
    """Where an offset from home lies along an axis, counted in nodes."""
    if axis.period > 0.0:
        return offset / axis.step
    return max(-(axis.nodes // 2), min(math.asinh(offset / size) / axis.step, axis.nodes // 2))


@kernel
def _offset(axis: GridAxis, size: float, coordinate: float) -> float:
    return coordinate * axis.step if axis.period > 0.0 else size * math.sinh(coordinate * axis.step)


@routine
def _coordinates(linkage: ChainData, q: Vec3) -> Vec3:
    (a, b, c), size, d = linkage.axes, linkage.chain.size, sub(q, picked(linkage.home, linkage.drives))
    return _coordinate(a, size, d[0]), _coordinate(b, size, d[1]), _coordinate(c, size, d[2])


@routine
def _input_at(linkage: ChainData, u: Vec3) -> Vec3:
    (a, b, c), size = linkage.axes, linkage.chain.size
    offsets = _offset(a, size, u[0]), _offset(b, size, u[1]), _offset(c, size, u[2])
    return add(picked(linkage.home, linkage.drives), offsets)


@kernel
def _index(linkage: ChainData, u: Vec3) -> int:
    a, b, c = linkage.axes
    return (int(u[0]) % a.nodes * b.nodes + int(u[1]) % b.nodes) * c.nodes + int(u[2]) % c.nodes


@kernel
def _rounded(u: Vec3) -> Vec3:
    return np.rint(u[0]), np.rint(u[1]), np.rint(u[2])


@kernel
def _periods(linkage: ChainData, offset: Vec3) -> Vec3:
    """The number of whole periods in each drive's offset."""
    a, b, c = linkage.axes
    rates = 1.0 / (a.period or math.inf), 1.0 / (b.period or math.inf), 1.0 / (c.period or math.inf)
    return _rounded((offset[0] * rates[0], offset[1] * rates[1], offset[2] * rates[2]))


@routine
def _from_node(linkage: ChainData, u: Vec3, q: Vec3) -> tuple[bool, Variables]:
    node, (a, b, c) = linkage.nodes[_index(linkage, u)], linkage.axes
    revolutions = _periods(linkage, sub(q, picked(node, linkage.drives)))
    if math.isnan(node.phi14) or (linkage.path_dependent and revolutions != ZERO):
        return False, node
    within = sub(q, (revolutions[0] * a.period, revolutions[1] * b.period, revolutions[2] * c.period))
    arrived, v = follow(linkage, node, within, DISTANT_STEPS if linkage.freedoms == 1 else LOCAL_STEPS, LEAST_MARGIN)
    for drive in range(3):
        v = moved(v, revolutions[drive], linkage.windings[drive])
    return arrived, assigned(v, linkage.drives, q)


@routine
def _straight_from_home(linkage: ChainData, q: Vec3) -> tuple[bool, Variables]:
    """Solve along the straight line from home. On a path-dependent grid, start at the line's last node."""
    home, nodes_away = picked(linkage.home, linkage.drives), norm(_coordinates(linkage, q))
    for back in range(min(int(nodes_away), _MAX_LOOKUPS) if linkage.path_dependent else 0):
        point = add(q, scale(back / nodes_away, sub(home, q)))
        arrived, v = _from_node(linkage, _rounded(_coordinates(linkage, point)), point)
        if arrived:
            return (True, v) if back == 0 else follow(linkage, v, q, DISTANT_STEPS, LEAST_MARGIN)
    return follow(linkage, linkage.home, q, DISTANT_STEPS, LEAST_MARGIN)


@kernel
def _side(u: float, node: float) -> float:
    """The direction from a node to the other end of u's cell. It is towards home if u is on the node."""
    return np.sign(select(abs(u - node) < 1e-6, -u, u - node))


@routine
def _from_grid(linkage: ChainData, q: Vec3) -> tuple[bool, Variables]:
    """Start from the nearest node, or else from another corner of the cell, or with several drives from home."""
    u = _coordinates(linkage, q)
    nearest = _rounded(u)
    across = _side(u[0], nearest[0]), _side(u[1], nearest[1]), _side(u[2], nearest[2])
    for corner in range(0 if linkage.path_dependent else 1 << linkage.freedoms):
        shift = across[0] * (corner & 1), across[1] * (corner >> 1 & 1), across[2] * (corner >> 2)
        arrived, v = _from_node(linkage, add(nearest, shift), q)
        if arrived:
            return True, v
    return (False, linkage.home) if linkage.freedoms == 1 else _straight_from_home(linkage, q)


@routine
def locate(linkage: ChainData, q: Vec3, memory: Vec3) -> tuple[int, Variables, Vec3]:
    """A status, the pose at q, and the memory for the next step of a continuous motion."""
    if not norm(q) < 1e12:
        return UNREACHABLE, linkage.home, memory
    if linkage.freedoms == 1:
        shift = whole_turns(linkage.limits, q[0], memory)
        if overshoot(linkage.limits, q[0] - shift) > 1e-9 * select(linkage.drives[0] & 1 == 0, 1.0, linkage.chain.size):
            return UNREACHABLE, linkage.home, memory
        arrived, v = _from_grid(linkage, (q[0] - shift, 0.0, 0.0))
        return (OK, assigned(v, linkage.drives, q), (shift, 0.0, 0.0)) if arrived else (SINGULAR, v, memory)
    if finite(memory):
        start = assigned(assigned(linkage.home, linkage.unknown, memory), linkage.drives, q)
        arrived, v = follow(linkage, start, q, LOCAL_STEPS, LEAST_MARGIN)
    else:
        arrived, v = _from_grid(linkage, q)
    return (OK, v, picked(v, linkage.unknown)) if arrived else (UNREACHABLE, v, memory)


@routine
def fill_single_drive(linkage: ChainData) -> None:
    """Fill the empty grid of a single drive, in both directions from home."""
    axis = linkage.axes[0]
    endless = axis.period > 0.0 and linkage.limits.high == math.inf
    linkage.nodes[0] = linkage.home
    for side in range(1 if endless else 2):
        v, direction = linkage.home, 1.0 - 2.0 * side
        for i in range(1, (axis.nodes if axis.period > 0.0 else axis.nodes // 2) + 1):
            u = (direction * i, 0.0, 0.0)
            q = _input_at(linkage, u)
            if overshoot(linkage.limits, q[0]) > 0.0:
                break
            arrived, there = follow_through(linkage, v, q, DISTANT_STEPS, END_MARGIN)
            if arrived and i == axis.nodes:
                linkage.windings[0] = _whole_turns(moved(there, -1.0, linkage.home))
            elif arrived:
                linkage.nodes[_index(linkage, u)] = v = there


@kernel
def _whole_turns(d: Variables) -> Variables:
    turns = scale(TAU, _rounded(scale(1.0 / TAU, (d.phi14, d.phi34, d.phi23))))
    return Variables(turns[0], 0.0, turns[1], 0.0, turns[2], 0.0)


@routine
def _visit(linkage: ChainData, start: Variables, u: Vec3, least: float) -> bool:
    """Move to a neighbouring node, and return whether it was empty.

    If it was not, compare the two poses, to find path dependence or the turns that one period adds.
    """
    index, q = _index(linkage, u), _input_at(linkage, u)
    arrived, v = follow(linkage, start, q, LOCAL_STEPS, least)
    known = linkage.nodes[index]
    if arrived and math.isnan(known.phi14):
        linkage.nodes[index] = v
        return True
    if arrived and separation(linkage.chain, v, known) > 1e-6:
        linkage.path_dependent = 1
    elif arrived:
        revolutions = _periods(linkage, sub(q, picked(known, linkage.drives)))
        for drive in range(3):
            if abs(revolutions[drive]) == norm(revolutions) == 1.0:
                linkage.windings[drive] = moved(REST, revolutions[drive], _whole_turns(moved(v, -1.0, known)))
    return False


@routine
def flood_fill(linkage: ChainData, queue: np.ndarray, least: float) -> None:
    """Fill the empty grid of several drives outwards from home, and detect whether poses depend on the path."""
    linkage.nodes[0], queue[0] = linkage.home, 0
    done, queued = 0, 1
    while done < queued and not linkage.path_dependent:
        start = linkage.nodes[queue[done]]
        here = _rounded(_coordinates(linkage, picked(start, linkage.drives)))
        done += 1
        for side in range(2 * linkage.freedoms):
            drive, step = side // 2, 1.0 - 2.0 * (side & 1)
            u, axis = add(here, (step * (drive == 0), step * (drive == 1), step * (drive == 2))), linkage.axes[drive]
            if (axis.period > 0.0 or abs(u[drive]) <= axis.nodes // 2) and _visit(linkage, start, u, least):
                queue[queued] = _index(linkage, u)
                queued += 1


@routine
def fill_from_home(linkage: ChainData, least: float) -> None:
    """Fill the grid with the poses that straight moves from home reach."""
    a, b, c = linkage.axes
    for i in range(a.nodes * b.nodes * c.nodes):
        row, column, layer = i // (b.nodes * c.nodes), i // c.nodes % b.nodes, i % c.nodes
        u = (float(row - a.nodes // 2), float(column - b.nodes // 2), float(layer - c.nodes // 2))
        arrived, v = follow(linkage, linkage.home, _input_at(linkage, u), LOCAL_STEPS, least)
        linkage.nodes[_index(linkage, u)] = moved(v, 0.0 if arrived else math.nan, REST)
