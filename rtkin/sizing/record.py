"""The inputs and the assumptions of a sizing, in words, so that another engineer can check it."""

import hashlib
import tomllib
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from rtkin.files.documents import Section
from rtkin.files.text import PathLike
from rtkin.rig import Drive, Motor, Rig
from rtkin.rig.mechanisms import mechanism_table
from rtkin.rig.thermal import has_two_bodies

from .braking import RESISTOR_WINDOW
from .heating import ASSUMED_WINDING_SPEEDUP, WINDOW
from .ratings import ASSUMED_MAX_TEMPERATURE
from .results import Sizing
from .wording import Rows, listed

_DRIVE_KEYS = (
    "ratio",
    "lead",
    "efficiency",
    "friction",
    "viscous_friction",
    "max_torque",
    "max_current",
    "rated_current",
    "supply_voltage",
    "max_speed",
    "max_acceleration",
)
_DEFAULT = "default"


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            yield from ((f"{prefix}{key}[{index}]", _text(item)) for index, item in enumerate(value))
        else:
            yield f"{prefix}{key}", _text(value)


def _ratings(title: str, section: Section, written: Mapping[str, Any], file: str, keys: tuple[str, ...] = ()) -> Rows:
    """Each value as the file gives it, or else the default that was used."""
    used, source = section.model_dump(mode="json", exclude_none=True), getattr(section, "source", "") or file
    rows = [
        [key, _text(written.get(key, used[key])), source if key in written else _DEFAULT]
        for key in keys or used
        if key in used and key != "source" and (key in written or used[key] not in ("", False))
    ]
    return Rows([title, "value", "source"], rows)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _calculation(sizing: Sizing, duty_file: PathLike | None, ambient_source: str) -> Rows:
    rig = sizing.rig
    rows = [["rig", Path(rig.source).name, f"SHA-256 {_digest(rig.text.encode())}…"], ["duty", sizing.duty, ""]]
    if duty_file is not None and Path(duty_file).is_file():
        with open(duty_file, "rb") as file:
            rows[-1][-1] = f"SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()[:16]}…"
    rows += [
        ["ambient temperature", f"{rig.estimation.ambient:g} °C", ambient_source],
        ["required margin", f"{100 * sizing.required_margin:g}%", "option" if sizing.required_margin else _DEFAULT],
        ["program", f"rtkin {metadata.version('rtkin')}", ""],
    ]
    return Rows(["calculation", "value", "source"], rows)


def input_tables(sizing: Sizing, duty_file: PathLike | None) -> list[Rows]:
    """Everything that the result depends on. Drives with the same motor or the same values share a table."""
    rig, document, file = sizing.rig, tomllib.loads(sizing.rig.text), Path(sizing.rig.source).name
    given = document["mechanism"]
    mechanism = [[key, value, file] for key, value in _flat(given)]
    defaults = {key: value for key, value in mechanism_table(rig.mechanism).items() if key not in given}
    mechanism += [
        [key, value, file if key == "gravity" and "base" in document else _DEFAULT] for key, value in _flat(defaults)
    ]
    others: dict[str, Any] = {key: document[key] for key in ("base", "loads") if key in document}
    masses = [*_flat(document.get("bodies", {})), *_flat(others)]
    tables = [
        _calculation(sizing, duty_file, file if "ambient" in document.get("estimation", {}) else _DEFAULT),
        Rows(["mechanism", "value", "source"], mechanism),
        Rows(["bodies and loads", "value", "source"], [[key, value, file] for key, value in masses]),
    ]
    shared: dict[tuple[str, str], tuple[list[str], Rows]] = {}
    for name, drive, motor in zip(sizing.drives, rig.drives, rig.motors, strict=True):
        written = {**document["drives"].get("all", {}), **document["drives"].get(name, {})}
        gear = written.get("gear", {})
        inherited = {key: gear[key] for key in ("ratio", "efficiency") if key in gear}
        inherited |= {"supply_voltage": document["supply"]["voltage"]} if rig.supply.voltage else {}
        parts = [
            _ratings("drive", drive, inherited | written, file, _DRIVE_KEYS),
            _ratings("motor of", motor, document["motors"][drive.motor], file),
            *([_ratings("gear of", drive.gear, gear, file)] if drive.gear else []),
        ]
        for part in parts:
            shared.setdefault((part.headers[0], repr(part.rows)), ([], part))[0].append(name)
    tables += [
        Rows([f"{rows.headers[0]} {listed(names)}", *rows.headers[1:]], rows.rows) for names, rows in shared.values()
    ]
    tables.append(_ratings("supply", rig.supply, document.get("supply", {}), file))
    return [table for table in tables if table.rows]


def _thermal_assumption(motor: Motor) -> str:
    if has_two_bodies(motor):
        return (
            "The winding and the housing warm separately. The motor is mounted as in its datasheet. "
            "Losses other than the copper loss are proportional to the speed."
        )
    if motor.thermal_time_constant or motor.winding_time_constant:
        return (
            "The motor warms as one body, and is mounted as in its datasheet. Unless the cycle is short and "
            f"repeated, it must also pass with a winding that warms up to {ASSUMED_WINDING_SPEEDUP:g} times faster."
        )
    return f"No thermal time constant is given, so the RMS torque of every {WINDOW:g} s must be within the rating."


def _drive_assumptions(rig: Rig, drive: Drive, motor: Motor) -> Iterator[str]:
    yield _thermal_assumption(motor)
    if motor.stall_torque and motor.no_load_speed:
        limit = "" if motor.max_temperature is not None else f", whose limit is taken as {ASSUMED_MAX_TEMPERATURE:g} °C"
        yield (
            f"The torque-speed line is for the winding's highest temperature{limit}. The winding's inductance "
            "and the amplifier's voltage drop are neglected."
        )
    if not drive.supply_voltage:
        yield "The supply has the motor's rated voltage, and does not sag."
    elif motor.torque_speed and motor.voltage and drive.supply_voltage < motor.voltage:
        yield "The torque-speed curve is recalculated for the lower supply voltage."
    gear = drive.gear
    if drive.efficiency < 1:
        yield "The gear's efficiency does not depend on the load, the speed or the temperature."
        if not (gear and (gear.reverse_efficiency or gear.self_locking)):
            yield "The gear's back-driving efficiency equals its forward efficiency."
    if gear and gear.self_locking:
        yield "The self-locking gear holds its load at rest without the motor, even under vibration."
    if (gear or drive.ratio != 1) and not (gear and gear.inertia is not None):
        yield "The gear has no inertia."
    if rig.supply.brake_power:
        yield f"The brake resistor takes all returned energy, and averages its power over {RESISTOR_WINDOW:g} s."


def assumptions(sizing: Sizing) -> list[str]:
    """The calculation's assumptions. One that applies to only some drives begins with their names."""
    rig, found = sizing.rig, dict[str, list[str]]()
    for name, drive, motor in zip(sizing.drives, rig.drives, rig.motors, strict=True):
        for sentence in _drive_assumptions(rig, drive, motor):
            found.setdefault(sentence, []).append(name)
    general = [
        "The torques are the measured ones. A peak between two samples can be missed."
        if sizing.measured
        else "The drives follow the motion exactly. The servo's torque for correcting errors and noise is neglected.",
        "Links and gears are rigid and have no backlash. Shocks, emergency stops and wear are neglected.",
        "The strength of links, bearings, belts and screws is not checked.",
    ]
    if sizing.positions:
        general.append("The cycle runs once, from a cold start." if sizing.once else "The cycle repeats continuously.")
    return general + [
        sentence if len(names) == len(sizing.drives) else f"{listed(names)}: {sentence}"
        for sentence, names in found.items()
    ]
