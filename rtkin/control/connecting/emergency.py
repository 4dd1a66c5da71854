"""The emergency stop, which must not be lost while the loop is being started or restarted."""

from rtkin.control.loop.layout import Word

from .exchange import store


class EmergencyStop:
    """A latch that takes no lock. Each side writes before it looks at what the other writes, so no call is missed."""

    def __init__(self) -> None:
        self.is_set = False
        self._word: Word | None = None

    def set(self) -> None:
        self.is_set = True
        if (word := self._word) is not None:
            store(word, 1)

    def clear(self) -> None:
        """Forget the calls so far. A loop that has been told of them stays stopped until `attach`."""
        self.is_set = False

    def attach(self, word: Word) -> None:
        """Make the word that a loop watches show this latch, now and from here on."""
        self._word = word
        store(word, 0)
        if self.is_set:
            store(word, 1)
