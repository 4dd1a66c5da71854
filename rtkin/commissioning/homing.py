"""Finding the joints' positions at end stops or switches."""

import math

import numpy as np

from rtkin.control.connecting.emergency import EmergencyStop
from rtkin.control.connecting.locating import position
from rtkin.control.connecting.wiring import Wiring
from rtkin.control.faults import Fault, FaultCode
from rtkin.errors import FileError
from rtkin.rig.efforts import holding_efforts
from rtkin.rig.per_drive import home

from .homing_plan import SearchPlan, plan_homing
from .jog import Jog

_CREEP = 0.25
"""The share of the speed for the second approach. A slower approach finds the place more exactly."""
_SETTLING_TIME = 0.3
"""For the servo's integral term to settle before a position is read."""


class Homing:
    """Homes the drives that have a `homing` table: `Controller(rig, port, start=Homing())`, or `recover(Homing())`.

    Each drive in turn approaches its end stop or switch twice and goes home, while the others hold. The loop then
    takes over with the drives still on. A failure switches the drives off and raises a `Fault`.
    """

    def __init__(self) -> None:
        self.repeatability: dict[str, float] = {}
        """For each drive of the last homing, the distance between its two approaches, in radians or metres."""

    def _find(self, wiring: Wiring, emergency: EmergencyStop) -> tuple[np.ndarray, np.ndarray]:
        rig, readings = wiring.rig, wiring.read()
        self.repeatability = {}
        start = np.array([math.nan if d.homing else position(wiring, i, readings) for i, d in enumerate(rig.drives)])
        plans, bounds = plan_homing(rig, start)
        jog = Jog(wiring, bounds, emergency)
        for plan in plans:
            _check_switch(jog, plan)
        guess = np.array([home(rig)[i] if d.homing and d.homing.within else math.nan for i, d in enumerate(rig.drives)])

        def support() -> np.ndarray:
            q = np.where(np.isnan(start), guess, start) + jog.target
            return np.nan_to_num(holding_efforts(rig, q)[0]) * rig.control.feedforward

        jog.support = support
        with jog:
            for plan in plans:
                i = plan.drive
                first, second = _approach_twice(jog, plan)
                self.repeatability[rig.mechanism.inputs[i].name] = abs(second - first)
                start[i] = (
                    _check_against_encoder(jog, plan, plan.mark.position + jog.sensed[i] - second) - jog.sensed[i]
                )
                jog.go(i, home(rig)[i] - (start[i] + jog.sensed[i]) + jog.moved[i])
            jog.rest(_SETTLING_TIME)
        return start + jog.sensed, jog.readings


def _switch_channel(jog: Jog, i: int) -> int | None:
    return next((k for k in (jog.motors[i], jog.sensors[i]) if jog.wiring.axes[k].has_switch), None)


def _check_switch(jog: Jog, plan: SearchPlan) -> None:
    if plan.mark.to == "switch" and _switch_channel(jog, plan.drive) is None:
        name = jog.rig.mechanism.inputs[plan.drive].name
        raise FileError(f'{jog.rig.source}: drives.{name}.homing.to: the device has no switch input; use "stop"')


def _check_not_too_soon(jog: Jog, plan: SearchPlan, met: float) -> None:
    joint, slack = jog.rig.mechanism.inputs[plan.drive], jog.rig.drives[plan.drive].max_following_error
    if plan.direction * met < plan.nearest - slack and plan.mark.within:
        jog.fail(
            FaultCode.STALLED,
            plan.drive,
            f"met its {plan.mark.to} after {joint.brief(abs(met))}, too soon for one at "
            f"{joint.show(plan.mark.position)}; clear the way, and start within {joint.show(plan.mark.within)} of home",
        )


def _approach_twice(jog: Jog, plan: SearchPlan) -> tuple[float, float]:
    """Where the stop or switch was found, first at the homing speed and then slowly."""
    i, drive, joint = plan.drive, jog.rig.drives[plan.drive], jog.rig.mechanism.inputs[plan.drive]
    slack, speed = drive.max_following_error, plan.direction * min(plan.mark.speed, drive.max_speed)
    if plan.mark.to == "switch" and jog.readings["switch_closed"][_switch_channel(jog, i)]:
        _search(jog, plan, -speed, max(3 * slack, slack - plan.nearest), leaving=True)
        jog.go(i, jog.target[i] - plan.direction * slack / 2)
    try:
        first = _search(jog, plan, speed, plan.farthest + 2 * slack - plan.direction * jog.moved[i])
    except Fault as fault:
        if fault.code == FaultCode.STALLED and fault.drive == joint.name and plan.mark.to == "stop":
            _check_not_too_soon(jog, plan, jog.sensed[i])
        raise
    _check_not_too_soon(jog, plan, first)
    jog.go(i, jog.moved[i] + (first - jog.sensed[i]) - plan.direction * slack / 2)
    jog.rest(_SETTLING_TIME)
    closed = plan.mark.to == "switch" and jog.readings["switch_closed"][_switch_channel(jog, i)]
    if closed or plan.direction * (first - jog.sensed[i]) < slack / 8:
        jog.fail(FaultCode.STALLED, i, f"does not come free of its {plan.mark.to}; check that, and the encoder")
    second = _search(jog, plan, _CREEP * speed, 2 * slack)
    tolerance = slack / 10 + 2 * jog.resolution(i) + 2 * abs(speed) * jog.dt
    if abs(second - first) > tolerance:
        apart = joint.brief(abs(second - first))
        jog.fail(FaultCode.FEEDBACK_IMPLAUSIBLE, i, f"met its {plan.mark.to} at places {apart} apart; is it loose?")
    return first, second


def _search(jog: Jog, plan: SearchPlan, velocity: float, distance: float, leaving: bool = False) -> float:
    """Move until the switch changes or the stop is met, and return where that was. Ends at rest."""
    i, direction, joint = plan.drive, math.copysign(1, velocity), jog.rig.mechanism.inputs[plan.drive]
    began, before, switch = jog.moved[i], jog.sensed[i], _switch_channel(jog, i)
    for blocked in jog.advance(i, lambda: velocity, distance, abs(velocity)):
        if plan.mark.to == "stop":
            if blocked:
                break
        elif bool(jog.readings["switch_closed"][switch]) != leaving:
            break
        elif blocked:
            jog.fail(FaultCode.STALLED, i, "is blocked before its switch has changed; check the way and the switch")
        before = jog.sensed[i]
        if (travelled := direction * (jog.moved[i] - began)) > distance:
            jog.rest(0.0)
            problem = f"has not {'left' if leaving else 'met'} its {plan.mark.to} in {joint.brief(travelled)}"
            jog.fail(FaultCode.POSITION_LIMIT, i, f"{problem}; check that, and the drive's direction")
    met = float(before + jog.sensed[i]) / 2
    jog.rest(0.0)
    return met


def _check_against_encoder(jog: Jog, plan: SearchPlan, q: float) -> float:
    """An absolute encoder needs the stop or switch only to choose its turn, but the two must then agree."""
    i, joint = plan.drive, jog.rig.mechanism.inputs[plan.drive]
    by_encoder = position(jog.wiring, i, jog.readings, q)
    counts = jog.wiring.axes[jog.sensors[i]].resolution / jog.resolution(i)
    if abs(by_encoder - q) > min(jog.rig.drives[i].max_following_error, math.pi / 2 / counts):
        jog.fail(
            FaultCode.FEEDBACK_IMPLAUSIBLE,
            i,
            f"is at {joint.brief(q)} by its {plan.mark.to} and {joint.brief(by_encoder)} by its "
            "encoder; correct homing.position, or run `rtkin zero`",
        )
    return by_encoder
