"""The best ratio or gear for a motor, and the ranking of catalogues."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtkin.rig import Drive, Gear, Motor

from .gearing import Gears, catalogue_gears
from .joint_duty import JointDuty
from .ratings import RatingChecker
from .results import VERDICTS, Check, Choice

MAX_RATIO = 10_000.0
"""The upper end of the search. A best ratio at this end means that the ratings do not limit it."""
MAX_UNRATED_RATIO = 100.0
"""A higher ratio needs three or more stages. A tiny motor would pass with it, although its gearheads are too weak."""
_GRID = np.linspace(0, 1, 49)
"""The ratios of one refinement, on a logarithmic scale."""
_REFINEMENTS = 3
"""Each one narrows the search 24 times, so the ratio is found to 0.03%."""
_MAX_FULL_CHECKS = 5
"""The search's estimate can pass a gear that then fails the full check. So up to this many gears are checked."""
_CHUNK = 256
"""Gears per batch. The search ends after the first batch that no later gear can improve on."""


def _frames(text: str) -> set[str]:
    return {frame.strip().casefold() for frame in text.split("|")} - {""}


def _highest_usage(choice: Choice) -> float:
    return max((check.usage for check in choice.checks.values() if check.usage >= 0), default=0.0)


@dataclass(frozen=True)
class Selector:
    """Tries motors, ratios and gears on one joint."""

    drive: Drive
    installed: Gears
    duty: JointDuty
    ambient: float
    margin: float
    ratios: Sequence[float] | None
    """The available ratios. None allows any ratio from 1, or from the present one if that is lower."""
    gears: Mapping[str, Gear]

    def _assess(self, name: str, checker: RatingChecker, gear: Gears) -> Choice:
        checks = checker.checks(gear, *checker.peaks_and_heat(gear, exact=True), self.margin)
        unchecked = (*checker.unchecked(gear), "braking energy")
        return Choice(motor=name, ratio=float(gear.ratio[0]), checks=checks, unchecked=unchecked)

    def _usage(self, checker: RatingChecker, ratios: np.ndarray) -> np.ndarray:
        return checker.highest_usage(self.installed.at_ratios(ratios))

    def _last_passing_ratio(self, checker: RatingChecker, inside: float, end: float) -> float:
        """The last ratio that passes, going from `inside`, which passes, towards `end`."""
        for _ in range(_REFINEMENTS):
            ratios = inside * (end / inside) ** _GRID
            failing = self._usage(checker, ratios) > 1 - self.margin
            if not failing.any() or failing[0]:
                return float(ratios[0] if failing[0] else end)
            inside, end = ratios[failing.argmax() - 1], ratios[failing.argmax()]
        return float(inside)

    def best_ratio(self, name: str, checker: RatingChecker, highest: float = MAX_RATIO) -> Choice:
        """The ratio with the largest margin. Every ratio has the efficiency and ratings of the present gear."""
        if self.ratios:
            ratios = np.array(self.ratios)
            usage = self._usage(checker, ratios)
            best = self._assess(name, checker, self.installed.at_ratios([ratios[usage.argmin()]]))
            passing = [best.ratio, *ratios[usage <= 1 - self.margin].tolist()]
        else:
            low, high = bounds = min(self.drive.ratio, 1.0), highest
            for _ in range(_REFINEMENTS):
                ratios = low * (high / low) ** _GRID
                k = int(self._usage(checker, ratios).argmin())
                low, high = ratios[max(k - 1, 0)], ratios[min(k + 1, len(ratios) - 1)]
            best = self._assess(name, checker, self.installed.at_ratios([ratios[k]]))
            passing = [self._last_passing_ratio(checker, best.ratio, end) for end in bounds if best.verdict == "pass"]
        return replace(best, ratio_range=(min(passing), max(passing))) if best.verdict == "pass" else best

    def _practical_ratio(self, name: str, checker: RatingChecker) -> Choice:
        """The best ratio. If only a very high one passes, the verdict is unknown until a rated gear is given."""
        best, highest = self.best_ratio(name, checker), max(MAX_UNRATED_RATIO, self.drive.ratio)
        if self.ratios or best.verdict != "pass" or best.ratio <= highest:
            return best
        if (lower := self.best_ratio(name, checker, highest)).verdict == "pass":
            return lower
        needed = float(self.installed.output_per_load[0]) * self.duty.peak_load
        unrated = Check(math.nan, "unknown", ("rated gear",), needed, math.nan, "N*m")
        return replace(best, checks={"gear_peak_torque": unrated, **best.checks}, ratio_range=None)

    @functools.cached_property
    def _sorted_gears(self) -> tuple[list[str], Gears, list[set[str]]]:
        """The gears, from the smallest to the largest."""
        names = sorted(self.gears, key=lambda name: _torque_rating(self.gears[name]))
        gears = [self.gears[name] for name in names]
        return names, catalogue_gears(self.drive, gears), [_frames(gear.frame) for gear in gears]

    @functools.cached_property
    def _gears_by_frame(self) -> dict[str, np.ndarray]:
        return {}

    def _gears_that_fit(self, frame: str) -> np.ndarray:
        if frame not in self._gears_by_frame:
            own = _frames(frame)
            self._gears_by_frame[frame] = np.flatnonzero(
                [not own or not each or bool(own & each) for each in self._sorted_gears[2]]
            )
        return self._gears_by_frame[frame]

    def _candidates(self, checker: RatingChecker, rows: np.ndarray) -> np.ndarray:
        """The gears to check in full: the smallest that pass the estimate, or else the one nearest to passing."""
        gears, allowed = self._sorted_gears[1].take(rows), 1 - self.margin
        size = np.fmin(gears.rated_torque, gears.peak_torque)
        bound = np.fmax.reduce([each.usage for each in checker.simple_comparisons(gears).values()], initial=0.0)
        usage = np.full(len(rows), math.inf)
        # Gears that may pass are tried in order of size, and then the others in order of their lowest possible usage.
        order = np.argsort(np.where(bound <= allowed, 0.0, bound), kind="stable")
        for chunk in np.split(order, range(_CHUNK, len(order), _CHUNK)):
            passing = usage <= allowed
            if passing.any() and (bound[chunk[0]] > allowed or size[chunk[0]] > size[passing].min()):
                break
            if bound[chunk[0]] > max(allowed, usage.min()):
                break
            usage[chunk] = checker.highest_usage(gears.take(chunk))
        ranked = np.lexsort((bound, usage, np.where(usage <= allowed, size, math.inf)))
        return rows[ranked[: np.clip((usage <= allowed).sum(), 1, _MAX_FULL_CHECKS)]]

    def best_gear(self, name: str, checker: RatingChecker) -> Choice:
        names, gears, frames = self._sorted_gears
        if not len(rows := self._gears_that_fit(checker.motor.frame)):
            no_gear = Check(math.nan, "unknown", ("gear that fits",))
            return Choice(motor=name, ratio=math.nan, checks={"gear_peak_torque": no_gear})
        tried = []
        for row in self._candidates(checker, rows):
            choice = self._assess(name, checker, gears.take([row]))
            fit = () if checker.motor.frame and frames[row] else ("gear fit",)
            tried.append(replace(choice, gear=names[row], unchecked=(*fit, *choice.unchecked)))
            if choice.verdict == "pass":
                break
        return min(tried, key=lambda each: VERDICTS.index(each.verdict))

    def rank(self, catalogue: Mapping[str, Motor]) -> tuple[Choice, ...]:
        """Rank the motors. The drive's torque and current limits belong to its present motor, and are ignored."""
        drive = self.drive.model_copy(update=dict.fromkeys(("max_torque", "max_current", "rated_current")))
        choose = self.best_gear if self.gears else self._practical_ratio

        def order(choice: Choice) -> tuple[int, int, float, float]:
            size = catalogue[choice.motor].rated_torque if choice.verdict == "pass" else None
            return VERDICTS.index(choice.verdict), not choice.limited_by, size or 0.0, _highest_usage(choice)

        choices = (
            choose(name, RatingChecker(self.duty, drive, motor, self.ambient)) for name, motor in catalogue.items()
        )
        return tuple(sorted(choices, key=order))


def _torque_rating(gear: Gear) -> float:
    return gear.rated_torque or gear.peak_torque or math.inf
