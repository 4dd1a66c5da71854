"""Writes the results of tuning into a rig's [simulation], so that the simulator behaves like the machine."""

import math
from typing import Any

import numpy as np

from rtkin.rig import Rig
from rtkin.rig.per_drive import rotor_inertias

from .poses import mass_matrices
from .results import Tuning

_SHORTEST_LAG = 3e-5
"""Seconds. A shorter lag cannot be told from the timing error between host and device."""


def twin(tuning: Tuning) -> tuple[Rig, list[str]]:
    """Make a digital twin: a rig whose simulator has the measured inertia, first mode, backlash, delay and friction.

    Only the ratio of torque to inertia can be measured. So the rig's rotor inertia is assumed to be right. Where a mode
    separates the motor's inertia from the load's, the torque constant is scaled to match.

    Args:
        tuning: The result of `tune`.

    Returns:
        The tuned rig with a changed `[simulation]` section, and notes on what the twin leaves out.
    """
    rig, names, notes = tuning.rig, [joint.name for joint in tuning.rig.mechanism.inputs], []
    rotors, found, scales = rotor_inertias(rig), {}, []
    for name, drive in tuning.drives.items():
        i = names.index(name)
        if rig.buses[rig.drives[i].bus].protocol not in ("native", "moteus"):
            notes.append(f"The twin keeps the maker's model of drive {name}, which is a bus servo.")
            continue
        links = mass_matrices(rig, drive.measured[0].pose[None])[0, i, i] - rotors[i]
        modes = [mode for mode in drive.visible_modes(0) if mode.antiresonance < mode.frequency]
        if modes and not (rotors[i] and links > 1e-20):
            notes.append(f"The twin of drive {name} is rigid: give the motor's rotor_inertia and the links' masses.")
            modes = []
        if len(modes) > 1:
            notes.append(f"The twin of drive {name} has only its first mode.")
        found[name] = i, links, modes[0] if modes else None
        if links > 1e-20:
            ratio = (modes[0].frequency / modes[0].antiresonance) ** 2 if modes else 0.0
            scales.append(max(((ratio * rotors[i] or drive.plants[0].inertia) - rotors[i]) / links, 0.01))

    mass_scale = float(np.exp(np.mean(np.log(scales)))) if scales else rig.simulation.mass_scale
    changes: dict[str, Any] = {"simulation.mass_scale": float(f"{mass_scale:.4g}")} if scales else {}
    for name, (i, links, mode) in found.items():
        drive, units, old = tuning.drives[name], rig.mechanism.inputs[i].units, rig.simulated_drives[i]
        plant, data, load = drive.plants[0], drive.measured[0], mass_scale * links
        strength = float(np.clip((rotors[i] + load) / plant.inertia, 0.1, 10)) if rotors[i] + load > 1e-20 else 1.0
        lag = max(plant.delay, _SHORTEST_LAG)
        keys: dict[str, Any] = {
            "torque_constant_scale": float(f"{strength:.4g}"),
            "current_bandwidth": f"{1 / (math.tau * lag):.4g} Hz",
        }
        if mode:
            reduced, omega = rotors[i] * load / (rotors[i] + load), math.tau * mode.frequency
            keys["stiffness"] = f"{reduced * omega**2:.4g} {units.effort}/{rig.mechanism.inputs[i].unit}"
            keys["damping"] = f"{2 * mode.damping * reduced * omega:.4g} {units.damping}"
        if drive.backlash:
            keys["backlash"] = f"{drive.backlash:.3g} {rig.mechanism.inputs[i].unit}"
        if math.isfinite(data.drag):
            viscous = rig.drives[i].viscous_friction if old.viscous_friction is None else old.viscous_friction
            friction = max(strength * data.drag * rig.drives[i].efficiency - viscous * data.speed, 0.0)
            keys["friction"] = f"{friction:.4g} {units.effort}"
            if old.breakaway_friction is not None and old.breakaway_friction < 1.001 * friction:
                keys["breakaway_friction"] = keys["friction"]
        changes |= {f"simulation.drives.{name}.{key}": value for key, value in keys.items()}
    return rig.edited(changes), notes
