"""The errors that this package raises."""


class BridgeError(Exception):
    """Anything that goes wrong between the host and a drive. The message is one line, with the remedy."""


class PortError(BridgeError):
    """The port cannot be opened, or has gone."""


class NoReplyError(BridgeError):
    """A device did not answer, even when asked again."""


class DeviceError(BridgeError):
    """A device answered, but is not what was expected or refused a request."""


class SettingsError(BridgeError, ValueError):
    """A setting is out of range, or the protocol does not have it."""
