"""Track a drone that flies straight overhead, from fixes that come at 20 Hz."""

from pathlib import Path

import numpy as np

import hil
import rtkin

rig = rtkin.Rig.load(Path(__file__).with_name("gimbal.toml"))


def drone(time: float) -> np.ndarray:
    return np.array([0.0, -40.0 + 15.0 * time, 50.0])  # metres east, north and up


with rtkin.Controller(rig, hil.Simulator(rig)) as machine:
    pointer, errors = rtkin.Pointer(machine), []
    while machine.state.time < 5:
        pointer.track(point=drone(machine.state.time), twist="level")
        machine.sleep(0.05)
        state = pointer.state
        if state.time > 1:
            target = drone(state.time)
            errors.append(np.linalg.norm(np.cross(state.direction, target)) / np.linalg.norm(target))

print(f"worst error {np.degrees(max(errors)):.3f}°")
