"""The [simulation] section: how the simulated machine differs from the model that controls it."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field

from rtkin.errors import FileError, InputError, suggest
from rtkin.files.documents import Section, SectionError, validate
from rtkin.mechanisms.results import Coordinate
from rtkin.units import Angle, AngularSpeed, Force, Frequency, Length, Temperature, Time, Torque, Unit

from .drives import NOT_NEGATIVE, Drive
from .imperfections import Imperfections, ScrewImperfections
from .sections import Duration

_SHARED = "all"


class SimulatedDrive(Imperfections):
    """Noise is a standard deviation at the shaft. Other values are at the joint. None means the rig's value."""

    model: str = ""
    """The type of device to simulate, among those of the bus's protocol."""
    registers: dict[str, float] = Field(default_factory=dict)
    """The stored settings of a vendor's device, by address or by name."""
    encoder: Literal["single_turn", "multi_turn", "incremental"] = "single_turn"
    encoder_counts: Annotated[int, Field(ge=2, le=2**24, strict=True)] = 2**14
    encoder_noise: Annotated[Angle, NOT_NEGATIVE] = 0.0
    torque_noise: Annotated[Torque, NOT_NEGATIVE] = 0.0

    travel: Annotated[Angle, Field(ge=0.1, le=100)] = math.pi
    dead_band: Annotated[Angle, NOT_NEGATIVE] = math.radians(0.45)
    lag: Annotated[Time, Field(ge=0.005, le=10)] = 0.03
    """Travel, dead band and lag of a hobby servo, at its horn. The full dead band is usually 5 µs of pulse."""
    full_steps: Annotated[int, Field(ge=4, le=2**16, multiple_of=4, strict=True)] = 200
    microsteps: Annotated[int, Field(ge=1, le=256, strict=True)] = 16
    max_step_rate: Annotated[Frequency, Field(ge=1, le=1e9)] | None = None
    """The steps and the step rate of a stepper and its board."""

    friction: Annotated[Torque, NOT_NEGATIVE] | None = None
    viscous_friction: Annotated[float, Unit("N*m*s/rad"), NOT_NEGATIVE] | None = None
    backlash: Annotated[Angle, NOT_NEGATIVE] = 0.0
    start: Angle | None = None
    min_stop: Angle = -math.inf
    max_stop: Angle = math.inf
    switch_below: Angle = -math.inf
    switch_above: Angle = math.inf

    @pydantic.model_validator(mode="after")
    def _between_the_stops(self) -> Self:
        if self.min_stop >= self.max_stop:
            raise InputError("min_stop is not below max_stop; swap or widen them")
        if self.start is not None and not self.min_stop <= self.start <= self.max_stop:
            raise InputError("start lies beyond an end stop; move one of them")
        return self


class SimulatedScrewDrive(ScrewImperfections, SimulatedDrive):
    friction: Annotated[Force, NOT_NEGATIVE] | None = None
    viscous_friction: Annotated[float, Unit("N*s/m"), NOT_NEGATIVE] | None = None
    backlash: Annotated[Length, NOT_NEGATIVE] = 0.0
    start: Length | None = None
    min_stop: Length = -math.inf
    max_stop: Length = math.inf
    switch_below: Length = -math.inf
    switch_above: Length = math.inf


class SimulatedImu(Section):
    """An attitude sensor on the base, aligned as [base.attitude] says and read by the first native bus."""

    rate: Annotated[Frequency, Field(ge=50, le=10_000)] = 1000.0
    delay: Annotated[Time, Field(ge=0, le=0.02)] = 0.0
    timestamps: bool = True
    """Whether the board knows the delay, and subtracts it from each sample's timestamp."""
    noise: Annotated[Angle, NOT_NEGATIVE] = 0.0
    bias: tuple[Angle, Angle, Angle] = (0.0, 0.0, 0.0)
    rate_noise: Annotated[AngularSpeed, NOT_NEGATIVE] = 0.0
    rate_bias: tuple[AngularSpeed, AngularSpeed, AngularSpeed] = (0.0, 0.0, 0.0)


class Simulation(Section):
    """The `[simulation]` section: how the simulated machine differs from the rig's model. Times are in seconds.

    Attributes:
        mass_scale: Multiplies every link's mass and inertia.
        latency: The adapter's delay in each direction.
        strict_baud: Whether a client of the pseudo-terminal must use the bus's baud rate.
        servo_rate: The rate of the drives' servos and of the plant's integration, in Hz.
        servo_filters: Whether a native board's firmware has notch and low-pass filters.
        brakes: When the holding brakes act.
        ambient: The air temperature, in °C.
        supply_resistance: The supply's internal resistance, in Ω.
        clock_drift: The relative error of the devices' clock rate.
        wrap_after: The devices' clocks and sequence numbers wrap around this long after power-up.
        feedback_timeout, watchdog, coast: Longer values than those of `[control]`, for the real-time simulator only,
            because a busy computer pauses it.
        imu: The simulated attitude sensor, or None.
        drives: The `[simulation.drives]` tables as written. `Rig.simulated_drives` has the checked values.
    """

    mass_scale: Annotated[float, Field(gt=0, strict=True)] = 1.0
    latency: Annotated[Time, Field(ge=0, le=0.1)] = 100e-6
    strict_baud: bool = False
    servo_rate: Annotated[Frequency, Field(ge=1000, le=100_000)] = 8000.0
    servo_filters: bool = True
    brakes: Literal["until_enabled", "when_off", "never"] = "until_enabled"
    ambient: Temperature = 25.0
    supply_resistance: Annotated[float, Unit("ohm"), NOT_NEGATIVE] = 0.0
    clock_drift: Annotated[float, Field(ge=-0.02, le=0.02, strict=True)] = 0.0
    wrap_after: Annotated[Time, Field(gt=0, le=30)] | None = None
    feedback_timeout: Duration | None = None
    watchdog: Duration | None = None
    coast: Duration | None = None
    imu: SimulatedImu | None = None
    drives: dict[str, dict[str, Any]] = Field(default_factory=dict)


def simulated_drives(
    simulation: Simulation, inputs: Sequence[Coordinate], drives: Sequence[Drive], source: str
) -> tuple[SimulatedDrive, ...]:
    """The checked values for each of a mechanism's inputs, from its own table and the shared one."""
    names = [*(joint.name for joint in inputs), _SHARED]
    for name in simulation.drives:
        if name not in names:
            raise FileError(f"{source}: simulation.drives: {name!r} is unknown; {suggest(name, names)}")
    return tuple(_read_drive(simulation, joint, drive, source) for joint, drive in zip(inputs, drives, strict=True))


def _read_drive(simulation: Simulation, joint: Coordinate, drive: Drive, source: str) -> SimulatedDrive:
    kind = SimulatedDrive if joint.unit == "rad" else SimulatedScrewDrive
    own = simulation.drives.get(joint.name, {})
    inherited = {key: value for key, value in simulation.drives.get(_SHARED, {}).items() if key not in own}
    try:
        simulated = validate(kind, inherited | own, source, f"simulation.drives.{joint.name}")
    except SectionError as error:
        # The two tables can complete each other. So name the shared table only if it has the same mistake by itself.
        try:
            validate(kind, inherited, source, f"simulation.drives.{_SHARED}")
        except SectionError as shared:
            if shared.detail == error.detail:
                raise shared from None
        raise
    friction = drive.friction if simulated.friction is None else simulated.friction
    if simulated.breakaway_friction is not None and simulated.breakaway_friction < friction:
        raise FileError(
            f"{source}: simulation.drives.{joint.name}: breakaway_friction is below the friction of {friction:g} "
            f"{joint.units.effort}; give the total friction at rest"
        )
    return simulated
