"""Network addresses as the command line gives them."""

import re

from rtkin.errors import InputError

LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[0-9a-fA-F:.]+)\]|(?P<host>[\w.-]*)):)?(?P<port>\d{1,5})", re.ASCII)


def host_and_port(text: str, option: str) -> tuple[str, int]:
    """Read `HOST:PORT`, `[IPV6]:PORT`, `:PORT` or `PORT`. Without a host, the result is the loopback address.

    Raises:
        InputError: If the text is none of these. The message starts with `option`.
    """
    match = _ADDRESS.fullmatch(text)
    if not match or int(match["port"]) > 65535:
        raise InputError(f"{option} is {text!r:.80}; give HOST:PORT or a port from 0 to 65535, such as {LOOPBACK}:8080")
    return match["ipv6"] or match["host"] or LOOPBACK, int(match["port"])


def joined(host: str, port: int) -> str:
    """The `HOST:PORT` form, with an IPv6 address in brackets."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
