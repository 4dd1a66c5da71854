"""How fast the simulator runs, and how truly the gimbal tracks its scan in each form of it."""

import time

import numpy as np

import hil
import rtkin

from .timing import EXAMPLES


def scan(sim: hil.Simulator | hil.SimulatorProcess, motion: rtkin.Trajectory) -> str:
    with sim, rtkin.Controller(sim.rig, sim) as machine:
        started, began = time.process_time(), sim.clock.now()
        machine.play(motion)
        machine.wait()
        speed = (sim.clock.now() - began) * 1e-9 / (time.process_time() - started)
        ticks, truth = machine.history(), sim.history
    playing = np.isfinite(ticks["motion_time"])
    actual = truth.at(machine.epoch + ticks["time"][playing]).output
    error = np.linalg.norm(actual - ticks["output_ref"][playing], axis=(1, 2)) / np.sqrt(2)
    result = f"true error {np.degrees(np.sqrt(np.mean(error**2))):.4f} deg RMS, {machine.status.missed} ticks missed"
    return f"{result}, {speed:.0f} times real time" if sim.clock.virtual else result


def main() -> None:
    rig = rtkin.Rig.load(EXAMPLES / "gimbal.toml")
    motion = rtkin.Trajectory.load(rig, EXAMPLES / "scan.csv")
    alone = hil.Simulator(rig)
    started = time.process_time()
    alone.clock.sleep(60)
    print(f"{'plant alone':28}{60 / (time.process_time() - started):.0f} times real time")
    print(f"{'lockstep':28}{scan(hil.Simulator(rig, history=10), motion)}")
    noisy = [hil.events.Corrupt(probability=0.01), hil.events.Drop(probability=0.01)]
    print(f"{'1% corrupted and 1% lost':28}{scan(hil.Simulator(rig, history=10, scenario=noisy), motion)}")
    print(f"{'pseudo-terminal':28}{scan(hil.SimulatorProcess(rig, history=10), motion)}")


if __name__ == "__main__":
    main()
