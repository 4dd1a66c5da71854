"""The report of a tuning: for each drive the plant, and the open loop and step response before and after."""

import math
from collections.abc import Sequence

import numpy as np

from rtkin.files.text import PathLike
from rtkin.mechanisms.results import Coordinate
from rtkin.sizing.wording import Rows, figure
from rtkin.tuning import DriveTuning, Margins, Tuning
from rtkin.tuning.models import step_response

from .charts import COLOURS, Chart, ChartAxis, Series, fitted
from .page import Outcome, Page, Section


def verdict(tuning: Tuning) -> Outcome:
    wanted = f"{tuning.gain_margin_db:g} dB and {tuning.phase_margin_deg:g}°"
    if not tuning.drives:
        return Outcome("unknown", "There is nothing to tune", "No drive has gains that rtkin can set.")
    if tuning.passed:
        return Outcome("pass", "The margins are confirmed", f"Every tuned drive keeps {wanted} at every pose.")
    failed = ", ".join(name for name, drive in tuning.drives.items() if not drive.passed)
    return Outcome("fail", "The margins are not confirmed", f"Drive {failed} misses {wanted}, so no rig is written.")


def _margins(found: Margins) -> str:
    return f"{found.gain_db:.1f} dB, {found.phase_deg:.0f}°" if found.stable else "unstable"


def result_table(tuning: Tuning) -> Rows:
    """A column for each drive."""
    inputs, columns = {joint.name: joint for joint in tuning.rig.mechanism.inputs}, []
    for name, drive in tuning.drives.items():
        after, plant = drive.after, drive.plants[0]
        filters = [f"notch {figure(notch[0], 'Hz')}" for notch in after.notches]
        filters += [f"low-pass {figure(after.low_pass, 'Hz')}"] if after.low_pass else []
        columns.append(
            {
                "inertia at the joint": f"{plant.inertia:.3g} {inputs[name].units.inertia}",
                "delay": f"{1e3 * plant.delay:.2f} ms",
                "resonances": ", ".join(figure(hz, "Hz") for hz in drive.resonances_hz) or "none",
                "margins before": _margins(drive.margins_before),
                "margins after": _margins(drive.margins),
                "crossover": figure(drive.margins.crossover_hz, "Hz"),
                "kp, new over old": figure(after.kp / drive.before.kp if drive.before.kp else math.nan),
                "filters": ", ".join(filters) or "none",
            }
        )
    return Rows(
        ["drive", *tuning.drives], [[key, *(column[key] for column in columns)] for key in (columns or [{}])[0]]
    )


def _degrees(response: np.ndarray) -> np.ndarray:
    """From -280° to 80°, where the phase of a motor's position lies."""
    return np.asarray((np.angle(response, deg=True) + 280) % 360 - 280)


def _bode(title: str, unit: str, band: ChartAxis, curves: Sequence[Series], caption: str) -> list[Chart]:
    gains = [each._replace(y=20 * np.log10(np.abs(each.y))) for each in curves]
    phases = [each._replace(y=_degrees(np.asarray(each.y))) for each in curves]
    levels = np.concatenate([each.y for each in gains])
    return [
        Chart(f"{title}: gain", band, ChartAxis(unit, levels.min() - 3, levels.max() + 3), gains, caption),
        Chart(f"{title}: phase", band, ChartAxis("degrees", -280, 80), phases),
    ]


def _step(drive: DriveTuning) -> Chart:
    before, plant = drive.margins_before, drive.plants[0]
    slowest = min(servo.kp / servo.kd if servo.kd else math.inf for servo in (drive.before, drive.after))
    duration = float(np.clip(12 / min(slowest, math.tau * max(drive.margins.crossover_hz, 0.1)), 0.05, 3))
    servos = [("before", drive.before, "c1")] * before.stable + [("after", drive.after, "c0")] * drive.margins.stable
    series = [Series(label, *step_response(plant, servo, duration), colour) for label, servo, colour in servos]
    caption = "of the motor, calculated from the fitted plant" + ("" if before.stable else "; unstable before")
    return Chart(
        "Step response",
        ChartAxis("time, s", 0, duration),
        fitted("of the step", *(s.y for s in series)),
        series,
        caption,
    )


def _section(joint: Coordinate, drive: DriveTuning, joints: Sequence[Coordinate]) -> Section:
    first = drive.measured[0]
    band, fine = (
        ChartAxis("frequency, Hz", first.hz[0], first.hz[-1], True),
        np.geomspace(first.hz[0], first.hz[-1], 600),
    )
    plants, coherences, rows = [], [], []
    for k, (data, plant) in enumerate(zip(drive.measured, drive.plants, strict=True)):
        label, colour = f"pose {k + 1}", f"c{k % COLOURS}"
        plants += [
            Series(label, data.hz, data.plant, colour, "dots"),
            Series("", fine, plant.response(fine), colour, "thin"),
        ]
        coherences.append(Series(label, data.hz, data.coherence, colour, "thin"))
        modes = [
            f"{figure(m.frequency, 'Hz')} ({m.damping:.1%}), {figure(m.antiresonance, 'Hz')}"
            for m in drive.visible_modes(k)
        ]
        place = ", ".join(each.brief(value) for each, value in zip(joints, data.pose, strict=True))
        effort = figure(data.effort, joint.units.effort)
        rows.append(
            [f"{label}: {place}", f"{plant.inertia:.3g} {joint.units.inertia}", "; ".join(modes) or "none", effort]
        )
    loops = [
        Series("before, calculated", fine, drive.plants[0].response(fine) * drive.before.response(fine), "c1"),
        Series("after, calculated", fine, drive.plants[0].response(fine) * drive.after.response(fine), "c0", "thin"),
        Series("after, measured", first.hz, drive.confirmed[0].loop, "c0", "dots"),
    ]
    charts = [
        *_bode("Plant", f"dB of 1 {joint.unit} per {joint.units.effort}", band, plants, "measured, and fitted"),
        *_bode("Open loop", "dB", band, loops, "at pose 1"),
        Chart("Coherence", band, ChartAxis("", 0, 1.05), coherences, "near 1 where the measurement is good"),
        _step(drive),
    ]
    headers = ["pose", "inertia", "resonance (damping), antiresonance", "peak of the test signal"]
    return Section(f"Drive {joint.name}", charts=charts, tables=[Rows(headers, rows)])


def write_tuning_report(tuning: Tuning, path: PathLike, overwrite: bool) -> Outcome:
    joints = tuning.rig.mechanism.inputs
    sections = [Section("Result", "Margins are those of the worst pose.", tables=[result_table(tuning)])]
    sections += [_section(joint, tuning.drives[joint.name], joints) for joint in joints if joint.name in tuning.drives]
    return Page(tuning.rig.name, "servo tuning", verdict(tuning), sections, notes=tuning.notes).write(path, overwrite)
