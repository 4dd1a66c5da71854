"""The example gimbals on bus servos, through a bare link or as raw bytes."""

import contextlib
import math

import numpy as np

import firmware_bridge as fb
import hil
from firmware_bridge._native import ffi
from hil.server import Server
from hil.shared import Shared
from rtkin import Rig
from tests.support.paths import EXAMPLES

VENDORS = ("dynamixel", "feetech", "moteus")
GEARED = VENDORS[:2]
TICK = math.tau / 4096


def example(protocol, changes=None, registers=None):
    """With brakes, and the timeouts of real hardware. `registers` are what every servo has stored."""
    table = {str(key): value for key, value in (registers or {}).items()}
    stored = {"simulation.drives.all.registers": table} if table else {}
    strict = {"control.feedback_timeout": None, "control.watchdog": None}
    strict["simulation.brakes"] = "when_off"
    return Rig.load(EXAMPLES / f"{protocol}.toml").edited(strict | stored | (changes or {}))


@contextlib.contextmanager
def served(rig):
    """The path of a pseudo-terminal that is served in real time, and a function that gives the true angles."""
    shared = Shared(history=0)
    server = Server(rig, shared)
    try:
        yield server.paths["main"], lambda: shared.latest()["q"][0][: len(rig.drives)]
    finally:
        server.close()


def exchange(simulator, request, wait=0.02):
    """Write raw bytes to a lockstep simulator, and return what comes back."""
    with simulator.open_port() as port:
        raw, reply = ffi.cast("fb_port *", port.address), ffi.new("uint8_t[4096]")
        raw.write(raw, request, len(request))
        simulator.clock.sleep(wait)
        return bytes(reply[0 : raw.read(raw, reply, len(reply))])


class Bus:
    """A configured link to the three servos of a simulator."""

    def __init__(self, rig, options=None, stop_action="hold", **limits):
        self.sim = rig if isinstance(rig, hil.Simulator) else hil.Simulator(rig, history=10)
        rig, motor = self.sim.plant, self.sim.plant.motors[0]
        self.period, ids = rig.control.period, [drive.id for drive in rig.drives]
        self.link = fb.open_link(rig.buses["main"].protocol, self.sim.open_port(), self.sim.clock, ids)
        ratings = {name: getattr(motor, name) for name in ("torque_constant", "stall_torque", "no_load_speed")}
        self.axes = [fb.AxisSettings(id, **{"kp": 20, "kd": 0.3, "max_speed": 4} | ratings | limits) for id in ids]
        self.settings = fb.LinkSettings(self.period, 0.1, 0.02, stop_action, options or {})
        self.recover()

    def reopen(self, *arguments, **limits):
        """Close the link, and return the next program's."""
        self.link.close()
        return Bus(self.sim, *arguments, **limits)

    def recover(self):
        self.link.read()
        self.link.configure(self.axes, self.settings)
        self.link.clear_faults()
        self.position = self.link.read()["position"]

    def run(self, seconds, mode=fb.Mode.POSITION, velocity=0.0, torque=0.0):
        """Cycle, with the first servo's setpoint moving on at `velocity`. Returns every tick's feedback."""
        clock, commands, seen = self.sim.clock, np.zeros(len(self.axes), fb.COMMAND), []
        commands["mode"], commands["velocity"][0], commands["torque"][0] = mode, velocity, torque
        for _ in range(round(seconds / self.period)):
            seen.append(self.link.receive())
            commands["valid_at"], commands["position"] = clock.now(), self.position
            self.link.send(commands)
            self.position = self.position + commands["velocity"] * self.period
            clock.sleep(self.period)
        return np.array(seen)

    def sent(self):
        """All the bytes that the link has written."""
        return b"".join(entry.data for entry in self.link.traffic() if entry.sent)
