"""The efforts and the reactions that a motion causes at the joints. They do not depend on the motors or gears."""

from typing import NamedTuple

import numpy as np

from rtkin.compiling import compiled, fetch, kernel
from rtkin.errors import SingularityError, UnreachableError
from rtkin.mechanisms.algebra import norm
from rtkin.mechanisms.contract import OK, SINGULAR, Model, Solution, empty_memory, forget, solve
from rtkin.mechanisms.dynamics import Base, body_loads, external_loads, gravity_loads, mass_matrix, still_base
from rtkin.mechanisms.vectors import Vec6, dot6, norm6, padded, sub6
from rtkin.rig import Rig

from .duties import States
from .reactions import Statics, equations, joint_name, reaction, relative_angular_velocity, solve_statics, statics

_MAX_TRACKED_STEP = 0.2
"""In rad or m. After a longer step the last solution is a poor first guess, so the solver starts again."""

EFFORTS = ("inertia", "velocity", "gravity", "external")
"""The parts of the effort that the links and the loads need at a joint."""
_PARTS = (*EFFORTS, "link_inertia")


@kernel
def _fill_parts(model: Model, solution: Solution, base: Base, qdd: Vec6, out: np.ndarray) -> None:
    """`out` gets a row for each of `_PARTS`, and a column for each drive."""
    mass, links = mass_matrix(model, solution), body_loads(model, solution, base)
    gravity, external = gravity_loads(model, solution, base.gravity), external_loads(model, solution)
    for i in range(model.drives):
        inertia = dot6(mass[i], qdd)
        out[0, i], out[1, i], out[2, i], out[3, i] = inertia, links[i] - (inertia + gravity[i]), gravity[i], external[i]
        out[4, i] = mass[i][i]


class _Arrays(NamedTuple):
    parts: np.ndarray
    reactions: np.ndarray
    matrix: np.ndarray


@compiled
def cycle_loads(
    model: Model,
    solution: Solution,
    system: Statics,
    motion: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: _Arrays,
) -> tuple[int, int]:
    """Fill `out` for each state. Returns the solver's status, and the row at which it failed.

    `motion` holds q, qd, qdd and the base's motion, which has no rows if the base is fixed.
    """
    for i in range(len(out.parts)):
        q, qd, qdd = padded(motion[0][i]), padded(motion[1][i]), padded(motion[2][i])
        if norm6(sub6(q, solution.q)) > _MAX_TRACKED_STEP:
            forget(solution.memory)
        status = solve(model, q, qd, qdd, solution)
        if status != OK:
            return status, i
        base = fetch(motion[3], i, still_base(model)) if len(motion[3]) else still_base(model)
        _fill_parts(model, solution, base, qdd, out.parts[i])
        if out.reactions.shape[2]:
            solve_statics(system, model, solution, base, out.matrix)
        for pair in range(out.reactions.shape[2]):
            force, moment = reaction(system, out.matrix, pair)
            out.reactions[i, 0, pair], out.reactions[i, 1, pair] = norm(force), norm(moment)
            out.reactions[i, 2, pair] = norm(relative_angular_velocity(system, solution, pair))
    return OK, 0


class JointLoads:
    """Calculates the joint loads for successive blocks of states."""

    def __init__(self, rig: Rig, source: str) -> None:
        self._rig, self._source, mechanism = rig, source, rig.mechanism
        self._solution, self._statics = Solution(memory=empty_memory()), statics(mechanism)
        self._pairs, self._determinate = self._statics.pair_count, np.arange(self._statics.pair_count)
        still = np.zeros((1, len(rig.drives)))
        _, at_home = self.loads(States(still[:, 0], still[:, 0], still + mechanism.home, still, still))
        self._determinate = np.flatnonzero(np.isfinite(at_home[0, 0]))
        self._pairs = self._pairs if len(self._determinate) else 0
        self.joints = [joint_name(mechanism.joints()[index]) for index in self._determinate]
        """The names of the joints whose reactions are statically determinate."""
        self.rewind()

    def rewind(self) -> None:
        """Restore the solver's state from before the last block, to sample it again on the same assembly."""
        self._solution = self._before

    def loads(self, states: States, reactions: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """For each sample, a record of each drive's `_PARTS`, and rows of the joints' forces, moments and speeds."""
        count, self._before = len(states.time), self._solution.copy()
        out = _Arrays(
            np.empty((count, len(_PARTS), len(self._rig.drives))),
            np.empty((count, 3, self._pairs if reactions else 0)),
            equations(self._statics, len(self._rig.mechanism.links)),
        )
        q, qd, qdd, base = (
            np.ascontiguousarray(each, float) for each in (states.q, states.qd, states.qdd, states.base)
        )
        status, row = cycle_loads(self._rig.model, self._solution, self._statics, (q, qd, qdd, base), out)
        if status != OK:
            inputs = self._rig.mechanism.inputs
            where = ", ".join(f"{joint.name} = {joint.show(x)}" for joint, x in zip(inputs, q[row], strict=True))
            error, problem = (
                (SingularityError, "singular") if status == SINGULAR else (UnreachableError, "out of reach")
            )
            raise error(
                f"{self._source} at {states.time[row]:.3f} s: {where} is {problem}; change the motion to avoid it"
            )
        record = np.dtype([(name, float, (len(self._rig.drives),)) for name in _PARTS])
        return np.ndarray(count, record, out.parts), out.reactions[..., self._determinate if reactions else []]
