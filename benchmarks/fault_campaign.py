"""Every event of the simulator at random times, on every protocol, with no brakes, judged by the true motion.

    python -m benchmarks.fault_campaign [ROUNDS [SEED [MOTION...]]]

Each run holds a pose, creeps at sidereal speed, moves slowly or moves at full pace, and meets one event. Then:

- no drive may push its joint past `max_speed` or a position limit;
- a fault must name the drive that was struck, and a bad encoder must be found;
- the drives that were not struck must stay on.
"""

import collections
import contextlib
import dataclasses
import functools
import math
import sys
import time
from collections.abc import Callable, Sequence

import numpy as np

import hil
import rtkin
from firmware_bridge import BridgeError
from hil import events
from rtkin.rig.per_drive import finite_limits, margins, position_limits, squeezed
from tests.support.paths import EXAMPLES

RIGS = ("gimbal", "moteus", "dynamixel", "feetech", "crank_rocker", "screw_rocker", "antenna")
MOTIONS = ("rest", "sidereal", "slow", "fast")
SIDEREAL = 7.292e-5
WATCHED = 1.0
"""Seconds after the event. An encoder that is frozen at rest is watched for the check's interval longer."""
TRACKING = 0.05
"""Of max_speed: a healthy servo's own ripple about a reference that runs at the limit."""
PUSHING = 0.02
"""Of the torque limit: less than this is not counted as a push."""

Maker = Callable[[rtkin.Rig, str, np.random.Generator], events.Event]


def _lasting(rng: np.random.Generator) -> float:
    return float(rng.choice([0.003, 0.01, 0.05, 0.3, math.inf]))


def _wire(kind: type, **values: float) -> Maker:
    return lambda rig, drive, rng: kind(probability=rng.choice([0.02, 0.2, 1.0]), duration=_lasting(rng), **values)


def _effort(rig: rtkin.Rig, drive: str, rng: np.random.Generator) -> float:
    i = [joint.name for joint in rig.mechanism.inputs].index(drive)
    return rng.uniform(-0.6, 0.6) * rig.torque_limits[i] * rig.drives[i].reduction


def _jump(rig: rtkin.Rig, drive: str, rng: np.random.Generator) -> events.Event:
    return events.JumpEncoder(drive, by=rng.choice([-1, 1]) * 10 ** rng.uniform(-2.5, 0.4))


EVENTS: dict[str, Maker] = {
    "FreezeEncoder": lambda rig, drive, rng: events.FreezeEncoder(drive),
    "JumpEncoder": _jump,
    "ReverseEncoder": lambda rig, drive, rng: events.ReverseEncoder(drive),
    "Jam": lambda rig, drive, rng: events.Jam(drive, duration=_lasting(rng)),
    "Trip": lambda rig, drive, rng: events.Trip(drive, rng.choice(["overload", "encoder", "other"])),
    "Heat": lambda rig, drive, rng: events.Heat(drive, to=150),
    "Push": lambda rig, drive, rng: events.Push(drive, effort=_effort(rig, drive, rng), duration=_lasting(rng)),
    "MoveByHand": lambda rig, drive, rng: events.MoveByHand(drive, to=0.0, duration=0.5),
    **{
        kind.__name__: _wire(kind)
        for kind in (events.Drop, events.Corrupt, events.Duplicate, events.Split, events.Echo)
    },
    "Delay": _wire(events.Delay, by=0.004),
    "Unplug": lambda rig, drive, rng: events.Unplug(),
    "Reset": lambda rig, drive, rng: events.Reset(),
    "StallHost": lambda rig, drive, rng: events.StallHost(duration=min(_lasting(rng), 0.5)),
    "Sag": lambda rig, drive, rng: events.Sag(to=rng.uniform(0.2, 0.9)),
    "Payload": lambda rig, drive, rng: events.Payload(rig.mechanism.links[-1], 0.1, (0.01, 0.01, 0.0)),
    "Sway": lambda rig, drive, rng: events.Sway((0.1, 0.1, 0.1), rng.uniform(0.3, 2)),
    "LoseImu": lambda rig, drive, rng: events.LoseImu(),
}
ENCODER_EVENTS = ("FreezeEncoder", "JumpEncoder", "ReverseEncoder")
HARMLESS = ("Duplicate", "Split", "Echo", "Payload", "Sway", "LoseImu")


@dataclasses.dataclass
class Outcome:
    rig: str
    motion: str
    event: events.Event
    seed: int
    fault: str | None
    """As text. The exception would keep its whole controller and simulator in memory."""
    speed: float
    """The highest speed to which a drive has pushed its joint, as a share of max_speed."""
    overtravel: float
    """How far a drive has pushed its joint past a limit, as a share of max_following_error."""
    travel: float
    """Of the struck joint off its reference, while its drive was on; in the joint's unit."""
    problems: list[str]

    def __str__(self) -> str:
        return f"{self.rig}, {self.motion}, seed {self.seed}, {self.event}: {'; '.join(self.problems)} ({self.fault})"


@functools.cache
def load(name: str) -> rtkin.Rig:
    changes = {"simulation.brakes": "until_enabled", "simulation.mass_scale": 1.1, "control.on_exit": "release"}
    return rtkin.Rig.load(EXAMPLES / f"{name}.toml").edited(changes)


def _pose(rig: rtkin.Rig, rng: np.random.Generator) -> np.ndarray:
    while True:
        q = rng.uniform(*finite_limits(rig, math.pi))
        if margins(rig, q[None])[0] > rig.control.min_margin + 0.1:
            return q


def _move(machine: rtkin.Controller, rng: np.random.Generator) -> None:
    while True:
        with contextlib.suppress(rtkin.LimitError):
            return machine.move(squeezed(_pose(machine.rig, rng)), drives=True)


def _begin(machine: rtkin.Controller, motion: str, rng: np.random.Generator) -> None:
    drives = machine.rig.drives
    _move(machine, rng)
    machine.wait()
    scales = np.array([1 if joint.unit == "rad" else 0.1 for joint in machine.rig.mechanism.inputs])
    signs = rng.choice([-1, 1], len(drives))
    if motion == "sidereal":
        machine.rate(signs * SIDEREAL * scales, 10, drives=True)
    elif motion == "slow":
        machine.rate(signs * [drive.max_speed * 10 ** rng.uniform(-4, -1) for drive in drives], 10, drives=True)
    elif motion == "fast":
        _move(machine, rng)
    machine.sleep(rng.uniform(0, 0.3))


def caused_by_drives(rig: rtkin.Rig, truth: hil.Truth) -> tuple[float, float]:
    """The highest speed, and the farthest travel past a limit, that the drives have caused.

    A joint that falls or is knocked does not count: its drive has to be speeding it up, from within the limits.
    """
    q, qd, torque = (values.reshape(len(truth.time), -1) for values in (truth.q, truth.qd, truth.torque))
    speeds, slack = np.array([(drive.max_speed, drive.max_following_error) for drive in rig.drives]).T
    driving = (torque * np.sign(qd) > PUSHING * np.array(rig.torque_limits))[:-1]
    share, (low, high) = np.abs(qd) / speeds, position_limits(rig)
    beyond = np.maximum(q - high, low - q) / slack
    faster = np.where(driving[:-1] & driving[1:], np.diff(np.maximum(share, 1), axis=0)[:-1], 0)
    farther = np.where(driving, np.diff(np.maximum(beyond, 0), axis=0), 0)
    below = np.where(driving, np.minimum(share[1:], 1), 0).max()
    return float(below + _greatest_rise(faster)), _greatest_rise(farther)


def _greatest_rise(steps: np.ndarray) -> float:
    """The greatest sum of consecutive positive steps, in any column."""
    total = np.cumsum(np.maximum(steps, 0), axis=0)
    return float((total - np.maximum.accumulate(np.where(steps > 0, 0, total))).max())


def run(name: str, motion: str, kind: str, seed: int) -> Outcome:
    rig, rng = load(name), np.random.default_rng(seed)
    names = [joint.name for joint in rig.mechanism.inputs]
    struck = int(rng.integers(len(names)))
    event = EVENTS[kind](rig, names[struck], rng)
    simulator = hil.Simulator(rig, seed=seed, history=5)
    watched = WATCHED + rig.control.encoder_check_interval * (kind in ("FreezeEncoder", "ReverseEncoder"))
    with contextlib.suppress(BridgeError), rtkin.Controller(rig, simulator) as machine:
        _begin(machine, motion, rng)
        simulator.inject(event)
        began = simulator.truth.time
        with contextlib.suppress(rtkin.Fault):
            machine.sleep(watched)
        end = machine.state.time + WATCHED * bool(machine.fault)
        while machine.step().time < end:
            pass
        truth, history = simulator.history, machine.history(5)
        truth = truth[truth.time >= began]
        reference = np.interp(
            truth.time, machine.epoch + history["time"], history["q_ref"].reshape(-1, len(names))[:, struck]
        )
        with contextlib.suppress(BridgeError):
            machine.close()  # a jam in a slow move may show only now
        fault = machine.fault

    if isinstance(event, events.MoveByHand):  # the hand moves the machine, whichever way the drives push
        truth.torque[truth.time < began + event.duration + 0.002] = 0
    speed, overtravel = caused_by_drives(rig, truth)
    enabled, q = truth.enabled.reshape(-1, len(names)), truth.q.reshape(-1, len(names))
    problems = []
    if speed > 1 + TRACKING:
        problems.append(f"pushed to {speed:.2f} times max_speed")
    if overtravel > 0.1:
        problems.append(f"pushed past a limit by {overtravel:.2f} times max_following_error")
    if kind in HARMLESS and fault:
        problems.append("a needless fault")
    if getattr(event, "drive", None):
        if fault and fault.drive != names[struck]:
            problems.append("the fault names another drive")
        if not np.delete(enabled[-1], struck).all():
            problems.append("another drive is off")
    travel = float(np.abs(q[:, struck] - reference)[enabled[:, struck]].max(initial=0))
    # A reversed encoder shows only in motion, so a joint that friction holds still may go on holding.
    must_be_found = kind == "FreezeEncoder" or (
        kind == "ReverseEncoder" and travel > rig.drives[struck].max_following_error
    )
    if must_be_found and (enabled[-1, struck] or not fault):
        problems.append("the drive with the bad encoder is still on")
    return Outcome(name, motion, event, seed, fault and str(fault), speed, overtravel, travel, problems)


def main(rounds: int = 5, seed: int = 0, motions: Sequence[str] = MOTIONS) -> None:
    began, outcomes = time.process_time(), collections.defaultdict[tuple[str, str], list[Outcome]](list)
    cases = [(name, motion, kind) for name in RIGS for motion in motions for kind in EVENTS] * rounds
    for number, (name, motion, kind) in enumerate(cases):
        outcome = run(name, motion, kind, seed + number)
        outcomes[name, kind if kind in ENCODER_EVENTS else "all others"].append(outcome)
        if outcome.problems:
            print(outcome)
    print(f"{'rig':14}{'event':16}  runs  faults  failed  speed/max_speed  past a limit/max_following_error")
    for (name, kind), found in outcomes.items():
        faults, failed = (sum(bool(getattr(outcome, key)) for outcome in found) for key in ("fault", "problems"))
        speed, overtravel = (max(getattr(outcome, key) for outcome in found) for key in ("speed", "overtravel"))
        print(f"{name:14}{kind:16}{len(found):6}{faults:8}{failed:8}{speed:17.2f}{overtravel:14.2f}")
    failed = sum(bool(outcome.problems) for found in outcomes.values() for outcome in found)
    print(f"{len(cases):,} runs, {failed} failed, {time.process_time() - began:.0f} s")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), motions=sys.argv[3:] or MOTIONS)
