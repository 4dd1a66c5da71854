"""MAVLink components for tests, on pymavlink. Their frames are written out here, not taken from rtkin."""

import contextlib
import math
import socket
import threading
import time
from collections import deque

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from pymavlink.quaternion import QuaternionBase

NAN = math.nan
NO_Q = [NAN] * 4


def quaternion(roll, pitch, yaw):
    """From degrees, by pymavlink's own conversion."""
    return list(QuaternionBase(np.radians([roll, pitch, yaw])).q)


def degrees(q):
    return np.degrees(QuaternionBase(list(q)).euler)


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Peer:
    """A component on a connected socket, or on anything else with `send` and a `recv` that does not wait."""

    def __init__(self, wire, system=255, component=190):
        self.wire, self.mav, self._inbox = wire, mavlink.MAVLink(self, system, component), deque()
        self.mav.robust_parsing = True

    def write(self, frame):
        self.wire.send(frame)

    def _poll(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self._inbox += self.mav.parse_buffer(self.wire.recv(4096)) or []

    def forget(self):
        self._poll()
        self._inbox.clear()

    def count(self, kind):
        """Of the messages that have arrived, which are then forgotten."""
        self._poll()
        kinds = [self._inbox.popleft().get_type() for _ in range(len(self._inbox))]
        return kinds.count(kind)

    def next(self, kind, condition=lambda message: True):
        deadline = time.monotonic() + 20
        while True:
            self._poll()
            while self._inbox:
                if (message := self._inbox.popleft()).get_type() == kind and condition(message):
                    return message
            assert time.monotonic() < deadline, f"no such {kind}"
            time.sleep(0.005)

    def fresh(self, kind, condition=lambda message: True):
        self.forget()
        return self.next(kind, condition)

    def command(self, number, *parameters, to=(1, 154)):
        """Returns the result in its acknowledgement."""
        self.forget()
        self.mav.command_long_send(*to, number, 0, *parameters, *[0] * (7 - len(parameters)))
        return self.acknowledgement(number)

    def acknowledgement(self, number):
        own = number, self.mav.srcSystem, self.mav.srcComponent
        return self.next(
            "COMMAND_ACK", lambda ack: (ack.command, ack.target_system, ack.target_component) == own
        ).result


@contextlib.contextmanager
def udp_peer(connection, *identity):
    """A peer of the gimbal that listens on `udpin:HOST:PORT`."""
    _, host, port = connection.split(":")
    assert host == "127.0.0.1"
    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        wire.connect((host, int(port)))
        wire.setblocking(False)
        peer = Peer(wire, *identity)
        peer.mav.heartbeat_send(mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0)
        yield peer


def vehicle_angles(base):
    """Roll, pitch and yaw in degrees of a vehicle whose nose is the base's X, and whose top is its Z."""
    (east, north, up), left, top = base.T
    return np.degrees([math.atan2(left[2], top[2]), math.asin(up), math.atan2(east, north)])


@contextlib.contextmanager
def repeating(rate, action):
    ended = threading.Event()

    def repeat():
        while not ended.wait(1 / rate):
            action()

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
