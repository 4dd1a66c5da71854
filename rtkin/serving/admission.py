"""Who may use the page and the API."""

import hmac
import ipaddress
import re
from collections.abc import Iterable

from aiohttp import web

from .refusals import Forbidden, Unauthorized

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::\d{1,5})?")


class Admission:
    """The checks of a request's token, `Host` and `Origin`.

    Args:
        token: The secret that clients must present.
        hosts: The names by which the server may be reached, besides localhost and its own addresses.
    """

    def __init__(self, token: str, hosts: Iterable[str]) -> None:
        self._token = token.encode()
        self._hosts = {"localhost", *(host.lower() for host in hosts)}

    def check_site(self, request: web.BaseRequest) -> None:
        """Refuse what another site's page sends, also if that site has pointed its own name at this computer.

        Any port is accepted, because an SSH tunnel changes it.
        """
        host = request.headers.get("Host", "").lower()
        match = _HOST.fullmatch(host)
        if not match or not self._is_ours(match[1] or match[2], request):
            raise Forbidden("the Host header does not name this server; add the name with --allow-host")
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise Forbidden("the request comes from a page of another site")

    def check_token(self, request: web.BaseRequest) -> None:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            given = request.query.get("token", "")
        if not hmac.compare_digest(given.encode(errors="replace"), self._token):
            raise Unauthorized("the token is missing or wrong; use the whole address that `rtkin serve` printed")

    def _is_ours(self, name: str, request: web.BaseRequest) -> bool:
        if name in self._hosts:
            return True
        try:
            return ipaddress.ip_address(name).is_loopback or name == request.get_extra_info("sockname", [""])[0]
        except ValueError:
            return False
