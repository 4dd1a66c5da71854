"""Makes a copy of a rig with the fitted values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtkin.mechanisms.body import Body, parallel_axis, rounded
from rtkin.rig import Rig
from rtkin.rig.bodies import FORM_KEYS, body_table
from rtkin.rig.simulation import SimulatedDrive

from .parameters import MASS, MOMENTS, OFFSET, OTHER_LINKS, inertia_matrix, payload_link
from .results import Parameter

_DIGITS = 7
"""Significant digits in the file: enough that rounding cannot make a fitted body physically impossible."""
_SIMULATED_ONLY = ("torque_offset", "load_friction", "cable_stiffness", "breakaway_friction", "stribeck_speed")
_MAX_LOAD_FRICTION = 0.99
"""Friction that equals the load would lock the joint, so the value is kept below 1."""


def fitted_rig(rig: Rig, values: np.ndarray, parameters: Mapping[str, Parameter], loads: Mapping[str, float]) -> Rig:
    """`values` are in the order of `parameters.py`. `loads` has the mean absolute load of each drive that moved."""
    changes = _bodies(rig, values)
    for joint, simulated in zip(rig.mechanism.inputs, rig.simulated_drives, strict=True):
        if joint.name in loads:
            changes |= _drive(joint.name, parameters, loads[joint.name], simulated)
    return rig.edited(changes)


def _bodies(rig: Rig, values: np.ndarray) -> dict[str, Any]:
    mass, link = values[MASS], payload_link(rig)
    com, factor = values[OFFSET:MOMENTS] / mass, values[OTHER_LINKS]
    others = rig.mechanism.bodies.items() if factor != 1 else ()
    bodies = {
        name: Body(rounded(b.mass * factor, _DIGITS), b.com, rounded(b.inertia * factor, _DIGITS)) for name, b in others
    }
    inertia = inertia_matrix(values) - parallel_axis(mass, com)
    bodies[link] = Body(*(rounded(figure, _DIGITS) for figure in (mass, com, inertia)))
    changes = {f"bodies.{name}.{key}": item for name, body in bodies.items() for key, item in body_table(body).items()}
    return changes | {f"bodies.{name}.{key}": None for name in bodies for key in FORM_KEYS}


def _drive(
    name: str, parameters: Mapping[str, Parameter], mean_load: float, simulated: SimulatedDrive
) -> dict[str, Any]:
    """One drive's changes. The controller's model has no load friction, so its mean is added to the dry friction."""
    keys = ("friction", "viscous_friction", *_SIMULATED_ONLY)
    found = {key: parameters[f"{key}_{name}"] for key in keys if f"{key}_{name}" in parameters}
    texts: dict[str, Any] = {key: f"{value:.4g} {unit}" for key, (value, _, unit) in found.items()}
    friction, share = found["friction"], found["load_friction"].value if "load_friction" in found else 0.0
    changes = {
        f"drives.{name}.friction": f"{friction.value + share * mean_load:.4g} {friction.unit}",
        f"drives.{name}.viscous_friction": texts["viscous_friction"],
    }
    if "cable_stiffness" in found and simulated.cable_neutral:  # the offset includes the cable's torque at position 0
        texts["cable_neutral"] = "0 rad" if friction.unit != "N" else "0 m"
    if share:
        texts["load_friction"] = round(min(share, _MAX_LOAD_FRICTION), 4)
    if simulated.breakaway_friction is not None and simulated.breakaway_friction < friction.value * 1.001:
        texts.setdefault("breakaway_friction", texts["friction"])  # it must not be below the sliding friction
    if len(texts) > 2 or simulated.breakaway_friction is not None:
        changes |= {f"simulation.drives.{name}.{key}": text for key, text in texts.items()}
    return changes
