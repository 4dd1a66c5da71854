"""The part of a tick that follows the base's attitude and works out an aim.

The loop reaches it through a pointer, so it is compiled only for rigs and programs that use it.
"""

import math
import threading
from collections import deque
from typing import Annotated, NamedTuple

from firmware_bridge import ATTITUDE
from firmware_bridge.compiled import link_attitude
from rtkin.compiling import Struct, address_of, at, callback, kernel, routine
from rtkin.control.connecting.exchange import Mailbox, store
from rtkin.control.connecting.wiring import Wiring
from rtkin.errors import FileError
from rtkin.mechanisms.algebra import (
    IDENTITY,
    ZERO,
    Mat3,
    Vec3,
    add,
    apply,
    matmul,
    norm,
    scale,
    transpose,
    transpose_multiply,
)
from rtkin.mechanisms.dynamics import Base
from rtkin.motion.governor import Limiting
from rtkin.motion.reference import Activity
from rtkin.motion.trajectory import Trajectory
from rtkin.pointing.aims import Aim, Aiming, Kind, begin, set_goal
from rtkin.pointing.attitude import Attitude, Reading, predict, take_reading
from rtkin.pointing.geometry import as_mat3, can_aim, gimbal_of, tilt_of
from rtkin.pointing.instrument import Instrument
from rtkin.pointing.rotations import turned
from rtkin.rig import Rig
from rtkin.rig.placement import from_angles

from .layout import SLOTS, Loop, Word, collect, seconds

_RETURN_PACE = 0.25
"""The most with which an aim is taken up again when the attitude comes back."""


class ImuSample(Struct):
    samples: int
    sampled_at: int
    w: float
    xyz: Vec3
    rate: Vec3


assert ImuSample.dtype.itemsize == ATTITUDE.itemsize, "fb_link.h has changed"


class Fed(NamedTuple):
    reading: Reading
    """Of the sensor's axes."""
    acceleration: Vec3
    """Of the gimbal's centre, in the world."""


class Aims(Struct):
    count: Word
    taken: int
    slots: Annotated[list[Aim], SLOTS]


class Feeds(Struct):
    count: Word
    taken: int
    slots: Annotated[list[Fed], SLOTS]


class AimingMemory(Struct):
    aims: Aims
    feeds: Feeds
    moving: int
    imu_link: int
    alignment: Mat3
    delay: float
    imu: ImuSample
    acceleration: Vec3
    stale: int
    aiming: Aiming


@routine
def _take(memory: AimingMemory, reading: Reading) -> None:
    rotation = matmul(reading.rotation, transpose(memory.alignment))
    base = Reading(reading.time - memory.delay, rotation, apply(memory.alignment, reading.rate))
    take_reading(memory.aiming.attitude, base)


@kernel
def _read_imu(loop: Loop, memory: AimingMemory) -> None:
    imu, seen = memory.imu, memory.imu.samples
    link_attitude(memory.imu_link, address_of(imu))
    if imu.samples != seen:
        sine = max(norm(imu.xyz), 1e-30)
        rotation = turned(IDENTITY, scale(2.0 * math.atan2(sine, imu.w) / sine, imu.xyz))
        _take(memory, Reading(seconds(loop, imu.sampled_at), rotation, imu.rate))


@routine
def _follow_base(loop: Loop, memory: AimingMemory) -> None:
    sample, state, chase = loop.sample, memory.aiming.attitude, loop.reference.chase
    heard_at = state.time
    is_new, fed = collect(memory.feeds)
    if is_new:
        memory.acceleration = fed.acceleration
        _take(memory, fed.reading)
    if memory.imu_link:
        _read_imu(loop, memory)
    sample.attitude_age = sample.time - state.time
    was_stale, memory.stale = memory.stale, sample.attitude_age > state.timeout
    if was_stale and state.time != heard_at:
        chase.joined, chase.pace = 0, min(chase.pace, _RETURN_PACE)
    now = predict(state, sample.time)
    felt = add((0.0, 0.0, norm(loop.model.gravity)), ZERO if memory.stale else memory.acceleration)
    loop.base = Base(transpose_multiply(now.rotation, scale(-1.0, felt)), now.rate, now.acceleration)
    sample.base_attitude = now.rotation


def aim_and_stabilise(loop: Loop, dt: float) -> None:
    memory, reference, sample = at(AimingMemory, loop.aiming_memory), loop.reference, loop.sample
    aiming, running = memory.aiming, reference.activity == Activity.AIM
    if memory.moving:
        _follow_base(loop, memory)
    is_new, aim = collect(memory.aims)
    if is_new:
        aiming.aim = aim
        begin(aiming, loop.model, reference.chase, running, sample.time - dt)
    sample.miss = 0.0
    if aiming.aim.kind != Kind.NONE and (
        running or (reference.is_waiting and reference.waiting.activity == Activity.AIM)
    ):
        set_goal(aiming, loop.model, reference.chase, reference.governor, sample.time, dt)
        sample.miss = aiming.miss
        if memory.stale:
            reference.chase.limiting = Limiting.STALE_ATTITUDE.value


AIM_AND_STABILISE = callback(aim_and_stabilise)


def compile_aiming(rig: Rig) -> int:
    """Compile all that aiming calls, and return the address of the tick's part."""
    if can_aim(rig):
        Instrument(rig).drive_positions((0, 0, 1), nearest=True)
    return AIM_AND_STABILISE.address


class Aimer:
    """Creating one attaches it to a loop, which may be running. It must live for as long as the loop."""

    def __init__(self, rig: Rig, loop: Loop, wiring: Wiring) -> None:
        self.memory = memory = AimingMemory()
        aiming, sensor = memory.aiming, rig.base.attitude
        aiming.tilt, aiming.twist.keyhole = as_mat3(tilt_of(rig)), rig.instrument.keyhole
        if can_aim(rig):
            aiming.gimbal = gimbal_of(rig)
        aiming.attitude.time = -math.inf
        aiming.attitude.estimate = Attitude(as_mat3(rig.mounting), ZERO, ZERO)
        if sensor:
            memory.moving, memory.stale, memory.delay = True, True, sensor.delay
            memory.alignment = as_mat3(from_angles(*sensor.alignment))
            memory.imu_link = _imu_link(rig, sensor.bus, wiring) if sensor.source == "imu" else 0
            aiming.attitude.pole, aiming.attitude.timeout = math.tau * sensor.bandwidth, sensor.timeout
        self._aims, self.feeds, self.feeding = Mailbox(memory.aims), Mailbox(memory.feeds), threading.Lock()
        self.last = Aim()
        self._in_use: deque[tuple[int, Trajectory]] = deque()
        loop.aiming_memory = memory.address
        store(loop.aiming_function, compile_aiming(rig))

    def post(self, aim: Aim, trajectory: Trajectory | None) -> None:
        """The loop reads the trajectory's memory until it takes a later aim."""
        while self._in_use and self._in_use[0][0] < self.memory.aims.taken:
            self._in_use.popleft()
        if trajectory:
            self._in_use.append((self._aims.count + 1, trajectory))
        self._aims.post(aim)
        self.last = aim


def _imu_link(rig: Rig, bus: str, wiring: Wiring) -> int:
    found = [link for name, link in wiring.links.items() if link.capabilities.imu and bus in ("", name)]
    if len(found) > 1:
        raise FileError(f"{rig.source}: base.attitude.bus: missing, and several buses have an IMU; name one")
    if not found:
        raise FileError(
            f"{rig.source}: base.attitude: {f'the bus {bus!r} reports no' if bus else 'no bus reports an'} IMU; "
            'connect one, give the simulator one with [simulation.imu], or set source = "program"'
        )
    return found[0].address
