"""ROS's Unified Robot Description Format: a tree of links, each in the frame of the joint that leads to it."""

import math
from xml.etree.ElementTree import Element

import numpy as np

from rtkin.errors import InputError, suggest
from rtkin.mechanisms.body import Body
from rtkin.mechanisms.results import GROUND
from rtkin.rig.placement import from_angles

from .model import DriveData, ImportedModel, ModelJoint, listing, unused

_KINDS = {"revolute": "hinge", "continuous": "hinge", "prismatic": "slide", "fixed": "fixed"}
_KINDS |= dict.fromkeys(("floating", "planar"), "free")
_MOST_LINKS = 2000
"""An arbitrary limit, far above that of a `Linkage`, because fixed links are merged later."""
_TENSOR = ("ixx", "ixy", "ixz", "ixy", "iyy", "iyz", "ixz", "iyz", "izz")
Pose = tuple[np.ndarray, np.ndarray]


def _numbers(owner: Element, path: str, key: str, default: str) -> np.ndarray:
    """An attribute of an element within a link or a joint. It must have as many numbers as its default."""
    element, count = owner.find(path), len(default.split())
    text = default if element is None else element.get(key, default)
    try:
        values = np.array([float(word) for word in text.split()])
    except ValueError:
        values = np.empty(0)
    if len(values) != count or np.isnan(values).any() or (np.isinf(values).any() and path != "limit"):
        remedy = "expand it with xacro first" if "$" in text else f"it must be {count} number{'s' * (count > 1)}"
        raise InputError(f"{owner.tag} {owner.get('name')!r:.70}: {path} {key} is {text!r:.60}; {remedy}")
    return values


def _number(owner: Element, path: str, key: str) -> float:
    return float(_numbers(owner, path, key, "0")[0])


def _placed(above: Pose, owner: Element, path: str) -> Pose:
    turn, shift = from_angles(*_numbers(owner, path, "rpy", "0 0 0")), _numbers(owner, path, "xyz", "0 0 0")
    return above[0] @ turn, above[1] + above[0] @ shift


def _by_name(root: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in root.findall(tag):
        if not (name := element.get("name")):
            raise InputError(f"a {tag} has no name; give it one")
        if found.setdefault(name, element) is not element:
            raise InputError(f"two {tag}s are named {name!r:.70}; give each its own name")
    if len(found) > _MOST_LINKS:
        raise InputError(f"it has {len(found):,} {tag}s; the limit is {_MOST_LINKS:,}")
    return found


def _end(joint: Element, which: str, links: dict[str, Element]) -> str:
    element = joint.find(which)
    name = "" if element is None else element.get("link", "")
    if name not in links:
        raise InputError(
            f"joint {joint.get('name')!r:.70}: its {which} {name!r:.70} is not a link; {suggest(name, links)}"
        )
    return name


def _body(link: Element, pose: Pose) -> Body:
    axes, com = _placed(pose, link, "inertial/origin")
    tensor = np.reshape([_number(link, "inertial/inertia", key) for key in _TENSOR], (3, 3))
    mass = _number(link, "inertial/mass", "value")
    try:
        return Body(mass, com, tensor, inertia_axes=axes)
    except InputError as error:
        raise InputError(f"link {link.get('name')!r:.70}: {error}") from None


def _drive_data(joint: Element, model: ImportedModel) -> DriveData:
    effort, speed, lower, upper = (_number(joint, "limit", key) for key in ("effort", "velocity", "lower", "upper"))
    data = DriveData(friction=_number(joint, "dynamics", "friction"), damping=_number(joint, "dynamics", "damping"))
    data.effort, data.speed = (value if 0 < value < math.inf else None for value in (effort, speed))
    if joint.get("type") in ("revolute", "prismatic"):
        if lower < upper:
            data.lowest, data.highest = lower, upper
        else:  # CAD exporters write zeros where the user has entered nothing
            model.note("joint limits with an empty range are left out", [joint.get("name", "")])
    return data


def _read_joint(joint: Element, parent: str, child: str, pose: Pose, model: ImportedModel) -> ModelJoint:
    name, kind = joint.get("name", ""), joint.get("type", "")
    if kind not in _KINDS:
        raise InputError(f"joint {name!r:.70}: the type {kind!r:.40} is unknown; {suggest(kind, _KINDS)}")
    result = ModelJoint(name, _KINDS[kind], parent, child, pose[1])
    if result.kind in ("hinge", "slide"):
        axis = _numbers(joint, "axis", "xyz", "1 0 0")
        if not math.hypot(*axis) > 1e-9:
            raise InputError(f"joint {name!r:.70}: its axis is zero; give a direction such as 0 0 1")
        result.axis, result.data = pose[0] @ axis / math.hypot(*axis), _drive_data(joint, model)
        if joint.find("mimic") is not None:
            result.kind = "fixed"
    return result


def _read_reductions(root: Element, model: ImportedModel) -> None:
    joints = {joint.name: joint for joint in model.joints}
    for transmission in root.findall("transmission"):
        names = [joint.get("name", "") for joint in transmission.findall("joint")]
        try:
            reduction = float(transmission.findtext(".//mechanicalReduction", "1"))
        except ValueError:
            reduction = math.nan
        if len(names) == 1 and names[0] in joints and 0 < abs(reduction) < math.inf:
            joints[names[0]].data.reduction = reduction
        else:
            model.note(
                "a transmission that is not a plain reduction of one joint is left out", [transmission.get("name", "")]
            )


def read_urdf(root: Element) -> ImportedModel:
    """The root link becomes the ground, and home is where every joint is at 0."""
    if any("xacro" in element.tag for element in root.iter()):
        raise InputError("it has xacro macros; expand them first, with `xacro FILE > robot.urdf`")
    model, links, joints = ImportedModel(root.get("name", "")), _by_name(root, "link"), _by_name(root, "joint")
    children, below = dict[str, Element](), {name: list[str]() for name in links}
    for joint in joints.values():
        child = _end(joint, "child", links)
        if children.setdefault(child, joint) is not joint:
            raise InputError(f"the link {child!r:.70} is the child of two joints; a URDF has no loops, so use MJCF")
        below[_end(joint, "parent", links)].append(child)
    if len(order := [name for name in links if name not in children]) != 1:
        raise InputError(f"it must have one link without a parent, but has {listing(order) or 'none'}")
    names = {name: unused(name, links) if name == GROUND else name for name in links} | {order[0]: GROUND}
    poses: dict[str, Pose] = {order[0]: (np.eye(3), np.zeros(3))}
    for parent in order:
        for child in below[parent]:
            order.append(child)
            poses[child] = _placed(poses[parent], children[child], "origin")
            model.joints.append(_read_joint(children[child], names[parent], names[child], poses[child], model))
            model.bodies[names[child]] = _body(links[child], poses[child])
    if loose := [name for name in links if name not in poses]:
        raise InputError(f"the links {listing(loose)} form a ring that is not attached to {order[0]!r:.70}")
    _read_reductions(root, model)
    model.note("a joint that mimics another is locked", (n for n, j in joints.items() if j.find("mimic") is not None))
    unread = [element.tag for element in root if element.tag not in ("link", "joint", "transmission", "material")]
    unread += [
        e.tag for e in root.findall("*/*") if e.tag in ("visual", "collision", "safety_controller", "calibration")
    ]
    model.note("these elements are left out", unread)
    return model
