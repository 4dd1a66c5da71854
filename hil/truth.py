"""The true state of the simulated machine, without sensor errors."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError

if TYPE_CHECKING:
    from rtkin.mechanisms.mechanism import Mechanism


@dataclasses.dataclass(frozen=True)
class Truth:
    """One instant, or a history with time as the first axis. Shapes are otherwise as in `Mechanism`.

    Attributes:
        time: The time on the simulator's clock, in s.
        q: The joints' positions, in rad or m.
        qd: The joints' speeds, in rad/s or m/s.
        output: The mechanism's output, in the base's axes.
        torque: The torque at each motor's shaft in N m, positive if it drives its joint forwards.
        temperature: Each winding's temperature, in °C.
        enabled: Whether each drive's power stage is on.
        voltage: The supply voltage, in V.
        base: The base's orientation in the world, as a rotation matrix.
    """

    time: Any
    q: Any
    qd: Any
    output: Any
    torque: Any
    temperature: Any
    enabled: Any
    voltage: Any
    base: Any

    def __getitem__(self, index: Any) -> Self:
        """An instant or a part of a history."""
        return type(self)(**{name: values[index] for name, values in vars(self).items()})

    def at(self, time: ArrayLike) -> Self:
        """Interpolate a history linearly.

        Args:
            time: One time or an array of times on the simulator's clock, in s.

        Returns:
            The state at those times. `enabled` keeps the value of the sample before.

        Raises:
            InputError: If a time is more than 2 ms outside the history.
        """
        time = np.asarray(time, dtype=float)
        if len(self.time) < 2 or not np.all((time >= self.time[0] - 2e-3) & (time <= self.time[-1] + 2e-3)):
            raise InputError("these times lie outside the history; keep a longer one, and use the simulator's clock")
        index = np.clip(np.searchsorted(self.time, time, side="right") - 1, 0, len(self.time) - 2)
        before, after = self[index], self[index + 1]
        weight = (time - before.time) / (after.time - before.time)

        def blend(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return a if a.dtype == bool else a + (b - a) * np.reshape(weight, time.shape + (1,) * (a.ndim - time.ndim))

        return type(self)(*map(blend, vars(before).values(), vars(after).values()))


def truth_of(records: np.ndarray, mechanism: "Mechanism") -> Truth:
    """From an array of `hil_truth` structs."""
    from rtkin.mechanisms.mechanism import unpack_output

    count = len(mechanism.inputs)
    drives = slice(count) if count > 1 else 0
    per_drive = {name: records[name][:, drives] for name in ("q", "qd", "torque", "temperature")}
    return Truth(
        time=records["time"] * 1e-9,
        output=unpack_output(mechanism, records["output"].reshape(-1, 4, 3)),
        enabled=records["enabled"][:, drives] != 0,
        voltage=records["voltage"],
        base=_matrices(records["base_wxyz"]),
        **per_drive,
    )


def _matrices(wxyz: np.ndarray) -> np.ndarray:
    cross = np.cross(np.eye(3), wxyz[:, None, 1:])
    return np.eye(3) + 2 * (wxyz[:, :1, None] * cross + cross @ cross)
