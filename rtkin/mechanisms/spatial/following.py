"""Following one assembly of the chain, in steps that cannot land on another."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from rtkin.compiling import Struct, kernel, routine, select

from ..algebra import ZERO, Mat3, Vec3, dot, norm, scale, sub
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
    curvature,
    extent,
    lay_out,
    moved,
    opening,
    picked,
    separation,
)
from .span import Span

MAX_NODES = 4096
LOCAL_STEPS = 300
"""The most steps from the last pose of a motion, or from a node of an atlas of several drives."""
DISTANT_STEPS = 10_000
"""The most steps of any other move. So many are needed only where the margin is a few thousandths."""
_CONVERGED = 1e-5
_HOP = 1e-4
_MOST_CROSSINGS = 8


class GridAxis(NamedTuple):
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
    axes: tuple[GridAxis, GridAxis, GridAxis]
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
        gains, step = _gains(inverse, unknown), closing(inverse, unknown, at.gap)
        strain = _weighted(gains, _column_changes(chain, at, step))
        rounding = 1e-15 * (4.0 + abs(v.phi14) + abs(v.phi34) + abs(v.phi23)) * extent(chain, v)
        arrived = remaining == ZERO and (strain < _CONVERGED or dot(at.gap, at.gap) < rounding * rounding)
        if strain > 0.25:
            step = moved(REST, 0.25 / strain, step)
        elif strain < 0.1 and remaining != ZERO:
            push = assigned(REST, linkage.drives, remaining)
            tangent = moved(push, 1.0, closing(inverse, unknown, opening(at, push)))
            part, last = _safe_part(chain, at, gains, tangent), moved(v, 1.0, step)
            step, remaining = moved(step, part, tangent), scale(1.0 - part, remaining)
        bend = closing(inverse, unknown, curvature(chain, at, step))  # Chebyshev's term: the error falls as the cube
        v = assigned(moved(moved(v, 1.0, step), 0.5, bend), linkage.drives, sub(q, remaining))
        if arrived:
            return True, v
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
