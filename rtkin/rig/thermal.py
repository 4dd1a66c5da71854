"""The thermal model of a motor, used for sizing, the live estimate and the simulator.

Temperatures are rises above the ambient, in kelvin. With the thermal resistances R₁ (winding to housing) and R₂
(housing to air), the loss P, and the rises w and h of the winding and the housing:

    τ₁ dw/dt = R₁ P - (w - h)          τ₂ dh/dt = R₂ (w - h) / R₁ - h

P is the copper loss, which grows with the winding's resistance, plus iron and friction losses in proportion to the
speed. Without the thermal resistances the motor is one body. Its loss is then that of a winding at its limit, which
is exact at the limit and too high below it.
"""

import math
from typing import NamedTuple

from rtkin.compiling import kernel

from .ratings import Motor

COPPER = 0.0039
"""The temperature coefficient of copper's resistance at 25 °C, in 1/K."""
REFERENCE_TEMPERATURE = 25.0
"""The temperature in °C at which datasheets give the resistance and the stall torque."""
_NOMINAL_RISE = 100.0
"""The allowed rise of a motor without a `max_temperature`. Any value works, since only fractions are reported."""
_MAX_SPEED_LOSS = 0.4
"""The largest fraction of the rated loss that is attributed to speed. If the copper loss leaves more unexplained,
the torque constant is probably in another convention, so the rest is added to the copper loss."""


class ThermalModel(NamedTuple):
    """A value that the ratings do not give is NaN, and so is every value that depends on it."""

    per_effort: float
    """The steady-state rise per effort squared, with the winding's resistance at the ambient temperature."""
    growth: float
    """The relative increase of `per_effort` for each kelvin of rise."""
    per_speed: float
    housing_share: float
    """R₂ / (R₁ + R₂), or 0 for one body."""
    winding_time: float
    housing_time: float
    ambient: float
    allowed_rise: float
    max_temperature: float


class Rise(NamedTuple):
    winding: float
    housing: float


def resistance_factor(temperature: float) -> float:
    """The winding's resistance at a temperature in °C, over its datasheet value."""
    return 1 + COPPER * (temperature - REFERENCE_TEMPERATURE)


def has_two_bodies(motor: Motor) -> bool:
    """Whether the ratings describe the winding and the housing separately, and give the loss."""
    return bool(
        motor.winding_thermal_resistance
        and motor.housing_thermal_resistance
        and motor.winding_time_constant
        and motor.thermal_time_constant
        and motor.max_temperature is not None
        and (motor.rated_torque or (motor.resistance and motor.torque_constant))
    )


def thermal_model(motor: Motor, ambient: float, reduction: float = 1.0) -> ThermalModel:
    """The model at an ambient temperature in °C, for efforts and speeds behind a `reduction`."""
    limit = math.nan if motor.max_temperature is None else motor.max_temperature
    rated_rise, allowed = (_NOMINAL_RISE,) * 2 if math.isnan(limit) else (limit - motor.rated_ambient, limit - ambient)
    if has_two_bodies(motor):
        inner, outer = motor.winding_thermal_resistance or 0.0, motor.housing_thermal_resistance or 0.0
        cold, per_speed = _losses(motor, inner + outer, rated_rise, resistance_factor(limit))
        at_ambient = resistance_factor(ambient)
        per_torque, growth, share = cold * at_ambient, COPPER / at_ambient, outer / (inner + outer)
    else:
        per_torque, growth, per_speed, share = rated_rise / (motor.rated_torque or math.nan) ** 2, 0.0, 0.0, 0.0
    housing_time = motor.thermal_time_constant or motor.winding_time_constant or math.nan
    winding_time = motor.winding_time_constant if share else housing_time
    return ThermalModel(
        per_effort=per_torque / reduction**2,
        growth=growth,
        per_speed=per_speed * reduction,
        housing_share=share,
        winding_time=float(winding_time or math.nan),
        housing_time=float(housing_time),
        ambient=float(ambient),
        allowed_rise=float(allowed),
        max_temperature=float(limit),
    )


def _losses(motor: Motor, thermal_resistance: float, rated_rise: float, hot: float) -> tuple[float, float]:
    """The settled rise for each (N m)² at 25 °C and for each rad/s, such that the rated point reaches the limit."""
    copper = thermal_resistance * (motor.resistance or 0.0) / (motor.torque_constant or math.inf) ** 2
    if not motor.rated_torque:
        return copper, 0.0
    rated, speed = motor.rated_torque, motor.rated_speed or 0.0
    if not speed and motor.no_load_speed and motor.stall_torque:
        speed = motor.no_load_speed * (1 - rated / motor.stall_torque)
    spare = max(rated_rise - copper * hot * rated**2, 0.0)
    by_speed = min(spare, _MAX_SPEED_LOSS * rated_rise) if copper and speed > 0 else 0.0
    return copper + (spare - by_speed) / (hot * rated**2), by_speed / speed if by_speed else 0.0


@kernel
def _lag(rate: float) -> float:
    """(1 - exp(-rate)) / rate: the ratio of a first-order lag's exact step to Euler's step."""
    return -math.expm1(-rate) / rate if abs(rate) > 1e-9 else 1.0


@kernel
def thermal_step(model: ThermalModel, rise: Rise, effort_squared: float, speed: float, dt: float) -> Rise:
    """The temperature rises after the time `dt`. With two bodies, `dt` must be much shorter than both time
    constants."""
    winding_share, copper = 1.0 - model.housing_share, model.per_effort * effort_squared
    settled = copper * (1.0 + model.growth * rise.winding) + model.per_speed * abs(speed)
    gap, step = rise.winding - rise.housing, dt / model.winding_time
    change = (winding_share * settled - gap) * step * _lag(step * (1.0 - winding_share * copper * model.growth))
    coupling, step = model.housing_share / winding_share, dt / model.housing_time
    housing = (coupling * (gap + 0.5 * change) - rise.housing) * step * _lag(step * (1.0 + coupling))
    return Rise(rise.winding + change, rise.housing + housing)


@kernel
def heat_share(model: ThermalModel, rise: float) -> float:
    """The rise as a fraction of the allowed rise. It is infinite if the ambient is at or above the motor's limit."""
    return rise / model.allowed_rise if model.allowed_rise > 0.0 else math.inf + rise
