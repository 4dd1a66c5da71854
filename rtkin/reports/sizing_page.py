"""The report of a sizing, and the sections that other reports take from it."""

import math
from typing import Any

import numpy as np

from rtkin.files.text import PathLike
from rtkin.mechanisms.coordinate_units import UNITS
from rtkin.recording.reader import Recording
from rtkin.rig.drive_train import available_efforts, envelope, supply_level
from rtkin.sizing import DriveSizing, Sizing, WorstCase, wording
from rtkin.sizing.ratings import voltage_of_ratings
from rtkin.sizing.record import assumptions, input_tables
from rtkin.sizing.sizing import Source, is_csv_log, open_source
from rtkin.sizing.wording import RPM, Rows, figure

from .charts import COLOURS, Chart, ChartAxis, Series, against_time, fitted
from .film import Film, film, recorded_positions, times_around_peak, worst_case_film
from .page import Outcome, Page, Section

_PARTS = {"inertia": "c0", "velocity": "c3", "gravity": "c2", "external": "c4", "friction": "c1"}
_VISIBLE = 0.005
"""A part of the torque is drawn if it reaches this share of the peak."""
_NEAR = 0.4
"""A limit is included in the default view if the cycle reaches this share of it."""
_ENVELOPE_POINTS = 200


def write_sizing_report(
    sizing: Sizing, source: Source | PathLike, path: PathLike, *, overwrite: bool = False
) -> Outcome:
    """Write the calculation record of a sizing as one HTML page.

    Args:
        sizing: The result of `rtkin.sizing.size`.
        source: The motion, recording or worst case that was sized. The animation shows it.
        path: The HTML file.
        overwrite: Whether an existing file may be replaced.

    Returns:
        The `verdict` ("pass", "fail" or "unknown"), `headline` and `detail` at the top of the page.

    Raises:
        FileError: If the page exists or cannot be written.
    """
    animation = sizing_film(sizing, None if is_csv_log(source, sizing.measured) else open_source(sizing.rig, source))
    envelopes, *loads = cycle_sections(sizing)
    file: Any = None if isinstance(source, WorstCase) else getattr(source, "path", getattr(source, "source", source))
    sections = [
        envelopes,
        check_section(sizing),
        *([_motion(sizing)] if sizing.positions else []),
        *loads,
        *figure_sections(sizing),
        Section(
            "Inputs", "A rating's source is the rig file, unless the file names one.", inputs=input_tables(sizing, file)
        ),
        Section("Assumptions", items=assumptions(sizing)),
    ]
    subject = f"sized for {sizing.duty}"
    page = Page(sizing.rig.name, subject, outcome(sizing), sections, animation, sizing, (), sizing.notes, signed=True)
    return page.write(path, overwrite)


def outcome(sizing: Sizing) -> Outcome:
    return Outcome(sizing.verdict, wording.headline(sizing), wording.explanation(sizing))


def sizing_film(sizing: Sizing, source: Source | None) -> Film | None:
    """Without a source, it shows the positions that the sizing has kept."""
    if isinstance(source, WorstCase):
        return worst_case_film(sizing.rig.mechanism, source)
    times = times_around_peak(sizing)
    if source is None:
        q = np.column_stack([np.interp(times, *trace) for trace in sizing.positions.values()])
    elif isinstance(source, Recording):
        q = recorded_positions(source, "q_ref", times)
    else:
        q = source.sample(times).position
    return film(sizing.rig.mechanism, times, q)


def cycle_sections(sizing: Sizing) -> list[Section]:
    """The envelope first, and then the loads over time."""
    drives = list(sizing.drives.values())
    near, whole = ([_envelope(sizing, index, whole) for index in range(len(drives))] for whole in (False, True))
    sections = [Section("Torque-speed envelope", "At the shaft. Below zero, the motor brakes.", near, whole)]
    if drives[0].traces:
        sections.append(Section("Loads", "Each motor's torque, split by cause.", list(map(_loads, drives))))
    if sizing.bearings:
        forces = [
            Series(each.name, *each.trace, f"c{index % COLOURS}", "line" if index < COLOURS else "dashed")
            for index, each in enumerate(sizing.bearings)
        ]
        text = "The equivalent force is the cubic mean over the angle turned, for a ball bearing's life."
        chart = against_time("Force in each joint", "N", forces)
        sections.append(Section("Bearing reactions", text, [chart], tables=[wording.bearing_table(sizing)]))
    return sections


def figure_sections(sizing: Sizing) -> list[Section]:
    text = "Energies are those of one cycle. Other ratios are taken to have the present gear's efficiency."
    headers, rows = wording.figure_table(sizing)
    rows = [row for row in rows if row[0] not in ("motor", "ratio")]  # the drives' cards have these
    half = math.ceil(len(rows) / 2)
    sections = [Section("Figures", text, tables=[Rows(headers, rows[:half]), Rows(headers, rows[half:])])]
    if rankings := [wording.ranking_table(drive) for drive in sizing.drives.values() if drive.ranking]:
        text = "Each motor with its best ratio or gear. Of those that pass, the smallest comes first."
        footnotes = dict.fromkeys(map(wording.ranking_footnote, sizing.drives.values()))
        sections.append(Section("Catalogue", " ".join([text, *footnotes]).strip(), tables=rankings))
    return sections


def _motion(sizing: Sizing) -> Section:
    charts, inputs = [], sizing.rig.mechanism.inputs
    for title, traces, per in (("Position", sizing.positions, ""), ("Speed", sizing.speeds, "/s")):
        for unit, units in UNITS.items():
            series = [
                Series(joint.name, time, units.factor * value, f"c{index}")
                for index, (joint, (time, value)) in enumerate(zip(inputs, traces.values(), strict=True))
                if joint.unit == unit
            ]
            label = units.symbol.strip().replace("°", "degrees") + per
            charts += [against_time(title, label, series)] if series else []
    return Section("Motion", "At the joints.", charts)


def check_section(sizing: Sizing) -> Section:
    text = "Heating is given as the steady torque that corresponds to the winding's highest temperature."
    return Section("Checks", text, tables=[wording.check_table(drive) for drive in sizing.drives.values()])


def _regions(sizing: Sizing, drive: DriveSizing, index: int, fastest: float) -> list[Series]:
    """The available torque at each speed, at the supply's voltage and the winding's highest temperature."""
    joint, motor = sizing.rig.drives[index], sizing.rig.motors[index]
    joint = joint.model_copy(update={"gear": None, "supply_voltage": joint.supply_voltage or motor.voltage})
    line = {} if motor.stall_torque else {"no_load_speed": None}
    motor = motor.model_copy(update={"voltage": voltage_of_ratings(motor), **line})
    hottest = np.fmin(drive.peak_temperature, motor.max_temperature or math.nan) if drive.peak_temperature > 0 else 0.0
    speed = np.linspace(0, np.fmin(drive.checks["speed"].limit * (1 - 1e-9), fastest), _ENVELOPE_POINTS)
    peak = available_efforts(envelope(joint, motor, hottest), speed / joint.reduction) / joint.reduction
    limits = [("peak", "ground", peak)]
    if (continuous := drive.checks["heating"].limit) > 0:
        share = np.ones(len(speed))
        if motor.continuous_torque_speed and motor.rated_torque:
            speeds, torques = np.transpose(motor.continuous_torque_speed)
            share = (
                np.interp(speed / min(supply_level(joint, motor), 1), speeds, torques, right=0.0) / motor.rated_torque
            )
        limits.append(("continuous", "pass", np.minimum(peak, continuous * np.minimum(share, 1.0))))
    around = RPM * np.append(speed, speed[::-1])
    return [Series(label, around, np.append(up, -down[::-1]), colour, "area") for label, colour, (up, down) in limits]


def _envelope(sizing: Sizing, index: int, whole: bool) -> Chart:
    """Unless it is `whole`, a limit is in view only if the cycle still fills a good part of the chart."""
    drive = list(sizing.drives.values())[index]
    speed, torque = drive.operating_points.T
    fastest, strongest = (
        max(check.value, check.limit) if check.limit > 0 and (whole or check.usage > _NEAR) else check.value
        for check in (drive.checks["speed"], drive.checks["peak_torque"])
    )
    x, y = fitted("speed, rpm", RPM * fastest), fitted("N·m", [-strongest, strongest])
    series = _regions(sizing, drive, index, 1.1 * x.high / RPM)
    series.append(Series("cycle" if drive.traces else "worst cases", RPM * speed, torque, f"c{index}", "dots"))
    series.append(Series("RMS", [0, RPM * drive.peak_speed], [drive.rms_torque] * 2, "ink", "dashed"))
    caption = f"up to {figure(drive.peak_torque, 'N·m')} and {figure(RPM * drive.peak_speed, 'rpm')}"
    return Chart(f"Drive {drive.name}", ChartAxis(x.label, -0.01 * x.high, x.high), y, series, caption)


def _loads(drive: DriveSizing) -> Chart:
    series = [
        Series(name, *drive.traces[name], colour, "thin")
        for name, colour in _PARTS.items()
        if np.abs(drive.traces[name].value).max() > _VISIBLE * drive.peak_torque
    ]
    total, model = drive.traces["total"], drive.traces["model"]
    measured = [] if np.array_equal(total.value, model.value) else [Series("measured", *total, "faint", "thin")]
    series = [*measured, *series, Series("model's total" if measured else "total", *model, "ink")]
    peak = f"peak {figure(drive.peak_torque, 'N·m')} at {drive.peak_time:.2f} s, RMS {figure(drive.rms_torque, 'N·m')}"
    return against_time(f"Drive {drive.name}", "N·m", series, peak)
