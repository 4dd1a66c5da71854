"""What a tick costs, that it allocates nothing, and how long moves take beside Ruckig's."""

import contextlib
import ctypes
import os
import subprocess
import sys

import mujoco
import numpy as np
import ruckig

import hil
import rtkin
from firmware_bridge import Clock
from rtkin import starters
from rtkin.control.controller import channel_of
from rtkin.control.loop.tick import control_loop
from tests.support.linkages import MuJoCoLinkage, as_list

from .gimbal import mujoco_state
from .timing import EXAMPLES, WALL_CLOCK, best, build_c, compare, load_c

RIG = rtkin.Rig.load(EXAMPLES / "gimbal.toml")
STOPWATCH = """
typedef struct clock { int64_t (*now)(struct clock *); void (*sleep_until)(struct clock *, int64_t); } any_clock;
any_clock *inner;
int64_t awake, woke, count, lengths[4096];
static int64_t now(any_clock *self) { return inner->now(inner); }
static void sleep_until(any_clock *self, int64_t time)
{
    if (woke) awake += lengths[count++ % 4096] = wall() - woke;
    inner->sleep_until(inner, time);
    woke = wall();
}
any_clock stopwatch = {now, sleep_until};
"""
COUNTER = """
#include <stddef.h>
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
static __thread long calls __attribute__((tls_model("initial-exec")));
long allocations(void) { return calls; }
void *malloc(size_t n) { calls++; return __libc_malloc(n); }
void *calloc(size_t n, size_t m) { calls++; return __libc_calloc(n, m); }
void *realloc(void *p, size_t n) { calls++; return __libc_realloc(p, n); }
"""


class TimedSimulator:
    """A lockstep simulator whose clock adds up the wall time that the loop spends outside it."""

    def __init__(self, rig: rtkin.Rig = RIG) -> None:
        self._simulator, self._c = hil.Simulator(rig), load_c(WALL_CLOCK + STOPWATCH)
        ctypes.c_int64.in_dll(self._c, "inner").value = self._simulator.clock.address
        self.clock = Clock(ctypes.addressof(ctypes.c_int64.in_dll(self._c, "stopwatch")))
        self.clock.virtual, self.open_port, self.inject = True, self._simulator.open_port, self._simulator.inject
        self.awake, self.woke = (ctypes.c_int64.in_dll(self._c, name) for name in ("awake", "woke"))

    def tick_times(self, machine: rtkin.Controller, ticks: int) -> np.ndarray:
        """Run up to 4096 ticks without Python in between, and return the seconds that each took."""
        self.woke.value = ctypes.c_int64.in_dll(self._c, "count").value = 0
        control_loop(channel_of(machine).opened().loop, ticks + 1)
        return 1e-9 * np.array((ctypes.c_int64 * ticks).in_dll(self._c, "lengths"))


def tick_cost() -> None:
    simulator, (model, data), means = TimedSimulator(), mujoco_state(), []
    with rtkin.Controller(RIG, simulator) as machine:
        for _ in range(3):
            machine.play(EXAMPLES / "scan.csv")
            machine.sleep(0.6)
            for _ in range(30):
                simulator.awake.value = simulator.woke.value = 0
                machine.sleep(0.121)
                means.append(simulator.awake.value * 1e-9 / 120)
            machine.wait()
    compare(
        "a whole tick, without system calls",
        min(means),
        "MuJoCo mj_inverse",
        *best(lambda: mujoco.mj_inverse(model, data)),
        1 / 2,
    )


def _commanded_ticks(command: str) -> list[float]:
    """The mean tick in each 25 ms of random commands over the whole range, each of which replaces the last."""
    simulator, rng, means = TimedSimulator(), np.random.default_rng(0), []
    with rtkin.Controller(RIG, simulator) as machine:
        while len(means) < 240:
            q = rng.uniform(-1.3, 1.3, 3)
            with contextlib.suppress(rtkin.LimitError):
                getattr(machine, command)(8 * q if command == "rate" else q, drives=True)
                for _ in range(8):
                    simulator.awake.value = simulator.woke.value = 0
                    machine.sleep(0.026)
                    means.append(simulator.awake.value * 1e-9 / 25)
    return means


def commanded_tick_cost() -> None:
    """Unlike a checked trajectory, these need a stop to be checked at every tick. Lockstep repeats them exactly."""
    model, data = mujoco_state()
    for command in ("move", "rate", "stream"):
        turns = [(_commanded_ticks(command), *best(lambda: mujoco.mj_inverse(model, data))) for _ in range(6)]
        ours, theirs = np.min([turn[0] for turn in turns], axis=0), min(turn[1] for turn in turns)
        compare(f"a tick in random {command}s", ours.mean(), "MuJoCo mj_inverse", theirs, 1 / 2)
        print(f"  in their most costly 25 ms: {1e6 * ours.max():.1f} µs")


def stewart_tick_cost() -> None:
    """The starter's platform on a native board at 1 kHz, along its six-axis motion."""
    rig_file, motion_file = starters.files("stewart")
    rig = rtkin.Rig.load(rig_file)
    peer, trajectory = (
        MuJoCoLinkage(as_list(rig.mechanism), rig.mechanism.bodies),
        rtkin.Trajectory.load(rig, motion_file),
    )
    peer.efforts(*trajectory.sample(1.5))
    simulator, means, theirs = TimedSimulator(rig), [], []
    with rtkin.Controller(rig, simulator) as machine:
        for _ in range(5):
            machine.play(trajectory)
            machine.sleep(0.6)
            for _ in range(25):
                simulator.awake.value = simulator.woke.value = 0
                machine.sleep(0.121)
                means.append(simulator.awake.value * 1e-9 / 120)
            machine.wait()
            theirs += best(lambda: mujoco.mj_inverse(peer.model, peer.data))
    compare("a whole tick of the Stewart platform", min(means), "MuJoCo mj_inverse", min(theirs), 1 / 5)


def count_allocations() -> None:
    allocations, counts = ctypes.CDLL(None).allocations, []
    with rtkin.Controller(RIG, hil.Simulator(RIG)) as machine:
        for ticks in (1, 1, 50_000):
            counts.append(0)
            for command in (lambda: machine.play(EXAMPLES / "scan.csv"), lambda: machine.rate([9, 5, 9], 50)):
                command()
                before = allocations()
                control_loop(channel_of(machine).opened().loop, ticks)
                counts[-1] += allocations() - before
    before = allocations()
    bytearray(10_000)
    assert allocations() > before, "the counter is not counting"
    print(f"calls of malloc, calloc and realloc: {counts[1]} for two ticks and {counts[2]} for 100,000")
    assert counts[1] == counts[2]


def move_times() -> None:
    rng, ratios = np.random.default_rng(0), []
    for _ in range(10):
        changes = {f"drives.{name}.max_speed": f"{rng.uniform(0.5, 6)} rad/s" for name in "xyz"}
        changes |= {f"drives.{name}.max_acceleration": f"{rng.uniform(3, 60)} rad/s^2" for name in "xyz"}
        rig, given, plan = RIG.edited(changes), ruckig.InputParameter(3), ruckig.Trajectory(3)
        limits = [(drive.max_speed, drive.max_acceleration, drive.jerk) for drive in rig.drives]
        given.max_velocity, given.max_acceleration, given.max_jerk = np.transpose(limits)
        with rtkin.Controller(rig, hil.Simulator(rig)) as machine:
            for target in rng.uniform(-0.65, 0.65, (10, 3)):
                began = machine.state
                given.current_position, given.target_position = began.q_ref, target
                ruckig.Ruckig(3).calculate(given, plan)
                machine.move(target, drives=True)
                machine.wait()
                run = machine.history()
                arrived = run["time"][(run["q_ref"] == target).all(axis=1)][0]
                ratios.append((arrived - began.time, plan.duration))
    ours, theirs = max(ratios, key=lambda pair: pair[0] / pair[1])
    compare("rest to rest, the worst of 100 moves", ours, "Ruckig", theirs, 1 / 1.05)


def main() -> None:
    if sys.argv[1:] == ["allocations"]:
        count_allocations()
        return
    tick_cost()
    commanded_tick_cost()
    stewart_tick_cost()
    move_times()
    sys.stdout.flush()
    counting = {**os.environ, "LD_PRELOAD": str(build_c(COUNTER))}
    subprocess.run([sys.executable, "-m", "benchmarks.tick", "allocations"], env=counting, check=True)


if __name__ == "__main__":
    main()
