"""Hold a line of sight while the base sways by ±10° at 1 Hz about all three axes."""

from pathlib import Path

import numpy as np

import hil
import rtkin
from hil.events import Sway

rig = rtkin.Rig.load(Path(__file__).with_name("gimbal.toml")).edited(
    {
        "base.attitude.source": "imu",
        "simulation.imu": {"delay": "2 ms", "noise": "0.02 deg", "rate_noise": "0.1 deg/s"},
    }
)
simulator = hil.Simulator(rig, history=3)

with rtkin.Controller(rig, simulator) as machine:
    machine.sleep(0.5)
    rtkin.Pointer(machine).stabilise()  # or follow=["yaw"], to turn with the vehicle
    simulator.inject(Sway(amplitude=np.radians([10, 10, 10]), frequency=1.0))
    machine.sleep(4)
    truth = simulator.history

sight = truth.base @ truth.output @ [0, 0, 1]  # where it really looked; it began straight up
errors = np.degrees(np.arcsin(np.hypot(sight[:, 0], sight[:, 1])))
print(f"RMS error {np.sqrt(np.mean(errors**2)):.3f}°")
