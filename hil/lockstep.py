"""The simulator on a virtual clock, which advances only while the controller sleeps on it."""

from typing import Any

from firmware_bridge import Clock, Port, PortError
from rtkin.control.connecting.precompiling import start_compiling
from rtkin.rig import Rig

from ._native import ffi, lib
from .bench import Bench, RigLike, as_rig, choose_bus
from .scenario import ScenarioLike, as_scenario, schedule
from .shared import Shared
from .world import World


def _address(pointer: Any) -> int:
    return int(ffi.cast("intptr_t", pointer))


class _VirtualClock(Clock):
    virtual = True


class _VirtualPort(Port):
    def __init__(self, world: World, index: int, name: str) -> None:
        self._bus, self._port = ffi.addressof(world.c.buses[index]), ffi.new("hil_port *")
        lib.hil_port_open(self._port, self._bus)
        super().__init__(_address(self._port), f"sim:{name}", world.rig.buses[name].baud, world)

    @property
    def connected(self) -> bool:
        return self._port.connection == self._bus.connection

    def close(self) -> None:
        self._port.connection = -1


class Simulator(Bench):
    """A simulated machine in lockstep: the same inputs and seed give the same results, much faster than real time.

    Args:
        rig: A rig, or the path of its file. Its [simulation] section says how the machine differs from the model.
        plant: Another rig to simulate instead, such as one with a wrong mass or a reversed motor.
        seed: The random seed for noise and random faults. It overrides the scenario's.
        scenario: Events to play: a list, a `Scenario`, or the path of a scenario file.
        history: How many seconds of the true state to keep, up to 600.

    Raises:
        FileError: If a file cannot be read, or the rig cannot be simulated.
        InputError: If an event or `history` is invalid.
    """

    def __init__(
        self,
        rig: RigLike,
        *,
        plant: "RigLike | None" = None,
        seed: int | None = None,
        scenario: ScenarioLike = None,
        history: float = 0.0,
    ) -> None:
        self.rig = as_rig(rig)
        machine = self.rig if plant is None else as_rig(plant)
        script = as_scenario(scenario, machine)
        start_compiling(self.rig)  # the controller's code, while this process compiles the plant
        self._shared = Shared(history)
        self._world = World(machine, self._shared, script.seed if seed is None else seed)
        self._world.start(0)
        schedule(script, machine, self._shared, 0)
        self.clock = _VirtualClock(_address(self._world.c), self._world)
        self._ports: dict[int, _VirtualPort] = {}

    @property
    def plant(self) -> Rig:
        return self._world.rig

    def open_port(self, bus: str | None = None) -> Port:
        names = list(self.plant.buses)
        index = choose_bus(bus, names)
        lib.hil_review_events(self._world.c)
        if self._world.c.buses[index].unplugged:
            raise PortError(f"sim:{names[index]} is unplugged; wait for the event to end, or call clear()")
        if index in self._ports and self._ports[index].connected:
            raise PortError(f"sim:{names[index]} is in use; close the controller that has it first")
        self._ports[index] = _VirtualPort(self._world, index, names[index])
        return self._ports[index]

    def close(self) -> None:
        for port in self._ports.values():
            port.close()

    def _started(self) -> Shared:
        return self._shared
