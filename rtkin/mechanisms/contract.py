"""What a mechanism supplies, and the compiled form in which everything else receives it.

A mechanism is three kernels over a named tuple of its dimensions:

    assemble(geometry, q, memory) -> Assembly            solve the position
    move(geometry, pose, qd, qdd) -> Movement            each link's frame, and the output, with their rates
    inverse(geometry, output, near, memory) -> (status, q)

Drive coordinates and coordinate outputs are always three floats, padded with zeros. Vectors are in the
base's axes.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from rtkin.compiling import Struct, indirect, kernel

from .algebra import NAN, ZERO, Mat3, Vec3, add, cross

MAX_DRIVES = 3
MAX_LINKS = 8
MAX_EXTERNAL_LOADS = 8

OK = 0
UNREACHABLE = 1
SINGULAR = 2
INVALID = 3
"""The input is not finite, or not a rotation."""

NO_MEMORY = NAN
"""The `memory` of a first call. The answer to it must depend on the other arguments alone."""


class Frame(NamedTuple):
    """A link's axes and origin, with their velocities and accelerations."""

    rotation: Mat3
    origin: Vec3
    angular_velocity: Vec3
    velocity: Vec3
    angular_acceleration: Vec3
    acceleration: Vec3


class Point(NamedTuple):
    position: Vec3
    velocity: Vec3
    acceleration: Vec3


FIXED_ORIGIN = Point(ZERO, ZERO, ZERO)


class Assembly(NamedTuple):
    status: int
    margin: float
    """The distance to a singularity, free of scale: 0 where the drives lose control, about 1 at best."""
    memory: Vec3
    """Handed back at the next step of a continuous motion, for kernels that follow a root."""
    pose: Any
    """Whatever `move` needs."""


class Movement(NamedTuple):
    frames: Any
    """A tuple with one `Frame` for each link."""
    output: Any
    """A `Mat3` for an orientation, or a `Vec3` with one coordinate for each drive."""
    velocity: Vec3
    acceleration: Vec3


class Kernels(NamedTuple):
    assemble: Callable[..., Assembly]
    move: Callable[..., Movement]
    inverse: Callable[..., tuple[int, Vec3]]


@kernel
def frame(rotation: Mat3, origin: Point, angular_velocity: Vec3, angular_acceleration: Vec3) -> Frame:
    return Frame(
        rotation, origin.position, angular_velocity, origin.velocity, angular_acceleration, origin.acceleration
    )


@kernel
def carried_point(link: Frame, arm: Vec3) -> Point:
    """The point of a link that lies at `arm` from its origin, `arm` being in the base's axes."""
    swing = cross(link.angular_velocity, arm)
    turning = add(cross(link.angular_acceleration, arm), cross(link.angular_velocity, swing))
    return Point(add(link.origin, arm), add(link.velocity, swing), add(link.acceleration, turning))


class Inertial(NamedTuple):
    """A `Body` as compiled code sees it."""

    mass: float
    com: Vec3
    inertia: Mat3


class Window(NamedTuple):
    """A range of one drive's position. An infinite width is everywhere."""

    drive: int
    start: float
    width: float
    ramp: float
    """Inside each end, the distance over which a load builds up."""
    period: float
    """After which the window comes again, or 0."""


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


class Place(NamedTuple):
    """The result of forward kinematics. A coordinate output is the first row of `output`."""

    status: int
    margin: float
    memory: Vec3
    output: Mat3


class Model(Struct):
    """A mechanism behind function pointers, so that code which takes one is compiled once for all."""

    drives: int
    links: int
    orients: int
    """Whether the output is an orientation."""
    geometry: int
    place_function: int
    solve_function: int
    inverse_function: int
    gravity: Vec3
    bodies: Annotated[list[Inertial], MAX_LINKS]
    external_count: int
    external: Annotated[list[ExternalLoad], MAX_EXTERNAL_LOADS]


class Solution(Struct):
    """The whole motion at one instant. Set `memory` to `NO_MEMORY` before a motion's first `solve`."""

    memory: Vec3
    q: Vec3
    margin: float
    output: Mat3
    velocity: Vec3
    acceleration: Vec3
    jacobian_columns: Mat3
    frames: Annotated[list[Frame], MAX_LINKS]
    partials: Annotated[list[tuple[Twist, Twist, Twist]], MAX_LINKS]
    """Each link's velocity for a unit speed of each drive."""


@indirect
def _call_place(address: int, model: Model, q: Vec3, memory: Vec3) -> Place:
    raise NotImplementedError


@indirect
def _call_solve(address: int, model: Model, q: Vec3, qd: Vec3, qdd: Vec3, solution: Solution) -> int:
    raise NotImplementedError


@indirect
def _call_inverse(address: int, model: Model, output: Mat3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    raise NotImplementedError


@kernel
def place(model: Model, q: Vec3, memory: Vec3) -> Place:
    """Forward kinematics."""
    return _call_place(model.place_function, model, q, memory)


@kernel
def solve(model: Model, q: Vec3, qd: Vec3, qdd: Vec3, solution: Solution) -> int:
    """Fill in `solution` and return OK, or leave it untouched and return why."""
    status = _call_solve(model.solve_function, model, q, qd, qdd, solution)
    if status == OK:
        solution.q = q
    return status


@kernel
def invert(model: Model, output: Mat3, near: Vec3, memory: Vec3) -> tuple[int, Vec3]:
    """Inverse kinematics: a status, and the drive coordinates nearest to `near`."""
    return _call_inverse(model.inverse_function, model, output, near, memory)
