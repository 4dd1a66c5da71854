"""The [control], [estimation] and [buses] sections."""

from typing import Annotated, Literal, Self

import pydantic
from pydantic import Field

from rtkin.errors import InputError
from rtkin.files.documents import Section
from rtkin.units import Frequency, Temperature, Time

MAX_RATE = 20_000.0
Duration = Annotated[Time, Field(gt=0, le=10)]


class Control(Section):
    """The `[control]` section: the loop's rate, its timeouts, and what it does after a fault. Times are in seconds.

    Attributes:
        rate: The loop's rate, in Hz.
        min_margin: The smallest singularity margin that a reference may have.
        torque_reserve: The fraction of each motor's torque that no reference uses. It is left for model errors and
            feedback.
        feedforward: Whether the model's torque is sent to the drives.
        stop_action: What the drives do after a fault.
        on_exit: What happens when the program ends: switch off, keep holding, or move to `park_position` and switch
            off.
        stream_timeout: How long a rate command or a streamed velocity stays in effect.
        feedback_timeout, watchdog, coast: As in the file, or None. The values in effect are `feedback_time`,
            `watchdog_time` and `coast_time`.
        saturation_time: How long a drive may stay at its torque limit.
        encoder_check_interval: An encoder that has not changed for this long is tested by a small movement. 0 turns the
            test off.
        priority: The SCHED_FIFO priority of the loop's thread. 0 keeps ordinary scheduling.
        cpu: The processor for the loop's thread, or None for any.
        lock_memory: Whether memory is locked, to prevent page faults.
        keep_awake: Whether idle processors are kept from sleeping, which reduces lateness.
    """

    rate: Annotated[Frequency, Field(ge=10, le=MAX_RATE)] = 1000.0
    min_margin: Annotated[float, Field(ge=0, lt=1, strict=True)] = 0.1
    torque_reserve: Annotated[float, Field(ge=0, le=0.9, strict=True)] = 0.15
    feedforward: bool = True
    stop_action: Literal["hold", "brake", "release"] = "hold"
    on_exit: Literal["release", "hold", "park"] = "release"
    stream_timeout: Duration = 0.25
    feedback_timeout: Duration | None = None
    watchdog: Duration | None = None
    coast: Duration | None = None
    saturation_time: Duration = 0.5
    encoder_check_interval: Annotated[Time, Field(ge=0, le=3600)] = 2.0
    priority: Annotated[int, Field(ge=0, le=99, strict=True)] = 80
    cpu: Annotated[int, Field(ge=0, strict=True)] | None = None
    lock_memory: bool = True
    keep_awake: bool = True

    @pydantic.model_validator(mode="after")
    def _timeouts_span_ticks(self) -> Self:
        for key in ("feedback_timeout", "watchdog"):
            if (getattr(self, key) or 1.0) < 3 * self.period:
                raise InputError(f"{key} is under three ticks; make it at least {3e3 * self.period:.3g} ms")
        return self

    @property
    def period(self) -> float:
        """The time between ticks, in seconds."""
        return 1.0 / self.rate

    @property
    def torque_share(self) -> float:
        """The fraction of each motor's torque that a reference may use: 1 - `torque_reserve`."""
        return 1.0 - self.torque_reserve

    @property
    def feedback_time(self) -> float:
        """How long feedback may be missing before a fault, in seconds. By default 15 ticks."""
        return self.feedback_timeout or 15 * self.period

    @property
    def fresh_time(self) -> float:
        """The age in seconds up to which a setpoint or a measurement is extrapolated in normal operation."""
        return min(max(0.02, 4 * self.period), self.watchdog_time)

    @property
    def coast_time(self) -> float:
        """How long a device extrapolates its last setpoint before it brakes, in seconds."""
        return min(max(self.coast or 0.0, self.fresh_time), self.watchdog_time)

    @property
    def watchdog_time(self) -> float:
        """How long a device waits for the host before it stops, in seconds."""
        return self.watchdog or max(0.1, 10 * self.period)


class Estimation(Section):
    """The [estimation] section: how the payload is estimated while the machine runs."""

    link: str = ""
    """The link that carries the payload."""
    memory: Annotated[Time, Field(ge=1)] = 20.0
    """After this many seconds of motion, older data is forgotten."""
    link_tolerance: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.05
    """The relative error that the other links' masses may have, as one common factor."""
    torque_tolerance: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.05
    """The relative error of a drive's torque reading. `identify` treats it as one standard deviation."""
    feedforward: bool = False
    max_feedforward: Annotated[float, Field(gt=0, le=0.5, strict=True)] = 0.1
    """The fraction of each drive's torque limit that the estimate may add."""
    ambient: Temperature = 25.0


class Bus(Section):
    """A `[buses.NAME]` section: one serial port, and the protocol of its devices.

    Attributes:
        protocol: "native", or the name of a vendor's protocol.
        port: The serial device. A port that is given to the controller overrides it.
        baud: The baud rate, in bits per second.
        options: Settings that are specific to the protocol.
    """

    protocol: str = "native"
    port: str = ""
    baud: Annotated[int, Field(ge=1200, le=100_000_000, strict=True)] = 921_600
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)
