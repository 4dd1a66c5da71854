"""The output and the links' motion of a linkage whose position is solved.

Every twist has the linkage's centre as its reference point, so twists simply add along the tree.
"""

from typing import Annotated, NamedTuple

from rtkin.compiling import Struct, at, kernel, routine, scratch

from ..algebra import ZERO, Mat3, Vec3, add, apply, cross, dot, matmul, norm, scale, sub, transpose
from ..contract import (
    INVALID,
    MAX_LINKS,
    NO_OUTPUT,
    OK,
    Frame,
    Memory,
    Model,
    Output,
    Placement,
    Point,
    Solution,
    Twist,
    coordinate_output,
)
from ..vectors import ZERO6, Vec6, add6, finite6, scale6, with_item
from .constraints import least_squares, node_point
from .continuation import locate
from .layout import BALL, DISTANCE, MAX_COLUMNS, MAX_NODES, OFFSET, Leg, Structure, Work

_ZERO_TWIST = Twist(ZERO, ZERO)


class _LegPose(NamedTuple):
    axis: Vec3
    x: Vec3
    y: Vec3
    z: Vec3
    inverse_length: float
    inverse_sine: float
    end_a: Vec3
    end_b: Vec3
    arm_a: Vec3
    arm_b: Vec3
    """From each end to the origin of the link that moves with it."""


class Rates(Struct):
    speeds: Annotated[list[float], MAX_COLUMNS]
    accelerations: Annotated[list[float], MAX_COLUMNS]
    twists: Annotated[list[Twist], MAX_NODES]
    twist_rates: Annotated[list[Twist], MAX_NODES]
    link_origins: Annotated[list[Vec3], MAX_LINKS]
    legs: Annotated[list[_LegPose], MAX_LINKS]


@kernel
def _plus(twist: Twist, rate: float, screw: Twist) -> Twist:
    return Twist(
        add(twist.angular_velocity, scale(rate, screw.angular_velocity)),
        add(twist.velocity, scale(rate, screw.velocity)),
    )


@kernel
def _velocity_at(twist: Twist, point: Vec3) -> Vec3:
    return add(twist.velocity, cross(twist.angular_velocity, point))


@kernel
def _moving(rates: Rates, node: int, point: Vec3) -> Point:
    """The motion of the node's point that is now at `point`."""
    twist = rates.twists[node]
    velocity = _velocity_at(twist, point)
    acceleration = add(_velocity_at(rates.twist_rates[node], point), cross(twist.angular_velocity, velocity))
    return Point(point, velocity, acceleration)


@kernel
def _base_origin(structure: Structure) -> Vec3:
    return scale(-1.0 / structure.size, structure.centre)


@kernel
def _in_base(structure: Structure, point: Vec3) -> Vec3:
    return add(structure.centre, scale(structure.size, point))


@routine
def _find_twists(structure: Structure, work: Work, rates: Rates) -> None:
    """Compute the passive entries of `speeds` and every node's twist, from the drives' entries."""
    rows, unknowns = structure.row_count, structure.unknowns
    for r in range(rows):
        total = 0.0
        for k in range(unknowns, unknowns + structure.drives):
            total += work.columns[k * rows + r] * rates.speeds[k]
        work.residual[r] = total
    least_squares(structure, work)
    for k in range(unknowns):
        rates.speeds[k] = work.step[k]
    rates.twists[0] = _ZERO_TWIST
    for i in range(1, structure.node_count):
        node = structure.nodes[i]
        twist = rates.twists[node.parent]
        for k in range(node.column, node.column + (3 if node.kind == BALL else 1)):
            twist = _plus(twist, rates.speeds[k], work.screws[k])
        rates.twists[i] = twist


@routine
def _find_twist_rates(structure: Structure, work: Work, rates: Rates) -> None:
    rates.twist_rates[0] = _ZERO_TWIST
    for i in range(1, structure.node_count):
        node = structure.nodes[i]
        (spin, drift), own = rates.twists[node.parent], rates.twists[i]
        carried = Twist(  # the joint's screws move with the parent
            cross(spin, own.angular_velocity), add(cross(spin, own.velocity), cross(drift, own.angular_velocity))
        )
        rate = _plus(rates.twist_rates[node.parent], 1.0, carried)
        for k in range(node.column, node.column + (3 if node.kind == BALL else 1)):
            rate = _plus(rate, rates.accelerations[k], work.screws[k])
        rates.twist_rates[i] = rate


@routine
def _direction(work: Work, rates: Rates, node: int, axis: Vec3) -> Point:
    """An axis that is fixed in the node, with its first two derivatives."""
    now, spin = apply(work.rotations[node], axis), rates.twists[node].angular_velocity
    swing = cross(spin, now)
    return Point(now, swing, add(cross(rates.twist_rates[node].angular_velocity, now), cross(spin, swing)))


@routine
def _gap(rates: Rates, a: int, point_a: Vec3, b: int, point_b: Vec3) -> Point:
    start, end = _moving(rates, a, point_a), _moving(rates, b, point_b)
    return Point(sub(point_b, point_a), sub(end.velocity, start.velocity), sub(end.acceleration, start.acceleration))


@kernel
def _find_accelerations(structure: Structure, work: Work, rates: Rates) -> None:
    """Compute the passive entries of `accelerations` from the drives' entries, so that the constraints hold."""
    unknowns = structure.unknowns
    for k in range(unknowns):
        rates.accelerations[k] = 0.0
    _find_twist_rates(structure, work, rates)
    for r in range(structure.row_count):
        row = structure.rows[r]
        if row.kind == DISTANCE or row.kind == OFFSET:
            v = _gap(rates, row.a, node_point(work, row.a, row.point_a), row.b, node_point(work, row.b, row.point_b))
        else:
            v = _direction(work, rates, row.b, row.axis_b)
        if row.kind == DISTANCE:
            inverse = 1.0 / norm(v.position)
            stretching = inverse * dot(v.position, v.velocity)
            value = inverse * (dot(v.position, v.acceleration) + dot(v.velocity, v.velocity) - stretching * stretching)
        else:
            u = _direction(work, rates, row.a, row.axis_a)
            value = dot(u.acceleration, v.position) + 2.0 * dot(u.velocity, v.velocity)
            value += dot(u.position, v.acceleration)
        if row.drive >= 0:
            value -= row.drive_sign * rates.accelerations[unknowns + row.drive]
        work.residual[r] = value
    least_squares(structure, work)
    for k in range(unknowns):
        rates.accelerations[k] = work.step[k]
    _find_twist_rates(structure, work, rates)


@kernel
def _place_leg(structure: Structure, work: Work, leg: Leg) -> tuple[_LegPose, Mat3]:
    row = structure.rows[leg.row]
    end_a, end_b = node_point(work, row.a, row.point_a), node_point(work, row.b, row.point_b)
    inverse_length, axis = 1.0 / norm(sub(end_b, end_a)), apply(work.rotations[leg.carrier], leg.axis)
    x = scale(inverse_length, sub(end_b, end_a))
    inverse_sine = 1.0 / norm(cross(axis, x))
    y = scale(inverse_sine, cross(axis, x))
    z = cross(x, y)
    rotation, origin = matmul(transpose((x, y, z)), leg.home_axes), _base_origin(structure)
    arm_a, arm_b = apply(rotation, sub(origin, row.point_a)), apply(rotation, sub(origin, row.point_b))
    return _LegPose(axis, x, y, z, inverse_length, inverse_sine, end_a, end_b, arm_a, arm_b), rotation


@kernel
def _leg_turning(pose: _LegPose, known: Vec3, swing: Vec3) -> tuple[Vec3, Vec3]:
    """The rates about the universal joint's two axes that, with the rate `known`, give the leg's direction `swing`."""
    first = pose.inverse_sine * (dot(swing, pose.y) - dot(known, pose.z))
    return scale(first, pose.axis), scale(-dot(swing, pose.z) - dot(known, pose.y), pose.y)


@routine
def _link_frame(structure: Structure, rotation: Mat3, point: Point, arm: Vec3, spin: Vec3, spin_rate: Vec3) -> Frame:
    """The frame, in SI, of a link whose origin is at `arm` from a point of it."""
    swing = cross(spin, arm)
    acceleration = add(point.acceleration, add(cross(spin_rate, arm), cross(spin, swing)))
    origin, velocity = _in_base(structure, add(point.position, arm)), scale(structure.size, add(point.velocity, swing))
    return Frame(rotation, origin, spin, velocity, spin_rate, scale(structure.size, acceleration))


@kernel
def _fill_frames(structure: Structure, work: Work, rates: Rates, model: Model, solution: Solution) -> None:
    for link in range(model.links):
        node = structure.link_nodes[link]
        if node >= 0:
            rates.link_origins[link] = origin = node_point(work, node, _base_origin(structure))
            spin, spin_rate = rates.twists[node].angular_velocity, rates.twist_rates[node].angular_velocity
            point = _moving(rates, node, origin)
            solution.frames[link] = _link_frame(structure, work.rotations[node], point, ZERO, spin, spin_rate)
    for i in range(structure.leg_count):
        leg = structure.legs[i]
        pose, rotation = _place_leg(structure, work, leg)
        rates.legs[i] = pose
        row = structure.rows[leg.row]
        a, b = _moving(rates, row.a, pose.end_a), _moving(rates, row.b, pose.end_b)
        swing = scale(pose.inverse_length, sub(b.velocity, a.velocity))
        stretching, carried = dot(swing, pose.x), rates.twists[leg.carrier].angular_velocity
        swing = sub(swing, scale(stretching, pose.x))
        first, second = _leg_turning(pose, carried, swing)
        spin = add(carried, add(first, second))
        known = add(rates.twist_rates[leg.carrier].angular_velocity, add(cross(carried, first), cross(spin, second)))
        swing_rate = sub(scale(pose.inverse_length, sub(b.acceleration, a.acceleration)), scale(2 * stretching, swing))
        first, second = _leg_turning(pose, known, sub(swing_rate, cross(spin, swing)))
        spin_rate = add(known, add(first, second))
        solution.frames[leg.link_a] = _link_frame(structure, rotation, a, pose.arm_a, spin, spin_rate)
        if leg.link_b >= 0:
            solution.frames[leg.link_b] = _link_frame(structure, rotation, b, pose.arm_b, spin, spin_rate)


@kernel
def _fill_partials(structure: Structure, rates: Rates, model: Model, solution: Solution, drive: int) -> None:
    size = structure.size
    for link in range(model.links):
        if structure.link_nodes[link] >= 0:
            twist = rates.twists[structure.link_nodes[link]]
            velocity = scale(size, _velocity_at(twist, rates.link_origins[link]))
            solution.partials[link][drive] = Twist(twist.angular_velocity, velocity)
    for i in range(structure.leg_count):
        leg, pose = structure.legs[i], rates.legs[i]
        row = structure.rows[leg.row]
        a, b = _velocity_at(rates.twists[row.a], pose.end_a), _velocity_at(rates.twists[row.b], pose.end_b)
        carried = rates.twists[leg.carrier].angular_velocity
        first, second = _leg_turning(pose, carried, scale(pose.inverse_length, sub(b, a)))
        spin = add(carried, add(first, second))
        solution.partials[leg.link_a][drive] = Twist(spin, scale(size, add(a, cross(spin, pose.arm_a))))
        if leg.link_b >= 0:
            solution.partials[leg.link_b][drive] = Twist(spin, scale(size, add(b, cross(spin, pose.arm_b))))


@kernel
def _stacked(angular: Vec3, linear: Vec3, pose: bool) -> Vec6:
    return angular + (linear if pose else ZERO)


@routine
def _output(structure: Structure, work: Work, q: Vec6) -> Output:
    if structure.outputs_are_drives:
        return coordinate_output(q)
    if structure.output_link >= 0:
        node = structure.link_nodes[structure.output_link]
        origin = _in_base(structure, node_point(work, node, _base_origin(structure)))
        x, y, z = work.rotations[node]
        return x, y, z, origin
    values = work.unwound
    for k in range(structure.unknowns + structure.drives):
        values = add6(values, scale6(work.state[structure.column_slots[k]], structure.output_weights[k]))
    for j in range(structure.drives):
        node, point, direction = structure.output_points[j]
        values = with_item(values, j, values[j] + dot(direction, _in_base(structure, node_point(work, node, point))))
    return coordinate_output(values)


@routine
def _coordinate_rates(structure: Structure, work: Work, rates: Rates, second: bool) -> Vec6:
    """The first or the second derivative of the output coordinates."""
    values = ZERO6
    for k in range(structure.unknowns + structure.drives):
        values = add6(
            values, scale6(rates.accelerations[k] if second else rates.speeds[k], structure.output_weights[k])
        )
    for j in range(structure.drives):
        node, point, direction = structure.output_points[j]
        moving = _moving(rates, node, node_point(work, node, point))
        along = dot(direction, moving.acceleration if second else moving.velocity)
        values = with_item(values, j, values[j] + structure.size * along)
    return values


def forward_kinematics(model: Model, q: Vec6, memory: Memory) -> Placement:
    structure, work = at(Structure, model.geometry), scratch(Work)
    status = locate(structure, work, q, memory)
    if status != OK:
        return Placement(status, work.margin, NO_OUTPUT)
    return Placement(status, work.margin, _output(structure, work, q))


def link_motion(model: Model, q: Vec6, qd: Vec6, qdd: Vec6, solution: Solution) -> int:
    structure, work, rates = at(Structure, model.geometry), scratch(Work), scratch(Rates)
    if not (finite6(qd) and finite6(qdd)):
        return INVALID
    status = locate(structure, work, q, solution.memory)
    if status != OK:
        return status
    unknowns, link, pose = structure.unknowns, structure.output_link, structure.output_is_pose != 0
    for j in range(structure.drives):
        rates.speeds[unknowns + j] = qd[j] / structure.drive_units[j]
        rates.accelerations[unknowns + j] = qdd[j] / structure.drive_units[j]
    _find_twists(structure, work, rates)
    _find_accelerations(structure, work, rates)
    _fill_frames(structure, work, rates, model, solution)
    solution.margin, solution.output = work.margin, _output(structure, work, q)
    if link >= 0:
        frame = solution.frames[link]
        solution.velocity = _stacked(frame.angular_velocity, frame.velocity, pose)
        solution.acceleration = _stacked(frame.angular_acceleration, frame.acceleration, pose)
    else:
        solution.velocity = _coordinate_rates(structure, work, rates, False)
        solution.acceleration = _coordinate_rates(structure, work, rates, True)
    for drive in range(structure.drives):
        for j in range(structure.drives):
            rates.speeds[unknowns + j] = 1.0 / structure.drive_units[j] if j == drive else 0.0
        _find_twists(structure, work, rates)
        _fill_partials(structure, rates, model, solution, drive)
        if link >= 0:
            twist = solution.partials[link][drive]
            solution.jacobian_columns[drive] = _stacked(twist.angular_velocity, twist.velocity, pose)
        else:
            solution.jacobian_columns[drive] = _coordinate_rates(structure, work, rates, False)
    return OK
