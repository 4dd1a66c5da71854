"""Python's side of aiming: it prepares the memory of the tick's aiming code, and sends it aims and attitudes."""

import math
import threading
from collections import deque

from rtkin.control.loop.aiming import AIM_AND_STABILISE, AimingMemory, FedAttitude
from rtkin.control.loop.layout import Loop
from rtkin.errors import FileError
from rtkin.mechanisms.algebra import IDENTITY, ZERO
from rtkin.motion.trajectory import Trajectory
from rtkin.pointing.aims import Aim
from rtkin.pointing.attitude import NO_GYRO, Attitude, Reading
from rtkin.pointing.geometry import as_mat3, can_aim, gimbal_of
from rtkin.pointing.instrument import Instrument
from rtkin.pointing.vehicle import CONVENTIONS, sensor_alignment, vehicle_mounting
from rtkin.rig import Rig

from .exchange import Mailbox, store
from .wiring import Wiring


def compile_aiming(rig: Rig) -> int:
    """Compile all that aiming calls, and return the address of the tick's part."""
    if can_aim(rig):
        Instrument(rig).drive_positions((0, 0, 1), nearest=True)
    return AIM_AND_STABILISE.address


class Aimer:
    """Creating one attaches it to a loop, which may be running. It must live for as long as the loop."""

    def __init__(self, rig: Rig, loop: Loop, wiring: Wiring) -> None:
        self.memory = memory = AimingMemory()
        aiming, sensor, estimator = memory.aiming, rig.base.attitude, memory.filter
        aiming.holding.mounting, aiming.twist.keyhole = as_mat3(vehicle_mounting(rig)), rig.instrument.keyhole
        if can_aim(rig):
            aiming.gimbal = gimbal_of(rig)
        estimator.received_at, estimator.last = -math.inf, Reading(-1e9, IDENTITY, ZERO, NO_GYRO)
        estimator.estimate = Attitude(as_mat3(rig.mounting), ZERO, ZERO)
        if sensor:
            world, axes = CONVENTIONS[sensor.convention if sensor.source == "imu" else "enu"]
            memory.base_moves, memory.stale, memory.delay = True, True, sensor.delay
            memory.imu_world, memory.alignment = as_mat3(world), as_mat3(sensor_alignment(rig) @ axes)
            memory.imu_link = _imu_link(rig, sensor.bus, wiring) if sensor.source == "imu" else 0
            estimator.pole, estimator.timeout = math.tau * sensor.bandwidth, sensor.timeout
        self.last = Aim()
        """The last aim that was posted."""
        self._aims, self._attitudes, self._feeding = Mailbox(memory.aims), Mailbox(memory.attitudes), threading.Lock()
        self._trajectories: deque[tuple[int, Trajectory]] = deque()
        loop.aiming_memory = memory.address
        store(loop.aiming_function, compile_aiming(rig))

    def post(self, aim: Aim, trajectory: Trajectory | None) -> None:
        """An aim without a series starts a new one. Its trajectory is kept until the loop has taken a later aim."""
        number = self._aims.count + 1
        while self._trajectories and self._trajectories[0][0] < self.memory.aims.taken:
            self._trajectories.popleft()
        if trajectory:
            self._trajectories.append((number, trajectory))
        self.last = aim._replace(series=aim.series or number)
        self._aims.post(self.last)

    def feed(self, attitude: FedAttitude) -> None:
        """Any thread may call this."""
        with self._feeding:
            self._attitudes.post(attitude)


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
