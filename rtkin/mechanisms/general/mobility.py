"""Mobility analysis: checks that the drives determine the motion, and names the joints that prevent this."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from rtkin.errors import InputError, suggest

from ..results import GROUND
from .description import ALIGNED, Pair, counted, cross, joints_named, listed, perpendicular_to, sine, unit

_RANK = 2e-4
"""A passive motion that violates the constraints by less than this is free.

This detects a dead point with four digits.
"""
_CONFLICT = 2e-3
"""A drive whose relative violation is less than this is not blocked.

This allows redundant joints with rounded dimensions.
"""
_MIN_SINE = 0.26
"""The sine of 15°, a heuristic value.

An axis that is nearer to a rod's direction is not used to define the rod's spin.
"""


class MobilityError(InputError):
    """The choice of drives does not match the linkage's degrees of freedom at home, or its outputs."""


class UnderconstrainedError(MobilityError):
    """Some joints can move while the drives are held."""


def reached(pairs: Iterable[Pair], start: str = GROUND) -> dict[str, Pair | None]:
    """Each link that is connected to `start`, nearest first, with the joint that leads to it."""
    neighbours: dict[str, list[Pair]] = {}
    for pair in pairs:
        neighbours.setdefault(pair.parent, []).append(pair)
        neighbours.setdefault(pair.child, []).append(pair)
    found: dict[str, Pair | None] = {start: None}
    queue = [start]
    for link in queue:
        for pair in neighbours.get(link, ()):
            if pair.other(link) not in found:
                found[pair.other(link)] = pair
                queue.append(pair.other(link))
    return found


def on_link(pairs: Iterable[Pair], link: str) -> list[Pair]:
    return [pair for pair in pairs if link in (pair.parent, pair.child)]


def check_connected(pairs: list[Pair], links: list[str]) -> None:
    connected = reached(pairs)
    if loose := [link for link in links if link not in connected]:
        joints = joints_named(pair for pair in pairs if pair.child in loose)
        raise InputError(
            f"the links {listed(loose)} ({joints}) are not connected to {GROUND!r}; check their names, or add a joint"
        )


def complete_universals(pairs: list[Pair]) -> None:
    """Give each universal joint without a second axis one that is perpendicular to its first axis and its rod."""
    for pair in pairs:
        if pair.kind == "universal" and not pair.second_axis.any():
            rods = (on_link(pairs, link) for link in (pair.child, pair.parent) if link != GROUND)
            ends = [end for rod in rods if len(rod) == 2 for end in rod if end is not pair]
            lines = [end.axis if end.kind in ("slide", "cylinder") else end.anchor - pair.anchor for end in ends]
            line = next((unit(line) for line in lines if np.abs(line).max() > ALIGNED), pair.axis)
            if sine(pair.axis, line) < 1e-3:
                raise InputError(
                    f"joint {pair.name!r}: give this universal joint an axis (fixed in the parent) and a second_axis "
                    "(fixed in the child), usually both perpendicular to the rod"
                )
            pair.second_axis = unit(cross(pair.axis, line))


def _spinning_group(pairs: list[Pair], links: list[str], ball: Pair, end: Pair, kept: Collection[str]) -> list[str]:
    """The links between a ball and another joint, if they can spin about the line of the two and move nothing else."""
    line = unit(end.anchor - ball.anchor)
    if end.kind != "ball" and (end.drive == "turn" or sine(line, end.axis) > ALIGNED):
        return []
    rest = [pair for pair in pairs if pair is not ball and pair is not end]
    connected = reached(rest)
    group = [link for link in links if link not in connected]
    if any((pair.parent in group) == (pair.child in group) for pair in (ball, end)) or set(group) & set(kept):
        return []
    inner = [pair for pair in rest if pair.child in group and pair.kind not in ("slide", "fixed")]
    in_line = all(sine(line, pair.anchor - ball.anchor) < 1e-6 for pair in inner)
    return group if in_line and len(reached(rest, group[0])) == len(group) else []


def _ball_to_universal(pairs: list[Pair], ends: tuple[Pair, Pair], group: list[str]) -> None:
    """Make one of the balls a universal joint, whose first axis is if possible that of the crank that carries it."""
    line = unit(ends[1].anchor - ends[0].anchor)
    choices = [
        (bool(hinge.drive), end, hinge.axis)
        for end in ends
        if (outer := end.child if end.parent in group else end.parent) != GROUND
        for hinge in on_link(pairs, outer)
        if hinge.kind == "hinge" and sine(hinge.axis, line) > _MIN_SINE
    ]
    _, ball, first = max(choices, key=lambda choice: choice[0], default=(False, ends[0], perpendicular_to(line)))
    axes = (first, unit(cross(first, line)))
    ball.axis, ball.second_axis = axes if ball.child in group else axes[::-1]
    ball.kind, ball.replaces_ball = "universal", True


def without_passive_spins(given: list[Pair], links: list[str], kept: Collection[str]) -> list[Pair]:
    """A copy of the joints without passive spins of rods about their own axes. Links in `kept` keep their spin."""
    pairs = [replace(pair) for pair in given]
    for kinds in (("hinge", "cylinder"), ("ball",)):
        for ball in pairs:
            for end in pairs:
                if ball.kind != "ball" or end.kind not in kinds or np.abs(end.anchor - ball.anchor).max() < ALIGNED:
                    continue
                group = _spinning_group(pairs, links, ball, end, kept)
                if group and end.kind == "ball":
                    _ball_to_universal(pairs, (ball, end), group)
                elif group:
                    end.kind = "fixed" if end.kind == "hinge" else "slide"
    return pairs


def _freedoms(pair: Pair) -> list[tuple[np.ndarray, bool]]:
    """A twist for each freedom of a joint, and whether it is driven."""
    turns = {"hinge": [pair.axis], "cylinder": [pair.axis], "universal": [pair.axis, pair.second_axis]}
    axes = list(np.eye(3)) if pair.kind == "ball" else turns.get(pair.kind, [])
    found = [(np.concatenate([axis, cross(pair.anchor, axis)]), pair.drive == "turn") for axis in axes]
    if pair.kind in ("slide", "cylinder"):
        found.append((np.concatenate([np.zeros(3), pair.axis]), pair.drive == "slide"))
    return found


def _loop_equations(pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loops' velocity equations, with a column for each freedom; each column's joint; and which are driven."""
    freedoms = [(index, *freedom) for index, pair in enumerate(pairs) for freedom in _freedoms(pair)]
    owners, driven = np.array([f[0] for f in freedoms], int), np.array([f[2] for f in freedoms], bool)
    screws = np.array([f[1] for f in freedoms]).reshape(-1, 6).T
    across = {pair: screws * (owners == index) for index, pair in enumerate(pairs)}
    tree, twists = reached(pairs), {GROUND: np.zeros_like(screws)}
    for link, pair in tree.items():
        if pair:
            twists[link] = twists[pair.other(link)] + (across[pair] if link == pair.child else -across[pair])
    loops = [twists[pair.child] - twists[pair.parent] - across[pair] for pair in pairs if pair not in tree.values()]
    return np.vstack([np.zeros((1, len(owners))), *loops]), owners, driven


def _defects(pairs: list[Pair]) -> tuple[int, list[Pair], int, list[Pair]]:
    """The number of motions that are free with the drives held, and the number of excess drives, with their joints."""
    equations, owners, driven = _loop_equations(pairs)
    left, values, right = np.linalg.svd(equations[:, ~driven])
    rank = int((values > _RANK).sum())
    loose = set(owners[~driven][np.linalg.norm(right[rank:], axis=0) > 1e-3])
    columns = equations[:, driven] / np.maximum(np.linalg.norm(equations[:, driven], axis=0), 1e-9)
    _, values, ties = np.linalg.svd(left[:, rank:].T @ columns)
    excess = int((values > _CONFLICT).sum())
    tied = set(owners[driven][np.linalg.norm(ties[:excess], axis=0) > 1e-3])
    return len(right) - rank, [pairs[i] for i in sorted(loose)], excess, [pairs[i] for i in sorted(tied)]


def _is_valid_when_perturbed(pairs: list[Pair]) -> bool:
    """Whether slightly different dimensions have the right mobility. If so, home is only a singular position."""
    rng = np.random.default_rng(0)
    moved = [replace(pair, anchor=pair.anchor + 0.05 * rng.normal(size=3)) for pair in pairs]
    tilted = [replace(pair, anchor=np.zeros(3), axis=unit(pair.axis + 0.05 * rng.normal(size=3))) for pair in pairs]
    spherical = all(pair.kind == "hinge" for pair in pairs) and _axes_meet(pairs)
    free, _, excess, _ = _defects(tilted if spherical else moved)
    return not free and not excess


def _axes_meet(pairs: list[Pair]) -> bool:
    across = np.vstack([np.eye(3) - np.outer(pair.axis, pair.axis) for pair in pairs])
    offsets = np.concatenate([pair.anchor - (pair.anchor @ pair.axis) * pair.axis for pair in pairs])
    return bool(np.abs(across @ np.linalg.lstsq(across, offsets)[0] - offsets).max() < _CONFLICT)


def _misspelling(pairs: list[Pair], links: list[str]) -> str:
    """A link with one passive joint is often another link's name, misspelt."""
    for link in links:
        joints = on_link(pairs, link)
        hint = suggest(link, [name for name in (GROUND, *links) if name != link])
        if len(joints) == 1 and not joints[0].drive and hint.startswith("did"):
            return f" (the link {link!r} has only one joint; {hint})"
    return ""


def check_mobility(pairs: list[Pair], links: list[str]) -> None:
    """Raise MobilityError unless the drives are independent at home, and determine every other joint there."""
    drives = sum(bool(pair.drive) for pair in pairs)
    if not drives:
        free, loose, _, _ = _defects(pairs)
        movable = f"{free} of the {joints_named(loose)}" if free else "a joint, though all of them are locked"
        raise MobilityError(f"too few drives: no joint is driven; add drive = true to {movable}")
    free, loose, excess, tied = _defects(pairs)
    if not free and not excess:
        return
    count = f"the linkage has {counted(drives + free - excess, 'degree')} of freedom and {counted(drives, 'drive')}"
    if free and _is_valid_when_perturbed(pairs):
        raise UnderconstrainedError(
            f"home is singular: the {joints_named(loose)} can move there while the drives are held; "
            "describe the linkage in another position, away from its dead points"
        )
    if free and excess:
        raise UnderconstrainedError(
            f"too many drives on the {joints_named(tied)}, and too few for the {joints_named(loose)}, which can move "
            "while the drives are held; move a drive, or if home is singular, describe another position"
        )
    if free:
        raise UnderconstrainedError(
            f"too few drives: {count}, so the {joints_named(loose)} can move while the drives are held; "
            f"drive or constrain {free} more{_misspelling(pairs, links)}"
        )
    if len(tied) == excess:
        raise MobilityError(
            f"too many drives: {count}, so the {joints_named(tied)} cannot move; remove a constraint, or check "
            "the axes that should be parallel or intersect"
        )
    raise MobilityError(
        f"too many drives: {count}, so the {joints_named(tied)} cannot move independently; "
        f"remove drive = true from {excess} of them"
    )
