"""Pieces of the MuJoCo models that the tests write for themselves."""

import numpy as np


def text(values):
    return " ".join(repr(float(x)) for x in np.ravel(values))


def inertial(body):
    """None stands for a massless link, which MuJoCo does not have."""
    if body is None:
        return '<inertial pos="0 0 0" mass="1e-12" diaginertia="1e-14 1e-14 1e-14"/>'
    full = body.inertia[(0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)]
    return f'<inertial mass="{body.mass}" pos="{text(body.com)}" fullinertia="{text(full)}"/>'
