"""Reads and checks the joints and the output of a linkage, as the user gives them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtkin.errors import InputError, suggest

from ..contract import MAX_DRIVES, MAX_LINKS
from ..results import GROUND

KINDS = ("hinge", "slide", "cylinder", "universal", "ball", "fixed")
MOTIONS = {"hinge": ("turn",), "slide": ("slide",), "cylinder": ("turn", "slide")}
MAX_JOINTS = 48
"""Two for each of the most links. It limits the time for the mobility check."""
ALIGNED = 1e-9
"""Directions within this angle are parallel or perpendicular, and points within this fraction of the size coincide.

It allows only for rounding.
"""

_JOINT_KEYS = ("name", "kind", "parent", "child", "anchor", "axis", "second_axis", "drive")
_OTHER_WORDS = {
    "revolute": "hinge",
    "pin": "hinge",
    "prismatic": "slide",
    "cylindrical": "cylinder",
    "spherical": "ball",
    "cardan": "universal",
    "hooke": "universal",
    "weld": "fixed",
}
_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
_LONGEST_NAME = 64
"""An arbitrary limit, which keeps messages and labels readable."""
_FURTHEST = 1e9
"""In metres. It keeps squares of lengths far from overflow."""


@dataclass(eq=False)
class Pair:
    """One joint, in the base's axes at home."""

    name: str
    kind: str
    parent: str
    child: str
    anchor: np.ndarray
    axis: np.ndarray
    """For a universal joint, this is the axis that is fixed in the parent."""
    second_axis: np.ndarray
    """A universal joint's axis that is fixed in the child. It is zero until it is known."""
    drive: str = ""
    """The motion that is driven: "turn", "slide" or none."""
    replaces_ball: bool = False
    """Whether this universal joint replaces a ball, to remove a rod's passive spin."""

    def other(self, link: str) -> str:
        return self.child if link == self.parent else self.parent


@dataclass(frozen=True)
class OutputCoordinate:
    """A joint's turn or slide, a point's position along a direction, or a link's angle about one."""

    name: str
    motion: str
    joint: str = ""
    link: str = ""
    point: Any = None
    direction: Any = None


def listed(names: Iterable[str]) -> str:
    *first, last = (repr(name) for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def joints_named(pairs: Iterable[Pair]) -> str:
    names = [pair.name for pair in pairs]
    return f"joint{'s' if len(names) > 1 else ''} {listed(names)}"


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / math.hypot(*vector)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`np.cross` takes twenty times as long for one pair."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def sine(a: np.ndarray, b: np.ndarray) -> float:
    return math.hypot(*cross(a, b))


def perpendicular_to(axis: np.ndarray) -> np.ndarray:
    return unit(cross(axis, np.eye(3)[np.abs(axis).argmin()]))


def vector(what: str, value: Any) -> np.ndarray:
    """Three numbers, or two in the XY plane."""
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.empty(0)
    if numbers.shape not in ((2,), (3,)) or not (np.abs(numbers) < _FURTHEST).all():
        raise InputError(f"{what} is {value!r:.60}; it must be three finite numbers, or two in the XY plane")
    return np.append(numbers, 0.0)[:3]


def direction(what: str, value: Any) -> np.ndarray:
    if isinstance(value, str):
        if value.lower() not in _AXES:
            raise InputError(f'{what} is {value!r:.60}; it must be "x", "y", "z" or a direction such as [0, 0, 1]')
        value = _AXES[value.lower()]
    numbers = vector(what, value)
    if not math.hypot(*numbers) > 1e-100:
        raise InputError(f"{what} is zero; give a direction such as [0, 0, 1]")
    return unit(numbers)


def _name(what: str, value: Any) -> str:
    if not (isinstance(value, str) and 0 < len(value) <= _LONGEST_NAME and value.isprintable() and value.strip()):
        problem = "is missing" if value is None else f"is {value!r:.60}"
        raise InputError(f"{what} {problem}; it must be text of 1 to {_LONGEST_NAME} printable characters")
    return str(value)


def _table(what: str, table: Any, keys: Sequence[str]) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{what} is {table!r:.60}; it must be a table (a dict) with some of {', '.join(keys)}")
    for key in table:
        if key not in keys:
            raise InputError(f"{what}: the key {key!r} does not belong here; {suggest(key, keys)}")
    return {key: value for key, value in table.items() if value is not None}


def _motion(what: str, kind: str, given: Any) -> str:
    """Return the motion that `given` selects: "turn" or "slide". True selects the joint's only motion."""
    if kind not in MOTIONS:
        raise InputError(f"{what}: a {kind} joint has no single coordinate; write it as hinges joined by links")
    if given is True and kind != "cylinder":
        return MOTIONS[kind][0]
    if not isinstance(given, str) or given not in MOTIONS[kind]:
        choices = '"turn" or "slide", as a cylinder does both' if kind == "cylinder" else "true or false"
        raise InputError(f"{what} must be {choices}")
    return given


def _read_joint(index: int, given: Any) -> Pair:
    table = _table(f"joints[{index}]", given, _JOINT_KEYS)
    name = _name(f"joints[{index}].name", table.get("name"))
    what = f"joint {name!r}"
    kind = _name(f"{what}: kind", table.get("kind"))
    if kind not in KINDS:
        raise InputError(
            f"{what}: the kind {kind!r} is unknown; {suggest(_OTHER_WORDS.get(kind.lower(), kind), KINDS)}"
        )
    parent, child = (_name(f"{what}: {key}", table.get(key)) for key in ("parent", "child"))
    if parent == child:
        raise InputError(f"{what} joins {parent!r} to itself; name two different links")
    if "anchor" not in table and kind not in ("slide", "fixed"):
        raise InputError(f"{what}: anchor is missing; give the joint's position at home")
    anchor = vector(f"{what}: anchor", table.get("anchor", (0, 0, 0)))
    axis, second = direction(f"{what}: axis", table.get("axis", "z")), np.zeros(3)
    if "second_axis" in table:
        if kind != "universal":
            raise InputError(f"{what}: only a universal joint has a second_axis; remove it")
        second = direction(f"{what}: second_axis", table["second_axis"])
        if sine(axis, second) < 1e-3:
            raise InputError(f"{what}: second_axis is parallel to axis; give two different directions")
    drive = table.get("drive", False)
    drive = bool(drive) if isinstance(drive, np.bool_) else drive
    driven = "" if drive is False else _motion(f"{what}: drive", kind, drive)
    return Pair(name, kind, parent, child, anchor, axis, second, driven)


def read_joints(joints: Any) -> tuple[list[Pair], list[str]]:
    """The joints, and the moving links in the order in which they are first named."""
    if isinstance(joints, str | Mapping) or not isinstance(joints, Sequence) or not 1 <= len(joints) <= MAX_JOINTS:
        raise InputError(f"joints must be a list of 1 to {MAX_JOINTS} joints")
    pairs = [_read_joint(index, joint) for index, joint in enumerate(joints)]
    names = [pair.name.lower() if pair.drive else pair.name for pair in pairs]
    for i, pair in enumerate(pairs):
        if names[i] in names[:i] or pair.name in (other.name for other in pairs[:i]):
            raise InputError(f"two joints are named {pair.name!r}; give each its own name")
        if pair.drive and (names[i] in ("all", "time") or "." in pair.name):
            raise InputError(f"joint {pair.name!r}: a drive cannot be named 'all' or 'time', or have a dot; rename it")
    links = list(dict.fromkeys(link for pair in pairs for link in (pair.parent, pair.child)))
    if GROUND not in links:
        raise InputError(f"no joint is on {GROUND!r}; give that name to the fixed link")
    links.remove(GROUND)
    if len(links) > MAX_LINKS:
        raise InputError(f"there are {len(links)} moving links; a linkage has at most {MAX_LINKS}")
    if len(drives := [pair for pair in pairs if pair.drive]) > MAX_DRIVES:
        raise InputError(f"too many drives: {joints_named(drives)} are driven; a linkage has at most {MAX_DRIVES}")
    return pairs, links


def _choose(what: str, name: Any, names: Sequence[str]) -> str:
    if _name(what, name) not in names:
        raise InputError(f"{what}: {name!r} is unknown; {suggest(name, names)}")
    return str(name)


def _read_coordinates(what: str, given: Any, pairs: list[Pair], links: list[str]) -> list[OutputCoordinate]:
    if isinstance(given, Mapping) and given.get("joint") is not None:
        table = _table(what, given, ("joint", "motion", "name"))
        joint = _choose(f"{what}.joint", table["joint"], [pair.name for pair in pairs])
        kind = next(pair.kind for pair in pairs if pair.name == joint)
        motion = _motion(f"{what}.motion", kind, table.get("motion", True))
        return [OutputCoordinate(_name(f"{what}.name", table.get("name", joint)), motion, joint=joint)]
    table = _table(what, given, ("link", "point", "along", "about", "name", "joint"))
    link = _choose(f"{what}.link", table.get("link"), links)
    if ("about" in table) == ("point" in table) or ("about" in table and "along" in table):
        raise InputError(f'{what}: give the link either a kind ("pose" or "orientation"), a point, or an axis "about"')
    if "about" in table:
        name = _name(f"{what}.name", table.get("name", link))
        return [OutputCoordinate(name, "turn", link=link, direction=direction(f"{what}.about", table["about"]))]
    point = vector(f"{what}.point", table["point"])
    if "along" in table:
        along = direction(f"{what}.along", table["along"])
        name = table.get("name", table["along"].lower() if isinstance(table["along"], str) else link)
        return [OutputCoordinate(_name(f"{what}.name", name), "slide", link=link, point=point, direction=along)]
    prefix = _name(f"{what}.name", table["name"]) + "_" if "name" in table else ""
    axes = "xyz"[: len(table["point"])]
    return [OutputCoordinate(prefix + a, "slide", link=link, point=point, direction=np.array(_AXES[a])) for a in axes]


def read_output(output: Any, pairs: list[Pair], links: list[str]) -> tuple[str, str, list[OutputCoordinate]]:
    """The kind of output, the link if it is an orientation or a pose, and otherwise the coordinates."""
    drives = [pair for pair in pairs if pair.drive]
    if output is None:
        return "coordinates", "", [OutputCoordinate(pair.name, pair.drive, joint=pair.name) for pair in drives]
    if isinstance(output, Mapping) and output.get("kind") is not None:
        table = _table("output", output, ("link", "kind"))
        kind = _choose("output.kind", table["kind"], ("pose", "orientation"))
        return kind, _choose("output.link", table.get("link"), links), []
    many = isinstance(output, list | tuple)
    if many and len(output) > MAX_DRIVES:
        raise InputError(f"output has {len(output)} entries; a linkage has at most {MAX_DRIVES} outputs")
    entries = {f"output[{i}]": entry for i, entry in enumerate(output)} if many else {"output": output}
    found = [item for what, entry in entries.items() for item in _read_coordinates(what, entry, pairs, links)]
    taken = {pair.name.lower(): (pair.name, pair.drive) for pair in drives}
    for item in found:
        if taken.get(item.name.lower(), (item.joint, item.motion)) != (item.joint, item.motion):
            raise InputError(f"output: {item.name!r} already names a drive or an output; give this one another name")
        taken[item.name.lower()] = ("", "")
    return "coordinates", "", found
