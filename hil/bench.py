"""What a test can do with a simulator, whether that runs in lockstep or in a process of its own."""

from abc import ABC, abstractmethod
from os import PathLike
from typing import TYPE_CHECKING, Self, Union

import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge import Clock, Port
from rtkin.errors import InputError, suggest

from .shared import Shared
from .truth import Truth, truth_of

if TYPE_CHECKING:
    from rtkin.rig import Rig

    from .events import Event

RigLike = Union["Rig", str, PathLike[str]]
_LONGEST_GAP = 2e-3
"""In s: twice the spacing of the history's records."""


def as_rig(rig: RigLike) -> "Rig":
    from rtkin.rig import Rig

    return rig if isinstance(rig, Rig) else Rig.load(rig)


class Bench(ABC):
    clock: Clock
    _shared: Shared

    @property
    @abstractmethod
    def plant(self) -> "Rig":
        """The rig that is simulated, its [simulation] section included."""

    @abstractmethod
    def open_port(self, bus: str | None = None) -> Port:
        """The host's end of a bus. The name may be left out if there is only one."""

    @abstractmethod
    def close(self) -> None:
        """Stop simulating. The truth and its history can still be read."""

    @abstractmethod
    def _started(self) -> Shared:
        """The shared block, once the world runs."""

    @property
    def truth(self) -> Truth:
        """The machine's state at the latest servo step."""
        return truth_of(self._started().latest(), self.plant.mechanism)[0]

    @property
    def history(self) -> Truth:
        """The truth of each millisecond, as far back as the `history` argument asked for."""
        return truth_of(self._started().history(), self.plant.mechanism)

    def true_positions(self, times: np.ndarray) -> np.ndarray:
        """The drives' true positions at recent times. A `Controller` stores them in its recording.

        Args:
            times: Rising times on the simulator's clock, in s.

        Returns:
            A row for each time, in rad or m. It is NaN if that time is not simulated yet, or no longer kept.
        """
        records, drives = self._started().since(times[0]), len(self.plant.drives)
        known = records["time"] * 1e-9
        q, qd = records["q"][:, :drives], records["qd"][:, :drives]
        before = np.maximum(np.searchsorted(known, times, side="right") - 1, 0)
        after = np.minimum(before + 1, len(known) - 1)
        elapsed, step = (times - known[before])[:, None], (known[after] - known[before])[:, None]
        acceleration = (qd[after] - qd[before]) / np.where(step > 0, step, np.inf)
        positions = q[before] + elapsed * (qd[before] + elapsed * acceleration / 2)
        return np.where(np.abs(elapsed) <= _LONGEST_GAP, positions, np.nan)

    def inject(self, *events: "Event") -> None:
        """Schedule faults and disturbances, their times counting from now. Any thread may call this."""
        from .scenario import entries

        self._started().schedule(entries(events, self.plant), self.clock.now())

    def clear(self) -> None:
        """End every event, and forget those still to come."""
        self._started().cancel()

    def move_by_hand(self, q: ArrayLike, duration: float = 0.2) -> None:
        """Take the joints to `q`, and return when they are there. In lockstep no loop ticks meanwhile."""
        from .events import MoveByHand

        mechanism = self.plant.mechanism
        if np.size(mechanism.margin(q)) != 1:
            raise InputError(f"give one position of the {len(mechanism.inputs)} drives, not {np.shape(q)} values")
        mechanism.forward(q)
        targets = zip(mechanism.inputs, np.broadcast_to(q, len(mechanism.inputs)), strict=True)
        self.inject(*(MoveByHand(joint.name, to=to, duration=duration) for joint, to in targets))
        self.clock.sleep(duration + 0.002)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def choose_bus(name: str | None, names: list[str]) -> int:
    if name is None and len(names) == 1:
        return 0
    if name not in names:
        raise InputError(f"the simulator has no bus {name!r}; {suggest(str(name), names)}")
    return names.index(name)
