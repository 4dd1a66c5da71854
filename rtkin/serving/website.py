"""The front end that listens for the page and the JSON API."""

import asyncio
import contextlib
import ipaddress
import logging
import socket
from collections.abc import AsyncIterator

from aiohttp import web

from rtkin.errors import InputError

from .addresses import LOOPBACK, joined
from .routes import Routes

MOST_CONNECTIONS = 64
"""Besides the WebSockets. A browser opens up to six."""
_ACCEPTED_AT_ONCE = 8
"""Far fewer than that, so a new connection's request is read before later connections can push it out."""
_BACKLOG = 512
_IDLE_TIMEOUT = 60.0

_silent = logging.Logger("aiohttp", logging.CRITICAL + 1)
"""aiohttp would log malformed requests, and their first line can hold the token."""


def listen(host: str, port: int) -> socket.socket:
    """Bind the page's socket. Port 0 takes a free port.

    Raises:
        InputError: If the address is in use, or is not one of this computer's.
    """
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, TypeError) as error:  # the second is for a name that cannot be encoded
        reason = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise InputError(f"--listen {joined(host, port)}: {reason}; choose another address, or port 0") from None


def page_address(listener: socket.socket) -> str:
    """The address at which a browser on this computer finds the page, without the token."""
    host, port = listener.getsockname()[:2]
    return f"http://{joined({'0.0.0.0': LOOPBACK, '::': '::1'}.get(host, host), port)}/"


def is_private(listener: socket.socket) -> bool:
    """Whether only this computer can connect."""
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


@contextlib.asynccontextmanager
async def website(routes: Routes, listener: socket.socket) -> AsyncIterator[None]:
    """Serve these routes on a bound socket."""
    runner = web.AppRunner(
        routes.application,
        access_log=None,
        logger=_silent,
        auto_decompress=False,
        keepalive_timeout=_IDLE_TIMEOUT,
        lingering_time=1.0,
        shutdown_timeout=0.2,
    )
    await runner.setup()
    server = runner.server
    assert server is not None

    def new_connection() -> web.RequestHandler:
        """At the limit, old connections make room, idle ones first. Refusing the new one could refuse a stop."""
        others = [old for old in server.connections if old.transport and old not in routes.upgraded]
        others.sort(key=lambda old: old in routes.admitted)
        for old in others[: max(len(others) + 1 - MOST_CONNECTIONS, 0)]:
            if old.transport:
                old.transport.abort()
        return server()

    accepting = await asyncio.get_running_loop().create_server(new_connection, sock=listener, backlog=_ACCEPTED_AT_ONCE)
    listener.listen(_BACKLOG)  # asyncio has used its one number for the system's queue too
    try:
        yield
    finally:
        accepting.close()
        await routes.close_sockets()
        await runner.cleanup()
