"""The solver's data for a linkage: a tree of joints, and the constraints that close its loops.

Lengths are measured from `Structure.centre` in units of `Structure.size`, so that tolerances hold at any scale.
Points and axes are those at home, where all frames coincide.

The state is one list of numbers: the six drives, then one for each passive hinge or slide and a quaternion
(w, x, y, z) for each ball. The Jacobian has one column for each passive freedom (an unknown), then one for each drive.
"""

from typing import Annotated, NamedTuple

from rtkin.compiling import Struct

from ..algebra import Mat3, Vec3
from ..contract import MAX_DRIVES, MAX_LINKS, Output, Twist
from ..vectors import Vec6

MAX_UNKNOWNS = 48
"""This and the next limits give the structs a fixed size. A linkage that needs more is refused."""
MAX_COLUMNS = MAX_UNKNOWNS + MAX_DRIVES
MAX_NODES = MAX_COLUMNS + 1
MAX_STATE = MAX_DRIVES + MAX_UNKNOWNS * 4 // 3
"""A ball joint has three unknowns, and its quaternion has four numbers."""
MAX_ROWS = 96
MAX_SEEDS = 256
"""Enough for a grid of 16 × 16 or 6 × 6 × 6."""

HINGE, SLIDE, BALL = range(3)
DISTANCE, OFFSET, ANGLE = range(3)


class Node(NamedTuple):
    """A frame that moves on its parent by one hinge, slide or ball. Node 0 is the ground, and parents come first."""

    kind: int
    parent: int
    slot: int
    """Where its coordinate is in the state."""
    column: int
    anchor: Vec3
    axis: Vec3


class Row(NamedTuple):
    """One constraint between the nodes a and b, whose value must equal `rest`.

    DISTANCE: |point_b - point_a|, minus the drive's position if there is one. OFFSET: axis_a · (point_b - point_a).
    ANGLE: axis_a · axis_b.
    """

    kind: int
    a: int
    b: int
    drive: int
    """-1 for none."""
    drive_sign: float
    rest: float
    point_a: Vec3
    point_b: Vec3
    axis_a: Vec3
    axis_b: Vec3


class Entry(NamedTuple):
    """A column that a row depends on. The sign is 1 if it moves only b, and -1 if only a."""

    column: int
    sign: float


class Leg(NamedTuple):
    """A rod or a linear actuator that ends in a ball. It is one DISTANCE row, and its ends give its links' poses.

    It turns as on a universal joint at end a, whose first axis is `axis`, fixed in the node `carrier`.
    """

    row: int
    link_a: int
    link_b: int
    """The half of a linear actuator that moves with end b, or -1."""
    carrier: int
    axis: Vec3
    home_axes: Mat3
    """In rows: along the leg, the second axis of the universal joint, and their cross product."""
    margin_weight: float
    """The margin is at most this times the sine of the angle between the leg and `axis`."""


class PointOutput(NamedTuple):
    """The part of a coordinate output that is a point's position along a direction."""

    node: int
    point: Vec3
    direction: Vec3


class Period(Struct):
    """Whole turns of the drives that bring the linkage back to the same configuration."""

    drive: int
    """A drive that turns in this period and in no other."""
    state: Annotated[list[float], MAX_STATE]
    output: Vec6
    """The changes of the state and of the output coordinates in one period."""


class Seed(Struct):
    """A position that is known to be on the assembly, from which a search can start."""

    q: Vec6
    output: Output
    jacobian_columns: Annotated[list[Vec6], MAX_DRIVES]
    state: Annotated[list[float], MAX_STATE]


class Structure(Struct):
    locate_function: int
    centre: Vec3
    size: float
    drives: int
    drive_units: Vec6
    """SI for one unit of each drive in the state: 1 for a hinge and `size` for a slide."""
    in_loop: Vec6
    """1 for a drive that some constraint depends on, else 0."""
    unknowns: int
    state_size: int
    home: Annotated[list[float], MAX_STATE]
    node_count: int
    nodes: Annotated[list[Node], MAX_NODES]
    row_count: int
    rows: Annotated[list[Row], MAX_ROWS]
    row_starts: Annotated[list[int], MAX_ROWS + 1]
    entries: Annotated[list[Entry], MAX_ROWS * MAX_COLUMNS]
    """The entries of all rows, one row after another."""
    leg_count: int
    legs: Annotated[list[Leg], MAX_LINKS]
    link_nodes: Annotated[list[int], MAX_LINKS]
    """-1 for the links of a leg."""
    column_slots: Annotated[list[int], MAX_COLUMNS]

    group_count: int
    groups: Annotated[list[int], MAX_UNKNOWNS]
    """Unknowns that are components of one vector share a group, so that the margin does not depend on the axes."""
    group_weights: Annotated[list[float], MAX_UNKNOWNS]

    output_link: int
    """-1 if the outputs are coordinates."""
    output_is_pose: int
    outputs_are_drives: int
    output_units: Vec6
    output_weights: Annotated[list[Vec6], MAX_COLUMNS]
    """What each column's coordinate adds to the outputs."""
    output_points: Annotated[list[PointOutput], MAX_DRIVES]
    is_wrist: int
    wrist_legs: Annotated[list[Mat3], 3]
    """Of a `SphericalWrist`: each leg's drive, middle and platform axis."""

    period_count: int
    periods: Annotated[list[Period], MAX_DRIVES]
    seed_spacing: float
    seed_count: int
    seeds: Annotated[list[Seed], MAX_SEEDS]


class Work(Struct):
    """The solver's workspace. After `locate` it holds the position and the factored Jacobian."""

    margin: float
    evaluations: int
    unwound: Vec6
    """What whole periods add to the output coordinates."""
    state: Annotated[list[float], MAX_STATE]
    last_state: Annotated[list[float], MAX_STATE]
    rotations: Annotated[list[Mat3], MAX_NODES]
    origins: Annotated[list[Vec3], MAX_NODES]
    screws: Annotated[list[Twist], MAX_COLUMNS]
    """The twist for a unit rate of each column, with the velocity of the point at the centre."""
    residual: Annotated[list[float], MAX_ROWS]
    step: Annotated[list[float], MAX_COLUMNS]
    tangent: Annotated[list[float], MAX_UNKNOWNS]
    sensitivities: Annotated[list[float], MAX_UNKNOWNS]
    """For each group, the square of how far it moves for a unit error in the constraints."""
    inverse_squares: Annotated[list[float], MAX_UNKNOWNS]
    triangle: Annotated[list[float], MAX_UNKNOWNS * MAX_UNKNOWNS]
    columns: Annotated[list[float], MAX_COLUMNS * MAX_ROWS]
    """The Jacobian by columns. After the QR factoring, the unknowns' columns hold Q, and `triangle` holds R."""
    last_columns: Annotated[list[float], MAX_UNKNOWNS * MAX_ROWS]
