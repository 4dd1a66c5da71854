"""Simplifies a model's bodies and constraints to the links and joints of a `Linkage`."""

import math
import re

import numpy as np

from rtkin.errors import InputError, suggest
from rtkin.files.text import one_line
from rtkin.mechanisms.body import joined
from rtkin.mechanisms.contract import MAX_DRIVES
from rtkin.mechanisms.results import GROUND

from .model import ImportedModel, ModelJoint, listing, unused

_TOLERANCE = 1e-9
"""An angle, or a fraction of the model's size. It allows only for rounding, as in `Linkage`."""
_LONGEST_NAME = 60
"""`Linkage` allows 64 characters. The rest is for a suffix that makes the name unique."""


def simplify(model: ImportedModel, drives: list[str]) -> None:
    """Leave `model` with the joints of a `Linkage`. `drives` are the user's choice, if any."""
    if not model.joints:
        raise InputError("it has no joints")
    gap = _TOLERANCE * max(float(np.abs([joint.anchor for joint in model.joints]).max()), 1e-3)
    _merge_fixed(model)
    chosen = _choose_drives(model, drives)
    _lock_unconstrained_joints(model)
    _join_balls(model, gap)
    _merge_fixed(model)
    if lost := [name for name in chosen if name not in (joint.name for joint in model.joints)]:
        raise InputError(f"the driven joints {listing(lost)} cannot move: both of their sides are welded together")
    passive = [joint for joint in model.joints if not joint.drive]
    limited = (joint.name for joint in passive if math.isfinite(joint.data.lowest) or math.isfinite(joint.data.highest))
    model.note("the limits of joints without a drive are left out", limited)
    with_friction = (
        joint.name for joint in passive if joint.data.friction or joint.data.damping or joint.data.armature
    )
    model.note("the friction, damping and armature of joints without a drive are left out", with_friction)
    _combine_chains(model, gap)
    _restore_order(model, chosen)
    _rename(model)


def _output_tables(model: ImportedModel) -> list[dict[str, str]]:
    entries = model.output if isinstance(model.output, list) else [model.output]
    return [entry for entry in entries if isinstance(entry, dict) and isinstance(entry.get("link"), str)]


def _rename_link(model: ImportedModel, old: str, new: str) -> None:
    for joint in model.joints:
        joint.parent, joint.child = (new if link == old else link for link in (joint.parent, joint.child))
    for spring in model.springs:
        spring.link = new if spring.link == old else spring.link
    for table in _output_tables(model):
        table["link"] = new if table["link"] == old else table["link"]
    if (body := model.bodies.pop(old, None)) and new != GROUND:
        model.bodies[new] = joined([model.bodies[new], body]) if new in model.bodies else body


def _merge_fixed(model: ImportedModel) -> None:
    """Links that are fixed together become one, with the name of the output, or else of the one nearer the ground."""
    outputs = [table["link"] for table in _output_tables(model)]
    for joint in [joint for joint in model.joints if joint.kind == "fixed"]:
        if joint.parent != joint.child:
            kept, merged = sorted(
                (joint.parent, joint.child),
                key=lambda link: (link != GROUND, link not in outputs, link.endswith(" twin")),
            )
            if kept == GROUND and merged in outputs:
                raise InputError(f"the link {merged!r:.70} cannot move, so it cannot be the output")
            _rename_link(model, merged, kept)
    model.joints = [joint for joint in model.joints if joint.parent != joint.child]
    model.springs = [spring for spring in model.springs if spring.link != GROUND]


def _connected(joints: list[ModelJoint]) -> set[str]:
    found, size = {GROUND}, 0
    while size != (size := len(found)):
        for joint in joints:
            if joint.parent in found or joint.child in found:
                found |= {joint.parent, joint.child}
    return found


def _choose_drives(model: ImportedModel, names: list[str]) -> list[str]:
    movable = {joint.name: joint for joint in model.joints if joint.kind in ("hinge", "slide")}
    if not movable:
        raise InputError("it has no hinge or slide to drive")
    for name in names:
        if name not in movable:
            raise InputError(f"it has no hinge or slide {name!r:.70} to drive; {suggest(name, movable)}")
    if not (names or model.actuated) and len(model.joints) >= len(_connected(model.joints)):
        raise InputError(f"it has a loop but no actuator; choose the drives (--drive) from {listing(list(movable))}")
    chosen = list(dict.fromkeys(names or model.actuated or movable))
    if len(chosen) > MAX_DRIVES:
        raise InputError(
            f"it has {len(chosen)} drives, and the limit is {MAX_DRIVES}; "
            f"choose (--drive) from {listing(chosen)}, and the others will be locked"
        )
    for name, joint in movable.items():
        joint.drive = name in chosen
    return chosen


def _lock_unconstrained_joints(model: ImportedModel) -> None:
    """Lock passive joints that are in no loop, since they would swing freely. Remove free joints in loops."""
    locked = []
    for joint in [joint for joint in model.joints if not joint.drive and joint.kind != "fixed"]:
        others = [other for other in model.joints if other is not joint]
        if not {joint.parent, joint.child} <= _connected(others):
            joint.kind = "fixed"
            locked.append(joint.name)
        elif joint.kind == "free":
            model.joints = others
    model.note("joints that have no drive and are in no loop are locked", locked)


def _join_balls(model: ImportedModel, gap: float) -> None:
    """Combine several balls between the same two links: into a hinge if collinear, or else into a fixed joint."""
    groups: dict[frozenset[str], list[ModelJoint]] = {}
    for joint in model.joints:
        if joint.kind == "ball":
            groups.setdefault(frozenset((joint.parent, joint.child)), []).append(joint)
    for first, *others in (group for group in groups.values() if len(group) > 1):
        points = np.array([joint.anchor for joint in (first, *others)])
        first.anchor = points.mean(axis=0)
        _, spreads, directions = np.linalg.svd(points - first.anchor)
        first.kind = ("ball", "hinge", "fixed", "fixed")[int((spreads > gap).sum())]
        first.axis = directions[0] * math.copysign(1.0, directions[0] @ (points[0] - first.anchor))
        if first.name.endswith("+") and others[0].name == first.name[:-1] + "-":  # export names a hinge's points so
            first.name = first.name[:-1]
        model.joints = [joint for joint in model.joints if joint not in others]


def _combined(outer: ModelJoint, inner: ModelJoint, gap: float) -> bool:
    """If the two joints are equivalent to a universal, cylindrical or ball joint, change `outer` to that joint."""
    parallel = np.linalg.norm(np.cross(outer.axis, inner.axis))
    if {outer.kind, inner.kind} == {"hinge", "slide"} and parallel < _TOLERANCE and not (outer.drive and inner.drive):
        hinge, named = outer if outer.kind == "hinge" else inner, inner if inner.drive else outer
        outer.drive = named.drive and ("turn" if named is hinge else "slide")
        outer.kind, outer.anchor, outer.name, outer.axis, outer.data = (
            "cylinder",
            hinge.anchor,
            named.name,
            named.axis,
            named.data,
        )
        return True
    together = math.dist(outer.anchor, inner.anchor) < gap and not (outer.drive or inner.drive)
    if outer.kind == inner.kind == "hinge" and together and parallel > 0.1:
        outer.kind, outer.second_axis = "universal", inner.axis
        return True
    if (
        outer.second_axis is not None
        and inner.kind == "hinge"
        and together
        and abs(np.cross(outer.axis, outer.second_axis) @ inner.axis) > 0.1
    ):
        outer.kind, outer.second_axis = "ball", None
        return True
    return False


def _combine_chains(model: ImportedModel, gap: float) -> None:
    """Combine joints of one MJCF body, and remove the links that the reader put between them."""
    outer, *others = model.joints
    for inner in others:
        between = outer.child
        chained = between == inner.parent and between not in model.bodies
        alone = sum(between in (joint.parent, joint.child) for joint in model.joints) == 2
        if chained and alone and _combined(outer, inner, gap):
            outer.child = inner.child
            model.joints.remove(inner)
        else:
            outer = inner


def _restore_order(model: ImportedModel, chosen: list[str]) -> None:
    """A linkage's drives are in the order of its joints."""
    places = {name: place for place, name in enumerate(model.exported_joints)}
    model.joints.sort(key=lambda joint: places.get(joint.name, len(places)))
    driven = iter(sorted((joint for joint in model.joints if joint.drive), key=lambda joint: chosen.index(joint.name)))
    model.joints = [next(driven) if joint.drive else joint for joint in model.joints]
    for joint in model.joints:
        if joint.kind == "universal" and model.exported_joints.get(joint.name) == "ball":
            joint.kind, joint.second_axis = "ball", None


def _rename(model: ImportedModel) -> None:
    """Names become keys of the rig file, and the names of columns."""
    changed, taken = [], ["all", "time"]
    for joint in sorted(model.joints, key=lambda joint: not joint.drive):
        plain = one_line(joint.name)[:_LONGEST_NAME] or joint.kind
        name = unused(re.sub(r"[.,;]", "_", plain) if joint.drive else plain, taken)
        changed += [joint.name] if joint.drive and name != joint.name else []
        joint.name = name
        taken.append(name)
    links = sorted({link for joint in model.joints for link in (joint.parent, joint.child)})
    for link in links:
        if (plain := one_line(link).replace(".", "_")[:_LONGEST_NAME] or "link") != link:
            links.append(unused(plain, links))
            _rename_link(model, link, links[-1])
            changed.append(link)
    model.note("these names are not valid in a rig file, so they are changed", changed)
