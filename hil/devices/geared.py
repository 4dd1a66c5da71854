"""What is needed to set up simulated Dynamixel and Feetech servos."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from rtkin.errors import FileError, suggest
from rtkin.rig import Rig

from .bus_member import BusMember

Model = TypeVar("Model")

_CLEARANCE = math.radians(10)  # more than the Feetech driver needs around the wrap-around, plus its limits' margin


class Ratings(NamedTuple):
    """A servo's datasheet values, in SI at the horn. The rig's motor takes precedence."""

    stall_torque: float
    stall_current: float
    no_load_speed: float


def choose_model(rig: Rig, axis: BusMember, models: Mapping[str, Model]) -> Model:
    """The one that the simulation section names, or else the first."""
    name = axis.simulated.model or next(iter(models))
    if name not in models:
        raise FileError(f"{rig.source}: simulation.drives: the model {name!r} is unknown; {suggest(name, models)}")
    return models[name]


def gearmotor(axis: BusMember, ratings: Ratings) -> dict[str, float]:
    motor = axis.motor
    return {
        "stall_torque": (motor and (motor.stall_torque or motor.peak_torque)) or ratings.stall_torque,
        "no_load_speed": (motor and motor.no_load_speed) or ratings.no_load_speed,
        "voltage": axis.voltage,
    }


def voltage_limits(axis: BusMember, low: int, high: int) -> tuple[int, int]:
    """The factory's limits in 0.1 V if the rig's supply is within them, or else limits a quarter below and above it."""
    supply = 10 * axis.voltage
    return (low, high) if low <= supply <= high else (min(round(0.75 * supply), 255), round(1.25 * supply))


def needs_multi_turn(rig: Rig, bus: str, axis: BusMember) -> bool:
    """Whether the travel comes near the encoder's wrap-around, so that a user would have set multi-turn mode."""
    for drive in rig.drives:
        if (drive.bus, drive.id) == (bus, axis.id):
            scale = drive.direction * drive.reduction
            low, high = sorted(drive.zero + scale * limit for limit in (drive.min_position, drive.max_position))
            return math.isinf(high - low) or (low - _CLEARANCE) // math.tau != (high + _CLEARANCE) // math.tau
    return False


def baud_setting(rig: Rig, bus: str, rates: tuple[int, ...]) -> int:
    if (baud := rig.buses[bus].baud) not in rates:
        choices = ", ".join(map(str, sorted(rates)))
        raise FileError(f"{rig.source}: buses.{bus}.baud: these servos cannot run at {baud}; use one of {choices}")
    return rates.index(baud)


def write_eeprom(rig: Rig, eeprom: Any, values: Mapping[Any, float], size_of: Callable[[int], int]) -> None:
    """Store values by their addresses. `size_of` gives 0 for an address where no setting starts."""
    for address, value in values.items():
        size = size_of(int(address)) if str(address).isdecimal() and int(address) < 256 else 0
        if not size or not float(value).is_integer() or not -(256**size) / 2 <= value < 256**size:
            raise FileError(
                f"{rig.source}: simulation.drives: registers: {address} = {value:g} does not fit the servo's EEPROM; "
                "give a setting's address and a whole number"
            )
        eeprom[int(address) : int(address) + size] = (int(value) % 256**size).to_bytes(size, "little")
