"""The class that makes a mechanism from a list of joints."""

import copy
import functools
import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..body import Body
from ..contract import Callbacks, Model
from ..mechanism import GRAVITY, Mechanism
from ..results import GROUND, Coordinate, Joint
from .building import build
from .continuation import LOCATE
from .description import OutputCoordinate, Pair, counted, listed, read_joints, read_output
from .inverse import inverse_kinematics
from .layout import MAX_STATE
from .mobility import MobilityError, check_connected, check_mobility, complete_universals, without_passive_spins
from .motion import forward_kinematics, link_motion
from .range_analysis import analyse_range
from .sketch import sketch

_CALLBACKS = Callbacks(forward_kinematics, link_motion, inverse_kinematics, MAX_STATE)
_ANALYSIS_LOCK = threading.RLock()
_POINTLIKE = 1e-9
_NOMINAL_SIZE = 0.1
"""In metres; an arbitrary value.

It is the size of a linkage whose joints all lie within `_POINTLIKE`, as a gimbal's do.
"""


class Linkage(Mechanism):
    """Any mechanism, defined by its joints at one assembled position. It stays on the assembly of that position.

    That position is home: every drive is at 0, and every link's frame coincides with the base's. So give all points,
    axes and mass properties in the base's frame at home. A point with two numbers has z = 0.

    Each joint is a dict with these keys:

    - `name`: A driven joint's name is also the drive's name.
    - `kind`: "hinge", "slide", "cylinder", "universal", "ball" or "fixed".
    - `parent`, `child`: The names of two links. The fixed link is "ground".
    - `anchor`: The joint's position, in m.
    - `axis`: The default is Z. A positive coordinate turns the child right-handed about it, or slides it along it.
    - `second_axis`: A universal joint's axis in the child. The default is perpendicular to `axis` and to the rod.
    - `drive`: True for a driven hinge or slide, and "turn" or "slide" for a driven cylinder.

    Args:
        joints: A list of up to 48 joints, with up to 6 drives and 24 moving links.
        output: `{"link": name, "kind": "pose"}`, the same with `"orientation"`, or a list that gives one coordinate for
            each drive. An entry is `{"joint": name}`, `{"link": name, "point": point}` (add `"along"` for one
            component) or `{"link": name, "about": axis}`. By default, the outputs are the drives' positions.
        bodies: The mass properties of the links, by name. A link that is left out is massless.
        gravity: In m/s², in the base's axes.

    Raises:
        InputError: If a link is not connected, there are too many or too few drives, or home is singular. The message
            names the joints.
    """

    def __init__(
        self,
        joints: Sequence[Mapping[str, Any]],
        output: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        *,
        bodies: Mapping[str, Body] | None = None,
        gravity: ArrayLike = GRAVITY,
    ) -> None:
        self._pairs, links = read_joints(joints)
        check_connected(self._pairs, links)
        complete_universals(self._pairs)
        kind, self.output_link, self._outputs_given = read_output(output, self._pairs, links)
        """`output_link` is the link whose orientation or pose is the output, or "" for coordinates."""
        self._arguments = {"joints": _plain(joints), "output": _plain(output)}
        centre, self._size = _extent(self._pairs, self._outputs_given)
        scaled = [replace(pair, anchor=(pair.anchor - centre) / self._size) for pair in self._pairs]
        self._solver_pairs = without_passive_spins(scaled, links, [self.output_link])
        check_mobility(self._solver_pairs, links)
        inputs = [_coordinate(pair.name, pair.drive) for pair in self._pairs if pair.drive]
        outputs = [_coordinate(item.name, item.motion) for item in self._outputs_given]
        if kind == "coordinates" and len(outputs) != len(inputs):
            names = f" ({listed(item.name for item in outputs)})" if outputs else ""
            counts = f"{counted(len(outputs), 'coordinate')}{names} for {counted(len(inputs), 'drive')}"
            raise MobilityError(f"output gives {counts}; give one for each drive")
        structure = build(self._solver_pairs, links, self.output_link, self._outputs_given, centre, self._size)
        structure.output_is_pose = kind == "pose"
        given: Any = outputs if kind == "coordinates" else kind
        super().__init__(
            _CALLBACKS, structure, links=links, inputs=inputs, outputs=given, bodies=bodies, gravity=gravity
        )
        self._model.memory_size = structure.state_size

    @functools.cached_property
    def model(self) -> Model:
        """The mechanism as an argument for compiled code. The first use analyses the linkage's range of motion."""
        with _ANALYSIS_LOCK:
            model = Mechanism.model.func(self)  # type: ignore[attr-defined]  # super() would cache it too early
            if not self._geometry.seed_count:
                self._geometry.locate_function = LOCATE.address
                analyse_range(self._geometry, model, [i for i, drive in enumerate(self.inputs) if drive.unit == "rad"])
        return model

    @property
    def parameters(self) -> dict[str, Any]:
        """The constructor's arguments by name, except for `bodies` and `gravity`."""
        return copy.deepcopy(self._arguments) if type(self).__init__ is Linkage.__init__ else super().parameters

    def joints(self) -> list[Joint]:
        """Return the joints as they were given, ordered so that a parent comes before its children where possible."""
        drives, joints = [drive.name for drive in self.inputs], []
        for pair, held in zip(self._pairs, self._solver_pairs, strict=True):
            joint = Joint(pair.kind, pair.parent, pair.child, _tuple(pair.anchor), _tuple(pair.axis), name=pair.name)  # type: ignore[arg-type]
            if held.kind == "universal":  # or a ball that turns as one, so that its rod does not spin
                joint = joint._replace(axis=_tuple(held.second_axis), parent_axis=_tuple(held.axis))
            if pair.drive:
                joint = joint._replace(**{f"{pair.drive}_drive": drives.index(pair.name)})  # type: ignore[arg-type]
            joints.append(joint)
        return _tree_first(joints)

    def outline(self) -> dict[str, list[np.ndarray]]:
        """Return polylines through the joints of each link and of the "ground", as (n, 3) points in m."""
        points = [(item.link, item.point) for item in self._outputs_given if item.point is not None]
        return sketch(self._pairs, list(self.links), points, self._size)

    def _drive_range(self) -> str:
        return "the linkage must be able to move there from home, with margin(q) positive all the way"


def _tuple(vector: np.ndarray) -> Any:
    return tuple(vector.tolist())


def _plain(value: Any) -> Any:
    """A copy of an argument that the caller cannot change, and that a file can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, Sequence) and not isinstance(value, str) else value


def _coordinate(name: str, motion: str) -> Coordinate:
    return Coordinate(name, "rad" if motion == "turn" else "m")


def _extent(pairs: list[Pair], outputs: list[OutputCoordinate]) -> tuple[np.ndarray, float]:
    """The centre of the joints, and their largest distance from it.

    A slide's anchor is arbitrary, so slides count only if the other joints coincide.
    """
    turning = [pair.anchor for pair in pairs if pair.kind not in ("slide", "fixed")]
    others = [pair.anchor for pair in pairs] + [item.point for item in outputs if item.point is not None]
    for points in (turning or others, others):
        centre = np.mean(points, axis=0)
        if (size := max(math.dist(point, centre) for point in points)) > _POINTLIKE:
            return centre, size
    return centre, _NOMINAL_SIZE


def _tree_first(joints: list[Joint]) -> list[Joint]:
    """Order the joints so that each link is attached once, by a drive or a simple joint if it can be."""

    def rank(joint: Joint) -> tuple[bool, bool, bool]:
        passive = joint.turn_drive is None and joint.slide_drive is None
        return joint.parent not in attached, passive, joint.kind == "ball" and joint.parent_axis is None

    attached, ordered, left = {GROUND}, [], list(joints)
    while frontier := [joint for joint in left if (joint.parent in attached) != (joint.child in attached)]:
        ordered.append(joint := min(frontier, key=rank))
        left.remove(joint)
        attached |= {joint.parent, joint.child}
    return ordered + left
