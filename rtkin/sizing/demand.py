"""What a stream of states asks of the joints, whichever motors drive them."""

from typing import NamedTuple

import numpy as np

from rtkin.compiling import compiled, fetch, kernel, numpy_dtype, put
from rtkin.errors import SingularityError, UnreachableError
from rtkin.mechanisms.algebra import ZERO, Vec3, add, apply, norm, sub
from rtkin.mechanisms.batches import padded
from rtkin.mechanisms.contract import MAX_DRIVES, NO_MEMORY, OK, SINGULAR, Model, Solution, solve
from rtkin.mechanisms.dynamics import Base, body_loads, external_loads, gravity_loads, mass_matrix, still_base
from rtkin.rig import Rig
from rtkin.rig.drive_train import DriveTrain, drive_train, losses

from .duties import States
from .reactions import Statics, find_reactions, statics

_CREEP = 1e-3
"""At the shaft, in rad/s. The loop fades friction in over a wider band, which a real joint does not."""
_JUMP = 0.2
"""After a longer step, a mechanism's assembly is found afresh instead of followed."""
Trains = tuple[DriveTrain, DriveTrain, DriveTrain]


class Parts(NamedTuple):
    """The efforts at the joints, which add up to all but the rotors' share, and the links' inertia there."""

    inertia: Vec3
    velocity: Vec3
    gravity: Vec3
    external: Vec3
    friction: Vec3
    gear: Vec3
    link_inertia: Vec3


EFFORTS = Parts._fields[:-1]


@kernel
def _losses(trains: Trains, load: Vec3, qd: Vec3) -> Vec3:
    return losses(trains[0], load[0], qd[0]), losses(trains[1], load[1], qd[1]), losses(trains[2], load[2], qd[2])


@kernel
def _parts(
    model: Model, solution: Solution, base: Base, trains: Trains, gearless: Trains, qd: Vec3, qdd: Vec3
) -> Parts:
    mass, links = mass_matrix(model, solution), body_loads(model, solution, base)
    inertia, gravity = apply(mass, qdd), gravity_loads(model, solution, base.gravity)
    external, friction = external_loads(model, solution), _losses(gearless, ZERO, qd)
    gear = sub(_losses(trains, add(links, external), qd), friction)
    velocity = sub(links, add(inertia, gravity))
    return Parts(inertia, velocity, gravity, external, friction, gear, (mass[0][0], mass[1][1], mass[2][2]))


class _Arrays(NamedTuple):
    parts: np.ndarray
    reactions: np.ndarray
    matrix: np.ndarray


@compiled
def cycle_loads(
    model: Model,
    solution: Solution,
    system: Statics,
    trains: tuple[Trains, Trains],
    motion: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: _Arrays,
) -> tuple[int, int]:
    """`motion` is q, qd, qdd, and a moving base's rows or none. Returns a status, and the row at which it arose."""
    for i in range(len(out.parts)):
        q, qd, qdd = padded(motion[0][i]), padded(motion[1][i]), padded(motion[2][i])
        if norm(sub(q, solution.q)) > _JUMP:
            solution.memory = NO_MEMORY
        status = solve(model, q, qd, qdd, solution)
        if status != OK:
            return status, i
        base = fetch(motion[3], i, still_base(model)) if len(motion[3]) else still_base(model)
        put(out.parts, i, _parts(model, solution, base, trains[0], trains[1], qd, qdd))
        if system.pair_count:
            find_reactions(system, model, solution, base, out.matrix, out.reactions[i])
    return OK, 0


class Demand:
    """Turns successive blocks of states into loads."""

    def __init__(self, rig: Rig, source: str) -> None:
        self._rig, self._source = rig, source
        self._solution, self._statics = Solution(memory=NO_MEMORY), statics(rig.mechanism)
        trains = [
            DriveTrain(*map(float, drive_train(drive, motor)))._replace(creep=_CREEP / drive.reduction)
            for drive, motor in zip(rig.drives, rig.motors, strict=True)
        ]
        trains = (trains * MAX_DRIVES)[:MAX_DRIVES]
        self._trains = tuple(trains), tuple(train._replace(efficiency=1.0) for train in trains)
        self.joints = rig.mechanism.joints()[: self._statics.pair_count]
        """Those whose reactions are found."""

    def loads(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        """A record of `Parts` for each sample, and rows of the joints' forces, moments and speeds."""
        count, system = len(states.time), self._statics
        out = _Arrays(
            np.empty((count, MAX_DRIVES * len(Parts._fields))),
            np.empty((count, 3, system.pair_count)),
            np.empty((system.rows_per_link * len(self._rig.mechanism.links), system.unknown_count + 1)),
        )
        q, qd, qdd, base = (
            np.ascontiguousarray(each, float) for each in (states.q, states.qd, states.qdd, states.base)
        )
        status, row = cycle_loads(self._rig.model, self._solution, system, self._trains, (q, qd, qdd, base), out)  # type: ignore[arg-type]
        if status != OK:
            inputs = self._rig.mechanism.inputs
            where = ", ".join(f"{joint.name} = {joint.show(x)}" for joint, x in zip(inputs, q[row], strict=True))
            error, problem = (
                (SingularityError, "singular") if status == SINGULAR else (UnreachableError, "out of reach")
            )
            raise error(
                f"{self._source} at {states.time[row]:.3f} s: {where} is {problem}; keep the motion clear of it"
            )
        return out.parts.view(numpy_dtype(Parts))[:, 0], out.reactions
