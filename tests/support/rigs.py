"""Rigs for the controller's tests, and the check that every run of one must pass."""

from pathlib import Path

import numpy as np

from rtkin import Phase, Rig
from tests.support.paths import EXAMPLES

SCAN = EXAMPLES / "scan.csv"
PROTOCOL_RIGS = {"native": "gimbal.toml"} | {name: f"{name}.toml" for name in ("dynamixel", "feetech", "moteus")}
"""A gimbal for each protocol."""


def example(name="gimbal", changes=None):
    """An example rig that switches off at its end. A gimbal then has brakes, unless the changes say otherwise."""
    rig = Rig.load(EXAMPLES / f"{name}.toml")
    usual = {"control.on_exit": None} | dict.fromkeys(
        f"simulation.{key}" for key in ("feedback_timeout", "watchdog", "coast")
    )
    if f"{name}.toml" in PROTOCOL_RIGS.values():
        usual["simulation.brakes"] = "when_off"
    return rig.edited(usual | (changes or {}))


def gimbal(protocol="native", **changes):
    """The example of a protocol. In a key, `__` stands for a dot."""
    return example(
        Path(PROTOCOL_RIGS[protocol]).stem, {key.replace("__", "."): value for key, value in changes.items()}
    )


def angle_between(a, b):
    """In degrees."""
    return np.degrees(2 * np.arcsin(np.linalg.norm(np.asarray(a) - b, axis=(-2, -1)) / np.sqrt(8)))


def assert_within_limits(rig, run, smooth=True):
    """The references keep the limits and, if `smooth`, so do the differences of their positions."""
    count = len(rig.drives)
    on = np.isin(run["phase"], (Phase.ENABLED, Phase.STOPPING))
    q, qd, qdd = (run[name].reshape(-1, count) for name in ("q_ref", "qd_ref", "qdd_ref"))
    low, high, speed, acceleration = np.transpose(
        [(d.min_position, d.max_position, d.max_speed, d.max_acceleration) for d in rig.drives]
    )
    assert on.any()
    assert (np.abs(qd) <= speed * (1 + 1e-8)).all()
    assert (np.abs(qdd) <= acceleration * (1 + 1e-8)).all()
    if not smooth:
        return
    assert ((q[on] >= low - 1e-9) & (q[on] <= high + 1e-9)).all()
    assert rig.mechanism.margin(q[on] if count > 1 else q[on, 0]).min() >= rig.control.min_margin
    for order, limit in ((1, speed), (2, acceleration)):
        steady = np.lib.stride_tricks.sliding_window_view(on & (run["missed"] == 0), order + 1).all(axis=1)
        differences = np.diff(q, order, axis=0)[steady] * rig.control.rate**order
        assert (np.abs(differences) <= limit * 1.001).all()


def assert_jerk_limited(rig, run):
    jerk = np.diff(run["q_ref"].reshape(-1, len(rig.drives))[run["phase"] == Phase.ENABLED], 3, axis=0)
    assert (np.abs(jerk) * rig.control.rate**3 <= [1.01 * drive.jerk for drive in rig.drives]).all()
