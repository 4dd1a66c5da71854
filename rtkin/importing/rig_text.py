"""Writes an imported model as a rig file, with placeholders for values that the model does not have."""

import math
from typing import Any

import numpy as np

from rtkin.errors import InputError
from rtkin.files.text import one_line
from rtkin.mechanisms.body import Body, rounded
from rtkin.mechanisms.general.linkage import Linkage
from rtkin.mechanisms.general.mobility import MobilityError
from rtkin.mechanisms.results import Coordinate
from rtkin.rig import Rig
from rtkin.rig.bodies import body_table
from rtkin.rig.mechanisms import mechanism_table
from rtkin.rig.rig import FORMAT
from rtkin.units import LENGTH

from .model import ImportedModel, ModelJoint

_DIGITS = 12
"""Significant digits. They hide rounding noise, but keep axes parallel within the tolerance of `Linkage`."""
_SPEEDS = {"rad": math.radians(60), "m": 0.05}
"""The placeholder for `max_speed`, in rad/s or m/s. It is deliberately low."""
_ACCELERATION_TIME = 0.25
"""The time to reach `max_speed`, in s. It gives the placeholder for `max_acceleration`."""
_LEAD = 0.01
"""The placeholder for a screw's lead, in m: that of a common ball screw."""
_TORQUE_FACTOR = 5.0
"""The placeholder for `max_torque` is this times the need at home. A heuristic reserve for other positions."""
_FAST_BUS_FROM = 4
"""This many drives do not fit on the default bus at 1 kHz."""


def _joint_table(joint: ModelJoint, size: float) -> dict[str, Any]:
    table: dict[str, Any] = {"name": joint.name, "kind": joint.kind, "parent": joint.parent, "child": joint.child}
    table["anchor"] = rounded([size, *joint.anchor], _DIGITS)[1:] + 0.0
    if joint.kind not in ("ball", "fixed"):
        table["axis"] = joint.axis.round(_DIGITS) + 0.0
    if joint.second_axis is not None:
        table["second_axis"] = joint.second_axis.round(_DIGITS) + 0.0
    return table | ({"drive": joint.drive} if joint.drive else {})


def _linkage(model: ImportedModel) -> Linkage:
    size = float(np.abs([joint.anchor for joint in model.joints]).max())
    bodies = {
        link: Body(rounded(body.mass, _DIGITS), rounded([size, *body.com], _DIGITS)[1:], rounded(body.inertia, _DIGITS))
        for link, body in model.bodies.items()
        if body.mass or body.inertia.any()
    }
    try:
        return Linkage(
            [_joint_table(joint, size) for joint in model.joints], model.output, bodies=bodies, gravity=model.gravity
        )
    except MobilityError as error:
        raise InputError(f"{error} (--drive chooses the drives, and --keyframe another home)") from None


def _quantity(value: float, unit: str) -> str:
    return f"{value + 0.0:.{_DIGITS}g} {unit}"


class _Drive:
    """The tables of one drive and its motor. `guessed` names the keys that are placeholders."""

    def __init__(self, joint: ModelJoint, coordinate: Coordinate, holding: float, inertia: float) -> None:
        data, units, per = joint.data, coordinate.units, "deg" if coordinate.unit == "rad" else "mm"
        self.drive, self.motor, self.guessed = dict(data.settings), dict(data.motor), list[str]()
        reduction, speed = abs(data.reduction), data.speed or _SPEEDS[coordinate.unit]
        ratio = reduction
        if coordinate.unit == "m":
            geared = reduction > math.tau / (10 * _LEAD)  # a smaller gear only scales the control; it is not a screw
            self._guess("lead", LENGTH.format(math.tau / reduction if geared else _LEAD, _DIGITS), not geared)
            turns = math.tau / LENGTH.parse(self.drive["lead"])
            ratio = reduction / turns if geared or data.settings else 1.0
            reduction = ratio * turns
        if abs(ratio - 1) > 1e-9:
            self.drive["ratio"] = float(f"{ratio:.10g}")
        if data.reduction < 0:
            self.drive["direction"] = -1
        slack = units.position.parse(self.drive["max_following_error"]) if "max_following_error" in self.drive else 0.0
        for key, end in (("min_position", data.lowest + slack), ("max_position", data.highest - slack)):
            if math.isfinite(end):
                self.drive[key] = _quantity(round((end - data.position) * units.factor, 8), per)
        self._guess("max_speed", f"{speed * units.factor:.6g} {per}/s", data.speed is None)
        self._guess("max_acceleration", f"{speed * units.factor / _ACCELERATION_TIME:.6g} {per}/s^2")
        for key, value, unit in (
            ("friction", data.friction, units.effort),
            ("viscous_friction", data.damping, units.damping),
        ):
            self.drive |= {key: _quantity(value, unit)} if value else {}
        self.motor |= {"rotor_inertia": _quantity(data.armature / reduction**2, "kg*m^2")} if data.armature else {}
        if data.effort:
            self.drive["max_torque"] = _quantity(data.effort / reduction, "N*m")
        else:
            needed = (
                abs(holding)
                + data.friction
                + data.damping * speed
                + (inertia + data.armature) * speed / _ACCELERATION_TIME
            )
            self._guess("max_torque", f"{max(_TORQUE_FACTOR * needed / reduction, 0.01):.2g} N*m")

    def _guess(self, key: str, value: str, is_guess: bool = True) -> None:
        if key not in self.drive:
            self.drive[key] = value
            self.guessed += [key] * is_guess


def _lengths(point: np.ndarray) -> list[str]:
    return [LENGTH.format(x, _DIGITS) for x in rounded(point, _DIGITS).tolist()]


def as_rig(model: ImportedModel, source: str) -> Rig:
    """Build the rig. This also adds notes on placeholders and shifted zeros to `model.notes`."""
    import tomlkit

    linkage, driven = _linkage(model), [joint for joint in model.joints if joint.drive]
    holding = np.reshape(linkage.loads(linkage.home).drive, -1)
    inertias = np.abs(np.reshape(linkage.mass_matrix(linkage.home), (len(driven), -1))).sum(axis=1)
    tables = {each[0].name: _Drive(*each) for each in zip(driven, linkage.inputs, holding, inertias, strict=True)}
    for key in dict.fromkeys(key for table in tables.values() for key in table.guessed):
        model.note(
            f"the model gives no {key}, so it is a placeholder", (n for n, t in tables.items() if key in t.guessed)
        )
    for joint, coordinate in zip(driven, linkage.inputs, strict=True):
        if abs(joint.data.position) > 1e-9:
            model.notes.append(f"drive {joint.name} is at 0 where the model has {coordinate.show(joint.data.position)}")
    if not linkage.bodies:
        model.notes.append("the model has no masses; add [bodies]")

    document = tomlkit.document()
    for line in (
        f"Imported from {source}. Check the motors, the drives and the bus before connecting a machine.",
        *model.notes,
    ):
        document.add(tomlkit.comment(one_line(line)))
    document.update(format=FORMAT, name=one_line(model.name or source), mechanism=mechanism_table(linkage))
    springs = [
        {"link": spring.link, "point": _lengths(spring.point), "anchor": _lengths(spring.anchor)}
        | {"stiffness": _quantity(spring.stiffness, "N/m"), "free_length": LENGTH.format(spring.free_length, _DIGITS)}
        for spring in model.springs
    ]
    sections = {
        "bodies": {link: body_table(body) for link, body in linkage.bodies.items()},
        "loads": springs,
        "buses": {"main": {"baud": 2_000_000}} if len(driven) >= _FAST_BUS_FROM else {},
        "motors": {name: table.motor for name, table in tables.items()},
        "drives": {name: {"motor": name, **table.drive} for name, table in tables.items()},
        "simulation": {"drives": {"all": {"encoder": "multi_turn"}}},
    }
    document.update({key: section for key, section in sections.items() if section})
    for name, table in tables.items():
        for key in table.guessed:
            document["drives"][name][key].comment("a placeholder")
    return Rig(tomlkit.dumps(document), "the imported rig")
