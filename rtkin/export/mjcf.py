"""MuJoCo's model format: a tree of bodies at the home position, and equality constraints that close its loops."""

import math
import tomllib
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from rtkin.errors import InputError
from rtkin.files.text import one_line
from rtkin.mechanisms.body import Body
from rtkin.mechanisms.results import GROUND, Joint
from rtkin.rig import Rig
from rtkin.rig.drive_train import drive_train
from rtkin.rig.efforts import holding_efforts
from rtkin.rig.per_drive import home, reductions
from rtkin.rig.placement import as_wxyz

from .extras import extras
from .inertias import inertial, minimum_mass
from .posing import Pose, poses

Element = ElementTree.Element

_TIME_STEP = 2e-4
"""In seconds; a heuristic value. MuJoCo's constraints become softer with a longer step."""
_DEADBEAT = (2 * _TIME_STEP, 0.5)
"""The time constant and damping ratio with which a constraint closes its gap in one step."""
_ARMATURE = 30
"""The armature of a light link's passive joints, in minimum masses. It adds about 0.6% to a drive's inertia."""
_COLOURS = ((0.12, 0.47, 0.71), (1, 0.5, 0.05), (0.17, 0.63, 0.17), (0.84, 0.15, 0.16), (0.58, 0.4, 0.74))
_GREY = (0.5, 0.5, 0.5)


class _Freedom(NamedTuple):
    """One of MuJoCo's joints, with its axis in the base's axes."""

    suffix: str
    kind: str
    axis: np.ndarray
    drive: int | None = None


def as_mjcf(rig: Rig) -> tuple[str, list[str]]:
    """The model's text, and notes on where it differs from the rig."""
    model = _Model(rig)
    ElementTree.indent(model.root)
    return ElementTree.tostring(model.root, encoding="unicode") + "\n", model.notes


def _text(value: Any) -> str:
    if isinstance(value, str):
        return one_line(value)
    return " ".join(f"{number if abs(number) > 1e-15 else 0:.12g}" for number in np.ravel(value))


def _add(parent: Element, tag: str, /, **attributes: Any) -> Element:
    return ElementTree.SubElement(parent, tag, {key: _text(value) for key, value in attributes.items()})


def _name(joint: Joint) -> str:
    return joint.name or f"{joint.parent}/{joint.child}"


class _Model:
    def __init__(self, rig: Rig) -> None:
        self.rig, self.notes, self._home = rig, list[str](), home(rig)
        self._poses, self._outline = poses(rig.mechanism, self._home), rig.mechanism.outline()
        points = [self._poses[link].to_base(p) for link, lines in self._outline.items() for line in lines for p in line]
        points += [pose.origin for pose in self._poses.values()]
        self._size = float(np.ptp(points, axis=0).max()) / 2 or 0.1
        self._min_mass = minimum_mass(rig, self._size)
        self._driven: set[int] = set()
        self._altered: dict[str, list[list[float]]] = {}

        self.root = Element("mujoco", model=one_line(rig.name))
        self._add_settings()
        self._bodies = {GROUND: _add(self.root, "worldbody")}
        _add(self._bodies[GROUND], "light", directional="true", dir=(-0.3, 0.4, -1), castshadow="false")
        self._draw(GROUND, _GREY)
        self._equalities = _add(self.root, "equality")
        for joint in rig.mechanism.joints():
            if joint.child in self._bodies and (joint.parent in self._bodies or not joint.name):
                self._close(joint)
            else:
                self._attach(joint)
        self._check_complete()
        self._add_motors(self._add_springs())
        ElementTree.SubElement(_add(self.root, "custom"), "text", name="rtkin", data=extras(rig, self._altered))

    def _add_settings(self) -> None:
        _add(self.root, "compiler", angle="radian", inertiafromgeom="false", autolimits="true")
        _add(self.root, "option", timestep=_TIME_STEP, gravity=self.rig.mechanism.gravity, integrator="implicitfast")
        default = _add(self.root, "default")
        _add(default, "equality", solref=_DEADBEAT, solimp=(0.9999, 0.9999, 0.001))
        _add(default, "joint", solreffriction=(2 * _TIME_STEP, 1), solimpfriction=(0.999, 0.999, 0.001))
        _add(default, "geom", type="capsule", size=self._size / 40, contype=0, conaffinity=0)
        _add(default, "site", size=self._size / 25, rgba=(0.2, 0.2, 0.2, 1))

    def _draw(self, link: str, colour: tuple[float, ...]) -> None:
        for line in self._outline.get(link, ()):
            for ends in np.hstack([line[:-1], line[1:]]):
                if math.dist(ends[:3], ends[3:]) > 1e-4 * self._size:
                    _add(self._bodies[link], "geom", fromto=ends, rgba=(*colour, 1))

    def _add_body(self, name: str, parent: str, pose: Pose, body: Body) -> Element:
        if name == "world":
            raise InputError("MuJoCo reserves the name 'world' for the ground; rename that link")
        above = self._poses[parent]
        placement = {"pos": above.from_base(pose.origin), "quat": as_wxyz(above.rotation.T @ pose.rotation)}
        element = _add(self._bodies[parent], "body", name=name, **placement)
        (mass, com, axes, moments), changed = inertial(body, self._min_mass, self._size)
        _add(element, "inertial", mass=mass, pos=com, quat=as_wxyz(axes), diaginertia=moments)
        true = [body.mass, *np.linalg.eigvalsh(body.inertia).clip(0.0).tolist()]
        if [mass, *moments] != true:
            self._altered[name] = [[mass, *moments.tolist()], true]
        if changed:
            self.notes.append(f"the inertia of {name} is not physical, so its two smaller moments were raised")
        return element

    def _attach(self, joint: Joint) -> None:
        """Add a link to the tree. A `Linkage` keeps the user's parent and child, so the new link can be either."""
        link, parent = (joint.parent, joint.child) if joint.child in self._bodies else (joint.child, joint.parent)
        if parent not in self._bodies:
            raise InputError(f"joints() attaches {link!r} to {parent!r} before that is attached; reorder them")
        mechanism, parent = self.rig.mechanism, GROUND if joint.upright else parent
        body = mechanism.bodies.get(link, Body(0.0))
        self._bodies[link] = element = self._add_body(link, parent, self._poses[link], body)
        if joint.upright:
            self._add_floating_rod(element, joint)
            self._close(joint)
        else:
            self._add_freedoms(element, joint, link)
        self._draw(link, _COLOURS[mechanism.links.index(link) % len(_COLOURS)])

    def _freedoms(self, joint: Joint) -> list[_Freedom]:
        """The MuJoCo joints from parent to child. A ball whose rod could spin freely becomes a universal joint."""
        axis = self._poses[joint.child].rotation @ joint.axis
        if joint.parent_axis is not None:
            return [
                _Freedom("", "hinge", self._poses[joint.parent].rotation @ joint.parent_axis),
                _Freedom("/2", "hinge", axis),
            ]
        turn, slide = _Freedom("", "hinge", axis, joint.turn_drive), _Freedom("", "slide", axis, joint.slide_drive)
        if joint.kind == "cylinder" and joint.name and joint.slide_drive is not None:
            return [turn._replace(suffix="/turn"), slide]
        by_kind = {"hinge": [turn], "slide": [slide], "cylinder": [turn, slide._replace(suffix="/slide")]}
        return {**by_kind, "ball": [_Freedom("", "ball", axis)], "fixed": []}[joint.kind]

    def _add_freedoms(self, body: Element, joint: Joint, link: str) -> None:
        """Add the joint to a body that has the frame of `link`, which is the joint's parent or child."""
        pose, freedoms, sense = self._poses[link], self._freedoms(joint), 1 if link == joint.child else -1
        anchor = pose.from_base(self._poses[joint.child].to_base(joint.anchor))
        axes = [sense * pose.rotation.T @ freedom.axis for freedom in freedoms]
        if joint.parent_axis is not None:
            axes = axes[::sense]
        for (suffix, kind, _, drive), axis in zip(freedoms, axes, strict=True):
            attributes = {"name": _name(joint) + suffix, "type": kind, "pos": anchor} | (
                {} if kind == "ball" else {"axis": axis}
            )
            own = self._extra_armature(link, kind) if drive is None else self._drive_attributes(drive)
            _add(body, "joint", **attributes | own)

    def _extra_armature(self, link: str, kind: str, reach: float = 1.0) -> dict[str, float]:
        """MuJoCo's constraints are softer on a lighter link. Armature stiffens them without adding weight."""
        body, armature = self.rig.mechanism.bodies.get(link, Body(0.0)), _ARMATURE * self._min_mass
        effective_mass = (
            body.mass if kind == "slide" else min(body.mass, np.linalg.eigvalsh(body.inertia)[1] / self._size**2)
        )
        return (
            {"armature": armature * (1 if kind == "slide" else (reach * self._size) ** 2)}
            if effective_mass < armature
            else {}
        )

    def _drive_attributes(self, i: int) -> dict[str, Any]:
        drive, name = self.rig.drives[i], self.rig.mechanism.inputs[i].name
        self._driven.add(i)
        if drive.efficiency < 1:
            self.notes.append(f"MuJoCo has no gear efficiency, so that of drive {name} is left out")
        attributes = {
            "name": name,
            "ref": self._home[i],
            "armature": drive_train(drive, self.rig.motors[i]).rotor_inertia,
            "damping": drive.viscous_friction,
            "frictionloss": drive.friction,
        }
        ends = (drive.min_position - drive.max_following_error, drive.max_position + drive.max_following_error)
        return attributes | ({"range": np.clip(ends, -1e6, 1e6)} if np.isfinite(ends).any() else {})

    def _add_floating_rod(self, body: Element, joint: Joint) -> None:
        """Give a rod between two balls every degree of freedom except its spin. Constraints hold its ends."""
        from_base = self._poses[joint.child].rotation.T
        for name, axis in zip("xyz", from_base.T, strict=True):
            _add(
                body,
                "joint",
                name=f"{joint.child}/{name}",
                type="slide",
                axis=axis,
                **self._extra_armature(joint.child, "slide"),
            )
        for name, axis in (("swing", from_base @ joint.upright), ("tilt", (0, 1, 0))):
            hinge = {
                "type": "hinge",
                "pos": joint.anchor,
                "axis": axis,
                **self._extra_armature(joint.child, "hinge", reach=2),
            }
            _add(body, "joint", name=f"{joint.child}/{name}", **hinge)

    def _close(self, joint: Joint) -> None:
        name, anchor = _name(joint), np.array(joint.anchor)
        if joint.parent not in self._bodies:
            raise InputError(f"joints() closes a loop on {joint.parent!r} before that is attached; reorder them")
        if joint.kind == "ball" and joint.parent_axis is None:
            self._connect(name, joint, anchor)
        elif joint.kind == "hinge" and joint.turn_drive is None:
            # Two points of the axis. In a planar or spherical loop some of their six rows are redundant, which
            # MuJoCo's soft constraints allow.
            reach = self._size / 2 * np.divide(joint.axis, np.linalg.norm(joint.axis))
            self._connect(f"{name}+", joint, anchor + reach)
            self._connect(f"{name}-", joint, anchor - reach)
        else:  # a nearly massless copy of the child gets the joint, and is welded to the child
            twin = self._add_body(f"{name} twin", joint.parent, self._poses[joint.child], Body(0.0))
            self._add_freedoms(twin, joint, joint.child)
            _add(self._equalities, "weld", name=name, body1=joint.child, body2=f"{name} twin", torquescale=self._size)

    def _connect(self, name: str, joint: Joint, point: np.ndarray) -> None:
        """Connect two links at a point, through an empty body on each.

        MuJoCo derives a constraint's softness from how easily its bodies' centres of mass move. In a balanced gimbal,
        those of the links never move.
        """
        in_base, ends = self._poses[joint.child].to_base(point), []
        for link in (joint.child, joint.parent):
            ends.append(f"{name} on {link}")
            _add(self._bodies[link], "body", name=ends[-1], pos=self._poses[link].from_base(in_base))
        _add(self._equalities, "connect", name=name, body1=ends[0], body2=ends[1], anchor=(0, 0, 0))

    def _check_complete(self) -> None:
        mechanism = self.rig.mechanism
        missing = [f"the link {link!r}" for link in mechanism.links if link not in self._bodies]
        missing += [f"the drive {joint.name!r}" for i, joint in enumerate(mechanism.inputs) if i not in self._driven]
        if missing:
            raise InputError(f"{type(mechanism).__name__}.joints() leaves out {missing[0]}; add a Joint for it")

    def _add_springs(self) -> Rig:
        """Returns the rig with only those loads that the model has."""
        tendons, kept = Element("tendon"), []
        for index, load in enumerate(self.rig.loads):
            if load.between or any(load.force + load.torque) or load.torsion_stiffness:
                self.notes.append(f"loads[{index}] is left out: only plain linear springs can be exported to MJCF")
            elif load.stiffness:
                spring = _add(
                    tendons, "spatial", name=f"loads[{index}]", stiffness=load.stiffness, width=self._size / 80
                )
                spring.set("springlength", _text(load.free_length))
                for link, point, end in ((load.link, load.point, "point"), (GROUND, load.anchor, "anchor")):
                    _add(self._bodies[link], "site", name=f"loads[{index}].{end}", pos=point)
                    _add(spring, "site", site=f"loads[{index}].{end}")
                kept.append(index)
        self.root.extend([tendons] if kept else [])
        tables = tomllib.loads(self.rig.text).get("loads", [])
        return self.rig if len(kept) == len(tables) else self.rig.edited({"loads": [tables[index] for index in kept]})

    def _add_motors(self, loaded: Rig) -> None:
        motors, gears = _add(self.root, "actuator"), reductions(self.rig)
        for joint, reduction, limit in zip(self.rig.mechanism.inputs, gears, self.rig.torque_limits, strict=True):
            _add(motors, "motor", name=joint.name, joint=joint.name, gear=reduction, ctrlrange=(-limit, limit))
        holding = holding_efforts(loaded, self._home)[0] / gears
        _add(_add(self.root, "keyframe"), "key", name="home", ctrl=holding)
