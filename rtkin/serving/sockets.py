"""The WebSocket of the JSON API. Reading never waits for writing, so a client that reads slowly can still stop."""

import asyncio
import contextlib
import functools
import socket
from collections import deque
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web

from rtkin.errors import InputError

from . import messages
from .commands import STOPS, Commands
from .rate_limit import RateLimit
from .refusals import TooFrequent
from .station import Client, Station

MESSAGE_RATE = 100
"""A second. A gamepad that is read at each frame of a 60 Hz display stays under it."""
MOST_EXCESS = 1000
"""Messages over the limit after which the socket is closed, so that a flood does not keep a processor busy."""
_CUT_OFF_TIME, _SEARCH_BATCH, _SEARCH_PAUSE = 1.0, 200, 0.005
"""For one second before that, up to 40,000 messages are searched for a stop, in batches of under a millisecond."""
_MOST_REPLIES = 256
"""That wait for a client which does not read. The oldest are dropped."""
_SEND_BUFFER = 32 * 2**10
"""Bytes. A few states, so that a slow client sees the present, not a queue of the past."""
_HEARTBEAT = 30.0
"""Seconds of silence after which the client is pinged, to free the place of one whose network has gone."""


class Socket:
    """One client's WebSocket."""

    def __init__(self, station: Station, commands: Commands, client: Client) -> None:
        self.client, self._station, self._commands = client, station, commands
        self.response = web.WebSocketResponse(
            timeout=0.5,
            autoping=False,
            heartbeat=_HEARTBEAT,
            compress=False,
            max_msg_size=messages.MAX_MESSAGE_BYTES + 1,
        )
        self._outbox: deque[tuple[WSMsgType, bytes]] = deque(maxlen=_MOST_REPLIES)
        self._state: bytes | None = None
        self._has_mail = asyncio.Event()
        self._limit, self._excess = RateLimit(MESSAGE_RATE), 0.0

    def show(self, state: bytes) -> None:
        """Send this state, in place of any that has not been sent yet."""
        self._state = state
        self._has_mail.set()

    async def serve(self, request: web.Request, description: dict[str, Any]) -> None:
        """Returns when the socket has closed."""
        if transport := request.transport:
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
            transport.set_write_buffer_limits(_SEND_BUFFER)
        await self.response.prepare(request)
        self._send({"type": "hello", "client": self.client.id, "machine": description})
        writer = asyncio.create_task(self._write())
        try:
            await self._read()
        finally:
            self._station.release(self.client)
            writer.cancel()

    async def close(self, code: WSCloseCode, reason: str) -> None:
        with contextlib.suppress(TimeoutError):  # a client that does not read never confirms
            async with asyncio.timeout(1.0):
                await self.response.close(code=code, message=reason.encode(), drain=False)

    async def _read(self) -> None:
        async for message in self.response:
            allowed = self._limit.allows()
            self._excess = max(self._excess - 0.1, 0.0) if allowed else self._excess + 1
            if message.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                self._take(message.data, allowed)
            elif message.type == WSMsgType.PING:
                self._outbox.append((WSMsgType.PONG, bytes(message.data)))
                self._has_mail.set()
            if self._excess >= MOST_EXCESS:
                return await self._cut_off()
            await asyncio.sleep(0)  # reading what has already arrived would not let other clients in

    async def _cut_off(self) -> None:
        """Close a flooding client's socket. For a moment before that, only look for a stop among its messages."""
        if self._station.holder is self.client:  # its stop may be too far back to be found
            self._station.stop()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CUT_OFF_TIME):
                count = 0
                async for message in self.response:
                    if message.type == WSMsgType.TEXT and 'stop"' in message.data:
                        self._take(message.data, allowed=False)
                    if (count := count + 1) % _SEARCH_BATCH == 0:
                        await asyncio.sleep(_SEARCH_PAUSE)
        await self.close(WSCloseCode.POLICY_VIOLATION, f"over {MESSAGE_RATE} messages a second")

    def _take(self, data: str | bytes, allowed: bool) -> None:
        heading: dict[str, Any] = {"type": "reply", "id": None, "command": None}
        try:
            arguments = messages.decode(data)
            name, number = arguments.pop("command", None), arguments.pop("id", None)
            if good_id := number is None or (isinstance(number, int | str) and len(str(number)) <= 64):
                heading["id"] = number
            if not isinstance(name, str):
                raise InputError('the message has no "command", or it is not a text')
            heading["command"] = name[: messages.MAX_NAME_LENGTH]
            if name in STOPS:
                self._commands.stop(name)
                self._send(heading | {"ok": True})
            elif not allowed:
                raise TooFrequent(f"the limit is {MESSAGE_RATE} messages a second")
            elif not good_id:
                raise InputError("id must be a whole number or a text, of at most 64 characters")
            else:
                outcome = self._commands.start(self.client, name, arguments)
                outcome.add_done_callback(functools.partial(self._reply, heading))
        except Exception as error:
            self._send(heading | messages.failure(error))

    def _reply(self, heading: dict[str, Any], outcome: "asyncio.Future[Any]") -> None:
        if not outcome.cancelled():
            error = outcome.exception()
            self._send(heading | (messages.failure(error) if error else {"ok": True} | (outcome.result() or {})))

    def _send(self, message: dict[str, Any]) -> None:
        self._outbox.append((WSMsgType.TEXT, messages.encode(message)))
        self._has_mail.set()

    async def _write(self) -> None:
        with contextlib.suppress(ConnectionError):
            while await self._has_mail.wait():
                self._has_mail.clear()
                while self._outbox:
                    kind, data = self._outbox.popleft()
                    await self.response.send_frame(data, kind)
                state, self._state = self._state, None
                if state:
                    await self.response.send_frame(state, WSMsgType.TEXT)
