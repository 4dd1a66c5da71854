"""Why the server refuses a command that is valid in itself. A refused command has moved nothing."""

from rtkin.errors import RtkinError


class Refused(RtkinError):
    """Base of the refusals. `code` is the error's name in the JSON API."""

    code = "refused"


class NotInControl(Refused):
    """Another client has control."""

    code = "not_in_control"


class Stopped(Refused):
    """There has been a stop or a fault since this client last took control."""

    code = "stopped"


class Cancelled(Refused):
    """A stop or a later command arrived before this command reached the loop."""

    code = "cancelled"


class TooFrequent(Refused):
    """Messages arrive faster than the limit, or faster than they can be carried out."""

    code = "too_frequent"


class TooLarge(Refused):
    """A message or a file is over its size limit."""

    code = "too_large"


class NotFound(Refused):
    """There is no such route, command or recording."""

    code = "not_found"


class Unauthorized(Refused):
    """The token is missing or wrong."""

    code = "unauthorized"


class Forbidden(Refused):
    """The request names another host, or comes from another site's page."""

    code = "forbidden"
