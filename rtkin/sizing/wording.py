"""A sizing in words and tables, for the terminal and the report alike."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .results import Assessment, Choice, DriveSizing, Sizing

RPM = 60 / math.tau
CHECKS = {"peak_torque": "peak torque", "speed": "speed", "torque_at_speed": "torque at speed", "heating": "heating"}
_MOST_RANKED = 15


class Rows(NamedTuple):
    headers: list[str]
    rows: list[list[str]]


def figure(value: float, unit: str = "") -> str:
    """Three significant digits without an exponent, or a dash for what is unknown."""
    if not math.isfinite(value):
        return "–"
    value = 0.0 if abs(value) < 1e-9 else float(f"{value:.3g}")
    decimals = max(2 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:.{decimals}f} {unit}".rstrip()


def percent(share: float) -> str:
    return "–" if math.isnan(share) else f"{share:.1%}" if abs(share) < 0.01 or 0.99 < share < 1.01 else f"{share:.0%}"


def reason(assessment: Assessment) -> str:
    """Why the verdict is what it is."""
    limit = CHECKS.get(assessment.limited_by or "")
    if assessment.verdict == "unknown":
        return f"no {' or '.join(assessment.missing)} is known"
    if -5e-4 < assessment.margin < 0:
        return f"{limit} is at its limit"
    if assessment.margin < 0:
        return f"{limit} is {percent(-assessment.margin)} over its limit"
    only = "only " if assessment.verdict == "fail" else ""
    return f"{only}{percent(assessment.margin)} margin, limited by {limit}"


def deciding(sizing: Sizing) -> DriveSizing:
    """The drive that sets the verdict."""
    return min((drive for drive in sizing.drives.values() if drive.verdict == sizing.verdict), key=lambda d: d.margin)


def headline(sizing: Sizing) -> str:
    drive = deciding(sizing)
    if sizing.verdict == "pass":
        subject = "The drive" if len(sizing.drives) == 1 else "Every drive"
        return f"{subject} will do, with a margin of {percent(drive.margin)}"
    names = [name for name, each in sizing.drives.items() if each.verdict == sizing.verdict]
    subject = f"Drive {names[0]}" if len(names) == 1 else f"Drives {', '.join(names[:-1])} and {names[-1]}"
    return f"{subject} {'will not do' if sizing.verdict == 'fail' else 'cannot be judged'}"


def explanation(sizing: Sizing) -> str:
    drive = deciding(sizing)
    text = f"Drive {drive.name}: {reason(drive)}." if len(sizing.drives) > 1 else f"{reason(drive).capitalize()}."
    if sizing.verdict == "pass":
        text = f"Drive {drive.name} is limited by {CHECKS[drive.limited_by or '']}."
    if sizing.required_margin:
        text += f" A margin of {percent(sizing.required_margin)} is required."
    if math.isfinite(drive.overheats_after):
        text += f" It overheats {figure(drive.overheats_after, 's')} after a cold start."
    if drive.verdict == "fail" and drive.best and drive.best.verdict == "pass":
        text += f" A ratio of {figure(drive.best.ratio)} would leave {percent(drive.best.margin)}."
    return text


def _span(span: tuple[float, float] | None) -> str:
    if span is None:
        return "none"
    low, high = map(figure, span)
    return low if low == high else f"{low} to {high}"


def _passing(choice: Choice) -> str:
    return "–" if choice.verdict == "unknown" else _span(choice.ratio_range)


_FIGURES: dict[str, Callable[[DriveSizing], str]] = {
    "peak torque": lambda drive: figure(drive.peak_torque, "N·m"),
    "RMS torque": lambda drive: figure(drive.rms_torque, "N·m"),
    "peak speed": lambda drive: figure(drive.peak_speed * RPM, "rpm"),
    "peak current": lambda drive: figure(drive.peak_current, "A"),
    "peak power": lambda drive: figure(drive.peak_power, "W"),
    "peak braking power": lambda drive: figure(drive.peak_braking_power, "W"),
    "mean power": lambda drive: figure(round(drive.mean_power, 4), "W"),
    "winding loss": lambda drive: figure(drive.copper_loss, "W"),
    "braking energy": lambda drive: figure(drive.braking_energy, "J"),
    "regenerated energy": lambda drive: figure(drive.regenerated_energy, "J"),
    "gear loss, driving": lambda drive: figure(drive.gear_loss_driving or math.nan, "J"),
    "gear loss, back-driven": lambda drive: figure(drive.gear_loss_braking or math.nan, "J"),
    "load-to-rotor inertia": lambda drive: _span(drive.inertia_ratio),
    "peak temperature": lambda drive: figure(drive.peak_temperature, "°C"),
    "overheats after": lambda drive: figure(drive.overheats_after, "s"),
    "best ratio": lambda drive: figure(drive.best.ratio) if drive.best else "–",
    "margin at that ratio": lambda drive: percent(drive.best.margin) if drive.best else "–",
    "ratios that pass": lambda drive: _passing(drive.best) if drive.best else "–",
}


def check_table(sizing: Sizing) -> Rows:
    drives = sizing.drives.values()
    rows = [["motor", *(drive.motor for drive in drives)], ["ratio", *(f"{drive.ratio:g}" for drive in drives)]]
    rows += [[f"{label}, used", *(percent(d.checks[name].usage) for d in drives)] for name, label in CHECKS.items()]
    rows += [["margin", *(percent(drive.margin) for drive in drives)], ["verdict", *(d.verdict for d in drives)]]
    return Rows(["drive", *sizing.drives], rows)


def figure_table(sizing: Sizing) -> Rows:
    rows = [[label, *map(show, sizing.drives.values())] for label, show in _FIGURES.items()]
    return Rows(["at the shaft", *sizing.drives], [row for row in rows if set(row[1:]) != {"–"}])


def bearing_table(sizing: Sizing) -> Rows:
    rows = [
        [each.name, *(figure(force, "N") for force in (each.peak_force, each.rms_force, each.equivalent_force))]
        for each in sizing.bearings
    ]
    table = Rows(["bearing", "peak force", "RMS", "equivalent"], rows)
    if any(each.peak_moment > 1e-9 for each in sizing.bearings):
        table.headers.append("peak moment")
        for row, each in zip(rows, sizing.bearings, strict=True):
            row.append(figure(each.peak_moment, "N·m"))
    return table


def ranking_table(drive: DriveSizing) -> Rows:
    rows = []
    for choice in drive.ranking[:_MOST_RANKED]:
        why = f"no {choice.missing[-1]}" if choice.verdict == "unknown" else CHECKS[choice.limited_by or ""]
        numbers = [figure(choice.ratio), _passing(choice), percent(choice.margin)] if choice.limited_by else ["–"] * 3
        rows.append([choice.motor, choice.verdict, *numbers, why])
    shown = f", best {len(rows)} of {len(drive.ranking)}" if len(rows) < len(drive.ranking) else ""
    return Rows([f"motors for {drive.name}{shown}", "verdict", "ratio", "passing", "margin", "limited by"], rows)
