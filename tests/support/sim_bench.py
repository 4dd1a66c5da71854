"""Drives a simulator through a bare link, so that its tests do not depend on the controller."""

import numpy as np

import firmware_bridge as fb
import hil
from rtkin import Rig
from tests.support.paths import EXAMPLES

GIMBAL = EXAMPLES / "gimbal.toml"
INERTIA = 0.002
"""Of the flywheel rig's x joint, with a rotor of 1e-4 kg m² at ratio 1."""

FLYWHEEL = """
format = 1
[mechanism]
type = "double_cardan"
gravity = ["0 m/s^2", "0 m/s^2", "0 m/s^2"]
[bodies.proximal_x]
mass = "1 kg"
inertia = ["19 kg*cm^2", "19 kg*cm^2", "19 kg*cm^2"]
[bodies.proximal_y]
mass = "1 kg"
inertia = ["19 kg*cm^2", "19 kg*cm^2", "19 kg*cm^2"]
[motors.m]
peak_torque = "2 N*m"
rotor_inertia = "1 kg*cm^2"
[drives.all]
max_speed = "100 rad/s"
max_acceleration = "10000 rad/s^2"
[simulation]
brakes = "never"
"""


def flywheel(changes=None):
    """Two independent flywheels, x and y, that may turn by ±90°."""
    return Rig(FLYWHEEL).edited(changes or {})


def gimbal(changes=None):
    return Rig.load(GIMBAL).edited(changes or {})


class Driver:
    """A link to all of a simulator's drives, with soft gains and no limits."""

    def __init__(self, sim, kp=20.0, kd=0.3, watchdog=0.1, ids=None):
        self.sim = sim if hasattr(sim, "clock") else hil.Simulator(sim, history=5)
        self.ids = ids or [drive.id for drive in self.sim.plant.drives]
        self.link = fb.open_link("native", self.sim.open_port(), self.sim.clock, self.ids)
        axes = [fb.AxisSettings(a.id, kp, 0, kd, encoder_only=not a.has_motor) for a in self.link.axes]
        self.link.configure(axes, fb.LinkSettings(0.001, watchdog, 0.02))
        self.link.clear_faults()
        self.start = self.link.read()["position"]

    def run(self, seconds, mode=fb.Mode.POSITION, torque=0.0, velocity=0.0):
        """Cycle at 1 kHz, and return every tick's feedback. A position moves on from `start` at `velocity`."""
        clock, commands, seen = self.sim.clock, np.zeros(len(self.ids), fb.COMMAND), []
        commands["mode"], commands["torque"], commands["velocity"] = mode, torque, velocity
        began = clock.now()
        while (now := clock.now()) < began + round(seconds * 1e9):
            seen.append(self.link.receive())
            commands["valid_at"] = now
            commands["position"] = self.start + commands["velocity"] * (now - began) * 1e-9
            self.link.send(commands)
            clock.sleep_until(now + 1_000_000 - (now - began) % 1_000_000)
        self.start = self.start + commands["velocity"] * seconds
        return np.array(seen)

    def twist(self, seconds, torque):
        """A torque on the first drive alone."""
        return self.run(seconds, fb.Mode.TORQUE, np.eye(len(self.ids))[0] * torque)

    def acceleration(self, seconds=0.01):
        """Of the first joint, over the last moments."""
        history = self.sim.history
        before = history.at(history.time[-1] - seconds)
        return (history.qd[-1, 0] - before.qd[0]) / seconds
