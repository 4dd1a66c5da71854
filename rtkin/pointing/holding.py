"""An orientation that is held in a frame which stays still in the world, or follows some of the vehicle's angles.

The vehicle is whatever carries the base. The orientation turns in that frame about five axes: the three of the
world (turned with the vehicle while yaw is followed), the axis of elevation, and the line of sight.
"""

import math
from typing import Annotated

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import (
    ZERO,
    Mat3,
    Vec3,
    add,
    apply,
    dot,
    matmul,
    norm,
    rotation_x,
    rotation_y,
    rotation_z,
    scale,
)
from rtkin.mechanisms.trig import nearest_turn
from rtkin.motion.chase import follow
from rtkin.motion.profile import AxisState, advance

from .aims import Frame, Setpoint
from .rotations import roll_pitch_yaw, rotation_between, turned_about_fixed

ELEVATION, TWIST, TURN_AXES = 3, 4, 5
_ARRIVED = 1e-4
"""Radians from a setpoint, below the resolution of most encoders."""


class Holding(Struct):
    mounting: Mat3
    """The base's axes in the vehicle's."""
    frame: Frame
    angles: Annotated[list[AxisState], 3]
    """The frame's roll, pitch and yaw."""
    orientation: Mat3
    """The platform's axes in the frame."""
    turning: Annotated[list[AxisState], TURN_AXES]
    """The rates about each axis. The position is the angle of the last step."""
    velocity: Vec3
    acceleration: Vec3
    """These two are the sums over the axes, in the frame."""
    elevation_axis: Vec3
    """In the platform's axes, so that it is known while the instrument looks straight up or down."""


@routine
def _vehicle_angle(holding: Holding, base: Mat3, i: int) -> float:
    """One of `roll_pitch_yaw` of the vehicle."""
    forward, (x, y, z) = holding.mounting[0], apply(holding.mounting, base[2])
    if i == 0:
        return math.atan2(y, z)
    if i == 1:
        return math.atan2(-x, math.sqrt(y * y + z * z))
    return math.atan2(dot(base[1], forward), dot(base[0], forward))


@routine
def start_holding(holding: Holding, frame: Frame, base: Mat3, orientation: Mat3) -> None:
    """Begin at rest. The angles that follow begin at the vehicle's."""
    holding.frame, holding.orientation, holding.velocity, holding.acceleration = frame, orientation, ZERO, ZERO
    angles = roll_pitch_yaw(frame.start)
    for i in range(3):
        holding.angles[i] = AxisState(_vehicle_angle(holding, base, i) if frame.follows[i] else angles[i], 0.0, 0.0)
    for k in range(TURN_AXES):
        holding.turning[k] = AxisState(0.0, 0.0, 0.0)
    holding.elevation_axis = ZERO


@kernel
def follow_vehicle(holding: Holding, base: Mat3, dt: float) -> None:
    """Step the angles that follow with a lag. A triple pole at 3 / lag delays a steady turn by the lag."""
    for i in range(3):
        if holding.frame.follows[i] and holding.frame.lag:
            angle = nearest_turn(_vehicle_angle(holding, base, i), holding.angles[i].position)
            holding.angles[i] = follow(holding.angles[i], AxisState(angle, 0.0, 0.0), 3.0 / holding.frame.lag, dt)


@routine
def frame_angle(holding: Holding, base: Mat3, i: int, ahead: float) -> float:
    """The frame's roll, pitch or yaw, a short time ahead. `base` is the attitude at that time."""
    if holding.frame.follows[i] and not holding.frame.lag:
        return _vehicle_angle(holding, base, i)
    return advance(holding.angles[i], 0.0, ahead).position


@routine
def frame_at(holding: Holding, base: Mat3, ahead: float) -> Mat3:
    """The frame's axes in the world, a short time ahead. `base` is the attitude at that time."""
    if holding.frame.follows == ZERO:
        return holding.frame.start
    roll, pitch, yaw = (
        frame_angle(holding, base, 0, ahead),
        frame_angle(holding, base, 1, ahead),
        frame_angle(holding, base, 2, ahead),
    )
    tilt = matmul(rotation_y(math.sin(pitch), math.cos(pitch)), rotation_x(math.sin(roll), math.cos(roll)))
    return matmul(rotation_z(math.sin(yaw), math.cos(yaw)), tilt)


@kernel
def orientation_at(holding: Holding, ahead: float) -> Mat3:
    """The platform's axes in the frame, a short time ahead."""
    if holding.velocity == ZERO and holding.acceleration == ZERO:
        return holding.orientation
    turn = scale(ahead, add(holding.velocity, scale(0.5 * ahead, holding.acceleration)))
    return turned_about_fixed(holding.orientation, turn)


@kernel
def turn_frame(holding: Holding, yaw: float) -> None:
    """Turn the frame about the vertical, as the sensor's heading has been turned by a reset."""
    frame, (angle, rate, acceleration) = holding.frame, holding.angles[2]
    holding.frame = Frame(turned_about_fixed(frame.start, (0.0, 0.0, yaw)), frame.follows, frame.lag, frame.absolute)
    holding.angles[2] = AxisState(angle + yaw, rate, acceleration)


@routine
def follow_setpoint(holding: Holding, setpoint: Setpoint, time: float, dt: float) -> bool:
    """Take one step toward a setpoint, in a frame that is level. Returns whether there is still a way to go."""
    turning, elapsed = holding.turning, min(time, setpoint.expiry) - setpoint.time
    wanted = turned_about_fixed(setpoint.orientation, scale(elapsed, setpoint.velocity))
    error, lead = rotation_between(holding.orientation, wanted), setpoint.feedforward * (time < setpoint.expiry)
    for i in range(3):
        state = AxisState(0.0, turning[i].velocity, turning[i].acceleration)
        turning[i] = follow(state, AxisState(error[i], lead * setpoint.velocity[i], 0.0), setpoint.pole, dt)
    (x, vx, ax), (y, vy, ay), (z, vz, az) = turning[0], turning[1], turning[2]
    holding.orientation = turned_about_fixed(holding.orientation, (x, y, z))
    holding.velocity, holding.acceleration = (vx, vy, vz), (ax, ay, az)
    distance = norm(error) + norm(holding.velocity) / setpoint.pole
    return distance > _ARRIVED or (time < setpoint.expiry and setpoint.velocity != ZERO)
