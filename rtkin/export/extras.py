"""Rig data that MJCF cannot represent. It is stored in the model as a custom text, for `rtkin import`."""

import json
from typing import Any

import numpy as np

from rtkin.mechanisms.general.linkage import Linkage
from rtkin.mechanisms.mechanism import Mechanism
from rtkin.rig import Rig

_DRIVE_KEYS = {"lead", "efficiency", "max_speed", "max_acceleration", "max_jerk", "max_following_error", "bandwidth"}


def _output(mechanism: Mechanism) -> Any:
    """The output as `Linkage` takes it. None for a closed-form mechanism's coordinates, which the drives replace."""
    if isinstance(mechanism, Linkage):
        if mechanism.orients:
            return {"link": mechanism.output_link, "kind": mechanism.output_kind}
        return mechanism.parameters.get("output")
    if mechanism.orients and "platform" in mechanism.links:
        at_home = mechanism.forward(mechanism.home)
        return (
            {"link": "platform", "kind": mechanism.output_kind} if np.allclose(at_home, np.eye(len(at_home))) else None
        )
    return None


def extras(rig: Rig, masses: dict[str, list[list[float]]]) -> str:
    """Return the JSON text. `masses` has the written and the true mass and moments of each body that was changed."""
    mechanism, drives = rig.mechanism, {}
    for joint, drive, motor in zip(mechanism.inputs, rig.drives, rig.motors, strict=True):
        stated = (drive.model_fields_set | {"max_following_error"}) & _DRIVE_KEYS
        ratings = motor.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude={"rotor_inertia"})
        drives[joint.name] = drive.model_dump(mode="json", include=stated, exclude_none=True), ratings
    joints = {pair.name: pair.kind for pair in mechanism._pairs} if isinstance(mechanism, Linkage) else {}
    return json.dumps({"output": _output(mechanism), "joints": joints, "masses": masses, "drives": drives})
