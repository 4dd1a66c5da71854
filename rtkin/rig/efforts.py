"""The efforts at the joints that a rig's model needs, for rows of states, with the base at rest."""

import numpy as np

from rtkin.compiling import compiled, scratch
from rtkin.mechanisms.contract import MAX_DRIVES, OK, Model, Solution, forget, solve
from rtkin.mechanisms.dynamics import body_loads, external_loads, still_base
from rtkin.mechanisms.results import Motion
from rtkin.mechanisms.vectors import add6, padded

from .drive_train import DriveTrain, drive_train, losses
from .rig import Rig


@compiled
def _efforts(model: Model, trains: tuple[DriveTrain, ...], motion: Motion, out: np.ndarray) -> None:
    solution = scratch(Solution)
    q, qd, qdd = motion
    for row in range(len(q)):
        forget(solution.memory)
        if solve(model, padded(q[row]), padded(qd[row]), padded(qdd[row]), solution) == OK:
            links = add6(body_loads(model, solution, still_base(model)), external_loads(model, solution))
            for i in range(model.drives):
                out[row, i] = links[i] + trains[i].rotor_inertia * qdd[row, i] + losses(trains[i], links[i], qd[row, i])


def needed_efforts(rig: Rig, motion: Motion) -> np.ndarray:
    """The efforts for the links, external loads, rotors and losses. NaN where the mechanism cannot be solved."""
    trains = (tuple(map(drive_train, rig.drives, rig.motors)) * MAX_DRIVES)[:MAX_DRIVES]
    out = np.full(motion.position.shape, np.nan)
    _efforts(rig.model, trains, Motion(*(np.array(values, float, order="C") for values in motion)), out)
    return out


def holding_efforts(rig: Rig, q: np.ndarray) -> np.ndarray:
    """The efforts that hold each row of `q` at rest, against gravity and the external loads."""
    rows = np.reshape(q, (-1, len(rig.drives)))
    return needed_efforts(rig, Motion(rows, np.zeros(rows.shape), np.zeros(rows.shape)))


def static_loads(rig: Rig, q: np.ndarray) -> np.ndarray:
    """What the gears carry at rest in one pose. Unlike a holding effort, it is not zero for a self-locking gear."""
    position, out = np.array(q, float).reshape(1, -1), np.full((1, len(rig.drives)), np.nan)
    lossless = (DriveTrain(0.0, 1.0, 0.0, 0.0, 1.0, 1.0),) * MAX_DRIVES
    _efforts(rig.model, lossless, Motion(position, np.zeros(out.shape), np.zeros(out.shape)), out)
    return out[0]
