"""What it takes to hold a rig still, and from that the least torque with which it can be moved slowly."""

import numpy as np

from rtkin.compiling import compiled, put, scratch
from rtkin.mechanisms.algebra import ZERO, add
from rtkin.mechanisms.batches import padded
from rtkin.mechanisms.contract import NO_MEMORY, OK, Model, Solution, solve
from rtkin.mechanisms.dynamics import body_loads, external_loads, still_base
from rtkin.rig import Rig

_MODEL_ERROR = 1.5
_RESERVE = 0.1
"""Of a drive's torque limit, for friction and cables that the model does not know."""


@compiled
def _holding_efforts(model: Model, q: np.ndarray, out: np.ndarray) -> None:
    solution = scratch(Solution)
    for row in range(len(q)):
        solution.memory = NO_MEMORY
        if solve(model, padded(q[row]), ZERO, ZERO, solution) == OK:
            put(out[row], 0, add(body_loads(model, solution, still_base(model)), external_loads(model, solution)))


def holding_efforts(rig: Rig, q: np.ndarray) -> np.ndarray:
    """At the joints, against weight and the rig's loads. A row for each of q's, NaN where it is out of reach."""
    rows = np.array(q, dtype=float).reshape(-1, len(rig.drives))
    out = np.full((len(rows), 3), np.nan)
    _holding_efforts(rig.model, rows, out)
    return out[:, : len(rig.drives)]


def margins(rig: Rig, q: np.ndarray) -> np.ndarray:
    """For rows of drive coordinates; negative where they are out of reach."""
    return np.nan_to_num(rig.mechanism.margin(q if len(rig.drives) > 1 else q[:, 0]), nan=-1.0)


def least_margin(rig: Rig) -> float:
    """Where the control loop would trip."""
    return rig.control.min_margin / 2 - 1e-9


def needed_torques(rig: Rig, efforts: np.ndarray) -> np.ndarray:
    """At each shaft, to move slowly against one effort for each joint."""
    return np.array([(e + d.friction) / d.efficiency / d.reduction for e, d in zip(efforts, rig.drives, strict=True)])


def gentle_torques(rig: Rig, needed: np.ndarray) -> np.ndarray:
    return np.minimum(_MODEL_ERROR * needed + _RESERVE * np.array(rig.torque_limits), rig.torque_limits)
