"""Estimation inside the tick: the loads, the motors' heat and the parameters, and what is done about them."""

import itertools
import math

from firmware_bridge.compiled import Mode
from rtkin.compiling import kernel, routine
from rtkin.control.faults import FaultCode
from rtkin.estimation.equations import inertial_regressors, next_equations
from rtkin.estimation.loads import explained, observe, restart, split_loads
from rtkin.estimation.parameters import IDENTIFIABLE_SIGMA, PAYLOAD, friction_index, viscous_index
from rtkin.estimation.recursive import add_equations, advance_solution, dot_product
from rtkin.estimation.windows import add_base, add_sample
from rtkin.mechanisms.contract import copy_memory
from rtkin.mechanisms.vectors import with_item
from rtkin.rig import Rig
from rtkin.rig.drive_train import sense_of_motion
from rtkin.rig.thermal import Rise, heat_share, thermal_model, thermal_step

from .layout import Loop, ring_sample, seconds
from .state_machine import trip
from .transmission import joint_effort

_FADING_TIME = 0.3
"""In which the feed-forward takes up a new estimate."""


@kernel
def _planned_acceleration(loop: Loop, i: int) -> float:
    """The reference's, halfway between the last two samples."""
    drive, published = loop.drives[i], loop.published.value
    ticks = max((loop.now - drive.sampled_at + 0.5e9 * drive.step_time) / loop.period, 1.0)
    if loop.mode != Mode.POSITION or ticks + 1.0 > min(published, loop.ring_size // 2):
        return 0.0
    whole = int(ticks)
    later, earlier = ring_sample(loop, published - whole), ring_sample(loop, published - whole - 1)
    return later.qdd_ref[i] + (ticks - whole) * (earlier.qdd_ref[i] - later.qdd_ref[i])


@routine
def _take_sample(loop: Loop, i: int) -> None:
    drive, watch = loop.drives[i], loop.monitor
    time = seconds(loop, drive.sampled_at)
    if time - watch.equations.windows.tracks[i].time > loop.fresh_time:
        restart(watch.observers[i], drive.q, drive.qd)
    else:
        observe(watch.observers[i], drive.q, _planned_acceleration(loop, i), drive.step_time)
    motor = loop.feedback[drive.motor.channel]
    current = abs(motor.sampled_at - drive.sampled_at) * 1e-9 <= watch.equations.windows.longest_gap
    trusted = current and motor.enabled != 0 and not loop.trip.code
    add_sample(watch.equations.windows, i, time, drive.q, loop.sample.torque[i] if trusted else math.nan)


@kernel
def _effort(loop: Loop, i: int) -> float:
    """What the motor gives: as measured, or else as it was told, or else as the model needs."""
    drive, sample = loop.drives[i], loop.sample
    if math.isfinite(sample.torque[i]):
        return sample.torque[i]
    if loop.mode == Mode.TORQUE:
        return joint_effort(drive.motor, loop.commands[drive.motor.channel].torque)
    needed = explained(sample, i)
    return min(max(needed, -drive.thresholds.torque), drive.thresholds.torque) if math.isfinite(needed) else 0.0


@routine
def _account(loop: Loop, i: int, dt: float) -> None:
    """Peak and RMS over the time for which the drive is on, and its heat."""
    sample, watch, effort = loop.sample, loop.monitor, 0.0
    if loop.mode != Mode.OFF and loop.feedback[loop.drives[i].motor.channel].enabled:
        effort = _effort(loop, i)
        watch.time_on[i] += dt
        watch.effort_squares[i] += effort * effort * dt
        sample.torque_peak[i] = max(sample.torque_peak[i], abs(effort))
        sample.torque_rms[i] = math.sqrt(watch.effort_squares[i] / watch.time_on[i])
    thermal, reported, speed = watch.thermal_models[i], sample.temperature[i], loop.drives[i].qd
    if not loop.published.value and reported > thermal.ambient and math.isfinite(reported + thermal.max_temperature):
        # A motor that is not yet enabled has no loss, so its housing is as warm as its winding.
        warm = reported - thermal.ambient
        watch.rises[i] = Rise(warm, warm if thermal.housing_share else 0.0)
    rise = thermal_step(thermal, watch.rises[i], effort * effort, speed if math.isfinite(speed) else 0.0, dt)
    watch.rises[i], sample.heat[i] = rise, heat_share(thermal, rise.winding)
    if sample.heat[i] > 1.0 and not math.isfinite(reported):
        trip(loop, FaultCode.OVERHEATED.value, i, thermal.ambient + rise.winding)


@routine
def _parameter(loop: Loop, j: int) -> tuple[float, float]:
    problem, estimator = loop.monitor.equations.problem, loop.monitor.estimator
    sigma = estimator.sigma[j] * problem.prior_sigma[j] if estimator.sigma[j] < IDENTIFIABLE_SIGMA else math.inf
    return problem.prior[j] + estimator.deviation[j] * problem.prior_sigma[j], sigma


@routine
def _fill_parameters(loop: Loop) -> None:
    sample = loop.sample
    for j in range(PAYLOAD):
        sample.payload[j], sample.payload_sigma[j] = _parameter(loop, j)
    for i in range(loop.model.drives):
        sample.friction[i], sample.friction_sigma[i] = _parameter(loop, friction_index(i))
        sample.viscous_friction[i], sample.viscous_friction_sigma[i] = _parameter(loop, viscous_index(i))


@routine
def _correct_feedforward(loop: Loop, dt: float) -> None:
    """Add what the estimated parameters need beyond the rig's, up to the bound."""
    watch, sample, problem = loop.monitor, loop.sample, loop.monitor.equations.problem
    for j in range(problem.count):
        wanted = watch.estimator.deviation[j] * problem.prior_sigma[j]
        watch.applied[j] += (wanted - watch.applied[j]) * dt / (_FADING_TIME + dt)
    inertial_regressors(problem, loop.model, loop.solution, loop.base, watch.reference_rows)
    for i in range(loop.model.drives):
        regressor, speed = watch.reference_rows[i].raw.regressor, sample.qd_ref[i] + sample.qdd_ref[i] * loop.lead
        regressor[friction_index(i)], regressor[viscous_index(i)] = sense_of_motion(problem.trains[i], speed), speed
        extra, bound = (
            dot_product(problem.count, regressor, watch.applied),
            watch.correction_share * problem.effort_limits[i],
        )
        if math.isfinite(extra):
            sample.feedforward = with_item(
                sample.feedforward, i, sample.feedforward[i] + min(max(extra, -bound), bound)
            )


@routine
def monitor(loop: Loop, dt: float) -> None:
    """Put the loads and the estimates into this tick's sample, once it has the measurement and the reference."""
    watch, sample, model = loop.monitor, loop.sample, loop.model
    add_base(watch.equations.windows, sample.time, loop.base)
    for i in range(model.drives):
        if loop.drives[i].fresh or not loop.published.value:
            _take_sample(loop, i)
    copy_memory(model, watch.solution.memory, loop.memory)
    split_loads(watch.equations.problem, model, watch.observers, loop.base, watch.solution, sample, sample.link_loads)
    for i in range(model.drives):
        sample.unexplained_torque[i] = sample.torque[i] - explained(sample, i)
        _account(loop, i, dt)

    copy_memory(model, watch.equations.solution.memory, loop.memory)
    if next_equations(watch.equations, model):
        add_equations(watch.estimator, watch.equations, model.drives)
    elif advance_solution(watch.estimator, watch.equations, model.drives) or not loop.published.value:
        _fill_parameters(loop)
    if watch.correction_share and loop.mode == Mode.POSITION:
        _correct_feedforward(loop, dt)


def shortcomings(rig: Rig, loop: Loop) -> list[str]:
    """What cannot be estimated with these devices and ratings."""
    readings = [loop.feedback[drive.motor.channel] for drive in loop.drives[: len(rig.drives)]]
    no_torque = [not math.isfinite(reading.torque) for reading in readings]
    no_temperature = [not math.isfinite(reading.temperature) for reading in readings]
    models = [thermal_model(motor, rig.estimation.ambient) for motor in rig.motors]
    unrated = [math.isnan(model.per_effort + model.winding_time) for model in models]
    lacks = {
        "no torque feedback from {}: peak, RMS and heat are the model's, and no parameter is learnt there": no_torque,
        "no temperature from {}: the thermal estimate guards against overheating, assuming a cold start": [
            blind and not unknown for blind, unknown in zip(no_temperature, unrated, strict=True)
        ],
        "no temperature from {}, so nothing guards against overheating; add the motor's rated_torque and "
        "thermal_time_constant": [blind and unknown for blind, unknown in zip(no_temperature, unrated, strict=True)],
    }
    return [
        note.format("drive " + ", ".join(joint.name for joint in itertools.compress(rig.mechanism.inputs, flags)))
        for note, flags in lacks.items()
        if any(flags)
    ]
