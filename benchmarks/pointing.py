"""How truly the gimbal is stabilised and calibrated in the simulator, and what aiming adds to a tick."""

import time
from typing import Any

import numpy as np

import hil
import rtkin
from hil.events import Sway
from rtkin.pointing import Instrument, Sightings, calibrate

from .timing import EXAMPLES

GIMBAL = rtkin.Rig.load(EXAMPLES / "gimbal.toml")
IMU = {"delay": "2 ms", "noise": "0.02 deg", "rate_noise": "0.1 deg/s", "rate_bias": ["0.3 deg/s"] * 3}
TWO_DRIVES = {"mechanism.type": "double_cardan", **dict.fromkeys(["drives.z", "bodies.proximal_z", "bodies.distal_z"])}
ASKEW = {
    "mechanism.gravity": None,
    "base.mounting": ["1 deg", "-1 deg", "1 deg"],
    "instrument.boresight": [0.0123, -0.0123, 1],
    **{f"drives.{name}.zero": "1 deg" for name in "xyz"},
}


def rms_degrees(sights: np.ndarray, wanted: Any) -> float:
    return float(np.degrees(np.sqrt(np.mean(np.sum((sights - wanted) ** 2, axis=-1)))))


def swaying(changes: dict[str, Any], stabilise: bool = True) -> tuple[float, float]:
    """The true line of sight's RMS error, and the processor time of a simulated tick."""
    rig = GIMBAL.edited({"base.attitude.source": "imu", "simulation.imu": IMU, **changes})
    simulator = hil.Simulator(rig, history=10)
    with rtkin.Controller(rig, simulator) as machine:
        machine.sleep(1)
        if stabilise:
            rtkin.Pointer(machine).stabilise()
        simulator.inject(Sway(np.radians([10, 10, 10]), frequency=1.0, phase=(0, 1, 2)))
        started = time.process_time()
        machine.sleep(11)
        spent, truth = time.process_time() - started, simulator.history
    return rms_degrees((truth.base @ truth.output)[..., 2], [0, 0, 1]), spent / 11_000


def calibrated(seed: int) -> tuple[float, float]:
    """The RMS pointing error before and after, at other positions than the sightings'."""
    random, true = np.random.default_rng(seed), Instrument(GIMBAL.edited(ASKEW))
    q, others = np.split(np.radians(random.uniform(-45, 45, (520, 3))), [20])
    seen = true.line_of_sight(q) + random.normal(0, np.radians(0.01), (20, 3))
    fitted = calibrate(GIMBAL, Sightings(q + np.radians(1), seen)).rig
    before, after = (
        Instrument(rig).line_of_sight(others + np.radians(1) - [drive.zero for drive in rig.drives])
        for rig in (GIMBAL, fitted)
    )
    return rms_degrees(before, true.line_of_sight(others)), rms_degrees(after, true.line_of_sight(others))


def main() -> None:
    loose, _ = swaying({}, stabilise=False)
    undated = {"simulation.imu.timestamps": False}
    print(f"not stabilised: {loose:.1f} deg RMS")
    for name, changes in {
        "three drives": {},
        "two drives": TWO_DRIVES,
        "delay not in the timestamps, but in the rig": undated | {"base.attitude.delay": "2 ms"},
        "delay in neither": undated,
    }.items():
        (error, cost), (_, idle) = (min(swaying(changes, on) for _ in range(3)) for on in (True, False))
        print(
            f"{name}: {error:.3f} deg RMS, {20 * np.log10(loose / error):.0f} dB, {1e6 * (cost - idle):+.0f} us a tick"
        )
    before, after = np.transpose([calibrated(seed) for seed in range(50)])
    print(f"calibration: {before.mean():.2f} deg RMS, then {np.median(after):.4f} (median), {after.max():.4f} (worst)")


if __name__ == "__main__":
    main()
