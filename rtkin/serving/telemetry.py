"""The machine's description and its live state, as the JSON API gives them."""

import math
import time
from typing import Any

import numpy as np

from rtkin.control.faults import Fault, FaultCode, fault_figures
from rtkin.estimation.parameters import payload_link
from rtkin.estimation.results import live_estimate
from rtkin.rig.per_drive import effort_limits, home

from .geometry import Geometry
from .jogging import jog_speeds
from .recordings import Recordings
from .simulation import Simulation
from .station import Station

API_VERSION = 1
STATE_INTERVAL = 0.04
"""Seconds between two states on a WebSocket. At 25 a second, motion looks smooth and a state costs little."""
_STATUS_INTERVAL = 1.0
_CAUSES = ("inertia", "velocity", "gravity", "external", "friction", "unexplained")

_POSITION_AGAIN = "Then recover, and give the drives' positions if they are asked for."
_REMEDIES = {
    FaultCode.EMERGENCY_STOP: "Make sure that it is safe to go on. Then recover.",
    FaultCode.FOLLOWING_ERROR: "Remove any obstacle or extra load, and check the drive's direction. Then recover.",
    FaultCode.POSITION_LIMIT: "Find what pushed the drive past its limit. Then recover, and move it back.",
    FaultCode.OVERSPEED: "Check for a load that the drive cannot hold, and for a reversed encoder. Then recover.",
    FaultCode.TORQUE_LIMIT: "Remove any obstacle, lighten the load or slow the motion. Then recover.",
    FaultCode.SINGULARITY: "Support the load and move the mechanism toward its home position. Then recover.",
    FaultCode.FEEDBACK_STALE: "Check the drive's cable and power, and the load on this computer. Then recover.",
    FaultCode.FEEDBACK_IMPLAUSIBLE: f"Check the encoder, its coupling and its cable. {_POSITION_AGAIN}",
    FaultCode.STALLED: "Free the axis, or check its encoder. Then recover.",
    FaultCode.DRIVE_FAULT: "Remove the cause that the drive reports. Then recover.",
    FaultCode.DRIVE_RESET: f"Check the drive's power supply. {_POSITION_AGAIN}",
    FaultCode.WATCHDOG: "Check the cable, and give the loop real-time priority. Then recover.",
    FaultCode.OVERHEATED: "Let the drive cool, and lighten or balance the load. Then recover.",
    FaultCode.OVERRUN: "Close other programs, lower control.rate or give the loop real-time priority. Then recover.",
    FaultCode.NON_FINITE: "Check the rig's masses and gains. Then recover.",
    FaultCode.LINK_LOST: "The link to the drives is lost, and the values shown are old. "
    "Plug the adapter in again. Then recover, which opens the port again.",
}


class Telemetry:
    """Reading it never waits for the controller, so the event loop may."""

    def __init__(self, station: Station, recordings: Recordings, simulation: Simulation | None) -> None:
        self._station, self._recordings, self._simulation = station, recordings, simulation
        self._status: dict[str, Any] = {}
        self._status_time = -math.inf
        self._geometry = Geometry(station.rig)
        self.description = self._describe()

    def _describe(self) -> dict[str, Any]:
        rig, simulation = self._station.rig, self._simulation
        mechanism, points = rig.mechanism, self._station.pointer is not None
        drives = zip(mechanism.inputs, rig.drives, home(rig), jog_speeds(rig), effort_limits(rig), strict=True)
        limits = ("min_position", "max_position", "max_speed", "max_following_error")
        return {
            "api": API_VERSION,
            "name": rig.name,
            "rate": rig.control.rate,
            "on_exit": rig.control.on_exit,
            "stop_action": rig.control.stop_action,
            "drives": [
                {"name": joint.name, "unit": joint.unit, "effort_unit": joint.units.effort, "home": at_home}
                | {key: getattr(drive, key) for key in limits}
                | {"max_jog_speed": jog_speed, "effort_limit": effort}
                for joint, drive, at_home, jog_speed, effort in drives
            ],
            "output": {
                "kind": mechanism.output_kind,
                "coordinates": [] if mechanism.orients else [output._asdict() for output in mechanism.outputs],
            },
            "links": list(mechanism.links),
            "buses": list(rig.buses),
            "geometry": self._geometry.shapes(),
            "payload_link": payload_link(rig),
            "can": {"point": points, "stabilise": points and bool(rig.base.attitude), "simulate": bool(simulation)},
            "events": simulation.event_keys if simulation else {},
        }

    def state(self) -> dict[str, Any]:
        station, machine = self._station, self._station.machine
        fault, moving = station.fault, machine.moving  # read first, so that the sample is not older than these
        state, recent, holder = machine.state, machine.history(STATE_INTERVAL), station.holder
        estimate = live_estimate(station.rig, vars(state))

        def mean(name: str) -> np.ndarray:
            return np.atleast_1d(recent[name].mean(axis=0))

        return {
            "time": state.time,
            "phase": state.phase.name.lower(),
            "activity": state.activity.name.lower(),
            "moving": moving,
            "limiting": state.limiting.name.lower() if state.limiting else None,
            **{key: getattr(state, key) for key in ("powered", "margin", "motion_time", "base_attitude")},
            **{
                key: np.atleast_1d(getattr(state, key)) for key in ("q", "qd", "q_ref", "output", "temperature", "heat")
            },
            "error": mean("error"),
            "error_peak": np.atleast_1d(np.abs(recent["error"]).max(axis=0)),
            "torque": mean("torque"),
            "torque_by_cause": {cause: mean(f"{cause}_torque") for cause in _CAUSES},
            "estimate": {
                "link": estimate.link,
                "parameters": {name: parameter._asdict() for name, parameter in estimate.parameters.items()},
            },
            "frame": self._geometry.poses(state.q),
            "pointing": self._pointing(),
            "fault": fault and _fault(fault),
            "control": holder and {"id": holder.id, "name": holder.name},
            "stops": station.stops,
            "recording": self._recordings.current,
            **self._slow_figures(),
        }

    def _pointing(self) -> dict[str, Any] | None:
        if self._station.pointer is None:
            return None
        sight = self._station.pointer.state
        return {key: getattr(sight, key) for key in ("azimuth", "elevation", "direction", "stale")}

    def _slow_figures(self) -> dict[str, Any]:
        if time.monotonic() - self._status_time >= _STATUS_INTERVAL:
            status, self._status_time = self._station.machine.status, time.monotonic()
            timing = {key: getattr(status, key) for key in ("ticks", "missed", "lateness_p99")}
            self._status = {"timing": timing, "notes": status.notes}
        return self._status


def _fault(fault: Fault) -> dict[str, Any]:
    return fault_figures(fault) | {"remedy": _REMEDIES.get(fault.code, "Remove the cause. Then recover.")}
