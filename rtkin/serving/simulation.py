"""The simulator as the server sees it. The command line hands it in, because only that layer imports `hil`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rtkin.pointing.directions import azimuth_elevation
from rtkin.pointing.geometry import can_aim


@dataclass(frozen=True)
class Simulation:
    bench: Any
    """A `hil.SimulatorProcess`."""
    read_event: Callable[[dict[str, Any]], Any]
    """Makes an event from a table of a scenario file, or raises `InputError`."""
    event_keys: Mapping[str, list[str]]
    """For each type of event, the keys of its table."""

    def inject(self, table: dict[str, Any]) -> None:
        self.bench.inject(self.read_event(table))

    def truth(self, seconds: float | None) -> dict[str, Any]:
        """The true state now, or its history over the last seconds, as `GET /api/truth` gives it."""
        rig, truth = self.bench.plant, self.bench.truth if seconds is None else self.bench.history
        if seconds is not None:
            truth = truth[truth.time >= truth.time[-1] - seconds]
        result = vars(truth).copy()
        if len(rig.drives) == 1:
            result |= {key: result[key][..., None] for key in ("q", "qd", "output", "torque", "temperature", "enabled")}
        if can_aim(rig):
            direction = truth.base @ truth.output[..., :3, :3] @ rig.instrument.axes[0]
            azimuth, elevation = azimuth_elevation(direction)
            result |= {"direction": direction, "azimuth": azimuth, "elevation": elevation}
        return result
