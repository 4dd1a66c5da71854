"""The HTTP side of the page and the JSON API."""

import asyncio
import math
from pathlib import Path
from typing import Any

from aiohttp import WSCloseCode, web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from rtkin import reports
from rtkin.errors import InputError

from . import messages
from .admission import Admission
from .commands import STOPS, Commands
from .rate_limit import RateLimit
from .recordings import Recordings
from .refusals import Cancelled, NotFound, TooFrequent, TooLarge
from .simulation import Simulation
from .sockets import Socket
from .station import Client, Station
from .telemetry import STATE_INTERVAL, Telemetry

MAX_MOTION_BYTES = 8 * 2**20
"""About 150,000 rows of three drives, which take some seconds to check."""
MOST_SOCKETS = 32
REQUEST_RATE = 200
"""A second, for each client's name. All clients together get twice this, so one that floods leaves room for others."""
_MOST_NAMES = 64
_MOST_UPLOADS = 2
_BODY_TIMEOUT = 30.0
_REFUSAL_DELAY = 0.1
"""Seconds before a flood or a stranger is answered. This keeps such a connection to ten requests a second."""
_SLOWEST = 1000.0

_STATUS = {"bad_request": 400, "unauthorized": 401, "forbidden": 403, "not_found": 404}
_STATUS |= {"too_large": 413, "too_frequent": 429, "internal": 500}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "rtkin",
}
_PAGE = Path(__file__).with_name("page")
_SHARED_WITH_REPORTS = ("scene.js", "colours.css")
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


class Routes:
    """The handlers, and the clients that are connected. `application` is what aiohttp serves."""

    def __init__(
        self, station: Station, admission: Admission, recordings: Recordings, simulation: Simulation | None
    ) -> None:
        self._station, self._admission, self._recordings, self._simulation = station, admission, recordings, simulation
        self._telemetry = Telemetry(station, recordings, simulation)
        self._commands = Commands(station, recordings, simulation)
        self._sockets: dict[int, Socket] = {}
        self._named: dict[str, tuple[Client, RateLimit]] = {}
        self._api_limit, self._file_limit = RateLimit(2 * REQUEST_RATE), RateLimit(2 * REQUEST_RATE)
        self._uploads = 0
        self.admitted: set[object] = set()
        """The connections on which a request with the right token is being served, WebSockets among them."""
        self.upgraded: set[object] = set()
        """Those that are WebSockets."""
        paths = [*_PAGE.glob("*"), *(Path(reports.__file__).with_name(name) for name in _SHARED_WITH_REPORTS)]
        self._files = {path.name: path.read_bytes() for path in paths if path.suffix in _MEDIA_TYPES and path.exists()}

        self.application = web.Application(middlewares=[self._admit])
        self.application.on_response_prepare.append(_add_headers)
        self.application.add_routes(
            [
                web.get("/", self._file),
                web.get("/static/{name}", self._file, name="static"),
                web.get("/api/machine", self._machine),
                web.get("/api/state", self._state),
                web.get("/api/truth", self._truth),
                web.get("/api/recordings", self._listing),
                web.get("/api/recordings/{name}", self._download),
                web.get("/api/ws", self._socket),
                web.post("/api/play", self._play),
                web.post(f"/api/{{stop:{'|'.join(STOPS)}}}", self._stop),
                web.post("/api/{command}", self._command),
            ]
        )

    async def run(self) -> None:
        """Send the state to the WebSockets until this is cancelled. It is encoded once for all of them."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._commands.keep_house())
            loop = asyncio.get_running_loop()
            while True:
                await asyncio.sleep(STATE_INTERVAL - loop.time() % STATE_INTERVAL)
                if self._sockets:
                    state = messages.encode({"type": "state"} | self._telemetry.state())
                    for socket in self._sockets.values():
                        socket.show(state)

    async def close_sockets(self) -> None:
        sockets = [socket for socket in self._sockets.values() if socket.response.prepared]
        await asyncio.gather(*(socket.close(WSCloseCode.GOING_AWAY, "the server has ended") for socket in sockets))

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._admission.check_site(request)
            if request.match_info.route.name == "static":  # the package's own code, which holds no secret
                within_limit = self._file_limit.allows()
            else:
                self._admission.check_token(request)
                self.admitted.add(request.protocol)
                within_limit = "stop" in request.match_info or self._within_limit(request)
            if not within_limit:
                raise TooFrequent(f"the limit is {REQUEST_RATE} requests a second")
            if request.match_info.http_exception:
                raise NotFound(f"there is no such route for {request.method:.10}")
            return await handler(request)
        except web.HTTPException:
            raise
        except Exception as error:
            reply = messages.failure(error)
        finally:
            self.admitted.discard(request.protocol)
        if reply["error"] in ("unauthorized", "forbidden", "too_frequent"):
            await asyncio.sleep(_REFUSAL_DELAY)
        return _json(reply, _STATUS.get(reply["error"], 409))

    def _within_limit(self, request: web.Request) -> bool:
        return self._named_client(request)[1].allows() and self._api_limit.allows()

    def _named_client(self, request: web.Request) -> tuple[Client, RateLimit]:
        name = messages.checked_name(request.query.get("client", "HTTP"), "client")
        if name not in self._named:
            if len(self._named) >= _MOST_NAMES:
                del self._named[next(key for key, old in self._named.items() if old[0] is not self._station.holder)]
            client = self._station.join(name)
            client.stops_seen = 0  # it may have been here before the last stop: HTTP has no connection that tells
            self._named[name] = client, RateLimit(REQUEST_RATE)
        return self._named[name]

    def _client(self, request: web.Request) -> Client:
        if "socket" not in request.query:
            return self._named_client(request)[0]
        for socket in self._sockets.values():
            if str(socket.client.id) == request.query["socket"]:
                return socket.client
        raise NotFound("no WebSocket with that number is open")

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files or request.match_info.get("name") == "index.html":
            raise NotFound("the page has no such file")
        return web.Response(body=self._files[name], content_type=_MEDIA_TYPES[Path(name).suffix], charset="utf-8")

    async def _machine(self, _: web.Request) -> web.Response:
        return _json(self._telemetry.description)

    async def _state(self, _: web.Request) -> web.Response:
        return _json(self._telemetry.state())

    async def _truth(self, request: web.Request) -> web.Response:
        if not (simulation := self._simulation):
            raise NotFound("the true state is known only in the simulator")
        if "seconds" not in request.query:
            return _json(simulation.truth(None))
        seconds = _number(request, "seconds", 0.0, math.inf)
        body = await self._commands.chore(lambda: messages.encode(simulation.truth(seconds)))
        return web.Response(body=body, content_type="application/json")

    async def _listing(self, _: web.Request) -> web.Response:
        return _json({"recordings": await self._commands.chore(self._recordings.listing)})

    async def _download(self, request: web.Request) -> web.FileResponse:
        path = await self._commands.chore(lambda: self._recordings.path(request.match_info["name"]))
        headers = {"Content-Type": "application/octet-stream", "Content-Disposition": "attachment"}
        return web.FileResponse(path, headers=headers)

    async def _stop(self, request: web.Request) -> web.Response:
        self._commands.stop(request.match_info["stop"])
        if not self._file_limit.allows():  # only the reply is delayed
            await asyncio.sleep(_REFUSAL_DELAY)
        return _json({"ok": True})

    async def _command(self, request: web.Request) -> web.Response:
        arguments = messages.decode(await self._body(request, messages.MAX_MESSAGE_BYTES))
        result = await self._commands.start(self._client(request), request.match_info["command"], arguments)
        return _json({"ok": True} | (result or {}))

    async def _play(self, request: web.Request) -> web.Response:
        name = messages.checked_name(request.query.get("name", "the motion"), "name")
        slow = _number(request, "slow", 1 / _SLOWEST, _SLOWEST) if "slow" in request.query else 1.0
        if self._uploads >= _MOST_UPLOADS:
            raise TooFrequent(f"{_MOST_UPLOADS} motions are being uploaded already; try again later")
        self._uploads += 1
        try:
            data = await self._body(request, MAX_MOTION_BYTES)
        finally:
            self._uploads -= 1
        return _json({"ok": True} | await self._commands.play(self._client(request), name, data, slow))

    async def _body(self, request: web.Request, limit: int) -> bytes:
        """A command whose body arrives slowly is older than a stop that comes meanwhile, so that stop cancels it."""
        data, stops = bytearray(), self._station.stops
        too_large = TooLarge(f"the body is over the limit of {limit:,} bytes")
        if (request.content_length or 0) > limit:
            raise too_large
        try:
            async with asyncio.timeout(_BODY_TIMEOUT):
                async for chunk in request.content.iter_any():
                    data += chunk
                    if len(data) > limit:
                        raise too_large
        except TimeoutError:
            raise InputError(f"the body has not arrived within {_BODY_TIMEOUT:g} s") from None
        except (HttpProcessingError, web.RequestPayloadError):
            raise InputError("the body is incomplete, or its encoding is wrong") from None
        if self._station.stops != stops and request.match_info.get("command") not in ("record", "inject", "clear"):
            raise Cancelled("the command was cancelled: the machine was stopped while it was arriving")
        return bytes(data)

    async def _socket(self, request: web.Request) -> web.StreamResponse:
        if len(self._sockets) >= MOST_SOCKETS:
            raise TooFrequent(f"{MOST_SOCKETS} WebSockets are open, which is the limit; close a page")
        client = self._station.join(messages.checked_name(request.query.get("client", "WebSocket"), "client"))
        socket = Socket(self._station, self._commands, client)
        if not socket.response.can_prepare(request):
            raise InputError("this route takes only a WebSocket")
        self._sockets[client.id] = socket
        self.upgraded.add(request.protocol)
        try:
            await socket.serve(request, self._telemetry.description)
        finally:
            del self._sockets[client.id]
            self.upgraded.discard(request.protocol)
        return socket.response


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _json(value: Any, status: int = 200) -> web.Response:
    return web.Response(body=messages.encode(value), status=status, content_type="application/json")


def _number(request: web.Request, key: str, lowest: float, highest: float) -> float:
    try:
        value = float(request.query[key])
    except ValueError:
        value = math.nan
    if not lowest <= value <= highest:
        raise InputError(f"{key} must be a number from {lowest:g} to {highest:g}")
    return value
