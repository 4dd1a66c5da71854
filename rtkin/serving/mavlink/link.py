"""MAVLink messages over UDP or a serial port, without ever waiting. What cannot be sent at once is dropped."""

import asyncio
import contextlib
import os
import re
import socket
import time
from collections.abc import Callable, Collection, Hashable
from typing import Any

import serial
from pymavlink.dialects.v20 import common as mavlink

from rtkin.errors import InputError
from rtkin.serving.addresses import joined
from rtkin.serving.rate_limit import RateLimit
from rtkin.serving.station import log

from .settings import Endpoint

MAX_DATAGRAM = 2048
"""Bytes. Routers pack several messages into one datagram, but keep it within an Ethernet frame."""
MAX_RATE = 120
"""Messages of one type a second from one component. ArduPilot's quickest stream has 100."""
MAX_ADDRESS_RATE = 600
"""Messages a second from one UDP address, behind which a router can have an autopilot and several other components."""
MAX_PEERS = 8
"""Addresses to which `udpin` sends."""
_PEER_TIMEOUT = 10.0
"""Seconds. Every MAVLink program sends a heartbeat each second."""
_MOST_SENDERS = 256
_TURN = 0.001
"""Seconds of reading before the other front ends have their turn. A stop from one of them takes several turns."""
_START = re.compile(rb"[\xfd\xfe]")
_LONGEST_HEADER = 10

Message = Any
"""One of pymavlink's classes, which have no common type for their fields."""


def _header(data: bytes, start: int) -> tuple[int, tuple[int, int], int]:
    """The end, the sender and the message ID of the MAVLink 1 or 2 frame at `start`."""
    head = data[start : start + _LONGEST_HEADER].ljust(_LONGEST_HEADER, b"\0")
    if head[0] == mavlink.PROTOCOL_MARKER_V1:
        return start + head[1] + 8, (head[3], head[4]), head[5]
    signature = mavlink.MAVLINK_SIGNATURE_BLOCK_LEN * (head[2] & mavlink.MAVLINK_IFLAG_SIGNED)
    known_flags = head[2] <= mavlink.MAVLINK_IFLAG_SIGNED
    return (
        start + head[1] + 12 + signature,
        (head[5], head[6]),
        int.from_bytes(head[7:], "little") if known_flags else -1,
    )


class Link:
    """Hands the messages whose ID is in `wanted` to `receive`. Others are skipped without decoding."""

    name: str

    def __init__(self, identity: tuple[int, int], wanted: Collection[int], receive: Callable[[Message], None]) -> None:
        self._codec = mavlink.MAVLink(self, *identity)
        self._identity, self._wanted, self._receive = identity, wanted, receive
        self._limits: dict[Hashable, RateLimit] = {}
        self._loop = asyncio.get_running_loop()

    def send(self, message: Message) -> None:
        self._codec.send(message)

    def write(self, frame: bytes) -> None:
        """pymavlink calls this."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _allows(self, source: Hashable, rate: float) -> bool:
        if source not in self._limits:
            if len(self._limits) >= _MOST_SENDERS:
                self._limits.clear()
            self._limits[source] = RateLimit(rate)
        return self._limits[source].allows()

    def _decoded(self, frame: bytes) -> Message | None:
        try:
            return self._codec.decode(bytearray(frame))
        except mavlink.MAVError:
            return None


class UdpLink(Link):
    """`udpout` exchanges messages with one address. `udpin` sends to the addresses from which it has had messages."""

    def open(self, endpoint: Endpoint) -> None:
        family, kind, _, _, address = socket.getaddrinfo(endpoint.where, endpoint.number, type=socket.SOCK_DGRAM)[0]
        self._socket, self._listens = socket.socket(family, kind), endpoint.kind == "udpin"
        self._peers: dict[Any, float] = {}
        try:
            # Connecting binds to the interface that leads to the peer, and shuts out every other sender.
            (self._socket.bind if self._listens else self._socket.connect)(address)
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        self.name = f"{endpoint.kind}:{joined(endpoint.where, endpoint.number or self._socket.getsockname()[1])}"
        self._loop.add_reader(self._socket, self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def write(self, frame: bytes) -> None:
        if not self._listens:
            with contextlib.suppress(OSError):  # nobody listens there yet
                self._socket.send(frame)
        for peer, heard_at in self._peers.items():
            if time.monotonic() - heard_at < _PEER_TIMEOUT:
                with contextlib.suppress(OSError):
                    self._socket.sendto(frame, peer)

    def _read(self) -> None:
        deadline = time.monotonic() + _TURN
        while time.monotonic() < deadline:
            try:
                data, peer = self._socket.recvfrom(MAX_DATAGRAM + 1)
            except OSError:
                return
            if len(data) <= MAX_DATAGRAM:
                self._take(data, peer)

    def _take(self, data: bytes, peer: Any) -> None:
        """Frames must follow each other from the first byte, so that one inside another protocol is not obeyed."""
        end = 0
        while _START.match(data, start := end):
            end, sender, kind = _header(data, start)
            if kind not in self._wanted or sender == self._identity:
                continue
            if not (self._allows((peer, sender, kind), MAX_RATE) and self._allows(peer, MAX_ADDRESS_RATE)):
                continue
            if message := self._decoded(data[start:end]):
                if self._listens:
                    self._peers[peer] = time.monotonic()
                    if len(self._peers) > MAX_PEERS:
                        del self._peers[min(self._peers, key=self._peers.__getitem__)]
                self._receive(message)


class SerialLink(Link):
    """A port that has gone is opened again each second."""

    def open(self, endpoint: Endpoint) -> None:
        self._endpoint, self._unread = endpoint, b""
        self._retry: asyncio.TimerHandle | None = None
        self._port = serial.Serial(endpoint.where, endpoint.number, timeout=0, exclusive=True)
        self.name = f"serial:{endpoint.where}:{endpoint.number}"
        self._loop.add_reader(self._port.fileno(), self._read)

    def close(self) -> None:
        if self._retry:
            self._retry.cancel()
        if self._port.is_open:
            self._loop.remove_reader(self._port.fileno())
            self._port.close()

    def write(self, frame: bytes) -> None:
        with contextlib.suppress(OSError):
            os.write(self._port.fileno(), frame)  # pyserial's own write waits while the buffer is full

    def _reopen(self) -> None:
        try:
            self.open(self._endpoint)
        except OSError:
            self._retry = self._loop.call_later(1.0, self._reopen)

    def _read(self) -> None:
        try:
            data = self._unread + self._port.read(MAX_DATAGRAM)
        except OSError:
            log.warning("MAVLink: %s has gone; it is opened again when it returns", self._endpoint.where)
            self.close()
            self._retry = self._loop.call_later(1.0, self._reopen)
            return
        self._unread, position = b"", 0
        while match := _START.search(data, position):
            start, position = match.span()  # unless this proves to be a frame, the search goes on from its next byte
            end, sender, kind = _header(data, start)
            if start + _LONGEST_HEADER > len(data) or (kind in self._wanted and end > len(data)):
                # Noise can look like the start of a long frame, which must not hold up a whole frame behind it.
                self._unread = self._unread or data[start:]
            elif kind in self._wanted and (message := self._decoded(data[start:end])):
                self._unread, position = b"", end
                if sender != self._identity and self._allows((sender, kind), MAX_RATE):
                    self._receive(message)


def open_link(
    endpoint: Endpoint, identity: tuple[int, int], wanted: Collection[int], receive: Callable[[Message], None]
) -> Link:
    """Open a connection in the running event loop. Raises `InputError` if that fails."""
    link = (SerialLink if endpoint.kind == "serial" else UdpLink)(identity, wanted, receive)
    try:
        link.open(endpoint)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"--mavlink cannot open {':'.join(map(str, endpoint))}: {reason}") from None
    return link
