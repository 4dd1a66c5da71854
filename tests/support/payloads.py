"""A gimbal whose payload and friction are not what its rig says, and the errors of an estimate of them."""

import numpy as np

from hil.events import Payload
from tests.support.rigs import gimbal

TRUE_SCALE = 1.1


def uncertain_gimbal(noise=8, **changes):
    """14-bit encoders, unknown friction, every link 10% heavier, and torque noise in mN m: 8 is 2% of the rating."""
    return gimbal(simulation__mass_scale=TRUE_SCALE, simulation__drives__all__torque_noise=f"{noise} mN*m", **changes)


def heavier(rig, share):
    """The event that adds this share to the true platform."""
    body, share = rig.mechanism.bodies["platform"], share * TRUE_SCALE
    return Payload("platform", share * body.mass, body.com, share * np.diag(body.inertia))


def errors(estimate, rig, factor=1.0):
    """Relative: the worst principal moment about the pivot, and the vector of mass × offset."""
    body, scale = rig.mechanism.bodies["platform"], factor * TRUE_SCALE
    about_pivot = body.inertia + body.mass * (body.com @ body.com * np.eye(3) - np.outer(body.com, body.com))
    moments = np.linalg.eigvalsh(estimate.inertia) / np.linalg.eigvalsh(scale * about_pivot)
    mass_offset = scale * body.mass * body.com
    return np.abs(moments - 1).max(), np.linalg.norm(estimate.mass_offset - mass_offset) / np.linalg.norm(mass_offset)
