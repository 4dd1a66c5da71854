"""Builds the solver's `Structure` from checked joints, with as few unknowns as possible.

Rods and linear actuators that end in a ball become distance constraints. The other joints form a tree that contains all
the drives, and the remaining joints close its loops. A Stewart platform then has six unknowns and six constraints.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from rtkin.errors import InputError

from ..contract import MAX_DRIVES
from ..results import GROUND
from ..vectors import pad
from .description import ALIGNED, MOTIONS, OutputCoordinate, Pair, cross, joints_named, perpendicular_to, sine, unit
from .layout import (
    ANGLE,
    BALL,
    DISTANCE,
    HINGE,
    MAX_ROWS,
    MAX_UNKNOWNS,
    OFFSET,
    SLIDE,
    Entry,
    Leg,
    Node,
    Row,
    Structure,
)
from .mobility import MobilityError, on_link, reached

_ZERO: Any = np.zeros(3)
_FREEDOMS = {"fixed": 0, "hinge": 1, "slide": 1, "cylinder": 2, "universal": 2, "ball": 3}
_BALL_MARGIN_WEIGHT = 1e4
"""A universal joint that replaces a ball is not a real limit.

With this weight, it lowers the margin only within 1e-4 rad of its pole, where the spin jumps.
"""


class _Strut(NamedTuple):
    """A rod, or the two halves and the driven slide of a linear actuator, from a universal joint to a ball."""

    universal: Pair
    ball: Pair
    links: tuple[str, ...]
    slide: Pair | None


def _strut(pairs: list[Pair], universal: Pair, link: str) -> _Strut | None:
    def onward(link: str, entry: Pair) -> Pair | None:
        joints = on_link(pairs, link)
        return next(pair for pair in joints if pair is not entry) if len(joints) == 2 and link != GROUND else None

    links, slide, ball = (link,), None, onward(link, universal)
    if ball and ball.kind == "slide" and ball.drive:
        links, slide, ball = (link, ball.other(link)), ball, onward(ball.other(link), ball)  # type: ignore[assignment]
    if not ball or ball.kind != "ball" or math.dist(ball.anchor, universal.anchor) < ALIGNED:
        return None
    line, inner = (
        unit(ball.anchor - universal.anchor),
        universal.second_axis if link == universal.child else universal.axis,
    )
    square = abs(inner @ line) < ALIGNED and abs(universal.axis @ universal.second_axis) < ALIGNED
    return (
        _Strut(universal, ball, links, slide) if square and not (slide and sine(slide.axis, line) > ALIGNED) else None
    )


def _find_struts(pairs: list[Pair], kept: Collection[str]) -> list[_Strut]:
    struts, used = list[_Strut](), set(kept)
    for pair in pairs:
        for link in (pair.child, pair.parent) if pair.kind == "universal" else ():
            strut = _strut(pairs, pair, link)
            if strut:
                ends = {pair.other(link), strut.ball.other(strut.links[-1])}
                if not used & set(strut.links) and not any(ends & set(other.links) for other in struts):
                    struts.append(strut)
                    used |= ends | set(strut.links)
    return struts


def _split(pairs: list[Pair], wanted: Collection[str]) -> tuple[list[Pair], list[Pair]]:
    """The tree's joints and the rest. Drives and outputs must be in the tree, and balls are cheapest to leave out."""
    tree: list[Pair] = []
    cuts: list[Pair] = []
    for pair in sorted(pairs, key=lambda pair: (not pair.drive, pair.name not in wanted, _FREEDOMS[pair.kind])):
        (cuts if pair.child in reached(tree, pair.parent) else tree).append(pair)
    if stuck := [pair for pair in cuts if pair.drive or pair.name in wanted]:
        raise MobilityError(
            f"every joint in the loop of the {joints_named(stuck)} is a drive or an output; leave one of them out"
        )
    return tree, cuts


def _plane_normal(pairs: list[Pair]) -> np.ndarray | None:
    """The common direction of the hinges, if all links move in planes across it."""
    normal = next((pair.axis for pair in pairs if pair.kind == "hinge"), None)
    if normal is None or any(pair.kind not in ("hinge", "slide", "fixed") for pair in pairs):
        return None
    hinges = all(sine(pair.axis, normal) < ALIGNED for pair in pairs if pair.kind == "hinge")
    return normal if hinges and all(abs(p.axis @ normal) < ALIGNED for p in pairs if p.kind == "slide") else None


class _Builder:
    def __init__(self, pairs: list[Pair], links: list[str], kept_links: set[str], kept_joints: set[str]) -> None:
        self.drives = [pair for pair in pairs if pair.drive]
        self.struts = _find_struts(pairs, kept_links)
        in_struts = {link for strut in self.struts for link in strut.links}
        tree, cuts = _split([pair for pair in pairs if not {pair.parent, pair.child} & in_struts], kept_joints)
        self.home, self.groups = [0.0] * MAX_DRIVES, list[int]()
        self.nodes = [Node(HINGE, 0, 0, 0, _ZERO, _ZERO)]
        self.link_nodes, self.joint_nodes = {GROUND: 0}, dict[tuple[str, str], int]()
        for root in (GROUND, *links):
            if root not in in_struts and (root == GROUND or root not in self.link_nodes):
                self._grow(root, tree, pairs)
        self.unknowns = len(self.groups)
        self.nodes[1:] = [n if n.column >= 0 else n._replace(column=self.unknowns + n.slot) for n in self.nodes[1:]]
        self._moved_by = [set[int]()]
        for node in self.nodes[1:]:
            own = range(node.column, node.column + (3 if node.kind == BALL else 1))
            self._moved_by.append(self._moved_by[node.parent].union(own))
        self.rows, self.legs, self.entries, self.row_starts = list[Row](), list[Leg](), list[Entry](), [0]
        for strut in self.struts:
            self._add_leg(strut, links)
        normal = _plane_normal(pairs)
        spherical = all(pair.kind != "slide" and np.abs(pair.anchor).max() < ALIGNED for pair in pairs)
        for pair in cuts:
            self._close(pair, normal, spherical and all(pair.kind != "cylinder" for pair in pairs))

    def _add_node(self, kind: int, parent: int, anchor: Any, axis: Any, drive: int = -1, joins: bool = False) -> int:
        """`joins` puts the node's unknown into the group before it."""
        if drive >= 0:
            self.nodes.append(Node(kind, parent, drive, -1, anchor, axis))
        else:
            self.nodes.append(Node(kind, parent, len(self.home), len(self.groups), anchor, axis))
            group = self.groups[-1] + (not joins) if self.groups else 0
            self.groups += [group] * (3 if kind == BALL else 1)
            self.home += [1.0, 0.0, 0.0, 0.0] if kind == BALL else [0.0]
        return len(self.nodes) - 1

    def _grow(self, root: str, tree: list[Pair], pairs: list[Pair]) -> None:
        if root != GROUND:  # only struts hold it, so it floats on three slides and a ball
            node = 0
            for i, axis in enumerate(np.eye(3)):
                node = self._add_node(SLIDE, node, _ZERO, axis, joins=i > 0)
            middle = np.mean([pair.anchor for pair in on_link(pairs, root)], axis=0)
            self.link_nodes[root] = self._add_node(BALL, node, middle, _ZERO)
        for link, pair in reached(tree, root).items():
            if pair:
                self.link_nodes[link] = self._attach(pair, self.link_nodes[pair.other(link)], link == pair.child)

    def _attach(self, pair: Pair, node: int, forwards: bool) -> int:
        if pair.kind == "ball":
            return self._add_node(BALL, node, pair.anchor, _ZERO)
        if pair.kind == "universal":
            first, second = (pair.axis, pair.second_axis) if forwards else (pair.second_axis, pair.axis)
            return self._add_node(HINGE, self._add_node(HINGE, node, pair.anchor, first), pair.anchor, second)
        for motion in MOTIONS.get(pair.kind, ()):
            drive = self.drives.index(pair) if pair.drive == motion else -1
            axis = pair.axis if forwards else -pair.axis
            node = self._add_node(HINGE if motion == "turn" else SLIDE, node, pair.anchor, axis, drive)
            self.joint_nodes[pair.name, motion] = node
        return node

    def _add_row(self, kind: int, a: int, b: int, **values: Any) -> None:
        self.rows.append(Row(kind, a, b, -1, 0.0, 0.0, _ZERO, _ZERO, _ZERO, _ZERO)._replace(**values))
        moving_a, moving_b = self._moved_by[a], self._moved_by[b]
        self.entries += [Entry(column, 1.0 if column in moving_b else -1.0) for column in sorted(moving_a ^ moving_b)]
        self.row_starts.append(len(self.entries))

    def _add_leg(self, strut: _Strut, links: list[str]) -> None:
        universal, ball, (first, *second), slide = strut
        a, b = self.link_nodes[universal.other(first)], self.link_nodes[ball.other(strut.links[-1])]
        line, drive = unit(ball.anchor - universal.anchor), {}
        if slide:
            extends = (slide.axis @ line > 0) == (slide.parent == first)
            drive = {"drive": self.drives.index(slide), "drive_sign": 1.0 if extends else -1.0}
        length = math.dist(ball.anchor, universal.anchor)
        self._add_row(DISTANCE, a, b, rest=length, point_a=universal.anchor, point_b=ball.anchor, **drive)
        axis = universal.axis if first == universal.child else universal.second_axis
        across = unit(cross(axis, line))
        weight = _BALL_MARGIN_WEIGHT if universal.replaces_ball else 1.0 / max(sine(axis, line), 0.5)
        halves = (links.index(first), links.index(second[0]) if second else -1)
        axes: Any = (line, across, cross(line, across))
        self.legs.append(Leg(len(self.rows) - 1, *halves, a, axis, axes, weight))  # type: ignore[arg-type]

    def _close(self, pair: Pair, normal: np.ndarray | None, spherical: bool) -> None:
        """Add the constraints of a cut joint.

        To save time, omit those that a planar or spherical linkage always meets.
        """
        a, b, w = self.link_nodes[pair.parent], self.link_nodes[pair.child], pair.axis
        w = normal if normal is not None and pair.kind == "fixed" else w
        u = unit(cross(w, normal)) if normal is not None and pair.kind == "slide" else perpendicular_to(w)
        v = cross(w, u)
        offsets = [] if spherical else [u, v] if pair.kind in ("slide", "cylinder") else [u, v, w]
        angles = {"ball": [], "universal": [(w, pair.second_axis)], "hinge": [(u, w), (v, w)]}
        angles |= {"cylinder": angles["hinge"], "slide": [*angles["hinge"], (u, v)]}
        for axis in offsets:
            if normal is None or abs(axis @ normal) < 0.5:
                self._add_row(OFFSET, a, b, point_a=pair.anchor, point_b=pair.anchor, axis_a=axis)
        for first, second in angles.get(pair.kind, angles["slide"]):
            if normal is None or abs(cross(first, second) @ normal) > 0.5:
                self._add_row(ANGLE, a, b, rest=first @ second, axis_a=first, axis_b=second)

    def angle_weights(self, item: OutputCoordinate) -> dict[int, float]:
        """A link's angle is the sum of the hinges between it and the ground, so it does not wrap."""
        weights, node = {}, self.nodes[self.link_nodes[item.link]]
        while node is not self.nodes[0]:
            if node.kind == BALL or (node.kind == HINGE and sine(np.array(node.axis), item.direction) > 1e-6):
                raise InputError(f"output {item.name!r}: the link does not turn about that axis alone; use a joint")
            if node.kind == HINGE:
                weights[node.column] = math.copysign(1.0, node.axis @ item.direction)
            node = self.nodes[node.parent]
        return weights

    def joint_column(self, item: OutputCoordinate) -> int:
        for index, pair in enumerate(self.drives):
            if (pair.name, pair.drive) == (item.joint, item.motion):
                return self.unknowns + index
        if (item.joint, item.motion) not in self.joint_nodes:
            raise InputError(
                f"output {item.name!r}: this joint only lets a rod spin about its own axis; choose another"
            )
        return self.nodes[self.joint_nodes[item.joint, item.motion]].column


def _fill(structure: Structure, field: str, items: Any) -> None:
    for index, item in enumerate(items):
        structure.data[field][index] = item


def build(
    pairs: list[Pair], links: list[str], output_link: str, outputs: list[OutputCoordinate], centre: Any, size: float
) -> Structure:
    """`pairs` are in the solver's units, measured from `centre` in units of `size`. The outputs' points are SI."""
    kept_links, kept_joints = {output_link, *(item.link for item in outputs)}, {item.joint for item in outputs}
    built = _Builder(pairs, links, kept_links, kept_joints)
    if built.unknowns > MAX_UNKNOWNS or len(built.rows) > MAX_ROWS:
        raise InputError(
            f"the linkage has {built.unknowns} passive freedoms and {len(built.rows)} constraints; "
            f"the solver takes at most {MAX_UNKNOWNS} and {MAX_ROWS}"
        )
    unknowns, drives = built.unknowns, range(len(built.drives))
    structure = Structure(centre=centre, size=size, drives=len(drives), unknowns=unknowns, state_size=len(built.home))
    structure.node_count, structure.row_count, structure.leg_count = len(built.nodes), len(built.rows), len(built.legs)
    structure.group_count = len(set(built.groups))
    structure.output_link = links.index(output_link) if output_link else -1
    structure.data["drive_units"] = structure.data["output_units"] = 1.0
    in_loops = {entry.column - unknowns for entry in built.entries} | {row.drive for row in built.rows}
    structure.in_loop = pad([j in in_loops for j in drives])
    _fill(structure, "drive_units", (size if pair.drive == "slide" else 1.0 for pair in built.drives))
    _fill(structure, "output_units", (size if item.motion == "slide" else 1.0 for item in outputs))
    _fill(structure, "link_nodes", (built.link_nodes.get(link, -1) for link in links))
    for field in ("home", "groups", "nodes", "rows", "row_starts", "entries", "legs"):
        _fill(structure, field, getattr(built, field))
    structure.data["column_slots"][unknowns : unknowns + len(drives)] = drives
    for node in built.nodes[1:]:
        structure.data["column_slots"][node.column] = node.slot
    weights = structure.data["output_weights"]
    for j, item in enumerate(outputs):
        if item.joint:
            weights[built.joint_column(item), j] = structure.output_units[j]
        elif item.point is None:
            for column, weight in built.angle_weights(item).items():
                weights[column, j] = weight
        else:
            point = (item.point - centre) / size
            structure.data["output_points"][j] = (built.link_nodes[item.link], point, item.direction)
    structure.outputs_are_drives = [(o.joint, o.motion) for o in outputs] == [(p.name, p.drive) for p in built.drives]
    return structure
