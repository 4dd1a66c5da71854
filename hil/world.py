"""Builds the C world and its plant from a rig. The mapping from shafts to joints is independent of the controller's."""

import math
from typing import Any

import numpy as np

from rtkin.errors import FileError, KinematicError, suggest
from rtkin.mechanisms.contract import empty_memory
from rtkin.mechanisms.mechanism import pack_output
from rtkin.pointing.vehicle import sensor_alignment
from rtkin.rig import Drive, Motor, Rig
from rtkin.rig.drive_train import reverse_efficiency, shaft_inertia, supply_level, torque_curve
from rtkin.rig.drives import ScrewDrive
from rtkin.rig.per_drive import squeezed
from rtkin.rig.placement import as_wxyz, from_angles
from rtkin.rig.thermal import resistance_factor, thermal_model

from ._native import ffi, lib
from .devices import DEVICES
from .devices.bus_member import BusMember
from .devices.native import rotor_inertia
from .imperfections import add_imperfections
from .plant import STEP, Plant
from .shared import Shared

_MIN_ROTOR_INERTIA = 1e-7  # kg m², that of a very small motor
_DEFAULT_VOLTAGE = 24.0  # V, a common supply for small servo drives
_NATIVE_AXES = 8  # FB_PROTOCOL_AXES in fb_protocol.h
_BRAKES = {
    "until_enabled": lib.HIL_BRAKES_UNTIL_ENABLED,
    "when_off": lib.HIL_BRAKES_WHEN_OFF,
    "never": lib.HIL_BRAKES_NEVER,
}


class World:
    """Owns all the memory that `c`, a `hil_world`, points to."""

    def __init__(self, rig: Rig, shared: Shared, seed: int) -> None:
        self.rig, self.shared = rig, shared
        self.c = world = ffi.new("hil_world *")
        simulation = rig.simulation
        world.shared = shared.c
        world.step = round(1e9 / simulation.servo_rate)
        world.wire_random, world.sensor_random = np.random.SeedSequence(seed % 2**64).generate_state(2, "u8").tolist()
        world.brakes = _BRAKES[simulation.brakes]
        world.ambient, world.supply_resistance = simulation.ambient, simulation.supply_resistance
        world.gravity, world.mounting = rig.mechanism.gravity, as_wxyz(rig.mounting)
        world.drive_count, world.bus_count = len(rig.drives), len(rig.buses)
        self._build_plant()
        for index in range(len(rig.drives)):
            self._build_drive(index)
        self._devices = [self._build_bus(index, name) for index, name in enumerate(rig.buses)]
        self._build_imu()

    def start(self, now: int) -> None:
        lib.hil_start(self.c, now)

    def _build_plant(self) -> None:
        self._model = self.rig.model.copy()
        bodies = self._model.data["bodies"]
        bodies["mass"] *= self.rig.simulation.mass_scale
        bodies["inertia"] *= self.rig.simulation.mass_scale
        self._plant = Plant(model=self._model.address)
        self._plant.solution.memory = empty_memory()
        self.c.bodies = ffi.cast("double *", bodies.ctypes.data)
        self.c.step_mechanics = ffi.cast("void (*)(hil_mechanics *)", STEP.address)
        self.c.mechanics = mechanics = ffi.cast("hil_mechanics *", self._plant.address)
        mechanics.dt = self.c.step * 1e-9
        start = _start(self.rig)
        try:
            output = self.rig.mechanism.forward(squeezed(np.array(start)))
        except KinematicError as error:
            raise FileError(f"{self.rig.source}: simulation.drives: cannot start there: {error}") from None
        mechanics.output = pack_output(self.rig.mechanism, output).ravel().tolist()
        for joint, position in zip(mechanics.joints, start, strict=False):
            joint.q = joint.rotor = position

    def _build_drive(self, index: int) -> None:
        rig, target, joint = self.rig, self.c.drives[index], self.c.mechanics.joints[index]
        drive, motor, simulated = rig.drives[index], rig.motors[index], rig.simulated_drives[index]
        scale = drive.direction * drive.ratio * _turn_per_travel(drive)
        target.shaft_encoder = (drive.zero, scale, simulated.encoder_noise)
        if encoder := drive.encoder:
            joint_scale = encoder.direction * encoder.ratio * _turn_per_travel(drive)
            target.joint_encoder = (encoder.zero, joint_scale, simulated.encoder_noise)
        target.shaft.torque_noise = simulated.torque_noise
        target.switch_below, target.switch_above = simulated.switch_below, simulated.switch_above
        target.motor = _motor(drive, motor, rig.torque_limits[index], rig.simulation.ambient)

        least = max(rotor_inertia(motor, simulated, rig.simulation.servo_rate), _MIN_ROTOR_INERTIA)
        joint.rotor_inertia = max(shaft_inertia(motor, drive.gear), least) * scale**2
        joint.efficiency, joint.backlash = drive.efficiency, simulated.backlash
        joint.reverse_efficiency = reverse_efficiency(drive.gear, drive.efficiency)
        joint.min_stop, joint.max_stop = simulated.min_stop, simulated.max_stop
        for name in ("friction", "viscous_friction"):
            true = getattr(simulated, name)
            setattr(joint, name, getattr(drive, name) if true is None else true)
        add_imperfections(target, joint, simulated)

    def _build_bus(self, index: int, name: str) -> Any:
        rig, bus, protocol = self.rig, self.c.buses[index], self.rig.buses[name].protocol
        if protocol not in DEVICES:
            raise FileError(
                f"{rig.source}: buses.{name}.protocol: {protocol!r} is unknown; {suggest(protocol, DEVICES)}"
            )
        axes, sensors = [], []
        for i, (drive, motor, simulated) in enumerate(zip(rig.drives, rig.motors, rig.simulated_drives, strict=True)):
            built = self.c.drives[i]
            if drive.bus == name:
                axes.append(BusMember(drive.id, motor, simulated, built.motor.voltage))
                sensors.append(ffi.addressof(built, "shaft"))
            if drive.encoder and drive.encoder.bus == name:
                axes.append(BusMember(drive.encoder.id, None, simulated, built.motor.voltage))
                sensors.append(ffi.addressof(built, "joint"))
        if protocol == "native" and len(axes) > _NATIVE_AXES:
            raise FileError(
                f"{rig.source}: buses.{name}: it has {len(axes)} motors and encoders, and a native board has at most "
                f"{_NATIVE_AXES}; move some to a second bus"
            )
        owner = DEVICES[protocol](rig, name, axes)
        bus.world, bus.index, bus.fd = self.c, index, -1
        bus.byte_time, bus.latency = round(1e10 / rig.buses[name].baud), round(rig.simulation.latency * 1e9)
        bus.device = device = ffi.cast("hil_device *", owner)
        bus.byte_time = device.byte_time or bus.byte_time
        bus.strict_baud = rig.buses[name].baud if rig.simulation.strict_baud and not device.byte_time else 0
        device.bus, device.axis_count, device.axes = ffi.addressof(bus), len(axes), sensors
        return owner

    def _build_imu(self) -> None:
        if imu := self.rig.simulation.imu:
            ned = bool(self.rig.base.attitude and self.rig.base.attitude.convention == "ned")
            self.c.imu = {
                "period": round(1e9 / imu.rate),
                "delay": round(imu.delay * 1e9),
                "alignment": as_wxyz(sensor_alignment(self.rig) @ from_angles(math.pi * ned, 0.0, 0.0)),
                "north_east_down": ned,
                "honest_timestamps": imu.timestamps,
                **{name: getattr(imu, name) for name in ("noise", "bias", "rate_noise", "rate_bias")},
            }


def _turn_per_travel(drive: Drive) -> float:
    return math.tau / drive.lead if isinstance(drive, ScrewDrive) else 1.0


def _start(rig: Rig) -> list[float]:
    """As stated, or else as near to the mechanism's home as limits and stops allow."""
    homes = np.ravel(rig.mechanism.home).tolist()
    return [
        min(max(home, drive.min_position, simulated.min_stop), drive.max_position, simulated.max_stop)
        if simulated.start is None
        else simulated.start
        for home, drive, simulated in zip(homes, rig.drives, rig.simulated_drives, strict=True)
    ]


def _motor(drive: Drive, motor: Motor, torque_limit: float, ambient: float) -> dict[str, Any]:
    level = supply_level(drive, motor)
    speeds, torques = torque_curve(motor, level)
    peak = motor.peak_torque or motor.stall_torque or (torques[0] if len(torques) else torque_limit)
    thermal = thermal_model(motor, ambient)
    heats = math.isfinite(thermal.per_effort + thermal.winding_time + thermal.max_temperature)
    return {
        "peak_torque": min(peak, (drive.max_current or math.inf) * (motor.torque_constant or math.inf)),
        # Without a stall torque, it has its full torque up to 90% of the no-load speed, or follows its curve.
        "stall_torque": motor.stall_torque or peak * (1e9 if len(torques) else 10),
        "no_load_speed": motor.no_load_speed or math.inf,
        "voltage": motor.voltage or drive.supply_voltage or _DEFAULT_VOLTAGE,
        "supply": level,
        "points": len(speeds),
        "speeds": speeds.tolist(),
        "torques": torques.tolist(),
        "copper_loss": (motor.resistance or 0.0) / (motor.torque_constant or math.inf) ** 2,
        "heating": thermal.per_effort if heats else 0.0,
        "growth": thermal.growth,
        "speed_heating": thermal.per_speed,
        "housing_share": thermal.housing_share,
        "winding_time": thermal.winding_time if math.isfinite(thermal.winding_time) else math.inf,
        "housing_time": thermal.housing_time if math.isfinite(thermal.housing_time) else math.inf,
        "cold_resistance": resistance_factor(ambient) if thermal.growth else 1.0,
        "max_temperature": motor.max_temperature or math.inf,
        "temperature": ambient,
    }
