"""A rig's buses, opened: which device is which drive, and the blocking conversations with them."""

import contextlib
import math
import os
from collections.abc import Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

import firmware_bridge as bridge
from rtkin.errors import FileError, InputError, suggest
from rtkin.rig import Rig


@runtime_checkable
class PortSource(Protocol):
    """Something that stands in for the serial ports, such as a simulator."""

    @property
    def clock(self) -> bridge.Clock: ...

    def open_port(self, name: str) -> bridge.Port: ...


Ports = str | os.PathLike[str] | Mapping[str, str] | PortSource | None


def with_control(rig: Rig, **changes: object) -> Rig:
    """A copy for one connection, with other values of [control]. Its text stays as it is."""
    changed = object.__new__(type(rig))  # `copy` would read the text again
    vars(changed).update(vars(rig), model=rig.model)
    changed.control = rig.control.model_copy(update=changes)
    return changed


def with_timeouts_for(rig: Rig, ports: Ports) -> Rig:
    """The rig as it is, unless the port is a simulator in real time and [simulation] gives that longer timeouts."""
    if not isinstance(ports, PortSource) or ports.clock.virtual:
        return rig
    control, simulation = rig.control, rig.simulation
    own = {"feedback_timeout": control.feedback_time, "watchdog": control.watchdog_time, "coast": control.coast_time}
    longer = {key: value for key in own if (value := getattr(simulation, key) or 0.0) > own[key]}
    return with_control(rig, **longer) if longer else rig


class Channel(NamedTuple):
    """One device on one bus."""

    bus: str
    id: int
    drive: int
    is_motor: bool


def channels_of(rig: Rig) -> list[Channel]:
    motors = [Channel(drive.bus, drive.id, i, True) for i, drive in enumerate(rig.drives)]
    encoders = [Channel(d.encoder.bus, d.encoder.id, i, False) for i, d in enumerate(rig.drives) if d.encoder]
    return sorted(motors + encoders, key=lambda channel: list(rig.buses).index(channel.bus))


def port_paths(
    rig: Rig, ports: str | os.PathLike[str] | Mapping[str, str] | None, required: bool = True
) -> dict[str, str]:
    """Each bus's device: the one given, or else the rig's."""
    if not isinstance(ports, Mapping | None):
        if len(rig.buses) > 1:
            raise InputError(f"{rig.source} has the buses {', '.join(rig.buses)}; give a port for each by name")
        ports = {next(iter(rig.buses)): os.fspath(ports)}
    for name in ports or ():
        if name not in rig.buses:
            raise InputError(f"{rig.source} has no bus {name!r}; {suggest(name, rig.buses)}")
    paths = {name: (ports or {}).get(name) or bus.port for name, bus in rig.buses.items()}
    for name, path in paths.items():
        if required and not path:
            raise FileError(f"{rig.source}: buses.{name}.port: missing; add it, or give a port (--port)")
        if path == "sim":
            raise InputError('the port "sim" belongs to the command line; in Python, pass hil.Simulator(rig)')
    return paths


def check_protocols(rig: Rig) -> None:
    for name, bus in rig.buses.items():
        if bus.protocol not in bridge.PROTOCOLS:
            hint = suggest(bus.protocol, bridge.PROTOCOLS)
            raise FileError(f"{rig.source}: buses.{name}.protocol: {bus.protocol!r} is unknown; {hint}")


def planned_cycle(rig: Rig, name: str, baud: int) -> bridge.CycleTime | None:
    """A bus's cycle with factory settings, which needs no port."""
    bus, motors = rig.buses[name], [channel.is_motor for channel in channels_of(rig) if channel.bus == name]
    return bridge.PROTOCOLS[bus.protocol].planned_cycle(baud, sum(motors), motors.count(False), bus.options)


def rate_problem(rig: Rig, name: str, cycle: bridge.CycleTime) -> str | None:
    """Why a bus cannot carry the rig's rate, and the remedy."""
    control, baud = rig.control, rig.buses[name].baud
    if cycle.seconds <= control.period:
        return None
    remedy = f"lower the rate to {math.floor(1 / cycle.seconds)} Hz"
    now, doubled = planned_cycle(rig, name, baud), planned_cycle(rig, name, 2 * baud)
    on_wire = min(2 * (now.seconds - doubled.seconds), cycle.seconds) if now and doubled else cycle.seconds
    if on_wire and (room := control.period - (cycle.seconds - on_wire)) > 0:  # delays do not shrink with the baud rate
        remedy += f", or raise the baud rate above {math.ceil(baud * on_wire / room)}"
    return (
        f"{control.rate:g} Hz leaves {1e3 * control.period:.3g} ms a cycle, but on the bus {name!r} "
        f"{cycle.explanation}; {remedy}"
    )


class Wiring:
    """Opening shakes hands with every device, and moves nothing."""

    def __init__(self, rig: Rig, ports: Ports) -> None:
        self.rig, self.channels = with_timeouts_for(rig, ports), channels_of(rig)
        self.clock = ports.clock if isinstance(ports, PortSource) else bridge.SystemClock()
        self.links: dict[str, bridge.Link] = {}
        check_protocols(rig)
        paths = {} if isinstance(ports, PortSource) else port_paths(rig, ports)
        with contextlib.ExitStack() as opened:
            for name, bus in rig.buses.items():
                port = (
                    ports.open_port(name) if isinstance(ports, PortSource) else bridge.SerialPort(paths[name], bus.baud)
                )
                opened.callback(port.close)
                ids = [channel.id for channel in self.channels if channel.bus == name]
                self.links[name] = bridge.open_link(bus.protocol, port, self.clock, ids)
                opened.callback(self.links[name].close)
            self._ports = opened.pop_all()
        self.axes = [axis for link in self.links.values() for axis in link.axes]
        """One for each channel."""
        self.assumptions: dict[str, str] = {}
        """For each drive whose position was not certain, what was taken for granted."""

    def motor_channel(self, drive: int) -> int:
        return next(k for k, channel in enumerate(self.channels) if channel.drive == drive and channel.is_motor)

    def sensor_channel(self, drive: int) -> int:
        own = (k for k, channel in enumerate(self.channels) if channel.drive == drive and not channel.is_motor)
        return next(own, self.motor_channel(drive))

    def motor_links(self) -> list[bridge.Link]:
        return [self.links[drive.bus] for drive in self.rig.drives]

    def notes(self) -> list[str]:
        """What the user should know about these devices."""
        notes = [f"{name}: {note}" for name, link in self.links.items() for note in link.capabilities.notes]
        return [*notes, *self.assumptions.values()]

    def check_rate(self) -> None:
        """Refuse a rate that a bus cannot carry."""
        for name, link in self.links.items():
            if problem := rate_problem(self.rig, name, link.cycle_time()):
                raise FileError(f"{self.rig.source}: control.rate: {problem}")

    def read(self) -> np.ndarray:
        """Fresh feedback for each channel."""
        return np.concatenate([link.read() for link in self.links.values()])

    def configure(self, settings: list[bridge.AxisSettings]) -> None:
        """Apply one setting for each drive, and clear the devices' faults."""
        control = self.rig.control
        for name, link in self.links.items():
            axes = [
                settings[channel.drive] if channel.is_motor else bridge.AxisSettings(channel.id, encoder_only=True)
                for channel in self.channels
                if channel.bus == name
            ]
            options = self.rig.buses[name].options
            timing = (control.period, control.watchdog_time, control.coast_time)
            link.configure(axes, bridge.LinkSettings(*timing, control.stop_action, options))
        self.clear_faults()

    def clear_faults(self) -> None:
        for link in self.links.values():
            link.clear_faults()

    def disable(self) -> None:
        """Switch every drive off. A bus that fails does not keep the others on."""
        with contextlib.ExitStack() as each:
            for link in self.links.values():
                each.callback(link.disable)

    def leave_holding(self) -> None:
        """Let the drives that are on keep their last target without a host."""
        with contextlib.ExitStack() as each:
            for link in self.links.values():
                each.callback(link.leave_holding)

    def close(self) -> None:
        self._ports.close()
