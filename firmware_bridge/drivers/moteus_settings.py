"""What a moteus controller's stored settings mean for a rig, and which of them a rig changes. Angles are in turns."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..description import AxisSettings, LinkSettings
from .moteus_console import Console

TIMEOUT_MODES = {"hold": 10, "brake": 12, "release": 0}
HOMED_TO_ROTOR, HOMED_TO_OUTPUT = 1, 2
MAX_TORQUE = 327.0  # N m, the most that a command's 16 bits carry
_KV_TO_TORQUE = 1.5 / math.sqrt(3) * 60 / math.tau  # N m/A for a Kv of 1 rpm/V
_POSITION, _FIRST_ENCODER = 0x001, 0x050
_FADE_START, _FADE_WIDTH = 1.01, 0.03
"""Of the working speed: room to catch up with setpoints at full speed, and an end within 5% of it."""
_VELOCITY_NOISE = 0.02
"""Turns/s of the rotor. A narrower fade would switch the torque on and off with the counts of a 14-bit encoder."""


class Stored(NamedTuple):
    """A controller's settings as they were found. `torque_constant` is at the output, and NaN if unknown."""

    ratio: float
    torque_constant: float
    max_current: float
    derate_current: float | None
    max_velocity: float
    velocity_derate: float | None
    calibrated: bool
    open_loop: bool
    has_thermistor: bool

    @classmethod
    def read(cls, console: Console) -> "Stored":
        ratio = console.get("motor_position.rotor_to_output_ratio")
        return cls(
            ratio,
            _KV_TO_TORQUE / ((console.find("motor.Kv") or math.nan) * ratio or math.nan),
            console.get("servo.max_current_A"),
            console.find("servo.derate_current_A"),
            console.find("servo.max_velocity") or math.inf,
            console.find("servo.max_velocity_derate"),
            console.find("motor.poles") != 0,
            bool(console.find("servo.fixed_voltage_mode")),
            bool(console.find("servo.enable_motor_temperature")),
        )

    def current_limits(self, torque: float) -> dict[str, float]:
        """The settings that allow at most `torque`, and never more current than was found.

        A warm board lowers its limit along a line towards the derating current, which is negative. That is scaled
        too: otherwise a low limit would reach zero, and drop the load, one degree after the derating begins.
        """
        most = self.max_current * self.torque_constant
        share = torque / most if torque < most else 1.0
        limits = {"servo.max_current_A": self.max_current, "servo.derate_current_A": self.derate_current}
        return {name: share * value for name, value in limits.items() if value is not None}

    def speed_limits(self, speed: float) -> dict[str, float]:
        """The settings that take away torque in the direction of motion just above `speed`, in turns/s.

        If the controller's own limit is lower, they are those that were found.
        """
        if self.velocity_derate is None:
            return {}
        width = max(_FADE_WIDTH * speed, _VELOCITY_NOISE * self.ratio)
        start = speed + (_FADE_START - 1) / _FADE_WIDTH * width
        if start >= self.max_velocity:
            start, width = self.max_velocity, self.velocity_derate
        return {"servo.max_velocity": start, "servo.max_velocity_derate": width}


def wanted_settings(axis: AxisSettings, settings: LinkSettings, stored: Stored, position: float) -> dict[str, float]:
    """The settings for a rig. The bounds include `position` (rad), or a timeout would pull the shaft to them."""
    torque = min(axis.max_torque, MAX_TORQUE)
    return {
        "servo.pid_position.kp": axis.kp * math.tau,
        "servo.pid_position.ki": axis.ki * math.tau,
        "servo.pid_position.kd": axis.kd * math.tau,
        "servo.pid_position.ilimit": torque if axis.ki else 0.0,
        "servopos.position_min": min(axis.min_position, position) / math.tau,
        "servopos.position_max": max(axis.max_position, position) / math.tau,
        # These two shape only the stop after a timeout.
        "servo.default_velocity_limit": axis.max_speed / math.tau,
        "servo.default_accel_limit": axis.max_acceleration / math.tau,
        "servo.default_timeout_s": settings.watchdog,
        "servo.timeout_mode": TIMEOUT_MODES[settings.stop_action],
        "servo.timeout_max_torque_Nm": torque,
        # That torque limits only braking. After a timeout, nothing but the current limits a hold.
        **stored.current_limits(torque if settings.stop_action == "hold" else math.inf),
        **stored.speed_limits(axis.working_speed / math.tau),
    }


def switch_off_shaping(console: Console) -> None:
    """One of these causes a fault without the controller's own trajectory, and the other limits our setpoints."""
    for name in ("servo.bemf_feedforward", "servo.pid_position.max_desired_rate"):
        if console.find(name):
            console.set(name, 0)


def shift_step(console: Console, read: Callable[..., dict[int, float]], ratio: float, home: float) -> float:
    """The turns in whose multiples "set output nearest" moves the position, or 0 if that command must not be used.

    It recomputes the position from the encoder, and marks the output as homed. So it would lose an offset that
    was set by hand, and would wrongly mark a geared output as homed.
    """
    gear = round(1 / ratio) if ratio > 0 else 0
    if not math.isclose(gear * ratio, 1, rel_tol=1e-3):
        return 0.0
    if home != HOMED_TO_OUTPUT:
        return float(home == HOMED_TO_ROTOR and gear == 1)
    if (found := console.find("motor_position.output.source") or 0) not in range(3):
        return 0.0
    source = int(found)
    on_output = console.find(f"motor_position.sources.{source}.reference")
    offset = console.find("motor_position.output.offset") or 0.0
    sign = console.find("motor_position.output.sign") or 1
    values = read(_POSITION, _FIRST_ENCODER + 2 * source)
    position, encoder = values[_POSITION], values[_FIRST_ENCODER + 2 * source]
    difference = position - sign * (encoder / (1 if on_output else gear) + offset)
    tolerance = 5e-4 + abs(position) * 2**-22  # noise, and single precision
    return 1 / gear if math.isfinite(difference) and abs(math.remainder(difference, 1 / gear)) <= tolerance else 0.0
