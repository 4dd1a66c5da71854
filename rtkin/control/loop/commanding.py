"""The last part of a tick: the reference becomes a command for each drive."""

import math

from firmware_bridge.compiled import LinkStatus, Mode, link_send
from rtkin.compiling import address_of, at, kernel, routine
from rtkin.control.faults import FaultCode
from rtkin.control.laws import call_law
from rtkin.mechanisms.contract import NO_OUTPUT, OK, solve
from rtkin.mechanisms.dynamics import body_loads, external_loads
from rtkin.mechanisms.vectors import NAN6, ZERO6, Vec6, add6, with_item
from rtkin.motion.governor import Limiting, accelerations, positions, velocities
from rtkin.motion.torque import usable_effort
from rtkin.rig.drive_train import losses

from .bumpless import transfer_integrals
from .excitation import excite
from .layout import LawParameters, Loop
from .state_machine import trip
from .transmission import shaft_position, shaft_rate, shaft_torque


@routine
def _feedforward(loop: Loop, i: int, links: float, dt: float) -> float:
    """The model's effort for one drive, led by the time that the command takes to act."""
    drive, axis = loop.drives[i], loop.reference.governor.now[i]
    if not math.isfinite(links):
        return 0.0
    load = links + drive.train.rotor_inertia * axis.acceleration
    trend = (load - drive.load) * loop.lead / dt if math.isfinite(drive.load) else 0.0
    drive.load = load
    effort = load + losses(drive.train, links, axis.velocity + axis.acceleration * loop.lead)
    most = max(usable_effort(loop.reference.torque, i, effort + trend, axis.velocity), abs(effort))
    return min(max(effort + trend, -most), most)  # the lead must not eat into the reserve


@routine
def fill_reference(loop: Loop, dt: float) -> None:
    """Put the reference, and the efforts that the model needs for it, into this tick's sample."""
    sample, model, now = loop.sample, loop.model, loop.reference.governor.now
    sample.q_ref, sample.qd_ref, sample.qdd_ref = positions(now), velocities(now), accelerations(now)
    links, sample.output_ref = NAN6, NO_OUTPUT
    if solve(model, sample.q_ref, sample.qd_ref, sample.qdd_ref, loop.solution) == OK:
        links = add6(body_loads(model, loop.solution, loop.base), external_loads(model, loop.solution))
        sample.output_ref = loop.solution.output
    efforts = ZERO6
    for i in range(model.drives):
        efforts = with_item(efforts, i, _feedforward(loop, i, links[i], dt))
    sample.feedforward = efforts


@kernel
def _efforts(loop: Loop) -> Vec6:
    override = loop.override
    if loop.mode == Mode.TORQUE:
        return (
            call_law(override.law, loop.sample, loop.model.links, at(LawParameters, override.parameters))
            if override.law
            else override.torque
        )
    return loop.sample.feedforward if loop.mode == Mode.POSITION and loop.use_feedforward else ZERO6


@routine
def command(loop: Loop, dt: float) -> None:
    efforts, governor = _efforts(loop), loop.reference.governor
    if loop.model.external_count:
        efforts = transfer_integrals(loop, efforts, dt)
    for i in range(loop.model.drives):
        p, v, a = governor.now[i]
        if loop.mode >= Mode.POSITION and not math.isfinite(efforts[i] + p + v + a):
            trip(loop, FaultCode.NON_FINITE.value, i, efforts[i])
            efforts = ZERO6
    for i in range(loop.model.drives):
        drive, axis = loop.drives[i], governor.now[i]
        out, limit = loop.commands[drive.motor.channel], drive.thresholds.torque
        if abs(efforts[i]) > limit:
            loop.sample.limiting = Limiting.TORQUE.value
        out.mode, out.valid_at = loop.mode, loop.now
        out.position = shaft_position(drive.motor, axis.position + drive.slip)
        out.velocity = shaft_rate(drive.motor, axis.velocity)
        out.acceleration = shaft_rate(drive.motor, axis.acceleration)
        out.torque = shaft_torque(drive.motor, min(max(efforts[i], -limit), limit))
    excite(loop)


@routine
def send(loop: Loop, now: int) -> None:
    for b in range(loop.bus_count):
        bus = loop.buses[b]
        if link_send(bus.link, now, address_of(loop.commands[bus.first_channel])) == LinkStatus.GONE:
            trip(loop, FaultCode.LINK_LOST.value, bus.first_drive, 0.0)
