"""The errors that this package raises."""


class BridgeError(Exception):
    """Base of the errors between the host and a drive. The message is one line, and says what to do."""


class PortError(BridgeError):
    """The port cannot be opened, or has been disconnected."""


class MissingPortError(PortError):
    """There is no device at the port's path."""


class NoReplyError(BridgeError):
    """A device did not answer, even after retries."""


class DeviceError(BridgeError):
    """A device answered, but is not what was expected or refused a request."""


class SettingsError(BridgeError, ValueError):
    """A setting is out of range, or the protocol does not have it."""
