"""Converts between a rig's gains, which are at the shaft, and a `Servo`, which is at the joint."""

import math
from typing import Any

import numpy as np

from firmware_bridge import Link
from firmware_bridge.drivers.native import default_observer
from rtkin.control.connecting.gains import servo_gains, tuning_inertias
from rtkin.rig import Rig
from rtkin.rig.efforts import holding_efforts
from rtkin.rig.per_drive import effort_limits, home, rotor_inertias

from .models import Servo

_MOTEUS_RATE, _MOTEUS_OBSERVER = 30_000.0, 400 / 2.48
"""The factory settings, in Hz. The encoder filter is 3 dB down at 400 Hz, which is 2.48 times its double pole."""
_P_SERVO_RATE = 10_000.0
"""Hz. Any high rate works: a P gain has no dynamics, and the servo's own step is part of the measured delay."""
_SOFT_BANDWIDTH = 8.0
"""Hz. The usual bandwidth of the first measurement, below the modes of typical gears."""
_ROTOR_CROSSOVER = 300.0
"""The crossover on the rotor alone, in rad/s. With a fast observer, such a slow loop damps any mode of the load."""
_SOFT_OBSERVER = 400.0
"""Hz. The fastest observer of the first measurement. A faster one amplifies more encoder noise."""


def servo_of(rig: Rig, i: int, link: Link) -> Servo:
    """The servo that a configured drive has under this rig."""
    drive, square = rig.drives[i], rig.drives[i].reduction ** 2
    if not link.capabilities.torque_feedforward:
        stall = rig.motors[i].stall_torque or rig.torque_limits[i]
        return Servo(stall * link.stiffness[drive.id][0] * square, 0.0, 0.0, 1.0, _P_SERVO_RATE)
    kp, ki, kd = servo_gains(rig)[i]
    if not link.servo_rate:
        return Servo(kp * square, ki * square, kd * square, _MOTEUS_OBSERVER, _MOTEUS_RATE)
    default = float(rig.buses[drive.bus].options.get("observer_bandwidth", default_observer(kp, kd))) / math.tau
    notches = tuple((each.frequency, each.width, each.depth) for each in drive.notches)
    observer = drive.observer_bandwidth or default
    return Servo(kp * square, ki * square, kd * square, observer, link.servo_rate, notches, drive.low_pass)


def servo_keys(rig: Rig, i: int, servo: Servo, own_observer: bool) -> dict[str, Any]:
    """The changes to a rig that give a drive this servo."""
    square = rig.drives[i].reduction ** 2
    notches = [
        {"frequency": f"{frequency:.4g} Hz", "width": float(f"{width:.3g}"), "depth": float(f"{depth:.3g}")}
        for frequency, width, depth in servo.notches
    ]
    keys = {
        "kp": f"{servo.kp / square:.4g} N*m/rad",
        "ki": f"{servo.ki / square:.4g} N*m/rad/s",
        "kd": f"{servo.kd / square:.4g} N*m*s/rad",
        "observer_bandwidth": f"{servo.observer:.4g} Hz" if own_observer else None,
        "notches": _inline(notches) if notches else None,
        "low_pass": None if servo.low_pass is None else f"{servo.low_pass:.4g} Hz",
    }
    return {f"drives.{rig.mechanism.inputs[i].name}.{key}": value for key, value in keys.items()}


def _inline(tables: list[dict[str, Any]]) -> Any:
    import tomlkit

    array = tomlkit.array()
    for table in tables:
        array.append(inline := tomlkit.inline_table())
        inline.update(table)
    return array


def without_filters(rig: Rig) -> Rig:
    """Remove all filters. Those in [drives.all] go too, or they would apply to a drive that is tuned to have none."""
    import tomlkit

    tables = tomlkit.parse(rig.text)["drives"].unwrap()
    keys = [f"drives.{name}.{key}" for name, table in tables.items() for key in ("notches", "low_pass") if key in table]
    return rig.edited(dict.fromkeys(keys)) if keys else rig


def with_soft_gains(rig: Rig) -> Rig:
    """Return the rig with low gains for the first measurement, which stay stable with a flexible transmission.

    The gains are raised only as far as is needed to hold a load that the model has wrong, and never above the rig's
    own.
    """
    changes: dict[str, Any] = {}
    rig = without_filters(rig)
    if rig.compensates:  # learning would react to the test signal, and shaping would delay the passes
        rig = rig.edited({"compensation": None})
    holding, limits = np.nan_to_num(np.abs(holding_efforts(rig, home(rig))[0])), effort_limits(rig)
    for i, (drive, gains, shaft) in enumerate(zip(rig.drives, servo_gains(rig), tuning_inertias(rig), strict=True)):
        protocol, square = rig.buses[drive.bus].protocol, drive.reduction**2
        if protocol not in ("native", "moteus") or gains.kp < 1e-12:
            continue
        inertia = shaft * square if shaft > 1e-20 else square * gains.kd**2 / (2.56 * gains.kp)
        if not inertia:
            continue
        rotor = rotor_inertias(rig)[i] or inertia / 10
        unknown = 0.3 * holding[i] + 0.5 * drive.friction + 0.15 * limits[i]
        carrying = math.sqrt(unknown / (0.4 * drive.max_following_error) / inertia)
        safe = min(_ROTOR_CROSSOVER * rotor / (1.6 * inertia), math.tau * _SOFT_BANDWIDTH)
        omega = min(max(safe, carrying), math.sqrt(gains.kp * square / inertia))
        kp, kd = inertia * omega**2, 1.6 * inertia * omega
        ki = min(kp * omega / 8, gains.ki * square * (kp / (gains.kp * square)) ** 1.5)
        observer = float(np.clip(6 * kd / rotor / math.tau, 80, _SOFT_OBSERVER))
        changes |= servo_keys(rig, i, Servo(kp, ki, kd, observer, 0.0), protocol == "native")
    return rig.edited(changes)
