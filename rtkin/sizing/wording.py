"""A sizing result as sentences and tables, for the terminal and for the report."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .results import Assessment, Choice, DriveSizing, Sizing

RPM = 60 / math.tau
CHECKS = {
    "peak_torque": "peak torque",
    "speed": "speed",
    "torque_at_speed": "torque at speed",
    "heating": "heating",
    "continuous_at_speed": "continuous torque at speed",
    "peak_current": "amplifier peak current",
    "continuous_current": "amplifier continuous current",
    "gear_peak_torque": "gear peak torque",
    "gear_torque": "gear continuous torque",
    "gear_speed": "gear speed",
    "gear_mean_speed": "gear mean speed",
    "inertia_ratio": "inertia ratio",
    "locking_inertia_ratio": "inertia ratio for self-locking",
    "braking_energy": "bus capacitor energy",
    "brake_peak_power": "brake resistor peak power",
    "brake_mean_power": "brake resistor mean power",
}
_SHOWN_UNITS = {"N*m": (1.0, "N·m"), "rad/s": (RPM, "rpm")}
_MAX_RANKING_ROWS = 15
"""A table of this length fits on a screen. The result itself has the whole ranking."""


class Rows(NamedTuple):
    headers: list[str]
    rows: list[list[str]]


def figure(value: float, unit: str = "") -> str:
    """Three significant digits without an exponent, or a dash for an unknown value."""
    if not math.isfinite(value):
        return "–"
    value = 0.0 if abs(value) < 1e-9 else float(f"{value:.3g}")
    decimals = max(2 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:.{decimals}f} {unit}".rstrip()


def percent(share: float) -> str:
    return (
        "–"
        if not math.isfinite(share)
        else f"{share:.1%}"
        if abs(share) < 0.01 or 0.99 < share < 1.01
        else f"{share:.0%}"
    )


def quantity(value: float, unit: str) -> str:
    """A check's value or limit, in the unit of a datasheet."""
    factor, shown = _SHOWN_UNITS.get(unit, (1.0, unit))
    return "unbounded" if value == math.inf else figure(factor * value, shown)


def listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def reason(assessment: Assessment) -> str:
    """The reason for the verdict."""
    limit = CHECKS.get(assessment.limited_by or "")
    if assessment.verdict == "unknown":
        return f"missing: {listed(assessment.missing)}"
    if -5e-4 < assessment.margin < 0:
        return f"{limit} is at its limit"
    if assessment.margin < 0:
        return f"{limit} is {percent(-assessment.margin) if assessment.margin > -100 else 'far'} over its limit"
    only = "only " if assessment.verdict == "fail" else ""
    return f"{only}{percent(assessment.margin)} margin, limited by {limit}"


def limiting_drive(sizing: Sizing) -> DriveSizing:
    """The drive that sets the verdict."""
    return min((drive for drive in sizing.drives.values() if drive.verdict == sizing.verdict), key=lambda d: d.margin)


def headline(sizing: Sizing) -> str:
    if sizing.verdict == "pass":
        one = len(sizing.drives) == 1
        if "gear torque" in sizing.unchecked:
            return (
                "The motor passes, but its gear is not checked" if one else "All motors pass, but a gear is not checked"
            )
        return "The drive passes" if one else "All drives pass"
    names = [name for name, each in sizing.drives.items() if each.verdict == sizing.verdict]
    subject, fails = (f"Drive {names[0]}", "fails") if len(names) == 1 else (f"Drives {listed(names)}", "fail")
    return f"{subject} {fails if sizing.verdict == 'fail' else 'cannot be fully checked'}"


def explanation(sizing: Sizing) -> str:
    drive, several = limiting_drive(sizing), len(sizing.drives) > 1
    text = f"Drive {drive.name}: {reason(drive)}." if several else f"{reason(drive)[0].upper()}{reason(drive)[1:]}."
    if sizing.verdict == "pass":
        where = (f"drive {drive.name}, " if several else "") + CHECKS[drive.limited_by or ""]
        text = f"The smallest margin is {percent(drive.margin)} ({where})."
    if sizing.required_margin:
        text += f" A margin of {percent(sizing.required_margin)} is required."
    if drive.overheats_after == 0:
        text += " The ambient temperature is not below the winding's limit."
    elif math.isfinite(drive.overheats_after):
        text += f" It overheats {figure(drive.overheats_after, 's')} after a cold start."
    if drive.verdict == "fail" and drive.best and drive.best.verdict == "pass":
        text += f" A ratio of {figure(drive.best.ratio)} would pass with a margin of {percent(drive.best.margin)}."
    return text


def not_checked(sizing: Sizing) -> str:
    """The sentence that lists what was not checked, or an empty string."""
    parts = []
    for name in sizing.unchecked:
        drives = [drive.name for drive in sizing.drives.values() if name in drive.unchecked]
        parts.append(name if len(drives) == len(sizing.drives) else f"{name} ({', '.join(drives)})")
    return f"Not checked: {', '.join(parts)}." if parts else ""


def _span(span: tuple[float, float] | None) -> str:
    if span is None:
        return "none"
    low, high = map(figure, span)
    return low if low == high else f"{low} to {high}"


def _passing(choice: Choice) -> str:
    return "–" if choice.verdict == "unknown" else _span(choice.ratio_range)


_FIGURES: dict[str, Callable[[DriveSizing], str]] = {
    "motor": lambda drive: drive.motor,
    "ratio": lambda drive: f"{drive.ratio:g}",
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
    "gear output torque": lambda drive: figure(drive.gear_peak_torque, "N·m"),
    "load-to-rotor inertia": lambda drive: _span(drive.inertia_ratio),
    "winding temperature": lambda drive: quantity(drive.peak_temperature, "°C"),
    "overheats after": lambda drive: figure(drive.overheats_after, "s"),
    "best ratio": lambda drive: figure(drive.best.ratio) if drive.best else "–",
    "margin at that ratio": lambda drive: percent(drive.best.margin) if drive.best else "–",
    "ratios that pass": lambda drive: _passing(drive.best) if drive.best else "–",
}


def check_table(drive: DriveSizing) -> Rows:
    rows = [
        [CHECKS[name], *(quantity(x, each.unit) for x in (each.value, each.limit)), percent(each.usage), each.verdict]
        for name, each in drive.checks.items()
    ]
    return Rows([f"drive {drive.name}", "needed", "limit", "used", "verdict"], rows)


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
    rows, paired = [], any(choice.gear for choice in drive.ranking)
    for choice in drive.ranking[:_MAX_RANKING_ROWS]:
        why = f"no {choice.missing[-1]}" if choice.verdict == "unknown" else CHECKS[choice.limited_by or ""]
        numbers = [figure(choice.ratio), _passing(choice), percent(choice.margin)] if choice.limited_by else ["–"] * 3
        numbers = [choice.gear or "–", numbers[0], numbers[2]] if paired else numbers
        has_footnote = choice.verdict == "pass" and {"gear torque", "gear fit"} & set(choice.unchecked)
        rows.append([choice.motor, "pass*" if has_footnote else choice.verdict, *numbers, why])
    shown = f", best {len(rows)} of {len(drive.ranking)}" if len(rows) < len(drive.ranking) else ""
    columns = ["gear", "ratio"] if paired else ["ratio", "ratios that pass"]
    return Rows([f"motors for {drive.name}{shown}", "verdict", *columns, "margin", "limited by"], rows)


def ranking_footnote(drive: DriveSizing) -> str:
    """The footnote for the star in a ranking, or an empty string."""
    unchecked = {name for choice in drive.ranking if choice.verdict == "pass" for name in choice.unchecked}
    if "gear torque" in unchecked:
        torque = f" It must carry {figure(drive.gear_peak_torque, 'N·m')}." if drive.gear_peak_torque > 0 else ""
        return f"* Only the motor passes: its gear is not checked.{torque} Give --gears to check gears too."
    if "gear fit" in unchecked:
        return "* Whether the gear fits the motor is not checked. Give both catalogues a frame column."
    return ""
