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
