"""Checks before a rig's first run: the ports, the buses' timing, the drives and the scheduler.

Nothing is switched on or configured. If one part cannot be checked, the others still are.
"""

import contextlib
import math
import resource
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

import firmware_bridge as bridge
from firmware_bridge import realtime
from rtkin.control.connecting.gains import servo_gains
from rtkin.control.connecting.locating import position
from rtkin.control.connecting.open_loop import check_device_limits, is_assumed
from rtkin.control.connecting.preparation import usable_gains
from rtkin.control.connecting.wiring import (
    Ports,
    PortSource,
    Wiring,
    channels_of,
    check_protocols,
    planned_cycle,
    port_paths,
    rate_problem,
)
from rtkin.control.ending import fall_warning
from rtkin.control.loop.transmission import sensor_scale
from rtkin.errors import InputError
from rtkin.rig import Rig
from rtkin.rig.per_drive import margins

from .adapters import access, latency_timer
from .holding import survey_holding
from .homing_plan import plan_homing

Verdict = Literal["ok", "warning", "failed"]

_ROUND_TRIPS = 40
"""Enough for a steady median. It takes under a second even with a latency of 16 ms."""
_ABILITIES = {
    "velocity_feedforward": "velocity feed-forward",
    "torque_feedforward": "torque feed-forward",
    "torque_feedback": "torque feedback",
    "timed_setpoints": "timed setpoints",
    "watchdog": "a watchdog",
}


class Item(NamedTuple):
    subject: str
    check: str
    verdict: Verdict
    message: str


@dataclass
class Report:
    items: list[Item] = field(default_factory=list)
    buses: dict[str, dict[str, Any]] = field(default_factory=dict)
    drives: dict[str, dict[str, Any]] = field(default_factory=dict)
    scheduling: dict[str, Any] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return all(item.verdict != "failed" for item in self.items)

    def add(self, subject: str, check: str, verdict: Verdict, message: str) -> None:
        self.items.append(Item(subject, check, verdict, message))


def check_rig(rig: Rig, ports: Ports) -> Report:
    check_protocols(rig)
    paths = dict.fromkeys(rig.buses, "simulator") if isinstance(ports, PortSource) else port_paths(rig, ports, False)
    report = Report()
    answered = [_check_bus(report, rig, name, path, ports) for name, path in paths.items()]
    if all(answered):
        try:
            with contextlib.closing(Wiring(rig, ports)) as wiring:
                _check_drives(report, wiring)
        except bridge.BridgeError as error:
            report.add("drives", "devices", "failed", str(error))
    _check_gains(report, rig)
    _check_bodies(report, rig)
    _check_holding(report, rig)
    _check_ending(report, rig)
    _check_scheduling(report, rig)
    return report


def _check_bus(report: Report, rig: Rig, name: str, path: str, ports: Ports) -> bool:
    bus, subject = rig.buses[name], f"bus {name}"
    channels = [channel for channel in channels_of(rig) if channel.bus == name]
    figures = report.buses[name] = {"protocol": bus.protocol, "port": path or None, "baud": bus.baud}
    figures |= dict.fromkeys(("latency_timer_ms", "round_trip_ms", "worst_round_trip_ms", "capabilities"))
    cycle, answered = None, False
    with _opened(report, rig, name, path, ports) as port:
        if port:
            clock = ports.clock if isinstance(ports, PortSource) else bridge.SystemClock()
            try:
                link = bridge.open_link(bus.protocol, port, clock, [channel.id for channel in channels])
                _check_link(report, rig, name, link)
                cycle, answered = link.cycle_time(), True
            except bridge.BridgeError as error:
                report.add(subject, "devices", "failed", str(error))
    cycle = cycle or planned_cycle(rig, name, bus.baud)
    figures |= {"cycle_ms": cycle and 1e3 * cycle.seconds, "max_rate_hz": cycle and math.floor(1 / cycle.seconds)}
    if cycle:
        problem = rate_problem(rig, name, cycle)
        fits = f"{cycle.explanation}, so the bus carries {figures['max_rate_hz']} Hz; the rig asks {rig.control.rate:g}"
        basis = "" if answered else " (calculated for devices with factory settings)"
        report.add(subject, "rate", "failed" if problem else "ok", (problem or fits) + basis)
    return answered


@contextlib.contextmanager
def _opened(report: Report, rig: Rig, name: str, path: str, ports: Ports) -> Iterator[bridge.Port | None]:
    subject, port = f"bus {name}", None
    try:
        if not path:
            raise bridge.PortError(f"none is named; add buses.{name}.port, or give one (--port)")
        port = ports.open_port(name) if isinstance(ports, PortSource) else bridge.SerialPort(path, rig.buses[name].baud)
        report.add(subject, "port", "ok", f"{port.name} opens at {port.baud} baud{access(path)}")
    except bridge.PortError as error:
        report.add(subject, "port", "failed", f"{error}{access(path)}")
    if timer := latency_timer(path):  # read after opening, which lowers it if it can
        report.buses[name]["latency_timer_ms"] = timer.milliseconds
        late = 1e-3 * timer.milliseconds > rig.control.coast_time / 2
        verdict: Verdict = "ok" if timer.milliseconds <= 1 else "failed" if late and port else "warning"
        remedy = "" if verdict == "ok" else f"; the adapter delays replies by that much: echo 1 | sudo tee {timer.file}"
        report.add(subject, "latency timer", verdict, f"{timer.milliseconds} ms{remedy}")
    elif port:
        report.add(subject, "latency timer", "ok", "this port has none")
    with port or contextlib.nullcontext():
        yield port


def _check_link(report: Report, rig: Rig, name: str, link: bridge.Link) -> None:
    subject, times, able = f"bus {name}", [], link.capabilities
    for _ in range(_ROUND_TRIPS):
        began = link.clock.now()
        link.read()
        times.append(1e-6 * (link.clock.now() - began))
    usual, worst, allowed = float(np.median(times)), max(times), 1e3 * rig.control.coast_time
    timing = f"{usual:.3g} ms, and {worst:.3g} ms at worst of {_ROUND_TRIPS}"
    if usual > allowed:
        remedy = "lower the adapter's latency, raise the baud rate or lower control.rate"
        report.add(subject, "round trip", "failed", f"{timing}; feedback may be {allowed:.3g} ms old at most: {remedy}")
    elif worst > 1e3 * rig.control.feedback_time:
        remedy = "look for lost replies and a busy host, or raise control.feedback_timeout"
        report.add(subject, "round trip", "warning", f"{timing}, which would be a fault in a run; {remedy}")
    else:
        report.add(subject, "round trip", "ok", timing)

    has = {key: bool(getattr(able, key)) for key in _ABILITIES} | {"torque_mode": bridge.Mode.TORQUE in able.modes}
    words = _ABILITIES | {"torque_mode": "a torque mode"}
    lists = [(verb, [words[key] for key in has if has[key] == wanted]) for verb, wanted in (("has", 1), ("lacks", 0))]
    report.add(subject, "abilities", "ok", "; ".join(f"{verb} {', '.join(found)}" for verb, found in lists if found))
    for note in able.notes:
        report.add(subject, "abilities", "warning", note)
    report.buses[name] |= {
        "round_trip_ms": usual,
        "worst_round_trip_ms": worst,
        "capabilities": has | {"imu": able.imu},
    }


def _check_drives(report: Report, wiring: Wiring) -> None:
    rig, readings = wiring.rig, wiring.read()
    q = np.array([_check_drive(report, wiring, i, readings) for i in range(len(rig.drives))])
    if np.isfinite(q).all() and (margin := margins(rig, q[None])[0]) < rig.control.min_margin - 1e-9:
        where = f"has a singularity margin of {margin:.2g}" if margin >= 0 else "cannot be assembled"
        report.add("drives", "pose", "failed", f"as read, it {where}; put it near home, or run `rtkin zero`")
    homed = np.array([bool(drive.homing) for drive in rig.drives])
    try:
        usable_gains(wiring)
        check_device_limits(wiring)
        if homed.any() and np.isfinite(q[~homed]).all():
            torques = ", ".join(f"{torque:.3g}" for torque in plan_homing(rig, q)[1].torques)
            limited = not any(axis.position_only for axis in wiring.axes)
            force = f"with at most {torques} N m" if limited else "but steppers and hobby servos use their full torque"
            report.add("drives", "homing", "ok", f"stays clear of singularities, {force}")
    except InputError as error:
        report.add("drives", "settings", "failed", str(error))


def _check_device(report: Report, wiring: Wiring, i: int, readings: np.ndarray, step: float) -> None:
    drive, joint, channel = wiring.rig.drives[i], wiring.rig.mechanism.inputs[i], wiring.motor_channel(i)
    subject, motor, reading = f"drive {joint.name}", wiring.axes[channel], readings[channel]
    kind, own = wiring.axes[wiring.sensor_channel(i)].encoder.replace("_", "-"), " of its own" if drive.encoder else ""
    sensor = "no encoder, commanded in" if is_assumed(wiring, i) else f"{kind} encoder{own} with"
    facts = f"{motor.model!r}, id {drive.id}, {sensor} steps of {joint.brief(step)}"
    for key, unit in (("voltage", "V"), ("temperature", "°C")):
        facts += f", {reading[key]:.3g} {unit}" if reading[key] > 0 else ""
    if motor.has_motor:
        report.add(subject, "device", "ok", facts)
    else:
        report.add(subject, "device", "failed", f"{facts}; no motor")
    reason = wiring.motor_links()[i].explain_fault(int(reading["vendor_code"]))
    if reading["fault"] == bridge.DriveFault.WATCHDOG:
        report.add(subject, "fault", "warning", f"{reason}; the next run clears this")
    elif reading["fault"] not in (bridge.DriveFault.NONE, bridge.DriveFault.RESET):
        report.add(subject, "fault", "failed", reason)


def _check_drive(report: Report, wiring: Wiring, i: int, readings: np.ndarray) -> float:
    drive, joint = wiring.rig.drives[i], wiring.rig.mechanism.inputs[i]
    subject, sensor = f"drive {joint.name}", wiring.axes[wiring.sensor_channel(i)]
    motor = wiring.axes[wiring.motor_channel(i)]
    step = sensor.resolution / abs(sensor_scale(drive).gain)
    _check_device(report, wiring, i, readings, step)
    try:
        q = position(wiring, i, readings)
    except InputError as error:
        q = math.nan
        verdict: Verdict = "ok" if drive.homing else "warning"
        report.add(subject, "position", verdict, "to be found by homing (--home)" if drive.homing else str(error))
    else:
        slack, shown = drive.max_following_error, joint.brief(q)
        if not drive.min_position - slack <= q <= drive.max_position + slack:
            report.add(subject, "position", "failed", f"{shown} is outside its limits; move it, or run `rtkin zero`")
        elif assumed := wiring.assumptions.get(joint.name):
            report.add(subject, "position", "warning", f"{shown}; {assumed}")
        else:
            report.add(subject, "position", "ok", shown)
    if not sensor.has_encoder:
        blind = "there is none, so the position is assumed; a stall, a collision or a lost step goes unnoticed"
        report.add(subject, "encoder", "warning", blind)
    report.drives[joint.name] = {
        "model": motor.model,
        "encoder": sensor.encoder if sensor.has_encoder else "none",
        "position_only": motor.position_only,
        "resolution": step,
        "position": q,
    }
    return q


def _check_gains(report: Report, rig: Rig) -> None:
    for joint, drive, gains, limit in zip(
        rig.mechanism.inputs, rig.drives, servo_gains(rig), rig.torque_limits, strict=True
    ):
        able, subject = report.buses[drive.bus]["capabilities"], f"drive {joint.name}"
        figures = report.drives.setdefault(joint.name, {})
        used = able["torque_feedforward"] and not figures.get("position_only") if able else None
        figures["gains"] = gains._asdict() | {"bandwidth_hz": drive.bandwidth, "used": used}
        values = f"kp {gains.kp:.3g} N m/rad, ki {gains.ki:.3g} N m/rad/s, kd {gains.kd:.3g} N m s/rad"
        origin = f"for {drive.bandwidth:g} Hz" if drive.kp is None else "from the rig's kp"
        chatter = gains.kp * figures.get("resolution", 0.0) * drive.reduction / limit
        if figures.get("position_only"):
            report.add(subject, "gains", "ok", "it takes positions only; gains and a torque limit do not reach it")
        elif used is False:
            report.add(subject, "gains", "ok", "the servo keeps its own; bandwidth, kp, ki and kd have no effect")
        elif chatter > 0.1:
            remedy = f"one step of the encoder asks for {chatter:.0%} of the torque limit, so lower the bandwidth"
            report.add(subject, "gains", "warning", f"{values} {origin}; {remedy}")
        else:
            report.add(subject, "gains", "ok", f"{values} {origin}{'' if used else ', if the drive takes gains'}")


def _check_bodies(report: Report, rig: Rig) -> None:
    for link, body in rig.mechanism.bodies.items():
        least, middle, most = np.linalg.eigvalsh(body.inertia)
        if most > 1.02 * (least + middle):  # a flat plate is at the limit, so allow for rounded figures
            moments = f"the principal moments are {least:.3g}, {middle:.3g} and {most:.3g} kg m²"
            problem = "no real body has one above the sum of the other two (triangle inequality)"
            report.add(f"body {link}", "inertia", "warning", f"{moments}, but {problem}; check the values and units")


def _check_ending(report: Report, rig: Rig) -> None:
    endings = {
        "release": "the drives are switched off, and by the model nothing falls",
        "hold": "the drives go on holding until `rtkin release`",
        "park": "the machine is parked and switched off, and by the model it rests there",
    }
    warning = fall_warning(rig)
    report.add("drives", "on exit", "warning" if warning else "ok", warning or endings[rig.control.on_exit])


def _check_holding(report: Report, rig: Rig) -> None:
    found = survey_holding(rig)
    verdict: Verdict = "failed" if found.at_home > 1 else "warning" if found.too_hard else "ok"
    report.add("drives", "holding torque", verdict, found.message)


def _check_scheduling(report: Report, rig: Rig) -> None:
    control = rig.control
    with ThreadPoolExecutor(1) as pool:  # the priority ends with the thread
        granted = pool.submit(realtime.request, control.priority, control.cpu, control.lock_memory).result()
    report.scheduling = {
        "fifo_priority": granted.fifo_priority,
        "cpu": granted.cpu,
        "memory_locked": granted.memory_locked,
        "rtprio_limit": resource.getrlimit(resource.RLIMIT_RTPRIO)[0],
    }
    rights = {
        f"SCHED_FIFO priority {granted.fifo_priority}": granted.fifo_priority,
        f"CPU {granted.cpu}": granted.cpu is not None,
        "locked memory": granted.memory_locked,
    }
    if any(rights.values()) or not granted.notes:
        report.add(
            "host", "scheduling", "ok", ", ".join(right for right in rights if rights[right]) or "none is asked for"
        )
    for note in granted.notes:
        report.add("host", "scheduling", "warning", note)
