"""What `run` shows: the live status, and the summary at the end."""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from rtkin.control.controller import Controller
from rtkin.control.state import State
from rtkin.control.status import Status
from rtkin.estimation.results import estimate_summary
from rtkin.files.text import one_line
from rtkin.motion.trajectory import Trajectory
from rtkin.reports.run_quality import missed_ticks_warnings
from rtkin.rig import Rig

from .output import console, table
from .tracking import Tracking

_CAUSES = ("inertia", "velocity", "gravity", "external", "friction", "unexplained")
_AVERAGING_TIME = 0.02
"""For the live view, in which single ticks would show mostly the servo's noise."""


def number(value: float, form: str, unit: str = "") -> str:
    return f"{value:{form}}{unit}" if math.isfinite(value) else "-"


def _printed(unit: str) -> str:
    """A file's spelling of a unit, as it follows a number."""
    return " " + unit.replace("*", " ").replace("^2", "²")


def _effort_format(peaks: Any) -> str:
    """Three decimals, or as many as a light machine needs for two digits of its largest torque."""
    largest = max((peak for peak in np.atleast_1d(peaks) if peak > 0), default=1.0)
    return f"7.{min(max(3, 1 - math.floor(math.log10(largest))), 6)}f"


def _headline(state: State, status: Status, trajectory: Trajectory) -> str:
    playing = f" {state.motion_time:.1f} of {trajectory.end:.1f} s" if math.isfinite(state.motion_time) else ""
    limiting = f", limited by {state.limiting.name.lower()}" if state.limiting else ""
    doing = f"{state.phase.name.lower()}, {state.activity.name.lower()}{playing}{limiting}"
    return f"{doing}; margin {state.margin:.2f}; {status.ticks} ticks, {status.missed} missed"


def _load_tables(rig: Rig, state: State, recent: dict[str, np.ndarray]) -> list[Table]:
    split = np.column_stack([np.atleast_1d(recent[f"{cause}_torque"].mean(axis=0)) for cause in _CAUSES])
    totals = np.column_stack([state.torque_rms, state.torque_peak, state.reflected_inertia, 100 * np.sqrt(state.heat)])
    causes, figures, form = [], [], _effort_format(state.torque_peak)
    for joint, parts, (rms, peak, inertia, heat) in zip(rig.mechanism.inputs, split, totals, strict=True):
        effort, mass = _printed(joint.units.effort), _printed(joint.units.inertia)
        causes.append([f"{joint.name},{effort}", *(number(part, form) for part in parts)])
        efforts = number(rms, form, effort), number(peak, form, effort)
        figures.append([joint.name, *efforts, number(inertia, "9.3g", mass), number(heat, "4.0f", "%")])
    sizes = np.linalg.norm([state.link_force, state.link_moment], axis=2).T
    links = [
        [link, number(force, "8.3f", " N"), number(moment, "8.4f", " N m")]
        for link, (force, moment) in zip(rig.mechanism.links, sizes, strict=True)
        if link in rig.mechanism.bodies
    ]
    pairs = [list(itertools.chain(*links[k : k + 2])) for k in range(0, len(links), 2)]
    return [
        table(["load", *_CAUSES], causes),
        table(["drive", "RMS", "peak", "reflected inertia", "heating"], figures),
        table(["link", "inertia force", "moment"] * min(len(links), 2), pairs),
    ]


def _with_sigma(value: float, sigma: float) -> str:
    return f"{value:.3g} ± {float(f'{sigma:.1g}'):g}" if math.isfinite(sigma) else "?"


def _estimate_lines(summary: dict[str, Any]) -> dict[str, str]:
    """Each family of parameters of which at least one is identifiable."""
    parameters, lines = summary["parameters"], {}
    families = {"Mass": "mass", "Mass×offset": "mass_offset_.", "Inertia": r"inertia_(.)\1"}
    for title, pattern in (families | {"Friction": "friction_.+", "Viscous": "viscous_.+"}).items():
        members = [parameter for name, parameter in parameters.items() if re.fullmatch(pattern, name)]
        if any(math.isfinite(member["sigma"]) for member in members):
            texts = [_with_sigma(member["value"], member["sigma"]) for member in members]
            units = [member["unit"] for member in members]
            each = ", ".join(f"{text} {unit}" for text, unit in zip(texts, units, strict=True))
            lines[title] = each if len(set(units)) > 1 else f"{', '.join(texts)} {units[0]}"
    hidden = list(summary["unrevealed"])
    for family in ("mass_offset", "inertia", "friction", "viscous_friction"):
        if (names := {name for name in parameters if name.startswith(family)}) and names <= set(hidden):
            hidden = list(dict.fromkeys(family if name in names else name for name in hidden))
    unknown = f"; not identifiable from this motion: {', '.join(hidden) if lines else 'everything'}" if hidden else ""
    return {"Payload": f"estimate for {summary['link']}{unknown}", **lines}


def _aligned(lines: dict[str, Any]) -> list[str]:
    return [f"{name:<11} {text}" for name, text in lines.items() if text]


def _view(controller: Controller, trajectory: Trajectory) -> Group:
    rig, state, status, rows = controller.rig, controller.state, controller.status, []
    for i, joint in enumerate(rig.mechanism.inputs):
        scale, unit, effort = joint.units.factor, joint.units.symbol, _printed(joint.units.effort)
        q, qd, error, torque = (np.atleast_1d(field)[i] for field in (state.q, state.qd, state.error, state.torque))
        moving = [
            number(q * scale, "8.2f", unit),
            number(qd * scale, "7.0f", f"{unit}/s"),
            number(error * scale, "7.3f", unit),
        ]
        name = f"{joint.name} (assumed)" if joint.name in status.assumed else joint.name
        rows.append([name, *moving, number(torque, _effort_format(state.torque_peak), effort)])
    return Group(
        Text(_headline(state, status, trajectory)),
        table(["drive", "position", "speed", "error", "torque"], rows),
        *_load_tables(rig, state, controller.history(max(_AVERAGING_TIME, 2 * rig.control.period))),
        *map(Text, _aligned(_estimate_lines(estimate_summary(controller.estimate)))),
    )


@contextlib.contextmanager
def progress(controller: Controller, trajectory: Trajectory, quiet: bool) -> Iterator[Callable[[], None]]:
    """Gives a function that shows the status on standard error: live on a terminal, else a line now and then."""
    errors, said = console(stderr=True), -math.inf

    def say() -> None:
        nonlocal said
        if not quiet and (state := controller.state).time - said >= max(1.0, trajectory.duration / 100):
            errors.print(_headline(state, controller.status, trajectory), soft_wrap=True)
            said = state.time

    if not errors.is_terminal:
        yield say
        return
    with Live(console=errors, transient=True, auto_refresh=False) as live:
        yield lambda: live.update(_view(controller, trajectory), refresh=True)


def summary(controller: Controller, tracking: Tracking) -> dict[str, Any]:
    """The result as --json prints it."""
    (rms_angle, rms_distance), (peak_angle, peak_distance) = tracking.error.rms, tracking.error.peak
    rig, status, heat = controller.rig, controller.status, np.atleast_1d(controller.state.heat)
    granted = status.granted
    source = "none" if status.assumed and tracking.source == "encoder" else tracking.source
    return {
        "rig": rig.name,
        "rate_hz": rig.control.rate,
        "ticks": status.ticks,
        "missed": status.missed,
        "tracking_source": source,
        "tracking_rms_deg": math.degrees(rms_angle),
        "tracking_max_deg": math.degrees(peak_angle),
        "tracking_rms_mm": 1e3 * rms_distance,
        "tracking_max_mm": 1e3 * peak_distance,
        "lateness_median_us": 1e6 * status.lateness_median,
        "lateness_p99_us": 1e6 * status.lateness_p99,
        "lateness_max_us": 1e6 * status.lateness_max,
        "computation_mean_us": 1e6 * status.computation_mean,
        "scheduling": granted
        and {key: getattr(granted, key) for key in ("fifo_priority", "cpu", "memory_locked", "cpus_awake")},
        "drives": {
            joint.name: {
                "assumed": joint.name in status.assumed,
                "error_rms": tracking.drive_error.rms[i],
                "torque_rms": tracking.torque.rms[i],
                "torque_peak": tracking.torque.peak[i],
                "torque_limit": rig.torque_limits[i] * rig.drives[i].reduction,
                "heat": heat[i],
                "heating": np.sqrt(heat[i]),
            }
            for i, joint in enumerate(rig.mechanism.inputs)
        },
        "estimate": estimate_summary(controller.estimate),
        "buses": status.links,
        "dropped_samples": status.dropped_samples,
        "notes": status.notes,
        "warnings": missed_ticks_warnings(status.ticks, status.missed),
    }


def empty_summary(rig: Rig) -> dict[str, Any]:
    """The same keys, for a run that ended before its first tick."""
    unknown = ["tracking_source", "tracking_rms_deg", "tracking_max_deg", "tracking_rms_mm", "tracking_max_mm"]
    unknown += ["lateness_median_us", "lateness_p99_us", "lateness_max_us", "computation_mean_us"]
    unknown += ["scheduling", "drives", "estimate", "buses"]
    known = {"rig": rig.name, "rate_hz": rig.control.rate, "ticks": 0, "missed": 0, "dropped_samples": 0, "notes": []}
    return known | {"warnings": []} | dict.fromkeys(unknown)


def _scheduling(granted: dict[str, Any] | None) -> str:
    if granted is None:
        return "lockstep, on a virtual clock"
    priority = f"SCHED_FIFO {granted['fifo_priority']}" if granted["fifo_priority"] else "ordinary priority"
    cpu = "any CPU" if granted["cpu"] is None else f"CPU {granted['cpu']}"
    memory = "memory locked" if granted["memory_locked"] else "memory not locked"
    return f"{priority}, {cpu}, {memory}, idle CPUs {'kept awake' if granted['cpus_awake'] else 'may sleep'}"


def print_summary(rig: Rig, result: dict[str, Any]) -> None:
    errors = [
        f"{result[f'tracking_rms_{key}']:.4f}{unit} RMS, {result[f'tracking_max_{key}']:.4f}{unit} at most"
        for key, unit in (("deg", "°"), ("mm", " mm"))
        if math.isfinite(result[f"tracking_rms_{key}"])
    ]
    source = "the simulator's true position" if result["tracking_source"] == "true" else "the encoders"
    no_figure = "not measured (no encoder)" if result["tracking_source"] == "none" else "nothing was played"
    late = (
        f"{result[f'lateness_{key}_us']:.0f} µs {name}"
        for key, name in (("median", "median"), ("p99", "p99"), ("max", "at most"))
    )
    recording = result["files"].get("recording")
    lines = {
        "Tracking": f"{'; '.join(errors)}, by {source}" if errors else no_figure,
        "Ticks": f"{result['ticks']} at {result['rate_hz']:g} Hz, {result['missed']} missed",
        "Lateness": result["scheduling"] and ", ".join(late),
        "Scheduling": _scheduling(result["scheduling"]),
        "Recording": recording and f"{recording}, {result['dropped_samples']} samples dropped",
    }
    rows, form = [], _effort_format([drive["torque_peak"] for drive in result["drives"].values()])
    for joint, drive in zip(rig.mechanism.inputs, result["drives"].values(), strict=True):
        scale, unit, effort = joint.units.factor, joint.units.symbol, _printed(joint.units.effort)
        efforts = (number(drive[f"torque_{key}"], form, effort) for key in ("rms", "peak", "limit"))
        rows.append([joint.name, number(scale * drive["error_rms"], ".4f", unit), *efforts])
        rows[-1].append(number(100 * drive["heating"], ".0f", "%"))
    out = console()
    out.print("\n".join([one_line(rig.name), *_aligned(lines)]), soft_wrap=True)
    out.print(table(["drive", "encoder error RMS", "torque RMS", "peak", "limit", "heating"], rows))
    out.print("\n".join(_aligned(_estimate_lines(result["estimate"]))), soft_wrap=True)
    for note in result["notes"]:
        out.print(f"note: {note}", soft_wrap=True)
    for warning in result["warnings"]:
        out.print(f"warning: {warning}", soft_wrap=True, style="bold yellow")
