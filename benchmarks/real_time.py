"""The loop over a pseudo-terminal: lateness, tracking and the highest rate."""

import contextlib
import gc
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import hil
import rtkin
from firmware_bridge import realtime
from rtkin.cli.tracking import Tracking

from .timing import EXAMPLES, WALL_CLOCK, compare, load_c

RIG = rtkin.Rig.load(EXAMPLES / "gimbal.toml")
BARE_LOOP = """
int run(double *late, int count, int period)
{
    int64_t deadline = wall(), missed = 0;
    for (int i = 0; i < count; i++) {
        deadline += period;
        struct timespec until = {deadline / 1000000000, deadline % 1000000000};
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, 0);
        int64_t by = wall() - deadline, skipped = (by + period / 2) / period;
        late[i] = by * 1e-9, deadline += skipped * period, missed += skipped;
    }
    return missed;
}
"""
BARE = load_c(WALL_CLOCK + BARE_LOOP)


def bare_loop(ticks: int, rate: float) -> tuple[np.ndarray, int]:
    """The lateness of each tick of a C loop that only sleeps, with our privileges, and how many it missed."""

    def run() -> int:
        realtime.request(RIG.control.priority)
        return BARE.run(np.ctypeslib.as_ctypes(late), ticks, round(1e9 / rate))

    late = np.zeros(ticks)
    with realtime.cpus_awake(), ThreadPoolExecutor(1) as thread:
        return late, thread.submit(run).result()


@contextlib.contextmanager
def busy_python() -> Iterator[None]:
    def churn() -> None:
        while not done.is_set():
            cycles = [[number] for number in range(100_000)]
            cycles[0].append(cycles)
            gc.collect()

    done = threading.Event()
    thread = threading.Thread(target=churn)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def scan(rig: rtkin.Rig, simulator: hil.SimulatorProcess) -> tuple[np.ndarray, rtkin.Status, float]:
    """Each tick's lateness, the status, and the true RMS error in degrees."""
    motion = rtkin.Trajectory.load(rig, EXAMPLES / "scan.csv")
    with rtkin.Controller(rig, simulator) as machine:
        tracking = Tracking(machine, motion, simulator)
        machine.play(motion)
        while machine.sleep(0.5).activity:
            tracking.update()
        tracking.update()
    return machine.history()["lateness"], machine.status, np.degrees(tracking.error.rms[0])


def lateness() -> None:
    ours, theirs, errors = [], [], []
    with hil.SimulatorProcess(RIG, history=8) as simulator:
        quiet, unaided = (scan(rig, simulator) for rig in (RIG, RIG.edited({"control.feedforward": False})))
        with busy_python():
            for _ in range(4):
                late, _, error = scan(RIG, simulator)
                ours.append(late)
                errors.append(error)
                theirs.append(bare_loop(len(late), 1000)[0])
    print(quiet[1].granted)
    print(f"true error: {quiet[2]:.4f}° RMS; {unaided[2]:.4f}° without feed-forward")
    print(f"true error beside a busy thread, the worst of four runs: {max(errors):.4f}° RMS")
    p99 = [np.percentile(np.concatenate(runs), 99) for runs in (ours, theirs)]
    compare("lateness p99, beside a busy thread", p99[0], "a bare C clock_nanosleep loop", p99[1], 1 / 1.5)


def rates() -> None:
    for rate in (1000, 2000, 5000, 10_000):
        rig = RIG.edited({"control.rate": f"{rate} Hz", "buses.main.baud": 12_000_000})
        with hil.SimulatorProcess(rig, history=8) as simulator:
            try:
                _, status, error = scan(rig, simulator)
            except rtkin.Fault as fault:
                print(f"{rate:6} Hz: {fault}")
                continue
            _, missed = bare_loop(status.ticks, rate)
        ours, bare = (100 * count / (status.ticks + count) for count in (status.missed, missed))
        print(f"{rate:6} Hz: {ours:.2f}% of ticks missed (a bare C loop: {bare:.2f}%), true error {error:.4f}° RMS")


def main() -> None:
    lateness()
    rates()


if __name__ == "__main__":
    main()
