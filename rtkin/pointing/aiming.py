"""The state of the aim in force, and what it demands of the platform at each tick."""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import (
    IDENTITY,
    ZERO,
    Mat3,
    Vec3,
    add,
    apply,
    cross,
    matmul,
    scale,
    sub,
    transpose,
    transpose_multiply,
)
from rtkin.mechanisms.contract import Model, copy_memory, rotation_of, solve
from rtkin.mechanisms.vectors import ZERO6, Vec6, add6, head, scale6
from rtkin.motion.chase import Chase, follow
from rtkin.motion.governor import Governor, accelerations, positions, velocities
from rtkin.motion.playback import Playback, segment
from rtkin.motion.profile import AxisState, advance

from .aims import Aim, Frame, Kind, Sight
from .attitude import Attitude, swept
from .differential import SPAN, Demands, Goal
from .free_twist import step_free_twist
from .gimbal import Demand, Gimbal, Posture, posture_at
from .holding import (
    ELEVATION,
    TWIST,
    Holding,
    follow_setpoint,
    follow_vehicle,
    frame_at,
    orientation_at,
    start_holding,
    turn_frame,
)
from .resets import Correction, add_reset, clear_correction, heading_change
from .rotations import rotation_between, turned, unit
from .turning import Turning, is_commanded, level_axes, pull_into_reach, step_turn
from .twist import Rule, TwistState, demand_for, step_twist, top_at, twist_of
from .zenith import ZenithPass


class Aiming(Struct):
    gimbal: Gimbal
    aim: Aim
    base: Attitude
    """At this tick, with the sensor's resets blended in."""
    correction: Correction
    target: Annotated[list[AxisState], 3]
    """The filtered coordinates of a direction or a point."""
    twist: TwistState
    free_twist: AxisState
    holding: Holding
    turning: Turning
    playback: Playback
    playing: int
    demands: Demands
    goal: Goal
    at_edge: int
    """Whether the goal is near the workspace's edge, where it is found by a search from `posture`."""
    posture: Posture
    alternative: Posture
    """Of a second search, from home, for when the first is trapped on the wrong side of the workspace."""
    alternative_age: int
    miss: float
    twist_missed: int
    reserve_share: float
    """From 0 to 1: how far the search keeps out of the drives' position reserve."""
    zenith: ZenithPass


@kernel
def _extrapolated(axes: list[AxisState], t: float) -> Vec3:
    return advance(axes[0], 0.0, t).position, advance(axes[1], 0.0, t).position, advance(axes[2], 0.0, t).position


@routine
def _fix(sight: Sight, i: int, time: float) -> AxisState:
    position = sight.target[i] + sight.velocity[i] * (min(time, sight.expiry) - sight.time)
    return AxisState(position, sight.velocity[i] if time < sight.expiry else 0.0, 0.0)


@routine
def base_at(aiming: Aiming, ahead: float) -> Mat3:
    """The base's axes in the world, a short time from this tick."""
    return turned(aiming.base.rotation, swept(aiming.base, ahead))


@routine
def set_posture(aiming: Aiming, model: Model, q: Vec6) -> None:
    """Put the goal at rest at a position, from which both the search and the differential kinematics can go on."""
    aiming.posture, goal = posture_at(aiming.gimbal, model, q), aiming.goal
    goal.q, goal.qd, goal.qdd = q, ZERO6, ZERO6
    copy_memory(model, goal.solution.memory, aiming.gimbal.memory)
    solve(model, q, ZERO6, ZERO6, goal.solution)


@kernel
def _begin_slew(aiming: Aiming, model: Model, before: float) -> None:
    aim, gimbal, twist, playback = aiming.aim, aiming.gimbal, aiming.twist, aiming.playback
    gimbal.pivot = aim.pivot
    set_posture(aiming, model, aim.seed)
    aiming.free_twist = AxisState(twist_of(gimbal, aiming.posture.rotation), 0.0, 0.0)
    twist.rule, twist.up, twist.to_level, twist.sight = aim.sight.rule, aim.sight.up, 0.0, unit(aim.sight.target)
    for i in range(3):
        aiming.target[i] = _fix(aim.sight, i, before)
    playback.time = segment(playback, 0).start if playback.count else 0.0
    start_holding(aiming.holding, aim.frame, aiming.base.rotation, aim.setpoint.orientation)
    for i in range(3):
        aiming.holding.turning[i] = AxisState(0.0, aim.setpoint.feedforward * aim.setpoint.velocity[i], 0.0)


@kernel
def _begin_from_reference(aiming: Aiming, model: Model, governor: Governor, running: bool, dt: float) -> None:
    """Hold the orientation that the drives' reference had at the last tick, and go on at its rates."""
    gimbal, holding, goal, base = aiming.gimbal, aiming.holding, aiming.goal, base_at(aiming, -dt)
    goal.q, goal.qd, goal.qdd = positions(governor.now), velocities(governor.now), accelerations(governor.now)
    copy_memory(model, goal.solution.memory, governor.memory)
    solve(model, goal.q, goal.qd, goal.qdd, goal.solution)
    rotation, wanted = rotation_of(goal.solution.output), aiming.aim.frame
    if not running:
        gimbal.pivot = add(goal.solution.output[3], apply(rotation, gimbal.position))
    vehicle = matmul(base, transpose(holding.mounting))
    start_holding(holding, Frame(vehicle, wanted.follows, wanted.lag, 0), base, IDENTITY)
    frame = frame_at(holding, base, 0.0)
    holding.orientation = matmul(transpose(frame), matmul(base, rotation))
    own, frame_rate = (
        head(goal.solution.velocity),
        rotation_between(frame, frame_at(holding, aiming.base.rotation, 0.0)),
    )
    level = level_axes(holding, base)
    rate = transpose_multiply(level, sub(apply(base, add(own, aiming.base.rate)), scale(1.0 / dt, frame_rate)))
    acceleration = add(add(head(goal.solution.acceleration), aiming.base.acceleration), cross(aiming.base.rate, own))
    acceleration = transpose_multiply(level, apply(base, acceleration))
    for i in range(3):
        holding.turning[i] = AxisState(0.0, rate[i], acceleration[i])


@routine
def begin_aim(
    aiming: Aiming,
    aim: Aim,
    model: Model,
    chase: Chase,
    governor: Governor,
    base: Attitude,
    running: bool,
    time: float,
    dt: float,
) -> None:
    """Take a new aim. `running` is whether the last one is still in force, and `base` is the sensor's attitude."""
    last, holding, turning, playback = aiming.aim, aiming.holding, aiming.turning, aiming.playback
    aiming.aim, aiming.twist.angle = aim, aim.sight.angle
    if aim.kind == Kind.TURN:
        same_frame = last.frame.follows == aim.frame.follows and last.frame.lag == aim.frame.lag
        on_target = last.kind == Kind.TURN or (last.kind != Kind.SIGHT and not playback.count and chase.locked != 0)
        continues = running and same_frame and on_target
    else:
        continues = running and last.series == aim.series
    if not continues:
        clear_correction(aiming.correction)
        aiming.base, aiming.zenith.active, aiming.alternative_age, aiming.playing = base, 0, 0, 0
        aiming.at_edge, aiming.miss, aiming.twist_missed, aiming.reserve_share = 0, 0.0, 0, 0.0
        playback.segments, playback.count, playback.index = aim.segments, aim.segment_count, 0
        aiming.gimbal.inset = ZERO6
        aiming.gimbal.whole_orientation = aiming.gimbal.serial and aim.kind != Kind.SIGHT
        chase.pace, chase.endless = aim.pace, aiming.gimbal.turn_count
        if aim.kind == Kind.TURN:
            chase.joined, chase.locked = 1, 1  # the goal starts at the reference, so there is nothing to slew to
            _begin_from_reference(aiming, model, governor, running, dt)
        else:
            chase.joined = 0
            _begin_slew(aiming, model, time - dt)
    if aim.kind == Kind.TURN:
        velocity, attitude = aim.turn.velocity, aiming.base.rotation
        if aim.turn.in_base_axes:
            velocity = transpose_multiply(level_axes(holding, attitude), apply(attitude, velocity))
        turning.rates[0], turning.rates[1], turning.rates[2] = velocity
        turning.rates[ELEVATION], turning.rates[TWIST] = aim.turn.elevation, aim.turn.twist
        turning.expiry = time + aim.turn.lifetime - 0.5 * dt


@kernel
def take_reset(aiming: Aiming, reset: Mat3) -> None:
    """The sensor's attitude has stepped by `reset`. An aim that was not given in the world turns with its heading."""
    aim, yaw = aiming.aim, 0.0
    if aim.kind != Kind.SIGHT and (aim.frame.follows[2] or not aim.frame.absolute):
        yaw = heading_change(reset)
        turn_frame(aiming.holding, yaw)
    add_reset(aiming.correction, reset, yaw)


@kernel
def twist_is_free(aiming: Aiming) -> bool:
    """Whether the tick chooses the twist. A serial gimbal leaves its roll drive at home instead."""
    gimbal = aiming.gimbal
    return (
        aiming.aim.kind == Kind.SIGHT and aiming.twist.rule == Rule.FREE and gimbal.freedoms == 3 and not gimbal.serial
    )


@kernel
def _step_sight(aiming: Aiming, model: Model, time: float, dt: float) -> bool:
    sight, target = aiming.aim.sight, aiming.target
    for i in range(3):
        target[i] = follow(target[i], _fix(sight, i, time), sight.pole, dt)
    step_twist(aiming.twist, _extrapolated(target, 0.0))
    if twist_is_free(aiming):
        aiming.free_twist = step_free_twist(
            aiming.free_twist, aiming.gimbal, model, aiming.goal, aiming.at_edge != 0, dt
        )
    return time < sight.expiry + 10.0 / sight.pole < math.inf  # until the filter has settled


@kernel
def _step_orientation(aiming: Aiming, model: Model, chase: Chase, governor: Governor, time: float, dt: float) -> bool:
    gimbal, holding, turning, playback = aiming.gimbal, aiming.holding, aiming.turning, aiming.playback
    base = aiming.base.rotation
    follow_vehicle(holding, base, dt)
    if aiming.aim.kind == Kind.ORIENT:
        return follow_setpoint(holding, aiming.aim.setpoint, time, dt)
    if aiming.aim.kind == Kind.TURN:
        frame = frame_at(holding, base, 0.0)
        if (aiming.miss > 0.0 or aiming.twist_missed) and is_commanded(turning, time):
            pull_into_reach(turning, holding, gimbal, aiming.goal, base, frame, aiming.twist_missed != 0)
        return step_turn(turning, holding, gimbal, model, governor, aiming.goal, base, frame, time, dt)
    aiming.playing |= chase.caught & chase.joined
    playback.time += dt * aiming.playing
    return playback.index + 1 < playback.count


@kernel
def _played(playback: Playback, time: float) -> Vec6:
    while playback.index > 0 and segment(playback, playback.index).start > time:
        playback.index -= 1
    while playback.index + 1 < playback.count and segment(playback, playback.index + 1).start <= time:
        playback.index += 1
    piece = segment(playback, playback.index)
    t = max(time - piece.start, 0.0)
    bend = add6(scale6(0.5, piece.acceleration), scale6(t / 6.0, piece.jerk))
    return add6(piece.position, scale6(t, add6(piece.velocity, scale6(t, bend))))


@kernel
def _demand(aiming: Aiming, model: Model, ahead: float) -> Demand:
    gimbal, holding, playback, base = aiming.gimbal, aiming.holding, aiming.playback, base_at(aiming, ahead)
    if aiming.aim.kind == Kind.SIGHT:
        point = _extrapolated(aiming.target, ahead)
        target, parallax, up = demand_for(gimbal, aiming.twist, base, point, aiming.aim.sight.parallax)
        if twist_is_free(aiming):
            up = top_at(gimbal, unit(target), advance(aiming.free_twist, 0.0, ahead).position)
        return Demand(target, parallax, up)
    held = orientation_at(holding, ahead)
    if playback.count:
        played = posture_at(gimbal, model, _played(playback, playback.time + ahead * aiming.playing))
        held = matmul(holding.mounting, played.rotation)
    frame = frame_at(holding, base, ahead)
    sight, up = apply(frame, apply(held, gimbal.boresight)), apply(frame, apply(held, gimbal.up))
    return Demand(transpose_multiply(base, sight), 0.0, transpose_multiply(base, up) if gimbal.freedoms == 3 else ZERO)


@routine
def step_aim(aiming: Aiming, model: Model, chase: Chase, governor: Governor, time: float, dt: float) -> None:
    """Move the aim on by one tick, and fill in `aiming.demands`."""
    if aiming.aim.kind == Kind.SIGHT:
        chase.goes_on = _step_sight(aiming, model, time, dt)
    else:
        chase.goes_on = _step_orientation(aiming, model, chase, governor, time, dt)
    for k in range(3):
        aiming.demands[k] = _demand(aiming, model, (k - 1) * SPAN)
