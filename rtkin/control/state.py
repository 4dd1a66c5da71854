"""`State`: one tick's sample as Python sees it, and as a recording stores it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtkin.estimation.parameters import PAYLOAD_UNITS
from rtkin.mechanisms.mechanism import Mechanism, unpack_output
from rtkin.motion.governor import Limiting
from rtkin.motion.reference import Activity
from rtkin.recording.schema import Column

from .faults import FaultCode, Phase
from .loop.sample import Sample


def _field(shape: str, unit: str = "", stored: str = "float32", kind: Any = None) -> Any:
    """In a unit, "{q}" stands for the drive's, and "{f}" for that of its effort, and "{m}" for its inertia's."""
    return dataclasses.field(metadata={"shape": shape, "unit": unit, "stored": stored, "kind": kind})


@dataclass(frozen=True)
class State:
    """The machine at one tick, at the joints and in SI. What a device does not report is NaN."""

    time: float = _field("scalar", "s", "float64")
    """Since the controller was opened."""
    motion_time: float = _field("scalar", "s", "float64")
    """Within the trajectory that is playing."""
    phase: Phase = _field("scalar", stored="int32", kind=Phase)
    fault: FaultCode = _field("scalar", stored="int32", kind=FaultCode)
    activity: Activity = _field("scalar", stored="int32", kind=Activity)
    limiting: Limiting = _field("scalar", stored="int32", kind=Limiting)
    powered: bool = _field("scalar", stored="int32", kind=bool)
    """Whether every drive reports that it is switched on."""
    missed: int = _field("scalar", stored="int32", kind=int)
    """Ticks skipped just before this one."""
    lateness: float = _field("scalar", "s")
    computation: float = _field("scalar", "s")
    margin: float = _field("scalar")
    q: Any = _field("drives", "{q}", "float64")
    """The last measurement, carried forward to `time`."""
    qd: Any = _field("drives", "{q}/s")
    torque: Any = _field("drives", "{f}")
    """The motor's measured torque, times the reduction."""
    temperature: Any = _field("drives", "degC")
    output: Any = _field("output", stored="float64")
    q_ref: Any = _field("drives", "{q}", "float64")
    qd_ref: Any = _field("drives", "{q}/s", "float64")
    qdd_ref: Any = _field("drives", "{q}/s^2", "float64")
    output_ref: Any = _field("output")
    feedforward: Any = _field("drives", "{f}")
    """The model's torque for the reference."""
    error: Any = _field("drives", "{q}")
    """The reference less the measurement, both at the instant of the measurement."""
    q_sampled: Any = _field("drives", "{q}", "float64")
    """The last measurement as it was taken, `age` before `time`."""
    age: Any = _field("drives", "s")
    base_attitude: Any = _field("matrix")
    """The base's axes in the world: as the rig mounts it, or as its attitude sensor has shown them."""

    inertia_torque: Any = _field("drives", "{f}")
    """This and the next five add up to `torque`: what accelerates the links and the rotor, by the rig's model."""
    velocity_torque: Any = _field("drives", "{f}")
    gravity_torque: Any = _field("drives", "{f}")
    external_torque: Any = _field("drives", "{f}")
    friction_torque: Any = _field("drives", "{f}")
    """The joint's friction and the gear's loss."""
    unexplained_torque: Any = _field("drives", "{f}")
    reflected_inertia: Any = _field("drives", "{m}")
    """Of the links and the rotor, with the other drives held."""
    torque_peak: Any = _field("drives", "{f}")
    torque_rms: Any = _field("drives", "{f}")
    """Over the time for which the drive has been on."""
    heat: Any = _field("drives")
    """The estimated share of the motor's allowed rise in temperature."""
    base_motion: Any = _field("base")
    """In the base's axes: the gravity that it feels, its angular velocity and its angular acceleration."""
    link_force: Any = _field("links", "N")
    """Each link's inertia force, and its inertia moment about the centre of mass, in its own axes."""
    link_moment: Any = _field("links", "N*m")
    payload: Any = _field("payload")
    """The estimate: mass, mass × offset, and the inertia about the link's origin as xx, yy, zz, xy, xz, yz."""
    payload_sigma: Any = _field("payload")
    """One standard deviation. Each sigma is infinite until the motion has revealed its parameter."""
    friction: Any = _field("drives", "{f}")
    friction_sigma: Any = _field("drives", "{f}")
    viscous_friction: Any = _field("drives", "{f}*s/{q}")
    viscous_friction_sigma: Any = _field("drives", "{f}*s/{q}")


_FIELDS = dataclasses.fields(State)
_SHAPES = {field.name: field.metadata["shape"] for field in _FIELDS}
_BASE_UNITS = {"gravity": "m/s^2", "velocity": "rad/s", "acceleration": "rad/s^2"}


def trim(samples: np.ndarray, mechanism: Mechanism) -> dict[str, np.ndarray]:
    """The fields of `State` from an array of samples, without the drives and links that the mechanism lacks."""
    drives, values = len(mechanism.inputs), {}
    present = (..., slice(drives) if drives > 1 else 0)
    for name, shape in _SHAPES.items():
        if shape == "drives":
            values[name] = samples[name][present]
        elif shape == "output":
            values[name] = unpack_output(mechanism, samples[name])
        elif shape == "links":
            values[name] = samples["link_loads"][name.removeprefix("link_")][..., : len(mechanism.links), :]
        else:
            values[name] = samples[name]
    return values


def as_state(sample: np.ndarray, mechanism: Mechanism) -> State:
    values: Any = trim(sample, mechanism)
    for field in _FIELDS:
        if not values[field.name].ndim:
            values[field.name] = (field.metadata["kind"] or float)(values[field.name].item())
    return State(**values)


def columns(mechanism: Mechanism) -> list[Column]:
    """How the fields of `State` are stored in a recording."""
    shapes, result = trim(np.zeros((), Sample.dtype), mechanism), []
    for field in _FIELDS:
        shape, unit = shapes[field.name].shape, field.metadata["unit"]
        if field.metadata["shape"] == "drives":
            parts = [
                (joint.name, unit.format(q=joint.unit, f=joint.units.effort, m=joint.units.inertia))
                for joint in mechanism.inputs
            ]
        elif field.metadata["shape"] == "links":
            parts = [(f"{link}_{axis}", unit) for link in mechanism.links for axis in "xyz"]
        elif field.metadata["shape"] == "base":
            parts = [(f"{name}_{axis}", unit) for name, unit in _BASE_UNITS.items() for axis in "xyz"]
        elif field.metadata["shape"] == "payload":
            parts = list(PAYLOAD_UNITS.items())
        elif field.metadata["shape"] == "output" and not mechanism.orients:
            parts = [(output.name, output.unit) for output in mechanism.outputs]
        elif shape == (4, 4):
            parts = [(f"{i + 1}{k + 1}", "m" if k == 3 and i < 3 else "") for i, k in np.ndindex(shape)]
        else:
            parts = [("".join(str(i + 1) for i in index), unit) for index in np.ndindex(shape)]
        result.append(Column(field.name, field.metadata["stored"], shape, tuple(parts)))
    return result
