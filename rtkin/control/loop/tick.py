"""The fixed-rate loop. All of it is compiled: it never enters the interpreter, allocates or waits for Python."""

import math

from firmware_bridge.compiled import Mode, clock_now, clock_sleep_until, fence, load_acquire, store_release
from rtkin.compiling import address_of, compiled, copy_start, indirect, kernel, routine
from rtkin.control.faults import FaultCode, Phase
from rtkin.mechanisms.contract import copy_memory
from rtkin.mechanisms.vectors import as_vec6, combine, dot6
from rtkin.motion.profile import AxisState
from rtkin.motion.reference import Activity, extrapolate_gap, halt, step_reference, submit

from .commanding import command, fill_reference, send
from .derating import derate_move
from .encoders import restrict_commands
from .guards import guard
from .layout import BINS_PER_OCTAVE, LATENESS_BINS, Loop, Order, Stage, collect, ring_sample, seconds
from .monitor import monitor
from .prefetching import prefetch
from .sensing import fill_measured_state, measure, receive
from .state_machine import disable, enable, finish_stopping, servo_from_here, trip


@indirect
def _call_aiming(address: int, loop: Loop, dt: float) -> None:
    raise NotImplementedError


@indirect
def _call_compensation(address: int, loop: Loop, stage: int, dt: float) -> None:
    raise NotImplementedError


@kernel
def _compensate(loop: Loop, stage: int, dt: float) -> None:
    if loop.compensation_function:
        _call_compensation(loop.compensation_function, loop, stage, dt)


@routine
def _feedback_is_recent(loop: Loop) -> bool:
    for i in range(loop.model.drives):
        if (loop.now - loop.drives[i].sampled_at) * 1e-9 > loop.fresh_time:
            return False
    return True


@routine
def _take_orders(loop: Loop) -> None:
    """Act on an emergency stop, and on an order to enable or disable. Enabling waits for recent feedback."""
    if load_acquire(address_of(loop.inbox.emergency)):
        trip(loop, FaultCode.EMERGENCY_STOP.value, -1, 0.0)
    order = load_acquire(address_of(loop.inbox.order))
    if order == loop.order:
        return
    if order % 2 == Order.DISABLE:
        disable(loop)
    elif not loop.trip.code:
        if not _feedback_is_recent(loop):
            return
        enable(loop)
    loop.order = order


@routine
def _take_targets(loop: Loop, dt: float) -> None:
    """Read the latest command. One that arrives while the loop is not enabled is dropped, so it cannot act later."""
    is_new, request = collect(loop.inbox.requests)
    has_override, override = collect(loop.inbox.overrides)
    if loop.phase != Phase.ENABLED:
        if is_new:
            halt(loop.reference, request.serial)
        return
    loop.override_age += dt
    if has_override:
        loop.override, loop.override_age = override, 0.0
    if loop.override_age < loop.override.lifetime:
        loop.mode = Mode.TORQUE.value
    elif loop.mode == Mode.TORQUE:
        servo_from_here(loop)
    if is_new:
        submit(loop.reference, request)


@routine
def _advance_reference(loop: Loop, dt: float) -> None:
    reference, period = loop.reference, loop.period * 1e-9
    if loop.mode < Mode.POSITION:
        for i in range(loop.model.drives):
            reference.governor.now[i] = AxisState(loop.drives[i].q, 0.0, 0.0)
        copy_memory(loop.model, loop.solution.memory, loop.memory)
        return
    reference.torque.base = loop.base
    if dt > loop.fresh_time + period:
        extrapolate_gap(reference, loop.model, dt)
    else:
        step_reference(reference, loop.model, dt)


@routine
def _publish(loop: Loop) -> None:
    """Update the statistics, and copy this tick's sample into the ring buffer."""
    sample, reference, statistics = loop.sample, loop.reference, loop.statistics
    sample.phase, sample.fault, sample.activity, sample.order = (
        loop.phase,
        loop.trip.code,
        reference.activity,
        loop.order,
    )
    sample.request, sample.finished, sample.blocked = reference.request.serial, reference.finished, reference.blocked

    statistics.ticks += 1
    statistics.missed += sample.missed
    statistics.computation += sample.computation
    statistics.worst_computation = max(statistics.worst_computation, sample.computation)
    statistics.worst_lateness = max(statistics.worst_lateness, sample.lateness)
    slot = int(BINS_PER_OCTAVE * math.log2(1.0 + 1e6 * sample.lateness))
    statistics.lateness_counts[min(slot, LATENESS_BINS - 1)] += 1
    if loop.mode >= Mode.POSITION:
        statistics.servo_ticks += 1
        miss = combine(loop.solution.jacobian_columns, loop.model.drives, as_vec6(sample.error))
        statistics.output_error_squares += dot6(miss, miss)
        for i in range(loop.model.drives):
            statistics.error_squares[i] += sample.error[i] * sample.error[i]

    count = loop.published.value
    copy_start(ring_sample(loop, count), sample, loop.sample_bytes)
    store_release(address_of(loop.published), count + 1)
    fence()  # the next sample must not be seen before this count is


@routine
def _tick(loop: Loop, woke: int, missed: int) -> None:
    sample, reference, dt = loop.sample, loop.reference, (missed + 1) * loop.period * 1e-9
    sample.time, sample.missed = seconds(loop, loop.now), missed
    lost = receive(loop, woke)
    if lost >= 0:
        trip(loop, FaultCode.LINK_LOST.value, lost, 0.0)
    _compensate(loop, Stage.BEFORE_MEASURING.value, dt)
    measure(loop)
    restarted_at = loop.servo_since
    guard(loop, missed)
    _take_orders(loop)
    _take_targets(loop, dt)
    _compensate(loop, Stage.BEFORE_PLANNING.value, dt)
    aiming = load_acquire(address_of(loop.aiming_function))
    if aiming:
        _call_aiming(aiming, loop, dt)
    if loop.servo_since == restarted_at:
        _advance_reference(loop, dt)
    _compensate(loop, Stage.AFTER_PLANNING.value, dt)
    finish_stopping(loop)
    # The ring buffer is larger than the processor's cache. Without this, the fence in _publish waits for memory.
    prefetch(address_of(ring_sample(loop, loop.published.value)), loop.sample_bytes)
    fill_measured_state(loop)
    fill_reference(loop, dt)
    monitor(loop, dt)
    derate_move(loop, dt)
    sample.limiting = reference.governor.limiting
    sample.motion_time = reference.playback.time if reference.activity == Activity.PLAY else math.nan
    command(loop, dt)
    _compensate(loop, Stage.AFTER_COMMANDING.value, dt)
    restrict_commands(loop)
    send(loop, clock_now(loop.clock))
    sample.computation = (clock_now(loop.clock) - woke) * 1e-9
    _publish(loop)


@compiled
def control_loop(loop: Loop, ticks: int) -> None:
    """Run `ticks` ticks, or until paused. Deadlines are absolute, and those that have passed are skipped."""
    for _ in range(ticks):
        deadline = loop.now + loop.period
        clock_sleep_until(loop.clock, deadline)
        if load_acquire(address_of(loop.inbox.pause)):
            return
        woke = clock_now(loop.clock)
        # The tick belongs to the nearest deadline, so that two ticks are always at least half a period apart.
        missed = max(woke - deadline + loop.period // 2, 0) // loop.period
        loop.now, loop.sample.lateness = deadline + missed * loop.period, max(woke - deadline, 0) * 1e-9
        _tick(loop, woke, missed)


@compiled
def take_over(loop: Loop, holding: bool) -> None:
    """Initialise the loop from feedback that has just been read. With `holding`, the drives keep their position."""
    if not loop.clock:  # not connected: the call is only to compile this
        return
    loop.now = clock_now(loop.clock)
    receive(loop, loop.now)
    loop.mode = Mode.OFF.value
    _compensate(loop, Stage.BEFORE_MEASURING.value, 0.0)
    measure(loop)
    fill_measured_state(loop)
    for i in range(loop.model.drives):
        drive = loop.drives[i]
        drive.motor.silent_ticks, drive.sensor.silent_ticks, drive.fast_samples = 0, 0, 0
        drive.qd = 0.0 if holding else drive.qd
    loop.late_ticks = 0
    if holding:
        servo_from_here(loop)
