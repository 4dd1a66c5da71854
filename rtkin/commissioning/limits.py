"""The reduced torque limits and the least singularity margin for the slow moves of commissioning."""

import numpy as np

from rtkin.rig import Rig

_MODEL_ERROR = 1.5
"""The factor on the model's torque. Before the first run, the masses are often only estimates."""
_RESERVE = 0.1
"""Of a drive's torque limit, for friction and cables that the model does not know."""


def least_margin(rig: Rig) -> float:
    """Where the control loop would trip."""
    return rig.control.min_margin / 2 - 1e-9


def needed_torques(rig: Rig, efforts: np.ndarray) -> np.ndarray:
    """At each shaft, to move slowly against one effort for each joint."""
    return np.array([(e + d.friction) / d.efficiency / d.reduction for e, d in zip(efforts, rig.drives, strict=True)])


def reduced_torque_limits(rig: Rig, needed: np.ndarray) -> np.ndarray:
    return np.minimum(_MODEL_ERROR * needed + _RESERVE * np.array(rig.torque_limits), rig.torque_limits)
