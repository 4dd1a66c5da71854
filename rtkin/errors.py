"""The errors that rtkin raises. Each message is one line that names the cause."""

import difflib
from collections.abc import Iterable


class RtkinError(Exception):
    """Base of every error that rtkin raises on purpose."""


class InputError(RtkinError, ValueError):
    """An argument cannot be used. Nothing was moved or changed."""


class FileError(InputError):
    """A file cannot be read or written; the message names the file and the key or row."""


class LimitError(InputError):
    """A target or a motion lies outside the rig's limits."""


class KinematicError(InputError):
    """A mechanism cannot take a position.

    Args:
        message: The value, and the valid range.
        index: Where the first bad entry of a batch is. It is kept as an attribute.
        problem: The message without that index, for a caller that reports the position in its own way. It is kept
            as an attribute. The default is `message`.
    """

    def __init__(self, message: str, index: tuple[int, ...] = (), *, problem: str | None = None) -> None:
        super().__init__(message)
        self.index, self.problem = index, problem or message


class UnreachableError(KinematicError):
    """The links cannot be assembled there."""


class SingularityError(KinematicError):
    """The drives do not determine the motion there, or the output does not determine the drives."""


class PlatformError(RtkinError, ImportError):
    """The controller or the simulator cannot run here. They need 64-bit Linux and the C extensions."""


class SafetyWarning(UserWarning):
    """The machine can be run, but may fall or may not be where it is believed to be."""


def suggest(word: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or else all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(word).lower(), names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else "choose from " + ", ".join(names)
