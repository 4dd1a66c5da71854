"""The encoders' offsets, from readings at a known pose. Nothing is switched on."""

import contextlib
import math
import tomllib
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtkin.control.connecting.wiring import Ports, Wiring
from rtkin.control.faults import Fault, FaultCode
from rtkin.control.loop.transmission import motor_scale, sensor_scale
from rtkin.errors import InputError
from rtkin.rig import Rig
from rtkin.rig.per_drive import home, squeezed
from rtkin.units import ANGLE

_READINGS, _INTERVAL = 16, 0.02
"""The mean has a quarter of the noise, and a third of a second shows whether the joint is moving."""


class Zero(NamedTuple):
    """One encoder's offset, at its own shaft. `new` is None for an incremental one, or if there is none."""

    key: str
    old: float
    new: float | None
    shift: float
    """How far this moves the joint's reading."""
    drive: int


def measure_zeros(rig: Rig, ports: Ports, at: ArrayLike | None = None) -> list[Zero]:
    """`at` is where the joints stand, by default at home."""
    pose = home(rig) if at is None else np.asarray(at, float)
    rig.mechanism.forward(squeezed(pose))
    with contextlib.closing(Wiring(rig, ports)) as wiring:
        if not any(axis.has_encoder for axis in wiring.axes):
            raise InputError(
                "there is no encoder to read; set a hobby servo's `zero` by hand, and home a stepper (rtkin run --home)"
            )
        if all(axis.encoder == "incremental" for axis in wiring.axes):
            raise InputError("incremental encoders forget their zero at every power-up; home them (rtkin run --home)")
        samples = []
        for _ in range(_READINGS):
            samples.append(wiring.read()["position"])
            wiring.clock.sleep(_INTERVAL)
    zeros = [_zero(wiring, k, column, pose) for k, column in enumerate(np.transpose(samples))]
    return sorted(zeros, key=lambda zero: zero.drive)


def _zero(wiring: Wiring, k: int, samples: np.ndarray, pose: np.ndarray) -> Zero:
    channel, info = wiring.channels[k], wiring.axes[k]
    drive, joint = wiring.rig.drives[channel.drive], wiring.rig.mechanism.inputs[channel.drive]
    scale = motor_scale(drive) if channel.is_motor else sensor_scale(drive)
    key = f"drives.{joint.name}{'' if channel.is_motor else '.encoder'}.zero"
    if info.encoder == "incremental" or not info.has_encoder:
        return Zero(key, scale.zero, None, 0.0, channel.drive)
    samples = np.unwrap(samples, period=info.wrap) if info.wrap else samples
    drift = abs(samples[: _READINGS // 4].mean() - samples[-_READINGS // 4 :].mean())
    allowed = max(drive.max_following_error * abs(scale.gain) / 50, 2 * info.resolution)
    if not (drift <= allowed and np.ptp(samples) <= 5 * allowed):
        moved = joint.brief(np.ptp(samples) / abs(scale.gain))
        explanation = f"drive {joint.name} moved by {moved} while it was read; fix it in place and try again"
        raise Fault(FaultCode.FEEDBACK_IMPLAUSIBLE, explanation, joint.name)
    zero = float(samples.mean() - scale.gain * pose[channel.drive])
    change = scale.zero - zero
    if info.encoder == "single_turn":
        zero, change = zero % math.tau, math.remainder(change, math.tau)
    return Zero(key, scale.zero, zero, change / scale.gain, channel.drive)


def with_zeros(rig: Rig, zeros: list[Zero]) -> Rig:
    return with_changes(rig, {zero.key: ANGLE.format(zero.new, 7) for zero in zeros if zero.new is not None})


def with_changes(rig: Rig, changes: dict[str, object]) -> Rig:
    """Like `Rig.edited`, but a drive that inherits its encoder from [drives.all] first gets a copy of its own."""
    tables = tomllib.loads(rig.text)["drives"]
    owners = {key.split(".")[1] for key in changes if ".encoder." in key}
    inherited = [name for name in sorted(owners) if "encoder" not in tables.get(name, {})]
    return rig.edited({f"drives.{name}.encoder": dict(tables["all"]["encoder"]) for name in inherited} | changes)
