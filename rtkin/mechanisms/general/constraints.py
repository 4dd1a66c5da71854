"""The constraints of a linkage at one state: their residuals, their Jacobian, and least-squares solutions."""

import math

from rtkin.compiling import fetch, kernel, put, routine

from ..algebra import IDENTITY, ZERO, Mat3, Vec3, add, apply, cross, dot, matmul, norm, scale, sub, transpose
from ..contract import Twist
from ..trig import sincos
from ..vectors import ZERO6, dot6, scale6, sub6
from .layout import BALL, DISTANCE, HINGE, OFFSET, Structure, Work


@kernel
def node_point(work: Work, node: int, point: Vec3) -> Vec3:
    """The current position of a point that is fixed in the node."""
    return add(work.origins[node], apply(work.rotations[node], point))


@kernel
def _from_quaternion(w: float, x: float, y: float, z: float) -> Mat3:
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y - w * z), 2.0 * (x * z + w * y)),
        (2.0 * (x * y + w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z - w * x)),
        (2.0 * (x * z - w * y), 2.0 * (y * z + w * x), 1.0 - 2.0 * (x * x + y * y)),
    )


@kernel
def _place_nodes(structure: Structure, work: Work) -> None:
    work.rotations[0], work.origins[0] = IDENTITY, ZERO
    state = work.state
    for i in range(1, structure.node_count):
        kind, parent, slot, column, anchor, axis = structure.nodes[i]
        above, along = work.rotations[parent], apply(work.rotations[parent], axis)
        if kind != HINGE and kind != BALL:
            work.rotations[i], work.origins[i] = above, add(work.origins[parent], scale(state[slot], along))
            work.screws[column] = Twist(ZERO, along)
            continue
        pivot = node_point(work, parent, anchor)
        if kind == HINGE:
            sine, w = sincos(0.5 * state[slot])
            x, y, z = scale(sine, axis)
            work.screws[column] = Twist(along, cross(pivot, along))
        else:
            w, x, y, z = state[slot], state[slot + 1], state[slot + 2], state[slot + 3]
            first, second, third = transpose(above)
            work.screws[column] = Twist(first, cross(pivot, first))
            work.screws[column + 1] = Twist(second, cross(pivot, second))
            work.screws[column + 2] = Twist(third, cross(pivot, third))
        rotation = matmul(above, _from_quaternion(w, x, y, z))
        work.rotations[i], work.origins[i] = rotation, sub(pivot, apply(rotation, anchor))


@kernel
def _fill_rows(structure: Structure, work: Work) -> None:
    """A row's rate is the power of a unit wrench on the twist of b relative to a."""
    rows, unknowns = structure.row_count, structure.unknowns
    for i in range(rows * (unknowns + structure.drives)):
        work.columns[i] = 0.0
    for r in range(rows):
        row = structure.rows[r]
        if row.kind == DISTANCE or row.kind == OFFSET:
            end = node_point(work, row.b, row.point_b)
            gap = sub(end, node_point(work, row.a, row.point_a))
            if row.kind == DISTANCE:
                value = norm(gap)
                force = scale(1.0 / value, gap)
            else:
                force = apply(work.rotations[row.a], row.axis_a)
                value = dot(force, gap)
            moment = cross(end, force)
        else:
            first, second = apply(work.rotations[row.a], row.axis_a), apply(work.rotations[row.b], row.axis_b)
            value, force, moment = dot(first, second), ZERO, cross(second, first)
        for i in range(structure.row_starts[r], structure.row_starts[r + 1]):
            k, sign = structure.entries[i]
            screw = work.screws[k]
            work.columns[k * rows + r] = sign * (dot(force, screw.velocity) + dot(moment, screw.angular_velocity))
        if row.drive >= 0:
            value -= row.drive_sign * work.state[row.drive]
            work.columns[(unknowns + row.drive) * rows + r] = -row.drive_sign
        work.residual[r] = value - row.rest


@kernel
def _factor(work: Work, rows: int, unknowns: int) -> None:
    """QR by modified Gram-Schmidt, without square roots. Redundant constraints need no special care in it."""
    columns = work.columns
    for k in range(unknowns):
        square = 0.0
        for r in range(rows):
            square += columns[k * rows + r] * columns[k * rows + r]
        work.inverse_squares[k] = inverse = 1.0 / square
        for j in range(k + 1, unknowns):
            product = 0.0
            for r in range(rows):
                product += columns[k * rows + r] * columns[j * rows + r]
            work.triangle[k * unknowns + j] = share = product * inverse
            if share != 0.0:
                for r in range(rows):
                    columns[j * rows + r] -= share * columns[k * rows + r]


@kernel
def _is_six_by_six(structure: Structure) -> bool:
    """True for Stewart platforms and deltas. Their columns fit in registers, which is several times faster."""
    return structure.row_count == 6 and structure.unknowns == 6


@kernel
def _factor_six(work: Work) -> None:
    for k in range(6):
        column = fetch(work.columns, k, ZERO6)
        work.inverse_squares[k] = inverse = 1.0 / dot6(column, column)
        for j in range(k + 1, 6):
            other = fetch(work.columns, j, ZERO6)
            work.triangle[k * 6 + j] = share = dot6(column, other) * inverse
            put(work.columns, j, sub6(other, scale6(share, column)))


@routine
def evaluate(structure: Structure, work: Work) -> None:
    """Place the nodes at the state, and find the residual and the factored Jacobian."""
    work.evaluations += 1
    _place_nodes(structure, work)
    _fill_rows(structure, work)
    if _is_six_by_six(structure):
        _factor_six(work)
    else:
        _factor(work, structure.row_count, structure.unknowns)


@kernel
def _project(work: Work, rows: int, unknowns: int) -> None:
    columns, residual = work.columns, work.residual
    for k in range(unknowns):
        product = 0.0
        for r in range(rows):
            product += columns[k * rows + r] * residual[r]
        share = product * work.inverse_squares[k]
        work.step[k] = -share
        for r in range(rows):
            residual[r] -= share * columns[k * rows + r]


@kernel
def _back_substitute(work: Work, unknowns: int) -> float:
    largest, total = 0.0, 0.0
    for k in range(unknowns - 1, -1, -1):
        value = work.step[k]
        for j in range(unknowns - 1, k, -1):
            value -= work.triangle[k * unknowns + j] * work.step[j]
        work.step[k], largest, total = value, max(largest, abs(value)), total + abs(value)
    return largest if total < math.inf else math.inf


@routine
def least_squares(structure: Structure, work: Work) -> float:
    """Set `step` to the change of the unknowns that best cancels `residual`, and return its largest entry.

    `residual` is left with the part that no change can cancel. The result is infinite at a singularity.
    """
    if _is_six_by_six(structure):
        _project(work, 6, 6)
        return _back_substitute(work, 6)
    _project(work, structure.row_count, structure.unknowns)
    return _back_substitute(work, structure.unknowns)


@routine
def advance(structure: Structure, work: Work) -> None:
    """Move the unknowns by `step`."""
    state, step = work.state, work.step
    for i in range(1, structure.node_count):
        kind, _, slot, column, _, _ = structure.nodes[i]
        if kind == BALL:
            half = scale(0.5, (step[column], step[column + 1], step[column + 2]))
            w, v = state[slot], (state[slot + 1], state[slot + 2], state[slot + 3])
            w, v = w - dot(half, v), add(v, add(scale(w, half), cross(half, v)))
            unit = 1.0 / math.sqrt(w * w + dot(v, v))
            state[slot] = unit * w
            state[slot + 1], state[slot + 2], state[slot + 3] = scale(unit, v)
        elif column < structure.unknowns:
            state[slot] += step[column]


@kernel
def _add_sensitivities(structure: Structure, work: Work, unknowns: int) -> None:
    inverse_row = work.step
    for k in range(unknowns):
        inverse_row[k], square = 1.0, work.inverse_squares[k]
        for j in range(k + 1, unknowns):
            value = 0.0
            for i in range(k, j):
                value -= inverse_row[i] * work.triangle[i * unknowns + j]
            inverse_row[j] = value
            square += value * value * work.inverse_squares[j]
        work.sensitivities[structure.groups[k]] += square


@routine
def singularity_margin(structure: Structure, work: Work) -> float:
    """How well the worst passive joint is constrained, relative to its best value in the linkage's range.

    A constraint error moves each unknown by up to the norm of its row of the Jacobian's pseudo-inverse. For a four-bar
    that is cut between coupler and rocker, the result is the sine of the transmission angle.
    """
    for group in range(structure.group_count):
        work.sensitivities[group] = 0.0
    if _is_six_by_six(structure):
        _add_sensitivities(structure, work, 6)
    else:
        _add_sensitivities(structure, work, structure.unknowns)
    worst = 1.0
    for group in range(structure.group_count):
        worst = max(worst, work.sensitivities[group] * structure.group_weights[group])
    for i in range(structure.leg_count):
        leg = structure.legs[i]
        row = structure.rows[leg.row]
        line = sub(node_point(work, row.b, row.point_b), node_point(work, row.a, row.point_a))
        across = scale(leg.margin_weight, cross(apply(work.rotations[leg.carrier], leg.axis), line))
        worst = max(worst, dot(line, line) / dot(across, across))
    return 1.0 / math.sqrt(worst)
