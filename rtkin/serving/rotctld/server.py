"""The text protocol of rotctld: one command on each line, and one write for each reply."""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple

from rtkin.control.ending import PARKING_PACE, park_position
from rtkin.control.faults import Fault, FaultCode
from rtkin.errors import InputError, RtkinError
from rtkin.serving.addresses import host_and_port, joined
from rtkin.serving.aiming import require_pointing
from rtkin.serving.rate_limit import RateLimit
from rtkin.serving.refusals import NotInControl, Refused
from rtkin.serving.station import Station, log

from .rotators import Rotator, rotator_for

MAX_LINE = 256
"""Bytes. Hamlib's own client keeps to 64."""
MAX_RATE = 200
"""Commands a second on one connection. A tracker sends about two."""
MAX_CONNECTIONS = 16
_PAUSE = 0.002
"""Seconds to wait after a command over the rate, so that a flood takes little processor time."""
_WRITE_TIMEOUT = 5.0
"""Seconds for which a client may leave the send buffer full."""

OK, INVALID, NOT_IMPLEMENTED, IO_ERROR, REJECTED = 0, -1, -4, -6, -9

_NETWORK_MODEL = 2
_DIRECTIONS = {2: (0, 1), 4: (0, -1), 8: (-1, 0), 16: (1, 0)}
_POSITION_UNKNOWN = (FaultCode.LINK_LOST, FaultCode.FEEDBACK_STALE, FaultCode.FEEDBACK_IMPLAUSIBLE)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")
_FOREIGN = re.compile(rb"^[A-Z]{3,} \S+ HTTP/|^(?i:host|origin):|[^\t\r\n -~]")
"""HTTP, or something binary such as TLS. A web page can send either to this port, with commands in the body."""
_UNIMPLEMENTED = {
    *"1 C V v U u X x L l D d E e B b A a s w".split(),  # noqa: SIM905
    *"dump_caps set_conf set_level get_level set_func get_func set_parm get_parm get_status send_cmd pause".split(),  # noqa: SIM905
}

Values = list[tuple[str, str]]
"""Each line of a reply, in its plain and its extended form."""


class _Command(NamedTuple):
    name: str
    letter: str
    arguments: int
    run: Callable[..., Awaitable[Values | None]]


class Session:
    """One connection, which is one client of the station."""

    def __init__(self, station: Station, rotator: Rotator, peer: str) -> None:
        self._station, self._rotator = station, rotator
        self.client = station.join(f"rotctld {peer}")
        self._limit = RateLimit(MAX_RATE)
        self._speed = 50.0
        self.received = time.monotonic()
        """When the present line arrived, at the earliest. A backlog of moves must not outlast its client."""

    async def answer(self, line: str) -> str:
        """Carry out one line, and return the reply. As in Hamlib, an unknown command has none."""
        self.client.heard()
        if not (allowed := self._limit.allows()):
            await asyncio.sleep(_PAUSE)
        extended = line[:1] in ("+", ";", "|", ",")
        word, *arguments = line[extended:].split() or [""]
        command = _COMMANDS.get(word.removeprefix("\\"))
        if command is None:
            return f"RPRT {NOT_IMPLEMENTED}\n" if word.removeprefix("\\") in _UNIMPLEMENTED else ""
        code, values = await self._run(command, arguments) if allowed or command.name == "stop" else (REJECTED, [])
        if not extended:
            return "".join(f"{plain}\n" for plain, _ in values) or f"RPRT {code}\n"
        lines = [" ".join([f"{command.name}:", *arguments]), *(long for _, long in values), f"RPRT {code}"]
        return line[0].replace("+", "\n").join(lines) + "\n"

    async def _run(self, command: _Command, arguments: list[str]) -> tuple[int, Values]:
        if command.name == "stop":
            arguments = []  # a stop is never refused
        if len(arguments) != command.arguments or not all(map(_NUMBER.fullmatch, arguments)):
            return INVALID, []
        try:
            return OK, await command.run(self, *(float(text.replace(",", ".")) for text in arguments)) or []
        except RtkinError as error:
            if _warnings.allows():
                log.warning("%s: %s was refused: %s", self.client.name, command.name, error)
            if isinstance(error, Fault) or (self._station.fault and isinstance(error, Refused)):
                return IO_ERROR, []
            return INVALID if isinstance(error, InputError) else REJECTED, []

    async def _submit(self, command: Callable[[], None]) -> None:
        await asyncio.wrap_future(self._station.submit(self.client, command))

    async def set_pos(self, azimuth: float, elevation: float) -> None:
        limits = self._rotator.limits
        if not (min(limits.min_az, -180) <= azimuth <= max(limits.max_az, 360)) or not (
            limits.min_el <= elevation <= limits.max_el
        ):
            raise InputError(f"azimuth {azimuth:g}°, elevation {elevation:g}° is outside the limits of dump_state")
        await self._submit(lambda: self._rotator.go_to(azimuth, elevation))

    async def get_pos(self) -> Values:
        if (fault := self._station.fault) and fault.code in _POSITION_UNKNOWN:
            raise fault.with_traceback(None)
        azimuth, elevation = (f"{round(angle, 2) + 0.0:.2f}" for angle in self._rotator.position())
        return [(azimuth, f"Azimuth: {azimuth}"), (elevation, f"Elevation: {elevation}")]

    async def stop(self) -> None:
        self._station.stop()
        with contextlib.suppress(NotInControl):
            self._resume()

    def _resume(self) -> None:
        """Let this client command again after a stop, and leave the control free."""
        self._station.take(self.client)
        self._station.release(self.client)

    async def park(self) -> None:
        machine, rig = self._station.machine, self._station.rig
        await self._submit(
            lambda: machine.move(park_position(rig, machine.state.q_ref), drives=True, pace=PARKING_PACE)
        )

    async def reset(self, _kind: float) -> None:
        fault = self._station.fault
        if fault is None:
            self._resume()
        elif fault.code == FaultCode.EMERGENCY_STOP:
            raise Refused("an emergency stop is not cleared without authentication; recover on the page")
        else:
            await asyncio.wrap_future(self._station.recover(self.client))

    async def move(self, way: float, speed: float) -> None:
        if way not in _DIRECTIONS or not (1 <= speed <= 100 or speed == -1):
            raise InputError("the direction must be 2, 4, 8 or 16, and the speed 1 to 100, or -1 to keep it")
        self._speed, received = self._speed if speed == -1 else speed, self.received
        right, up = (sign * self._speed / 100 for sign in _DIRECTIONS[int(way)])
        await self._submit(lambda: self._rotator.move(right, up, received))

    async def get_info(self) -> Values:
        name = re.sub(r"[^ -~]", "?", f"rtkin {self._station.rig.name}")[:56]  # one line that fits Hamlib's buffer
        return [(name, f"Info: {name}")]

    async def dump_state(self) -> Values:
        limits = self._rotator.limits._asdict().items()
        labels = ("Minimum Azimuth", "Maximum Azimuth", "Minimum Elevation", "Maximum Elevation")
        return [
            ("1", "rotctld Protocol Ver: 1"),
            (f"{_NETWORK_MODEL}", f"Rotor Model: {_NETWORK_MODEL}"),
            *((f"{key}={value:f}", f"{label}: {value:f}") for (key, value), label in zip(limits, labels, strict=True)),
            ("south_zero=0", "South Zero: 0"),
            ("rot_type=AzEl", "rot_type=AzEl"),
            ("done", "done"),
        ]


_COMMANDS = {
    word: command
    for command in (
        _Command("set_pos", "P", 2, Session.set_pos),
        _Command("get_pos", "p", 0, Session.get_pos),
        _Command("stop", "S", 0, Session.stop),
        _Command("park", "K", 0, Session.park),
        _Command("reset", "R", 1, Session.reset),
        _Command("move", "M", 2, Session.move),
        _Command("get_info", "_", 0, Session.get_info),
        _Command("dump_state", "dump_state", 0, Session.dump_state),
    )
    for word in (command.name, command.letter)
}
_warnings = RateLimit(2)
"""Refusals that are written to the log."""


async def _next_line(session: Session, reader: asyncio.StreamReader) -> bytes:
    waited = asyncio.Event()
    asyncio.get_running_loop().call_soon(waited.set)  # which runs only if the line is not in the buffer already
    line = await reader.readline()
    if waited.is_set():
        session.received = time.monotonic()
    return line


async def _converse(session: Session, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    # A line without its end is dropped, because "P 10 2" may be the start of "P 10 25".
    while (line := await _next_line(session, reader)).endswith(b"\n") and not _FOREIGN.search(line):
        if (text := line.decode().strip()) in ("q", "Q", "\\quit"):
            return
        reply = await session.answer(text)
        if not writer.is_closing():
            writer.write(reply.encode())
            await asyncio.wait_for(writer.drain(), _WRITE_TIMEOUT)
        await asyncio.sleep(0)


@contextlib.asynccontextmanager
async def serve_rotctld(station: Station, address: str) -> AsyncIterator[str]:
    """Listen for rotctld clients.

    Args:
        station: An open station.
        address: `HOST:PORT`, or a port on the loopback interface. Port 0 takes a free one.

    Yields:
        The address on which it listens.

    Raises:
        InputError: If the rig cannot point, or the address cannot be used.
    """
    require_pointing(station.rig, "--rotctld")
    host, port = host_and_port(address, "--rotctld")
    rotator = await asyncio.to_thread(rotator_for, station)
    writers: dict[Session, asyncio.StreamWriter] = {}

    async def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(writers) >= MAX_CONNECTIONS:  # make room, since the newcomer may want to stop the machine
            idlest = min(writers, key=lambda other: (other.client is station.holder, other.client.heard_at))
            writers.pop(idlest).transport.abort()
        session = Session(station, rotator, joined(*(writer.get_extra_info("peername") or ("?", 0))[:2]))
        writers[session] = writer
        try:
            await _converse(session, reader, writer)
        except (OSError, ValueError, asyncio.CancelledError):  # ValueError: the line is too long
            writer.transport.abort()
        finally:
            station.release(session.client)
            writers.pop(session, None)
            writer.close()
            asyncio.get_running_loop().call_later(_WRITE_TIMEOUT, writer.transport.abort)

    try:
        server = await asyncio.start_server(connected, host, port, limit=MAX_LINE)
    except OSError as error:
        raise InputError(f"--rotctld cannot listen on {joined(host, port)}: {error.strerror or error}") from None
    try:
        yield joined(*server.sockets[0].getsockname()[:2])
    finally:
        server.close()
        for writer in writers.values():
            writer.transport.abort()
