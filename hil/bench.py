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
    """The methods that `Simulator` and `SimulatorProcess` share."""

    clock: Clock
    _shared: Shared

    @property
    @abstractmethod
    def plant(self) -> "Rig":
        """The rig that is simulated, its [simulation] section included."""

    @abstractmethod
    def open_port(self, bus: str | None = None) -> Port:
        """Open the host's end of a bus.

        Args:
            bus: The bus's name. It may be left out if there is only one.

        Raises:
            InputError: If the rig has no such bus.
            PortError: If the bus is unplugged or already in use.
        """

    @abstractmethod
    def close(self) -> None:
        """Stop simulating. `truth` and `history` can still be read."""

    @abstractmethod
    def _started(self) -> Shared:
        """The shared memory, once the simulation runs."""

    @property
    def truth(self) -> Truth:
        """The machine's true state at the latest servo step."""
        return truth_of(self._started().latest(), self.plant.mechanism)[0]

    @property
    def history(self) -> Truth:
        """The true state at each millisecond, as far back as the `history` argument asked for.

        Raises:
            InputError: If the simulator was created without `history`.
        """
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
        """Schedule faults and disturbances. Any thread may call this.

        Args:
            events: Events from `hil.events`. Their times count from now.

        Raises:
            InputError: If an event is invalid, or more than 1024 would be pending or active. None is then scheduled.
        """
        from .scenario import entries

        self._started().schedule(entries(events, self.plant), self.clock.now())

    def clear(self) -> None:
        """End the active events, and cancel the pending ones."""
        self._started().cancel()

    def move_by_hand(self, q: ArrayLike, duration: float = 0.2) -> None:
        """Move the joints by an external force, and return when they arrive. In lockstep no controller ticks meanwhile.

        Args:
            q: The position of each drive, in rad or m.
            duration: The time that the move takes, in s.

        Raises:
            InputError: If `q` is not one position that the mechanism can reach, or `duration` is under 10 ms.
        """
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
