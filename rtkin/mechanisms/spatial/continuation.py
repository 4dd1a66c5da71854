"""Numerical continuation along one assembly of the chain, with steps that cannot jump to another assembly."""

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
    curvature,
    extent,
    gap_change,
    inverse_jacobian,
    lay_out,
    moved,
    newton_step,
    picked,
    separation,
)
from .span import DriveRange

MAX_NODES = 4096
"""The largest grid: 64 × 64 nodes for two drives, or 16 × 16 × 16 for three."""
LOCAL_STEPS = 300
"""The step limit of a short move: from the previous pose, or from a grid node with several drives.

A heuristic value.
"""
DISTANT_STEPS = 10_000
"""The step limit of any other move. So many are needed only where the margin is a few thousandths."""
_CONVERGED = 1e-5
"""The relative size of the last correction. Convergence is cubic, so the error that remains is near 1e-15."""
_CHANGE_POINT_STEP = 1e-4
"""The step across a change point, in rad or chain sizes.

It must clear the zone where the margin is below `END_MARGIN`.
"""
_MAX_CHANGE_POINTS = 8
"""The most change points in one move. A heuristic limit, which bounds the loop."""


class GridAxis(NamedTuple):
    """The grid nodes along one drive. They are evenly spaced for a rotation, and spaced by sinh for a slide."""

    nodes: int
    step: float
    period: float
    """The angle after which the nodes repeat. For a limited range, it is longer than the range. 0 for a slide."""


class ChainData(Struct):
    """A chain in compiled code: its dimensions, the role of each variable, and the pose grid of one assembly."""

    chain: Chain
    freedoms: int
    drives: Indices
    unknown: Indices
    outputs: Indices
    unknown_in_inverse: Indices
    home: Variables
    sense: float
    """With several drives, the sign of the margin on this assembly. If 0, a motion keeps the sign it starts with."""
    limits: DriveRange
    axes: tuple[GridAxis, GridAxis, GridAxis]
    windings: Annotated[list[Variables], 3]
    """What one period of each drive adds to the variables."""
    path_dependent: int
    """Whether different paths to one input can end at different poses. The straight path from home is then used."""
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
def _safe_fraction(chain: Chain, at: Layout, gains: Variables, step: Variables) -> float:
    """The fraction of a tangent step that is safe, by the two conditions of Kantorovich's theorem.

    The Jacobian must change by at most a quarter of the change that could make it singular. The remaining gap must be
    so small that there is only one root nearby.
    """
    changes = _column_changes(chain, at, step)
    drift = 0.5 * _weighted(step, changes) * _weighted(gains, _column_changes(chain, at, gains))
    return 1.0 / max(1.0, 4.0 * _weighted(gains, changes), 3.0 * math.sqrt(drift))


@routine
def follow(linkage: ChainData, v: Variables, q: Vec3, steps: int, least: float) -> tuple[bool, Variables]:
    """Move the drives in a straight line from a nearly closed pose to q. Return success, and the last pose.

    The move stops where the margin falls to `least`. Steps shrink with the margin, so none passes a singularity.
    """
    chain, unknown, last, sense = linkage.chain, linkage.unknown, v, linkage.sense
    remaining = sub(q, picked(v, linkage.drives))
    for _ in range(steps):
        at = lay_out(chain, v)
        inverse, margin = inverse_jacobian(chain, at, unknown)
        sense = sense or np.sign(margin)
        if not sense * margin > least:
            break
        gains, step = _gains(inverse, unknown), newton_step(inverse, unknown, at.gap)
        correction = _weighted(gains, _column_changes(chain, at, step))
        rounding = 1e-15 * (4.0 + abs(v.phi14) + abs(v.phi34) + abs(v.phi23)) * extent(chain, v)
        arrived = remaining == ZERO and (correction < _CONVERGED or dot(at.gap, at.gap) < rounding * rounding)
        if correction > 0.25:
            step = moved(REST, 0.25 / correction, step)
        elif correction < 0.1 and remaining != ZERO:
            push = assigned(REST, linkage.drives, remaining)
            tangent = moved(push, 1.0, newton_step(inverse, unknown, gap_change(at, push)))
            part, last = _safe_fraction(chain, at, gains, tangent), moved(v, 1.0, step)
            step, remaining = moved(step, part, tangent), scale(1.0 - part, remaining)
        bend = newton_step(
            inverse, unknown, curvature(chain, at, step)
        )  # Chebyshev's term: the error falls as the cube
        v = assigned(moved(moved(v, 1.0, step), 0.5, bend), linkage.drives, sub(q, remaining))
        if arrived:
            return True, v
    return False, last


@routine
def _cross_change_point(linkage: ChainData, v: Variables, direction: float) -> tuple[bool, Variables]:
    """Step over a singularity to the smooth continuation on its other side. Only a change point has one."""
    hop = direction * _CHANGE_POINT_STEP * select(linkage.drives[0] & 1 == 0, 1.0, linkage.chain.size)
    q = picked(v, linkage.drives)[0]
    backed, before = follow(linkage, v, (q - hop, 0.0, 0.0), LOCAL_STEPS, LEAST_MARGIN)
    guess = moved(v, 1.0, moved(v, -1.0, before))
    closed, after = follow(linkage, guess, (q + hop, 0.0, 0.0), LOCAL_STEPS, LEAST_MARGIN)
    smooth = separation(linkage.chain, after, guess) < 0.05 * separation(linkage.chain, v, before) < 0.005
    return backed and closed and smooth, after


@routine
def follow_through(linkage: ChainData, v: Variables, q: Vec3, steps: int, least: float) -> tuple[bool, Variables]:
    """Like `follow`, but a single drive continues through change points."""
    for _ in range(_MAX_CHANGE_POINTS):
        arrived, v = follow(linkage, v, q, steps, least)
        if arrived or linkage.freedoms > 1 or least > END_MARGIN:
            return arrived, v
        crossed, after = _cross_change_point(linkage, v, np.sign(q[0] - picked(v, linkage.drives)[0]))
        if not crossed:
            break
        v = after
    return False, v
