"""The reference generator: takes one request at a time, and steps whichever kind of motion it asked for."""

import enum
import math
from typing import Annotated, NamedTuple

from rtkin.compiling import Struct, routine
from rtkin.mechanisms.contract import MAX_DRIVES, Memory, Model, copy_memory
from rtkin.mechanisms.vectors import NAN6, ZERO6, Vec6, finite6

from .chase import Chase, step_chase
from .governor import Governor, Limiting, accept, at_rest
from .moves import Move, begin_move, step_move
from .playback import Playback, can_leave, segment, step_playback
from .profile import AxisState, advance
from .stepping import plan_stop, stop
from .streams import Rate, Stream, feed_stream, step_rate, step_stream
from .torque import TorqueLimits


class Activity(enum.IntEnum):
    """What the reference is doing."""

    HOLD = 0
    MOVE = 1
    RATE = 2
    STREAM = 3
    APPROACH = 4
    """Moving to the start of a trajectory."""
    PLAY = 5
    AIM = 6
    """Following a target in the world, for a `Pointer`."""


class Request(NamedTuple):
    serial: int = 0
    activity: int = Activity.HOLD.value
    q: Vec6 = ZERO6
    velocity: Vec6 = NAN6
    of_output: int = 0
    pace: float = 1.0
    lifetime: float = math.inf
    """How long it stays in force without being renewed."""
    segments: int = 0
    segment_count: int = 0
    paced_for_torque: int = 0
    """Whether `pace` is lower than the caller's, because of the motors' torque."""


class CommandLoss(NamedTuple):
    """What a drive does without commands: it carries on for `coast`, and then brakes."""

    coast: float
    accelerates: int
    """Whether it keeps its last acceleration meanwhile, or only its speed."""
    braking: float
    lag: float = 0.0
    """Or else it closes in with this time constant on its last goal, which lay that far ahead."""
    lag_per_speed: float = 0.0
    """Added to the lag for each unit of speed, by a servo that plans a stop at each goal."""


class Reference(Struct):
    governor: Governor
    torque: TorqueLimits
    command_loss: Annotated[list[CommandLoss], MAX_DRIVES]
    activity: int
    request: Request
    """The one in force."""
    waiting: Request
    is_waiting: int
    age: float
    finished: int
    """The serial of the last request that has run its course, with the drives at rest."""
    blocked: int
    """The serial of the last move that found no way to its goal."""
    move: Move
    stream: Stream
    rate: Rate
    playback: Playback
    chase: Chase


@routine
def submit(reference: Reference, request: Request) -> None:
    reference.waiting, reference.is_waiting = request, 1


@routine
def halt(reference: Reference, serial: int) -> None:
    """Drop whatever was asked for up to the request with this serial, and come to rest."""
    submit(reference, Request(serial, Activity.HOLD.value, ZERO6, NAN6, 0, 1.0, math.inf, 0, 0, 0))


@routine
def restart(reference: Reference, model: Model, q: Vec6, qd: Vec6, memory: Memory) -> None:
    """Start afresh from a measured state. No earlier target survives this."""
    governor = reference.governor
    for i in range(governor.drives):
        governor.next[i] = AxisState(q[i], qd[i], 0.0)
    copy_memory(model, governor.memory, memory)
    governor.margin = 0.0
    accept(governor, model)
    plan_stop(governor, model, False)
    reference.activity = Activity.HOLD.value
    halt(reference, reference.waiting.serial)


@routine
def extrapolate_gap(reference: Reference, model: Model, gap: float) -> None:
    """Move the state as the drives have moved while they heard nothing, so that the next command is no jump."""
    governor = reference.governor
    for i in range(governor.drives):
        limits, state, loss = governor.limits[i], governor.now[i], reference.command_loss[i]
        coast = min(loss.coast, gap)
        p, v, _ = advance(AxisState(state.position, state.velocity, loss.accelerates * state.acceleration), 0.0, coast)
        v = min(max(v, -limits.bounds.speed), limits.bounds.speed)
        lag = loss.lag + loss.lag_per_speed * abs(v)
        if lag > 0.0:
            left = math.exp((coast - gap) / lag)
            p, v = p + v * lag * (1.0 - left), v * left
        else:
            t = min(gap - coast, abs(v) / loss.braking)
            p, v, _ = advance(AxisState(p, v, -math.copysign(loss.braking, v)), 0.0, t)
            v = v if t == gap - coast else 0.0
        held = min(max(p, min(limits.lowest, state.position)), max(limits.highest, state.position))
        governor.next[i] = AxisState(held, v if held == p else 0.0, 0.0)
    reference.playback.time += gap
    reference.age += gap
    reference.stream.age += gap
    resume(reference, model)


@routine
def resume(reference: Reference, model: Model) -> None:
    """Go on with the request in force, from the state that has been put into the governor's `next`."""
    governor = reference.governor
    accept(governor, model)
    plan_stop(governor, model, False)
    reference.playback.on_path, reference.chase.joined = 0, 0
    if reference.activity == Activity.MOVE or reference.activity == Activity.APPROACH:
        begin_move(reference.move, governor, model, reference.move.goal, reference.move.pace)


@routine
def _begin(reference: Reference, model: Model) -> None:
    request, governor, before = reference.waiting, reference.governor, reference.activity
    same_goal = before == Activity.MOVE and request.q == reference.move.goal and request.pace == reference.move.pace
    reference.request, reference.is_waiting, reference.age, reference.activity = request, 0, 0.0, request.activity
    if request.activity != before:
        governor.acceleration_share, governor.torque_shown = 1.0, 0.0
        for i in range(governor.drives):
            reference.move.loads[i], reference.move.derating[i] = 0.0, 0.0
    if request.activity == Activity.HOLD:
        plan_stop(governor, model, True)
    elif request.activity == Activity.MOVE and not same_goal:
        begin_move(reference.move, governor, model, request.q, request.pace)
    elif request.activity == Activity.STREAM:
        feed_stream(reference.stream, governor, request.q, request.velocity, before == Activity.STREAM)
    elif request.activity == Activity.RATE:
        rate = reference.rate
        if before != Activity.RATE or rate.velocity != request.velocity or rate.of_output != request.of_output:
            rate.velocity, rate.of_output, rate.previous = request.velocity, request.of_output, NAN6
    elif request.activity == Activity.PLAY:
        playback = reference.playback
        playback.segments, playback.count, playback.index = request.segments, request.segment_count, 0
        begin_move(reference.move, governor, model, segment(playback, 0).position, request.pace)
        reference.activity = Activity.APPROACH.value


@routine
def _expire(reference: Reference, model: Model) -> None:
    """A stream of positions ends at its last target; anything that extrapolates stops where it can."""
    stream, activity = reference.stream, reference.activity
    if activity == Activity.STREAM and not finite6(stream.velocity):
        if stream.age > 3.0 * stream.interval:
            begin_move(reference.move, reference.governor, model, stream.goal, 1.0)
            reference.activity = Activity.MOVE.value
    elif activity == Activity.STREAM or activity == Activity.RATE:
        reference.activity = Activity.HOLD.value
        reference.governor.limiting = Limiting.STREAM_TIMEOUT.value


@routine
def _step_aim(reference: Reference, model: Model, dt: float) -> None:
    """An aim stays in force once it has finished, which is when the drives have caught up with it."""
    chase, governor = reference.chase, reference.governor
    if not step_chase(chase, governor, model, reference.move.home, dt):
        reference.activity, reference.blocked = Activity.HOLD.value, reference.request.serial
    elif chase.caught and not chase.goes_on:
        reference.finished = reference.request.serial
    governor.limiting = chase.limiting if chase.limiting else governor.limiting


@routine
def step_reference(reference: Reference, model: Model, dt: float) -> None:
    governor, playback = reference.governor, reference.playback
    if reference.activity != Activity.HOLD or reference.is_waiting:
        governor.limiting = Limiting.NONE.value
    if reference.is_waiting and (reference.activity != Activity.PLAY or can_leave(playback, governor, model)):
        _begin(reference, model)
    if reference.age + dt / 2.0 > reference.request.lifetime:
        _expire(reference, model)

    activity = reference.activity
    if activity == Activity.MOVE or activity == Activity.APPROACH:
        if reference.request.paced_for_torque:
            governor.limiting = Limiting.TORQUE.value
        if step_move(reference.move, governor, model, dt):
            reference.activity = Activity.HOLD.value
            if reference.move.blocked:
                reference.blocked = reference.request.serial
            elif activity == Activity.APPROACH:
                reference.activity, playback.on_path, playback.time = Activity.PLAY.value, 1, segment(playback, 0).start
    elif activity == Activity.STREAM:
        step_stream(reference.stream, governor, model, dt)
    elif activity == Activity.RATE:
        step_rate(reference.rate, governor, model, dt)
    elif activity == Activity.PLAY:
        if step_playback(playback, governor, model, dt):
            reference.activity = Activity.HOLD.value
    elif activity == Activity.AIM:
        _step_aim(reference, model, dt)
    else:
        stop(governor, model, dt)

    reference.age += dt
    reference.stream.age += dt
    if reference.activity == Activity.HOLD and at_rest(governor):
        reference.finished = reference.request.serial
