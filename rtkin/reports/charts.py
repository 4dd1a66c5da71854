"""Charts as SVG paths and tick positions, which the page stretches to any width."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

SIZE = 1000
"""Of the square in which paths are given."""
COLOURS = 6
"""The style sheet has c0 to c5."""
_FINE_PITCH, _COARSE_PITCH, _MANY_DOTS = 2, 7, 3000


class Series(NamedTuple):
    label: str
    x: ArrayLike
    y: ArrayLike
    colour: str
    """One of the style sheet's."""
    style: Literal["line", "thin", "dashed", "dots", "area"] = "line"


class ChartAxis(NamedTuple):
    label: str
    low: float
    high: float
    logarithmic: bool = False

    def share(self, values: ArrayLike) -> np.ndarray:
        scale = np.log if self.logarithmic else np.asarray
        return (scale(values) - scale(self.low)) / (scale(self.high) - scale(self.low))

    def ticks(self) -> list[tuple[float, str]]:
        """Round values: each one's place in percent, and its text."""
        if self.logarithmic:
            step, values = 1.0, 10.0 ** np.arange(math.ceil(math.log10(self.low)), math.log10(self.high) + 1e-9)
            values = values[:: math.ceil(len(values) / 6) or 1]
        else:
            rough = (self.high - self.low) / 6
            decade = 10.0 ** math.floor(math.log10(rough))
            step = next(decade * k for k in (1, 2, 5, 10) if decade * k >= rough)
            values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
        texts = [f"{value:,.{decimals}f}".replace("-", "−") for value in values]
        return list(zip((100 * self.share(values)).round(2).tolist(), texts, strict=True))


def fitted(label: str, *values: ArrayLike) -> ChartAxis:
    """An axis that holds zero and all the values, with some room."""
    every = np.concatenate([[0.0], *map(np.ravel, values)])
    low, high = every[np.isfinite(every)].min(), every[np.isfinite(every)].max()
    room = 0.06 * (high - low) if high - low > 1e-9 else 1e-3
    return ChartAxis(label, low - room * (low < 0), high + room)


@dataclass(frozen=True)
class Chart:
    title: str
    x: ChartAxis
    y: ChartAxis
    series: Sequence[Series]
    caption: str = ""
    timed: bool = False
    """Whether x is the time that the animation shows."""

    def path(self, series: Series) -> str:
        points = SIZE * np.column_stack([self.x.share(series.x), 1 - self.y.share(series.y)])
        points = points[np.isfinite(points).all(axis=1)].clip(-100 * SIZE, 100 * SIZE)
        if series.style == "dots":
            pitch = _FINE_PITCH if len(points) < _MANY_DOTS else _COARSE_PITCH
            dots = np.unique((points / pitch).round().astype(int), axis=0) * pitch
            return "".join(f"m{dx} {dy}h0" for dx, dy in np.diff(dots, axis=0, prepend=0).tolist())
        steps = np.diff(points.round().astype(int), axis=0, prepend=0).tolist()
        moves = [f"{dx} {dy}" for index, (dx, dy) in enumerate(steps) if dx or dy or not index]
        return "m" + " ".join(moves).replace(" -", "-") if moves else ""


def against_time(title: str, unit: str, series: Sequence[Series], caption: str = "") -> Chart:
    start, end = min(np.min(each.x) for each in series), max(np.max(each.x) for each in series)
    time = ChartAxis("time, s", start, max(end, start + 1e-3))
    return Chart(title, time, fitted(unit, *(each.y for each in series)), series, caption, timed=True)
