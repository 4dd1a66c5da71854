"""The estimated parameters, their order in memory, and their priors.

The drives' efforts are linear in all of them. The payload has ten: its mass, its mass times the position of its centre
of mass, and its inertia about the link's origin, all in the link's axes.
"""

import math
from typing import Annotated

import numpy as np

from rtkin.compiling import Struct, kernel
from rtkin.mechanisms.body import Body, parallel_axis
from rtkin.mechanisms.contract import MAX_DRIVES, PerDrive
from rtkin.rig import Rig
from rtkin.rig.drive_train import DriveTrain, drive_train
from rtkin.rig.per_drive import effort_limits

PAYLOAD_UNITS = {
    "mass": "kg",
    **{f"mass_offset_{axis}": "kg*m" for axis in "xyz"},
    **{f"inertia_{axes}": "kg*m^2" for axes in ("xx", "yy", "zz", "xy", "xz", "yz")},
}
MASS, OFFSET, MOMENTS, PRODUCTS = 0, 1, 4, 7
PAYLOAD = len(PAYLOAD_UNITS)
OTHER_LINKS = PAYLOAD
"""One factor on the masses of all the other links."""
LAG = OTHER_LINKS + 1
"""How much later the torque is reported than the position."""
FRICTION = LAG + 1
"""From here on each drive has two: its dry friction, and its viscous friction."""
COUNT = FRICTION + 2 * MAX_DRIVES

IDENTIFIABLE_SIGMA = 0.3
"""A parameter counts as identifiable once its standard deviation is below this fraction of the prior's.

If the data give only the sum of two parameters with equal priors, each falls to 0.71. The threshold is well below that.
"""

Vector = Annotated[list[float], COUNT]
Matrix = Annotated[list[Vector], COUNT]

_ROWS, _COLUMNS = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)
_TYPICAL_RADIUS = 0.05
"""In m: the assumed radius of gyration of a payload for which the rig gives no inertia. It only scales the prior."""
_GRAVITY = 10.0
"""In m/s². A round value is enough, because it only scales the prior."""


class Problem(Struct):
    """The constants of an estimation. The unknowns are deviations from `prior`, in units of `prior_sigma`."""

    link: int
    count: int
    """The number of parameters for this rig's drives. Later entries of the vectors are unused."""
    prior: Vector
    prior_sigma: Vector
    trains: Annotated[list[DriveTrain], MAX_DRIVES]
    effort_limits: PerDrive
    resolutions: PerDrive
    """One step of each encoder, at the joint."""


@kernel
def friction_index(drive: int) -> int:
    return FRICTION + 2 * drive


@kernel
def viscous_index(drive: int) -> int:
    return FRICTION + 2 * drive + 1


def inertia_matrix(payload: np.ndarray) -> np.ndarray:
    """The 3×3 inertia about the link's origin, from the payload's ten parameters."""
    matrix = np.empty((3, 3))
    matrix[_ROWS, _COLUMNS] = matrix[_COLUMNS, _ROWS] = payload[MOMENTS:PAYLOAD]
    return matrix


def pack(mass: float, mass_offset: np.ndarray, inertia: np.ndarray) -> np.ndarray:
    return np.array([mass, *mass_offset, *inertia[_ROWS, _COLUMNS]])


def from_body(body: Body) -> np.ndarray:
    return pack(body.mass, body.mass * body.com, body.inertia + parallel_axis(body.mass, body.com))


def payload_link(rig: Rig) -> str:
    """The link that the rig names, or else a gimbal's platform, or else the heaviest link."""
    links, bodies = rig.mechanism.links, rig.mechanism.bodies
    heaviest = max(links, key=lambda link: bodies.get(link, Body(0)).mass)
    return rig.estimation.link or ("platform" if "platform" in links else heaviest)


def _payload_prior_sigma(rig: Rig, payload: np.ndarray) -> list[float]:
    """The payload's prior sigmas.

    That of the mass is the mass itself, or what needs 10% of a drive's effort if more.
    """
    mass, moment = payload[MASS], payload[MOMENTS:PRODUCTS].mean()
    radius = max(math.sqrt(moment / mass), _TYPICAL_RADIUS / 5) if mass and moment else _TYPICAL_RADIUS
    levers = [radius if joint.unit == "rad" else 1.0 for joint in rig.mechanism.inputs]
    significant_mass = min(
        0.1 * limit / (lever * (_GRAVITY + lever * drive.max_acceleration))
        for limit, lever, drive in zip(effort_limits(rig), levers, rig.drives, strict=True)
    )
    mass = max(mass, significant_mass)
    moment = max(moment, mass * radius**2)
    return [mass, *[mass * radius / 2] * 3, *[moment] * 3, *[moment / 2] * 3]


def new_problem(rig: Rig, period: float) -> Problem:
    """The constants for samples that are `period` seconds apart. The caller must still set the resolutions."""
    link = payload_link(rig)
    problem = Problem(link=rig.mechanism.links.index(link), count=FRICTION + 2 * len(rig.drives))
    prior, prior_sigma = problem.data["prior"], problem.data["prior_sigma"]
    prior[:PAYLOAD] = from_body(rig.mechanism.bodies.get(link, Body(0)))
    prior_sigma[:PAYLOAD] = _payload_prior_sigma(rig, prior)
    prior[OTHER_LINKS], prior_sigma[OTHER_LINKS], prior_sigma[LAG] = 1.0, rig.estimation.link_tolerance, period + 1e-3
    for i, (drive, motor, limit) in enumerate(zip(rig.drives, rig.motors, effort_limits(rig), strict=True)):
        problem.trains[i], problem.effort_limits[i] = drive_train(drive, motor), limit
        prior[friction_index(i)], prior[viscous_index(i)] = drive.friction, drive.viscous_friction
        prior_sigma[friction_index(i)] = max(drive.friction, 0.05 * limit)
        prior_sigma[viscous_index(i)] = max(drive.viscous_friction, 0.05 * limit / drive.max_speed)
    return problem
