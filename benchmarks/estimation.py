"""What estimation costs, and how accurate it is: python -m benchmarks.estimation [cost] [accuracy] [vendors]"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import mujoco
import numpy as np

import hil
import rtkin
from firmware_bridge import Mode
from rtkin.compiling import compiled
from rtkin.control.connecting import preparation
from rtkin.control.connecting.exchange import Ring
from rtkin.control.loop.layout import Loop
from rtkin.control.loop.monitor import monitor
from rtkin.control.state import columns
from rtkin.estimation import excitation, identify
from rtkin.recording.writer import Writer
from tests.support.mujoco_gimbal import gimbal_model
from tests.support.payloads import TRUE_SCALE, errors, heavier, uncertain_gimbal
from tests.support.rigs import gimbal

from .timing import least_cpu_times

_SEEDS = 5
_MINUTES = 3


@compiled
def _replay(loop: Loop, q: np.ndarray, torque: np.ndarray) -> None:
    for n in range(len(q)):
        loop.now += loop.period
        loop.sample.time = loop.now * 1e-9
        for i in range(3):
            loop.sample.torque[i] = torque[n, i]
            drive, feedback = loop.drives[i], loop.feedback[0]
            drive.fresh, drive.q, drive.sampled_at, drive.step_time = 1, q[n, i], loop.now - loop.period, 1e-3
            feedback.enabled, feedback.sampled_at = 1, drive.sampled_at
        monitor(loop, 1e-3)
        loop.published.value += 1


def cost():
    rig = uncertain_gimbal(8)
    with rtkin.Controller(rig, hil.Simulator(rig, seed=0)) as machine:
        machine.play(excitation(rig))
        machine.sleep(8)
        run = machine.history()

    model = gimbal_model(rig.mechanism)
    data = mujoco.MjData(model)
    reference = least_cpu_times(lambda: [mujoco.mj_inverse(model, data) for _ in range(5000)])[0] / 5000
    for feedforward in (False, True):
        loop = preparation.new_loop(rig.edited({"estimation.feedforward": feedforward}))
        _ring, loop.mode = Ring(loop), Mode.POSITION
        q, torque = np.ascontiguousarray(run["q_sampled"]), np.ascontiguousarray(run["torque"])
        each = least_cpu_times(partial(_replay, loop, q, torque))[0] / len(q)
        print(f"feed-forward {feedforward}: {1e6 * each:.2f} µs a tick, {each / reference:.2f} mj_inverse")

    with tempfile.TemporaryDirectory() as folder:
        writer = Writer(path := Path(folder, "long.mcap"), rig, columns(rig.mechanism), False, 0)
        for first in range(0, _MINUTES * 60_000, 500):
            block = {name: values[first % 8000 :][:500] for name, values in run.items()}
            writer.write(block | {"time": (first + np.arange(500)) / 1e3}, first)
        writer.close({})
        reading, fitting = least_cpu_times(
            lambda: sum(1 for _ in rtkin.Recording(path).blocks(["torque"])), lambda: identify(rig, path), rounds=2
        )
        size, hours = path.stat().st_size / 1e9, _MINUTES / 60
        print(
            f"for each hour: {size / hours:.2f} GB, read in {reading / hours:.1f} s, fitted in {fitting / hours:.0f} s"
        )


def _trial(rig, motion, seed, path):
    simulator = hil.Simulator(rig, seed=seed)
    with rtkin.Controller(rig, simulator, record=path, overwrite=True) as machine:
        machine.play(motion)
        machine.wait()
        live = errors(machine.estimate, rig)
    offline = errors(identify(rig, path), rig)
    with rtkin.Controller(rig, simulator) as machine:
        machine.play(motion)
        machine.sleep(4 + seed / 2)
        simulator.inject(heavier(rig, 0.3))
        machine.sleep(2)
        return live, offline, errors(machine.estimate, rig, 1.3)


def accuracy():
    motion = excitation(uncertain_gimbal(0))
    print(f"worst of {_SEEDS} seeds, in % of (principal moments, mass × offset): live, offline, 2 s after a change")
    with tempfile.TemporaryDirectory() as folder:
        for noise in (2, 8, 24):
            trials = [_trial(uncertain_gimbal(noise), motion, seed, Path(folder, "run.mcap")) for seed in range(_SEEDS)]
            print(f"{noise:3} mN m of noise:", *(100 * np.max(trials, axis=0)).round(1))


def vendors():
    print("error ± sigma of the three moments about the pivot, in %")
    for protocol, rate in (("dynamixel", None), ("dynamixel", "125 Hz"), ("dynamixel", "60 Hz"), ("moteus", None)):
        rig = gimbal(protocol, **({"control__rate": rate} if rate else {}))
        with tempfile.TemporaryDirectory() as folder:
            with rtkin.Controller(rig, hil.Simulator(rig), record=Path(folder, "run.mcap")) as machine:
                machine.play(excitation(rig))
                machine.wait()
            found = identify(rig, Path(folder, "run.mcap"))
        body = rig.mechanism.bodies["platform"]
        truths = TRUE_SCALE * (np.diag(body.inertia) + body.mass * (body.com @ body.com - body.com**2))
        shares = 100 * np.array([found.parameters[f"inertia_{axis}{axis}"][:2] for axis in "xyz"]) / truths[:, None]
        print(
            f"{protocol:10}{rig.control.rate:4.0f} Hz",
            *(f"{value - 100:+7.1f} ± {sigma:4.1f}" for value, sigma in shares),
        )


def main():
    for part in (cost, accuracy, vendors):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()


if __name__ == "__main__":
    main()
