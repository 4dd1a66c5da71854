"""Tracking error and missed ticks, as the terminal summary and the report both state them."""

import math

import numpy as np

from rtkin.mechanisms.mechanism import Mechanism

_NOTABLE_SHARE = 0.01
"""The drives extrapolate through a rare missed tick. From this share on, the computer is too busy for the rate."""


def missed_share(ticks: int, missed: int) -> float:
    """The missed ticks as a share of all that were due, or 0 if that share is too small for a warning."""
    share = missed / max(ticks + missed, 1)
    return share if share >= _NOTABLE_SHARE else 0.0


def missed_ticks_warnings(ticks: int, missed: int) -> list[str]:
    """One warning if a notable share of the ticks was missed, and otherwise none."""
    if not (share := missed_share(ticks, missed)):
        return []
    return [
        f"{share:.1%} of the ticks were missed ({missed:,} of {ticks + missed:,}), so the loop did not keep its rate; "
        "close other programs, allow real-time priority, or lower control.rate"
    ]


class RmsAndPeak:
    """The RMS and the largest magnitude of each column of a stream of rows. Both are NaN until a row is added."""

    def __init__(self, columns: int) -> None:
        self.count, self._squares, self._peak = 0, np.zeros(columns), np.zeros(columns)

    def add(self, rows: np.ndarray) -> None:
        rows = np.abs(rows.reshape(-1, len(self._peak)))
        self.count += len(rows)
        self._squares += (rows**2).sum(axis=0)
        self._peak = np.maximum(self._peak, rows.max(axis=0, initial=0))

    @property
    def rms(self) -> np.ndarray:
        return np.sqrt(self._squares / (self.count or math.nan))

    @property
    def peak(self) -> np.ndarray:
        return self._peak * (1 if self.count else math.nan)


def tracking_errors(mechanism: Mechanism, q: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The angle in rad and the distance in m between two series of drive positions, as two columns.

    They are the platform's if the output is an orientation or a pose. Otherwise they are the norms of the errors of
    the rotary and of the linear drives. A column that does not apply is NaN.
    """
    shape = (-1, len(mechanism.inputs))
    q, wanted = q.reshape(shape), wanted.reshape(shape)
    if mechanism.orients:
        apart = mechanism.forward(q, errors="nan") - mechanism.forward(wanted, errors="nan")
        angle = 2 * np.arcsin(np.minimum(np.linalg.norm(apart[:, :3, :3], axis=(1, 2)) / math.sqrt(8), 1))
        is_pose = mechanism.output_kind == "pose"
        distance = np.linalg.norm(apart[:, :3, 3], axis=1) if is_pose else np.full(len(q), math.nan)
        return np.column_stack([angle, distance])
    rotary = np.array([joint.unit == "rad" for joint in mechanism.inputs])
    norms = [
        np.linalg.norm((q - wanted)[:, kind], axis=1) * (1 if kind.any() else math.nan) for kind in (rotary, ~rotary)
    ]
    return np.column_stack(norms)
