"""The report of a recorded run."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rtkin.files.text import PathLike
from rtkin.files.ticks import follows_reference
from rtkin.mechanisms.coordinate_units import UNITS
from rtkin.recording.reader import Recording
from rtkin.recording.schema import TRUE_POSITION
from rtkin.sizing import Sizing, size
from rtkin.sizing.summaries import MinMaxDecimator
from rtkin.sizing.wording import figure

from .charts import Chart, ChartAxis, Series, against_time
from .film import film, frame_times, recorded_positions, times_around_peak
from .page import Outcome, Page, Section
from .run_quality import RmsAndPeak, missed_share, missed_ticks_warnings, tracking_errors
from .sizing_page import check_section, cycle_sections, figure_sections, outcome

_EDGES = 10 ** np.arange(0, 7.01, 0.1)
"""Of the timing histograms, in µs. What lies outside is counted in the first or the last bin."""
_TIMINGS = {"lateness": "Lateness of the wake-up", "computation": "Computation in a tick"}
_FIELDS = ("time", "motion_time", "phase", "missed", "q", "q_ref", "qd_ref", "error", "torque", "heat", *_TIMINGS)


class _Run:
    """The statistics and the plotted signals of a recording, from one pass over it."""

    def __init__(self, recording: Recording) -> None:
        self.rig, drives = recording.rig, len(recording.rig.drives)
        self.ticks, self.missed, self.servo_ticks, self.has_torque = len(recording), 0, 0, False
        self.start, self.end = math.inf, -math.inf
        self.squares, self.fastest = np.zeros(drives), np.zeros(drives)
        self.measured = np.zeros(drives, bool)
        """A drive without an encoder has no error in any tick."""
        self.heat = np.full(drives, np.nan)
        self.counts = {name: np.zeros(len(_EDGES) - 1, int) for name in _TIMINGS}
        self.longest = dict.fromkeys(_TIMINGS, 0.0)
        self._signals = MinMaxDecimator(self.ticks)
        self.true_enabled, self.true_playing = RmsAndPeak(2), RmsAndPeak(2)
        """The true angle and distance from the reference: while the drives were enabled, and while a motion played."""
        self._true_signals = MinMaxDecimator(self.ticks)
        for block in recording.blocks(_FIELDS + (TRUE_POSITION,) * (TRUE_POSITION in recording), 50_000):
            self._add(block)
        self.missed = max(self.missed, recording.summary.get("missed", 0))  # dropped samples took their counts along
        self.true_errors = self._true_signals.traces() if self.true_enabled.count else []
        traces = self._signals.traces() if self.servo_ticks else []
        self.positions, self.errors = traces[:drives], traces[drives:]

    def _add(self, block: dict[str, np.ndarray]) -> None:
        time, on = block["time"], follows_reference(block["phase"])
        self.start, self.end = min(self.start, time[0]), max(self.end, time[-1])
        self.heat = np.atleast_1d(block["heat"][-1])
        self.missed += int(block["missed"].sum())
        for name in _TIMINGS:
            micros = 1e6 * np.nan_to_num(block[name])
            self.counts[name] += np.histogram(micros.clip(_EDGES[0], _EDGES[-1]), _EDGES)[0]
            self.longest[name] = max(self.longest[name], micros.max())
        q, speed, error, torque = (block[name].reshape(len(time), -1) for name in ("q", "qd_ref", "error", "torque"))
        on &= np.isfinite(q + speed).all(axis=1)
        if on.any():
            self.measured |= np.isfinite(error[on]).any(axis=0)
            error = np.where(np.isfinite(error), error, 0.0)
            self.servo_ticks += int(on.sum())
            self.has_torque |= bool(np.isfinite(torque[on]).all(axis=1).any())
            self.squares += (error[on] ** 2).sum(axis=0)
            self.fastest = np.maximum(self.fastest, np.abs(speed[on]).max(axis=0))
            self._signals.add(time[on], np.hstack([q[on], error[on]]).T)
            if TRUE_POSITION in block:
                self._add_truth(block, on)

    def _add_truth(self, block: dict[str, np.ndarray], enabled: np.ndarray) -> None:
        mechanism = self.rig.mechanism
        true, wanted = (block[name].reshape(len(enabled), -1) for name in (TRUE_POSITION, "q_ref"))
        known = np.flatnonzero(enabled & np.isfinite(true + wanted).all(axis=1))
        if len(known):
            self._true_signals.add(block["time"][known], (wanted - true)[known].T)
            errors = tracking_errors(mechanism, true[known], wanted[known])
            assembled = np.isfinite(errors).any(axis=1)
            self.true_enabled.add(errors[assembled])
            self.true_playing.add(errors[assembled & np.isfinite(block["motion_time"][known])])

    @property
    def true_rms(self) -> np.ndarray:
        """While a motion played, as in the summary of `rtkin run`. If none did, while the drives were enabled."""
        return (self.true_playing if self.true_playing.count else self.true_enabled).rms

    def assumed(self) -> str:
        return ", ".join(joint.name for i, joint in enumerate(self.rig.mechanism.inputs) if not self.measured[i])

    def percentile(self, name: str, share: float) -> float:
        """Rounded up to the edge of a bin."""
        below = np.cumsum(self.counts[name])
        return min(_EDGES[1 + np.searchsorted(below, share * below[-1])], self.longest[name])


def write_run_report(recording: Recording | PathLike, path: PathLike, *, overwrite: bool = False) -> Outcome:
    """Write one HTML page about a recorded run: verdict, animation, tracking, loads and timing.

    The drives are judged on their measured torque, or on the rig's model if they report none.

    Args:
        recording: The run, or the path of its MCAP file.
        path: The HTML file.
        overwrite: Whether an existing file may be replaced.

    Returns:
        The `verdict` ("pass", "fail" or "unknown"), `headline` and `detail` at the top of the page. The headline
        says so if 1% of the ticks or more were missed. The detail gives the true error of a simulated run.

    Raises:
        FileError: If the recording cannot be read, or the page exists or cannot be written.
    """
    page, _ = run_report(recording if isinstance(recording, Recording) else Recording(recording))
    return page.write(path, overwrite)


def run_report(recording: Recording) -> tuple[Page, dict[str, Any]]:
    """The page, and the figures that `rtkin report --json` adds to its verdict."""
    run, rig = _Run(recording), recording.rig
    subject, sizing, animation, sections = f"{Path(recording.path).name}, {run.ticks:,} ticks", None, None, _timing(run)
    if run.servo_ticks:
        sizing = size(rig, recording, measured=run.has_torque)
        envelope, *loads = cycle_sections(sizing)
        subject, sections = (
            sizing.duty,
            [envelope, _tracking(run), *loads, *sections, check_section(sizing), *figure_sections(sizing)],
        )
    if run.ticks:
        around = recording.faults[0]["time"] if recording.faults else run.start
        times = frame_times(rig.mechanism, run.start, run.end, around, run.fastest)
        times = times_around_peak(sizing) if sizing and not recording.faults else times
        animation = film(rig.mechanism, times, recorded_positions(recording, "q", times))
    notes = [*(sizing.notes if sizing else ()), *recording.summary.get("notes", ())]
    notes = [note for note in notes if not (recording.faults and note.endswith(recording.faults[0]["message"]))]
    warnings = missed_ticks_warnings(run.ticks, run.missed)
    if dropped := recording.summary.get("dropped_samples"):
        warnings.append(f"{dropped:,} samples are missing from the recording, so this page may miss a peak")
    top = _outcome(recording, run, sizing)
    page = Page(rig.name, subject, top, sections, animation, sizing, _facts(run), notes, warnings=warnings)
    (rms_angle, rms_distance), (peak_angle, peak_distance) = run.true_rms, run.true_enabled.peak
    return page, {
        "ticks": run.ticks,
        "missed": run.missed,
        "true_error_rms_deg": math.degrees(rms_angle),
        "true_error_max_deg": math.degrees(peak_angle),
        "true_error_rms_mm": 1e3 * rms_distance,
        "true_error_max_mm": 1e3 * peak_distance,
        "warnings": warnings,
    }


def _angle_and_distance(values: np.ndarray, between: str = "\n") -> str:
    pairs = zip(UNITS.values(), values, strict=True)
    return between.join(figure(units.factor * value) + units.symbol for units, value in pairs if math.isfinite(value))


def _outcome(recording: Recording, run: _Run, sizing: Sizing | None) -> Outcome:
    if recording.faults:
        fault = recording.faults[0]
        kind, message = fault["code"].lower().replace("_", " "), fault["message"]
        return Outcome(
            "fail", f"The run had a fault at {fault['time']:.3f} s: {kind}", f"{message[:1].upper()}{message[1:]}."
        )
    if sizing is None and not recording.complete:
        return Outcome("unknown", "The recording is cut short", "What is left of it has no motion to judge.")
    if sizing is None:
        return Outcome("unknown", "The drives were never enabled", "There is no motion to judge.")
    verdict, headline, detail = outcome(sizing)
    if run.true_enabled.count:
        detail += f" The true tracking error is {_angle_and_distance(run.true_rms, ' and ')} RMS."
    if not recording.complete:
        headline = f"The recording is cut short. Until then: {headline[0].lower()}{headline[1:]}"
        return Outcome("fail" if verdict == "fail" else "unknown", headline, detail)
    share = missed_share(run.ticks, run.missed)
    but = f", but missed {share:.1%} of its ticks" if share else ""
    return Outcome(verdict, f"The run had no fault{but}. {headline}", detail)


def _facts(run: _Run) -> list[tuple[str, str]]:
    facts = []
    if run.true_enabled.count:
        facts.append(("True error, RMS", _angle_and_distance(run.true_rms)))
        facts.append(("Largest true error", _angle_and_distance(run.true_enabled.peak)))
    for unit, units in UNITS.items():
        drives = [index for index, joint in enumerate(run.rig.mechanism.inputs) if joint.unit == unit]
        if drives := [index for index in drives if run.measured[index]]:
            rms = math.sqrt(run.squares[drives].max() / run.servo_ticks)
            peak = max(np.abs(run.errors[index].value).max() for index in drives)
            facts.append(("Encoder error, RMS", figure(units.factor * rms) + units.symbol))
            if not run.true_enabled.count:
                facts.append(("Largest encoder error", figure(units.factor * peak) + units.symbol))
    if np.isfinite(run.heat).any():
        facts.append(("Heating at the end of this run", f"{math.sqrt(np.nanmax(run.heat)):.0%}"))
    if run.servo_ticks and not run.measured.all():
        facts.append((f"Encoder error of {run.assumed()}", "not measured"))
    facts.append((f"Ticks at {run.rig.control.rate:g} Hz", f"{run.ticks:,}"))
    facts.append(("Missed ticks", f"{run.missed:,}"))
    if run.longest["lateness"]:
        facts.append(("Lateness, 99% within", figure(run.percentile("lateness", 0.99), "µs")))
    return facts


def _tracking(run: _Run) -> Section:
    charts, inputs = [], run.rig.mechanism.inputs
    signals = {"Position": run.positions, "Reference less true position": run.true_errors}
    for title, traces in (signals | {"Reference less measured position": run.errors}).items():
        for unit, units in UNITS.items():
            series = [
                Series(
                    joint.name, time, units.factor * value, f"c{index}", "line" if traces is run.positions else "thin"
                )
                for index, (joint, (time, value)) in enumerate(zip(inputs, traces, strict=False))
                if joint.unit == unit and (run.measured[index] or traces is not run.errors)
            ]
            charts += [against_time(title, units.symbol.strip().replace("°", "degrees"), series)] if series else []
    true = (
        "The true error comes from the simulator. It is the platform's, or else that of all drives together. "
        f"Its RMS is taken while {'a motion played' if run.true_playing.count else 'the drives were enabled'}."
    )
    measured = (
        "The encoder error is the worst drive's, while the drives were enabled. "
        "It leaves out backlash and bending between the encoder and the load."
    )
    assumed = f"No encoder on drive {run.assumed()}: the position shown is the one that was commanded."
    texts = (
        [true] * bool(run.true_errors) + [measured] * bool(run.measured.any()) + [assumed] * (not run.measured.all())
    )
    return Section("Tracking", " ".join(texts), charts)


def _timing(run: _Run) -> list[Section]:
    if not any(run.longest.values()):
        lockstep = Section("Timing", "The run was in lockstep, on a virtual clock, so no tick could be late.")
        return [lockstep] if run.ticks else []
    charts, period = [], 1e6 * run.rig.control.period
    for index, (name, title) in enumerate(_TIMINGS.items()):
        x = ChartAxis("µs", _EDGES[0], 1.5 * max(period, *run.longest.values()), logarithmic=True)
        y = ChartAxis("ticks", 0.5, 2 * run.ticks, logarithmic=True)
        heights = np.pad(np.repeat(np.maximum(run.counts[name], y.low), 2), 1, constant_values=y.low)
        bars = Series("", np.repeat(_EDGES, 2), heights, f"c{3 * index}", "area")
        caption = f"half within {figure(run.percentile(name, 0.5), 'µs')}, at most {figure(run.longest[name], 'µs')}"
        charts.append(Chart(title, x, y, [bars, Series("one period", [period] * 2, y[1:3], "fail", "dashed")], caption))
    return [Section("Timing", "Both axes are logarithmic, so that a single late tick shows.", charts)]
