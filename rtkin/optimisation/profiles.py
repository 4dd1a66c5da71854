"""Parametrises the motions through the rows of a motion file by a vector of unknowns.

Each move from one row to the next is a cubic B-spline. Its first and last three coefficients follow from the position,
speed and acceleration at the two rows. So any values of the unknowns give a motion through the rows with continuous
acceleration. The unknowns are the other coefficients, the speeds and accelerations at the rows, and the logarithms of
the durations.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from rtkin.mechanisms.results import Motion
from rtkin.motion.laws import CONSTANT_SPEED
from rtkin.motion.motion_file import SAMPLED_STEP, Rows, are_samples
from rtkin.motion.trajectory import Trajectory

MAX_MOVES = 120
"""Summed over the drives. It limits the calculation time, which grows in proportion to the number of moves."""
_PIECES = (10, 96)
"""The minimum and maximum for one move. The minimum leaves 7 free coefficients; the maximum limits the time."""
_TOTAL_PIECES = 480
"""Divided among the moves, so that a file with more moves does not take much longer."""
_KEPT_SAMPLES = 2000
"""For all the segments that are not optimised. They add no unknowns, so many samples cost little."""


class Linear(NamedTuple):
    """Values, and their derivatives with respect to the unknowns as a sparse matrix."""

    value: np.ndarray
    jacobian: Any

    def times(self, factor: Any) -> "Linear":
        return Linear(
            self.value * factor, sparse.diags(np.broadcast_to(factor, self.value.shape) * 1.0) @ self.jacobian
        )

    def plus(self, offset: Any) -> "Linear":
        return Linear(self.value + offset, self.jacobian)

    def rows(self, which: np.ndarray) -> "Linear":
        return Linear(self.value[which], self.jacobian.tocsr()[which])


def stacked(parts: list[Linear]) -> Linear:
    return Linear(
        np.concatenate([part.value for part in parts]), sparse.vstack([part.jacobian for part in parts], "csr")
    )


class Samples(NamedTuple):
    """A motion, sampled at fixed fractions of each move. In all fields but `weight`, the drive index varies fastest."""

    states: list[Linear]
    """Position, speed and acceleration."""
    rates: list[tuple[Linear, Any]]
    """Speed, acceleration and jerk in the free moves, each with the derivative of log(duration ** order)."""
    outside: Linear
    """How far each coefficient is outside the range of its rows, as a fraction of the move.

    A B-spline stays within the range of its coefficients, so this bounds the overshoot.
    """
    weight: Linear
    """Each sample's weight in an integral over time, in s."""


class Profiles:
    """The motions through the rows. Dwells and constant speeds stay fixed. `extra` unknowns belong to the caller."""

    def __init__(self, rows: Rows, original: Trajectory, free_times: bool, extra: int) -> None:
        self.original, self.times, self.drives = original, rows.times, original.drives
        self.nodes = np.array(original.sample(rows.times))
        steps, sampled = np.diff(self.nodes[0], axis=0), not rows.laws and are_samples(rows.times)
        steady = np.array([bool(law and law.name == CONSTANT_SPEED) for law in rows.laws] or [False] * len(steps))
        moving = (np.abs(steps) > 1e-9) & ~steady[:, None]
        self.too_many = moving.sum() > MAX_MOVES
        moving &= not self.too_many
        self.moves = np.flatnonzero(moving.any(axis=1))
        self.kept = np.setdiff1d(np.arange(len(steps)), self.moves)
        self.durations = np.diff(rows.times)

        passing = np.pad(moving, ((1, 0), (0, 0))) & np.pad(moving, ((0, 1), (0, 0)))
        onward = np.pad(steps[1:] * steps[:-1] > 0, ((1, 1), (0, 0))) | sampled
        self.nodes[1:, ~passing] = 0
        if not sampled:
            self.nodes[1, ~onward] = 0
        for k in np.flatnonzero(steady):
            self.nodes[1:, k : k + 2] = np.array(original.sample(self._inside(k, np.array([0.0, 1.0]))))[1:]
        if sampled:
            self.nodes[1:, [0, -1]] = np.array(original.sample(rows.times[[0, -1]]))[1:]

        self._make_basis(int(np.clip(_TOTAL_PIECES // max(moving.sum(), 1), *_PIECES)))
        ends = self.nodes[0][[self.moves, self.moves + 1]]
        curve = original.sample(self._inside(self.moves[:, None], self._shares)).position
        hull = np.concatenate([ends, curve.transpose(1, 0, 2)]) if sampled else ends
        self._lowest, self._highest = hull.min(axis=0)[:, None], hull.max(axis=0)[:, None]
        self._coefficients = np.linalg.pinv(self._basis[0].toarray()) @ curve
        self._coefficients = np.where(moving[self.moves][:, None], self._coefficients, ends[0][:, None])

        inner = np.pad(np.ones(len(self.knots) - 4, bool), 3)
        free = [moving[self.moves][:, None] & inner[:, None], np.array([passing & onward, passing])]
        free.append(np.full(len(self.moves), free_times))
        first = np.cumsum([0, *(mask.sum() for mask in free)])
        self._indices = [
            np.where(mask, start + mask.cumsum().reshape(mask.shape) - 1, -1)
            for mask, start in zip(free, first, strict=False)
        ]
        self._known = [self._coefficients, self.nodes[1:], np.log(self.durations[self.moves])]
        self.start = np.concatenate([*(each[mask] for each, mask in zip(self._known, free, strict=True))])
        self.size = len(self.start) + extra
        self.logs = np.arange(first[2], first[3])
        """Which of the unknowns are the logarithms of durations."""
        if len(self.moves):
            self.start[: first[1]] += (self._coefficients - self._unpack(self.start)[0])[free[0]]
        self._kept_states, self._kept_weights = self._sample_kept()
        owners = np.append(np.repeat(self.moves, len(self._shares)), -1 - np.arange(len(self._kept_weights)))
        self.joined = np.diff(owners) == 0
        """Whether each sample and the next are in the same free move."""

    def slowed(self, x: np.ndarray, factor: float) -> np.ndarray:
        """The unknowns for moves that take `factor` times as long. The times must be free."""
        x = x.copy()
        x[self.logs] += np.log(factor)
        for order, indices in enumerate(self._indices[1], start=1):
            x[indices[indices >= 0]] /= factor**order
        return x

    def at_original_times(self, x: np.ndarray) -> np.ndarray:
        """The unknowns of about the same shape, for profiles whose times are not free."""
        return np.delete(self.slowed(x, self.durations[self.moves].sum() / np.exp(x[self.logs]).sum()), self.logs)

    def _inside(self, move: Any, shares: np.ndarray) -> np.ndarray:
        """Times within a move of the original. They stay just inside it, as the acceleration can jump at a row."""
        return self.times[move] + self.durations[move] * shares.clip(1e-12, 1 - 1e-12)

    def _make_basis(self, pieces: int) -> None:
        # The pieces are shortest at the rows, where the best acceleration builds up as fast as the jerk allows.
        self.knots = (1 - np.cos(np.linspace(0, np.pi, pieces + 1))) / 2
        self._shares = np.interp(np.arange(2 * pieces + 1) / 2, np.arange(pieces + 1), self.knots)
        halves = np.diff(self._shares[::2])
        self._weights = np.zeros(len(self._shares))  # Simpson's rule
        self._weights[1::2], self._weights[::2] = 4 * halves / 6, np.convolve(halves, [1, 1]) / 6
        spline = BSpline(np.pad(self.knots, 3, "edge"), np.eye(pieces + 3), 3)
        places = [self._shares] * 3 + [(self.knots[1:] + self.knots[:-1]) / 2]
        self._basis = [sparse.csr_matrix(spline(where, order)) for order, where in enumerate(places)]
        wide = (sparse.kron(basis, sparse.eye(self.drives), "csr") for basis in self._basis)
        self._all = [sparse.kron(sparse.eye(max(len(self.moves), 1)), basis, "csr") for basis in wide]
        # A speed or an acceleration at a row moves all the coefficients, with the least jerk. If it moved only the
        # nearest three, a small change of the duration would give a huge jerk in the short pieces there.
        jerks = spline(places[3], 3) * np.sqrt(np.diff(self.knots))[:, None]
        self._ends = []
        for end, part in ((0.0, slice(0, 3)), (1.0, slice(pieces, None))):
            gains = np.zeros((pieces + 3, 3))
            gains[part] = np.linalg.inv([spline(end, order)[part] for order in range(3)])
            gains[3:-3] = np.linalg.lstsq(jerks[:, 3:-3], -jerks @ gains)[0]
            self._ends.append(gains)

    def _sample_kept(self) -> tuple[np.ndarray, np.ndarray]:
        if not len(self.moves):
            count = _KEPT_SAMPLES
            times, weights = (np.arange(count) + 0.5) * self.times[-1] / count, np.full(count, self.times[-1] / count)
        else:
            count = int(np.clip(_KEPT_SAMPLES // max(len(self.kept), 1), 1, 32))
            times = self._inside(self.kept[:, None], (np.arange(count) + 0.5) / count).ravel()
            weights = np.repeat(self.durations[self.kept] / count, count)
        return np.array(self.original.sample(times)).reshape(3, -1), weights

    def _matrix(self, values: Any, columns: np.ndarray, shape: tuple[int, ...]) -> Any:
        """A sparse matrix with one row and one value for each entry of `shape`. Column -1 gives an empty row."""
        values, columns = (np.broadcast_to(each, shape).ravel() for each in (values, columns))
        rows = np.flatnonzero(columns >= 0)
        return sparse.csr_matrix((values[rows], (rows, columns[rows])), (len(columns), self.size))

    def _unpack(self, x: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """The coefficients by move, index and drive; their derivatives by the unknowns; and the durations."""
        c, rates, logs = (np.where(i >= 0, x[i], known) for i, known in zip(self._indices, self._known, strict=True))
        durations = np.exp(logs)[:, None, None]
        jacobian = self._matrix(1.0, self._indices[0], c.shape)
        c[:, :3], c[:, -3:] = self.nodes[0][self.moves][:, None], self.nodes[0][self.moves + 1][:, None]
        for rows, gains in zip((self.moves, self.moves + 1), self._ends, strict=True):
            for order in (1, 2):
                gain = gains[:, order, None] * durations**order
                term = gain * rates[order - 1][rows][:, None]
                c += term
                jacobian += self._matrix(gain, self._indices[1][order - 1][rows][:, None], c.shape)
                jacobian += self._matrix(order * term, self._indices[2][:, None, None], c.shape)
        return c, jacobian, durations

    def samples(self, x: np.ndarray) -> Samples:
        def known(values: np.ndarray) -> Linear:
            return Linear(values, sparse.csr_matrix((len(values), self.size)))

        states, weights = list(map(known, self._kept_states)), known(self._kept_weights)
        if not len(self.moves):
            return Samples(states, [], known(np.empty(0)), weights)
        c, jacobian, durations = self._unpack(x)
        rates, scalings, logs = [], [], self._indices[2][:, None, None]
        for order, basis in enumerate(self._all):
            shape = (len(self.moves), self._basis[order].shape[0], self.drives)
            scalings.append(self._matrix(float(order), logs, shape))
            rate = Linear(basis @ c.ravel(), basis @ jacobian).times(np.broadcast_to(durations**-order, shape).ravel())
            rates.append(
                rate._replace(jacobian=rate.jacobian + self._matrix(-order * rate.value.reshape(shape), logs, shape))
            )
        lowest, highest = (np.broadcast_to(bound, c.shape).ravel() for bound in (self._lowest, self._highest))
        flat, scale = Linear(c.ravel(), jacobian), 1 / np.maximum(highest - lowest, 1e-6)
        outside = stacked([flat.plus(-highest).times(scale), flat.plus(-lowest).times(-scale)])
        weight = durations[:, 0] * self._weights
        return Samples(
            [stacked(list(pair)) for pair in zip(rates, states, strict=False)],
            list(zip(rates[1:], scalings[1:], strict=True)),
            outside,
            stacked([Linear(weight.ravel(), self._matrix(weight, logs[:, 0], weight.shape)), weights]),
        )

    def motion(self, samples: Samples) -> Motion:
        return Motion(*(state.value.reshape(-1, self.drives) for state in samples.states))

    def table(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times and positions for the motion file, and the time of each original row.

        The times include every knot, so a spline through them reproduces the curve.
        """
        if not len(self.moves):
            return self.times, self.nodes[0], self.times
        c, _, moved = self._unpack(x)
        durations = self.durations.copy()
        durations[self.moves] = moved.ravel()
        starts = np.append(0, durations.cumsum()) if len(self.logs) else self.times
        times, q = [], []
        for k, duration in enumerate(durations):
            free = np.flatnonzero(self.moves == k)
            knots = self.knots if len(free) else np.linspace(0, 1, 9)
            step = min(0.8 * SAMPLED_STEP / duration, 0.01 if len(free) else 1.0)
            if not len(free) and not np.ptp(self.nodes[0][k : k + 2], axis=0).any():
                step = 1.0
            counts = (max(2, int(np.ceil(length / step))) for length in np.diff(knots))
            spans = zip(itertools.pairwise(knots), counts, strict=True)
            shares = np.concatenate([np.linspace(*span, count, endpoint=False) for span, count in spans])
            times.append(starts[k] + duration * shares)
            if len(free):
                q.append(BSpline(np.pad(self.knots, 3, "edge"), c[free[0]], 3)(shares))
            else:
                q.append(self.original.sample(self.times[k] + duration * shares).position)
        return np.concatenate([*times, starts[-1:]]), np.concatenate([*q, self.nodes[0][-1:]]), starts
