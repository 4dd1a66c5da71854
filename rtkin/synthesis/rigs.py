"""A rig that runs as it is, and a motion for it, from a design."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.mechanism import GRAVITY, Mechanism
from rtkin.rig import Rig
from rtkin.rig.mechanisms import body_table, mechanism_table
from rtkin.rig.rig import FORMAT

from .bars import Bars
from .design import Design

DEFAULT_SPEED = math.tau
_RAMP_TIME = 0.2
"""From rest to full speed."""
_SPARE_TRAVEL = math.radians(10)
_MOST_STOPS = 8
_RATIOS = (1, 2, 3, 5, 10, 20, 30)
_NO_LOAD_SPEED = 6000 * math.tau / 60

_SECTIONS = """
[control]
rate = "1 kHz"
min_margin = {margin:.2g}  # no reference comes nearer to a singularity; the travel's least is {least:.2g}
# These two ride out the pauses of a busy desktop. For real motors, remove them to get 15 ms and 100 ms.
feedback_timeout = "250 ms"
watchdog = "500 ms"

[buses.main]
protocol = "native"
port = "/dev/ttyUSB0"  # --port overrides this, and --port sim starts the simulator

# Illustrative figures for a motor that can drive the bare links. Put a real one's here.
[motors.default]
peak_torque = "{peak:.3g} N*m"
rated_torque = "{motor.rated_torque:.3g} N*m"
stall_torque = "{stall:.3g} N*m"
no_load_speed = "6000 rpm"
rotor_inertia = "{motor.rotor_inertia:.3g} kg*m^2"

[drives.{drive}]
id = 1
ratio = {motor.ratio}
direction = 1   # -1 if the device counts down as the angle rises
zero = "0 deg"  # what the device reports when the angle is 0
{limits}max_speed = "{speed:.6g} deg/s"
max_acceleration = "{acceleration:.6g} deg/s^2"
"""


class _GearMotor(NamedTuple):
    rated_torque: float
    rotor_inertia: float
    ratio: int


def travel(design: Design) -> tuple[float, float]:
    """The angles that the drive may take: one turn from the first position, or the stroke with some to spare."""
    if design.runs_round:
        return float(design.drive_positions[0]), float(design.drive_positions[0]) + math.tau
    used = np.append(design.drive_positions, design.mechanism.home)
    low, high = design.drive_range
    first, last = used.min(), used.max()
    return max(first - _SPARE_TRAVEL, (low + first) / 2), min(last + _SPARE_TRAVEL, (high + last) / 2)


def rig_for(
    design: Design, bars: Bars, *, name: str = "", max_speed: float = DEFAULT_SPEED, gravity: ArrayLike = GRAVITY
) -> Rig:
    """A rig for a sound design whose lengths are in metres, with a motor and a gear that suit its loads."""
    import tomlkit

    if design.defects:
        raise InputError(f"the design has a defect, {design.defects[0]}; choose a sound one")
    mechanism = design.mechanism.replace(bodies=bars.bodies(design.mechanism), gravity=design.in_base_axes(gravity))
    low, high = travel(design)
    q = np.linspace(low, high, 721)
    least, motor = float(mechanism.margin(q).min()), _gear_motor(mechanism, q, max_speed)
    limits = f'min_position = "{math.degrees(low):.6g} deg"\nmax_position = "{math.degrees(high):.6g} deg"\n'
    figures = "".join(f"#   {key} = {value:.6g}\n" for key, value in design.figures().items())
    bodies = {link: body_table(body) for link, body in mechanism.bodies.items()}
    tables = {"format": FORMAT, **({"name": name} if name else {}), "mechanism": mechanism_table(mechanism)}
    sections = _SECTIONS.format(
        margin=min(0.1, least / 2),
        least=least,
        motor=motor,
        peak=3 * motor.rated_torque,
        stall=6 * motor.rated_torque,
        drive=mechanism.inputs[0].name,
        limits="" if design.runs_round else limits,
        speed=math.degrees(max_speed),
        acceleration=math.degrees(max_speed / _RAMP_TIME),
    )
    header = f"# A synthesised linkage. Running it gave these figures:\n{figures}"
    return Rig(header + tomlkit.dumps({**tables, "bodies": bodies}) + sections)


def _gear_motor(mechanism: Mechanism, q: np.ndarray, speed: float) -> _GearMotor:
    """The smallest of a family of similar motors, and its lowest gear, that has torque to spare twice over.

    Its rotor must also match the links' inertia, so that one set of gains holds in every position.
    """
    acceleration = speed / _RAMP_TIME
    torque = max(
        np.abs(mechanism.loads(q, v, a).drive).max() for v in (0, speed) for a in (acceleration, -acceleration)
    )
    inertia = mechanism.mass_matrix(q).max()
    ratios = [ratio for ratio in _RATIOS if ratio * speed <= _NO_LOAD_SPEED / 2]
    for size, ratio in itertools.product(2.0 ** np.arange(30), ratios):
        motor = _GearMotor(0.05 * size, 5e-6 * size**1.4, ratio)
        reflected = motor.rotor_inertia * ratio**2
        if motor.rated_torque * ratio >= 2 * (torque + reflected * acceleration) and reflected >= inertia:
            return motor
    raise InputError(f"no motor suits a load of {torque:.3g} N m; check the lengths' units, or lower max_speed")


def motion_for(design: Design, max_speed: float = DEFAULT_SPEED) -> str:
    """A motion file's text: rest at each prescribed position, then finish the turn or go back to the first."""
    stops = design.drive_positions.tolist()
    stops = stops if len(stops) <= _MOST_STOPS else [stops[0], stops[-1]]
    stops.append(stops[0] + design.runs_round * math.copysign(math.tau, stops[-1] - stops[0]))
    step, rest = 0.01, 25
    angles = [stops[0]] * rest
    for start, end in itertools.pairwise(stops):
        # A quintic's peak speed is 1.875 times its mean, and its peak acceleration 5.77 distances over T².
        sweep = abs(end - start) / (0.7 * max_speed)
        duration = max(1.875 * sweep, math.sqrt(5.77 * sweep * _RAMP_TIME), 0.5)
        s = np.linspace(0, 1, math.ceil(duration / step) + 1)[1:]
        angles += [*(start + (end - start) * s**3 * (10 - 15 * s + 6 * s * s)), *[end] * rest]
    rows = (f"{index * step:.2f},{math.degrees(angle):.8f}\n" for index, angle in enumerate(angles))
    return f"time_s,{design.mechanism.inputs[0].name}_deg\n{''.join(rows)}"
