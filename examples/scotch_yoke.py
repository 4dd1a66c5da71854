"""A mechanism of one's own: the Scotch yoke, whose slider follows the cosine of the crank's angle."""

import math
from typing import NamedTuple

import numpy as np

from rtkin import extend as rk


class Geometry(NamedTuple):
    radius: float


@rk.kernel
def assemble(geometry, q, memory):
    return rk.Assembly(rk.OK, 1.0, rk.ZERO, rk.sincos(q[0]))  # it assembles everywhere and never jams


@rk.kernel
def move(geometry, pose, qd, qdd):
    (s, c), r, w, alpha = pose, geometry.radius, qd[0], qdd[0]
    slider = rk.Point((r * c, 0.0, 0.0), (-r * s * w, 0.0, 0.0), (-r * (s * alpha + c * w * w), 0.0, 0.0))
    crank = rk.frame(rk.rotation_z(s, c), rk.FIXED_ORIGIN, (0.0, 0.0, w), (0.0, 0.0, alpha))
    yoke = rk.frame(rk.IDENTITY, slider, rk.ZERO, rk.ZERO)
    return rk.Movement((crank, yoke), slider.position, slider.velocity, slider.acceleration)


@rk.kernel
def inverse(geometry, output, near, memory):
    angle = math.acos(output[0] / geometry.radius)
    one, other = rk.nearest_turn(angle, near[0]), rk.nearest_turn(-angle, near[0])
    q = one if abs(one - near[0]) <= abs(other - near[0]) else other
    return rk.OK if abs(output[0]) <= geometry.radius else rk.UNREACHABLE, (q, 0.0, 0.0)


class ScotchYoke(rk.Mechanism):
    def __init__(self, radius: rk.Length, bodies=None, gravity=rk.GRAVITY):
        self.radius = radius
        super().__init__(
            rk.Kernels(assemble, move, inverse),
            Geometry(radius),
            links=["crank", "yoke"],
            inputs=[rk.Coordinate("crank")],
            outputs=[rk.Coordinate("slider", "m")],
            bodies=bodies,
            gravity=gravity,
        )

    def joints(self):
        return [rk.Joint("hinge", "ground", "crank", turn_drive=0), rk.Joint("slide", "ground", "yoke", axis=(1, 0, 0))]

    def outline(self):
        yoke = np.array([[0, -1.2, 0], [0, 1.2, 0], [0, 0, 0], [2.5, 0, 0]]) * self.radius
        return {"crank": [np.array([[0, 0, 0], [self.radius, 0, 0]])], "yoke": [yoke]}
