"""Where each ready-made mechanism's constructor arguments and outputs are, in its labelled drawing."""

import functools
import math
from typing import Any

import numpy as np

from rtkin.mechanisms.general.machines import SphericalWrist, Stewart
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.mechanisms.planar.four_link import FourBar, SliderCrank
from rtkin.mechanisms.planar.six_bar import DwellSixBar
from rtkin.mechanisms.spatial.four_bar import SpatialFourBar
from rtkin.mechanisms.spatial.rcrs import RCRS
from rtkin.mechanisms.spatial.rssr import RSSR

from .marks import ORIGIN, Marks, X, Y, Z


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1.0)


def _between(marks: Marks, name: str, centre: np.ndarray, start: np.ndarray, end: np.ndarray, radius: float) -> None:
    """The angle from one direction to another."""
    normal = np.cross(start, end)
    marks.angle(name, centre, _unit(normal), _unit(start), math.atan2(np.linalg.norm(normal), start @ end), radius)


@functools.singledispatch
def add_dimensions(mechanism: Mechanism, q: Any, marks: Marks) -> None:
    """Add the dimensions at the position `q`. A linkage from a list of joints has none."""


def _planar(linkage: Any, q: Any, marks: Marks) -> dict[str, np.ndarray]:
    """Mark the crank's angle and the hinges, and return the hinges by their letters."""
    hinges = dict(zip(linkage.joint_names, np.pad(linkage.joint_positions(q), ((0, 0), (0, 1))), strict=True))
    for name, hinge in hinges.items():
        marks.point(name, hinge)
    marks.angle("q", ORIGIN, Z, X, q)
    return hinges


@add_dimensions.register(FourBar)
@add_dimensions.register(SliderCrank)
def _four_link(linkage: FourBar | SliderCrank, q: Any, marks: Marks) -> None:
    hinges, floating = _planar(linkage, q, marks), linkage.frames(q)[linkage.links[1]]
    if linkage.point is not None:
        marks.point("point", np.append(linkage.coupler_point(q), 0.0))
    if isinstance(linkage, FourBar):
        marks.angle("output", hinges["D"], Z, X, linkage.forward(q))
    else:
        pin, drop = hinges["C"], min(linkage.offset, 0.0) - 0.12 * marks.size
        marks.length("output", drop * Y, pin[0] * X + drop * Y)
        marks.guide(ORIGIN, 1.1 * drop * Y)
        marks.guide(pin, pin[0] * X + 1.1 * drop * Y)
        if linkage.offset:
            marks.length("offset", pin[0] * X, pin, 0.2 * marks.size * X)
    marks.frame("xy", floating.origin, floating.rotation, 0.15 * marks.size)


@add_dimensions.register
def _six_bar(linkage: DwellSixBar, q: Any, marks: Marks) -> None:
    pivot = _planar(linkage, q, marks)["F"]
    marks.name("pivot", pivot, pivot)
    marks.angle("output angle", pivot, Z, X, linkage.forward(q))


@add_dimensions.register
def _spatial_four_bar(linkage: SpatialFourBar, q: Any, marks: Marks) -> None:
    frames, variables = linkage.frames(q), linkage.variables(q)
    crank, coupler, rocker = (frames[link] for link in ("crank", "coupler", "rocker"))
    foot, elbow = linkage.a4 * X, rocker.origin + linkage.a3 * rocker.rotation[:, 0]
    hinge, axis = coupler.origin + linkage.a2 * coupler.rotation[:, 0], coupler.rotation[:, 2]
    marks.point("B", coupler.origin)
    marks.point("Q", elbow)
    marks.name("a1", crank.origin, coupler.origin)
    marks.name("a2", coupler.origin, hinge)
    marks.name("a3", rocker.origin, elbow)
    marks.name("a4", ORIGIN, 1.4 * foot)
    aside = 0.06 * marks.size
    marks.length("b14", ORIGIN, crank.origin, -aside * X)
    marks.length("b34", foot, rocker.origin, aside * X)
    marks.length("b23", elbow, hinge, aside * rocker.rotation[:, 0])
    marks.angle("alpha4", ORIGIN, X, crank.rotation[:, 2], linkage.alpha4, 0.34 * marks.size)
    marks.angle("alpha3", elbow, rocker.rotation[:, 0], Z, linkage.alpha3, 0.2 * marks.size)
    marks.angle("phi14", crank.origin, crank.rotation[:, 2], X, variables["phi14"].position)
    marks.angle("phi34", rocker.origin, Z, X, variables["phi34"].position)
    marks.angle("phi23", hinge, axis, rocker.rotation[:, 0], variables["phi23"].position, 0.09 * marks.size)
    marks.guide(hinge, hinge + 0.1 * marks.size * coupler.rotation[:, 0])


@add_dimensions.register
def _rcrs(linkage: RCRS, q: Any, marks: Marks) -> None:
    frames = linkage.frames(q)
    crank, coupler, rocker = (frames[link] for link in ("crank", "coupler", "rocker"))
    arm, u, w, v = crank.rotation[:, 0], crank.rotation[:, 2], coupler.rotation[:, 0], rocker.rotation[:, 2]
    elbow, foot = linkage.h * arm, coupler.origin + linkage.b * w
    hinge = foot + linkage.length * v
    marks.name("h", ORIGIN, elbow)
    marks.name("b", coupler.origin, foot)
    marks.name("length", foot, hinge)
    marks.name("radius", rocker.origin, hinge)
    marks.name("centre", rocker.origin, rocker.origin)
    marks.length("b34", elbow, coupler.origin, -0.05 * marks.size * w)
    marks.angle("q", ORIGIN, Y, X, q)
    marks.angle("beta", elbow, arm, Y, linkage.beta)
    marks.angle("phi", foot, w, u, linkage.phi)
    marks.frame("un", coupler.origin, np.column_stack([u, linkage.normal(q)]), 0.25 * marks.size)
    marks.frame("w", foot, w[:, None], 0.12 * marks.size)
    marks.frame("v", hinge, v[:, None], 0.15 * marks.size)


@add_dimensions.register
def _rssr(linkage: RSSR, q: Any, marks: Marks) -> None:
    frames = linkage.frames(q)
    coupler, rod = frames["coupler"], math.dist(linkage.crank_pin, linkage.rocker_pin)
    pins = {"crank": coupler.origin, "rocker": coupler.origin + rod * coupler.rotation[:, 0]}
    for link, pin in pins.items():
        pivot, axis = frames[link].origin, frames[link].rotation[:, 2]
        marks.name(f"{link}_pivot", pivot, pivot)
        marks.name(f"{link}_pin", pin, pin)
        marks.length(f"{link}_axis", pivot, pivot + 0.25 * marks.size * axis)
    arm = np.subtract(linkage.rocker_pin, linkage.rocker_pivot)
    zero = _unit(arm - (arm @ axis) * axis)
    marks.angle("output", pivot, axis, zero, linkage.forward(q), 0.16 * marks.size)


@add_dimensions.register
def _stewart(platform: Stewart, q: Any, marks: Marks) -> None:
    joints, plate = platform.joints(), platform.frames(q)["platform"]
    feet = np.array([joint.anchor for joint in joints if joint.parent == "ground"])
    tops = np.array([joint.anchor for joint in joints if joint.child == "platform"]) @ plate.rotation.T + plate.origin
    centre = feet[0, 2] * Z
    marks.length("height", centre, ORIGIN)
    anchors = {joint.name: np.array(joint.anchor) for joint in joints}
    rod = platform.frames(q)["rod2"]
    lower = rod.origin + rod.rotation @ anchors["pin2" if platform.crank else "leg2"]
    marks.name("leg", tops[1], (tops[1] + lower) / 2)
    if platform.crank:
        marks.name("crank", feet[1], lower)
    if platform.base_radius:
        marks.length("base_radius", centre, feet[5])
        _between(marks, "base_spacing", centre, feet[0] - centre, feet[1] - centre, 0.8 * platform.base_radius)
    if platform.platform_radius:
        marks.length("platform_radius", plate.origin, tops[4])
        radius = 0.8 * platform.platform_radius
        _between(marks, "platform_spacing", plate.origin, tops[5] - plate.origin, tops[0] - plate.origin, radius)


@add_dimensions.register
def _wrist(wrist: SphericalWrist, q: Any, marks: Marks) -> None:
    if wrist.axes is not None:
        return
    frames, joints, outline = wrist.frames(q), {joint.name: joint for joint in wrist.joints()}, wrist.outline()
    drive, _, outer = (frames[joints[name].child].rotation @ joints[name].axis for name in ("a", "elbow_a", "wrist_a"))
    _between(marks, "base_angle", ORIGIN, -Z, -drive, 0.2 * marks.size)
    marks.guide(-np.linalg.norm(outline["proximal_a"][0][0]) * drive, ORIGIN)
    marks.guide(np.linalg.norm(outline["distal_a"][0][0]) * outer, ORIGIN)
    _between(marks, "platform_angle", ORIGIN, frames["platform"].rotation[:, 2], outer, 0.14 * marks.size)
    for part in ("proximal", "distal"):
        bow = outline[f"{part}_a"][0]
        point = frames[f"{part}_a"].rotation @ bow[len(bow) // 4]
        marks.name(f"{part}_angle", point, point)
