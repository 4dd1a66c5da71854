"""Following one assembly of the chain, and the atlas of poses from which any input is reached in a few steps."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from rtkin.compiling import Struct, kernel, routine, select

from ..algebra import ZERO, Mat3, Vec3, add, finite, norm, scale, sub
from ..contract import OK, SINGULAR, UNREACHABLE
from ..trig import TAU
from .chain import (
    END_MARGIN,
    LEAST_MARGIN,
    PHI34,
    REST,
    Chain,
    Indices,
    Layout,
    Variables,
    assigned,
    closing,
    compliance,
    extent,
    lay_out,
    moved,
    opening,
    picked,
    separation,
)
from .span import Span, overshoot, whole_turns

MAX_NODES = 4096
LOCAL_STEPS = 300
"""The most steps from the last pose of a motion, or from a node of an atlas of several drives."""
DISTANT_STEPS = 10_000
"""The most steps of any other move. So many are needed only where the margin is a few thousandths."""
_HOP = 1e-4
_MOST_CROSSINGS = 8


class Axis(NamedTuple):
    """The atlas's nodes along one drive: even for a turn, and ever wider apart for a slide."""

    nodes: int
    step: float
    period: float
    """The angle after which the nodes recur, or a longer one than the range if that has ends. 0 for a slide."""


class Linkage(Struct):
    """A chain, the part that each variable plays, and one assembly."""

    chain: Chain
    freedoms: int
    drives: Indices
    unknown: Indices
    outputs: Indices
    unknown_in_inverse: Indices
    home: Variables
    sense: float
    """With several drives, the sign of the margin on this assembly. If 0, a motion keeps the sign it starts with."""
    limits: Span
    axes: tuple[Axis, Axis, Axis]
    windings: Annotated[list[Variables], 3]
    """What one period of each drive adds to the variables."""
    tangled: int
    """Whether paths to one input can end on different poses. Only the straight one from home counts then."""
    nodes: Annotated[list[Variables], MAX_NODES]
    """NaN where the assembly does not reach."""


@kernel
def _column_changes(chain: Chain, at: Layout, step: Variables) -> Variables:
    """A bound on the change that a step makes to each variable's column."""
    a2, tilt, turn34, turn23 = abs(chain.a2), abs(chain.twist3[0]), abs(step.phi34), abs(step.phi23)
    swing = norm(at.columns[PHI34]) * turn34 + a2 * turn23 + tilt * abs(step.b23)
    return Variables(abs(chain.a1 * step.phi14), 0.0, swing, 0.0, a2 * (turn23 + turn34), tilt * turn34)


@kernel
def _weighted(weights: Variables, changes: Variables) -> float:
    turns = abs(weights.phi14) * changes.phi14 + abs(weights.phi34) * changes.phi34
    return turns + abs(weights.phi23) * changes.phi23 + abs(weights.b23) * changes.b23


@kernel
def _gains(inverse: Mat3, unknown: Indices) -> Variables:
    return assigned(REST, unknown, (norm(inverse[0]), norm(inverse[1]), norm(inverse[2])))


@kernel
def _safe_part(chain: Chain, at: Layout, gains: Variables, step: Variables) -> float:
    """How much of a step along the tangent can be taken, by the two conditions of Kantorovich's theorem.

    The Jacobian must change by no more than a quarter of what could make it singular, and the gap that the step
    leaves must be so small that the root nearby is the only one.
    """
    changes = _column_changes(chain, at, step)
    drift = 0.5 * _weighted(step, changes) * _weighted(gains, _column_changes(chain, at, gains))
    return 1.0 / max(1.0, 4.0 * _weighted(gains, changes), 3.0 * math.sqrt(drift))


@routine
def follow(linkage: Linkage, v: Variables, q: Vec3, steps: int, least: float) -> tuple[bool, Variables]:
    """Move the drives straight from a nearly closed pose to q: whether they arrived, and the last pose.

    They stop where the margin falls to `least`. Steps shrink with the margin, so none passes a singularity.
    """
    chain, unknown, last, sense = linkage.chain, linkage.unknown, v, linkage.sense
    remaining = sub(q, picked(v, linkage.drives))
    for _ in range(steps):
        at = lay_out(chain, v)
        inverse, margin = compliance(chain, at, unknown)
        sense = sense or np.sign(margin)
        if not sense * margin > least:
            break
        correction = closing(inverse, unknown, at.gap)
        rounding = 1e-15 * (4.0 + abs(v.phi14) + abs(v.phi34) + abs(v.phi23))
        if remaining == ZERO and norm(at.gap) < (3e-9 * min(abs(margin), 1.0) + rounding) * extent(chain, v):
            return True, moved(v, 1.0, correction)
        gains = _gains(inverse, unknown)
        strain = _weighted(gains, _column_changes(chain, at, correction))
        v = moved(v, 0.5 / max(strain, 0.5), correction)
        if strain < 0.1 and remaining != ZERO:
            push = assigned(REST, linkage.drives, remaining)
            tangent = moved(push, 1.0, closing(inverse, unknown, opening(at, push)))
            part, last = _safe_part(chain, at, gains, tangent), v
            remaining = scale(1.0 - part, remaining)
            v = assigned(moved(v, part, tangent), linkage.drives, sub(q, remaining))
    return False, last


@routine
def _across(linkage: Linkage, v: Variables, direction: float) -> tuple[bool, Variables]:
    """From beside a singularity to the smooth continuation beyond it, which only a change point has."""
    hop = direction * _HOP * select(linkage.drives[0] & 1 == 0, 1.0, linkage.chain.size)
    q = picked(v, linkage.drives)[0]
    backed, before = follow(linkage, v, (q - hop, 0.0, 0.0), LOCAL_STEPS, LEAST_MARGIN)
    guess = moved(v, 1.0, moved(v, -1.0, before))
    closed, after = follow(linkage, guess, (q + hop, 0.0, 0.0), LOCAL_STEPS, LEAST_MARGIN)
    smooth = separation(linkage.chain, after, guess) < 0.05 * separation(linkage.chain, v, before) < 0.005
    return backed and closed and smooth, after


@routine
def proceed(linkage: Linkage, v: Variables, q: Vec3, steps: int, least: float) -> tuple[bool, Variables]:
    """As `follow`, except that a single drive goes on through change points."""
    for _ in range(_MOST_CROSSINGS):
        arrived, v = follow(linkage, v, q, steps, least)
        if arrived or linkage.freedoms > 1 or least > END_MARGIN:
            return arrived, v
        crossed, after = _across(linkage, v, np.sign(q[0] - picked(v, linkage.drives)[0]))
        if not crossed:
            break
        v = after
    return False, v


@kernel
def _coordinate(axis: Axis, size: float, offset: float) -> float:
    """Where an offset from home lies along an axis, counted in nodes."""
    if axis.period > 0.0:
        return offset / axis.step
    return max(-(axis.nodes // 2), min(math.asinh(offset / size) / axis.step, axis.nodes // 2))


@kernel
def _offset(axis: Axis, size: float, coordinate: float) -> float:
    return coordinate * axis.step if axis.period > 0.0 else size * math.sinh(coordinate * axis.step)


@routine
def _coordinates(linkage: Linkage, q: Vec3) -> Vec3:
    (a, b, c), size, d = linkage.axes, linkage.chain.size, sub(q, picked(linkage.home, linkage.drives))
    return _coordinate(a, size, d[0]), _coordinate(b, size, d[1]), _coordinate(c, size, d[2])


@routine
def _input_at(linkage: Linkage, u: Vec3) -> Vec3:
    (a, b, c), size = linkage.axes, linkage.chain.size
    offsets = _offset(a, size, u[0]), _offset(b, size, u[1]), _offset(c, size, u[2])
    return add(picked(linkage.home, linkage.drives), offsets)


@kernel
def _index(linkage: Linkage, u: Vec3) -> int:
    a, b, c = linkage.axes
    return (int(u[0]) % a.nodes * b.nodes + int(u[1]) % b.nodes) * c.nodes + int(u[2]) % c.nodes


@kernel
def _rounded(u: Vec3) -> Vec3:
    return np.rint(u[0]), np.rint(u[1]), np.rint(u[2])


@kernel
def _periods(linkage: Linkage, offset: Vec3) -> Vec3:
    """The whole periods that each drive's offset holds."""
    a, b, c = linkage.axes
    rates = 1.0 / (a.period or math.inf), 1.0 / (b.period or math.inf), 1.0 / (c.period or math.inf)
    return _rounded((offset[0] * rates[0], offset[1] * rates[1], offset[2] * rates[2]))


@routine
def _from_node(linkage: Linkage, u: Vec3, q: Vec3) -> tuple[bool, Variables]:
    node, (a, b, c) = linkage.nodes[_index(linkage, u)], linkage.axes
    laps = _periods(linkage, sub(q, picked(node, linkage.drives)))
    if math.isnan(node.phi14) or (linkage.tangled and laps != ZERO):
        return False, node
    within = sub(q, (laps[0] * a.period, laps[1] * b.period, laps[2] * c.period))
    arrived, v = follow(linkage, node, within, DISTANT_STEPS if linkage.freedoms == 1 else LOCAL_STEPS, LEAST_MARGIN)
    for drive in range(3):
        v = moved(v, laps[drive], linkage.windings[drive])
    return arrived, assigned(v, linkage.drives, q)


@routine
def _from_atlas(linkage: Linkage, q: Vec3) -> tuple[bool, Variables]:
    """Start from the nearest node, or else from another corner of the cell, or with several drives from home."""
    u = _coordinates(linkage, q)
    nearest = _rounded(u)
    across = np.sign(u[0] - nearest[0]), np.sign(u[1] - nearest[1]), np.sign(u[2] - nearest[2])
    for corner in range(1 if linkage.tangled else 1 << linkage.freedoms):
        shift = across[0] * (corner & 1), across[1] * (corner >> 1 & 1), across[2] * (corner >> 2)
        arrived, v = _from_node(linkage, add(nearest, shift), q)
        if arrived:
            return True, v
    if linkage.freedoms == 1:
        return False, linkage.home
    return follow(linkage, linkage.home, q, DISTANT_STEPS, LEAST_MARGIN)


@routine
def locate(linkage: Linkage, q: Vec3, memory: Vec3) -> tuple[int, Variables, Vec3]:
    """A status, the pose at q, and the memory for the next step of a continuous motion."""
    if not norm(q) < 1e12:
        return UNREACHABLE, linkage.home, memory
    if linkage.freedoms == 1:
        shift = whole_turns(linkage.limits, q[0], memory)
        if overshoot(linkage.limits, q[0] - shift) > 1e-9 * select(linkage.drives[0] & 1 == 0, 1.0, linkage.chain.size):
            return UNREACHABLE, linkage.home, memory
        arrived, v = _from_atlas(linkage, (q[0] - shift, 0.0, 0.0))
        return (OK, assigned(v, linkage.drives, q), (shift, 0.0, 0.0)) if arrived else (SINGULAR, v, memory)
    if finite(memory):
        start = assigned(assigned(linkage.home, linkage.unknown, memory), linkage.drives, q)
        arrived, v = follow(linkage, start, q, LOCAL_STEPS, LEAST_MARGIN)
    else:
        arrived, v = _from_atlas(linkage, q)
    return (OK, v, picked(v, linkage.unknown)) if arrived else (UNREACHABLE, v, memory)


@routine
def march(linkage: Linkage) -> None:
    """Fill the empty atlas of a single drive, both ways from home."""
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
            arrived, there = proceed(linkage, v, q, DISTANT_STEPS, END_MARGIN)
            if arrived and i == axis.nodes:
                linkage.windings[0] = _whole_turns(moved(there, -1.0, linkage.home))
            elif arrived:
                linkage.nodes[_index(linkage, u)] = v = there


@kernel
def _whole_turns(d: Variables) -> Variables:
    turns = scale(TAU, _rounded(scale(1.0 / TAU, (d.phi14, d.phi34, d.phi23))))
    return Variables(turns[0], 0.0, turns[1], 0.0, turns[2], 0.0)


@routine
def _visit(linkage: Linkage, start: Variables, u: Vec3, least: float) -> bool:
    """Go from one node to the next: whether that is new. If it is not, learn from how the two poses differ."""
    index, q = _index(linkage, u), _input_at(linkage, u)
    arrived, v = follow(linkage, start, q, LOCAL_STEPS, least)
    known = linkage.nodes[index]
    if arrived and math.isnan(known.phi14):
        linkage.nodes[index] = v
        return True
    if arrived and separation(linkage.chain, v, known) > 1e-6:
        linkage.tangled = 1
    elif arrived:
        laps = _periods(linkage, sub(q, picked(known, linkage.drives)))
        for drive in range(3):
            if abs(laps[drive]) == norm(laps) == 1.0:
                linkage.windings[drive] = moved(REST, laps[drive], _whole_turns(moved(v, -1.0, known)))
    return False


@routine
def flood(linkage: Linkage, queue: np.ndarray, least: float) -> None:
    """Fill the empty atlas of several drives outwards from home, and find out whether the assembly is tangled."""
    linkage.nodes[0], queue[0] = linkage.home, 0
    done, queued = 0, 1
    while done < queued and not linkage.tangled:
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
def radiate(linkage: Linkage, least: float) -> None:
    """Fill the atlas with the poses that straight moves from home reach."""
    a, b, c = linkage.axes
    for i in range(a.nodes * b.nodes * c.nodes):
        row, column, layer = i // (b.nodes * c.nodes), i // c.nodes % b.nodes, i % c.nodes
        u = (float(row - a.nodes // 2), float(column - b.nodes // 2), float(layer - c.nodes // 2))
        arrived, v = follow(linkage, linkage.home, _input_at(linkage, u), LOCAL_STEPS, least)
        linkage.nodes[_index(linkage, u)] = moved(v, 0.0 if arrived else math.nan, REST)
