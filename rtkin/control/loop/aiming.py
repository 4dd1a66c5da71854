"""The part of a tick that estimates the base's attitude and turns an aim into a goal for the drives.

The loop calls it through a pointer, so it is compiled only for rigs and programs that use it.
"""

import math
from typing import Annotated, NamedTuple

from firmware_bridge import ATTITUDE
from firmware_bridge.compiled import link_attitude, load_acquire
from rtkin.compiling import Struct, address_of, at, callback, kernel, routine
from rtkin.mechanisms.algebra import (
    ZERO,
    Mat3,
    Vec3,
    add,
    apply,
    finite,
    matmul,
    norm,
    scale,
    transpose,
    transpose_multiply,
)
from rtkin.mechanisms.dynamics import Base
from rtkin.motion.governor import Limiting
from rtkin.motion.reference import Activity
from rtkin.pointing.aiming import Aiming, begin_aim, step_aim, take_reset
from rtkin.pointing.aims import Aim, Kind
from rtkin.pointing.attitude import FULL_GYRO, NO_GYRO, Attitude, AttitudeFilter, Reading, predict, take_reading
from rtkin.pointing.goals import set_goal
from rtkin.pointing.resets import blended
from rtkin.pointing.rotations import turned

from .layout import SLOTS, Loop, Word, collect, seconds

_RETURN_PACE = 0.25
"""The highest pace of the slew back to an aim when the attitude returns, which nobody may be expecting."""


class ImuSample(Struct):
    samples: int
    sampled_at: int
    w: float
    xyz: Vec3
    rate: Vec3


assert ImuSample.dtype.itemsize == ATTITUDE.itemsize, "fb_link.h has changed"


class FedAttitude(NamedTuple):
    reading: Reading
    """Of the sensor's forward-left-up axes, in east-north-up."""
    acceleration: Vec3
    """Of the gimbal's centre, in the world."""


class AimMailbox(Struct):
    count: Word
    taken: int
    slots: Annotated[list[Aim], SLOTS]


class AttitudeMailbox(Struct):
    count: Word
    taken: int
    slots: Annotated[list[FedAttitude], SLOTS]


class AimingMemory(Struct):
    aims: AimMailbox
    attitudes: AttitudeMailbox
    base_moves: int
    imu_link: int
    imu_world: Mat3
    """The axes of the IMU's world in ours."""
    alignment: Mat3
    """The axes that the sensor's readings are in, in the base's."""
    delay: float
    imu: ImuSample
    filter: AttitudeFilter
    acceleration: Vec3
    stale: int
    aiming: Aiming


@routine
def _take_reading(memory: AimingMemory, reading: Reading) -> None:
    rotation, rate = matmul(reading.rotation, transpose(memory.alignment)), apply(memory.alignment, reading.rate)
    if take_reading(memory.filter, Reading(reading.time - memory.delay, rotation, rate, reading.gyro)):
        take_reset(memory.aiming, memory.filter.step)


@kernel
def _read_imu(loop: Loop, memory: AimingMemory) -> None:
    imu, seen = memory.imu, memory.imu.samples
    link_attitude(memory.imu_link, address_of(imu))
    if imu.samples != seen:
        sine = max(norm(imu.xyz), 1e-30)
        rotation = turned(memory.imu_world, scale(2.0 * math.atan2(sine, imu.w) / sine, imu.xyz))
        gyro = FULL_GYRO if finite(imu.rate) else NO_GYRO
        _take_reading(memory, Reading(seconds(loop, imu.sampled_at), rotation, imu.rate if gyro else ZERO, gyro))


@kernel
def _estimate_base(loop: Loop, memory: AimingMemory) -> Attitude:
    sample, state, chase = loop.sample, memory.filter, loop.reference.chase
    received_at = state.received_at
    if memory.imu_link:
        _read_imu(loop, memory)
    else:
        is_new, fed = collect(memory.attitudes)
        if is_new:
            memory.acceleration = fed.acceleration
            _take_reading(memory, fed.reading)
    sample.attitude_age = sample.time - state.received_at
    was_stale, memory.stale = memory.stale, sample.attitude_age > state.timeout
    if was_stale and state.received_at != received_at:
        chase.joined, chase.pace = 0, min(chase.pace, _RETURN_PACE)
    now = predict(state, sample.time)
    felt = add((0.0, 0.0, norm(loop.model.gravity)), ZERO if memory.stale else memory.acceleration)
    loop.base = Base(transpose_multiply(now.rotation, scale(-1.0, felt)), now.rate, now.acceleration)
    sample.base_attitude = now.rotation
    return now


def aim_and_stabilise(loop: Loop, dt: float) -> None:
    memory, reference, sample = at(AimingMemory, loop.aiming_memory), loop.reference, loop.sample
    aiming, chase, governor, running = (
        memory.aiming,
        reference.chase,
        reference.governor,
        reference.activity == Activity.AIM,
    )
    base = _estimate_base(loop, memory) if memory.base_moves else memory.filter.estimate
    sample.miss = 0.0
    if not (running or (reference.is_waiting and reference.waiting.activity == Activity.AIM)):
        return  # an aim is left in its mailbox until its request has come, so that it starts from the right state
    aiming.base = blended(aiming.correction, base, dt)
    if load_acquire(address_of(memory.aims.count)) != memory.aims.taken:
        is_new, aim = collect(memory.aims)
        if is_new:
            begin_aim(aiming, aim, loop.model, chase, governor, base, running, sample.time, dt)
    if aiming.aim.kind != Kind.NONE:
        step_aim(aiming, loop.model, chase, governor, sample.time, dt)
        set_goal(aiming, loop.model, chase, governor, sample.time, dt)
        sample.miss = aiming.miss
        if memory.stale:
            chase.limiting = Limiting.STALE_ATTITUDE.value


AIM_AND_STABILISE = callback(aim_and_stabilise)
