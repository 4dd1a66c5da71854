"""Makes a complete rig and a motion file from a design."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.errors import InputError
from rtkin.mechanisms.mechanism import GRAVITY, Mechanism
from rtkin.rig import Rig
from rtkin.rig.bodies import body_table
from rtkin.rig.mechanisms import mechanism_table
from rtkin.rig.rig import FORMAT

from .bars import Bars
from .design import Design
from .duty import Duty

DEFAULT_SPEED = math.tau
"""One turn of the crank per second. It is only an example value."""
_RAMP_TIME = 0.2
"""The time from rest to full speed, in s. It sets the rig's acceleration limit, and is only an example value."""
_EXTRA_TRAVEL = math.radians(10)
"""Extra travel at each end of the stroke, so that the prescribed positions are not at the position limits."""
_HEADROOM = 1.25
"""The drive's limits divided by what the duty needs. It is above 1, so that the loop does not slow the motion down."""
_CYCLES = 4
"""Cycles in a duty's motion file. With several, there are steady cycles between the start and the stop."""
_MAX_STOPS = 8
"""With more positions than this, the motion stops only at the first and the last, to keep it short."""
_RATIOS = (1, 2, 3, 5, 10, 20, 30)
"""The gear ratios that are tried. They and the no-load speed are example values, not those of a real product."""
_NO_LOAD_SPEED = 6000 * math.tau / 60

_SECTIONS = """
[control]
rate = "1 kHz"
min_margin = {margin:.2g}  # the closest allowed approach to a singularity; the travel's minimum is {least:.2g}
# These long timeouts tolerate a busy desktop computer. For real motors, remove them to get 15 ms and 100 ms.
feedback_timeout = "250 ms"
watchdog = "500 ms"

[buses.main]
protocol = "native"
port = "/dev/ttyUSB0"  # --port overrides this, and --port sim starts the simulator

# Example values for a motor that can drive these links. Replace them with those of your motor.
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
    """The drive's range of angles: one turn from the first position, or the stroke with some extra travel."""
    if design.runs_round:
        return float(design.drive_positions[0]), float(design.drive_positions[0]) + math.tau
    used = np.append(design.drive_positions, design.mechanism.home)
    low, high = design.drive_range
    first, last = used.min(), used.max()
    clear = design.clear_range
    return max(first - _EXTRA_TRAVEL, (low + first) / 2, clear[0]), min(
        last + _EXTRA_TRAVEL, (high + last) / 2, clear[1]
    )


def rig_for(
    design: Design, bars: Bars, *, name: str = "", max_speed: float = DEFAULT_SPEED, gravity: ArrayLike | None = None
) -> Rig:
    """Make a rig for a design, with an example motor and gear that are sized for its loads.

    If the design has a duty, the rig includes the payload, and its limits are raised to what the cycle needs.

    Args:
        design: A design without defects, whose lengths are in m.
        bars: The cross-section and the material of the links.
        name: The rig's name.
        max_speed: The crank's speed limit, in rad/s.
        gravity: In the task's axes, in m/s². The default is the duty's gravity, or else standard gravity along -Z.

    Returns:
        A rig that can be simulated or saved.

    Raises:
        InputError: The design has a defect, or no example motor can drive it.
    """
    import tomlkit

    if design.defects:
        raise InputError(f"the design has a defect ({design.defects[0]}); choose a design without defects")
    acceleration = max_speed / _RAMP_TIME
    if duty := design.duty:
        cycle = duty.motion(design.drive_positions, design.runs_round, 200)
        max_speed = max(max_speed, _HEADROOM * cycle.velocity.max())
        ramp = 2 * max_speed / duty.cycle_time * design.runs_round
        acceleration = max(max_speed / _RAMP_TIME, _HEADROOM * cycle.acceleration.max(), ramp)
    if gravity is None:
        gravity = duty.gravity if duty else GRAVITY
    mechanism = design.mechanism.replace(bodies=design.bodies(bars), gravity=design.in_base_axes(gravity))
    low, high = travel(design)
    q = np.linspace(low, high, 721)
    least, motor = float(mechanism.margin(q).min()), _gear_motor(mechanism, q, max_speed, acceleration)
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
        acceleration=math.degrees(acceleration),
    )
    header = f"# A synthesised linkage. Running it gave these figures:\n{figures}"
    return Rig(header + tomlkit.dumps({**tables, "bodies": bodies}) + sections)


def _gear_motor(mechanism: Mechanism, q: np.ndarray, speed: float, acceleration: float) -> _GearMotor:
    """The smallest motor of a family of scaled motors, with its lowest gear ratio, that has twice the needed torque.

    Its reflected inertia must also be at least that of the links, so that one set of gains works in every position.
    """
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
    """The text of a motion file: the cycles of the design's duty, or else a move to each prescribed position."""
    step, angles = _cycles(design, design.duty) if design.duty else _point_to_point(design, max_speed)
    rows = (f"{index * step:.10g},{math.degrees(angle):.8f}\n" for index, angle in enumerate(angles))
    return f"time_s,{design.mechanism.inputs[0].name}_deg\n{''.join(rows)}"


def _cycles(design: Design, duty: Duty) -> tuple[float, list[float]]:
    """The time between rows, and the angles. A turning crank takes one cycle time to start, and one to stop."""
    q, rows = design.drive_positions, 200
    s = np.arange(rows) / rows
    if not design.runs_round:
        low, high = (q.min(), q.max()) if q[-1] > q[0] else (q.max(), q.min())
        s = 1 - np.abs(1 - 2 * s)
        cycle = low + (high - low) * s**3 * (10 - 15 * s + 6 * s * s)
        return duty.cycle_time / rows, [*cycle.tolist() * _CYCLES, float(low)]
    ramp = s**3 - s**4 / 2
    turns = [*ramp, *(0.5 + np.arange(_CYCLES * rows) / rows), *(_CYCLES + 0.5 + s - ramp), _CYCLES + 1]
    return duty.cycle_time / rows, (q[0] + math.copysign(math.tau, q[-1] - q[0]) * np.array(turns)).tolist()


def _point_to_point(design: Design, max_speed: float) -> tuple[float, list[float]]:
    """The time between rows, and the angles. Stop at each position, then finish the turn or return to the first."""
    stops = design.drive_positions.tolist()
    stops = stops if len(stops) <= _MAX_STOPS else [stops[0], stops[-1]]
    stops.append(stops[0] + design.runs_round * math.copysign(math.tau, stops[-1] - stops[0]))
    step, rest = 0.01, 25
    angles = [stops[0]] * rest
    for start, end in itertools.pairwise(stops):
        # A quintic's peak speed is 1.875 times its mean, and its peak acceleration is 5.77 × distance / T².
        sweep = abs(end - start) / (0.7 * max_speed)
        duration = max(1.875 * sweep, math.sqrt(5.77 * sweep * _RAMP_TIME), 0.5)
        s = np.linspace(0, 1, math.ceil(duration / step) + 1)[1:]
        angles += [*(start + (end - start) * s**3 * (10 - 15 * s + 6 * s * s)), *[end] * rest]
    return step, angles
