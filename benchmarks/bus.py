"""Host CPU time for one cycle of three Dynamixel servos: our driver, dynamixel-sdk and rustypot.

python -m benchmarks.bus

All talk to the same simulated bus, served by another process on a pseudo-terminal. A cycle writes three goals and
reads current, velocity and position back; ours also reads torque enable, errors, watchdog, voltage and temperature.
Each is called from Python at 250 Hz. The time is the thread's own, user and system, spent inside the cycle's calls.

Our driver is timed through the two C calls that the compiled tick makes, and through `Link`'s Python methods.
dynamixel-sdk polls for its reply without sleeping, so it is also timed with the wait taken out: the request is
sent in one cycle and the reply is read in the next, as our driver does.
"""

import contextlib
import statistics
import struct
import sys
import time

import dynamixel_sdk
import numpy as np
import rustypot

import firmware_bridge as fb
import hil
from firmware_bridge._native import ffi, lib

from .timing import EXAMPLES

RIG = EXAMPLES / "dynamixel.toml"
IDS, BAUD, PERIOD, CYCLES, ROUNDS = [1, 2, 3], 1_000_000, 0.004, 200, 7
GOAL, GOAL_POSITION, READINGS, READINGS_SIZE = 2048, 116, 126, 10


@contextlib.contextmanager
def ours(path, compiled=True):
    with fb.open_link("dynamixel", fb.SerialPort(path, BAUD), fb.SystemClock(), IDS) as link:
        link.configure([fb.AxisSettings(id) for id in IDS], fb.LinkSettings(PERIOD, 2.0, 0.1))
        link.clear_faults()
        commands = np.zeros(len(IDS), fb.COMMAND)
        commands["mode"], commands["position"] = fb.Mode.POSITION, link.read()["position"]
        feedback, seen = ffi.new("fb_feedback[]", len(IDS)), 0
        raw, goals = ffi.cast("fb_link *", link.address), ffi.from_buffer("fb_command[]", commands)
        last, receive, send = feedback[len(IDS) - 1], lib.fb_link_receive, lib.fb_link_send

        def cycle():
            nonlocal seen
            before = seen
            if compiled:
                receive(raw, now := time.monotonic_ns(), feedback)
                seen, status = last.samples, send(raw, now, goals)
            else:
                seen, status = link.receive()["samples"][-1], link.send(commands)
            return seen != before and not status

        yield cycle
        link.disable()


@contextlib.contextmanager
def sdk(path, waits=True):
    port, handler = dynamixel_sdk.PortHandler(path), dynamixel_sdk.PacketHandler(2.0)
    port.openPort()
    goals = dynamixel_sdk.GroupSyncWrite(port, handler, GOAL_POSITION, 4)
    readings = dynamixel_sdk.GroupSyncRead(port, handler, READINGS, READINGS_SIZE)
    for id in IDS:
        goals.addParam(id, [0] * 4)
        readings.addParam(id)

    def ask():
        for id in IDS:
            goals.changeParam(id, list(struct.pack("<i", GOAL)))
        goals.txPacket()
        readings.fastSyncReadTxPacket()

    def cycle():
        if waits:
            ask()
        failure = readings.fastSyncReadRxPacket()
        values = [readings.getData(id, at, size) for id in IDS for at, size in ((126, 2), (128, 4), (132, 4))]
        if not waits:
            ask()
        return not failure and values[-1] > 0

    if not waits:
        ask()
    yield cycle
    port.closePort()


@contextlib.contextmanager
def rusty(path):
    held = [rustypot.Xl430PyController(path, BAUD, 0.1)]

    def cycle():
        try:
            held[0].sync_write_goal_position(IDS, [GOAL] * len(IDS))
            return len(held[0].sync_read_raw_data(IDS, READINGS, READINGS_SIZE)) == len(IDS)
        except RuntimeError:
            return False

    yield cycle
    held.clear()  # which closes the port


def cost(cycle):
    """The median over the cycles that got their answer, in microseconds, less the cost of reading the clock."""
    times = []
    for _ in range(CYCLES):
        time.sleep(PERIOD)
        time.thread_time_ns()
        empty, start = time.thread_time_ns(), time.thread_time_ns()
        if cycle():
            times.append(time.thread_time_ns() - start - (start - empty))
    if len(times) < CYCLES / 2:
        sys.exit(f"only {len(times)} of {CYCLES} cycles were answered; try again on a quieter machine")
    return statistics.median(times) / 1e3


def main():
    clients = {
        "rtkin": ours,
        "rtkin, Python methods": lambda path: ours(path, compiled=False),
        "dynamixel-sdk": sdk,
        "dynamixel-sdk, not waiting": lambda path: sdk(path, waits=False),
        "rustypot": rusty,
    }
    costs = {name: [] for name in clients}
    with hil.SimulatorProcess(RIG) as simulator:
        for _ in range(ROUNDS):
            for name, client in clients.items():
                time.sleep(0.05)
                with client(simulator.paths["main"]) as cycle:
                    costs[name].append(cost(cycle))
    medians = {name: statistics.median(values) for name, values in costs.items()}
    print(f"{'client':28}{'µs a cycle':>12}{'rtkin / it':>12}")
    for name, median in medians.items():
        print(f"{name:28}{median:12.1f}{medians['rtkin'] / median:12.3f}")
    met = medians["rtkin"] <= min(medians["dynamixel-sdk"] / 4, medians["rustypot"])
    print(f"At most a quarter of dynamixel-sdk's and no more than rustypot's: {'yes' if met else 'NO'}")
    if not met:
        sys.exit(1)


if __name__ == "__main__":
    main()
