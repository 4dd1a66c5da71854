"""The device library on a board written in Python: free rotors, a wire and a virtual clock, without hil."""

import heapq
import itertools
import math

import numpy as np

from firmware_bridge import COMMAND, AxisSettings, Clock, LinkSettings, Port, open_link
from firmware_bridge._native import ffi, lib

INERTIA = 0.002
STEP = 250_000  # ns
BAUD = 921_600
GAINS = {"kp": 20.0, "ki": 100.0, "kd": 0.35, "max_torque": 2.0, "max_speed": 20.0, "max_acceleration": 200.0}


def address(pointer):
    return int(ffi.cast("intptr_t", pointer))


class Bench:
    """`to_device` and `to_host` may be replaced; they turn a write into (extra delay in s, bytes) pairs."""

    def __init__(self, axes=1, counts=2**14, modulus=None, latency=100e-6, drift=0.0, device_time=0, angle=1.0):
        self.now, self.latency, self.drift, self.device_time = 0, round(latency * 1e9), drift, device_time
        self.counts, self.modulus = counts, counts if modulus is None else modulus
        self.angle, self.speed = [angle] * axes, [0.0] * axes
        self.torque, self.enabled, self.fault = [0.0] * axes, [False] * axes, 0
        self.to_device = self.to_host = lambda data: [(0, data)]
        self.received, self.sample_times, self._busy = bytearray(), [], [0, 0]
        self._events, self._order, self._next_step, self._kept = [], itertools.count(), STEP, []
        features = lib.FB_HAS_MOTOR | lib.FB_HAS_TORQUE_FEEDBACK | lib.FB_ABSOLUTE_IN_TURN
        self.board_axes = ffi.new("fb_board_axis[]", [(i + 1, features, counts, self.modulus) for i in range(axes)])
        self._model = ffi.new("char[]", b"bench")
        self.board = self._table("fb_board", sense=self._sense, drive=self._drive, write=self._reply, move=self._move)
        self.board.model, self.board.servo_rate = self._model, 10**9 // STEP
        self.board.axis_count, self.board.axes = axes, self.board_axes
        self.device = ffi.new("fb_device *")
        self.reset()
        clock = self._table("fb_clock", now=lambda _: self.now, sleep_until=lambda _, time: self._advance(time))
        self.clock = Clock(address(clock), self)
        self.port = Port(address(self._table("fb_port", read=self._read, write=self._write)), "bench", BAUD, self)

    def reset(self):
        assert lib.fb_device_init(self.device, self.board, self.microseconds())

    def microseconds(self):
        return (self.device_time + int(self.now * (1 + self.drift)) // 1000) % 2**32

    def write(self, data):
        self._write(None, data, len(data))

    def exchange(self, data):
        """Write raw bytes, and return what comes back within 3 ms."""
        self.write(data)
        self.clock.sleep(0.003)
        reply, self.received = bytes(self.received), bytearray()
        return reply

    def open(self, stop_action="hold", **changes):
        self.link = open_link("native", self.port, self.clock, [axis.id for axis in self.board_axes])
        self.settings = [AxisSettings(id, **GAINS | changes) for id in self.link.ids]
        self.link.configure(self.settings, LinkSettings(0.001, 0.05, 0.005, stop_action))
        return self.link

    def run(self, seconds, mode, setpoint):
        """Cycle at 1 kHz on `setpoint(t)`: position, velocity, acceleration, torque. Returns true angles."""
        commands, start, angles = np.zeros(len(self.angle), COMMAND), self.now, []
        for tick in range(round(seconds * 1000)):
            angles.append(self.angle_now())
            self.feedback = self.link.receive()
            commands[:] = (mode, self.now, *setpoint(tick / 1000))
            self.link.send(commands)
            self.clock.sleep_until(start + (tick + 1) * 1_000_000)
        return np.array(angles)

    def angle_now(self):
        return self.angle[0] + self.speed[0] * (self.now - self._next_step + STEP) * 1e-9

    def _table(self, struct, **functions):
        table, fields = ffi.new(f"{struct} *"), dict(ffi.typeof(struct).fields)
        for name, function in functions.items():
            self._kept.append(ffi.callback(fields[name].type, function))
            setattr(table, name, self._kept[-1])
        self._kept.append(table)
        return table

    def _sense(self, _, axis, sensors):
        sensors.count = round(self.angle[axis] / math.tau * self.counts) % (self.modulus or 2**32)
        sensors.torque, sensors.temperature, sensors.voltage = self.torque[axis], 31.0, 24.0
        sensors.fault = self.fault

    def _drive(self, _, axis, enabled, torque):
        self.enabled[axis], self.torque[axis] = enabled, torque

    def _move(self, _, axis, enabled, distance, rate):
        """A position-only motor that is at once where it is told to be."""
        count = round(self.angle[axis] / math.tau * self.counts) + round(distance)
        self.enabled[axis], self.angle[axis] = enabled, count * math.tau / self.counts

    def _post(self, direction, pieces, deliver):
        for delay, data in pieces:
            self._busy[direction] = max(self._busy[direction], self.now) + round(len(data) * 1e10 / BAUD)
            time = self._busy[direction] + self.latency + round(delay * 1e9)
            heapq.heappush(self._events, (time, next(self._order), deliver, data))

    def _deliver(self, data):
        lib.fb_device_receive(self.device, self.microseconds(), data, len(data))

    def _write(self, _, data, size):
        self._post(0, self.to_device(bytes(data[0:size])), self._deliver)
        return size

    def _reply(self, _, data, size):
        self.sample_times.append(self._next_step - STEP)
        self._post(1, self.to_host(bytes(data[0:size])), lambda data: self.received.extend(data))

    def _read(self, _, buffer, capacity):
        data, self.received = self.received[:capacity], self.received[capacity:]
        ffi.memmove(buffer, data, len(data))
        return len(data)

    def _advance(self, until):
        while True:
            if self._events and self._events[0][0] <= min(until, self._next_step):
                self.now, _, deliver, data = heapq.heappop(self._events)
                deliver(data)
            elif self._next_step <= until:
                self.now, self._next_step = self._next_step, self._next_step + STEP
                self._step(STEP * 1e-9)
            else:
                self.now = until
                return

    def _step(self, dt):
        for axis, torque in enumerate(self.torque):
            self.angle[axis] += (self.speed[axis] + torque / INERTIA * dt / 2) * dt
            self.speed[axis] += torque / INERTIA * dt
        lib.fb_device_step(self.device, self.microseconds())
