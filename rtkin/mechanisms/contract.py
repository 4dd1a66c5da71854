"""The interface that a mechanism implements, and the compiled `Model` through which all other code uses it.

A mechanism is three kernels over a named tuple of its dimensions:

    assemble(geometry, q, memory) -> Assembly            solve the position
    move(geometry, pose, qd, qdd) -> Movement            each link's frame, and the output, with their rates
    inverse(geometry, output, near, memory) -> (status, q)

Kernels of up to three drives take three floats for the drives, and those of more take six, padded with zeros.
`entry_points.py` turns them into the three callbacks of a `Model`, which always take six. A mechanism can
also supply those callbacks itself. Vectors are in the base's axes.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Self

from rtkin.compiling import Struct, indirect, kernel, put, scratch

from .algebra import NAN, ZERO, Mat3, Vec3, add, cross
from .vectors import NAN6, Columns, Vec6, head, tail

MAX_DRIVES = 6
"""Enough for a full pose."""
MAX_LINKS = 24
"""Enough for a Stewart platform with three links in each leg."""
MEMORY_SIZE = 256
"""In floats. It must hold the state of the `Linkage` solver, `general.layout.MAX_STATE`."""
MAX_EXTERNAL_LOADS = 8
"""An arbitrary limit, which gives `Model` a fixed size."""

OK = 0
UNREACHABLE = 1
SINGULAR = 2
INVALID = 3
"""The input is not finite, or not a rotation."""

COORDINATES = 0
ORIENTATION = 1
POSE = 2
OUTPUT_KINDS = ("coordinates", "orientation", "pose")

Output = tuple[Vec3, Vec3, Vec3, Vec3]
"""The rows of a rotation and then a translation, or else coordinates in the first two rows."""
NO_OUTPUT: Output = (NAN, NAN, NAN, NAN)

PerDrive = Annotated[list[float], MAX_DRIVES]

NO_MEMORY = NAN
"""The `memory` of a kernel's first call. The result must then depend only on the other arguments."""


class Memory(Struct):
    """Solver state that is kept between the steps of a continuous motion, such as the last solution (a warm start).

    A successful call updates it in place. Only the first `Model.memory_size` values are used. If the first value is
    NaN, there was no previous step.
    """

    values: Annotated[list[float], MEMORY_SIZE]


def empty_memory() -> Memory:
    """For Python: the memory of a first call."""
    return Memory(values=math.nan)


class Frame(NamedTuple):
    """A link's axes and origin, with their velocities and accelerations."""

    rotation: Mat3
    origin: Vec3
    angular_velocity: Vec3
    velocity: Vec3
    angular_acceleration: Vec3
    acceleration: Vec3


class Point(NamedTuple):
    """The motion of a point, in the base's axes.

    Attributes:
        position: In m.
        velocity: In m/s.
        acceleration: In m/s².
    """

    position: Vec3
    velocity: Vec3
    acceleration: Vec3


FIXED_ORIGIN = Point(ZERO, ZERO, ZERO)


class Assembly(NamedTuple):
    """The result of a mechanism's `assemble` kernel, which solves the position."""

    status: int
    """`OK`, `UNREACHABLE` or `SINGULAR`."""
    margin: float
    """The distance from a singularity, without a unit: 0 at a singularity, and about 1 at best."""
    memory: Any
    """Passed to the next call of a continuous motion, as a warm start. A closed-form kernel returns `ZERO`."""
    pose: Any
    """Any values that `move` needs."""


class Movement(NamedTuple):
    """The result of a mechanism's `move` kernel, in SI units and in the base's axes."""

    frames: Any
    """A tuple with one `Frame` for each link."""
    output: Any
    """Three rows for an orientation, the same and a translation for a pose, or one coordinate for each drive."""
    velocity: Any
    """The output's velocity. For a pose it is six floats: angular, and then linear."""
    acceleration: Any
    """The output's acceleration, in the same form."""


class Kernels(NamedTuple):
    """The three compiled functions that define a mechanism.

    Attributes:
        assemble: `assemble(geometry, q, memory)` solves the position, and returns an `Assembly`.
        move: `move(geometry, pose, qd, qdd)` returns a `Movement`.
        inverse: `inverse(geometry, output, near, memory)` returns a status, and the solution q nearest to `near`.
    """

    assemble: Callable[..., Assembly]
    move: Callable[..., Movement]
    inverse: Callable[..., tuple[int, Any]]


class Callbacks(NamedTuple):
    """In place of `Kernels`: plain functions, annotated as the three `_call_` prototypes below without the address.

    The geometry is then a `Struct`, which they find at `model.geometry`. They return INVALID for input that is
    not finite. Unless they return OK, they change neither the memory nor the solution.
    """

    forward: Callable[..., Any]
    solve: Callable[..., int]
    inverse: Callable[..., tuple[int, Vec6]]
    memory_size: int


@kernel
def frame(rotation: Mat3, origin: Point, angular_velocity: Vec3, angular_acceleration: Vec3) -> Frame:
    """Return the motion of a link's frame, for `Movement.frames`. All vectors are in the base's axes.

    Args:
        rotation: The link's rotation matrix, as three rows.
        origin: The position, velocity and acceleration of the link's origin.
        angular_velocity: In rad/s.
        angular_acceleration: In rad/s².
    """
    return Frame(
        rotation, origin.position, angular_velocity, origin.velocity, angular_acceleration, origin.acceleration
    )


@kernel
def carried_point(link: Frame, arm: Vec3) -> Point:
    """Return the position, velocity and acceleration of a point that is fixed in a link.

    Args:
        link: The link's `frame`.
        arm: The vector from the link's origin to the point, in m and in the base's axes.
    """
    swing = cross(link.angular_velocity, arm)
    turning = add(cross(link.angular_acceleration, arm), cross(link.angular_velocity, swing))
    return Point(add(link.origin, arm), add(link.velocity, swing), add(link.acceleration, turning))


class Inertial(NamedTuple):
    """A `Body` in compiled code."""

    mass: float
    com: Vec3
    inertia: Mat3


class Window(NamedTuple):
    """The range of one drive's position in which an external load acts. With an infinite width, it always acts."""

    drive: int
    start: float
    width: float
    ramp: float
    """The distance inside each end over which the load rises to its full value."""
    period: float
    """The distance after which the window repeats, or 0."""


class ExternalLoad(NamedTuple):
    """A force and a torque on a link, and springs from it to the base."""

    link: int
    point: Vec3
    """In the link's frame."""
    force: Vec3
    torque: Vec3
    anchor: Vec3
    stiffness: float
    free_length: float
    axis: Vec3
    torsion_stiffness: float
    free_angle: float
    yielding: float
    """The factor on the force or torque while the link moves along with it: 1, 0 or -1."""
    window: Window


class Twist(NamedTuple):
    angular_velocity: Vec3
    velocity: Vec3


Partials = Annotated[list[Twist], MAX_DRIVES]
"""A link's velocity for a unit speed of each drive."""


class Placement(NamedTuple):
    """The result of forward kinematics."""

    status: int
    margin: float
    output: Output


class Model(Struct):
    """A mechanism as function pointers and data, so that code which takes it is compiled once for all mechanisms."""

    drives: int
    links: int
    output_kind: int
    memory_size: int
    geometry: int
    forward_function: int
    solve_function: int
    inverse_function: int
    gravity: Vec3
    bodies: Annotated[list[Inertial], MAX_LINKS]
    external_count: int
    external: Annotated[list[ExternalLoad], MAX_EXTERNAL_LOADS]

    def keep_alive(self, owner: object) -> None:
        """Keep a reference to the owner of the memory at `geometry`, for as long as this model or a copy exists."""
        self._owner = owner

    def copy(self) -> Self:
        twin = super().copy()
        twin.keep_alive(self)
        return twin


class Solution(Struct):
    """The whole motion at one instant. Only the entries of drives and links that exist are filled in.

    Call `forget(solution.memory)` before a motion's first `solve`.
    """

    q: Vec6
    margin: float
    output: Output
    velocity: Vec6
    acceleration: Vec6
    jacobian_columns: Columns
    mass: Columns
    """Filled in by `dynamics.mass_matrix`, not by `solve`."""
    frames: Annotated[list[Frame], MAX_LINKS]
    partials: Annotated[list[Partials], MAX_LINKS]
    memory: Memory


@kernel
def rotation_of(output: Output) -> Mat3:
    return output[0], output[1], output[2]


@kernel
def coordinates_of(output: Output) -> Vec6:
    return output[0] + output[1]


@kernel
def coordinate_output(coordinates: Vec6) -> Output:
    return head(coordinates), tail(coordinates), ZERO, ZERO


@kernel
def forget(memory: Memory) -> None:
    """Clear the memory, so that the next call solves without a warm start."""
    put(memory.values, 0, NAN6)


@kernel
def copy_memory(model: Model, target: Memory, source: Memory) -> None:
    for i in range(model.memory_size):
        target.values[i] = source.values[i]


@indirect
def _call_forward(address: int, model: Model, q: Vec6, memory: Memory) -> Placement:
    raise NotImplementedError


@indirect
def _call_solve(address: int, model: Model, q: Vec6, qd: Vec6, qdd: Vec6, solution: Solution) -> int:
    raise NotImplementedError


@indirect
def _call_inverse(address: int, model: Model, output: Output, near: Vec6, memory: Memory) -> tuple[int, Vec6]:
    raise NotImplementedError


@kernel
def forward_kinematics(model: Model, q: Vec6, memory: Memory) -> Placement:
    """Forward kinematics as the next step of a continuous motion. It updates `memory`."""
    return _call_forward(model.forward_function, model, q, memory)


@kernel
def forward_from(model: Model, q: Vec6, memory: Memory) -> Placement:
    """Forward kinematics of a trial step. It starts from `memory`, and does not change it."""
    trial = scratch(Memory)
    copy_memory(model, trial, memory)
    return forward_kinematics(model, q, trial)


@kernel
def forward_afresh(model: Model, q: Vec6) -> Placement:
    """Forward kinematics without a warm start. The result depends only on q."""
    memory = scratch(Memory)
    forget(memory)
    return forward_kinematics(model, q, memory)


@kernel
def solve(model: Model, q: Vec6, qd: Vec6, qdd: Vec6, solution: Solution) -> int:
    """Fill in `solution` and return OK. On failure, leave it unchanged and return the failure's status."""
    status = _call_solve(model.solve_function, model, q, qd, qdd, solution)
    if status == OK:
        solution.q = q
    return status


@kernel
def inverse_kinematics(model: Model, output: Output, near: Vec6, memory: Memory) -> tuple[int, Vec6]:
    """A status, and the drive coordinates nearest to `near`."""
    return _call_inverse(model.inverse_function, model, output, near, memory)


@kernel
def inverse_afresh(model: Model, output: Output, near: Vec6) -> tuple[int, Vec6]:
    """Inverse kinematics without a warm start. The result depends only on the arguments."""
    memory = scratch(Memory)
    forget(memory)
    return inverse_kinematics(model, output, near, memory)
