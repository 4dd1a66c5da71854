"""Datasheet ratings: the [motors] and [supply] sections, and a drive's gear. A rating that is left out is unknown."""

import itertools
from typing import Annotated, Self

import pydantic
from pydantic import Field

from rtkin.errors import InputError
from rtkin.files.documents import Section
from rtkin.units import Inertia, Temperature, Time, Torque, Unit, parse_ratio

MAX_CURVE_POINTS = 32
POSITIVE = Field(gt=0)
NOT_NEGATIVE = Field(ge=0)
Ratio = Annotated[
    float,
    Field(gt=0, strict=True),
    pydantic.BeforeValidator(lambda value: parse_ratio(value) if isinstance(value, str) else value),
]
Efficiency = Annotated[float, Field(gt=0, le=1, strict=True)]
ShaftSpeed = Annotated[float, Unit("rad/s", "rpm")]
Voltage = Annotated[float, Unit("V"), POSITIVE]
Current = Annotated[float, Unit("A"), POSITIVE]
Resistance = Annotated[float, Unit("ohm"), POSITIVE]
ThermalResistance = Annotated[float, Unit("K/W"), POSITIVE]
Points = tuple[tuple[float, float], ...]


def _check_curve(points: Points) -> Points:
    if not 2 <= len(points) <= MAX_CURVE_POINTS:
        raise InputError(f'give 2 to {MAX_CURVE_POINTS} points, such as [["0 rpm", "2 N*m"], ["3000 rpm", "1 N*m"]]')
    if any(low[0] >= high[0] for low, high in itertools.pairwise(points)):
        raise InputError("the speeds must rise from each point to the next")
    if not all(torque for _, torque in points[:-1]):
        raise InputError("only the last point may have a torque of zero")
    return points


Curve = Annotated[
    tuple[tuple[Annotated[ShaftSpeed, NOT_NEGATIVE], Annotated[Torque, NOT_NEGATIVE]], ...],
    pydantic.AfterValidator(_check_curve),
]


class Motor(Section):
    """A `[motors.NAME]` section: the ratings at the shaft. An unknown rating is None.

    Attributes:
        peak_torque: The short-time torque, in N m.
        rated_torque: The continuous torque at `rated_ambient`, in N m.
        stall_torque, no_load_speed: The ends of the cold motor's torque-speed line at `voltage`, in N m and rad/s.
        rated_speed: The speed at which `rated_torque` is given, in rad/s.
        max_speed: The mechanical speed limit, in rad/s.
        torque_speed: The peak curve at `voltage`, or a stepper's pull-out curve, as points in rad/s and N m.
        continuous_torque_speed: The continuous curve, in the same form.
        rotor_inertia: In kg m².
        max_inertia_ratio: The largest load-to-rotor inertia ratio that the maker allows.
        torque_constant: In N m/A.
        resistance: The winding's resistance at 25 °C, in Ω.
        voltage: The voltage at which the speed ratings hold, in V.
        max_temperature: The winding's limit in °C. It settles there under the rated torque.
        rated_ambient: The air temperature for which the ratings are given, in °C.
        thermal_time_constant: The time constant of the whole motor or of its housing, in s.
        winding_time_constant: The time constant of the winding, in s.
        winding_thermal_resistance: From the winding to the housing, in K/W.
        housing_thermal_resistance: From the housing to the air, in K/W.
        frame: The size of the flange. In a catalogue, the motor is paired only with gears that have this frame.
        source: Where the ratings come from. The sizing report prints it.
    """

    peak_torque: Annotated[Torque, POSITIVE] | None = None
    rated_torque: Annotated[Torque, POSITIVE] | None = None
    stall_torque: Annotated[Torque, POSITIVE] | None = None
    no_load_speed: Annotated[ShaftSpeed, POSITIVE] | None = None
    rated_speed: Annotated[ShaftSpeed, POSITIVE] | None = None
    max_speed: Annotated[ShaftSpeed, POSITIVE] | None = None
    torque_speed: Curve | None = None
    continuous_torque_speed: Curve | None = None
    rotor_inertia: Annotated[Inertia, NOT_NEGATIVE] | None = None
    max_inertia_ratio: Ratio | None = None
    torque_constant: Annotated[float, Unit("N*m/A"), POSITIVE] | None = None
    resistance: Resistance | None = None
    voltage: Voltage | None = None

    max_temperature: Temperature | None = None
    rated_ambient: Temperature = 25.0
    thermal_time_constant: Annotated[Time, POSITIVE] | None = None
    winding_time_constant: Annotated[Time, POSITIVE] | None = None
    winding_thermal_resistance: ThermalResistance | None = None
    housing_thermal_resistance: ThermalResistance | None = None

    frame: str = ""
    source: str = ""

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        return self.check_consistency()

    def check_consistency(self) -> Self:
        """Raise `InputError` if two ratings contradict each other."""
        if self.max_temperature is not None and self.max_temperature <= self.rated_ambient:
            raise InputError(f"max_temperature is not above the rated_ambient of {self.rated_ambient:g} °C; check both")
        winding, housing = self.winding_time_constant, self.thermal_time_constant
        if winding and housing and winding > housing:
            raise InputError("winding_time_constant is over thermal_time_constant, which is the housing's; swap them")
        return self


class Gear(Section):
    """The whole reduction between a motor and its joint, or its screw. An unknown rating is None.

    Attributes:
        ratio, efficiency: As in `Drive`. A rig can give them here or in the drive.
        reverse_efficiency: The efficiency while the load drives the motor. None means the same as `efficiency`.
        self_locking: Whether the load cannot turn the gear. Holding then needs no torque, and lowering needs some.
        rated_torque, peak_torque: The continuous and the short-time torque at the output, in N m.
        max_speed, rated_speed: The highest speed and the highest mean speed at the input, in rad/s.
        inertia: At the input, in kg m².
        frame: The frames of the motors that it fits, separated by `|`.
        source: Where the ratings come from.
    """

    ratio: Ratio | None = None
    efficiency: Efficiency | None = None
    reverse_efficiency: Efficiency | None = None
    self_locking: Annotated[bool, Field(strict=True)] = False
    rated_torque: Annotated[Torque, POSITIVE] | None = None
    peak_torque: Annotated[Torque, POSITIVE] | None = None
    max_speed: Annotated[ShaftSpeed, POSITIVE] | None = None
    rated_speed: Annotated[ShaftSpeed, POSITIVE] | None = None
    inertia: Annotated[Inertia, NOT_NEGATIVE] | None = None
    frame: str = ""
    source: str = ""

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        return self.check_consistency()

    def check_consistency(self) -> Self:
        """Raise `InputError` if two ratings contradict each other."""
        if self.self_locking and self.reverse_efficiency:
            raise InputError("a self-locking gear has no reverse_efficiency; remove one of the two")
        if self.rated_torque and self.peak_torque and self.rated_torque > self.peak_torque:
            raise InputError("rated_torque is over peak_torque; swap them")
        return self


class Supply(Section):
    """The `[supply]` section: the DC bus that the drives share, and where their braking energy goes.

    Attributes:
        voltage: In V. None means that each motor has its rated voltage.
        capacitance: The bus capacitance, in F.
        max_voltage: The voltage at which the drives trip or the brake resistor is switched on, in V.
        brake_resistance, brake_power: The brake resistor in Ω, and its continuous rating in W.
        regenerative: Whether the supply takes braking energy back, as a battery does.
        source: Where the ratings come from.
    """

    voltage: Voltage | None = None
    capacitance: Annotated[float, Unit("F", "uF"), POSITIVE] | None = None
    max_voltage: Voltage | None = None
    brake_resistance: Resistance | None = None
    brake_power: Annotated[float, Unit("W"), POSITIVE] | None = None
    regenerative: Annotated[bool, Field(strict=True)] = False
    source: str = ""

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.capacitance or self.brake_resistance or self.brake_power) and not (self.voltage and self.max_voltage):
            raise InputError("a capacitor or a brake resistor needs voltage and max_voltage; add both")
        if bool(self.brake_resistance) != bool(self.brake_power):
            raise InputError("a brake resistor needs both brake_resistance and brake_power; add the other one")
        if self.voltage and self.max_voltage and self.max_voltage <= self.voltage:
            raise InputError("max_voltage is not above voltage; check both")
        return self
