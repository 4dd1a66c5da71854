"""A machine that aims, as compiled code sees it: its instrument, its limits, and how far it is from a demand."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from rtkin.compiling import Struct, kernel, routine
from rtkin.mechanisms.algebra import (
    ZERO,
    Mat3,
    Vec3,
    add,
    apply,
    cross,
    dot,
    norm,
    scale,
    sub,
    transpose_multiply,
)
from rtkin.mechanisms.contract import (
    OK,
    POSE,
    Memory,
    Model,
    Output,
    forget,
    forward_kinematics,
    inverse_kinematics,
    rotation_of,
)
from rtkin.mechanisms.vectors import ZERO6, Vec6, add6, dot6, norm6, scale6, sub6, with_item

from .rotations import turned, unit

MISSED, TWIST_MISSED = 2e-4, 2e-3
"""A line of sight, or a twist, that is more radians than this from the demand has not reached it."""
BARRIER_CLEARANCE = 3e-3
"""About how far inside a limit the search holds a drive whose target lies on the limit."""
BARRIER_RANGE = 0.024
"""Beyond this clearance, the search's barriers are below rounding error."""
_SHARPNESS = 12.0
"""Per radian. A limit that is 0.2 rad farther away than the nearest counts a tenth as much in a smooth clearance."""
_CONTINUOUS = 0.2
"""After a longer step of the drives, the mechanism is solved without the memory of the last position."""


class PanTilt(NamedTuple):
    """Two steered drives of which the first carries the second, with their axes at home."""

    exists: int
    pan: int
    tilt: int
    pan_axis: Vec3
    tilt_axis: Vec3


class Gimbal(Struct):
    """The instrument in the platform's frame, the range of the drives, and how the machine turns."""

    boresight: Vec3
    up: Vec3
    position: Vec3
    lowest: Vec6
    highest: Vec6
    radians: Vec6
    """For each unit of a drive: 1 if it turns, and about the platform's turn if it slides."""
    min_margin: float
    wanted_clearance: float
    """A free twist stays as it is while the clearance is more than this."""
    speed: float
    """Of the slowest drive, in rad/s."""
    home: Vec6
    home_rotation: Mat3
    freedoms: int
    """2 for a line of sight alone, and 3 for its twist too."""
    serial: int
    """Whether each of three drives turns endlessly by itself. A free twist then leaves the roll drive at home."""
    steered: tuple[int, int]
    """The drives that aim when two are used."""
    pan_tilt: PanTilt
    heading_axis: Vec3
    """An endless axis across the line of sight, or zero."""
    turn_count: int
    turns: Annotated[list[Vec6], 3]
    """Combinations of whole turns that change nothing."""
    inset: Vec6
    """Radians by which the search's barriers stand further inside each drive's limits."""
    whole_orientation: int
    """Whether the twist counts as much as the line of sight. A serial gimbal at its pan limit then stays level."""
    pivot: Vec3
    """Where six drives keep the instrument, in the base's frame."""
    last: Vec6
    memory: Memory
    """Of the last position that was solved. So a search needs a `Gimbal` that no other thread uses."""


class Demand(NamedTuple):
    """Where the instrument should look, in the base's frame."""

    target: Vec3
    parallax: float
    """1 if the target is a point, and 0 if it is a direction."""
    up: Vec3
    """Where the instrument's top should point, or zero to leave the twist free."""


class Posture(NamedTuple):
    """A position of the drives, with the platform's pose and the singularity margin there."""

    q: Vec6
    rotation: Mat3
    origin: Vec3
    margin: float


@kernel
def memory_near(gimbal: Gimbal, q: Vec6) -> Memory:
    if not norm6(sub6(q, gimbal.last)) < _CONTINUOUS:
        forget(gimbal.memory)
    gimbal.last = q
    return gimbal.memory


@routine
def posture_at(gimbal: Gimbal, model: Model, q: Vec6) -> Posture:
    found = forward_kinematics(model, q, memory_near(gimbal, q))
    return Posture(q, rotation_of(found.output), found.output[3], found.margin if found.status == OK else -math.inf)


@kernel
def steers_two(gimbal: Gimbal, demand: Demand) -> bool:
    return gimbal.freedoms == 2 or (gimbal.serial != 0 and demand.up == ZERO)


@routine
def turned_output(gimbal: Gimbal, model: Model, posture: Posture, step: Vec3) -> Output:
    r = turned(posture.rotation, step)
    return (
        r[0],
        r[1],
        r[2],
        sub(gimbal.pivot, apply(r, gimbal.position)) if model.output_kind == POSE else posture.origin,
    )


@routine
def stepped(gimbal: Gimbal, model: Model, demand: Demand, posture: Posture, step: Vec3) -> Posture:
    """One step of the search: of the two steered drives, or else a rotation of the platform about its own axes."""
    if steers_two(gimbal, demand):
        steps = with_item(with_item(ZERO6, gimbal.steered[0], step[0]), gimbal.steered[1], step[1])
        return posture_at(gimbal, model, add6(posture.q, steps))
    output = turned_output(gimbal, model, posture, step)
    status, q = inverse_kinematics(model, output, posture.q, memory_near(gimbal, posture.q))
    return (
        posture_at(gimbal, model, q)
        if status == OK
        else Posture(posture.q, posture.rotation, posture.origin, -math.inf)
    )


@routine
def start_at(gimbal: Gimbal, model: Model, demand: Demand, q: Vec6) -> Posture:
    """A posture to descend from: with the instrument on its pivot, and an unused roll drive at home."""
    if gimbal.serial and steers_two(gimbal, demand):
        roll = 3 - gimbal.steered[0] - gimbal.steered[1]
        q = with_item(q, roll, gimbal.home[roll])
    posture = posture_at(gimbal, model, q)
    return stepped(gimbal, model, demand, posture, ZERO) if model.drives > 3 else posture


@routine
def nearest_turns(gimbal: Gimbal, model: Model, q: Vec6, near: Vec6) -> Vec6:
    """The same position of the machine, as few endless turns from `near` as the limits allow."""
    for k in range(gimbal.turn_count):
        turn, fewest, most = gimbal.turns[k], -math.inf, math.inf
        for i in range(model.drives):
            if turn[i]:
                ends = (
                    (gimbal.lowest[i] + BARRIER_RANGE - q[i]) / turn[i],
                    (gimbal.highest[i] - BARRIER_RANGE - q[i]) / turn[i],
                )
                fewest, most = max(fewest, np.ceil(min(ends))), min(most, np.floor(max(ends)))
        count = np.rint(dot6(sub6(near, q), turn) / dot6(turn, turn))
        q = add6(q, scale6(min(max(count, min(fewest, 0.0)), max(most, 0.0)), turn))
    return q


@kernel
def from_instrument(gimbal: Gimbal, demand: Demand, posture: Posture) -> Vec3:
    """The vector to the target, in the base's axes."""
    return sub(demand.target, scale(demand.parallax, add(posture.origin, apply(posture.rotation, gimbal.position))))


@routine
def target_direction(gimbal: Gimbal, demand: Demand, posture: Posture) -> Vec3:
    """The direction from the instrument to the target, in the platform's axes."""
    return unit(transpose_multiply(posture.rotation, from_instrument(gimbal, demand, posture)))


@routine
def miss(gimbal: Gimbal, demand: Demand, posture: Posture) -> float:
    """The angle between the line of sight and the target."""
    return 2.0 * math.asin(min(0.5 * norm(sub(target_direction(gimbal, demand, posture), gimbal.boresight)), 1.0))


@routine
def twist_miss(gimbal: Gimbal, demand: Demand, posture: Posture) -> float:
    up = transpose_multiply(posture.rotation, demand.up)
    return abs(math.atan2(dot(cross(gimbal.up, up), gimbal.boresight), dot(gimbal.up, up))) if norm(up) else 0.0


@kernel
def clearances(gimbal: Gimbal, q: Vec6, i: int) -> tuple[float, float]:
    """A drive's distances from its lower and upper limits, in radians."""
    return (q[i] - gimbal.lowest[i]) * gimbal.radians[i], (gimbal.highest[i] - q[i]) * gimbal.radians[i]


@routine
def clearance(gimbal: Gimbal, model: Model, q: Vec6, margin: float) -> float:
    """The distance from the workspace's edge: the least of the drives' from their limits, and the spare margin."""
    least = margin - gimbal.min_margin
    for i in range(model.drives):
        least = min(least, min(clearances(gimbal, q, i)))
    return least


@routine
def smooth_clearance(gimbal: Gimbal, model: Model, q: Vec6, margin: float) -> float:
    """As `clearance`, but with a soft minimum, which has no corners."""
    total = math.exp(-_SHARPNESS * (margin - gimbal.min_margin))
    for i in range(model.drives):
        below, above = clearances(gimbal, q, i)
        total += math.exp(-_SHARPNESS * below) + math.exp(-_SHARPNESS * above)
    return -math.log(total) / _SHARPNESS
